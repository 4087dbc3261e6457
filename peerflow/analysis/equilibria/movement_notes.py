"""Where movement between groups makes an equilibrium, or R0, a poor guide."""

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import listed
from peerflow.model.setup import Setup
from peerflow.model.structure.users import living_by_group

_EMPTY = 1e-12
"""As a share of all the living."""
_TOO_SLOW = 1e-7
"""As a share of the fastest rate at which a person leaves a compartment."""


def notes_on_emptied_groups(setup: Setup, states: Floats) -> list[str]:
    """Return a note if people leave a group for good. The states are of shape (..., slots), and may hold NaN."""
    table = setup.table
    if not (table.movements and table.coupling.per_head):
        return []
    pools = table.coupling.pools
    at_start = np.bincount(pools, living_by_group(setup.model, setup.start.ravel()), table.groups)
    is_emptied = np.zeros(table.groups, bool)
    for living in living_by_group(setup.model, np.nan_to_num(states).reshape(-1, table.slots)):
        is_emptied |= (np.bincount(pools, living, table.groups) < _EMPTY * living.sum()) & (at_start > 0)
    if not is_emptied.any():
        return []
    names = listed(setup.model.groups[group] for group in np.flatnonzero(is_emptied[pools]))
    return [
        f"At equilibrium nobody is left in {names}, so contacts there count as 0. In the ODE a group dwindles without "
        "ever emptying, and its prevalence goes on influencing others. So a simulation may keep use that this misses."
    ]


def notes_on_slow_movement(setup: Setup, state: Floats) -> list[str]:
    """Return a note if some group's movement is so slow that rounding hides it. `state` is in the model's units."""
    table = setup.table
    if not table.movements:
        return []
    state = state + 1e-3 * state.mean()
    flows = table.evaluate(table.flows, state.reshape(setup.start.shape), setup.parameters).ravel()
    leaving = np.maximum(-table.changes.amounts[:-1], 0) * np.nan_to_num(flows, posinf=0)[:, None]
    slots = table.changes.slots[:-1]
    in_all, moving = (
        np.bincount(slots[first:].ravel(), leaving[first:].ravel(), table.slots) / np.where(state > 0, state, 1)
        for first in (0, table.own_rows)
    )
    if not ((moving > 0) & (moving < _TOO_SLOW * in_all.max())).any():
        return []
    return [
        "Some movement is over ten million times slower than the fastest transition. The drug-free equilibrium, which "
        "it decides in the very long run, may then be inaccurate. If that movement does not matter, leave it out."
    ]
