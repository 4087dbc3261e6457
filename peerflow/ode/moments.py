"""The linear noise's mean and covariance, carried from one time to another in compiled code.

`VectorField.noise_slopes` has the same equations, for solvers that can take stiff ones.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, set_time
from peerflow.model.arrays import Floats
from peerflow.ode.dormand_prince import ERROR_WEIGHTS, NODES, TABLEAU
from peerflow.ode.vector_field import linearise_at

RTOL = 1e-9
_MOST_STEPS = 2_000
_FEWEST_STEPS = 4


class Moments(NamedTuple):
    rates: Rates
    """Those of a `VectorField`."""
    changes: Floats
    """Of shape (width, rows): the stoichiometry, and then any counters."""
    vector: Floats
    """The mean and then the covariance, in the model's own units."""
    trial: Floats
    slopes: Floats
    point: Floats
    flows: Floats
    gradients: Floats
    pull: Floats
    state: Floats
    out: Floats


def new_moments(rates: Rates, changes: Floats, slots: int) -> Moments:
    width, rows = changes.shape
    size = width * (1 + width)
    shapes: list[int | tuple[int, int]] = [
        size,
        size,
        (7, size),
        slots,
        rows,
        (rows, slots),
        slots,
        2 * slots,
        2 * rows,
    ]
    return Moments(rates, np.ascontiguousarray(changes, float), *map(np.zeros, shapes))


@large_kernel("the Kalman filter")
def carry_moments(moments: Moments, first: float, last: float, latest: float, atol: float) -> bool:
    """Rates see no time after `latest`. Return False if the equations are too stiff for this, or not finite."""
    vector = moments.vector
    slopes = moments.slopes
    time = first
    longest = length = (last - first) / _FEWEST_STEPS
    _write_slopes(moments, time, vector, slopes[0])
    for _ in range(_MOST_STEPS):
        is_last = length >= last - time
        length = min(length, last - time)
        for stage in range(6):
            for index in range(len(vector)):
                rise = 0.0
                for earlier in range(stage + 1):
                    rise += TABLEAU[stage, earlier] * slopes[earlier, index]
                moments.trial[index] = vector[index] + length * rise
            _write_slopes(moments, min(time + NODES[stage] * length, latest), moments.trial, slopes[stage + 1])
        error = _error_of(moments, length, atol)
        if error <= 1.0:
            copy(moments.trial, vector)
            copy(slopes[6], slopes[0])
            time += length
            if is_last:
                return True
        length = min(length * (min(max(0.9 * error**-0.2, 0.2), 5.0) if error < np.inf else 0.2), longest)
    return False


@subroutine
def _error_of(moments: Moments, length: float, atol: float) -> float:
    """Return the root mean square, in tolerances."""
    squares = 0.0
    for index, value in enumerate(moments.trial):
        gap = 0.0
        for stage in range(7):
            gap += ERROR_WEIGHTS[stage] * moments.slopes[stage, index]
        squares += (length * gap / (atol + RTOL * abs(value))) ** 2
    return (squares / len(moments.trial)) ** 0.5


@subroutine
def _write_slopes(moments: Moments, time: float, vector: Floats, slopes: Floats) -> None:
    """dm/dt, and dC/dt = J C + C J' + D."""
    changes = moments.changes
    pull = moments.pull
    width, rows = changes.shape
    for slot in range(len(pull)):
        moments.point[slot] = max(vector[slot], 0.0)
    set_time(moments.rates, time)
    linearise_at(moments.rates, moments.point, moments.flows, moments.gradients, moments.state, moments.out)
    clear(slopes)
    for one in range(width):
        clear(pull)  # This row of J.
        for row in range(rows):
            if changes[one, row] != 0.0:
                flow = changes[one, row] * moments.flows[row]
                slopes[one] += flow
                for slot in range(len(pull)):
                    pull[slot] += changes[one, row] * moments.gradients[row, slot]
                for other in range(width):
                    slopes[width * (1 + one) + other] += flow * changes[other, row]
        for other in range(width):
            pulled = 0.0
            for slot in range(len(pull)):
                pulled += pull[slot] * vector[width * (1 + slot) + other]
            slopes[width * (1 + one) + other] += pulled
            slopes[width * (1 + other) + one] += pulled
