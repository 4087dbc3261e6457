"""The right-hand side of the pair equations. Whatever a rate reads of the whole community is taken at its mean."""

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.rates import evaluate, evaluate_at, scale_of
from peerflow.model.arrays import Floats
from peerflow.model.sentinels import NO_ROW, NOWHERE
from peerflow.ode.pairs.node_states import BYSTANDER, FOCAL, MOVES, REFILL, REPLACED, VACATES
from peerflow.ode.pairs.pair_system import PairSystem
from peerflow.ode.pairs.tie_terms import add_flux, change_ties, feel_ties, weight_among_the_living

_NEGLIGIBLE = 1e-9
_FEW_VACANCIES = 0.01
"""As a share of the nodes. With fewer, a vacancy is so brief that most count as being filled at once."""
_BALANCED = 1e-6
"""Births that exceed deaths by a smaller share do so only by rounding."""


@inlined
def pair_slopes(system: PairSystem, vector: Floats, slope: Floats) -> None:
    """The time must have been set in the system's rates. Its `verdict` then says whether the result makes sense."""
    apply_generator(system, vector, vector, slope, None, None)


@subroutine
def apply_generator(
    system: PairSystem, vector: Floats, moved: Floats, slope: Floats, lost: Floats | None, lost_of_ties: Floats | None
) -> None:
    """Write the slopes of the chances in `moved`, which are linear in them, under the hazards that `vector` gives.

    What their sums lose to rounding is added to `lost`, of which `lost_of_ties` is the ties' part.
    """
    work = system.work
    joint = vector[system.first_tie :]
    system.verdict[0].bad_row = NO_ROW
    count_people(system, vector, work.counts)
    _weigh_influences(system)
    for link in range(work.felt.shape[1]):
        clear(work.felt[:, link])
    for node in range(len(work.living)):
        for link in range(work.living.shape[1]):
            work.living[node, link] = 0.0
            work.lonely[node, link] = 1.0
    feel_ties(system, joint)
    _find_hazards(system, vector, _common_factor(system, joint))
    refill = _turn_over(system)
    _change_nodes(system, moved, slope, lost, refill)
    change_ties(system, joint, moved[system.first_tie :], slope[system.first_tie :], lost_of_ties)


@subroutine
def count_people(system: PairSystem, vector: Floats, counts: Floats) -> None:
    """Write the people in each slot, and last the vacancies."""
    slots = system.nodes.slots
    for slot in range(len(counts) - 1):
        counts[slot] = 0.0 if system.mixture.living[slot] else vector[slot]
    counts[-1] = 0.0
    for node, kind in enumerate(system.nodes.kinds):
        for state in range(slots.shape[1]):
            counts[slots[kind, state]] += vector[system.first_node + node * slots.shape[1] + state]
    for slot in range(len(counts)):
        counts[slot] = max(counts[slot], 0.0)


@inlined
def _weigh_influences(system: PairSystem) -> None:
    work = system.work
    mixture = system.mixture
    groups = len(work.divisors)
    slots = len(work.born)
    evaluate_at(system.rates, mixture.weights_address, work.counts, work.contact_weights)
    for group in range(groups):
        members = 0.0
        for slot in range(group, slots, groups):
            members += work.counts[slot] * mixture.living[slot]
        work.divisors[group] = 1.0 if mixture.per_tie else scale_of(system.rates)
        if mixture.per_head:
            work.divisors[group] = max(members, 1.0)
    for kind, links in enumerate(system.nodes.link_counts):
        for number in range(links):
            link = system.nodes.links[kind, number]
            for theirs in range(len(system.nodes.slots)):
                for state, slot in enumerate(system.nodes.slots[theirs]):
                    if slot < slots:
                        weight = work.contact_weights[link.term * slots + slot] / work.divisors[slot % groups]
                        work.influences[kind, number, theirs, state] = (
                            mixture.matrix[link.group, slot % groups] * weight
                        )


@inlined
def _common_factor(system: PairSystem, joint: Floats) -> float:
    """Return what turns a sum of influences into anybody's `contacts`, but for the "share" of their own ties."""
    if system.mixture.per_tie:
        return 1.0
    people = len(system.nodes.kinds) - system.work.counts[-1]
    others = max(people - 1.0, 0.0)
    if system.mixture.shared:
        return others
    weight = weight_among_the_living(system, joint)
    return others * people / weight if weight > 0.0 else 0.0


@inlined
def _find_hazards(system: PairSystem, vector: Floats, factor: float) -> None:
    """Write each node's hazards for the rows whose focal person it may be, and its pulls; and each row's flow."""
    work = system.work
    nodes = system.nodes
    states = nodes.slots.shape[1]
    channels = nodes.channels.shape[1]
    _evaluate_for(system, len(nodes.kinds))
    for row, focal in enumerate(system.focals):
        work.flows[row] = work.coefficients[row] if focal == NOWHERE else 0.0
        _check(system, row, work.flows[row] / len(nodes.kinds), 1.0)
    for node, kind in enumerate(nodes.kinds):
        if len(system.personal):
            _evaluate_for(system, node)
        for number in range(channels):
            channel = nodes.channels[kind, number]
            if channel.role != FOCAL:
                continue
            is_empty = work.counts[nodes.slots[kind, channel.source]] == 0.0
            hazard = _finite_if(is_empty, work.coefficients[channel.row])
            for link in range(channel.first_link, channel.end_link):
                coefficient = _finite_if(is_empty, work.coefficients[nodes.links[kind, link].coefficient])
                pull = coefficient * factor * _own_factor(system, node, link)
                work.own[node, channels + link] = pull
                hazard += pull * work.felt[node, link]
            chance = vector[system.first_node + node * states + channel.source]
            work.own[node, number] = hazard
            work.flows[channel.row] += chance * hazard
            _check(system, channel.row, hazard, chance)


@inlined
def _own_factor(system: PairSystem, node: int, link: int) -> float:
    """Under "share", return the mean of 1 over a node's weight of living ties, given that some one of them lives."""
    if not system.mixture.shared:
        return 1.0
    if system.nodes.has_vacancies:
        weight = system.work.living[node, link]
        return (1.0 - system.work.lonely[node, link]) / weight if weight > 0.0 else 0.0
    weight = system.ties.felt_weights[node]
    return 1.0 / weight if weight > 0.0 else 0.0


@inlined
def _finite_if(is_empty: bool, value: float) -> float:
    """A rate that is divided by an empty source gives nobody a hazard."""
    return 0.0 if is_empty and not abs(value) < np.inf else value


@inlined
def _check(system: PairSystem, row: int, hazard: float, chance: float) -> None:
    if not -_NEGLIGIBLE <= hazard * max(chance, 0.0) < np.inf:
        system.verdict[0].bad_row = row
        system.verdict[0].bad_rate = hazard


@inlined
def _evaluate_for(system: PairSystem, node: int) -> None:
    """Write the coefficients with a node's own values. One past the last has the shared ones."""
    rates = system.rates
    groups = len(system.work.divisors)
    for trait, parameter in enumerate(system.personal):
        own = system.traits[node, trait] if node < len(system.traits) else np.nan
        for group in range(groups):
            shared = rates.constants[(FIRST_PARAMETER + parameter) * groups + group]
            rates.exposure[system.first_trait + 2 * trait * groups + group] = shared if np.isnan(own) else own
    evaluate(rates, system.work.counts, system.work.coefficients)


@inlined
def _turn_over(system: PairSystem) -> float:
    """Share those who die or are born among the targets. Return the rate at which a vacancy is filled."""
    work = system.work
    nodes = system.nodes
    clear(work.born)
    births = deaths = 0.0
    for index in range(len(nodes.births)):
        work.born[nodes.births[index, 1]] += work.flows[nodes.births[index, 0]]
        births += work.flows[nodes.births[index, 0]]
    for row, dying in enumerate(nodes.deaths):
        deaths += dying * work.flows[row]
    vacancies = work.counts[-1]
    few = _FEW_VACANCIES * len(nodes.kinds)
    refill = births / (vacancies + few)
    excess = refill * few - deaths
    replaced = refill * few / deaths if excess < -1e-12 * births else 1.0
    is_short = excess > _BALANCED * births
    system.verdict[0].is_outgrown = is_short and vacancies < _BALANCED
    if is_short and vacancies > 0.0:
        refill += excess / vacancies
    if not births > 0.0:
        replaced = 0.0
    for number, target in enumerate(nodes.targets):
        if target.role == VACATES:
            work.shares[number] = 1.0 - replaced
        elif target.role != MOVES:
            share = work.born[target.slot] / births if births > 0.0 else 0.0
            work.shares[number] = share * replaced if target.role == REPLACED else share
    return refill


@inlined
def _change_nodes(system: PairSystem, vector: Floats, slope: Floats, lost: Floats | None, refill: float) -> None:
    """Write the slopes of all but the ties, and the hazards that the whole community sets."""
    work = system.work
    nodes = system.nodes
    clear(slope[: system.first_tie])
    for row, flow in enumerate(work.flows):
        slope[len(work.born) + row] = flow
        for entry in range(system.changes.slots.shape[1]):
            slope[system.changes.slots[row, entry]] += system.changes.amounts[row, entry] * flow
    for node, kind in enumerate(nodes.kinds):
        first = system.first_node + node * nodes.slots.shape[1]
        for number in range(nodes.channels.shape[1]):
            channel = nodes.channels[kind, number]
            if channel.role == BYSTANDER:
                people = work.counts[nodes.slots[kind, channel.source]]
                work.own[node, number] = work.flows[channel.row] / people if people > 0.0 else 0.0
            elif channel.role == REFILL:
                work.own[node, number] = refill
            flux = work.own[node, number] * vector[first + channel.source]
            for target in range(channel.first_target, channel.end_target):
                add_flux(slope, lost, first + channel.source, -work.shares[target] * flux, 1)
                add_flux(slope, lost, first + nodes.targets[target].state, work.shares[target] * flux, 1)
