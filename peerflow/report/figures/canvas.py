"""The look of the figures, and how sections are laid out on one."""

import io
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerflow.model.errors import ModelError
from peerflow.report.figures.legends import add_legend, add_legend_to_axes, legend_rows
from peerflow.report.figures.lettering import CAPTION, make_legible, without_font_warnings
from peerflow.report.figures.marks import GREY
from peerflow.report.figures.panel_grid import draw_panels, grid_shape
from peerflow.report.figures.section import Section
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
    rows, columns = grid_shape(section)
    if len(section.panels) > 1:
        if (room := axes.get_subplotspec()) is None:
            raise ModelError(f'"{section.name}" has {len(section.panels)} panels, so its ax must be part of a grid.')
        grid = room.subgridspec(rows, columns, width_ratios=section.ratios)
        axes.set_subplotspec(grid[0])
        shared = axes if section.same_scale else None
        panels += [axes.figure.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels))]
    draw_panels(section, panels)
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
    grid = part.add_gridspec(*grid_shape(section), width_ratios=section.ratios)
    first = part.add_subplot(grid[0])
    shared = first if section.same_scale else None
    panels = [first, *(part.add_subplot(grid[index], sharey=shared) for index in range(1, len(section.panels)))]
    draw_panels(section, panels)
    for axes in panels:
        axes.title.set(x=0, horizontalalignment="left")
    if section.legend:
        add_legend(part, section.legend)


def _width_of(section: Section) -> float:
    _, columns = grid_shape(section)
    return section.width or _WIDTHS[min(columns, len(_WIDTHS)) - 1]


def _height_of(section: Section, width: float) -> float:
    rows, _ = grid_shape(section)
    return rows * section.height + _LEGEND_ROW * (legend_rows(section.legend, width) + 1)


def _wrapped(paragraphs: Sequence[str], letters: float) -> str:
    tidy = (tidied(" ".join(paragraph.split()), _LONGEST_PARAGRAPH) for paragraph in paragraphs)
    return "\n".join(textwrap.fill(paragraph, min(int(letters), 160)) for paragraph in tidy if paragraph)


def _lines_in(text: str) -> int:
    return len(text.splitlines())
