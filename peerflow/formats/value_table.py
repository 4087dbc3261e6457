"""A table with a column for each of some values, and a row for each draw of them."""

import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.tables import frame_rows, read_rows, without_titles
from peerflow.formats.tables.numbers import number_in
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError

if TYPE_CHECKING:
    from xarray import Dataset

_NUMBERING = ("", "chain", "draw", "run")
"""The headings of columns that only number the rows."""


def read_value_table(table: Any) -> dict[str, Floats]:
    """Read a CSV or xlsx file, a DataFrame, a mapping of columns, or a Dataset over `chain` and `draw`."""
    if hasattr(table, "data_vars"):
        table = draws_in(table)
    if isinstance(table, str | os.PathLike):
        place = f"{table}, line"
        (_, header), *rows = without_titles(read_rows(path_of(table), header_in_comment=True))
    else:
        place = "row"
        (_, header), *rows = frame_rows(_as_frame(table))
    named = {column: name for column, name in enumerate(header) if name not in _NUMBERING}
    if not (rows and named):
        raise ModelError("the table needs a column for each name, and one row or more.")
    name, times = Counter(named.values()).most_common(1)[0]
    if times > 1:
        raise ModelError(f'the table has {times} columns "{name}".')
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ModelError(f"{place} {line} has {len(cells)} cells, and the header has {len(header)}.")
    return {
        name: np.array([number_in(f'{place} {line}, "{name}"', cells[column]) for line, cells in rows])
        for column, name in named.items()
    }


def draws_in(result: "Dataset") -> dict[str, Floats]:
    """Return the variables that are over `chain` and `draw`, or over one of those, as columns."""
    sampled = [name for name in ("chain", "draw") if name in result.dims]
    found = [str(name) for name, variable in result.items() if sampled and {*variable.dims} == {*sampled}]
    if not found:
        raise ModelError("this result holds no draws. It needs variables over chain and draw, as a posterior has.")
    return {name: result[name].transpose(*sampled).values.ravel() for name in found}


def _as_frame(table: Any) -> Any:
    import pandas

    try:
        return pandas.DataFrame(table)
    except (TypeError, ValueError):
        raise ModelError("give a posterior, a prior for each name, or a table whose columns are all as long.") from None
