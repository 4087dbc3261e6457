"""Dormand and Prince's (1980) Runge-Kutta pair of orders 5 and 4: its step, error norm, step control and dense output.

Step control follows Hairer, Nørsett and Wanner (1993), and the test for stiffness Hairer and Wanner (1996). Nothing
here knows a model. Where a function takes `lanes`, vectors are laid out as (entry, lane), and it works on all at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from peerflow.jit.compiler import inlined
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.simd import Pack, choose, fused, larger, load, reinterpret, repeat, smaller, store
from peerflow.model.arrays import Floats

# The last row is also the weights of the fifth-order result, so a step's last slope is the next step's first.
_TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Shampine's continuous extension, as given by Hairer, Nørsett and Wanner (1993), section II.6.
_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
STABILITY_LIMIT = 3.25
"""The method is stable while the step times the largest eigenvalue is below about this."""
MOST_GROWTH = 10.0
_MOST_SHRINKING = 0.2
_SAFETY = 0.9
_ROOT_BITS = uint64(1.2 * (1023 - 0.05) * 2**52)
SMALLEST = 1e-280
"""Of the sizes that keep their digits."""


class Tolerance(NamedTuple):
    """An entry's error may be `relative` times its size, and the lesser of `absolute` and `small` times its size."""

    relative: float
    absolute: float
    small: float = math.inf
    """Infinite if small entries need not keep their digits."""

    @property
    def noise(self) -> float:
        """The share of a value that the solver's own error could explain."""
        return min(max(1e-8, 100 * self.relative), 0.01)


class RungeKuttaStages(NamedTuple):
    start: Floats
    slopes: Floats
    """Of shape (7, size). The first is at `start`, and after a step the last is at `end`."""
    end: Floats
    spare: Floats
    """After a step, the point at which the last slope but one was taken."""


def new_stages(size: int) -> RungeKuttaStages:
    return RungeKuttaStages(private_zeros(size), private_zeros((7, size)), private_zeros(size), private_zeros(size))


def explicit_step(
    derivative: Callable[[Any, Pack, Floats, Floats], bool], lanes: int = 1
) -> Callable[[Any, RungeKuttaStages, Pack, Pack], bool]:
    """Return the compiled step of some equations.

    `derivative(system, time, point, out)` writes their slope, and returns whether the step can go on.
    """

    @inlined
    def try_step(system: Any, stages: RungeKuttaStages, time: Pack, length: Pack) -> bool:
        """Work out `stages.end`, and leave `stages.start` as it is.

        If it cannot go on from a point on the way, return False, with that point in `stages.end`.
        """
        for stage in range(6):
            point = stages.end if stage == 5 else stages.spare
            for index in range(len(point) // lanes):
                slope = _blend(stages, _TABLEAU[stage, : stage + 1], index, lanes)
                store(point, index, fused(length, slope, load(stages.start, index, lanes)))
            if not derivative(system, time + NODES[stage] * length, point, stages.slopes[stage + 1]):
                copy(point, stages.end)
                return False
        return True

    return try_step


def adjoint_step(
    pull_back: Callable[[Any, int, float, Floats, Floats], None],
) -> Callable[[Any, Floats, Floats, float, float], None]:
    """Return the compiled adjoint of a step: the derivatives of a function by its start, given those by its end.

    `pull_back(system, stage, time, weights, out)` writes the weights times the Jacobian, at the point where one of the
    step's first six slopes was taken.
    """

    @inlined
    def step_back(system: Any, adjoints: Floats, weights: Floats, time: float, length: float) -> None:
        """The last of the seven rows of `adjoints` has the derivatives. The rest, and `weights`, are working space."""
        for back in range(6):
            stage = 5 - back
            for index in range(len(weights)):
                total = 0.0
                for later in range(stage + 1, 7):
                    total = fused(_TABLEAU[later - 1, stage], adjoints[later, index], total)
                weights[index] = length * total
            pull_back(system, stage, time + (NODES[stage - 1] * length if stage else 0.0), weights, adjoints[stage])
        for index in range(len(weights)):
            total = adjoints[6, index]
            for stage in range(6):
                total += adjoints[stage, index]
            adjoints[6, index] = total

    return step_back


@inlined
def step_end(time: Pack, length: Pack, stop: float) -> Pack:
    """Return when a step ends. One that was cut to `stop - time` ends exactly at `stop`."""
    return choose(length == stop - time, stop, smaller(stop, time + length))


@inlined
def accept_step(stages: RungeKuttaStages) -> None:
    copy(stages.end, stages.start)
    copy(stages.slopes[6], stages.slopes[0])


@inlined
def error_in(stages: RungeKuttaStages, length: Pack, index: int, lanes: int = 1) -> Pack:
    """Return the gap between the two orders' results, in one entry of the vector."""
    return abs(length * _blend(stages, _ERROR_WEIGHTS, index, lanes))


@inlined
def allowance(tolerance: Tolerance, first: Pack, last: Pack, scale: Pack = 1.0) -> Pack:
    """Return the error that an entry may have, given its size at both ends of a step."""
    size = choose(last > first, last, first)
    absolute = tolerance.absolute * scale
    if tolerance.small == math.inf:
        return fused(tolerance.relative, size, absolute)
    relative = choose(first > 0.0, tolerance.small * (size + SMALLEST), math.inf)
    return fused(tolerance.relative, size, smaller(relative, absolute))


@inlined
def error_norm(
    stages: RungeKuttaStages, entries: int, length: Pack, tolerance: Tolerance, scale: Pack = 1.0, lanes: int = 1
) -> Pack:
    """Return the root mean square of a step's error in the first so many entries, in units of the tolerance."""
    total = repeat(0.0, lanes)
    for index in range(entries):
        first = abs(load(stages.start, index, lanes))
        last = abs(load(stages.end, index, lanes))
        share = length * _blend(stages, _ERROR_WEIGHTS, index, lanes) / allowance(tolerance, first, last, scale)
        total = fused(share, share, total)
    return math.sqrt(total * (1 / entries))


@inlined
def next_length(length: Pack, error: Pack, growth: Pack) -> tuple[Pack, Pack]:
    """Return the length of the next step, and how much the one after it may grow. An error of NaN counts as huge."""
    ideal = _SAFETY * inverse_fifth_root(larger(smaller(error, 1e10), 1e-10))
    factor = smaller(larger(ideal, _MOST_SHRINKING), growth)
    return length * factor, choose(error <= 1.0, MOST_GROWTH, 1.0)


@inlined
def inverse_fifth_root(x: Pack) -> Pack:
    """Return x^(-1/5) to four digits. The C library's power would take a fifth of a sweep's time."""
    bits = reinterpret(x)  # A float's bits are nearly its logarithm.
    fifth = (bits >> uint64(3)) + (bits >> uint64(4))  # No vector instruction divides whole numbers.
    fifth = fifth + (fifth >> uint64(4))
    fifth = fifth + (fifth >> uint64(8))
    fifth = fifth + (fifth >> uint64(16))
    root = reinterpret(_ROOT_BITS - fifth)
    for _ in range(2):  # Newton's method.
        square = root * root
        root = root * fused(-0.2 * x * root, square * square, 1.2)
    return root


@inlined
def is_at_stability_limit(stages: RungeKuttaStages, entries: int, length: Pack, lanes: int = 1) -> Pack:
    """The last two slopes are taken at the same time, so their difference shows the largest eigenvalue."""
    slopes = points = repeat(0.0, lanes)
    for index in range(entries):
        slopes = slopes + abs(load(stages.slopes[6], index, lanes) - load(stages.slopes[5], index, lanes))
        points = points + abs(load(stages.end, index, lanes) - load(stages.spare, index, lanes))
    return length * slopes > STABILITY_LIMIT * points


@inlined
def interpolate(stages: RungeKuttaStages, length: Pack, share: Pack, out: Floats, lanes: int = 1) -> None:
    """Write the solution at a share of the way through a step that is not yet accepted."""
    for index in range(len(out) // lanes):
        rise, bow, twist, wave = shape_of(stages, length, index, lanes)
        store(out, index, value_at(share, load(stages.start, index, lanes), rise, bow, twist, wave))


@inlined
def value_at(share: Pack, start: Pack, rise: Pack, bow: Pack, twist: Pack, wave: Pack) -> Pack:
    """Return an entry with this `shape_of`, at a share of the way through a step."""
    rest = 1.0 - share
    value = fused(rest, wave, twist)
    value = fused(share, value, bow)
    value = fused(rest, value, rise)
    return fused(share, value, start)


@inlined
def bulge_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int = 1) -> Pack:
    """Return how far an entry can go beyond both ends of a step. In a part of it, that falls as the share squared."""
    rise, bow, twist, wave = shape_of(stages, length, index, lanes)
    wave = abs(wave)
    moves_one_way = abs(rise) >= abs(bow) + abs(twist) + wave * 0.2
    return choose(moves_one_way, 0.0, (abs(bow) + 2.0 * abs(twist) + wave) * 0.25)


@inlined
def shape_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int) -> tuple[Pack, Pack, Pack, Pack]:
    """Return the four terms of an entry's path through a step."""
    rise, bow, twist = cubic_of(stages, length, index, lanes)
    return rise, bow, twist, wave_of(stages, length, index, lanes)


@inlined
def cubic_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int) -> tuple[Pack, Pack, Pack]:
    """Return the first three, which match the values and the slopes at both ends."""
    rise = load(stages.end, index, lanes) - load(stages.start, index, lanes)
    bow = fused(length, load(stages.slopes[0], index, lanes), -rise)
    twist = fused(-length, load(stages.slopes[6], index, lanes), rise) - bow
    return rise, bow, twist


@inlined
def wave_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int) -> Pack:
    return length * _blend(stages, _DENSE, index, lanes)


@inlined
def _blend(stages: RungeKuttaStages, weights: Floats, index: int, lanes: int) -> Pack:
    """Return the weighted sum of the first slopes. It is written out, because a loop would take twice as long."""
    slopes = stages.slopes
    row = slopes.shape[1] // lanes
    total = weights[0] * load(slopes, index, lanes)
    if len(weights) > 1 and weights[1] != 0.0:
        total = fused(weights[1], load(slopes, row + index, lanes), total)
    if len(weights) > 2:
        total = fused(weights[2], load(slopes, 2 * row + index, lanes), total)
    if len(weights) > 3:
        total = fused(weights[3], load(slopes, 3 * row + index, lanes), total)
    if len(weights) > 4:
        total = fused(weights[4], load(slopes, 4 * row + index, lanes), total)
    if len(weights) > 5:
        total = fused(weights[5], load(slopes, 5 * row + index, lanes), total)
    if len(weights) > 6:
        total = fused(weights[6], load(slopes, 6 * row + index, lanes), total)
    return total
