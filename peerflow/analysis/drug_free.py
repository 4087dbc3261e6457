"""The drug-free state, and the ODE's linear part around it."""

from typing import NamedTuple

import numpy as np

from peerflow.analysis.users import transitions_at, using_slots
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.ode.field import Field

_MOST_STEPS = 20_000
_ROUNDING = 1e-14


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

    def gains_and_losses(self) -> tuple[Floats, Floats]:
        """Return van den Driessche and Watmough's (2002) matrices F and V."""
        gains = np.maximum(self.changes, 0) * self.recruiting
        return gains @ self.rates, (gains - self.changes) @ self.rates


def invasion_of(setup: Setup) -> Invasion:
    from scipy.sparse.csgraph import dijkstra

    field, using = Field(setup), using_slots(setup.model)
    state = _settle(setup, field, before_any_use(setup))
    gradients = field.linearise(state)[1]
    feeds = (field.stoichiometry > 0) @ (gradients != 0) & (state == 0) & (state == 0)[:, None]
    carriers = np.isfinite(dijkstra(feeds, indices=np.flatnonzero(using), min_only=True))
    changes = field.stoichiometry[carriers]
    # A new carrier is one less among the rest of their group. That matters to a rate that counts users as `1 - S`.
    group, filled = np.arange(len(state)) % setup.table.groups, state > 0
    giving = state[filled, None] * (group[filled, None] == group[carriers])
    rates = gradients[:, carriers] - gradients[:, filled] @ (giving / np.maximum(giving.sum(axis=0), 1e-300))
    rates = np.where(changes.any(axis=0)[:, None], rates, 0.0)
    if (steep := ~np.isfinite(rates.sum(axis=1))).any():
        names = transitions_at(setup.model, steep)
        raise ModelError(f"R0 has no value: the rate of {names} has no finite slope where nobody uses.")
    return Invasion(state, carriers, rates, changes)


def before_any_use(setup: Setup) -> Floats:
    """Return the start with users and former users sent back, in the model's units. A drug-free start is kept.

    People go back to the compartments that no user can reach, and to the first listed of those that remain.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    setup.check_rates()
    table, prone, state = setup.table, _bound_to_use(setup), setup.start.ravel() / setup.scale
    if not state[prone].any():
        return state
    # Those who grow older are not followed, so that everyone stays in their group.
    group, living = np.arange(table.slots) % table.groups, np.repeat(table.living, table.groups)
    leads = (table.stoichiometry < 0) @ (table.stoichiometry > 0).T
    leads &= (group == group[:, None]) & living & living[:, None]
    reached = np.isfinite(dijkstra(leads, indices=np.flatnonzero(prone), min_only=True))
    labels = connected_components(leads, connection="weak")[1]
    for label in np.unique(labels[prone]):
        members, others = labels == label, (labels == label) & ~prone
        home = others & (~reached | (np.cumsum(others) == 1))
        shares = next((each for each in (state * home, state * others, 1.0 * home) if each.any()), None)
        state[members] = 0.0 if shares is None else (shares * state[members].sum() / shares.sum())[members]
    return state


def _bound_to_use(setup: Setup) -> Flags:
    """Return the using slots, and those that lead to them without anyone's influence, as a latent stage does.

    Refuse a model in which the mass of the people lead there: both the first listed of the others, and the fullest.
    """
    table, using, start = setup.table, using_slots(setup.model), setup.start.ravel()
    others = np.repeat(table.living, table.groups) & ~using
    people = start @ (others | using) or 1.0
    everywhere = (people * others / max(others.sum(), 1)).reshape(setup.start.shape)
    flows = table.flows.evaluate(everywhere, setup.parameters, table.mixing, setup.scale).ravel()
    active = flows > _ROUNDING * people / setup.scale
    takes, gives = (table.stoichiometry < 0) & active, (table.stoichiometry > 0) & active

    def starting_from(slot: np.intp) -> Flags:
        """Return the rows that make users of newcomers, or of those who begin in this slot's compartment."""
        filled = np.arange(table.slots) // table.groups == slot // table.groups
        for _ in range(table.slots):
            firing = ~(~filled @ takes)
            filled = filled | (gives @ firing & ~using)
        return firing & (using @ gives)

    first, fullest = starting_from(np.argmax(others)), starting_from(np.argmax((start + 1) * others))
    if first.any() and fullest.any():
        raise _never_drug_free(setup, first & fullest if (first & fullest).any() else first)
    prone = using
    for _ in range(table.slots):
        prone = prone | takes @ (prone @ gives)
    return prone


def _never_drug_free(setup: Setup, rows: Flags) -> ModelError:
    return ModelError(
        f"this model has no drug-free state, and so no R0: {transitions_at(setup.model, rows)} can start use when "
        "nobody uses. To ask how use spreads from person to person, set those rates to 0."
    )


def _settle(setup: Setup, field: Field, state: Floats) -> Floats:
    """Follow the ODE until it rests, and refuse if that brings users."""
    from scipy.integrate import LSODA

    using, size = using_slots(setup.model), setup.start.sum() / setup.scale or 1.0
    moving = field.stoichiometry * (setup.table.read & ~using)[:, None]
    recruits = field.stoichiometry[using].sum(axis=0) > 0

    def flows_at(point: Floats) -> Floats:
        flows = field.flows(np.maximum(point, 0))
        for row in np.flatnonzero(~np.isfinite(flows)):
            raise setup.rate_error(int(row), flows[row], 0, point * setup.scale)
        return flows

    pace = abs(np.nan_to_num(field.linearise(state)[1], posinf=0, neginf=0)).max() or 1.0
    rested = not (moving @ flows_at(state)).any()
    solver = LSODA(lambda _, point: moving @ flows_at(point), 0, state, 1e12 / pace, rtol=1e-11, atol=1e-15 * size)
    for _ in range(0 if rested else _MOST_STEPS):
        solver.step()
        flows = flows_at(state := np.where(solver.y < 1e-12 * size, 0.0, solver.y))
        rested = solver.status == "finished" or all(abs(moving @ flows) <= 1e-13 * abs(moving) @ abs(flows))
        if rested or solver.status == "failed" or state.sum() > 1e12 * size:
            break
    if (starting := recruits & (flows_at(state) > _ROUNDING * size)).any():
        raise _never_drug_free(setup, starting)
    if not rested or (solver.t > 0 and not state[setup.table.read].any()):
        fate = "dies out" if rested else "grows without bound" if state.sum() > 1e3 * size else "does not come to rest"
        raise Unsettled(
            f"this model has no drug-free equilibrium, and so no R0: without users, the population {fate}. "
            "Balance its births and deaths."
        )
    return state
