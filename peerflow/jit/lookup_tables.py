"""Parameters that follow a table of times, as generated code reads them.

The tables lie in one array, after the mixing matrix. Each has a header with where it starts, its length, and whether it
is linear; and then its times, and a row of values for each time.
"""

from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np

from peerflow.jit.compiler import OPTIONS, inlined
from peerflow.model.arrays import Floats
from peerflow.model.transition_table import TransitionTable

_HEADER = 3


@lru_cache(maxsize=64)
def packed(table: TransitionTable) -> Floats:
    """Return the mixing matrix and the schedules, end to end."""
    headers = []
    bodies = []
    start = table.mixing.size + _HEADER * len(table.schedules)
    for schedule in table.schedules:
        headers.append([start, len(schedule.times), schedule.between == "linear"])
        bodies.append(np.append(schedule.times, schedule.by_group(table.groups)))
        start += len(bodies[-1])
    return np.concatenate([table.mixing.ravel(), *headers, *bodies])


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
    header = groups * groups + _HEADER * index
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
    header = groups * groups + _HEADER * index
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
    header = groups * groups + _HEADER * index
    reached = int(_piece(data, index, groups, group, time))
    start = int(data[header])
    length = int(data[header + 1])
    if data[header + 2] == 0.0 or reached == 0 or reached == length:
        return 0.0
    place = start + length + reached * groups + group
    return (data[place] - data[place - groups]) / (data[start + reached] - data[start + reached - 1])
