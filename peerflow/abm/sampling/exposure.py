"""What `contacts` means for one person."""

from typing import NamedTuple

import numpy as np

from peerflow.abm.sampling.composition_rejection import Buckets, size, vacant
from peerflow.abm.ties.adjacency import Ties, arcs_at, is_in_layer
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.model import slots_in_use
from peerflow.model.sentinels import ANY_LAYER
from peerflow.model.setup import Setup

_NEXT_TO_NOTHING = 1e-9


class Entries(NamedTuple):
    """Where a matrix is not 0, row by row."""

    starts: Ints
    columns: Ints


class Mixing(NamedTuple):
    """A person in a slot adds `matrix[group, their group] * weights[term, slot] / divisors[their group]`."""

    matrix: Floats
    influencing: Entries
    """For each group, those that influence it."""
    influenced: Entries
    """And those that it influences."""
    weights: Floats
    """Of shape (terms, slots + 1). Removed and vacant slots weigh 0."""
    densities: Floats
    """For each term, a factor that its weights hold: on the complete graph, what the tie of each pair counts for."""
    signed: Flags
    """For each term, whether any of its weights is negative or not finite."""
    divisors: Floats
    pools: Ints
    """For each group, the first of those whose living make up its divisor."""
    groups: Ints
    """Of each slot."""
    living: Flags
    """Of each slot. The last entry, which `NOWHERE` also reaches, is False."""
    using: Flags
    per_head: bool
    """Whether the divisors are the sizes of the pools."""
    per_tie: bool
    layers: Ints
    """Of each term."""


def new_mixing(setup: Setup, exposure: str, densities: Floats | None) -> Mixing:
    table = setup.table
    per_tie = exposure == "per-tie"
    terms = len(table.contact_weights.outputs) // len(table.living)
    divisors = private_zeros(table.groups)
    divisors[:] = 1.0 if per_tie else setup.scale
    return Mixing(
        matrix=table.mixing,
        influencing=_entries_of(table.mixing),
        influenced=_entries_of(table.mixing.T),
        weights=private_zeros((terms, table.slots + 1)),
        densities=np.ones(terms) if densities is None else densities,
        signed=private_zeros(terms, np.bool_),
        divisors=divisors,
        pools=table.coupling.pools,
        groups=np.arange(table.slots + 1) % table.groups,
        living=np.append(np.repeat(table.living, table.groups), False),
        using=np.append(slots_in_use(setup.model), False),
        per_head=table.coupling.per_head and not per_tie,
        per_tie=per_tie,
        layers=np.array(table.term_layers, np.int64),
    )


def _entries_of(matrix: Floats) -> Entries:
    rows, columns = np.nonzero(matrix)
    return Entries(np.searchsorted(rows, np.arange(len(matrix) + 1)), columns.astype(np.int32))


@inlined
def columns_in(entries: Entries, row: int) -> Ints:
    return entries.columns[entries.starts[row] : entries.starts[row + 1]]


def weights_of(setup: Setup, sets: Floats) -> Floats:
    """Return the weights for each set of parameter values, in an array of shape (sets, terms, slots)."""
    parameters = sets.reshape(len(sets), *setup.parameters.shape).swapaxes(0, 1)
    states = np.broadcast_to(setup.start, (len(sets), *setup.start.shape))
    weights = setup.table.contact_weights.evaluate(states, parameters, setup.table.coupling)
    return weights.reshape(len(sets), weights[0].size // setup.table.slots, setup.table.slots)


@inlined
def load_weights(mixing: Mixing, weights: Floats) -> None:
    for term in range(len(weights)):
        mixing.signed[term] = False
        for slot, weight in enumerate(weights[term]):
            mixing.weights[term, slot] = weight * mixing.densities[term]
            mixing.signed[term] |= not 0.0 <= weight < np.inf


@inlined
def update_divisors(mixing: Mixing, state: Floats) -> None:
    if mixing.per_head:
        clear(mixing.divisors)
        for slot in range(len(state)):
            mixing.divisors[mixing.pools[mixing.groups[slot]]] += state[slot] * mixing.living[slot]
        for group in range(len(mixing.divisors)):
            mixing.divisors[group] = max(mixing.divisors[mixing.pools[group]], 1.0)  # An empty pool adds 0 either way.


@inlined
def influence(mixing: Mixing, term: int, group: int, slot: int) -> float:
    """Return what one person in `slot` adds to a term, for someone in `group`."""
    theirs = mixing.groups[slot]
    return mixing.matrix[group, theirs] * mixing.weights[term, slot] / mixing.divisors[theirs]


@inlined
def common_factor(mixing: Mixing, ties: Ties, buckets: Buckets) -> float:
    """Return the factor that turns a sum of influence times arc value into anybody's `contacts`."""
    people = size(buckets) - buckets.counts[vacant(buckets)]
    weight = ties.totals[0].living_weight
    if weight <= 0.0:
        return 0.0
    if mixing.per_tie:
        return 1.0
    if ties.shared:
        return people - 1.0
    given = weight + ties.totals[0].lost_weight
    # If none of the given ties is left, only added ones can set the strength.
    if not given > _NEXT_TO_NOTHING * weight:
        given = weight
    return (people - 1.0) * (people / given)


@on_demand("layers")
def layer_factor(mixing: Mixing, ties: Ties, buckets: Buckets, layer: int) -> float:
    """Return the same for one layer, as if it were the whole network."""
    people = size(buckets) - buckets.counts[vacant(buckets)]
    if mixing.per_tie:
        return 1.0
    if ties.shared:
        return people - 1.0
    weight = ties.layers[layer].living_weight
    given = ties.layers[layer].given_weight
    if not weight > _NEXT_TO_NOTHING * ties.new_weight:
        return 0.0
    return (people - 1.0) * people / (given if given > _NEXT_TO_NOTHING * weight else weight)


@on_demand("layers")
def weight_in_layer(ties: Ties, buckets: Buckets, node: int, layer: int) -> float:
    """Return that of a node's arcs from the living."""
    weight = 0.0
    for index, arc in enumerate(arcs_at(ties.inward, node)):
        if is_in_layer(ties.inward, node, index, layer) and buckets.slots[arc.node] != vacant(buckets):
            weight += arc.weight
    return weight


@inlined
def contacts_by_ties(mixing: Mixing, ties: Ties, buckets: Buckets, node: int, term: int, group: int) -> float:
    felt = weight = 0.0
    layer = mixing.layers[term]
    for index, arc in enumerate(arcs_at(ties.inward, node)):
        if not is_in_layer(ties.inward, node, index, layer):
            continue
        slot = buckets.slots[arc.node]
        theirs = mixing.groups[slot]
        part = mixing.matrix[group, theirs] * mixing.weights[term, slot]
        felt += arc.weight * (part / mixing.divisors[theirs] if mixing.per_head else part)
        weight += arc.weight * mixing.living[slot]
    if weight == 0.0:
        return 0.0
    unit = common_factor(mixing, ties, buckets) if layer == ANY_LAYER else layer_factor(mixing, ties, buckets, layer)
    if ties.shared:
        unit /= weight
    if not mixing.per_head:
        unit /= mixing.divisors[0]
    return felt * unit


@inlined
def sum_by_group(mixing: Mixing, amounts: Floats, sums: Floats) -> None:
    """Write, for each term and group, the weighted sum of an amount for each slot."""
    for term in range(len(sums)):
        clear(sums[term])
        for slot in range(len(amounts) - 1):
            sums[term, mixing.groups[slot]] += mixing.weights[term, slot] * amounts[slot]


@inlined
def contacts_with_all(mixing: Mixing, sums: Floats, term: int, group: int, slot: int) -> float:
    """Return the contacts of a person in `slot` on the complete graph, given `sum_by_group` of the state."""
    total = 0.0
    for theirs in columns_in(mixing.influencing, group):
        others = sums[term, theirs]
        if theirs == mixing.groups[slot]:
            others -= mixing.weights[term, slot]
        total += mixing.matrix[group, theirs] * others / mixing.divisors[theirs]
    return total
