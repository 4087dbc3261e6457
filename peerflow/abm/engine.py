"""Exact runs of people on a network, in continuous time.

The time of the next attempt is kept across output times, so a path does not depend on when it is looked at.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.blame import influencer
from peerflow.abm.channels import attempt, update_rates
from peerflow.abm.exposure import load_weights, weights_of
from peerflow.abm.hazards import refuse_contacts_of_others, refuse_shared_uses
from peerflow.abm.lives import fire, inherit, lacks_room
from peerflow.abm.placement import Placement, deal
from peerflow.abm.roster import PRESENT, size, sort
from peerflow.abm.snapshots import Snapshots, keep, recall
from peerflow.abm.society import MOST_AGENTS, Society
from peerflow.abm.ties import Ties, level_of, restore, starting_ties
from peerflow.abm.timing import Timing, carry_out_events, rates_are_good, really_happens
from peerflow.abm.traits import NOBODY, show, suits
from peerflow.abm.world import World
from peerflow.kernels.agenda import as_it_stands, event_error, has_fault, narrow_window, next_stop, record_values, reset
from peerflow.kernels.batch import (
    Batch,
    Plan,
    load_constants,
    load_start,
    load_stream,
    set_index,
    setup_index,
)
from peerflow.kernels.compiler import inlined, kernel
from peerflow.kernels.growth import explosion
from peerflow.kernels.streams import exponential, start_stream
from peerflow.kernels.watch import Watch, should_stop
from peerflow.kernels.workers import Output, Queue, record, stopped, take_run
from peerflow.model.arrays import Floats

DONE, NEEDS_ROOM, _PAUSED, _BAD_RATE, _BAD_EVENT, _OTHER_SOCIETY = range(6)


class Start(NamedTuple):
    """What all runs in one society begin from."""

    setup: int
    """Its index in the batch."""
    ties: Ties
    placement: Placement
    weights: Floats
    """Of the contact terms, for each set of parameter values."""


def start_of(society: Society, batch: Batch, index: int = 0) -> Start:
    if society.network:
        refuse_contacts_of_others(society.setup.model)
    if society.personal:
        refuse_shared_uses(society.setup.model, society.personal)
    ties = starting_ties(society.network, society.exposure == "share")
    return Start(index, ties, society.placement, weights_of(society.setup, batch.plan.parameters))


def work_in_room(
    world: World, timing: Timing, start: Start, batch: Batch, snapshots: Snapshots, output: Output, queue: Queue
) -> int:
    """Work through a society's part of the queue, or until the run pauses or `NEEDS_ROOM`. Return which."""
    outcome = _work_through(world, timing, start, batch.plan, snapshots, output, queue)
    progress, state = world.progress[0], world.roster.state[:-1]
    if outcome == _BAD_EVENT:
        raise event_error(batch.setup_of(progress["run"]), timing.agenda, progress["time"], state)
    if outcome == _BAD_RATE:
        setup = as_it_stands(batch.setup_of(progress["run"]), timing.agenda)
        raise setup.rate_error(int(progress["bad_row"]), progress["bad_rate"], progress["time"], state)
    if outcome == NEEDS_ROOM and len(world.roster.slots) > min(batch.plan.growth.most, MOST_AGENTS):
        raise explosion(batch.setup_of(progress["run"]), progress["time"], state)
    return outcome


@kernel
def _work_through(
    world: World, timing: Timing, start: Start, plan: Plan, snapshots: Snapshots, output: Output, queue: Queue
) -> int:
    """Carry on from where `world.progress` says, until the queue is empty or Python has to step in."""
    progress = world.progress[0]
    while True:
        if progress.run < 0:
            progress.run, progress.point = take_run(queue), -1
        if progress.run < 0:
            return DONE
        if setup_index(plan, progress.run) != start.setup:
            return _OTHER_SOCIETY
        if progress.point < 0:
            progress.case = -1 if len(timing.agenda.kept) else progress.case  # Events have set its parameters.
            _begin(world, start, plan, snapshots)
            reset(timing.agenda)
        while progress.point < len(output.times):
            outcome = _advance(world, timing, plan.watch, output, queue, output.times[progress.point])
            if outcome != DONE:
                return outcome
            record(output, queue, progress.run, progress.point, world.roster.state, world.flows)
            record_values(timing.agenda, output, progress.run, progress.point)
            progress.point += 1
        if len(snapshots.after):
            keep(snapshots, progress.run)
        progress.run = -1


@inlined
def _advance(world: World, timing: Timing, watch: Watch, output: Output, queue: Queue, until: float) -> int:
    progress, agenda = world.progress[0], timing.agenda
    while not stopped(queue):
        if progress.stale:
            if agenda.changing and not carry_out_events(world, agenda, output):
                return NEEDS_ROOM
            if agenda.changing and has_fault(agenda):
                return _BAD_EVENT
            if should_stop(watch, progress.run, progress.time, world.roster.state):
                return DONE
            progress.bad_row = -1
            total = update_rates(world)
            if progress.bad_row >= 0:
                if not (agenda.timed and narrow_window(agenda, progress.time)):
                    return _BAD_RATE
                progress.moved = -1
                continue
            progress.wait = progress.wait if progress.carried else exponential(world.stream)
            progress.next_time, progress.stale, progress.carried = progress.time + progress.wait / total, False, False
        if progress.pause_at and output.logged[0] >= progress.pause_at:
            return _PAUSED
        if agenda.changing:
            stop = next_stop(agenda, progress.time, world.roster.state, min(progress.next_time, until))
            if stop <= min(progress.next_time, until):
                if progress.next_time < np.inf:
                    progress.wait = max((progress.next_time - stop) * world.channels.rates[-1], 1e-300)
                progress.time, progress.stale, progress.carried, progress.moved = stop, True, True, 0
                continue
        if progress.next_time > until:
            show(world, NOBODY)
            return _BAD_RATE if agenda.timed and not rates_are_good(world, timing, until) else DONE
        if lacks_room(world):
            return NEEDS_ROOM
        row, node = attempt(world)
        if row < 0 or (len(world.traits.parameters) and not suits(world, row, node)):
            if progress.bad_row >= 0:
                return _BAD_RATE
            progress.next_time += exponential(world.stream) / world.channels.rates[-1]
            continue
        if not agenda.timed or really_happens(world, timing, row):
            progress.by = influencer(world, timing, row, node) if len(output.log) and node >= 0 else -1
            fire(world, output, row, node)
        elif progress.bad_row >= 0:
            return _BAD_RATE
        else:
            narrow_window(agenda, progress.next_time)
            progress.moved = -1
        progress.time, progress.stale = progress.next_time, True
    return DONE


@inlined
def _begin(world: World, start: Start, plan: Plan, snapshots: Snapshots) -> None:
    roster, progress, nodes = world.roster, world.progress[0], len(start.placement.nodes)
    load_stream(plan, progress.run, world.stream)
    start_stream(world.side_stream, world.stream, 1)
    if progress.case != set_index(plan, progress.run):
        progress.case = set_index(plan, progress.run)
        load_constants(plan, progress.run, world.rules.hazards.constants)
        load_weights(world.mixing, start.weights[progress.case])
    restore(world.ties, start.ties)
    if len(snapshots.before):
        recall(snapshots, progress.run)
    else:
        deal(start.placement, world.stream, roster.slots)
        for node in range(nodes):
            roster.seats[node].level = 0 if world.ties.complete else level_of(world.ties, node)
            roster.seats[node].fate = PRESENT
        sort(roster, nodes)
        load_start(plan, progress.run, roster.state)
        roster.state[-1] = 0.0
    for node in range(size(roster) if len(world.traits.parameters) else 0):
        inherit(world.traits, node)
    world.flows[:] = 0.0
    world.personal.rows[:] = False
    progress.point, progress.time, progress.moved, progress.stale = 0, 0.0, -1, True
    progress.carried = progress.pending = False
