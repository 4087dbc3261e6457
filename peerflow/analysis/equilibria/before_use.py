"""A model's start as it would be if nobody had ever used. Nothing here depends on the order of the compartments."""

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import transitions_at, using_slots
from peerflow.ode.vector_field import VectorField

_ROUNDING = 1e-14
_FEW = 1e-6
_VERY_MANY = 1e12
"""As multiples of the people."""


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
    from_the_rest = recruited_from_the_rest(setup, field)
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


def is_flowing(field: VectorField, state: Floats) -> Flags:
    """Tell for each row whether its flow is above 0 by more than rounding, as in 1 - S - R, could explain."""
    flows, gradients = field.linearise(state)
    return flows > _ROUNDING * (abs(np.nan_to_num(gradients, posinf=0, neginf=0)) @ state)


def never_drug_free(setup: Setup, rows: Flags) -> ModelError:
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
    return is_flowing(field, _people(setup) * others / max(others.sum(), 1))


def _bound_to_use(setup: Setup, active: Flags) -> Flags:
    """Return the using slots, and those that lead to them without anyone's influence, as a latent stage does."""
    changes = setup.table.stoichiometry
    return _closure(using_slots(setup.model), ((changes > 0) & active) @ (changes < 0).T)


def recruited_from_the_rest(setup: Setup, field: VectorField) -> Flags:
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
        raise never_drug_free(setup, active & (using @ gives) & ~(~on_the_way @ takes))
