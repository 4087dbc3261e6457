"""A model's axes, matrices and values by group, in words that stay short however many groups there are."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from peerflow.model.definition.labels import varying_axes
from peerflow.model.model import Model
from peerflow.model.strata.axes import Axis
from peerflow.model.strata.groups import OWN, PLAIN_AXIS
from peerflow.model.strata.sparse import SparseMatrix
from peerflow.report.wording import brief, first_few, numbers

_MOST_LISTED = 100
_MOST_LABELLED = 24
MOST_IN_MATRIX = 24


def labels_in_words(labels: Sequence[str]) -> str:
    return ", ".join(labels) if len(labels) <= _MOST_LISTED else first_few(labels)


def value_in_words(model: Model, value: Any) -> str:
    """Return a value for each group: as a list along one axis, by the labels along which it differs, or as a range."""
    groups = model.groups
    if isinstance(value, Mapping) or np.shape(value) != (len(groups),):
        return numbers(value) if isinstance(value, Mapping) else numbers(np.ravel(value).tolist())
    if len(groups.axes) == 1 and len(groups) <= _MOST_LISTED:
        return numbers(value)
    array = np.array(value)
    varying = varying_axes(array, groups.everyone, groups)
    if not varying:
        return numbers(array[0])
    kept = tuple(OWN if axis in varying else 0 for axis in range(len(groups.axes)))
    named = groups.free_in(kept)
    if len(named) > _MOST_LABELLED:
        return f"{brief(array.min())} to {brief(array.max())}, by {' and '.join(named.axes)}"
    return "; ".join(f"{name}: {numbers(own)}" for name, own in zip(named, array[groups.indices(kept)], strict=True))


def matrices_of(model: Model) -> list[tuple[str, Axis, SparseMatrix]]:
    """Return each matrix of each axis, with its kind: "Influence", "Contact matrix" or "Movement"."""
    found = []
    for axis in model._axes:
        kinds = {"Contact matrix" if axis.per_head else "Influence": axis.mixing, "Movement": axis.movement}
        found += [(kind, axis, matrix) for kind, matrix in kinds.items() if matrix]
    return found


def along(axis: Axis) -> str:
    return "" if axis.name == PLAIN_AXIS else f", by {axis.name}"


def links_in_words(matrix: SparseMatrix) -> str:
    if not len(matrix.values):
        return "no links"
    least, most = brief(matrix.values.min()), brief(matrix.values.max())
    return f"{len(matrix.values):,} links, " + (f"each {least}" if least == most else f"from {least} to {most}")


def factor_in_words(axis: Axis) -> str:
    """Return what multiplies an axis's rates of movement, to follow their title; or nothing."""
    if isinstance(axis.factor, str):
        return "" if axis.factor == "1" else f", times {axis.factor}"
    return ", times " + " and ".join(f"{text} for {name}" for name, text in axis.factor.items())
