"""Extinction: its times, and the survival of use or the way down to its end."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.extinction.extinction import extinction
from peerflow.report.figures.likeliest_path import action_table, path_sections
from peerflow.report.figures.marks import BLUE, COLOURS, GREY, label_time, show_percent, show_whole_ticks
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.figures.section import Section, line_key, patch_key
from peerflow.report.kind import Kind, only_over
from peerflow.report.text_table import TextTable, estimate, method_notes
from peerflow.runs.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_HEIGHT = 3.2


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
        for name, label in (("drug_free_share", f"until {end}"), ("long_run_drug_free_share", "in the long run")):
            if name in last:
                rows.append([f"Share of time drug-free, {label}", estimate(last, name, 3)])
    return TextTable(["Extinction", "Value"], rows, method_notes(result))


def _csv(result: Dataset) -> Dataset:
    if "extinction_time" in result:
        return only_over(result, ("run",))
    return result.drop_dims("level", errors="ignore")


def _sections(result: Dataset) -> list[Section]:
    if "action" in result:
        return path_sections(result)
    colour = COLOURS.get(result.attrs["method"], BLUE)
    title = f"Mean time: {estimate(result, 'mean_time')}"
    if "extinct" not in result:
        descent = partial(_descent, result=result, title=title)
        return [Section("The way down to extinction", [descent, *network_panels(result)], height=_HEIGHT)]
    legend = []
    if "extinct_lower" in result:
        legend.append(patch_key("95% confidence interval", color=colour, alpha=0.2, linewidth=0))
        if result["censored"]:
            title += f", with {int(result['censored']):,} runs censored"
    if result["median_time"] <= result["time"][-1]:
        legend.append(line_key("Median", color=colour, marker="o", linestyle=""))
    survival = partial(_survival, result=result, colour=colour, title=title)
    heading = "Until the first drug-free moment" if "drug_free_share" in result else "Survival of drug use"
    return [Section(heading, [survival, *network_panels(result)], legend, height=_HEIGHT)]


def _survival(axes: Axes, result: Dataset, colour: str, title: str) -> None:
    time = result["time"]
    if "extinct_lower" in result:
        axes.fill_between(time, 1 - result["extinct_upper"], 1 - result["extinct_lower"], color=colour, alpha=0.2, lw=0)
    axes.plot(time, 1 - result["extinct"], color=colour, marker="." if len(time) < 10 else "")
    if result["median_time"] <= time[-1]:
        axes.plot(float(result["median_time"]), 0.5, "o", color=colour)
    axes.set_ylim(-0.02, 1.04)
    show_percent(axes.yaxis)
    label_time(axes, time, "", "Chance that use has not yet ended")
    axes.set_title(title)


def _descent(axes: Axes, result: Dataset, title: str) -> None:
    axes.set_title(title)
    if "level" not in result.dims:
        axes.text(0, 0.8, "Extinction is not rare here, so every run was followed to its end.", color=GREY)
        axes.set_axis_off()
        return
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
    csv=_csv,
    flags={"method": Flag("ssa, tau, abm, exact, splitting or wkb.")},
)
