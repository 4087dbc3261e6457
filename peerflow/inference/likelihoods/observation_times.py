"""The times at which a filter takes in observations or begins to count a flow, and its state between them.

A filter's state is the people in each slot of the staged model, augmented for each period that is open by the flows so
far, and the compartments at its start if they are read.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.model.arrays import Floats
from peerflow.model.model import table_of
from peerflow.model.sentinels import NO_ROW
from peerflow.model.stages import Staging


class ObservationOperator(NamedTuple):
    """An observation, with the linear maps from a filter's state to what it observes."""

    number: int
    observation: Observation
    to_slots: Floats
    to_counts: Floats
    """A state times these gives the observation's slots, and its counts."""


class ObservationTime(NamedTuple):
    time: float
    changes: Floats
    """What each row adds to a state on the way here, of shape (width, rows)."""
    operators: list[ObservationOperator]
    slots: Floats
    """A state times this gives the model's own slots."""
    onward: Floats
    """A state times this gives the one that goes on."""


def observation_times_of(observations: list[Observation], staging: Staging) -> list[ObservationTime]:
    table = table_of(staging.model)
    own_slots = np.eye(staging.slots.max() + 1)[staging.slots]
    times = sorted({time for observation in observations for time in (observation.since, observation.until)})
    memory: dict[int, slice] = {}
    changes = table.stoichiometry
    observation_times = []
    for time in times:
        unit = np.eye(len(changes))
        slots = unit[:, : table.slots] @ own_slots
        known = [(number, observation) for number, observation in enumerate(observations) if observation.until == time]
        operators = [
            _operator(number, observation, slots, unit[:, memory.get(number, slice(0))])
            for number, observation in known
        ]
        kept = {number: place for number, place in memory.items() if observations[number].until > time}
        parts = {number: (unit[:, place], changes[place]) for number, place in kept.items()}
        for number, observation in enumerate(observations):
            if observation.since == time < observation.until:
                parts[number] = _new_memory(observation, slots, staging)
        onward = np.hstack([unit[:, : table.slots], *(columns for columns, _ in parts.values())])
        observation_times.append(ObservationTime(time, changes, operators, slots, onward))
        changes = np.vstack([table.stoichiometry, *(rows for _, rows in parts.values())])
        ends = table.slots + np.cumsum([0, *(len(rows) for _, rows in parts.values())])
        memory = {number: slice(ends[index], ends[index + 1]) for index, number in enumerate(parts)}
    return observation_times


def _new_memory(observation: Observation, slots: Floats, staging: Staging) -> tuple[Floats, Floats]:
    """Return its columns of `ObservationTime.onward`, and its rows of `ObservationTime.changes`."""
    formula = observation.formula
    counts = np.where(staging.rows == NO_ROW, 0.0, formula.counts[:, staging.rows])
    frozen = slots[:, formula.slots if observation.time < observation.until else []]
    columns = np.hstack([np.zeros((len(slots), len(counts))), frozen])
    return columns, np.vstack([counts, np.zeros((frozen.shape[1], len(staging.rows)))])


def _operator(number: int, observation: Observation, slots: Floats, remembered: Floats) -> ObservationOperator:
    counts = len(observation.formula.counts)
    if observation.since == observation.until:
        return ObservationOperator(number, observation, slots, np.zeros((len(slots), counts)))
    to_slots = slots
    if observation.time < observation.until:
        to_slots = np.zeros_like(slots)
        to_slots[:, observation.formula.slots] = remembered[:, counts:]
    return ObservationOperator(number, observation, to_slots, remembered[:, :counts])
