"""When each tie holds, from its attributes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.networks.time_stamps import TIME_WORDS, shared_heading
from peerflow.formats.series.periods import bounds_of, length_in, named_ends, without_length
from peerflow.formats.series.time_column import read_times
from peerflow.formats.tables import cell_text
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, unknown, warn
from peerflow.model.time.calendar import TimeScale

TIME_KEYS = ("during", "time", "duration")


class TieTimes(NamedTuple):
    starts: Floats
    ends: Floats
    """Infinite for contacts, whose duration is in another unit."""
    scale: TimeScale
    notes: list[str]


def time_names(keys: Mapping[str, Any]) -> tuple[str, ...]:
    """Check the keys, and return the columns or attributes that they name."""
    if "during" in keys and "time" in keys:
        raise ModelError("give during or time, not both.")
    if ("time" in keys) != ("duration" in keys):
        raise ModelError('time and duration go together, as in time="t", duration=20.')
    if "time" in keys:
        values.positive("duration", keys["duration"])
        return (values.text(keys["time"]),)
    names = keys.get("during", ())
    if "during" in keys and not (values.is_list(names) and len(names) == 2):
        raise ModelError(f'during names two columns or attributes, as in ("start", "end"), not {names!r}.')
    return tuple(map(values.text, names))


def times_of(ties: Sequence[Mapping[str, Any]], keys: Mapping[str, Any], name_of: Callable[[int], str]) -> TieTimes:
    """Return each tie's start and end. Without a start it has always held, and without an end it always will."""
    always = np.full(len(ties), np.inf)
    names = time_names(keys)
    if not names:
        return TieTimes(-always, always, TimeScale(), [])
    columns = [_column(ties, name) for name in names]
    roles = ["time"] if "time" in keys else ["start", "end"]
    columns = [_with_bounds(*own) for own in zip(columns, names, roles, strict=True)]
    places = {}
    for name, column in zip(names, columns, strict=True):
        for cell, index in dict(zip(column, range(len(column)), strict=True)).items():
            if cell.casefold() not in TIME_WORDS:
                places[cell] = f'{name_of(index)}, "{name}"'
    read = read_times(shared_heading(names), places)
    time_of = read.of_cell | {cell: TIME_WORDS[cell.casefold()] for cell in {*columns[0], *columns[-1]} - places.keys()}
    first, last = (np.array([time_of[cell] for cell in column], float) for column in (columns[0], columns[-1]))
    if "time" in keys:
        if not (is_known := np.isfinite(first)).all():
            raise ModelError(f'{name_of(int(is_known.argmin()))} has no "{keys["time"]}".')
        return TieTimes(first, always, read.scale, read.notes)
    if (is_backward := last < first).any():
        index = int(is_backward.argmax())
        start, end = (column[index].removesuffix(".0") for column in columns)
        raise ModelError(f"{name_of(index)} ends at {end}, before it starts at {start}.")
    return TieTimes(*spells_between(first, last, name_of), read.scale, read.notes)


def spells_between(first: Floats, last: Floats, name_of: Callable[[int], str]) -> tuple[Floats, Floats]:
    """Return the starts and the ends, with no limit where one is NaN."""
    starts = np.where(np.isnan(first), -np.inf, first)
    ends = np.where(np.isnan(last), np.inf, last)
    if (is_instant := ends == starts).any():
        warn(
            f"Some spells end when they start, so they have no length and never hold, such as "
            f"{name_of(int(is_instant.argmax()))}. If they are contacts, give time and duration in place of during."
        )
    return starts, ends


def _with_bounds(column: list[str], name: str, role: str) -> list[str]:
    """Turn dates that end periods, as under "Week ending", into the periods' starts, or for an "end" their ends."""
    cells = [cell for cell in dict.fromkeys(column) if cell.casefold() not in TIME_WORDS]
    wording = cells[0] if cells and length_in(cells[0]) else name
    length = length_in(wording)
    is_plain_bound = role != "time" and not re.search(r"(?i)end(ing|ed)", wording)  # Such as "week_end".
    if length is None or is_plain_bound or not cells:
        return column
    if length.unit == "period" and role != "end":
        warn(f'"{name}" does not say how long its periods are, so each tie begins on the date that is given.')
        return [*map(without_length, column)]
    ends = named_ends({without_length(cell): f'"{name}"' for cell in cells}, length.unit)
    bounds = {cell: bounds_of(end, length)[role == "end"] for cell, end in ends.items() if end.unit != "year"}
    return [bounds.get(cell, cell) for cell in map(without_length, column)]


def _column(ties: Sequence[Mapping[str, Any]], name: str) -> list[str]:
    if ties and not any(name in tie for tie in ties):
        known = dict.fromkeys(key for tie in ties for key in tie)
        if (name := values.matching(name, known)) not in known:
            raise ModelError(unknown("column or tie attribute", name, known))
    return [cell_text(tie.get(name)) for tie in ties]
