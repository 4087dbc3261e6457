"""Square matrices from tables."""

from pathlib import Path

import numpy as np

from peerflow.formats.tables import usual_width, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed


def square_part(rows: list[Row]) -> list[Row]:
    """Return the rows without titles. Of several rows of words at the top, only the last can be the labels."""
    rows = without_titles(rows)
    while len(rows) > 2 and not any(is_number(cell) for _, cells in rows[:2] for cell in cells) and all(rows[1][1][1:]):
        rows = rows[1:]
    return rows


def grid_in(path: Path, rows: list[Row], blank: float | None = None) -> tuple[list[str] | None, Floats]:
    """Return a square matrix of any size, and its labels if it has any: above its columns, beside its rows, or both.

    An empty cell is `blank`, if that is given.
    """
    first = rows[0][1]
    width = usual_width(rows)
    for line, cells in rows[1:]:
        if len(cells) != width:
            raise ModelError(f"{path}, line {line}: expected {width} cells, but found {len(cells)}.")
    both = (
        len(rows) == width and (len(first) == width - 1 or not is_number(first[0])) and _are_labels(first[1 - width :])
    )
    above = both or (len(rows) == width + 1 and _are_labels(first))
    aside = both or (len(rows) == width - 1 > 1 and _are_labels([cells[0] for _, cells in rows]))
    body = rows[above:]
    size = width - aside
    stray_labels = not both and not any(map(is_number, [*first[1:], *(cells[0] for _, cells in rows)]))
    if len(body) != size or len(first) not in (size, width) or stray_labels:
        raise ModelError(f"{path} is not a square matrix: it has {len(rows)} rows of {width} cells.")
    labels = None
    if above:
        labels = first[-size:]
    elif aside:
        labels = [cells[0] for _, cells in body]
    order = order_of(path, [cells[0] for _, cells in body], labels) if both and labels else range(size)

    def number(line: int, cell: str) -> float:
        return blank if blank is not None and not cell else number_in(f"{path}, line {line}", cell)

    ordered = [body[index] for index in order]
    return labels, np.array([[number(line, cell) for cell in cells[-size:]] for line, cells in ordered])


def _are_labels(cells: list[str]) -> bool:
    """Labels differ from each other, and any that is a number is a whole one."""
    return len({*cells} - {""}) == len(cells) and not any(is_number(cell) and float(cell) % 1 for cell in cells)


def order_of(path: object, rows: list[str], columns: list[str]) -> list[int]:
    """Return the row that has each column's label."""
    rows = [values.matching(label, columns) for label in rows]
    if sorted(rows) != sorted(columns):
        if rows in ([str(first + number) for number in range(len(rows))] for first in (0, 1)):  # As R numbers them.
            return list(range(len(rows)))
        raise ModelError(f"{path} labels its rows {listed(rows)}, but its columns {listed(columns)}.")
    places = {label: index for index, label in enumerate(rows)}
    return [places[label] for label in columns]
