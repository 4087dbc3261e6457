"""Step control and the test for stiffness, after Hairer, Nørsett and Wanner (1993), and Hairer and Wanner (1996)."""

import math
from typing import NamedTuple

from numpy import uint64

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, choose, larger, load, reinterpret, repeat, smaller
from peerflow.model.arrays import Flags
from peerflow.model.setup import Setup
from peerflow.ode.dormand_prince import RungeKuttaStages, error_in

RTOL = 1e-10
_ATOL = 1e-12
_SMALL_MODEL = 0.5
"""A model whose starting values add up to less has a smaller absolute tolerance, in proportion."""
SMALLEST = 1e-280
_SHADE = 100.0
"""In absolute tolerances, how far below 0 the solver's error could take a count."""
_INSTANT = 1e-11
"""As a share of the time."""
FIRST_LENGTH = 1e-6
"""As a share of the whole run."""
_STABILITY_EDGE = 3.25
"""The method is stable while the step times the largest eigenvalue is below about this."""
_PATIENCE = 100_000
"""A model that needs fewer explicit steps than this is finished without compiling the implicit method."""
MOST_GROWTH = 10.0
_MOST_SHRINKING = 0.2
_SAFETY = 0.9
_EDGE_POINTS = 5
_STIFF_SCORE = 75
"""A step at the edge of stability gains those points, and any other loses one."""
_ROOT_BITS = uint64(1.2 * (1023 - 0.05) * 2**52)


class Tolerance(NamedTuple):
    """A count's error may be `relative` times its size, and the lesser of `absolute` and `small` times its size."""

    relative: float
    absolute: float
    """In the model's units, or for one step in people."""
    small: float
    """Infinite if small counts need not keep their digits."""

    @property
    def noise(self) -> float:
        """The share of a rate or a count that the solver's own error could explain."""
        return min(max(1e-8, 100 * self.relative), 0.01)


def tolerance_of(setup: Setup, rtol: float = RTOL, atol: float | None = None) -> Tolerance:
    """Without `atol`, a count keeps all but two of its digits, however small it gets."""
    if atol is not None:
        return Tolerance(rtol, atol, math.inf)
    size = setup.start.sum() / setup.scale
    return Tolerance(rtol, _ATOL * (size if 0 < size < _SMALL_MODEL else 1.0), min(100 * rtol, 1e-3))


@inlined
def for_step(tolerance: Tolerance, scale: float, time: float, length: float) -> Tolerance:
    """A count that reaches 0 in finite time cannot keep its digits to the last, so a very short step need not."""
    small = math.inf if is_instant(time, length) else tolerance.small
    return Tolerance(tolerance.relative, tolerance.absolute * scale, small)


@inlined
def is_instant(time: float, length: float) -> bool:
    return length <= _INSTANT * time


@inlined
def allowance(tolerance: Tolerance, first: Pack, last: Pack, scale: Pack = 1.0) -> Pack:
    """Return the error that a count may have, given its size at both ends of a step."""
    size = choose(last > first, last, first)
    absolute = tolerance.absolute * scale
    relative = tolerance.small * (size + SMALLEST)
    return choose((relative < absolute) & (first > 0.0), relative, absolute) + tolerance.relative * size


@inlined
def error_of(
    stages: RungeKuttaStages, slots: int, length: Pack, tolerance: Tolerance, scale: Pack = 1.0, lanes: int = 1
) -> Pack:
    """Return a step's error in units of the tolerance. Flows have no say, so asking for them changes no path."""
    total = repeat(0.0, lanes)
    for slot in range(slots):
        first = abs(load(stages.start, slot, lanes))
        last = abs(load(stages.end, slot, lanes))
        share = error_in(stages, length, slot, lanes) / allowance(tolerance, first, last, scale)
        total = total + share * share
    return math.sqrt(total / slots)


@inlined
def is_at_edge(stages: RungeKuttaStages, slots: int, length: Pack, lanes: int = 1) -> Pack:
    """The last two slopes are taken at the same time, so their difference shows the largest eigenvalue."""
    slopes = points = repeat(0.0, lanes)
    for slot in range(slots):
        slopes = slopes + abs(load(stages.slopes[6], slot, lanes) - load(stages.slopes[5], slot, lanes))
        points = points + abs(load(stages.end, slot, lanes) - load(stages.spare, slot, lanes))
    return length * slopes > _STABILITY_EDGE * points


@inlined
def is_sinking(stages: RungeKuttaStages, slot: int, lanes: int = 1) -> Pack:
    """Tell whether a step takes a count down to next to nothing, or past 0."""
    first = load(stages.start, slot, lanes)
    last = load(stages.end, slot, lanes)
    return (last < SMALLEST) & (last < first) & (first >= 0.0)


@inlined
def empty_the_sinking(stages: RungeKuttaStages, sunk: Flags, absolute: float) -> bool:
    """Make 0 of any count that a step leaves too small to hold, or a shade negative. Return whether there is one."""
    emptied = False
    for slot in range(len(sunk)):
        if is_sinking(stages, slot) and stages.end[slot] > -_SHADE * absolute:
            sunk[slot] |= stages.end[slot] > 0.0
            stages.end[slot] = 0.0
            emptied = True
    return emptied


@inlined
def at_edge_after(count: int, at_edge: bool) -> int:
    """Return a score that rises while steps are often at the edge of stability."""
    return count + _EDGE_POINTS if at_edge else max(count - 1, 0)


@inlined
def next_length(length: Pack, error: Pack, growth: Pack) -> tuple[Pack, Pack]:
    """Return the length of the next step, and how much the one after it may grow. An error of NaN counts as huge."""
    ideal = _SAFETY * inverse_fifth_root(larger(smaller(error, 1e10), 1e-10))
    factor = smaller(larger(ideal, _MOST_SHRINKING), growth)
    return length * factor, choose(error <= 1.0, MOST_GROWTH, 1.0)


@inlined
def inverse_fifth_root(x: Pack) -> Pack:
    """Return x^(-1/5) to four digits. The C library's power would take a fifth of a sweep's time."""
    root = reinterpret(_ROOT_BITS - reinterpret(x) // uint64(5))  # A float's bits are nearly its logarithm.
    for _ in range(2):  # Newton's method.
        square = root * root
        root = root * (1.2 - (0.2 * x * root) * (square * square))
    return root


@inlined
def is_stiff(time: float, end: float, length: float, tried: int, at_edge: int) -> bool:
    return (at_edge > _STIFF_SCORE and end - time > _PATIENCE * length) or is_crawling(time, end, length, tried)


@inlined
def is_crawling(time: float, end: float, length: float, tried: int) -> bool:
    return tried % _PATIENCE == 0 and end - time > 1e3 * _PATIENCE * length
