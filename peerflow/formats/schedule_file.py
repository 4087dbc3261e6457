"""A parameter's table of times and values, from a file, a Series, a DataFrame or a DataArray."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.observations import Observations, observations_in
from peerflow.formats.origins import time_in
from peerflow.formats.series_table import SeriesTable, read_table
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.in_memory import frame_of
from peerflow.model import calendar, values
from peerflow.model.errors import ModelError, unknown, warn
from peerflow.model.expressions.syntax import split_group


def needs_reading(entry: Any) -> bool:
    """Tell whether a parameter's table is in a file, or has labels or dates."""
    return "file" in entry or _has_dates(entry) if isinstance(entry, Mapping) else True


def _has_dates(entry: Mapping[str, Any]) -> bool:
    times: Any = entry.get("times")
    first = next(iter(times), None) if values.is_list(times) else None
    return is_date(first) if isinstance(first, str) else bool(calendar.date_in(first))


def _with_dates_counted(entry: Mapping[str, Any], unit: str) -> dict[str, Any]:
    """Return a schedule whose times are dates, with them counted from the model's start or else from the first."""
    moments = [time_in(time) for time in entry["times"]]
    dates = [moment for moment in moments if isinstance(moment, datetime)]
    if len(dates) < len(moments) or "origin" in entry:
        raise ModelError("a schedule has either dates for all its times, or numbers and perhaps an origin.")
    start = calendar.start_in(unit) or dates[0]
    times = calendar.Calendar.starting(unit, start).of_dates(dates)
    return {**entry, "times": times.tolist(), "origin": calendar.text_of(start)}


def read_schedule(name: str, entry: Any, folder: Path, groups: Sequence[str], unit: str) -> dict[str, Any]:
    """Return the keys of the table for an entry such as `{ file = "u.csv" }`. `unit` is the model's unit of time."""
    if isinstance(entry, Mapping) and "file" not in entry:
        return _with_dates_counted(entry, unit)
    if isinstance(entry, Mapping):
        for key in entry:
            values.choice("key", key, ("file", "column", "between", "origin", "select", "sheet"))
        file = entry["file"] if isinstance(entry["file"], os.PathLike) else values.text(entry["file"])
        table = read_table(path_of(file, folder), entry.get("sheet"))
        keys = entry
    else:
        table = read_table(_as_frame(name, entry))
        keys = {}
    column = values.text(keys.get("column", name))
    table, columns = _columns_of(table.selected(keys.get("select")), column, groups, "column" in keys)
    found = observations_in(table, columns, unit, keys.get("origin"))
    for note in found.cautions:
        warn(f"{table.source}: {note}")
    start = found.calendar.start if found.is_dated else None
    if found.origin and "origin" not in keys and not (start and (calendar.start_in(unit) or not keys)):
        warn(f"{table.source}: {' '.join(found.notes)}")
    rows = _by_time(table.source, found, columns)
    schedule = {
        "times": found.calendar.of_table(np.array([*rows])).tolist(),
        "values": [row if len(columns) > 1 else row[0] for row in rows.values()],
        "between": keys.get("between", "held"),
    }
    return schedule | ({"origin": calendar.text_of(start)} if start else {})


def _as_frame(name: str, value: Any) -> Any:
    """Return a DataFrame with a column of times."""
    if hasattr(value, "dims"):
        time = values.time_dimension(value)
        if time not in value.coords or value.ndim > 2:
            raise ModelError("a table needs a coordinate of times, and may have one more dimension, of groups.")
        heading = (
            f"time ({value[time].attrs['units']})" if calendar.unit_in(value[time].attrs.get("units", "")) else time
        )
        value = value.transpose(time, ...).to_pandas().rename_axis(heading)
    return value if hasattr(value, "columns") else value.to_frame(name)


def with_columns_as_frame(entry: Any) -> Any:
    """Return a mapping of columns, such as `{"year": [...], "k": [...]}`, as a DataFrame, and all else as it is."""
    is_of_columns = isinstance(entry, Mapping) and all(map(values.is_list, entry.values()))
    if is_of_columns and any(values.is_time_axis(name, None) for name in entry.keys() - {"times"}):
        return frame_of(entry, "a parameter's table")
    return entry


def _columns_of(
    table: SeriesTable, column: str, groups: Sequence[str], is_named: bool
) -> tuple[SeriesTable, list[str]]:
    """Return the table with the spellings that are sought, and its one column or the one for each group."""
    bare, _ = split_group(column)
    choices = [[column], [f"{column}[{group}]" for group in groups], list(groups), [bare]]
    if table.source == "data":
        is_numbered = table.series == [str(number) for number in range(len(groups))]
        is_only = len(table.series) == 1 and table.series[0] not in groups
        if is_numbered or is_only:
            choices.append(table.series)
    for columns in choices[: 2 if is_named else None]:
        named = table.named(columns)
        if columns and {*columns} <= {*named.series}:
            return named, columns
    known = table.named(choices[1]).series
    lacking = [name for name in choices[1] if name not in known]
    raise ModelError(
        f"{table.source}: {unknown('column', lacking[0] if 0 < len(lacking) < len(groups) else column, known)}"
    )


def _by_time(source: str, found: Observations, columns: list[str]) -> dict[float, list[float]]:
    rows: dict[float, dict[str, float]] = {}
    for series, time, value in zip(found.series, found.times.tolist(), found.values.tolist(), strict=True):
        if rows.setdefault(time, {}).setdefault(series, value) != value:
            raise ModelError(f'{source} has two values of "{series}" at time {time:g}.')
    for time, row in rows.items():
        if len(row) < len(columns):
            raise ModelError(f"{source} lacks a value for some group at time {time:g}.")
    return {time: [rows[time][column] for column in columns] for time in sorted(rows)}
