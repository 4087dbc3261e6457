"""Influence and contact matrices from CSV files."""

from collections.abc import Sequence
from pathlib import Path

from peerflow.formats.tables import number_in, read_rows
from peerflow.model.errors import ModelError, listed


def read_matrix(path: Path, groups: Sequence[str]) -> list[list[float]]:
    """Return a square matrix in the order of `groups`.

    The file holds numbers alone, or has the groups' names above its columns, and perhaps beside its rows.
    """
    numbered = read_rows(path)
    size = len(groups)
    if len(numbered) not in (size, size + 1):
        raise ModelError(
            f"{path} has {len(numbered)} rows. Expected one for each of the {size} groups, and perhaps a header."
        )

    header = numbered.pop(0)[1] if len(numbered) > size else None
    labelled_rows = header is not None and len(numbered[0][1]) == size + 1
    for line, row in numbered:
        if len(row) != size + labelled_rows:
            raise ModelError(f"{path}, line {line}: expected {size + labelled_rows} cells, but found {len(row)}.")
    columns = _order(path, header[-size:], groups, "columns") if header else list(range(size))
    # Rows without labels are in the same order as the columns.
    order = _order(path, [row[0] for _, row in numbered], groups, "rows") if labelled_rows else columns
    matrix = [[number_in(f"{path}, line {line}", cell) for cell in row[-size:]] for line, row in numbered]
    return [[matrix[row][column] for column in columns] for row in order]


def _order(path: Path, labels: list[str], groups: Sequence[str], what: str) -> list[int]:
    if sorted(labels) != sorted(groups):
        raise ModelError(f"{path} labels its {what} {listed(labels)}, but the groups are {listed(groups)}.")
    return [labels.index(group) for group in groups]
