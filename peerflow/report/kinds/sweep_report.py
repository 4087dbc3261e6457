"""A sweep: the last time, against what was swept."""

from __future__ import annotations

from functools import partial
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.analysis.sweeps.sweep import sweep
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.report.cut_results import Dimensions, compartments_in, groups_in
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
)
from peerflow.report.figures.layout.marks import (
    COLOURS,
    capitalised,
    graded_colours,
    over_groups,
)
from peerflow.report.figures.layout.section import Section, line_key, statement
from peerflow.report.kind import Kind, without_risk
from peerflow.report.kinds.simulate_report import run_dimensions
from peerflow.report.tables.text_table import TextTable, of_means
from peerflow.report.wording import (
    caption_of_runs,
    count_unit,
    name_of,
    rounded,
    users_label,
    with_unit,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import RANDOM_METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_OF_EXTINCTION = ("extinct", "mean_time")
_MOST_ROWS = 60
_MOST_TICKS = 7
_MOST_KEYS = 8
_MOST_MARKERS = 30


class _Quantity(NamedTuple):
    name: str
    title: str
    values: DataArray
    unit: str


def _swept(result: Dataset) -> list[str]:
    return [name for name in options_of(result)["grid"] if name in result.dims]


def _table(result: Dataset) -> TextTable:
    if "statistic" in result.dims:
        return of_means(_table, result)
    swept = _swept(result)
    is_exact = result.attrs["method"] == "exact"
    names = [name for name in (*model_of(result).compartments, *_OF_EXTINCTION * is_exact) if name in result]
    last = result.isel(time=-1)[names]
    if "group" in last.dims:
        last = last.map(over_groups)
    if "run" in last.dims:
        last = last.mean("run")
    rows = []
    for point in islice(product(*(result[name].values for name in swept)), _MOST_ROWS):
        here = last.sel(dict(zip(swept, point, strict=True)))
        rows.append([*(f"{value:g}" for value in point), *(rounded(float(here[name]), 4) for name in names)])
    what = "Means over runs" if "run" in result.dims else "Means and chances" if is_exact else "Values"
    notes = [f"{what} at time {float(result['time'][-1]):g}."]
    points = last[names[0]].size
    if points > len(rows):
        notes.append(f"These are the first {len(rows)} of {points:,} points.")
    return TextTable([*swept, *names], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    is_exact = result.attrs["method"] == "exact"
    last = result.isel(time=-1)[[*compartments_in(result), *["extinct"] * (is_exact and "extinct" in result)]]
    if "statistic" in last.dims:
        last = last.sel(statistic="mean" if "mean" in last["statistic"] else last["statistic"].item(), drop=True)
    swept = [name for name in _swept(result) if result.sizes[name] > 1] or _swept(result)[:1]
    held = {name: result[name].item() for name in _swept(result) if name not in swept}
    last = last.sel(held)
    when = f" at time {float(result['time'][-1]):g}" + "".join(f", {name} = {value:g}" for name, value in held.items())
    colour = COLOURS[result.attrs["method"]]
    sections = []
    for quantity in _quantities(result, last, when):
        if quantity.values.isnull().all():
            sections.append(
                statement(quantity.title, "This has no value at any point. The notes say why.", quantity.name)
            )
        elif quantity.name == "extinct" and not (is_exact or quantity.values.any()):
            words = f"At every point of the grid, each run still has users at time {float(result['time'][-1]):g}."
            sections.append(statement("Nothing went extinct", words, "extinct"))
        else:
            sections.append(
                _plane(model, quantity, swept) if len(swept) == 2 else _margins(model, quantity, swept, colour)
            )
    if has_group_prevalence(result) and len(swept) == 1 and not is_exact:  # A ratio of means is no mean ratio.
        shares = _mean(group_prevalence(result, last.__getitem__))
        panel = partial(_one_group, model=model, shares=shares, colour=colour)
        sections.append(group_section(result, panel, [], when + _of_runs(result), over_time=False))
    return sections


def _of_runs(result: Dataset) -> str:
    if result.attrs["method"] == "exact":
        return " (mean)"
    if result.sizes.get("statistic") == 1:
        return f" (the {result['statistic'].item()} of the runs)"
    return " (mean of the runs)" if "statistic" in result.dims or result.sizes.get("run", 1) > 1 else ""


def _mean(runs: DataArray) -> DataArray:
    return runs.mean("run") if "run" in runs.dims else runs


def _quantities(result: Dataset, last: Dataset, when: str) -> list[_Quantity]:
    """Return what is drawn: the users, or else each compartment."""
    model = model_of(result)
    has_users = bool(model.using) and {*model.using} <= {*last}
    is_sum = len(groups_in(result)) > 1 or (has_users and len(model.using) > 1)
    if is_sum and "statistic" in result.dims and "mean" not in result["statistic"]:
        raise ModelError('of a summary\'s statistics, only "mean" adds up over groups and compartments. Keep it.')
    totals = last[compartments_in(result)].map(over_groups)
    if has_users:
        users = totals[list(model.using)].to_dataarray().sum("variable", skipna=False)
        series = [("users", users_label(model), users)]
    else:
        series = [("compartments", name_of(model, str(name)), values) for name, values in totals.items()]
    unit = count_unit(result)
    people: Any = 1
    if "population" in _swept(result):
        unit = "Share of the population"
        people = last["population"]
    quantities = [
        _Quantity(name, title + when + _of_runs(result), _mean(values) / people, unit) for name, title, values in series
    ]
    if "extinct" in last and "extinct" not in model.compartments:
        quantities.append(_Quantity("extinct", f"Extinct{when.replace(' at ', ' by ', 1)}", last["extinct"], "Chance"))
    elif has_users and "run" in last.dims and result.attrs["method"] in RANDOM_METHODS:
        quantities.append(_Quantity("extinct", f"Runs with no users{when}", _mean(users == 0), "Share of runs"))
    return quantities


def _plane(model: Model, quantity: _Quantity, swept: list[str]) -> Section:
    """Return a line for each value of the shorter axis, beside a map of both."""
    name, title, values, unit = quantity
    longer, shorter = sorted(swept, key=lambda name: -values.sizes[name])
    levels = sorted(values[shorter].values)
    colours = graded_colours(levels, "plasma", 0.85)
    named = levels[:: 1 + len(levels) // _MOST_KEYS]
    legend = [line_key(f"{shorter} = {level:g}", color=colours[level]) for level in named]
    lines = [(values.sel({shorter: level}), colour) for level, colour in colours.items()]
    along = partial(_along, model=model, lines=lines, unit=unit)
    across = partial(_across, model=model, values=values, names=[longer, shorter], unit=unit)
    return Section(title, [along, across], legend, name)


def _margins(model: Model, quantity: _Quantity, swept: list[str], colour: str) -> Section:
    name, title, values, unit = quantity
    means = [values.mean([other for other in swept if other != own]) for own in swept]
    panels = [partial(_along, model=model, lines=[(mean, colour)], unit=unit) for mean in means]
    if len(swept) > 1:
        title += ", averaged over the rest of the grid"
    return Section(title, panels, name=name, same_scale=True)


def _one_group(axes: Axes, group: str, model: Model, shares: DataArray, colour: str) -> None:
    own = shares.sel(group=group)
    _along(axes, model, [(own, colour)], "")
    axes.set_xlabel(str(own.dims[0]))


def _axis_label(model: Model, name: str) -> str:
    return "Population (people)" if name == "population" else with_unit(model, name)


def _along(axes: Axes, model: Model, lines: list[tuple[DataArray, Any]], unit: str) -> None:
    (name,) = lines[0][0].dims
    points = np.sort(lines[0][0][name].values)
    marker = "." if len(points) < _MOST_MARKERS else ""
    for values, colour in lines:
        axes.plot(points, values.sortby(name), color=colour, marker=marker, clip_on=False)
    if points[0] > 0 and np.median(points) < points[-1] / 5:
        axes.set_xscale("log")
        axes.minorticks_off()
        ticks = points[:: 1 + len(points) // 5]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=_axis_label(model, str(name)), ylabel=capitalised(unit))


def _across(axes: Axes, model: Model, values: DataArray, names: list[str], unit: str) -> None:
    means = values.sortby(names).transpose(*names[::-1])
    axes.figure.colorbar(axes.imshow(means, origin="lower", aspect="auto", vmin=0), ax=axes, label=capitalised(unit))
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        ticks = np.arange(0, means.sizes[name], 1 + means.sizes[name] // _MOST_TICKS)
        axis.set_ticks(ticks, [f"{value:.3g}" if value < 1000 else f"{value:g}" for value in means[name].values[ticks]])
        axis.set_label_text(_axis_label(model, name))
    axes.grid(False)


def _dimensions(result: Dataset) -> Dimensions:
    grid = tuple(options_of(result)["grid"])
    of_extinction = dict.fromkeys(("mean_time", "median_time"), grid) if result.attrs["method"] == "exact" else {}
    return {**of_extinction, **run_dimensions(result, *grid)}


KIND = Kind(
    function=sweep,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    caption=caption_of_runs,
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
