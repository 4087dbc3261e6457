"""Exact runs of people on a network, in continuous time.

The time of the next attempt is kept across output times, so a path does not depend on when it is looked at.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.abm.channels import attempt, update_rates
from peerflow.abm.exposure import load_weights, weights_of
from peerflow.abm.hazards import refuse_contacts_of_others
from peerflow.abm.lives import fire, lacks_room, move
from peerflow.abm.placement import Placement, deal
from peerflow.abm.roster import PRESENT, Roster, sort
from peerflow.abm.snapshots import NONE, Snapshots, keep, parts_of, recall
from peerflow.abm.society import MOST_AGENTS, Society
from peerflow.abm.ties import Ties, level_of, restore, starting_ties
from peerflow.abm.timing import Timing, carry_out_events, new_timing, rates_are_good, really_happens
from peerflow.abm.world import World, grown, new_world
from peerflow.kernels.agenda import as_it_stands, event_error, has_fault, narrow_window, next_stop, record_values, reset
from peerflow.kernels.batch import (
    Batch,
    Plan,
    load_constants,
    load_start,
    load_stream,
    new_batch,
    set_index,
    setup_index,
)
from peerflow.kernels.compiler import inlined, kernel
from peerflow.kernels.streams import exponential, key_of
from peerflow.kernels.watch import Watch, should_stop
from peerflow.kernels.workers import Output, Queue, log_entry, record, share_runs, stopped, take_run
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError

_DONE, _NEEDS_ROOM, _BAD_RATE, _BAD_EVENT, _OTHER_SOCIETY = range(5)


class Start(NamedTuple):
    """What all runs in one society begin from."""

    setup: int
    """Its index in the batch."""
    ties: Ties
    placement: Placement
    weights: Floats
    """Of the contact terms, for each set of parameter values."""


def simulate_agents(societies: Sequence[Society], batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with runs. There is a society for each of the batch's setups."""
    starts = [start_of(society, batch, index) for index, society in enumerate(societies)]

    def work(queue: Queue) -> None:
        waiting = -1
        for society, start in zip(societies, starts, strict=True):
            world = new_world(society, start.ties)
            world.progress["run"] = waiting
            waiting = _work(world, new_timing(society.setup, world), start, batch, output, queue).progress["run"][0]
            if waiting < 0:
                break

    share_runs("abm", work, output, threads)


class SteppedRun:
    """Run 0 of a seed, carried forward a little at a time."""

    def __init__(self, society: Society, seed: int) -> None:
        self._batch = new_batch([society.setup], 1, key_of(seed))
        self._start = start_of(society, self._batch)
        self.world = new_world(society, self._start.ties)
        self._timing, self.time = new_timing(society.setup, self.world), 0.0
        self._work(new_runs=1)

    def advance(self, until: float) -> None:
        self.world.progress[["run", "point"]] = 0, 0
        self._work(new_runs=0, until=until)
        self.time = until

    def move(self, node: int, slot: int) -> None:
        """Put a living person in another slot, or with -1 in none."""
        world = self.world
        if world.roster.slots[node] != slot:
            _move(world.roster, world.ties, world.mixing.living, node, slot)
            world.progress[["time", "moved", "stale", "carried"]] = self.time, -1, True, False

    def _work(self, new_runs: int, until: float = 0.0) -> None:
        output = Output(np.array([until]), np.empty((1, 1, 0), np.int64), np.empty((1, 1, 0), np.int64))
        queue = Queue(new_runs, *np.zeros((3, 1), np.int64))
        self.world = _work(self.world, self._timing, self._start, self._batch, output, queue)


def start_of(society: Society, batch: Batch, index: int = 0) -> Start:
    if society.network:
        refuse_contacts_of_others(society.setup.model)
    ties = starting_ties(society.network, society.exposure == "share")
    return Start(index, ties, society.placement, weights_of(society.setup, batch.plan.parameters))


def work_in_room(
    world: World, timing: Timing, start: Start, batch: Batch, snapshots: Snapshots, output: Output, queue: Queue
) -> bool:
    """Work through a society's part of the queue. Return False if the world has first to be given more room."""
    outcome = _work_through(world, timing, start, batch.plan, snapshots, output, queue)
    progress, state = world.progress[0], world.roster.state[:-1]
    if outcome == _BAD_EVENT:
        raise event_error(batch.setup_of(progress["run"]), timing.agenda, progress["time"], state)
    if outcome == _BAD_RATE:
        setup = as_it_stands(batch.setup_of(progress["run"]), timing.agenda)
        raise setup.rate_error(int(progress["bad_row"]), progress["bad_rate"], progress["time"], state)
    if outcome == _NEEDS_ROOM and len(world.roster.slots) > MOST_AGENTS:
        where = batch.setup_of(progress["run"]).describe(progress["time"], state)
        raise ModelError(f'the population has outgrown "abm" {where}. Use "tau", or an earlier end.')
    return outcome != _NEEDS_ROOM


def _work(world: World, timing: Timing, start: Start, batch: Batch, output: Output, queue: Queue) -> World:
    """Return the world as it is left."""
    unused = Snapshots(parts_of(world, start.ties), NONE, NONE)
    while not work_in_room(world, timing, start, batch, unused, output, queue):
        world = grown(world)
    return world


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
            return _DONE
        if setup_index(plan, progress.run) != start.setup:
            return _OTHER_SOCIETY
        if progress.point < 0:
            progress.case = -1 if len(timing.agenda.kept) else progress.case  # Events have set its parameters.
            _begin(world, start, plan, snapshots)
            reset(timing.agenda)
        while progress.point < len(output.times):
            outcome = _advance(world, timing, plan.watch, output, queue, output.times[progress.point])
            if outcome != _DONE:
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
                return _NEEDS_ROOM
            if agenda.changing and has_fault(agenda):
                return _BAD_EVENT
            if should_stop(watch, progress.run, progress.time, world.roster.state):
                return _DONE
            progress.bad_row = -1
            total = update_rates(world)
            if progress.bad_row >= 0:
                if not (agenda.timed and narrow_window(agenda, progress.time)):
                    return _BAD_RATE
                progress.moved = -1
                continue
            progress.wait = progress.wait if progress.carried else exponential(world.stream)
            progress.next_time, progress.stale, progress.carried = progress.time + progress.wait / total, False, False
        if agenda.changing:
            stop = next_stop(agenda, progress.time, world.roster.state, min(progress.next_time, until))
            if stop <= min(progress.next_time, until):
                if progress.next_time < np.inf:
                    progress.wait = max((progress.next_time - stop) * world.channels.rates[-1], 1e-300)
                progress.time, progress.stale, progress.carried, progress.moved = stop, True, True, 0
                continue
        if progress.next_time > until:
            return _BAD_RATE if agenda.timed and not rates_are_good(world, timing, until) else _DONE
        if lacks_room(world):
            return _NEEDS_ROOM
        row, node = attempt(world)
        if row < 0:
            progress.next_time += exponential(world.stream) / world.channels.rates[-1]
            continue
        if not agenda.timed or really_happens(world, timing, row):
            moved = fire(world, row, node)
            log_entry(output, progress.run, progress.next_time, row, node if node >= 0 else moved)
        elif progress.bad_row >= 0:
            return _BAD_RATE
        else:
            narrow_window(agenda, progress.next_time)
            progress.moved = -1
        progress.time, progress.stale = progress.next_time, True
    return _DONE


@inlined
def _begin(world: World, start: Start, plan: Plan, snapshots: Snapshots) -> None:
    roster, progress, nodes = world.roster, world.progress[0], len(start.placement.nodes)
    load_stream(plan, progress.run, world.stream)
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
    world.flows[:] = 0.0
    world.personal.rows[:] = False
    progress.point, progress.time, progress.moved, progress.stale = 0, 0.0, -1, True
    progress.carried = progress.pending = False


@kernel
def _move(roster: Roster, ties: Ties, living: Flags, node: int, slot: int) -> None:
    move(roster, ties, living, node, slot)
