"""The exact filter: the forward algorithm of hidden Markov models, on the master equation."""

from collections.abc import Iterator

import numpy as np

from peerflow.inference.likelihoods.gauges import gauges_for
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.updating import Turn, Weighted, values_set_in, weighed
from peerflow.master_equation.projection import Budget, Distribution, projected
from peerflow.model.setup import Setup
from peerflow.runtime.spells import parts_of_spells, spell_at, spells_of
from peerflow.simulation.setting import Setting

QUICK = Budget(states=60_000, work=1e9)
MOST = Budget(states=1_000_000, work=1e11)
FIRST_ROOM = 32
_MOST_LOST = 1e-11
"""As a share of the chance of a stop's observations. With more, the leg is done again with twice the room."""
NEGLIGIBLE = 1e-100


class ExactFilter:
    """It raises `TooLarge` if the states or the work go over the budget."""

    def __init__(self, setup: Setup, stops: list[Stop], budget: Budget) -> None:
        self._stops = stops
        self._gauges = gauges_for(setup, stops)
        self._budget = budget

    def turns(self, setting: Setting, number: int) -> Iterator[Turn]:
        staged = setting.spelled_out().setup
        spells = spells_of(staged, self._stops[-1].time)
        known = Distribution(staged.start.reshape(1, -1).astype(np.int64), np.ones(1))
        time = 0.0
        room = FIRST_ROOM
        for stop, gauges in zip(self._stops, self._gauges, strict=True):
            values = values_set_in(spell_at(spells, stop.time).setup)
            while True:
                ahead = known
                for spell, first, last in parts_of_spells(spells, time, stop.time):
                    ahead = projected(ahead, stop.changes.astype(np.int64), spell, first, last, room, self._budget)
                    if not len(ahead.chances):
                        break
                if len(ahead.chances):
                    belief = Weighted(ahead.points.astype(float), ahead.chances, values)
                    turn = weighed(stop, gauges, staged.parameters, belief)
                    if ahead.lost <= max(_MOST_LOST * np.exp(min(turn.log_likelihood, 0)), NEGLIGIBLE):
                        break
                room *= 2
            yield turn
            if turn.log_likelihood == -np.inf:
                return
            assert isinstance(turn.known, Weighted)
            kept = turn.known.weights > NEGLIGIBLE
            points, places = np.unique(ahead.points[kept] @ stop.onward.astype(np.int64), axis=0, return_inverse=True)
            known = Distribution(points, np.bincount(places.ravel(), turn.known.weights[kept]).astype(float))
            time = stop.time
