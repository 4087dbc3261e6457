"""The quasi-stationary distribution, and its means."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.extinction.quasi_stationary import quasi_stationary
from peerflow.report.cut_results import groups_in, notes_on_groups_shown
from peerflow.report.figures.by_group import (
    group_prevalence,
    has_group_prevalence,
    label_groups,
)
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    over_groups,
    show_percent,
    show_whole_ticks,
)
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.figures.networks.network_drawing import network_sections
from peerflow.report.kind import Kind, without_slots
from peerflow.report.tables.text_table import TextTable, estimate, method_notes
from peerflow.report.wording import (
    mean_time_in_words,
    name_of,
    slots_of,
    users_label,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_LEAST_SHOWN = 1e-4
"""As a share of the highest probability."""
_MOST_SPACED_BARS = 60


def _table(result: Dataset) -> TextTable:
    rows = [["Mean of users", estimate(result, "users_mean")]]
    rows += [[f"Mean of {name}", estimate(slot, "mean", missing="only a tally")] for name, slot in slots_of(result)]
    rows.append(["Mean time to extinction from this distribution", estimate(result, "mean_time")])
    rows.append(["Decay rate", estimate(result, "decay_rate")])
    return TextTable(["Quasi-stationary", "Value"], rows, method_notes(result) + notes_on_groups_shown(result))


def _sections(result: Dataset) -> list[Section]:
    keys = []
    if "probability_lower" in result:
        replicates = options_of(result)["runs"]
        keys = [
            line_key(
                f"{interval_of(result, 'probability_lower')} (Monte Carlo error, {replicates:,} replicates)",
                color=BLACK,
                linewidth=1,
            )
        ]
    distribution = [partial(_distribution, result=result)] if result["probability"].any() else []
    sections = [
        Section("Quasi-stationary distribution of the number of users", distribution, keys, "users", of_everyone=True),
        Section(
            "Quasi-stationary mean of each compartment",
            [partial(_means, result=result)],
            name="compartments",
            height=2.4,
        ),
    ]
    if has_group_prevalence(result):
        title = f"Quasi-stationary prevalence in each group: {users_label(model_of(result))}"
        sections.append(Section(title, [partial(_groups, result=result)], name="groups"))
    return sections + network_sections(result)


def _distribution(axes: Axes, result: Dataset) -> None:
    seen = result["users"].values[result["probability"] > _LEAST_SHOWN * result["probability"].max()]
    first = seen[0] if seen[0] > seen[-1] / 2 else 0
    shown = result.sel(users=slice(first, seen[-1]))
    width = 0.85 if len(seen) < _MOST_SPACED_BARS else 1
    axes.bar(shown["users"], shown["probability"], width=width, color=BLUE, alpha=0.6)
    if "probability_lower" in shown:
        axes.vlines(shown["users"], shown["probability_lower"], shown["probability_upper"], color="black", lw=1)
    show_whole_ticks(axes.xaxis, least=1)
    model = model_of(result)
    title = f"Mean time to extinction: {mean_time_in_words(result)}"
    axes.set(xlabel=f"People: {users_label(model)}", ylabel="Probability", title=title)


def _means(axes: Axes, result: Dataset) -> None:
    totals = over_groups(result["mean"]).dropna("compartment")
    names = [name_of(model_of(result), name) for name in totals["compartment"].values]
    axes.bar_label(axes.barh(range(len(names)), totals, color=BLUE, alpha=0.6), fmt="{:,.1f}", padding=3)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Mean number of people", xmargin=0.1, ylim=(len(names) - 0.4, -0.6))
    axes.grid(False, axis="y")


def _groups(axes: Axes, result: Dataset) -> None:
    shares = group_prevalence(result, lambda name: result["mean"].sel(compartment=name, drop=True))
    axes.bar(range(len(shares)), shares, color=BLUE, alpha=0.6)
    label_groups(axes, groups_in(result))
    show_percent(axes.yaxis)
    axes.set_ylabel("Mean users, as a share\nof the group's mean size")


KIND = Kind(
    function=quasi_stationary,
    table=_table,
    sections=_sections,
    dimensions={"probability*": ("users",), "mean_time*": (), "mean*": ("compartment", "group")},
    csv=without_slots,
    flags={"method": Flag("exact or particles.")},
)
