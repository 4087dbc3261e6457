"""The master equation through time, by Jensen's (1953) uniformisation.

Let events come at one steady rate, with some that do nothing. The distribution at any time is then a Poisson mixture
of those after 0, 1, 2... events. Nothing is subtracted, and once the distribution has settled the rest is closed form.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.runtime.progress import report_progress

_WORTH_SETTLING = 2_000
_CHECK_EVERY = 50
_MOST_WORK = 3e10
"""In multiplications. A step costs at least `_OVERHEAD` of them."""
_OVERHEAD = 10_000

Limit = tuple[Floats, float]
"""The distribution to which a process settles, given that it goes on, and the rate at which it is left."""


class Uniformisation:
    """Amounts that build up at a rate set by the state, as expected from some start.

    Args:
        between: The rates between states, as a sparse array.
        exits: The rate at which each state is left for good.
        earnings: Of shape (amounts, states).
        start: The chance of each state.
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
        from scipy.sparse import diags_array

        leaving = between.sum(axis=1) + exits
        self._pace = 1.02 * leaving.max() or 1.0
        step = (between.T / self._pace + diags_array(1 - leaving / self._pace)).tocsr()
        steps = min(_window(self._pace, end)[1], int(_MOST_WORK / (step.nnz + _OVERHEAD)))
        limit = find_limit() if steps > _WORTH_SETTLING else None
        earning = np.flatnonzero(earnings.any(axis=0))
        rates = earnings[:, earning]
        chances = start
        history = []
        self._decay: float | None = None
        """The rate at which earnings fall after the last step, if that is known."""
        for taken in range(steps):
            history.append(rates @ chances[earning])
            if taken % _CHECK_EVERY == 0:
                report_progress("exact, through time", taken / steps)
                if chances.sum() < 1e-17 or (limit and _has_settled(chances, limit[0], earnings)):
                    self._decay = limit[1] if limit else self._pace / 2
                    break
            chances = step @ chances
        self._history = np.array(history)
        self._totals = np.vstack([np.zeros(len(earnings)), np.cumsum(self._history, axis=0)])

    @property
    def horizon(self) -> float:
        """The last time that is known."""
        spare = math.sqrt(max(len(self._history) - 26, 25)) - 5  # This inverts `_window`.
        return math.inf if self._decay is not None else max(spare, 0) ** 2 / self._pace

    def by(self, time: float) -> Floats:
        """Return the amounts at a time, or NaN if it would take too many steps to reach."""
        from scipy.special import pdtrc

        first, last = _window(self._pace, time)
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


def _window(pace: float, time: float) -> tuple[int, int]:
    """Return the range outside which a Poisson number of steps falls with a chance below 1e-20."""
    mean = min(float(pace) * float(time), 1e300)
    return max(int(mean - 10 * math.sqrt(mean)), 0), int(mean + 10 * math.sqrt(mean)) + 50


def _has_settled(chances: Floats, limit: Floats, earnings: Floats) -> bool:
    shares = chances / chances.sum()
    return abs(shares - limit).sum() < 1e-8 and np.allclose(earnings @ shares, earnings @ limit, rtol=1e-8, atol=1e-280)
