"""The probability of a major outbreak, for each first user."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.analysis.extinction.outbreak import outbreak
from peerflow.model.arrays import Floats
from peerflow.report.cut_results import notes_on_groups_shown
from peerflow.report.figures.by_group import which_groups
from peerflow.report.figures.layout.marks import (
    COLOURS,
    show_percent,
)
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.kind import Kind, without_draws
from peerflow.report.tables.text_table import TextTable, estimate, in_brackets
from peerflow.report.wording import (
    name_of,
    rounded,
    slots_of,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def _table(result: Dataset) -> TextTable:
    rows = [
        [name, estimate(slot, "chance", 3, "nobody there"), rounded(float(slot["branching"]), 4)]
        for name, slot in slots_of(result)
    ]
    r0 = rounded(float(result["r0"]), 4)
    note = f"An outbreak is major once {int(result['threshold'])} people use at the same time. R0 is {r0}."
    note = " ".join([note, *notes_on_groups_shown(result)])
    return TextTable(
        ["First user", "Probability of a major outbreak", "Branching process"],
        rows,
        [note, in_brackets(result, "chance")],
    )


def _sections(result: Dataset) -> list[Section]:
    colour = COLOURS[result.attrs["method"]]
    legend = [
        line_key(
            f"Share of {options_of(result)['runs']:,} runs, with its {interval_of(result, 'chance_lower')}",
            color=colour,
            marker="o",
            markersize=4,
        ),
        line_key("Branching process approximation", color="black", marker="|", markersize=12, linestyle=""),
    ]
    panel = partial(_chances, result=result, colour=colour)
    return [
        Section(
            f"The probability of a major outbreak{which_groups(result)}",
            [panel],
            legend,
            "chance",
            height=1.2 + 0.19 * len(slots_of(result)),
        )
    ]


def _chances(axes: Axes, result: Dataset, colour: str) -> None:
    names, slots = zip(*slots_of(result), strict=True)

    def column(name: str) -> Floats:
        return np.array([slot[name] for slot in slots])

    names = tuple(name_of(model_of(result), name) for name in names)
    chance = column("chance")
    reach = [chance - column("chance_lower"), column("chance_upper") - chance]
    rows = range(len(names))
    axes.errorbar(chance, rows, xerr=reach, fmt="o", color=colour, markersize=4)
    axes.plot(column("branching"), rows, "|", color="black", markersize=16)
    axes.set_yticks(rows, names)
    axes.set(xlim=(-0.01, 1.01), ylim=(len(names) - 0.5, -0.5), ylabel="Compartment of the first user")
    axes.set_xlabel(f"Probability of reaching {int(result['threshold'])} users")
    show_percent(axes.xaxis)


KIND = Kind(
    function=outbreak,
    table=_table,
    sections=_sections,
    dimensions={"chance*": ("compartment", "group"), "branching": ("compartment", "group")},
    csv=without_draws,
    flags={
        "method": Flag("ssa, tau or abm."),
        "threshold": Flag(
            "The number of users that counts as a major outbreak.", int, shown_default="root of the population"
        ),
        "end": Flag("When to give up on a run.", "time", metavar="TIME", shown_default="very late"),
    },
)
