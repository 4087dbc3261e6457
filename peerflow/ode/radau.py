"""One step of the implicit Radau IIA method of order 5, for stiff paths (Hairer and Wanner 1996, section IV.8).

Unlike SciPy's, its Newton iteration accepts a correction that is only rounding error. So at rest, steps grow freely.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.intrinsics import call_address, lapack_address
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.rates import scale_of
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.transition_table import TransitionTable
from peerflow.numerics.runge_kutta import NODES, RungeKuttaStages, Tolerance, allowance
from peerflow.ode.sparse_jacobian import needs_sparse_algebra
from peerflow.ode.sparse_newton import SparseNewton
from peerflow.ode.system import System, derivative, exact_derivative
from peerflow.runtime.event_schedule import between_switches

_ROOT_SIX = math.sqrt(6)
RADAU_NODES = np.array([(4 - _ROOT_SIX) / 10, (4 + _ROOT_SIX) / 10, 1])
ERROR_WEIGHTS = np.array([-13 - 7 * _ROOT_SIX, -13 + 7 * _ROOT_SIX, -1]) / 3
POWERS = np.arange(1, 4)
POLYNOMIAL = np.linalg.inv(RADAU_NODES[:, None] ** POWERS)
"""Turns the rises at the nodes into the coefficients of the cubic through them."""
SLOPES_AT_NODES = (POWERS * RADAU_NODES[:, None] ** (POWERS - 1)) @ POLYNOMIAL
SLOPES_FOR_STAGES = (POWERS * np.append(0, NODES)[:, None] ** (POWERS - 1)) @ POLYNOMIAL
_TABLEAU = np.ascontiguousarray(np.linalg.inv(SLOPES_AT_NODES))


def _modes() -> tuple[NDArray[np.complex128], ...]:
    """Return the real eigenvalue and one of the complex pair, and the maps into their modes and out again."""
    eigenvalues, vectors = np.linalg.eig(SLOPES_AT_NODES)
    kept = np.argsort(eigenvalues.imag)[1:]
    parts = eigenvalues[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * [1, 2]
    return tuple(np.ascontiguousarray(part, complex) for part in parts)


EIGENVALUES, INTO_MODES, OUT_OF_MODES = _modes()
_ITERATIONS = 10
CONVERGED = 0.01
"""As a share of the tolerance."""
_NUDGE = 1e-7
_OLDEST = 20
"""How many steps one Jacobian may serve."""
_STATUS = np.dtype([("length", np.float64), ("age", np.int64)])


class Radau(NamedTuple):
    factor: int
    solve: int
    """The addresses of LAPACK's zgetrf and zgetrs, or those of a `SparseNewton`."""
    matrices: NDArray[np.complex128]
    """Of shape (2, slots, slots), by columns, and in units of `weights`. With a `SparseNewton`, it is empty."""
    pivots: Ints
    arguments: Ints
    """LAPACK takes each by its address: the order, the number 1, its verdict, and the letter N."""
    modes: NDArray[np.complex128]
    weights: Floats
    rises: Floats
    """Of shape (3, size), as are the slopes."""
    slopes: Floats
    first_slope: Floats
    first_values: Floats
    status: Records


def new_radau(system: System, stages: RungeKuttaStages, table: TransitionTable) -> tuple[Radau, SparseNewton | None]:
    """A large model has a `SparseNewton` too, which the caller must keep."""
    if not needs_sparse_algebra(table):
        return _new_radau(system, stages, table.slots), None
    radau = _new_radau(system, stages, 0)
    constants = system.rates.constants
    newton = SparseNewton(table, system.changes, constants, stages.start, radau.weights, radau.modes, EIGENVALUES)
    return radau._replace(factor=newton.factor, solve=newton.solve), newton


def _new_radau(system: System, stages: RungeKuttaStages, order: int) -> Radau:
    slots = len(system.clipped)
    size = len(stages.start)
    return Radau(
        factor=lapack_address("zgetrf"),
        solve=lapack_address("zgetrs"),
        matrices=private_zeros((2, order, order), complex),
        pivots=private_zeros((2, slots), np.int32),
        arguments=np.array([slots, 1, 0, int.from_bytes(b"NNNN")], np.int32),
        modes=private_zeros((2, slots), complex),
        weights=private_zeros(slots),
        rises=private_zeros((3, size)),
        slopes=private_zeros((3, size)),
        first_slope=private_zeros(size),
        first_values=private_zeros(len(system.values)),
        status=private_zeros(1, _STATUS),
    )


@inlined
def forget_jacobian(radau: Radau) -> None:
    radau.status[0].length = 0.0


@subroutine
def try_implicit_step(
    radau: Radau, system: System, stages: RungeKuttaStages, time: float, length: float, tolerance: Tolerance
) -> float:
    """Work out `stages.end`, and the slopes that give the path to it. Return the error in units of the tolerance.

    It is infinite if the step has no solution, and NaN if a rate is not finite at the point in `stages.end`.
    """
    status = radau.status[0]
    slots = len(radau.weights)
    exact_derivative(system, time, stages.start, radau.first_slope)
    if length != status.length or status.age >= _OLDEST:
        _factor(radau, system, stages, time, length, tolerance)
    status.age += 1
    clear(radau.rises)
    correction = math.inf
    for _ in range(_ITERATIONS):
        if not _read_slopes(radau, system, stages, time, length):
            return math.nan
        last = correction
        correction = _correct(radau, stages, length, tolerance)
        if not CONVERGED < correction < 2 * last:
            break
    if not correction <= CONVERGED:
        return math.inf
    error = _error(radau, stages, length, tolerance)
    if not _read_slopes(radau, system, stages, time, length):
        return math.nan
    for index in range(len(stages.start)):
        if index >= slots:
            for node in range(3):  # A cumulative flow is a plain integral.
                radau.rises[node, index] = length * _blend(_TABLEAU[node], radau.slopes, index)
        stages.end[index] = stages.start[index] + radau.rises[2, index]
        for stage in range(7):
            stages.slopes[stage, index] = _blend(SLOPES_FOR_STAGES[stage], radau.rises, index) / length
    return error


@inlined
def _read_slopes(radau: Radau, system: System, stages: RungeKuttaStages, time: float, length: float) -> bool:
    for node in range(3):
        for index in range(len(stages.start)):
            stages.end[index] = stages.start[index] + radau.rises[node, index]
        if not exact_derivative(system, time + RADAU_NODES[node] * length, stages.end, radau.slopes[node]):
            return False
    return True


@inlined
def _factor(
    radau: Radau, system: System, stages: RungeKuttaStages, time: float, length: float, tolerance: Tolerance
) -> None:
    """Differences are taken of the flows, so the Jacobian conserves what they do. Scaling keeps tiny counts' digits."""
    changes = system.changes
    slots = len(radau.weights)
    scale = scale_of(system.rates)
    for slot in range(slots):
        radau.weights[slot] = allowance(tolerance, abs(stages.start[slot]), 0.0)
    radau.status[0].length = length
    radau.status[0].age = 0
    if not radau.matrices.shape[1]:
        call_address(radau.factor, (between_switches(system.status, time) if len(system.status) else time, length))
        return
    copy(system.values, radau.first_values)
    copy(stages.start, stages.end)
    clear(radau.matrices)
    for slot in range(slots):
        nudge = _NUDGE * max(abs(stages.start[slot]), radau.weights[slot])
        stages.end[slot] += nudge
        derivative(system, time, stages.end, stages.spare)
        stages.end[slot] = stages.start[slot]
        for row, value in enumerate(system.values):
            slope = (value - radau.first_values[row]) * scale * (radau.weights[slot] / nudge)
            if abs(slope) < math.inf:
                for entry in range(changes.slots.shape[1]):
                    other = changes.slots[row, entry]
                    for mode in range(2):
                        radau.matrices[mode, slot, other] -= changes.amounts[row, entry] * slope / radau.weights[other]
    order = radau.arguments
    verdict = radau.arguments[2:]
    for mode in range(2):
        for slot in range(slots):
            radau.matrices[mode, slot, slot] += EIGENVALUES[mode] * (1 / length)
        call_address(radau.factor, (order, order, radau.matrices[mode], order, radau.pivots[mode], verdict))


@inlined
def _solve(radau: Radau, mode: int) -> None:
    if not radau.matrices.shape[1]:
        call_address(radau.solve, (mode,))
        return
    order = radau.arguments
    one = radau.arguments[1:]
    verdict = radau.arguments[2:]
    letter = radau.arguments[3:]
    matrix = radau.matrices[mode]
    pivots = radau.pivots[mode]
    call_address(radau.solve, (letter, order, one, matrix, order, pivots, radau.modes[mode], order, verdict))


@inlined
def _correct(radau: Radau, stages: RungeKuttaStages, length: float, tolerance: Tolerance) -> float:
    """Take one step of Newton's method, and return its size in units of the tolerance."""
    slots = len(radau.weights)
    clear(radau.modes)
    for slot in range(slots):
        for node in range(3):
            residual = radau.slopes[node, slot] - _blend(SLOPES_AT_NODES[node], radau.rises, slot) / length
            for mode in range(2):
                radau.modes[mode, slot] += INTO_MODES[mode, node] * (residual / radau.weights[slot])
    for mode in range(2):
        _solve(radau, mode)
    total = 0.0
    for slot in range(slots):
        empty = stages.start[slot] == 0.0
        for node in range(3):
            empty &= radau.slopes[node, slot] == 0.0 and radau.rises[node, slot] == 0.0
        if not empty:
            for node in range(3):  # Rounding in the solve must not seed an empty compartment.
                change = OUT_OF_MODES[node, 0] * radau.modes[0, slot] + OUT_OF_MODES[node, 1] * radau.modes[1, slot]
                rise = change.real * radau.weights[slot]
                radau.rises[node, slot] += rise
                total += (rise / _allowance_in(radau, stages, slot, tolerance)) ** 2
    return math.sqrt(total / (3 * slots))


@inlined
def _error(radau: Radau, stages: RungeKuttaStages, length: float, tolerance: Tolerance) -> float:
    slots = len(radau.weights)
    for slot in range(slots):
        defect = radau.first_slope[slot] + _blend(ERROR_WEIGHTS, radau.rises, slot) / length
        radau.modes[0, slot] = defect / radau.weights[slot]
    _solve(radau, 0)
    total = 0.0
    for slot in range(slots):
        total += (radau.modes[0, slot].real * radau.weights[slot] / _allowance_in(radau, stages, slot, tolerance)) ** 2
    return math.sqrt(total / slots)


@inlined
def _allowance_in(radau: Radau, stages: RungeKuttaStages, slot: int, tolerance: Tolerance) -> float:
    return allowance(tolerance, abs(stages.start[slot]), abs(stages.start[slot] + radau.rises[2, slot]))


@inlined
def _blend(weights: Floats, rows: Floats, index: int) -> float:
    return weights[0] * rows[0, index] + weights[1] * rows[1, index] + weights[2] * rows[2, index]
