"""The drug-free equilibrium, and the ODE's linear part around it.

It is reached from a model's start as that would be if nobody had ever used, whatever the order of the compartments.
"""

from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.sparse_r0 import no_finite_derivative
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import transitions_at, using_slots
from peerflow.model.transition_table import TransitionTable
from peerflow.numerics.reachability import reached_from
from peerflow.ode.sparse_jacobian import needs_sparse_algebra
from peerflow.ode.steady_state import steady_state
from peerflow.ode.vector_field import VectorField, refuse_unless_dense_fits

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
    refuse_unless_dense_fits(setup.table)
    field = VectorField(setup)
    return invasion_from(setup, field, starts_without_use(setup, field)[0])


def invasion_from(setup: Setup, field: VectorField, start: Floats) -> Invasion:
    """Return the invasion of the state in which a `start` without users comes to rest."""
    from scipy.sparse.csgraph import dijkstra

    using = using_slots(setup.model)
    state = drug_free_state(setup, field, start)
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
        raise no_finite_derivative(setup, steep)
    return Invasion(state, carriers, rates, changes)


def drug_free_state(setup: Setup, field: VectorField, start: Floats) -> Floats:
    """Follow the ODE until it rests, and refuse if that brings users."""
    using = using_slots(setup.model)
    size = setup.start.sum() / setup.scale or 1.0
    state, rested = steady_state(setup, field, start, setup.table.read & ~using)
    recruits = setup.table.gains_in(using) > 0
    if (starting := recruits & _is_flowing(setup, field, state)).any():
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
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    setup.check_rates()
    table = setup.table
    state = setup.start.ravel() / setup.scale
    takes, gives = _incidence_of(table)
    active = _active_without_users(setup, field)
    prone = _bound_to_use(setup, active)
    living = np.repeat(table.living, table.groups)
    group = np.arange(table.slots) % table.groups
    at_risk = takes.slots_of(gives.rows_at(prone)) & living & ~prone
    from_the_rest = _recruited_from_the_rest(setup, field)
    _refuse_if_most_start_alone(setup, active, prone, at_risk | from_the_rest)
    if not state[prone].any():
        return [state]

    # Those who grow older are not followed, so that everyone stays in their group.
    sources, targets = _links(table)
    stays = (group[sources] == group[targets]) & living[sources] & living[targets]
    leads = sources[stays], targets[stays]
    reached = reached_from(prone, *leads)
    graph = coo_array((np.ones(stays.sum()), leads), shape=(table.slots, table.slots))
    families = _Families(connected_components(graph, connection="weak")[1])
    others = ~prone
    is_concerned = families.any(prone)
    is_emptied = is_concerned & (families.any(from_the_rest) | ~families.any(others))
    is_shared = is_concerned & ~is_emptied
    fullest = at_risk & (state == families.most(state * at_risk))
    home = (others & ~reached) | (at_risk & ~families.any(fullest & ~reached))
    home = np.where(families.any(home), home, others)
    people = families.total(state)
    taken = np.where(is_shared, families.shared(people, state, home), state * ~(is_emptied & reached))
    as_they_are = np.where(is_shared, families.shared(people, state, others), state * others)
    fullest = np.where(families.any(fullest), fullest, home)
    returning = families.shared(families.total(state * reached), state, fullest)
    return [taken, as_they_are, state * ~reached + returning * is_shared]


class _Families(NamedTuple):
    """Sets of slots between which people pass. Each method returns, for every slot, something about its whole set."""

    labels: Ints

    def total(self, amounts: Floats | Flags) -> Floats:
        return np.bincount(self.labels, amounts)[self.labels].astype(float)

    def any(self, flags: Flags) -> Flags:
        return self.total(flags) > 0

    def most(self, amounts: Floats) -> Floats:
        found = np.zeros(len(amounts))
        np.maximum.at(found, self.labels, amounts)
        return found[self.labels]

    def shared(self, people: Floats, state: Floats, among: Flags) -> Floats:
        """Divide each set's people `among` some slots, in proportion to the state there, or else evenly."""
        shares = np.where(self.any(among & (state != 0)), state * among, among)
        total = self.total(shares)
        return people * shares / np.where(total > 0, total, 1)


class _Incidence(NamedTuple):
    """Each pair of a row and a slot that it takes from; or each that it gives to."""

    rows: Ints
    slots: Ints
    table: TransitionTable

    def rows_at(self, slots: Flags) -> Flags:
        return np.bincount(self.rows[slots[self.slots]], minlength=self.table.rows) > 0

    def slots_of(self, rows: Flags) -> Flags:
        return np.bincount(self.slots[rows[self.rows]], minlength=self.table.slots) > 0


def _incidence_of(table: TransitionTable) -> tuple[_Incidence, _Incidence]:
    slots, amounts = table.changes
    takes, gives = (_Incidence(np.nonzero(own)[0], slots[own].astype(int), table) for own in (amounts < 0, amounts > 0))
    return takes, gives


def _links(table: TransitionTable, among: Flags | None = None) -> tuple[Ints, Ints]:
    """Return the two slots of each pair between which a row, perhaps `among` some, takes people."""
    slots, amounts = table.changes
    rows, sources, targets = np.nonzero((amounts < 0)[:, :, None] & (amounts > 0)[:, None, :])
    kept = slice(None) if among is None else among[rows]
    return slots[rows, sources][kept].astype(int), slots[rows, targets][kept].astype(int)


def _is_flowing(setup: Setup, field: VectorField, state: Floats) -> Flags:
    """Tell for each row whether its flow is above 0 by more than rounding, as in 1 - S - R, could explain."""
    if not needs_sparse_algebra(setup.table):
        flows, gradients = field.linearise(state)
        return flows > _ROUNDING * (abs(np.nan_to_num(gradients, posinf=0, neginf=0)) @ state)
    compartments = np.arange(len(state)) // setup.table.groups
    terms = np.zeros(setup.table.rows)
    for compartment in range(len(setup.start)):
        slopes = field.slopes_along(state, state * (compartments == compartment))
        terms += abs(np.nan_to_num(slopes, posinf=0, neginf=0))
    return field.flows(state) > _ROUNDING * terms


def _never_drug_free(setup: Setup, rows: Flags) -> ModelError:
    return ModelError(
        f"this model has no drug-free state, and so no R0: {transitions_at(setup.model, rows)} can start use when "
        "nobody uses. To ask how use spreads from person to person, set those rates to 0."
    )


def _people(setup: Setup) -> float:
    return float(setup.start[setup.table.living].sum() / setup.scale) or 1.0


def _active_without_users(setup: Setup, field: VectorField) -> Flags:
    others = np.repeat(setup.table.living, setup.table.groups) & ~using_slots(setup.model)
    return _is_flowing(setup, field, _people(setup) * others / max(others.sum(), 1))


def _bound_to_use(setup: Setup, active: Flags) -> Flags:
    """Return the using slots, and those that lead to them without anyone's influence, as a latent stage does."""
    sources, targets = _links(setup.table, active)
    return reached_from(using_slots(setup.model), targets, sources)


def _recruited_from_the_rest(setup: Setup, field: VectorField) -> Flags:
    """Return the slots that gain from people who have no compartment, as in `-> U: beta * (1 - U - R) * U`."""
    takes, gives = _incidence_of(setup.table)
    prone = _bound_to_use(setup, _active_without_users(setup, field))
    arriving = ~takes.rows_at(np.ones(setup.table.slots, bool))
    living = np.repeat(setup.table.living, setup.table.groups)
    if gives.slots_of(arriving)[living & ~prone].any():  # These are births.
        return np.zeros_like(prone)
    few = np.where(prone, _FEW * _people(setup), 0.0)
    others = living & ~using_slots(setup.model)
    crowded = np.where(others if others.any() else prone, _VERY_MANY * _people(setup), few)
    return gives.slots_of(arriving & (field.flows(few) > 0) & (field.flows(crowded) <= 0)) & prone


def _refuse_if_most_start_alone(setup: Setup, active: Flags, prone: Flags, sources: Flags) -> None:
    """Refuse if newcomers come to use on their own, or those in the fullest compartment who never used."""
    table = setup.table
    using = using_slots(setup.model)
    takes, gives = _incidence_of(table)
    others = np.repeat(table.living, table.groups) & ~using
    sizes = np.repeat(setup.start.sum(axis=1), table.groups)
    fullest = others & (sizes == sizes[others].max(initial=0))
    recruited = reached_from(sources, *_links(table))
    arrivals = gives.slots_of(active & ~takes.rows_at(np.ones(table.slots, bool)))
    origins = prone & (arrivals | (fullest & ~recruited))
    if origins.any():
        left, entered = _links(table, active)
        on_the_way = reached_from(origins & ~using, left[~using[entered]], entered[~using[entered]])
        raise _never_drug_free(setup, active & gives.rows_at(using) & ~takes.rows_at(~on_the_way))
