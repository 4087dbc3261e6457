"""An optimal control: its cost, its course, and what it does to each compartment."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.control.optimal_control import control
from peerflow.report.cut_results import Dimensions, compartments_in, has_everyone, of_compartments
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
    small_multiples,
)
from peerflow.report.figures.layout.marks import (
    BLUE,
    GREY,
    ODE_LINE,
    draw_curve,
    label_time,
    over_groups,
    show_percent,
)
from peerflow.report.figures.layout.section import Panel, Section, line_key
from peerflow.report.figures.run_curves import defined_unit
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    brief,
    count_unit,
    name_of,
    rounded,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


def _table(result: Dataset) -> TextTable:
    options = options_of(result)
    rows = [
        ["Cost", rounded(float(result["cost"]), 6)],
        ["Cost at the baseline values", rounded(float(result["baseline_cost"]), 6)],
    ]
    for name in options["controls"]:
        held = result[name][: max(result.sizes["time"] - 1, 1)]
        course = ", ".join(f"{float(value):.3g}" for value in (held[0], held.mean(), held[-1]))
        rows.append([f"{name}: first, mean, last", course])
    notes = [f"The cost is the integral of {options['cost']}."]
    if "efficacy" in result:
        rows.append([f"Efficacy at time {brief(float(result['time'][-1]))}", f"{float(result['efficacy'][-1]):.1%}"])
        notes.append("Efficacy is the relative reduction in users since the start.")
    rows.append(["Converged", f"{'yes' if result['converged'] else 'no'}, after {int(result['sweeps']):,} sweeps"])
    return TextTable(["Optimal control", "Value"], rows, notes)


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("time",), ("time", "group"))


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    options = options_of(result)
    controls: list[Panel] = [
        partial(_course, values=result[name], bounds=bounds, title=name_of(model, name))
        for name, bounds in options["controls"].items()
    ]
    if "efficacy" in result and has_everyone(result):
        controls.append(partial(_efficacy, efficacy=result["efficacy"]))
    optimal = line_key("Optimal" if result["converged"] else "Best so far: not converged", color=BLUE)
    control_keys = [optimal, line_key("Bounds", color=GREY, linestyle=":")]
    keys = [optimal, line_key("Baseline: the model's values", **ODE_LINE)]
    paths = [partial(_compartment, result=result, name=name) for name in compartments_in(result) if name in result]
    sections = [
        Section(f"The controls that minimise the integral of {options['cost']}", controls, control_keys, "controls"),
        small_multiples(Section("Each compartment", paths, keys, "compartments")),
    ]
    if has_group_prevalence(result):
        best = group_prevalence(result, result.__getitem__)
        baseline = group_prevalence(result, lambda name: result["baseline"].sel(compartment=name, drop=True))
        sections.append(group_section(result, partial(_one_group, best=best, baseline=baseline), keys, shares=best))
    return sections


def _course(axes: Axes, values: DataArray, bounds: list[float], title: str) -> None:
    draw_curve(axes, values, color=BLUE, linewidth=1.8, drawstyle="steps-post")
    for bound in bounds:
        axes.axhline(bound, color=GREY, linewidth=0.8, linestyle=":")
    label_time(axes, values["time"], title, defined_unit(values))


def _efficacy(axes: Axes, efficacy: DataArray) -> None:
    draw_curve(axes, efficacy, color=BLUE, linewidth=1.8)
    show_percent(axes.yaxis)
    label_time(axes, efficacy["time"], "Efficacy", "Reduction in users since the start")


def _compartment(axes: Axes, result: Dataset, name: str) -> None:
    draw_curve(axes, over_groups(result[name]), color=BLUE)
    draw_curve(axes, over_groups(result["baseline"].sel(compartment=name)), **ODE_LINE)
    label_time(axes, result["time"], name_of(model_of(result), name), count_unit(result, name))


def _one_group(axes: Axes, group: str, best: DataArray, baseline: DataArray) -> None:
    draw_curve(axes, best.sel(group=group), color=BLUE)
    draw_curve(axes, baseline.sel(group=group), **ODE_LINE)
    label_time(axes, best["time"], group, "")


def _dimensions(result: Dataset) -> Dimensions:
    return {
        **dict.fromkeys([*options_of(result)["controls"], "efficacy"], ("time",)),
        **dict.fromkeys(("baseline", "adjoint"), ("time", "compartment", "group")),
        **of_compartments(result, "time", "group"),
    }


KIND = Kind(
    function=control,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    csv=_csv,
    varied="controls",
    flags={
        "controls": Flag("A parameter that may change with time. Repeatable.", "ranges", metavar="NAME=LOW:HIGH"),
        "cost": Flag("The running cost, such as U + 0.1 * u^2.", metavar="EXPRESSION"),
        "points": Flag("How many evenly spaced times, between which controls are held.", int),
        "tolerance": Flag("The optimality gap allowed, as a share of the cost.", float),
        "most_sweeps": Flag("The most forward-backward sweeps.", int),
    },
)
