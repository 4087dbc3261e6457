"""The drug-free state, and the ODE's linear part around it."""

from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.before_use import (
    is_flowing,
    never_drug_free,
    recruited_from_the_rest,
    starts_without_use,
)
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import transitions_at, using_slots
from peerflow.ode.steady_state import resting_state
from peerflow.ode.vector_field import VectorField


class Unsettled(ModelError):
    """Without users the population does not come to rest."""


class Invasion(NamedTuple):
    """How a few users fare in a drug-free community."""

    state: Floats
    """The drug-free equilibrium, for each slot, in the model's units."""
    carriers: Flags
    """The using slots, and the empty ones from which people can come to use: a latent stage, or treatment."""
    rates: Floats
    """Of shape (rows, carriers): how often each row fires, for each person in that slot."""
    changes: Floats
    """Of shape (carriers, rows)."""

    @property
    def recruiting(self) -> Flags:
        """For each row, whether it adds to the carriers."""
        return self.changes.sum(axis=0) > 0

    def gains_and_losses(self) -> tuple[Floats, Floats, Floats]:
        """Return van den Driessche and Watmough's (2002) matrices F and V, and the sums of V's columns."""
        gains = np.maximum(self.changes, 0) * self.recruiting
        losses = gains - self.changes
        return gains @ self.rates, losses @ self.rates, losses.sum(axis=0) @ self.rates


def invasion_of(setup: Setup) -> Invasion:
    field = VectorField(setup)
    return invasion_from(setup, field, starts_without_use(setup, field)[0])


def invasion_from(setup: Setup, field: VectorField, start: Floats) -> Invasion:
    """Return the invasion of the state in which a `start` without users comes to rest."""
    from scipy.sparse.csgraph import dijkstra

    using = using_slots(setup.model)
    state = _settle(setup, field, start)
    gradients = field.linearise(state)[1]
    feeds = (field.stoichiometry > 0) @ (gradients != 0) & (state == 0) & (state == 0)[:, None]
    carriers = np.isfinite(dijkstra(feeds, indices=np.flatnonzero(using), min_only=True))
    changes = field.stoichiometry[carriers]
    # A new carrier is one less among the rest of their group. That matters to a rate that counts users as `1 - S`.
    group = np.arange(len(state)) % setup.table.groups
    filled = state > 0
    giving = state[filled, None] * (group[filled, None] == group[carriers])
    rates = gradients[:, carriers] - gradients[:, filled] @ (giving / np.maximum(giving.sum(axis=0), 1e-300))
    rates = np.where(changes.any(axis=0)[:, None], rates, 0.0)
    if (steep := ~np.isfinite(rates.sum(axis=1))).any():
        names = transitions_at(setup.model, steep)
        raise ModelError(f"R0 has no value: the rate of {names} has no finite slope where nobody uses.")
    return Invasion(state, carriers, rates, changes)


def _settle(setup: Setup, field: VectorField, start: Floats) -> Floats:
    """Follow the ODE until it rests, and refuse if that brings users."""
    using = using_slots(setup.model)
    size = setup.start.sum() / setup.scale or 1.0
    state, rested = resting_state(setup, field, start, setup.table.read & ~using)
    recruits = field.stoichiometry[using].sum(axis=0) > 0
    if (starting := recruits & is_flowing(field, state)).any():
        raise never_drug_free(setup, starting)
    is_empty = start[setup.table.read].any() and not state[setup.table.read].any()
    # Where those at risk are written as the rest, there are most of them when every compartment is empty.
    if not rested or (is_empty and not recruited_from_the_rest(setup, field).any()):
        unrest = "grows without bound" if state.sum() > 1e3 * size else "does not come to rest"
        fate = "dies out" if rested else unrest
        raise Unsettled(
            f"this model has no drug-free equilibrium, and so no R0: without users, the population {fate}. "
            "Balance its births and deaths."
        )
    return state
