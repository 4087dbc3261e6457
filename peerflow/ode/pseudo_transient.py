"""Where a large ODE comes to rest, by implicit Euler steps that grow ever longer (Kelley and Keyes 1998).

They keep whatever the flows conserve, and for linear flows such as movement they end exactly where the ODE does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.numerics.sparse_systems import solver_for, suits_elimination
from peerflow.ode.sparse_jacobian import SparseJacobian, sparse_jacobian, sparse_stoichiometry

_MOST_STEPS = 600
_BALANCED = 1e-13
_NEGLIGIBLE = 1e-15
_EXPLODED = 1e4
"""Both are multiples of the people at the start."""
_LONGEST = 1e13
"""In stays of the quickest kind. Beyond that, a matrix with a conserved total is singular but for rounding."""
_ROUGH, _FINE = 0.1, 0.01
_LINEAR = 1e-9
"""Each is a share of a slot's gross flow, by which a step's slope may miss its linear forecast."""
_SAME = 1e-7
_RESIDUAL = 1e-10
_GROWTH = 8.0
_CUT = 3.0
_POLISHING_LENGTH = 1e11
_POLISHING_STEPS = 4
_EXACT_BITS = 48


def sparse_steady_state(
    setup: Setup, flows_at: Callable[[Floats], Floats], state: Floats, free: Flags, size: float
) -> tuple[Floats, bool]:
    """Return the last state that was reached, and whether it is at rest. `size` is the people at the start."""
    changes = setup.table.changes
    moving = sparse_stoichiometry(changes._replace(amounts=changes.amounts * free[changes.slots]), len(state))
    last, rested, is_linear = _settled(setup, flows_at, moving, state, size, _ROUGH)
    if rested and not is_linear:
        again = _settled(setup, flows_at, moving, state, size, _FINE)[0]
        if not np.allclose(last, again, rtol=_SAME, atol=_SAME * size / len(state)):
            raise _not_found("where it comes to rest depends on its path")
    return _polished(setup, flows_at, moving, last) if rested else last, rested


def _polished(setup: Setup, flows_at: Callable[[Floats], Floats], moving: Any, state: Floats) -> Floats:
    """Along a long chain, flows balance almost to rounding while the slowest mode is still some way from rest."""
    if not _net(moving, flows_at(state)).any():
        return state
    jacobian, pace = _linearised(setup, moving, state)
    matrix = jacobian.shifted(moving, pace / _POLISHING_LENGTH)
    if not (pace and suits_elimination(matrix)):
        return state
    solve = solver_for(matrix, True, _RESIDUAL)
    for _ in range(_POLISHING_STEPS):
        rise = solve(np.pad(_net(moving, flows_at(state)), (0, jacobian.of_sums.shape[0])))[: len(state)]
        rise[state < _NEGLIGIBLE * state.sum()] = 0.0
        if not (abs(rise) <= _FINE * state).all():
            break
        state = state + rise
    return state


def _linearised(setup: Setup, moving: Any, state: Floats) -> tuple[SparseJacobian, float]:
    """Return also the quickest rate at which a slot is left."""
    jacobian = sparse_jacobian(setup.table, state, setup.parameters).without_infinities()
    return jacobian, float(abs((moving @ jacobian.of_flows).diagonal()).max())


def _net(moving: Any, flows: Floats) -> Floats:
    """Return each slot's net flow. The flows' leading bits add up exactly, so a long step conserves what they do."""
    grid = np.ldexp(1.0, int(np.frexp(abs(flows).sum())[1]) - _EXACT_BITS)
    leading = np.rint(flows / grid) * grid
    return np.asarray(moving @ leading + moving @ (flows - leading))


def _settled(
    setup: Setup, flows_at: Callable[[Floats], Floats], moving: Any, state: Floats, size: float, mismatch: float
) -> tuple[Floats, bool, bool]:
    """Return also whether the flows were linear all the way."""
    gross_of = abs(moving)
    flows = flows_at(state)
    jacobian = None
    is_linear = True
    length = pace = 0.0
    eliminates = True
    wait = 0
    for _ in range(_MOST_STEPS):
        kept = flows if state.min() >= _NEGLIGIBLE * size else flows_at(np.where(state < _NEGLIGIBLE * size, 0, state))
        if (abs(moving @ kept) <= _BALANCED * (gross_of @ abs(kept))).all():
            return state, True, is_linear
        if state.sum() > _EXPLODED * size:
            return state, False, is_linear
        if jacobian is None:
            jacobian, pace = _linearised(setup, moving, state)
            pace = pace or abs(moving @ flows).max() / size
            eliminates = suits_elimination(jacobian.shifted(moving, pace))
            length = length or 1 / pace
        solve = solver_for(jacobian.shifted(moving, 1 / length), eliminates, _RESIDUAL)
        rise = solve(np.pad(_net(moving, flows), (0, jacobian.of_sums.shape[0])))[: len(state)]
        rise[gross_of.sum(axis=1) == 0] = 0.0
        reached = np.maximum(state + rise, 0)
        missed = np.inf
        if (state + rise >= -_NEGLIGIBLE * size).all():  # A step that is longer than growth allows changes sign.
            new_flows = flows_at(reached)
            gross = gross_of @ (abs(flows) + abs(new_flows))
            missed = (abs(moving @ new_flows - rise / length) / (gross + gross.mean())).max()
        if not missed <= mismatch:
            length /= _CUT
            wait = 4
            continue
        state, flows = reached, new_flows
        if missed > _LINEAR:
            jacobian = None
            is_linear = False
        wait -= 1
        if wait < 0:
            length = min(length * (_GROWTH if missed < mismatch / _GROWTH else 1.2), _LONGEST / pace)
    raise _not_found("it had not come to rest after many steps")


def _not_found(reason: str) -> ModelError:
    return ModelError(
        f"the equilibrium of a model with so many groups could not be found: {reason}. Give starting values that are "
        "at rest, in initial, or use fewer groups."
    )
