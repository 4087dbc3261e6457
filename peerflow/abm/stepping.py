"""Runs that Python carries forward a little at a time, and may change on the way."""

from collections.abc import Callable

import numpy as np

from peerflow.abm.composition_rejection import Buckets, size, sort
from peerflow.abm.engine import DONE, NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.exposure import load_weights, weights_of
from peerflow.abm.given_ties import after_change
from peerflow.abm.moves import move, shift
from peerflow.abm.population import AgentPopulation
from peerflow.abm.run_state import RunState, grown, new_run_state
from peerflow.abm.snapshots import NONE, Snapshots, parts_of
from peerflow.abm.ties import Ties, arcs_of, level_of, starting_ties, with_room
from peerflow.abm.time_dependence import new_timing
from peerflow.jit.compiler import kernel
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.networks.network import Network
from peerflow.runtime.batch import Batch
from peerflow.runtime.workers import ENTRY, Output, Queue

_NOWHERE = np.empty((1, 1, 0), np.int64)
_ENTRIES_AT_ONCE = 10_000


class SteppedRun:
    """One thread's runs in a society. Left alone, each is the run that `simulate` makes.

    Attributes:
        network: The one on which the present run began.
        time: How far that run has come.
    """

    def __init__(self, agents: AgentPopulation, batch: Batch, index: int = 0, queue: Queue | None = None) -> None:
        """The society is that of the batch's setup at `index`. A `queue` hears of progress, and can stop the run."""
        self._agents, self._batch, self._start = agents, batch, start_of(agents, batch, index)
        self.world = new_run_state(agents, self._start.ties)
        self._timing = new_timing(agents, self.world)
        self.network, self.time = agents.network, 0.0
        own = Queue(0, *np.zeros((3, 1), np.int64))
        self._queue = queue._replace(runs=0, taken=own.taken) if queue else own
        self._unheard = self._queue._replace(recorded=np.zeros(1, np.int64))
        self._number, self._point, self._retied = 0, 0, False
        self._log, self._logged = np.zeros(0, ENTRY), np.zeros(1, np.int64)
        self._listener: Callable[[Records], object] | None = None

    @property
    def slots(self) -> Ints:
        """Of each node. A vacant one has a slot past the model's last."""
        return self.world.buckets.slots[: self.world.buckets.edges[-1]]

    @property
    def parameters(self) -> Floats:
        """The shared values as they stand, of shape (parameters, groups)."""
        return self.world.rules.hazards.constants.reshape(-1, self._agents.setup.table.groups)[2:]

    def listen(self, listener: Callable[[Records], object], at_once: bool = False) -> None:
        """Pass the log to `listener`: now and then, or `at_once` after each event, when it may change the run."""
        self._listener, pause_at = listener, 1 if at_once else _ENTRIES_AT_ONCE
        if not len(self._log):
            self._log = np.zeros(2 * _ENTRIES_AT_ONCE + len(self.world.personal.moved), ENTRY)
        self.world.progress["pause_at"] = pause_at

    def begin(self, number: int) -> None:
        """Place the people of one of the batch's runs. Nothing has happened yet, not even an event at time 0."""
        if self._agents.redraw:
            self.network = self._agents.redraw(self._batch.data.first + number % self._batch.data.repeats)
            self._start = self._start._replace(ties=starting_ties(self.network, self._start.ties.shared))
        if self._agents.redraw or self._retied:
            self.world = self.world._replace(ties=with_room(self._start.ties, len(self.world.buckets.slots), 0))
        self._number, self._point, self._retied, self.time = number, 0, False, 0.0
        self._work(Output(np.zeros(0), _NOWHERE, _NOWHERE), -1, self._unheard)

    def advance(self, until: float) -> None:
        self._work(Output(np.array([float(until)]), _NOWHERE, _NOWHERE), 0, self._unheard)
        self.time = until

    def fill(self, output: Output, before: float = np.inf) -> None:
        """Go on through the output times that come `before` a time, and record the run at each."""
        points = int(np.searchsorted(output.times, before))
        if points > self._point:
            self._work(output._replace(times=output.times[:points]), self._point, self._queue)
            self._point, self.time = points, float(output.times[points - 1])

    def move(self, nodes: Ints, slots: Ints) -> None:
        """Put living people in other slots, or with -1 in none."""
        if (self.slots[nodes] != slots).any():
            world = self.world
            _move(world.buckets, world.ties, world.mixing.living, nodes.astype(np.int64), slots.astype(np.int64))
            self._touch()

    def add(self, slot: int) -> int:
        """Let somebody be born, and return their node."""
        if not self.world.buckets.counts[-1]:
            self.world = grown(self.world, births=1)
        self._touch()
        return _add(self.world, slot)

    def set_own(self, nodes: Ints | int, trait: int, value: float) -> None:
        """Give people a value of their own, or with NaN the shared one."""
        traits = self.world.traits
        traits.now[nodes, trait] = value
        traits.extremes[trait] = np.fmin(traits.extremes[trait, 0], value), np.fmax(traits.extremes[trait, 1], value)
        self._touch()

    def lower_own(self, nodes: Ints, trait: int, value: float) -> None:
        """Give people a value of their own, unless they have a lower one."""
        self.set_own(nodes[~(self.world.traits.now[nodes, trait] < value)], trait, value)

    def set_shared(self, parameter: int, values: Floats) -> None:
        self.parameters[parameter] = values
        _load_weights(self.world, weights_of(self._agents.setup, self.parameters[None])[0])
        self._touch()

    def cut(self, nodes: Ints) -> None:
        """Take away all the ties of some nodes."""
        assert self.network is not None
        sources, targets, weights = arcs_of(self.world.ties.outward, len(self.slots))
        kept = np.ones(len(self.slots), bool)
        kept[nodes] = False
        weights = weights * (kept[sources] & kept[targets])
        self.retie(Network.of_arcs(range(len(kept)), self.network.directed, sources, targets, weights))

    def retie(self, network: Network) -> None:
        """Go on with other ties between the same nodes."""
        world = self.world
        living = world.mixing.living[self.slots]
        ties = after_change(world.ties, starting_ties(network, world.ties.shared, living), network, living)
        self.world, self._retied = world._replace(ties=with_room(ties, len(world.buckets.slots), 0)), True
        _reseat(world.buckets, self.world.ties)
        self._touch()

    def _touch(self) -> None:
        """Have the rates worked out afresh. Waiting times have no memory, so the old one can be dropped."""
        progress, status = self.world.progress[0], self._timing.event_schedule.status[0]
        progress["time"], progress["moved"], progress["stale"], progress["carried"] = self.time, -1, True, False
        if self._timing.event_schedule.changing:
            status["next_switch"] = min(status["next_switch"], self.time)

    def _work(self, output: Output, point: int, queue: Queue) -> None:
        progress, heard = self.world.progress[0], []
        progress["run"], progress["point"] = self._number, point
        if self._listener:
            output = output._replace(log=self._log, logged=self._logged)
        while True:
            unused = Snapshots(parts_of(self.world, self._start.ties), NONE, NONE)
            outcome = work_in_room(self.world, self._timing, self._start, self._batch, unused, output, queue)
            if self._logged[0]:
                heard.append(self._log[: self._logged[0]].copy())
                self._logged[0] = 0
            if outcome == NEEDS_ROOM:  # That may be halfway through an event, which is no time to change anything.
                self.world = grown(self.world)
                continue
            if heard and self._listener:
                self.time, entries, heard = float(progress["time"]), np.concatenate(heard), []
                self._listener(entries)
            if outcome == DONE:
                return


@kernel
def _move(buckets: Buckets, ties: Ties, living: Flags, nodes: Ints, slots: Ints) -> None:
    for index, node in enumerate(nodes):
        move(buckets, ties, living, node, slots[index])


@kernel
def _add(world: RunState, slot: int) -> int:
    return shift(world, -1, slot, -1)


@kernel
def _load_weights(world: RunState, weights: Floats) -> None:
    load_weights(world.mixing, weights)


@kernel
def _reseat(buckets: Buckets, ties: Ties) -> None:
    for node in range(size(buckets)):
        buckets.seats[node].level = level_of(ties, node)
    sort(buckets, size(buckets))
