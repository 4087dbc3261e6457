"""Who goes where in an event, which gives only the new counts.

A new count holds as many people from a slot as it would lack if that slot were empty. So `T = "T + U / 2"` takes half
of U, if the event takes them from U. Any others who leave fill the places that remain, in the order written.

An event that stays within each town is followed in all towns at once, so its cost grows only with their number. Each
label of such an axis is a *block*.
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
        ("block", np.int64),
        ("kind", np.int64),  # Its slot, if it were in the first block.
        ("next_in_block", np.int64),  # These link lists, and `_END` ends one.
        ("next_of_kind", np.int64),
        ("first_move", np.int64),
        ("last_move", np.int64),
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
_NAMED_FOR_SLOT = 8
_NEAR = 1e-9
_END = -1


class Transfers(NamedTuple):
    """Those of the last event. Births come last."""

    moves: Records
    counts: Records
    accounts: Records
    """One for each slot that the event sets."""
    living: Flags
    groups: int
    blocks: Ints
    """For each event, the size and the stride of the axis along which it moves nobody and reads no counts."""
    first_in_block: Ints
    first_of_kind: Ints
    next_moves: Ints
    """For each move, the next from the same account."""
    saved: Floats


def new_transfers(table: TransitionTable) -> Transfers:
    assignments = table.events.assignments
    slots = int(np.bincount(assignments["event"][assignments["in_state"]], minlength=1).max())
    moves = min(slots**2, max(_MOST_NAMED, _NAMED_FOR_SLOT * slots)) + 2 * slots
    return Transfers(
        moves=private_zeros(moves, TRANSFER),
        counts=private_zeros(1, _COUNTS),
        accounts=private_zeros(slots, _ACCOUNT),
        living=np.repeat(table.living, table.groups),
        groups=table.groups,
        blocks=table.events.blocks,
        first_in_block=private_zeros(table.groups if slots else 0, np.int64),
        first_of_kind=private_zeros(table.slots if slots else 0, np.int64),
        next_moves=private_zeros(moves, np.int64),
        saved=private_zeros(slots),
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
    _link(transfers, accounts, transfers.blocks[event, 0], transfers.blocks[event, 1])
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
def _link(transfers: Transfers, accounts: Records, blocks: int, stride: int) -> None:
    """List the accounts of each block, and those of each kind, in their order."""
    for account in accounts:
        account.block = account.slot % transfers.groups // stride % blocks
        account.kind = account.slot - account.block * stride
        account.first_move = _END
        transfers.first_in_block[account.block] = transfers.first_of_kind[account.kind] = _END
    for index in range(len(accounts) - 1, -1, -1):
        account = accounts[index]
        account.next_in_block = transfers.first_in_block[account.block]
        account.next_of_kind = transfers.first_of_kind[account.kind]
        transfers.first_in_block[account.block] = transfers.first_of_kind[account.kind] = index


@inlined
def _follow_expressions(transfers: Transfers, accounts: Records, effects: Probe, state: Floats) -> None:
    for finds_claims in (False, True):
        for first in range(len(accounts)):
            if transfers.first_of_kind[accounts[first].kind] != first:
                continue
            _empty(transfers, effects, state, first)
            index = first
            while index != _END:
                if finds_claims:
                    _follow_source(transfers, effects, accounts[index])
                else:
                    _open(accounts[index], effects, state)
                index = accounts[index].next_of_kind


@inlined
def _open(account: Any, effects: Probe, state: Floats) -> None:
    most = min(state[account.slot], account.new)
    kept = account.new - effects.spare[account.effect] * scale_of(effects.rates)
    kept = min(max(kept, 0.0), most) if abs(kept) < np.inf else most
    account.leaving = state[account.slot] - kept
    account.entering = account.new - kept


@inlined
def _follow_source(transfers: Transfers, effects: Probe, source: Any) -> None:
    most_named = len(transfers.moves) - 2 * len(transfers.accounts)
    for living in (True, False):  # A tally of those who move is not where they go.
        index = transfers.first_in_block[source.block]
        while index != _END and source.leaving > _NEAR:
            account = transfers.accounts[index]
            claim = account.new - effects.spare[account.effect] * scale_of(effects.rates)
            fits = transfers.living[account.slot] == living and account.slot != source.slot
            if fits and 0.0 < claim < np.inf and transfers.counts[0].transfers < most_named:
                _move(transfers, source, account, claim)
            index = account.next_in_block


@subroutine
def _empty(transfers: Transfers, effects: Probe, state: Floats, first: int) -> None:
    """Write into `effects.spare` what the event would set if the accounts of one kind were empty."""
    for restores in (False, True):
        index = first
        while index != _END:
            slot = transfers.accounts[index].slot
            if not restores:
                transfers.saved[index] = state[slot]
            state[slot] = transfers.saved[index] if restores else 0.0
            index = transfers.accounts[index].next_of_kind
        if not restores:
            evaluate(effects.rates, state, effects.spare)


@inlined
def _pair_the_rest(transfers: Transfers, accounts: Records) -> None:
    for account in accounts:
        staying = min(account.leaving, account.entering)
        account.leaving -= staying
        account.entering -= staying
    for needs_match in (True, False):
        for source in accounts:
            if source.leaving > _NEAR:
                _pair_in_group(transfers, source, needs_match)
    unfilled = 0
    for source in accounts:
        while source.leaving > _NEAR and unfilled < len(accounts):
            _move(transfers, source, accounts[unfilled], np.inf)
            unfilled += accounts[unfilled].entering <= _NEAR
    for account in accounts:
        _add_from(transfers, account, NOWHERE, account.leaving)
    for account in accounts:
        _add(transfers, NOWHERE, account.slot, account.entering)


@inlined
def _pair_in_group(transfers: Transfers, source: Any, needs_match: bool) -> None:
    """A loss that matches just one gain in its group belongs to it. Without `needs_match`, it fills any there."""
    matches = match = 0
    index = transfers.first_in_block[source.block]
    while index != _END:
        account = transfers.accounts[index]
        if account.slot % transfers.groups == source.slot % transfers.groups:
            if not needs_match:
                _move(transfers, source, account, np.inf)
            elif abs(account.entering - source.leaving) < _NEAR:
                matches += 1
                match = index
        index = account.next_in_block
    if matches == 1:
        _move(transfers, source, transfers.accounts[match], np.inf)


@subroutine
def _move(transfers: Transfers, source: Any, target: Any, most: float) -> None:
    people = min(most, source.leaving, target.entering)
    if people > _NEAR:
        source.leaving -= people
        target.entering -= people
        _add_from(transfers, source, target.slot, people)


@inlined
def _add_from(transfers: Transfers, source: Any, target: int, people: float) -> None:
    if people > _NEAR:
        index = transfers.counts[0].transfers
        if source.first_move == _END:
            source.first_move = index
        else:
            transfers.next_moves[source.last_move] = index
        source.last_move = index
        transfers.next_moves[index] = _END
        _add(transfers, source.slot, target, people)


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
        place = accounts[index].first_move if source != NOWHERE else _first_birth(moves)
        while place != _END:
            move = moves[place]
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
            following = place + 1 if place + 1 < len(moves) else _END
            place = transfers.next_moves[place] if source != NOWHERE else following


@inlined
def _first_birth(moves: Records) -> int:
    for place in range(len(moves)):
        if moves[place].source == NOWHERE:
            return place
    return _END
