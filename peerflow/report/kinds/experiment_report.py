"""An experiment: its arms in order, and their curves."""

from __future__ import annotations

import json
import textwrap
import tomllib
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.experiments.experiment import experiment
from peerflow.formats.model_file import Model
from peerflow.report.figures.marks import (
    BLACK,
    DASHES,
    GREY,
    PALETTE,
    colours_after_baseline,
    draw_estimate,
    label_time,
)
from peerflow.report.figures.section import Section, line_key
from peerflow.report.kind import Kind, without_draws
from peerflow.report.text_table import INTERVALS, TextTable
from peerflow.report.wording import caption
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import options_of, recorded_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_OUTCOME_NAMES = {
    "mean_prevalence": "Mean prevalence over time",
    "prevalence": "Prevalence at the end",
    "recruited": "Times that somebody was recruited",
    "extinct": "Chance that use has ended",
}
_FACTORS = ("network", "influence", "start")
_PALETTE = [*PALETTE[:-1], "#6a51a3", "#8c510a"]
_MIXED: dict[str, Any] = {"color": GREY, "linewidth": 1.2, "linestyle": DASHES}
_INDENT = "\u2003"


def _cases(result: Dataset) -> Iterator[tuple[str, Dataset]]:
    """Yield the name and the part for each network, influence matrix and start."""
    for levels in product(*(result[factor].values for factor in _FACTORS)):
        chosen = dict(zip(_FACTORS, levels, strict=True))
        named = [level for factor, level in chosen.items() if factor == "network" or result.sizes[factor] > 1]
        yield ", ".join(named), result.sel(chosen)


def _table(result: Dataset) -> TextTable:
    outcome = options_of(result)["outcome"]
    shown = [
        name
        for name in result
        if str(name).startswith((outcome, f"group_{outcome}", "rank", "reached", "people", "chance"))
    ]
    last = result.isel(time=-1)[shown]
    is_share = outcome != "recruited"
    scale = 100 if is_share else 1
    places = _places_for(scale * float((last[f"{outcome}_upper"] - last[f"{outcome}_lower"]).median()))

    def cell(part: Dataset, ending: str, sign: str = "", prefix: str = "") -> str:
        middle, lower, upper = (
            scale * float(part[prefix + outcome + ending + limit]) for limit in ("", "_lower", "_upper")
        )
        return f"{middle:{sign},.{places}f} ({lower:,.{places}f} to {upper:,.{places}f})"

    is_drawn = "draws" in result.attrs and "chance_best" in result
    rows = []
    for name, case in _cases(last):
        rows.append([f"{name} ({int(case['people']):,} people)", "", "", "", ""])
        for index in np.argsort(case["rank"].values, kind="stable"):
            arm = case.isel(intervention=index)
            is_baseline = index == 0
            label = f"{_INDENT}{int(arm['rank'])}. {arm['intervention'].item()}"
            reached = "" if is_baseline else f"{float(arm['reached']):,.1f}"
            difference = "" if is_baseline else cell(arm, "_difference", "+")
            rows.append([label, reached, cell(arm, ""), difference, cell(arm, "_from_well_mixed", "+")])
            if is_drawn:
                rows[-1].append(f"{float(arm['chance_best']):.0%}")
            for group in result["group"].values if f"group_{outcome}" in result else ():
                part = arm.sel(group=group)
                difference = "" if is_baseline else cell(part, "_difference", "+", "group_")
                rows.append([f"{2 * _INDENT}{group}", "", cell(part, "", prefix="group_"), difference, ""])
        rows.append([f"{_INDENT}Well mixed", "", cell(case, "_well_mixed"), "", ""])
    heading = f"{_OUTCOME_NAMES[outcome]} (%)" if is_share else _OUTCOME_NAMES[outcome]
    end = float(result["time"][-1])
    note = f"Runs end at time {end:g}. The well-mixed model has the same people and no intervention."
    header = ["", "Reached", heading, "Against none", "Against well mixed", *["Best in"] * is_drawn]
    note += " The last column is the share of runs in which each did best." * is_drawn
    return TextTable(header, [row + [""] * (len(header) - len(row)) for row in rows], [note, INTERVALS])


def _places_for(width: float) -> int:
    """Return the decimal places that suit intervals of this width."""
    if width >= 10:
        return 0
    return 1 if width >= 0.3 else 2


def _caption(result: Dataset) -> str:
    exposure = options_of(result).get("exposure", "share")
    return caption(result, where=f"{exposure.capitalize()} exposure")


def _csv(result: Dataset) -> Dataset:
    last = without_draws(result).drop_dims("group", errors="ignore").isel(time=-1, drop=True)
    return last[["rank", *(name for name in last if name != "rank")]]


def _sections(result: Dataset) -> list[Section]:
    outcome = options_of(result)["outcome"]
    cases = list(_cases(result))
    colours = colours_after_baseline(list(result["intervention"].values), _PALETTE)
    mixed = line_key("well mixed, without intervention", **_MIXED)
    legend = [*(line_key(name, color=colour) for name, colour in colours.items()), mixed]
    last = result.isel(time=-1)
    ends = np.concatenate([last[outcome + ending].values.ravel() for ending in ("_lower", "_upper", "_well_mixed")])
    margin = 0.06 * (ends.max() - ends.min() or 1)
    limits = (ends.min() - margin, ends.max() + margin)
    ranks = [
        partial(_ranks, case=case, title=title, outcome=outcome, colours=colours, limits=limits)
        for title, case in cases
    ]
    height = 0.9 + 0.27 * len(colours)
    sections = [Section(f"{_OUTCOME_NAMES[outcome]}, best first", ranks, [mixed], height=height, across=3)]
    for measure, heading in (("prevalence", "Prevalence of use"), ("extinct", _OUTCOME_NAMES["extinct"])):
        if result[measure].any():
            panels = [
                partial(_curves, case=case, title=title, measure=measure, colours=colours) for title, case in cases
            ]
            sections.append(Section(heading, panels, legend, same_scale=True, across=4))
    for title, case in cases if "group_prevalence" in result else ():
        panels = [
            partial(_curves, case=case.sel(group=group), title=group, measure="group_prevalence", colours=colours)
            for group in result["group"].values
        ]
        sections.append(Section(f"Prevalence in each group: {title}", panels, legend[:-1], same_scale=True, height=2.2))
    return sections


def _ranks(
    axes: Axes, case: Dataset, title: str, outcome: str, colours: dict[str, str], limits: tuple[float, float]
) -> None:
    last = case.isel(time=-1, intervention=np.argsort(case["rank"].values, kind="stable"))
    names = last["intervention"].values
    rows = range(len(names))
    inks = [colours[name] for name in names]
    axes.axvline(float(last[f"{outcome}_well_mixed"]), **_MIXED)
    axes.hlines(rows, last[f"{outcome}_lower"], last[f"{outcome}_upper"], inks)
    axes.scatter(last[outcome], rows, c=inks, s=22, zorder=3)
    axes.set_yticks(rows, names)
    axes.set(title=textwrap.fill(title, 36), ylim=(len(names) - 0.5, -0.5), xlim=limits)
    if outcome != "recruited":
        axes.xaxis.set_major_formatter(_percent)


def _percent(share: float, _: object) -> str:
    return f"{round(100 * share, 9):g}%"


def _curves(axes: Axes, case: Dataset, title: str, measure: str, colours: dict[str, str]) -> None:
    for name, colour in colours.items():
        draw_estimate(axes, case.sel(intervention=name), measure, colour, width=1.4, in_front=colour == BLACK)
    if f"{measure}_well_mixed" in case:
        axes.plot(case["time"], case[f"{measure}_well_mixed"], **_MIXED)
    axes.yaxis.set_major_formatter(_percent)
    label_time(axes, case["time"], title, "")


def _arguments(result: Dataset) -> dict[str, Any]:
    attrs = result.attrs
    plan = dict(json.loads(attrs["plan"]))
    plan.pop("groups", None)
    models = {name: Model(**tomllib.loads(text)) for name, text in json.loads(attrs["models"]).items()}
    for number, (name, given) in enumerate(plan["networks"].items()):
        own = {key.removesuffix(f"_{number}"): value for key, value in attrs.items() if key.endswith(f"_{number}")}
        plan["networks"][name] = recorded_network(own, given, {})
    plan |= {"model": next(iter(models.values())), "influence": models, "seed": int(attrs["seed"])}
    if "draws" in attrs:
        plan["draws"] = json.loads(attrs["draws"])
    return {"plan": plan}


KIND = Kind(
    function=experiment,
    table=_table,
    sections=_sections,
    caption=_caption,
    csv=_csv,
    arguments=_arguments,
    flags={"plan": Flag("A TOML file that names the model, networks and interventions.", positional=True)},
)
