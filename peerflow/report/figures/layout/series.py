"""Several series in one panel, such as scenarios or methods: how each is told from the others, with its interval.

A few differ in colour, and their bands have outlines. More than that would hide each other, so each has a marker of its
own, and its interval is shown by error bars at times when no other has one.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.report.figures.layout.marks import BLACK, GREY, PALETTE, SHADE, draw_curve, limits_of
from peerflow.report.figures.layout.section import Key, line_key, patch_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_COLOURS = PALETTE[:6]
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
"""One more than the colours, so that two series of one colour have other markers."""
_MOST_BANDS = 4
_MARKERS_IN_PANEL = 40
_OUTLINE = 0.75
_FILL = 0.14
"""The opacity of all the outlined bands of a panel together."""


class SeriesStyle(NamedTuple):
    colour: Any
    dashes: Any = "-"
    marker: str = ""
    place: int = 0
    among: int = 1
    """How many series share the panel. `place` counts from 0 among them."""

    @property
    def is_marked(self) -> bool:
        return self.among > _MOST_BANDS

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes}

    @property
    def point(self) -> dict[str, Any]:
        """A broken line has hollow markers."""
        face = self.colour if self.dashes == "-" else "white"
        return {"marker": self.marker, "markersize": 5, "markeredgecolor": self.colour, "markerfacecolor": face}

    def key(self, label: str) -> Key:
        return line_key(label, **self.line, **(self.point if self.is_marked else {}))


def _nth_style(number: int) -> SeriesStyle:
    turn, index = divmod(number, len(_COLOURS))
    return SeriesStyle(_COLOURS[index], _DASHES[turn % len(_DASHES)], _MARKERS[number % len(_MARKERS)])


def _together(styles: Mapping[Any, SeriesStyle]) -> dict[Any, SeriesStyle]:
    """Return the styles of series that share a panel."""
    return {name: own._replace(place=place, among=len(styles)) for place, (name, own) in enumerate(styles.items())}


def with_markers(colours: Mapping[Any, Any]) -> dict[Any, SeriesStyle]:
    """Return styles for series that have their colours already."""
    numbered = enumerate(colours.items())
    return _together(
        {name: SeriesStyle(colour, marker=_nth_style(number).marker) for number, (name, colour) in numbered}
    )


def arm_styles(result: Dataset) -> dict[str, SeriesStyle]:
    """Return the style of each scenario or intervention that is left. Its colour is the same however many are."""
    if "intervention" in result.dims:
        planned = json.loads(result.attrs["plan"]).get("interventions", {})
        left = result["intervention"].values
    elif "scenario" in result.dims:
        planned = json.loads(result.attrs["variants"])
        left = result["scenario"].values
    else:
        return {}
    styles = {name: _nth_style(number) for number, name in enumerate(planned)}
    return _together({str(name): styles.get(name, SeriesStyle(BLACK, marker="*")) for name in left})


def interval_key(label: str, among: int, colour: str = GREY) -> Key:
    """Return the key of the intervals of so many series in a panel."""
    if among > _MOST_BANDS:
        return line_key(label, color=colour, linestyle="", marker="|", markersize=11)
    if among > 1:
        return patch_key(label, facecolor=(colour, _FILL / among), edgecolor=colour, linewidth=_OUTLINE)
    return patch_key(label, **SHADE | {"color": colour})


def draw_series(
    axes: Axes, middle: DataArray, limits: Sequence[DataArray], style: SeriesStyle, linewidth: float = 1.9
) -> None:
    """Draw one of several series over time, with any interval. A baseline is black, and in front."""
    line: dict[str, Any] = {**style.line, "linewidth": linewidth, "zorder": 4 if style.colour == BLACK else 3}
    if middle.size == 1:
        draw_curve(axes, middle, limits, **line, **(style.point if style.is_marked else {}))
    elif style.among == 1:
        draw_curve(axes, middle, limits, **line)
    elif style.is_marked:
        line["linewidth"] = min(linewidth, 1.2)
        draw_curve(axes, middle, **line)
        _draw_markers(axes, middle, limits, style)
    else:
        draw_curve(axes, middle, **line)
        _draw_outlined(axes, middle[middle.dims[0]].values, limits, style)


def _draw_outlined(axes: Axes, times: Any, limits: Sequence[DataArray], style: SeriesStyle) -> None:
    from matplotlib.collections import LineCollection

    if not limits:
        return
    axes.fill_between(times, limits[0], limits[1], color=style.colour, alpha=_FILL / style.among, linewidth=0)
    edges = [np.column_stack([times, limit]) for limit in limits]
    outline = LineCollection(edges, colors=style.colour, linestyles=[style.dashes], linewidths=_OUTLINE, alpha=0.75)
    axes.add_collection(outline, autolim=False)


def _draw_markers(axes: Axes, middle: DataArray, limits: Sequence[DataArray], style: SeriesStyle) -> None:
    """Between two output times, the values are those of the straight line that is drawn there."""
    times = middle[middle.dims[0]].values
    order = np.argsort(times)
    count = max(_MARKERS_IN_PANEL // style.among, 2)
    shares = (np.arange(count) + (style.place + 1) / (style.among + 1)) / count
    places = times.min() + shares * np.ptp(times)
    heights, *ends = (np.interp(places, times[order], values.values[order]) for values in (middle, *limits))
    if ends:
        axes.vlines(places, ends[0], ends[1], color=style.colour, linewidth=_OUTLINE, zorder=2)
    draw_points(axes, places, heights, style)


def draw_points(axes: Axes, across: Any, up: Any, style: SeriesStyle) -> None:
    point = style.point
    colours: dict[str, Any] = {"facecolors": [point["markerfacecolor"]], "edgecolors": [style.colour]}
    axes.scatter(across, up, point["markersize"] ** 2, marker=style.marker, linewidths=0.9, zorder=5, **colours)


def draw_arms(axes: Axes, part: Dataset, measure: str, styles: Mapping[str, SeriesStyle]) -> None:
    """Draw a measure in each scenario or intervention."""
    dimension = "intervention" if "intervention" in part.dims else "scenario"
    for name, style in styles.items():
        own = part.sel({dimension: name})
        draw_series(axes, own[measure], limits_of(own, measure), style)
