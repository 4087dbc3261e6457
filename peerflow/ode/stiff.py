"""The rest of a stiff path, by SciPy's implicit Radau method of order 5."""

from itertools import pairwise
from typing import Any

import numpy as np

from peerflow.kernels.agenda import Agenda, has_turned
from peerflow.kernels.compiler import kernel
from peerflow.kernels.workers import Output, Queue
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.ode.crossing import HALVINGS, LOOKS
from peerflow.ode.system import System, bad_row, derivative, fault_in, record_vector, restart

_WINDOW = 5_000
_LEAST_PROGRESS = 1e-4
"""The solver is stuck if a window of steps adds less than this share to the time."""


def finish_stiff(
    setup: Setup,
    system: System,
    agenda: Agenda | None,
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
        return Radau(
            slope,
            time,
            vector,
            min(output.times[-1], system.status["next_switch"].min(initial=np.inf)),
            rtol=rtol,
            atol=atol,
        )

    def keep(points: Ints, vectors: Floats) -> None:
        for point, each in zip(points, vectors, strict=True):
            _record(agenda, output, queue, run, int(point), np.ascontiguousarray(each))

    with np.errstate(all="ignore"):
        steps, spare = 0, np.empty(len(vector))
        solver = begin(time, vector)
        while solver.t < output.times[-1] and not queue.stop[0]:
            try:
                solver.step()
            except ValueError:  # The Jacobian is not finite.
                raise stuck() from None
            steps += 1
            if solver.status == "failed" or (steps % _WINDOW == 0 and solver.t - time < _LEAST_PROGRESS * solver.t):
                raise stuck()
            if steps % _WINDOW == 0:
                time = solver.t
            path = solver.dense_output()
            crossed = _crossing(agenda, path, solver.t_old, solver.t) if agenda and agenda.watchful else None
            reached, vector = (float(solver.t), solver.y) if crossed is None else (crossed, path(crossed))
            passed = np.flatnonzero((output.times > solver.t_old) & (output.times < reached))
            keep(passed, path(output.times[passed]).T)
            stops = crossed is not None or reached == system.status["next_switch"].min(initial=np.inf)
            if (row := _go_on(system, agenda, output, reached, vector, spare, stops)) >= 0:
                raise fault_in(setup, system, agenda, row, reached, vector)
            for point in np.flatnonzero(output.times == reached):
                keep(np.array([point]), vector[None])
            solver = begin(reached, vector) if stops else solver


def _crossing(agenda: Agenda, path: Any, first: float, last: float) -> float | None:
    """Return the time within a step at which a trigger has just turned."""
    for low, high in pairwise(np.linspace(first, last, LOOKS + 1).tolist()):
        if _has_turned(agenda, high, path(high)):
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                low, high = (low, middle) if _has_turned(agenda, middle, path(middle)) else (middle, high)
            return high
    return None


@kernel
def _derivative(system: System, time: float, vector: Floats, out: Floats) -> None:
    derivative(system, time, vector, out)


@kernel
def _has_turned(agenda: Agenda, time: float, vector: Floats) -> bool:
    return has_turned(agenda, time, vector)


@kernel
def _record(agenda: Agenda | None, output: Output, queue: Queue, run: int, point: int, vector: Floats) -> None:
    record_vector(agenda, output, queue, run, point, vector)


@kernel
def _go_on(
    system: System, agenda: Agenda | None, output: Output, time: float, vector: Floats, scratch: Floats, stops: bool
) -> int:
    """Return a row with a fault, or -1."""
    if stops:
        return restart(system, agenda, output, time, vector, scratch)
    derivative(system, time, vector, scratch)
    return bad_row(system, vector)
