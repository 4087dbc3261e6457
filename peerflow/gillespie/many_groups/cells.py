"""The cells of one run: their exact values, and the intervals from which the bounds on the rates are worked out.

A group's bound holds while every cell that it reads stays in its interval (Thanh, Priami and Zunino 2014). So most
transitions change no bound, and one in a city need not touch the thousands of villages that feel it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.dependency_graph import (
    GROUP_BITS,
    DependencyGraph,
    Lists,
    dependency_graph,
    layout_of,
)
from peerflow.gillespie.many_groups.group_programs import group_programs
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.group_code import CELL, group_code
from peerflow.jit.intrinsics import call_address
from peerflow.jit.machine_code import Address, address_for
from peerflow.jit.memory import as_index, private_zeros
from peerflow.jit.rates import Rates
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.transition_table import TransitionTable

_SHARE = 0.08
"""Of a value, how far its interval reaches to each side."""
_LARGEST_SHARE = 0.5
"""The same, for a small value or one that many groups read."""
_NEARLY_CANCELLED = 1e-9


class Agenda(NamedTuple):
    """Some stacks of groups. No group is on one twice."""

    sizes: Ints
    groups: Ints
    is_listed: Flags


class Cells(NamedTuple):
    graph: DependencyGraph
    cells: Records
    width: int
    """How many each group has."""
    first_pool: int
    pool_sums: Floats
    """For each pool, a sum and the rounding error that it has left out."""
    rates: Rates
    """Its `exposure` has a weight for each group's channels, and its `scratch` has the span of time."""
    level_code: Ints
    operands: Floats
    agenda: Agenda
    """A stack for each level, of the groups whose operands are out of date; and a last one for their bounds."""


def new_cells(table: TransitionTable, rates: Rates) -> tuple[Cells, list[Address]]:
    """Return the code too, which must be kept as long as the cells are."""
    programs = group_programs(table)
    graph = dependency_graph(table)
    cells = private_zeros(len(graph.is_fixed), CELL)
    cells["reach"] = np.where(graph.is_fixed, 0.0, np.sqrt(np.maximum(np.diff(graph.rate_readers.starts), 1)))
    cells["is_felt"] = np.diff(graph.pools.starts) + np.diff(graph.operand_readers.starts) > 0
    code = [address_for(group_code, level, layout_of(table), False) for level in programs.levels]
    stacks = (len(code) + 1, table.groups)
    return Cells(
        graph=graph,
        cells=cells,
        width=programs.layout.cells,
        first_pool=table.groups * programs.layout.cells,
        pool_sums=private_zeros((len(graph.pool_levels), 2)),
        rates=rates,
        level_code=np.array(code, np.int64),
        operands=private_zeros(programs.layout.cells),
        agenda=Agenda(private_zeros(stacks[0], np.int64), private_zeros(stacks, np.int32), private_zeros(stacks, bool)),
    ), code


@inlined
def evaluate_in(cells: Cells, address: int, group: int, out: Floats) -> None:
    """Run some code from `group_code`."""
    rates = cells.rates
    sums = cells.graph.sums
    arrays = cells.cells, rates.exposure, rates.constants, rates.mixing, rates.scratch, out
    call_address(address, (arrays, sums.starts, sums.entries, group))


@subroutine
def fill_cells(cells: Cells, state: Floats) -> None:
    """Work out every cell afresh."""
    graph = cells.graph
    groups = cells.agenda.groups.shape[1]
    for compartment in range(graph.first_cells[0]):
        for group in range(groups):
            _centre(cells.cells[group * cells.width + compartment], state[compartment * groups + group], 1.0, True)
    for level in range(len(graph.first_cells)):
        for pool in range(len(graph.pool_levels)):
            if graph.pool_levels[pool] == level:
                _centre(cells.cells[cells.first_pool + pool], _summed_afresh(cells, pool), 0.0, False)
        for group in range(groups if level < len(cells.level_code) else 0):
            evaluate_in(cells, cells.level_code[level], group, cells.operands)
            first = graph.first_cells[level]
            for index in range(graph.first_cells[level + 1] - first):
                _centre(cells.cells[group * cells.width + first + index], cells.operands[index], 0.0, False)


@inlined
def set_cell(cells: Cells, index: int, value: float, is_count: bool) -> None:
    """Once all of a transition's counts are set, call `update_operands`."""
    cell = cells.cells[np.uint64(index)]
    if not cell.is_felt and (cell.low <= value) & (value <= cell.high):
        cell.value = value
    elif value != cell.value:
        _change(cells, index, value, is_count)


@subroutine
def update_operands(cells: Cells) -> None:
    graph = cells.graph
    for level in range(len(cells.level_code)):
        first = graph.first_cells[level]
        while cells.agenda.sizes[level]:
            group = take_group(cells.agenda, level)
            evaluate_in(cells, cells.level_code[level], group, cells.operands)
            for index in range(graph.first_cells[level + 1] - first):
                cell = group * cells.width + first + index
                set_cell(cells, cell, cells.operands[index], False)


@inlined
def take_group(agenda: Agenda, stack: int) -> int:
    agenda.sizes[stack] -= 1
    group = as_index(agenda.groups[stack, agenda.sizes[stack]])
    agenda.is_listed[stack, group] = False
    return group


@subroutine
def narrow_intervals(cells: Cells, group: int, share: float) -> bool:
    """Cut those that a group's rates read to a share of their width. Return whether any had some width.

    The bounds of the other groups that read them still hold.
    """
    inputs = cells.graph.rate_inputs
    had_width = False
    for index in range(inputs.starts[group], inputs.starts[group + 1]):
        cell = cells.cells[inputs.entries[index]]
        had_width |= cell.low < cell.high
        if cell.low < cell.high:
            cell.low = cell.value - share * (cell.value - cell.low)
            cell.high = cell.value + share * (cell.high - cell.value)
    return had_width


@inlined
def list_group(agenda: Agenda, stack: int, group: int) -> None:
    own = np.uint64(stack)
    if not agenda.is_listed[own, np.uint64(group)]:
        agenda.is_listed[own, np.uint64(group)] = True
        agenda.groups[own, np.uint64(agenda.sizes[own])] = group
        agenda.sizes[own] += 1


@inlined
def _centre(cell: Any, value: float, jump: float, is_count: bool) -> None:
    """Give a cell a value, and a new interval. A random walk leaves it after about as many jumps as it has readers."""
    size = abs(value)
    width = max(_SHARE * size, min(_LARGEST_SHARE * size, jump * cell.reach))
    if is_count:
        width = math.floor(width)
    if not (cell.reach and width < np.inf):
        width = 0.0
    cell.value = value
    cell.low = value - width
    cell.high = value + width


@subroutine
def _change(cells: Cells, index: int, value: float, is_count: bool) -> None:
    before = cells.cells[index].value
    _pass_on(cells, index, value, is_count)
    pools = cells.graph.pools
    for place in range(pools.starts[index], pools.starts[index + 1]):
        term = pools.entries[place]
        pooled = _replace_term(cells, term.cell - cells.first_pool, term.weight * before, term.weight * value)
        _pass_on(cells, term.cell, pooled, False)


@inlined
def _pass_on(cells: Cells, index: int, value: float, is_count: bool) -> None:
    """Set a cell, and list what is now out of date."""
    cell = cells.cells[np.uint64(index)]
    agenda = cells.agenda
    for reader in _entries_of(cells.graph.operand_readers, index):
        list_group(agenda, reader >> GROUP_BITS, reader & (2**GROUP_BITS - 1))
    if cell.low <= value <= cell.high:
        cell.value = value
        return
    _centre(cell, value, abs(value - cell.value), is_count)
    for group in _entries_of(cells.graph.rate_readers, index):
        list_group(agenda, len(cells.level_code), group)


@inlined
def _entries_of(lists: Lists, index: int) -> Any:
    return lists.entries[np.uint64(lists.starts[np.uint64(index)]) : np.uint64(lists.starts[np.uint64(index + 1)])]


@inlined
def _replace_term(cells: Cells, pool: int, old: float, new: float) -> float:
    """Return the pool's new value. Where its terms have all but cancelled it is added up again, so that 0 is 0."""
    _add_exactly(cells.pool_sums, pool, -old)
    _add_exactly(cells.pool_sums, pool, new)
    value = cells.pool_sums[pool, 0] + cells.pool_sums[pool, 1]
    return value if _NEARLY_CANCELLED * abs(old) <= abs(value) < np.inf else _summed_afresh(cells, pool)


@subroutine
def _summed_afresh(cells: Cells, pool: int) -> float:
    members = cells.graph.members
    cells.pool_sums[pool, 0] = cells.pool_sums[pool, 1] = 0.0
    for place in range(members.starts[pool], members.starts[pool + 1]):
        term = members.entries[place]
        _add_exactly(cells.pool_sums, pool, term.weight * cells.cells[term.cell].value)
    total = cells.pool_sums[pool, 0]
    return total + cells.pool_sums[pool, 1] if abs(total) < np.inf else total


@inlined
def _add_exactly(sums: Floats, pool: int, term: float) -> None:
    """Knuth's two-sum."""
    before = sums[pool, 0]
    total = before + term
    added = total - before
    sums[pool, 0] = total
    sums[pool, 1] += (before - (total - added)) + (term - added)
