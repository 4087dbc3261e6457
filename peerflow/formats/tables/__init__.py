"""Users' files as rows of text, and the titles and notes around them. `table.open_table` is the way in."""

import re
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import LARGEST_TABLE, read_bytes
from peerflow.formats.other_formats import refuse_other_formats
from peerflow.formats.tables.delimited import Row, delimited_rows
from peerflow.formats.tables.numbers import is_number
from peerflow.formats.text import decoded, plain
from peerflow.model.errors import ModelError

__all__ = [
    "Row",
    "cell_text",
    "is_note",
    "is_total",
    "read_rows",
    "trimmed",
    "usual_width",
    "without_titles",
]

_WORKBOOK = b"PK\x03\x04"
_NOTE = re.compile(r"(?i)((foot)?notes?|sources?)\s*:|[*\u2020\u2021]+\s*[^\W\d_]{2}|---+$")
_TOTAL = re.compile(r"(?i)((grand |sub-?)?totals?( [\w ,()-]+)?|sum|all (ages|years|months|persons|people)):?\*?")


def read_rows(path: Path, header_in_comment: bool = False, sheet: str | int | None = None) -> list[Row]:
    """Return the rows that are not empty, of a text file or an xlsx workbook. There is at least one.

    With `header_in_comment`, a comment is kept if it stands above numbers and is as wide, as NumPy writes it.
    """
    data = read_bytes(path, LARGEST_TABLE)
    refuse_other_formats(path, data)
    if data.startswith(_WORKBOOK):
        from peerflow.formats.tables.workbook import workbook_rows

        rows = workbook_rows(path, data, sheet)
    elif sheet is not None:
        raise ModelError(f"sheet is for a workbook, and {path} is none.")
    else:
        rows = delimited_rows(path, plain(decoded(path, data)), header_in_comment)
    if not (rows := trimmed([(line, cells) for line, cells in rows if any(cells)])):
        raise ModelError(f"{path} is empty.")
    return rows


def cell_text(cell: Any) -> str:
    """Return a value of Python, NumPy or pandas as a file would have it. A missing one is empty."""
    if type(cell) in (str, int, float):
        return str(cell).strip() if cell == cell else ""
    import pandas

    if cell is pandas.NaT or cell is np.ma.masked or pandas.isna(cell) is True:
        return ""
    if isinstance(cell, pandas.Period):
        cell = cell.start_time
    if isinstance(cell, datetime | np.datetime64):
        return str(pandas.Timestamp(cell).tz_localize(None)).removesuffix(" 00:00:00")
    return str(pandas.Timedelta(cell) if isinstance(cell, timedelta | np.timedelta64) else cell).strip()


def trimmed(rows: list[Row]) -> list[Row]:
    """Return the rows without any empty columns at either side."""
    if not any(any(cells) for _, cells in rows) or (rows[0][1][0] and any(cells[-1] for _, cells in rows)):
        return rows
    left = min(next(column for column, cell in enumerate(cells) if cell) for _, cells in rows if any(cells))
    right = max(_reach(cells) for _, cells in rows)
    return [(line, cells[left:right] or [""]) for line, cells in rows]


def usual_width(rows: list[Row]) -> int:
    return max(Counter(len(cells) for _, cells in rows).items(), key=lambda tally: tally[::-1])[0]


def without_titles(rows: list[Row]) -> list[Row]:
    """Return a table whose rows are all as wide, without the lines of words above it and the notes below."""
    first = 0
    end = len(rows)
    width = usual_width(rows)
    while width > 1 and first < end - 1 and _is_title(rows[first][1], width):
        first += 1
    while width > 1 and first < end - 1 and is_note(rows[end - 1][1]):
        end -= 1
    return trimmed(rows[first:end])


def is_note(cells: list[str]) -> bool:
    """Tell whether a row is some words in its first cell, such as "Source: the 2020 census"."""
    if _NOTE.match(cells[0]):  # It may hold commas.
        return True
    return not any(cells[1:]) and bool(re.search(r"[^\W\d_]{2}.*:|([^\W\d_]{2}\S*\s+(\S+\s+)*){2}\S", cells[0][:80]))


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def _is_title(cells: list[str], width: int) -> bool:
    """A header may lack the first cell, as R writes it."""
    if _reach(cells) == 1:
        return not is_number(cells[0])
    is_data = all(is_number(cell) or cell == "NA" for cell in cells[1:] if cell)
    return not is_data and not width - 1 <= _reach(cells) <= width


def _reach(cells: list[str]) -> int:
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)
