"""Long tables with a column of labels for each of some axes of a model's groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from peerflow.formats.tables import is_total, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import is_number, number_in, plain_numbers
from peerflow.formats.tables.selection import refuse_pooling, selected_rows
from peerflow.formats.tables.table import Table
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, about, listed, unknown
from peerflow.model.strata.groups import Groups, Labels


def places_among(cells: Sequence[str], labels: Labels, axis: str) -> Ints:
    """Return the index of each cell among an axis's labels. A code may have lost its zeros, or gained a ".0"."""
    places = {cell: labels.find(cell) for cell in dict.fromkeys(cells)}
    if lacking := [cell for cell, place in places.items() if place is None]:
        by_number: dict[float, int | None] = {}
        for index, label in enumerate(labels):
            if label.isdecimal():
                by_number[float(label)] = None if float(label) in by_number else index
        for cell in lacking:
            places[cell] = by_number.get(float(cell)) if is_number(cell) else None
            if places[cell] is None:
                raise ModelError(unknown(axis, cell, labels))
    return np.array([places[cell] for cell in cells], np.int64)


def axis_columns(header: Sequence[str], groups: Groups) -> dict[str, int]:
    """Return the column of each axis that has one, in the order of the axes."""
    headings = Labels(header)
    return {axis: column for axis in groups.axes if (column := headings.find(axis)) is not None}


def headed_by_axes(table: Table, groups: Groups) -> Table:
    """Return a table with a header, which in a file is the first row of several cells that names an axis."""

    def from_header(rows: list[Row]) -> list[Row]:
        tops = (index for index, (_, cells) in enumerate(rows) if len(cells) > 1 and axis_columns(cells, groups))
        return without_titles(rows[next(tops, 0) :])

    return table.headed(from_header)


def groups_of_rows(columns: Mapping[str, Sequence[str]], groups: Groups) -> tuple[Groups, Ints]:
    """Return the groups that some axes make alone, and the one that each row of their `columns` names."""
    named = Groups({axis: groups.axes[axis] for axis in columns})
    places = [places_among(cells, groups.axes[axis], axis) for axis, cells in columns.items()]
    return named, np.asarray(np.ravel_multi_index(places, named.shape))


def in_every_group(array: Floats, named: Groups, groups: Groups) -> Floats:
    """Repeat values whose last dimension runs over the groups of some axes, along the other axes."""
    shape = [size if axis in named.axes else 1 for axis, size in zip(groups.axes, groups.shape, strict=True)]
    leading = array.shape[:-1]
    return np.broadcast_to(array.reshape(*leading, *shape), (*leading, *groups.shape)).reshape(*leading, -1)


def values_in(table: Table, name: str, groups: Groups, keys: Mapping[str, Any]) -> Floats:
    """Return a value for each group, from a headed table that has a row for each combination of some axes' labels."""
    table = table.rectangular()
    header = list(table.header)
    columns = axis_columns(header, groups)
    if not columns:
        raise ModelError(
            f"{table.source} needs a column of labels that is named after an axis ({listed(groups.axes)}), and has "
            f"{listed(header)}."
        )
    kept, chosen = selected_rows(table.source, header, [cells for _, cells in table.rows], keys.get("select"))
    table = table._replace(rows=[table.rows[index] for index in kept])
    for axis, column in columns.items():
        totals = {label for label in {*table.column(column)} if is_total(label) and label not in groups.axes[axis]}
        table = table._replace(rows=[row for row in table.rows if row[1][column] not in totals])
    others = [column for column, own in enumerate(header) if own and column not in (*columns.values(), *chosen)]
    numeric = [column for column in others if any(map(is_number, table.column(column)))] or others
    value = column_of_values(table.source, {header[column]: column for column in numeric}, name, keys.get("column"))
    with about(table.source):
        named, places = groups_of_rows({axis: table.column(column) for axis, column in columns.items()}, groups)
    counts = np.bincount(places, minlength=len(named))
    if (counts > 1).any():
        refuse_pooling(table.source, header, [cells for _, cells in table.rows], places.tolist(), {*others} - {value})
        line = table.rows[np.flatnonzero(places == counts.argmax())[1]][0]
        raise ModelError(f'{table.place(line)}: "{named[int(counts.argmax())]}" has more than one value.')
    if not counts.all():
        lacking = listed(named[group] for group in np.flatnonzero(counts == 0))
        raise ModelError(f"{table.source}: there is no value for {lacking}.")
    numbers = plain_numbers(table.column(value))
    if numbers is None:
        numbers = np.array([number_in(table.place(line), cells[value]) for line, cells in table.rows])
    return in_every_group(numbers[np.argsort(places)], named, groups)


def column_of_values(source: str, columns: Mapping[str, int], name: str, wanted: object) -> int:
    """Return the column that is `wanted`; or else the one with the value's `name`, the only one, or "value"."""
    if wanted is not None:
        return columns[values.choice("column", values.matching(values.text(wanted), columns), columns)]
    for heading in (name, *(columns if len(columns) == 1 else ()), "value"):
        if (found := values.matching(heading, columns)) in columns:
            return columns[found]
    raise ModelError(
        f'{source} has no column "{name}", but {listed(columns) or "only labels"}. Choose one, as in '
        "{ file = ..., column = ... }."
    )
