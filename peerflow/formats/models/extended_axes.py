"""The `[groups]` of a model that extends another: laid over the parent's axis by axis, perhaps with more axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from peerflow.formats.models.axis_tables import rates_in
from peerflow.model import values
from peerflow.model.arrays import Ints
from peerflow.model.definition.entries import is_schedule
from peerflow.model.errors import ModelError, Origins, listed, suggestion
from peerflow.model.strata.axes import (
    AXIS_KEYS,
    MATRICES,
    blaming,
    by_axis,
    has_factor,
    is_link_table,
    is_one_table,
    read_groups,
    sparse_matrix,
)
from peerflow.model.strata.group_values import per_group
from peerflow.model.strata.groups import PLAIN_AXIS, Groups, Labels
from peerflow.model.strata.sparse import SparseMatrix


def has_axis_tables(parent: Mapping[str, Any], child: Mapping[str, Any]) -> bool:
    """Tell whether either `[groups]` has a table for each axis."""
    return any(keys and not is_one_table(keys) for keys in (parent, child))


def overlaid_axes(parent: Mapping[str, Any], child: Mapping[str, Any], origins: Origins) -> dict[str, Any]:
    """Return a table for each axis. New axes come last, and `false` drops an axis or one of its keys."""
    axes = by_axis(parent) if parent else {}
    if any(key in AXIS_KEYS for key in child):
        if len(axes) > 1 and PLAIN_AXIS not in axes:
            message = (
                f"the model that this extends has the axes {listed(axes)}. Say which, as in [groups.{[*axes][-1]}]."
            )
            raise origins.error("groups", next(iter(child)), message)
        child = {PLAIN_AXIS if PLAIN_AXIS in axes else next(iter(axes)): child}
    for axis, new in child.items():
        with origins.blame("groups", axis):
            if new is False:
                _refuse_unless_there(axis, axes)
                del axes[axis]
            else:
                axes[axis] = _overlaid(axes.get(axis, {}), values.table(new))
    return axes


def _overlaid(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    for key in (key for key, value in new.items() if value is False):
        _refuse_unless_there(key, old)
    if any(new.get(key, False) is not False for key in MATRICES):
        old = {key: value for key, value in old.items() if key not in MATRICES}
    return {key: value for key, value in {**old, **with_rates_kept(old, new)}.items() if value is not False}


def with_rates_kept(old: Mapping[str, Any], new: Mapping[str, Any]) -> Mapping[str, Any]:
    """A `movement` that has only a factor keeps the parent's rates."""
    movement = new.get("movement")
    if not (isinstance(movement, Mapping) and movement.keys() == {"factor"} and "movement" in old):
        return new
    inherited = old["movement"] if has_factor(old["movement"]) else {"rates": old["movement"]}
    return {**new, "movement": {**inherited, **movement}}


def _refuse_unless_there(name: str, known: Mapping[str, Any]) -> None:
    if name not in known:
        raise ModelError(f"the model that this extends has no such entry to drop.{suggestion(name, known)}")


def inherited_values(
    parent: Mapping[str, Any], child: Mapping[str, Any], groups: Mapping[str, Any], origins: Origins
) -> dict[str, Any]:
    """Return a parent's keys, with the values that its child keeps fitted to the child's `groups`.

    A value holds along a new axis, and follows labels that change places. Along an axis that is gone, has another
    length or keeps only some of its labels, it must not differ.
    """
    found = dict(parent)
    try:
        old, new = (read_groups(own, origins) for own in (parent.get("groups", {}), groups))
    except ModelError:  # It is reported later, with its place.
        return found
    if not old or list(old.axes.items()) == list(new.axes.items()):
        return found
    for section, spread in (("compartments", _spread), ("parameters", _spread_parameter), ("events", _spread_event)):
        if not isinstance(parent.get(section), Mapping):
            continue
        found[section] = dict(parent[section])
        replaced = child[section] if isinstance(child.get(section), Mapping) else {}
        for name in (name for name in parent[section] if name not in replaced):
            with origins.blame(section, name):
                found[section][name] = spread(parent[section][name], old, new)
    return found


def _spread_parameter(value: Any, old: Groups, new: Groups) -> Any:
    if not is_schedule(value, old):
        return _spread(value, old, new)
    if isinstance(value, Mapping) and values.is_list(value.get("values")):
        return {**value, "values": [_spread(row, old, new) for row in value["values"]]}
    return value


def _spread_event(event: Any, old: Groups, new: Groups) -> Any:
    if not (isinstance(event, Mapping) and isinstance(event.get("set"), Mapping)):
        return event
    return {**event, "set": {name: _spread(value, old, new) for name, value in event["set"].items()}}


def _spread(value: Any, old: Groups, new: Groups) -> Any:
    try:
        array = np.array(per_group(value, old))
    except ModelError:  # An expression, or a value that is meant for the child's groups.
        return value
    if not array.ndim:
        return value
    array = array.reshape(old.shape)
    kept = []
    for place, (axis, labels) in enumerate(old.axes.items()):
        order = _old_places(labels, new.axes.get(axis, Labels()))
        if order is not None:
            kept.append(axis)
        elif (array != array.take([0], place)).any():
            raise ModelError(f'the inherited values differ along the axis "{axis}", which has changed. Give new ones.')
        array = array.take([0] if order is None else order, place)
    if not new:
        return float(array.item())
    shape = [len(labels) if axis in kept else 1 for axis, labels in new.axes.items()]
    return np.broadcast_to(array.reshape(shape), new.shape).ravel().tolist()


def _old_places(old: Labels, new: Labels) -> Ints | None:
    """Return where each new label was. Wholly new ones rename the old in order, and a mixture has no answer."""
    if len(old) != len(new):
        return None
    places = [old.find(label) for label in new]
    if all(place is None for place in places):
        return np.arange(len(new))
    return np.array(places) if len({*places} - {None}) == len(new) else None


def with_matrices_matched(parent: Mapping[str, Any], groups: Mapping[str, Any], origins: Origins) -> dict[str, Any]:
    """Return a child's `groups`, with the matrices that it keeps from its `parent`'s in the order of its own labels."""
    try:
        old, new = (read_groups(own, origins) for own in (parent, groups))
    except ModelError:  # It is reported later, with its place.
        return dict(groups)
    axes = {axis: dict(own) for axis, own in by_axis(groups).items()}
    for axis, inherited in by_axis(parent).items():
        if axis not in axes or old.axes[axis] == new.axes[axis]:
            continue
        own = axes[axis]
        for key in (key for key in (*MATRICES, "movement") if key in own and key in inherited):
            matrix = rates_in(own[key])
            if matrix is rates_in(inherited[key]) and not is_link_table(matrix):
                with blaming(origins, groups, axis, "names"):
                    matched = _matched(key, matrix, old.axes[axis], new.axes[axis])
                own[key] = matched if matrix is own[key] else {**own[key], "rates": matched}
    return axes[PLAIN_AXIS] if is_one_table(groups) else axes


def _matched(key: str, given: Any, old: Labels, new: Labels) -> Any:
    try:
        matrix = sparse_matrix(given, old)
    except ModelError:  # It may be meant for the child's groups.
        return given
    if (order := _old_places(old, new)) is not None:
        places = np.argsort(order)
        return SparseMatrix.of(matrix.size, places[matrix.rows], places[matrix.columns], matrix.values)
    if len(old) == len(new) and not _treats_all_alike(matrix):
        raise ModelError(
            f"the inherited {key} is for {listed(old)}, and only some of these names are kept. Give a new one."
        )
    return given


def _treats_all_alike(matrix: SparseMatrix) -> bool:
    is_own = matrix.rows == matrix.columns
    parts = (matrix.values[is_own], matrix.size), (matrix.values[~is_own], matrix.size * (matrix.size - 1))
    return all(len(entries) in (0, count) and len(np.unique(entries)) <= 1 for entries, count in parts)
