"""Moving people between slots, with their births and deaths."""

import numpy as np

from peerflow.abm.composition_rejection import PRESENT, Buckets, add_vacant_node, draw_uniformly, refile, size, vacant
from peerflow.abm.run_state import RunState, Traits
from peerflow.abm.ties import Ties, arcs_needed, count_in, tie_newcomer
from peerflow.jit.compiler import inlined, subroutine
from peerflow.model.arrays import Flags, Ints
from peerflow.runtime.workers import Output, log_entry


@inlined
def fire(world: RunState, output: Output, row: int, focal: int) -> None:
    """Carry out a row's moves, and log them. All but the focal person are drawn at random."""
    buckets, mixing, rule, progress = world.buckets, world.mixing, world.rules.rows[row], world.progress[0]
    moved, felt_by_all, lead = 0, False, -1
    if len(output.log):
        lead = log_move(world, output, progress.next_time, row, focal, rule.focal, rule.focal)
        if lead >= 0 and progress.by >= 0:
            output.log[lead].by, output.log[lead].by_slot = progress.by, buckets.slots[progress.by]
    for index in range(rule.first_move, rule.end_move):
        source, target = world.rules.moves[index, 0], world.rules.moves[index, 1]
        is_focal = index == rule.first_move and source == rule.focal
        node = -1
        if mixing.living[source]:
            node = focal if is_focal else draw_uniformly(buckets, world.stream, source)
        node = shift(world, source, target, node)
        if node < 0:
            continue
        if len(output.log):
            _log_part(world, output, row, lead, moved == 0 and (is_focal or focal < 0), node, source, target)
        world.personal.moved[moved] = node
        moved += 1
        felt_by_all |= mixing.living[source] != mixing.living[target] and not mixing.per_tie
        felt_by_all |= mixing.per_head and mixing.groups[source] != mixing.groups[target]
    progress.moved = -1 if felt_by_all else moved
    world.flows[row] += 1.0


@subroutine
def log_move(world: RunState, output: Output, time: float, what: int, node: int, source: int, target: int) -> int:
    index = log_entry(output, world.progress[0].run, time, what)
    if index >= 0:
        entry = output.log[index]
        entry.node, entry.source, entry.target = node, source, target
    return index


@subroutine
def _log_part(
    world: RunState, output: Output, row: int, lead: int, leads: bool, node: int, source: int, target: int
) -> None:
    """Log one of a transition's moves: in its `lead` entry, or in one that follows."""
    if leads and lead >= 0:
        entry = output.log[lead]
        entry.node, entry.source, entry.target = node, source, target
    elif not leads:
        index = log_move(world, output, world.progress[0].next_time, row, node, source, target)
        if index >= 0:
            output.log[index].follows = 1


@inlined
def shift(world: RunState, source: int, target: int, node: int) -> int:
    """Move the person at `node`, or one who has none, between slots or from or to -1. Return their node, or -1."""
    buckets, living = world.buckets, world.mixing.living
    if living[source]:
        move(buckets, world.ties, living, node, target)
        return node
    if source >= 0:
        buckets.counts[source] -= 1.0
    if living[target]:
        node = _give_birth(buckets, world.ties, world.stream, target)
        inherit(world.traits, node)
        return node
    if target >= 0:
        buckets.counts[target] += 1.0
    return -1


@inlined
def inherit(traits: Traits, node: int) -> None:
    """Give whoever is at a node the node's own values."""
    for trait in range(len(traits.parameters)):
        traits.now[node, trait] = traits.first[node, trait] if node < len(traits.first) else np.nan


@inlined
def move(buckets: Buckets, ties: Ties, living: Flags, node: int, target: int) -> None:
    """Put a living person in another slot. If that is removed, or is -1, their node falls vacant."""
    refile(buckets, node, buckets.seats[node].level, target if living[target] else vacant(buckets))
    if not living[target]:
        if target >= 0:
            buckets.counts[target] += 1.0
        if buckets.seats[node].fate == PRESENT:
            buckets.seats[node].fate = target
        if not ties.complete:
            count_in(ties, buckets, node, -1)


@inlined
def lacks_room(world: RunState) -> bool:
    """Tell whether the births of one event could overflow an array."""
    buckets, ties, births = world.buckets, world.ties, world.rules.most_births
    if buckets.counts[vacant(buckets)] >= births:
        return False
    free = min(len(ties.outward.pool) - ties.outward.used[0], len(ties.inward.pool) - ties.inward.used[0])
    return size(buckets) + births > len(buckets.slots) or free < arcs_needed(ties, births)


@subroutine
def _give_birth(buckets: Buckets, ties: Ties, stream: Ints, slot: int) -> int:
    inherits = buckets.counts[vacant(buckets)] > 0.0
    node = draw_uniformly(buckets, stream, vacant(buckets)) if inherits else add_vacant_node(buckets)
    refile(buckets, node, buckets.seats[node].level, slot)
    if not ties.complete:
        if inherits:
            count_in(ties, buckets, node, 1)
        else:
            tie_newcomer(ties, buckets, stream, node)
    return node
