"""The master equation of a well-mixed community, up to the loss of its last user."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from peerflow.master_equation.gth import GthElimination
from peerflow.master_equation.projection import Distribution
from peerflow.master_equation.states import EMPTIED, LOST, States, counted_slots, reachable
from peerflow.model.arrays import Flags, Floats
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.numerics.uniformisation import Uniformisation, likely_jumps
from peerflow.progress.reporting import report_progress

_WORTH_SETTLING = 2_000
_CHECK_EVERY = 50
_MOST_WORK = 3e10
"""In multiplications. A step costs at least `_OVERHEAD` of them."""
_OVERHEAD = 10_000

Limit = tuple[Floats, float]
"""The distribution to which a process settles, given that it goes on, and the rate at which it is left."""

_LEAK = 1e-290
"""Every state is left at this share of the fastest rate, so that no time overflows."""
_LEAST_LEAK = 1e-300
_SOLVES = 40
_SHIFTS = 16
_MOST_LEAKED = 1e-9
_LEAST_SHARE = 1e-250
"""A smaller one has lost its digits."""
_SETTLED = 1e-10


class CumulativeRewards:
    """Amounts that build up at a rate set by the state, as expected from some start.

    The chain is uniformised. Once its distribution has settled, the rest is in closed form.

    Args:
        between: The rates between states, as a sparse array.
        exits: The rate at which each state is left for good.
        earnings: Of shape (amounts, states).
        start: The probability of each state.
        end: The latest time that must be known.
        find_limit: Called only if many steps lie ahead. It may return None.
    """

    def __init__(
        self,
        between: Any,
        exits: Floats,
        earnings: Floats,
        start: Floats,
        end: float,
        find_limit: Callable[[], Limit | None],
    ) -> None:
        moves = between.tocoo()
        chain = Uniformisation(moves.row, moves.col, moves.data, exits, earnings, slack=1.02)
        self._pace = chain.pace
        steps = min(likely_jumps(self._pace * float(end)).stop, int(_MOST_WORK / (moves.nnz + len(exits) + _OVERHEAD)))
        limit = find_limit() if steps > _WORTH_SETTLING else None
        chances = start
        history = []
        self._decay: float | None = None
        """The rate at which earnings fall after the last step, if that is known."""
        for taken in range(0, steps, _CHECK_EVERY):
            report_progress("exact, through time", taken / steps)
            if chances.sum() < 1e-17 or (limit and _has_settled(chances, limit[0], earnings)):
                self._decay = limit[1] if limit else self._pace / 2
                history.append(earnings @ chances)
                break
            chances, rates = chain.jump_by_jump(chances, min(_CHECK_EVERY, steps - taken))
            history.append(rates)
        self._history = np.vstack(history)
        self._totals = np.vstack([np.zeros(len(earnings)), np.cumsum(self._history, axis=0)])

    @property
    def horizon(self) -> float:
        """The last time that is known."""
        spare = math.sqrt(max(len(self._history) - 26, 25)) - 5  # This inverts `likely_jumps`.
        return math.inf if self._decay is not None else max(spare, 0) ** 2 / self._pace

    def by(self, time: float) -> Floats:
        """Return the amounts at a time, or NaN if it would take too many steps to reach."""
        from scipy.special import pdtrc

        likely = likely_jumps(self._pace * float(time))
        first = likely.start
        last = likely.stop
        known = len(self._history) - 1
        if self._decay is None and last > known + 1:
            return np.full(self._history.shape[1], np.nan)
        fall = math.log1p(-(self._decay or 0.0) / self._pace)
        if first > known:
            decay = self._decay or 0.0
            since = time - known / self._pace
            later = -math.expm1(-float(decay) * float(time) - known * fall) / decay if decay else since
            return self._totals[known] / self._pace + self._history[known] * later
        events = np.arange(first, last)
        beyond = np.exp(fall * np.maximum(events - known, 0))
        window = (pdtrc(events, self._pace * time) * beyond) @ self._history[np.minimum(events, known)]
        return (self._totals[first] + window) / self._pace


def _has_settled(chances: Floats, limit: Floats, earnings: Floats) -> bool:
    shares = chances / chances.sum()
    return abs(shares - limit).sum() < 1e-8 and np.allclose(earnings @ shares, earnings @ limit, rtol=1e-8, atol=1e-280)


class Chain:
    """The reachable states, solved. With `until_extinct` False they go on through the drug-free ones."""

    def __init__(self, setup: Setup, cap: float, until_extinct: bool = True, start: Distribution | None = None) -> None:
        using = using_slots(setup.model)
        self.setup = setup
        self.cap = cap
        self.counted = counted_slots(setup, using)
        states = reachable(setup, self.counted, using & until_extinct, cap, start and start.states)
        self.states = states
        self.users = states.counts[:, using].sum(axis=1)
        self.to_extinct = states.rate_to(EMPTIED)
        self.to_lost = states.rate_to(LOST)
        self._exits = (self.to_extinct + self.to_lost) * until_extinct
        self._leak = max(_LEAK * (states.rates.max() or 1.0), _LEAST_LEAK)
        self._elimination = GthElimination(states, self._exits + self._leak)
        first = start.chances if start else np.ones(1)
        self._start = np.pad(first, (0, len(self.users) - len(first)))
        self.times = self._elimination.time_in_each(self._start)
        """The expected time in each state."""
        self.extinct = float(self.times @ self.to_extinct)
        self.lost = float(self.times @ self.to_lost)

    @cached_property
    def trapped(self) -> Flags:
        """For each state, whether use can never end from there."""
        from scipy.sparse.csgraph import dijkstra

        ends = np.flatnonzero(self._exits)
        if not len(ends):
            return np.ones(len(self.users), bool)
        return np.isinf(dijkstra(_between(self.states).T, indices=ends, unweighted=True, min_only=True))

    def with_digits(self, time: float) -> float:
        """Return a mean time, or NaN if it is so long that the leak has a part in it."""
        return time if time * self._leak < _MOST_LEAKED else math.nan

    @cached_property
    def quasi_stationary(self) -> Limit | None:
        """The limit given that use goes on, with its decay rate; or None if it cannot be told from another.

        This is inverse iteration. Where that is slow, it is shifted by Noda's (1971) lower bound on the rate.
        """
        shares = self.times / self.times.sum()
        shift = 0.0
        for _ in range(_SHIFTS):
            for _ in range(_SOLVES):
                times = self._elimination.time_in_each(shares)
                before = shares
                mean = times.sum()
                seen = before > _LEAST_SHARE
                shares = times / mean
                longest = mean * (shares[seen] / before[seen]).max()
                rate = shift + 1 / mean
                if 1 / mean - 1 / longest <= _SETTLED * rate and abs(shares - before).sum() < _SETTLED:
                    return shares, float(rate)
            shift += 0.99 / longest
            self._elimination.factor(self._exits + self._leak - shift)
        return None

    def through_time(self, end: float) -> CumulativeRewards:
        """Return the probabilities of being extinct and of being lost, as they build up."""
        trapped = self.trapped
        earnings = np.array([self.to_extinct, self.to_lost])
        between = _between(self.states)
        if not trapped.any():
            return CumulativeRewards(between, self._exits, earnings, self._start, end, lambda: self.quasi_stationary)
        exits = self._exits + between @ trapped + trapped  # Those who are trapped need not be followed.
        return CumulativeRewards(between.multiply(~trapped).tocsr(), exits, earnings, self._start, end, lambda: None)

    def time_without_users(self, end: float) -> tuple[Floats, Floats]:
        """Return the shares of time that are drug-free and at the cap: until `end`, and in the long run."""
        marks = np.array([self.users == 0, self.to_lost > 0], float)
        limit = self.times / self.times.sum()
        rewards = CumulativeRewards(_between(self.states), self._exits, marks, self._start, end, lambda: (limit, 0.0))
        until_end = rewards.by(end) / end if end else marks[:, 0]
        return until_end, marks @ limit


def _between(states: States) -> Any:
    from scipy.sparse import csr_array

    origins, moves = np.nonzero(states.targets >= 0)
    entries = states.rates[origins, moves], (origins.astype(np.int32), states.targets[origins, moves])
    return csr_array(entries, shape=(len(states.targets),) * 2)
