"""Values that carry the names of their groups: a Series, a DataArray, a mapping, or a key such as `k[teen]`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from peerflow.model import values
from peerflow.model.definition.entries import is_schedule, schedule
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group, with_group


def group_index(name: str, groups: Sequence[str]) -> int:
    return groups.index(values.choice("group", values.matching(name, groups), groups))


def names_among(keys: Collection[str]) -> set[str]:
    """Return the names that keys such as "beta" and "beta[teen]" refer to."""
    return {split_group(key)[0] for key in keys}


def spelled_as_groups(key: str, groups: Sequence[str]) -> str:
    """Return a key such as "k[ Teen ]" with the model's own spelling of its group."""
    name, group = split_group(key)
    return with_group(name, group and values.matching(group, groups))


def not_overridden(key: str, later: Collection[str], groups: Sequence[str]) -> list[str]:
    """Return what is left of a key beside those of a `later` layer: itself, some of its groups, or nothing."""
    name, group = split_group(spelled_as_groups(key, groups))
    others = (split_group(spelled_as_groups(other, groups)) for other in later)
    taken = {own_group for own_name, own_group in others if own_name == name}
    if None in taken or group in taken:
        return []
    if group is not None or not taken:
        return [key]
    return [with_group(name, own) for own in groups if own not in taken]


def assignments_left(assignments: Mapping[str, Any], later: Collection[str], groups: Sequence[str]) -> dict[str, Any]:
    """Return the initial assignments of those values that some `later` keys do not give."""
    in_order = sorted(assignments, key=lambda key: "[" in key)
    return {left: assignments[key] for key in in_order for left in not_overridden(key, later, groups)}


def values_left(entries: Mapping[str, Any], later: Collection[str], groups: tuple[str, ...]) -> dict[str, Any]:
    """Return those of some plain values that some `later` keys do not give."""
    found = {}
    for key in sorted(entries, key=lambda key: "[" in key):
        for left in not_overridden(key, later, groups):
            found[left] = entries[key] if left == key else value_for(left, entries[key], groups)
    return found


def value_for(key: str, whole: Any, groups: tuple[str, ...]) -> Any:
    """Return the part of a name's `whole` value that a key such as "k[teen]" stands for."""
    group = split_group(key)[1]
    if group is None:
        return whole
    own = values.per_group(whole, groups)
    return own[group_index(group, groups)] if isinstance(own, tuple) else own


def with_groups_merged(given: Mapping[str, Any], own: Mapping[str, Any], groups: tuple[str, ...]) -> dict[str, Any]:
    """Return `given` with plain names. A key such as "k[teen]" changes one group of "k", as given or else its `own`."""
    merged = {key: value for key, value in given.items() if split_group(key)[1] is None}
    seen = set()
    for key, value in given.items():
        name, group = split_group(key)
        if group is None:
            continue
        with about(f'"{key}"'):
            index = group_index(group, groups)
            if (name, index) in seen:
                raise ModelError("this is given twice.")
            seen.add((name, index))
            whole = merged[name] if name in merged else own[values.choice("name", name, own)]
            merged[name] = _with_one_group(whole, index, value, groups)
    return merged


def _with_one_group(whole: Any, index: int, value: Any, groups: tuple[str, ...]) -> Any:
    def replaced(row: Any, number: Any) -> list[Any]:
        row = values.per_group(row, groups, lambda entry: values.number(entry, finite=False))
        row = list(row) if isinstance(row, tuple) else [row] * len(groups)
        row[index] = values.number(number, finite=False)
        return row

    if is_schedule(whole, groups) and is_schedule(value, groups):
        raise ModelError("this parameter follows a table already. Give one table, with a column for each group.")
    if is_schedule(whole, groups):
        table = schedule(whole, groups)
        return table.keys() | {"values": [replaced(row, value) for row in table.values]}
    if is_schedule(value, groups):
        table = schedule(value, ())
        return table.keys() | {"values": [replaced(whole, number) for number in table.values]}
    return replaced(whole, value)
