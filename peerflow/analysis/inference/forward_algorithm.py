"""The exact filter: the forward algorithm of hidden Markov models, on the master equation."""

from collections.abc import Iterator

import numpy as np

from peerflow.analysis.inference.stops import Stop
from peerflow.analysis.inference.updating import Update, weighed
from peerflow.master_equation.projection import Budget, Distribution, projected
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.runtime.spells import parts_of_spells, spell_at, spells_of

QUICK = Budget(states=60_000, work=1e9)
MOST = Budget(states=1_000_000, work=1e11)
_FIRST_ROOM = 32
_MOST_LOST = 1e-11
"""As a share of the chance of a stop's observations. With more, the leg is done again with twice the room."""
_NEGLIGIBLE = 1e-100


def filter_exactly(setup: Setup, stops: list[Stop], budget: Budget) -> Iterator[Update]:
    """Raise `TooLarge` if the states or the work go over the budget."""
    staged = staging_of(setup.model).setup(setup)
    spells = spells_of(staged, stops[-1].time)
    known = Distribution(staged.start.reshape(1, -1).astype(np.int64), np.ones(1))
    time = 0.0
    room = _FIRST_ROOM
    for stop in stops:
        parameters = list(spell_at(spells, stop.time).setup.parameters)
        while True:
            ahead = known
            for spell, first, last in parts_of_spells(spells, time, stop.time):
                ahead = projected(ahead, stop.changes.astype(np.int64), spell, first, last, room, budget)
                if not len(ahead.chances):
                    break
            if len(ahead.chances):
                update, chances = weighed(stop, setup, parameters, ahead.points.astype(float), ahead.chances)
                if ahead.lost <= max(_MOST_LOST * np.exp(min(update.log_likelihood, 0)), _NEGLIGIBLE):
                    break
            room *= 2
        yield update
        if update.missed:
            return
        kept = chances > _NEGLIGIBLE
        points, places = np.unique(ahead.points[kept] @ stop.onward.astype(np.int64), axis=0, return_inverse=True)
        known = Distribution(points, np.bincount(places.ravel(), chances[kept]).astype(float))
        time = stop.time
