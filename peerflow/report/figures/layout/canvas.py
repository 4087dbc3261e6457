"""The look of the figures, and how sections and their panels are laid out on one."""

import io
import math
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerflow.model.errors import ModelError
from peerflow.report.figures.layout.legends import add_legend, add_legend_to_axes, legend_rows
from peerflow.report.figures.layout.lettering import CAPTION, make_legible, without_font_warnings
from peerflow.report.figures.layout.marks import GREY
from peerflow.report.figures.layout.section import Section
from peerflow.report.wording import tidied

DPI = 130
_MOST_PIXELS = 4e8
_WIDTHS = (6.4, 9.0, 11.0)
"""For one panel across, for two, and for more. All lengths are in inches."""
_HEADING = 0.35
_LEGEND_ROW = 0.24
_CAPTION_LINE = 0.15
_CAPTION_LETTERS_FOR_INCH = 16
_HEADING_LETTERS_FOR_INCH = 10.5
_LONGEST_PARAGRAPH = 420
_LEFT: dict[str, Any] = {"x": 0.008, "ha": "left"}
_HEADING_STYLE: dict[str, Any] = {**_LEFT, "fontsize": 11, "fontweight": "bold"}
_CAPTION_STYLE: dict[str, Any] = {**_LEFT, "fontsize": 8, "color": GREY, "gid": CAPTION}
_METADATA: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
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

_TITLE_LETTERS = {1: 76, 2: 54, 3: 42, 4: 30, 5: 24}
"""By the number of panels across."""


class ResultFigure(Figure):
    """A figure that a notebook shows, though pyplot does not hold it."""

    def _repr_png_(self) -> bytes:
        return picture_of(self, "png")


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def single_figure(section: Section, heading: str = "", caption: Sequence[str] = ()) -> Figure:
    """Return one section, with a heading as the figure's `suptitle` and a caption as its `supxlabel`."""
    width = _width_of(section)
    heading = _wrapped([heading], width * _HEADING_LETTERS_FOR_INCH)
    words = _wrapped(caption, width * _CAPTION_LETTERS_FOR_INCH)
    height = _height_of(section, width) + _HEADING * _lines_in(heading) + _CAPTION_LINE * _lines_in(words)
    with styled():
        figure = ResultFigure(figsize=(width, height), dpi=DPI, layout="constrained")
        _draw(section, figure.subfigures())
        if heading:
            figure.suptitle(heading, **_HEADING_STYLE)
        if words:
            figure.supxlabel(words, **_CAPTION_STYLE)
        make_legible(figure)
    return figure


def stacked_figure(sections: Sequence[Section], title: str, caption: Sequence[str]) -> Figure:
    """Return sections one above the other, under a title and a caption."""
    width = max(map(_width_of, sections))
    words = _wrapped(caption, width * _CAPTION_LETTERS_FOR_INCH)
    headings = [_wrapped([section.title], width * _HEADING_LETTERS_FOR_INCH) for section in sections]
    heights = [_CAPTION_LINE * (_lines_in(words) + 1) + _HEADING]
    for section, heading in zip(sections, headings, strict=True):
        heights.append(_height_of(section, width) + _HEADING * _lines_in(heading))
    with styled():
        figure = ResultFigure(figsize=(width, sum(heights)), dpi=DPI, layout="constrained")
        top, *parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).flat
        top.text(y=1 - 0.08 / heights[0], s=title, va="top", fontsize=14, **_LEFT)
        top.text(y=1 - (_HEADING + 0.03) / heights[0], s=words, va="top", **_CAPTION_STYLE)
        for section, heading, part in zip(sections, headings, parts, strict=True):
            _draw(section, part)
            part.suptitle(heading, **_HEADING_STYLE)
        make_legible(figure)
    return figure


def draw_into(axes: Axes, section: Section) -> None:
    """Draw a section in a user's axes. Several panels share their room, and the first keeps the axes themselves."""
    panels = [axes]
    rows, columns = _grid_shape(section)
    if len(section.panels) > 1:
        if (room := axes.get_subplotspec()) is None:
            raise ModelError(f'"{section.name}" has {len(section.panels)} panels, so its ax must be part of a grid.')
        grid = room.subgridspec(rows, columns, width_ratios=section.ratios)
        axes.set_subplotspec(grid[0])
        shared = axes if section.same_scale else None
        panels += [axes.figure.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels))]
    _draw_panels(section, panels)
    if len(panels) == 1 and not axes.get_title():
        axes.set_title(textwrap.fill(section.title, 44))
    if section.legend:
        add_legend_to_axes(panels[(len(panels) - 1) // columns * columns], section.legend)
    for panel in panels:
        make_legible(panel)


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


def _draw(section: Section, part: Any) -> None:
    grid = part.add_gridspec(*_grid_shape(section), width_ratios=section.ratios)
    first = part.add_subplot(grid[0])
    shared = first if section.same_scale else None
    panels = [first, *(part.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels)))]
    _draw_panels(section, panels)
    for axes in panels:
        axes.title.set(x=0, horizontalalignment="left")
    if section.legend:
        add_legend(part, section.legend)


def _width_of(section: Section) -> float:
    _, columns = _grid_shape(section)
    return section.width or _WIDTHS[min(columns, len(_WIDTHS)) - 1]


def _height_of(section: Section, width: float) -> float:
    rows, _ = _grid_shape(section)
    return rows * section.height + _LEGEND_ROW * (legend_rows(section.legend, width) + 1)


def _wrapped(paragraphs: Sequence[str], letters: float) -> str:
    tidy = (tidied(" ".join(paragraph.split()), _LONGEST_PARAGRAPH) for paragraph in paragraphs)
    return "\n".join(textwrap.fill(paragraph, min(int(letters), 160)) for paragraph in tidy if paragraph)


def _lines_in(text: str) -> int:
    return len(text.splitlines())


def _grid_shape(section: Section) -> tuple[int, int]:
    rows = math.ceil(len(section.panels) / section.across)
    return rows, math.ceil(len(section.panels) / rows)


def _draw_panels(section: Section, panels: Sequence[Axes]) -> None:
    for draw, axes in zip(section.panels, panels, strict=True):
        draw(axes)
    _, columns = _grid_shape(section)
    has_one_unit = len({axes.get_ylabel() for axes in panels}) == 1
    has_one_span = len({(axes.get_xlabel(), axes.get_xlim()) for axes in panels}) == 1
    for index, axes in enumerate(panels):
        lines = axes.get_title().splitlines()
        axes.title.set_text("\n".join(textwrap.fill(line, _TITLE_LETTERS.get(columns, 20)) for line in lines))
        if index % columns and has_one_unit:
            axes.set_ylabel("")
            axes.tick_params(labelleft=not section.same_scale or columns < 4)
        if index + columns < len(panels) and has_one_span:
            axes.set_xlabel("")
    for scale in [panels] if section.same_scale else ([axes] for axes in panels):
        _start_at_zero(scale)


def _start_at_zero(panels: Sequence[Axes]) -> None:
    """This is for panels that share a linear scale of values that are not negative, and have set no limits."""
    first = panels[0]
    is_plain = first.axison and first.get_autoscaley_on() and first.get_yscale() == "linear" and not first.images
    lowest = min(axes.dataLim.y0 for axes in panels)
    highest = max(axes.dataLim.y1 for axes in panels)
    if is_plain and lowest >= -1e-6 * highest:
        top = 1.06 * highest if highest > 0 else 1
        first.set_ylim(-0.02 * top, top)
