"""The look of the figures, and how sections and their panels are laid out on one."""

import io
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerflow.model.errors import ModelError
from peerflow.report.figures.layout.crowding import space_ticks
from peerflow.report.figures.layout.label_fitting import fit_labels
from peerflow.report.figures.layout.legends import add_legend, add_legend_to_axes, legend_height
from peerflow.report.figures.layout.lettering import CAPTION, make_legible, without_font_warnings
from peerflow.report.figures.layout.marks import GREY
from peerflow.report.figures.layout.section import Section
from peerflow.report.figures.layout.typesetting import Font

DPI = 130
_MOST_PIXELS = 4e8
_WIDTHS = (6.4, 9.0, 11.0)
"""For one panel across, for two, and for more. All lengths are in inches."""
_PADDING = 0.2
_AROUND_AXES = 0.6
_MOST_LINES = 5
"""In a heading, or in one paragraph of a caption."""
_TITLE = Font(14)
_HEADING = Font(11, "bold")
_CAPTION = Font(8)
_LEFT: dict[str, Any] = {"x": 0.008, "ha": "left"}
_HEADING_STYLE: dict[str, Any] = {**_LEFT, "fontsize": _HEADING.size, "fontweight": _HEADING.weight}
_CAPTION_STYLE: dict[str, Any] = {**_LEFT, "fontsize": _CAPTION.size, "color": GREY, "gid": CAPTION}
_METADATA: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
    "text.hinting": "no_hinting",  # A text then has the same width at any resolution.
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse type 3.
    "svg.hashsalt": "peerflow",
}


class ResultFigure(Figure):
    """A figure that a notebook shows, though pyplot does not hold it."""

    def _repr_png_(self) -> bytes:
        return picture_of(self, "png")


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def single_figure(section: Section, heading: str = "", caption: Sequence[str] = ()) -> Figure:
    """Return one section, with a heading as the figure's `suptitle` and a caption as its `supxlabel`."""
    width = _width_of(section)
    heading = _wrapped([heading], _HEADING, width)
    words = _wrapped(caption, _CAPTION, width)
    height = _height_of(section, width, heading) + _CAPTION.height_of(words)
    with styled():
        figure = ResultFigure(figsize=(width, height), dpi=DPI, layout="constrained")
        figure.set_figheight(height + _draw(section, figure.subfigures(), width))
        if heading:
            figure.suptitle(heading, **_HEADING_STYLE)
        if words:
            figure.supxlabel(words, **_CAPTION_STYLE)
        make_legible(figure)
        space_ticks(figure)
    return figure


def stacked_figure(sections: Sequence[Section], title: str, caption: Sequence[str]) -> Figure:
    """Return sections one above the other, under a title and a caption."""
    width = max(map(_width_of, sections))
    title = _wrapped([title], _TITLE, width)
    words = _wrapped(caption, _CAPTION, width)
    headings = [_wrapped([section.title], _HEADING, width) for section in sections]
    above_caption = _TITLE.height_of(title) + _PADDING / 2
    heights = [above_caption + _CAPTION.height_of(words) + _PADDING]
    for section, heading in zip(sections, headings, strict=True):
        heights.append(_height_of(section, width, heading))
    with styled():
        figure = ResultFigure(figsize=(width, sum(heights)), dpi=DPI, layout="constrained")
        grid = figure.add_gridspec(len(heights), 1, hspace=0)
        top, *parts = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
        top.text(y=1 - 0.05 / heights[0], s=title, va="top", fontsize=_TITLE.size, **_LEFT)
        top.text(y=1 - above_caption / heights[0], s=words, va="top", **_CAPTION_STYLE)
        for row, (section, heading, part) in enumerate(zip(sections, headings, parts, strict=True), start=1):
            heights[row] += _draw(section, part, width)
            part.suptitle(heading, **_HEADING_STYLE)
        grid.set_height_ratios(heights)
        figure.set_figheight(sum(heights))
        make_legible(figure)
        space_ticks(figure)
    return figure


def draw_into(axes: Axes, section: Section) -> None:
    """Draw a section in a user's axes. Several panels share their room, and the first keeps the axes themselves."""
    panels = [axes]
    rows, columns = _grid_shape(section)
    width, height = (pixels / axes.figure.dpi + _AROUND_AXES for pixels in axes.bbox.size)
    if len(section.panels) > 1:
        if (room := axes.get_subplotspec()) is None:
            raise ModelError(f'"{section.name}" has {len(section.panels)} panels, so its ax must be part of a grid.')
        grid = room.subgridspec(rows, columns, width_ratios=section.ratios)
        axes.set_subplotspec(grid[0])
        shared = axes if section.same_scale else None
        panels += [axes.figure.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels))]
    colour_bars = _draw_panels(section, panels)
    if len(panels) == 1 and not axes.get_title():
        axes.set_title(section.title)
    fit_labels(panels, colour_bars, _column_widths(section, width), height / rows)
    if section.legend:
        add_legend_to_axes(panels[(len(panels) - 1) // columns * columns], section.legend)
    for panel in panels:
        make_legible(panel)
        space_ticks(panel)


def picture_of(figure: Figure, file_format: str, dpi: float | None = None) -> bytes:
    """Return a figure as "png", "svg" or "pdf"."""
    dpi = dpi or DPI
    width, height = dpi * figure.get_size_inches()
    if width * height > _MOST_PIXELS:
        raise ModelError(f"at {dpi:g} dpi the figure is too large: {width:,.0f} by {height:,.0f} pixels. Lower dpi.")
    picture = io.BytesIO()
    with styled(), without_font_warnings():
        figure.savefig(picture, format=file_format, dpi=dpi, metadata=_METADATA.get(file_format))
    return picture.getvalue()


def _draw(section: Section, part: Any, width: float) -> float:
    """Return the height that long labels need, beyond the section's own."""
    grid = part.add_gridspec(*_grid_shape(section), width_ratios=section.ratios)
    first = part.add_subplot(grid[0])
    shared = first if section.same_scale else None
    panels = [first, *(part.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels)))]
    colour_bars = _draw_panels(section, panels)
    for axes in panels:
        axes.title.set(x=0, horizontalalignment="left")
    if section.legend:
        add_legend(part, section.legend)
    return fit_labels(panels, colour_bars, _column_widths(section, width), section.height)


def _width_of(section: Section) -> float:
    _, columns = _grid_shape(section)
    return section.width or _WIDTHS[min(columns, len(_WIDTHS)) - 1]


def _column_widths(section: Section, width: float) -> list[float]:
    _, columns = _grid_shape(section)
    ratios = section.ratios or [1] * columns
    return [width * ratio / sum(ratios) for ratio in ratios]


def _height_of(section: Section, width: float, heading: str) -> float:
    rows, _ = _grid_shape(section)
    around = _HEADING.height_of(heading) + legend_height(section.legend, width) + 2 * _PADDING
    return rows * section.height + around


def _wrapped(paragraphs: Sequence[str], font: Font, width: float) -> str:
    texts = (" ".join(paragraph.split()) for paragraph in paragraphs)
    return "\n".join(font.wrapped(text, width - _PADDING, _MOST_LINES) for text in texts if text)


def _grid_shape(section: Section) -> tuple[int, int]:
    rows = math.ceil(len(section.panels) / section.across)
    return rows, math.ceil(len(section.panels) / rows)


def _draw_panels(section: Section, panels: Sequence[Axes]) -> list[Axes]:
    """Return the colour bars that the panels have added."""
    figure = panels[0].figure
    before = list(figure.axes)
    for draw, axes in zip(section.panels, panels, strict=True):
        draw(axes)
    _, columns = _grid_shape(section)
    has_one_unit = len({axes.get_ylabel() for axes in panels}) == 1
    has_one_span = len({(axes.get_xlabel(), axes.get_xlim()) for axes in panels}) == 1
    for index, axes in enumerate(panels):
        if index % columns and has_one_unit:
            axes.set_ylabel("")
            axes.tick_params(labelleft=not section.same_scale or columns < 4)
        if index + columns < len(panels) and has_one_span:
            axes.set_xlabel("")
    for scale in [panels] if section.same_scale else ([axes] for axes in panels):
        _start_at_zero(scale)
    return [axes for axes in figure.axes if axes not in before]


def _start_at_zero(panels: Sequence[Axes]) -> None:
    """This is for panels that share a linear scale of values that are not negative, and have set no limits."""
    first = panels[0]
    is_plain = first.axison and first.get_autoscaley_on() and first.get_yscale() == "linear" and not first.images
    lowest = min(axes.dataLim.y0 for axes in panels)
    highest = max(axes.dataLim.y1 for axes in panels)
    if is_plain and lowest >= -1e-6 * highest:
        top = 1.06 * highest if highest > 0 else 1
        first.set_ylim(-0.02 * top, top)
