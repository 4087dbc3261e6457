"""The colours, lines, keys, ticks and labels that figures share. Importing this does not import matplotlib."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.numerics.intervals import BAND
from peerflow.report.figures.layout.section import line_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from xarray import DataArray, Dataset


# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLACK = "#1a1a1a"
BLUE = "#0072b2"
GREEN = "#009e73"
ORANGE = "#d55e00"
PURPLE = "#882255"
GREY = "#666666"
COLOURS = {"ode": BLACK, "dp5": BLACK, "ssa": BLUE, "tau": GREEN, "abm": ORANGE, "pair": PURPLE, "exact": BLUE}
PALETTE = [BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#6a51a3", "#8c510a"]
DASHES = (0, (4, 2))
ODE_LINE: dict[str, Any] = {"color": BLACK, "linewidth": 1.3, "linestyle": DASHES, "zorder": 5}
OBSERVED: dict[str, Any] = {"color": BLACK, "linestyle": "", "marker": "o", "markersize": 3.5, "zorder": 5}
ODE_KEY = line_key("ODE", **ODE_LINE)
MEAN_KEY = line_key("Mean of the runs", color=GREY, linewidth=1.8)
PATH_KEY = line_key("Single runs", color=GREY, linewidth=0.6)
SHADE: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0}
_STEP_ASIDE = 0.07
BAND_REACH = NormalDist().inv_cdf(BAND[1])
"""The band's half width, in standard deviations of a normal law."""


def time_label(time: DataArray) -> str:
    name = time.attrs.get("long_name", "Time")
    unit = time.attrs.get("units", "model's unit" if name == "Time" else "")
    return f"{name} ({unit})" if unit else name


def label_time(axes: Axes, time: DataArray, title: str, unit: str) -> None:
    axes.set_title(title)
    axes.set_xlabel(time_label(time))
    axes.set_ylabel(capitalised(unit))
    if time.size == 1:
        reach = max(0.8, _STEP_ASIDE * (len(axes.lines) + 1))
        axes.set(xticks=[time.item()], xlim=(time.item() - 0.5, time.item() + reach))
    elif time.attrs.get("long_name") == "Year" and np.ptp(time.values) > 1:
        show_whole_ticks(axes.xaxis, most=4, steps=[1, 2, 5, 10])


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def show_percent(axis: Axis, symbol: str = "%") -> None:
    axis.set_major_formatter(lambda share, _: f"{float(f'{100 * share:.10g}') + 0:g}{symbol}".replace("-", "\u2212"))


def show_whole_ticks(axis: Axis, most: int = 10, least: int = 2, steps: Sequence[int] | None = None) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=least, steps=steps))


def graded_colours(labels: Collection[Any], colour_map: str, last: float) -> dict[Any, Any]:
    """Return a colour for each label, evenly along a colour map from 0 to `last`."""
    from matplotlib import colormaps

    colours = colormaps[colour_map](np.linspace(0, last, len(labels)))
    return dict(zip(labels, map(tuple, colours), strict=True))


def colours_for(labels: Collection[Any]) -> dict[Any, Any]:
    """Return a colour of its own for each label."""
    if len(labels) > len(PALETTE):
        return graded_colours(labels, "viridis", 0.9)
    return dict(zip(labels, PALETTE, strict=False))


def bar_places(count: int, number: int, of: int) -> tuple[Floats, float]:
    """Return the places and the thickness of `count` bars, which are one of several series side by side."""
    thickness = 0.8 / of
    return np.arange(count) - 0.4 + thickness * (number + 0.5), thickness


def draw_curve(axes: Axes, middle: DataArray, limits: Sequence[DataArray] = (), **style: Any) -> None:
    """Draw values over time, inside any band. At a single time they are a point on a bar, beside any others."""
    (dimension,) = middle.dims
    time = middle[dimension].values
    if len(time) > 1:
        if limits:
            axes.fill_between(time, limits[0], limits[1], color=style["color"], alpha=0.16, linewidth=0)
        axes.plot(time, middle.values, **style)
        return
    place = time + _STEP_ASIDE * len(axes.lines)
    if limits:
        axes.vlines(place, limits[0], limits[1], color=style["color"], alpha=0.25, linewidth=7)
    axes.plot(place, middle.values, **{"markersize": 5, **style, "marker": style.get("marker") or "o", "linestyle": ""})


def draw_band(axes: Axes, series: Dataset, colour: Any, with_paths: bool) -> None:
    """Draw the `mean` of runs between `lower` and `upper`, and perhaps single `paths`."""
    draw_curve(axes, series["mean"], (series["lower"], series["upper"]), color=colour, linewidth=1.8, zorder=3)
    if with_paths and series.sizes["time"] > 1:
        axes.plot(series["time"], series["paths"].T, color=colour, linewidth=0.5, alpha=0.55)


def limits_of(part: Dataset, measure: str) -> list[DataArray]:
    """Return the limits of a measure's interval over time, if it has one."""
    return [part[measure + end] for end in ("_lower", "_upper") if measure + end in part]


def draw_estimate(axes: Axes, part: Dataset, measure: str, colour: Any) -> None:
    """Draw a measure over time, inside its interval if it has one."""
    draw_curve(axes, part[measure], limits_of(part, measure), color=colour, linewidth=1.5, zorder=3)


def over_groups(values: DataArray) -> DataArray:
    return values.sum("group", skipna=False, keep_attrs=True) if "group" in values.dims else values
