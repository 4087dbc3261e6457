"""Where the ODE comes to rest, when only some slots may move."""

from dataclasses import replace

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.ode.adaptive_step import Solver
from peerflow.ode.pseudo_transient import sparse_steady_state
from peerflow.ode.sparse_jacobian import needs_sparse_algebra
from peerflow.ode.step_control import tolerance_of
from peerflow.ode.threshold_sides import has_thresholds
from peerflow.ode.vector_field import VectorField
from peerflow.runtime.batch import new_batch
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue

_MOST_STEPS = 20_000
_LONGEST = 1e12
"""In stays of the slowest kind."""
_NEGLIGIBLE = 1e-12
_EXPLODED = 1e12
"""Both are multiples of the people at the start."""
_BALANCED = 1e-13
_STILL = 1e-9


def steady_state(setup: Setup, field: VectorField, state: Floats, free: Flags) -> tuple[Floats, bool]:
    """Return the last state that was reached, in the model's units, and whether it is at rest."""
    size = setup.start.sum() / setup.scale or 1.0
    if needs_sparse_algebra(setup.table):
        state, rested = sparse_steady_state(
            setup, lambda point: _checked(setup, field.flows(point), point), state, free, size
        )
        return np.where(state < _NEGLIGIBLE * size / setup.table.groups, 0.0, state), rested
    moving = field.stoichiometry * free[:, None]
    flows, gradients = field.linearise(state)
    if not (moving @ _checked(setup, flows, state)).any():
        return state, True
    slopes = abs(np.nan_to_num(gradients, posinf=0, neginf=0))[moving.any(axis=0)][:, moving.any(axis=1)]
    paces = slopes[slopes > 0] if slopes.any() else np.array([abs(moving @ flows).max() / size])
    if has_thresholds(setup.table):
        state, rested = _by_sliding(setup, state, free, _LONGEST / paces.min(), size)
    else:
        state, rested = _by_scipy(setup, field, state, moving / paces.max(), _LONGEST * paces.max() / paces.min(), size)
    return np.where(state < _NEGLIGIBLE * size, 0.0, state), rested


def _by_scipy(
    setup: Setup, field: VectorField, state: Floats, moving: Floats, end: float, size: float
) -> tuple[Floats, bool]:
    """For smooth rates, this spares compiling the implicit method."""
    from scipy.integrate import LSODA

    def flows_at(point: Floats) -> Floats:
        return _checked(setup, field.flows(np.maximum(point, 0)), point)

    solver = LSODA(lambda _, point: moving @ flows_at(point), 0, state, end, rtol=1e-11, atol=1e-15 * size)
    for _ in range(_MOST_STEPS):
        solver.step()
        flows = flows_at(np.where(solver.y < _NEGLIGIBLE * size, 0.0, solver.y))
        if solver.status == "failed" or solver.y.sum() > _EXPLODED * size:
            break
        if solver.status == "finished" or (abs(moving @ flows) <= _BALANCED * abs(moving) @ abs(flows)).all():
            return solver.y, True
    return solver.y, False


def _by_sliding(setup: Setup, state: Floats, free: Flags, end: float, size: float) -> tuple[Floats, bool]:
    setup = replace(setup, scale=1.0, start=state.reshape(setup.start.shape))
    changes = setup.table.changes._replace(amounts=setup.table.changes.amounts * free[setup.table.changes.slots])
    times = end * np.logspace(-12, 0, 13)
    output = Output(times, np.full((1, len(times), len(state)), np.nan), np.zeros((1, len(times), 0)))
    solver = Solver(setup, output, tolerance_of(setup), changes)
    try:
        list(solver.solve(new_batch([setup], 1, key_of(0)), output, Queue(1, *np.zeros((3, 1), np.int64))))
    except ModelError:
        reached = [state, *(state for state in output.states[0] if np.isfinite(state).all())]
        return reached[-1], False
    earlier, last = output.states[0, -2:]
    return last, np.allclose(earlier, last, rtol=_STILL, atol=_STILL * size)


def _checked(setup: Setup, flows: Floats, point: Floats) -> Floats:
    if not np.isfinite(flows).all():
        row = int(np.isfinite(flows).argmin())
        raise setup.rate_error(row, flows[row], 0, point * setup.scale)
    return flows
