"""The ties during a run: which join living people, how far each node reaches, and new ties for new nodes.

An arc's *value* is its weight; for the exposure "share", its weight over the living weight into its target. A node's
*peak* bounds the value of the arcs that are drawn at it, and its *reach* is its peak times the number of those arcs.
Peaks only rise during a run. A bound that is too high costs time, and never changes the process.

Ties that have layers, or that come and go, are *changeable*. A pair then has an arc for each of its layers, and every
peak is the highest value that an arc can have, so that a node's level depends on its degree alone.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.sampling.composition_rejection import Buckets, refile, vacant
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.xoshiro import below, uniform
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import ANY_LAYER
from peerflow.networks.timeline import CHANGE

NODE = np.dtype(
    [
        ("peak", np.float64),
        ("living_weight", np.float64),  # Of the arcs that come in from living people.
        ("living_arcs", np.int32),
        ("cut_off", np.int32),  # For changeable ties: 1 if the person here has been cut off, and so gains none.
        ("floor", np.float64),  # For "share": the lowest living weight that the neighbours' peaks allow for.
    ]
)
TOTALS = np.dtype(
    [
        ("living_weight", np.float64),
        ("living_arcs", np.int64),
        ("top_degree", np.int64),
        ("lost_weight", np.float64),  # How much more the living weight would be in the network as it was given.
        ("next_change", np.int64),  # Among those that were observed.
        ("made", np.int64),  # These two count ties, by rules and as observed.
        ("lost", np.int64),
    ]
)
LAYER = np.dtype([("living_weight", np.float64), ("given_weight", np.float64)])
"""Of a layer's arcs between the living: as they stand, and in the network as it was given."""
ARRIVES = 1
LEAVES = -1


class Arcs(NamedTuple):
    """The arcs in one direction. A full span moves to the free end of the pool, so the network's own never change."""

    spans: Records
    pool: Records
    used: Ints
    given: int = 0
    """So many at the front of the pool are the network's own."""
    layers: Ints = np.zeros(0, np.int32)
    """For changeable ties, that of each arc in the pool. It is empty if there is only one."""


class Ties(NamedTuple):
    outward: Arcs
    inward: Arcs
    lost: Arcs
    """For each pair, the weight that has been cut in either direction, less any that has been added.

    For changeable ties it is the weight that was given, in both directions together.
    """
    nodes: Records
    totals: Records
    """One record, about the arcs that join two living people."""
    complete: bool
    directed: bool
    shared: bool
    """Whether the exposure is "share"."""
    unit: float
    """The reach that level 0 allows."""
    heaviest: float
    weighted: bool
    """Whether any given arc may be lighter."""
    unevenness: float
    """For "share": the most that an arc's weight is, over the mean of those into its target."""
    given_nodes: int
    pairs: Ints
    """For the other exposures: the source and the target of each inward arc that was given, end to end."""
    new_ties: float
    """How many ties a new node gets on average."""
    new_weight: float
    changeable: bool = False
    layers: Records = np.zeros(0, LAYER)
    """For changeable ties: the model's layers, any others, and last the ties that have none."""
    changes: Records = np.zeros(0, CHANGE)
    """Those that were observed after time 0, in order of time."""


def with_room(ties: Ties, nodes: int, spare: int) -> Ties:
    """Return a copy that can hold `nodes` nodes, with room for `spare` more arcs each way."""
    nodes = 0 if ties.complete else nodes

    def roomier(arcs: Arcs) -> Arcs:
        pool = arcs.pool if arcs.used[0] + spare <= len(arcs.pool) else enlarged(arcs.pool, 2 * len(arcs.pool) + spare)
        layers = arcs.layers if pool is arcs.pool or len(ties.layers) < 2 else enlarged(arcs.layers, len(pool))
        return Arcs(enlarged(arcs.spans, nodes), pool, enlarged(arcs.used, 1), arcs.given, layers)

    outward = roomier(ties.outward)
    inward = roomier(ties.inward) if ties.directed else outward
    if ties.changeable:
        ties = ties._replace(lost=roomier(ties.lost), layers=enlarged(ties.layers, len(ties.layers)))
    return ties._replace(
        outward=outward, inward=inward, nodes=enlarged(ties.nodes, nodes), totals=enlarged(ties.totals, 1)
    )


def arcs_of(outward: Arcs, nodes: int) -> tuple[Ints, Ints, Floats]:
    """Return the source, target and weight of every arc, as they stand."""
    starts, degrees = (outward.spans[name][:nodes] for name in ("start", "degree"))
    packed_starts = np.cumsum(degrees) - degrees
    arcs = outward.pool[np.arange(degrees.sum()) + np.repeat(starts - packed_starts, degrees)]
    return np.repeat(np.arange(nodes), degrees), arcs["node"], arcs["weight"]


def enlarged(array: Records, size: int) -> Records:
    larger = private_zeros((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def arcs_needed(ties: Ties, births: int) -> int:
    """Return a bound on the room that the new nodes of one event, or a change of tie, can take up in a pool."""
    added = births * int(np.ceil(ties.new_ties)) + 4 * ties.changeable
    return 4 * added * (ties.totals[0].top_degree + added + 2)


@inlined
def restore(ties: Ties, start: Ties) -> None:
    for now, first in ((ties.outward, start.outward), (ties.inward, start.inward)):
        copy(first.spans, now.spans)
        now.used[0] = first.used[0]
    if ties.changeable:
        copy(start.lost.spans, ties.lost.spans)
        ties.lost.used[0] = start.lost.used[0]
        copy(start.layers, ties.layers)
    copy(start.nodes, ties.nodes)
    copy(start.totals, ties.totals)


@inlined
def arcs_at(arcs: Arcs, node: int) -> Records:
    span = arcs.spans[node]
    return arcs.pool[span.start : span.start + span.degree]


@inlined
def is_in_layer(arcs: Arcs, node: int, index: int, layer: int) -> bool:
    """Tell it of one of a node's arcs."""
    return layer == ANY_LAYER or layer_at(arcs, arcs.spans[node].start + index) == layer


@inlined
def layer_at(arcs: Arcs, place: int) -> int:
    return arcs.layers[place] if len(arcs.layers) else 0


@inlined
def free_arcs(ties: Ties) -> int:
    free = min(len(ties.outward.pool) - ties.outward.used[0], len(ties.inward.pool) - ties.inward.used[0])
    return min(free, len(ties.lost.pool) - ties.lost.used[0]) if ties.changeable else free


@inlined
def level_of(ties: Ties, node: int) -> int:
    degree = max(ties.outward.spans[node].degree, 0 if ties.shared else ties.inward.spans[node].degree)
    level = 0
    while ties.unit * (1 << level) < degree * ties.nodes[node].peak:
        level += 1
    return level


@on_demand("deaths on a network")
def count_in(ties: Ties, buckets: Buckets, node: int, sign: int) -> None:
    """Count a node's ties as living, if somebody `ARRIVES`, or no longer. The buckets must already show the change."""
    totals = ties.totals[0]
    own = ties.nodes[node]
    totals.living_weight += sign * own.living_weight
    totals.living_arcs += sign * own.living_arcs
    for arc in arcs_at(ties.outward, node):
        other = ties.nodes[arc.node]
        other.living_arcs += sign
        other.living_weight = other.living_weight + sign * arc.weight if other.living_arcs else 0.0
        if buckets.slots[arc.node] != vacant(buckets):
            totals.living_weight += sign * arc.weight
            totals.living_arcs += sign
            if ties.shared and 0.0 < other.living_weight < other.floor:
                _lower_floor(ties, buckets, arc.node)
    if ties.changeable:
        own.cut_off = 0  # That ends with the person.
        _count_in_layers(ties, buckets, node, sign)
    elif node < len(ties.lost.spans):
        for arc in arcs_at(ties.lost, node):
            if buckets.slots[arc.node] != vacant(buckets):
                totals.lost_weight += sign * arc.weight
    if not totals.living_arcs:
        totals.living_weight = 0.0
    if sign == ARRIVES and ties.shared and 0.0 < own.living_weight < own.floor:
        _lower_floor(ties, buckets, node)


@inlined
def _count_in_layers(ties: Ties, buckets: Buckets, node: int, sign: int) -> None:
    for arcs in (ties.outward, ties.inward):
        for index, arc in enumerate(arcs_at(arcs, node)):
            if buckets.slots[arc.node] != vacant(buckets):
                ties.layers[layer_at(arcs, arcs.spans[node].start + index)].living_weight += sign * arc.weight
    for index, arc in enumerate(arcs_at(ties.lost, node)):
        if buckets.slots[arc.node] != vacant(buckets):
            ties.layers[layer_at(ties.lost, ties.lost.spans[node].start + index)].given_weight += sign * arc.weight
            ties.totals[0].lost_weight += sign * arc.weight
    for arcs in (ties.outward, ties.inward):
        for arc in arcs_at(arcs, node):
            if buckets.slots[arc.node] != vacant(buckets):
                ties.totals[0].lost_weight -= sign * arc.weight


@subroutine
def tie_newcomer(ties: Ties, buckets: Buckets, stream: Ints, node: int) -> None:
    """Tie the newest node to different people at random. No node may be vacant."""
    own = ties.nodes[node]
    own.peak = 0.0
    own.living_weight = 0.0
    own.living_arcs = 0
    own.floor = np.inf
    for arcs in (ties.outward, ties.inward):
        arcs.spans[node].start = arcs.spans[node].degree = arcs.spans[node].room = 0
    for _ in range(min(int(ties.new_ties + uniform(stream)), node)):
        other = below(stream, node)
        while joins(ties.outward, node, other) or joins(ties.inward, node, other):
            other = below(stream, node)
        is_inward = ties.directed and uniform(stream) < 0.5
        source = other if is_inward else node
        target = node if is_inward else other
        _append(ties.outward, source, target, ties.new_weight)
        _append(ties.inward, target, source, ties.new_weight)
        for _ in range(1 if ties.directed else 2):
            _count_new_arc(ties, buckets, source, target)
            source, target = target, source


@inlined
def _count_new_arc(ties: Ties, buckets: Buckets, source: int, target: int) -> None:
    totals = ties.totals[0]
    receiver = ties.nodes[target]
    weight = ties.new_weight
    receiver.living_weight += weight
    receiver.living_arcs += 1
    totals.living_weight += weight
    totals.living_arcs += 1
    totals.top_degree = max(totals.top_degree, ties.outward.spans[source].degree, ties.inward.spans[target].degree)
    if ties.shared and receiver.living_weight < receiver.floor:
        _lower_floor(ties, buckets, target)
    _raise_peak(ties, buckets, source, min(weight / receiver.floor, 1.0) if ties.shared else weight)
    _raise_peak(ties, buckets, target, 0.0 if ties.shared else weight)


@subroutine
def _lower_floor(ties: Ties, buckets: Buckets, node: int) -> None:
    floor = ties.nodes[node].floor = ties.nodes[node].living_weight
    for arc in arcs_at(ties.inward, node):
        value = min(arc.weight / floor, 1.0)
        if value > ties.nodes[arc.node].peak:
            _raise_peak(ties, buckets, arc.node, value)


@subroutine
def _raise_peak(ties: Ties, buckets: Buckets, node: int, value: float) -> None:
    ties.nodes[node].peak = max(ties.nodes[node].peak, value)
    refile(buckets, node, level_of(ties, node), buckets.slots[node])


@inlined
def joins(arcs: Arcs, node: int, other: int) -> bool:
    found = False
    for arc in arcs_at(arcs, node):
        found |= arc.node == other
    return found


@subroutine
def _append(arcs: Arcs, node: int, other: int, weight: float) -> None:
    span = arcs.spans[node]
    if span.degree == span.room:
        copy(arcs_at(arcs, node), arcs.pool[arcs.used[0] :])
        span.start = arcs.used[0]
        span.room = 2 * span.degree + 2
        arcs.used[0] += span.room
    arc = arcs.pool[span.start + span.degree]
    arc.node = other
    arc.weight = weight
    span.degree += 1
