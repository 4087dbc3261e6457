"""Who is in which slot, arranged so that one of them can be drawn at once, uniformly or by their reach.

A node's *level* is the power of two that bounds its reach (St-Onge, Young, Hébert-Dufresne and Dubé 2019). All nodes
lie in one array, sorted into a bucket for each level and slot. One more slot, the last, holds the vacant nodes.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined, subroutine
from peerflow.kernels.streams import below, uniform
from peerflow.kernels.workers import private
from peerflow.model.arrays import Floats, Ints, Records

LEVELS = 48
PRESENT = -2
SEAT = np.dtype(
    [
        ("position", np.int32),
        ("level", np.int32),
        ("fate", np.int32),  # Where the first person to leave the node went, since this was last set to PRESENT.
        ("event", np.uint32),  # The last that moved somebody here.
    ]
)


class Roster(NamedTuple):
    slots: Ints
    """Of each node."""
    seats: Records
    order: Ints
    edges: Ints
    """Where each bucket starts in `order`. The lowest level comes last, beside the room for new nodes."""
    state: Floats
    """How many people each slot holds. Removed people are counted here, and have no node."""
    reach: Floats
    """For each slot, the sum of 2^level over its nodes."""


def new_roster(nodes: int, slots: int) -> Roster:
    for_nodes = private(nodes, np.int32), private(nodes, SEAT), private(nodes, np.int32)
    return Roster(*for_nodes, private(LEVELS * (slots + 1) + 1, np.int32), private(slots + 1), private(slots + 1))


@inlined
def vacant(roster: Roster) -> int:
    """Return the slot of the vacant nodes."""
    return len(roster.state) - 1


@inlined
def size(roster: Roster) -> int:
    """Return the number of nodes, vacant or not."""
    return roster.edges[-1]


@subroutine
def sort(roster: Roster, nodes: int) -> None:
    """Arrange the first `nodes` nodes, given the slot and level of each."""
    roster.edges[:] = 0
    roster.reach[:] = 0.0
    for node in range(nodes):
        roster.edges[_bucket(roster, roster.seats[node].level, roster.slots[node])] += 1
        roster.reach[roster.slots[node]] += 1 << roster.seats[node].level
    for bucket in range(1, len(roster.edges)):
        roster.edges[bucket] += roster.edges[bucket - 1]
    for node in range(nodes):
        bucket = _bucket(roster, roster.seats[node].level, roster.slots[node])
        roster.edges[bucket] -= 1
        _seat(roster, node, roster.edges[bucket])


@inlined
def add_vacant_node(roster: Roster) -> int:
    node = size(roster)
    roster.slots[node], roster.seats[node].level, roster.seats[node].fate = vacant(roster), 0, PRESENT
    _seat(roster, node, node)
    roster.edges[-1] += 1
    roster.state[-1] += 1.0
    roster.reach[-1] += 1.0
    return node


@inlined
def refile(roster: Roster, node: int, level: int, slot: int) -> None:
    """Give a node another level or slot. It passes each bucket on the way by trading places at the bucket's edge."""
    seat, before = roster.seats[node], roster.slots[node]
    bucket, target, hole = _bucket(roster, seat.level, before), _bucket(roster, level, slot), seat.position
    while bucket != target:
        if bucket < target:
            bucket += 1
            roster.edges[bucket] -= 1
            edge = roster.edges[bucket]
        else:
            edge = roster.edges[bucket]
            roster.edges[bucket] += 1
            bucket -= 1
        if edge != hole:
            _seat(roster, roster.order[edge], hole)
            hole = edge
    _seat(roster, node, hole)
    roster.state[before] -= 1.0
    roster.state[slot] += 1.0
    roster.reach[before] -= 1 << seat.level
    roster.reach[slot] += 1 << level
    roster.slots[node], seat.level = slot, level


@inlined
def draw_uniformly(roster: Roster, stream: Ints, slot: int) -> int:
    """Return a node from a slot that is not empty."""
    rank, bucket = below(stream, int(roster.state[slot])), _bucket(roster, 0, slot)
    while rank >= _members(roster, bucket):
        rank, bucket = rank - _members(roster, bucket), bucket - len(roster.state)
    return roster.order[roster.edges[bucket] + rank]


@inlined
def draw_by_level(roster: Roster, stream: Ints, slot: int) -> tuple[int, int]:
    """Return a node from a slot that is not empty, with a chance in proportion to 2^level; and its level."""
    rank, bucket, level = int(uniform(stream) * roster.reach[slot]), _bucket(roster, 0, slot), 0
    while rank >= _members(roster, bucket) << level:
        rank, bucket, level = rank - (_members(roster, bucket) << level), bucket - len(roster.state), level + 1
    return roster.order[roster.edges[bucket] + (rank >> level)], level


@inlined
def _bucket(roster: Roster, level: int, slot: int) -> int:
    return (LEVELS - 1 - level) * len(roster.state) + slot


@inlined
def _members(roster: Roster, bucket: int) -> int:
    return roster.edges[bucket + 1] - roster.edges[bucket]


@inlined
def _seat(roster: Roster, node: int, position: int) -> None:
    roster.order[position], roster.seats[node].position = node, position
