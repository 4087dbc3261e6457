"""A value for each group, from any of the forms in which users hold one.

A value that is labelled with only some of the axes holds for all labels of the others.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, listed, unknown
from peerflow.model.strata.groups import OWN, PLAIN_AXIS, Groups, Labels, as_groups
from peerflow.model.values import PerGroup, is_list, labels_of

Check = Callable[[Any], float]
Column = tuple[object, Sequence[Any]]
"""Of a long table: its heading, which may name an axis, and a label in each row."""


def per_group(value: Any, groups: Iterable[str], check: Check = values.number) -> PerGroup:
    """Labelled values are matched to the groups by name. Labels that only count from 0 are none."""
    groups = as_groups(groups)
    if not is_list(value) and not is_by_group(value, groups):
        return check(value)
    if not groups:
        raise ModelError("expected one number. A list gives one for each group, and this model has no groups.")
    if is_long_table(value, groups):
        return tuple(_from_long_table(value, groups, check).tolist())
    if len(groups.axes) == 1:
        return _along_one_axis(value, groups, check)
    return tuple(_over_axes(value, groups, check).tolist())


def in_each_group(value: Any, groups: Groups, check: Check = values.number) -> Floats:
    """Return the same as an array. A model without groups counts as having one."""
    return np.array(np.broadcast_to(per_group(value, groups, check), max(len(groups), 1)))


def is_by_group(value: Any, groups: Iterable[str]) -> bool:
    """Tell whether a value is a mapping from labels, or from the names of axes."""
    groups = as_groups(groups)
    return isinstance(value, Mapping) and any(key in groups.axes or _is_label(key, groups) for key in value)


def is_long_table(value: Any, groups: Groups) -> bool:
    """Tell whether a value is a DataFrame or a mapping in which a column of labels is named after an axis."""
    if not (isinstance(value, Mapping) or hasattr(value, "columns")) or len(value.keys()) < 2:
        return False
    named = [key for key in value if Labels(groups.axes).find(key) is not None and not _is_label(key, groups)]
    return any(is_list(value[key]) for key in named)


def _is_label(key: object, groups: Groups) -> bool:
    with suppress(ModelError):
        return bool(groups.selection(_as_text(key)))
    return any(labels.find(key) is not None for labels in groups.axes.values())


def _as_text(key: object) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _along_one_axis(value: Any, groups: Groups, check: Check) -> tuple[float, ...]:
    if getattr(value, "shape", ())[1:] == (1,) and hasattr(value, "columns"):
        value = value.iloc[:, 0]
    (axis,) = groups.axes
    if isinstance(value, Mapping) and list(value) == [axis] and axis not in groups:
        return tuple(in_each_group(value[axis], groups, check).tolist())
    labels = list(map(str, labels_of(value)))
    places = [groups.find(label.removeprefix(f"{axis}=") if label not in groups else label) for label in labels]
    entries = list(value.values() if isinstance(value, Mapping) else getattr(value, "values", value))
    if len(places) == len(groups) == len(set(places) - {None}):
        entries = [entries[position] for position in np.argsort(np.array(places))]
    elif labels != [str(index) for index in range(len(labels))]:
        missing = [groups[index] for index in sorted(set(range(len(groups))).difference(places))]
        lack = f" There is no value for {listed(missing)}." if 0 < len(missing) < len(groups) else ""
        raise ModelError(f"the values are labelled {listed(labels)}, but the groups are {listed(groups)}.{lack}")
    if len(entries) != len(groups):
        raise ModelError(f"expected one number, or one for each of the {len(groups)} groups, not {len(entries)}.")
    return tuple(check(entry) for entry in entries)


def _over_axes(value: Any, groups: Groups, check: Check) -> Floats:
    if isinstance(value, Mapping):
        return _from_mapping(value, groups, check)
    if hasattr(value, "dims"):
        return _from_data_array(value, groups, check)
    if hasattr(value, "columns"):
        return _from_wide_table(value, groups, check)
    if hasattr(value, "iloc") and not (_only_counts(value.index) and value.index.name is None):
        return _from_columns(_levels(value.index), value.tolist(), groups, check)
    return _from_lists(list(value), groups, check)


def _only_counts(index: Any) -> bool:
    return bool(index.tolist() == list(range(len(index))))


def _levels(index: Any) -> list[Column]:
    return [(name, index.get_level_values(level).tolist()) for level, name in enumerate(index.names)]


def _from_lists(entries: list[Any], groups: Groups, check: Check) -> Floats:
    """Nested lists follow the order of the axes. A single list of all the groups is taken too."""
    first, *others = groups.axes
    is_flat = not any(is_list(entry) or isinstance(entry, Mapping) for entry in entries)
    if is_flat and len(entries) == len(groups):
        return np.array([check(entry) for entry in entries])
    if len(entries) != groups.shape[0] or (is_flat and len(entries) in groups.shape[1:]):
        sizes = " by ".join(f'{len(labels):,} for "{axis}"' for axis, labels in groups.axes.items())
        raise ModelError(
            f"expected one number, or nested lists of {sizes}, not a list of {len(entries):,}. For values along one "
            f'axis, use their labels, as in {{"{groups.axes[first][0]}": ...}}.'
        )
    inner = Groups({axis: groups.axes[axis] for axis in others})
    return np.concatenate([in_each_group(entry, inner, check) for entry in entries])


def _from_mapping(value: Mapping[Any, Any], groups: Groups, check: Check) -> Floats:
    """Each key selects some groups, and its value may differ along the axes that it leaves open."""
    first = next(iter(value))
    if len(value) == 1 and first in groups.axes and not _is_label(first, groups):
        along = in_each_group(value[first], Groups({first: groups.axes[first]}), check)
        return along[groups.along(groups.axis_named(first)).labels(len(groups))]
    axis = _only_axis_with(list(value), groups)
    found = np.zeros(len(groups))
    given = np.zeros(len(groups), np.int64)
    inner: dict[tuple[bool, ...], Groups] = {}
    for key, entry in value.items():
        selection = groups.selection(_as_text(key) if axis is None else f"{axis}={key}")
        open_axes = tuple(label == OWN for label in selection)
        if open_axes not in inner:
            inner[open_axes] = groups.free_in(selection)
        members = groups.indices(selection)
        found[members] = per_group(entry, inner[open_axes], check)
        given[members] += 1
    _check_complete(given, groups)
    return found


def _only_axis_with(labels: Sequence[Any], groups: Groups) -> str | None:
    """Return the axis that has all of some labels, if there is just one."""
    axes = [axis for axis, own in groups.axes.items() if all(own.find(label) is not None for label in labels)]
    return axes[0] if len(axes) == 1 else None


def _from_data_array(array: Any, groups: Groups, check: Check) -> Floats:
    columns = []
    for dimension, positions in zip(array.dims, np.indices(array.shape), strict=True):
        labels = labels_of(array.transpose(dimension, ...)) or list(groups.axes.get(dimension, Labels()))
        if len(labels) != array.sizes[dimension]:
            raise ModelError(f'the dimension "{dimension}" has no labels, and is not an axis of its length.')
        columns.append((dimension, np.array(labels, object)[positions.ravel()].tolist()))
    return _from_columns(columns, array.values.ravel().tolist(), groups, check)


def _from_wide_table(frame: Any, groups: Groups, check: Check) -> Floats:
    """Its rows are labelled with some axes, and its columns with others. A single column needs no label."""
    if len(frame.columns) == 1 and not _is_label(frame.columns[0], groups):
        return _over_axes(frame.iloc[:, 0], groups, check)
    if _only_counts(frame.index) and _only_counts(frame.columns) and not _is_label(0, groups):
        return _from_lists(frame.values.tolist(), groups, check)
    down = _levels(frame.index.repeat(len(frame.columns)))
    across = [(name, [*labels] * len(frame)) for name, labels in _levels(frame.columns)]
    return _from_columns(down + across, frame.values.ravel().tolist(), groups, check)


def _from_long_table(table: Any, groups: Groups, check: Check) -> Floats:
    axes = Labels(groups.axes)
    others = [heading for heading in table if axes.find(heading) is None]
    if len(others) != 1:
        raise ModelError(
            f"a long table has a column for each of some axes ({listed(axes)}), and one of values. This has "
            f"{listed(table)}."
        )
    if not all(is_list(table[heading]) and len(table[heading]) == len(table[others[0]]) for heading in table):
        raise ModelError("the columns of a long table must be lists of one length.")
    columns: list[Column] = [(heading, list(table[heading])) for heading in table if heading != others[0]]
    return _from_columns(columns, list(table[others[0]]), groups, check)


def _from_columns(columns: list[Column], entries: Sequence[Any], groups: Groups, check: Check) -> Floats:
    if len(columns) == 1 and len(groups.axes) > 1 and _names_groups(columns[0], groups):
        return np.array(_along_one_axis(dict(zip(columns[0][1], entries, strict=True)), as_groups([*groups]), check))
    by_axis: dict[str, Ints] = {}
    for heading, labels in columns:
        axis = _axis_of(heading, labels, groups)
        if axis in by_axis:
            raise ModelError(f'the values are labelled twice with the axis "{axis}".')
        by_axis[axis] = positions_of(labels, groups.axes[axis], axis)
    named = Groups({axis: labels for axis, labels in groups.axes.items() if axis in by_axis})
    places = np.ravel_multi_index([by_axis[axis] for axis in named.axes], named.shape)
    _check_complete(np.bincount(places, minlength=len(named)), named)
    found = np.zeros(len(named))
    found[places] = [check(entry) for entry in entries]
    shape = [size if axis in by_axis else 1 for axis, size in zip(groups.axes, groups.shape, strict=True)]
    return np.broadcast_to(found.reshape(shape), groups.shape).ravel()


def _names_groups(column: Column, groups: Groups) -> bool:
    labels = column[1]
    return len(set(labels)) == len(labels) > 0 and all(label in groups for label in labels)


def _axis_of(heading: object, labels: Sequence[Any], groups: Groups) -> str:
    axes = Labels(groups.axes)
    if (index := axes.find(heading)) is not None:
        return axes[index]
    distinct = list(dict.fromkeys(labels))
    matches = {axis: sum(own.find(label) is not None for label in distinct) for axis, own in groups.axes.items()}
    best = [axis for axis in axes if matches[axis] == max(matches.values())]
    if len(best) > 1:
        fault = f"belong to each of the axes {listed(best)}" if matches[best[0]] else "belong to no axis"
        raise ModelError(f"the labels {listed(distinct)} {fault}. Name their dimension after one of {listed(axes)}.")
    return best[0]


def positions_of(names: Sequence[Any], labels: Labels, axis: str = PLAIN_AXIS) -> Ints:
    """Return the index of each name among an axis's labels."""
    found = [labels.find(name) for name in names]
    if None in found:
        raise ModelError(unknown(axis, names[found.index(None)], labels))
    return np.array(found, np.int64)


def _check_complete(given: Ints, groups: Groups) -> None:
    """`given` tells how many values each group has."""
    if (given > 1).any():
        raise ModelError(f'"{groups[int(given.argmax())]}" has more than one value.')
    if not given.all():
        raise ModelError(f"there is no value for {listed(groups[index] for index in np.flatnonzero(given == 0))}.")
