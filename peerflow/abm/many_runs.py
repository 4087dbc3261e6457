"""Many runs on a network, shared among threads: from the start, or from where others ended."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from peerflow.abm.engine import NEEDS_ROOM, SharedStart, start_of, work_in_room
from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.run_state import grown, new_run_state
from peerflow.abm.snapshots import NO_ROWS, Snapshots, parts_of, widened
from peerflow.abm.stepping import SteppedRun
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.runtime.batch import Batch, Microstates
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, next_run, share_runs

Script = Callable[[SteppedRun, int, Output], object]
"""Is handed a run that has just begun, and its number. It may take the run some of the way, and change it."""
_GROWTH = 1.5
_MOST_BYTES = 2e9


class _SnapshotLayout(NamedTuple):
    agents: AgentPopulation
    start: SharedStart
    room: float
    """For births, as `new_run_state` takes it."""
    lengths: list[int]
    """Of a snapshot's parts."""


class _OutOfRoom(Exception):
    """Births have filled a thread's state. All snapshots must have one layout, so every state has to grow."""


def simulate_agents(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None = None
) -> None:
    """Fill `output` with runs. There are agents for each of the batch's setups."""
    if script or batch.has_own_starts or any(agents.redraw for agents in agents_by_setup):
        _one_by_one(agents_by_setup, batch, output, threads, script)
        return
    starts = [start_of(agents, batch, index) for index, agents in enumerate(agents_by_setup)]

    def work(queue: Queue) -> None:
        waiting = NO_RUN  # One that was taken from the queue, but belongs to a later setup.
        for agents, start in zip(agents_by_setup, starts, strict=True):
            run = new_run_state(agents, start.ties)
            run.progress["number"] = waiting
            while work_in_room(run, start, batch, output, queue) == NEEDS_ROOM:
                run = grown(run)
            waiting = run.progress["number"][0]
            if waiting == NO_RUN:
                break

    share_runs("abm", work, output, threads)


def _one_by_one(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None
) -> None:
    runs_per_setup = batch.data.repeats * len(batch.data.parameters)

    def work(queue: Queue) -> None:
        index = NOT_FOUND
        while (number := next_run(queue)) != NO_RUN:
            if number // runs_per_setup != index:
                index = number // runs_per_setup
                run = SteppedRun(agents_by_setup[index], batch, index, queue)
            run.begin(number)
            if script:
                script(run, number, output)
            run.fill(output)

    share_runs("abm", work, output, threads)


def resume_agents(
    agents: AgentPopulation, before: Microstates, batch: Batch, output: Output, threads: int
) -> Microstates:
    """Fill `output` with runs that go on from `before`, perhaps under other values or events. Return their ends."""
    if agents.redraw:
        raise ModelError("a particle method needs the same network for all its particles. Leave out fresh.")
    layout = before.layout
    if layout is None or layout.agents is not agents:
        layout = _layout_of(agents, start_of(agents, batch), layout.room if layout else 1.0)
    records = {name: own.copy() for name, own in batch.data.stopping_rule.records().items()}
    while True:
        try:
            return _resume_in_room(layout, before, batch, output, threads)
        except _OutOfRoom:  # A path does not depend on the room, so doing it again gives the same.
            layout = _layout_of(agents, layout.start, layout.room * _GROWTH)
            for name, own in batch.data.stopping_rule.records().items():
                own[:] = records[name]


def _layout_of(agents: AgentPopulation, start: SharedStart, room: float) -> _SnapshotLayout:
    parts = parts_of(new_run_state(agents, start.ties, room), start.ties)
    return _SnapshotLayout(agents, start, room, [len(part) for part in parts])


def _resume_in_room(
    layout: _SnapshotLayout, before: Microstates, batch: Batch, output: Output, threads: int
) -> Microstates:
    runs = len(output.states)
    width = sum(layout.lengths)
    size = np.dtype(np.int32).itemsize * width * runs
    if size > _MOST_BYTES:
        raise ModelError(f"{runs:,} copies of this community would take {size / 1e9:.1f} GB. Use fewer particles.")
    rows = before.rows if len(before.rows) else NO_ROWS
    if len(rows) and rows.shape[1] != width:
        rows = widened(rows, before.layout.lengths, layout.lengths)
    after = np.empty((runs, width), np.int32)

    def work(queue: Queue) -> None:
        run = new_run_state(layout.agents, layout.start.ties, layout.room)
        snapshots = Snapshots(parts_of(run, layout.start.ties), rows, after)
        start = layout.start._replace(batch=batch.data, snapshots=snapshots)
        if work_in_room(run, start, batch, output, queue) == NEEDS_ROOM:
            raise _OutOfRoom

    share_runs("abm", work, output, threads)
    return Microstates(after, layout)
