"""A model's rates, cut into programs that each concern one group.

Every step across groups becomes a *sum*: a weighted sum of an *operand* over some groups. An operand that reads no sum
is on level 0, and any other is one level above the operands of the sums that it reads. A *channel* is one of the
model's transitions, or all of one compartment's movement along one axis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import delicate
from peerflow.jit.group_code import CellLayout
from peerflow.model.expressions.interval_arithmetic import ranges_of
from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program, Step
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.transition_table import TransitionTable

LONGEST_SUM = 24
"""Of those that are added up whenever they are read."""


class GroupPrograms(NamedTuple):
    layout: CellLayout
    sums: tuple[tuple[Step, int], ...]
    """For each, its step and which of a group's cells holds its operand."""
    levels: tuple[Program, ...]
    """The operands of each level. Their cells follow the compartments', in this order."""
    rates: Program
    """The rate of each channel."""
    triggers: Program
    first_movements: tuple[int, ...]
    """For each channel of movement, the first of the table's movements that it stands for."""
    rates_drift: bool
    """Whether any rate changes with the time between switches."""
    others_drift: bool
    """Whether an operand does, or a condition on the state."""


@lru_cache(maxsize=16)
def group_programs(table: TransitionTable) -> GroupPrograms:
    whole, first_movements = _channels_and_triggers(table)
    whole = _with_products_joined(whole, table)
    channels = len(table.transitions) + len(first_movements)
    compartments = len(table.living)
    crossing = [position for position, step in enumerate(whole.steps) if step.kind in ACROSS_GROUPS]
    operands = [_without_factor_of_one(whole, whole.steps[position].inputs[0]) for position in crossing]
    level_of = _levels_in(whole)
    computed = sorted(
        {own for own in operands if whole.steps[own].kind not in ("state", "count")},
        key=lambda own: (level_of[own], own),
    )
    cells = [compartments + computed.index(own) if own in computed else whole.steps[own].value for own in operands]

    steps = list(whole.steps)
    for index, position in enumerate(crossing):
        steps[position] = Step("own", value=2 * index)
    local = Builder(table.groups, steps)
    levels = sorted({level_of[own] for own in computed})
    drifting = drifting_in(whole, table.schedules)
    triggers = whole.outputs[channels:]
    return GroupPrograms(
        layout=CellLayout(
            compartments=compartments,
            cells=compartments + len(computed),
            of_people=tuple(whole.steps[own].kind == "state" for own in operands),
            channels=channels,
            divides=any(whole.steps[position].kind == "state" for position in delicate(whole)),
        ),
        sums=tuple(zip((whole.steps[position] for position in crossing), cells, strict=True)),
        levels=tuple(local.program([own for own in computed if level_of[own] == level]) for level in levels),
        rates=local.program(whole.outputs[:channels]),
        triggers=local.program(triggers),
        first_movements=first_movements,
        rates_drift=not drifting.isdisjoint(whole.outputs[:channels]),
        others_drift=not drifting.isdisjoint([*computed, *triggers]),
    )


def _channels_and_triggers(table: TransitionTable) -> tuple[Program, tuple[int, ...]]:
    """A channel of movement has the rate that it would have if its group's links had a total rate of 1."""
    flows = table.guarded_flows
    builder = Builder(table.groups, flows.steps)
    own = len(table.transitions)
    firsts: dict[tuple[int, int], int] = {}
    for index, movement in enumerate(table.movements):
        firsts.setdefault((movement.axis, movement.compartment), index)
    leaving = [flows.steps[flows.outputs[own + index]].inputs[0] for index in firsts.values()]
    triggers = builder.include(table.events.triggers) if table.events.triggers.reads("state") else []
    return forgiving(builder.program([*flows.outputs[:own], *leaving, *triggers])), tuple(firsts.values())


def _with_products_joined(program: Program, table: TransitionTable) -> Program:
    """Make one step of two products in a row, if its sums are short. Its value is then the pair of their matrices."""
    steps = list(program.steps)
    for position, (kind, inputs, value) in enumerate(program.steps):
        if kind == "sparse" and (inner := steps[inputs[0]]).kind == "sparse" and isinstance(inner.value, int):
            first, second = (table.coupling.sparse[index] for index in (inner.value, value))
            if np.diff(first.starts).max() * len(second.values) <= LONGEST_SUM * table.groups:
                steps[position] = Step(kind, inner.inputs, (value, inner.value))
    return Builder(program.groups, steps).program(program.outputs)


def _without_factor_of_one(program: Program, position: int) -> int:
    kind, inputs, _ = program.steps[position]
    return inputs[1] if kind == "*" and program.steps[inputs[0]] == ("number", (), 1) else position


def _levels_in(program: Program) -> list[int]:
    levels: list[int] = []
    for kind, inputs, _ in program.steps:
        levels.append(max((levels[operand] for operand in inputs), default=0) + (kind in ACROSS_GROUPS))
    return levels


def true_rates(programs: GroupPrograms, weighted: range) -> Program:
    """Return the program for each channel's rate, and then for their total and the lowest.

    The channels that are `weighted` are multiplied by their `exposure`.
    """
    builder = Builder(programs.rates.groups, programs.rates.steps)
    rates = _weighted(builder, list(programs.rates.outputs), weighted)
    kept = [builder.add("max", rate, builder.number(0)) for rate in rates]
    return builder.program([*kept, builder.fold("+", kept), builder.fold("min", rates)])


def rate_bounds(programs: GroupPrograms, weighted: range) -> Program:
    """Return the program for the bounds of those rates within the intervals, and then for the lowest bound of all.

    The channels' upper bounds lie end to end. Each channel has two outputs: the points on that line at which its lower
    and its upper bound end.
    """
    rates = programs.rates
    # The range of a root or a logarithm passes over operands below 0. They count towards the lowest bound instead.
    operands = [step.inputs[0] for step in rates.steps if step.kind in ("sqrt", "log")]
    builder, ranges = ranges_of(rates._replace(outputs=(*rates.outputs, *operands)), programs.layout.compartments)
    of_operands = [ranges.pop().low for _ in operands]
    zero = builder.number(0)
    highs = _weighted(builder, [bounds.high for bounds in ranges], weighted)
    lows = _weighted(builder, [bounds.low for bounds in ranges], weighted)
    points = [zero]
    for low, high in zip(lows, highs, strict=True):
        parts = builder.only_if(builder.add(">", low, zero), low), builder.add("max", high, zero)
        points += [part if points[-1] == zero else builder.add("+", points[-1], part) for part in parts]
    return builder.program([*points[1:], builder.fold("min", lows + of_operands)])


def _weighted(builder: Builder, rates: list[int], weighted: range) -> list[int]:
    for channel in weighted:
        weight = builder.add("exposure", value=channel)
        rates[channel] = builder.only_if(weight, builder.add("*", weight, rates[channel]))
    return rates
