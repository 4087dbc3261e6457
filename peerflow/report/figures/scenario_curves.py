"""The figures of `scenarios`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.analysis.experiments.variants import BASELINE
from peerflow.report.cut_results import compartments_in, groups_in, has_everyone
from peerflow.report.figures.by_group import group_section, label_groups, small_multiples
from peerflow.report.figures.endings import draw_share, endings_section, with_difference
from peerflow.report.figures.marks import (
    GREY,
    arm_colours,
    bar_places,
    draw_arms,
    error_bar_key,
    error_key,
    label_time,
    show_percent,
)
from peerflow.report.figures.run_curves import defined_unit, differs_by_group
from peerflow.report.figures.section import Key, Panel, Section, line_key, patch_key
from peerflow.report.wording import count_unit, name_of, users_label
from peerflow.runs.recorded import end_of, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_FLOWS = 12
_MOST_DEFINITIONS = 12


def scenario_sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    legend = [
        line_key("baseline: the model as it is" if name == BASELINE else name, color=colour)
        for name, colour in arm_colours(result).items()
    ]
    if any(str(name).endswith("mean_lower") for name in result) or "prevalence_lower" in result:
        legend.append(error_key(result))
    sections = []
    if "prevalence" in result:
        measures = with_difference(result, "prevalence")
        panels = [partial(draw_share, part=result, measure=name, unit="Share of the living") for name in measures]
        title = f"Prevalence: {users_label(model)}"
        sections.append(Section(title, panels, legend, "prevalence", over_time=True, of_everyone=True))
    if "extinct" in result:
        sections.append(endings_section(result, legend))
    if "group_prevalence" in result:
        sections.append(group_section(result, partial(_one_group, result=result), legend))
        sections.append(_group_differences(result))
    return [*sections, _compartments(result, legend), _definitions(result, legend), *_flows(result)]


def definitions_in(result: Dataset) -> list[str]:
    """Return the measures that are the model's definitions."""
    return [str(name) for name, variable in result.items() if "definition" in variable.attrs]


def definition_label(result: Dataset, measure: str) -> str:
    attrs = result[measure].attrs
    return f"{attrs['long_name']} ({attrs['definition']})" if "long_name" in attrs else attrs["definition"]


def parts_of(result: Dataset, measure: str) -> dict[str | None, Dataset]:
    """Return the part for each group, or for None if a measure is that of the whole community."""
    if "group" in result[measure].dims and (differs_by_group(result[measure]) or not has_everyone(result)):
        return {group: result.sel(group=group) for group in groups_in(result)}
    return {None: result.isel(group=0, missing_dims="ignore")}


def _variants(result: Dataset) -> dict[str, Any]:
    return {name: colour for name, colour in arm_colours(result).items() if name != BASELINE}


def _bar_keys(result: Dataset, measure: str) -> list[Key]:
    keys = [patch_key(name, color=colour) for name, colour in _variants(result).items()]
    return [*keys, error_bar_key(result)] if f"{measure}_lower" in result else keys


def _curves(axes: Axes, part: Dataset, measure: str, title: str, unit: str) -> None:
    draw_arms(axes, part, measure, arm_colours(part))
    label_time(axes, part["time"], title, unit)


def _one_group(axes: Axes, group: str, result: Dataset) -> None:
    _curves(axes, result.sel(group=group), "group_prevalence", group, "")


def _group_differences(result: Dataset) -> Section:
    last = result.isel(time=-1)
    title = f"Prevalence in each group at time {float(last['time']):g}: each scenario minus the baseline"
    panels = [partial(_group_bars, last=last)] if _variants(result) else []
    return Section(title, panels, _bar_keys(result, "group_prevalence"), "group-differences", width=9)


def _group_bars(axes: Axes, last: Dataset) -> None:
    variants = _variants(last)
    for number, (name, colour) in enumerate(variants.items()):
        own = last.sel(scenario=name)
        places, width = bar_places(own.sizes["group"], number, of=len(variants))
        reach = _reach(own, "group_prevalence_difference")
        axes.bar(places, own["group_prevalence_difference"], width, yerr=reach, color=colour, error_kw={"lw": 0.8})
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    label_groups(axes, groups_in(last), letters=110)
    show_percent(axes.yaxis, "")
    axes.set_ylabel("Percentage points")


def _reach(part: Dataset, measure: str) -> Any:
    return (part[f"{measure}_upper"] - part[measure]).values if f"{measure}_upper" in part else None


def _compartments(result: Dataset, legend: list[Key]) -> Section:
    model = model_of(result)
    measure = "mean" if has_everyone(result) else "group_mean"
    panels: list[Panel] = []
    for name in compartments_in(result) if measure in result else ():
        for group, part in parts_of(result.sel(compartment=name), measure).items():
            title = name_of(model, name) + (f" in {group}" if group else "")
            panels.append(partial(_curves, part=part, measure=measure, title=title, unit=count_unit(result, name)))
    return small_multiples(Section("Each compartment", panels, legend, "compartments", over_time=True))


def _definitions(result: Dataset, legend: list[Key]) -> Section:
    """One that differs by group has a panel for each, so only the first few of those are drawn."""
    panels: list[Panel] = []
    measures = definitions_in(result)
    drawn = 0
    for measure in sorted(measures, key=lambda name: differs_by_group(result[name])):
        if len(panels) >= _MOST_DEFINITIONS:
            break
        drawn += 1
        for group, part in parts_of(result, measure).items():
            title = f"{result[measure].attrs['definition']} in {group}" if group else definition_label(result, measure)
            panels.append(partial(_curves, part=part, measure=measure, title=title, unit=defined_unit(result[measure])))
    title = "The model's definitions" + (f": {drawn} of {len(measures):,}" if drawn < len(measures) else "")
    section = Section(title, panels, legend, "definitions", same_scale=drawn == 1, over_time=True)
    return small_multiples(section)


def _flows(result: Dataset) -> list[Section]:
    if not _variants(result) or "flow_difference" not in result:
        return []
    flows = result.sel(scenario=list(_variants(result)))
    flows = flows.sortby(-abs(flows["flow_difference"]).max("scenario")).isel(transition=slice(_MOST_FLOWS))
    height = 1 + 0.13 * flows.sizes["transition"] * (flows.sizes["scenario"] + 1)
    title = f"Transitions made by time {end_of(result):g}: each scenario minus the baseline"
    if flows.sizes["transition"] < result.sizes["transition"]:
        title += f", for the {_MOST_FLOWS} that differ most"
    bars = partial(_flow_bars, flows=flows)
    return [Section(title, [bars], _bar_keys(result, "flow"), "flows", height=height, of_everyone=True)]


def _flow_bars(axes: Axes, flows: Dataset) -> None:
    count = flows.sizes["transition"]
    for number, (name, colour) in enumerate(_variants(flows).items()):
        own = flows.sel(scenario=name)
        rows, thickness = bar_places(count, number, of=flows.sizes["scenario"])
        reach = _reach(own, "flow_difference")
        axes.barh(rows, own["flow_difference"], thickness, xerr=reach, color=colour, error_kw={"linewidth": 0.8})
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_yticks(range(count), [name_of(model_of(flows), name) for name in flows["transition"].values])
    axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, xlabel=f"Difference ({count_unit(flows).lower()})")
    axes.grid(False, axis="y")
