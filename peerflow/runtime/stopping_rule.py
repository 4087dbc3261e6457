"""Watching a weighted sum of counts, the *level*, for the exact times at which it leaves or enters a range."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, load, repeat
from peerflow.model.arrays import Flags, Floats, Ints, Records

PASSAGE = np.dtype(
    [
        ("first", np.float64),  # When the level was first outside the range, or NaN.
        ("spent", np.float64),  # Outside it: the ends of all spells, less their beginnings.
        ("outside", np.bool_),
    ],
    align=True,
)


class StoppingRule(NamedTuple):
    slots: Ints
    """Empty if nothing is watched."""
    weights: Floats
    floor: float
    ceiling: float
    """The range lies strictly between the two."""
    stops: bool
    """Whether a run stands still once it has left the range."""
    passages: Records
    """One for each run."""

    def over(self, origins: Ints) -> "StoppingRule":
        """Return the same rule for other slots, each of which is part of the one that `origins` gives."""
        weights = np.zeros(len(origins))
        weights[self.slots] = self.weights
        slots = np.flatnonzero(weights[origins])
        return self._replace(slots=slots, weights=weights[origins][slots])

    def time_outside(self, end: float) -> Floats:
        return self.passages["spent"] + end * self.passages["outside"]


def new_stopping_rule(
    weights: Floats | Flags, runs: int, floor: float = 0, ceiling: float = np.inf, stops: bool = True
) -> StoppingRule:
    """`weights` has an entry for each slot."""
    slots = np.flatnonzero(weights)
    return StoppingRule(slots, weights[slots].astype(float), float(floor), float(ceiling), bool(stops), unseen(runs))


def unseen(runs: int) -> Records:
    """Return the passages of runs that have yet to be made."""
    passages = np.zeros(runs, PASSAGE)
    passages["first"] = np.nan
    return passages


@inlined
def is_outside(rule: StoppingRule, state: Floats, lanes: int = 1) -> Pack:
    level = repeat(0.0, lanes)
    for index in range(len(rule.slots)):
        level = level + rule.weights[index] * load(state, rule.slots[index], lanes)
    return (level <= rule.floor) | (level >= rule.ceiling)


@inlined
def note(rule: StoppingRule, run: int, time: float, outside: bool) -> bool:
    """Note where a run's level is from `time` on. Return whether the run should stop."""
    passage = rule.passages[run]
    if outside != passage.outside:
        passage.outside = outside
        passage.spent += -time if outside else time
        if np.isnan(passage.first):
            passage.first = time
    return outside and rule.stops


@inlined
def should_stop(rule: StoppingRule, run: int, time: float, state: Floats) -> bool:
    """Look at a run that has its own `state`. Call this at its start and after each event; more often does no harm."""
    return len(rule.slots) > 0 and note(rule, run, time, is_outside(rule, state))
