"""The options that every method shares, and which method can use which of the others."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from peerflow.jit.host import cores
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed

ON_NETWORK = ("network", "mean_degree", "exposure", "weight")
OPTIONS_OF = {
    "ode": ("rtol", "atol"),
    "dp5": ("step",),
    "ssa": ("runs", "seed"),
    "tau": ("runs", "seed"),
    "abm": ("runs", "seed", *ON_NETWORK),
}
END = 100.0
POINTS = 101
_MOST_POINTS = 10_000_000


def given(**options: Any) -> dict[str, Any]:
    """Return the options that differ from their defaults. For all but `weight`, the default is None."""
    return {
        name: value
        for name, value in options.items()
        if (not (isinstance(value, str) and value == "weight") if name == "weight" else value is not None)
    }


def check_usable(method: str, options: Mapping[str, Any], options_of: Mapping[str, Sequence[str]] = OPTIONS_OF) -> None:
    values.choice("method", method, options_of)
    for name in options:
        if name not in options_of[method]:
            users = listed(each for each, usable in options_of.items() if name in usable)
            raise ModelError(f'the method "{method}" cannot use {name}. That is an option of {users}.')


def thread_count(threads: int | None) -> int:
    return cores() if threads is None else values.whole("threads", threads, least=1)


def output_times(end: float | None, points: int | None, times: Any) -> Floats:
    if times is None:
        end = END if end is None else values.positive("end", end)
        points = POINTS if points is None else values.whole("points", points, least=2)
        if points > _MOST_POINTS:
            raise ModelError(f"points can be {_MOST_POINTS:,} at most.")
        # As a fraction, so that a third of 0.3 is the 0.1 that a user would look up.
        above, below = Decimal(repr(end)).as_integer_ratio()
        if max(above, below) * points < 2**53:
            return np.arange(points) * above / (below * (points - 1))
        return np.array([point * above / (below * (points - 1)) for point in range(points)])
    if points is not None:
        raise ModelError("give points or times, not both.")
    if not values.is_list(times) or not len(times):
        raise ModelError(f"times must be a list of one or more numbers, not {times!r}.")
    if len(times) > _MOST_POINTS:
        raise ModelError(f"times has {len(times):,} values, and can have {_MOST_POINTS:,} at most.")
    try:
        is_plain = type(times) is np.ndarray and times.dtype == float and times.ndim == 1
        is_plain = is_plain and bool(((times >= 0) & (times < np.inf)).all())
        checked = times.copy() if is_plain else np.array([values.amount(time) for time in times])
    except ModelError as error:
        raise ModelError(f"times: {error}") from None
    for index in np.flatnonzero(np.diff(checked) <= 0):
        raise ModelError(f"times must rise, but {checked[index + 1]:g} follows {checked[index]:g}.")
    if end is not None and checked[-1] > values.positive("end", end) * (1 + 1e-12):
        raise ModelError(f"times go on to {checked[-1]:g}, past the end at {end:g}.")
    return checked
