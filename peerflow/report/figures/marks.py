"""The lines, keys and labels that figures share."""

import textwrap
from statistics import NormalDist
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from xarray import DataArray

from peerflow.bridges.comparison import BAND
from peerflow.report.figures.canvas import COLOURS

GREY = "#666666"
PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", GREY]
BLUE = COLOURS["ssa"]
ODE_LINE: dict[str, Any] = {"color": COLOURS["ode"], "linewidth": 1.3, "linestyle": (0, (4, 2)), "zorder": 5}
ODE_KEY = ("ODE", Line2D([], [], **ODE_LINE))
BAND_KEY = (f"Middle {BAND[1] - BAND[0]:.0%} of runs", Patch(color=GREY, alpha=0.2, linewidth=0))
BAND_REACH = NormalDist().inv_cdf(BAND[1])
"""The band's half width, in standard deviations of a normal law."""


def axis_label(values: DataArray, default: str) -> str:
    name, unit = values.attrs.get("long_name", default), values.attrs.get("units")
    return f"{name} ({unit})" if unit else name


def label_time(axes: Axes, time: DataArray, title: str, unit: str) -> None:
    axes.set_title(textwrap.fill(title, 32))
    axes.set_xlabel(axis_label(time, "Time"))
    axes.set_ylabel(unit[:1].upper() + unit[1:])
