"""What a filter observes, and when: each observation's arguments and density in many states, in compiled code.

A filter stops at each time at which it takes in observations or begins to count a flow. Its state is the people in each
slot of the staged model, augmented for each period that is open by the flows so far, and the compartments at its start
if they are read.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.linear_maps import LinearMap, LinearMaps
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.rates import Rates, compiled, evaluate, set_time
from peerflow.jit.references import References, by_reference, references_to
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.sentinels import NO_ROW, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.stages import Staging
from peerflow.model.structure.groups_read import within_stratum
from peerflow.runtime.held_rules import TimedParameters
from peerflow.simulation.observing.distributions import log_density

NONE_SET = np.zeros((1, 0))
"""In place of the values that events have set."""
_MOST_ARGUMENTS = 3
_REMEMBERED = 256
"""A power of 2."""


class ObservationOperator(NamedTuple):
    """An observation, with the linear maps from a filter's state to what it observes."""

    number: int
    observation: Observation
    to_slots: LinearMap
    to_counts: LinearMap
    """A state times these gives the observation's slots, and its counts."""


class ObservationTime(NamedTuple):
    time: float
    changes: LinearMap
    """What each row adds to a state on the way here, of shape (width, rows)."""
    operators: list[ObservationOperator]
    slots: LinearMap
    """A state times this gives the model's own slots."""
    onward: LinearMap
    """A state times this gives the one that goes on."""
    remembered: tuple[int, ...] = ()
    """For each entry of a state after its slots, the observation whose period it belongs to."""


def observation_times_of(
    observations: list[Observation], staging: Staging, stops: tuple[float, ...] = ()
) -> list[ObservationTime]:
    """`stops` are more times at which the state is wanted."""
    table = table_of(staging.model)
    maps = LinearMaps.of(table)
    own_slots = maps.identity(staging.slots.max() + 1)[staging.slots]
    times = sorted({time for observation in observations for time in (observation.since, observation.until)} | {*stops})
    memory: dict[int, slice] = {}
    stoichiometry = changes = maps.stoichiometry(table)
    observation_times = []
    ending: dict[float, list[tuple[int, Observation]]] = {time: [] for time in times}
    beginning: dict[float, list[tuple[int, Observation]]] = {time: [] for time in times}
    for number, observation in enumerate(observations):
        ending[observation.until].append((number, observation))
        beginning[observation.since].append((number, observation))
    for time in times:
        unit = maps.identity(changes.shape[0])
        slots = unit[:, : table.slots] @ own_slots
        operators = [
            _operator(maps, number, observation, slots, unit[:, memory.get(number, slice(0))])
            for number, observation in ending[time]
        ]
        kept = {number: place for number, place in memory.items() if observations[number].until > time}
        parts = {number: (unit[:, place], changes[place]) for number, place in kept.items()}
        for number, observation in beginning[time]:
            if time < observation.until:
                parts[number] = _new_memory(maps, observation, slots, staging)
        onward = maps.beside([unit[:, : table.slots], *(columns for columns, _ in parts.values())])
        owners = tuple(number for number, place in memory.items() for _ in range(place.stop - place.start))
        observation_times.append(ObservationTime(time, changes, operators, slots, onward, owners))
        changes = maps.below([stoichiometry, *(rows for _, rows in parts.values())]) if parts else stoichiometry
        ends = table.slots + np.cumsum([0, *(rows.shape[0] for _, rows in parts.values())])
        memory = {number: slice(ends[index], ends[index + 1]) for index, number in enumerate(parts)}
    return observation_times


def _new_memory(
    maps: LinearMaps, observation: Observation, slots: LinearMap, staging: Staging
) -> tuple[LinearMap, LinearMap]:
    """Return its columns of `ObservationTime.onward`, and its rows of `ObservationTime.changes`."""
    formula = observation.formula
    counts = np.where(staging.rows == NO_ROW, 0.0, formula.counts[:, staging.rows])
    frozen = slots[:, formula.slots if observation.time < observation.until else slice(0)]
    columns = maps.beside([maps.zeros(slots.shape[0], len(counts)), frozen])
    return columns, maps.below([counts, maps.zeros(frozen.shape[1], len(staging.rows))])


def _operator(
    maps: LinearMaps, number: int, observation: Observation, slots: LinearMap, remembered: LinearMap
) -> ObservationOperator:
    counts = len(observation.formula.counts)
    if observation.since == observation.until:
        return ObservationOperator(number, observation, slots, maps.zeros(slots.shape[0], counts))
    to_slots = slots
    if observation.time < observation.until:
        to_slots = remembered[:, counts:] @ maps.identity(slots.shape[1])[observation.formula.slots]
    return ObservationOperator(number, observation, to_slots, remembered[:, :counts])


def _entries_read(operator: ObservationOperator, own_slots: Ints) -> tuple[Ints, Ints]:
    """Return each entry of a filter's state that an observation reads, and the own slot or count to which it adds."""
    read = operator.observation.formula.slots
    sources, places = operator.to_slots[:, read].nonzero()
    counted, counts = operator.to_counts.nonzero()
    sources = np.append(sources, counted).astype(np.int64)
    targets = np.append(np.searchsorted(own_slots, read[places]), len(own_slots) + counts).astype(np.int64)
    order = np.lexsort((targets, sources))
    return sources[order], targets[order]


class _CompiledObservation(NamedTuple):
    rates: Rates
    groups: int
    parameters: Ints
    """The places, among all the model's parameters, of those of its groups."""
    set_columns: Ints
    set_places: Ints
    """Each such value that events have set goes to such a place among its constants."""
    code: int
    limits: Floats
    value: float
    time: float
    sources: Ints
    targets: Ints
    """Each such entry of a filter's state adds to such an entry of `state`."""
    state: Floats
    """The slots, and then the counts."""
    counts: int
    out: Floats
    arguments: int
    remembered: Floats
    """Arguments and their log density. States mostly share them, and logarithms of factorials are slow."""


class ObservationModel:
    """The compiled arguments and density of one observation. Each thread needs its own."""

    def __init__(
        self, setup: Setup, operator: ObservationOperator, are_whole: bool, timed: TimedParameters | None
    ) -> None:
        observation = operator.observation
        formula = observation.formula
        program, members = within_stratum(formula.program, setup.model, observation.stratum)
        groups = len(members)
        others = np.repeat([*observation.columns, *np.zeros(len(formula.counts))], groups).reshape(-1, groups)
        own = np.vstack([setup.parameters[:, members], others])
        rates = compiled(program, replace(setup, parameters=own, scale=1.0))
        own_slots = _in_groups(np.arange(len(setup.start)), members, setup.table.groups)
        sources, targets = _entries_read(operator, own_slots)
        set_rows = np.array(setup.table.events.parameters, np.int64)
        self.operator = operator
        self._are_whole = are_whole
        self._timed = timed if _reads_events_over_a_period(setup, operator) else None
        self._set_by_events = setup.table.events.parameters
        self._arguments = len(formula.program.outputs)
        data = _CompiledObservation(
            rates=rates,
            groups=groups,
            parameters=_in_groups(np.arange(len(setup.parameters)), members, setup.table.groups),
            set_columns=_in_groups(np.arange(len(set_rows)), members, setup.table.groups),
            set_places=_in_groups(FIRST_PARAMETER + set_rows, np.arange(groups), groups),
            code=formula.distribution.code,
            limits=formula.distribution.limits(are_whole),
            value=observation.value,
            time=observation.parameter_time,
            sources=sources,
            targets=targets,
            state=np.zeros(len(own_slots) + len(formula.counts)),
            counts=len(formula.counts),
            out=np.zeros(_MOST_ARGUMENTS * groups),
            arguments=self._arguments,
            remembered=np.full((_REMEMBERED, _MOST_ARGUMENTS + 1), np.nan),
        )
        self._data = by_reference(data)

    def read(self, parameters: Floats, states: Floats, values: Floats, checked: int | None = None) -> Floats:
        """Return a row for each argument, and last the log density. The first `checked` states must be sound, or all.

        `values` are those that events have set: a row for each state, or one for all.
        """
        if self._timed and values.size:
            values = self._within_period(self._timed, parameters, values)
        found = np.empty((self._arguments + 1, len(states)))
        bad = _read(self._data, parameters.ravel(), states, values, found)
        if bad != NOT_FOUND and (checked is None or bad < checked):
            observation = self.operator.observation
            fault = observation.formula.distribution.fault_in(found[:-1, bad], self._are_whole)
            raise ModelError(f"observe, for {observation.label}: in {observation.formula.text}, {fault}")
        return found

    def _within_period(self, timed: TimedParameters, parameters: Floats, values: Floats) -> Floats:
        """Return the `values` of the period's end as they were during it."""
        then = timed.at(parameters, self.operator.observation.parameter_time)
        found = values.reshape(len(values), len(self._set_by_events), -1).copy()
        found[:, np.isin(self._set_by_events, timed.rows)] = then[timed.rows]
        return found.reshape(values.shape)


def _in_groups(rows: Ints, members: Ints, groups: int) -> Ints:
    return (rows[:, None] * groups + members).ravel()


def _reads_events_over_a_period(setup: Setup, operator: ObservationOperator) -> bool:
    observation = operator.observation
    read = observation.formula.program.reads("parameter")
    return observation.since < observation.until and any(row in read for row in setup.table.events.parameters)


def observation_models_for(
    setup: Setup, observation_times: list[ObservationTime], are_whole: bool = True
) -> list[list[ObservationModel]]:
    timed = None
    if any(_reads_events_over_a_period(setup, operator) for at in observation_times for operator in at.operators):
        timed = TimedParameters(setup, observation_times[-1].time)
    return [
        [ObservationModel(setup, operator, are_whole, timed) for operator in at.operators] for at in observation_times
    ]


def log_densities(
    observation_models: list[ObservationModel], parameters: Floats, states: Floats, values: Floats
) -> Floats:
    """Return that of all the observations at one time, in each state."""
    if not observation_models:
        return np.zeros(len(states))
    total = observation_models[0].read(parameters, states, values)[-1]
    for observation_model in observation_models[1:]:
        total += observation_model.read(parameters, states, values)[-1]
    return total


def compiled_together(observation_models: Sequence[list[ObservationModel]]) -> References | None:
    """Return all, in order, for `add_log_densities`; or None if any needs Python."""
    models = [model for own in observation_models for model in own]
    if not models or any(model._timed for model in models):
        return None
    return references_to([model._data for model in models])


def new_readings(states: int) -> Floats:
    return np.zeros((_MOST_ARGUMENTS + 1, states))


@subroutine
def add_log_densities(
    data: _CompiledObservation, parameters: Floats, states: Floats, values: Floats, readings: Floats, total: Floats
) -> bool:
    """Add that in each state to the `total`, and tell whether all are sound. `readings` is working space."""
    bad = _read_each(data, parameters, states, values, readings)
    for index in range(len(states)):
        total[index] += readings[data.arguments, index]
    return bad == NOT_FOUND


@large_kernel("the probabilities of observations")
def _read(data: _CompiledObservation, parameters: Floats, states: Floats, values: Floats, found: Floats) -> int:
    return _read_each(data, parameters, states, values, found)


@inlined
def _read_each(data: _CompiledObservation, parameters: Floats, states: Floats, values: Floats, found: Floats) -> int:
    """Return the first state whose arguments are not sound, or `NOT_FOUND`."""
    constants = data.rates.constants
    for place, source in enumerate(data.parameters):
        constants[FIRST_PARAMETER * data.groups + place] = parameters[source]
    set_time(data.rates, data.time)
    bad = NOT_FOUND
    for index in range(len(states)):
        for entry in range(len(data.set_places) if values.shape[1] else 0):
            constants[data.set_places[entry]] = values[min(index, len(values) - 1), data.set_columns[entry]]
        _load(data, states[index])
        evaluate(data.rates, data.state, data.out)
        for argument in range(data.arguments):
            found[argument, index] = data.out[argument * data.groups]
        density = _density(data)
        found[data.arguments, index] = density
        if np.isnan(density) and bad == NOT_FOUND:
            bad = index
    return bad


@inlined
def _load(data: _CompiledObservation, vector: Floats) -> None:
    state = data.state
    constants = data.rates.constants
    clear(state)
    for entry, source in enumerate(data.sources):
        state[data.targets[entry]] += vector[source]
    for back in range(data.counts):  # The counts are the last parameters.
        for group in range(data.groups):
            constants[len(constants) - 1 - back * data.groups - group] = state[len(state) - 1 - back]


@inlined
def _density(data: _CompiledObservation) -> float:
    first = data.out[0]
    second = data.out[data.groups]
    third = data.out[2 * data.groups]
    known = data.remembered[np.int64(first if abs(first) < 1e15 else 0.0) & (_REMEMBERED - 1)]
    if known[0] != first or known[1] != second or known[2] != third:
        known[0] = first
        known[1] = second
        known[2] = third
        known[3] = log_density(data.code, data.limits, data.value, known)
    return known[3]
