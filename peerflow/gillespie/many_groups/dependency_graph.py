"""Which cells each group's programs read, and so what must be worked out again when a cell changes.

A short sum is added up whenever it is read. A long one, such as a total or a city's contacts, is kept in a *pool*: a
cell of its own, after those of the groups, to which each change in a member is added.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.group_programs import LONGEST_SUM, GroupPrograms, group_programs
from peerflow.jit.group_code import TERM, CellLayout
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.expressions.program import Builder, Program, Step
from peerflow.model.strata.groups import Along
from peerflow.model.strata.sparse import SparseMatrix
from peerflow.model.transition_table import TransitionTable

GROUP_BITS = 32
_MOST_PADDING = 4
_LONGEST_SHARED_SUM = 4
"""Of one that several groups read."""


class Lists(NamedTuple):
    """List k is `entries[starts[k] : starts[k + 1]]`."""

    starts: Ints
    entries: Ints | Records


class DependencyGraph(NamedTuple):
    sums: Lists
    """The terms of each group's sums."""
    lengths: Ints
    """If every group has the same number of terms in each sum, those numbers. Otherwise it is empty."""
    members: Lists
    """The terms of each pool."""
    pools: Lists
    """For each cell, the pools that it is in, with its weight there."""
    pool_levels: Ints
    """For each pool, how many levels of operands have to be worked out before it."""
    operand_readers: Lists
    """For each cell, the operands that read it, as `level << GROUP_BITS | group`."""
    rate_readers: Lists
    """For each cell, the groups whose rates read it."""
    rate_inputs: Lists
    """For each group, the cells that its rates read."""
    first_cells: Ints
    """Where each level's operands begin among a group's cells, and then where the last one's end."""
    is_fixed: Flags
    """For each cell, whether no transition can change it."""


class _Terms(NamedTuple):
    owners: Ints
    cells: Ints
    weights: Floats


@lru_cache(maxsize=4)
def dependency_graph(table: TransitionTable) -> DependencyGraph:
    programs = group_programs(table)
    layout = programs.layout
    groups = table.groups
    first_pool = groups * layout.cells
    first_cells = layout.compartments + np.cumsum([0, *(len(level.outputs) for level in programs.levels)])
    sums = []
    pools = []
    pooled_cells: list[int] = []
    for step, cell in programs.sums:
        own, members, count = _terms_of(table, step, cell, layout.cells, first_pool + len(pooled_cells))
        sums.append(own)
        pools.append(members)
        pooled_cells += [cell] * count
    cells = first_pool + len(pooled_cells)
    even, lengths = _evened_out(sums, groups)
    by_sum = _joined([terms._replace(owners=terms.owners * len(sums) + index) for index, terms in enumerate(even)])
    members = _joined(pools)
    of_levels = [_inputs_of(program, programs, sums) for program in programs.levels]
    of_operands = _joined(
        [own._replace(owners=own.owners + (level << GROUP_BITS)) for level, own in enumerate(of_levels)]
    )
    of_rates = _inputs_of(programs.rates, programs, sums)
    is_fixed = _fixed_cells(programs)
    return DependencyGraph(
        sums=_lists(by_sum.owners, groups * len(sums), _as_records(by_sum.cells, by_sum.weights)),
        lengths=lengths,
        members=_lists(members.owners - first_pool, len(pooled_cells), _as_records(members.cells, members.weights)),
        pools=_lists(members.cells, cells, _as_records(members.owners, members.weights)),
        pool_levels=np.searchsorted(first_cells, pooled_cells, side="right"),
        operand_readers=_lists(of_operands.cells, cells, of_operands.owners),
        rate_readers=_lists(of_rates.cells, cells, of_rates.owners),
        rate_inputs=_lists(of_rates.owners, groups, of_rates.cells),
        first_cells=first_cells,
        is_fixed=np.append(np.tile(is_fixed, groups), is_fixed[pooled_cells]),
    )


def layout_of(table: TransitionTable) -> CellLayout:
    return group_programs(table).layout._replace(lengths=tuple(dependency_graph(table).lengths.tolist()))


def _terms_of(table: TransitionTable, step: Step, cell: int, width: int, first_pool: int) -> tuple[_Terms, _Terms, int]:
    """Return the terms of one sum in each group; those of the pools that it needs; and how many those are."""
    matrix, row_of = _as_matrix(table, step)
    lengths = np.diff(matrix.starts)
    is_pooled = lengths > (LONGEST_SUM if step.kind in ("mix", "sparse") else _LONGEST_SHARED_SUM)
    pool_of = first_pool + np.cumsum(is_pooled) - 1
    cells = matrix.columns * width + cell
    in_pool = is_pooled[matrix.rows]
    members = _Terms(pool_of[matrix.rows[in_pool]], cells[in_pool], matrix.values[in_pool])
    counts = np.where(is_pooled, 0, lengths)[row_of]
    owners = np.repeat(np.arange(table.groups), counts)
    places = np.arange(len(owners)) + np.repeat(matrix.starts[row_of] - (np.cumsum(counts) - counts), counts)
    readers = np.flatnonzero(is_pooled[row_of])
    direct = _Terms(owners, cells[places], matrix.values[places])
    return (
        _joined([direct, _Terms(readers, pool_of[row_of[readers]], np.ones(len(readers)))]),
        members,
        int(is_pooled.sum()),
    )


def _evened_out(sums: list[_Terms], groups: int) -> tuple[list[_Terms], Ints]:
    """Pad the sums to one length in all groups, if that adds few terms. Their code then needs no loop."""
    counts = [np.bincount(terms.owners, minlength=groups) for terms in sums]
    lengths = np.array([own.max() for own in counts], np.int64)
    if lengths.sum() * groups > sum(own.sum() for own in counts) + _MOST_PADDING * groups * len(sums):
        return sums, np.zeros(0, np.int64)
    padded = []  # With a weight of 0, on a cell that is sure to be finite.
    for terms, own in zip(sums, counts, strict=True):
        owners = np.repeat(np.arange(groups), own.max() - own)
        padded.append(_joined([terms, _Terms(owners, np.zeros(len(owners), np.int64), np.zeros(len(owners)))]))
    return padded, lengths


def _as_matrix(table: TransitionTable, step: Step) -> tuple[SparseMatrix, Ints]:
    """Return a matrix, and the row of it that gives the step's value in each group."""
    groups = np.arange(table.groups)
    if step.kind == "sparse" and isinstance(step.value, tuple):
        outer, inner = (table.coupling.sparse[index].csr for index in step.value)
        product = (outer @ inner).tocoo()
        return SparseMatrix.of(table.groups, product.row, product.col, product.data), groups
    if step.kind in ("mix", "sparse"):
        coupling = table.coupling
        return SparseMatrix.from_dense(coupling.dense) if step.kind == "mix" else coupling.sparse[step.value], groups
    along = step.value if isinstance(step.value, Along) else Along(table.groups, 1, step.value)
    labels = along.labels(table.groups)
    if step.kind == "next":
        return SparseMatrix.of(table.groups, groups, groups + along.stride, labels < along.size - 1), groups
    firsts = groups - labels * along.stride
    is_counted = (labels == along.label) | (step.kind in ("total", "total_along"))
    return SparseMatrix.of(table.groups, firsts, groups, is_counted), firsts


def _inputs_of(program: Program, programs: GroupPrograms, sums: list[_Terms]) -> _Terms:
    """Return each pair of a group and a cell that the program reads there."""
    groups = np.arange(program.groups)
    own = [
        _Terms(groups, groups * programs.layout.cells + index, np.zeros(0)) for index in program.reads("state", "count")
    ]
    read = _joined([*own, *(sums[index // 2] for index in program.reads("own"))])
    cells, owners = np.divmod(np.unique(read.cells * program.groups + read.owners), program.groups)
    return _Terms(owners, cells, np.zeros(0))


def _fixed_cells(programs: GroupPrograms) -> Flags:
    """Tell which of a group's cells depend on no compartment."""
    is_fixed = [False] * programs.layout.compartments
    for level in programs.levels:
        for output in level.outputs:
            own = Builder(level.groups, level.steps).program([output])
            are_sums_fixed = all(is_fixed[programs.sums[index // 2][1]] for index in own.reads("own"))
            is_fixed.append(are_sums_fixed and not own.reads("state", "count"))
    return np.array(is_fixed)


def _joined(parts: list[_Terms]) -> _Terms:
    nothing = _Terms(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    return _Terms(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def _as_records(cells: Ints, weights: Floats) -> Records:
    records = np.zeros(len(cells), TERM)
    records["cell"] = cells
    records["weight"] = weights
    return records


def _lists(owners: Ints, count: int, entries: Ints | Records) -> Lists:
    order = np.argsort(owners, kind="stable")
    return Lists(np.searchsorted(owners[order], np.arange(count + 1)).astype(np.int64), entries[order])
