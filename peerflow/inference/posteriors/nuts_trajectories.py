"""The No-U-Turn Sampler's transitions (Hoffman and Gelman 2014), with multinomial sampling (Betancourt 2017).

It knows only a log density with a gradient. It moves in *whitened* coordinates, where the mass matrix is the identity:
a step there, times a root of the posterior's covariance, is a step in position.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import NOT_ALLOWED, SOUND, UNSOLVED
from peerflow.inference.gradients.tape import Composition, log_density_at
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Floats, Ints, Records

MOST_DEPTH = 10
STATISTICS = np.dtype(
    [(name, np.float64) for name in ("accepted", "step_size", "energy")]
    + [(name, np.int64) for name in ("leapfrogs", "ending")]
    + [("diverging", np.bool_)],
    align=True,
)
"""Of one transition. `accepted` is the mean probability of accepting its points, and `ending` that of its last one."""
_DIVERGENT = 1_000.0
"""An error in the energy."""
_LEAPFROGS_AT_ONCE = 1_000
_POSITION, _GRADIENT, _SCALARS, _MOMENTUM = range(4)
_FIRST, _LAST, _SUM = range(3, 6)
"""The rows of a point, or of a subtree. That begins with the point it proposes, and then has its momenta at either
end, and their sum. The gradient is whitened."""
_LOG_DENSITY, _ENERGY, _LOG_WEIGHT = range(3)


class Trajectory(NamedTuple):
    """Working space, for one thread."""

    root: Floats
    transposed: Floats
    ends: Floats
    """The points at its two ends."""
    subtrees: Floats
    """A stack, with the whole trajectory so far at the bottom."""
    gradient: Floats
    stream: Ints
    failed: Floats
    """The last position at which the model made no sense."""


class Transitions(NamedTuple):
    """A chain's, with a row for each."""

    momenta: Floats
    positions: Floats
    """It has one more, from which the chain starts."""
    statistics: Records
    step_size: float
    """That of the first."""
    acceptance: float
    """What the step size is adapted to give, or 0 if it is to stay."""


def new_trajectory(root: Floats, stream: Ints) -> Trajectory:
    size = len(root)
    width = max(size, 3)
    ends = private_zeros((2, _MOMENTUM + 1, width))
    subtrees = private_zeros((MOST_DEPTH + 2, _SUM + 1, width))
    return Trajectory(root.copy(), root.T.copy(), ends, subtrees, private_zeros(size), stream, private_zeros(size))


@large_kernel("the No-U-Turn Sampler")
def make_transitions(
    target: Composition, trajectory: Trajectory, transitions: Transitions, first: int, most: int
) -> int:
    """Make some, from the `first` on, and return how many are now made. That is `most` at most."""
    whole = trajectory.subtrees[0]
    copy(transitions.positions[first], whole[_POSITION])
    _evaluate(target, trajectory, whole)
    leapfrogs = 0
    for number in range(first, most):
        statistics = transitions.statistics[number]
        statistics.step_size = transitions.step_size
        if transitions.acceptance and number:  # Robbins and Monro's method.
            before = transitions.statistics[number - 1]
            gain = 3 / (number + 2) ** 0.7
            statistics.step_size = before.step_size * np.exp(gain * (before.accepted - transitions.acceptance))
        _transition(target, trajectory, transitions.momenta[number], transitions.statistics, number)
        copy(whole[_POSITION, : len(trajectory.gradient)], transitions.positions[number + 1])
        leapfrogs += statistics.leapfrogs
        if leapfrogs > _LEAPFROGS_AT_ONCE:
            return number + 1
    return most


@inlined
def _transition(target: Composition, trajectory: Trajectory, momentum: Floats, records: Records, number: int) -> None:
    """Double the trajectory, in a random direction each time, until it turns back."""
    statistics = records[number]
    subtrees = trajectory.subtrees
    whole = subtrees[0]
    for side in range(2):
        _copy_rows(whole, trajectory.ends[side], _MOMENTUM)
        copy(momentum, trajectory.ends[side, _MOMENTUM])
    energy = _energy_of(trajectory.ends[0])
    _begin_subtree(trajectory.ends[0], whole, energy, 0.0)
    accepted = 0.0
    statistics.leapfrogs = 0
    statistics.diverging = False
    latest_side = 0
    goes_on = True
    for depth in range(MOST_DEPTH):
        side = 1 if uniform(trajectory.stream) < 0.5 else 0
        if side != latest_side:
            _swap(whole[_FIRST], whole[_LAST])
            latest_side = side
        point = trajectory.ends[side]
        top = 0
        for leaf in range(1 << depth):
            statistics.ending = _leapfrog(target, trajectory, point, statistics.step_size * (2 * side - 1))
            statistics.leapfrogs += 1
            error = _energy_of(point) - energy
            if not error < _DIVERGENT:  # A trajectory that runs into a density of 0 has only met an edge.
                statistics.diverging = statistics.ending == SOUND or statistics.ending == UNSOLVED
                goes_on = False
                break
            accepted += np.exp(-max(error, 0.0))
            top += 1
            _begin_subtree(point, subtrees[top], energy + error, -error)
            finished = leaf | (1 << depth) if leaf + 1 == 1 << depth else leaf
            while goes_on and finished & 1:  # Each trailing 1 stands for a subtree that this leaf completes.
                goes_on = _merge(subtrees[top - 1], subtrees[top], top == 1, uniform(trajectory.stream))
                top -= 1
                finished >>= 1
            if not goes_on:
                break
        if not goes_on:
            break
    statistics.accepted = accepted / statistics.leapfrogs
    statistics.energy = whole[_SCALARS, _ENERGY]


@inlined
def _leapfrog(target: Composition, trajectory: Trajectory, point: Floats, length: float) -> int:
    """Return how the evaluation at its end ended."""
    momentum = point[_MOMENTUM]
    _add_multiple(length / 2, point[_GRADIENT], momentum)
    for index, column in enumerate(trajectory.transposed):
        _add_multiple(length * momentum[index], column, point[_POSITION])
    ending = _evaluate(target, trajectory, point)
    _add_multiple(length / 2, point[_GRADIENT], momentum)
    return ending


@subroutine
def _evaluate(target: Composition, trajectory: Trajectory, point: Floats) -> int:
    gradient = trajectory.gradient
    position = point[_POSITION, : len(gradient)]
    point[_SCALARS, _LOG_DENSITY], ending = log_density_at(target, position, gradient)
    clear(point[_GRADIENT])
    if ending == NOT_ALLOWED:
        copy(position, trajectory.failed)
    if ending != SOUND:
        return ending
    for index, row in enumerate(trajectory.root):
        _add_multiple(gradient[index], row, point[_GRADIENT])
    return ending


@inlined
def _energy_of(point: Floats) -> float:
    kinetic = 0.0
    for entry in point[_MOMENTUM]:
        kinetic += entry * entry
    return kinetic / 2 - point[_SCALARS, _LOG_DENSITY]


@subroutine
def _begin_subtree(point: Floats, subtree: Floats, energy: float, log_weight: float) -> None:
    _copy_rows(point, subtree, _MOMENTUM)
    for row in range(_FIRST, _SUM + 1):
        copy(point[_MOMENTUM], subtree[row])
    subtree[_SCALARS, _ENERGY] = energy
    subtree[_SCALARS, _LOG_WEIGHT] = log_weight


@inlined
def _merge(older: Floats, newer: Floats, favours_newer: bool, chance: float) -> bool:
    """Make the older subtree the two together, and return whether that has not yet turned back.

    Each of the two is also tested with the nearest point of the other, which catches a turn just between them.
    """
    old_weight = older[_SCALARS, _LOG_WEIGHT]
    new_weight = newer[_SCALARS, _LOG_WEIGHT]
    weight = max(old_weight, new_weight) + np.log1p(np.exp(-abs(old_weight - new_weight)))
    if np.log(chance) < new_weight - (old_weight if favours_newer else weight):
        _copy_rows(newer, older, _MOMENTUM)
    older[_SCALARS, _LOG_WEIGHT] = weight
    goes_on = _goes_on(older[_FIRST], newer[_LAST], older[_SUM], newer[_SUM])
    goes_on &= _goes_on(older[_FIRST], newer[_FIRST], older[_SUM], newer[_FIRST])
    goes_on &= _goes_on(older[_LAST], newer[_LAST], older[_LAST], newer[_SUM])
    _add_multiple(1.0, newer[_SUM], older[_SUM])
    copy(newer[_LAST], older[_LAST])
    return goes_on


@subroutine
def _goes_on(first: Floats, last: Floats, part: Floats, rest: Floats) -> bool:
    """Tell whether the momenta at both ends still point along the sum of all, which comes in two parts."""
    at_first = at_last = 0.0
    for index in range(len(first)):
        at_first += first[index] * (part[index] + rest[index])
        at_last += last[index] * (part[index] + rest[index])
    return at_first > 0 and at_last > 0


@subroutine
def _add_multiple(factor: float, source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]


@subroutine
def _copy_rows(source: Floats, target: Floats, rows: int) -> None:
    for row in range(rows):
        copy(source[row], target[row])


@inlined
def _swap(one: Floats, other: Floats) -> None:
    for index in range(len(one)):
        one[index], other[index] = other[index], one[index]
