"""A legend under a figure, in as few rows as fit. All lengths are in inches."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from peerflow.report.figures.layout.section import Key
from peerflow.report.figures.layout.typesetting import Font

_FONT = Font(8.5)
_MOST_ACROSS = 7
_MOST_LINES = 3
_BESIDE_LABEL = 0.55
"""For its handle, and the gap to the next column."""
_BETWEEN_ROWS = 0.07
_WIDTH_IN_AXES = 4.2


def _handles(keys: Sequence[Key]) -> list[Artist]:
    return [Patch(**key.style) if key.is_patch else Line2D([], [], **key.style) for key in keys]


def add_legend(figure: Any, keys: Sequence[Key]) -> None:
    columns = _columns(keys, figure.bbox.width / figure.dpi)
    labels = [label for column in columns for label in column]
    spacing = {"columnspacing": 1.2, "handlelength": 2.6}
    figure.legend(
        _handles(keys), labels, loc="outside lower center", ncols=len(columns), fontsize=_FONT.size, **spacing
    )


def add_legend_to_axes(axes: Any, keys: Sequence[Key]) -> None:
    """It goes below them if their figure makes room by itself, and otherwise inside."""
    columns = _columns(keys, max(axes.bbox.width / axes.figure.dpi + _BESIDE_LABEL, _WIDTH_IN_AXES))
    labels = [label for column in columns for label in column]
    place = {}
    if axes.figure.figure.get_layout_engine():
        drop = 0.3 + _FONT.line_height * (axes.get_xlabel().count("\n") + 1) if axes.axison else 0
        below = axes.transAxes + ScaledTranslation(0, -drop, axes.figure.dpi_scale_trans)
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below, "frameon": False}
    axes.legend(_handles(keys), labels, ncols=len(columns), fontsize="small", labelspacing=0.3, **place)


def legend_height(keys: Sequence[Key], width: float) -> float:
    return max(sum(_FONT.height_of(label) + _BETWEEN_ROWS for label in column) for column in _columns(keys, width))


def _columns(keys: Sequence[Key], width: float) -> list[list[str]]:
    """Return the labels in each. matplotlib fills one column after another, and the first ones are the longer."""
    labels = [_FONT.wrapped(key.label, width - 2 * _BESIDE_LABEL, _MOST_LINES) for key in keys]
    for count in range(min(len(keys), _MOST_ACROSS), 1, -1):
        if math.ceil(len(keys) / count) == math.ceil(len(keys) / (count - 1)):
            continue  # Fewer columns make no more rows.
        rows, longer = divmod(len(keys), count)
        starts = [column * rows + min(column, longer) for column in range(count + 1)]
        columns = [labels[start:end] for start, end in pairwise(starts)]
        if sum(max(map(_FONT.width_of, column)) + _BESIDE_LABEL for column in columns) <= width - _BETWEEN_ROWS:
            return columns
    return [labels]
