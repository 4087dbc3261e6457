"""Whether use can last for ever, so that the probability of extinction levels off below 1."""

import numpy as np

from peerflow.analysis.extinction.population_growth import users_keep_growing
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import listed
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.model.structure.zero_rates import rows_with_zero_rate
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.numerics.reachability import reached_from

_MOST_TRIED = 20_000_000
"""Of rows times states."""


def why_use_can_last(setup: Setup, end: float) -> str:
    """Return the reason as a clause, or "" if none is seen. The rules must not change."""
    if trapped := never_stopping(setup):
        return f"users in {trapped} never stop"
    return "the population keeps growing, and its users with it" if users_keep_growing(setup, end) else ""


def never_stopping(setup: Setup) -> str:
    """Return the compartments that users can reach, and from which no transitions lead out of use. Or else ""."""
    reached, firing = _reachable(setup)
    trapped = _trapped(setup, firing)
    compartments = (trapped & reached).reshape(setup.start.shape).any(axis=1)
    return listed(np.array(list(setup.model.compartments))[compartments]) if compartments.any() else ""


def is_sure_to_end(setup: Setup) -> bool:
    """Tell whether the community cannot grow, and each user can stop without anybody's help."""
    table = setup.table
    return not (table.gains_in(np.ones(table.slots)) > 0).any() and not _trapped(setup, _unaided(setup)).any()


def _unaided(setup: Setup) -> Flags:
    """Return the rows that can take a person who is alone. Among very many groups, several are tried at once."""
    table = setup.table
    slots, amounts = _changes_of(table)
    stride = int(np.clip(_MOST_TRIED // (table.rows * len(table.living)), 1, table.groups))
    unaided = np.zeros(table.rows, bool)
    for compartment, first in np.ndindex(len(table.living), stride):
        state = np.zeros(setup.start.shape)
        state[compartment, first::stride] = 1
        rates = table.evaluate(table.flows, state, setup.parameters, setup.scale).ravel()
        unaided |= (rates > 0) & ((amounts < 0) & (state.ravel()[slots] > 0)).any(axis=1)
    return unaided


def _trapped(setup: Setup, firing: Flags) -> Flags:
    """Return the slots of users from which the `firing` rows do not lead out of use."""
    slots = setup.table.changes.slots[:-1][firing]
    amounts = setup.table.changes.amounts[:-1][firing]
    sources, targets = _single_moves(slots, amounts)
    trapped = using_slots(setup.model)
    while True:
        leads_out = (amounts * trapped[slots]).sum(axis=1) < 0
        free = ~trapped
        free[slots[leads_out[:, None] & (amounts < 0)]] = True
        if (free == ~trapped).all():
            return trapped
        trapped = ~reached_from(free, targets, sources)


def _reachable(setup: Setup) -> tuple[Flags, Flags]:
    """Return the slots that can ever hold anybody, and the rows that can ever fire."""
    slots, amounts = _changes_of(setup.table)
    reached = setup.start.ravel() > 0
    while True:
        empty = reached.reshape(setup.start.shape).sum(axis=1) == 0
        has_rate = ~rows_with_zero_rate(setup, empty)
        firing = has_rate & ~((amounts < 0) & ~reached[slots]).any(axis=1)
        wider = reached.copy()
        wider[slots[firing[:, None] & (amounts > 0)]] = True
        if (wider == reached).all():
            return reached, firing
        reached = reached_from(wider, *_single_moves(slots[has_rate], amounts[has_rate]))


def _changes_of(table: TransitionTable) -> Changes:
    return Changes(table.changes.slots[:-1], table.changes.amounts[:-1])


def _single_moves(slots: Ints, amounts: Floats) -> tuple[Ints, Ints]:
    """Return the sources and targets of the rows that only move one person, whose chains may be as long as a ring."""
    is_single = (abs(amounts).sum(axis=1) == 2) & (amounts.sum(axis=1) == 0)
    return slots[is_single[:, None] & (amounts < 0)], slots[is_single[:, None] & (amounts > 0)]
