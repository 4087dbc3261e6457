"""Whether use can last for ever, so that the probability of extinction levels off below 1."""

import numpy as np

from peerflow.analysis.extinction.population_growth import users_keep_growing
from peerflow.model.arrays import Flags
from peerflow.model.errors import listed
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.model.structure.zero_rates import rows_with_zero_rate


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
    changes = table.stoichiometry
    alone = np.eye(table.slots).reshape(table.slots, *setup.start.shape)
    with np.errstate(all="ignore"):  # A rate may divide by those who are not there.
        rates = table.evaluate(table.flows, alone, setup.parameters, setup.scale).reshape(table.slots, -1)
    unaided = np.any((changes < 0) & (rates > 0), axis=0)
    return not (changes.sum(axis=0) > 0).any() and not _trapped(setup, unaided).any()


def _trapped(setup: Setup, firing: Flags) -> Flags:
    """Return the slots of users from which the `firing` rows do not lead out of use."""
    changes = setup.table.stoichiometry[:, firing]
    trapped = using_slots(setup.model)
    for _ in trapped:
        leads_out = changes[trapped].sum(axis=0) < 0
        trapped = trapped & ~(changes[:, leads_out] < 0).any(axis=1)
    return trapped


def _reachable(setup: Setup) -> tuple[Flags, Flags]:
    """Return the slots that can ever hold anybody, and the rows that can ever fire."""
    changes = setup.table.stoichiometry
    reached = setup.start.ravel() > 0
    while True:
        empty = reached.reshape(setup.start.shape).sum(axis=1) == 0
        firing = ~rows_with_zero_rate(setup, empty) & ~(changes[~reached] < 0).any(axis=0)
        wider = reached | (changes[:, firing] > 0).any(axis=1)
        if (wider == reached).all():
            return reached, firing
        reached = wider
