"""Who goes where in an event, which gives only the new counts.

A new count holds as many people from a slot as it would lack if that slot were empty. So `T = "T + U / 2"` takes half
of U, if the event takes them from U. Any others who leave fill the places that remain, in the order written.
"""

from typing import Any, NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import evaluate, scale_of
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NOWHERE
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.switch_times import Probe

TRANSFER = np.dtype([("source", np.int64), ("target", np.int64), ("people", np.float64)])
_ACCOUNT = np.dtype(
    [
        ("slot", np.int64),
        ("effect", np.int64),
        ("new", np.float64),
        ("leaving", np.float64),
        ("entering", np.float64),  # These two have yet to be given a transfer.
    ]
)
_COUNTS = np.dtype(
    [
        ("transfers", np.int64),
        ("done", np.int64),
        ("offset", np.float64),  # For rounding. If it is 0, one is drawn; or it may be `UNROUNDED`.
        ("same_until", np.float64),  # Any offset from the one that was used up to this would round alike.
    ]
)
UNROUNDED = -1.0
_MOST_NAMED = 20_000
_NEAR = 1e-9


class Transfers(NamedTuple):
    """Those of the last event. Births come last."""

    moves: Records
    counts: Records
    accounts: Records
    """One for each slot that the event sets."""
    living: Flags
    groups: int


def new_transfers(table: TransitionTable) -> Transfers:
    assignments = table.events.assignments
    slots = int(np.bincount(assignments["event"][assignments["in_state"]], minlength=1).max())
    moves = private_zeros(min(slots**2, _MOST_NAMED) + 2 * slots, TRANSFER)
    return Transfers(
        moves,
        private_zeros(1, _COUNTS),
        private_zeros(slots, _ACCOUNT),
        np.repeat(table.living, table.groups),
        table.groups,
    )


@on_demand("events that move people")
def plan_transfers(
    transfers: Transfers, effects: Probe, assignments: Records, event: int, state: Floats, target: Floats, stream: Ints
) -> None:
    """Turn the counts in `target` into transfers of whole people, and then write the counts that those give."""
    transfers.counts[0].transfers = transfers.counts[0].done = 0
    opened = 0
    for assignment in assignments:
        if assignment.event == event and assignment.in_state:
            account = transfers.accounts[opened]
            account.slot = assignment.target
            account.effect = assignment.effect
            account.new = target[assignment.target]
            opened += 1
    accounts = transfers.accounts[:opened]
    copy(state[: len(target)], target)
    _follow_expressions(transfers, accounts, effects, target)
    _pair_the_rest(transfers, accounts)
    if transfers.counts[0].offset != UNROUNDED:
        _make_whole(transfers, accounts, target, stream)
    for move in transfers.moves[: transfers.counts[0].transfers]:
        if move.source != NOWHERE:
            target[move.source] -= move.people
        if move.target != NOWHERE:
            target[move.target] += move.people


@inlined
def _follow_expressions(transfers: Transfers, accounts: Records, effects: Probe, state: Floats) -> None:
    for account in accounts:
        _empty(effects, state, account.slot)
        most = min(state[account.slot], account.new)
        kept = account.new - effects.spare[account.effect] * scale_of(effects.rates)
        kept = min(max(kept, 0.0), most) if abs(kept) < np.inf else most
        account.leaving = state[account.slot] - kept
        account.entering = account.new - kept
    for source in accounts:
        if source.leaving <= _NEAR:
            continue
        _empty(effects, state, source.slot)
        for living in (True, False):  # A tally of those who move is not where they go.
            for account in accounts:
                claim = account.new - effects.spare[account.effect] * scale_of(effects.rates)
                fits = transfers.living[account.slot] == living and account.slot != source.slot
                if fits and 0.0 < claim < np.inf and transfers.counts[0].transfers < _MOST_NAMED:
                    _move(transfers, source, account, claim)


@subroutine
def _empty(effects: Probe, state: Floats, slot: int) -> None:
    """Write into `effects.spare` what the event would set if a slot were empty."""
    people = state[slot]
    state[slot] = 0.0
    evaluate(effects.rates, state, effects.spare)
    state[slot] = people


@inlined
def _pair_the_rest(transfers: Transfers, accounts: Records) -> None:
    groups = transfers.groups
    for account in accounts:
        staying = min(account.leaving, account.entering)
        account.leaving -= staying
        account.entering -= staying
    for source in accounts:  # A loss that matches just one gain in its group belongs to it.
        if source.leaving <= _NEAR:
            continue
        matches = match = 0
        for index, account in enumerate(accounts):
            if account.slot % groups == source.slot % groups and abs(account.entering - source.leaving) < _NEAR:
                matches += 1
                match = index
        if matches == 1:
            _move(transfers, source, accounts[match], np.inf)
    for across_groups in (False, True):
        for source in accounts:
            if source.leaving <= _NEAR:
                continue
            for account in accounts:
                if across_groups or account.slot % groups == source.slot % groups:
                    _move(transfers, source, account, np.inf)
    for account in accounts:
        _add(transfers, account.slot, NOWHERE, account.leaving)
    for account in accounts:
        _add(transfers, NOWHERE, account.slot, account.entering)


@subroutine
def _move(transfers: Transfers, source: Any, target: Any, most: float) -> None:
    people = min(most, source.leaving, target.entering)
    if people > _NEAR:
        source.leaving -= people
        target.entering -= people
        _add(transfers, source.slot, target.slot, people)


@inlined
def _add(transfers: Transfers, source: int, target: int, people: float) -> None:
    if people > _NEAR:
        move = transfers.moves[transfers.counts[0].transfers]
        move.source = source
        move.target = target
        move.people = people
        transfers.counts[0].transfers += 1


@inlined
def _make_whole(transfers: Transfers, accounts: Records, state: Floats, stream: Ints) -> None:
    """Round each transfer up or down at random, without bias, so that a source's total is rounded only once."""
    moves = transfers.moves[: transfers.counts[0].transfers]
    counts = transfers.counts[0]
    offset = counts.offset  # It is drawn when first needed, and a draw is never 0.
    counts.same_until = 1.0
    carried = given = 0.0
    for index in range(len(accounts) + 1):
        source = accounts[index].slot if index < len(accounts) else NOWHERE
        if source == NOWHERE:  # A tally is then rounded as the move that it counts.
            carried = given = 0.0
        left = state[source] if source != NOWHERE else np.inf
        for move in moves:
            if move.source == source:
                whole = np.floor(move.people)
                carried += move.people - whole
                if abs(carried - np.rint(carried)) < _NEAR + 1e-14 * whole:
                    carried = np.rint(carried)
                elif offset == 0.0:
                    offset = uniform(stream)
                owed = np.floor(carried + offset)
                counts.same_until = min(counts.same_until, owed + 1 - carried)
                move.people = min(whole + owed - given, left)
                given = owed
                left -= move.people
