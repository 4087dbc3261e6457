"""Square matrices from tables: as a grid, or with a row for each pair of groups."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from peerflow.formats.matrices.links import end_named, ends_named_in, is_own, words_in
from peerflow.formats.tables import is_total, usual_width, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_gap
from peerflow.formats.tables.numbers import is_number, number_in, truth_in
from peerflow.formats.tables.selection import Selection, refuse_pooling, selected_rows
from peerflow.formats.tables.table import Table, counts_columns, counts_rows
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition import age_bands
from peerflow.model.errors import ModelError, listed

_VALUE = re.compile(r"(?i)contacts|mean|value|rate")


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


def has_to_as_rows(table: Table, rows: list[Row], labels: list[str] | None) -> bool:
    """Tell whether a square table says that its rows are where links run to, as `pivot(index="to")` does."""
    if not labels:
        return False
    corner = rows[0][1][0] if len(rows[0][1]) == len(rows) == len(labels) + 1 else ""
    if (end := end_named(corner)) is None:
        return end_named(table.name_of_columns) == 0
    is_setting = bool({*words_in(corner)} & {"work", "workplace"}) and _are_age_bands(labels)
    return end == 1 and not is_setting


def _are_age_bands(labels: list[str]) -> bool:
    with suppress(ModelError):
        return not all(map(is_number, labels)) and None not in map(age_bands.first_age, labels)
    return False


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


def long_matrix(table: Table, select: Selection) -> tuple[list[str], Floats] | None:
    """Return the labels and the matrix, or None if the table is not in long form."""
    source = table.source
    if not table.header:
        table = table._replace(rows=without_titles(table.rows))
        top = table.rows[0][1]
        is_short = len(top) < usual_width(table.rows)
        is_stacked = top[-1] == "0" and top[0] not in table.column(0)[1:]  # pandas calls a Series without a name 0.
        has_numbers = any(map(is_number, top[:-1] if is_stacked else top))
        table = table if is_short or has_numbers else table.headed()
    has_header = bool(table.header)
    header = list(table.header) or [f"column {number + 1}" for number in range(len(table.rows[0][1]))]
    rows = [row for row in table.rows if not any(map(is_total, row[1]))]
    if len(header) < 3 or len(rows) < 3 or any(len(cells) != len(header) for _, cells in rows):
        return None
    if len(rows) <= len(header) and not has_header:
        return None
    if (ends := _ends(header, [cells for _, cells in rows])) is None:
        return None
    kept, chosen = selected_rows(source, header, [cells for _, cells in rows], select)
    rows = [rows[index] for index in kept]
    others = [column for column in range(len(header)) if column not in (*ends, *chosen) and header[column]]
    value = _value_column(source, header, rows, others)
    pairs = [(cells[ends[0]], cells[ends[1]]) for _, cells in rows]
    refuse_pooling(source, header, [cells for _, cells in rows], pairs, {*others} - {value})
    labels = list(dict.fromkeys(first for first, _ in pairs))
    with suppress(ModelError, TypeError):  # Bands are often sorted as text.
        labels = sorted(labels, key=age_bands.first_age)  # type: ignore[arg-type]
    places = {label: index for index, label in enumerate(labels)}
    matrix = np.full((len(labels), len(labels)), np.nan)
    for (line, cells), pair in zip(rows, pairs, strict=True):
        place = tuple(places[values.choice("group", values.matching(label, places), places)] for label in pair)
        if not np.isnan(matrix[place]):
            raise ModelError(f"{table.place(line)}: the pair {listed(pair)} comes twice.")
        matrix[place] = number_in(table.place(line), cells[value])
    if np.isnan(matrix).any():
        lacking = np.argwhere(np.isnan(matrix))[0]
        raise ModelError(
            f"{source} has no row for the pair {listed(labels[index] for index in lacking)}. If none meet, write 0."
        )
    return labels, matrix


def _ends(header: list[str], rows: list[list[str]]) -> tuple[int, int] | None:
    """Return the columns of those who have the contacts, and of those whom they meet. Both hold every label again."""
    labels = [{cells[column] for cells in rows} for column in range(len(header))]
    for first, second in combinations(range(len(header)), 2):
        size = len(labels[first])
        pairs = {(cells[first], cells[second]) for cells in rows}
        is_fraction = any(is_number(label) and float(label) % 1 for label in labels[first])
        if (
            labels[first] == labels[second]
            and len(pairs) > size > 1
            and not is_fraction
            and len(rows) + 1 != len(header)
        ):
            is_turned = is_own(header[second]) > is_own(header[first])
            is_turned |= ends_named_in([header[first], header[second]]) == (1, 0)
            return (second, first) if is_turned else (first, second)
    return None


def _value_column(source: str, header: list[str], rows: list[Row], columns: list[int]) -> int:
    numeric = [column for column in columns if any(is_number(cells[column]) for _, cells in rows)]
    named = [column for column in numeric if _VALUE.search(header[column])] or numeric
    if len(named) != 1:
        found = listed(header[column] for column in named) or "none"
        raise ModelError(f"{source} has a row for each pair, so it needs one column of contacts, and has {found}.")
    return named[0]
