"""The spread that linear noise gives around the ODE."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.bridges.linear_noise import linear_noise
from peerflow.report.figures.marks import BAND_KEY, BAND_REACH, GREY, ODE_KEY, ODE_LINE, label_time
from peerflow.report.figures.section import Section
from peerflow.report.kind import Kind
from peerflow.report.text_table import TextTable, at_the_end, mean_and_sd
from peerflow.report.wording import name_of, slots_of, users_label
from peerflow.runs.recorded import model_of, recorded_arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


def _table(result: Dataset) -> TextTable:
    last = result.isel(time=-1)
    rows = []
    if "users_sd" in last:
        rows.append(["Users", mean_and_sd(float(last["users_mean"]), float(last["users_sd"]))])
    for name, slot in slots_of(last):
        rows.append([name, mean_and_sd(float(slot["mean"]), float(slot["sd"]))])
    return TextTable([at_the_end(result), "Mean ± sd"], rows, [])


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    panels = []
    if model.using:
        panels.append(partial(_band, mean=result["users_mean"], sd=result["users_sd"], title=users_label(model)))
    for name, slot in slots_of(result):
        panels.append(partial(_band, mean=slot["mean"], sd=slot["sd"], title=name_of(model, name)))
    return [Section("Linear noise around the ODE", panels, [ODE_KEY, BAND_KEY], height=2.2)]


def _band(axes: Axes, mean: DataArray, sd: DataArray, title: str) -> None:
    lower = np.maximum(mean - BAND_REACH * sd, 0)
    upper = mean + BAND_REACH * sd
    axes.fill_between(mean["time"], lower, upper, color=GREY, alpha=0.2, linewidth=0)
    axes.plot(mean["time"], mean, **ODE_LINE)
    label_time(axes, mean["time"], title, "People")


def _arguments(result: Dataset) -> dict[str, Any]:
    """It records the ODE's own tolerances, which it does not take."""
    return {name: value for name, value in recorded_arguments(result).items() if name not in ("rtol", "atol")}


KIND = Kind(function=linear_noise, table=_table, sections=_sections, arguments=_arguments)
