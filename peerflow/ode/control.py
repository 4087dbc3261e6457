"""Step control and the test for stiffness, after Hairer, Nørsett and Wanner (1993), and Hairer and Wanner (1996)."""

import math

from numpy import uint64

from peerflow.kernels.compiler import inlined
from peerflow.kernels.packs import Pack, choose, load, reinterpret, repeat
from peerflow.ode.dormand_prince import Stages, error_in

FIRST_LENGTH = 1e-6
"""As a share of the whole run."""
_STABILITY_EDGE = 3.25
"""The method is stable while the step times the largest eigenvalue is below about this."""
_PATIENCE = 100_000
"""This many compiled steps cost about what SciPy does, so a mildly stiff model is finished without it."""
_ROOT_BITS = uint64(1.2 * (1023 - 0.05) * 2**52)


@inlined
def error_of(stages: Stages, slots: int, length: Pack, rtol: float, atol: Pack, lanes: int = 1) -> Pack:
    """Return a step's error in units of the tolerance. Flows have no say, so asking for them changes no path."""
    total = repeat(0.0, lanes)
    for slot in range(slots):
        first, last = abs(load(stages.start, slot, lanes)), abs(load(stages.end, slot, lanes))
        share = error_in(stages, length, slot, lanes) / (atol + rtol * choose(last > first, last, first))
        total = total + share * share
    return math.sqrt(total / slots)


@inlined
def is_at_edge(stages: Stages, slots: int, length: Pack, lanes: int = 1) -> Pack:
    """The last two slopes are taken at the same time, so their difference shows the largest eigenvalue."""
    slopes = points = repeat(0.0, lanes)
    for slot in range(slots):
        turn = load(stages.slopes[6], slot, lanes) - load(stages.slopes[5], slot, lanes)
        move = load(stages.end, slot, lanes) - load(stages.spare, slot, lanes)
        slopes, points = slopes + turn * turn, points + move * move
    return length * math.sqrt(slopes) > _STABILITY_EDGE * math.sqrt(points)


@inlined
def at_edge_after(count: int, at_edge: bool) -> int:
    """Return a score that rises while steps are often at the edge of stability."""
    return max(count + (5 if at_edge else -1), 0)


@inlined
def next_length(length: float, error: float, growth: float) -> tuple[float, float]:
    """Return the length of the next step, and how much the one after it may grow."""
    factor = min(max(0.9 * inverse_fifth_root(min(max(error, 1e-10), 1e10)), 0.2), growth) if error == error else 0.2
    return length * factor, 10.0 if error <= 1.0 else 1.0


@inlined
def inverse_fifth_root(x: float) -> float:
    """Return x^(-1/5) to four digits. The C library's power would take a fifth of a sweep's time."""
    root = reinterpret(_ROOT_BITS - reinterpret(x) // uint64(5))  # A float's bits are nearly its logarithm.
    for _ in range(2):  # Newton's method.
        square = root * root
        root *= 1.2 - (0.2 * x * root) * (square * square)
    return root


@inlined
def is_stiff(time: float, end: float, length: float, tried: int, at_edge: int) -> bool:
    crawling = tried % _PATIENCE == 0 and end - time > 1e3 * _PATIENCE * length
    return (at_edge > 75 and end - time > _PATIENCE * length) or crawling or time + length == time < end
