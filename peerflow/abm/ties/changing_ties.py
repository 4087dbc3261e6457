"""Rules for ties, and observed changes, during a run.

A rule has a channel for each group of its first person. As along a link, an attempt to drop a tie draws one person by
their level and then one of their arcs, from whichever end fails less often.
"""

import numpy as np

from peerflow.abm.run_state import FELT_BY_ALL, RunState
from peerflow.abm.sampling.composition_rejection import draw_by_level, draw_uniformly, size, vacant
from peerflow.abm.sampling.traits import suits
from peerflow.abm.ties.adjacency import arcs_at, is_in_layer, layer_at
from peerflow.abm.ties.arc_edits import CHANGING_TIES, find_arc, look_ahead_to, set_tie
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import as_index
from peerflow.jit.on_demand import on_demand
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.sentinels import ANY_LAYER, NO_ENTRY, NOBODY, NOT_FOUND
from peerflow.runtime.output import LOST, MADE, REWEIGHTED, Output, log_entry

OBSERVED = -1
"""In place of a rule."""
_TRIES = 32
"""At drawing a stranger, before all nodes are gone through to see whether any is left."""


@on_demand(CHANGING_TIES)
def bound_rules(run: RunState) -> None:
    """Turn the rate in each rule's channels into that of attempts."""
    rules = run.tie_rules
    buckets = run.buckets
    groups = len(run.mixing.divisors)
    first = len(run.rules.rows) + len(run.rules.links)
    for rule in range(len(rules.layers)):
        from_second = _total(buckets.reach, rules.second[rule], 0, 1)
        for group in range(groups):
            channel = rule * groups + group
            tries = _total(buckets.counts, rules.first[rule], group, groups)
            if rules.drops[rule] and tries > 0.0:
                from_first = _total(buckets.reach, rules.first[rule], group, groups)
                # Under "share", a level bounds only the arcs that go out.
                rules.from_first[channel] = from_first < from_second and not (run.ties.directed and run.ties.shared)
                tries = from_first if rules.from_first[channel] else from_second
            run.channels.rates[first + channel] = run.channels.rates[first + channel] * tries if tries > 0.0 else 0.0


@on_demand(CHANGING_TIES)
def attempt_rule(run: RunState, output: Output, channel: int) -> bool:
    """Return whether any tie has changed. `channel` counts from the first of the rules."""
    rules = run.tie_rules
    ties = run.ties
    groups = len(run.mixing.divisors)
    rule = channel // groups
    layer = rules.layers[rule]
    weight = ties.new_weight
    old = NOBODY
    if rules.drops[rule]:
        person, old, place = _draw_tie(run, rule, channel % groups)
        if person == NOBODY:
            return False
        arcs = ties.inward if rules.from_first[channel] else ties.outward
        weight = arcs.pool[place].weight
        layer = layer_at(arcs, place)
        look_ahead_to(ties, run.buckets, person)
        look_ahead_to(ties, run.buckets, old)
    else:
        slot = _draw_slot(run, run.buckets.counts, rules.first[rule], channel % groups, groups)
        person = draw_uniformly(run.buckets, run.stream, slot)
    if len(run.traits.parameters) > 0 and not suits(run, len(run.rules.rows) + channel, person):
        return False
    new = _draw_stranger(run, rule, person, rules.layers[rule]) if rules.adds[rule] else NOBODY
    if rules.adds[rule] and new == NOBODY:
        return False
    if old != NOBODY:
        _change(run, output, rule, old, person, layer, 0.0)
    if new != NOBODY:
        _change(run, output, rule, new, person, len(ties.layers) - 1 if layer == ANY_LAYER else layer, weight)
    _note_who_feels_it(run, person, old, new)
    return True


@inlined
def _draw_tie(run: RunState, rule: int, group: int) -> tuple[int, int, int]:
    """Return the first person, the second, and the arc's place in its pool; or `NOBODY` if the attempt fails."""
    rules = run.tie_rules
    buckets = run.buckets
    groups = len(run.mixing.divisors)
    from_first = rules.from_first[rule * groups + group]
    if from_first:
        slot = _draw_slot(run, buckets.reach, rules.first[rule], group, groups)
    else:
        slot = _draw_slot(run, buckets.reach, rules.second[rule], 0, 1)
    node, level = draw_by_level(buckets, run.stream, slot)
    arcs = run.ties.inward if from_first else run.ties.outward
    index = int(uniform(run.stream) * (1 << level))
    if index >= arcs.spans[node].degree or not is_in_layer(arcs, node, index, rules.layers[rule]):
        return NOBODY, NOBODY, 0
    place = arcs.spans[node].start + index
    other = as_index(arcs.pool[place].node)
    person, second = (as_index(node), other) if from_first else (other, as_index(node))
    own = buckets.slots[person]
    theirs = buckets.slots[second]
    if not (rules.first[rule, own] and own % groups == group and rules.second[rule, theirs]):
        return NOBODY, NOBODY, 0
    fits_both_ways = not run.ties.directed and rules.first[rule, theirs] and rules.second[rule, own]
    if fits_both_ways and uniform(run.stream) < 0.5:
        return NOBODY, NOBODY, 0
    return person, second, place


@inlined
def _draw_stranger(run: RunState, rule: int, person: int, layer: int) -> int:
    """Return somebody whom the rule can add and who has no tie to the person in the layer, or `NOBODY`.

    Those who are cut off neither add anybody nor are added.
    """
    if run.ties.nodes[person].cut_off:
        return NOBODY
    buckets = run.buckets
    added = run.tie_rules.added[rule]
    people = _total(buckets.counts, added, 0, 1)
    if people <= run.ties.inward.spans[person].degree + 1 and people <= _taken(run, added, person, layer):
        return NOBODY
    cut_off_drawn = 0
    while True:
        other = as_index(draw_uniformly(buckets, run.stream, _draw_slot(run, buckets.counts, added, 0, 1)))
        look_ahead_to(run.ties, buckets, other)
        if run.ties.nodes[other].cut_off:
            cut_off_drawn += 1
            if cut_off_drawn == _TRIES and people <= _taken(run, added, person, layer) + _cut_off_among(run, added):
                return NOBODY
        elif other != person and find_arc(run.ties.inward, person, other, layer) == NOT_FOUND:
            return other


@inlined
def _cut_off_among(run: RunState, members: Flags) -> int:
    people = 0
    for node in range(size(run.buckets)):
        people += run.ties.nodes[node].cut_off * members[run.buckets.slots[node]]
    return people


@inlined
def _taken(run: RunState, added: Flags, person: int, layer: int) -> int:
    """Return how many of those who can be added are the person, or tied to them already."""
    taken = int(added[run.buckets.slots[person]])
    for index, arc in enumerate(arcs_at(run.ties.inward, person)):
        taken += added[run.buckets.slots[arc.node]] and find_arc(run.ties.inward, person, arc.node, layer) == index
    return taken


@inlined
def _total(amounts: Floats, members: Flags, first: int, stride: int) -> float:
    total = 0.0
    for slot in range(first, len(members), stride):
        total += amounts[slot] * members[slot]
    return total


@inlined
def _draw_slot(run: RunState, amounts: Floats, members: Flags, first: int, stride: int) -> int:
    target = uniform(run.stream) * _total(amounts, members, first, stride)
    chosen = first
    for slot in range(first, vacant(run.buckets), stride):
        if members[slot] and amounts[slot] > 0.0:
            chosen = slot
            target -= amounts[slot]
            if target < 0.0:
                break
    return chosen


@inlined
def next_change_time(run: RunState) -> float:
    index = run.ties.totals[0].next_change
    return run.ties.changes[index].time if index < len(run.ties.changes) else np.inf


@inlined
def follow_observed_change(run: RunState, output: Output) -> None:
    """The run must be at its time."""
    totals = run.ties.totals[0]
    change = run.ties.changes[totals.next_change]
    totals.next_change += 1
    if run.ties.nodes[change.source].cut_off or run.ties.nodes[change.target].cut_off:
        return
    _change(run, output, OBSERVED, change.source, change.target, change.layer, change.weight)
    _note_who_feels_it(run, change.target, change.source, NOBODY)


@inlined
def _change(run: RunState, output: Output, rule: int, source: int, target: int, layer: int, weight: float) -> None:
    before = set_tie(run.ties, run.buckets, source, target, layer, weight)
    if weight == before:
        return
    progress = run.progress[0]
    run.ties.totals[0].made += before == 0.0
    run.ties.totals[0].lost += weight == 0.0
    index = log_entry(output, progress.number, progress.time if rule == OBSERVED else progress.next_time, rule)
    if index != NO_ENTRY:
        output.log[index].tie = LOST if weight == 0.0 else MADE if before == 0.0 else REWEIGHTED
        output.log[index].node = target
        output.log[index].by = source


@inlined
def _note_who_feels_it(run: RunState, person: int, second: int, third: int) -> None:
    moved = 0
    for node in (as_index(person), as_index(second), as_index(third)):
        if node != NOBODY:
            run.personal.moved[moved] = node
            moved += 1
    lacks_given = False  # Under "count", the ties as they stand then set the strength of all.
    for layer in run.ties.layers:
        lacks_given |= layer.living_weight > 1e9 * layer.given_weight
    is_counted = not (run.ties.shared or run.mixing.per_tie)
    run.progress[0].moved = FELT_BY_ALL if lacks_given and is_counted else moved


@on_demand("counting ties")
def measure_ties(run: RunState, measures: Ints) -> None:
    """Write the first few of `TIE_MEASURES`."""
    totals = run.ties.totals[0]
    arcs_of_tie = 1 if run.ties.directed else 2
    measures[0] = totals.living_arcs // arcs_of_tie
    if len(measures) == 1:
        return
    measures[1] = totals.made
    measures[2] = totals.lost
    slots = run.buckets.slots
    mixing = run.mixing
    alike = 0
    for node in range(size(run.buckets)):
        for arc in arcs_at(run.ties.outward, node):
            are_living = mixing.living[slots[node]] and mixing.living[slots[arc.node]]
            alike += are_living and mixing.using[slots[node]] == mixing.using[slots[arc.node]]
    measures[3] = alike // arcs_of_tie
