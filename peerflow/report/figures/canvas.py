"""The look of the figures, and how sections of panels are laid out."""

import io
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerflow.report.figures.lettering import legible

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = {"ode": "#1a1a1a", "dp5": "#1a1a1a", "ssa": "#0072b2", "tau": "#009e73", "abm": "#d55e00"}
_WIDTH = 11.0
_ROW_HEIGHT = 2.6
_MARGIN = 0.75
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


Panel = Callable[[Axes], None]


class Section(NamedTuple):
    """Panels under one heading, with one legend."""

    title: str
    panels: Sequence[Panel]
    legend: Sequence[tuple[str, Artist]] = ()
    same_scale: bool = False
    height: float = _ROW_HEIGHT
    width: float = _WIDTH
    across: int = 5
    """The most panels in a row."""
    ratios: Sequence[float] | None = None
    """Of the columns' widths."""


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def render(sections: Sequence[Section], kind: str, title: str = "") -> bytes:
    """Return a "png" or "svg" picture of sections, one above the other. Headings are drawn if there is a title."""
    with styled():
        heights = [_shape(section)[0] * section.height + _MARGIN for section in sections]
        figure = Figure(
            figsize=(max(each.width for each in sections), sum(heights) + (0.6 if title else -0.3)),
            layout="constrained",
        )
        parts = figure.subfigures(len(sections), 1, height_ratios=heights, squeeze=False)
        for section, part in zip(sections, parts.flat, strict=True):
            _draw(section, part)
            if title:
                part.suptitle(section.title, x=0.005, ha="left", fontsize=11, fontweight="bold")
        if title:
            figure.suptitle(title, x=0.005, ha="left", fontsize=13)
        picture = io.BytesIO()
        with legible(figure):
            figure.savefig(picture, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return picture.getvalue()


def _draw(section: Section, part: Any) -> None:
    rows, columns = _shape(section)
    grid, axes = part.add_gridspec(rows, columns, width_ratios=section.ratios), list[Axes]()
    for index, panel in enumerate(section.panels):
        axes.append(part.add_subplot(grid[index], sharey=axes[0] if axes and section.same_scale else None))
        panel(axes[-1])
    units = {each.get_ylabel() for each in axes}
    for index, each in enumerate(axes):
        if index % columns and len(units) == 1:
            each.set_ylabel("")
        plain = each.axison and each.get_autoscaley_on() and each.get_yscale() == "linear" and not each.images
        if plain and each.dataLim.y0 >= -1e-6 * each.dataLim.y1:
            top = max(each.get_ylim()[1], 1.04 * each.dataLim.y1) if each.dataLim.y1 > 0 or section.same_scale else 1
            each.set_ylim(-0.02 * top, top)
    if section.legend:
        labels, handles = zip(*section.legend, strict=True)
        part.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 7))


def _shape(section: Section) -> tuple[int, int]:
    rows = math.ceil(len(section.panels) / section.across)
    return rows, math.ceil(len(section.panels) / rows)
