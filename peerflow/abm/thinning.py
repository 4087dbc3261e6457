"""Events by thinning: attempts come at a rate that is known to be too high, and a failed one only lets time pass.

An attempt along a link draws one person and one of their ties (Cota and Ferreira 2017), so its cost does not grow
with the network. It is *pushed* from the influencer or *pulled* by the influenced, whichever fails less often.
"""

import numpy as np

from peerflow.abm.composition_rejection import draw_by_level, draw_uniformly, vacant
from peerflow.abm.exposure import common_factor, contacts_with_all, influence, sum_by_group, update_divisors
from peerflow.abm.run_state import RunState
from peerflow.abm.sum_tree import draw_personal, update_personal
from peerflow.abm.ties import arcs_at
from peerflow.abm.traits import EVERYONE, show
from peerflow.jit.compiler import inlined
from peerflow.jit.intrinsics import prefetch
from peerflow.jit.rates import evaluate, scale_of, total_and_fault
from peerflow.jit.xoshiro import below, uniform


@inlined
def update_rates(world: RunState) -> float:
    """Work out the rate of attempts in each channel, and return the total. A bad rate is noted in `world.progress`."""
    rules, rates, state, progress = world.rules, world.channels.rates, world.buckets.counts, world.progress[0]
    update_divisors(world.mixing, state)
    show(world, EVERYONE)
    if world.ties.complete:
        sum_by_group(world.mixing, state, world.channels.sums)
        for index, link in enumerate(rules.links):
            slot = rules.rows[link.row].focal
            rules.hazards.exposure[index] = contacts_with_all(
                world.mixing, world.channels.sums, link.term, link.group, slot
            )
        evaluate(rules.hazards, state, rates)
        rates[len(rules.rows) :] = 0.0
    else:
        evaluate(rules.coefficients, state, rates)
        any_personal, everyone = _set_aside_personal_rows(world)
        rates[-1] = update_personal(world, everyone) if any_personal else 0.0
        _bound_links(world)
    for index, row in enumerate(rules.rows):
        if row.focal >= 0:
            rates[index] = rates[index] * state[row.focal] if state[row.focal] > 0.0 else 0.0

    total, fault = total_and_fault(rates, scale_of(rules.hazards))
    if fault >= 0 and progress.bad_row < 0:
        link = min(fault - len(rules.rows), len(rules.links) - 1)
        progress.bad_row, progress.bad_rate = fault if link < 0 else rules.links[link].row, rates[fault]
    for index in range(1, len(rates)):
        rates[index] += rates[index - 1]
    return total


@inlined
def attempt(world: RunState) -> tuple[int, int]:
    """Return the row that fires, or -1; and the node of its focal person, or -1."""
    rules, rates = world.rules, world.channels.rates
    target, channel, width = uniform(world.stream) * rates[-1], 0, len(rates)
    while width > 1:  # A bisection, without branches.
        channel += (rates[channel + width // 2 - 1] <= target) * (width // 2)
        width -= width // 2
    world.progress[0].channel = channel
    if channel < len(rules.rows):
        slot = rules.rows[channel].focal
        return channel, draw_uniformly(world.buckets, world.stream, slot) if slot >= 0 else -1
    if channel == len(rates) - 1:
        return draw_personal(world)
    link = rules.links[channel - len(rules.rows)]
    slot = rules.rows[link.row].focal
    if world.channels.pushed[channel - len(rules.rows)]:
        node = _push(world, link.term, link.group, slot)
    else:
        node = _pull(world, link.term, link.group, slot)
    return link.row if node >= 0 else -1, node


@inlined
def _set_aside_personal_rows(world: RunState) -> tuple[bool, bool]:
    """Clear the coefficients that thinning cannot use. Return whether there are any, and whether all people's
    hazards need a fresh look."""
    rules, rates, personal = world.rules, world.channels.rates, world.personal.rows
    any_personal, everyone = False, world.progress[0].moved < 0
    for index, link in enumerate(rules.links):
        row, base, coefficient = rules.rows[link.row], rates[link.row], rates[len(rules.rows) + index]
        plain = not (row.curved or world.mixing.signed[link.term])
        usable = plain and 0.0 <= base < np.inf and 0.0 <= coefficient < np.inf
        if not (usable or personal[link.row]) and row.focal >= 0 and world.buckets.counts[row.focal] > 0.0:
            personal[link.row] = everyone = True  # It stays so for the rest of the run.
        any_personal |= personal[link.row]
        everyone |= personal[link.row] and row.communal
    if any_personal:
        for index, link in enumerate(rules.links):
            if personal[link.row]:
                rates[link.row] = rates[len(rules.rows) + index] = 0.0
    return any_personal, everyone


@inlined
def _bound_links(world: RunState) -> None:
    """Turn each link's coefficient into its rate of attempts."""
    rules, channels, buckets, unit = world.rules, world.channels, world.buckets, world.ties.unit
    _survey_influence(world)
    factor = common_factor(world.mixing, world.ties, buckets)
    for index, link in enumerate(rules.links):
        slot, channel = rules.rows[link.row].focal, len(rules.rows) + index
        if slot < 0 or buckets.counts[slot] == 0.0 or channels.rates[channel] == 0.0:
            channels.rates[channel] = 0.0
            continue
        push = channels.supply[link.term, link.group] * unit
        # Under "share", the values of the arcs into anybody add up to 1.
        pull = channels.strongest[link.term, link.group] * (
            buckets.counts[slot] if world.ties.shared else buckets.reach[slot] * unit
        )
        channels.pushed[index] = push <= pull
        channels.rates[channel] *= factor * min(push, pull)


@inlined
def _survey_influence(world: RunState) -> None:
    mixing, channels, buckets, groups = world.mixing, world.channels, world.buckets, len(world.mixing.divisors)
    for term in range(len(mixing.weights)):
        for group in range(groups):
            channels.supply[term, group] = channels.strongest[term, group] = 0.0
        for theirs in range(groups):
            reach = top = 0.0
            for slot in range(theirs, vacant(buckets), groups):
                reach += mixing.weights[term, slot] * buckets.reach[slot]
                top = max(top, mixing.weights[term, slot] * (buckets.counts[slot] > 0.0))
            reach, top = reach / mixing.divisors[theirs], top / mixing.divisors[theirs]
            channels.sums[term, theirs] = reach
            for group in range(groups):
                channels.supply[term, group] += mixing.matrix[group, theirs] * reach
                channels.strongest[term, group] = max(
                    channels.strongest[term, group], mixing.matrix[group, theirs] * top
                )


@inlined
def _push(world: RunState, term: int, group: int, slot: int) -> int:
    """Draw an influencer and an arc out of them. Return the node at its end if the event happens there, or -1."""
    buckets, ties = world.buckets, world.ties
    node, level = draw_by_level(buckets, world.stream, _draw_influential_slot(world, term, group))
    arcs, peak = arcs_at(ties.outward, node), ties.nodes[node].peak
    prefetch(arcs, 0)
    # The whole part of one number picks the arc, and the rest decides whether it carries.
    spot = uniform(world.stream) * ties.unit * (1 << level) / peak
    if spot >= len(arcs):
        return -1
    arc = arcs[int(spot)]
    prefetch(buckets.seats, arc.node)  # On a large network, most of the time goes in waiting for memory.
    if buckets.slots[arc.node] != slot:
        return -1
    needed = (spot - int(spot)) * peak * (ties.nodes[arc.node].living_weight if ties.shared else 1.0)
    return arc.node if needed < arc.weight else -1


@inlined
def _draw_influential_slot(world: RunState, term: int, group: int) -> int:
    mixing, reach = world.mixing, world.buckets.reach
    target, chosen = uniform(world.stream) * world.channels.supply[term, group], 0
    for theirs in range(len(mixing.divisors)):
        share = mixing.matrix[group, theirs] * world.channels.sums[term, theirs]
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
def _pull(world: RunState, term: int, group: int, slot: int) -> int:
    """Draw a person in `slot` and an arc into them. Return their node if the event happens, or -1."""
    buckets, ties, needed = world.buckets, world.ties, world.channels.strongest[term, group]
    if ties.shared:
        node = draw_uniformly(buckets, world.stream, slot)
        if not ties.nodes[node].living_arcs:
            return -1
        source = _draw_living_neighbour(world, node)
        needed *= uniform(world.stream)
    else:
        node, level = draw_by_level(buckets, world.stream, slot)
        arcs, peak = arcs_at(ties.inward, node), ties.nodes[node].peak
        spot = uniform(world.stream) * ties.unit * (1 << level) / peak
        if spot >= len(arcs):
            return -1
        source = arcs[int(spot)].node
        needed *= (spot - int(spot)) * peak / arcs[int(spot)].weight
    return node if needed < influence(world.mixing, term, group, buckets.slots[source]) else -1


@inlined
def _draw_living_neighbour(world: RunState, node: int) -> int:
    """Return a living influencer, with a chance in proportion to their arc's weight."""
    arcs, slots, living = arcs_at(world.ties.inward, node), world.buckets.slots, world.mixing.living
    for _ in range(3):  # Where weights are alike and few have died, this saves going through them all.
        arc = arcs[below(world.stream, len(arcs))]
        if living[slots[arc.node]] and uniform(world.stream) * world.ties.heaviest < arc.weight:
            return arc.node
    target, chosen = uniform(world.stream) * world.ties.nodes[node].living_weight, 0
    for arc in arcs:
        if living[slots[arc.node]]:
            chosen, target = arc.node, target - arc.weight
            if target < 0.0:
                break
    return chosen
