"""The two passes over the ties: what each node feels through them, and how their joint chances change.

The closure is that a person's neighbours are independent, given that person's state (Sharkey 2008). So a hazard, given
the other end of one tie, is the person's mean hazard with that tie's mean influence replaced by its actual one.
"""

import numpy as np

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, add_to, choose, larger, load, repeat, store
from peerflow.model.arrays import Floats, Ints
from peerflow.ode.pairs.pair_system import PairSystem
from peerflow.ode.pairs.tie_blocks import LANES


@inlined
def feel_ties(system: PairSystem, joint: Floats) -> None:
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
def weight_among_the_living(system: PairSystem, joint: Floats) -> float:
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
def change_ties(system: PairSystem, joint: Floats, moved: Floats, slope: Floats, lost: Floats | None) -> None:
    """Write the slopes of the chances in `moved`, under the hazards that those in `joint` give."""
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
            add_flux(slope, lost, first + other * stride, -flux, LANES)
            add_flux(slope, lost, arrival + other * stride, flux, LANES)


@inlined
def add_flux(slope: Floats, lost: Floats | None, index: int, flux: Pack, lanes: int) -> None:
    """Keep in `lost` what the sum loses to rounding (Knuth's two-sum)."""
    before = load(slope, index, lanes)
    total = before + flux
    store(slope, index, total)
    if lost is not None:
        kept = total - before
        add_to(lost, index, (before - (total - kept)) + (flux - kept), lanes)


@inlined
def _row_of(states: int, block: int, side: int, state: int) -> tuple[int, int]:
    """Return where a block's chances with one end in some state begin, and how far apart they lie."""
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
