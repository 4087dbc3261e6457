"""A distribution carried forward in time on the states near it: finite state projection (Munsky and Khammash 2006).

A state may hold counters after its slots. What passes a cap is *lost*, so the lost probability bounds the error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerflow.jit.rates import ROUNDING, first_bad_rate
from peerflow.master_equation.states import TooLarge, keys_of_states
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.setup import Setup
from peerflow.numerics.uniformisation import Uniformisation, likely_jumps
from peerflow.runtime.interventions import outcomes_of
from peerflow.runtime.spells import Spell

_LOST = -1
"""In place of a state's number."""
_RTOL = 1e-10
_ATOL = 1e-17
_NOTICEABLE = 1e-9
_COST_OF_DRIFT = 100
"""How many times the work it is to follow rates that drift."""


class Distribution(NamedTuple):
    states: Ints
    chances: Floats
    lost: float = 0.0


class Budget(NamedTuple):
    states: int
    work: float
    """In multiplications, for one spell."""


MOST = Budget(states=1_000_000, work=1e11)


class Moves(NamedTuple):
    """Each array has an entry for each move from one state to another."""

    origins: Ints
    rows: Ints
    targets: Ints


def drifting_rows(setup: Setup) -> Flags:
    program = setup.table.propensities
    drifting = drifting_in(program, setup.table.schedules)
    return np.repeat([output in drifting for output in program.outputs], setup.table.groups)


def merged(states: Floats | Ints, chances: Floats, lost: float = 0.0) -> Distribution:
    """Return the distribution in which each of some states comes once."""
    distinct, numbers = np.unique(np.rint(states).astype(np.int64), axis=0, return_inverse=True)
    return Distribution(distinct, np.bincount(numbers.ravel(), chances, len(distinct)).astype(float), lost)


def after_interventions(distribution: Distribution, spell: Spell) -> Distribution:
    """Return it after the events that move people at a spell's start."""
    for intervention in spell.interventions:
        outcomes = outcomes_of(intervention, distribution.states.astype(float))
        chances = distribution.chances[outcomes.origins] * outcomes.chances
        distribution = merged(outcomes.states, chances, distribution.lost)
    return distribution


def projected(
    start: Distribution, changes: Ints, spell: Spell, first: float, last: float, margin: int, budget: Budget
) -> Distribution:
    """Return the distribution at the `last` time. `changes` has a column for each row of the table.

    The people, and each counter, can rise by `margin` above their highest at the start.
    """
    projection = Projection(start, changes, spell, first, margin, budget)
    vector = projection.carried(projection.start, first, last)
    kept = vector[:-1] > 0
    return Distribution(projection.states[kept], vector[:-1][kept], start.lost + float(vector[-1]))


def rates_in(states: Ints, spell: Spell, time: float, matter: Flags | None = None) -> Floats:
    """Return an array of shape (states, rows). A bad rate is an error, or 0 in the states that do not `matter`."""
    setup = spell.setup
    table = setup.table
    counts = states[:, : table.slots].astype(float)
    shaped = counts.reshape(len(counts), *setup.start.shape)
    rates = table.evaluate(table.propensities, shaped, setup.parameters, setup.scale, spell.clamped(time))
    rates = rates.reshape(len(counts), table.rows)
    usable = np.where((rates > 0) & (rates < np.inf), rates, 0.0)
    least = -ROUNDING * (setup.scale + usable.sum(axis=1, keepdims=True))
    is_bad = ~((rates >= least) & (rates < np.inf)).all(axis=1) & (True if matter is None else matter)
    if is_bad.any():
        raise first_bad_rate(table.propensities, setup, spell.clamped(time), counts[is_bad.argmax()])
    return usable


def explore(
    start: Ints, changes: Ints, spell: Spell, time: float, margin: int, budget: Budget, watched: Flags | None = None
) -> tuple[Ints, Moves]:
    """Search breadth first. The states of the `start` keep their numbers. None is left once the `watched` are empty."""
    slots = spell.setup.table.slots
    drifts = drifting_rows(spell.setup)
    most_people = start[:, :slots].sum(axis=1).max() + margin
    most_counted = start[:, slots:].max(axis=0) + margin
    numbers = {key: number for number, key in enumerate(keys_of_states(start).tolist())}
    levels = [start]
    found = []
    first = 0
    while len(frontier := levels[-1]):
        rates = rates_in(frontier, spell, time, np.full(len(frontier), not drifts.any()))
        is_open = True if watched is None else frontier[:, watched].any(axis=1, keepdims=True)
        origins, rows = np.nonzero(((rates > 0) | drifts) & changes.any(axis=0) & is_open)
        reached = frontier[origins] + changes.T[rows]
        is_possible = (reached >= 0).all(axis=1)
        origins, rows, reached = origins[is_possible], rows[is_possible], reached[is_possible]
        inside = (reached[:, :slots].sum(axis=1) <= most_people) & (reached[:, slots:] <= most_counted).all(axis=1)
        known = len(numbers)
        targets = np.full(len(reached), _LOST)
        targets[inside] = [numbers.setdefault(key, len(numbers)) for key in keys_of_states(reached[inside]).tolist()]
        if len(numbers) > budget.states:
            raise TooLarge
        distinct, places = np.unique(targets, return_index=True)
        levels.append(reached[places[distinct >= known]])
        found.append((first + origins, rows, targets))
        first = known
    return np.concatenate(levels), Moves(*map(np.concatenate, zip(*found, strict=True)))


class Projection:
    """The master equation through one spell. Its *vectors* hold each state's probability, and then what is lost.

    Attributes:
        states: Those that `explore` finds from the `start`, at some `time`.
        start: The first vector.
    """

    def __init__(
        self,
        start: Distribution,
        changes: Ints,
        spell: Spell,
        time: float,
        margin: int,
        budget: Budget,
        watched: Flags | None = None,
    ) -> None:
        self.states, moves = explore(start.states, changes, spell, time, margin, budget, watched)
        is_lost = moves.targets == _LOST
        self._moves = Moves(*(own[~is_lost] for own in moves))
        self._losses = Moves(*(own[is_lost] for own in moves))
        self._spell = spell
        self._budget = budget
        self._spare_jumps = margin
        self._is_open: Flags = np.ones(len(self.states), bool)
        if watched is not None:
            self._is_open[:] = self.states[:, watched].any(axis=1)
        self._steady = None
        drifts = drifting_rows(spell.setup).any()
        rates = rates_in(self.states, spell, time, self._is_open & (not drifts))
        rewards = self._rewards(rates)
        self.start = np.zeros(len(self.states) + len(rewards))
        self.start[: len(start.chances)] = start.chances
        if not drifts:
            origins, rows, targets = self._moves
            self._steady = Uniformisation(origins, targets, rates[origins, rows], rewards[0], rewards)

    def carried(self, vector: Floats, first: float, last: float) -> Floats:
        if last <= first:
            return vector
        if self._steady:
            return self._uniformised(self._steady, vector, last - first)
        return self._integrated(vector, first, last)

    def _rewards(self, rates: Floats) -> Floats:
        """Return the rate in each state of what follows the probabilities in a vector."""
        origins, rows, _ = self._losses
        return np.bincount(origins, rates[origins, rows], len(self.states))[None].astype(float)

    def _uniformised(self, chain: Uniformisation, vector: Floats, duration: float) -> Floats:
        from scipy.special import pdtrc

        size = len(self.states)
        mean = chain.pace * duration
        jumps = likely_jumps(mean, self._spare_jumps).stop
        if jumps * (len(self._moves.rows) + size) > self._budget.work:
            raise TooLarge
        chances, rewards = chain.after(vector[:size], duration, jumps + 1)
        rewards[0] += pdtrc(jumps, mean)
        return np.append(chances, vector[size:] + rewards)

    def _integrated(self, vector: Floats, first: float, last: float) -> Floats:
        from scipy.integrate import solve_ivp

        size = len(self.states)
        origins, rows, targets = self._moves
        matter = (vector[:size] > _NOTICEABLE) & self._is_open
        pace = rates_in(self.states, self._spell, (first + last) / 2, matter).sum(axis=1).max()
        if _COST_OF_DRIFT * pace * (last - first) * (len(rows) + size) > self._budget.work:
            raise TooLarge

        def slope(time: float, now: Floats) -> Floats:
            rates = rates_in(self.states, self._spell, time, matter)
            rewards = self._rewards(rates)
            moving = rates[origins, rows] * now[origins]
            net = np.bincount(targets, moving, size) - np.bincount(origins, moving, size) - rewards[0] * now[:size]
            return np.append(net, np.einsum("ij,j->i", rewards, now[:size]))  # BLAS would start threads of its own.

        solution = solve_ivp(slope, (first, last), vector, "DOP853", t_eval=[last], rtol=_RTOL, atol=_ATOL)
        if not solution.success:
            raise TooLarge
        ended = np.maximum(solution.y[:, -1], 0)
        rates_in(self.states, self._spell, last, (ended[:size] > _NOTICEABLE) & self._is_open)  # It refuses bad ones.
        return ended


class TransientSolver(Projection):
    """After the lost probability, its vectors hold the time with users so far, each row's flow, and `local`."""

    def __init__(
        self, start: Distribution, changes: Ints, spell: Spell, cap: float, using: Flags, ends: bool, strata: Flags
    ) -> None:
        """People beyond the `cap` are lost. If the end of use `ends` a run, a state without users is never left.

        `strata` has a row of slots for each, and may have none.
        """
        self._using = using
        self._strata = strata
        margin = int(min(cap - start.states.sum(axis=1).max(), 2**40))
        super().__init__(start, changes, spell, spell.start, margin, MOST, using if ends else None)
        self._spare_jumps = 50 + int(self.states.sum(axis=1).max())  # So that the furthest state can be reached.

    @cached_property
    def _has_users(self) -> Flags:
        return np.asarray(self.states[:, self._using].any(axis=1))

    @cached_property
    def _is_empty(self) -> Flags:
        """Of shape (strata, states)."""
        return np.asarray(self._strata @ self.states.T == 0)

    @cached_property
    def _returns(self) -> list[Moves]:
        """For each stratum, the moves that bring it a user when it has none."""
        are_returns = self._is_empty[:, self._moves.origins] & ~self._is_empty[:, self._moves.targets]
        return [Moves(*(own[is_return] for own in self._moves)) for is_return in are_returns]

    def parts(self, vector: Floats) -> tuple[Floats, float, float, Floats]:
        size = len(self.states)
        flows = vector[size + 2 : size + 2 + self._spell.setup.table.rows]
        return vector[:size], float(vector[size]), float(vector[size + 1]), flows

    def local(self, vector: Floats) -> Floats:
        """Return a row with each stratum's time without users so far, and one with its mean number of returns."""
        return vector[len(vector) - 2 * len(self._strata) :].reshape(2, len(self._strata))

    def extinct(self, vector: Floats) -> float:
        return float(self.parts(vector)[0][~self._has_users].sum())

    def _rewards(self, rates: Floats) -> Floats:
        returning = [np.bincount(origins, rates[origins, rows], len(rates)) for origins, rows, _ in self._returns]
        flows = rates.T * self._is_open
        return np.vstack([super()._rewards(rates), self._has_users, flows, self._is_empty, *returning])
