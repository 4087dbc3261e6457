"""One change to changeable ties. It costs a look at the arcs of its two ends, on a network of any size."""

from peerflow.abm.sampling.composition_rejection import Buckets, refile, vacant
from peerflow.abm.ties.adjacency import Arcs, Ties, arcs_at, is_in_layer, joins, layer_at, level_of
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.intrinsics import prefetch
from peerflow.jit.memory import copy
from peerflow.jit.on_demand import on_demand
from peerflow.jit.xoshiro import below, uniform
from peerflow.model.arrays import Ints
from peerflow.model.sentinels import NOT_FOUND

CHANGING_TIES = "ties that change"


@inlined
def find_arc(arcs: Arcs, node: int, other: int, layer: int) -> int:
    """Return its place among the node's arcs, or `NOT_FOUND`."""
    for index, arc in enumerate(arcs_at(arcs, node)):
        if arc.node == other and is_in_layer(arcs, node, index, layer):
            return index
    return NOT_FOUND


@inlined
def look_ahead_to(ties: Ties, buckets: Buckets, node: int) -> None:
    """On a large network most of the time goes in waiting for memory. So ask early for all that a change will read."""
    prefetch(ties.nodes, node)
    prefetch(buckets.seats, node)
    for arcs in (ties.outward, ties.inward):
        span = arcs.spans[node]
        prefetch(arcs.pool, span.start)
        prefetch(arcs.pool, span.start + span.degree)


@subroutine
def set_tie(ties: Ties, buckets: Buckets, source: int, target: int, layer: int, weight: float) -> float:
    """Give a tie a weight in one layer, or with 0 take it away. Return the weight that it had."""
    before = _set_arc(ties.outward, source, target, layer, weight)
    _set_arc(ties.inward, target, source, layer, weight)
    arcs = (weight > 0.0) - (before > 0.0)
    _count_arc(ties, buckets, source, target, layer, weight - before, arcs)
    if not ties.directed:
        _count_arc(ties, buckets, target, source, layer, weight - before, arcs)
    totals = ties.totals[0]
    totals.top_degree = max(totals.top_degree, ties.outward.spans[source].degree, ties.inward.spans[target].degree)
    for node in (source, target):
        if not ties.shared:
            ties.nodes[node].peak = max(ties.nodes[node].peak, weight)
        level = level_of(ties, node)
        if level != buckets.seats[node].level:
            refile(buckets, node, level, buckets.slots[node])
    return before


@inlined
def _set_arc(arcs: Arcs, node: int, other: int, layer: int, weight: float) -> float:
    span = arcs.spans[node]
    index = find_arc(arcs, node, other, layer)
    if index == NOT_FOUND and weight == 0.0:
        return 0.0
    if span.start < arcs.given or (index == NOT_FOUND and span.degree == span.room):
        copy(arcs_at(arcs, node), arcs.pool[arcs.used[0] :])
        copy(arcs.layers[span.start : span.start + span.degree], arcs.layers[arcs.used[0] :])
        span.start = arcs.used[0]
        span.room = 2 * span.degree + 2
        arcs.used[0] += span.room
    before = 0.0 if index == NOT_FOUND else arcs.pool[span.start + index].weight
    if index == NOT_FOUND:
        index = span.degree
        span.degree += 1
    if weight == 0.0:  # The last takes its place.
        span.degree -= 1
        other = arcs.pool[span.start + span.degree].node
        weight = arcs.pool[span.start + span.degree].weight
        layer = layer_at(arcs, span.start + span.degree)
    arcs.pool[span.start + index].node = other
    arcs.pool[span.start + index].weight = weight
    if len(arcs.layers):
        arcs.layers[span.start + index] = layer
    return before


@inlined
def _count_arc(ties: Ties, buckets: Buckets, source: int, target: int, layer: int, weight: float, arcs: int) -> None:
    """Add a change in weight, and in the number of arcs, to the sums over the living."""
    if buckets.slots[source] == vacant(buckets):
        return
    receiver = ties.nodes[target]
    receiver.living_arcs += arcs
    receiver.living_weight = receiver.living_weight + weight if receiver.living_arcs else 0.0
    if buckets.slots[target] == vacant(buckets):
        return
    totals = ties.totals[0]
    given = totals.living_weight + totals.lost_weight
    totals.living_arcs += arcs
    totals.living_weight = totals.living_weight + weight if totals.living_arcs else 0.0
    totals.lost_weight = given - totals.living_weight
    ties.layers[layer].living_weight += weight


@on_demand(CHANGING_TIES)
def tie_changeable_newcomer(ties: Ties, buckets: Buckets, stream: Ints, node: int) -> None:
    """Tie the newest node to different people at random, in layers as they were given. Those ties count as given."""
    own = ties.nodes[node]
    own.peak = ties.unit
    own.living_weight = own.floor = 0.0
    own.living_arcs = own.cut_off = 0
    for arcs in (ties.outward, ties.inward, ties.lost):
        arcs.spans[node].start = arcs.spans[node].degree = arcs.spans[node].room = 0
    both_ways = ties.new_weight * (1 if ties.directed else 2)
    for _ in range(min(int(ties.new_ties + uniform(stream)), node)):
        other = below(stream, node)
        while joins(ties.lost, node, other):
            other = below(stream, node)
        layer = _draw_layer(ties, stream)
        weight = 0.0 if ties.nodes[other].cut_off else ties.new_weight
        if ties.directed and uniform(stream) < 0.5:
            set_tie(ties, buckets, other, node, layer, weight)
        else:
            set_tie(ties, buckets, node, other, layer, weight)
        _set_arc(ties.lost, node, other, layer, both_ways)
        _set_arc(ties.lost, other, node, layer, both_ways)
        ties.totals[0].top_degree = max(ties.totals[0].top_degree, ties.lost.spans[other].degree)
        ties.totals[0].lost_weight += both_ways
        ties.layers[layer].given_weight += both_ways


@inlined
def _draw_layer(ties: Ties, stream: Ints) -> int:
    total = 0.0
    chosen = len(ties.layers) - 1
    for layer, own in enumerate(ties.layers):
        total += own.given_weight
        if uniform(stream) * total < own.given_weight:
            chosen = layer
    return chosen
