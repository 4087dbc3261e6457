"""Tables from CSV files, as text with line numbers."""

import csv
import io
import math
import re
from pathlib import Path

from peerflow.formats.files import read_text
from peerflow.model.errors import ModelError

Row = tuple[int, list[str]]
"""A line's number and its cells."""


def read_rows(path: Path) -> list[Row]:
    """Return the rows that are not empty. Cells may be set apart by tabs, semicolons or commas."""
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip()]
    delimiter = next((mark for mark in "\t;" if all(mark in line for line in lines)), ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ModelError(f"{path} is not a CSV file: {error}.") from None
    return [(line, row) for line, row in rows if any(row)]


def number_in(place: str, cell: str) -> float:
    """Return the finite number in a cell. `place` begins the message if there is none."""
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", cell) and math.isfinite(float(cell)):
        return float(cell)
    hint = " Use a point for decimals, and no mark between thousands." if "," in cell else ""
    kind = "finite number" if cell.lower().lstrip("+-") in ("nan", "inf") else "number"
    raise ModelError(f'{place}: "{cell}" is not a {kind}.{hint}')
