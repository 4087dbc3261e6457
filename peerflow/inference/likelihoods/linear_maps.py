"""The matrices that take a filter's state from one form to another: dense for small models, and else SciPy's sparse."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.transition_table import TransitionTable

LinearMap = Any
"""An array, or a sparse one."""
_MOST_DENSE_SLOTS = 256
_MOST_ENTRIES = 200_000_000


class LinearMaps(NamedTuple):
    """Builds maps that are all of one kind."""

    are_sparse: bool

    @classmethod
    def of(cls, table: TransitionTable) -> "LinearMaps":
        return cls(table.slots > _MOST_DENSE_SLOTS)

    def identity(self, size: int) -> LinearMap:
        return self.entries(np.ones(size), np.arange(size), np.arange(size), (size, size))

    def zeros(self, rows: int, columns: int) -> LinearMap:
        return self.entries(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), (rows, columns))

    def entries(self, values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> LinearMap:
        """No place may have two."""
        if self.are_sparse:
            from scipy.sparse import csr_array

            return csr_array((values, (rows, columns)), shape)
        matrix = np.zeros(shape)
        matrix[rows, columns] = values
        return matrix

    def stoichiometry(self, table: TransitionTable) -> LinearMap:
        if not self.are_sparse:
            return table.stoichiometry
        rows, places = np.nonzero(table.changes.amounts)
        slots = table.changes.slots[rows, places].astype(np.int64)
        return self.entries(table.changes.amounts[rows, places], slots, rows, (table.slots, table.rows))

    def beside(self, maps: Sequence[LinearMap]) -> LinearMap:
        return self.below([own.T for own in maps]).T if self.are_sparse else np.hstack(maps)

    def below(self, maps: Sequence[LinearMap]) -> LinearMap:
        if not self.are_sparse:
            return np.vstack(maps)
        from scipy.sparse import csr_array, vstack

        return csr_array(vstack([csr_array(own) for own in maps]))


def dense(matrix: LinearMap) -> Floats:
    """Return a map in full, for a filter whose own work grows with the square of the state."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = matrix.shape
    if rows * columns > _MOST_ENTRIES:
        raise ModelError(
            f"this method needs a matrix of {rows:,} by {columns:,}, and can hold {_MOST_ENTRIES:,} entries at most. "
            'Use fewer groups, or the method "ode", "ssa" or "tau".'
        )
    return np.asarray(matrix.toarray())
