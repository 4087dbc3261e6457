"""An optimal control: its cost, its course, and what it does to each compartment."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.control.optimal_control import control
from peerflow.report.figures.marks import BLUE, GREY, ODE_LINE, label_time, over_groups, show_percent
from peerflow.report.figures.section import Panel, Section, line_key
from peerflow.report.kind import Kind, only_over
from peerflow.report.text_table import TextTable
from peerflow.report.wording import name_of, rounded
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


def _table(result: Dataset) -> TextTable:
    options = options_of(result)
    rows = [
        ["Cost", rounded(float(result["cost"]), 6)],
        ["Cost at the model's own values", rounded(float(result["baseline_cost"]), 6)],
    ]
    for name in options["controls"]:
        held = result[name][:-1]
        course = ", ".join(f"{float(value):.3g}" for value in (held[0], held.mean(), held[-1]))
        rows.append([f"{name}: first, mean, last", course])
    notes = [f"The cost is the integral of {options['cost']}."]
    if "efficacy" in result:
        rows.append([f"Efficacy at time {float(result['time'][-1]):g}", f"{float(result['efficacy'][-1]):.1%}"])
        notes.append("Efficacy is the share by which users have fallen since the start.")
    rows.append(["Converged", f"{'yes' if result['converged'] else 'no'}, after {int(result['sweeps']):,} sweeps"])
    return TextTable(["Optimal control", "Value"], rows, notes)


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("time",), ("time", "group"))


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    controls: list[Panel] = [
        partial(_course, values=result[name], bounds=bounds, title=name_of(model, name))
        for name, bounds in options_of(result)["controls"].items()
    ]
    if "efficacy" in result:
        controls.append(partial(_efficacy, efficacy=result["efficacy"]))
    paths = [partial(_compartment, result=result, name=name, title=name_of(model, name)) for name in model.compartments]
    optimal = line_key("Optimal" if result["converged"] else "Best so far: not converged", color=BLUE)
    return [
        Section("Controls", controls, [optimal, line_key("Bounds", color=GREY, linestyle=":")]),
        Section("Each compartment", paths, [optimal, line_key("With the model's own values", **ODE_LINE)]),
    ]


def _course(axes: Axes, values: DataArray, bounds: list[float], title: str) -> None:
    for bound in bounds:
        axes.axhline(bound, color=GREY, linewidth=0.8, linestyle=":")
    axes.step(values["time"], values, where="post", color=BLUE, linewidth=1.8)
    label_time(axes, values["time"], title, values.attrs.get("units", ""))


def _efficacy(axes: Axes, efficacy: DataArray) -> None:
    axes.plot(efficacy["time"], efficacy, color=BLUE, linewidth=1.8)
    show_percent(axes.yaxis)
    label_time(axes, efficacy["time"], "Efficacy", "Fall in users since the start")


def _compartment(axes: Axes, result: Dataset, name: str, title: str) -> None:
    time = result["time"]
    axes.plot(time, over_groups(result[name]), color=BLUE)
    axes.plot(time, over_groups(result["baseline"].sel(compartment=name)), **ODE_LINE)
    label_time(axes, time, title, result[name].attrs.get("units", ""))


KIND = Kind(
    function=control,
    table=_table,
    sections=_sections,
    csv=_csv,
    varied="controls",
    flags={
        "controls": Flag("A parameter that may change with time. Repeatable.", "ranges", metavar="NAME=LOW:HIGH"),
        "cost": Flag("The running cost, such as U + 0.1 * u^2.", metavar="EXPRESSION"),
        "points": Flag("How many evenly spaced times, between which controls are held.", int),
        "tolerance": Flag("The share of the cost that may be left unsaved.", float),
        "most_sweeps": Flag("When to give up.", int),
    },
)
