"""The one way in for users' tables, whether they are in files or in memory."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.tables import read_rows, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.in_memory import frame_of, lacks_labels, rows_of_array, rows_of_frame
from peerflow.model.errors import ModelError, listed, warn

Sheet = str | int | None
"""The name of a workbook's sheet, or its place from 0."""

_UNNAMED = re.compile(r"(Unnamed: \d+|\.\.\.\d+|_?rownames?_?|Row\.names)?")
"""What pandas and R call a column that has no heading."""
_COUNTER = ("X", "index", "level_0", "#")
"""These head row numbers only if they stand above numbers that count the rows."""


class Table(NamedTuple):
    """Rows of text, in which numbers are spelled as Python spells them."""

    source: str
    """What messages call it."""
    noun: str
    """And what they call a row."""
    rows: list[Row]
    header: Sequence[str] = ()
    """Empty for a file or an array, until `headed` has found it."""
    row_labels: Mapping[int, str] | None = None
    """For each row's number, its label in a DataFrame's index or in a first column without a heading."""
    label_heading: str = ""
    """What stood above those, such as R's "X"."""
    is_indexed: bool = False
    """Whether the first column is a DataFrame's index, which has a name."""
    name_of_columns: str = ""
    """What a DataFrame says that its headings are, as after `pivot`."""

    @property
    def is_file(self) -> bool:
        return self.noun == "line"

    def place(self, line: int) -> str:
        return f"{self.source}, {self.noun} {line}"

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    @property
    def labels(self) -> list[str]:
        """Those of the rows, or none. They may only count the rows, or be the people or the times."""
        return [self.row_labels[line] for line, _ in self.rows] if self.row_labels else []

    def headed(self, from_header: Callable[[list[Row]], list[Row]] = without_titles) -> "Table":
        """Return the table with a header. If it has none yet, that is the first of the rows `from_header`."""
        if self.header:
            return self
        (_, header), *rows = from_header(self.rows)
        return self._with_header(header, rows)

    def _with_header(self, header: list[str], rows: list[Row]) -> "Table":
        labels = [cells[0] for _, cells in rows]
        lacks_a_heading = all(len(cells) == len(header) + 1 and cells[-1] for _, cells in rows)
        if lacks_a_heading and len(rows) > 1 and labels == _counting(1, len(rows)):
            warn(
                f"{self.source} has one heading too few, so its first column is taken for R's row numbers, and the "
                f"rest for {listed(header)}. If that is wrong, give each column a heading."
            )
            header = ["", *header]
        is_counter = header[0] in _COUNTER and "Y" not in header and len(rows) > 1 and counts_rows(labels)
        if len(header) < 2 or not (is_counter or (_UNNAMED.fullmatch(header[0]) and any(labels))):
            return self._replace(header=header, rows=rows)
        if header[0] == header[1] == "" and not counts_rows(labels):  # Levels of an index, which have no names.
            return self._replace(header=["row", "column", *header[2:]], rows=rows)
        inner = self._with_header(header[1:], [(line, cells[1:] or [""]) for line, cells in rows])
        if inner.row_labels:
            return inner
        return inner._replace(row_labels={line: cells[0] for line, cells in rows}, label_heading=header[0])

    def with_labels_as(self, heading: str) -> "Table":
        """Return the table with its rows' labels as a first column."""
        rows = [(line, [label, *cells]) for label, (line, cells) in zip(self.labels, self.rows, strict=True)]
        return self._replace(header=[heading, *self.header], rows=rows, row_labels=None)

    def without(self, columns: Collection[int]) -> "Table":
        def rest(cells: Sequence[str]) -> list[str]:
            return [cell for column, cell in enumerate(cells) if column not in columns]

        if not columns:
            return self
        return self._replace(header=rest(self.header), rows=[(line, rest(cells)) for line, cells in self.rows])

    def rectangular(self) -> "Table":
        """Return the table with a cell in each row for each heading, or name a row that has too few or too many."""
        width = max((column for column, name in enumerate(self.header, start=1) if name), default=len(self.header))
        for line, cells in self.rows:
            if len(cells) < width or any(cells[len(self.header) :]):
                raise ModelError(
                    f"{self.place(line)}: expected {width} cells, as in the header ({listed(self.header[:width])}), "
                    f"but found {len(cells)}. A gap is an empty cell or NA, and a cell that holds the separator goes "
                    "in quotes."
                )
        return self._replace(header=self.header[:width], rows=[(line, cells[:width]) for line, cells in self.rows])

    def as_grid(self) -> list[Row]:
        """Return the rows with any header and labels among them, as a matrix is written."""
        if not self.header:
            return self.rows
        is_labelled = self.row_labels and len(self.header) != len(self.rows) + 1
        table = self.with_labels_as("") if is_labelled else self
        return [(-1, list(table.header)), *table.rows]


def open_table(
    source: Any, name: str, folder: Path = Path(), sheet: Sheet = None, header_in_comment: bool = False
) -> Table:
    """Read a path, `{"file": ..., "sheet": ...}`, a table of pandas or xarray, an array, or a mapping of columns.

    Messages call a table in memory by the `name`. A path starts from the `folder`.
    """
    if isinstance(source, Table):
        return source
    source, sheet = file_and_sheet(source, sheet)
    if isinstance(source, str | os.PathLike):
        path = path_of(source, folder)
        return Table(str(path), "line", read_rows(path, header_in_comment, sheet))
    if sheet is not None:
        raise ModelError(f"sheet is for a workbook, and {name} is none.")
    frame = frame_of(source, name)
    header, rows = ([], rows_of_array(source, name)) if frame is None else rows_of_frame(frame)
    if not rows or (frame is not None and not any(header) and not len(frame.columns)):
        raise ModelError(f"{name} is empty.")
    if frame is None:
        return Table(name, "row", rows)
    if lacks_labels(source):
        header = header[1:]
        rows = [(line, cells[1:]) for line, cells in rows]
    index = header[: len(header) - len(frame.columns)]
    is_indexed = len(index) == 1 and index[0] not in ("", *_COUNTER)
    table = Table(name, "row", rows, is_indexed=is_indexed, name_of_columns=str(frame.columns.names[-1] or ""))
    return table._with_header(header, rows)


def names_a_file(source: Any) -> bool:
    """Tell whether this is a path, or a mapping with one as its "file"."""
    return isinstance(source.get("file") if isinstance(source, Mapping) else source, str | os.PathLike)


def file_and_sheet(source: Any, sheet: Sheet = None) -> tuple[Any, Sheet]:
    """Take `{"file": ..., "sheet": ...}` apart. Anything else is returned as it is."""
    if not (isinstance(source, Mapping) and names_a_file(source)):
        return source, sheet
    if others := [key for key in source if key not in ("file", "sheet")]:
        raise ModelError(f'a table in a file has the keys "file" and "sheet", and not {listed(others)}.')
    if sheet is not None and "sheet" in source:
        raise ModelError("sheet is given twice: with the file, and beside it.")
    return source["file"], source.get("sheet", sheet)


def names_row_labels(heading: str) -> bool:
    """Tell whether the heading of a first column is one that may stand above the rows' labels."""
    return heading in _COUNTER or bool(_UNNAMED.fullmatch(heading))


def counts_rows(labels: Sequence[str]) -> bool:
    """Tell whether labels count from 0, as pandas does, or from 1, as R does."""
    return any(list(labels) == _counting(first, len(labels)) for first in (0, 1))


def counts_columns(headings: Sequence[str]) -> bool:
    """Tell the same of headings, which R writes as V1 or X1."""
    return counts_rows([re.sub(r"^[VX]|\.0$", "", heading) for heading in headings])


def _counting(first: int, size: int) -> list[str]:
    return [*map(str, range(first, first + size))]


def warn_of_guess(table: Table, used: str, ignored: Sequence[str], remedy: str) -> None:
    """Say what was `used` in which role, where the table does not settle that, and which columns were not."""
    rest = f" Not used: {listed(ignored)}." if ignored else ""
    warn(f"{table.source}: {used}.{rest} {remedy}")
