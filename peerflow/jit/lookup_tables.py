"""A model's matrices and schedules in one array, as generated code reads them.

The array starts with the places of two lists of headers, and then has the dense mixing matrix. A schedule's header has
where it starts, its length, and whether it is linear; and its body has its times, and a row of values for each time. A
sparse matrix's header has where its rows' starts, its columns and its values are. The first two are integers.
"""

from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np

from peerflow.jit.compiler import OPTIONS, inlined
from peerflow.model.arrays import Floats
from peerflow.model.transition_table import TransitionTable

HEADER = 3
_SCHEDULES = 0
MATRICES = 1
DENSE = 2


@lru_cache(maxsize=16)
def packed(table: TransitionTable) -> Floats:
    coupling = table.coupling
    first = DENSE + coupling.dense.size
    headers = []
    bodies = []
    start = first + HEADER * (len(table.schedules) + len(coupling.sparse))
    for schedule in table.schedules:
        headers.append([start, len(schedule.times), schedule.between == "linear"])
        bodies.append(np.append(schedule.times, schedule.by_group(table.groups)))
        start += len(bodies[-1])
    for matrix in coupling.sparse:
        parts = [matrix.starts.astype(np.int64).view(float), matrix.columns.astype(np.int64).view(float), matrix.values]
        headers.append(start + np.cumsum([0, *map(len, parts[:-1])]))
        bodies += parts
        start += sum(map(len, parts))
    places = [first, first + HEADER * len(table.schedules)]
    return np.concatenate([places, coupling.dense.ravel(), *headers, *bodies])


def reader_address(kind: str) -> int:
    """Return that of the function for a "lookup", "lookup_slope" or "piece" step."""
    return _reader(kind).address


@cache
def _reader(kind: str) -> Any:
    """Generated code holds its address, so it is kept for good. Only one thread at a time generates code."""
    signature = "float64(CPointer(float64), int64, int64, int64, float64)"
    readers = {"lookup": _look_up, "lookup_slope": _slope, "piece": _piece.py_func}  # type: ignore[attr-defined]
    return numba.cfunc(signature, **OPTIONS)(readers[kind])


@inlined
def _piece(data: Floats, index: int, groups: int, group: int, time: float) -> float:
    """Return how many of a schedule's times have been reached."""
    header = int(data[_SCHEDULES]) + HEADER * index
    start = int(data[header])
    low = 0
    high = int(data[header + 1])
    while low < high:
        middle = (low + high) // 2
        if data[start + middle] <= time:
            low = middle + 1
        else:
            high = middle
    return float(low)


def _look_up(data: Floats, index: int, groups: int, group: int, time: float) -> float:
    header = int(data[_SCHEDULES]) + HEADER * index
    reached = int(_piece(data, index, groups, group, time))
    start = int(data[header])
    length = int(data[header + 1])
    before = max(reached - 1, 0)
    place = start + length + before * groups + group
    if data[header + 2] == 0.0 or reached == 0 or reached == length:
        return data[place]
    share = (time - data[start + before]) / (data[start + reached] - data[start + before])
    return data[place] + share * (data[place + groups] - data[place])


def _slope(data: Floats, index: int, groups: int, group: int, time: float) -> float:
    header = int(data[_SCHEDULES]) + HEADER * index
    reached = int(_piece(data, index, groups, group, time))
    start = int(data[header])
    length = int(data[header + 1])
    if data[header + 2] == 0.0 or reached == 0 or reached == length:
        return 0.0
    place = start + length + reached * groups + group
    return (data[place] - data[place - groups]) / (data[start + reached] - data[start + reached - 1])
