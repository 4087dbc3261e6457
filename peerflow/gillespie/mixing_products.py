"""Products with a large mixing matrix, kept up to date at a cost that grows only with the number of groups.

An event changes one or two groups, so only their columns are added in. Rounding errors would then build up, and a
product that should be exactly 0 would not be. So each entry has a *wear*, the sum of all that has been rounded in it,
and is multiplied out afresh once that is large beside the entry itself. Its relative error stays below 1e-12.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import delicate
from peerflow.jit.compiler import inlined
from peerflow.jit.lookup_tables import DENSE
from peerflow.jit.memory import private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import Rates, compiled, evaluate_with
from peerflow.jit.simd import Width, any_lane, choose, load, repeat, store
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.program import Builder, Program, Step
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable

_FEWEST_GROUPS = 20
"""With fewer, multiplying out is quicker."""
_MOST_WEAR = 4096.0


class Products(NamedTuple):
    """`seen` and `wear` have a row for each block, laid out as (product, group, lane)."""

    operands: Rates
    """Their `mixing` holds the matrix."""
    seen: Floats
    """The operands when the products were last brought up to date."""
    wear: Floats
    latest: Floats
    """The operands of the block in hand."""
    moved: Ints
    """The groups in which they have changed."""
    changes: Floats
    """By how much."""


def are_kept_apart(table: TransitionTable) -> bool:
    """With rates in time, all products are left in the program."""
    return table.groups >= _FEWEST_GROUPS and not table.timed


def with_products_apart(program: Program, setup: Setup, blocks: int, width: int) -> tuple[Program, Products]:
    """Return a program that reads its large products as `exposure` steps, and what keeps those up to date."""
    steps = list(program.steps)
    exact = delicate(program)
    are_large = are_kept_apart(setup.table)
    operands: list[int] = []
    for position, step in enumerate(program.steps):
        if step.kind == "mix" and position not in exact and are_large:
            steps[position] = Step("exposure", value=len(operands))
            operands.append(step.inputs[0])
    inputs = Builder(program.groups, program.steps).program(operands)
    size = len(operands) * program.groups * width
    products = Products(
        operands=compiled(inputs, setup, width) if operands else Rates(0, *[np.zeros(0)] * 4),
        seen=private_zeros((blocks, size)),
        wear=private_zeros((blocks, size)),
        latest=private_zeros(size),
        moved=private_zeros(program.groups, np.int64),
        changes=private_zeros(program.groups * width),
    )
    return Builder(program.groups, steps).program(program.outputs), products


@inlined
def forget(products: Products, values: Floats, block: int, place: int, width: int) -> None:
    """Start a lane afresh, so that its run owes nothing to the one before."""
    for index in range(place, len(products.latest), width):
        products.seen[block, index] = products.wear[block, index] = values[index] = 0.0


@on_demand('the method "ssa" for many groups')
def update(products: Products, values: Floats, block: int, constants: Floats, state: Floats, width: Width) -> None:
    """Bring a block's products, in `values`, up to date with its state."""
    evaluate_with(products.operands, constants, state, products.latest)
    matrix = products.operands.mixing[DENSE:]
    seen = products.seen[block]
    wear = products.wear[block]
    groups = len(products.moved)
    for first in range(0, len(seen) // width, groups):
        count = 0
        for group in range(groups):
            latest = load(products.latest, first + group, width)
            change = latest - load(seen, first + group, width)
            store(seen, first + group, latest)
            store(products.changes, count, change)
            products.moved[count] = group
            count += any_lane(change != 0.0)
        for group in range(groups):
            row = matrix[group * groups :]
            change = repeat(0.0, width)
            size = repeat(0.0, width)
            for index in range(count):
                term = row[np.uint64(products.moved[index])] * load(products.changes, index, width)
                change = change + term
                size = size + abs(term)
            value = load(values, first + group, width) + change
            worn = load(wear, first + group, width) + size + abs(value)
            good = (worn <= _MOST_WEAR * abs(value)) & (worn < np.inf)
            if any_lane(choose(good, 0.0, 1.0) != 0.0):
                afresh = repeat(0.0, width)
                for other in range(groups):
                    afresh = afresh + row[other] * load(seen, first + other, width)
                value = choose(good, value, afresh)
                worn = choose(good, worn, abs(afresh))
            store(values, first + group, value)
            store(wear, first + group, worn)
