"""Equilibria, and their stability."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.analysis.equilibria.equilibria import equilibria
from peerflow.report.cut_results import Dimensions, compartments_in, groups_in, of_compartments
from peerflow.report.figures.by_group import (
    SHARE_OF_GROUP,
    group_prevalence,
    has_group_prevalence,
    label_groups,
)
from peerflow.report.figures.layout.marks import (
    BLUE,
    GREY,
    capitalised,
    colours_for,
    over_groups,
    show_percent,
    show_whole_ticks,
)
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    count_unit,
    name_of,
    users_label,
)
from peerflow.results.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": BLUE},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "neutral": {"marker": "o", "markerfacecolor": BLUE, "markerfacecoloralt": "white", "fillstyle": "left"},
    "unknown": {"marker": "x"},
}
_DOT: dict[str, Any] = {"color": BLUE, "markersize": 9, "linestyle": "", "clip_on": False}


def _names(result: Dataset) -> list[str]:
    """Return the compartments that have an equilibrium value."""
    return [name for name in compartments_in(result) if result[name].notnull().any()]


def _table(result: Dataset) -> TextTable:
    names = _names(result)
    rows = []
    for number in result["equilibrium"].values:
        equilibrium = result.sel(equilibrium=number)
        label = f"{number}: {equilibrium['stability'].item()}"
        if equilibrium["continuum"]:
            label += ", on a continuum"
        rows.append([label, *(f"{float(equilibrium[name].sum()):.6g}" for name in names)])
    notes = ["Values are totals over groups."] if "group" in result.dims else []
    return TextTable(["Equilibrium", *names], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    names = _names(result) or compartments_in(result)
    panels = [partial(_compartment, result=result, name=name, title=name_of(model, name)) for name in names]
    legend = [
        line_key(word.capitalize(), **mark, **_DOT) for word, mark in _MARKS.items() if word in result["stability"]
    ]
    if result["continuum"].any():
        legend.append(line_key("On a continuum", color=GREY, alpha=0.12, linewidth=10))
    sections = [Section("The ODE's equilibria", panels, legend, "compartments", same_scale=True, height=2.4)]
    if has_group_prevalence(result) and result.sizes["equilibrium"]:
        colours = colours_for(result["equilibrium"].values.tolist())
        keys = [
            line_key(f"Equilibrium {number}: {stability}", color=colour, marker="o")
            for (number, colour), stability in zip(colours.items(), result["stability"].values, strict=True)
        ]
        title = f"Prevalence in each group, at equilibrium: {users_label(model)}"
        sections.append(Section(title, [partial(_groups, result=result, colours=colours)], keys, "groups"))
    return sections


def _groups(axes: Axes, result: Dataset, colours: dict[int, Any]) -> None:
    shares = group_prevalence(result, result.__getitem__)
    for number, colour in colours.items():
        axes.plot(shares.sel(equilibrium=number).values, color=colour, marker="o", markersize=4, clip_on=False)
    label_groups(axes, groups_in(result))
    show_percent(axes.yaxis)
    axes.set_ylabel(SHARE_OF_GROUP)


def _dimensions(result: Dataset) -> Dimensions:
    return {**of_compartments(result, "equilibrium", "group"), "*": ("equilibrium",)}


def _compartment(axes: Axes, result: Dataset, name: str, title: str) -> None:
    values = over_groups(result[name])
    for word, mark in _MARKS.items():
        chosen = values[result["stability"].values == word]
        axes.plot(chosen["equilibrium"], chosen, in_layout=False, **mark, **_DOT)
    for number in result["equilibrium"].values[result["continuum"].values]:
        axes.axvspan(number - 0.5, number + 0.5, color=GREY, alpha=0.12, linewidth=0)
    show_whole_ticks(axes.xaxis, least=1)
    numbers = result["equilibrium"].values.tolist() or [0]
    axes.set(xlim=(min(numbers) - 0.5, max(numbers) + 0.5), xlabel="Equilibrium", title=title)
    axes.set_ylabel(capitalised(count_unit(result, name)))


KIND = Kind(function=equilibria, table=_table, sections=_sections, dimensions=_dimensions)
