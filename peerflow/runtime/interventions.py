"""What an event that moves people does to given states: on average, and in each way that it can be rounded."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.memory import copy
from peerflow.jit.rates import rates_at
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.runtime.event_schedule import FINE, EventSchedule, apply_assignments, event_error, new_event_schedule
from peerflow.runtime.spells import Intervention
from peerflow.runtime.transfers import UNROUNDED

_JUST_PAST = 1e-12
_NUDGE = 1e-7
_REACH = 3.0
"""In standard deviations."""
_MOST_BEND = 0.1


class Outcomes(NamedTuple):
    origins: Ints
    """The number of the state from which each comes."""
    states: Floats
    chances: Floats


def outcomes_of(intervention: Intervention, states: Floats) -> Outcomes:
    """Return where random runs can go from some states, in people. They round by one uniform offset."""
    found: list[tuple[Ints, Floats, Floats]] = []
    origins = np.arange(len(states))
    reached = np.zeros(len(states))
    while len(origins) or not found:
        after, until = _applied(intervention, states[origins], reached + _JUST_PAST)
        found.append((origins, after, until - reached))
        goes_on = until < 1 - 2 * _JUST_PAST
        origins = origins[goes_on]
        reached = until[goes_on]
    return Outcomes(*map(np.concatenate, zip(*found, strict=True)))


def without_rounding(intervention: Intervention, states: Floats) -> Floats:
    return _applied(intervention, states, np.full(len(states), UNROUNDED))[0]


def moments_after(intervention: Intervention, mean: Floats, covariance: Floats) -> tuple[Floats, Floats, bool]:
    """Return the moments in people, to first order, and whether the event is linear over the spread of runs.

    Rounding is left out.
    """
    people = np.maximum(mean, 0)
    nudge = _NUDGE * (people.sum() or 1.0)
    after = without_rounding(intervention, people + nudge * np.eye(len(mean) + 1, len(mean), -1))
    slopes = (after[1:] - after[0]).T / nudge
    reaches = np.diag(_REACH * np.sqrt(np.maximum(covariance.diagonal(), 0)))
    edges = np.maximum(people + np.vstack([reaches, -reaches]), 0)
    try:
        bends = without_rounding(intervention, edges) - after[0] - (edges - people) @ slopes.T
        is_linear = abs(bends).max() <= _MOST_BEND * reaches.max() + nudge
    except ModelError:  # Some runs would have too few people for it.
        is_linear = False
    return after[0], slopes @ covariance @ slopes.T, bool(is_linear)


def _applied(intervention: Intervention, states: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the new states, and the offsets up to which each is the same. Any counters after the slots are kept."""
    setup = intervention.setup
    schedule = new_event_schedule(setup, rates_at(0, setup.table.flows, setup, 1))
    schedule = schedule._replace(assignments=schedule.assignments[schedule.assignments["in_state"]])
    schedule.status["event"] = intervention.event
    schedule.status["fault"] = FINE
    after = np.array(states, float)
    until = offsets.copy()
    done = _apply_to_each(by_reference(schedule), intervention.time, after, until, np.ones(4, np.uint64))
    if done < len(after):
        raise event_error(setup, schedule, intervention.time, after[done, : setup.table.slots])
    return after, until


@large_kernel("what an event does")
def _apply_to_each(schedule: EventSchedule, time: float, states: Floats, offsets: Floats, stream: Ints) -> int:
    """Return how many states came before any fault."""
    counts = schedule.transfers.counts[0]
    for index in range(len(states)):
        state = states[index, : len(schedule.target)]
        counts.offset = offsets[index]
        if not apply_assignments(schedule, time, state, stream):
            return index
        copy(schedule.target, state)
        offsets[index] = counts.same_until
    return len(states)
