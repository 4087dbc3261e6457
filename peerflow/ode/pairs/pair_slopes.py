"""The right-hand side of the pair equations. Whatever a rate reads of the whole community is taken at its mean.

The closure is that a person's neighbours are independent, given that person's state (Sharkey 2008). So a hazard, given
the other end of one tie, is the person's mean hazard with that tie's mean influence replaced by its actual one.
"""

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.rates import evaluate, evaluate_at, scale_of
from peerflow.jit.simd import Pack, add_to, choose, larger, load, repeat, store
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NO_ROW, NOWHERE
from peerflow.ode.pairs.node_states import BYSTANDER, FOCAL, MOVES, REFILL, REPLACED, VACATES
from peerflow.ode.pairs.pair_system import LANES, PairSystem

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
    """Write the slopes of the probabilities in `moved`, which are linear in them, under the hazards of `vector`.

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
    _feel_ties(system, joint)
    _find_hazards(system, vector, _common_factor(system, joint))
    refill = _turn_over(system)
    _change_nodes(system, moved, slope, lost, refill)
    _change_ties(system, joint, moved[system.first_tie :], slope[system.first_tie :], lost_of_ties)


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
    clear(work.divisors)
    for slot in range(slots):
        work.divisors[mixture.pools[slot % groups]] += work.counts[slot] * mixture.living[slot]
    for group in range(groups):
        if mixture.per_head:
            work.divisors[group] = max(work.divisors[mixture.pools[group]], 1.0)
        else:
            work.divisors[group] = 1.0 if mixture.per_tie else scale_of(system.rates)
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
    weight = _weight_among_the_living(system, joint)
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
                _add_flux(slope, lost, first + channel.source, -work.shares[target] * flux, 1)
                _add_flux(slope, lost, first + nodes.targets[target].state, work.shares[target] * flux, 1)


@inlined
def _feel_ties(system: PairSystem, joint: Floats) -> None:
    """Add up `felt` for each node, and where there are vacancies `living` and `lonely`."""
    work = system.work
    ties = system.ties
    states = system.nodes.slots.shape[1]
    counts_neighbours = system.nodes.has_vacancies and system.mixture.shared
    for block in range(len(ties.ends)):
        for side in range(2):
            kind = ties.kinds[block, side]
            nodes = ties.ends[block, side]
            weights = load(ties.weights, 2 * block + side, LANES)
            for link in range(system.nodes.link_counts[kind]):
                first, stride = _row_of(states, block, side, system.nodes.links[kind, link].source)
                influences = work.influences[kind, link, ties.kinds[block, 1 - side]]
                store(work.lanes, 0, weights * _mean_of(influences, joint, first, stride))
                _scatter(work.lanes, nodes, work.felt, link)
                if counts_neighbours:
                    store(work.lanes, 0, _chance_of_vacancy(states, joint, first, stride))
                    for lane in range(LANES):
                        weight = ties.weights[(2 * block + side) * LANES + lane]
                        work.living[nodes[lane], link] += weight * (1.0 - work.lanes[lane])
                        work.lonely[nodes[lane], link] *= work.lanes[lane] if weight > 0.0 else 1.0


@inlined
def _weight_among_the_living(system: PairSystem, joint: Floats) -> float:
    states = system.nodes.slots.shape[1]
    living = states - system.nodes.has_vacancies
    total = repeat(0.0, LANES)
    for block in range(len(system.ties.ends)):
        weights = load(system.ties.weights, 2 * block, LANES) + load(system.ties.weights, 2 * block + 1, LANES)
        for state in range(living):
            for other in range(living):
                total = total + weights * load(joint, (block * states + state) * states + other, LANES)
    store(system.work.lanes, 0, total)
    weight = 0.0
    for part in system.work.lanes:
        weight += part
    return weight


@inlined
def _change_ties(system: PairSystem, joint: Floats, moved: Floats, slope: Floats, lost: Floats | None) -> None:
    """Write the slopes of the probabilities in `moved`, under the hazards that those in `joint` give."""
    states = system.nodes.slots.shape[1]
    for block in range(len(system.ties.ends)):
        for entry in range(block * states * states, (block + 1) * states * states):
            store(slope, entry, repeat(0.0, LANES))
        for side in range(2):
            _gather(system.work.own, system.ties.ends[block, side], system.work.gathered[side])
        for side in range(2):
            for number in range(system.nodes.channels.shape[1]):
                _follow_channel(system, joint, moved, slope, lost, block, side, number)


@inlined
def _follow_channel(
    system: PairSystem,
    joint: Floats,
    moved: Floats,
    slope: Floats,
    lost: Floats | None,
    block: int,
    side: int,
    number: int,
) -> None:
    work = system.work
    ties = system.ties
    states = system.nodes.slots.shape[1]
    kind = ties.kinds[block, side]
    channel = system.nodes.channels[kind, number]
    if channel.first_target == channel.end_target:
        return
    first, stride = _row_of(states, block, side, channel.source)
    gathered = work.gathered[side]
    rates = work.rates
    hazards = load(gathered, number, LANES)
    is_linked = channel.first_link < channel.end_link
    for other in range(states if is_linked else 0):
        store(rates, other, hazards)
    for link in range(channel.first_link, channel.end_link):
        pulls = load(gathered, system.nodes.channels.shape[1] + link, LANES) * load(
            ties.weights, 2 * block + side, LANES
        )
        influences = work.influences[kind, link, ties.kinds[block, 1 - side]]
        mean = _mean_of(influences, joint, first, stride)
        for other in range(states):
            add_to(rates, other, pulls * (influences[other] - mean), LANES)
    for target in range(channel.first_target, channel.end_target):
        arrival = _row_of(states, block, side, system.nodes.targets[target].state)[0]
        share = work.shares[target]
        for other in range(states):
            hazard = load(rates, other, LANES) if is_linked else hazards
            flux = share * hazard * load(moved, first + other * stride, LANES)
            _add_flux(slope, lost, first + other * stride, -flux, LANES)
            _add_flux(slope, lost, arrival + other * stride, flux, LANES)


@inlined
def _add_flux(slope: Floats, lost: Floats | None, index: int, flux: Pack, lanes: int) -> None:
    """Keep in `lost` what the sum loses to rounding (Knuth's two-sum)."""
    before = load(slope, index, lanes)
    total = before + flux
    store(slope, index, total)
    if lost is not None:
        kept = total - before
        add_to(lost, index, (before - (total - kept)) + (flux - kept), lanes)


@inlined
def _row_of(states: int, block: int, side: int, state: int) -> tuple[int, int]:
    """Return where a block's probabilities with one end in some state begin, and how far apart they lie."""
    first = block * states * states
    return (first + state, states) if side else (first + state * states, 1)


@inlined
def _gather(own: Floats, nodes: Ints, gathered: Floats) -> None:
    """Lay out what each of a block's nodes has of its `own`, as (columns, lanes)."""
    columns = np.uint64(own.shape[1])
    for lane in range(np.uint64(LANES)):
        of_node = own[nodes[lane]]
        for column in range(columns):
            gathered[column * np.uint64(LANES) + lane] = of_node[column]


@inlined
def _scatter(amounts: Floats, nodes: Ints, sums: Floats, column: int) -> None:
    for lane in range(LANES):
        sums[nodes[lane], column] += amounts[lane]


@inlined
def _mean_of(amounts: Floats, joint: Floats, first: int, stride: int) -> Pack:
    """Return the mean of an amount for each state of the other end, given this end's state."""
    total = weighted = repeat(0.0, LANES)
    for other in range(len(amounts)):
        chance = larger(load(joint, first + other * stride, LANES), 0.0)
        total = total + chance
        weighted = weighted + amounts[other] * chance
    return choose(total > 0.0, weighted / total, 0.0)


@inlined
def _chance_of_vacancy(states: int, joint: Floats, first: int, stride: int) -> Pack:
    total = chance = repeat(0.0, LANES)
    for other in range(states):
        chance = larger(load(joint, first + other * stride, LANES), 0.0)
        total = total + chance
    return choose(total > 0.0, chance / total, 0.0)
