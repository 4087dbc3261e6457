"""A sweep: the last time, against what was swept."""

from __future__ import annotations

from functools import partial
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.analysis.sweeps.sweep import sweep
from peerflow.model.errors import ModelError
from peerflow.report.cut_results import Dimensions, compartments_in, groups_in
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
)
from peerflow.report.figures.interval_keys import monte_carlo_label
from peerflow.report.figures.layout.marks import (
    COLOURS,
    GREY,
    capitalised,
    graded_colours,
)
from peerflow.report.figures.layout.section import Key, Section, line_key, patch_key, statement
from peerflow.report.grid_samples import GridSample, sample_of
from peerflow.report.kind import Kind, without_risk
from peerflow.report.kinds.simulate_report import run_dimensions
from peerflow.report.tables.text_table import TextTable, with_limits
from peerflow.report.wording import (
    brief,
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
_ALL_AGREE = "No interval can be estimated where all runs have the same value"
_MOST_ROWS = 60
_MOST_TICKS = 7
_MOST_KEYS = 8
_MOST_MARKERS = 30
_BETWEEN_BARS = 0.022
"""The error bars of several lines stand side by side, so many inches apart."""


class _Quantity(NamedTuple):
    name: str
    title: str
    sample: GridSample
    unit: str


def _swept(result: Dataset) -> list[str]:
    return [name for name in options_of(result)["grid"] if name in result.dims]


def _table(result: Dataset) -> TextTable:
    if "statistic" in result.dims and "mean" not in result["statistic"]:
        raise ModelError('the table of a summary shows its means, so keep the statistic "mean".')
    swept = _swept(result)
    is_exact = result.attrs["method"] == "exact"
    names = [name for name in (*model_of(result).compartments, *_OF_EXTINCTION * is_exact) if name in result]
    samples = [sample_of(result, [name]) for name in names]
    estimates = [sample.estimate() for sample in samples]
    rows = []
    for point in islice(product(*(result[name].values for name in swept)), _MOST_ROWS):
        here = dict(zip(swept, point, strict=True))
        labels = [_point_in_words(result, name, coordinate) for name, coordinate in here.items()]
        rows.append([*labels, *(_cell(own.sel(here)) for own in estimates)])
    what = "Means and probabilities" if is_exact else "Values"
    if "run" in result.dims or "statistic" in result.dims:
        is_masked = any(sample.values.isnull().any() for sample in samples)
        what = "Means over the runs that have a value," if is_masked else "Means over runs"
    notes = [f"{what} at time {brief(float(result['time'][-1]))}."]
    if samples[0].has_error:
        notes.append(f"In brackets: {_error_label(result, samples[0], terms=1)}.")
    if any(sample.lacks_some_intervals for sample in samples):
        notes.append(f"{_ALL_AGREE}.")
    points = estimates[0]["mean"].size
    if points > len(rows):
        notes.append(f"These are the first {len(rows)} of {points:,} points.")
    return TextTable([*swept, *names], rows, notes)


def _cell(estimate: Dataset) -> str:
    if "mean_lower" in estimate and estimate["mean_lower"].notnull():
        return with_limits(estimate, "mean", digits=4)
    return rounded(float(estimate["mean"]), 4)


def _is_numbered(result: Dataset, name: str) -> bool:
    """Tell whether a swept parameter has a value for each group, so that its coordinate only numbers its points."""
    return any(isinstance(point, list) for point in options_of(result)["grid"][name])


def _point_in_words(result: Dataset, name: str, coordinate: float) -> str:
    if _is_numbered(result, name):
        return f"({brief(options_of(result)['grid'][name][int(coordinate)])})"
    return f"{coordinate:g}"


def _error_label(result: Dataset, sample: GridSample, terms: int) -> str:
    """`terms` is how many compartments or points were added up."""
    label = monte_carlo_label(result, sample.values.sizes.get("run", sample.runs))
    groups = 1 if sample.is_binary else max(len(groups_in(result)), 1)
    is_bound = "statistic" in result.dims and terms * groups > 1
    return f"conservative {label}" if is_bound else label


def _error_keys(result: Dataset, sample: GridSample, terms: int) -> list[Key]:
    if not sample.has_error:
        return []
    label = capitalised(_error_label(result, sample, terms))
    keys = [line_key(label, color=GREY, linestyle="", marker="|", markersize=11)]
    return [*keys, patch_key(_ALL_AGREE, color="none")] if sample.lacks_some_intervals else keys


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    is_exact = result.attrs["method"] == "exact"
    swept = [name for name in _swept(result) if result.sizes[name] > 1] or _swept(result)[:1]
    held = {name: result[name].item() for name in _swept(result) if name not in swept}
    part = result.sel(held)
    end = brief(float(result["time"][-1]))
    when = f" at time {end}" + "".join(f", {name} = {brief(value)}" for name, value in held.items())
    colour = COLOURS[result.attrs["method"]]
    sections = []
    for quantity in _quantities(part, when):
        values = quantity.sample.values
        if values.isnull().all():
            section = statement(quantity.title, "This has no value at any point. The notes say why.", quantity.name)
        elif quantity.name == "extinct" and not (is_exact or values.any()):
            words = f"At every point of the grid, each run still has users at time {end}."
            section = statement("No run went extinct", words, "extinct")
        else:
            section = _plane(result, quantity, swept) if len(swept) == 2 else _margins(result, quantity, swept, colour)
            terms = len(model.using) if quantity.name == "users" else 1
            keys = _error_keys(result, quantity.sample, terms + (len(swept) > 2))
            section = section._replace(legend=[*section.legend, *keys])
        sections.append(section)
    if has_group_prevalence(result) and len(swept) == 1 and not is_exact:  # A ratio of means is no mean ratio.
        sections.append(_groups(part, when, colour))
    return sections


def _groups(result: Dataset, when: str, colour: str) -> Section:
    model = model_of(result)
    last = result.isel(time=-1)
    detail = when + _of_runs(result)
    if "statistic" in last.dims:
        statistic = "mean" if "mean" in last["statistic"] else last["statistic"].item()
        last = last.sel(statistic=statistic, drop=True)
        detail = f"{when} ({statistic} of the users over {statistic} of the living)"
    shares = GridSample(group_prevalence(result, last.__getitem__))
    panel = partial(_one_group, result=result, shares=shares.estimate(), colour=colour)
    keys = _error_keys(result, shares, terms=1)
    living = last[[name for name in model.compartments if name not in model.removed]].to_dataarray().sum("variable")
    if (living == 0).any():
        keys.append(patch_key("A group in which nobody is left counts as 0", color="none"))
    return group_section(result, panel, keys, detail, over_time=False)


def _of_runs(result: Dataset) -> str:
    if result.attrs["method"] == "exact":
        return " (mean)"
    if result.sizes.get("statistic") == 1:
        return f" (the {result['statistic'].item()} of the runs)"
    return " (mean of the runs)" if "statistic" in result.dims or result.sizes.get("run", 1) > 1 else ""


def _quantities(result: Dataset, when: str) -> list[_Quantity]:
    """Return what is drawn: the users, or else each compartment."""
    model = model_of(result)
    names = compartments_in(result)
    has_users = bool(model.using) and {*model.using} <= {*names}
    is_sum = len(groups_in(result)) > 1 or (has_users and len(model.using) > 1)
    if is_sum and "statistic" in result.dims and "mean" not in result["statistic"]:
        raise ModelError('of a summary\'s statistics, only "mean" adds up over groups and compartments. Keep it.')
    if has_users:
        series = [("users", users_label(model), sample_of(result, list(model.using)))]
    else:
        series = [("compartments", name_of(model, name), sample_of(result, [name])) for name in names]
    quantities = []
    for name, title, sample in series:
        quantity = _Quantity(name, title + when + _of_runs(result), sample, count_unit(result))
        quantities.append(_per_person(quantity, result) if "population" in options_of(result)["grid"] else quantity)
    method = result.attrs["method"]
    by_then = when.replace(" at ", " by ", 1)
    if method == "exact" and "extinct" in result and "extinct" not in model.compartments:
        title = f"Probability of extinction{by_then}"
        quantities.append(_Quantity("extinct", title, sample_of(result, ["extinct"]), "Probability"))
    elif has_users and "run" in result.dims and method in RANDOM_METHODS:
        ended = GridSample(series[0][2].values == 0, is_binary=True)
        quantities.append(_Quantity("extinct", f"Runs with no users{when}", ended, "Share of runs"))
    elif "statistic" in result.dims and "extinct" in result:
        ended = GridSample(result["extinct"].isel(time=-1), runs=options_of(result).get("runs", 1), is_binary=True)
        quantities.append(_Quantity("extinct", f"Runs extinct{by_then}", ended, "Share of runs"))
    return quantities


def _per_person(quantity: _Quantity, result: Dataset) -> _Quantity:
    sample = quantity.sample
    people = result["population"]
    shares = sample._replace(values=sample.values / people, sd=None if sample.sd is None else sample.sd / people)
    return quantity._replace(sample=shares, unit="Share of the initial population")


def _plane(result: Dataset, quantity: _Quantity, swept: list[str]) -> Section:
    """Return a line for each value of the shorter axis, beside a map of both. Those in the legend have error bars."""
    name, title, sample, unit = quantity
    estimate = sample.estimate()
    longer, shorter = sorted(swept, key=lambda name: -estimate.sizes[name])
    levels = sorted(estimate[shorter].values)
    colours = graded_colours(levels, "plasma", 0.85)
    named = levels[:: 1 + len(levels) // _MOST_KEYS]
    legend = [line_key(f"{shorter} = {_tick(result, shorter, level)}", color=colours[level]) for level in named]
    if len(named) < len(levels):
        legend.append(patch_key("The lines between these have no key or error bars", color="none"))
    lines = [
        ((estimate if level in named else estimate[["mean"]]).sel({shorter: level}), colours[level]) for level in levels
    ]
    along = partial(_along, result=result, lines=lines, unit=unit)
    across = partial(_across, result=result, values=estimate["mean"], names=[longer, shorter], unit=unit)
    return Section(title, [along, across], legend, name)


def _margins(result: Dataset, quantity: _Quantity, swept: list[str], colour: str) -> Section:
    name, title, sample, unit = quantity
    means = [sample.averaged([other for other in swept if other != own]).estimate() for own in swept]
    panels = [partial(_along, result=result, lines=[(mean, colour)], unit=unit) for mean in means]
    if len(swept) > 1:
        title += ", averaged over the rest of the grid"
    return Section(title, panels, name=name, same_scale=True)


def _one_group(axes: Axes, group: str, result: Dataset, shares: Dataset, colour: str) -> None:
    own = shares.sel(group=group)
    _along(axes, result, [(own, colour)], "")
    axes.set_xlabel(str(own["mean"].dims[0]))


def _axis_label(result: Dataset, name: str) -> str:
    return "Population (people)" if name == "population" else with_unit(model_of(result), name)


def _tick(result: Dataset, name: str, coordinate: float) -> str:
    return _point_in_words(result, name, coordinate) if _is_numbered(result, name) else brief(coordinate)


def _along(axes: Axes, result: Dataset, lines: list[tuple[Dataset, Any]], unit: str) -> None:
    from matplotlib.transforms import ScaledTranslation

    (name,) = lines[0][0]["mean"].dims
    points = np.sort(lines[0][0][name].values)
    marker = "." if len(points) < _MOST_MARKERS else ""
    for estimate, colour in lines:
        axes.plot(points, estimate["mean"].sortby(name), color=colour, marker=marker, clip_on=False)
    with_error = [line for line in lines if "mean_lower" in line[0]]
    for number, (estimate, colour) in enumerate(with_error):
        own = estimate.sortby(name).isel({name: slice(None, None, 1 + len(points) // _MOST_MARKERS)})
        bars = axes.vlines(own[name], own["mean_lower"], own["mean_upper"], color=colour, linewidth=0.9)
        aside = _BETWEEN_BARS * (number - (len(with_error) - 1) / 2)
        bars.set_transform(axes.transData + ScaledTranslation(aside, 0, axes.figure.dpi_scale_trans))
        axes.set_xmargin(0.03)
    if _is_numbered(result, str(name)):
        ticks = points[:: 1 + len(points) // _MOST_TICKS]
        axes.set_xticks(ticks, [_tick(result, str(name), tick) for tick in ticks])
    elif points[0] > 0 and np.median(points) < points[-1] / 5:
        axes.set_xscale("log")
        axes.minorticks_off()
        ticks = points[:: 1 + len(points) // 5]
        axes.set_xticks(ticks, [brief(tick) for tick in ticks])
    axes.set(xlabel=_axis_label(result, str(name)), ylabel=capitalised(unit))


def _across(axes: Axes, result: Dataset, values: DataArray, names: list[str], unit: str) -> None:
    means = values.sortby(names).transpose(*names[::-1])
    axes.figure.colorbar(axes.imshow(means, origin="lower", aspect="auto", vmin=0), ax=axes, label=capitalised(unit))
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        ticks = np.arange(0, means.sizes[name], 1 + means.sizes[name] // _MOST_TICKS)
        axis.set_ticks(ticks, [_tick(result, name, value) for value in means[name].values[ticks].tolist()])
        axis.set_label_text(_axis_label(result, name))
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
