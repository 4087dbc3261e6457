"""A parameter's or a compartment's value in each group, from a long table in a file or in memory."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.headings import names_time
from peerflow.formats.tables.in_memory import frame_of, holds_records
from peerflow.formats.tables.label_columns import axis_columns, headed_by_axes, values_in
from peerflow.formats.tables.table import Table, names_a_file, open_table
from peerflow.model import values
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group
from peerflow.model.strata.group_values import per_group
from peerflow.model.strata.groups import PLAIN_AXIS, Groups

_EXTENSIONS = (".csv", ".tsv", ".txt", ".xlsx", ".gz")
_KEYS = ("file", "column", "select", "sheet")


def names_a_table(value: object) -> bool:
    """Tell whether a value is the path of a table."""
    return isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith(_EXTENSIONS))


def groups_open_in(key: str, groups: Groups) -> Groups:
    """Return the groups along which the value of a key such as "k[teen]" may differ."""
    with suppress(ModelError):  # An unknown label is reported later, with its place.
        return groups.free_in(groups.selection(split_group(key)[1]))
    return Groups()


def with_table_read(key: str, value: Any, groups: Groups, folder: Path, may_change: bool) -> Any:
    """Return a long table as a list with a value for each group, a path as `{"file": ...}`, and all else as it is.

    If the value `may_change` over time, a table with times is left for the reader of schedules.
    """
    entry = {"file": value} if names_a_table(value) else value
    own = groups_open_in(key, groups) if _could_be_table(entry) else Groups()
    if not own:
        return entry if may_change else value
    is_file = isinstance(entry, Mapping) and names_a_file(entry)
    keys = entry if is_file else {}
    if may_change and keys.keys() & {"between", "origin"}:
        return entry
    if not is_file and not _has_axis_columns(entry, own):
        return value
    table = open_table(keys.get("file", entry), "the table", folder, keys.get("sheet"))
    table = headed_by_axes(table, own)
    if may_change and _is_over_time(table, own):
        return entry
    for name in keys:
        values.choice("key", name, _KEYS)
    return values_in(table, split_group(key)[0], own, keys).tolist()


def plain_starts(initial: Any, groups: Groups, folder: Path = Path()) -> Any:
    """Return `initial` with its tables read and its labelled values as lists, which a result can record."""
    if not (groups and isinstance(initial, Mapping)):
        return initial
    found = {}
    for key, given in initial.items():
        with about(f'initial, "{key}"'):
            found[key] = with_table_read(str(key), given, groups, folder, may_change=False)
        with suppress(ModelError):  # Any fault is reported later, with its place.
            if values.labels_of(found[key]):
                found[key] = per_group(found[key], groups_open_in(str(key), groups), values.amount)
    return found


def _could_be_table(entry: Any) -> bool:
    is_file = isinstance(entry, Mapping) and names_a_file(entry)
    return is_file or hasattr(entry, "columns") or holds_records(entry)


def _has_axis_columns(entry: Any, groups: Groups) -> bool:
    """A table whose labels are all in its index is read with the other labelled values, unless it has several."""
    frame = frame_of(entry, "the table")
    headings = [str(name) for name in frame.columns]
    if any(heading in labels for heading in headings for labels in groups.axes.values()):
        return False
    is_wide = any(labels.find(heading) is not None for heading in headings for labels in groups.axes.values())
    index = [str(name) for name in frame.index.names] if len(headings) > 1 and not is_wide else []
    return bool(axis_columns([*headings, *index], groups))


def _is_over_time(table: Table, groups: Groups) -> bool:
    columns = axis_columns(table.header, groups)
    others = [column for column in range(len(table.header)) if column not in columns.values()]
    if not columns or any(names_time(table.header[column]) for column in others):
        return True
    if any(is_date(cell) for column in others for cell in table.column(column)[:1] if not cell.isdecimal()):
        return True
    labels = table.column(columns.get(PLAIN_AXIS, 0))
    return list(groups.axes) == [PLAIN_AXIS] and len({*labels}) < len(labels) and len(others) > 2
