"""A parameter's table of times and values, from a file or from any table in memory."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.series.observations import ObservationTable, observations_in
from peerflow.formats.series.origins import time_in
from peerflow.formats.series.series_table import SeriesTable, read_table
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.headings import names_time
from peerflow.formats.tables.in_memory import frame_of, holds_records
from peerflow.formats.tables.label_columns import axis_columns, column_of_values, groups_of_rows, in_every_group
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import are_dates
from peerflow.model.errors import ModelError, about, listed, unknown, warn
from peerflow.model.expressions.syntax import split_group
from peerflow.model.strata.groups import Groups, Labels
from peerflow.model.time import calendar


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


def read_schedule(name: str, entry: Any, folder: Path, groups: Groups, unit: str) -> dict[str, Any]:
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
        table = read_table(_as_frame(name, entry, groups))
        keys = {}
    column = values.text(keys.get("column", name))
    table = _by_parameter(table.selected(keys.get("select")), column)
    named = _axes_among_series(table, column, groups)
    if _has_axis_columns(table, groups):
        table, named = _by_axes(table, column, groups, keys.get("column"))
        columns = list(named)
    else:
        table, columns = _columns_of(table, column, named, "column" in keys)
    by_period = "period_end" in table.roles and all(row[table.roles["period_end"]] for _, row in table.rows)
    found = observations_in(table, columns, unit, keys.get("origin"), counts_flow=lambda _: by_period)
    if by_period:
        found = found._replace(times=_times_in_periods(found, keys.get("between") == "linear"))
    for note in found.cautions:
        warn(f"{table.source}: {note}")
    start = found.calendar.start if found.is_dated else None
    if found.origin and "origin" not in keys and not (start and (calendar.start_in(unit) or not keys)):
        warn(f"{table.source}: {' '.join(found.notes)}")
    rows = _by_time(table.source, found, columns)
    amounts = np.array([*rows.values()])
    schedule = {
        "times": found.calendar.of_table(np.array([*rows])).tolist(),
        "values": (in_every_group(amounts, named, groups) if len(columns) > 1 else amounts[:, 0]).tolist(),
        "between": keys.get("between", "held"),
    }
    return schedule | ({"origin": calendar.text_of(start)} if start else {})


def _times_in_periods(found: ObservationTable, is_linear: bool) -> Floats:
    """Return the time of each value that is named by its period's end: the middle if `is_linear`, or else the start.

    A period of unknown length starts where the one before ends. So does a held value whose period overlaps that one.
    """
    has_start = ~np.isnan(found.ends)
    ends = np.where(has_start, found.ends, found.times)
    distinct = np.unique(ends)
    first_length = distinct[1] - distinct[0] if len(distinct) > 1 else 0
    starts = np.where(has_start, found.times, found.previous)
    starts = np.where(np.isnan(starts), ends - first_length, starts)
    return (starts + ends) / 2 if is_linear else np.fmax(starts, found.previous)


def _by_parameter(table: SeriesTable, name: str) -> SeriesTable:
    """A long table may have a column "parameter" that holds this name, beside a column "value"."""
    columns = {table.header[column].lower(): column for column in table.others}
    names = columns.get("parameter", columns.get("name"))
    if "series" in table.roles or names is None or "value" not in columns:
        return table
    if split_group(name)[0].casefold() not in {row[names].partition("[")[0].casefold() for _, row in table.rows}:
        return table
    return table._replace(roles=table.roles | {"series": names, "value": columns["value"]})


def _has_axis_columns(table: SeriesTable, groups: Groups) -> bool:
    return not {*table.others}.isdisjoint(axis_columns(table.header, groups).values())


def _by_axes(table: SeriesTable, name: str, groups: Groups, wanted: str | None) -> tuple[SeriesTable, Groups]:
    """Return a long table with a series for each group of the axes that it has columns for, and those groups."""
    columns = {axis: at for axis, at in axis_columns(table.header, groups).items() if at in table.others}
    if "series" in table.roles and "value" in table.roles:
        table = table.selected({table.header[table.roles["series"]]: split_group(name)[0]})
        value = table.roles["value"]
    else:
        others = [at for at in table.others if at not in columns.values() and not table.is_words(at)]
        value = column_of_values(table.source, {table.header[at]: at for at in others}, split_group(name)[0], wanted)
    with about(table.source):
        labels = {axis: [cells[at] for _, cells in table.rows] for axis, at in columns.items()}
        named, places = groups_of_rows(labels, groups)
    if lacking := np.flatnonzero(np.bincount(places, minlength=len(named)) == 0).tolist():
        raise ModelError(f"{table.source} has no row for {listed(named[group] for group in lacking)}.")
    rows = [(place, [*cells, named[group]]) for (place, cells), group in zip(table.rows, places, strict=True)]
    roles = table.roles | {"series": len(table.header), "value": value}
    chosen = table.chosen | {*columns.values()}
    return table._replace(header=[*table.header, "series"], rows=rows, roles=roles, chosen=chosen), named


def _axes_among_series(table: SeriesTable, name: str, groups: Groups) -> Groups:
    """Return the groups of the one axis whose labels a table's series have, or else all of them."""
    if len(groups.axes) > 1:
        prefix = f"{split_group(name)[0]}["
        series = Labels(own.removeprefix(prefix).removesuffix("]") for own in table.series)
        for axis, labels in groups.axes.items():
            if 2 * sum(series.find(label) is not None for label in labels) > len(labels):
                return Groups({axis: labels})
    return groups


def _as_frame(name: str, value: Any, groups: Groups) -> Any:
    """Return a DataFrame with a column of times."""
    if hasattr(value, "dims"):
        time = values.time_dimension(value)
        others = [dimension for dimension in value.dims if dimension != time]
        if time not in value.coords or (len(others) > 1 and not {*others} <= groups.axes.keys()):
            raise ModelError("a table needs a coordinate of times, and may have a dimension for each axis of groups.")
        if len(groups.axes) > 1 and others and {*others} <= groups.axes.keys():
            unlabelled = [axis for axis in others if axis not in value.coords]
            if misfits := [axis for axis in unlabelled if value.sizes[axis] != len(groups.axes[axis])]:
                raise ModelError(f'the dimension "{misfits[0]}" has no labels, and is not as long as its axis.')
            value = value.assign_coords({axis: list(groups.axes[axis]) for axis in unlabelled})
            return frame_of(value.reset_coords(drop=True).to_dataset(name="value"), "a parameter's table")
        return frame_of(value if value.ndim > 1 else value.rename(name), "a parameter's table")
    return value if hasattr(value, "columns") else value.to_frame(name)


def with_columns_as_frame(entry: Any) -> Any:
    """Return a Dataset, a list of rows or a mapping of columns over time as a DataFrame, and all else as it is."""
    levels = entry.index.names if hasattr(entry, "iloc") else ()
    if len(levels) > 1 and any(values.is_time_axis(name, None) for name in levels):
        return frame_of(entry, "a parameter's table").reset_index(allow_duplicates=True)
    return frame_of(entry, "a parameter's table") if _is_table_over_time(entry) else entry


def _is_table_over_time(entry: Any) -> bool:
    if hasattr(entry, "data_vars"):
        return bool(values.time_dimension(entry))
    if holds_records(entry):
        return any(map(_heads_times, frame_of(entry, "a parameter's table").columns))
    if not (isinstance(entry, Mapping) and entry):
        return False
    if not all(values.is_list(column) or isinstance(column, Mapping) for column in entry.values()):
        return False
    are_dated = all(isinstance(column, Mapping) and are_dates(column) for column in entry.values())
    return are_dated or any(map(_heads_times, entry.keys() - {"times"}))


def _heads_times(name: object) -> bool:
    return values.is_time_axis(name, None) or names_time(str(name))


def _columns_of(
    table: SeriesTable, column: str, groups: Sequence[str], is_named: bool
) -> tuple[SeriesTable, list[str]]:
    """Return the table with the spellings that are sought, and its one column or the one for each group."""
    bare, _ = split_group(column)
    choices = [[column], [f"{bare}[{group}]" for group in groups], list(groups), [bare]]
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


def _by_time(source: str, found: ObservationTable, columns: list[str]) -> dict[float, list[float]]:
    rows: dict[float, dict[str, float]] = {}
    for series, time, value in zip(found.series, found.times.tolist(), found.values.tolist(), strict=True):
        if rows.setdefault(time, {}).setdefault(series, value) != value:
            raise ModelError(f'{source} has two values of "{series}" at time {time:g}.')
    for time, row in rows.items():
        if len(row) < len(columns):
            lacking = listed(column for column in columns if column not in row)
            raise ModelError(f"{source} lacks a value for some group at time {time:g}: {lacking}.")
    return {time: [rows[time][column] for column in columns] for time in sorted(rows)}
