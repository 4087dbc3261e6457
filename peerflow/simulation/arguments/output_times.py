"""The times at which runs are recorded."""

from decimal import Decimal
from typing import Any

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about

END = 100.0
POINTS = 101
MOST_POINTS = 10_000_000
_EXACT_IN_FLOATS = 2**53
_ROUNDING = 1e-12


def output_times(end: float | None, points: int | None, times: Any) -> Floats:
    """Return `times`, checked; or without them, so many `points` from 0 to `end`."""
    if times is None:
        return _evenly_spaced(end, points)
    if points is not None:
        raise ModelError("give points or times, not both.")
    checked = _rising(times)
    if end is not None and checked[-1] > values.positive("end", end) * (1 + _ROUNDING):
        raise ModelError(f"times go on to {checked[-1]:g}, past the end at {end:g}.")
    return checked


def _evenly_spaced(end: float | None, points: int | None) -> Floats:
    end = END if end is None else values.positive("end", end)
    points = POINTS if points is None else values.whole("points", points, least=2)
    if points > MOST_POINTS:
        raise ModelError(f"points can be {MOST_POINTS:,} at most.")
    # As a fraction, so that a third of 0.3 is the 0.1 that a user would look up.
    above, below = Decimal(repr(end)).as_integer_ratio()
    if max(above, below) * points < _EXACT_IN_FLOATS:
        return np.arange(points) * above / (below * (points - 1))
    return np.array([point * above / (below * (points - 1)) for point in range(points)])


def _rising(times: Any) -> Floats:
    if not values.is_list(times) or not len(times):
        raise ModelError(f"times must be a list of one or more numbers, not {times!r}.")
    if len(times) > MOST_POINTS:
        raise ModelError(f"times has {len(times):,} values, and can have {MOST_POINTS:,} at most.")
    is_plain = type(times) is np.ndarray and times.dtype == float and times.ndim == 1
    if is_plain and ((times >= 0) & (times < np.inf)).all():
        checked = times.copy()
    else:
        with about("times"):
            checked = np.array([values.amount(time) for time in times])
    falls = np.diff(checked) <= 0
    if falls.any():
        index = falls.argmax()
        raise ModelError(f"times must rise, but {checked[index + 1]:g} follows {checked[index]:g}.")
    return checked
