"""Scenarios, against their baseline."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.analysis.experiments.scenario_measures import DIMENSIONS, ENDINGS
from peerflow.analysis.experiments.scenarios import scenarios
from peerflow.model.arrays import Floats
from peerflow.report.changes import changes_in_scenarios
from peerflow.report.cut_results import (
    Dimensions,
    compartments_in,
    groups_in,
    groups_shown,
    has_everyone,
    has_many_groups,
    notes_on_groups_shown,
)
from peerflow.report.figures.by_group import group_section, label_groups, small_multiples, which_groups
from peerflow.report.figures.endings import draw_share, endings_section, with_difference
from peerflow.report.figures.interval_keys import error_bar_key, error_key
from peerflow.report.figures.layout.marks import (
    GREY,
    bar_places,
    label_time,
    show_percent,
)
from peerflow.report.figures.layout.section import Key, Panel, Section, patch_key
from peerflow.report.figures.layout.series import SeriesStyle, arm_styles, draw_arms, draw_points
from peerflow.report.figures.run_curves import defined_unit, differs_by_group
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import INDENT, TextTable, at_the_end, in_brackets, with_limits
from peerflow.report.wording import brief, count_unit, name_of, users_label
from peerflow.results.group_axes import STACKED_AXES
from peerflow.results.recorded import end_of, model_of, recorded_arguments
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.variants import BASELINE, variant_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_SHARES = {"prevalence": "Prevalence (%)", "extinct": "Probability of extinction (%)"}

_ERROR_BAR = {"linewidth": 0.7}
_MOST_FLOWS = 12
_MOST_DEFINITIONS = 12


def _table(result: Dataset) -> TextTable:
    last = result.isel(time=-1)
    rows = []
    for measure, label in _SHARES.items():
        if measure in last:
            rows.append(_row(label, 100 * _variables_of(last, measure), measure))
        if f"group_{measure}" in last:
            percent = 100 * _variables_of(last, f"group_{measure}")
            rows += [
                _row(f"{INDENT}in {name}", percent.sel(group=name), f"group_{measure}") for name in groups_shown(last)
            ]
    if "prevalence" not in last:
        rows += [_row(str(name), last.sel(compartment=name), "mean") for name in last["compartment"].values]
    for measure in _definitions_in(result):
        for group, part in _parts_of(_variables_of(result, measure), measure).items():
            label = _definition_label(result, measure) + (f" in {group}" if group else "")
            rows.append(_row(label, part.isel(time=-1), measure))
    until = "" if last["time"] == end_of(result) else f", by time {brief(end_of(result))}"
    rows += [_row(f"Flow of {name}{until}", last.sel(transition=name), "flow") for name in last["transition"].values]
    notes = ["Each scenario's column is its difference from the baseline."]
    if "mean_lower" in last:
        notes.append(in_brackets(result, "mean"))
    notes += notes_on_groups_shown(result)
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


def _rows(result: Dataset) -> tuple[list[_Row], Dataset]:
    """Return each measure at the last time, for the whole community and then for each group; and their table."""
    import xarray

    last = result.isel(time=-1)
    time = float(last["time"])
    endings = [
        ending
        for ending in ENDINGS
        if any(f"{name}{ending}" in result for name in (*DIMENSIONS, *_definitions_in(result)))
    ]
    rows: list[_Row] = []
    blocks: list[Floats] = []

    def block(part: Dataset, measure: str, groups: int) -> Floats:
        """Its shape is (endings, scenarios, groups, labels)."""
        order = [name for name in ("scenario", "group") if name in part[measure].dims]
        arrays = np.array([part[measure + ending].transpose(*order, ...).values for ending in endings], float)
        return arrays.reshape(len(endings), result.sizes["scenario"], groups, -1)

    levels: dict[str, Sequence[str | None]] = {"": [None] * has_everyone(result), "group_": groups_in(result)}
    for prefix, groups in levels.items():
        labels = {name: [(name, time)] for name in _SHARES}
        labels["mean"] = [(name, time) for name in compartments_in(result)]
        labels["flow"] = [(f"flow[{name}]", end_of(result)) for name in np.ravel(result.get("transition", []))]
        if groups and (measures := [name for name in labels if prefix + name in result]):
            rows += [_Row(label, group, at) for group in groups for name in measures for label, at in labels[name]]
            blocks.append(np.concatenate([block(last, prefix + name, len(groups)) for name in measures], axis=-1))
    for measure in _definitions_in(result):
        is_by_group = _is_by_group(result, measure)
        groups = levels["group_"] if is_by_group else [None]
        rows += [_Row(measure, group, time) for group in groups]
        blocks.append(block(last if is_by_group else last.isel(group=0, missing_dims="ignore"), measure, len(groups)))
    columns = np.concatenate([own.reshape(*own.shape[:2], -1) for own in blocks], axis=-1)
    variables = {
        ending.removeprefix("_") or "value": (("scenario", "measure"), column)
        for ending, column in zip(endings, columns, strict=True)
    }
    return rows, xarray.Dataset(variables, {"scenario": result["scenario"].values})


def _csv(result: Dataset) -> Dataset:
    if STACKED_AXES in result.attrs:  # Each axis gets a column.
        return _tidy(result)
    rows, table = _rows(result)
    return table.assign_coords(measure=[f"{row.measure}[{row.group}]" if row.group else row.measure for row in rows])


def _tidy(result: Dataset) -> Dataset:
    rows, table = _rows(result)
    labels: dict[str, Any] = {"measure": [row.measure for row in rows]}
    if "group" in result.dims:
        labels["group"] = "measure", [row.group or "(all)" for row in rows]
    labels["time"] = "measure", [row.time for row in rows]
    return table.assign_coords(labels)


def _dimensions(result: Dataset) -> Dimensions:
    shapes = {**DIMENSIONS, **dict.fromkeys(_definitions_in(result), ("time", "group"))}
    return {measure + ending: ("scenario", *shape) for measure, shape in shapes.items() for ending in ENDINGS}


def _arguments(result: Dataset) -> dict[str, Any]:
    arguments = recorded_arguments(result)
    del arguments["flows"]
    return arguments | {"variants": recorded_variants(result)}


def recorded_variants(result: Dataset) -> dict[str, Any]:
    return {name: variant_from(record) for name, record in json.loads(result.attrs["variants"]).items()}


def scenario_sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    legend = [style.key(name) for name, style in arm_styles(result).items()]
    if any(str(name).endswith("mean_lower") for name in result) or "prevalence_lower" in result:
        legend.append(error_key(result))
    sections = []
    if "prevalence" in result:
        measures = with_difference(result, "prevalence")
        panels = [
            partial(draw_share, part=result, measure=name, unit="Share of the living population") for name in measures
        ]
        title = f"Prevalence: {users_label(model)}"
        sections.append(Section(title, panels, legend, "prevalence", over_time=True, of_everyone=True))
    if "extinct" in result:
        sections.append(endings_section(result, legend))
    if "group_prevalence" in result:
        sections.append(
            group_section(result, partial(_one_group, result=result), legend, shares=result["group_prevalence"])
        )
        sections.append(_group_differences(result))
    return [*sections, _compartments(result, legend), _definitions(result, legend), *_flows(result)]


def _definitions_in(result: Dataset) -> list[str]:
    """Return the measures that are the model's definitions."""
    return [str(name) for name, variable in result.items() if "definition" in variable.attrs]


def _definition_label(result: Dataset, measure: str) -> str:
    attrs = result[measure].attrs
    name = attrs["definition"]
    return name if attrs.get("long_name", name) == name else f"{attrs['long_name']} ({name})"


def _parts_of(result: Dataset, measure: str) -> dict[str | None, Dataset]:
    """Return the part for each group, or for None if a measure is that of the whole community."""
    if _is_by_group(result, measure):
        return {group: result.sel(group=group) for group in groups_shown(result)}
    return {None: result.isel(group=0, missing_dims="ignore")}


def _is_by_group(result: Dataset, measure: str) -> bool:
    return "group" in result[measure].dims and (differs_by_group(result[measure]) or not has_everyone(result))


def _variants(result: Dataset) -> dict[str, SeriesStyle]:
    return {name: style for name, style in arm_styles(result).items() if name != BASELINE}


def _bar_keys(result: Dataset, measure: str) -> list[Key]:
    keys = [
        style.key(name) if style.is_marked else patch_key(name, **_bar(style))
        for name, style in _variants(result).items()
    ]
    return [*keys, error_bar_key(result)] if f"{measure}_lower" in result else keys


def _bar(style: SeriesStyle) -> dict[str, Any]:
    """Among many, a bar is pale, and ends in its scenario's marker."""
    if style.is_marked:
        return {"facecolor": style.colour, "alpha": 0.35}
    return {"facecolor": style.colour, "hatch": "" if style.dashes == "-" else "////"}


def _curves(axes: Axes, part: Dataset, measure: str, title: str, unit: str) -> None:
    draw_arms(axes, part, measure, arm_styles(part))
    label_time(axes, part["time"], title, unit)


def _one_group(axes: Axes, group: str, result: Dataset) -> None:
    _curves(axes, result.sel(group=group), "group_prevalence", group, "")


def _group_differences(result: Dataset) -> Section:
    last = result.isel(time=-1)
    title = f"Prevalence in each group at time {brief(float(last['time']))}: each scenario minus the baseline"
    panels = [partial(_group_bars, last=last)] if _variants(result) else []
    keys = _bar_keys(result, "group_prevalence")
    keys = keys[: len(_variants(result))] if has_many_groups(result) else keys  # Points have no error bars.
    return Section(title, panels, keys, "group-differences", width=9)


def _group_bars(axes: Axes, last: Dataset) -> None:
    variants = _variants(last)
    for number, (name, style) in enumerate(variants.items()):
        own = last.sel(scenario=name)
        places, width = bar_places(own.sizes["group"], number, of=len(variants))
        if has_many_groups(last):
            axes.plot(own["group_prevalence_difference"], ".", color=style.colour, markersize=2, rasterized=True)
            continue
        reach = _reach(own, "group_prevalence_difference")
        axes.bar(places, own["group_prevalence_difference"], width, yerr=reach, error_kw=_ERROR_BAR, **_bar(style))
        if style.is_marked:
            draw_points(axes, places, own["group_prevalence_difference"], style)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    label_groups(axes, groups_in(last))
    show_percent(axes.yaxis, "")
    axes.set_ylabel("Percentage points")


def _reach(part: Dataset, measure: str) -> Any:
    return (part[f"{measure}_upper"] - part[measure]).values if f"{measure}_upper" in part else None


def _compartments(result: Dataset, legend: list[Key]) -> Section:
    model = model_of(result)
    measure = "mean" if has_everyone(result) else "group_mean"
    panels: list[Panel] = []
    for name in compartments_in(result) if measure in result else ():
        for group, part in _parts_of(result.sel(compartment=name), measure).items():
            title = name_of(model, name) + (f" in {group}" if group else "")
            panels.append(partial(_curves, part=part, measure=measure, title=title, unit=count_unit(result, name)))
    return small_multiples(
        Section(
            "Each compartment" + ("" if has_everyone(result) else which_groups(result)),
            panels,
            legend,
            "compartments",
            over_time=True,
        )
    )


def _definitions(result: Dataset, legend: list[Key]) -> Section:
    """One that differs by group has a panel for each, so only the first few of those are drawn."""
    panels: list[Panel] = []
    measures = _definitions_in(result)
    drawn = 0
    for measure in sorted(measures, key=lambda name: differs_by_group(result[name])):
        if len(panels) >= _MOST_DEFINITIONS:
            break
        drawn += 1
        for group, part in _parts_of(result, measure).items():
            title = f"{result[measure].attrs['definition']} in {group}" if group else _definition_label(result, measure)
            panels.append(partial(_curves, part=part, measure=measure, title=title, unit=defined_unit(result[measure])))
    title = "The model's definitions" + (f": {drawn} of {len(measures):,}" if drawn < len(measures) else "")
    title += which_groups(result) if len(panels) > drawn else ""
    section = Section(title, panels, legend, "definitions", same_scale=drawn == 1, over_time=True)
    return small_multiples(section)


def _flows(result: Dataset) -> list[Section]:
    if not _variants(result) or "flow_difference" not in result:
        return []
    flows = result.sel(scenario=list(_variants(result)))
    flows = flows.sortby(-abs(flows["flow_difference"]).max("scenario")).isel(transition=slice(_MOST_FLOWS))
    height = 1 + flows.sizes["transition"] * (0.2 + 0.07 * flows.sizes["scenario"])
    title = f"Cumulative flows by time {brief(end_of(result))}: each scenario minus the baseline"
    if flows.sizes["transition"] < result.sizes["transition"]:
        title += f", for the {_MOST_FLOWS} that differ most"
    bars = partial(_flow_bars, flows=flows, styles=_variants(result))
    return [Section(title, [bars], _bar_keys(result, "flow"), "flows", height=height, of_everyone=True)]


def _flow_bars(axes: Axes, flows: Dataset, styles: dict[str, SeriesStyle]) -> None:
    count = flows.sizes["transition"]
    for number, (name, style) in enumerate(styles.items()):
        own = flows.sel(scenario=name)
        rows, thickness = bar_places(count, number, of=flows.sizes["scenario"])
        reach = _reach(own, "flow_difference")
        axes.barh(rows, own["flow_difference"], thickness, xerr=reach, error_kw=_ERROR_BAR, **_bar(style))
        if style.is_marked:
            draw_points(axes, own["flow_difference"], rows, style)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_yticks(range(count), [name_of(model_of(flows), name) for name in flows["transition"].values])
    axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, xlabel=f"Difference ({count_unit(flows).lower()})")
    axes.grid(False, axis="y")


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
