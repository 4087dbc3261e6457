"""An xlsx workbook as rows of cells."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import respellings
from peerflow.formats.text import plain
from peerflow.model.errors import ModelError, listed, unknown, warn
from peerflow.model.values import matching

_MOST_CELLS = 20_000_000

Cells = list[tuple[int, tuple[Any, ...]]]


def workbook_rows(path: Path, data: bytes, sheet: str | int | None) -> list[Row]:
    """Return those of a sheet, or by default of the first visible one that holds a table."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and the like.
            sheets = _sheets(path, data, sheet)
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        cause = str(error).split("\n")[0].rstrip(".")
        raise ModelError(f"{path} is not a valid xlsx workbook ({cause}). Save it as .xlsx or as CSV.") from None
    tables = [name for name, rows in sheets.items() if sum(_filled(cells) > 1 for _, cells in rows) > 1]
    name = next(iter(tables or sheets), "")
    if tables[1:]:
        warn(f'{path}: the sheet "{name}" is read, and not {listed(tables[1:])}. To read another, give sheet.')
    rows = sheets.get(name, [])
    texts = {cell: " ".join(plain(cell).split()) for _, cells in rows for cell in cells if isinstance(cell, str)}
    spelled = respellings(texts.values(), points_in_doubt=False)
    width = max((len(row) for _, row in rows), default=0)
    texts = {cell: spelled.get(text, text) for cell, text in texts.items()}

    def as_text(cells: tuple[Any, ...]) -> list[str]:
        return [texts[cell] if isinstance(cell, str) else _text(cell) for cell in cells]

    return [(line, as_text(cells) + [""] * (width - len(cells))) for line, cells in rows]


def _sheets(path: Path, data: bytes, sheet: str | int | None) -> dict[str, Cells]:
    """Return the rows of one sheet, or of each that is visible, unless it is empty."""
    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > LARGEST_TABLE:
        raise ModelError(f"{path} unpacks to more than {LARGEST_TABLE // 10**6} MB, which is the most for a table.")
    books = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets
        for data_only in (True, False)
    )
    found: dict[str, Cells] = {}
    room = _MOST_CELLS
    pairs = {pair[0].title: pair for pair in zip(*books, strict=True)}
    visible = [name for name, pair in pairs.items() if pair[0].sheet_state == "visible"]
    for name in visible if sheet is None else [_sheet_named(path, sheet, list(pairs))]:
        values, formulas = pairs[name]
        values.reset_dimensions()  # Some programs write them wrongly.
        formulas.reset_dimensions()
        widest = 1
        for line, (cells, written) in enumerate(zip(values.rows, formulas.values, strict=True), start=1):
            widest = max(widest, len(cells))
            room -= widest
            if room < 0:
                raise ModelError(f"{path} has more than {_MOST_CELLS:,} cells. Delete any empty rows and columns.")
            for cell, formula in zip(cells, written, strict=True):
                if formula is not None and cell.value is None and cell.data_type != "str":
                    raise ModelError(
                        f"{path}, cell {cell.coordinate}: this formula has no value yet. Open the file in a "
                        "spreadsheet, and save it."
                    )
            if _filled(row := tuple(cell.value for cell in cells)):
                found.setdefault(values.title, []).append((line, row))
    return found


def _sheet_named(path: Path, sheet: str | int, names: list[str]) -> str:
    """A number is a sheet's name if it has one such as 2020, and else its place from 0, as in pandas."""
    name = matching(str(sheet), names)
    if name in names:
        return name
    if type(sheet) is int and 0 <= sheet < len(names):
        return names[sheet]
    raise ModelError(f"{path}: {unknown('sheet', sheet, names)}")


def _filled(cells: tuple[Any, ...]) -> int:
    return len(cells) - cells.count(None)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).removesuffix(".0")
