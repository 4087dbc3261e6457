"""Events by thinning: attempts come at a rate that is known to be too high, and a failed one only lets time pass.

An attempt along a link draws one person and one of their ties (Cota and Ferreira 2017), so its cost does not grow
with the network. It is *pushed* from the influencer or *pulled* by the influenced, whichever fails less often.

Hazards that are not linear in `contacts`, or that fall as it rises, are worked out person by person.
Each person's total is a leaf in a tree of sums. After an event, those who moved and those whom they influence are
looked at again; or everyone, if the event changed something on which all the hazards depend.
"""

import numpy as np

from peerflow.abm.run_state import FELT_BY_ALL, RunState
from peerflow.abm.sampling.composition_rejection import draw_by_level, draw_uniformly, size, vacant
from peerflow.abm.sampling.exposure import (
    columns_in,
    common_factor,
    contacts_by_ties,
    contacts_with_all,
    influence,
    layer_factor,
    sum_by_group,
    update_divisors,
    weight_in_layer,
)
from peerflow.abm.sampling.traits import EVERYONE, show
from peerflow.abm.ties.adjacency import arcs_at, is_in_layer
from peerflow.abm.ties.changing_ties import bound_rules
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.intrinsics import prefetch
from peerflow.jit.memory import clear
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import ROUNDING, evaluate, scale_of, total_and_fault
from peerflow.jit.xoshiro import below, uniform
from peerflow.model.arrays import Floats
from peerflow.model.sentinels import ANY_LAYER, NO_ROW, NOBODY, NOWHERE
from peerflow.runtime.streams import weighted

_TRIES = 3
"""At drawing a living neighbour by rejection."""


@subroutine
def update_rates(run: RunState) -> None:
    """Work out the rate of attempts in each channel. A bad rate is noted in `run.progress`."""
    rules = run.rules
    rates = run.channels.rates
    state = run.buckets.counts
    progress = run.progress[0]
    update_divisors(run.mixing, state)
    show(run, EVERYONE)
    if run.ties.complete:
        sum_by_group(run.mixing, state, run.channels.sums)
        for index, link in enumerate(rules.links):
            slot = rules.rows[link.row].focal
            rules.hazards.exposure[index] = contacts_with_all(
                run.mixing, run.channels.sums, link.term, link.group, slot
            )
        evaluate(rules.hazards, state, rates)
        clear(rates[len(rules.rows) :])
    else:
        evaluate(rules.coefficients, state, rates)
        any_personal, everyone = _set_aside_personal_rows(run)
        rates[-1] = _update_personal(run, everyone) if any_personal else 0.0
        _bound_links(run)
        if len(run.tie_rules.layers):
            bound_rules(run)
    for index, row in enumerate(rules.rows):
        if row.focal != NOWHERE:
            rates[index] = rates[index] * state[row.focal] if state[row.focal] > 0.0 else 0.0

    _, fault = total_and_fault(rates, scale_of(rules.hazards))
    if fault != NO_ROW and progress.bad_row == NO_ROW:
        link = min(fault - len(rules.rows), len(rules.links) - 1)
        progress.bad_row = fault if link < 0 else rules.links[link].row
        if is_of_rule(run, fault):
            progress.bad_row = fault - len(rules.links)
        progress.bad_rate = rates[fault]
    for index in range(1, len(rates)):
        rates[index] += rates[index - 1]


@inlined
def is_of_rule(run: RunState, channel: int) -> bool:
    return len(run.rules.rows) + len(run.rules.links) <= channel < len(run.channels.rates) - 1


@inlined
def total_rate(run: RunState) -> float:
    return run.channels.rates[-1]


@subroutine
def attempt(run: RunState) -> tuple[int, int]:
    """Return the row that fires, or `NO_ROW`; and the node of its focal person, or `NOBODY`.

    For the channel of a rule, nothing more is drawn here.
    """
    rules = run.rules
    channel = _first_above(run.channels.rates, uniform(run.stream) * total_rate(run))
    run.progress[0].channel = channel
    if channel < len(rules.rows):
        slot = rules.rows[channel].focal
        if slot == NOWHERE:
            return channel, NOBODY
        return channel, draw_uniformly(run.buckets, run.stream, slot)
    index = channel - len(rules.rows)
    if index >= len(rules.links):
        return (NO_ROW, NOBODY) if is_of_rule(run, channel) else _draw_personal(run)
    link = rules.links[index]
    slot = rules.rows[link.row].focal
    if run.channels.pushed[index]:
        node = _push(run, link.term, link.group, slot)
    else:
        node = _pull(run, link.term, link.group, slot)
    return NO_ROW if node == NOBODY else link.row, node


@inlined
def _first_above(sums: Floats, target: float) -> int:
    """A bisection, without branches."""
    first = 0
    width = len(sums)
    while width > 1:
        half = width // 2
        first += (sums[first + half - 1] <= target) * half
        width -= half
    return first


@inlined
def _set_aside_personal_rows(run: RunState) -> tuple[bool, bool]:
    """Clear the coefficients that thinning cannot use. Return whether there are any, and whether all people's
    hazards need a fresh look."""
    rules = run.rules
    rates = run.channels.rates
    personal = run.personal.rows
    any_personal = False
    everyone = run.progress[0].moved == FELT_BY_ALL
    for index, link in enumerate(rules.links):
        row = rules.rows[link.row]
        base = rates[link.row]
        coefficient = rates[len(rules.rows) + index]
        plain = not (row.curved or run.mixing.signed[link.term])
        usable = plain and 0.0 <= base < np.inf and 0.0 <= coefficient < np.inf
        if not (usable or personal[link.row]) and row.focal != NOWHERE and run.buckets.counts[row.focal] > 0.0:
            personal[link.row] = everyone = True  # It stays so for the rest of the run.
        any_personal |= personal[link.row]
        everyone |= personal[link.row] and row.communal
    if any_personal:
        for index, link in enumerate(rules.links):
            if personal[link.row]:
                rates[link.row] = rates[len(rules.rows) + index] = 0.0
    return any_personal, everyone


@inlined
def _bound_links(run: RunState) -> None:
    """Turn each link's coefficient into its rate of attempts."""
    rules = run.rules
    channels = run.channels
    buckets = run.buckets
    unit = run.ties.unit
    _survey_influence(run)
    factor = common_factor(run.mixing, run.ties, buckets)
    for index, link in enumerate(rules.links):
        slot = rules.rows[link.row].focal
        channel = len(rules.rows) + index
        if slot == NOWHERE or buckets.counts[slot] == 0.0 or channels.rates[channel] == 0.0:
            channels.rates[channel] = 0.0
            continue
        push = channels.supply[link.term, link.group] * unit
        # Under "share", the values of the arcs into anybody add up to 1.
        inward_reach = buckets.counts[slot] if run.ties.shared else buckets.reach[slot] * unit
        pull = channels.strongest[link.term, link.group] * inward_reach
        channels.pushed[index] = push <= pull
        layer = _layer_of(run, link.term)
        own_factor = factor if layer == ANY_LAYER else layer_factor(run.mixing, run.ties, buckets, layer)
        channels.rates[channel] *= own_factor * min(push, pull)


@inlined
def _layer_of(run: RunState, term: int) -> int:
    return run.mixing.layers[term] if run.ties.changeable else ANY_LAYER


@inlined
def _survey_influence(run: RunState) -> None:
    mixing = run.mixing
    channels = run.channels
    buckets = run.buckets
    groups = len(run.mixing.divisors)
    for term in range(len(mixing.weights)):
        for group in range(groups):
            channels.supply[term, group] = channels.strongest[term, group] = 0.0
        for theirs in range(groups):
            reach = top = 0.0
            for slot in range(theirs, vacant(buckets), groups):
                reach += mixing.weights[term, slot] * buckets.reach[slot]
                top = max(top, mixing.weights[term, slot] * (buckets.counts[slot] > 0.0))
            reach /= mixing.divisors[theirs]
            top /= mixing.divisors[theirs]
            channels.sums[term, theirs] = reach
            for group in columns_in(mixing.influenced, theirs):
                channels.supply[term, group] += mixing.matrix[group, theirs] * reach
                channels.strongest[term, group] = max(
                    channels.strongest[term, group], mixing.matrix[group, theirs] * top
                )


@inlined
def _push(run: RunState, term: int, group: int, slot: int) -> int:
    """Draw an influencer and an arc out of them. Return the node at its end, if the event happens there."""
    buckets = run.buckets
    ties = run.ties
    node, level = draw_by_level(buckets, run.stream, _draw_influential_slot(run, term, group))
    arcs = arcs_at(ties.outward, node)
    peak = ties.nodes[node].peak
    prefetch(arcs, 0)
    # The whole part of one number picks the arc, and the rest decides whether it carries.
    spot = uniform(run.stream) * ties.unit * (1 << level) / peak
    if spot >= len(arcs):
        return NOBODY
    arc = arcs[int(spot)]
    prefetch(buckets.seats, arc.node)  # On a large network, most of the time goes in waiting for memory.
    if buckets.slots[arc.node] != slot:
        return NOBODY
    felt = ties.nodes[arc.node].living_weight if ties.shared else 1.0
    layer = _layer_of(run, term)
    if layer != ANY_LAYER:
        if not is_in_layer(ties.outward, node, int(spot), layer):
            return NOBODY
        felt = weight_in_layer(ties, buckets, arc.node, layer) if ties.shared else 1.0
    needed = (spot - int(spot)) * peak * felt
    return arc.node if needed < arc.weight else NOBODY


@inlined
def _draw_influential_slot(run: RunState, term: int, group: int) -> int:
    mixing = run.mixing
    reach = run.buckets.reach
    target = uniform(run.stream) * run.channels.supply[term, group]
    chosen = 0
    for theirs in columns_in(mixing.influencing, group):
        share = mixing.matrix[group, theirs] * run.channels.sums[term, theirs]
        if share > 0.0:
            chosen = theirs
            if target < share:
                break
            target -= share
    target *= mixing.divisors[chosen] / mixing.matrix[group, chosen]
    for slot in range(chosen, len(reach) - 1, len(mixing.divisors)):
        share = mixing.weights[term, slot] * reach[slot]
        if share > 0.0:
            chosen = slot
            if target < share:
                break
            target -= share
    return chosen


@inlined
def _pull(run: RunState, term: int, group: int, slot: int) -> int:
    """Draw a person in `slot` and an arc into them. Return their node if the event happens, or `NOBODY`."""
    buckets = run.buckets
    ties = run.ties
    needed = run.channels.strongest[term, group]
    if ties.shared:
        node = draw_uniformly(buckets, run.stream, slot)
        if not ties.nodes[node].living_arcs:
            return NOBODY
        layer = _layer_of(run, term)
        source = _draw_living_neighbour(run, node) if layer == ANY_LAYER else _draw_in_layer(run, node, layer)
        if source == NOBODY:
            return NOBODY
        needed *= uniform(run.stream)
    else:
        node, level = draw_by_level(buckets, run.stream, slot)
        arcs = arcs_at(ties.inward, node)
        peak = ties.nodes[node].peak
        spot = uniform(run.stream) * ties.unit * (1 << level) / peak
        if spot >= len(arcs) or not is_in_layer(ties.inward, node, int(spot), _layer_of(run, term)):
            return NOBODY
        source = arcs[int(spot)].node
        needed *= (spot - int(spot)) * peak / arcs[int(spot)].weight
    return node if needed < influence(run.mixing, term, group, buckets.slots[source]) else NOBODY


@inlined
def _draw_living_neighbour(run: RunState, node: int) -> int:
    """Return a living influencer, with a probability in proportion to their arc's weight."""
    arcs = arcs_at(run.ties.inward, node)
    slots = run.buckets.slots
    living = run.mixing.living
    for _ in range(_TRIES):  # Where weights are alike and few have died, this saves going through them all.
        arc = arcs[below(run.stream, len(arcs))]
        if living[slots[arc.node]] and uniform(run.stream) * run.ties.heaviest < arc.weight:
            return arc.node
    target = uniform(run.stream) * run.ties.nodes[node].living_weight
    chosen = 0
    for arc in arcs:
        if living[slots[arc.node]]:
            chosen = arc.node
            target -= arc.weight
            if target < 0.0:
                break
    return chosen


@on_demand("layers")
def _draw_in_layer(run: RunState, node: int, layer: int) -> int:
    """The same among a layer's arcs, or `NOBODY` if there is none."""
    total = 0.0
    chosen = NOBODY
    for index, arc in enumerate(arcs_at(run.ties.inward, node)):
        if is_in_layer(run.ties.inward, node, index, layer) and run.mixing.living[run.buckets.slots[arc.node]]:
            total += arc.weight
            if uniform(run.stream) * total < arc.weight:
                chosen = arc.node
    return chosen


@on_demand("hazards that are nonlinear in contacts")
def _update_personal(run: RunState, everyone: bool) -> float:
    """Bring the tree up to date, and return its total."""
    tree = run.personal.tree
    leaves = len(run.personal.tree) // 2
    if everyone:
        for node in range(leaves):
            tree[leaves + node] = _hazards_of(run, node) if node < size(run.buckets) else 0.0
        for branch in range(leaves - 1, 0, -1):
            tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
    else:
        for node in run.personal.moved[: run.progress[0].moved]:
            _set_leaf(tree, node, _hazards_of(run, node))
            for arc in arcs_at(run.ties.outward, node):
                _set_leaf(tree, arc.node, _hazards_of(run, arc.node))
    return tree[1]


@on_demand("hazards that are nonlinear in contacts")
def _draw_personal(run: RunState) -> tuple[int, int]:
    """Return a row and the node of the person to whom it happens. Rounding may leave `NO_ROW` to choose."""
    tree = run.personal.tree
    leaves = len(run.personal.tree) // 2
    target = uniform(run.stream) * tree[1]
    branch = 1
    while branch < leaves:
        branch *= 2
        if target >= tree[branch] and tree[branch + 1] > 0.0:
            target -= tree[branch]
            branch += 1
    node = branch - leaves
    total = _hazards_of(run, node)
    row = weighted(run.stream, run.personal.hazards, total) if total > 0.0 else NO_ROW
    return row, node


@subroutine
def _hazards_of(run: RunState, node: int) -> float:
    """Write a person's hazards, and return their sum. A bad one is noted in `run.progress`."""
    rules = run.rules
    personal = run.personal
    slot = run.buckets.slots[node]
    concerned = False
    for index, link in enumerate(rules.links):
        if personal.rows[link.row] and rules.rows[link.row].focal == slot:
            felt = contacts_by_ties(run.mixing, run.ties, run.buckets, node, link.term, link.group)
            rules.hazards.exposure[index] = felt
            concerned = True
    if not concerned:
        return 0.0
    show(run, node)
    evaluate(rules.hazards, run.buckets.counts, personal.hazards)
    total = 0.0
    for row in range(len(rules.rows)):
        hazard = personal.hazards[row] if personal.rows[row] and rules.rows[row].focal == slot else 0.0
        if not -ROUNDING <= hazard < np.inf:
            run.progress[0].bad_row = row
            run.progress[0].bad_rate = hazard
        personal.hazards[row] = max(hazard, 0.0)
        total += personal.hazards[row]
    return total


@inlined
def _set_leaf(tree: Floats, node: int, value: float) -> None:
    branch = len(tree) // 2 + node
    if tree[branch] != value:
        tree[branch] = value
        while branch > 1:
            branch //= 2
            tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
