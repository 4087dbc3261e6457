"""The exact filter for many parameter values: its states are found once, less those that the data rule out."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.forward_algorithm import FIRST_ROOM, NEGLIGIBLE, ExactFilter
from peerflow.inference.likelihoods.gauges import Gauge, gauges_for, log_densities
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.updating import Turn, Weighted, values_set_in
from peerflow.jit.rates import compiled
from peerflow.jit.references import by_reference
from peerflow.master_equation.legs import BAD_RATE, TOO_LONG, Room, StateSet, carry, new_leg, room_for
from peerflow.master_equation.projection import Budget, drifting_rows, explore
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.runtime.spells import Spell, parts_of_spells, spell_at, spells_of
from peerflow.simulation.setting import Setting

_MOST_LOST = 1e-9
"""As a share of the chance of a stop's observations."""
_FIRST_TAIL = 1e-13
_MOST_KEPT = 4_000_000
"""Of the states in all plans."""


class _Stretch(NamedTuple):
    """The way to one stop."""

    leg: StateSet
    places: Ints
    """For each end of the last stretch, the point from which it goes on; or if that is dropped, their number."""
    ends: Ints
    """The points that the observations allow."""
    end_points: Floats


@dataclass
class Plans:
    """The stretches from each start, with each room. Rates are read at one set of values, the anchor's."""

    anchor: Setup
    stops: list[Stop]
    budget: Budget
    _made: dict[tuple[bytes, int], list[_Stretch] | None] = field(default_factory=dict)

    def plan(self, start: Floats, room: int) -> list[_Stretch] | None:
        """Return None if the anchor gives no plan, and raise `TooLarge` if that is for its size."""
        key = (start.tobytes(), room)
        made = self._made
        if key not in made:
            if sum(_size(plan) for plan in list(made.values()) if plan) > _MOST_KEPT:
                made = self._made = {}
            try:
                made[key] = self._new_plan(start, room)
            except TooLarge:
                made[key] = []
            except ModelError:
                made[key] = None
        if made[key] == []:
            raise TooLarge
        return made[key]

    def _new_plan(self, start: Floats, room: int) -> list[_Stretch] | None:
        staged = Setting(replace(self.anchor, start=start), None).spelled_out().setup
        spells = spells_of(staged, self.stops[-1].time)
        points: Ints
        arrivals: Ints = staged.start.reshape(1, -1).astype(np.int64)
        time = 0.0
        stretches = []
        for stop, gauges in zip(self.stops, gauges_for(self.anchor, self.stops), strict=True):
            changes = stop.changes.astype(np.int64)
            points, places = np.unique(arrivals, axis=0, return_inverse=True)
            for spell, first, _ in parts_of_spells(spells, time, stop.time):
                points = explore(points, changes, spell, first, room, self.budget)[0]
            allowed = _allowed(gauges, staged, points.astype(float))
            if not allowed.any():
                return None
            leg, kept = new_leg(points, changes * (stop.time > time), allowed)
            numbers = np.where(kept, np.cumsum(kept) - 1, kept.sum())
            stretches.append(_Stretch(leg, numbers[places.ravel()], numbers[allowed], points[allowed].astype(float)))
            arrivals = points[allowed] @ stop.onward.astype(np.int64)
            time = stop.time
        return stretches


def _size(plan: list[_Stretch]) -> int:
    return sum(len(stretch.leg.points) for stretch in plan)


def _allowed(gauges: list[Gauge], setup: Setup, points: Floats) -> Flags:
    """Only an observation that reads no parameter rules points out for all values."""
    read = [gauge.due.reading.measurement.program.reads("parameter") for gauge in gauges]
    fixed = [gauge for gauge, own in zip(gauges, read, strict=True) if own.isdisjoint(range(len(setup.parameters)))]
    return log_densities(fixed, setup.parameters, points, values_set_in(setup)) > -np.inf


class _Unplanned(Exception):
    """These values do something that the plan has no place for."""


class PlannedFilter:
    """Where no plan serves, it falls back on an `ExactFilter`. So plans have no bearing on the answer."""

    def __init__(self, plans: Plans) -> None:
        staged = Setting(plans.anchor, None).spelled_out().setup
        self._plans = plans
        self._gauges = gauges_for(plans.anchor, plans.stops)
        self._rates = by_reference(compiled(staged.table.propensities, staged))
        self._drifts = bool(drifting_rows(staged).any())
        self._fallback = ExactFilter(plans.anchor, plans.stops, plans.budget)
        self._in_use: list[_Stretch] = []
        self._rooms: list[tuple[StateSet, Room]] = []

    def turns(self, setting: Setting, number: int) -> Iterable[Turn]:
        try:
            return self._planned_turns(setting)
        except _Unplanned:
            return self._fallback.turns(setting, number)

    def check_quick(self, setting: Setting) -> None:
        """Raise `TooLarge` unless these values take less than the budget."""
        if self._drifts:
            raise TooLarge
        list(self.turns(setting, 0))

    def _planned_turns(self, setting: Setting) -> list[Turn]:
        if self._drifts:
            raise _Unplanned
        spells = spells_of(setting.spelled_out().setup, self._plans.stops[-1].time)
        room = FIRST_ROOM
        smaller = None
        while True:
            plan = self._plans.plan(setting.setup.start, room)
            if plan is None or (smaller and _size(plan) == _size(smaller)):
                raise _Unplanned
            if turns := self._followed(plan, spells, setting.setup.parameters):
                return turns
            smaller = plan
            room *= 2

    def _followed(self, plan: list[_Stretch], spells: list[Spell], parameters: Floats) -> list[Turn] | None:
        """Return None if too much leaks."""
        if plan is not self._in_use:
            self._in_use = plan
            self._rooms = [(by_reference(stretch.leg), by_reference(room_for(stretch.leg))) for stretch in plan]
        weights = np.ones(1)
        time = 0.0
        turns: list[Turn] = []
        for stop, gauges, stretch, room in zip(self._plans.stops, self._gauges, plan, self._rooms, strict=True):
            values = values_set_in(spell_at(spells, stop.time).setup)
            logs = log_densities(gauges, parameters, stretch.end_points, values)
            highest = logs.max()
            factors = np.exp(logs - highest) if highest > -np.inf else np.zeros(len(logs))
            start = np.bincount(stretch.places, weights, len(stretch.leg.points) + 1)[:-1].astype(float)
            weights, chance, lost = self._weighed(
                start, room, stretch, parts_of_spells(spells, time, stop.time), factors
            )
            if lost > max(_MOST_LOST * chance, NEGLIGIBLE):
                return None
            if not chance:
                return [*turns, Turn(-np.inf, None, Weighted(stretch.end_points, weights, values))]
            weights /= chance
            turns.append(Turn(highest + np.log(chance), None, Weighted(stretch.end_points, weights, values)))
            time = stop.time
        return turns

    def _weighed(
        self,
        start: Floats,
        room: tuple[StateSet, Room],
        stretch: _Stretch,
        parts: list[tuple[Spell, float, float]],
        factors: Floats,
    ) -> tuple[Floats, float, float]:
        """Return the chance of each end times its factor, their sum, and the chance that leaks."""
        tail = _FIRST_TAIL
        while True:
            chances = start.copy()
            lost = 0.0
            for spell, first, last in parts:
                self._rates.scratch[0] = first
                parameters = spell.setup.parameters.ravel()
                leaked = carry(*room, self._rates, parameters, chances, last - first, tail, self._plans.budget.work)
                if leaked == BAD_RATE:
                    raise _Unplanned
                if leaked == TOO_LONG:
                    raise TooLarge
                lost += leaked
            weights = chances[stretch.ends] * factors
            chance = float(weights.sum())
            if tail <= max(_MOST_LOST * chance, NEGLIGIBLE):
                return weights, chance, lost
            tail = max(_MOST_LOST * chance / 2, NEGLIGIBLE)
