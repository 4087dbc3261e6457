"""An age pyramid: how many people there are of each age, down a table or across it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.tables import is_total, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.headings import names_time
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.tables.table import Table, counts_rows, open_table, warn_of_guess
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition import age_bands
from peerflow.model.errors import ModelError, about, listed, warn

_FEWEST_SINGLE_AGES = 30
"""A pyramid with fewer rows that count from 0 or 1 is only numbered."""
_UNSTATED = re.compile(r"(?i)(age )?(not (stated|known|specified|reported)|unknown|unspecified|y?_?unk)( age)?")
_AGE = re.compile(r"(?i)((lower[ _.])?ages?|agegr(ou)?p)((\b|_)\D*)?")
_PEOPLE = re.compile(r"(?i)pop(ulation)?(total)?|people|persons|count|n|value|obs_value|total")
_OLDEST = 130


def read_pyramid(source: Any, names: Sequence[str] | None, size: int, folder: Path) -> tuple[Floats | None, Floats]:
    """Return its edges, or None if it has the `size` rows of a matrix whose groups have the `names`; and its counts."""
    table = open_table(source, "the pyramid", folder)
    labels, amounts = _ages_and_people(table, names or ())
    labels = [values.matching(label, names or ()) for label in labels]
    with about(table.source):
        counts = np.array([values.amount(count) for count in amounts])
        if not counts.any():
            raise ModelError("expected a number of people for each age, and some above 0.")
        if names and sorted(labels) == sorted(names) and len(labels) == size:
            return None, counts[[labels.index(name) for name in names]]
        labels = [f"{float(label):g}" if is_number(label) else label for label in labels]
        if len(counts) == size and counts_rows(labels):
            return None, counts
        if labels and None not in map(age_bands.first_age, labels):  # Bands are often sorted as text.
            order = np.argsort([age_bands.first_age(label) or 0 for label in labels], kind="stable")
            labels = [labels[index] for index in order]
            counts = counts[order]
        if not labels or (edges := age_bands.edges_of(labels)) is None:
            raise ModelError(f'expected {size} numbers, one for each row of the matrix, or ages such as "0-4".')
        if counts_rows(labels) and len(labels) < _FEWEST_SINGLE_AGES:
            raise ModelError(f"its {len(labels)} rows are numbered, and the matrix has {size}. Label them with ages.")
    return edges, counts


def _ages_and_people(table: Table, names: Sequence[str]) -> tuple[list[str], list[float]]:
    """There are no ages if the table is only a column of numbers."""
    if not table.header:
        table = table._replace(rows=without_titles(table.rows))
        top = table.rows[0][1]
        if table.rows[1:] and (_is_heading(top) or (len(top) > 2 and _ages_across(top, names))):
            table = table.headed(_from_the_header)
    if len(table.header) > 1 and (across := _ages_across(table.header, names)):
        table = _turned(table, across)
    elif table.row_labels and (len(table.header) == 1 or not _has_ages(table)):
        table = table.with_labels_as("age")
    if len(table.header) > 1:
        table = _in_two_columns(table.rectangular())
    for line, cells in table.rows:
        if _UNSTATED.fullmatch(cells[0]):
            warn(f'{table.place(line)}: those whose age is "{cells[0]}" are left out.')
    rows = [(line, cells) for line, cells in table.rows if not (is_total(cells[0]) or _UNSTATED.fullmatch(cells[0]))]
    for line, cells in rows:
        if len(cells) != len(rows[0][1]) or len(cells) > 2:
            raise ModelError(f"{table.place(line)}: expected an age and a number of people, not {len(cells)} cells.")
    counts = [number_in(table.place(line), cells[-1]) for line, cells in rows]
    return [cells[0] for _, cells in rows if len(cells) > 1], counts


def _is_heading(cells: list[str]) -> bool:
    """The people's heading may be a year, or the 0 that pandas gives a Series."""
    return not is_number(cells[0][:1]) and (not is_number(cells[-1]) or not cells[0] or bool(_AGE.fullmatch(cells[0])))


def _from_the_header(rows: list[Row]) -> list[Row]:
    while rows[2:] and _is_heading(rows[1][1]) and not any(map(is_number, rows[1][1])):
        rows = rows[1:]
    return rows


def _has_ages(table: Table) -> bool:
    return any(map(_AGE.fullmatch, table.header)) or len(table.header) == 2


def _ages_across(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the columns that are headed by ages or by the groups' names, if there are several."""

    def is_age(heading: str) -> bool:
        ages = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", heading)]
        return values.matching(heading, names) in names or (bool(ages) and max(ages) <= _OLDEST)

    columns = [column for column, heading in enumerate(header) if is_age(heading)]
    is_numbered_pair = list(header) in (["0", "1"], ["V1", "V2"])
    return columns if len(columns) > 1 and not is_numbered_pair else []


def _turned(table: Table, across: list[int]) -> Table:
    table = table.rectangular()
    if len(table.rows) != 1:
        raise ModelError(f"{table.source} has its ages across the top, and {len(table.rows):,} rows. Keep only one.")
    line, cells = table.rows[0]
    return Table(table.source, table.noun, [(line, [table.header[column], cells[column]]) for column in across])


def _in_two_columns(table: Table) -> Table:
    """Of more, those that say the same in every row, such as a country and a year, are passed over."""
    header = table.header
    varying = [column for column in range(len(header)) if len(header) == 2 or len({*table.column(column)}) > 1]
    age = next((column for column in varying if _AGE.fullmatch(header[column])), min(varying, default=0))
    others = [column for column in varying if column != age]
    named = [column for column, name in enumerate(header) if column != age and _PEOPLE.fullmatch(name)]
    people = named or [column for column in others if not names_time(header[column])]
    if len(people) != 1 or len({*table.column(age)}) < len(table.rows):
        raise ModelError(
            f"{table.source}: expected an age and a number of people, with one row for each age, but found the columns "
            f"{listed(header)}."
        )
    if ignored := [header[column] for column in others if column not in people]:
        used = f'"{header[age]}" is read as the age, and "{header[people[0]]}" as the people'
        warn_of_guess(table, used, ignored, "To choose, keep two columns.")
    rows = [(line, [cells[age], cells[people[0]]]) for line, cells in table.rows]
    return table._replace(header=[header[age], header[people[0]]], rows=rows)
