"""The times at which a rate jumps, bends or turns, read off its expression. A solver that stops there misses no pulse.

Only the parts that depend on time and parameters are read. `t > 3 and U > 0.1` switches at 3; `U > 0.1 * t` is left to
the solver, as `U > 0.1` is.
"""

import math
from functools import lru_cache

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.bounds import Range, bounds
from peerflow.model.errors import ModelError
from peerflow.model.program import Builder, Program
from peerflow.model.syntax import COMPARISONS

MARGIN = 1e-13
"""As a share of the last time. Each switch is known to a tenth of this, and none follows another so soon."""

_PARTS = 16
_LEVELS = 12
_MOST_IN_DOUBT = 10_000
_MOST_SWITCHES = 200_000
_SETS_AT_ONCE = 32


def switch_times(program: Program, sets: Floats, mixing: Floats, end: float) -> Floats:
    """Return a rising row of times for each set of parameter values. Each row ends in one or more infinities.

    `sets` has shape (sets, parameters, groups).
    """
    regimes = _regimes(program)
    if not regimes.outputs or end == 0:
        return np.full((len(sets), 1), np.inf)
    read = np.where(np.isin(np.arange(sets.shape[1]), list(regimes.reads("parameter")))[:, None], sets, 0.0)
    distinct, which = (
        np.unique(read, axis=0, return_inverse=True) if read.size else (read[:1], np.zeros(len(sets), int))
    )
    rows = [
        row
        for first in range(0, len(distinct), _SETS_AT_ONCE)
        for row in _search(regimes, distinct[first : first + _SETS_AT_ONCE], mixing, end)
    ]
    times = np.full((len(rows), 1 + max(map(len, rows))), np.inf)
    for padded, row in zip(times, rows, strict=True):
        padded[: len(row)] = row
    return times[which.ravel()]


def switching_parameters(program: Program) -> list[int]:
    """Return the parameters on which the times depend."""
    return sorted(_regimes(program).reads("parameter"))


@lru_cache(maxsize=64)
def _regimes(program: Program) -> Program:
    """Return a program whose outputs are constant between switches, and change at each."""
    builder = Builder(program.groups, program.steps)
    timed, stateful, outputs = set[int](), set[int](), []
    for position, (kind, inputs, _) in enumerate(program.steps):
        if kind in ("state", "count", "group", "scale") or stateful.intersection(inputs):
            stateful.add(position)
        elif kind == "time" or timed.intersection(inputs):
            timed.add(position)
            outputs += _regime(builder, position)
    return builder.program(outputs)


def _regime(builder: Builder, position: int) -> list[int]:
    add, number, (kind, inputs, _) = builder.add, builder.number, builder.steps[position]
    if kind in (*COMPARISONS, "floor", "ceil"):
        return [position]
    if kind in ("min", "max"):
        return [add("<", *inputs)]
    if kind in ("abs", "^") or (kind == "*" and inputs[0] == inputs[1]):  # The top of a narrow bell, for one.
        return [add("<", inputs[0], number(0))]
    if kind in ("sin", "cos"):
        return [add("floor", add("+", add("/", inputs[0], number(math.pi)), number(0.5 * (kind == "sin"))))]
    return []


def _search(regimes: Program, sets: Floats, mixing: Floats, end: float) -> list[Floats]:
    """Split the time again and again, and drop the spans in which no regime can change."""
    owners, spans = np.arange(len(sets)), Range(np.zeros(len(sets)), np.full(len(sets), end))
    for _ in range(_LEVELS):
        edges = np.linspace(spans.low, spans.high, _PARTS + 1, axis=1)
        owners, spans = np.repeat(owners, _PARTS), Range(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        parameters = sets[owners].swapaxes(0, 1)
        kept = np.any([(low != high).any(axis=1) for low, high in bounds(regimes, parameters, mixing, spans)], axis=0)
        crowded = np.bincount(owners[kept], minlength=len(sets))[owners] > _MOST_IN_DOUBT
        if crowded.any():  # Ranges never settle a test such as `max(t, 3) > t`. Go by the spans' ends.
            kept &= ~crowded | _ends_differ(regimes, parameters, mixing, spans)
        owners, spans = owners[kept], Range(spans.low[kept], spans.high[kept])
        if np.bincount(owners, minlength=1).max() > _MOST_SWITCHES:
            raise ModelError(f"the rates switch more than {_MOST_SWITCHES:,} times before time {end:g}.")
        if not len(owners):
            break
    rows = []
    for owner in range(len(sets)):
        times = (spans.low + spans.high)[owners == owner] / 2
        rows.append(times[(np.diff(times, prepend=0) > MARGIN * end) & (times < (1 - MARGIN) * end)])
    return rows


def _ends_differ(regimes: Program, parameters: Floats, mixing: Floats, spans: Range) -> Flags:
    nobody = np.zeros((len(spans.low), 0, regimes.groups))
    first, last = (regimes.evaluate(nobody, parameters, mixing, time=each[:, None]) for each in spans)
    return ((first != last) & ~(np.isnan(first) & np.isnan(last))).any(axis=(1, 2))
