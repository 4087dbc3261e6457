"""An order in which to eliminate states: George's (1973) nested dissection.

States are points of a lattice and moves are short, so a thin slice across the lattice parts the two sides. Each side
is eliminated before the slice, and touches nothing but the slices around it.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from peerflow.master_equation.states import IMPOSSIBLE, States, TooLarge
from peerflow.model.arrays import Ints

_COUNTED_FIRST = 64
_LEAF = 64
_MOST_BYTES = 4e9
_MOST_OPERATIONS = 4e12


class Front(NamedTuple):
    """States that are eliminated together."""

    pivots: Ints
    boundary: Ints
    """The states, still to be eliminated, that they then touch."""
    parent: int
    """The front that takes over their boundary, or -1."""


def sources_of(states: States) -> Ints:
    """Return, for each state and move, the state from which that move leads here."""
    sources = np.full_like(states.targets, IMPOSSIBLE)
    origins, moves = np.nonzero(states.targets >= 0)
    sources[states.targets[origins, moves], moves] = origins
    return sources


def dissect(states: States, sources: Ints) -> list[Front]:
    """Return the fronts, each before its children. Give up as soon as they would cost too much."""
    levels, widths = _directions(states)
    inside = np.zeros(len(levels) + 3, bool)  # The last entries serve the negative targets.
    fronts: list[Front] = []
    waiting: list[tuple[Ints, Ints, int]] = [(np.arange(len(levels)), np.zeros(0, int), -1)]
    entries = operations = 0.0
    while waiting:
        part, around, parent = (
            waiting.pop(0) if len(fronts) < _COUNTED_FIRST else waiting.pop()
        )  # The dearest are counted first.
        inside[part] = True
        boundary = around[inside[states.targets[around]].any(axis=1) | inside[sources[around]].any(axis=1)]
        inside[part] = False
        pivots, sides = _cut(part, levels, widths) if len(part) > _LEAF else (part, [])
        waiting += [(side, np.concatenate([pivots, boundary]), len(fronts)) for side in sides if len(side)]
        fronts.append(Front(pivots, boundary, parent))
        own = len(pivots)
        others = len(boundary)
        entries += own * (own + 2 * others)
        operations += 2 * own * (own**2 + own * others + others**2)
        if 8 * (entries + 2 * (own + others) ** 2) > _MOST_BYTES or operations > _MOST_OPERATIONS:
            raise TooLarge
    return fronts


def _directions(states: States) -> tuple[Ints, Ints]:
    """Return each state's level along each direction of slicing, and the most that one move changes it."""
    counts = states.counts[:, np.ptp(states.counts, axis=0) > 0]
    slots = range(counts.shape[1])
    pairs = combinations(slots, 2) if 2 < len(slots) <= 6 else ()
    sums = [counts[:, first] + counts[:, second] for first, second in pairs]
    levels = np.column_stack([counts, *sums, counts.sum(axis=1, dtype=np.int32)])
    origins = (states.targets >= 0).argmax(axis=0)
    ends = states.targets[origins, np.arange(len(origins))]
    return levels, abs(levels[ends[ends >= 0]] - levels[origins[ends >= 0]]).max(axis=0, initial=1)


def _cut(part: Ints, levels: Ints, widths: Ints) -> tuple[Ints, list[Ints]]:
    """Return the thinnest slice through the middle of a part, and its two sides."""
    own = levels[part]
    first = np.partition(own, len(own) // 2, axis=0)[len(own) // 2] - widths // 2
    below = own < first
    above = own >= first + widths
    best = np.argmax(below.sum(axis=0) + above.sum(axis=0))
    return part[~below[:, best] & ~above[:, best]], [part[below[:, best]], part[above[:, best]]]
