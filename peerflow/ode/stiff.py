"""The rest of a stiff path, by SciPy's implicit Radau method of order 5."""

from typing import Any

import numpy as np

from peerflow.kernels.compiler import kernel
from peerflow.kernels.workers import Output, Queue
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.ode.system import System, bad_row, derivative, rate_error

_WINDOW = 5_000
_LEAST_PROGRESS = 1e-4
"""The solver is stuck if a window of steps adds less than this share to the time."""


def finish_stiff(
    setup: Setup,
    system: System,
    run: int,
    time: float,
    vector: Floats,
    rtol: float,
    atol: float,
    output: Output,
    queue: Queue,
) -> None:
    """Record a run's output times that are left, going on from `vector` at `time`."""
    from scipy.integrate import Radau

    slots = setup.table.slots

    def slope(now: float, at: Floats) -> Floats:
        out = np.empty(len(at))
        _derivative(system, float(now), np.ascontiguousarray(at), out)
        return out

    def stuck() -> ModelError:
        return ModelError(
            f"the ODE cannot be followed further {setup.describe(solver.t, solver.y[:slots])}. Either the solution "
            'grows without bound, or a rate jumps or has no value here. The method "dp5" steps over jumps.'
        )

    def begin(time: float, vector: Floats) -> Any:
        stop = min(output.times[-1], system.clock.switches[tuple(system.clock.place)])
        return Radau(slope, time, vector, stop, rtol=rtol, atol=atol)

    with np.errstate(all="ignore"):
        solver, steps = begin(time, vector), 0
        while solver.t < output.times[-1] and not queue.stop[0]:
            if solver.status == "finished":
                system.clock.place[1] += 1
                solver = begin(solver.t, solver.y)
            try:
                solver.step()
            except ValueError:  # The Jacobian is not finite.
                raise stuck() from None
            steps += 1
            if solver.status == "failed" or (steps % _WINDOW == 0 and solver.t - time < _LEAST_PROGRESS * solver.t):
                raise stuck()
            if steps % _WINDOW == 0:
                time = solver.t
            if (row := _bad_row(system, float(solver.t), solver.y, np.empty(len(vector)))) >= 0:
                raise rate_error(setup, system, row, solver.t, solver.y)
            passed = slice(*np.searchsorted(output.times, [solver.t_old, solver.t], side="right"))
            vectors = solver.dense_output()(output.times[passed]).T
            output.states[run, passed], output.flows[run, passed] = vectors[:, :slots], vectors[:, slots:]
            queue.recorded[0] += len(vectors)


@kernel
def _derivative(system: System, time: float, vector: Floats, out: Floats) -> None:
    derivative(system, time, vector, out)


@kernel
def _bad_row(system: System, time: float, vector: Floats, scratch: Floats) -> int:
    derivative(system, time, vector, scratch)
    return bad_row(system, vector)
