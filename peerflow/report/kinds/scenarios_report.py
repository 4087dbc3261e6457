"""Scenarios, against their baseline."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.analysis.experiments.scenarios import scenarios
from peerflow.formats.model_file import Model
from peerflow.report.figures.marks import (
    BLACK,
    GREY,
    bar_places,
    colours_after_baseline,
    draw_estimate,
    label_time,
    show_percent,
)
from peerflow.report.figures.section import Section, line_key, patch_key
from peerflow.report.kind import Kind
from peerflow.report.text_table import INTERVALS, TextTable, at_the_end, with_limits
from peerflow.report.wording import name_of
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import model_of, recorded_arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_MOST_FLOWS = 12
_SHARES = {"prevalence": "Prevalence (%)", "extinct": "Chance of extinction (%)"}
_TITLES = {"prevalence": "Prevalence of use", "extinct": "Chance that use has ended"}


def _table(result: Dataset) -> TextTable:
    last = result.isel(time=-1)
    rows = []
    for measure, label in _SHARES.items():
        if measure in last:
            percent = 100 * last[[name for name in last if str(name).startswith(measure)]]
            rows.append(_row(label, percent, measure))
    if "prevalence" not in last:
        rows += [_row(str(name), last.sel(compartment=name), "mean") for name in last["compartment"].values]
    rows += [_row(f"Flow of {name}", last.sel(transition=name), "flow") for name in last["transition"].values]
    notes = ["Each scenario's column is its difference from the baseline."]
    if "mean_lower" in last:
        notes.append(INTERVALS)
    return TextTable([at_the_end(result), "Baseline", *last["scenario"].values[1:]], rows, notes)


def _row(label: str, part: Dataset, measure: str) -> list[str]:
    baseline, *variants = (part.isel(scenario=index) for index in range(part.sizes["scenario"]))
    cells = [label, with_limits(baseline, measure)]
    for variant in variants:
        sign = "+" if variant[f"{measure}_difference"] > 0 else ""
        cells.append(sign + with_limits(variant, f"{measure}_difference"))
    return cells


def _csv(result: Dataset) -> Dataset:
    """Return each measure at the end, over `scenario` and `measure`."""
    import xarray

    last = result.isel(time=-1, drop=True)
    endings = [str(name).removeprefix("flow") for name in last if str(name).startswith("flow")]

    def columns(part: Dataset, measure: str) -> Dataset:
        return xarray.Dataset({ending.removeprefix("_") or "value": part[measure + ending] for ending in endings})

    rows = {measure: columns(last, measure) for measure in _SHARES if measure in last}
    for name in last["compartment"].values:
        rows[str(name)] = columns(last.sel(compartment=name, drop=True), "mean")
    for name in last["transition"].values:
        rows[f"flow[{name}]"] = columns(last.sel(transition=name, drop=True), "flow")
    table = xarray.concat(list(rows.values()), "measure").assign_coords(measure=list(rows))
    return table.transpose("scenario", "measure")


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    colours = colours_after_baseline(list(result["scenario"].values))
    scenario_keys = [line_key(name, color=colour) for name, colour in colours.items()]
    legend = list(scenario_keys)
    if "mean_lower" in result:
        legend.append(patch_key("95% interval", color=GREY, alpha=0.2, linewidth=0))
    curves = partial(_curves, colours=colours)
    sections = []
    for measure, heading in _TITLES.items():
        if measure in result:
            levels = partial(curves, part=result, measure=measure, title="Each scenario")
            changes = partial(
                curves, part=result, measure=f"{measure}_difference", title="Difference from the baseline"
            )
            sections.append(Section(heading, [levels, changes], legend))
    compartments = [
        partial(curves, part=result.sel(compartment=name), measure="mean", title=name_of(model, name))
        for name in result["compartment"].values
    ]
    sections.append(Section("Each compartment", compartments, legend, height=2.2))
    flows = result.drop_dims("time").isel(scenario=slice(1, None))
    flows = flows.sortby(-abs(flows["flow_difference"]).max("scenario"))
    flows = flows.isel(transition=slice(_MOST_FLOWS))
    bars = partial(_flow_bars, flows=flows, colours=colours)
    height = 0.9 + 0.13 * flows.sizes["transition"] * len(colours)
    sections.append(Section("Cumulative flows, against the baseline", [bars], scenario_keys[1:], height=height))
    return sections


def _curves(axes: Axes, part: Dataset, measure: str, title: str, colours: dict[str, str]) -> None:
    for name, colour in colours.items():
        draw_estimate(axes, part.sel(scenario=name), measure, colour, width=1.5, in_front=colour == BLACK)
    if measure != "mean":
        show_percent(axes.yaxis, " points" if measure.endswith("_difference") else "%")
    label_time(axes, part["time"], title, "")


def _flow_bars(axes: Axes, flows: Dataset, colours: dict[str, str]) -> None:
    count = flows.sizes["transition"]
    for number, name in enumerate(flows["scenario"].values):
        own = flows.sel(scenario=name)
        rows, thickness = bar_places(count, number, of=flows.sizes["scenario"])
        reach = (own["flow_difference_upper"] - own["flow_difference"]).values if "flow_lower" in own else None
        axes.barh(rows, own["flow_difference"], thickness, xerr=reach, color=colours[name], error_kw={"linewidth": 0.8})
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(count), flows["transition"].values)
    axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, xlabel="Difference by the end")
    axes.grid(False, axis="y")


def _arguments(result: Dataset) -> dict[str, Any]:
    arguments = recorded_arguments(result)
    del arguments["flows"]
    return arguments | {"variants": recorded_variants(result)}


def recorded_variants(result: Dataset) -> dict[str, Any]:
    return {name: _variant(record) for name, record in json.loads(result.attrs["variants"]).items()}


def _variant(record: Mapping[str, Any]) -> dict[str, Any]:
    keys = tomllib.loads(record["model"])
    shared = {name: keys["parameters"][name] for name in record.get("shared", ())}
    return {"extends": Model(**keys), "initial": record["initial"], "parameters": shared}


KIND = Kind(
    function=scenarios,
    table=_table,
    sections=_sections,
    csv=_csv,
    arguments=_arguments,
    flags={
        "method": Flag("ode, dp5, ssa, tau, abm or exact."),
        "variants": Flag("A TOML file with a table of changes for each scenario.", positional=True),
    },
)
