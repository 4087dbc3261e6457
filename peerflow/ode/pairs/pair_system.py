"""All that the pair equations of one run read and write.

A *vector* holds each slot's tally, each row's cumulative flow, each node's probability of each state, and then for each
block of ties the joint probabilities of the two ends, in the shape (states, states, lanes).

A *saved state* outlasts its system. It holds the `Needs` that the system allowed for, the tallies, the nodes'
probabilities, and each tie's joint probabilities in the order of its ends. Zeros may follow.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.host import memory_size
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, address_of, shared_by
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.model import slots_in_use
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.networks.network import Network
from peerflow.ode.pairs.node_states import (
    Needs,
    NodeStates,
    TiedPeople,
    closable_hazards,
    kinds_and_slots,
    node_states_of,
)

LANES = 16
VERDICT = np.dtype(
    [
        ("bad_row", np.int64),  # One whose hazard is negative or not finite, or `NO_ROW`.
        ("bad_rate", np.float64),
        ("is_outgrown", np.bool_),  # Whether more are born than the nodes can hold.
    ],
    align=True,
)
_VECTORS = 11


class TieBlocks(NamedTuple):
    """A network's ties, in blocks that are worked on at once. All in a block join the same two kinds of node.

    Two arcs between the same people are one tie. A spare lane has a node past the last at both ends.
    """

    ends: Ints
    """Of shape (blocks, 2, lanes)."""
    weights: Floats
    """Flat, in the same order: that of the arc by which each end is influenced, or 0."""
    kinds: Ints
    """Of shape (blocks, 2)."""
    felt_weights: Floats
    """For each node, the total of those that influence it."""


def _tie_blocks_of(network: Network, kinds: Ints) -> TieBlocks:
    pairs, weights = network.as_undirected().ties()
    pairs = np.where((kinds[pairs[:, 0]] > kinds[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)
    felt = np.column_stack([weights, weights])
    if network.directed and len(pairs):
        matrix = network.matrix()
        felt = np.column_stack([matrix[pairs[:, 1], pairs[:, 0]], matrix[pairs[:, 0], pairs[:, 1]]])
    classes = kinds[pairs] @ np.array([kinds.max() + 1, 1])
    order = np.argsort(classes, kind="stable")
    sizes = np.unique(classes, return_counts=True)[1]
    spare = -sizes % LANES
    places = np.arange(len(pairs)) + np.repeat(np.cumsum(spare) - spare, sizes)

    def in_blocks(own: Floats | Ints, blank: int) -> Floats:
        lanes = np.full((len(pairs) + spare.sum(), 2), blank, own.dtype)
        lanes[places] = own[order]
        return np.ascontiguousarray(lanes.reshape(-1, LANES, 2).swapaxes(1, 2))

    ends = in_blocks(pairs, len(network)).astype(np.uint32)
    totals = network.inward.reduce(np.add, network.inward.arcs["weight"])
    return TieBlocks(ends, in_blocks(felt, 0).ravel(), kinds[ends[:, :, 0]], totals)


class Mixture(NamedTuple):
    """What turns a neighbour's slot into `contacts`."""

    matrix: Floats
    pools: Ints
    per_head: bool
    per_tie: bool
    shared: bool
    weights_address: int
    living: Flags
    """For each slot, and last for a vacancy."""


class PairWorkspace(NamedTuple):
    """Arrays over nodes have one more row, for the spare lanes."""

    counts: Floats
    """The people in each slot, and last the vacancies."""
    coefficients: Floats
    contact_weights: Floats
    divisors: Floats
    influences: Floats
    """Of shape (kinds, links, the neighbour's kind, the neighbour's state)."""
    felt: Floats
    """For each node and link, given the link's source: the sum of influences, and then `living` and `lonely`."""
    living: Floats
    """The weight of living neighbours."""
    lonely: Floats
    """The probability that there is none."""
    own: Floats
    """For each node, each channel's hazard, and then each link's pull: the hazard that a unit of influence adds."""
    flows: Floats
    born: Floats
    shares: Floats
    """Of a channel's people, that go to each target."""
    lanes: Floats
    gathered: Floats
    """For each end of a block's ties, what is their `own`."""
    rates: Floats
    """For a block, a channel's hazard given each state of the other end."""


class PairSystem(NamedTuple):
    nodes: NodeStates
    ties: TieBlocks
    mixture: Mixture
    rates: Rates
    focals: Ints
    """Of each row."""
    changes: Changes
    using: Flags
    personal: Ints
    traits: Floats
    first_trait: int
    """Their place among the program's inputs."""
    first_node: int
    first_tie: int
    """Those two are places in a vector."""
    work: PairWorkspace
    verdict: Records

    @property
    def size(self) -> int:
        return self.first_tie + len(self.ties.ends) * self.nodes.slots.shape[1] ** 2 * LANES

    def of_nodes(self, vector: Floats) -> Floats:
        """Return a view of shape (nodes, states)."""
        shape = len(self.nodes.kinds), self.nodes.slots.shape[1]
        return vector[self.first_node : self.first_node + math.prod(shape)].reshape(shape)

    def of_ties(self, vector: Floats) -> Floats:
        """Return a view of shape (blocks, states, states, lanes)."""
        states = self.nodes.slots.shape[1]
        return vector[self.first_tie :].reshape(-1, states, states, LANES)

    def typical_sizes(self, vector: Floats) -> Floats:
        """Return what counts as a large change in each entry: its own size, and a part of its like's elsewhere."""
        sizes = abs(vector)
        nodes = self.of_nodes(sizes)
        nodes += 0.1 * nodes.mean(axis=0)
        ties = self.of_ties(sizes)
        if ties.size:
            ties += 0.1 * ties.mean(axis=(0, 3), keepdims=True)
        return sizes

    def vector_of(self, tallies: Floats, chances: Floats) -> Floats:
        """Return the vector of people who are independent, with `chances` of shape (nodes, slots)."""
        vector = private_zeros(self.size)
        vector[: len(tallies)] = tallies
        with_vacancy = np.pad(chances, ((0, 0), (0, 1)))
        self.of_nodes(vector)[:] = np.take_along_axis(with_vacancy, self.nodes.slots[self.nodes.kinds], axis=1)
        ends = np.pad(self.of_nodes(vector), ((0, 1), (0, 0)))[self.ties.ends].swapaxes(2, 3)
        np.multiply(ends[:, 0, :, None], ends[:, 1, None], out=self.of_ties(vector))
        return vector


def new_pair_system(setup: Setup, people: TiedPeople, needs: Needs, at_once: int = 1) -> PairSystem:
    """Any stages must have been spelled out. So many systems are to be in memory `at_once`."""
    table = setup.table
    hazards = closable_hazards(setup, people.personal)
    nodes = node_states_of(setup, people, hazards, needs)
    ties = _tie_blocks_of(people.network, nodes.kinds)
    kinds, states = nodes.slots.shape
    if shortage := memory_error(len(people.network.as_undirected().outward.arcs) // 2, states, _VECTORS, at_once):
        raise shortage
    first_node = table.slots + table.rows
    first_tie = LANES * math.ceil((first_node + len(nodes.kinds) * states) / LANES)
    links = nodes.links.shape[1]
    rows = len(nodes.kinds) + 1
    vacant_rows = rows * nodes.has_vacancies
    per_tie = people.exposure == "per-tie"
    traits = np.full((len(nodes.kinds), len(people.personal)), np.nan)
    traits[: len(people.traits)] = people.traits.reshape(len(people.traits), len(people.personal))
    rates = shared_by([hazards.coefficients, table.contact_weights], setup)
    inputs = len(hazards.links) + 2 * len(people.personal) * table.groups
    return PairSystem(
        nodes=nodes,
        ties=ties,
        mixture=Mixture(
            matrix=np.ascontiguousarray(table.mixing, float),
            pools=table.coupling.pools,
            per_head=table.coupling.per_head and not per_tie,
            per_tie=per_tie,
            shared=people.exposure == "share",
            weights_address=address_of(table.contact_weights),
            living=np.append(np.repeat(table.living, table.groups), False),
        ),
        rates=rates._replace(exposure=np.zeros(inputs)),
        focals=hazards.rows["focal"].astype(np.int64),
        changes=table.changes,
        using=np.append(slots_in_use(setup.model), False),
        personal=np.array(people.personal, np.int64),
        traits=traits,
        first_trait=len(hazards.links),
        first_node=first_node,
        first_tie=first_tie,
        work=PairWorkspace(
            counts=np.zeros(table.slots + 1),
            coefficients=np.zeros(table.rows + len(hazards.links)),
            contact_weights=np.zeros(len(table.contact_weights.outputs) * table.groups),
            divisors=np.zeros(table.groups),
            influences=np.zeros((kinds, links, kinds, states)),
            felt=np.zeros((rows, links)),
            living=np.zeros((vacant_rows, links)),
            lonely=np.zeros((vacant_rows, links)),
            own=np.zeros((rows, nodes.channels.shape[1] + links)),
            flows=np.zeros(table.rows),
            born=np.zeros(table.slots),
            shares=np.ones(len(nodes.targets)),
            lanes=private_zeros(LANES),
            gathered=private_zeros((2, (nodes.channels.shape[1] + links) * LANES)),
            rates=private_zeros(states * LANES),
        ),
        verdict=np.zeros(1, VERDICT),
    )


def state_from(vector: Floats, system: PairSystem) -> Floats:
    """Return the saved state."""
    blocks, lanes, ends = _ties_in_order(system)
    joint = system.of_ties(vector)[blocks, :, :, lanes]
    is_reversed = ends[:, 0] > ends[:, 1]
    joint[is_reversed] = joint[is_reversed].swapaxes(1, 2)
    tallies = vector[: len(system.work.born)]
    return np.concatenate([system.nodes.allows, tallies, system.of_nodes(vector).ravel(), joint.ravel()])


def needs_of(state: Floats) -> Needs:
    return Needs(bool(state[0]), bool(state[1]))


def vector_from(state: Floats, system: PairSystem, setup: Setup, people: TiedPeople) -> Floats:
    """Return the vector of a saved state, with no flows yet. The system may allow for more than its own did."""
    kinds, slots = kinds_and_slots(setup, people, needs_of(state))
    size = slots.shape[1]
    blocks, lanes, ends = _ties_in_order(system)
    lengths = [len(Needs._fields), setup.table.slots, len(kinds) * size, len(ends) * size**2]
    _, tallies, chances, joint, _ = np.split(state, np.cumsum(lengths))
    joint = joint.reshape(len(ends), size, size)
    joint = np.where((ends[:, 0] > ends[:, 1])[:, None, None], joint.swapaxes(1, 2), joint)
    own_slots = system.nodes.slots[system.nodes.kinds]
    states = (slots[kinds][:, :, None] == own_slots[:, None]).argmax(axis=2)  # What each node's saved ones are now.
    vector = private_zeros(system.size)
    vector[: len(tallies)] = tallies
    np.put_along_axis(system.of_nodes(vector), states, chances.reshape(states.shape), axis=1)
    rows = states[ends[:, 0], :, None]
    columns = states[ends[:, 1], None, :]
    system.of_ties(vector)[blocks[:, None, None], rows, columns, lanes[:, None, None]] = joint
    return vector


def _ties_in_order(system: PairSystem) -> tuple[Ints, Ints, Ints]:
    """Return each tie's block, lane and ends, in an order that depends on the network alone."""
    blocks, lanes = np.nonzero(system.ties.ends[:, 0] < len(system.nodes.kinds))
    ends = system.ties.ends[blocks, :, lanes]
    order = np.lexsort((ends.max(axis=1), ends.min(axis=1)))
    return blocks[order], lanes[order], ends[order]


def memory_error(ties: int, states: int, vectors: int, at_once: int) -> ModelError | None:
    """Return the refusal of so many vectors, if they do not fit in memory."""
    if (needed := 8 * vectors * ties * states**2 * at_once) > 1e8 and needed > 0.9 * memory_size():
        mend = "Use fewer threads" if needed / at_once < 0.9 * memory_size() else 'Use "abm"'
        return ModelError(
            f'"pair" would need {needed / 1e9:,.1f} GB for {ties:,} ties between people with {states:,} possible '
            f"states each, and there are {memory_size() / 1e9:,.1f}. {mend}."
        )
    return None
