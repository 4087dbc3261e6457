"""Values that carry the names of their groups: a Series, a DataArray, a mapping, or a key such as `k[teen]`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from peerflow.model import values
from peerflow.model.entries import is_schedule, schedule
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group


def group_index(name: str, groups: Sequence[str]) -> int:
    return groups.index(values.choice("group", values.matching(name, groups), groups))


def names_among(keys: Collection[str]) -> set[str]:
    """Return the names that keys such as "beta" and "beta[teen]" refer to."""
    return {split_group(key)[0] for key in keys}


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
