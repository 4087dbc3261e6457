"""A model's parameters, start and events in a graph, as functions of the free values."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.scalar_graphs import Expansion, Graph, Leaves, Scalar
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.parameters.free_values import FreeValue, cells_tried, starts_before_assignment
from peerflow.model.parameters.initial_assignments import targets_of
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.runtime.spells import Spell

_OVERDRAWN = 1e-9


class SpellGraph(NamedTuple):
    spell: Spell
    parameters: list[Scalar]
    """For each parameter in each group, as its events leave them."""
    moves: list[tuple[int, list[Scalar]]]
    """Each of its events that moves people, with the parameters just before it."""


class ModelGraph:
    """It is that of the model with its stages spelled out.

    Attributes:
        start: For each slot, in the model's units.
        requirements: Terms of the log-likelihood that are 0, unless the model makes no sense.
    """

    def __init__(self, graph: Graph, setup: Setup, free_values: Sequence[FreeValue], spells: list[Spell]) -> None:
        self.graph = graph
        self.setup = staging_of(setup.model).setup(setup)
        parameters, start = _values(graph, setup, free_values)
        self.start = start + [graph.constant(0)] * (self.setup.table.slots - len(start))
        self.requirements = [graph.apply("require", own) for own in start if own.number is None]
        self.spells: list[SpellGraph] = []
        for spell in spells:
            moves = []
            for event in spell.events:
                if self.effects_of(event, in_state=True):
                    moves.append((event, parameters))
                effects = self.expansion(
                    self.setup.table.events.effects, self.start.__getitem__, parameters, spell.start
                )
                changed = {target: effects.output(effect) for target, effect in self.effects_of(event, in_state=False)}
                parameters = [changed.get(cell, own) for cell, own in enumerate(parameters)] if changed else parameters
            self.spells.append(SpellGraph(spell, parameters, moves))
        sets = {id(own): own for spell in self.spells for own in (spell.parameters, *(own for _, own in spell.moves))}
        self.varying = {cell for own in sets.values() for cell, value in enumerate(own) if value.number is None}

    def effects_of(self, event: int, in_state: bool) -> list[tuple[int, int]]:
        """Return each slot or parameter that it sets, with the place of its effect."""
        assignments = self.setup.table.events.assignments
        own = assignments[(assignments["event"] == event) & (assignments["in_state"] == in_state)]
        return list(zip(own["target"].tolist(), own["effect"].tolist(), strict=True))

    def spell_at(self, time: float) -> SpellGraph:
        return next(own for own in self.spells if time < own.spell.stop)

    def expansion(
        self, program: Program, state: Callable[[int], Scalar], parameters: list[Scalar], time: float
    ) -> Expansion:
        """`state` gives a slot."""
        return expansion_at(self.graph, self.setup, program, state, parameters.__getitem__, time, self.setup.scale)

    def moved(self, effect: Scalar) -> Scalar:
        """Return what an event leaves in a slot."""
        self.requirements.append(self.graph.apply("require", effect + _OVERDRAWN))
        return effect.at_least(0)


def expansion_at(
    graph: Graph,
    setup: Setup,
    program: Program,
    state: Callable[[int], Scalar],
    parameter: Callable[[int], Scalar],
    time: float,
    scale: float,
) -> Expansion:
    """Return a program at a fixed time. `state` and `parameter` take a place that counts groups fastest."""
    table = setup.table

    def scheduled(index: int, group: int) -> Scalar:
        return graph.constant(table.schedules[index].at(np.array(time), table.groups)[group])

    leaves = Leaves(
        state=lambda index, group: state(index * table.groups + group),
        parameter=lambda index, group: parameter(index * table.groups + group),
        schedule=scheduled,
        time=graph.constant(time),
        scale=scale,
    )
    return Expansion(graph, forgiving(program), table.coupling, leaves)


def _values(graph: Graph, setup: Setup, free_values: Sequence[FreeValue]) -> tuple[list[Scalar], list[Scalar]]:
    """Return the parameters and the start, in the order of values that `models_at` follows."""
    groups = setup.table.groups
    inputs = [graph.apply("input", value=index) for index in range(len(free_values))]
    parameters = [graph.constant(value) for value in setup.parameters.ravel()]
    for free_value, own in zip(free_values, inputs, strict=True):
        for group in np.arange(groups)[free_value.groups] if free_value.in_model and not free_value.in_start else ():
            parameters[free_value.row * groups + group] = own
    of_start = [index for index, free_value in enumerate(free_values) if free_value.in_start]
    points = np.eye(len(of_start) + 1, len(of_start), -1)  # The start is an affine function of these.
    base, *moved = starts_before_assignment(setup, [free_values[index] for index in of_start], points)
    start = [graph.constant(value) for value in base.ravel()]
    for index, own in zip(of_start, moved, strict=True):
        weights = np.rint(own - base).ravel()
        for slot in np.flatnonzero(weights):
            start[slot] = start[slot] + float(weights[slot]) * inputs[index]
    start = [own * (1 / setup.scale) for own in start]
    return _assigned(graph, setup, free_values, parameters, start)


def _assigned(
    graph: Graph, setup: Setup, free_values: Sequence[FreeValue], parameters: list[Scalar], start: list[Scalar]
) -> tuple[list[Scalar], list[Scalar]]:
    table = setup.table
    targets = targets_of(setup.model, cells_tried(setup, free_values))
    outputs: dict[tuple[bool, int], int] = {}
    for index, key in enumerate(setup.model.initial_assignments):
        in_start, row, groups = targets[key]
        outputs |= {(in_start, row * table.groups + group): index * table.groups + group for group in groups.tolist()}

    @cache
    def value(in_start: bool, place: int) -> Scalar:
        own = (start if in_start else parameters)[place]
        if (in_start, place) not in outputs:
            return own
        found = assignments.output(outputs[in_start, place])
        return found if found.number is None else own

    assignments = expansion_at(
        graph, setup, table.initial_assignments, lambda slot: value(True, slot), lambda cell: value(False, cell), 0, 1
    )
    return [value(False, cell) for cell in range(len(parameters))], [value(True, slot) for slot in range(len(start))]
