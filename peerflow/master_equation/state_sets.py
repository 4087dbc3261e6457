"""A set of states that is laid out once, on which probabilities are carried forward under many parameter values."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, evaluate, scale_of, total_and_fault
from peerflow.master_equation.states import places_among
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.sentinels import NO_ROW, NOT_FOUND
from peerflow.numerics.uniformisation import JumpChain, add_terms, jumps_within, new_jump_chain

BAD_RATE = -1.0
TOO_LONG = -2.0
"""What `carry` returns in place of a probability."""
_OUTSIDE = NOT_FOUND
_NOWHERE = -2
"""In place of a state's number: one that is not in the set, and one with a negative count."""
_TINY = 1e-200


class StateSet(NamedTuple):
    """A *move* is one change to a state, which several rows may share."""

    states: Floats
    move_of_row: Ints
    sources: Ints
    """Of shape (moves, states): the state from which a move leads to each, or else their number."""
    leaks: Flags
    """Of the same shape: whether a move from each leaves the set, for a state that may matter."""


class Workspace(NamedTuple):
    """For one set of states."""

    row_rates: Floats
    outward: Floats
    """Of shape (moves, states), with one more column, which is 0."""
    chain: JumpChain
    """Its one reward is the probability that leaks."""
    leaked: Floats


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
    chain = new_jump_chain(state_set.sources, np.flatnonzero(state_set.leaks.any(axis=0)), 1, _TINY)
    return Workspace(rates, np.zeros((moves, size + 1)), chain, np.zeros(1))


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
    """Do what `carry_in_kernel` does, for Python. A kernel that comes from the disk cache cannot be part of another."""
    return carry_in_kernel(state_set, workspace, rates, parameters, chances, duration, tail, work)


@subroutine
def carry_in_kernel(
    state_set: StateSet,
    workspace: Workspace,
    rates: Rates,
    parameters: Floats,
    chances: Floats,
    duration: float,
    tail: float,
    work: float,
) -> float:
    """Carry `chances` on by uniformisation, until the steps that are left out have a probability below `tail`.

    Return the probability that leaks, or `BAD_RATE`, or `TOO_LONG` if it would take more multiplications than `work`.
    """
    copy(parameters, rates.constants[len(rates.constants) - len(parameters) :])
    pace = _prepare_steps(state_set, workspace, rates)
    if pace <= 0:
        return pace
    mean = pace * duration
    if mean * (len(state_set.sources) + 1) * len(chances) > work:
        return TOO_LONG
    chain = workspace.chain
    copy(chances, chain.chances[0])
    clear(chances)
    chain.earned[0] = workspace.leaked[0] = 0.0
    add_terms(chain, mean, 0, jumps_within(mean, tail), chances, workspace.leaked)
    return workspace.leaked[0] / pace


@inlined
def _prepare_steps(state_set: StateSet, workspace: Workspace, rates: Rates) -> float:
    """Work out the probabilities of one step. Return the rate of steps, or `BAD_RATE`."""
    moves, size = state_set.sources.shape
    chain = workspace.chain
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
        chain.staying[state] = total
        pace = max(pace, total)
    for state in range(size if pace else 0):
        chain.staying[state] = 1 - chain.staying[state] / pace
        for move in range(moves):
            chain.inward[move, state] = workspace.outward[move, state_set.sources[move, state]] / pace
    for place, state in enumerate(chain.earning):
        chain.rewards[0, place] = 0.0
        for move in range(moves):
            chain.rewards[0, place] += state_set.leaks[move, state] * workspace.outward[move, state]
    return pace
