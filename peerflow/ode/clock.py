"""The time as the rates see it. Solvers stop at each switch, and between two the clock stays clear of both.

So a step that ends at a jump uses the rate before it, and the next step the rate after.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined
from peerflow.kernels.workers import private
from peerflow.model.arrays import Floats, Ints
from peerflow.model.switches import MARGIN


class Clock(NamedTuple):
    switches: Floats
    """A row of `switch_times` for each set of parameter values, or one for all."""
    end: float
    place: Ints
    """The row and column of the next switch."""


def new_clock(switches: Floats, end: float) -> Clock:
    return Clock(switches, float(end), private(2, np.int64))


@inlined
def wind(clock: Clock, case: int) -> None:
    """Go back to time 0, for this set of parameter values."""
    clock.place[0], clock.place[1] = min(case, len(clock.switches) - 1), 0


@inlined
def next_switch(clock: Clock) -> float:
    return clock.switches[clock.place[0], clock.place[1]]


@inlined
def reading(clock: Clock, time: float) -> float:
    last = clock.switches[clock.place[0], clock.place[1] - 1] if clock.place[1] else 0.0
    margin = MARGIN * clock.end / 2
    return max(min(time, min(next_switch(clock), clock.end) - margin), last + margin)
