"""The drug-free equilibrium, and the ODE's linear part around it.

It is reached from a model's start as that would be if nobody had ever used, whatever the order of the compartments.
"""

from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import transitions_at, using_slots
from peerflow.ode.steady_state import steady_state
from peerflow.ode.vector_field import VectorField

_ROUNDING = 1e-14
_FEW = 1e-6
_VERY_MANY = 1e12
"""As multiples of the people."""


class NoSteadyState(ModelError):
    """Without users the population does not reach an equilibrium."""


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
        raise ModelError(f"R0 has no value: the rate of {names} has no finite derivative at the drug-free equilibrium.")
    return Invasion(state, carriers, rates, changes)


def _settle(setup: Setup, field: VectorField, start: Floats) -> Floats:
    """Follow the ODE until it rests, and refuse if that brings users."""
    using = using_slots(setup.model)
    size = setup.start.sum() / setup.scale or 1.0
    state, rested = steady_state(setup, field, start, setup.table.read & ~using)
    recruits = field.stoichiometry[using].sum(axis=0) > 0
    if (starting := recruits & _is_flowing(field, state)).any():
        raise _never_drug_free(setup, starting)
    is_empty = start[setup.table.read].any() and not state[setup.table.read].any()
    # Where those at risk are written as the rest, there are most of them when every compartment is empty.
    if not rested or (is_empty and not _recruited_from_the_rest(setup, field).any()):
        unrest = "grows without bound" if state.sum() > 1e3 * size else "does not reach an equilibrium"
        fate = "dies out" if rested else unrest
        raise NoSteadyState(
            f"this model has no drug-free equilibrium, and so no R0: without users, the population {fate}. "
            "Balance its births and deaths."
        )
    return state


def starts_without_use(setup: Setup, field: VectorField) -> list[Floats]:
    """Return the start with its users sent back, in the model's units; and then other ways in which one might do so.

    Former users go back too, to the compartments that no user can reach. But if users do return to the fullest
    compartment that is at risk, all that are at risk keep their proportions. A drug-free start is kept.
    """
    from scipy.sparse.csgraph import connected_components

    setup.check_rates()
    table = setup.table
    state = setup.start.ravel() / setup.scale
    takes = table.stoichiometry < 0
    gives = table.stoichiometry > 0
    active = _active_without_users(setup, field)
    prone = _bound_to_use(setup, active)
    living = np.repeat(table.living, table.groups)
    group = np.arange(table.slots) % table.groups
    at_risk = takes @ (prone @ gives) & living & ~prone
    from_the_rest = _recruited_from_the_rest(setup, field)
    _refuse_if_most_start_alone(setup, active, prone, at_risk | from_the_rest)
    if not state[prone].any():
        return [state]

    # Those who grow older are not followed, so that everyone stays in their group.
    leads = takes @ gives.T & (group == group[:, None]) & living & living[:, None]
    reached = _closure(prone, leads)
    labels = connected_components(leads, connection="weak")[1]
    taken = state.copy()
    as_they_are = state * ~prone
    in_the_fullest = state * ~reached
    for label in np.unique(labels[prone]):
        members = labels == label
        others = members & ~prone
        risking = members & at_risk
        if (members & from_the_rest).any() or not others.any():
            taken[members & reached] = 0.0
            continue
        fullest = risking & (state == state[risking].max(initial=0))
        home = (others & ~reached) | (risking & (not (fullest & ~reached).any()))
        home = home if home.any() else others
        people = state[members].sum()
        taken[members] = _shared(people, state, home)[members]
        as_they_are[members] = _shared(people, state, others)[members]
        in_the_fullest += _shared(state[members & reached].sum(), state, fullest if fullest.any() else home)
    return [taken, as_they_are, in_the_fullest]


def _is_flowing(field: VectorField, state: Floats) -> Flags:
    """Tell for each row whether its flow is above 0 by more than rounding, as in 1 - S - R, could explain."""
    flows, gradients = field.linearise(state)
    return flows > _ROUNDING * (abs(np.nan_to_num(gradients, posinf=0, neginf=0)) @ state)


def _never_drug_free(setup: Setup, rows: Flags) -> ModelError:
    return ModelError(
        f"this model has no drug-free state, and so no R0: {transitions_at(setup.model, rows)} can start use when "
        "nobody uses. To ask how use spreads from person to person, set those rates to 0."
    )


def _shared(people: float, state: Floats, among: Flags) -> Floats:
    shares = state * among if state[among].any() else 1.0 * among
    return people * shares / shares.sum()


def _closure(slots: Flags, links: Flags) -> Flags:
    """Return the slots, with all that can be reached from them by `links` from rows to columns."""
    from scipy.sparse.csgraph import dijkstra

    if not slots.any():
        return slots
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(slots), min_only=True))


def _people(setup: Setup) -> float:
    return float(setup.start[setup.table.living].sum() / setup.scale) or 1.0


def _active_without_users(setup: Setup, field: VectorField) -> Flags:
    others = np.repeat(setup.table.living, setup.table.groups) & ~using_slots(setup.model)
    return _is_flowing(field, _people(setup) * others / max(others.sum(), 1))


def _bound_to_use(setup: Setup, active: Flags) -> Flags:
    """Return the using slots, and those that lead to them without anyone's influence, as a latent stage does."""
    changes = setup.table.stoichiometry
    return _closure(using_slots(setup.model), ((changes > 0) & active) @ (changes < 0).T)


def _recruited_from_the_rest(setup: Setup, field: VectorField) -> Flags:
    """Return the slots that gain from people who have no compartment, as in `-> U: beta * (1 - U - R) * U`."""
    changes = setup.table.stoichiometry
    prone = _bound_to_use(setup, _active_without_users(setup, field))
    arriving = ~(changes < 0).any(axis=0)
    living = np.repeat(setup.table.living, setup.table.groups)
    if (changes[living & ~prone][:, arriving] > 0).any():  # These are births.
        return np.zeros_like(prone)
    few = np.where(prone, _FEW * _people(setup), 0.0)
    others = living & ~using_slots(setup.model)
    crowded = np.where(others if others.any() else prone, _VERY_MANY * _people(setup), few)
    return (changes > 0) @ (arriving & (field.flows(few) > 0) & (field.flows(crowded) <= 0)) & prone


def _refuse_if_most_start_alone(setup: Setup, active: Flags, prone: Flags, sources: Flags) -> None:
    """Refuse if newcomers come to use on their own, or those in the fullest compartment who never used."""
    table = setup.table
    using = using_slots(setup.model)
    takes = table.stoichiometry < 0
    gives = table.stoichiometry > 0
    others = np.repeat(table.living, table.groups) & ~using
    sizes = np.repeat(setup.start.sum(axis=1), table.groups)
    fullest = others & (sizes == sizes[others].max(initial=0))
    recruited = _closure(sources, takes @ gives.T)
    arrivals = gives @ (active & ~takes.any(axis=0))
    origins = prone & (arrivals | (fullest & ~recruited))
    if origins.any():
        on_the_way = _closure(origins & ~using, (takes & active) @ gives.T & ~using)
        raise _never_drug_free(setup, active & (using @ gives) & ~(~on_the_way @ takes))
