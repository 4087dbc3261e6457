"""R0, and the next-generation matrix."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.analysis.equilibria.r0 import next_generation
from peerflow.report.figures.layout.section import Section
from peerflow.report.kind import Kind, without_slots
from peerflow.report.tables.text_table import TextTable, estimate
from peerflow.report.wording import (
    name_of,
    rounded,
    slots_of,
    tidied,
)
from peerflow.results.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_MOST_LABELS = 20
_MOST_NUMBERED = 8
_LETTERS_ACROSS = 44
_DIMENSIONS = {"matrix": ("recruit", "recruiter"), "drug_free": ("compartment", "group")}


def _table(result: Dataset) -> TextTable:
    rows = [["R0", estimate(result, "r0")]]
    if "formula" in result.attrs:
        rows.append(["Formula", result.attrs["formula"]])
    rows += [[f"Drug-free {name}", estimate(slot, "drug_free")] for name, slot in slots_of(result) if slot["drug_free"]]
    return TextTable(["Next generation", "Value"], rows, [])


def _sections(result: Dataset) -> list[Section]:
    return [Section("The next-generation matrix", [partial(_matrix, result=result)], name="matrix", height=4.2)]


def _matrix(axes: Axes, result: Dataset) -> None:
    matrix = result["matrix"].values
    top = matrix[np.isfinite(matrix)].max(initial=0) or 1.0
    image = axes.imshow(np.minimum(matrix, top), cmap="Blues", vmin=0, vmax=top)
    axes.figure.colorbar(image, ax=axes, label="People recruited by one user, in all")
    if max(matrix.shape) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if value > 0.6 * top else "black"
            axes.text(column, row, f"{value:.3g}", ha="center", va="center", color=ink)
    for axis, dimension in ((axes.xaxis, "recruiter"), (axes.yaxis, "recruit")):
        names = [tidied(name_of(model_of(result), name), 24) for name in result[dimension].values]
        step = 1 + len(names) // _MOST_LABELS
        axis.set_ticks(range(0, len(names), step), names[::step])
        if axis is axes.xaxis and len(names) * max(map(len, names)) > _LETTERS_ACROSS:
            axis.set_tick_params(rotation=90)
    axes.set(xlabel="Where the recruiter began", ylabel="Where the recruits begin")
    axes.set_title(f"R0 = {rounded(float(result['r0']), 5)}")
    axes.grid(False)


KIND = Kind(function=next_generation, table=_table, sections=_sections, dimensions=_DIMENSIONS, csv=without_slots)
