"""R0, and the next-generation matrix."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.analysis.equilibria.r0 import next_generation
from peerflow.report.figures.section import Section
from peerflow.report.kind import Kind
from peerflow.report.text_table import TextTable, estimate
from peerflow.report.wording import rounded, slots_of, tidied

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_MOST_LABELS = 20
_MOST_NUMBERED = 8


def _table(result: Dataset) -> TextTable:
    rows = [["R0", estimate(result, "r0")]]
    if "formula" in result.attrs:
        rows.append(["Formula", result.attrs["formula"]])
    rows += [[f"Drug-free {name}", estimate(slot, "drug_free")] for name, slot in slots_of(result) if slot["drug_free"]]
    return TextTable(["Next generation", "Value"], rows, [])


def _csv(result: Dataset) -> Dataset:
    return result.drop_dims(["compartment", "group"], errors="ignore")


def _sections(result: Dataset) -> list[Section]:
    return [Section("The next-generation matrix", [partial(_matrix, result=result)], height=3.4, width=5.5)]


def _matrix(axes: Axes, result: Dataset) -> None:
    matrix = result["matrix"].values
    names = result["recruit"].values
    top = matrix[np.isfinite(matrix)].max(initial=0) or 1.0
    image = axes.imshow(np.minimum(matrix, top), cmap="Blues", vmin=0, vmax=top)
    axes.figure.colorbar(image, ax=axes, label="Recruits for each recruiter")
    if len(names) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if value > 0.6 * top else "black"
            axes.text(column, row, f"{value:.3g}", ha="center", va="center", color=ink)
    ticks = np.arange(0, len(names), 1 + len(names) // _MOST_LABELS)
    is_crowded = len(names) > 5 or sum(map(len, names)) > 50
    axes.set_xticks(ticks, names[ticks], rotation=90 if is_crowded else 0)
    axes.set_yticks(ticks, [tidied(name, 24) for name in names[ticks]])
    axes.set(xlabel="Where the recruiter began", ylabel="Where the recruits begin")
    axes.set_title(f"R0 = {rounded(float(result['r0']), 5)}")
    axes.grid(False)


KIND = Kind(function=next_generation, table=_table, sections=_sections, csv=_csv)
