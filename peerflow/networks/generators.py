"""Random ties, as an array with a pair of node numbers in each row. No tie is a loop, and none is there twice."""

import math
from collections.abc import Mapping

import numpy as np

from peerflow.jit.compiler import kernel
from peerflow.jit.xoshiro import below
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.setup import apportion
from peerflow.networks.rewiring import faults, mend, stream_from

Generator = np.random.Generator
_REWIRED = 0.1


def random_ties(people: int, ties: int, rng: Generator) -> Ints:
    """Erdős and Rényi (1959): any set of so many ties is as likely as any other."""
    ranks = rng.choice(people * (people - 1) // 2, ties, replace=False, shuffle=False)
    later = ((1 + np.sqrt(1 + 8.0 * ranks)) // 2).astype(np.int64)
    later -= later * (later - 1) // 2 > ranks  # The root may have been rounded up.
    return np.column_stack([ranks - later * (later - 1) // 2, later])


def small_world(people: int, ties: int, rng: Generator) -> Ints:
    """Watts and Strogatz (1998): a ring of near neighbours, in which a tenth of the ties get another far end."""
    reach = math.ceil(ties / people)
    first = np.repeat(np.arange(people), reach)
    pairs = np.column_stack([first, (first + np.tile(np.arange(1, reach + 1), people)) % people])
    pairs = _some(pairs[~faults(pairs, people, False)], ties, rng)
    waiting = np.flatnonzero(rng.random(ties) < _REWIRED)
    for _ in range(20):  # In a nearly complete graph, some find no free partner.
        if not len(waiting):
            break
        offers = np.column_stack([pairs[waiting, 0], rng.integers(people, size=len(waiting))])
        refused = faults(np.concatenate([pairs, offers]), people, False)[ties:]
        pairs[waiting[~refused]] = offers[~refused]
        waiting = waiting[refused]
    return pairs


def scale_free(people: int, ties: int, rng: Generator) -> Ints:
    """Barabási and Albert (1999): each newcomer chooses others in proportion to the ties that they have."""
    per_newcomer = math.ceil(ties / people)
    size = min(2 * per_newcomer + 1, people)
    core = np.column_stack(np.triu_indices(size, 1))
    pairs = np.concatenate([core, np.zeros(((people - size) * per_newcomer, 2), np.int64)])
    _attach(pairs.reshape(-1), len(core), size, per_newcomer, np.zeros(people, np.int64), stream_from(rng))
    return _some(pairs, ties, rng)


def blocks(members: Mapping[str, Ints], ties: int, shares: Floats, rng: Generator) -> Ints:
    """A block model. `shares[i, k]` is in proportion to the ties from the members of group i to those of k."""
    counts = apportion(ties, np.triu(shares + shares.T - np.diag(np.diag(shares))))
    names = list(members)
    parts = []
    for row, column in np.argwhere(counts):
        first = members[names[row]]
        second = members[names[column]]
        count = int(counts[row, column])
        room = len(first) * (len(first) - 1) // 2 if row == column else len(first) * len(second)
        if count > room:
            where = f'inside "{names[row]}"' if row == column else f'between "{names[row]}" and "{names[column]}"'
            raise ModelError(f"there would be {count:,} ties {where}, and there is room for {room:,}. Ask for fewer.")
        if row == column:
            parts.append(first[random_ties(len(first), count, rng)])
        else:
            here, there = np.divmod(rng.choice(room, count, replace=False, shuffle=False), len(second))
            parts.append(np.column_stack([first[here], second[there]]))
    return np.concatenate(parts or [np.zeros((0, 2), np.int64)])


def with_degrees(degrees: Ints, rng: Generator) -> Ints:
    """The configuration model: ends are paired at random, and loops and doubles are then swapped away."""
    pairs = rng.permutation(np.repeat(np.arange(len(degrees)), degrees)).reshape(-1, 2)
    if not mend(pairs, len(degrees), rng):
        import networkx

        # Few graphs have these degrees. Havel and Hakimi's rule finds one, and gives its nodes in order of appearance.
        graph = networkx.havel_hakimi_graph(degrees[degrees > 0].tolist())
        tied = np.flatnonzero(degrees)
        pairs = tied[np.array(graph.edges)]
        mend(pairs, len(degrees), rng)
    return pairs


def _some(pairs: Ints, ties: int, rng: Generator) -> Ints:
    """Rules that give each person a whole number of ties make too many, so some are dropped at random."""
    return pairs if len(pairs) == ties else pairs[rng.permutation(len(pairs))[:ties]]


@kernel
def _attach(ends: Ints, ties: int, first: int, per_newcomer: int, chosen_by: Ints, stream: Ints) -> None:
    """A random end of a tie is a person in proportion to their degree (Batagelj and Brandes 2005)."""
    for newcomer in range(first, len(chosen_by)):
        known = 2 * ties
        for _ in range(per_newcomer):
            other = ends[below(stream, known)]
            while chosen_by[other] == newcomer:
                other = ends[below(stream, known)]
            ends[2 * ties] = newcomer
            ends[2 * ties + 1] = other
            chosen_by[other] = newcomer
            ties += 1
