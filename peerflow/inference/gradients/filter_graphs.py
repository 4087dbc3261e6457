"""The log-likelihood as a graph: by the ODE's solution, or by the Kalman filter on the linear noise.

Each follows the filter of the same method in `likelihoods/`, one block after another.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import Segment
from peerflow.inference.gradients.blocks import (
    Block,
    BlockEquations,
    Reading,
    Tally,
    blocks_of,
    equations_of,
    pairs_of,
    slots_read,
)
from peerflow.inference.gradients.model_graph import ModelGraph, SpellGraph, expansion_at
from peerflow.inference.gradients.scalar_graphs import Graph, Scalar
from peerflow.inference.gradients.tape import Density
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.model.sentinels import NO_ROW
from peerflow.model.stages import Staging

_CERTAIN = 1e-9
"""A variance below this share of the people is rounding error."""
_INSTANT = 1e-14


class Entry(NamedTuple):
    """One of a filter's state: a "slot" now, a "count" of an observation, or a slot that it has "kept" from earlier."""

    kind: str
    place: int
    observation: int = 0


class _Observer:
    """Writes the arguments of the observations."""

    def __init__(self, model: ModelGraph, staging: Staging, observations: Sequence[Observation]) -> None:
        self.observations = observations
        self._model = model
        self._stages: dict[int, list[int]] = defaultdict(list)
        for slot, own in enumerate(staging.slots.tolist()):
            self._stages[own].append(slot)
        self._rows = staging.rows
        self.readings = [self._reading(number) for number in range(len(observations))]

    def arguments(self, number: int, value: Callable[[Entry], Scalar]) -> list[Scalar]:
        """`value` gives an entry in the model's units."""
        model = self._model
        observation = self.observations[number]
        is_kept = observation.time < observation.until
        parameters = model.spell_at(observation.parameter_time).parameters

        def slot(place: int) -> Scalar:
            return value(Entry("kept", place, number) if is_kept else Entry("slot", place))

        return self._written(model.graph, observation, slot, parameters, lambda own: value(Entry("count", own, number)))

    def _reading(self, number: int) -> Reading:
        observation = self.observations[number]
        graph = Graph()
        unknown = graph.apply("parameter")
        arguments = self._written(
            graph, observation, lambda slot: graph.apply("count", value=slot), None, lambda _: unknown
        )
        weights = np.where(self._rows == NO_ROW, 0.0, observation.formula.counts[:, self._rows])
        tallies = [tuple((int(row), float(own[row])) for row in np.flatnonzero(own)) for own in weights]
        return Reading(sorted({slot for argument in arguments for slot in slots_read(argument)}), tallies)

    def _written(
        self,
        graph: Graph,
        observation: Observation,
        slot: Callable[[int], Scalar],
        parameters: list[Scalar] | None,
        count: Callable[[int], Scalar],
    ) -> list[Scalar]:
        setup = self._model.setup
        groups = setup.table.groups
        first_count = len(setup.parameters) + len(observation.columns)

        def people(own: int) -> Scalar:
            return setup.scale * graph.total(slot(stage).at_least(0) for stage in self._stages[own])

        def parameter(cell: int) -> Scalar:
            row = cell // groups
            if row >= first_count:
                return setup.scale * count(row - first_count).at_least(0)
            if row >= len(setup.parameters):
                return graph.constant(observation.columns[row - len(setup.parameters)])
            return parameters[cell] if parameters else graph.apply("parameter", value=cell)

        program = observation.formula.program
        expansion = expansion_at(graph, setup, program, people, parameter, observation.parameter_time, 1.0)
        return [expansion.output(index * groups) for index in range(len(program.outputs))]


class _BlockPath:
    """The state of one block on the ODE's path."""

    def __init__(self, model: ModelGraph, block: Block, observer: _Observer) -> None:
        self.model = model
        self.graph = model.graph
        self.observer = observer
        self.slots = [Entry("slot", slot) for slot in block.slots]
        self.means = {entry: model.start[entry.place] for entry in self.slots}
        self.tallies: dict[Entry, Tally] = {}
        """For each entry after the slots."""
        self._all_tallies = tuple(
            dict.fromkeys(tally for number in block.observations for tally in observer.readings[number].tallies)
        )
        self._equations = cache(partial(equations_of, model, block))
        self._is_first = True

    def advance(self, spell: SpellGraph, start: float, stop: float) -> None:
        vector = [*(self.means[entry] for entry in self.slots), *[self.graph.constant(0)] * len(self._all_tallies)]
        solved = self._solved(self._equations(self._all_tallies, False), vector, spell, start, stop)
        gains = dict(zip(self._all_tallies, solved[len(self.slots) :], strict=True))
        self.means |= zip(self.slots, solved, strict=False)
        self.means |= {entry: self.means[entry] + gains[tally] for entry, tally in self.tallies.items() if tally}

    def _solved(
        self, equations: BlockEquations, vector: list[Scalar], spell: SpellGraph, start: float, stop: float
    ) -> list[Scalar]:
        latest = spell.spell.clamped(stop)
        segment = Segment(equations.compiled, start, stop, latest, self._is_first)
        self._is_first = False
        parameters = [
            spell.parameters[place] if kind == "parameter" else self._line(place, start, latest)[kind]
            for kind, place in equations.parameters
        ]
        solve = self.graph.apply("solve", *vector, *parameters, value=segment)
        return [self.graph.apply("solved", solve, value=index) for index in range(len(vector))]

    def _line(self, place: int, start: float, latest: float) -> dict[str, float]:
        """Return what a schedule is in one group, between two times with none of its own between them."""
        table = self.model.setup.table
        index, group = divmod(place, table.groups)
        first, last = table.schedules[index].at(np.array([[start], [latest]]), table.groups)[:, group].tolist()
        slope = (last - first) / (latest - start)
        return {"intercept": first - slope * start, "slope": slope}

    def move(self, event: int, parameters: list[Scalar], time: float) -> None:
        self.means |= self._moved(event, parameters, time, self.means)

    def _moved(
        self, event: int, parameters: list[Scalar], time: float, means: dict[Entry, Scalar]
    ) -> dict[Entry, Scalar]:
        model = self.model
        nobody = self.graph.constant(0)  # A slot of another block has no weight.
        effects = model.expansion(
            model.setup.table.events.effects, lambda slot: means.get(Entry("slot", slot), nobody), parameters, time
        )
        places = {Entry("slot", slot): place for slot, place in model.effects_of(event, in_state=True)}
        return {entry: model.moved(effects.output(place)) for entry, place in places.items() if entry in means}

    def open(self, number: int) -> None:
        """Begin an observation's period."""
        observation = self.observer.observations[number]
        reading = self.observer.readings[number]
        for index, tally in enumerate(reading.tallies):
            self._add(Entry("count", index, number), tally, None)
        for slot in reading.slots if observation.time < observation.until else ():
            self._add(Entry("kept", slot, number), (), Entry("slot", slot))

    def _add(self, entry: Entry, tally: Tally, original: Entry | None) -> None:
        self.tallies[entry] = tally
        self.means[entry] = self.means[original] if original else self.graph.constant(0)

    def close(self, numbers: list[int]) -> None:
        for entry in [entry for entry in self.tallies if entry.observation in numbers]:
            del self.tallies[entry], self.means[entry]

    def observe(self, numbers: list[int]) -> list[Scalar]:
        """Take in the observations of one time, and return the log density of each."""
        return [self._density(number, self._arguments(number, self.means)) for number in numbers]

    def _arguments(self, number: int, means: dict[Entry, Scalar]) -> list[Scalar]:
        """A count over an empty period is 0."""
        return self.observer.arguments(number, lambda entry: means.get(entry, self.graph.constant(0)))

    def _density(self, number: int, arguments: list[Scalar]) -> Scalar:
        observation = self.observer.observations[number]
        density = Density(observation.formula.distribution.code, observation.value, len(arguments))
        return self.graph.apply("density", *arguments, value=density)


class _BlockMoments(_BlockPath):
    """The same with a covariance, which is in the model's units times the scale."""

    def __init__(self, model: ModelGraph, block: Block, observer: _Observer) -> None:
        super().__init__(model, block, observer)
        self.covariance: dict[tuple[Entry, Entry], Scalar] = {}
        """It has both orders of each pair that is not 0."""

    def _between(self, one: Entry, other: Entry) -> Scalar:
        return self.covariance.get((one, other), self.graph.constant(0))

    def _pairs(self) -> list[tuple[Entry, Entry]]:
        entries = list(self.means)
        return [(entries[one], entries[other]) for one, other in pairs_of(len(entries))]

    def _set(self, values: Sequence[Scalar]) -> None:
        """They are those of all the `_pairs`."""
        self.covariance = dict(zip(self._pairs(), values, strict=True))
        self.covariance |= {(other, one): value for (one, other), value in self.covariance.items()}

    def advance(self, spell: SpellGraph, start: float, stop: float) -> None:
        vector = [*self.means.values(), *(self._between(*pair) for pair in self._pairs())]
        solved = self._solved(self._equations(tuple(self.tallies.values()), True), vector, spell, start, stop)
        self.means = {entry: mean.at_least(0) for entry, mean in zip(self.means, solved, strict=False)}
        self._set(solved[len(self.means) :])

    def move(self, event: int, parameters: list[Scalar], time: float) -> None:
        before = self._distinct_means()
        after = before | self._moved(event, parameters, time, before)
        slopes = {entry: self._slopes(mean, before) for entry, mean in after.items()}
        shared = {entry: self._shared(own) for entry, own in slopes.items()}
        self.means = after
        self._set([self._dot(slopes[one], shared[other]) for one, other in self._pairs()])

    def _add(self, entry: Entry, tally: Tally, original: Entry | None) -> None:
        super()._add(entry, tally, original)
        if original:
            for other in self.means:
                value = self._between(original, original if other == entry else other)
                self.covariance[entry, other] = self.covariance[other, entry] = value

    def observe(self, numbers: list[int]) -> list[Scalar]:
        graph = self.graph
        scale = self.model.setup.scale
        least = _CERTAIN * max(self.model.setup.start.sum(), 1)
        predicted = self._distinct_means()
        self.means = dict(predicted)
        densities = []
        for number in numbers:
            observation = self.observer.observations[number]
            arguments = self._arguments(number, predicted)
            for argument, own in zip(observation.formula.distribution.arguments, arguments, strict=True):
                for room in (own - argument.least, argument.most - own) if own.number is None else ():
                    self.model.requirements.append(graph.apply("require", room))
            moments: Any = observation.formula.distribution.moments(*arguments)  # It takes scalars as it does arrays.
            expected, noise = moments
            slopes = self._slopes(expected, predicted)
            shift = self._dot(slopes, {entry: self.means[entry] - predicted[entry] for entry in slopes})
            surprise = observation.value - expected - shift
            shared = self._shared(slopes)
            spread = self._dot(slopes, shared) * (1 / scale)
            variance = noise.at_least(0) + spread.at_least(0)
            is_uncertain = graph.apply("or", variance > least, noise > 0)
            divisor = graph.apply("where", is_uncertain, variance, 1.0)
            density = -0.5 * (surprise * surprise / divisor + graph.apply("log", 2 * math.pi * divisor))
            if_certain = graph.apply("where", surprise * surprise > least, -math.inf, 0.0)
            densities.append(graph.apply("where", is_uncertain, density, if_certain))
            weight = graph.apply("where", graph.apply("and", is_uncertain, spread > 0), 1 / (scale * divisor), 0.0)
            gains = {entry: weight * own for entry, own in shared.items()}
            self.means = {entry: mean + gains[entry] * surprise for entry, mean in self.means.items()}
            self._set([self._between(one, other) - gains[one] * shared[other] for one, other in self._pairs()])
        self.means = {entry: mean.at_least(0) for entry, mean in self.means.items()}
        return densities

    def _distinct_means(self) -> dict[Entry, Scalar]:
        return {entry: self.graph.distinct(mean) for entry, mean in self.means.items()}

    def _slopes(self, output: Scalar, means: dict[Entry, Scalar]) -> dict[Entry, Scalar]:
        """Return those that are not 0."""
        slopes = zip(means, self.graph.slopes([(output, 1.0)], list(means.values())), strict=True)
        return {entry: slope for entry, slope in slopes if slope.number != 0}

    def _shared(self, slopes: dict[Entry, Scalar]) -> dict[Entry, Scalar]:
        """Return the covariance of each entry with a sum that has these slopes."""
        return {one: self._dot(slopes, {other: self._between(one, other) for other in slopes}) for one in self.means}

    def _dot(self, slopes: dict[Entry, Scalar], values: dict[Entry, Scalar]) -> Scalar:
        return self.graph.total(slope * values[entry] for entry, slope in slopes.items())


def log_likelihood_graph(
    model: ModelGraph, staging: Staging, observations: Sequence[Observation], has_noise: bool
) -> list[Scalar]:
    """Return the log-likelihood, and then the log density of each observation given the earlier ones."""
    observer = _Observer(model, staging, observations)
    end = max(observation.until for observation in observations)
    terms: dict[int, Scalar] = {}
    for block in blocks_of(model, observer.readings):
        state = (_BlockMoments if has_noise and block.observations else _BlockPath)(model, block, observer)
        terms |= _filtered(state, block, end)
        for entry in state.slots[:1]:  # Its rates must make sense to the end, even where nothing is observed.
            model.requirements.append(model.graph.apply("require", state.means[entry].at_least(0)))
    return [model.graph.total([*model.requirements, *terms.values()]), *(terms[number] for number in sorted(terms))]


def _filtered(state: _BlockPath, block: Block, end: float) -> dict[int, Scalar]:
    """Return the log densities of a block's observations, by their numbers."""
    ending: dict[float, list[int]] = defaultdict(list)
    opening: dict[float, list[int]] = defaultdict(list)
    for number in block.observations:
        observation = state.observer.observations[number]
        ending[observation.until].append(number)
        if observation.since < observation.until:
            opening[observation.since].append(number)
    spells = {own.spell.start: own for own in state.model.spells}
    spell = spells[0.0]
    densities: dict[int, Scalar] = {}
    for before, time in pairwise([0.0, *sorted({*ending, *opening, *spells, end})]):
        if block.rows and time - before > _INSTANT * time:  # A condition such as t > 1 holds from the next number on.
            state.advance(spell, before, time)
        if time in spells:
            spell = spells[time]
            for event, parameters in spell.moves:
                state.move(event, parameters, time)
        if numbers := ending.get(time):
            densities |= zip(numbers, state.observe(numbers), strict=True)
            state.close(numbers)
        for number in opening.get(time, ()):
            state.open(number)
    return densities
