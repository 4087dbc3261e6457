"""A sweep: the last time, against what was swept."""

from __future__ import annotations

from functools import partial
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.report.figures.marks import COLOURS, graded_colours
from peerflow.report.figures.section import Section, line_key
from peerflow.report.kind import Kind, without_risk
from peerflow.report.text_table import TextTable, of_means
from peerflow.report.wording import name_of, rounded, users_label
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import model_of, options_of
from peerflow.runs.sweeps import sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_MOST_ROWS = 60
_MOST_TICKS = 9
_MOST_KEYS = 8
_MOST_MARKERS = 30


class _Quantity(NamedTuple):
    title: str
    values: DataArray
    unit: str


def _swept(result: Dataset) -> list[str]:
    return [name for name in options_of(result)["grid"] if name in result.dims]


def _table(result: Dataset) -> TextTable:
    if "statistic" in result.dims:
        return of_means(_table, result)
    swept = _swept(result)
    names = [name for name in model_of(result).compartments if name in result]
    last = result.isel(time=-1)[names]
    if "group" in last.dims:
        last = last.sum("group")
    if "run" in last.dims:
        last = last.mean("run")
    rows = []
    for point in islice(product(*(result[name].values for name in swept)), _MOST_ROWS):
        here = last.sel(dict(zip(swept, point, strict=True)))
        rows.append([*(f"{value:g}" for value in point), *(rounded(float(here[name]), 4) for name in names)])
    notes = [f"{'Means over runs' if 'run' in result.dims else 'Values'} at time {float(result['time'][-1]):g}."]
    points = last[names[0]].size
    if points > len(rows):
        notes.append(f"These are the first {len(rows)} of {points:,} points.")
    return TextTable([*swept, *names], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    swept = _swept(result)
    sections = []
    for title, runs, unit in _quantities(result):
        values = runs.mean("run") if "run" in runs.dims else runs
        quantity = _Quantity(f"{title} at time {float(result['time'][-1]):g}", values, unit)
        if len(swept) == 2:
            sections.append(_plane(quantity, swept))
        else:
            sections.append(_margins(quantity, swept, COLOURS[result.attrs["method"]]))
    return sections


def _quantities(result: Dataset) -> list[_Quantity]:
    """Return what is drawn, at the last time: the users, or else each compartment."""
    model = model_of(result)
    last = result.isel(time=-1)[list(model.compartments)]
    if "statistic" in last.dims:
        last = last.sel(statistic="mean", drop=True)
    if "group" in last.dims:
        last = last.sum("group")
    if model.using:
        series = {users_label(model): last[list(model.using)].to_dataarray().sum("variable")}
    else:
        series = {name_of(model, name): last[name] for name in model.compartments}
    if "population" in _swept(result):
        unit = "Share of the population"
        quantities = [_Quantity(title, values / values["population"], unit) for title, values in series.items()]
    else:
        unit = result[next(iter(model.compartments))].attrs.get("units", "").capitalize()
        quantities = [_Quantity(title, values, unit) for title, values in series.items()]
    if model.using and "run" in last.dims:
        quantities.append(_Quantity("Runs with no users", series[users_label(model)] == 0, "Share of runs"))
    return quantities


def _plane(quantity: _Quantity, swept: list[str]) -> Section:
    """Return a line for each value of the shorter axis, beside a map of both."""
    title, values, unit = quantity
    longer, shorter = sorted(swept, key=lambda name: -values.sizes[name])
    levels = sorted(values[shorter].values)
    colours = graded_colours(levels, "plasma", 0.85)
    named = levels[:: 1 + len(levels) // _MOST_KEYS]
    legend = [line_key(f"{shorter} = {level:g}", color=colours[level]) for level in named]
    lines = [(values.sel({shorter: level}), colour) for level, colour in colours.items()]
    along = partial(_along, lines=lines, unit=unit)
    across = partial(_across, values=values, names=[longer, shorter], unit=unit)
    return Section(title, [along, across], legend)


def _margins(quantity: _Quantity, swept: list[str], colour: str) -> Section:
    title, values, unit = quantity
    means = [values.mean([other for other in swept if other != name]) for name in swept]
    panels = [partial(_along, lines=[(mean, colour)], unit=unit) for mean in means]
    if len(swept) > 1:
        title += ", averaged over the rest of the grid"
    return Section(title, panels, same_scale=True)


def _along(axes: Axes, lines: list[tuple[DataArray, Any]], unit: str) -> None:
    (name,) = lines[0][0].dims
    points = np.sort(lines[0][0][name].values)
    for values, colour in lines:
        axes.plot(
            points, values.sortby(name), color=colour, marker="." if len(points) < _MOST_MARKERS else "", clip_on=False
        )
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
        axis.set_ticks(ticks, [f"{value:.4g}" for value in means[name].values[ticks]])
        axis.set_label_text(name)
    axes.grid(False)


KIND = Kind(
    function=sweep,
    table=_table,
    sections=_sections,
    csv=without_risk,
    varied="grid",
    flags={
        "grid": Flag(
            "A parameter or population: pi1=1,2,4, or pi1=1:4:7 for 7 values. Repeatable.",
            "grid",
            metavar="NAME=VALUES",
        ),
        "log": None,
    },
    prints_csv=True,
)
