"""A run's time cut at its switches, for a model whose events come at deterministic times."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.rates import rates_at
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.setup import Setup
from peerflow.runtime.event_schedule import (
    FINE,
    EventSchedule,
    as_it_stands,
    begin_event,
    event_error,
    look_ahead,
    new_event_schedule,
    reset,
)
from peerflow.runtime.switch_times import search_limit

_MOST_LATER_SPELLS = 1_000


class Intervention(NamedTuple):
    """An event that moves people, with the setup as it stood just before."""

    event: int
    time: float
    setup: Setup


class Spell(NamedTuple):
    """From `start` until just before `stop`, no rate jumps and no event happens."""

    start: float
    stop: float
    setup: Setup
    """With the parameters as events have left them."""
    interventions: tuple[Intervention, ...] = ()
    """Those at its start, in order."""
    events: tuple[int, ...] = ()
    """All that happen then."""

    def clamped(self, time: float) -> float:
        """Return the time as rates see it: at its end, a spell still has its own."""
        return max(min(time, np.nextafter(self.stop, 0.0)), self.start)


def spells_of(setup: Setup, end: float, most: float = np.inf) -> list[Spell]:
    """The last holds `end`, unless there are already the `most`. No event may be state-dependent."""
    if not setup.table.changing:
        return [Spell(0.0, np.inf, setup)]
    schedule = new_event_schedule(setup, rates_at(0, setup.table.flows, setup, 1))
    moves_people = schedule.assignments["in_state"]
    moving = set(schedule.assignments["event"][moves_people].tolist())
    schedule = schedule._replace(assignments=schedule.assignments[~moves_people])
    status = schedule.status[0]
    state = setup.start.ravel().astype(float)
    spells: list[Spell] = []
    time = 0.0
    standing = setup
    while time <= end and time < np.inf and len(spells) < most:
        interventions = []
        events: list[int] = []
        while _next_event(by_reference(schedule), time, state, len(events)):
            events.append(int(status["event"]))
            if status["event"] in moving:
                interventions.append(Intervention(int(status["event"]), time, standing))
            standing = as_it_stands(setup, schedule)
        if status["fault"] != FINE:
            raise event_error(setup, schedule, time, state)
        spells.append(Spell(time, float(status["next_switch"]), standing, tuple(interventions), tuple(events)))
        time = spells[-1].stop
    return spells


def parameters_through(spells: list[Spell], setup: Setup, parameters: Floats) -> Floats:
    """Return what the events of some spells make of other parameters, in each. Their times must not depend on those."""
    table = setup.table
    assignments = table.events.assignments[~table.events.assignments["in_state"]]
    found = []
    for spell in spells:
        for event in spell.events:
            effects = table.evaluate(table.events.effects, setup.start, parameters, setup.scale, spell.start).ravel()
            own = assignments[assignments["event"] == event]
            parameters = parameters.copy()
            parameters.flat[own["target"]] = effects[own["effect"]]
        found.append(parameters)
    return np.array(found)


def last_change(setup: Setup, end: float) -> float:
    """Return the time from which the rules stay as they are. It is infinite if they change often after `end`."""
    table = setup.table
    ended = [schedule._replace(between="held") for schedule in table.schedules]  # A table keeps its last value.
    if drifting_in(table.flows, ended).intersection(table.flows.outputs):
        return np.inf
    spells = spells_of(setup, np.inf, len(spells_of(setup, end)) + _MOST_LATER_SPELLS)
    if spells[-1].stop < np.inf:
        return np.inf
    return max((after.start for before, after in pairwise(spells) if _differ(before, after)), default=0.0)


def _differ(before: Spell, after: Spell) -> bool:
    """Where the search for a switch only ran out, look at the rates in a state with somebody in each slot."""
    if after.interventions or before.stop != search_limit.py_func(before.start):  # type: ignore[attr-defined]
        return True
    table = before.setup.table
    state = before.setup.start + 1.5
    first, second = (
        table.evaluate(table.flows, state, spell.setup.parameters, spell.setup.scale, spell.clamped(before.stop))
        for spell in (before, after)
    )
    return not np.array_equal(first, second) or not np.array_equal(before.setup.parameters, after.setup.parameters)


def parts_of_spells(spells: list[Spell], first: float, last: float) -> list[tuple[Spell, float, float]]:
    """Return the spells after the `first` time and up to the `last`, each with the times between which it holds.

    Only one that begins after the `first` keeps its interventions. So to have those at time 0, begin before it.
    """
    parts = []
    for spell in spells:
        start = max(spell.start, first)
        stop = min(spell.stop, last)
        if spell.interventions and spell.start <= first:
            spell = spell._replace(interventions=())
        if start < stop or (start == stop and spell.interventions):
            parts.append((spell, start, stop))
    return parts


def spell_at(spells: list[Spell], time: float) -> Spell:
    return next(spell for spell in spells if time < spell.stop)


@large_kernel("the times of events")
def _next_event(schedule: EventSchedule, time: float, state: Floats, earlier: int) -> bool:
    """Carry out one that is due, after some `earlier` ones at this time. If there is none, find the next switch."""
    if time == 0.0 and earlier == 0:
        reset(schedule, schedule.primed)
    if begin_event(schedule, time, state, None):
        return True
    look_ahead(schedule, time, state, earlier > 0)
    return False
