"""Square matrices from tables."""

from collections.abc import Sequence

import numpy as np

from peerflow.formats.tables import is_total, usual_width, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_gap
from peerflow.formats.tables.numbers import is_number, number_in, truth_in
from peerflow.formats.tables.table import Table, counts_columns, counts_rows
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed


def square_part(table: Table) -> list[Row]:
    """Return the rows without titles. Of several rows of words at the top, only the last can be the labels."""
    if table.header:
        return _without_totals(table.as_grid())
    rows = _without_totals(without_titles(table.rows))
    while len(rows) > 2 and not any(map(_is_entry, rows[0][1][1:] + rows[1][1][1:])):
        rows = rows[1:]
    first = rows[0][1]
    has_row_numbers = len(rows) > 1 and not first[0] and counts_rows([cells[0] for _, cells in rows[1:]])
    if has_row_numbers and len(first) == len(rows) + 1:  # They stand before the labels.
        return [(line, cells[1:]) for line, cells in rows]
    return rows


def _without_totals(rows: list[Row]) -> list[Row]:
    if len(rows) > 3 and is_total(rows[-1][1][0]):
        rows = rows[:-1]
    if len(rows[0][1]) > 3 and is_total(rows[0][1][-1]):
        rows = [(line, cells[:-1] or [""]) for line, cells in rows]
    return rows


def _is_entry(cell: str) -> bool:
    return is_number(cell) or truth_in(cell) is not None or cell in ("", "NA")


def grid_in(table: Table, rows: list[Row], with_gaps: bool = False) -> tuple[list[str] | None, Floats]:
    """Return a square matrix of any size, and its labels if it has any: above its columns, beside its rows, or both.

    `with_gaps`, an empty cell of a file is 0, and any other without a value is NaN.
    """
    first = rows[0][1]
    width = usual_width(rows)
    for line, cells in rows[1:]:
        if len(cells) != width:
            raise ModelError(f"{table.place(line)}: expected {width} cells, but found {len(cells)}.")
    has_corner = len(first) == width - 1 or not is_number(first[0]) or bool(table.header)
    both = len(rows) == width > 1 and has_corner and _are_labels(first[1 - width :])
    above = both or (len(rows) == width + 1 and _are_labels(first))
    aside = both or (len(rows) == width - 1 > 1 and _are_labels([cells[0] for _, cells in rows]))
    body = rows[above:]
    size = width - aside
    stray_labels = not both and not any(map(_is_entry, [*first[1:], *(cells[0] for _, cells in rows)]))
    if len(body) != size or len(first) not in (size, width) or stray_labels:
        raise ModelError(f"{table.source} is not a square matrix: it has {len(rows)} rows of {width} cells.")
    of_rows = [cells[0] for _, cells in body]
    labels = first[-size:] if above else None
    if aside and (not above or (counts_columns(first[-size:]) and not _are_among(of_rows, first[-size:]))):
        labels = of_rows
    order = order_of(table.source, of_rows, labels) if aside and labels else range(size)

    def number(line: int, cell: str) -> float:
        if with_gaps and is_gap(cell):
            return 0.0 if not cell and table.is_file else np.nan
        truth = truth_in(cell)
        return number_in(table.place(line), cell) if truth is None else float(truth)

    ordered = [body[index] for index in order]
    return labels, np.array([[number(line, cell) for cell in cells[-size:]] for line, cells in ordered])


def _are_labels(cells: list[str]) -> bool:
    """Labels differ from each other, and any that is a number is a whole one."""
    return len({*cells} - {""}) == len(cells) and not any(is_number(cell) and float(cell) % 1 for cell in cells)


def _are_among(labels: Sequence[str], others: Sequence[str]) -> bool:
    return {*labels} <= {*others} or (counts_rows(labels) and others[0].isdigit())


def order_of(source: str, rows: list[str], columns: list[str]) -> list[int]:
    """Return the row that has each column's label."""
    rows = [values.matching(label, columns) for label in rows]
    if sorted(rows) != sorted(columns):
        if counts_rows(rows):
            return list(range(len(rows)))
        raise ModelError(f"{source} labels its rows {listed(rows)}, but its columns {listed(columns)}.")
    places = {label: index for index, label in enumerate(rows)}
    return [places[label] for label in columns]
