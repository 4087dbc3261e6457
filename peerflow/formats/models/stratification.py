"""`split`: a model with one more axis of groups."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.matrices.contacts import contacts_in
from peerflow.formats.models.axis_tables import needs_regrouping, rates_in, read_matrix, with_links_named
from peerflow.formats.models.extended_axes import inherited_values
from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.grouping import Split, split_keys
from peerflow.model.errors import ModelError, Origins, about, warn
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import by_group, keys_of, table_of
from peerflow.model.strata.axes import MATRICES, by_axis, read_axes, read_groups
from peerflow.model.strata.groups import PLAIN_AXIS, Groups, Labels
from peerflow.model.strata.sparse import SparseMatrix

_MOST_IN_FULL = 1_000


def split(
    model: ModelLike,
    groups: Sequence[str] | Mapping[str, float] | None = None,
    *,
    axis: str = PLAIN_AXIS,
    contact_matrix: Any = None,
    influence: Any = None,
    movement: Any = None,
    local: bool = False,
    scale: bool = True,
) -> Model:
    """Add an axis to a model: divide its people among groups that differ only in their size and their contacts.

    Args:
        groups: Their names, or the size of each by name. By default those of the matrix, with the sizes in its pyramid.
            Without any sizes, they are equal. The model keeps its total size.
        axis: The name of the new axis, such as "town". A model that has groups needs one.
        contact_matrix: A result of `contact_matrix`, or anything that a model file takes for this key.
        influence: Or an influence matrix. With neither, everyone mixes, and the totals follow the original model.
        movement: The rate at which one person moves from each group to each other, as a model file takes it.
        local: Whether each group is a community of its own, whose rates, births and definitions follow its own people.
            By default, a compartment outside `contacts` stands for its total over the new axis.
        scale: Whether to scale the matrix so that the average person has the contacts that they had. The parameters
            then keep their meaning.
    """
    matrices = {"influence": influence, "contact_matrix": contact_matrix, "movement": movement}
    return split_in(Path(), load(model), groups, matrices, scale, axis, local)


def split_in(
    folder: Path,
    model: Model,
    groups: Any,
    matrices: Mapping[str, Any],
    scale: bool,
    axis: str = PLAIN_AXIS,
    local: bool = False,
) -> Model:
    """Paths start from `folder`. `matrices` has the keys of an axis, perhaps with None."""
    groups = values.table(groups.rename(str)) if hasattr(groups, "iloc") and groups.dtype.kind in "iuf" else groups
    if values.text(axis) in model.axes:
        raise ModelError(
            f'the model "{model.name}" has groups already, along the axis "{axis}". Name a new axis, as in '
            'axis="town", or give it another matrix with extends.'
        )
    given = {key: entry for key, entry in matrices.items() if entry is not None}
    if given.keys() >= {*MATRICES}:
        raise ModelError("give influence or contact_matrix, not both.")
    table, people = _new_axis(folder, groups, given, axis, model.axes)
    if isinstance(groups, Mapping):
        people = np.array([values.positive(f'the size of "{name}"', size) for name, size in groups.items()])
    count = len(table["names"])
    shares = np.ones(count) / count if people is None else people / people.sum()

    is_per_head = any(own.per_head for own in model._axes)
    follows_size = scale and "contact_matrix" in table and not is_per_head and _can_change_size(model)
    follows_size &= local or bool(model.groups)
    for key in table.keys() & MATRICES:
        if not table_of(model).contact_weights.outputs:
            warn(f'no rate of "{model.name}" uses contacts, so the matrix has no effect.')
        size = 1 if is_per_head or follows_size else model.size or 1
        table[key] = _scaled(table[key], key, shares, size) if scale else table[key]

    new = Groups({**model.axes, axis: table["names"]})
    rewriting = Split(model, new, _unused_name(model, f"{axis}_share"), local, follows_size)
    keys = keys_of(model)
    axes = (by_axis(keys["groups"]) if model.groups else {}) | {axis: table}
    keys = inherited_values(keys, {}, axes, Origins())
    keys["groups"] = table if list(axes) == [PLAIN_AXIS] else axes
    starts = by_group(model, model.compartments)
    keys["compartments"] = dict(zip(model.compartments, (np.kron(row, shares).tolist() for row in starts), strict=True))
    keys = split_keys(rewriting, keys)
    texts = [keys.get(section) for section in ("definitions", "initial_assignments", "transitions", "events")]
    if re.search(rf"\b{rewriting.share}\b", str(texts)):
        of_groups = np.tile(shares, len(new) // count).tolist()
        keys["parameters"] = keys.get("parameters", {}) | {rewriting.share: of_groups}
    return Model(**keys)


def _new_axis(
    folder: Path, groups: Any, matrices: Mapping[str, Any], axis: str, other_axes: Collection[str]
) -> tuple[dict[str, Any], Floats | None]:
    """Return its keys, with its matrices checked; and the sizes of its groups, if a pyramid gives them."""
    names = Labels() if groups is None else _names_in(groups)
    people = None
    table = {}
    for key, entry in matrices.items():
        rates = rates_in(entry) if key == "movement" else entry
        with about(key):
            matrix = with_links_named(key, rates, names, axis)
            if key == "contact_matrix" and needs_regrouping(matrix, names):
                found = contacts_in(matrix, names or None, folder)
                names, matrix, people = Labels(found.groups), found.matrix, found.people
            else:
                names, matrix = read_matrix(key, matrix, names, axis, folder, other_axes)
        table[key] = matrix if rates is entry else {**entry, "rates": matrix}
    if not names:
        raise ModelError('name the groups, as in ["teen", "adult"] or {"teen": 300, "adult": 700}.')
    keys = {"names": tuple(names), **table}
    keys = keys if axis == PLAIN_AXIS else {axis: keys}
    (checked,) = read_axes(keys, read_groups(keys, Origins()), Origins())
    return checked.keys(), people


def _names_in(groups: Any) -> Labels:
    listed = list(groups) if isinstance(groups, Mapping) or values.is_list(groups) else groups
    if isinstance(listed, list):
        listed = [str(name) if isinstance(name, Integral) and not isinstance(name, bool) else name for name in listed]
    if not (names := values.names(listed)):
        raise ModelError("name at least one group.")
    return Labels(names)


def _can_change_size(model: Model) -> bool:
    """Tell whether the number of living people can change."""
    table = table_of(model)
    sets_people = any(split_group(key)[0] in model.compartments for event in model.events.values() for key in event.set)
    ends_living = any(
        (split_group(str(event.move["from"]))[0] in model.removed)
        != (split_group(str(event.move["to"]))[0] in model.removed)
        for event in model.events.values()
        if event.move
    )
    return sets_people or ends_living or bool(table.gains_in(np.repeat(table.living, table.groups)).any())


def _scaled(matrix: SparseMatrix, key: str, shares: Floats, size: float) -> SparseMatrix:
    """Return a matrix that gives the average person the contacts of a well-mixed community of this `size`."""
    entries = matrix.dense() if matrix.size <= _MOST_IN_FULL else matrix.csr
    mean = shares @ entries.sum(axis=1) / size if key == "contact_matrix" else shares @ entries @ shares
    return replace(matrix, values=matrix.values / mean) if mean else matrix


def _unused_name(model: Model, name: str) -> str:
    while name in (*model.compartments, *model.parameters, *model.schedules, *model.definitions, *model.layers):
        name += "_"
    return name
