"""The state of a run as a row of words, from which any number of other runs can carry on."""

from typing import NamedTuple

import numpy as np

from peerflow.abm.run_state import RunState
from peerflow.abm.ties import Ties
from peerflow.jit.compiler import subroutine
from peerflow.jit.memory import copy
from peerflow.model.arrays import Ints

NONE = np.zeros((0, 0), np.int32)


class Snapshots(NamedTuple):
    parts: tuple[Ints, ...]
    """Views of all that a run can change in one world. A snapshot is these, end to end."""
    before: Ints
    """A row for each run to start from, or `NONE`."""
    after: Ints
    """A row for each run to end in, or `NONE`."""


def parts_of(world: RunState, start: Ties) -> tuple[Ints, ...]:
    alive = world.mixing.living[world.rules.moves]
    of_ties = [world.ties.nodes, world.ties.totals]
    for now, first in ((world.ties.outward, start.outward), (world.ties.inward, start.inward)):
        of_ties += [now.spans, now.pool[len(first.pool) :], now.used]
    if (alive[:, 0] == alive[:, 1]).all():  # Without births or deaths, the ties stay as they are.
        of_ties = [array[:0] for array in of_ties]
    return tuple(array.view(np.int32) for array in (*world.buckets, *of_ties))


def widened(snapshots: Ints, old: list[int], new: list[int]) -> Ints:
    """Return snapshots whose parts had the `old` lengths, for a world with more room."""
    pieces = np.split(snapshots, np.cumsum(old)[:-1], axis=1)
    return np.hstack(
        [np.pad(each, ((0, 0), (0, size - each.shape[1]))) for each, size in zip(pieces, new, strict=True)]
    )


@subroutine
def recall(snapshots: Snapshots, run: int) -> None:
    first = 0
    for part in snapshots.parts:
        copy(snapshots.before[run, first : first + len(part)], part)
        first += len(part)


@subroutine
def keep(snapshots: Snapshots, run: int) -> None:
    first = 0
    for part in snapshots.parts:
        copy(part, snapshots.after[run, first:])
        first += len(part)
