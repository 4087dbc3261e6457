"""Watching a weighted sum of counts, the *level*, for the exact times at which it leaves or enters a range.

The same rule can watch each of some *strata*, such as towns, for the times at which its watched slots are all empty.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, load, repeat
from peerflow.model.arrays import Flags, Floats, Ints, Records

PASSAGE = np.dtype(
    [
        ("first", np.float64),  # When the level was first outside the range, or NaN.
        ("spent", np.float64),  # Outside it: the ends of all spells, less their beginnings.
        ("outside", np.bool_),
        ("returns", np.int32),  # How often it came back into the range.
    ],
    align=True,
)
NO_STRATUM = -1
_BITS = 64


class Strata(NamedTuple):
    """Sets of slots, each of which is outside its range while it is empty."""

    of_slot: Ints
    """Each slot's stratum, or `NO_STRATUM`. Empty if no strata are watched."""
    members: Ints
    """The slots of each stratum in turn."""
    starts: Ints
    """Where each stratum's members begin, and then where the last one's end."""
    times: Floats
    """Those at which to tell whether each is empty."""
    passages: Records
    """Of shape (runs, strata)."""
    flips: Ints
    """Of shape (runs, strata, words). Bit i is the parity of the changes after time i - 1, up to and at time i."""

    def is_empty(self) -> Flags:
        """Tell whether each was, in an array of shape (runs, strata, times)."""
        octets = self.flips.astype("<i8", copy=False).view(np.uint8)
        bits = np.unpackbits(octets, axis=-1, count=len(self.times), bitorder="little")
        return np.bitwise_xor.accumulate(bits, axis=-1, out=bits).view(bool)


def new_strata(of_slot: Ints, times: Floats, runs: int) -> Strata:
    watched = np.flatnonzero(of_slot != NO_STRATUM)
    members = watched[np.argsort(of_slot[watched], kind="stable")]
    count = int(of_slot.max(initial=NO_STRATUM)) + 1
    starts = np.searchsorted(of_slot[members], np.arange(count + 1))
    flips = np.zeros((runs, count, -(-len(times) // _BITS)), np.int64)
    return Strata(of_slot.astype(np.int64), members, starts, np.array(times, float), unseen(runs, count), flips)


_NO_STRATA = Strata(
    of_slot=np.zeros(0, np.int64),
    members=np.zeros(0, np.int64),
    starts=np.zeros(1, np.int64),
    times=np.zeros(0),
    passages=np.zeros((0, 0), PASSAGE),
    flips=np.zeros((0, 0, 0), np.int64),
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
    strata: Strata = _NO_STRATA

    @property
    def watches_strata(self) -> bool:
        return len(self.strata.of_slot) > 0

    def over(self, origins: Ints) -> "StoppingRule":
        """Return the same rule for other slots, each of which is part of the one that `origins` gives."""
        weights = np.zeros(len(origins))
        weights[self.slots] = self.weights
        slots = np.flatnonzero(weights[origins])
        rule = self._replace(slots=slots, weights=weights[origins][slots])
        if not self.watches_strata:
            return rule
        strata = new_strata(self.strata.of_slot[origins], self.strata.times, 0)
        return rule._replace(strata=strata._replace(passages=self.strata.passages, flips=self.strata.flips))

    def afresh(self, runs: int) -> "StoppingRule":
        """Return the same rule for some runs that have yet to be made."""
        rule = self._replace(passages=unseen(runs))
        if not self.watches_strata:
            return rule
        return rule._replace(strata=new_strata(self.strata.of_slot, self.strata.times, runs))

    def records(self) -> dict[str, NDArray[Any]]:
        """Return the arrays that runs write in. Each has a row for each run."""
        local = {"local passages": self.strata.passages, "flips": self.strata.flips} if self.watches_strata else {}
        return {"passages": self.passages} | local

    def with_records(self, records: Mapping[str, NDArray[Any]]) -> "StoppingRule":
        rule = self._replace(passages=records["passages"])
        if not self.watches_strata:
            return rule
        return rule._replace(strata=self.strata._replace(passages=records["local passages"], flips=records["flips"]))


def time_outside(passages: Records, end: float) -> Floats:
    return np.asarray(passages["spent"] + end * passages["outside"])


def new_stopping_rule(
    weights: Floats | Flags, runs: int, floor: float = 0, ceiling: float = np.inf, stops: bool = True
) -> StoppingRule:
    """`weights` has an entry for each slot."""
    slots = np.flatnonzero(weights)
    return StoppingRule(slots, weights[slots].astype(float), float(floor), float(ceiling), bool(stops), unseen(runs))


def unseen(*shape: int) -> Records:
    """Return the passages of runs that have yet to be made."""
    passages = np.zeros(shape, PASSAGE)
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
    _note_passage(rule.passages[run], time, outside)
    return outside and rule.stops


@inlined
def note_stratum(rule: StoppingRule, run: int, stratum: int, time: float, empty: bool) -> None:
    """Note whether a stratum is empty from `time` on. Until the first note it counts as not empty."""
    strata = rule.strata
    if not _note_passage(strata.passages[run, stratum], time, empty):
        return
    low = 0
    high = len(strata.times)
    while low < high:
        middle = (low + high) // 2
        if strata.times[middle] < time:
            low = middle + 1
        else:
            high = middle
    if low < len(strata.times):
        strata.flips[run, stratum, low // _BITS] ^= 1 << (low % _BITS)


@inlined
def _note_passage(passage: Any, time: float, outside: bool) -> bool:
    """Return whether anything has changed."""
    if outside == passage.outside:
        return False
    passage.outside = outside
    passage.spent += -time if outside else time
    if not outside:
        passage.returns += 1
    if np.isnan(passage.first):
        passage.first = time
    return True


@inlined
def should_stop(rule: StoppingRule, run: int, time: float, state: Floats) -> bool:
    """Look at a run that has its own `state`. Call this at its start and after each event; more often does no harm."""
    strata = rule.strata
    for stratum in range(len(strata.starts) - 1):
        people = 0.0
        for index in range(strata.starts[stratum], strata.starts[stratum + 1]):
            people += state[strata.members[index]]
        note_stratum(rule, run, stratum, time, people <= 0.0)
    return len(rule.slots) > 0 and note(rule, run, time, is_outside(rule, state))
