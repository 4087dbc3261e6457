"""A run's time cut at its switches, for a model whose events owe nothing to chance."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.rates import rates_at
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.model import Model
from peerflow.model.sentinels import NO_RUN
from peerflow.model.setup import Setup
from peerflow.runtime.event_schedule import (
    EventSchedule,
    as_it_stands,
    event_error,
    new_event_schedule,
    reset,
    settle,
)
from peerflow.runtime.output import Output
from peerflow.runtime.switch_times import search_limit

_MOST_LATER_SPELLS = 1_000


class Spell(NamedTuple):
    """From `start` until just before `stop`, no rate jumps and no event happens."""

    start: float
    stop: float
    setup: Setup
    """With the parameters as events have left them."""

    def clamped(self, time: float) -> float:
        """Return the time as rates see it: at its end, a spell still has its own."""
        return max(min(time, np.nextafter(self.stop, 0.0)), self.start)


def event_by_chance(model: Model) -> str | None:
    """Return the name of an event that reads the state or moves people, if there is one."""
    table = model._table
    events = table.events
    reading = events.triggers.resting_on("state")
    found = [owner for owner, output in zip(events.owners, events.triggers.outputs, strict=True) if output in reading]
    reading = events.effects.resting_on("state")
    for assignment in events.assignments:
        if assignment["in_state"] or events.effects.outputs[assignment["effect"] // table.groups] in reading:
            found.append(assignment["event"])
    return list(model.events)[min(found)] if found else None


def spells_of(setup: Setup, end: float, most: float = np.inf) -> list[Spell]:
    """The last holds `end`, unless there are already the `most`. There must be no `event_by_chance`."""
    if not setup.table.changing:
        return [Spell(0.0, np.inf, setup)]
    schedule = new_event_schedule(setup, rates_at(0, setup.table.flows, setup, 1))
    state = setup.start.ravel().astype(float)
    unrecorded = by_reference(Output(np.zeros(0), np.zeros((0, 0, 0), np.int64), np.zeros((0, 0, 0), np.int64)))
    spells: list[Spell] = []
    time = 0.0
    while time <= end and time < np.inf and len(spells) < most:
        if not _settle_at(by_reference(schedule), time, state, np.ones(4, np.uint64), unrecorded):
            raise event_error(setup, schedule, time, state)
        spells.append(Spell(time, float(schedule.status["next_switch"][0]), as_it_stands(setup, schedule)))
        time = spells[-1].stop
    return spells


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
    if before.stop != search_limit.py_func(before.start):  # type: ignore[attr-defined]
        return True
    table = before.setup.table
    state = before.setup.start + 1.5
    first, second = (
        table.evaluate(table.flows, state, spell.setup.parameters, spell.setup.scale, spell.clamped(before.stop))
        for spell in (before, after)
    )
    return not np.array_equal(first, second) or not np.array_equal(before.setup.parameters, after.setup.parameters)


def parts_of_spells(spells: list[Spell], first: float, last: float) -> list[tuple[Spell, float, float]]:
    """Return the spells between two times, each with the times between which it holds."""
    parts = [(spell, max(spell.start, first), min(spell.stop, last)) for spell in spells]
    return [(spell, start, stop) for spell, start, stop in parts if start < stop]


def spell_at(spells: list[Spell], time: float) -> Spell:
    return next(spell for spell in spells if time < spell.stop)


@large_kernel("the times of events")
def _settle_at(schedule: EventSchedule, time: float, state: Floats, stream: Ints, output: Output) -> bool:
    if time == 0.0:
        reset(schedule, schedule.primed)
    return settle(schedule, time, state, stream, output, NO_RUN)
