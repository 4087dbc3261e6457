"""From a group's channel to a row of the transition table, and what that row changes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.group_programs import group_programs
from peerflow.jit.compiler import inlined
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.strata.sparse import SparseMatrix
from peerflow.model.transition_table import TransitionTable

_CHANGE = np.dtype([("slot", np.uint32), ("cell", np.uint32), ("amount", np.float64)])


class GroupChannels(NamedTuple):
    transitions: int
    """The model's own, which come first."""
    groups: int
    weights: Floats
    """For each group's channels, what multiplies the rate: 1, or the sum of the rates of its links."""
    first_rows: Ints
    """For each channel of movement, the row of the first group's first link."""
    axes: Ints
    link_starts: Ints
    """For each axis, where each group's links begin, and then where the last one's end."""
    link_sums: Floats
    """For each axis, the running sum of the rates of each group's links, as a share of their total."""
    of_row: Ints
    """Each row's place in `weights`."""
    changes: Records
    """Of shape (rows, entries). Short rows are padded with amounts of 0."""


@lru_cache(maxsize=4)
def channels_of(table: TransitionTable) -> GroupChannels:
    programs = group_programs(table)
    own = len(table.transitions)
    count = programs.layout.channels
    groups = table.groups
    axes = table.coupling.axes
    links = {
        index: axis.movement.over_groups(table.strata.along(index), groups)
        for index, axis in enumerate(axes)
        if axis.movement
    }
    starts = np.zeros((len(axes), groups + 1), np.int64)
    sums = np.zeros((len(axes), max((len(matrix.values) for matrix in links.values()), default=0)))
    totals = {index: np.bincount(matrix.rows, matrix.values, groups).astype(float) for index, matrix in links.items()}
    for index, matrix in links.items():
        starts[index] = matrix.starts
        sums[index, : len(matrix.values)] = _running_shares(matrix, totals[index])
    weights = np.ones((groups, count))
    of_row = np.zeros(table.rows, np.uint32)
    of_row[: table.own_rows] = (np.arange(own)[:, None] + count * np.arange(groups)).ravel()
    first_rows = [(own + first) * groups for first in programs.first_movements]
    of_channels = [table.movements[first].axis for first in programs.first_movements]
    for channel, (axis, first) in enumerate(zip(of_channels, first_rows, strict=True), start=own):
        weights[:, channel] = totals[axis]
        of_row[first : first + len(links[axis].rows)] = links[axis].rows * count + channel
    changes = np.zeros(table.changes.slots.shape, _CHANGE)
    changes["slot"] = table.changes.slots
    changes["cell"] = table.changes.slots % groups * programs.layout.cells + table.changes.slots // groups
    changes["amount"] = table.changes.amounts
    return GroupChannels(
        transitions=own,
        groups=groups,
        weights=weights.ravel(),
        first_rows=np.array(first_rows, np.int64),
        axes=np.array(of_channels, np.int64),
        link_starts=starts,
        link_sums=sums,
        of_row=of_row,
        changes=changes,
    )


def _running_shares(matrix: SparseMatrix, totals: Floats) -> Floats:
    """Return the running sums along each row, by doubling. One sum over all rows would lose a small rate's digits."""
    sums = matrix.values / totals[matrix.rows]
    ranks = np.arange(len(sums)) - matrix.starts[matrix.rows]
    for power in range(int(ranks.max(initial=0)).bit_length()):
        later = np.flatnonzero(ranks >= 2**power)
        sums[later] += sums[later - 2**power]
    return sums


@inlined
def row_of(channels: GroupChannels, channel: int, group: int, stream: Ints) -> int:
    """For movement, one of the group's links is drawn by its rate."""
    if channel < channels.transitions:
        return channel * channels.groups + group
    axis = channels.axes[channel - channels.transitions]
    link = channels.link_starts[axis, group]
    width = channels.link_starts[axis, group + 1] - link
    target = uniform(stream)
    while width > 1:
        half = width >> 1
        link += (channels.link_sums[axis, link + half - 1] <= target) * half
        width -= half
    return channels.first_rows[channel - channels.transitions] + link
