"""Where a list of ties begins and ends in its file, and whether it has a header."""

import re
from collections.abc import Sequence

from peerflow.formats.networks.tie_columns import HEADINGS, ends_in, named_ends_in
from peerflow.formats.networks.time_stamps import time_column
from peerflow.formats.tables import is_note, is_total, trimmed
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.numbers import is_number
from peerflow.formats.tables.table import Table
from peerflow.model.errors import ModelError, listed, warn

_MOST_TITLES = 30


def with_any_header(table: Table, is_headed: bool | None, names: Sequence[str]) -> Table:
    """Return the rows of ties, under their header if they have one. A row that has the `names` is one."""
    if table.header:
        return table
    wanted = {name.lower() for name in names}
    rows = table.rows
    top = next(
        (index for index, (_, cells) in enumerate(rows[:_MOST_TITLES]) if wanted & {*map(str.lower, cells)}), None
    )
    if table.is_file:
        rows = _ties_part(table.source, rows) if top is None else _without_notes(table.source, rows[top:])
    if is_headed is None:
        is_headed = top is not None or (_has_header(table.source, rows) if table.is_file else bool(ends_in(rows[0][1])))
    header = rows[0][1] if is_headed else []
    if again := [
        line for line, cells in rows[is_headed:] if cells[0].isalpha() and (cells == header or ends_in(cells))
    ]:
        raise ModelError(f"{table.place(again[0])}: this looks like a header. There can be one, above all the ties.")
    return table.headed(lambda _: rows) if is_headed else table._replace(rows=rows)


def _begins_with_value(cells: list[str]) -> bool:
    return is_number(cells[0]) or cells[0] in ("NA", "-Inf", "-inf")


def header_among(rows: list[Row]) -> list[Row]:
    """Return the rows from an unmistakable header on, or none."""
    found = []
    for index, (_, cells) in enumerate(rows[:_MOST_TITLES]):
        if is_number(cells[0]):
            break
        named = [cell for cell in cells[:2] if HEADINGS.fullmatch(cell)]
        if ends_in(cells) or (len(named) == 2 and not re.search(r"(?i)\d$|[ _.][ab]$", named[0])):
            found = rows[index:]
            if index + 1 < len(rows) and not ends_in(rows[index + 1][1]):  # A title may say "from ... to".
                break
    return found


def _ties_part(path: str, rows: list[Row]) -> list[Row]:
    """Return the rows without titles and notes. These are words where people are numbers, or stand above a header."""
    headed = header_among(rows)
    rows = _without_notes(path, headed or rows)
    numbered = next((index for index, (_, cells) in enumerate(rows) if _begins_with_value(cells)), 0)
    has_ties_above = headed and any(is_number(cell) for _, cells in rows[1:numbered] for cell in cells)
    if (
        0 < numbered < _MOST_TITLES
        and not has_ties_above
        and all(_begins_with_value(cells) for _, cells in rows[numbered:] if cells[0])
    ):
        last = [*filter(None, rows[numbered - 1][1])]
        width = max(len(cells) for _, cells in rows[numbered:])
        is_worded = not (rows[numbered - 1][1][0] and any(map(is_number, last)))
        is_header = len(last) > 1 and width - 1 <= len(rows[numbered - 1][1]) and is_worded
        if headed and numbered == 2 and len(rows[0][1]) == len(rows[1][1]) and not header_among(rows[1:]):
            warn(f"{path}, line {rows[1][0]}: {listed(rows[1][1])} are left out, as units below the header.")
            rows = [rows[0], *rows[2:]]
        else:
            rows = rows[numbered - is_header :]
    while rows[1:] and is_note(rows[0][1]):
        _leave_out(path, rows.pop(0), rows)
    if (
        rows[1:]
        and not any(rows[0][1][1:])
        and not is_number(rows[0][1][0])
        and all(any(cells[1:]) for _, cells in rows[1:])
    ):
        warn(f'{path}, line {rows[0][0]}: "{rows[0][1][0]}" is read as a person. If it is a title, begin it with #.')
    return trimmed(rows)


def _without_notes(path: str, rows: list[Row]) -> list[Row]:
    rows = list(rows)
    while rows[1:] and (is_note(rows[-1][1]) or is_total(rows[-1][1][0])):
        _leave_out(path, rows.pop(), rows)
    return rows


def _leave_out(path: str, row: Row, rest: list[Row]) -> None:
    if any(is_note(cells[:1]) for _, cells in rest if any(cells[1:])):  # Other people have such long names.
        warn(f'{path}, line {row[0]}: "{row[1][0]}" is left out as a note. If it is a person, move it further in.')


def _has_header(path: str, rows: list[Row]) -> bool:
    line, first = rows[0]
    rest = [cells for _, cells in rows[1:]]
    if ends_in(first) or (time_column(first, rows) is not None and not any(map(is_number, first))):
        return True
    if not first[0] and all(first[1:]):  # It stands above row numbers.
        return True
    others = {cell for cells in rest for cell in cells[:2]}
    if any(cell in others or is_number(cell) for cell in first[:2]):
        return False
    if any(HEADINGS.fullmatch(cell) and not cell[-1].isdigit() for cell in first[:2]):
        return True
    is_unlike_the_names = all(len(name) > 1 for name in others) and not any(cell[-1:].isdigit() for cell in first)
    if rest and named_ends_in(first) and is_unlike_the_names:
        return True
    for column, cell in enumerate(first):
        below = [cells[column] for cells in rest if cells[column:] and not is_nobody(cells[column])]
        if below and not is_number(cell) and all(map(is_number, below)):
            return True
    if len(rest) > 5:
        warn(f"{path}, line {line}: {listed(first[:2])} are read as people. If they are headings, give header.")
    return False
