"""R0, and the next-generation matrix."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.equilibria.r0 import next_generation
from peerflow.report.cut_results import notes_on_groups_shown
from peerflow.report.figures.heat_maps import draw_matrix
from peerflow.report.figures.layout.section import Section
from peerflow.report.kind import Kind, without_slots
from peerflow.report.tables.text_table import TextTable, estimate
from peerflow.report.wording import (
    name_of,
    rounded,
    slots_of,
)
from peerflow.results.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_MOST_IN_NARROW = 5
_DIMENSIONS = {"matrix": ("recruit", "recruiter"), "drug_free": ("compartment", "group")}


def _table(result: Dataset) -> TextTable:
    rows = [["R0", estimate(result, "r0")]]
    if "formula" in result.attrs:
        rows.append(["Formula", result.attrs["formula"]])
    rows += [[f"Drug-free {name}", estimate(slot, "drug_free")] for name, slot in slots_of(result) if slot["drug_free"]]
    return TextTable(["Next generation", "Value"], rows, notes_on_groups_shown(result))


def _sections(result: Dataset) -> list[Section]:
    width = 9 if result.sizes["recruiter"] > _MOST_IN_NARROW else None
    panel = partial(_matrix, result=result)
    return [Section("The next-generation matrix", [panel], name="matrix", height=4.2, width=width)]


def _matrix(axes: Axes, result: Dataset) -> None:
    model = model_of(result)
    rows, columns = ([name_of(model, name) for name in result[side].values] for side in ("recruit", "recruiter"))
    draw_matrix(axes, result["matrix"].values, rows, columns, "Blues", "Expected recruits per user")
    axes.set(xlabel="Recruiter's initial compartment", ylabel="Recruits' initial compartment")
    axes.set_title(f"R0 = {rounded(float(result['r0']), 5)}")


KIND = Kind(function=next_generation, table=_table, sections=_sections, dimensions=_DIMENSIONS, csv=without_slots)
