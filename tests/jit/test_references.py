import copy
from typing import NamedTuple

import numba
import numpy as np

from peerflow.jit.references import by_reference


class Inner(NamedTuple):
    rate: float
    records: np.ndarray


class Outer(NamedTuple):
    flag: bool
    grid: np.ndarray
    inner: Inner
    parts: tuple
    count: int


@numba.njit
def read_and_write(outer):
    outer.inner.records[1].value += outer.inner.rate
    return outer.flag, outer.grid[1, 2], outer.grid.shape, outer.parts[1][0], outer.count


def outer(grid):
    records = np.zeros(2, [("tag", np.int32), ("value", np.float64)])
    return Outer(True, grid, Inner(-0.25, records), (np.arange(2), np.arange(5, 9)), -7)


def test_a_kernel_reads_each_kind_of_field_and_writes_to_the_arrays_themselves():
    for grid in (np.arange(12.0).reshape(3, 4), np.arange(24.0).reshape(6, 4)[::2].T):
        record = outer(grid)
        assert read_and_write(by_reference(record)) == (True, grid[1, 2], grid.shape, 5, -7)
        assert record.inner.records["value"].tolist() == [0, -0.25]


def test_a_copy_refers_to_its_own_arrays():
    reference = by_reference(outer(np.zeros((3, 4))))
    twin = copy.deepcopy(reference)
    read_and_write(twin)
    assert twin.inner.records["value"][1] == -0.25
    assert reference.inner.records["value"][1] == 0
