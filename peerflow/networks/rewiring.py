"""Random ties in which everybody keeps their degree: two ties at a time swap ends (Maslov and Sneppen 2002)."""

import numpy as np

from peerflow.jit.compiler import inlined, kernel
from peerflow.jit.xoshiro import below, uniform
from peerflow.model.arrays import Flags, Ints

_SWEEPS = 4
"""A tie comes up twice in a sweep on average, and at least once."""
_MIXING_TRIES = 10_000
"""For a small graph, where many swaps fail: 100 sweeps, or as many as make this number of tries."""
_EMPTY = -1


def stream_from(rng: np.random.Generator) -> Ints:
    return rng.integers(1, 2**63, 4).astype(np.uint64)


def faults(pairs: Ints, people: int, directed: bool) -> Flags:
    """Tell for each tie whether it is a loop, or the same as an earlier one."""
    found = np.zeros(len(pairs), bool)
    _find_faults(np.ascontiguousarray(pairs, np.int64), people, directed, _table_for(pairs), found)
    return found


def rewire(pairs: Ints, people: int, directed: bool, rng: np.random.Generator) -> Ints:
    """Return other ties with the same degrees. Row k of a directed network keeps its source."""
    pairs = np.array(pairs, np.int64)
    _swap(pairs, np.arange(len(pairs)), _sweeps(pairs, _SWEEPS), people, directed, _table_for(pairs), stream_from(rng))
    return pairs


def mend(pairs: Ints, people: int, rng: np.random.Generator) -> bool:
    """Swap away the faults in undirected ties, and stir the rest. Return whether that worked."""
    for _ in range(10):
        if not len(bad := np.flatnonzero(faults(pairs, people, False))):
            stirred = np.arange(len(pairs))
            _swap(pairs, stirred, _sweeps(pairs, 1), people, False, _table_for(pairs), stream_from(rng))
            return True
        _swap(pairs, bad, 30, people, False, _table_for(pairs), stream_from(rng))
    return False


def _sweeps(pairs: Ints, least: int) -> int:
    return max(least, min(100, _MIXING_TRIES // max(len(pairs), 1)))


def _table_for(pairs: Ints) -> Ints:
    """Return an empty hash table. It holds a tie as often as it is added."""
    return np.full(2 << len(pairs).bit_length(), _EMPTY, np.int64)


@kernel
def _find_faults(pairs: Ints, people: int, directed: bool, table: Ints, found: Flags) -> None:
    for tie in range(len(pairs)):
        key = _key(pairs[tie, 0], pairs[tie, 1], people, directed)
        place = _place(table, key)
        found[tie] = pairs[tie, 0] == pairs[tie, 1] or table[place] == key
        table[place] = key


@kernel
def _swap(pairs: Ints, chosen: Ints, sweeps: int, people: int, directed: bool, table: Ints, stream: Ints) -> None:
    """Offer each chosen tie a random partner. A swap that would make a loop or a double is passed over."""
    for tie in range(len(pairs)):
        _add(table, _key(pairs[tie, 0], pairs[tie, 1], people, directed))
    for _ in range(sweeps):
        for tie in chosen:
            other = below(stream, len(pairs))
            side = 0 if directed or uniform(stream) < 0.5 else 1
            a = pairs[tie, 0]
            b = pairs[tie, 1]
            c = pairs[other, side]
            d = pairs[other, 1 - side]
            first = _key(a, d, people, directed)
            second = _key(c, b, people, directed)
            if a == d or c == b or first == second:
                continue
            if table[_place(table, first)] == _EMPTY and table[_place(table, second)] == _EMPTY:
                _remove(table, _key(a, b, people, directed))
                _remove(table, _key(c, d, people, directed))
                _add(table, first)
                _add(table, second)
                pairs[tie, 1] = d
                pairs[other, 1 - side] = b


@inlined
def _key(source: int, target: int, people: int, directed: bool) -> int:
    return source * people + target if directed or source < target else target * people + source


@inlined
def _home(table: Ints, key: int) -> int:
    return ((key * 0x2545F4914F6CDD1D) >> 30) & (len(table) - 1)


@inlined
def _place(table: Ints, key: int) -> int:
    """Return where a key is, or else the empty place at which the search for it ends."""
    place = _home(table, key)
    while table[place] != _EMPTY and table[place] != key:
        place = (place + 1) & (len(table) - 1)
    return place


@inlined
def _add(table: Ints, key: int) -> None:
    place = _home(table, key)
    while table[place] != _EMPTY:
        place = (place + 1) & (len(table) - 1)
    table[place] = key


@inlined
def _remove(table: Ints, key: int) -> None:
    """Later keys move back into the gap, unless that is before their home (Knuth's algorithm R)."""
    gap = _place(table, key)
    mask = len(table) - 1
    place = (gap + 1) & mask
    while table[place] != _EMPTY:
        if (place - _home(table, table[place])) & mask >= (place - gap) & mask:
            table[gap] = table[place]
            gap = place
        place = (place + 1) & mask
    table[gap] = _EMPTY
