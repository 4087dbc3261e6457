"""Moving people between slots, with their births and deaths."""

import numpy as np

from peerflow.abm.run_state import FELT_BY_ALL, RunState, Traits
from peerflow.abm.sampling.composition_rejection import (
    PRESENT,
    Buckets,
    add_vacant_node,
    draw_uniformly,
    recount,
    refile,
    size,
    vacant,
)
from peerflow.abm.sampling.exposure import Mixing
from peerflow.abm.ties.adjacency import ARRIVES, LEAVES, Ties, arcs_needed, count_in, free_arcs, tie_newcomer
from peerflow.abm.ties.arc_edits import tie_changeable_newcomer
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.on_demand import on_demand
from peerflow.model.arrays import Flags, Ints
from peerflow.model.sentinels import NO_ENTRY, NOBODY, NOWHERE
from peerflow.runtime.output import Output, log_entry


@inlined
def fire(run: RunState, output: Output, row: int, focal: int) -> None:
    """Carry out a row's moves, and log them. All but the focal person are drawn at random."""
    progress = run.progress[0]
    rule = run.rules.rows[row]
    lead = _log_lead(run, output, row, focal) if len(output.log) else NO_ENTRY
    moved = 0
    felt_by_all = False
    for index in range(rule.first_move, rule.end_move):
        source = run.rules.moves[index, 0]
        target = run.rules.moves[index, 1]
        is_focal = index == rule.first_move and source == rule.focal
        node = NOBODY
        if run.mixing.living[source]:
            node = focal if is_focal else draw_uniformly(run.buckets, run.stream, source)
        node = shift(run, source, target, node)
        if node == NOBODY:
            continue
        if len(output.log):
            leads = moved == 0 and (is_focal or focal == NOBODY)
            _log_part(run, output, row, lead, leads, node, source, target)
        run.personal.moved[moved] = node
        moved += 1
        felt_by_all |= _is_felt_by_all(run.mixing, source, target)
    progress.moved = FELT_BY_ALL if felt_by_all else moved
    run.flows[row] += 1.0


@inlined
def _is_felt_by_all(mixing: Mixing, source: int, target: int) -> bool:
    """Tell whether a move changes a number of people by which everybody's contacts are scaled."""
    changes_population = mixing.living[source] != mixing.living[target]
    changes_pool = mixing.pools[mixing.groups[source]] != mixing.pools[mixing.groups[target]]
    return (changes_population and not mixing.per_tie) or (changes_pool and mixing.per_head)


@on_demand("the log of a network")
def _log_lead(run: RunState, output: Output, row: int, focal: int) -> int:
    """Log that a transition happens, and by whose influence."""
    progress = run.progress[0]
    slot = run.rules.rows[row].focal
    lead = log_move(run, output, progress.next_time, row, focal, slot, slot)
    if lead != NO_ENTRY and progress.by != NOBODY:
        output.log[lead].by = progress.by
        output.log[lead].by_slot = run.buckets.slots[progress.by]
    return lead


@subroutine
def log_move(run: RunState, output: Output, time: float, what: int, node: int, source: int, target: int) -> int:
    index = log_entry(output, run.progress[0].number, time, what)
    if index != NO_ENTRY:
        entry = output.log[index]
        entry.node = node
        entry.source = source
        entry.target = target
    return index


@on_demand("the log of a network")
def _log_part(
    run: RunState, output: Output, row: int, lead: int, leads: bool, node: int, source: int, target: int
) -> None:
    """Log one of a transition's moves: in its `lead` entry, or in one that follows."""
    if leads and lead != NO_ENTRY:
        entry = output.log[lead]
        entry.node = node
        entry.source = source
        entry.target = target
    elif not leads:
        index = log_move(run, output, run.progress[0].next_time, row, node, source, target)
        if index != NO_ENTRY:
            output.log[index].follows = 1


@inlined
def shift(run: RunState, source: int, target: int, node: int) -> int:
    """Move the person at `node`, or one who has none, between slots or `NOWHERE`. Return their node, or `NOBODY`."""
    buckets = run.buckets
    living = run.mixing.living
    if living[source]:
        move(buckets, run.ties, living, node, target)
        return node
    if source != NOWHERE:
        buckets.counts[source] -= 1.0
    if living[target]:
        node = _give_birth(buckets, run.ties, run.stream, target)
        inherit(run.traits, node)
        return node
    if target != NOWHERE:
        buckets.counts[target] += 1.0
    return NOBODY


@inlined
def inherit(traits: Traits, node: int) -> None:
    """Give whoever is at a node the node's own values."""
    for trait in range(len(traits.parameters)):
        traits.now[node, trait] = traits.first[node, trait] if node < len(traits.first) else np.nan


@inlined
def move(buckets: Buckets, ties: Ties, living: Flags, node: int, target: int) -> None:
    """Put a living person in another slot. If that is removed, or `NOWHERE`, their node falls vacant."""
    if buckets.unsorted[0] and living[target]:
        recount(buckets, node, target)
        return
    refile(buckets, node, buckets.seats[node].level, target if living[target] else vacant(buckets))
    if not living[target]:
        if target != NOWHERE:
            buckets.counts[target] += 1.0
        if buckets.seats[node].fate == PRESENT:
            buckets.seats[node].fate = target
        if not ties.complete:
            count_in(ties, buckets, node, LEAVES)


@inlined
def lacks_room(run: RunState) -> bool:
    """Tell whether the births of one event, or a change of tie, could overflow an array."""
    buckets = run.buckets
    ties = run.ties
    births = run.rules.most_births
    if buckets.counts[vacant(buckets)] >= births:
        return ties.changeable and free_arcs(ties) < arcs_needed(ties, 0)
    return size(buckets) + births > len(buckets.slots) or free_arcs(ties) < arcs_needed(ties, births)


@on_demand("births on a network")
def _give_birth(buckets: Buckets, ties: Ties, stream: Ints, slot: int) -> int:
    inherits = buckets.counts[vacant(buckets)] > 0.0
    node = draw_uniformly(buckets, stream, vacant(buckets)) if inherits else add_vacant_node(buckets)
    refile(buckets, node, buckets.seats[node].level, slot)
    if not ties.complete:
        if inherits:
            count_in(ties, buckets, node, ARRIVES)
        elif ties.changeable:
            tie_changeable_newcomer(ties, buckets, stream, node)
        else:
            tie_newcomer(ties, buckets, stream, node)
    return node
