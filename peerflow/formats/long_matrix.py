"""A contact matrix with a row for each pair of groups."""

import re
from contextlib import suppress
from itertools import combinations

import numpy as np

from peerflow.formats.tables import is_total, usual_width, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.tables.selection import Selection, refuse_pooling, selected_rows
from peerflow.formats.tables.table import Table
from peerflow.model import age_bands, values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed

_OWN = re.compile(r"(?i)from|part(icipant)?([^a-z]|$)|contactor|respondent|ego|source|row|index|(^|_)i$")
_MET = re.compile(r"(?i)(^|[^a-z])to([^a-z]|$)|cnt|co?n?tactee|contact(ed|s)?([^a-z]|$)|alter|target|col|(^|_)j$")
_VALUE = re.compile(r"(?i)contacts|mean|value|rate")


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
            is_turned = _is_own(header[second]) > _is_own(header[first])
            return (second, first) if is_turned else (first, second)
    return None


def _is_own(heading: str) -> int:
    """Return 2 if a heading names those who have the contacts, 0 if those whom they meet, and else 1."""
    if _OWN.search(heading):
        return 2
    return 0 if _MET.search(heading) else 1


def _value_column(source: str, header: list[str], rows: list[Row], columns: list[int]) -> int:
    numeric = [column for column in columns if any(is_number(cells[column]) for _, cells in rows)]
    named = [column for column in numeric if _VALUE.search(header[column])] or numeric
    if len(named) != 1:
        found = listed(header[column] for column in named) or "none"
        raise ModelError(f"{source} has a row for each pair, so it needs one column of contacts, and has {found}.")
    return named[0]
