"""A matrix in colours, with its numbers where they have room."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.report.wording import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 12
_MOST_NAMED = 24
_DARK = 0.6
"""From this share of the scale on, a cell needs white ink."""


def draw_matrix(
    axes: Axes, matrix: Floats, rows: Sequence[str], columns: Sequence[str], colour_map: str, unit: str
) -> None:
    from peerflow.report.figures.layout.crowding import label_points

    top = matrix[np.isfinite(matrix)].max(initial=0) or 1.0
    image = axes.imshow(np.minimum(matrix, top), cmap=colour_map, vmin=0, vmax=top, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label=unit)
    if max(matrix.shape) <= _MOST_NUMBERED:
        digits = 3 if len(columns) <= _MOST_NUMBERED / 2 else 2
        cells = [(column, row) for row, column in np.ndindex(matrix.shape)]
        inks = ["white" if value > _DARK * top else "black" for value in matrix.flat]
        label_points(axes, cells, [rounded(value, digits) for value in matrix.flat], inks, size=8)
    for axis, names in ((axes.xaxis, columns), (axes.yaxis, rows)):
        step = 1 + (len(names) - 1) // _MOST_NAMED
        axis.set_ticks(range(0, len(names), step), names[::step])
    axes.grid(False)
