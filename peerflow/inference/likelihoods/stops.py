"""The times at which a filter stops, and what its state must remember between them.

A *point* is the people in each slot of the staged model, and then a memory for each period that is open: the flows so
far, and the compartments at its start if they are read.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.evidence import Reading
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.sentinels import NO_ROW
from peerflow.model.stages import Staging


class Due(NamedTuple):
    """A reading that becomes known at a stop."""

    number: int
    reading: Reading
    states: Floats
    counted: Floats
    """A point times these gives the reading's slots, and its counts."""

    def fault_in(self, arguments: Floats, are_whole: bool) -> ModelError:
        """Return the error for one point's arguments, which the distribution cannot have."""
        measured = self.reading.measurement
        where = f"observe, for {self.reading.label}: in {measured.text}"
        for argument, found in zip(measured.law.arguments, arguments, strict=False):
            if not argument.allows(found):
                return ModelError(f"{where}, {argument.name} can be {found:g}. It must be {argument.wanted}.")
            if are_whole and argument.is_people and abs(found - np.rint(found)) > 1e-9:
                return ModelError(f"{where}, {argument.name} can be {found:g}. It must be a whole number.")
        if measured.kind == "survey":
            return ModelError(f"{where}, X can be more than the living, or than those among whom the sample is drawn.")
        return ModelError(f"observe, for {self.reading.label}: this has no density where the sd is 0. Add a little.")


class Stop(NamedTuple):
    time: float
    changes: Floats
    """What each row adds to a point on the way here, of shape (width, rows)."""
    due: list[Due]
    slots: Floats
    """A point times this gives the model's own slots."""
    onward: Floats
    """A point times this gives the one that goes on."""


def stops_of(readings: list[Reading], staging: Staging) -> list[Stop]:
    table = table_of(staging.model)
    own_slots = np.eye(staging.slots.max() + 1)[staging.slots]
    times = sorted({time for reading in readings for time in (reading.since, reading.until)})
    memory: dict[int, slice] = {}
    changes = table.stoichiometry
    stops = []
    for time in times:
        unit = np.eye(len(changes))
        slots = unit[:, : table.slots] @ own_slots
        known = [(number, reading) for number, reading in enumerate(readings) if reading.until == time]
        due = [_due(number, reading, slots, unit[:, memory.get(number, slice(0))]) for number, reading in known]
        kept = {number: place for number, place in memory.items() if readings[number].until > time}
        parts = {number: (unit[:, place], changes[place]) for number, place in kept.items()}
        for number, reading in enumerate(readings):
            if reading.since == time < reading.until:
                parts[number] = _new_memory(reading, slots, staging)
        onward = np.hstack([unit[:, : table.slots], *(columns for columns, _ in parts.values())])
        stops.append(Stop(time, changes, due, slots, onward))
        changes = np.vstack([table.stoichiometry, *(rows for _, rows in parts.values())])
        ends = table.slots + np.cumsum([0, *(len(rows) for _, rows in parts.values())])
        memory = {number: slice(ends[index], ends[index + 1]) for index, number in enumerate(parts)}
    return stops


def _new_memory(reading: Reading, slots: Floats, staging: Staging) -> tuple[Floats, Floats]:
    """Return its columns of `Stop.onward`, and its rows of `Stop.changes`."""
    measured = reading.measurement
    counts = np.where(staging.rows == NO_ROW, 0.0, measured.counts[:, staging.rows])
    frozen = slots[:, measured.slots if reading.time < reading.until else []]
    columns = np.hstack([np.zeros((len(slots), len(counts))), frozen])
    return columns, np.vstack([counts, np.zeros((frozen.shape[1], len(staging.rows)))])


def _due(number: int, reading: Reading, slots: Floats, remembered: Floats) -> Due:
    counts = len(reading.measurement.counts)
    if reading.since == reading.until:
        return Due(number, reading, slots, np.zeros((len(slots), counts)))
    states = slots
    if reading.time < reading.until:
        states = np.zeros_like(slots)
        states[:, reading.measurement.slots] = remembered[:, counts:]
    return Due(number, reading, states, remembered[:, :counts])
