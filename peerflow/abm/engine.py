"""Exact runs of people on a network, in continuous time.

The time of the next attempt is kept across output times, so a path does not depend on when it is looked at.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.attribution import influencer
from peerflow.abm.composition_rejection import PRESENT, size, sort
from peerflow.abm.exposure import load_weights, weights_of
from peerflow.abm.hazards import refuse_contacts_of_others, refuse_shared_uses
from peerflow.abm.moves import fire, inherit, lacks_room
from peerflow.abm.placement import Placement, deal
from peerflow.abm.population import MOST_AGENTS, AgentPopulation
from peerflow.abm.run_state import RunState
from peerflow.abm.snapshots import Snapshots, keep, recall
from peerflow.abm.thinning import attempt, update_rates
from peerflow.abm.ties import Ties, level_of, restore, starting_ties
from peerflow.abm.time_dependence import Timing, carry_out_events, rates_are_good, really_happens
from peerflow.abm.traits import NOBODY, show, suits
from peerflow.jit.compiler import inlined, kernel
from peerflow.model.arrays import Floats
from peerflow.runtime.batch import (
    Batch,
    BatchData,
    load_constants,
    load_start,
    load_stream,
    set_index,
    setup_index,
)
from peerflow.runtime.event_schedule import (
    as_it_stands,
    event_error,
    has_fault,
    narrow_window,
    next_stop,
    record_values,
    reset,
)
from peerflow.runtime.explosion import explosion
from peerflow.runtime.stopping_rule import StoppingRule, should_stop
from peerflow.runtime.streams import exponential, start_stream
from peerflow.runtime.workers import Output, Queue, record, stopped, take_run

DONE, NEEDS_ROOM, _PAUSED, _BAD_RATE, _BAD_EVENT, _OTHER_SETUP = range(6)


class SharedStart(NamedTuple):
    """What all runs in one society begin from."""

    setup: int
    """Its index in the batch."""
    ties: Ties
    placement: Placement
    weights: Floats
    """Of the contact terms, for each set of parameter values."""


def start_of(agents: AgentPopulation, batch: Batch, index: int = 0) -> SharedStart:
    if agents.network:
        refuse_contacts_of_others(agents.setup.model)
    if agents.personal:
        refuse_shared_uses(agents.setup.model, agents.personal)
    ties = starting_ties(agents.network, agents.exposure == "share")
    return SharedStart(index, ties, agents.placement, weights_of(agents.setup, batch.data.parameters))


def work_in_room(
    world: RunState,
    timing: Timing,
    start: SharedStart,
    batch: Batch,
    snapshots: Snapshots,
    output: Output,
    queue: Queue,
) -> int:
    """Work through a society's part of the queue, or until the run pauses or `NEEDS_ROOM`. Return which."""
    outcome = _work_through(world, timing, start, batch.data, snapshots, output, queue)
    progress, state = world.progress[0], world.buckets.counts[:-1]
    if outcome == _BAD_EVENT:
        raise event_error(batch.setup_of(progress["run"]), timing.event_schedule, progress["time"], state)
    if outcome == _BAD_RATE:
        setup = as_it_stands(batch.setup_of(progress["run"]), timing.event_schedule)
        raise setup.rate_error(int(progress["bad_row"]), progress["bad_rate"], progress["time"], state)
    if outcome == NEEDS_ROOM and len(world.buckets.slots) > min(batch.data.growth.most, MOST_AGENTS):
        raise explosion(batch.setup_of(progress["run"]), progress["time"], state)
    return outcome


@kernel
def _work_through(
    world: RunState,
    timing: Timing,
    start: SharedStart,
    batch_data: BatchData,
    snapshots: Snapshots,
    output: Output,
    queue: Queue,
) -> int:
    """Carry on from where `world.progress` says, until the queue is empty or Python has to step in."""
    progress = world.progress[0]
    while True:
        if progress.run < 0:
            progress.run, progress.point = take_run(queue), -1
        if progress.run < 0:
            return DONE
        if setup_index(batch_data, progress.run) != start.setup:
            return _OTHER_SETUP
        if progress.point < 0:
            progress.case = -1 if len(timing.event_schedule.kept) else progress.case  # Events have set its parameters.
            _begin(world, start, batch_data, snapshots)
            reset(timing.event_schedule)
        while progress.point < len(output.times):
            outcome = _advance(world, timing, batch_data.stopping_rule, output, queue, output.times[progress.point])
            if outcome != DONE:
                return outcome
            record(output, queue, progress.run, progress.point, world.buckets.counts, world.flows)
            record_values(timing.event_schedule, output, progress.run, progress.point)
            progress.point += 1
        if len(snapshots.after):
            keep(snapshots, progress.run)
        progress.run = -1


@inlined
def _advance(
    world: RunState, timing: Timing, stopping_rule: StoppingRule, output: Output, queue: Queue, until: float
) -> int:
    progress, event_schedule = world.progress[0], timing.event_schedule
    while not stopped(queue):
        if progress.stale:
            if event_schedule.changing and not carry_out_events(world, event_schedule, output):
                return NEEDS_ROOM
            if event_schedule.changing and has_fault(event_schedule):
                return _BAD_EVENT
            if should_stop(stopping_rule, progress.run, progress.time, world.buckets.counts):
                return DONE
            progress.bad_row = -1
            total = update_rates(world)
            if progress.bad_row >= 0:
                if not (event_schedule.timed and narrow_window(event_schedule, progress.time)):
                    return _BAD_RATE
                progress.moved = -1
                continue
            progress.wait = progress.wait if progress.carried else exponential(world.stream)
            progress.next_time, progress.stale, progress.carried = progress.time + progress.wait / total, False, False
        if progress.pause_at and output.logged[0] >= progress.pause_at:
            return _PAUSED
        if event_schedule.changing:
            stop = next_stop(event_schedule, progress.time, world.buckets.counts, min(progress.next_time, until))
            if stop <= min(progress.next_time, until):
                if progress.next_time < np.inf:
                    progress.wait = max((progress.next_time - stop) * world.channels.rates[-1], 1e-300)
                progress.time, progress.stale, progress.carried, progress.moved = stop, True, True, 0
                continue
        if progress.next_time > until:
            show(world, NOBODY)
            return _BAD_RATE if event_schedule.timed and not rates_are_good(world, timing, until) else DONE
        if lacks_room(world):
            return NEEDS_ROOM
        row, node = attempt(world)
        if row < 0 or (len(world.traits.parameters) and not suits(world, row, node)):
            if progress.bad_row >= 0:
                return _BAD_RATE
            progress.next_time += exponential(world.stream) / world.channels.rates[-1]
            continue
        if not event_schedule.timed or really_happens(world, timing, row):
            progress.by = influencer(world, timing, row, node) if len(output.log) and node >= 0 else -1
            fire(world, output, row, node)
        elif progress.bad_row >= 0:
            return _BAD_RATE
        else:
            narrow_window(event_schedule, progress.next_time)
            progress.moved = -1
        progress.time, progress.stale = progress.next_time, True
    return DONE


@inlined
def _begin(world: RunState, start: SharedStart, batch_data: BatchData, snapshots: Snapshots) -> None:
    buckets, progress, nodes = world.buckets, world.progress[0], len(start.placement.nodes)
    load_stream(batch_data, progress.run, world.stream)
    start_stream(world.side_stream, world.stream, 1)
    if progress.case != set_index(batch_data, progress.run):
        progress.case = set_index(batch_data, progress.run)
        load_constants(batch_data, progress.run, world.rules.hazards.constants)
        load_weights(world.mixing, start.weights[progress.case])
    restore(world.ties, start.ties)
    if len(snapshots.before):
        recall(snapshots, progress.run)
    else:
        deal(start.placement, world.stream, buckets.slots)
        for node in range(nodes):
            buckets.seats[node].level = 0 if world.ties.complete else level_of(world.ties, node)
            buckets.seats[node].fate = PRESENT
        sort(buckets, nodes)
        load_start(batch_data, progress.run, buckets.counts)
        buckets.counts[-1] = 0.0
    for node in range(size(buckets) if len(world.traits.parameters) else 0):
        inherit(world.traits, node)
    world.flows[:] = 0.0
    world.personal.rows[:] = False
    progress.point, progress.time, progress.moved, progress.stale = 0, 0.0, -1, True
    progress.carried = progress.pending = False
