"""An observation's arguments and density at many points, in compiled code."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.distributions import log_density
from peerflow.inference.likelihoods.stops import Due, Stop
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, compiled, evaluate, set_time
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.runtime.event_schedule import places_set_by_events
from peerflow.runtime.held_rules import TimedParameters

NONE_SET = np.zeros((1, 0))
"""In place of the values that events have set."""
_MOST_ARGUMENTS = 3
_REMEMBERED = 256


class _Gauging(NamedTuple):
    rates: Rates
    groups: int
    set_places: Ints
    code: int
    value: float
    time: float
    sources: Ints
    targets: Ints
    """Each such entry of a point adds to such an entry of `state`."""
    state: Floats
    """The slots, and then the counts."""
    counts: int
    out: Floats
    arguments: int
    remembered: Floats
    """Arguments and their log density. Points mostly share them, and logarithms of factorials are slow."""


class Gauge:
    """That of one reading. Each thread needs its own."""

    def __init__(self, setup: Setup, due: Due, are_whole: bool, timed: TimedParameters | None) -> None:
        reading = due.reading
        measured = reading.measurement
        groups = setup.table.groups
        others = np.repeat([*reading.columns, *np.zeros(len(measured.counts))], groups).reshape(-1, groups)
        rates = compiled(measured.program, replace(setup, parameters=np.vstack([setup.parameters, others]), scale=1.0))
        is_read = np.isin(np.arange(setup.table.slots), measured.slots)
        sources, targets = np.nonzero(np.hstack([due.states * is_read, due.counted]))
        self.due = due
        self._are_whole = are_whole
        self._timed = timed if _reads_events_over_a_period(setup, due) else None
        self._set_by_events = setup.table.events.parameters
        self._arguments = len(measured.program.outputs)
        gauging = _Gauging(
            rates=rates,
            groups=groups,
            set_places=places_set_by_events(setup.table),
            code=measured.law.code,
            value=reading.value,
            time=reading.parameter_time,
            sources=sources.copy(),
            targets=targets.copy(),
            state=np.zeros(setup.table.slots + len(measured.counts)),
            counts=len(measured.counts),
            out=np.zeros(_MOST_ARGUMENTS * groups),
            arguments=self._arguments,
            remembered=np.full((_REMEMBERED, _MOST_ARGUMENTS + 1), np.nan),
        )
        self._gauging = by_reference(gauging)

    def read(self, parameters: Floats, points: Floats, values: Floats, checked: int | None = None) -> Floats:
        """Return a row for each argument, and last the log density. The first `checked` points must be sound, or all.

        `values` are those that events have set: a row for each point, or one for all.
        """
        if self._timed and values.size:
            values = self._within_period(self._timed, parameters, values)
        found = np.empty((self._arguments + 1, len(points)))
        bad = _read(self._gauging, parameters.ravel(), points, values, self._are_whole, found)
        if bad != NOT_FOUND and (checked is None or bad < checked):
            raise self.due.fault_in(found[:-1, bad], self._are_whole)
        return found

    def _within_period(self, timed: TimedParameters, parameters: Floats, values: Floats) -> Floats:
        """Return the `values` of the period's end as they were during it."""
        then = timed.at(parameters, self.due.reading.parameter_time)
        found = values.reshape(len(values), len(self._set_by_events), -1).copy()
        found[:, np.isin(self._set_by_events, timed.rows)] = then[timed.rows]
        return found.reshape(values.shape)


def _reads_events_over_a_period(setup: Setup, due: Due) -> bool:
    reading = due.reading
    read = reading.measurement.program.reads("parameter")
    return reading.since < reading.until and any(row in read for row in setup.table.events.parameters)


def gauges_for(setup: Setup, stops: list[Stop], are_whole: bool = True) -> list[list[Gauge]]:
    timed = None
    if any(_reads_events_over_a_period(setup, due) for stop in stops for due in stop.due):
        timed = TimedParameters(setup, stops[-1].time)
    return [[Gauge(setup, due, are_whole, timed) for due in stop.due] for stop in stops]


def log_densities(gauges: list[Gauge], parameters: Floats, points: Floats, values: Floats) -> Floats:
    """Return that of all a stop's observations, at each point."""
    if not gauges:
        return np.zeros(len(points))
    total = gauges[0].read(parameters, points, values)[-1]
    for gauge in gauges[1:]:
        total += gauge.read(parameters, points, values)[-1]
    return total


@large_kernel("the chances of observations")
def _read(gauging: _Gauging, parameters: Floats, points: Floats, values: Floats, are_whole: bool, found: Floats) -> int:
    """Return the first point whose arguments are not sound, or `NOT_FOUND`."""
    constants = gauging.rates.constants
    copy(parameters, constants[FIRST_PARAMETER * gauging.groups :])
    set_time(gauging.rates, gauging.time)
    bad = NOT_FOUND
    for index in range(len(points)):
        for column in range(values.shape[1]):
            constants[gauging.set_places[column]] = values[min(index, len(values) - 1), column]
        _load(gauging, points[index])
        evaluate(gauging.rates, gauging.state, gauging.out)
        for argument in range(gauging.arguments):
            found[argument, index] = gauging.out[argument * gauging.groups]
        density = _density(gauging, are_whole)
        found[gauging.arguments, index] = density
        if np.isnan(density) and bad == NOT_FOUND:
            bad = index
    return bad


@inlined
def _load(gauging: _Gauging, point: Floats) -> None:
    state = gauging.state
    constants = gauging.rates.constants
    clear(state)
    for entry, source in enumerate(gauging.sources):
        state[gauging.targets[entry]] += point[source]
    for back in range(gauging.counts * gauging.groups):  # The counts are the last parameters.
        constants[len(constants) - 1 - back] = state[len(state) - 1 - back // gauging.groups]


@inlined
def _density(gauging: _Gauging, are_whole: bool) -> float:
    first = gauging.out[0]
    second = gauging.out[gauging.groups]
    third = gauging.out[2 * gauging.groups]
    known = gauging.remembered[np.int64(first if abs(first) < 1e15 else 0.0) % _REMEMBERED]
    if known[0] != first or known[1] != second or known[2] != third:
        known[0] = first
        known[1] = second
        known[2] = third
        known[3] = log_density(gauging.code, gauging.value, first, second, third, are_whole)
    return known[3]
