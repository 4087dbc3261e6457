"""Who brought a transition about.

A hazard is a sum of parts: what it would be without contacts, and a part for each influencer. One of them is drawn, in
proportion. The draw has its own random stream, so a run is the same with a log and without.
"""

from peerflow.abm.composition_rejection import draw_uniformly, vacant
from peerflow.abm.exposure import contacts_by_ties, influence
from peerflow.abm.run_state import RunState
from peerflow.abm.ties import arcs_at
from peerflow.abm.time_dependence import Timing
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.rates import evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.runtime.event_schedule import read_clock


@subroutine
def influencer(world: RunState, timing: Timing, row: int, node: int) -> int:
    """Return the node of whoever brings about the row for the person at `node`, or -1 if nobody does."""
    links, exposure, linked = world.rules.links, world.rules.hazards.exposure, False
    for index, link in enumerate(links):
        linked |= link.row == row
        if link.row == row and not world.ties.complete:
            exposure[index] = contacts_by_ties(world.mixing, world.ties, world.buckets, node, link.term, link.group)
    if not linked:
        return -1
    if timing.event_schedule.timed:
        read_clock(timing.event_schedule.status, timing.hazards, world.progress[0].next_time)
    whole, total, chosen = _hazard(world, timing, row), 0.0, -1
    for index, link in enumerate(links):
        if link.row == row and exposure[index] != 0.0:
            felt, exposure[index] = exposure[index], 0.0
            part, exposure[index] = whole - _hazard(world, timing, row), felt
            part = part if part > 0.0 else 1e-12 * whole  # Where either of two terms is enough, neither is needed.
            total += part
            chosen = index if uniform(world.side_stream) * total < part else chosen
    for index, link in enumerate(links):
        exposure[index] *= link.row != row
    if chosen < 0 or uniform(world.side_stream) * whole < _hazard(world, timing, row):
        return -1
    if world.ties.complete:
        return _anybody(world, node, links[chosen].term, links[chosen].group)
    return _neighbour(world, node, links[chosen].term, links[chosen].group)


@inlined
def _hazard(world: RunState, timing: Timing, row: int) -> float:
    evaluate(timing.hazards, world.buckets.counts, timing.true)
    return timing.true[row]


@inlined
def _neighbour(world: RunState, node: int, term: int, group: int) -> int:
    total, chosen = 0.0, -1
    for arc in arcs_at(world.ties.inward, node):
        part = max(arc.weight * influence(world.mixing, term, group, world.buckets.slots[arc.node]), 0.0)
        total += part
        chosen = arc.node if uniform(world.side_stream) * total < part else chosen
    return chosen


@inlined
def _anybody(world: RunState, node: int, term: int, group: int) -> int:
    buckets, total, chosen = world.buckets, 0.0, -1
    for slot in range(vacant(buckets)):
        others = buckets.counts[slot] - (slot == buckets.slots[node])
        part = max(others * influence(world.mixing, term, group, slot), 0.0)
        total += part
        chosen = slot if uniform(world.side_stream) * total < part else chosen
    other = node
    while chosen >= 0 and other == node:
        other = draw_uniformly(buckets, world.side_stream, chosen)
    return other if chosen >= 0 else -1
