"""The master equation of a well-mixed community, up to the loss of its last user."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from peerflow.master_equation.gth import GthElimination
from peerflow.master_equation.projection import Distribution
from peerflow.master_equation.states import EMPTIED, LOST, States, counted_slots, reachable
from peerflow.master_equation.uniformisation import Limit, Uniformisation
from peerflow.model.arrays import Flags, Floats
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots

_LEAK = 1e-290
"""Every state is left at this share of the fastest rate, so that no time overflows."""
_LEAST_LEAK = 1e-300
_SOLVES = 40
_SHIFTS = 16
_MOST_LEAKED = 1e-9
_LEAST_SHARE = 1e-250
"""A smaller one has lost its digits."""
_SETTLED = 1e-10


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

    def through_time(self, end: float) -> Uniformisation:
        """Return the chances of being extinct and of being lost, as they build up."""
        trapped = self.trapped
        earnings = np.array([self.to_extinct, self.to_lost])
        between = _between(self.states)
        if not trapped.any():
            return Uniformisation(between, self._exits, earnings, self._start, end, lambda: self.quasi_stationary)
        exits = self._exits + between @ trapped + trapped  # Those who are trapped need not be followed.
        return Uniformisation(between.multiply(~trapped).tocsr(), exits, earnings, self._start, end, lambda: None)

    def time_without_users(self, end: float) -> tuple[Floats, Floats]:
        """Return the shares of time that are drug-free and at the cap: until `end`, and in the long run."""
        marks = np.array([self.users == 0, self.to_lost > 0], float)
        limit = self.times / self.times.sum()
        uniformisation = Uniformisation(
            _between(self.states), self._exits, marks, self._start, end, lambda: (limit, 0.0)
        )
        until_end = uniformisation.by(end) / end if end else marks[:, 0]
        return until_end, marks @ limit


def _between(states: States) -> Any:
    from scipy.sparse import csr_array

    origins, moves = np.nonzero(states.targets >= 0)
    entries = states.rates[origins, moves], (origins.astype(np.int32), states.targets[origins, moves])
    return csr_array(entries, shape=(len(states.targets),) * 2)
