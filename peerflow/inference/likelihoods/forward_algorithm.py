"""The exact filter: the forward algorithm of hidden Markov models, on the master equation.

`ExactFilter` finds its states as it goes. For many parameter values, `CachedExactFilter` finds them once, less those
that the data rule out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import (
    GAVE_UP,
    CompiledFilter,
    FilterStep,
    WeightedStates,
    values_set_in,
    weighed,
)
from peerflow.inference.likelihoods.linear_maps import dense
from peerflow.inference.likelihoods.observation_models import (
    NONE_SET,
    ObservationModel,
    ObservationTime,
    add_log_densities,
    compiled_together,
    log_densities,
    new_readings,
    observation_models_for,
)
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear
from peerflow.jit.rates import Rates, compiled, set_time
from peerflow.jit.references import References, by_reference, nth, references_to
from peerflow.master_equation.projection import (
    Budget,
    Distribution,
    after_interventions,
    drifting_rows,
    explore,
    merged,
    projected,
)
from peerflow.master_equation.state_sets import (
    BAD_RATE,
    TOO_LONG,
    StateSet,
    Workspace,
    carry,
    carry_in_kernel,
    new_state_set,
    new_workspace,
)
from peerflow.master_equation.states import TooLarge, places_among
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.runtime.spells import Spell, parts_of_spells, spell_at, spells_of
from peerflow.simulation.setting import Setting

QUICK = Budget(states=60_000, work=1e9)
FIRST_MARGIN = 32
_MOST_LOST = 1e-11
"""As a share of the probability of one time's observations. With more, the step is done again with twice the margin."""
NEGLIGIBLE = 1e-100

_MOST_LEAKED = 1e-9
"""As a share of the probability of one time's observations."""
_FIRST_TAIL = 1e-13
_LEAKED = -2
_MOST_KEPT = 4_000_000
"""Of the states in the whole cache."""


class _Interval(NamedTuple):
    """The states from one observation time to the next."""

    state_set: StateSet
    places: Ints
    """For each end of the last interval, the state from which it goes on; or if that is dropped, their number."""
    ends: Ints
    """The states that the observations allow."""
    end_states: Floats


@dataclass
class StateSpaces:
    """A cache of the intervals from each start, with each margin. Rates are read at one set of values, the anchor's."""

    anchor: Setup
    observation_times: list[ObservationTime]
    budget: Budget
    _made: dict[tuple[bytes, int], list[_Interval] | None] = field(default_factory=dict)

    def intervals_from(self, start: Floats, margin: int) -> list[_Interval] | None:
        """Return None if the anchor gives none, and raise `TooLarge` if that is for their size."""
        key = (start.tobytes(), margin)
        made = self._made
        if key not in made:
            if sum(_size(intervals) for intervals in list(made.values()) if intervals) > _MOST_KEPT:
                made = self._made = {}
            try:
                made[key] = self._new_intervals(start, margin)
            except TooLarge:
                made[key] = []
            except ModelError:
                made[key] = None
        if made[key] == []:
            raise TooLarge
        return made[key]

    def _new_intervals(self, start: Floats, margin: int) -> list[_Interval] | None:
        staged = Setting(replace(self.anchor, start=start), None).spelled_out().setup
        spells = spells_of(staged, self.observation_times[-1].time)
        states: Ints
        arrivals: Ints = staged.start.reshape(1, -1).astype(np.int64)
        time = -np.inf
        intervals = []
        for at, observation_models in zip(
            self.observation_times, observation_models_for(self.anchor, self.observation_times), strict=True
        ):
            changes = dense(at.changes).astype(np.int64)
            states, places = np.unique(arrivals, axis=0, return_inverse=True)
            for spell, first, last in parts_of_spells(spells, time, at.time):
                states = _with_outcomes(states, spell)
                if first < last:
                    states = explore(states, changes, spell, first, margin, self.budget)[0]
            allowed = _allowed(observation_models, staged, states.astype(float))
            if not allowed.any():
                return None
            wanted = allowed | bool(staged.table.events.compartments)  # An event may lead from any state to those.
            state_set, kept = new_state_set(states, changes * (at.time > 0), wanted)
            numbers = np.where(kept, np.cumsum(kept) - 1, kept.sum())
            intervals.append(
                _Interval(state_set, numbers[places.ravel()], numbers[allowed], states[allowed].astype(float))
            )
            arrivals = states[allowed] @ dense(at.onward).astype(np.int64)
            time = at.time
        return intervals


class _NotCached(Exception):
    """These values do something that the cached states have no place for."""


class _ExactLeg(NamedTuple):
    interval: _Interval
    workspace: Workspace
    begins: float
    duration: float
    first: int
    last: int
    """Its observations lie between these."""
    arrived: Floats
    """The weight of each end of the last interval."""
    chances: Floats
    factors: Floats
    weights: Floats


class _ExactLegs(NamedTuple):
    legs: References
    observations: References
    rates: Rates
    readings: Floats
    work: float


class CachedExactFilter(CompiledFilter):
    """Where no cached states serve, it falls back on an `ExactFilter`. So the cache has no bearing on the answer."""

    def __init__(self, spaces: StateSpaces) -> None:
        staged = Setting(spaces.anchor, None).spelled_out().setup
        self._spaces = spaces
        self._observation_models = observation_models_for(spaces.anchor, spaces.observation_times)
        self._rates = by_reference(compiled(staged.table.propensities, staged))
        self._drifts = bool(drifting_rows(staged).any())
        self._fallback = ExactFilter(spaces.anchor, spaces.observation_times, spaces.budget)
        self._in_use: list[_Interval] = []
        self._workspaces: list[tuple[StateSet, Workspace]] = []
        is_steady = not (staged.table.changing or self._drifts)
        self._observations = compiled_together(self._observation_models) if is_steady else None
        self._compiled: dict[int, tuple[list[_Interval], _ExactLegs]] = {}
        """By margin."""

    def total(self, setting: Setting, seed: int) -> tuple[float, int]:
        margin = FIRST_MARGIN
        smaller = None
        while self._observations:
            intervals = self._spaces.intervals_from(setting.setup.start, margin)
            if intervals is None or (smaller and _size(intervals) == _size(smaller)):
                break
            if margin not in self._compiled or self._compiled[margin][0] is not intervals:
                self._compiled[margin] = intervals, self._legs_for(intervals, self._observations)
            so_far, passed = _follow(self._compiled[margin][1], setting.setup.parameters.ravel(), NONE_SET)
            if passed != _LEAKED:
                return so_far, passed
            smaller = intervals
            margin *= 2
        return 0.0, GAVE_UP

    def _legs_for(self, intervals: list[_Interval], observations: References) -> _ExactLegs:
        legs = []
        begins = 0.0
        first = 0
        arrived = np.ones(1)
        for at, interval in zip(self._spaces.observation_times, intervals, strict=True):
            span = begins, at.time - begins, first, first + len(at.operators)
            arrays = np.zeros(len(interval.state_set.states) + 1), *np.zeros((2, len(interval.ends)))
            legs.append(_ExactLeg(interval, new_workspace(interval.state_set), *span, arrived, *arrays))
            begins, first, arrived = float(at.time), legs[-1].last, legs[-1].weights
        readings = new_readings(max(len(interval.ends) for interval in intervals))
        work = float(self._spaces.budget.work)
        return by_reference(_ExactLegs(references_to(legs), observations, self._rates, readings, work))

    def steps(self, setting: Setting, seed: int) -> Iterable[FilterStep]:
        try:
            return self._cached_steps(setting)
        except _NotCached:
            return self._fallback.steps(setting, seed)

    def check_quick(self, setting: Setting) -> None:
        """Raise `TooLarge` unless these values take less than the budget."""
        if self._drifts:
            raise TooLarge
        list(self.steps(setting, 0))

    def _cached_steps(self, setting: Setting) -> list[FilterStep]:
        if self._drifts:
            raise _NotCached
        spells = spells_of(setting.spelled_out().setup, self._spaces.observation_times[-1].time)
        margin = FIRST_MARGIN
        smaller = None
        while True:
            intervals = self._spaces.intervals_from(setting.setup.start, margin)
            if intervals is None or (smaller and _size(intervals) == _size(smaller)):
                raise _NotCached
            if steps := self._followed(intervals, spells, setting.setup.parameters):
                return steps
            smaller = intervals
            margin *= 2

    def _followed(self, intervals: list[_Interval], spells: list[Spell], parameters: Floats) -> list[FilterStep] | None:
        """Return None if too much leaks."""
        if intervals is not self._in_use:
            self._in_use = intervals
            self._workspaces = [
                (by_reference(interval.state_set), by_reference(new_workspace(interval.state_set)))
                for interval in intervals
            ]
        weights = np.ones(1)
        time = -np.inf
        steps: list[FilterStep] = []
        for at, observation_models, interval, workspace in zip(
            self._spaces.observation_times, self._observation_models, intervals, self._workspaces, strict=True
        ):
            values = values_set_in(spell_at(spells, at.time).setup)
            logs = log_densities(observation_models, parameters, interval.end_states, values)
            highest = logs.max()
            factors = np.exp(logs - highest) if highest > -np.inf else np.zeros(len(logs))
            start = np.bincount(interval.places, weights, len(interval.state_set.states) + 1)[:-1].astype(float)
            weights, chance, lost = self._weighed(
                start, workspace, interval, parts_of_spells(spells, time, at.time), factors
            )
            if lost > max(_MOST_LEAKED * chance, NEGLIGIBLE):
                return None
            if not chance:
                return [*steps, FilterStep(-np.inf, None, WeightedStates(interval.end_states, weights, values))]
            weights /= chance
            steps.append(
                FilterStep(highest + np.log(chance), None, WeightedStates(interval.end_states, weights, values))
            )
            time = at.time
        return steps

    def _weighed(
        self,
        start: Floats,
        workspace: tuple[StateSet, Workspace],
        interval: _Interval,
        parts: list[tuple[Spell, float, float]],
        factors: Floats,
    ) -> tuple[Floats, float, float]:
        """Return the probability of each end times its factor, their sum, and the probability that leaks."""
        tail = _FIRST_TAIL
        while True:
            chances = start.copy()
            lost = 0.0
            for spell, first, last in parts:
                lost += _intervene(interval.state_set.states, chances, spell)
                if first == last:
                    continue
                self._rates.scratch[0] = first
                parameters = spell.setup.parameters.ravel()
                leaked = carry(
                    *workspace, self._rates, parameters, chances, last - first, tail, self._spaces.budget.work
                )
                if leaked == BAD_RATE:
                    raise _NotCached
                if leaked == TOO_LONG:
                    raise TooLarge
                lost += leaked
            weights = chances[interval.ends] * factors
            chance = float(weights.sum())
            if tail <= max(_MOST_LEAKED * chance, NEGLIGIBLE):
                return weights, chance, lost
            tail = max(_MOST_LEAKED * chance / 2, NEGLIGIBLE)


class ExactFilter:
    """It raises `TooLarge` if the states or the work go over the budget."""

    def __init__(self, setup: Setup, observation_times: list[ObservationTime], budget: Budget) -> None:
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setup, observation_times)
        self._budget = budget

    def steps(self, setting: Setting, seed: int) -> Iterator[FilterStep]:
        staged = setting.spelled_out().setup
        spells = spells_of(staged, self._observation_times[-1].time)
        filtered = Distribution(staged.start.reshape(1, -1).astype(np.int64), np.ones(1))
        time = -np.inf
        margin = FIRST_MARGIN
        for at, observation_models in zip(self._observation_times, self._observation_models, strict=True):
            values = values_set_in(spell_at(spells, at.time).setup)
            changes = dense(at.changes).astype(np.int64)
            while True:
                predicted = filtered
                for spell, first, last in parts_of_spells(spells, time, at.time):
                    predicted = after_interventions(predicted, spell)
                    if first < last:
                        predicted = projected(predicted, changes, spell, first, last, margin, self._budget)
                    if not len(predicted.chances):
                        break
                if len(predicted.chances):
                    weighted = WeightedStates(predicted.states.astype(float), predicted.chances, values)
                    step = weighed(at, observation_models, staged.parameters, weighted)
                    if predicted.lost <= max(_MOST_LOST * np.exp(min(step.log_likelihood, 0)), NEGLIGIBLE):
                        break
                margin *= 2
            yield step
            if step.log_likelihood == -np.inf:
                return
            assert isinstance(step.filtered, WeightedStates)
            kept = step.filtered.weights > NEGLIGIBLE
            filtered = merged(predicted.states[kept] @ dense(at.onward), step.filtered.weights[kept])
            time = at.time


@large_kernel("the exact filter, whole")
def _follow(data: _ExactLegs, parameters: Floats, values: Floats) -> tuple[float, int]:
    """Do what `_followed` does, for rules that never change. Return what `total` does, or `_LEAKED` as the number."""
    so_far = 0.0
    count = len(data.legs.addresses)
    for index in range(count):
        leg = nth(data.legs, index)
        clear(leg.factors)
        for number in range(leg.first, leg.last):
            observation = nth(data.observations, number)
            if not add_log_densities(
                observation, parameters, leg.interval.end_states, values, data.readings, leg.factors
            ):
                return so_far, GAVE_UP
        highest = -np.inf
        for factor in leg.factors:
            highest = max(highest, factor)
        for end in range(len(leg.factors)):
            leg.factors[end] = np.exp(leg.factors[end] - highest) if highest > -np.inf else 0.0
        chance, lost = _carried_and_weighed(data, leg, parameters)
        if lost < 0:
            return so_far, GAVE_UP
        if lost > max(_MOST_LEAKED * chance, NEGLIGIBLE):
            return so_far, _LEAKED
        if chance == 0:
            return so_far, index
        for end in range(len(leg.weights)):
            leg.weights[end] /= chance
        so_far += highest + np.log(chance)
    return so_far, count


@inlined
def _carried_and_weighed(data: _ExactLegs, leg: _ExactLeg, parameters: Floats) -> tuple[float, float]:
    """Return the sum of the leg's new weights, and what `carry` does."""
    tail = _FIRST_TAIL
    while True:
        clear(leg.chances)
        for end, place in enumerate(leg.interval.places):
            leg.chances[place] += leg.arrived[end]
        lost = 0.0
        if leg.duration > 0:
            set_time(data.rates, leg.begins)
            inside = leg.chances[: len(leg.chances) - 1]
            lost = carry_in_kernel(
                leg.interval.state_set, leg.workspace, data.rates, parameters, inside, leg.duration, tail, data.work
            )
        chance = 0.0
        for end, state in enumerate(leg.interval.ends):
            leg.weights[end] = leg.chances[state] * leg.factors[end]
            chance += leg.weights[end]
        if lost < 0 or tail <= max(_MOST_LEAKED * chance, NEGLIGIBLE):
            return chance, lost
        tail = max(_MOST_LEAKED * chance / 2, NEGLIGIBLE)


def _with_outcomes(states: Ints, spell: Spell) -> Ints:
    """Return the states, and then any others to which the spell's interventions lead."""
    if not spell.interventions:
        return states
    outcomes = after_interventions(Distribution(states, np.ones(len(states))), spell).states
    return np.vstack([states, outcomes[places_among(states, outcomes) == NOT_FOUND]])


def _intervene(states: Floats, chances: Floats, spell: Spell) -> float:
    """Carry out the spell's interventions on the `chances` of some states. Return the probability that leaves those."""
    if not spell.interventions:
        return 0.0
    whole = states.astype(np.int64)
    after = after_interventions(Distribution(whole[chances > 0], chances[chances > 0]), spell)
    places = places_among(whole, after.states)
    inside = places != NOT_FOUND
    chances[:] = np.bincount(places[inside], after.chances[inside], len(chances))
    return float(after.chances[~inside].sum())


def _size(intervals: list[_Interval]) -> int:
    return sum(len(interval.state_set.states) for interval in intervals)


def _allowed(observation_models: list[ObservationModel], setup: Setup, states: Floats) -> Flags:
    """Only an observation that reads no parameter rules states out for all values."""
    read = [
        observation_model.operator.observation.formula.program.reads("parameter")
        for observation_model in observation_models
    ]
    fixed = [
        observation_model
        for observation_model, own in zip(observation_models, read, strict=True)
        if own.isdisjoint(range(len(setup.parameters)))
    ]
    return log_densities(fixed, setup.parameters, states, values_set_in(setup)) > -np.inf
