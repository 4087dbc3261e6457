"""The master equation of a well-mixed community, up to the loss of its last user."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from peerflow.analysis.users import using_slots
from peerflow.gillespie.elimination import Elimination
from peerflow.gillespie.states import EMPTIED, LOST, States, TooLarge, counted_slots, most_states, reachable
from peerflow.gillespie.uniformisation import Accrual, Limit
from peerflow.model import values
from peerflow.model.arrays import Flags
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.silence import silent_rows
from peerflow.runs.job import Job, Setting

TRUSTED_LOSS = 1e-6
"""A mean time is given only if truncation loses less than this."""
_WANTED_LOSS = 1e-9
_LEAK = 1e-290
"""Every state is left at this share of the fastest rate, so that no time overflows."""
_SOLVES, _SHIFTS = 40, 16


class Chain:
    """The reachable states, solved. With `until_extinct` False they go on through the drug-free ones."""

    def __init__(self, setup: Setup, cap: float, until_extinct: bool = True) -> None:
        using = using_slots(setup.model)
        self.setup, self.cap, self.counted = setup, cap, counted_slots(setup, using)
        self.states = states = reachable(setup, self.counted, using & until_extinct, cap)
        self.users = states.counts[:, using].sum(axis=1)
        self.to_extinct, self.to_lost = states.rate_to(EMPTIED), states.rate_to(LOST)
        self._exits = (self.to_extinct + self.to_lost) * until_extinct
        self._leak = _LEAK * (states.rates.max() or 1.0)
        self._elimination = Elimination(states, self._exits + self._leak)
        self.times = self._elimination.time_in_each(np.eye(1, len(self.users))[0])
        """The expected time in each state."""
        self.extinct, self.lost = float(self.times @ self.to_extinct), float(self.times @ self.to_lost)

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
        return time if time * self._leak < 1e-9 else math.nan

    @cached_property
    def quasi_stationary(self) -> Limit | None:
        """The limit given that use goes on, with its decay rate; or None if it cannot be told from another.

        This is inverse iteration. Where that is slow, it is shifted by Noda's (1971) lower bound on the rate.
        """
        shares, shift = self.times / self.times.sum(), 0.0
        for _ in range(_SHIFTS):
            for _ in range(_SOLVES):
                times, before = self._elimination.time_in_each(shares), shares
                mean, seen = times.sum(), before > 1e-250
                shares = times / mean
                longest = mean * (shares[seen] / before[seen]).max()
                rate = shift + 1 / mean
                if 1 / mean - 1 / longest <= 1e-10 * rate and abs(shares - before).sum() < 1e-10:
                    return shares, float(rate)
            shift += 0.99 / longest
            self._elimination.factor(self._exits + self._leak - shift)
        return None

    def through_time(self, end: float) -> Accrual:
        """Return the chances of being extinct and of being lost, as they build up."""
        trapped = self.trapped
        earnings, between = np.array([self.to_extinct, self.to_lost]), _between(self.states)
        if not trapped.any():
            return Accrual(between, self._exits, earnings, end, lambda: self.quasi_stationary)
        exits = self._exits + between @ trapped + trapped  # Those who are trapped need not be followed.
        return Accrual(between.multiply(~trapped).tocsr(), exits, earnings, end, lambda: None)

    def time_without_users(self, end: float) -> tuple[float, float]:
        """Return the share of time that is drug-free, until `end` and in the long run."""
        free, limit = self.users == 0, self.times / self.times.sum()
        accrual = Accrual(_between(self.states), self._exits, 1.0 * free[None], end, lambda: (limit, 0.0))
        return accrual.by(end)[0] / end if end else float(free[0]), float(limit @ free)


def chain_of(job: Job, setup: Setup, most_people: int | None, instead: str) -> Chain:
    """Solve a community. If it can grow, cap it at `most_people`, or where next to nothing is lost."""
    cap = first_cap(job, setup, most_people)
    with refusing(setup, cap, instead):
        chain = Chain(setup, cap)
    while most_people is None and chain.lost > _WANTED_LOSS:
        odds, cap = chain.extinct / chain.lost, math.ceil(1.3 * chain.cap)
        try:
            chain = Chain(setup, cap)
        except TooLarge:
            break
        if chain.extinct <= 1.5 * odds * chain.lost:  # A population that grows for ever will pass any cap.
            break
    return chain


def first_cap(job: Job, setup: Setup, most_people: int | None) -> float:
    table, start = setup.table, int(setup.start.ravel() @ setup.table.read)
    if most_people is not None:
        return values.whole("most_people", most_people, least=start)
    if not (table.read @ table.stoichiometry > 0)[~silent_rows(setup, np.zeros(len(table.living), bool))].any():
        return math.inf
    ode = Job(job.model, "ode", end=job.times[-1] or None, rtol=1e-6)
    peak = (ode.run([Setting(setup, None)]).states[0] @ table.read).max()
    return math.ceil(peak + 6 * math.sqrt(peak) + 5)


@contextmanager
def refusing(setup: Setup, cap: float, instead: str) -> Iterator[None]:
    try:
        yield
    except TooLarge:
        size = most_states(setup, counted_slots(setup, using_slots(setup.model)), cap)
        states = f"{size:,}" if size < 1e12 else f"{Decimal(size):.1e}"
        capped = f", with its people capped at {cap:,}" if cap < math.inf else ""
        raise ModelError(
            f'this community has up to {states} states{capped}. That is too many for the method "exact". Use {instead}.'
        ) from None


def _between(states: States) -> Any:
    from scipy.sparse import csr_array

    origins, moves = np.nonzero(states.targets >= 0)
    entries = states.rates[origins, moves], (origins.astype(np.int32), states.targets[origins, moves])
    return csr_array(entries, shape=(len(states.targets),) * 2)
