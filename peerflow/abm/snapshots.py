"""The state of a run as a row of words, from which any number of other runs can carry on."""

from typing import NamedTuple

import numpy as np

from peerflow.abm.run_state import RunState
from peerflow.abm.ties.adjacency import Ties
from peerflow.jit.memory import copy
from peerflow.jit.on_demand import on_demand
from peerflow.model.arrays import Ints

NO_ROWS = np.zeros((0, 0), np.int32)
_PARTS = 22


class Snapshots(NamedTuple):
    parts: tuple[Ints, ...]
    """Views of all that a run can change in one `RunState`. A snapshot is these, end to end."""
    before: Ints
    """A row for each run to start from, or `NO_ROWS`."""
    after: Ints
    """A row for each run to end in, or `NO_ROWS`."""


NO_SNAPSHOTS = Snapshots((np.zeros(0, np.int32),) * _PARTS, NO_ROWS, NO_ROWS)
"""It has as many parts as any other, so that one kernel serves both."""


def parts_of(run: RunState, start: Ties) -> tuple[Ints, ...]:
    alive = run.mixing.living[run.rules.moves]
    ties = run.ties
    of_ties = [ties.nodes, ties.totals, ties.layers]
    for now, first in ((ties.outward, start.outward), (ties.inward, start.inward), (ties.lost, start.lost)):
        of_ties += [now.spans, now.pool[len(first.pool) :], now.used, now.layers[len(first.pool) :]]
    has_transfers = len(run.schedule.transfers.accounts) > 0
    if not ties.changeable:  # Its lost arcs are shared, and never change.
        of_ties[-4:] = [array[:0] for array in of_ties[-4:]]
    if (alive[:, 0] == alive[:, 1]).all() and not (has_transfers or ties.changeable):  # The ties stay as they are.
        of_ties = [array[:0] for array in of_ties]
    return tuple(array.view(np.int32) for array in (*run.buckets, *of_ties))


def widened(snapshots: Ints, old: list[int], new: list[int]) -> Ints:
    """Return snapshots whose parts had the `old` lengths, for a state with more room."""
    pieces = np.split(snapshots, np.cumsum(old)[:-1], axis=1)
    return np.hstack(
        [np.pad(piece, ((0, 0), (0, size - piece.shape[1]))) for piece, size in zip(pieces, new, strict=True)]
    )


@on_demand("particles on a network")
def recall(snapshots: Snapshots, number: int) -> None:
    first = 0
    for part in snapshots.parts:
        copy(snapshots.before[number, first : first + len(part)], part)
        first += len(part)


@on_demand("particles on a network")
def keep(snapshots: Snapshots, number: int) -> None:
    first = 0
    for part in snapshots.parts:
        copy(part, snapshots.after[number, first:])
        first += len(part)
