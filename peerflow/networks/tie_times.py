"""When each tie holds, from its attributes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, unknown

TIME_KEYS = ("during", "time", "duration")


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


def times_of(
    ties: Sequence[Mapping[str, Any]], keys: Mapping[str, Any], name_of: Callable[[int], str]
) -> tuple[Floats, Floats]:
    """Return each tie's start and end. Without a start it has always held, and without an end it always will."""
    always = np.full(len(ties), np.inf)
    columns = [_column(ties, name, name_of) for name in time_names(keys)]
    if not columns:
        return -always, always
    if "time" in keys:
        if not (is_known := np.isfinite(columns[0])).all():
            raise ModelError(f'{name_of(int(is_known.argmin()))} has no "{keys["time"]}".')
        return columns[0], columns[0] + keys["duration"]
    starts = np.where(np.isnan(columns[0]), -always, columns[0])
    ends = np.where(np.isnan(columns[1]), always, columns[1])
    if (is_backward := ends < starts).any():
        index = int(is_backward.argmax())
        raise ModelError(f"{name_of(index)} ends at {ends[index]:g}, before it starts at {starts[index]:g}.")
    return starts, ends


def _column(ties: Sequence[Mapping[str, Any]], name: str, name_of: Callable[[int], str]) -> Floats:
    if ties and not any(name in tie for tie in ties):
        known = dict.fromkeys(key for tie in ties for key in tie)
        if (name := values.matching(name, known)) not in known:
            raise ModelError(unknown("column or tie attribute", name, known))
    given = [tie.get(name) for tie in ties]
    for index, value in enumerate(given):
        if not (value is None or isinstance(value, int | float | np.number)):
            raise ModelError(
                f'{name_of(index)} has {value!r} for "{name}". Give times as numbers, in the model\'s unit.'
            )
    return np.array(given, float)
