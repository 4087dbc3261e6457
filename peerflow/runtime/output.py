"""What runs write: their counts at the output times, and the log."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.compiler import inlined
from peerflow.jit.intrinsics import fetch_and_add
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NO_ENTRY, NOBODY, NOWHERE

TIE_MEASURES = ("ties", "ties_made", "ties_lost", "alike")
"""How many join the living; have been made, and lost; and join two who both use, or both do not."""
MADE = 1
LOST = -1
REWEIGHTED = 2
ENTRY = np.dtype(
    [
        ("time", np.float64),
        ("run", np.int64),
        ("what", np.int32),  # A row, or an `event_code`.
        ("node", np.int32),  # Or NOBODY. The rest is for a network.
        ("source", np.int32),  # The slots between which that person moved, or NOWHERE.
        ("target", np.int32),
        ("by", np.int32),  # The node of whoever brought it about, or NOBODY.
        ("by_slot", np.int32),
        ("follows", np.int32),  # 1 for all but the first person whom one transition moves.
        ("tie", np.int32),  # Not 0 if this is about the tie from `by` to `node`. `what` is then its rule.
    ]
)


class Output(NamedTuple):
    times: Floats
    states: NDArray[Any]
    """Of shape (runs, times, slots)."""
    flows: NDArray[Any]
    """Cumulative, of shape (runs, times, rows). The last axis is empty unless flows were asked for."""
    values: Floats = np.zeros((0, 0, 0))
    """Of the parameters that events set, of shape (runs, times, parameters * groups)."""
    log: NDArray[Any] = np.zeros(0, ENTRY)
    """Empty unless a log was asked for."""
    logged: Ints = np.zeros(1, np.int64)
    """How many entries there are, or would be if they all fitted."""
    risk: Floats = np.zeros((0, 0, 0))
    """From "pair", each person's probability of using, of shape (runs, times, people). It may be empty."""
    ties: NDArray[Any] = np.zeros((0, 0, 0), np.int64)
    """From "abm", of shape (runs, times, measures), with the first few of `TIE_MEASURES`."""


@inlined
def log_entry(output: Output, run: int, time: float, what: int) -> int:
    """Add an entry about nobody in particular. Return its index, or `NO_ENTRY` if there is no room or no log."""
    if not len(output.log):
        return NO_ENTRY
    index = fetch_and_add(output.logged, 0, 1)
    if index >= len(output.log):
        return NO_ENTRY
    entry = output.log[index]
    entry.time = time
    entry.run = run
    entry.what = what
    entry.follows = entry.tie = 0
    entry.node = entry.by = NOBODY
    entry.source = entry.target = entry.by_slot = NOWHERE
    return index


@inlined
def event_code(event: int) -> int:
    """Return `what` for an event's entry."""
    return -1 - event


def event_in(what: Any) -> Any:
    """Return the number of the event in an entry whose `what` is negative."""
    return -1 - what
