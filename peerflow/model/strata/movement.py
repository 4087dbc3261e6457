"""Movement between groups, lowered to rows of the transition table.

Each link has a row for each compartment that moves. To fit the table, the links are cut into *batches* of as many as
there are groups, and the last is padded with rows that do nothing. So the rows grow with the links, and a city with a
road to every village costs no more than its roads.
"""

from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Ints
from peerflow.model.errors import Origins, TextError
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering
from peerflow.model.sentinels import NOWHERE
from peerflow.model.strata.axes import Axis, entry_of
from peerflow.model.strata.sparse import SparseMatrix


class Movement(NamedTuple):
    """One compartment's movement along a batch of links. It takes the place of one transition in the table."""

    axis: int
    compartment: int
    sources: Ints
    targets: Ints
    """For each of its rows, the group that a person leaves and the one that they enter, or `NOWHERE`."""
    rate: int
    """The step that gives the flow in each row, in the model's units. It is a "sparse" step."""
    hazard: int
    """The same for one person."""


def lower_movement(lowering: Lowering, origins: Origins) -> tuple[Movement, ...]:
    model = lowering.model
    builder = lowering.builder
    movements = []
    for index, axis in enumerate(model._axes):
        if axis.movement is None:
            continue
        batches = _batches(lowering, axis.movement.over_groups(model.groups.along(index), builder.groups))
        for compartment in lowering.living:
            factor = _factor(lowering, origins, axis, list(model.compartments)[compartment])
            if builder.steps[factor] == ("number", (), 0):
                continue
            leaving = builder.add("*", factor, builder.add("state", value=compartment))
            for matrix, sources, targets in batches:
                rate, hazard = (builder.add("sparse", operand, value=matrix) for operand in (leaving, factor))
                movements.append(Movement(index, compartment, sources, targets, rate, hazard))
    return tuple(movements)


def _batches(lowering: Lowering, links: SparseMatrix) -> list[tuple[int, Ints, Ints]]:
    """Return for each the matrix that takes a value from each link's source, times its rate; and the links' ends."""
    batches = []
    for first in range(0, len(links.values), links.size):
        own = slice(first, first + links.size)
        count = len(links.values[own])
        matrix = lowering.add_matrix(SparseMatrix(links.size, np.arange(count), links.rows[own], links.values[own]))
        padding = np.full(links.size - count, NOWHERE)
        batches.append((matrix, np.append(links.rows[own], padding), np.append(links.columns[own], padding)))
    return batches


def _factor(lowering: Lowering, origins: Origins, axis: Axis, compartment: str) -> int:
    text = axis.factor_of(compartment)
    with origins.blame(*entry_of(lowering.model._axes, axis, "movement"), text):
        tree = syntax.parse_expression(text)
        step = lowering.lower(tree)
        if lowering.builder.program([step]).reads("state"):
            raise TextError(
                "the factor of movement is an expression in parameters. For a rate that depends on compartments, "
                "write a transition.",
                tree.span,
            )
    return step
