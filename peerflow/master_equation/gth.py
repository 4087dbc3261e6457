"""The time that a process spends in each state before it leaves, by an elimination that never subtracts.

An ordinary solver finds a pivot as a difference, and loses as many digits as the mean time has. Grassmann, Taksar and
Heyman (1985) find it as the sum of the rates out. Here that is done on dense blocks, so that matrix products do the
work. Every number is a sum of products of positive ones, and so keeps its digits however small it is.

The order of elimination is George's (1973) nested dissection. States are points of a lattice and moves are short, so a
thin slice across the lattice parts the two sides. Each side is eliminated before the slice, and touches nothing but the
slices around it.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import kernel
from peerflow.master_equation.states import IMPOSSIBLE, States, TooLarge
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NOT_FOUND
from peerflow.progress.reporting import report_progress

_COUNTED_FIRST = 64
_LEAF = 64
_MOST_BYTES = 4e9
_MOST_OPERATIONS = 4e12

_BLOCK = 48


class Front(NamedTuple):
    """States that are eliminated together."""

    pivots: Ints
    boundary: Ints
    """The states, still to be eliminated, that they then touch."""
    parent: int
    """The front that takes over their boundary, or -1."""


def _sources_of(states: States) -> Ints:
    """Return, for each state and move, the state from which that move leads here."""
    sources = np.full_like(states.targets, IMPOSSIBLE)
    origins, moves = np.nonzero(states.targets >= 0)
    sources[states.targets[origins, moves], moves] = origins
    return sources


def _dissect(states: States, sources: Ints) -> list[Front]:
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


class GthElimination:
    """Each state is left for good at its rate in `exits`. Moves to anything but a state play no other part."""

    def __init__(self, states: States, exits: Floats) -> None:
        self._states = states
        self._sources = _sources_of(states)
        self._fronts = _dissect(states, self._sources)
        self.factor(exits)

    def factor(self, exits: Floats) -> None:
        self._factors: list[tuple[Floats, Floats, Floats]] = []
        """For each front, from the last: time spent among its pivots, where they lead, and the rates into them."""
        place = np.full(
            len(exits) + 3, NOT_FOUND
        )  # Of each state in the front in hand. The last entries serve no state.
        handed_up: dict[int, list[tuple[Ints, Floats]]] = {}
        work_left = np.cumsum([0, *((len(front.pivots) + len(front.boundary)) ** 2 for front in self._fronts)])
        for index, (pivots, boundary, parent) in reversed(list(enumerate(self._fronts))):
            own = len(pivots)
            members = np.concatenate([pivots, boundary])
            place[members] = np.arange(len(members))
            rates = self._assemble(pivots, place, len(members))
            rates[:own, -1] = exits[pivots]
            for others, block in handed_up.pop(index, ()):
                _add_block(rates, np.append(place[others], len(members)), block)
            place[members] = NOT_FOUND
            times = _times_within(rates[:own, :own], rates[:own, own:].sum(axis=1))
            onward = times @ rates[:own, own:]
            inward = rates[own:, :own].copy()
            through = inward @ onward
            through += rates[own:, own:]
            handed_up.setdefault(parent, []).append((boundary, through))
            self._factors.append((times, onward[:, :-1], inward))
            report_progress("exact", 1 - work_left[index] / work_left[-1])

    def time_in_each(self, start: Floats) -> Floats:
        """Return the expected time in each state, from a distribution over states."""
        result = start.copy()
        for (pivots, boundary, _), (_, onward, _) in zip(reversed(self._fronts), self._factors, strict=True):
            result[boundary] += result[pivots] @ onward
        for (pivots, boundary, _), (times, _, inward) in zip(self._fronts, reversed(self._factors), strict=True):
            result[pivots] = (result[pivots] + result[boundary] @ inward) @ times
        return result

    def _assemble(self, pivots: Ints, place: Ints, size: int) -> Floats:
        """Return the front's own rates, to and from its pivots, with a last column for exits."""
        rates = np.zeros((size, size + 1))
        own = self._states.rates
        targets = place[self._states.targets[pivots]]
        sources = self._sources[pivots]
        rows, moves = np.nonzero(targets >= 0)
        rates[rows, targets[rows, moves]] = own[pivots[rows], moves]
        columns, moves = np.nonzero(place[sources] >= len(pivots))
        rates[place[sources[columns, moves]], columns] = own[sources[columns, moves], moves]
        return rates


def _times_within(rates: Floats, exits: Floats) -> Floats:
    """Return the expected time in each column's state, from each row's. The diagonal of `rates` is ignored."""
    if len(rates) <= _BLOCK:
        times = rates.copy()
        _invert(times, exits.copy())
        return times
    early = slice(len(rates) // 2)
    late = slice(len(rates) // 2, None)
    first = _times_within(rates[early, early], exits[early] + rates[early, late].sum(axis=1))
    onward = first @ rates[early, late]
    back = rates[late, early] @ first
    times = np.empty(rates.shape)
    times[late, late] = _times_within(
        rates[late, late] + rates[late, early] @ onward, exits[late] + back @ exits[early]
    )
    times[early, late] = onward @ times[late, late]
    times[late, early] = times[late, late] @ back
    times[early, early] = first + onward @ times[late, early]
    return times


@kernel
def _invert(block: Floats, exits: Floats) -> None:
    """Turn rates into times in place, by Gauss-Jordan elimination."""
    for pivot in range(len(block)):
        leaving = exits[pivot]
        for column in range(pivot + 1, len(block)):
            leaving += block[pivot, column]
        block[pivot, pivot] = 1.0
        for column in range(len(block)):
            block[pivot, column] /= leaving
        for row in range(len(block)):
            if row != pivot:
                into = block[row, pivot]
                block[row, pivot] = 0.0
                for column in range(len(block)):
                    block[row, column] += into * block[pivot, column]
                if row > pivot:
                    exits[row] += into * (exits[pivot] / leaving)


@kernel
def _add_block(rates: Floats, places: Ints, block: Floats) -> None:
    for row in range(len(block)):
        for column in range(len(places)):
            rates[places[row], places[column]] += block[row, column]
