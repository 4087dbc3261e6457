"""The ODE's flows and their exact derivatives, at many points at once, in the model's own units."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from peerflow.jit.compiler import inlined, kernel, large_kernel
from peerflow.jit.host import memory_size
from peerflow.jit.memory import copy
from peerflow.jit.rates import Rates, compiled, evaluate
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.expressions.program import Program
from peerflow.model.features import lacking_changes, refuse_unsupported
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.ode.sparse_jacobian import NUDGE, STEEPEST

_MOST_GRADIENTS = 50_000_000
"""Of rows times slots."""
_COPIES = 4


class VectorField:
    def __init__(self, setup: Setup, follows_time: bool = False) -> None:
        """Any stages must have been spelled out. A caller who `follows_time` sees to events, and calls `set_time`."""
        if not follows_time:
            refuse_unsupported(setup.model, "this analysis", lacking_changes(""))
        self._setup = setup
        self.rates = compiled(_program(setup.table), replace(setup, scale=1.0))
        self._by_reference = by_reference(self.rates)

    @property
    def stoichiometry(self) -> Floats:
        refuse_unless_dense_fits(self._setup.table)
        return self._setup.table.stoichiometry

    def set_time(self, time: float) -> None:
        self.rates.scratch[0] = time

    def set_parameters(self, parameters: Floats) -> None:
        self.rates.constants[len(self.rates.constants) - parameters.size :] = parameters.ravel()

    def flows(self, points: Floats) -> Floats:
        """Return each row's flow, of shape (..., rows), at points of shape (..., slots)."""
        return self._evaluate(points, 0)[0]

    def linearise(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the flows and their gradients, of shape (..., rows, slots)."""
        refuse_unless_dense_fits(self._setup.table)
        return self._evaluate(points, points.shape[-1])

    def slopes_along(self, point: Floats, direction: Floats) -> Floats:
        """Return the derivative of each row's flow in one direction."""
        rows = self._setup.table.rows
        out = np.empty(2 * rows)
        _evaluate(self._by_reference, np.append(point, direction), out)
        return out[rows:]

    def noise_slopes(self, time: float, mean: Floats, covariance: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """Return the slopes of the linear noise: dm/dt, and dC/dt = J C + C J' + D.

        `changes` is the stoichiometry, perhaps with more rows below it for counters that no rate reads.
        """
        setup = self._setup
        slots = setup.table.slots
        flows, gradients = self.linearise(np.maximum(mean[:slots], 0))
        if not np.isfinite(gradients).all():
            raise ModelError(f"a rate has no finite derivative {setup.describe(time, mean[:slots] * setup.scale)}.")
        pulled = changes @ gradients @ covariance[:slots]
        return changes @ flows, pulled + pulled.T + changes * flows @ changes.T

    def _evaluate(self, points: Floats, directions: int) -> tuple[Floats, Floats]:
        slots = self._setup.table.slots
        rows = self._setup.table.rows
        leading = points.shape[:-1]
        flat = np.array(points, float, order="C").reshape(-1, slots)
        if (size := 8 * len(flat) * rows * directions) > max(1e8, memory_size() / _COPIES):
            raise ModelError(
                f"this analysis needs {size / 1e9:,.1f} GB for the derivatives of the rates, and several times as "
                "much to work on them. Use fewer groups."
            )
        flows = np.empty((len(flat), rows))
        gradients = np.empty((len(flat), rows, directions))
        _differentiate(self._by_reference, flat, flows, gradients, np.zeros(2 * slots), np.zeros(2 * rows))
        return flows.reshape(*leading, rows), gradients.reshape(*leading, rows, directions)


def fits_dense_algebra(table: TransitionTable) -> bool:
    return table.rows * table.slots <= _MOST_GRADIENTS


def refuse_unless_dense_fits(table: TransitionTable) -> None:
    if not fits_dense_algebra(table):
        raise ModelError(
            f"this analysis needs the derivative of {table.rows:,} rates by {table.slots:,} compartments, counting "
            f"each group, and can hold {_MOST_GRADIENTS:,} at most. Use fewer groups, or r0, simulate or extinction."
        )


class ParameterSlopes:
    """The flows' derivatives along a direction in the parameters."""

    def __init__(self, setup: Setup) -> None:
        doubled = replace(setup, scale=1.0, parameters=np.vstack([setup.parameters] * 2))
        self._rates = by_reference(compiled(_program(setup.table, len(setup.parameters)), doubled))
        self._rows = setup.table.rows

    def __call__(self, point: Floats, parameters: Floats, direction: Floats) -> Floats:
        self._rates.constants[-2 * parameters.size :] = np.append(parameters, direction)
        out = np.empty(2 * self._rows)
        _evaluate(self._rates, np.append(point, np.zeros(len(point))), out)
        return out[self._rows :]


@lru_cache(maxsize=64)
def _program(table: TransitionTable, parameters: int = 0) -> Program:
    return with_slopes(table.flows, len(table.living), parameters)


@kernel
def _evaluate(rates: Rates, state: Floats, out: Floats) -> None:
    evaluate(rates, state, out)


@large_kernel("the Jacobian")
def _differentiate(rates: Rates, points: Floats, flows: Floats, gradients: Floats, state: Floats, out: Floats) -> None:
    for index in range(len(points)):
        linearise_at(rates, points[index], flows[index], gradients[index], state, out)


@inlined
def linearise_at(rates: Rates, point: Floats, flows: Floats, gradients: Floats, state: Floats, out: Floats) -> None:
    """`state` and `out` are working space, twice as long as the point and the flows."""
    slots = len(point)
    rows = len(flows)
    copy(point, state)
    evaluate(rates, state, out)
    copy(out[:rows], flows)
    for slot in range(gradients.shape[1]):
        state[slot] = point[slot] + NUDGE
        state[slots + slot] = 1.0
        evaluate(rates, state, out)
        state[slot] = point[slot]
        state[slots + slot] = 0.0
        for row in range(rows):
            gradients[row, slot] = _without_nudge(out[rows + row])


@inlined
def _without_nudge(slope: float) -> float:
    """The nudge alone gives U^2 a tiny slope at 0, and the root of U a huge one."""
    if abs(slope) < 1 / STEEPEST:
        return 0.0
    return slope * np.inf if abs(slope) > STEEPEST else slope
