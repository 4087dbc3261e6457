"""Runs that begin where others ended."""

import numpy as np

from peerflow.abm.engine import NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.run_state import RunState, new_run_state
from peerflow.abm.snapshots import NO_ROWS, Snapshots, parts_of, widened
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, share_runs

_GROWTH = 1.5
_MOST_BYTES = 2e9


class _Cramped(Exception):
    """Births have filled a thread's state. All snapshots must have one layout, so every state has to grow."""


class Resumer:
    def __init__(self, agents: AgentPopulation, batch: Batch) -> None:
        if agents.redraw:
            raise ModelError("a method with particles needs one network for all of them. Leave out fresh.")
        self._agents = agents
        self._start = start_of(agents, batch)
        self._room = 1.0
        self._layouts: dict[int, list[int]] = {}
        """The lengths of a snapshot's parts, by their sum."""

    def with_rules_of(self, agents: AgentPopulation, batch: Batch) -> "Resumer":
        """Return one that takes this one's snapshots on, under other values or events."""
        other = Resumer(agents, batch)
        other._room = self._room
        other._layouts = dict(self._layouts)
        return other

    def advance(self, snapshots: Ints | None, batch: Batch, output: Output, threads: int) -> Ints:
        """Fill `output` with runs from `snapshots`, or with None from the start. Return where they ended."""
        blank = batch.data.stopping_rule.passages.copy()
        while True:
            try:
                return self._attempt(snapshots, batch, output, threads)
            except _Cramped:  # A path does not depend on the room, so doing it again gives the same.
                self._room *= _GROWTH
                batch.data.stopping_rule.passages[:] = blank

    def _attempt(self, snapshots: Ints | None, batch: Batch, output: Output, threads: int) -> Ints:
        layout = [len(part) for part in parts_of(self._new_state(), self._start.ties)]
        width = sum(layout)
        self._layouts[width] = layout
        runs = len(output.states)
        size = np.dtype(np.int32).itemsize * width * runs
        if size > _MOST_BYTES:
            raise ModelError(f"{runs:,} copies of this community would take {size / 1e9:.1f} GB. Use fewer particles.")
        before = NO_ROWS if snapshots is None else snapshots
        after = np.empty((runs, width), np.int32)
        if len(before) and before.shape[1] != width:
            before = widened(before, self._layouts[before.shape[1]], layout)

        def work(queue: Queue) -> None:
            run = self._new_state()
            own = Snapshots(parts_of(run, self._start.ties), before, after)
            start = self._start._replace(batch=batch.data, snapshots=own)
            if work_in_room(run, start, batch, output, queue) == NEEDS_ROOM:
                raise _Cramped

        share_runs("abm", work, output, threads)
        return after

    def _new_state(self) -> RunState:
        return new_run_state(self._agents, self._start.ties, self._room)
