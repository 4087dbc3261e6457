"""The method "pair": each run of a batch, from its start through its events to the last output time.

Events are set off by the mean counts, and those whom they move are drawn at random.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from peerflow.jit.compiler import large_kernel
from peerflow.jit.references import by_references
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NO_ROW, NO_RUN, NOWHERE
from peerflow.model.setup import Setup
from peerflow.ode.pairs.implicit_steps import MOST_STEPS, ImplicitStepper
from peerflow.ode.pairs.node_states import Needs, TiedPeople
from peerflow.ode.pairs.pair_slopes import count_people
from peerflow.ode.pairs.pair_steps import ARRIVED, PAUSED, STALLED, PairStepper, advance, new_stepper, record_point
from peerflow.ode.pairs.pair_system import PairSystem, needs_of, new_pair_system, state_from, vector_from
from peerflow.runtime.batch import Batch, BatchData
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
from peerflow.runtime.output import Output
from peerflow.runtime.transfers import UNROUNDED
from peerflow.runtime.workers import Queue, next_run, share_runs

_FIRST_STEP = 1e-5
"""As a share of the last time."""
_STEPS_TO_JUDGE = 20_000
_ROUNDING = 1e-6


def solve_pairs(
    people_of: Callable[[int], TiedPeople],
    batch: Batch,
    output: Output,
    threads: int,
    rtol: float,
    starts: Floats | None = None,
    keep_ends: bool = False,
) -> Floats:
    """Fill `output`, and return a row for each run. With `keep_ends`, that is its whole state at the last time.

    Such rows can be the `starts` of a later call, whose batch `begins` at that time. The people and the slots must be
    the same, but the transitions and events may differ.
    """
    at_once = min(threads, len(output.states))
    ends = [np.zeros(0)] * len(output.states)

    def work(queue: Queue) -> None:
        while (run := next_run(queue)) != NO_RUN:
            setup = batch.setup_of(run)
            people = people_of(run)
            if starts is None:
                setup = replace(setup, start=batch.start_of(run).reshape(setup.start.shape))
            needs = Needs() if starts is None else needs_of(starts[run])
            while True:
                system = new_pair_system(setup, people, needs, at_once)
                if starts is None:
                    vector = start_of(system, setup, people)
                else:
                    vector = vector_from(starts[run], system, setup, people)
                try:
                    _solve(setup, batch.data, system, vector, rtol, output, run, queue, at_once)
                    break
                except _MissingStates as found:
                    needs = found.needs
            if keep_ends:
                ends[run] = state_from(vector, system)

    share_runs("pair", work, output, threads)
    width = max(map(len, ends))
    return np.array([np.pad(end, (0, width - len(end))) for end in ends])


def start_of(system: PairSystem, setup: Setup, people: TiedPeople) -> Floats:
    return system.vector_of(setup.start.ravel(), people.pool_shares[people.pools])


def _solve(
    setup: Setup,
    batch_data: BatchData,
    system: PairSystem,
    vector: Floats,
    rtol: float,
    output: Output,
    run: int,
    queue: Queue,
    at_once: int,
) -> None:
    """Take the `vector` from the start to the last output time."""
    times = output.times
    begins = batch_data.begins
    risk = output.risk[run] if len(output.risk) else np.zeros((len(times), 0))
    if len(batch_data.set_places):
        system.rates.constants[batch_data.set_places] = batch_data.set_values[run]
    stepper = new_stepper(vector, rtol, times, output.states[run], output.flows[run], risk)
    schedule = new_event_schedule(setup, system.rates)
    schedule.transfers.counts["offset"] = UNROUNDED
    records = by_references(system, stepper, schedule)
    progress = stepper.progress[0]
    progress["time"] = begins
    progress["length"] = _FIRST_STEP * times[-1]
    _begin_schedule(records[2], batch_data.heeded)
    recorded_before = int(queue.recorded[0])
    outcome = ARRIVED
    implicit = ImplicitStepper(records[0], records[1], records[2], at_once)
    while progress["point"] < len(times) and not queue.stop[0]:
        point = progress["point"]
        if outcome == ARRIVED and setup.table.changing:
            _settle(setup, system, stepper, schedule)
        if progress["time"] == times[-1]:
            _record_the_rest(records[0], records[1])
        else:
            stop = min(schedule.status["next_switch"][0], times[-1])
            if outcome == PAUSED and implicit.is_needed():
                outcome = implicit.advance(stop)
            else:
                outcome = advance(records[0], records[1], records[2], stop, outcome == ARRIVED)
        output.values[run, point : progress["point"]] = system.rates.constants[schedule.kept]
        queue.recorded[0] = recorded_before + progress["point"]
        done = (progress["time"] - begins) / (times[-1] - begins or 1)
        is_slow = progress["steps"] > max(_STEPS_TO_JUDGE, MOST_STEPS * done)
        if outcome not in (ARRIVED, PAUSED) or is_slow:
            raise _fault(as_it_stands(setup, schedule), system, progress["time"], outcome)


@large_kernel('the output of the method "pair"')
def _record_the_rest(system: PairSystem, stepper: PairStepper) -> None:
    while stepper.progress[0].point < len(stepper.times):
        record_point(system, stepper, stepper.stages.start)


def _settle(setup: Setup, system: PairSystem, stepper: PairStepper, schedule: EventSchedule) -> None:
    time = float(stepper.progress["time"][0])
    vector = stepper.stages.start
    transfers = schedule.transfers
    records = by_references(system, schedule)
    events = 0
    while _next_event(records[0], records[1], vector, time, events, np.ones(4, np.uint64)):
        events += 1
        if not _transfer(system, vector, transfers.moves[: transfers.counts["transfers"][0]]):
            raise _outgrown(system, time)
    if schedule.status["fault"][0] != FINE:
        raise event_error(as_it_stands(setup, schedule), schedule, time, system.work.counts[:-1])


def _outgrown(system: PairSystem, time: float) -> ModelError:
    return ModelError(
        f"this model's population grows beyond the network's {len(system.nodes.kinds):,} nodes, at time {time:.4g}. "
        '"pair" follows births that refill a vacant node, but not the ties of a new node. Use "abm".'
    )


def _fault(setup: Setup, system: PairSystem, time: float, outcome: int) -> ModelError:
    verdict = system.verdict[0]
    counts = system.work.counts[:-1]
    if outcome not in (ARRIVED, PAUSED, STALLED):
        if verdict["bad_row"] != NO_ROW:
            return setup.rate_error(int(verdict["bad_row"]), verdict["bad_rate"], time, counts)
        return _outgrown(system, time)
    return ModelError(
        f'"pair" needs too many steps {setup.describe(time, counts)}. It cannot slide along a discontinuity in a '
        "rate, nor resolve a change that is shorter than the rounding error of the time. Smooth any jump, or use "
        '"abm".'
    )


class _MissingStates(Exception):
    """An event leads to states that the system has no room for."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs


@large_kernel('events for the method "pair"')
def _next_event(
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
def _begin_schedule(schedule: EventSchedule, heeded: Flags) -> None:
    reset(schedule, heeded)


def _transfer(system: PairSystem, vector: Floats, moves: Records) -> bool:
    """Carry out an event's moves from the counts in the workspace. Return False if the newborn find too few nodes."""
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
        raise _MissingStates(Needs(regrouping, vacancies))
    nodes = system.of_nodes(vector)
    nodes[:] = np.einsum("na,nab->nb", nodes, by_kind[system.nodes.kinds]) if len(slots) > 1 else nodes @ by_kind[0]
    joint = system.of_ties(vector)
    joint[:] = np.einsum("kacl,kab->kbcl", joint, by_kind[system.ties.kinds[:, 0]])
    joint[:] = np.einsum("kacl,kcd->kadl", joint, by_kind[system.ties.kinds[:, 1]])
