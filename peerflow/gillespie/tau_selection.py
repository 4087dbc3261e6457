"""How far a run may leap.

The first guess is the bound of Cao, Gillespie and Petzold (2006), which keeps each count's change small. That suits
rates that are products of counts. Any others are covered by probes, which evaluate the rates where a leap might end.
Thresholds, which a probe could miss, are bounded over all that the leap can reach.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import Rates, address_of, evaluate, evaluate_at, scale_of, set_span, total_and_fault
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.thresholds import roughness_of, straddling
from peerflow.model.sentinels import NO_ROW
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.runtime.event_schedule import read_clock
from peerflow.runtime.switch_times import Probe, look

_FEW = 50.0
"""A row is critical if it changes a count that is less than this many times the change."""
_TOLERANCE = 0.05
"""The share by which a count may change in a leap."""
_DRIFT = 0.5
"""In tolerances, the share by which a count may drift. This sets the bias of the mean."""
_RATE_CHANGE = 3.0
"""In tolerances, the share by which a rate may change: as much as a product of three counts."""
_TURNOVER = 5.0
"""In tolerances, the length of a leap beside the time that a count takes to forget a disturbance."""
_REACH = 3.0
"""In standard deviations, the least distance at which noise is probed."""
_SAFE_REACH = 4.0
"""In standard deviations, how far a leap keeps from a threshold."""
_BEND = 0.05
"""In standard deviations of a flow so far, about three times the bias that time may give it."""
_GOLDEN_RATIO = 0.618034
_NEGLIGIBLE = 0.01
"""A change in a rate is ignored if it is worth fewer events than this."""


class Survey(NamedTuple):
    """What is known about the coming leap. Up to `response`, arrays have one entry for each slot."""

    watched: Flags
    """Whether any rate depends on the slot, or its emptying is to be timed."""
    direction: Floats
    """Of the probes for noise. It is irregular, so that no sum or difference of counts hides from it."""
    drift: Floats
    spread: Floats
    """The variance gained in a unit of time."""
    outflow: Floats
    probe: Floats
    response: Floats
    critical: Flags
    expected_rates: Floats
    """Where the drift alone would end the leap."""
    probe_rates: Floats
    abruptness: int
    """The address of a program that gives `abrupt` for a `box`, or 0 if the model has nothing abrupt."""
    box: Floats
    abrupt: Floats


@lru_cache(maxsize=64)
def abruptness_of(table: TransitionTable) -> Program:
    """Return a program of a box. An output above 1 means that a rate or a condition may change abruptly there."""
    builder = Builder(table.groups)
    compartments = len(table.living)
    thresholds = straddling(table.flows, table.events.triggers, compartments=compartments)
    peaks = roughness_of(table.flows, compartments, in_time=False)
    return builder.program([*builder.include(thresholds), *builder.include(peaks)])


def new_survey(table: TransitionTable, timed: Ints) -> Survey:
    slots = np.arange(table.slots)
    watched = table.read | np.isin(slots, timed)
    direction = _REACH * (-1.0) ** slots * (1 + (slots * _GOLDEN_RATIO) % 1)
    abruptness = abruptness_of(table)
    return Survey(
        watched=watched,
        direction=direction,
        drift=private_zeros(table.slots),
        spread=private_zeros(table.slots),
        outflow=private_zeros(table.slots),
        probe=private_zeros(table.slots),
        response=private_zeros(table.slots),
        critical=private_zeros(table.rows, np.bool_),
        expected_rates=private_zeros(table.rows),
        probe_rates=private_zeros(table.rows),
        abruptness=address_of(abruptness) if abruptness.outputs else 0,
        box=private_zeros(2 * table.slots),
        abrupt=private_zeros(len(abruptness.outputs) * table.groups),
    )


@subroutine
def longest_leap(
    survey: Survey,
    rates: Rates,
    changes: Changes,
    status: Records,
    state: Floats,
    now: Floats,
    time: float,
    limit: float,
    fewest: float,
) -> float:
    """Return a safe length up to `limit`, or 0 if the leap would hold under `fewest` events. `now` holds the rates."""
    leaping, critical = _take_stock(survey, changes, state, now)
    largest = 1.0
    for slot in range(len(state)):
        largest = max(largest, state[slot] * survey.watched[slot])
    # The bias goes as the tolerance squared. This keeps it below the noise, however large the population.
    tolerance = min(_TOLERANCE, 1 / math.sqrt(math.sqrt(largest)))
    length = limit / max(np.ceil(limit / _bound_on_counts(survey, state, tolerance)), 1.0)
    while leaping > fewest * (critical + 1 / length):
        read_clock(status, rates, time + length)
        is_gentle = _drift_is_gentle(survey, rates, state, now, length, tolerance)
        if is_gentle and _noise_is_gentle(survey, rates, changes, state, length, tolerance):
            return length
        length /= 2
    return 0.0


@on_demand("leaps near thresholds")
def is_smooth_ahead(survey: Survey, rates: Rates, state: Floats, first: float, last: float) -> bool:
    """Tell whether no threshold or sharp peak is within reach of a leap between two times, or of its noise."""
    length = last - first
    for slot in range(len(state)):
        move = survey.drift[slot] * length
        reach = _SAFE_REACH * math.sqrt(survey.spread[slot] * length)
        survey.box[slot] = max(state[slot] + min(move, 0.0) - reach, 0.0)
        survey.box[len(state) + slot] = state[slot] + max(move, 0.0) + reach
    return _is_smooth(survey, rates, first, last)


@on_demand("leaps near thresholds")
def was_smooth(survey: Survey, rates: Rates, state: Floats, reached: Floats, first: float, last: float) -> bool:
    """Tell the same of the box between a leap's start and a state that it has reached."""
    for slot in range(len(state)):
        survey.box[slot] = min(state[slot], reached[slot])
        survey.box[len(state) + slot] = max(state[slot], reached[slot])
    return _is_smooth(survey, rates, first, last)


@inlined
def _is_smooth(survey: Survey, rates: Rates, first: float, last: float) -> bool:
    set_span(rates, first, last)
    evaluate_at(rates, survey.abruptness, survey.box, survey.abrupt)
    smooth = True
    for output in survey.abrupt:
        smooth &= not output > 1.0
    return smooth


@subroutine
def time_is_gentle(survey: Survey, bounds: Probe, state: Floats, now: Floats, first: float, last: float) -> bool:
    """A leap is exact for a rate that is straight in time. So its bend is held to a small part of the noise so far."""
    scale = scale_of(bounds.rates)
    length = last - first
    at_end = survey.probe_rates
    gentle = True
    look(bounds, state, first, last)
    for row, rate in enumerate(now):
        swing = (bounds.out[row] - bounds.out[len(now) + row]) * scale
        gentle &= (swing - _RATE_CHANGE * _TOLERANCE * rate) * length <= _NEGLIGIBLE
    look(bounds, state, last, last)
    copy(bounds.out[: len(now)], at_end)
    look(bounds, state, first + length / 2, first + length / 2)
    for row, rate in enumerate(now):
        bend = abs((bounds.out[row] - at_end[row] / 2) * scale - rate / 2)
        gentle &= bend * last <= _NEGLIGIBLE or bend <= _BEND * math.sqrt(rate / last)
    return gentle


@inlined
def _take_stock(survey: Survey, changes: Changes, state: Floats, now: Floats) -> tuple[float, float]:
    """Mark the critical rows, and sum up what the others do. Return the others' total rate, and theirs."""
    for slot in range(len(state)):
        survey.drift[slot] = survey.spread[slot] = survey.outflow[slot] = 0.0
    leaping = critical = 0.0
    for row, rate in enumerate(now):
        survey.critical[row] = False
        for entry in range(changes.slots.shape[1]):
            slot = changes.slots[row, entry]
            survey.critical[row] |= survey.watched[slot] & (state[slot] < _FEW * abs(changes.amounts[row, entry]))
        if survey.critical[row]:
            critical += rate
            continue
        leaping += rate
        for entry in range(changes.slots.shape[1]):
            slot = changes.slots[row, entry]
            amount = changes.amounts[row, entry]
            survey.drift[slot] += amount * rate
            survey.spread[slot] += amount * amount * rate
            survey.outflow[slot] -= min(amount, 0.0) * rate
    return leaping, critical


@inlined
def _bound_on_counts(survey: Survey, state: Floats, tolerance: float) -> float:
    pace = 0.0
    for slot in range(len(state)):
        if survey.watched[slot] and survey.spread[slot] > 0.0:
            per_allowance = 1 / (tolerance * state[slot])
            # In balance the drift is 0, and then only the turnover shows how fast things move.
            motion = max(abs(survey.drift[slot]) / _DRIFT, survey.outflow[slot] / _TURNOVER)
            pace = max(pace, max(motion, survey.spread[slot] * per_allowance) * per_allowance)
    return 1 / pace


@inlined
def _drift_is_gentle(survey: Survey, rates: Rates, state: Floats, now: Floats, length: float, tolerance: float) -> bool:
    """Tell whether every rate changes little along the expected path."""
    for slot in range(len(state)):
        survey.probe[slot] = state[slot] + survey.drift[slot] * length
    evaluate(rates, survey.probe, survey.expected_rates)
    gentle = total_and_fault(survey.expected_rates, scale_of(rates))[1] == NO_ROW
    for row, rate in enumerate(now):
        gentle &= (abs(survey.expected_rates[row] - rate) - _RATE_CHANGE * tolerance * rate) * length <= _NEGLIGIBLE
    return gentle


@inlined
def _noise_is_gentle(
    survey: Survey, rates: Rates, changes: Changes, state: Floats, length: float, tolerance: float
) -> bool:
    """Tell whether noise to either side of a leap's end moves the counts, through the rates, by less than itself."""
    for sign in (1.0, -1.0):
        noise = response = 0.0
        for slot in range(len(state)):
            shift = sign * survey.direction[slot] * math.sqrt(survey.spread[slot] * length) * survey.watched[slot]
            survey.probe[slot] = state[slot] + survey.drift[slot] * length + shift
            survey.response[slot] = 0.0
            noise = max(noise, abs(shift) / (state[slot] + 1))
        evaluate(rates, survey.probe, survey.probe_rates)
        if total_and_fault(survey.probe_rates, scale_of(rates))[1] != NO_ROW:
            return False
        for row, rate in enumerate(survey.expected_rates):
            change = 0.0 if survey.critical[row] else (survey.probe_rates[row] - rate) * length
            for entry in range(changes.slots.shape[1]):
                survey.response[changes.slots[row, entry]] += changes.amounts[row, entry] * change
        for slot in range(len(state)):
            response = max(response, abs(survey.response[slot]) * survey.watched[slot] / (state[slot] + 1))
        if response > 2 * _TURNOVER * tolerance * noise:  # A flow between two counts relaxes them both.
            return False
    return True
