"""A set of states that is laid out once, on which chances are then carried forward under many parameter values."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, evaluate, scale_of, total_and_fault
from peerflow.master_equation.states import keys_of_points
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.sentinels import NO_ROW

BAD_RATE = -1.0
TOO_LONG = -2.0
"""What `carry` returns in place of a chance."""
_OUTSIDE = -1
_NOWHERE = -2
"""In place of a state's number: one that is not in the set, and one with a negative count."""
_TINY = 1e-200
"""Smaller chances count as 0, since arithmetic is slow on the smallest floats."""


class StateSet(NamedTuple):
    """A *move* is one change to a state, which several rows may share."""

    points: Floats
    move_of_row: Ints
    sources: Ints
    """Of shape (moves, points): the point from which a move leads to each, or else their number."""
    leaks: Flags
    """Of the same shape: whether a move from each leaves the set, for a state that may matter."""


class Room(NamedTuple):
    """Working space for one leg. A vector over points has one more entry, which is 0."""

    row_rates: Floats
    outward: Floats
    inward: Floats
    staying: Floats
    leaking: Floats
    before: Floats
    after: Floats


def new_leg(points: Ints, changes: Ints, wanted: Flags) -> tuple[StateSet, Flags]:
    """Keep the points from which some rates could lead to a `wanted` one, or out of the set. Tell which those are."""
    steps, move_of_row = np.unique(changes.T, axis=0, return_inverse=True)
    targets = _targets(points, steps)
    kept = _leading_to(wanted | (targets == _OUTSIDE).any(axis=0), targets)
    numbers = np.cumsum(kept) - 1
    targets = targets[:, kept]
    size = targets.shape[1]
    sources = np.full(targets.shape, size, np.uint32)
    moves, origins = np.nonzero((targets >= 0) & kept[np.maximum(targets, 0)])
    sources[moves, numbers[targets[moves, origins]]] = origins
    leaks = np.ascontiguousarray(targets == _OUTSIDE)
    return StateSet(points[kept].astype(float), move_of_row.ravel(), sources, leaks), kept


def room_for(leg: StateSet) -> Room:
    moves, size = leg.sources.shape
    rates = np.zeros(len(leg.move_of_row))
    return Room(rates, np.zeros((moves, size + 1)), np.zeros((moves, size)), *np.zeros((4, size + 1)))


def _targets(points: Ints, steps: Ints) -> Ints:
    """Return an array of shape (moves, points)."""
    keys = keys_of_points(points)
    order = np.argsort(keys)
    ordered = keys[order]
    targets = np.empty((len(steps), len(points)), np.int64)
    for row, step in zip(targets, steps, strict=True):
        moved = points + step
        places = np.minimum(np.searchsorted(ordered, keys_of_points(moved)), len(keys) - 1)
        row[:] = np.where(ordered[places] == keys_of_points(moved), order[places], _OUTSIDE)
        row[(moved < 0).any(axis=1)] = _NOWHERE
    return targets


def _leading_to(goals: Flags, targets: Ints) -> Flags:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    size = len(goals)
    moves, origins = np.nonzero(targets >= 0)
    heads = np.concatenate([targets[moves, origins], np.full(goals.sum(), size)])  # One more node leads to each goal.
    tails = np.concatenate([origins, np.flatnonzero(goals)])
    backwards = csr_array(
        (np.ones(len(heads)), (heads.astype(np.int32), tails.astype(np.int32))), shape=(size + 1,) * 2
    )
    return np.isin(np.arange(size), breadth_first_order(backwards, size, return_predecessors=False))


@large_kernel("the exact filter")
def carry(
    leg: StateSet,
    room: Room,
    rates: Rates,
    parameters: Floats,
    chances: Floats,
    duration: float,
    tail: float,
    work: float,
) -> float:
    """Carry `chances` on by uniformisation, until the steps that are left out have a chance below `tail`.

    Return the chance that leaks, or `BAD_RATE`, or `TOO_LONG` if it would take more multiplications than `work`.
    """
    copy(parameters, rates.constants[len(rates.constants) - len(parameters) :])
    pace = _prepare_steps(leg, room, rates)
    if pace <= 0:
        return pace
    mean = pace * duration
    if mean * (len(leg.sources) + 1) * len(chances) > work:
        return TOO_LONG
    before = room.before
    after = room.after
    copy(chances, before)
    clear(chances)
    can_leak = _dot(room.leaking, room.leaking) > 0
    leaked = lost = 0.0
    log_weight = -mean
    steps = 0
    while True:
        weight = math.exp(log_weight)
        if weight > _TINY:
            for point in range(len(chances)):
                chances[point] += weight * before[point]
        lost += weight * leaked
        steps += 1
        if steps > mean and weight * steps < tail * (steps - mean):
            return lost
        log_weight += math.log(mean / steps)
        if can_leak:
            leaked += _dot(room.leaking, before)
        _step(leg, room, before, after)
        before, after = after, before


@inlined
def _prepare_steps(leg: StateSet, room: Room, rates: Rates) -> float:
    """Work out the chances of one step. Return the rate of steps, or `BAD_RATE`."""
    moves, size = leg.sources.shape
    pace = 0.0
    for point in range(size):
        evaluate(rates, leg.points[point], room.row_rates)
        total, fault = total_and_fault(room.row_rates, scale_of(rates))
        if fault != NO_ROW:
            return BAD_RATE
        for move in range(moves):
            room.outward[move, point] = 0.0
        for row, move in enumerate(leg.move_of_row):
            room.outward[move, point] += room.row_rates[row]
        room.staying[point] = total
        pace = max(pace, total)
    for point in range(size if pace else 0):
        room.staying[point] = 1 - room.staying[point] / pace
        room.leaking[point] = 0.0
        for move in range(moves):
            room.inward[move, point] = room.outward[move, leg.sources[move, point]] / pace
            room.leaking[point] += leg.leaks[move, point] * room.outward[move, point] / pace
    return pace


@inlined
def _step(leg: StateSet, room: Room, before: Floats, after: Floats) -> None:
    staying = room.staying
    for point in range(len(before)):
        after[point] = staying[point] * before[point] if before[point] > _TINY else 0.0
    for move in range(len(leg.sources)):
        sources = leg.sources[move]
        inward = room.inward[move]
        for point in range(len(sources)):
            after[point] += inward[point] * before[sources[point]]


@inlined
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
