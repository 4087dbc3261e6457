"""When each tie holds, from its attributes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.tables import cell_text
from peerflow.formats.tables.gaps import MISSING
from peerflow.formats.time_column import read_times
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.calendar import TimeScale
from peerflow.model.errors import ModelError, listed, unknown, warn

TIME_KEYS = ("during", "time", "duration")
_WORDS = {
    **dict.fromkeys(MISSING, np.nan),
    **dict.fromkeys(("inf", "+inf", "infinity"), np.inf),
    **dict.fromkeys(("-inf", "-infinity"), -np.inf),
}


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
    places = {}
    for name, column in zip(names, columns, strict=True):
        for cell, index in dict(zip(column, range(len(column)), strict=True)).items():
            if cell.casefold() not in _WORDS:
                places[cell] = f'{name_of(index)}, "{name}"'
    read = read_times(_shared_heading(names), places)
    time_of = read.of_cell | {cell: _WORDS[cell.casefold()] for cell in {*columns[0], *columns[-1]} - places.keys()}
    first, last = (np.array([time_of[cell] for cell in column], float) for column in (columns[0], columns[-1]))
    if "time" in keys:
        if not (is_known := np.isfinite(first)).all():
            raise ModelError(f'{name_of(int(is_known.argmin()))} has no "{keys["time"]}".')
        return TieTimes(first, always, read.scale, read.notes)
    starts = np.where(np.isnan(first), -always, first)
    ends = np.where(np.isnan(last), always, last)
    if (is_backward := ends < starts).any():
        index = int(is_backward.argmax())
        start, end = (column[index].removesuffix(".0") for column in columns)
        raise ModelError(f"{name_of(index)} ends at {end}, before it starts at {start}.")
    if (is_instant := ends == starts).any():
        warn(
            f"Some spells end when they start, so they have no length and never hold, such as "
            f"{name_of(int(is_instant.argmax()))}. If they are contacts, give time and duration in place of during."
        )
    return TieTimes(starts, ends, read.scale, read.notes)


def _shared_heading(names: Sequence[str]) -> str:
    """Return the heading that says what the times mean. A word such as "s" or "min" is a unit only if both have it."""
    scales = {name: read_times(name, {}).scale for name in names if len(name) > 1}
    stated = [name for name, scale in scales.items() if any(scale)]
    if len({scales[name] for name in stated}) > 1:
        raise ModelError(f"{listed(names)} are in different units. Give both in one.")
    if len(stated) == len(names) or (stated and re.search(r"[\s_(\[]", stated[0])):
        return stated[0]
    return "date" if "date" in names[0].lower() else "time"


def _column(ties: Sequence[Mapping[str, Any]], name: str) -> list[str]:
    if ties and not any(name in tie for tie in ties):
        known = dict.fromkeys(key for tie in ties for key in tie)
        if (name := values.matching(name, known)) not in known:
            raise ModelError(unknown("column or tie attribute", name, known))
    return [cell_text(tie.get(name)) for tie in ties]
