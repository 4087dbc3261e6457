"""Square matrices that keep only their entries that are not 0. Small models never need to import SciPy's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from peerflow.model.arrays import Floats, Ints
from peerflow.model.strata.groups import Along


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The entries are in order of row, and then of column."""

    size: int
    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, size: int, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> Self:
        """The entries may come in any order, but no place may have two."""
        down, across = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        entries = np.asarray(values, float)
        order = np.argsort(down * size + across, kind="stable")
        kept = order[entries[order] != 0]
        return cls(size, down[kept], across[kept], entries[kept])

    @classmethod
    def from_dense(cls, matrix: Floats) -> Self:
        rows, columns = np.nonzero(matrix)
        return cls.of(len(matrix), rows, columns, matrix[rows, columns])

    @cached_property
    def starts(self) -> Ints:
        """Where each row's entries begin, and then where the last one's end."""
        return np.searchsorted(self.rows, np.arange(self.size + 1))

    @cached_property
    def csr(self) -> Any:
        """The same matrix, as SciPy's."""
        from scipy.sparse import csr_array

        return csr_array((self.values, self.columns, self.starts), shape=(self.size, self.size))

    @property
    def density(self) -> float:
        return len(self.values) / self.size**2

    def dense(self) -> Floats:
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = self.values
        return matrix

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix.of(self.size, self.columns, self.rows, self.values)

    def times(self, vectors: Floats) -> Floats:
        """Return its product with each vector along the last axis."""
        product: Floats = self.csr @ vectors.reshape(-1, self.size).T
        return product.T.reshape(vectors.shape)

    def over_groups(self, along: Along, groups: int) -> "SparseMatrix":
        """Return the matrix over all groups that acts as this does along one axis, and leaves the others alone."""
        firsts = np.flatnonzero(along.labels(groups) == 0)[:, None]
        rows, columns = ((firsts + labels * along.stride).ravel() for labels in (self.rows, self.columns))
        return SparseMatrix.of(groups, rows, columns, np.tile(self.values, len(firsts)))
