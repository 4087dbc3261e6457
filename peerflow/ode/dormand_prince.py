"""One step of Dormand and Prince's (1980) Runge-Kutta pair of orders 5 and 4."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, view
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.simd import Pack, choose, load, store
from peerflow.model.arrays import Floats
from peerflow.ode.system import System, inline_derivative
from peerflow.runtime.output import Output

# The last row is also the weights of the fifth-order result, so a step's last slope is the next step's first.
TABLEAU = np.array(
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
ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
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


class RungeKuttaStages(NamedTuple):
    start: Floats
    slopes: Floats
    """Of shape (7, size). The first is at `start`, and after a step the last is at `end`."""
    end: Floats
    spare: Floats
    """After a step, the point at which the last slope but one was taken."""


def new_stages(output: Output) -> RungeKuttaStages:
    size = output.states.shape[2] + output.flows.shape[2]
    return RungeKuttaStages(private_zeros(size), private_zeros((7, size)), private_zeros(size), private_zeros(size))


@inlined
def try_step(system: System, stages: RungeKuttaStages, time: float, length: float) -> bool:
    """Work out `stages.end`, and leave `stages.start` as it is.

    If a rate on the way is not finite, return False, with that point in `stages.end`.
    """
    for stage in range(6):
        point = point_of(stages, stage, length, 1)
        if not inline_derivative(system, time + NODES[stage] * length, point, stages.slopes[stage + 1]):
            copy(point, stages.end)
            return False
    return True


@view
def point_of(stages: RungeKuttaStages, stage: int, length: Pack, lanes: int) -> Floats:
    """Work out and return the point at which a stage's slope is taken."""
    point = stages.end if stage == 5 else stages.spare
    for index in range(len(point) // lanes):
        rise = length * _blend(stages, TABLEAU[stage, : stage + 1], index, lanes)
        store(point, index, load(stages.start, index, lanes) + rise)
    return point


@inlined
def accept_step(stages: RungeKuttaStages) -> None:
    copy(stages.end, stages.start)
    copy(stages.slopes[6], stages.slopes[0])


@inlined
def error_in(stages: RungeKuttaStages, length: Pack, index: int, lanes: int = 1) -> Pack:
    """Return the gap between the two orders' results, in one entry of the vector."""
    return abs(length * _blend(stages, ERROR_WEIGHTS, index, lanes))


@inlined
def interpolate(stages: RungeKuttaStages, length: Pack, share: Pack, out: Floats, lanes: int = 1) -> None:
    """Write the solution at a share of the way through a step that is not yet accepted."""
    for index in range(len(out) // lanes):
        rise, bow, twist, wave = shape_of(stages, length, index, lanes)
        store(out, index, load(stages.start, index, lanes) + change_by(share, length, rise, bow, twist, wave))


@inlined
def change_by(share: Pack, length: Pack, rise: Pack, bow: Pack, twist: Pack, wave: Pack) -> Pack:
    """Return how much an entry with this `shape_of` has changed, at a share of the way through a step."""
    rest = 1.0 - share
    return share * (rise + rest * (bow + share * (twist + rest * length * wave)))


@inlined
def bulge_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int = 1) -> Pack:
    """Return how far an entry can go beyond both ends of a step. In a part of it, that falls as the share squared."""
    rise, bow, twist, wave = shape_of(stages, length, index, lanes)
    wave = abs(length * wave)
    moves_one_way = abs(rise) >= abs(bow) + abs(twist) + wave * 0.2
    return choose(moves_one_way, 0.0, (abs(bow) + 2.0 * abs(twist) + wave) * 0.25)


@inlined
def shape_of(stages: RungeKuttaStages, length: Pack, index: int, lanes: int) -> tuple[Pack, Pack, Pack, Pack]:
    """Return the four terms of an entry's path through a step."""
    rise = load(stages.end, index, lanes) - load(stages.start, index, lanes)
    bow = length * load(stages.slopes[0], index, lanes) - rise
    twist = rise - length * load(stages.slopes[6], index, lanes) - bow
    return rise, bow, twist, _blend(stages, _DENSE, index, lanes)


@inlined
def _blend(stages: RungeKuttaStages, weights: Floats, index: int, lanes: int) -> Pack:
    total = weights[0] * load(stages.slopes[0], index, lanes)
    for stage in range(1, len(weights)):
        total = total + weights[stage] * load(stages.slopes[stage], index, lanes)
    return total
