"""Runs that Python carries forward a little at a time, and may change on the way.

Under "count", a tie's strength is one over the mean weight of the given network's ties between the living. So cutting
some ties leaves the strength of the others as it would have been.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from peerflow.abm.engine import DONE, NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.run_state import FELT_BY_ALL, NOT_BEGUN, RunState, grown, new_run_state
from peerflow.abm.sampling.clocks import NEVER
from peerflow.abm.sampling.composition_rejection import PRESENT, VACANT_SLOT, size, sort
from peerflow.abm.sampling.exposure import load_weights, weights_of
from peerflow.abm.sampling.graphical_construction import forget_clocks, leave_clocks
from peerflow.abm.sampling.moves import move, shift
from peerflow.abm.ties.adjacency import Arcs, Ties, arcs_at, arcs_needed, arcs_of, free_arcs, level_of, with_room
from peerflow.abm.ties.arc_edits import set_tie
from peerflow.abm.ties.changeable_ties import made_changeable, ties_at_start
from peerflow.abm.ties.fixed_ties import starting_ties
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import kernel
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NOBODY, NOWHERE
from peerflow.networks.network import Network, adjacency_of
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import ENTRY, Output
from peerflow.runtime.workers import Queue

_UNRECORDED = np.empty((1, 1, 0), np.int64)
_ENTRIES_AT_ONCE = 10_000


class SteppedRun:
    """One thread's runs of one setup. Left alone, each is the run that `simulate` makes. It can be copied and pickled.

    Attributes:
        network: The one on which the present run began.
        time: How far that run has come.
    """

    def __init__(self, agents: AgentPopulation, batch: Batch, index: int = 0, queue: Queue | None = None) -> None:
        """The agents are those of the batch's setup at `index`. A `queue` hears of progress, and can stop the run."""
        self._agents = agents
        self._batch = batch
        self._has_own_starts = batch.has_own_starts
        self._start = by_reference(start_of(agents, batch, index))
        self.state = by_reference(new_run_state(agents, self._start.ties))
        self._clocks = self.state.clocks
        self.network = agents.network
        self.time = 0.0
        no_runs = Queue(0, *np.zeros((3, 1), np.int64))
        heard = queue._replace(runs=0, taken=no_runs.taken) if queue else no_runs
        self._queue = by_reference(heard)
        self._unheard = by_reference(heard._replace(recorded=np.zeros(1, np.int64)))
        self._number = 0
        self._point = 0
        self._retied = False
        self._log = np.zeros(0, ENTRY)
        self._logged = np.zeros(1, np.int64)
        self._listener: Callable[[Records], object] | None = None

    @property
    def slots(self) -> Ints:
        """Of each node. A vacant one has a slot past the model's last."""
        buckets = self.state.buckets
        return buckets.slots[: buckets.edges[-1]]

    @property
    def parameters(self) -> Floats:
        """The shared values as they stand, of shape (parameters, groups)."""
        return self.state.rules.hazards.constants.reshape(-1, self._agents.setup.table.groups)[FIRST_PARAMETER:]

    def listen(self, listener: Callable[[Records], object], at_once: bool = False) -> None:
        """Pass the log to `listener`: now and then, or `at_once` after each event, when it may change the run."""
        self._listener = listener
        if not len(self._log):
            self._log = np.zeros(2 * _ENTRIES_AT_ONCE + len(self.state.personal.moved), ENTRY)
        self.state.progress["pause_at"] = 1 if at_once else _ENTRIES_AT_ONCE

    def begin(self, number: int) -> None:
        """Place the people of one of the batch's runs. Nothing has happened yet, not even an event at time 0."""
        if self._has_own_starts:
            self._place(self._agents.for_run(self._batch.start_of(number)))
        if self._agents.redraw:
            self.network = self._agents.redraw(self._batch.data.first + number % self._batch.data.streams)
            ties = ties_at_start(self._agents, self.network)
            self._start = by_reference(self._start._replace(ties=ties))
        if self._agents.redraw or self._retied:
            self._use_ties(self._start.ties)
        if self.state.clocks.period != self._clocks.period:
            self.state = by_reference(self.state._replace(clocks=self._clocks))
        self._number = number
        self._point = 0
        self._retied = False
        self.time = 0.0
        self._work(Output(np.zeros(0), _UNRECORDED, _UNRECORDED), NOT_BEGUN, self._unheard)

    def advance(self, until: float) -> None:
        self._work(Output(np.array([float(until)]), _UNRECORDED, _UNRECORDED), 0, self._unheard)
        self.time = until

    def fill(self, output: Output, before: float = np.inf) -> None:
        """Go on through the output times that come `before` a time, and record the run at each."""
        points = int(np.searchsorted(output.times, before))
        if points > self._point:
            self._work(output._replace(times=output.times[:points]), self._point, self._queue)
            self._point = points
            self.time = float(output.times[points - 1])

    def move(self, nodes: Ints, slots: Ints) -> None:
        """Put living people in other slots, or `NOWHERE`."""
        if (self.slots[nodes] != slots).any():
            _move(self.state, nodes.astype(np.int64), slots.astype(np.int64))
            self._touch()

    def still_there(self, nodes: Ints) -> Flags:
        """Tell for each node whether its person is the one who was there at the start, or at the last such call."""
        fates = self.state.buckets.seats["fate"]
        is_same = fates[nodes] == PRESENT
        fates[nodes] = PRESENT
        return is_same

    def add(self, slot: int) -> int:
        """Let somebody be born, and return their node."""
        if not self.state.buckets.counts[VACANT_SLOT]:
            self.state = by_reference(grown(self.state, births=1))
        self._touch()
        return _add(self.state, slot)

    def set_own(self, nodes: Ints | int, trait: int, value: float) -> None:
        """Give people a value of their own, or with NaN the shared one."""
        traits = self.state.traits
        traits.now[nodes, trait] = value
        lowest, highest = traits.extremes[trait]
        traits.extremes[trait] = np.fmin(lowest, value), np.fmax(highest, value)
        self._touch()

    def lower_own(self, nodes: Ints, trait: int, value: float) -> None:
        """Give people a value of their own, unless they have a lower one."""
        have_lower = self.state.traits.now[nodes, trait] < value
        self.set_own(nodes[~have_lower], trait, value)

    def set_shared(self, parameter: int, values: Floats) -> None:
        self.parameters[parameter] = values
        _load_weights(self.state, weights_of(self._agents.setup, self.parameters[None])[0])
        self._touch()

    def cut(self, nodes: Ints) -> None:
        """Take away all the ties of some people, and all that they would gain for as long as they live."""
        assert self.network is not None
        may_grow = self.state.rules.most_births > 0 or len(self.state.schedule.transfers.accounts) > 0
        if self.state.ties.changeable or may_grow:  # A new node comes with ties.
            self._make_changeable()
            self.state.ties.nodes["cut_off"][nodes] = 1
            for node in nodes.tolist():
                for other in self.neighbours(node):
                    self.untie(node, other)
                    self.untie(other, node)
            return
        sources, targets, weights = arcs_of(self.state.ties.outward, len(self.slots))
        kept = np.ones(len(self.slots), bool)
        kept[nodes] = False
        weights = weights * (kept[sources] & kept[targets])
        network = Network.of_arcs(range(len(kept)), self.network.directed, sources, targets, weights)
        before = self.state.ties
        living = self.state.mixing.living[self.slots]
        self._go_on_with(_after_change(before, starting_ties(network, before.shared, living), network, living))

    def ties_now(self) -> Network:
        """Return those between the living."""
        sources, targets, weights = arcs_of(self.state.ties.outward, len(self.slots))
        living = self.state.mixing.living[self.slots]
        weights = weights * (living[sources] & living[targets])
        return Network.of_arcs(range(len(living)), self.state.ties.directed, sources, targets, weights)

    def neighbours(self, node: int) -> set[int]:
        ties = self.state.ties
        found = set()
        for arcs in (ties.outward, ties.inward):
            start, degree, _ = arcs.spans[node]
            found.update(arcs.pool["node"][start : start + degree].tolist())
        return found

    def weight_of(self, source: int, target: int) -> float:
        """Return that of a tie, in all its layers."""
        return _weight_of(self.state, source, target)

    def tie(self, source: int, target: int, weight: float) -> None:
        """Give a tie that weight, in no layer, in place of any that it has. With 0, there is then none."""
        self._make_changeable()
        if weight > self.state.ties.heaviest:
            self.state = by_reference(self.state._replace(ties=self.state.ties._replace(heaviest=float(weight))))
        while not _tie(self.state, source, target, float(weight)):
            self.state = by_reference(grown(self.state))
        self._retied = True
        self._touch()

    def untie(self, source: int, target: int) -> None:
        self.tie(source, target, 0.0)

    def _place(self, agents: AgentPopulation) -> None:
        """On the complete graph, another start may have another number of people."""
        if len(agents.placement.nodes) != len(self._start.placement.nodes):
            self.state = by_reference(new_run_state(agents, self._start.ties))
            self._clocks = self.state.clocks
        self._start = by_reference(self._start._replace(placement=agents.placement))

    def _make_changeable(self) -> None:
        if not self.state.ties.changeable:
            self.state = by_reference(self.state._replace(clocks=self.state.clocks._replace(period=NEVER)))
            self._go_on_with(made_changeable(self.state.ties, self.state.mixing.living[self.slots]))

    def _go_on_with(self, ties: Ties) -> None:
        self._use_ties(ties)
        self._retied = True
        _reseat(self.state)
        self._touch()

    def _use_ties(self, ties: Ties) -> None:
        own = with_room(ties, len(self.state.buckets.slots), 0)
        self.state = by_reference(self.state._replace(ties=own))

    def _touch(self) -> None:
        """Have the rates worked out afresh. Waiting times have no memory, so the old one can be dropped."""
        progress = self.state.progress[0]
        progress["time"] = self.time
        progress["moved"] = FELT_BY_ALL
        progress["stale"] = True
        progress["carried"] = False
        if self.state.schedule.changing:
            status = self.state.schedule.status[0]
            status["next_switch"] = min(status["next_switch"], self.time)

    def _work(self, output: Output, point: int, queue: Queue) -> None:
        progress = self.state.progress[0]
        progress["number"] = self._number
        progress["point"] = point
        if self._listener:
            output = output._replace(log=self._log, logged=self._logged)
        output = by_reference(output)
        heard = []
        while True:
            outcome = work_in_room(self.state, self._start, self._batch, output, queue)
            if self._logged[0]:
                heard.append(self._log[: self._logged[0]].copy())
                self._logged[0] = 0
            if outcome == NEEDS_ROOM:  # That may be halfway through an event, which is no time to change anything.
                self.state = by_reference(grown(self.state))
                continue
            if heard and self._listener:
                self.time = float(progress["time"])
                self._listener(np.concatenate(heard))
                heard.clear()
            if outcome == DONE:
                return


@kernel
def _move(run: RunState, nodes: Ints, slots: Ints) -> None:
    for index, node in enumerate(nodes):
        move(run.buckets, run.ties, run.mixing.living, node, slots[index])


@kernel
def _add(run: RunState, slot: int) -> int:
    leave_clocks(run)
    return shift(run, NOWHERE, slot, NOBODY)


@kernel
def _load_weights(run: RunState, weights: Floats) -> None:
    load_weights(run.mixing, weights)


@kernel
def _reseat(run: RunState) -> None:
    for node in range(size(run.buckets)):
        run.buckets.seats[node].level = level_of(run.ties, node)
    sort(run.buckets, size(run.buckets))
    forget_clocks(run)


@kernel
def _weight_of(run: RunState, source: int, target: int) -> float:
    weight = 0.0
    for arc in arcs_at(run.ties.outward, source):
        weight += arc.weight * (arc.node == target)
    return weight


@kernel
def _tie(run: RunState, source: int, target: int, weight: float) -> bool:
    """Return False if there is first a need for more room."""
    if free_arcs(run.ties) < arcs_needed(run.ties, 0):
        return False
    last = len(run.ties.layers) - 1
    for layer in range(last + 1):
        set_tie(run.ties, run.buckets, source, target, layer, weight if layer == last else 0.0)
    return True


def _after_change(before: Ties, after: Ties, network: Network, living: Flags) -> Ties:
    """Return the ties `after` a change to `network`, with what they must remember of the given ones."""
    from scipy.sparse import csr_array

    def matrix(arcs: Arcs) -> Any:
        sources, targets, weights = arcs_of(arcs, min(len(arcs.spans), len(network)))
        return csr_array((weights, (sources, targets)), shape=(len(network), len(network)))

    lost = matrix(before.outward) - network.matrix()
    both_ways = (matrix(before.lost) + lost + lost.T).tocsr()
    both_ways.eliminate_zeros()
    after.totals["lost_weight"] = living @ (both_ways @ living.astype(float)) / 2
    adjacency = adjacency_of(both_ways)
    return after._replace(
        lost=Arcs(adjacency.spans, adjacency.arcs, np.array([len(adjacency.arcs)])),
        heaviest=max(after.heaviest, before.new_weight),
        weighted=after.weighted or before.new_weight > after.heaviest,
        new_ties=before.new_ties if before.new_weight else after.new_ties,
        new_weight=before.new_weight or after.new_weight,
    )
