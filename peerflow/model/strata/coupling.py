"""The matrices that couple a model's groups, as its programs and its engines use them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.strata.axes import Axis
from peerflow.model.strata.sparse import SparseMatrix

_ALWAYS_DENSE = 32
"""The most groups of a single axis whose matrix is multiplied out in full, however few its entries."""
_LEAST_DENSITY = 0.25
_MOST_IN_FULL = 5_000


@dataclass(frozen=True, eq=False)
class Coupling:
    axes: tuple[Axis, ...]
    sparse: tuple[SparseMatrix, ...]
    """Those of the "sparse" steps. Each has a row and a column for every group."""

    @property
    def groups(self) -> int:
        return math.prod(len(axis.labels) for axis in self.axes)

    @cached_property
    def dense(self) -> Floats:
        """That of the "mix" steps. It is empty if the model can have none."""
        return self.in_full if is_dense(self.axes) else np.zeros((0, 0))

    @cached_property
    def in_full(self) -> Floats:
        """The product of the axes' influence and contact matrices, with a row and a column for every group."""
        if self.groups > _MOST_IN_FULL:
            raise ModelError(
                f"this needs the influence of each group on every other, which it can hold for {_MOST_IN_FULL:,} "
                f'groups at most, and the model has {self.groups:,}. Use fewer, or the method "ode", "ssa" or "tau".'
            )
        product: Floats = np.ones((1, 1))
        for axis in self.axes:
            factor = axis.mixing.dense() if axis.mixing else np.ones((len(axis.labels),) * 2)
            product = np.kron(product, factor).astype(float, copy=False)
        return product

    @property
    def per_head(self) -> bool:
        """Whether any axis has a contact matrix, which acts on shares of people and not on their numbers."""
        return any(axis.per_head for axis in self.axes)

    @cached_property
    def pools(self) -> Ints:
        """For each group, the first that has the same labels on the axes with contact matrices.

        A person's influence is divided by the living in all the groups of their pool.
        """
        shape = [len(axis.labels) for axis in self.axes]
        first = tuple(slice(None) if axis.per_head else slice(1) for axis in self.axes)
        return np.broadcast_to(np.arange(self.groups).reshape(shape)[first], shape).flatten()


def is_dense(axes: Sequence[Axis]) -> bool:
    """Tell whether `contacts` is a product with one matrix that is held in full."""
    if len(axes) != 1 or (matrix := axes[0].mixing) is None:
        return False
    return matrix.size <= _ALWAYS_DENSE or matrix.density >= _LEAST_DENSITY
