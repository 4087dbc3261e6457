"""The linear systems of an implicit step in a large model, solved by SciPy for the compiled stepper that calls back."""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.model.arrays import Floats
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.numerics.sparse_systems import Solve, solver_for, suits_elimination
from peerflow.ode.sparse_jacobian import sparse_jacobian, sparse_stoichiometry

_RESIDUAL = 1e-6


class SparseNewton:
    """It reads and writes the stepper's own arrays, and must outlive every call to its two addresses.

    Attributes:
        factor: The address of a function of the time and the step's length, which prepares both systems.
        solve: That of a function which solves the system of one mode, in place.
        error: Whatever one of them raised. They then give NaN, so that the stepper gives up.
    """

    def __init__(
        self,
        table: TransitionTable,
        changes: Changes,
        constants: Floats,
        start: Floats,
        weights: Floats,
        modes: NDArray[np.complex128],
        eigenvalues: NDArray[np.complex128],
    ) -> None:
        self._table = table
        self._stoichiometry = sparse_stoichiometry(changes, table.slots)
        self._constants = constants.reshape(-1, table.groups)
        self._start = start[: table.slots]
        self._weights = weights
        self._modes = modes
        self._shifts = float(eigenvalues[0].real), complex(eigenvalues[1])
        self._solvers: list[Solve] = []
        self._sums = 0
        self._eliminates = True
        self._entries = 0
        self.error: BaseException | None = None
        self._callbacks = (
            ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_double)(self._guarded(self._factor)),
            ctypes.CFUNCTYPE(None, ctypes.c_int64)(self._guarded(self._solve)),
        )
        self.factor, self.solve = (ctypes.cast(own, ctypes.c_void_p).value or 0 for own in self._callbacks)

    def _guarded(self, function: Any) -> Any:
        def call(*arguments: float) -> None:
            try:
                if self.error is None:
                    with np.errstate(all="ignore"):
                        function(*arguments)
            except BaseException as error:  # It cannot pass through compiled code.
                self.error = error
            if self.error is not None:
                self._modes[:] = np.nan

        return call

    def _factor(self, time: float, length: float) -> None:
        from scipy.sparse import diags_array

        scale = self._constants[0, 0]
        state = np.maximum(self._start, 0) / scale
        parameters = self._constants[FIRST_PARAMETER:]
        jacobian = sparse_jacobian(self._table, state, parameters, time, scale).without_infinities()
        self._sums = jacobian.of_sums.shape[0]
        weights = np.append(self._weights, np.zeros(self._sums))
        weights[len(state) :] = np.maximum(abs(jacobian.of_sums) @ weights, self._weights.min())
        self._solvers = []
        for shift in self._shifts:
            matrix = jacobian.shifted(self._stoichiometry, shift / length)
            if matrix.nnz > self._entries:  # A slope that is 0 at present has no entry.
                self._eliminates = suits_elimination(matrix)
                self._entries = matrix.nnz
            scaled = diags_array(1 / weights) @ matrix @ diags_array(weights)
            self._solvers.append(solver_for(scaled, self._eliminates, _RESIDUAL))

    def _solve(self, mode: int) -> None:
        wanted = np.pad(self._modes[mode] if mode else self._modes[mode].real, (0, self._sums))
        self._modes[mode] = self._solvers[mode](wanted)[: self._table.slots]
