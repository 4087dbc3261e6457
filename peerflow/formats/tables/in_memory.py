"""Tables of pandas, xarray, NumPy and plain Python, as the rows of text that a file of them would have."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from peerflow.formats.tables import cell_text
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import respellings
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.time import calendar

_NO_NAME = re.compile(r"dim_\d+")


def frame_of(source: Any, name: str) -> Any:
    """Return a DataFrame, or None for an array or a list, which has no headings. `name` is for messages."""
    import pandas

    try:
        if hasattr(source, "dims"):
            source = _of_xarray(source)
        elif hasattr(source, "to_pandas"):  # As tables of Polars and Arrow have.
            source = source.to_pandas()
        elif isinstance(source, Mapping):
            has_columns = any(values.is_list(own) or isinstance(own, Mapping) for own in source.values())
            source = pandas.DataFrame(dict(source)) if has_columns or not source else pandas.Series(dict(source))
        elif holds_records(source):
            source = pandas.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise ModelError(f"{name}: these columns do not make a table. {str(error).rstrip('.')}.") from None
    if isinstance(source, pandas.Series):
        return source.to_frame("value" if source.name is None else source.name)
    return source if isinstance(source, pandas.DataFrame) else None


def lacks_labels(source: Any) -> bool:
    """Tell whether a table is plain columns or plain rows. The index that pandas gives it is then not the user's."""
    if hasattr(source, "dims") or not isinstance(source, Mapping):
        return holds_records(source)
    return all(values.is_list(column) and not hasattr(column, "iloc") for column in source.values())


def holds_records(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(row, Mapping) or hasattr(row, "_fields") for row in source)
    return isinstance(source, np.ndarray) and bool(source.dtype.names)


def _of_xarray(source: Any) -> Any:
    """Time runs down the rows. A dimension without a coordinate of its own takes that of another along it."""
    for dimension in source.dims:
        along = [name for name, own in source.coords.items() if own.dims == (dimension,) and own.dtype.kind in "OUT"]
        if dimension not in source.coords and along:
            source = source.swap_dims({dimension: along[0]})
    time = values.time_dimension(source)
    unit = str(source[time].attrs.get("units", "")) if time else ""
    if calendar.unit_in(unit) and source[time].dtype.kind in "fiu":
        heading = f"time ({unit})"
        source = source.rename({time: heading})
        time = heading
    if hasattr(source, "data_vars"):
        return source.to_dataframe()
    if source.ndim > 2:
        return source.to_dataframe("value" if "series" in source.dims else source.name or "value")
    return (source.transpose(time, ...) if time else source).to_pandas()


def rows_of_frame(frame: Any) -> tuple[list[str], list[Row]]:
    """Return its headings and its rows, which are numbered from 0. The index comes first, as `to_csv` puts it."""
    headings = [_heading(label) for label in frame.columns]
    names = ["" if name is None or _NO_NAME.fullmatch(str(name)) else str(name) for name in frame.index.names]
    levels = [level for level, name in enumerate(names) if not name or name not in headings]
    columns = [frame.index.get_level_values(level) for level in levels]
    columns += [frame.iloc[:, column] for column in range(len(headings))]
    texts = [[*map(cell_text, column)] for column in columns]
    worded = [own for own, column in zip(texts, columns, strict=True) if getattr(column.dtype, "kind", "O") == "O"]
    _respell(worded)
    return [*(names[level] for level in levels), *headings], [*enumerate(map(list, zip(*texts, strict=True)))]


def _heading(label: Any) -> str:
    """Of several levels, as `pivot` makes them, the last names the column."""
    return next(filter(None, map(cell_text, label[::-1])), "") if isinstance(label, tuple) else cell_text(label)


def _respell(columns: list[list[str]]) -> None:
    """pandas leaves numbers such as "1,234.5" as text."""
    if any("," in "".join(column) for column in columns):
        spelled = respellings({cell for column in columns for cell in column}, points_in_doubt=False)
        for column in columns:
            column[:] = [spelled.get(cell, cell) for cell in column]


def rows_of_array(source: Any, name: str) -> list[Row]:
    """Return the rows of an array or of nested lists. Those of one dimension make a column."""
    if not values.is_list(source):
        raise ModelError(
            f"{name} must be a table: a path, a DataFrame, an array or a mapping of columns, not a "
            f"{type(source).__name__}."
        )
    listing = np.asarray(source) if isinstance(source, np.matrix) else source
    rows = [[*row] if values.is_list(row) else [row] for row in listing]
    if any(values.is_list(cell) for row in rows[:1] for cell in row):
        raise ModelError(f"{name} has more than two dimensions, and a table has rows and columns.")
    return [(number, [*map(cell_text, row)] or [""]) for number, row in enumerate(rows)]
