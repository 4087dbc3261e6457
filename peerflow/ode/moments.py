"""The linear noise's mean and covariance, carried from one time to another in compiled code.

`VectorField.noise_slopes` has the same equations, for solvers that can take stiff ones.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.rates import Rates, set_time
from peerflow.model.arrays import Floats
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    RungeKuttaStages,
    Tolerance,
    accept_step,
    error_norm,
    explicit_step,
    new_stages,
    next_length,
    step_end,
)
from peerflow.ode.vector_field import linearise_at

RTOL = 1e-9
_MOST_STEPS = 2_000
_FEWEST_STEPS = 4


class Moments(NamedTuple):
    rates: Rates
    """Those of a `VectorField`."""
    changes: Floats
    """Of shape (width, rows): the stoichiometry, and then any counters."""
    stages: RungeKuttaStages
    latest: Floats
    """Its one entry is the last time that rates may see."""
    point: Floats
    flows: Floats
    gradients: Floats
    jacobian_row: Floats
    state: Floats
    out: Floats

    @property
    def vector(self) -> Floats:
        """The mean and then the covariance, in the model's own units."""
        return self.stages.start


def new_moments(rates: Rates, changes: Floats, slots: int) -> Moments:
    width, rows = changes.shape
    return Moments(
        rates=rates,
        changes=np.ascontiguousarray(changes, float),
        stages=new_stages(width * (1 + width)),
        latest=np.zeros(1),
        point=np.zeros(slots),
        flows=np.zeros(rows),
        gradients=np.zeros((rows, slots)),
        jacobian_row=np.zeros(slots),
        state=np.zeros(2 * slots),
        out=np.zeros(2 * rows),
    )


@large_kernel("the Kalman filter")
def carry_moments(moments: Moments, first: float, last: float, latest: float, atol: float) -> bool:
    """Rates see no time after `latest`. Return False if the equations are too stiff for this, or not finite."""
    if last - first <= 1e-14 * last:  # A condition such as t > 1 holds from the next number after 1.
        return True
    stages = moments.stages
    tolerance = Tolerance(RTOL, atol, np.inf)
    moments.latest[0] = latest
    time = first
    longest = length = (last - first) / _FEWEST_STEPS
    growth = MOST_GROWTH
    _write_slopes(moments, time, stages.start, stages.slopes[0])
    for _ in range(_MOST_STEPS):
        length = min(length, longest, last - time)
        _try_step(moments, stages, time, length)
        error = error_norm(stages, len(stages.start), length, tolerance)
        if error <= 1.0:
            accept_step(stages)
            time = step_end(time, length, last)
            if time == last:
                return True
        length, growth = next_length(length, error, growth)
    return False


@subroutine
def _write_slopes(moments: Moments, time: float, vector: Floats, slopes: Floats) -> bool:
    """dm/dt, and dC/dt = J C + C J' + D. A slope that is not finite shows in the step's error."""
    changes = moments.changes
    jacobian_row = moments.jacobian_row
    width, rows = changes.shape
    for slot in range(len(jacobian_row)):
        moments.point[slot] = max(vector[slot], 0.0)
    set_time(moments.rates, min(time, moments.latest[0]))
    linearise_at(moments.rates, moments.point, moments.flows, moments.gradients, moments.state, moments.out)
    clear(slopes)
    for one in range(width):
        clear(jacobian_row)
        for row in range(rows):
            if changes[one, row] != 0.0:
                flow = changes[one, row] * moments.flows[row]
                slopes[one] += flow
                for slot in range(len(jacobian_row)):
                    jacobian_row[slot] += changes[one, row] * moments.gradients[row, slot]
                for other in range(width):
                    slopes[width * (1 + one) + other] += flow * changes[other, row]
        for other in range(width):
            product = 0.0
            for slot in range(len(jacobian_row)):
                product += jacobian_row[slot] * vector[width * (1 + slot) + other]
            slopes[width * (1 + one) + other] += product
            slopes[width * (1 + other) + one] += product
    return True


_try_step = explicit_step(_write_slopes)
