"""Events, in the pair equations. They are set off by the mean counts, and those whom they move are drawn at random."""

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NOWHERE
from peerflow.ode.pairs.node_states import Needs
from peerflow.ode.pairs.pair_slopes import count_people
from peerflow.ode.pairs.pair_system import PairSystem
from peerflow.runtime.event_schedule import EventSchedule, begin_event, look_ahead, reset

_ROUNDING = 1e-6


class Unforeseen(Exception):
    """An event leads to states that the system has no room for."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs


@large_kernel('events for the method "pair"')
def next_pair_event(
    system: PairSystem, schedule: EventSchedule, vector: Floats, time: float, earlier: int, stream: Ints
) -> bool:
    """Begin one that is due, after some `earlier` ones at this time. If there is none, find the next switch."""
    counts = system.work.counts
    count_people(system, vector, counts)
    if begin_event(schedule, time, counts[:-1], stream):
        return True
    look_ahead(schedule, time, counts[:-1], earlier > 0)
    return False


@large_kernel("the start of events")
def begin_schedule(schedule: EventSchedule, heeded: Flags) -> None:
    reset(schedule, heeded)


def transfer(system: PairSystem, vector: Floats, moves: Records) -> bool:
    """Carry out an event's moves from the counts in the workings. Return False if the newborn find too few nodes."""
    living = system.mixture.living
    counts = system.work.counts
    vacancy = len(counts) - 1
    staying = np.eye(len(counts))  # From each slot to each.
    newborn = np.zeros(len(counts))
    vacancies = counts[vacancy]
    for source, target, people in moves.tolist():
        for slot, change in ((source, -people), (target, people)):
            if slot != NOWHERE:
                vector[slot] += change
        if living[source]:
            share = min(people / counts[source], staying[source, source])
            staying[source, source] -= share
            staying[source, target if living[target] else vacancy] += share
            vacancies += 0 if living[target] else people
        elif living[target]:
            newborn[target] += people
    if newborn.sum() > vacancies + _ROUNDING:
        return False
    refilling = np.eye(len(counts))
    if newborn.any():
        refilling[vacancy] = newborn / max(vacancies, newborn.sum())
        refilling[vacancy, vacancy] = max(1 - newborn.sum() / vacancies, 0)
    if len(moves):
        _apply(system, vector, staying @ refilling)
    return True


def _apply(system: PairSystem, vector: Floats, chances: Floats) -> None:
    """Move each person at random, with `chances` from each slot to each."""
    slots = system.nodes.slots
    by_kind = chances[slots[:, :, None], slots[:, None]]
    if (by_kind.sum(axis=2) < 1 - 1e-12).any():
        vacancies = system.nodes.has_vacancies or bool(chances[:-1, -1].any())
        regrouping = len(slots) == 1 or vacancies == system.nodes.has_vacancies
        raise Unforeseen(Needs(regrouping, vacancies))
    nodes = system.of_nodes(vector)
    nodes[:] = np.einsum("na,nab->nb", nodes, by_kind[system.nodes.kinds]) if len(slots) > 1 else nodes @ by_kind[0]
    joint = system.of_ties(vector)
    joint[:] = np.einsum("kacl,kab->kbcl", joint, by_kind[system.ties.kinds[:, 0]])
    joint[:] = np.einsum("kacl,kcd->kadl", joint, by_kind[system.ties.kinds[:, 1]])
