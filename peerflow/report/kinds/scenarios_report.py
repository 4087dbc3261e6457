"""Scenarios, against their baseline."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.analysis.experiments.scenario_measures import DIMENSIONS, ENDINGS
from peerflow.analysis.experiments.scenarios import scenarios
from peerflow.analysis.experiments.variants import BASELINE, variant_from
from peerflow.report.changes import changes_in_scenarios
from peerflow.report.cut_results import Dimensions, compartments_in, groups_in, has_everyone
from peerflow.report.figures.scenario_curves import definition_label, definitions_in, parts_of, scenario_sections
from peerflow.report.kind import Kind
from peerflow.report.text_table import INDENT, INTERVALS, TextTable, at_the_end, with_limits
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import end_of, recorded_arguments

if TYPE_CHECKING:
    from xarray import Dataset


_SHARES = {"prevalence": "Prevalence (%)", "extinct": "Chance of extinction (%)"}


def _table(result: Dataset) -> TextTable:
    last = result.isel(time=-1)
    rows = []
    for measure, label in _SHARES.items():
        if measure in last:
            rows.append(_row(label, 100 * _variables_of(last, measure), measure))
        if f"group_{measure}" in last:
            percent = 100 * _variables_of(last, f"group_{measure}")
            rows += [
                _row(f"{INDENT}in {name}", percent.sel(group=name), f"group_{measure}") for name in groups_in(last)
            ]
    if "prevalence" not in last:
        rows += [_row(str(name), last.sel(compartment=name), "mean") for name in last["compartment"].values]
    for measure in definitions_in(result):
        for group, part in parts_of(_variables_of(result, measure), measure).items():
            label = definition_label(result, measure) + (f" in {group}" if group else "")
            rows.append(_row(label, part.isel(time=-1), measure))
    until = "" if last["time"] == end_of(result) else f", by time {end_of(result):g}"
    rows += [_row(f"Flow of {name}{until}", last.sel(transition=name), "flow") for name in last["transition"].values]
    notes = ["Each scenario's column is its difference from the baseline."]
    if "mean_lower" in last:
        notes.append(INTERVALS)
    names = ["Baseline" if name == BASELINE else name for name in last["scenario"].values]
    return TextTable([at_the_end(result), *names], rows, notes)


def _variables_of(result: Dataset, measure: str) -> Dataset:
    return result[[measure + ending for ending in ENDINGS if measure + ending in result]]


def _row(label: str, part: Dataset, measure: str) -> list[str]:
    cells = [label]
    for name in part["scenario"].values:
        own = part.sel(scenario=name)
        if name == BASELINE:
            cells.append(with_limits(own, measure))
        else:
            sign = "+" if own[f"{measure}_difference"] > 0 else ""
            cells.append(sign + with_limits(own, f"{measure}_difference"))
    return cells


class _Row(NamedTuple):
    measure: str
    group: str | None
    time: float
    columns: Dataset


def _rows(result: Dataset) -> Iterator[_Row]:
    """Yield each measure at the last time: for the whole community, and then for each group."""
    time = float(result["time"][-1])

    def row(part: Dataset, measure: str, label: str, group: str | None, time: float = time) -> _Row:
        names = {measure + end: end.removeprefix("_") or "value" for end in ENDINGS if measure + end in part}
        columns = part[list(names)].isel(time=-1, missing_dims="ignore").reset_coords(drop=True)
        return _Row(label, group, time, columns.rename_vars(names))

    for group in [*[None] * has_everyone(result), *groups_in(result)]:
        prefix = "group_" if group else ""
        part = result.sel(group=group) if group else result
        yield from (row(part, prefix + name, name, group) for name in _SHARES if prefix + name in result)
        for name in compartments_in(result) if f"{prefix}mean" in result else ():
            yield row(part.sel(compartment=name), f"{prefix}mean", name, group)
        for name in result["transition"].values if f"{prefix}flow" in result else ():
            yield row(part.sel(transition=name), f"{prefix}flow", f"flow[{name}]", group, end_of(result))
    for measure in definitions_in(result):
        parts = parts_of(_variables_of(result, measure), measure)
        yield from (row(part, measure, measure, group) for group, part in parts.items())


def _csv(result: Dataset) -> Dataset:
    import xarray

    rows = list(_rows(result))
    labels = [f"{row.measure}[{row.group}]" if row.group else row.measure for row in rows]
    table = xarray.concat([row.columns for row in rows], "measure").assign_coords(measure=labels)
    return table.transpose("scenario", "measure")


def _tidy(result: Dataset) -> Dataset:
    import xarray

    rows = list(_rows(result))
    labels: dict[str, Any] = {"measure": [row.measure for row in rows]}
    if "group" in result.dims:
        labels["group"] = "measure", [row.group or "(all)" for row in rows]
    labels["time"] = "measure", [row.time for row in rows]
    table = xarray.concat([row.columns for row in rows], "measure").assign_coords(labels)
    return table.transpose("scenario", "measure")


def _dimensions(result: Dataset) -> Dimensions:
    shapes = {**DIMENSIONS, **dict.fromkeys(definitions_in(result), ("time", "group"))}
    return {measure + ending: ("scenario", *shape) for measure, shape in shapes.items() for ending in ENDINGS}


def _arguments(result: Dataset) -> dict[str, Any]:
    arguments = recorded_arguments(result)
    del arguments["flows"]
    return arguments | {"variants": recorded_variants(result)}


def recorded_variants(result: Dataset) -> dict[str, Any]:
    return {name: variant_from(record) for name, record in json.loads(result.attrs["variants"]).items()}


KIND = Kind(
    function=scenarios,
    table=_table,
    sections=scenario_sections,
    dimensions=_dimensions,
    changes=changes_in_scenarios,
    csv=_csv,
    tidy=_tidy,
    arguments=_arguments,
    flags={
        "method": Flag("ode, dp5, ssa, tau, abm, pair or exact."),
        "variants": Flag("A TOML file with a section of changes for each scenario.", positional=True),
    },
)
