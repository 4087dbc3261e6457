"""The master equation's transient solution through one spell, with the amounts that build up on the way."""

import math
from typing import Any

import numpy as np

from peerflow.master_equation.projection import (
    COST_OF_DRIFT,
    NOTICEABLE,
    Budget,
    Distribution,
    drifting_rows,
    explore,
    rates_in,
)
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.runtime.spells import Spell

_BUDGET = Budget(states=1_000_000, work=1e11)


class TransientSolver:
    """Its *vectors* hold each state's chance, then the lost chance, the time with users so far, and each row's flow.

    Attributes:
        states: The states.
        start: The vector at the spell's start, in which nothing has built up.
    """

    def __init__(self, start: Distribution, changes: Ints, spell: Spell, cap: float, using: Flags, ends: bool) -> None:
        """People beyond the `cap` are lost. If the end of use `ends` a run, a state without users is never left."""
        margin = int(min(cap - start.states.sum(axis=1).max(), 2**40))
        self.states, self._moves = explore(
            start.states, changes, spell, spell.start, margin, _BUDGET, using if ends else None
        )
        self._spell = spell
        self._has_users: Flags = np.asarray(self.states[:, using].any(axis=1))
        self._is_open = self._has_users | (not ends)
        self._drifts = bool(drifting_rows(spell.setup).any())
        self.start = np.zeros(len(self.states) + 2 + changes.shape[1])
        self.start[: len(start.chances)] = start.chances
        self._steady = (
            None if self._drifts else self._generator(rates_in(self.states, spell, spell.start, self._is_open))
        )

    def parts(self, vector: Floats) -> tuple[Floats, float, float, Floats]:
        size = len(self.states)
        return vector[:size], float(vector[size]), float(vector[size + 1]), vector[size + 2 :]

    def extinct(self, vector: Floats) -> float:
        return float(self.parts(vector)[0][~self._has_users].sum())

    def carried(self, vector: Floats, first: float, last: float) -> Floats:
        if last <= first:
            return vector
        return (
            self._integrated(vector, first, last) if self._steady is None else self._uniformised(vector, last - first)
        )

    def _generator(self, rates: Floats) -> Any:
        from scipy.sparse import csr_array

        size = len(self.states)
        origins, rows, targets = self._moves
        moving = rates[origins, rows]
        firing, fired = np.nonzero(rates * self._is_open[:, None])
        using = np.flatnonzero(self._has_users)
        blocks = [
            (moving, targets % (size + 1), origins),
            (-moving, origins, origins),
            (np.ones(len(using)), np.full(len(using), size + 1), using),
            (rates[firing, fired], size + 2 + fired, firing),
        ]
        entries, heads, tails = map(np.concatenate, zip(*blocks, strict=True))
        return csr_array((entries, (heads.astype(np.int32), tails.astype(np.int32))), shape=(len(self.start),) * 2)

    def _uniformised(self, vector: Floats, duration: float) -> Floats:
        """Jensen's method, which subtracts nothing."""
        from scipy.sparse import eye_array
        from scipy.special import gammaln

        generator: Any = self._steady
        pace = max(-generator.diagonal().min(), 1 / duration)
        mean = pace * duration
        events = np.arange(int(mean + 10 * math.sqrt(mean)) + 50 + int(self.states.sum(axis=1).max()))
        if len(events) * generator.nnz > _BUDGET.work:
            raise TooLarge
        step = (generator / pace + eye_array(len(vector))).tocsr()
        total = np.zeros(len(vector))
        for weight in np.exp(events * math.log(mean) - mean - gammaln(events + 1)):
            if weight == 0 and total.any():
                break
            total += weight * vector
            vector = step @ vector
        return total

    def _integrated(self, vector: Floats, first: float, last: float) -> Floats:
        from scipy.integrate import solve_ivp

        size = len(self.states)
        origins, rows, targets = self._moves
        targets = targets % (size + 1)
        matter = (vector[:size] > NOTICEABLE) & self._is_open
        pace = rates_in(self.states, self._spell, (first + last) / 2, matter).sum(axis=1).max()
        if COST_OF_DRIFT * pace * (last - first) * len(targets) > _BUDGET.work:
            raise TooLarge

        def slope(time: float, now: Floats) -> Floats:
            rates = rates_in(self.states, self._spell, time, matter)
            moving = rates[origins, rows] * now[origins]
            net = np.bincount(targets, moving, size + 1) - np.bincount(origins, moving, size + 1)
            flows = np.einsum("i,ij->j", now[:size] * self._is_open, rates)
            return np.concatenate([net, [now[:size][self._has_users].sum()], flows])

        solution = solve_ivp(slope, (first, last), vector, "DOP853", t_eval=[last], rtol=1e-10, atol=1e-17)
        if not solution.success:
            raise TooLarge
        ended = np.maximum(solution.y[:, -1], 0)
        rates_in(self.states, self._spell, last, (ended[:size] > NOTICEABLE) & self._is_open)  # It refuses bad ones.
        return ended
