"""The look of the figures, and how sections of panels are laid out."""

import io
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import accumulate
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from peerflow.report.figures.lettering import legible
from peerflow.report.figures.section import Key, Section

_MARGIN = 0.75
_MOST_KEYS_ACROSS = 7
_LETTERS_FOR_INCH = 15
_LETTERS_FOR_HANDLE = 9
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A "$" in a user's label is just that.
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "svg.hashsalt": "peerflow",
}


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def render(sections: Sequence[Section], file_format: str, title: str = "") -> bytes:
    """Return a "png" or "svg" picture of sections, one above the other. Headings are drawn if there is a title."""
    heights = [_shape(section)[0] * section.height + _MARGIN for section in sections]
    width = max(section.width for section in sections)
    height = sum(heights) + (0.6 if title else -0.3)
    metadata = {"Date": None} if file_format == "svg" else None
    picture = io.BytesIO()
    with styled():
        figure = Figure(figsize=(width, height), layout="constrained")
        parts = figure.subfigures(len(sections), 1, height_ratios=heights, squeeze=False)
        for section, part in zip(sections, parts.flat, strict=True):
            _draw(section, part)
            if title:
                part.suptitle(section.title, x=0.005, ha="left", fontsize=11, fontweight="bold")
        if title:
            figure.suptitle(title, x=0.005, ha="left", fontsize=13)
        with legible(figure):
            figure.savefig(picture, format=file_format, dpi=130, metadata=metadata)
    return picture.getvalue()


def add_legend(figure: Any, keys: Sequence[Key], most_across: int = _MOST_KEYS_ACROSS) -> None:
    handles = [Patch(**key.style) if key.is_patch else Line2D([], [], **key.style) for key in keys]
    labels = [key.label for key in keys]
    letters = _LETTERS_FOR_INCH * figure.bbox.width / figure.dpi
    widths = sorted((len(label) + _LETTERS_FOR_HANDLE for label in labels), reverse=True)
    fitting = sum(total <= letters for total in accumulate(widths))
    figure.legend(handles, labels, loc="outside lower center", ncols=max(min(fitting, most_across), 1))


def _draw(section: Section, part: Any) -> None:
    rows, columns = _shape(section)
    grid = part.add_gridspec(rows, columns, width_ratios=section.ratios)
    drawn: list[Axes] = []
    for index, panel in enumerate(section.panels):
        shared = drawn[0] if drawn and section.same_scale else None
        drawn.append(part.add_subplot(grid[index], sharey=shared))
        panel(drawn[-1])
    units = {axes.get_ylabel() for axes in drawn}
    for index, axes in enumerate(drawn):
        if index % columns and len(units) == 1:
            axes.set_ylabel("")
        _start_at_zero(axes, section.same_scale)
    if section.legend:
        add_legend(part, section.legend)


def _start_at_zero(axes: Axes, same_scale: bool) -> None:
    """This is for a linear scale of values that are not negative, whose panel has set no limits."""
    is_plain = axes.axison and axes.get_autoscaley_on() and axes.get_yscale() == "linear" and not axes.images
    highest = axes.dataLim.y1
    if is_plain and axes.dataLim.y0 >= -1e-6 * highest:
        top = max(axes.get_ylim()[1], 1.04 * highest) if highest > 0 or same_scale else 1
        axes.set_ylim(-0.02 * top, top)


def _shape(section: Section) -> tuple[int, int]:
    rows = math.ceil(len(section.panels) / section.across)
    return rows, math.ceil(len(section.panels) / rows)
