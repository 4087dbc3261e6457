"""The states that a well-mixed community can reach, and the rates between them."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import copy
from peerflow.jit.rates import Rates, compiled, evaluate, first_bad_rate, total_and_fault
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOT_FOUND
from peerflow.model.setup import Setup

IMPOSSIBLE = -1
EMPTIED = -2
LOST = -3
"""The targets of a move that cannot happen, that empties the watched slots, and that passes the cap on people."""
_MOST_STATES = 2_000_000
_MOST_ENTRIES = 40_000_000
_DONE, _FULL, _BAD_RATE = range(3)


class TooLarge(Exception):
    """The states are too many to list, or to solve for."""


class States(NamedTuple):
    """A *move* is one change to the counts, which several rows may share. The start comes first."""

    counts: Ints
    """Of shape (states, slots)."""
    targets: Ints
    """Of shape (states, moves), as are the rates."""
    rates: Floats

    def rate_to(self, target: int) -> Floats:
        return np.where(self.targets == target, self.rates, 0.0).sum(axis=1)


class _Exploration(NamedTuple):
    steps: Ints
    """Of shape (moves, slots)."""
    move_of_row: Ints
    """Or -1."""
    watched: Flags
    cap: float
    table: Ints
    """A hash table of states' numbers, each plus 1."""
    state: Floats
    row_rates: Floats


def keys_of_states(states: Ints) -> Ints:
    """Return each row as one value, which can be sorted or looked up."""
    rows = np.ascontiguousarray(states, np.int64)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def places_among(states: Ints, wanted: Ints) -> Ints:
    """Return the number of each `wanted` row among the `states`, or `NOT_FOUND`."""
    keys = keys_of_states(states)
    order = np.argsort(keys)
    places = order[np.minimum(np.searchsorted(keys[order], keys_of_states(wanted)), len(keys) - 1)]
    return np.where(keys[places] == keys_of_states(wanted), places, NOT_FOUND)


def counted_slots(setup: Setup, wanted: Flags) -> Flags:
    """Return the slots that a state holds. A tally that no rate reads is left out, unless the others fix its value."""
    if setup.table.slots * setup.table.rows > _MOST_ENTRIES:
        raise ModelError(
            f"the master equation cannot be solved for {setup.table.slots:,} compartments, counting each group. Use "
            'fewer groups, or extinction by the method "ssa".'
        )
    changes = setup.table.stoichiometry
    needed = setup.table.read | wanted
    return needed | (abs(changes - changes @ np.linalg.pinv(changes[needed]) @ changes[needed]).max(axis=1) < 1e-9)


def reachable(setup: Setup, counted: Flags, watched: Flags, cap: float, starts: Ints | None = None) -> States:
    """Return the states that can be reached before the `watched` slots are all empty, or the people exceed `cap`.

    Only the slots that rates read count towards the cap. Any `starts`, all different, take the place of the setup's.
    """
    table = setup.table
    steps, move_of_row = np.unique((table.stoichiometry.T * counted).astype(np.int64), axis=0, return_inverse=True)
    room = min(_MOST_STATES, _MOST_ENTRIES // max(len(steps), table.slots))
    if setup.start.sum() > 2**30:
        raise TooLarge
    states = States(
        np.zeros((room, table.slots), np.int32), np.zeros((room, len(steps)), np.int32), np.zeros((room, len(steps)))
    )
    firsts = setup.start.reshape(1, -1) * counted if starts is None else starts
    if len(firsts) >= room:
        raise TooLarge
    states.counts[: len(firsts)] = firsts
    search = _Exploration(
        steps=steps,
        move_of_row=np.where(steps[move_of_row.ravel()].any(axis=1), move_of_row.ravel(), IMPOSSIBLE),
        watched=watched,
        cap=float(cap),
        table=np.zeros(2 << room.bit_length(), np.int32),
        state=np.zeros(table.slots),
        row_rates=np.zeros(table.rows),
    )
    outcome, found = _explore(compiled(table.guarded_flows, setup), search, states, table.read, len(firsts))
    if outcome == _FULL:
        raise TooLarge
    if outcome == _BAD_RATE:
        raise first_bad_rate(table.guarded_flows, setup, math.nan, search.state)
    return States(states.counts[:found].copy(), states.targets[:found].copy(), states.rates[:found] * setup.scale)


def most_states(setup: Setup, counted: Flags, cap: float) -> int:
    """Return a bound on their number: the ways to deal people out among the slots between which they move."""
    from scipy.sparse.csgraph import connected_components

    changes = setup.table.stoichiometry[counted]
    start = setup.start.ravel()[counted]
    if cap < np.inf:
        rank = int(np.linalg.matrix_rank(changes))
        return math.comb(int(cap) + rank, rank)
    bound = 1
    labels = connected_components(abs(changes) @ abs(changes.T))[1]
    for members in (labels == label for label in np.unique(labels)):
        rank = int(np.linalg.matrix_rank(changes[members]))
        bound *= math.comb(int(start[members].sum()) + rank, rank)
    return bound


@large_kernel("the master equation")
def _explore(rates: Rates, search: _Exploration, states: States, capped: Flags, starts: int) -> tuple[int, int]:
    """Search breadth first. Return the outcome, and the number of states."""
    counts = states.counts
    here = 0
    found = starts
    for start in range(starts):
        _file(search.table, counts, start)
    while here < found:
        copy(counts[here], search.state)
        evaluate(rates, search.state, search.row_rates)
        if total_and_fault(search.row_rates, 1.0)[1] >= 0:
            return _BAD_RATE, found
        for row, move in enumerate(search.move_of_row):
            if move >= 0:
                states.rates[here, move] += search.row_rates[row]
        for move in range(len(search.steps)):
            if found == len(counts):
                return _FULL, found
            target = IMPOSSIBLE
            if states.rates[here, move] > 0.0:
                people = 0
                watching = False
                emptied = True
                for slot in range(counts.shape[1]):
                    counts[found, slot] = counts[here, slot] + search.steps[move, slot]
                    people += counts[found, slot] * capped[slot]
                    watching |= search.watched[slot]
                    emptied &= not (search.watched[slot] and counts[found, slot] > 0)
                if watching and emptied:
                    target = EMPTIED
                else:
                    target = LOST if people > search.cap else _file(search.table, counts, found)
            states.targets[here, move] = target
            found += target == found
        here += 1
    return _DONE, found


@inlined
def _file(table: Ints, counts: Ints, new: int) -> int:
    """Return the number of the state that equals row `new`. If there is none, file that row."""
    bits = np.uint64(0)
    for count in counts[new]:
        bits = (bits + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    place = np.int64(bits >> np.uint64(1)) & (len(table) - 1)
    while table[place]:
        same = True
        for slot in range(counts.shape[1]):
            same &= counts[table[place] - 1, slot] == counts[new, slot]
        if same:
            return table[place] - 1
        place = (place + 1) & (len(table) - 1)
    table[place] = new + 1
    return new
