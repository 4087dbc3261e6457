"""Values that carry the names of their groups: a Series, a DataArray, a mapping, or a key such as `k[teen]`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.entries import is_schedule, schedule
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group, with_group
from peerflow.model.strata.group_values import in_each_group, per_group
from peerflow.model.strata.groups import OWN, Groups, Selection, as_groups

Part = tuple[str, Any]
"""A key such as "k[teen]", and its value."""


def members_of(key: str, groups: Sequence[str]) -> Ints:
    """Return the groups that a key such as "beta" or "beta[teen]" stands for."""
    return as_groups(groups).members(split_group(key)[1])


def by_specificity(keys: Iterable[str], groups: Sequence[str]) -> list[str]:
    """Return keys in the order in which they override each other: "q", "q[teen]", and then "q[teen, north]"."""

    def labels_in(key: str) -> int:
        with suppress(ModelError):
            return sum(label != OWN for label in as_groups(groups).selection(split_group(key)[1]))
        return 1

    return sorted(keys, key=labels_in)


def names_among(keys: Collection[str]) -> set[str]:
    """Return the names that keys such as "beta" and "beta[teen]" refer to."""
    return {split_group(key)[0] for key in keys}


def spelled_as_groups(key: str, groups: Sequence[str]) -> str:
    """Return a key such as "k[ Teen ]" with the model's own spelling of its group."""
    name, group = split_group(key)
    with suppress(ModelError):  # An unknown group is reported later, with its place.
        group = as_groups(groups).text_of(as_groups(groups).selection(group))
    return with_group(name, group)


def not_overridden(key: str, later: Collection[str], groups: Sequence[str]) -> list[str]:
    """Return what is left of a key beside those of a `later` layer: itself, some of its groups, or nothing."""
    groups = as_groups(groups)
    name, group = split_group(key)
    others = [own_group for own_name, own_group in map(split_group, later) if own_name == name]
    if None in others:
        return []
    is_left = np.ones(max(len(groups), 1), bool)
    for other in others:
        with suppress(ModelError):
            is_left[groups.members(other)] = False
    with suppress(ModelError):
        if others and not is_left[groups.members(group)].all():
            return [
                with_group(name, groups.text_of(own)) for own in _covering(is_left, groups.selection(group), groups)
            ]
    return [key]


def keys_covering(name: str, wanted: Flags, groups: Sequence[str]) -> list[str]:
    """Return a few keys, such as "k[teen]", that together stand for the `wanted` groups."""
    groups = as_groups(groups)
    return [with_group(name, groups.text_of(own)) for own in _covering(wanted, groups.everyone, groups)]


def _covering(wanted: Flags, within: Selection, groups: Groups) -> list[Selection]:
    """Return a few selections that together make up the `wanted` groups among those `within` one."""
    inside = wanted[groups.indices(within)]
    if inside.all() or not inside.any():
        return [within] if inside.any() else []
    axis = varying_axes(wanted, within, groups)[0]
    parts = ((*within[:axis], label, *within[axis + 1 :]) for label in range(groups.shape[axis]))
    return [selection for part in parts for selection in _covering(wanted, part, groups)]


def varying_axes(array: Floats | Flags, within: Selection, groups: Groups) -> list[int]:
    """Return the axes along which a value for each group differs, among the groups `within` a selection."""
    shape = [size if label == OWN else 1 for size, label in zip(groups.shape, within, strict=True)]
    inside = array[groups.indices(within)].reshape(shape)
    return [axis for axis in range(len(shape)) if (inside != inside.take([0], axis)).any()]


def assignments_left(assignments: Mapping[str, Any], later: Collection[str], groups: Sequence[str]) -> dict[str, Any]:
    """Return the initial assignments of those values that some `later` keys do not give."""
    in_order = by_specificity(assignments, groups)
    return {left: assignments[key] for key in in_order for left in not_overridden(key, later, groups)}


def values_left(entries: Mapping[str, Any], later: Collection[str], groups: Sequence[str]) -> dict[str, Any]:
    """Return those of some plain values that some `later` keys do not give."""
    found = {}
    for key in by_specificity(entries, groups):
        for left in not_overridden(key, later, groups):
            found[left] = entries[key] if left == key else value_for(left, _in_all(key, entries[key], groups), groups)
    return found


def _in_all(key: str, value: Any, groups: Sequence[str]) -> Any:
    """Return a key's value as one for all groups. Those that it leaves out have 0."""
    return value if split_group(key)[1] is None else _with_members(0.0, [(key, value)], as_groups(groups))


def value_for(key: str, whole: Any, groups: Sequence[str]) -> Any:
    """Return the part of a name's `whole` value that a key such as "k[teen]" stands for."""
    if split_group(key)[1] is None:
        return whole
    own = per_group(whole, groups)
    if not isinstance(own, tuple):
        return own
    part = [own[group] for group in members_of(key, groups)]
    return part[0] if len(set(part)) == 1 else part


def with_groups_merged(given: Mapping[str, Any], own: Mapping[str, Any], groups: Sequence[str]) -> dict[str, Any]:
    """Return `given` with plain names. A key such as "k[teen]" changes some groups of "k", as given or else its `own`.

    Of two keys that overlap, the one that names more labels wins.
    """
    groups = as_groups(groups)
    merged = {key: value for key, value in given.items() if split_group(key)[1] is None}
    parts: dict[str, list[Part]] = {}
    for key in by_specificity((key for key in given if key not in merged), groups):
        name, group = split_group(key)
        with about(f'"{key}"'):
            groups.selection(group)
            parts.setdefault(name if name in merged else values.choice("name", name, own), []).append((key, given[key]))
    for name, of_name in parts.items():
        refuse_overlaps([key for key, _ in of_name], groups)
        merged[name] = _with_parts(merged[name] if name in merged else own[name], of_name, groups)
    return merged


def refuse_overlaps(keys: Sequence[str], groups: Groups) -> None:
    """Refuse keys of one name that leave some group's value in doubt, as "k[teen]" and "k[north]" do."""
    labels = np.full(max(len(groups), 1), -1)
    rival = np.full(len(labels), -1)
    for index, key in enumerate(keys):
        selection = groups.selection(split_group(key)[1])
        members = groups.indices(selection)
        count = len(selection) - selection.count(OWN)
        rival[members[labels[members] == count]] = index
        rival[members[labels[members] < count]] = -1
        labels[members] = np.maximum(labels[members], count)
    if rival.max() >= 0:
        key = keys[rival.max()]
        group = groups[int(rival.argmax())]
        if len(members_of(key, groups)) == 1:
            raise ModelError(f'"{key}": this is given twice.')
        raise ModelError(f'"{key}": another key gives a value for "{group}" too. Give that group one of its own.')


def _with_parts(whole: Any, parts: list[Part], groups: Groups) -> Any:
    tables = [index for index, (_, value) in enumerate(parts) if is_schedule(value, groups)]
    if len(tables) + is_schedule(whole, groups) > 1:
        with about(f'"{parts[tables[-1]][0]}"'):
            raise ModelError("this parameter follows a table already. Give one table, with a column for each group.")
    if is_schedule(whole, groups):
        with about(f'"{parts[0][0]}"'):
            table = schedule(whole, groups)
        return table.keys() | {"values": [_with_members(row, parts, groups) for row in table.values]}
    if not tables:
        return _with_members(whole, parts, groups)
    (index,) = tables
    key, value = parts[index]
    with about(f'"{key}"'):
        table = schedule(value, groups.free_in(groups.selection(split_group(key)[1])))
    rows = [_with_members(whole, [*parts[:index], (key, row), *parts[index + 1 :]], groups) for row in table.values]
    return table.keys() | {"values": rows}


def _with_members(whole: Any, parts: list[Part], groups: Groups) -> list[float]:
    number = partial(values.number, finite=False)
    with about(f'"{parts[0][0]}"'):
        row = in_each_group(whole, groups, number)
    for key, value in parts:
        selection = groups.selection(split_group(key)[1])
        with about(f'"{key}"'):
            is_plain = OWN not in selection or isinstance(value, Real)
            row[groups.indices(selection)] = (
                number(value) if is_plain else per_group(value, groups.free_in(selection), number)
            )
    return list(row.tolist())
