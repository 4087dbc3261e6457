"""How far a run may leap.

The first guess is the bound of Cao, Gillespie and Petzold (2006), which keeps each count's change small. That suits
rates that are products of counts. Any others are covered by probes, which evaluate the rates where a leap might end.
Thresholds, which a probe could miss, are bounded over all that the leap can reach.

A function that takes `lanes` works on so many runs at once, with arrays that are laid out as (quantity, lane).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import Rates, address_of, are_good, evaluate, evaluate_at, scale_of, set_span
from peerflow.jit.simd import Pack, add_to, any_lane, choose, larger, load, repeat, rounded_down, smaller, store
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.thresholds import roughness_of, straddling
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
_WORTH_LEAPING = 20.0
"""A leap costs about as much as this many exact steps."""
_NEGLIGIBLE = 0.01
"""A change in a rate is ignored if it is worth fewer events than this."""


class LeapStatistics(NamedTuple):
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
    critical: Floats
    """1 for each row that is, and otherwise 0."""
    expected_rates: Floats
    """Where the drift alone would end the leap."""
    probe_rates: Floats
    has_free_row: bool
    """Whether any row changes no slot that is watched."""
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


def new_leap_statistics(table: TransitionTable, timed: Ints, lanes: int = 1) -> LeapStatistics:
    slots = np.arange(table.slots)
    watched = table.read | np.isin(slots, timed)
    direction = _REACH * (-1.0) ** slots * (1 + (slots * _GOLDEN_RATIO) % 1)
    abruptness = abruptness_of(table)
    is_felt = watched[table.changes.slots] & (table.changes.amounts != 0)
    return LeapStatistics(
        watched=watched,
        direction=direction,
        drift=private_zeros(table.slots * lanes),
        spread=private_zeros(table.slots * lanes),
        outflow=private_zeros(table.slots * lanes),
        probe=private_zeros(table.slots * lanes),
        response=private_zeros(table.slots * lanes),
        critical=private_zeros(table.rows * lanes),
        expected_rates=private_zeros(table.rows * lanes),
        probe_rates=private_zeros(table.rows * lanes),
        has_free_row=not is_felt[:-1].any(axis=1).all(),
        abruptness=address_of(abruptness) if abruptness.outputs else 0,
        box=private_zeros(2 * table.slots),
        abrupt=private_zeros(len(abruptness.outputs) * table.groups),
    )


@inlined
def may_leap(statistics: LeapStatistics, state: Floats) -> bool:
    """Tell at a glance whether some row may not be critical. Small communities then never wait for leaps to compile."""
    possible = statistics.has_free_row
    for slot, watched in enumerate(statistics.watched):
        possible |= watched and state[slot] >= _FEW
    return possible


@inlined
def longest_leap(
    statistics: LeapStatistics,
    rates: Rates,
    changes: Changes,
    status: Records | None,
    state: Floats,
    now: Floats,
    time: Pack,
    limit: Pack,
    lanes: int,
) -> Pack:
    """Return a safe length up to `limit`, or 0 if exact steps would be quicker. `now` holds the rates."""
    leaping, critical = _take_stock(statistics, changes, state, now, lanes)
    largest = repeat(1.0, lanes)
    for slot, watched in enumerate(statistics.watched):
        if watched:
            largest = larger(largest, load(state, slot, lanes))
    # The bias goes as the tolerance squared. This keeps it below the noise, however large the population.
    tolerance = smaller(1.0 / math.sqrt(math.sqrt(largest)), _TOLERANCE)
    leaps = -rounded_down(-limit * _pace_of_counts(statistics, state, tolerance, lanes))
    length = limit / larger(leaps, 1.0)
    found = repeat(0.0, lanes)
    while True:
        passes = (found == 0.0) & (leaping > _WORTH_LEAPING * (critical + 1.0 / length))
        if not any_lane(passes):
            return found
        if status is not None:
            read_clock(status, rates, time + length)
        passes = passes & _drift_is_gentle(statistics, rates, state, now, length, tolerance, lanes)
        if any_lane(passes):
            passes = passes & _noise_is_gentle(statistics, rates, changes, state, length, tolerance, lanes)
        found = choose(passes, length, found)
        length = choose(found == 0.0, length * 0.5, length)


@on_demand("leaps near thresholds")
def is_smooth_ahead(statistics: LeapStatistics, rates: Rates, state: Floats, first: float, last: float) -> bool:
    """Tell whether no threshold or sharp peak is within reach of a leap between two times, or of its noise."""
    length = last - first
    for slot in range(len(state)):
        move = statistics.drift[slot] * length
        reach = _SAFE_REACH * math.sqrt(statistics.spread[slot] * length)
        statistics.box[slot] = max(state[slot] + min(move, 0.0) - reach, 0.0)
        statistics.box[len(state) + slot] = state[slot] + max(move, 0.0) + reach
    return _is_smooth(statistics, rates, first, last)


@on_demand("leaps near thresholds")
def was_smooth(
    statistics: LeapStatistics, rates: Rates, state: Floats, reached: Floats, first: float, last: float
) -> bool:
    """Tell the same of the box between a leap's start and a state that it has reached."""
    for slot in range(len(state)):
        statistics.box[slot] = min(state[slot], reached[slot])
        statistics.box[len(state) + slot] = max(state[slot], reached[slot])
    return _is_smooth(statistics, rates, first, last)


@inlined
def _is_smooth(statistics: LeapStatistics, rates: Rates, first: float, last: float) -> bool:
    set_span(rates, first, last)
    evaluate_at(rates, statistics.abruptness, statistics.box, statistics.abrupt)
    smooth = True
    for output in statistics.abrupt:
        smooth &= not output > 1.0
    return smooth


@subroutine
def time_is_gentle(
    statistics: LeapStatistics, bounds: Probe, state: Floats, now: Floats, first: float, last: float
) -> bool:
    """A leap is exact for a rate that is straight in time. So its bend is held to a small part of the noise so far."""
    scale = scale_of(bounds.rates)
    length = last - first
    at_end = statistics.probe_rates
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
def _take_stock(
    statistics: LeapStatistics, changes: Changes, state: Floats, now: Floats, lanes: int
) -> tuple[Pack, Pack]:
    """Mark the critical rows, and sum up what the others do. Return the others' total rate, and theirs."""
    zero = repeat(0.0, lanes)
    for slot in range(len(statistics.watched)):
        store(statistics.drift, slot, zero)
        store(statistics.spread, slot, zero)
        store(statistics.outflow, slot, zero)
    leaping = critical = zero
    for row in range(len(now) // lanes):
        is_critical = zero
        for entry in range(changes.slots.shape[1]):
            slot = changes.slots[row, entry]
            few = _FEW * abs(changes.amounts[row, entry]) * statistics.watched[slot]
            is_critical = choose(load(state, slot, lanes) < few, 1.0, is_critical)
        store(statistics.critical, row, is_critical)
        critical = critical + load(now, row, lanes) * is_critical
        rate = load(now, row, lanes) * (1.0 - is_critical)
        leaping = leaping + rate
        for entry in range(changes.slots.shape[1]):
            slot = changes.slots[row, entry]
            amount = changes.amounts[row, entry]
            add_to(statistics.drift, slot, amount * rate, lanes)
            add_to(statistics.spread, slot, amount * amount * rate, lanes)
            add_to(statistics.outflow, slot, max(-amount, 0.0) * rate, lanes)
    return leaping, critical


@inlined
def _pace_of_counts(statistics: LeapStatistics, state: Floats, tolerance: Pack, lanes: int) -> Pack:
    """Return the inverse of the longest leap that the counts allow."""
    pace = repeat(0.0, lanes)
    for slot, watched in enumerate(statistics.watched):
        if watched:
            spread = load(statistics.spread, slot, lanes)
            per_allowance = 1.0 / (tolerance * load(state, slot, lanes))
            # In balance the drift is 0, and then only the turnover shows how fast things move.
            drift = abs(load(statistics.drift, slot, lanes)) * (1 / _DRIFT)
            motion = larger(drift, load(statistics.outflow, slot, lanes) * (1 / _TURNOVER))
            own = larger(motion, spread * per_allowance) * per_allowance
            pace = larger(pace, choose(spread > 0.0, own, 0.0))
    return pace


@inlined
def _drift_is_gentle(
    statistics: LeapStatistics, rates: Rates, state: Floats, now: Floats, length: Pack, tolerance: Pack, lanes: int
) -> Pack:
    """Tell whether every rate changes little along the expected path."""
    for slot in range(len(statistics.watched)):
        store(statistics.probe, slot, load(state, slot, lanes) + load(statistics.drift, slot, lanes) * length)
    evaluate(rates, statistics.probe, statistics.expected_rates)
    gentle = are_good(statistics.expected_rates, load(rates.constants, 0, lanes), lanes)
    for row in range(len(now) // lanes):
        rate = load(now, row, lanes)
        change = abs(load(statistics.expected_rates, row, lanes) - rate)
        gentle = gentle & ((change - _RATE_CHANGE * tolerance * rate) * length <= _NEGLIGIBLE)
    return gentle


@inlined
def _noise_is_gentle(
    statistics: LeapStatistics, rates: Rates, changes: Changes, state: Floats, length: Pack, tolerance: Pack, lanes: int
) -> Pack:
    """Tell whether noise to either side of a leap's end moves the counts, through the rates, by less than itself."""
    zero = repeat(0.0, lanes)
    gentle = zero == 0.0
    for sign in (1.0, -1.0):
        noise = response = zero
        for slot, watched in enumerate(statistics.watched):
            count = load(state, slot, lanes)
            shift = (
                sign * statistics.direction[slot] * watched * math.sqrt(load(statistics.spread, slot, lanes) * length)
            )
            store(statistics.probe, slot, count + load(statistics.drift, slot, lanes) * length + shift)
            store(statistics.response, slot, zero)
            noise = larger(noise, abs(shift) / (count + 1.0))
        evaluate(rates, statistics.probe, statistics.probe_rates)
        gentle = gentle & are_good(statistics.probe_rates, load(rates.constants, 0, lanes), lanes)
        for row in range(len(statistics.critical) // lanes):
            change = (load(statistics.probe_rates, row, lanes) - load(statistics.expected_rates, row, lanes)) * length
            change = choose(load(statistics.critical, row, lanes) == 0.0, change, 0.0)
            for entry in range(changes.slots.shape[1]):
                add_to(statistics.response, changes.slots[row, entry], changes.amounts[row, entry] * change, lanes)
        for slot, watched in enumerate(statistics.watched):
            if watched:
                response = larger(
                    response, abs(load(statistics.response, slot, lanes)) / (load(state, slot, lanes) + 1.0)
                )
        gentle = gentle & (response <= 2 * _TURNOVER * tolerance * noise)  # A flow between two counts relaxes both.
    return gentle
