"""Exact runs of people on a network, in continuous time.

The time of the next attempt is kept across output times, so a path does not depend on when it is looked at.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.channels import attempt, update_rates
from peerflow.abm.hazards import refuse_contacts_of_others
from peerflow.abm.lives import fire, lacks_room, move
from peerflow.abm.placement import Placement, deal
from peerflow.abm.roster import PRESENT, Roster, sort
from peerflow.abm.society import MOST_AGENTS, Society
from peerflow.abm.ties import Ties, level_of, restore, starting_ties
from peerflow.abm.world import World, grown, new_world
from peerflow.kernels.compiler import inlined, kernel, subroutine
from peerflow.kernels.streams import exponential, key_of, start_stream
from peerflow.kernels.workers import Output, Queue, copy, record, share_runs, stopped, take_run
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError

_DONE, _NEEDS_ROOM, _BAD_RATE = range(3)


class _Start(NamedTuple):
    """What all runs begin from."""

    state: Floats
    ties: Ties
    placement: Placement
    key: Ints


def simulate_agents(society: Society, output: Output, seed: int, threads: int) -> None:
    """Fill `output` with runs."""
    start = _start_of(society, seed)
    share_runs(
        "abm", lambda queue: _work(society, start, new_world(society, start.ties), output, queue), output, threads
    )


class SteppedRun:
    """Run 0 of a seed, carried forward a little at a time."""

    def __init__(self, society: Society, seed: int) -> None:
        self._society, self._start = society, _start_of(society, seed)
        self.world = new_world(society, self._start.ties)
        self.time = 0.0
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
            world.progress[["time", "moved", "stale"]] = self.time, -1, True

    def _work(self, new_runs: int, until: float = 0.0) -> None:
        output = Output(np.array([until]), np.empty((1, 1, 0), np.int64), np.empty((1, 1, 0), np.int64))
        queue = Queue(new_runs, *np.zeros((3, 1), np.int64))
        self.world = _work(self._society, self._start, self.world, output, queue)


def _start_of(society: Society, seed: int) -> _Start:
    if society.network:
        refuse_contacts_of_others(society.setup.model)
    ties = starting_ties(society.network, society.exposure == "share")
    return _Start(np.append(society.setup.start, 0.0), ties, society.placement, key_of(seed))


def _work(society: Society, start: _Start, world: World, output: Output, queue: Queue) -> World:
    """Work through the queue, and return the world as it is left."""
    while (outcome := _work_through(world, start, output, queue)) != _DONE:
        progress, state = world.progress[0], world.roster.state[:-1]
        if outcome == _BAD_RATE:
            raise society.setup.rate_error(int(progress["bad_row"]), progress["bad_rate"], progress["time"], state)
        if len(world.roster.slots) > MOST_AGENTS:
            where = society.setup.describe(progress["time"], state)
            raise ModelError(f'the population has outgrown "abm" {where}. Use "tau", or an earlier end.')
        world = grown(world)
    return world


@kernel
def _work_through(world: World, start: _Start, output: Output, queue: Queue) -> int:
    """Carry on from where `world.progress` says, until the queue is empty or Python has to step in."""
    progress = world.progress[0]
    while progress.run >= 0 or _begin(world, start, take_run(queue)):
        while progress.point < len(output.times):
            outcome = _advance(world, queue, output.times[progress.point])
            if outcome != _DONE:
                return outcome
            record(output, queue, progress.run, progress.point, world.roster.state, world.flows)
            progress.point += 1
        progress.run = -1
    return _DONE


@inlined
def _advance(world: World, queue: Queue, until: float) -> int:
    progress = world.progress[0]
    while not stopped(queue):
        if progress.stale:
            progress.bad_row = -1
            total = update_rates(world)
            if progress.bad_row >= 0:
                return _BAD_RATE
            progress.next_time, progress.stale = progress.time + exponential(world.stream) / total, False
        if progress.next_time > until:
            break
        if lacks_room(world):
            return _NEEDS_ROOM
        row, node = attempt(world)
        if row >= 0:
            fire(world, row, node)
            progress.time, progress.stale = progress.next_time, True
        else:
            progress.next_time += exponential(world.stream) / world.channels.rates[-1]
    return _DONE


@subroutine
def _begin(world: World, start: _Start, run: int) -> bool:
    """Set up a run, unless its number is -1."""
    if run < 0:
        return False
    roster, progress, nodes = world.roster, world.progress[0], len(start.placement.nodes)
    start_stream(world.stream, start.key, run)
    restore(world.ties, start.ties)
    deal(start.placement, world.stream, roster.slots)
    for node in range(nodes):
        roster.seats[node].level = 0 if world.ties.complete else level_of(world.ties, node)
        roster.seats[node].fate = PRESENT
    sort(roster, nodes)
    copy(start.state, roster.state)
    world.flows[:] = 0.0
    world.personal.rows[:] = False
    progress.run, progress.point, progress.time, progress.moved, progress.stale = run, 0, 0.0, -1, True
    return True


@kernel
def _move(roster: Roster, ties: Ties, living: Flags, node: int, slot: int) -> None:
    move(roster, ties, living, node, slot)
