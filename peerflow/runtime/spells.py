"""A run's time cut at its switches, for a model whose events owe nothing to chance."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.rates import rates_at
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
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


def spells_of(setup: Setup, end: float) -> list[Spell]:
    """The last holds `end`. There must be no `event_by_chance`."""
    if not setup.table.changing:
        return [Spell(0.0, np.inf, setup)]
    schedule = new_event_schedule(setup, rates_at(0, setup.table.flows, setup, 1))
    state = setup.start.ravel().astype(float)
    unrecorded = by_reference(Output(np.zeros(0), np.zeros((0, 0, 0), np.int64), np.zeros((0, 0, 0), np.int64)))
    spells: list[Spell] = []
    time = 0.0
    while time <= end:
        if not _settle_at(by_reference(schedule), time, state, np.ones(4, np.uint64), unrecorded):
            raise event_error(setup, schedule, time, state)
        spells.append(Spell(time, float(schedule.status["next_switch"][0]), as_it_stands(setup, schedule)))
        time = spells[-1].stop
    return spells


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
