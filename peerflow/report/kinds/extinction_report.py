"""Extinction: its times, and the survival of use or the most likely path to extinction."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.extinction.extinction import extinction
from peerflow.report.cut_results import Dimensions, compartments_in, is_cut_short
from peerflow.report.figures.endings import EXTINCTION, SURVIVAL, never_ended
from peerflow.report.figures.interval_keys import error_key
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    COLOURS,
    ORANGE,
    capitalised,
    draw_curve,
    draw_estimate,
    label_time,
    over_groups,
    show_percent,
    show_whole_ticks,
)
from peerflow.report.figures.layout.section import Section, line_key, statement
from peerflow.report.figures.local_use import local_sections
from peerflow.report.figures.networks.network_drawing import network_sections
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable, estimate, method_notes, with_limits
from peerflow.report.wording import (
    brief,
    count_unit,
    mean_time_in_words,
    name_of,
    rounded,
    users_label,
)
from peerflow.results.recorded import end_of, model_of, options_of
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_RARE = 0.02
"""A probability of extinction that stays below this would not show in a curve of survival."""
_DIMENSIONS: dict[str, tuple[str, ...]] = {
    "extinction_time": ("run",),
    "extinct*": ("time",),
    "lost": ("time",),
    "log10_chance": ("level",),
    "path": ("step", "compartment", "group"),
    "saddle": ("compartment", "group"),
}

_LOCAL_OVER_TIME = ("local_extinct", "drug_free")
_LOCAL = (*_LOCAL_OVER_TIME, "reintroductions", "local_drug_free_share", "initial_size")
_UNTIL_END = ("censored", "drug_free_share", "reintroductions", "local_drug_free_share")
_MOST_ROWS = 30
_NEXT_TO_NOTHING = 1e-3
_DOT: dict[str, Any] = {"linestyle": "", "markersize": 7, "zorder": 5}
_MARKS: dict[str, dict[str, Any]] = {
    "Endemic equilibrium": {"marker": "o", "color": BLUE, **_DOT},
    "Saddle point": {"marker": "o", "color": ORANGE, "markerfacecolor": "white", **_DOT},
    "Extinction": {"marker": "X", "color": BLACK, **_DOT},
}


def _by(result: Dataset) -> str:
    """Return the dimension of local extinction, or "" if the result has none of its variables."""
    return options_of(result).get("by", "") if any(name in result for name in _LOCAL) else ""


def _dimensions(result: Dataset) -> Dimensions:
    if not (by := _by(result)):
        return _DIMENSIONS
    shapes = {name: ("time", by) if name in _LOCAL_OVER_TIME else (by,) for name in _LOCAL}
    return _DIMENSIONS | {name + end: shape for name, shape in shapes.items() for end in ("", "_lower", "_upper")}


def _table(result: Dataset) -> TextTable:
    if "action" in result:
        return _action_table(result)
    overall = _overall_table(result)
    return _local_table(result, _by(result), overall) if _by(result) in result.dims else overall


def _local_table(result: Dataset, by: str, overall: TextTable) -> TextTable:
    last = result.isel(time=-1)
    time = brief(float(last["time"]))
    end = brief(end_of(result))
    columns = {
        "local_extinct": ("Extinct", f"the probability of having been without users by time {time}"),
        "drug_free": ("Drug-free", f"the probability of being without users at time {time}"),
        "reintroductions": ("Returns", f"the mean number of reintroductions by time {end}"),
        "local_drug_free_share": ("Time free", f"the share of time without users until {end}"),
    }
    columns = {name: column for name, column in columns.items() if name in result}
    shown = last.isel({by: slice(_MOST_ROWS)})
    people = [f"{size:,.0f}" for size in shown["initial_size"].values]
    cells = [_with_margins(shown, name, by) for name in columns]
    rows = [list(row) for row in zip(map(str, shown[by].values), people, *cells, strict=True)]
    notes = [" ".join(f"{heading}: {meaning}." for heading, meaning in columns.values())]
    if limits := [f"{name}_lower" for name in columns if f"{name}_lower" in result]:
        notes.append(f"After ± is the distance to the farther end of the {interval_of(result, limits[0])}.")
    notes += [f"Extinction everywhere at once. {'. '.join(': '.join(row) for row in overall.rows)}.", *overall.notes]
    if result.sizes[by] > _MOST_ROWS:
        notes.insert(0, f"These are the first {_MOST_ROWS} of {result.sizes[by]:,}. A CSV file has them all.")
    return TextTable([capitalised(by), "People", *(heading for heading, _ in columns.values())], rows, notes)


def _with_margins(part: Dataset, name: str, by: str) -> list[str]:
    """Return a column's cells. Four whole intervals would not fit across a terminal."""
    middles = part[name].values
    lower, upper = (part.get(name + end, part[name]).values for end in ("_lower", "_upper"))
    margins = np.maximum(middles - lower, upper - middles)
    if not (np.isfinite(margins).all() and margins.any()):
        return [with_limits(part.isel({by: index}), name) for index in range(len(middles))]
    decimals = max(1 - math.floor(math.log10(margins.max())), 0)
    return [f"{middle:.{decimals}f} ± {margin:.{decimals}f}" for middle, margin in zip(middles, margins, strict=True)]


def _overall_table(result: Dataset) -> TextTable:
    rows = [["Mean time to extinction", estimate(result, "mean_time")]]
    if "extinct" in result:
        last = result.isel(time=-1)
        end = f"{brief(float(last['time']))}"
        late = f"after {end}" if last["extinct"] < 0.5 or "run" in last.dims else "not known"
        rows.append(["Median time", estimate(last, "median_time", missing=late)])
        rows.append([f"Probability by time {end}", estimate(last, "extinct", 3)])
        shares = {"drug_free_share": f"until {brief(end_of(result))}", "long_run_drug_free_share": "in the long run"}
        for name, label in shares.items():
            if name in last:
                rows.append([f"Share of time drug-free, {label}", estimate(last, name, 3)])
    return TextTable(["Extinction", "Value"], rows, method_notes(result))


def _csv(result: Dataset) -> Dataset:
    if _by(result):
        return _tidy(result)
    if "extinction_time" in result:
        return only_over(result, ("run",))
    return _as_of_its_times(result.drop_dims("level", errors="ignore"))


def _as_of_its_times(result: Dataset) -> Dataset:
    """Leave out what holds only at the end of the runs, if the result was cut to earlier times."""
    if "time" not in result.dims or not is_cut_short(result):
        return result
    return result.drop_vars([name for name in result if str(name).startswith(_UNTIL_END)])


def _tidy(result: Dataset) -> Dataset:
    if "extinct" in result or _by(result):
        return _as_of_its_times(result.drop_dims("run", errors="ignore"))
    return _csv(result)


def _sections(result: Dataset) -> list[Section]:
    if "action" in result:
        return _path_sections(result)
    local = local_sections(result, _by(result)) if _by(result) in result.dims else []
    overall = (_survival_section if "extinct" in result else _descent_section)(result)
    return [*local, overall, *network_sections(result)]


def _mean_time(result: Dataset) -> str:
    return f"Mean time to extinction: {mean_time_in_words(result)}"


def _survival_section(result: Dataset) -> Section:
    is_simulated = "extinct_lower" in result
    if is_simulated and not result["extinct"].any():
        return never_ended(result, "survival")
    colour = COLOURS.get(result.attrs["method"], BLUE)
    title = _mean_time(result)
    legend = []
    if is_simulated:
        legend.append(error_key(result, colour))
        if result["censored"]:
            title += f"\n{int(result['censored']):,} runs were censored at time {brief(end_of(result))}"
    if _shows_median(result):
        legend.append(line_key("Median", color=colour, marker="o", linestyle=""))
    heading = "Time to the first extinction" if "drug_free_share" in result else SURVIVAL
    panel = partial(_survival, result=result, colour=colour, title=title)
    return Section(f"{heading}: {users_label(model_of(result))}", [panel], legend, "survival", over_time=True)


def _shows_median(result: Dataset) -> bool:
    return bool(result["time"].min() <= result["median_time"] <= result["time"].max())


def _survival(axes: Axes, result: Dataset, colour: str, title: str) -> None:
    time = result["time"]
    if result["extinct"].max() < _RARE:
        draw_estimate(axes, result, "extinct", colour)
        label_time(axes, time, "", EXTINCTION)
    else:
        limits = [1 - result[name] for name in ("extinct_upper", "extinct_lower") if name in result]
        draw_curve(axes, 1 - result["extinct"], limits, color=colour, marker="." if len(time) < 10 else "")
        if _shows_median(result):
            axes.plot(float(result["median_time"]), 0.5, "o", color=colour)
        axes.set_ylim(-0.02, 1.04)
        label_time(axes, time, "", "Survival probability")
    show_percent(axes.yaxis)
    axes.set_title(title)


def _descent_section(result: Dataset) -> Section:
    heading = "Multilevel splitting towards extinction"
    if "level" not in result.dims:
        words = f"Extinction is not rare here, so every run was followed to its end. {_mean_time(result)}."
        return statement(heading, words, "descent")
    return Section(heading, [partial(_descent, result=result)], name="descent")


def _descent(axes: Axes, result: Dataset) -> None:
    axes.set_title(_mean_time(result))
    axes.plot(result["level"], result["log10_chance"], color=BLUE, marker="o", markersize=3, clip_on=False)
    show_whole_ticks(axes.yaxis, least=1)
    axes.yaxis.set_major_formatter(lambda power, _: f"1e{power:.0f}" if power else "1")
    axes.set(
        xlabel="Level (weighted number of users)",
        ylabel="Probability of reaching the level",
    )


def _action_table(result: Dataset) -> TextTable:
    action = float(result["action"])
    rows = [["Action per person", rounded(action, 6) if action else "0"]]
    if action > 0:
        rows.append(["Extra people per tenfold increase in the mean time", rounded(math.log(10) / action, 4)])
    return TextTable(["Extinction", "Value"], rows, ["The mean time grows as exp(action * population)."])


def _path_sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    path = result["path"]
    if path.isnull().all():
        return [statement("The most likely path to extinction", "No path was found. The notes say why.", "path")]
    title = f"The most likely path to extinction, with an action of {float(result['action']):.4g} per person"
    if not {*model.using} <= {*compartments_in(result)}:
        panels = [partial(_by_step, result=result, name=name) for name in compartments_in(result)]
        return [Section(title, panels, name="path")]
    places = {}
    if path["step"][0] == 0:
        places["Endemic equilibrium" if result["action"] else "Initial state"] = path.isel(step=0)
    if abs(path.isel(step=-1).sel(compartment=list(model.using))).sum() <= _NEXT_TO_NOTHING * abs(path).max():
        places["Extinction"] = path.isel(step=-1)
    if "saddle" in result:
        places["Saddle point"] = result["saddle"]
    names = [name for name in compartments_in(result) if path.sel(compartment=name).notnull().all()]
    panels = [partial(_against_users, result=result, name=name, places=places) for name in names]
    keys = [line_key("Most likely path", color=BLUE), *(line_key(label, **_mark(label)) for label in places)]
    return [Section(title, panels, keys, "path")]


def _by_step(axes: Axes, result: Dataset, name: str) -> None:
    draw_curve(axes, over_groups(result["path"].sel(compartment=name)), color=BLUE)
    axes.set(xlabel="Step along the path", ylabel=count_unit(result, name), title=name_of(model_of(result), name))


def _mark(label: str) -> dict[str, Any]:
    return _MARKS.get(label, _MARKS["Endemic equilibrium"])


def _against_users(axes: Axes, result: Dataset, name: str, places: dict[str, DataArray]) -> None:
    model = model_of(result)

    def both(states: DataArray) -> tuple[DataArray, DataArray]:
        totals = over_groups(states)
        return totals.sel(compartment=list(model.using)).sum("compartment"), totals.sel(compartment=name)

    axes.plot(*both(result["path"]), color=BLUE)
    for label, place in places.items():
        axes.plot(*both(place), **_mark(label))
    axes.margins(0.06)
    unit = count_unit(result, name)
    axes.set(xlabel=f"{' + '.join(model.using)} ({unit.lower()})", ylabel=capitalised(unit), title=name_of(model, name))


KIND = Kind(
    function=extinction,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    csv=_csv,
    tidy=_tidy,
    flags={"method": Flag("ssa, tau, abm, exact, splitting or wkb.")},
)
