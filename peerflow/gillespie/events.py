"""Choosing an event in each lane of a block, and carrying it out.

Looking up what a row does, lane by lane, is the one part of a sweep that vector instructions cannot do. So where a
model is small, what is chosen is not the row's number but a word that also spells out its changes.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined
from peerflow.kernels.packs import Pack, any_lane, choose, load, reinterpret, repeat, store
from peerflow.model.arrays import Floats, Ints
from peerflow.model.table import Changes, Table

_NO_CHANGE = 128
_TWO_TO_52 = 0x4330000000000000
"""The bits of a float whose last digit is worth 1."""


class Events(NamedTuple):
    changes: Changes
    words: Ints
    """For each row, a byte with its number and then one with its change to each slot. Empty if they do not fit."""
    nothing: int
    """What is chosen when nothing happens."""


def events_of(table: Table) -> Events:
    changes = table.changes
    if table.slots > 7 or table.rows > 255 or abs(changes.amounts).max() >= _NO_CHANGE:
        return Events(changes, np.zeros(0, np.int64), table.rows)
    rows = np.arange(table.rows + 1)
    digits = np.full((len(rows), 8), _NO_CHANGE)
    digits[:, 0] = rows
    np.add.at(digits, (rows[:, None], 1 + changes.slots), changes.amounts.astype(int))
    words = digits.astype(np.uint8).view("<i8").ravel().astype(np.int64)
    return Events(changes, words, int(words[-1]))


@inlined
def event_at(events: Events, sums: Floats, target: Pack, width: int) -> Pack:
    """Return the event in whose share of the total rate `target` falls. Past the last, nothing happens."""
    if len(events.words) and width == 1:  # A choice between single numbers would become a branch, and be mispredicted.
        passed = 0
        for row in range(len(events.words) - 1):
            passed += any_lane(load(sums, row, width) <= target)
        event = repeat(events.words[passed], width)
    elif len(events.words):
        event = repeat(events.words[0], width)
        for row in range(len(events.words) - 1):
            event = choose(load(sums, row, width) <= target, events.words[row + 1], event)
    else:
        event = repeat(0, width)
        for row in range(events.nothing):
            event = event + choose(load(sums, row, width) <= target, 1, 0)
    return event


@inlined
def row_of(events: Events, event: int) -> int:
    return event & 255 if len(events.words) else event


@inlined
def fire(events: Events, chosen: Ints, state: Floats, width: int) -> None:
    """Apply each lane's event to `state`, which is laid out as (slot, lane)."""
    if len(events.words):
        word = load(chosen, 0, width)
        for slot in range(len(state) // width):
            word = word >> 8
            change = reinterpret((word & 255) | _TWO_TO_52) - (2.0**52 + _NO_CHANGE)
            store(state, slot, load(state, slot, width) + change)
        return
    slots, amounts = events.changes
    for entry in range(slots.shape[1]):
        for lane in range(width):
            row = np.uint32(chosen[lane])  # An unsigned index needs no check for a negative one.
            state[slots[row, entry] * width + lane] += amounts[row, entry]
