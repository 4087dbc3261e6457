"""The level of use, by which splitting measures the way to extinction: a weighted count of users."""

from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.extinction.branching_process import survival_chances
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.simulation.particles import Leg, ParticleMover

PATIENCE = 200
"""In units of `end`, the longest that a climb or a fall may take."""
NO_USERS = 1e-9
_LEAST_WORTH = 0.02
_SCOUTS = 8


class Ladder(NamedTuple):
    mover: ParticleMover
    weights: Floats
    counted: Flags
    """The slots that should settle, as a tally does not."""
    usual: float
    low: float
    end: float

    def run(self, state: Any, floor: float, ceiling: float) -> tuple[Leg, Floats]:
        """Return where the particles leave a range, and their levels there.

        If some are slow to leave, a few scouts go ahead, so that a community that never will is found out quickly.
        """
        limits = self.weights, max(floor, NO_USERS), ceiling
        leg = self.mover.advance(state, self.end, *limits)
        if (slow := np.isnan(leg.times)).any():
            self._refuse_if_stuck(self.mover.advance(leg.particles[slow][:_SCOUTS], PATIENCE * self.end, *limits))
            rest = self.mover.advance(leg.particles, PATIENCE * self.end, *limits)
            self._refuse_if_stuck(rest)
            leg = rest._replace(times=np.where(slow, self.end + rest.times, leg.times))
        return leg, leg.counts @ self.weights

    def _refuse_if_stuck(self, leg: Leg) -> None:
        stuck = leg.counts[np.isnan(leg.times)] @ self.weights
        if len(stuck):
            raise ModelError(
                f"splitting needs use to keep rising and falling about one level. That was {self.usual:.3g} users by "
                f"time {self.end:g}, but a copy of the community then stayed near {np.median(stuck):.3g}. Use may last "
                'for ever, have a second lasting level, or not have settled. Try a later end, or the method "ssa".'
            )


def worth_of_users(setup: Setup) -> Floats:
    """Weigh each using slot by how much a person there stands in the way of extinction, relative to the largest.

    If one person's line dies out with chance q, that is -ln q: the momentum with which the likeliest path ends. So
    levels lie square to that path. Where every line dies out, as with two fates, it is the reproductive value.
    """
    using = using_slots(setup.model)
    try:
        invasion = invasion_of(setup)
    except ModelError:
        return using.astype(float)
    rates, vectors = np.linalg.eig((invasion.changes @ invasion.rates).T)
    worth = np.zeros(len(using))
    worth[invasion.carriers] = abs(vectors[:, np.argmax(rates.real)])
    if rates.real.max() > 0 and invasion.rates.sum(axis=0).all():
        surviving = survival_chances(invasion, r0=np.inf)
        if 1e-4 < surviving.max() < 1:
            worth[invasion.carriers] = -np.log1p(-surviving)
    return np.where(using, np.maximum(np.round(worth / (worth[using].max() or 1.0), 6), _LEAST_WORTH), 0.0)
