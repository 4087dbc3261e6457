"""An experiment: its arms in order, and their curves."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.experiments.design import NONE
from peerflow.analysis.experiments.experiment import FACTORS, experiment, ranks_of
from peerflow.formats.models.model_file import Model
from peerflow.report.changes import changes_in_experiment
from peerflow.report.cut_results import groups_shown, has_everyone, is_cut_short, notes_on_groups_shown
from peerflow.report.figures.by_group import (
    group_section,
)
from peerflow.report.figures.endings import EXTINCTION, never_ended, unended_keys
from peerflow.report.figures.interval_keys import error_bar_key, error_key
from peerflow.report.figures.layout.marks import (
    DASHES,
    GREY,
    draw_curve,
    label_time,
    show_percent,
)
from peerflow.report.figures.layout.section import Key, Section, line_key
from peerflow.report.figures.layout.series import arm_styles, draw_arms, draw_points
from peerflow.report.kind import Kind, without_draws
from peerflow.report.tables.text_table import INDENT, TextTable, in_brackets
from peerflow.report.wording import (
    brief,
    caption,
    users_label,
)
from peerflow.results.recorded import end_of, model_of, options_of, recorded_network
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_OUTCOME_NAMES = {
    "mean_prevalence": "Mean prevalence to time {end}",
    "prevalence": "Prevalence at time {last}",
    "recruited": "Recruitments by time {end}",
    "extinct": "Probability of extinction by time {last}",
}
_FACTORS = ("network", "influence", "start")
_MIXED: dict[str, Any] = {"color": GREY, "linewidth": 1.2, "linestyle": DASHES}
_DIMENSIONS = {
    "people": ("network",),
    "group_prevalence*": (*FACTORS, "time", "group"),
    "group_*": (*FACTORS, "group"),
    "prevalence_well_mixed*": (*_FACTORS, "time"),
    "extinct_well_mixed*": (*_FACTORS, "time"),
    "mean_prevalence_well_mixed*": _FACTORS,
    "recruited_well_mixed*": _FACTORS,
    "prevalence*": (*FACTORS, "time"),
    "extinct*": (*FACTORS, "time"),
    "*": FACTORS,
}


def _cases(result: Dataset) -> Iterator[tuple[str, Dataset]]:
    """Yield the name and the part for each network, influence matrix and start."""
    plan = json.loads(result.attrs["plan"])
    is_varied = {
        "network": True,
        "influence": len(plan.get("influence", ())) > 1,
        "start": len(plan.get("starts", ())) > 1,
    }
    for levels in product(*(result[factor].values for factor in _FACTORS)):
        chosen = dict(zip(_FACTORS, levels, strict=True))
        named = [level for factor, level in chosen.items() if is_varied[factor]]
        yield ", ".join(named), result.sel(chosen)


def _outcome_name(result: Dataset) -> str:
    return _OUTCOME_NAMES[options_of(result)["outcome"]].format(
        end=brief(end_of(result)), last=brief(float(result["time"][-1]))
    )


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

    is_earlier = is_cut_short(result) and "time" in result[outcome].dims
    if is_earlier:
        last["rank"] = FACTORS, ranks_of(last[outcome], more_is_better=outcome == "extinct")
    is_drawn = "draws" in result.attrs and "chance_best" in result and not is_earlier
    rows = []
    for name, case in _cases(last):
        rows.append([f"{name} ({int(case['people']):,} people)", "", "", "", ""])
        for index in np.argsort(case["rank"].values, kind="stable"):
            arm = case.isel(intervention=index)
            is_baseline = arm["intervention"].item() == NONE
            label = f"{INDENT}{int(arm['rank'])}. {arm['intervention'].item()}"
            reached = "" if is_baseline else f"{float(arm['reached']):,.1f}"
            difference = "" if is_baseline else cell(arm, "_difference", "+")
            rows.append([label, reached, cell(arm, ""), difference, cell(arm, "_from_well_mixed", "+")])
            if is_drawn:
                rows[-1].append(f"{float(arm['chance_best']):.0%}")
            for group in groups_shown(result) if f"group_{outcome}" in result else ():
                part = arm.sel(group=group)
                difference = "" if is_baseline else cell(part, "_difference", "+", "group_")
                rows.append([f"{2 * INDENT}{group}", "", cell(part, "", prefix="group_"), difference, ""])
        rows.append([f"{INDENT}Well mixed", "", cell(case, "_well_mixed"), "", ""])
    heading = f"{_outcome_name(result)} (%)" if is_share else _outcome_name(result)
    note = f"Runs end at time {brief(end_of(result))}. The well-mixed model has the same people and no intervention."
    reached = f"Reached by time {brief(end_of(result))}" if is_cut_short(result) else "Reached"
    header = ["", reached, heading, "Minus no intervention", "Minus well mixed", *["Best in"] * is_drawn]
    note += " The last column is the share of runs in which each did best." * is_drawn
    return TextTable(
        header,
        [row + [""] * (len(header) - len(row)) for row in rows],
        [note, in_brackets(result, outcome), *notes_on_groups_shown(result)],
    )


def _places_for(width: float) -> int:
    """Return the decimal places that suit intervals of this width."""
    if width >= 10:
        return 0
    return 1 if width >= 0.3 else 2


def _caption(result: Dataset) -> str:
    exposure = options_of(result).get("exposure", "share")
    return caption(result, where=f"{exposure.capitalize()} exposure")


def _at_last_time(result: Dataset) -> Dataset:
    """Before the end, that is only what is known over time, beside the time."""
    if not is_cut_short(result):
        return result.isel(time=-1, drop=True)
    return result[[name for name in result if "time" in result[name].dims or name == "people"]].isel(time=[-1])


def _csv(result: Dataset) -> Dataset:
    last = _at_last_time(without_draws(result).drop_dims("group", errors="ignore"))
    return last[sorted(last, key=lambda name: name != "rank")]


def _tidy(result: Dataset) -> Dataset:
    """A result that was cut down to some groups gives their own measures."""
    if has_everyone(result):
        return _csv(result)
    return _at_last_time(result[[name for name in result if str(name).startswith("group_")]])


def _sections(result: Dataset) -> list[Section]:
    cases = list(_cases(result))
    users = users_label(model_of(result))
    keys = [style.key("no intervention" if name == NONE else name) for name, style in arm_styles(result).items()]
    mixed = line_key("well mixed, no intervention", **_MIXED)
    sections = [_rank_section(result, [mixed, error_bar_key(result)])]
    for measure, heading, unit in (
        ("prevalence", f"Prevalence: {users}", "Share of the living population"),
        ("extinct", EXTINCTION, "Probability"),
    ):
        panels = [partial(_curves, case=case, title=title, measure=measure, unit=unit) for title, case in cases]
        legend = [*keys, mixed, error_key(result), *(unended_keys(result) if measure == "extinct" else [])]
        sections.append(
            Section(heading, panels, legend, measure, same_scale=True, across=4, over_time=True, of_everyone=True)
        )
    if not result["extinct"].any() and not result["extinct_well_mixed"].any():
        sections[-1] = never_ended(result, "extinct", " of any arm")
    for title, case in cases if "group_prevalence" in result else ():
        panel = partial(_one_group, case=case)
        sections.append(
            group_section(result, panel, [*keys, error_key(result)], f" ({title})", shares=case["group_prevalence"])
        )
    return sections


def _rank_section(result: Dataset, legend: list[Key]) -> Section:
    outcome = options_of(result)["outcome"]
    last = result.isel(time=-1)
    ends = np.concatenate([last[outcome + ending].values.ravel() for ending in ("_lower", "_upper", "_well_mixed")])
    margin = 0.06 * (ends.max() - ends.min() or 1)
    limits = (ends.min() - margin, ends.max() + margin)
    panels = [partial(_ranks, case=case, title=title, limits=limits) for title, case in _cases(result)]
    height = 1.1 + 0.27 * result.sizes["intervention"]
    return Section("The interventions, best first", panels, legend, "ranks", height=height, across=3, of_everyone=True)


def _ranks(axes: Axes, case: Dataset, title: str, limits: tuple[float, float]) -> None:
    outcome = options_of(case)["outcome"]
    last = case.isel(time=-1)
    last = last.sortby(-last[outcome] if outcome == "extinct" else last[outcome])
    styles = arm_styles(last)
    rows = range(len(styles))
    axes.axvline(float(last[f"{outcome}_well_mixed"]), **_MIXED)
    axes.hlines(rows, last[f"{outcome}_lower"], last[f"{outcome}_upper"], [own.colour for own in styles.values()])
    for row, style in enumerate(styles.values()):
        draw_points(axes, last[outcome].values[row], row, style if style.is_marked else style._replace(marker="o"))
    axes.set_yticks(rows, ["no intervention" if name == NONE else name for name in styles])
    axes.set(title=title, ylim=(len(rows) - 0.5, -0.5), xlim=limits, xlabel=_outcome_name(case))
    if outcome != "recruited":
        show_percent(axes.xaxis)


def _curves(axes: Axes, case: Dataset, title: str, measure: str, unit: str) -> None:
    draw_arms(axes, case, measure, arm_styles(case))
    if f"{measure}_well_mixed" in case:
        draw_curve(axes, case[f"{measure}_well_mixed"], **_MIXED)
    show_percent(axes.yaxis)
    label_time(axes, case["time"], title, unit)


def _one_group(axes: Axes, group: str, case: Dataset) -> None:
    _curves(axes, case.sel(group=group), group, "group_prevalence", "")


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
    dimensions=_DIMENSIONS,
    caption=_caption,
    changes=changes_in_experiment,
    csv=_csv,
    tidy=_tidy,
    arguments=_arguments,
    flags={"plan": Flag("A TOML file that names the model, networks and interventions.", positional=True)},
)
