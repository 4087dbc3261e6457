"""The figures of a sweep: the last time, against what was swept."""

from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from xarray import DataArray, Dataset

from peerflow.report.figures.canvas import COLOURS, Panel, Section
from peerflow.report.wording import model_of, name_of, options_of, users_label

_MOST_TICKS = 9


def sweep_sections(result: Dataset) -> list[Section]:
    model, last = model_of(result), result.isel(time=-1)
    last = last.sel(statistic="mean", drop=True) if "statistic" in last.dims else last
    swept = [name for name in options_of(result)["grid"] if name in last.dims]
    last = last[list(model.compartments)]
    last = last.sum("group") if "group" in last.dims else last
    series = {name_of(model, name): last[name] for name in model.compartments}
    if model.using:
        series = {users_label(model): last[list(model.using)].to_dataarray().sum("variable")}
    unit = result[next(iter(model.compartments))].attrs.get("units", "").capitalize()
    quantities = [(title, values, unit) for title, values in series.items()]
    if "population" in swept:
        quantities = [
            (title, values / values["population"], "Share of the population") for title, values, _ in quantities
        ]
    if model.using and "run" in last.dims:
        quantities.append(("Runs with no users", series[users_label(model)] == 0, "Share of runs"))

    if len(swept) == 2:
        names = sorted(swept, key=lambda name: -last.sizes[name])
        keys = np.sort(last[names[1]].values)
        colours = dict(zip(keys, matplotlib.colormaps["plasma"](np.linspace(0, 0.85, len(keys))), strict=True))
        legend = [(f"{names[1]} = {key:g}", Line2D([], [], color=colours[key])) for key in keys[:: 1 + len(keys) // 8]]

    sections = []
    for title, runs, unit in quantities:
        values = runs.mean("run") if "run" in runs.dims else runs
        title += f" at time {float(result['time'][-1]):g}"
        if len(swept) == 2:
            lines = [(values.sel({names[1]: key}), colour) for key, colour in colours.items()]
            panels: list[Panel] = [
                partial(_along, lines=lines, unit=unit),
                partial(_across, values=values, names=names, unit=unit),
            ]
            sections.append(Section(title, panels, legend))
        else:
            means = [values.mean([other for other in swept if other != name]) for name in swept]
            panels = [partial(_along, lines=[(each, COLOURS[result.attrs["method"]])], unit=unit) for each in means]
            sections.append(
                Section(title + ", averaged over the rest of the grid" * (len(swept) > 1), panels, same_scale=True)
            )
    return sections


def _along(axes: Axes, lines: list[tuple[DataArray, Any]], unit: str) -> None:
    (name,) = lines[0][0].dims
    points = np.sort(lines[0][0][name].values)
    for values, colour in lines:
        axes.plot(points, values.sortby(name), color=colour, marker="." if len(points) < 30 else "", clip_on=False)
    if points[0] > 0 and np.median(points) < points[-1] / 5:
        axes.set_xscale("log")
        axes.minorticks_off()
        ticks = points[:: 1 + len(points) // 5]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=name, ylabel=unit)


def _across(axes: Axes, values: DataArray, names: list[str], unit: str) -> None:
    means = values.sortby(names).transpose(*names[::-1])
    axes.figure.colorbar(axes.imshow(means, origin="lower", aspect="auto", vmin=0), ax=axes, label=unit)
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        ticks = np.arange(0, means.sizes[name], 1 + means.sizes[name] // _MOST_TICKS)
        axis.set_ticks(ticks, [f"{each:.4g}" for each in means[name].values[ticks]])
        axis.set_label_text(name)
    axes.grid(False)
