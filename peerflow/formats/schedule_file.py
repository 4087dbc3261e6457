"""A parameter's table of times and values, from a file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from peerflow.formats.observations import observations_in, read_table
from peerflow.model import values
from peerflow.model.errors import ModelError, unknown, warn


def read_schedule(
    name: str, entry: Mapping[str, Any], folder: Path, groups: Sequence[str], unit: str
) -> dict[str, Any]:
    """Return the table for an entry such as `{ file = "u.csv" }`. Its column has the parameter's name by default."""
    for key in entry:
        values.choice("key", key, ("file", "column", "between", "origin"))
    file = entry["file"] if isinstance(entry["file"], os.PathLike) else values.text(entry["file"])
    path, column = folder / os.path.expanduser(file), values.text(entry.get("column", name))
    source = read_table(path).named([column, *(f"{column}[{group}]" for group in groups)])
    known = source.series
    columns = [column] if column in known or not groups else [f"{column}[{group}]" for group in groups]
    for each in (each for each in columns if each not in known):
        raise ModelError(f"{path}: {unknown('column', column if each == columns[0] else each, known)}")
    found, rows = observations_in(source, columns, unit, entry.get("origin")), dict[float, dict[str, float]]()
    if found.origin and "origin" not in entry:
        warn(f"{path}: {' '.join(found.notes)}")
    for series, time, value in zip(found.series, found.times.tolist(), found.values.tolist(), strict=True):
        if rows.setdefault(time, {}).setdefault(series, value) != value:
            raise ModelError(f'{path} has two values of "{series}" at time {time:g}.')
    for time in (time for time, row in rows.items() if len(row) < len(columns)):
        raise ModelError(f"{path} lacks a value for some group at time {time:g}.")
    table = [
        [rows[time][each] for each in columns] if columns != [column] else rows[time][column] for time in sorted(rows)
    ]
    return {
        "times": [time - found.origin for time in sorted(rows)],
        "values": table,
        "between": entry.get("between", "held"),
    }
