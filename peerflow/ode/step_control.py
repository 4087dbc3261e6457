"""What step control needs to know of a model's ODE: its tolerance, counts that run out, and when it is stiff."""

import math

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, choose, load
from peerflow.model.arrays import Flags
from peerflow.model.setup import Setup
from peerflow.numerics.runge_kutta import SMALLEST, RungeKuttaStages, Tolerance

RTOL = 1e-10
_ATOL = 1e-12
_SMALL_MODEL = 0.5
"""A model whose starting values add up to less has a smaller absolute tolerance, in proportion."""
_SHADE = 100.0
"""In absolute tolerances, how far below 0 the solver's error could take a count."""
_INSTANT = 1e-11
"""As a share of the time."""
FIRST_LENGTH = 1e-6
"""As a share of the whole run."""
_PATIENCE = 100_000
"""A model that needs fewer explicit steps than this is finished without compiling the implicit method."""
_MANY_SLOTS = 1_000
_PATIENCE_WITH_MANY = 5_000
"""The same for a model with more slots than that, whose steps are dear."""
_EDGE_POINTS = 5
_STIFF_SCORE = 75
"""A short step at the edge of stability gains those points, and any other loses one."""


def tolerance_of(setup: Setup, rtol: float = RTOL, atol: float | None = None) -> Tolerance:
    """It is in the model's units. Without `atol`, a count keeps all but two of its digits, however small it gets."""
    if atol is not None:
        return Tolerance(rtol, atol)
    size = setup.start.sum() / setup.scale
    return Tolerance(rtol, _ATOL * (size if 0 < size < _SMALL_MODEL else 1.0), min(100 * rtol, 1e-3))


def negative_noise(tolerance: Tolerance) -> float:
    """Return how far below 0 the solver's error could take an output, as a share of the scale or the largest count."""
    return max(tolerance.noise, _SHADE * tolerance.absolute)


@inlined
def for_step(tolerance: Tolerance, scale: float, time: float, length: float) -> Tolerance:
    """Return it in people. A count that runs out cannot keep its digits to the last, so a very short step need not."""
    small = math.inf if is_instant(time, length) else tolerance.small
    return Tolerance(tolerance.relative, tolerance.absolute * scale, small)


@inlined
def is_instant(time: Pack, length: Pack) -> Pack:
    return length <= _INSTANT * time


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
def at_edge_after(count: Pack, at_edge: Pack) -> Pack:
    """Return a score that rises while short steps are often at the edge of stability."""
    return choose(at_edge, count + _EDGE_POINTS, choose(count > 0, count - 1, 0))


@inlined
def is_stiff(time: float, end: float, length: float, tried: int, at_edge: int) -> bool:
    return at_edge > _STIFF_SCORE or is_crawling(time, end, length, tried)


@inlined
def may_be_stiff(time: Pack, end: float, length: Pack, tried: Pack, at_edge: Pack) -> Pack:
    """Tell so wherever `is_stiff` would, and in few other lanes."""
    return (at_edge > _STIFF_SCORE) | ((tried >= _PATIENCE) & _is_endless(time, end, length))


@inlined
def is_crawling(time: float, end: float, length: float, tried: int) -> bool:
    return tried % _PATIENCE == 0 and bool(_is_endless(time, end, length))


@inlined
def is_short(time: Pack, end: float, length: Pack, slots: int) -> Pack:
    """Tell whether it would take so many steps of this length that the implicit method is worth compiling."""
    return end - time > (_PATIENCE if slots <= _MANY_SLOTS else _PATIENCE_WITH_MANY) * length


@inlined
def _is_endless(time: Pack, end: float, length: Pack) -> Pack:
    return end - time > 1e3 * _PATIENCE * length
