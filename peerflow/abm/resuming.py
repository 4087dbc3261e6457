"""Runs that begin where others ended."""

import numpy as np

from peerflow.abm.engine import NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.population import AgentPopulation
from peerflow.abm.run_state import RunState, new_run_state
from peerflow.abm.snapshots import NONE, Snapshots, parts_of, widened
from peerflow.abm.time_dependence import new_timing
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError
from peerflow.runtime.batch import Batch
from peerflow.runtime.workers import Output, Queue, share_runs

_MOST_BYTES = 2e9


class _Cramped(Exception):
    """Births have filled a world. All snapshots must have one layout, so every world has to grow."""


class Resumer:
    def __init__(self, agents: AgentPopulation, batch: Batch) -> None:
        if agents.redraw:
            raise ModelError("a method with particles needs one network for all of them. Leave out fresh.")
        self._agents, self._start = agents, start_of(agents, batch)
        self._room = 1.0
        self._layouts: dict[int, list[int]] = {}
        """The lengths of a snapshot's parts, by their sum."""

    def advance(self, snapshots: Ints | None, batch: Batch, output: Output, threads: int) -> Ints:
        """Fill `output` with runs from `snapshots`, or with None from the start. Return where they ended."""
        blank = batch.data.stopping_rule.passages.copy()
        while True:
            try:
                return self._attempt(snapshots, batch, output, threads)
            except _Cramped:  # A path does not depend on the room, so doing it again gives the same.
                self._room *= 1.5
                batch.data.stopping_rule.passages[:] = blank

    def _attempt(self, snapshots: Ints | None, batch: Batch, output: Output, threads: int) -> Ints:
        layout = [len(part) for part in parts_of(self._world(), self._start.ties)]
        self._layouts[width := sum(layout)] = layout
        if (size := 4 * width * len(output.states)) > _MOST_BYTES:
            raise ModelError(
                f"{len(output.states):,} copies of this community would take {size / 1e9:.1f} GB. Use fewer particles."
            )
        before, after = NONE if snapshots is None else snapshots, np.empty((len(output.states), width), np.int32)
        if len(before) and before.shape[1] != width:
            before = widened(before, self._layouts[before.shape[1]], layout)

        def work(queue: Queue) -> None:
            world = self._world()
            own = Snapshots(parts_of(world, self._start.ties), before, after)
            timing = new_timing(self._agents, world)
            if work_in_room(world, timing, self._start, batch, own, output, queue) == NEEDS_ROOM:
                raise _Cramped

        share_runs("abm", work, output, threads)
        return after

    def _world(self) -> RunState:
        return new_run_state(self._agents, self._start.ties, self._room)
