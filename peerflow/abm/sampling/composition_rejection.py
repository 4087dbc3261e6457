"""Who is in which slot, arranged so that one of them can be drawn at once, uniformly or by their reach.

A node's *level* is the power of two that bounds its reach (St-Onge, Young, Hébert-Dufresne and Dubé 2019). All nodes
lie in one array, sorted into a bucket for each level and slot. One more slot, the last, holds the vacant nodes.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.xoshiro import below, uniform
from peerflow.model.arrays import Floats, Ints, Records

LEVELS = 48
VACANT_SLOT = -1
"""It is the last, in an array with an entry for each slot."""
PRESENT = -2
SEAT = np.dtype(
    [
        ("position", np.int32),
        ("level", np.int32),
        ("fate", np.int32),  # Where the first person to leave the node went, since this was last set to PRESENT.
        ("event", np.uint32),  # The last that moved somebody here.
    ]
)


class Buckets(NamedTuple):
    slots: Ints
    """Of each node."""
    seats: Records
    order: Ints
    edges: Ints
    """Where each bucket starts in `order`. The lowest level comes last, beside the room for new nodes."""
    counts: Floats
    """How many people each slot holds. Removed people are counted here, and have no node."""
    reach: Floats
    """For each slot, the sum of 2^level over its nodes."""
    unsorted: Ints
    """While this is 1, `order`, `edges` and `reach` are out of date, and no node can be drawn."""


def new_buckets(nodes: int, slots: int) -> Buckets:
    return Buckets(
        slots=private_zeros(nodes, np.int32),
        seats=private_zeros(nodes, SEAT),
        order=private_zeros(nodes, np.int32),
        edges=private_zeros(LEVELS * (slots + 1) + 1, np.int32),
        counts=private_zeros(slots + 1),
        reach=private_zeros(slots + 1),
        unsorted=private_zeros(1, np.int32),
    )


@inlined
def vacant(buckets: Buckets) -> int:
    """Return the slot of the vacant nodes."""
    return len(buckets.counts) - 1


@inlined
def size(buckets: Buckets) -> int:
    """Return the number of nodes, vacant or not."""
    return buckets.edges[-1]


@subroutine
def sort(buckets: Buckets, nodes: int) -> None:
    """Arrange the first `nodes` nodes, given the slot and level of each."""
    buckets.unsorted[0] = 0
    clear(buckets.edges)
    clear(buckets.reach)
    for node in range(nodes):
        buckets.edges[_bucket(buckets, buckets.seats[node].level, buckets.slots[node])] += 1
        buckets.reach[buckets.slots[node]] += 1 << buckets.seats[node].level
    for bucket in range(1, len(buckets.edges)):
        buckets.edges[bucket] += buckets.edges[bucket - 1]
    for node in range(nodes):
        bucket = _bucket(buckets, buckets.seats[node].level, buckets.slots[node])
        buckets.edges[bucket] -= 1
        _seat(buckets, node, buckets.edges[bucket])


@inlined
def add_vacant_node(buckets: Buckets) -> int:
    node = size(buckets)
    buckets.slots[node] = vacant(buckets)
    buckets.seats[node].level = 0
    buckets.seats[node].fate = PRESENT
    _seat(buckets, node, node)
    buckets.edges[-1] += 1
    buckets.counts[VACANT_SLOT] += 1.0
    buckets.reach[VACANT_SLOT] += 1.0
    return node


@inlined
def refile(buckets: Buckets, node: int, level: int, slot: int) -> None:
    """Give a node another level or slot."""
    seat = buckets.seats[node]
    before = buckets.slots[node]
    if not buckets.unsorted[0]:
        _carry(buckets, node, _bucket(buckets, seat.level, before), _bucket(buckets, level, slot))
    buckets.reach[before] -= 1 << seat.level
    buckets.reach[slot] += 1 << level
    seat.level = level
    recount(buckets, node, slot)


@inlined
def recount(buckets: Buckets, node: int, slot: int) -> None:
    """Give a node another slot. While the buckets are unsorted, this is all that it takes."""
    buckets.counts[buckets.slots[node]] -= 1.0
    buckets.counts[slot] += 1.0
    buckets.slots[node] = slot


@inlined
def _carry(buckets: Buckets, node: int, bucket: int, target: int) -> None:
    """A node passes each bucket on its way by trading places at the bucket's edge."""
    hole = buckets.seats[node].position
    while bucket != target:
        if bucket < target:
            bucket += 1
            buckets.edges[bucket] -= 1
            edge = buckets.edges[bucket]
        else:
            edge = buckets.edges[bucket]
            buckets.edges[bucket] += 1
            bucket -= 1
        if edge != hole:
            _seat(buckets, buckets.order[edge], hole)
            hole = edge
    _seat(buckets, node, hole)


@inlined
def draw_uniformly(buckets: Buckets, stream: Ints, slot: int) -> int:
    """Return a node from a slot that is not empty."""
    rank = below(stream, int(buckets.counts[slot]))
    bucket = _bucket(buckets, 0, slot)
    while rank >= _members(buckets, bucket):
        rank -= _members(buckets, bucket)
        bucket -= len(buckets.counts)
    return buckets.order[buckets.edges[bucket] + rank]


@inlined
def draw_by_level(buckets: Buckets, stream: Ints, slot: int) -> tuple[int, int]:
    """Return a node from a slot that is not empty, with a probability in proportion to 2^level; and its level."""
    rank = int(uniform(stream) * buckets.reach[slot])
    bucket = _bucket(buckets, 0, slot)
    level = 0
    while rank >= _members(buckets, bucket) << level:
        rank -= _members(buckets, bucket) << level
        bucket -= len(buckets.counts)
        level += 1
    return buckets.order[buckets.edges[bucket] + (rank >> level)], level


@inlined
def _bucket(buckets: Buckets, level: int, slot: int) -> int:
    return (LEVELS - 1 - level) * len(buckets.counts) + slot


@inlined
def _members(buckets: Buckets, bucket: int) -> int:
    return buckets.edges[bucket + 1] - buckets.edges[bucket]


@inlined
def _seat(buckets: Buckets, node: int, position: int) -> None:
    buckets.order[position] = node
    buckets.seats[node].position = position
