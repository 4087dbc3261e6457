"""A legend under a figure, in as few rows as fit."""

import math
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from peerflow.report.figures.layout.section import Key
from peerflow.report.wording import tidied

_MOST_ACROSS = 7
_LETTERS_FOR_INCH = 15.5
_LETTERS_FOR_HANDLE = 7
_LONGEST_LABEL = 84
_LETTERS_IN_AXES = 46


def _handles(keys: Sequence[Key]) -> list[Artist]:
    return [Patch(**key.style) if key.is_patch else Line2D([], [], **key.style) for key in keys]


def add_legend(figure: Any, keys: Sequence[Key]) -> None:
    columns = _columns(keys, figure.bbox.width / figure.dpi)
    figure.legend(
        _handles(keys), _labels(keys), loc="outside lower center", ncols=columns, fontsize=8.5, columnspacing=1.4
    )


def add_legend_to_axes(axes: Any, keys: Sequence[Key]) -> None:
    """It goes below them if their figure makes room by itself, and otherwise inside."""
    labels = [textwrap.fill(label, _LETTERS_IN_AXES) for label in _labels(keys)]
    place = {}
    if axes.figure.figure.get_layout_engine():
        below = axes.transAxes + ScaledTranslation(0, -0.45 if axes.axison else 0, axes.figure.dpi_scale_trans)
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below, "frameon": False}
    axes.legend(_handles(keys), labels, fontsize="small", labelspacing=0.3, **place)


def legend_rows(keys: Sequence[Key], width: float) -> int:
    """`width` is in inches."""
    return math.ceil(len(keys) / _columns(keys, width))


def _labels(keys: Sequence[Key]) -> list[str]:
    return [tidied(key.label, _LONGEST_LABEL) for key in keys]


def _columns(keys: Sequence[Key], width: float) -> int:
    """matplotlib fills one column after another, and the first ones are the longer."""
    lengths = [len(label) + _LETTERS_FOR_HANDLE for label in _labels(keys)]
    for columns in range(min(len(keys), _MOST_ACROSS), 1, -1):
        if math.ceil(len(keys) / columns) == math.ceil(len(keys) / (columns - 1)):
            continue  # Fewer columns make no more rows.
        rows, longer = divmod(len(keys), columns)
        starts = [column * rows + min(column, longer) for column in range(columns + 1)]
        if sum(max(lengths[start:end]) for start, end in pairwise(starts)) <= _LETTERS_FOR_INCH * width:
            return columns
    return 1
