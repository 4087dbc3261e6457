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
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
MISSING = ("", "na", "n/a", "nan", "null", ".", "#n/a")
"""How programs write a cell that has no value, in lower case."""


def read_rows(path: Path, loose: bool = False) -> list[Row]:
    """Return the rows that are not empty. Cells may be set apart by tabs, semicolons or commas.

    In a `loose` table they may be set apart by spaces too, a row may have one cell, and # or % begins a comment line.
    """
    lines = ["" if loose and re.match(r"\s*(%|#(?![,;\t]))", line) else line for line in read_text(path).split("\n")]
    filled = [line.strip(" ") for line in lines if line.strip()]
    delimiter = next((mark for mark in "\t;" if all(mark in line for line in filled)), ",")
    if loose:
        bare = [re.sub(r'"[^"]*"', "", line) for line in filled[:1000]]
        counts = {mark: sum(mark in line for line in bare) for mark in "\t;, "}
        delimiter = next((mark for mark in counts if 2 * counts[mark] >= max(*counts.values(), 1)), " ")
        lines = [line.replace("\t", " ").strip() for line in lines] if delimiter == " " else lines
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ModelError(f"{path} is not a CSV file: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    while loose and rows and all(row[-1] == "" for _, row in rows):  # Each line ends in a comma.
        rows = [(line, row[:-1]) for line, row in rows]
    return rows


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and math.isfinite(float(cell))


def number_in(place: str, cell: str) -> float:
    """Return the finite number in a cell. `place` begins the message if there is none."""
    if is_number(cell):
        return float(cell)
    hint = " Use a point for decimals, and no mark between thousands." if "," in cell else ""
    kind = "finite number" if cell.lower().lstrip("+-") in ("nan", "inf") else "number"
    raise ModelError(f'{place}: "{cell}" is not a {kind}.{hint}')
