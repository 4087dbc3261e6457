"""The colours, lines, keys, ticks and labels that figures share. Importing this does not import matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from itertools import chain, cycle
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.bridges.comparison import BAND
from peerflow.model.arrays import Floats
from peerflow.report.figures.section import line_key, patch_key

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
COLOURS = {"ode": BLACK, "dp5": BLACK, "ssa": BLUE, "tau": GREEN, "abm": ORANGE, "pair": PURPLE}
PALETTE = [BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", GREY]
DASHES = (0, (4, 2))
ODE_LINE: dict[str, Any] = {"color": BLACK, "linewidth": 1.3, "linestyle": DASHES, "zorder": 5}
OBSERVED: dict[str, Any] = {"color": BLACK, "linestyle": "", "marker": "o", "markersize": 3.5, "zorder": 5}
ODE_KEY = line_key("ODE", **ODE_LINE)
MEAN_KEY = line_key("Mean", color=GREY, linewidth=1.8)
PATH_KEY = line_key("Single runs", color=GREY, linewidth=0.6)
BAND_KEY = patch_key(f"Middle {BAND[1] - BAND[0]:.0%} of runs", color=GREY, alpha=0.2, linewidth=0)
BAND_REACH = NormalDist().inv_cdf(BAND[1])
"""The band's half width, in standard deviations of a normal law."""


def axis_label(values: DataArray, default: str) -> str:
    name = values.attrs.get("long_name", default)
    unit = values.attrs.get("units")
    return f"{name} ({unit})" if unit else name


def label_time(axes: Axes, time: DataArray, title: str, unit: str) -> None:
    axes.set_title(textwrap.fill(title, 32))
    axes.set_xlabel(axis_label(time, "Time"))
    axes.set_ylabel(unit[:1].upper() + unit[1:])


def show_percent(axis: Axis, symbol: str = "%") -> None:
    from matplotlib.ticker import PercentFormatter

    axis.set_major_formatter(PercentFormatter(1, symbol=symbol))


def show_whole_ticks(axis: Axis, most: int = 10, least: int = 2, steps: Sequence[int] | None = None) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=least, steps=steps))


def graded_colours(labels: Sequence[Any], colour_map: str, last: float) -> dict[Any, Any]:
    """Return a colour for each label, evenly along a colour map from 0 to `last`."""
    from matplotlib import colormaps

    colours = colormaps[colour_map](np.linspace(0, last, len(labels)))
    return dict(zip(labels, colours, strict=True))


def colours_after_baseline(names: Sequence[str], palette: Sequence[str] = PALETTE) -> dict[str, str]:
    """The first is black."""
    return dict(zip(names, chain([BLACK], cycle(palette)), strict=False))


def bar_places(count: int, number: int, of: int) -> tuple[Floats, float]:
    """Return the places and the thickness of `count` bars, which are one of several series side by side."""
    thickness = 0.8 / of
    return np.arange(count) - 0.4 + thickness * (number + 0.5), thickness


def draw_band(axes: Axes, series: Dataset, colour: Any, with_paths: bool) -> None:
    """Draw the `mean` of runs between `lower` and `upper`, and perhaps single `paths`."""
    axes.fill_between(series["time"], series["lower"], series["upper"], color=colour, alpha=0.15, linewidth=0)
    if with_paths:
        axes.plot(series["time"], series["paths"].T, color=colour, linewidth=0.5, alpha=0.55)
    axes.plot(series["time"], series["mean"], color=colour, linewidth=1.8)


def draw_estimate(axes: Axes, part: Dataset, measure: str, colour: str, width: float, in_front: bool) -> None:
    """Draw a measure over time, inside its interval if it has one."""
    if f"{measure}_lower" in part:
        lower = part[f"{measure}_lower"]
        upper = part[f"{measure}_upper"]
        axes.fill_between(part["time"], lower, upper, color=colour, alpha=0.15, linewidth=0)
    axes.plot(part["time"], part[measure], color=colour, linewidth=width, zorder=4 if in_front else 3)


def over_groups(values: DataArray) -> DataArray:
    return values.sum("group") if "group" in values.dims else values
