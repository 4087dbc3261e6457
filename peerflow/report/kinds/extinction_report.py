"""Extinction: its times, and the survival of use or the way down to its end."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.extinction.extinction import extinction
from peerflow.report.cut_results import is_cut_short
from peerflow.report.figures.endings import HAS_ENDED, SURVIVAL, never_ended
from peerflow.report.figures.likeliest_path import action_table, path_sections
from peerflow.report.figures.marks import (
    BLUE,
    COLOURS,
    draw_curve,
    draw_estimate,
    error_key,
    label_time,
    show_percent,
    show_whole_ticks,
)
from peerflow.report.figures.network_drawing import network_sections
from peerflow.report.figures.section import Section, line_key, statement
from peerflow.report.kind import Kind, only_over
from peerflow.report.text_table import TextTable, estimate, method_notes
from peerflow.report.wording import (
    mean_time_in_words,
    users_label,
)
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import end_of, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_RARE = 0.02
"""A chance of ending that stays below this would not show in a curve of survival."""
_DIMENSIONS = {
    "extinction_time": ("run",),
    "extinct*": ("time",),
    "lost": ("time",),
    "log10_chance": ("level",),
    "path": ("step", "compartment", "group"),
    "saddle": ("compartment", "group"),
}


def _table(result: Dataset) -> TextTable:
    if "action" in result:
        return action_table(result)
    rows = [["Mean time to extinction", estimate(result, "mean_time")]]
    if "extinct" in result:
        last = result.isel(time=-1)
        end = f"{float(last['time']):g}"
        late = f"after {end}" if last["extinct"] < 0.5 or "run" in last.dims else "not known"
        rows.append(["Median time", estimate(last, "median_time", missing=late)])
        rows.append([f"Chance by time {end}", estimate(last, "extinct", 3)])
        shares = {"drug_free_share": f"until {end_of(result):g}", "long_run_drug_free_share": "in the long run"}
        for name, label in shares.items():
            if name in last:
                rows.append([f"Share of time drug-free, {label}", estimate(last, name, 3)])
    return TextTable(["Extinction", "Value"], rows, method_notes(result))


def _csv(result: Dataset) -> Dataset:
    if "extinction_time" in result:
        return only_over(result, ("run",))
    return _as_of_its_times(result.drop_dims("level", errors="ignore"))


def _as_of_its_times(result: Dataset) -> Dataset:
    """Leave out what holds only at the end of the runs, if the result was cut to earlier times."""
    if "time" not in result.dims or not is_cut_short(result):
        return result
    return result.drop_vars([name for name in result if str(name).startswith(("censored", "drug_free_share"))])


def _tidy(result: Dataset) -> Dataset:
    return _as_of_its_times(result.drop_dims("run", errors="ignore")) if "extinct" in result else _csv(result)


def _sections(result: Dataset) -> list[Section]:
    if "action" in result:
        return path_sections(result)
    return [(_survival_section if "extinct" in result else _descent_section)(result), *network_sections(result)]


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
            title += f"\n{int(result['censored']):,} runs were still going at time {end_of(result):g}"
    if _shows_median(result):
        legend.append(line_key("Median", color=colour, marker="o", linestyle=""))
    heading = "Until the first moment without users" if "drug_free_share" in result else SURVIVAL
    panel = partial(_survival, result=result, colour=colour, title=title)
    return Section(f"{heading}: {users_label(model_of(result))}", [panel], legend, "survival", over_time=True)


def _shows_median(result: Dataset) -> bool:
    return bool(result["time"].min() <= result["median_time"] <= result["time"].max())


def _survival(axes: Axes, result: Dataset, colour: str, title: str) -> None:
    time = result["time"]
    if result["extinct"].max() < _RARE:
        draw_estimate(axes, result, "extinct", colour)
        label_time(axes, time, "", HAS_ENDED)
    else:
        limits = [1 - result[name] for name in ("extinct_upper", "extinct_lower") if name in result]
        draw_curve(axes, 1 - result["extinct"], limits, color=colour, marker="." if len(time) < 10 else "")
        if _shows_median(result):
            axes.plot(float(result["median_time"]), 0.5, "o", color=colour)
        axes.set_ylim(-0.02, 1.04)
        label_time(axes, time, "", "Chance that use has not yet ended")
    show_percent(axes.yaxis)
    axes.set_title(title)


def _descent_section(result: Dataset) -> Section:
    heading = "The way down to extinction"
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
        xlabel="Level of use (users, each weighted by how they keep use going)",
        ylabel="Chance that a low falls this far",
    )


KIND = Kind(
    function=extinction,
    table=_table,
    sections=_sections,
    dimensions=_DIMENSIONS,
    csv=_csv,
    tidy=_tidy,
    flags={"method": Flag("ssa, tau, abm, exact, splitting or wkb.")},
)
