"""A set of states that is laid out once, on which chances are then carried forward under many parameter values."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, evaluate, scale_of, total_and_fault
from peerflow.master_equation.states import places_among
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.sentinels import NO_ROW, NOT_FOUND

BAD_RATE = -1.0
TOO_LONG = -2.0
"""What `carry` returns in place of a chance."""
_OUTSIDE = NOT_FOUND
_NOWHERE = -2
"""In place of a state's number: one that is not in the set, and one with a negative count."""
_TINY = 1e-200
"""Smaller chances count as 0, since arithmetic is slow on the smallest floats."""


class StateSet(NamedTuple):
    """A *move* is one change to a state, which several rows may share."""

    states: Floats
    move_of_row: Ints
    sources: Ints
    """Of shape (moves, states): the state from which a move leads to each, or else their number."""
    leaks: Flags
    """Of the same shape: whether a move from each leaves the set, for a state that may matter."""


class Workspace(NamedTuple):
    """For one set of states. A vector over states has one more entry, which is 0."""

    row_rates: Floats
    outward: Floats
    inward: Floats
    staying: Floats
    leaking: Floats
    before: Floats
    after: Floats


def new_state_set(states: Ints, changes: Ints, wanted: Flags) -> tuple[StateSet, Flags]:
    """Keep the states from which some rates could lead to a `wanted` one, or out of the set. Tell which those are."""
    steps, move_of_row = np.unique(changes.T, axis=0, return_inverse=True)
    targets = _targets(states, steps)
    kept = _leading_to(wanted | (targets == _OUTSIDE).any(axis=0), targets)
    numbers = np.cumsum(kept) - 1
    targets = targets[:, kept]
    size = targets.shape[1]
    sources = np.full(targets.shape, size, np.uint32)
    moves, origins = np.nonzero((targets >= 0) & kept[np.maximum(targets, 0)])
    sources[moves, numbers[targets[moves, origins]]] = origins
    leaks = np.ascontiguousarray(targets == _OUTSIDE)
    return StateSet(states[kept].astype(float), move_of_row.ravel(), sources, leaks), kept


def new_workspace(state_set: StateSet) -> Workspace:
    moves, size = state_set.sources.shape
    rates = np.zeros(len(state_set.move_of_row))
    return Workspace(rates, np.zeros((moves, size + 1)), np.zeros((moves, size)), *np.zeros((4, size + 1)))


def _targets(states: Ints, steps: Ints) -> Ints:
    """Return an array of shape (moves, states)."""
    moved = states + steps[:, None]
    targets = places_among(states, moved.reshape(-1, states.shape[1])).reshape(len(steps), -1)
    return np.where((moved < 0).any(axis=2), _NOWHERE, targets)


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
    state_set: StateSet,
    workspace: Workspace,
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
    pace = _prepare_steps(state_set, workspace, rates)
    if pace <= 0:
        return pace
    mean = pace * duration
    if mean * (len(state_set.sources) + 1) * len(chances) > work:
        return TOO_LONG
    before = workspace.before
    after = workspace.after
    copy(chances, before)
    clear(chances)
    can_leak = _dot(workspace.leaking, workspace.leaking) > 0
    leaked = lost = 0.0
    log_weight = -mean
    steps = 0
    while True:
        weight = math.exp(log_weight)
        if weight > _TINY:
            for state in range(len(chances)):
                chances[state] += weight * before[state]
        lost += weight * leaked
        steps += 1
        if steps > mean and weight * steps < tail * (steps - mean):
            return lost
        log_weight += math.log(mean / steps)
        if can_leak:
            leaked += _dot(workspace.leaking, before)
        _step(state_set, workspace, before, after)
        before, after = after, before


@inlined
def _prepare_steps(state_set: StateSet, workspace: Workspace, rates: Rates) -> float:
    """Work out the chances of one step. Return the rate of steps, or `BAD_RATE`."""
    moves, size = state_set.sources.shape
    pace = 0.0
    for state in range(size):
        evaluate(rates, state_set.states[state], workspace.row_rates)
        total, fault = total_and_fault(workspace.row_rates, scale_of(rates))
        if fault != NO_ROW:
            return BAD_RATE
        for move in range(moves):
            workspace.outward[move, state] = 0.0
        for row, move in enumerate(state_set.move_of_row):
            workspace.outward[move, state] += workspace.row_rates[row]
        workspace.staying[state] = total
        pace = max(pace, total)
    for state in range(size if pace else 0):
        workspace.staying[state] = 1 - workspace.staying[state] / pace
        workspace.leaking[state] = 0.0
        for move in range(moves):
            workspace.inward[move, state] = workspace.outward[move, state_set.sources[move, state]] / pace
            workspace.leaking[state] += state_set.leaks[move, state] * workspace.outward[move, state] / pace
    return pace


@inlined
def _step(state_set: StateSet, workspace: Workspace, before: Floats, after: Floats) -> None:
    staying = workspace.staying
    for state in range(len(before)):
        after[state] = staying[state] * before[state] if before[state] > _TINY else 0.0
    for move in range(len(state_set.sources)):
        sources = state_set.sources[move]
        inward = workspace.inward[move]
        for state in range(len(sources)):
            after[state] += inward[state] * before[sources[state]]


@inlined
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
