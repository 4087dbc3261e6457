"""What people answered, in each wave of a survey."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.report.figures.layout.marks import time_label
from peerflow.report.figures.layout.section import Section, patch_key
from peerflow.report.figures.networks.state_marks import state_marks
from peerflow.report.wording import name_of
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

OF_WAVES = {"answers": ("time", "compartment"), "missing": ("time",), "last_state": ("chain", "draw", "person")}
"""The dimensions of the variables that hold the answers."""
_NO_ANSWER: dict[str, Any] = {"facecolor": "white", "edgecolor": "#999999", "hatch": "///", "linewidth": 0.5}


def has_waves(result: Dataset) -> bool:
    return "observe" not in options_of(result)


def answers_section(result: Dataset) -> Section:
    model = model_of(result)
    marks = state_marks(model)
    colours = {name: mark.colour for name, mark in marks.items() if name in result["compartment"].values}
    keys = [patch_key(name_of(model, name), color=colour) for name, colour in colours.items()]
    if result["missing"].any():
        keys.append(patch_key("Missing", **_NO_ANSWER))
    return Section(
        "Responses in each survey wave",
        [partial(_bars, result=result, colours=colours)],
        keys,
        "observations",
        height=2.4,
    )


def _bars(axes: Axes, result: Dataset, colours: dict[str, str]) -> None:
    times = result["time"].values
    width = 0.6 * (np.diff(times).min() if len(times) > 1 else 1)
    below = np.zeros(len(times))
    for name, colour in reversed(colours.items()):
        counts = result["answers"].sel(compartment=name).values
        axes.bar(times, counts, width, below, color=colour)
        below = below + counts
    axes.bar(times, result["missing"], width, below, **_NO_ANSWER)
    axes.set(xticks=times, xlabel=time_label(result["time"]), ylabel="People", xmargin=0.03)
