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

from peerflow.jit.codegen import code_of, scratch_size
from peerflow.jit.compiler import inlined
from peerflow.jit.machine_code import address_for
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, are_good, evaluate, evaluate_at, rates_at
from peerflow.jit.simd import Pack, add_to, any_lane, choose, larger, load, repeat, rounded_down, smaller, store
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.expressions.interval_arithmetic import with_bounds
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.expressions.sine_series import with_sine_series
from peerflow.model.expressions.thresholds import roughness_of, straddling
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes, TransitionTable

_FEW = 50.0
"""A row is critical if it changes a count that is less than this many times the change."""
_TOLERANCE = 0.05
"""The share by which a count may change in a leap."""
_DRIFT = 0.6
"""In tolerances, the share by which a count may drift. This sets the bias of the mean."""
_RATE_CHANGE = 3.0
"""In tolerances, the share by which a rate may change: as much as a product of three counts."""
_CURVATURE_WEIGHT = 2.0
"""How much a rate's curvature over a leap counts towards that change."""
_TURNOVER = 5.0
"""In tolerances, the length of a leap beside the time that a count takes to forget a disturbance."""
_REACH = 3.0
"""In standard deviations, the least distance at which noise is probed."""
_SAFE_REACH = 4.0
"""In standard deviations, how far a leap keeps from a threshold."""
_BEND = 0.05
"""In standard deviations of a flow so far, about three times the bias that time may give it."""
_ODD_SHARE = 0.7
"""How much a misfit counts if it cancels between the halves of a leap. A critical row may yet cut the leap short."""
_GOLDEN_RATIO = 0.618034
_NEGLIGIBLE = 0.01
"""A change in a rate is ignored if it is worth fewer events than this."""


class LeapStatistics(NamedTuple):
    """The model's rates, and what is known about the coming leap."""

    program: Rates
    changes: Changes
    watched: Flags
    """Whether any rate depends on the slot, or its emptying is to be timed. Up to `response`, arrays go by slot."""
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
    curvature: Floats
    """Of each rate along the drift, as the coefficient of the square of the share of the leap that has gone by."""
    probe_rates: Floats
    latest: Floats
    """The last moment before the next switch."""
    bounds: int
    """The address of a program that gives the highest and lowest `extremes` in a span, or 0 if no rate is in time."""
    extremes: Floats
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


def watched_slots(table: TransitionTable, timed: Ints) -> Flags:
    return table.read | np.isin(np.arange(table.slots), timed)


def fewest_slots_changed(table: TransitionTable, watched: Flags) -> int:
    """Return how few of the `watched` slots a row may change."""
    is_felt = watched[table.changes.slots] & (table.changes.amounts != 0)
    return int(is_felt[:-1].sum(axis=1).min(initial=table.slots))


def new_leap_statistics(setup: Setup, watched: Flags, lanes: int) -> LeapStatistics:
    table = setup.table
    slots = np.arange(table.slots)
    nothing = table.propensities._replace(outputs=())
    programs = table.propensities, with_bounds(table.propensities) if table.timed else nothing, abruptness_of(table)
    rates, bounds, abruptness = (with_sine_series(forgiving(program), at_switches=True) for program in programs)
    largest = max(rates, bounds, abruptness, key=scratch_size)
    latest = private_zeros(lanes)
    latest[:] = np.inf
    by_slot = ("drift", "spread", "outflow", "probe", "response")
    by_row = ("critical", "expected_rates", "probe_rates", "curvature")
    return LeapStatistics(
        program=rates_at(address_for(code_of, rates, lanes), largest, setup, lanes),
        changes=table.changes,
        watched=watched,
        direction=_REACH * (-1.0) ** slots * (1 + (slots * _GOLDEN_RATIO) % 1),
        latest=latest,
        bounds=address_for(code_of, bounds, lanes) if bounds.outputs else 0,
        extremes=private_zeros(len(bounds.outputs) * table.groups * lanes),
        abruptness=address_for(code_of, abruptness, lanes) if abruptness.outputs else 0,
        box=private_zeros(2 * table.slots * lanes),
        abrupt=private_zeros(len(abruptness.outputs) * table.groups * lanes),
        **{name: private_zeros(table.slots * lanes) for name in by_slot},
        **{name: private_zeros(table.rows * lanes) for name in by_row},
    )


@inlined
def most_transitions(count: float) -> float:
    """Return how many of those in any leap can change a watched count: its noise and its turnover both limit them."""
    allowance = _TOLERANCE * count
    return min(allowance * allowance, (2 * _TURNOVER + _DRIFT) * allowance) if count >= _FEW else 0.0


@inlined
def longest_leap(
    statistics: LeapStatistics,
    state: Floats,
    now: Floats,
    time: Pack,
    limit: Pack,
    cost: float,
    credit: Pack,
    lanes: int,
) -> Pack:
    """Return a safe length up to `limit`, or 0 if the direct method would be quicker. `now` holds the rates.

    A leap has to hold as many transitions as its `cost`. One that only the limit keeps short may draw on a `credit`.
    """
    leaping, critical = _take_stock(statistics, state, now, lanes)
    largest = repeat(1.0, lanes)
    for slot, watched in enumerate(statistics.watched):
        if watched:
            largest = larger(largest, load(state, slot, lanes))
    # The bias falls faster than the tolerance squared. This keeps it below the noise, however large the population.
    tolerance = smaller(1.0 / math.sqrt(math.sqrt(largest)), _TOLERANCE)
    pace = _pace_of_counts(statistics, state, tolerance, lanes)
    leaps = -rounded_down(-limit * pace)
    length = limit / larger(leaps, 1.0)
    passes = (length > 0.0) & (leaping > cost * (critical + pace))
    passes = passes & (leaping > (cost - credit) * (critical + 1.0 / length))
    found = repeat(0.0, lanes)
    while any_lane(passes):
        trying = passes
        passes = passes & _drift_is_gentle(statistics, state, now, time, length, tolerance, lanes)
        if statistics.bounds and any_lane(passes):
            passes = passes & _time_is_gentle(statistics, state, now, time, length, lanes)
        if statistics.abruptness and any_lane(passes):
            passes = passes & _is_smooth_ahead(statistics, state, time, length, lanes)
        if any_lane(passes):
            read_clocks(statistics, time + length, lanes)
            passes = passes & _noise_is_gentle(statistics, state, length, tolerance, lanes)
        found = choose(passes, length, found)
        length = choose(found == 0.0, length * 0.5, length)
        passes = trying & (found == 0.0) & (leaping > cost * (critical + 1.0 / length))
    return found


@inlined
def read_clocks(statistics: LeapStatistics, time: Pack, lanes: int) -> None:
    """Set the time as rates see it: a leap that ends at a jump uses the rate before."""
    store(statistics.program.scratch, 0, smaller(time, load(statistics.latest, 0, lanes)))


@inlined
def _set_span(statistics: LeapStatistics, first: Pack, last: Pack, lanes: int) -> None:
    read_clocks(statistics, first, lanes)
    store(statistics.program.scratch, 1, smaller(last, load(statistics.latest, 0, lanes)))


@inlined
def _is_smooth_ahead(statistics: LeapStatistics, state: Floats, time: Pack, length: Pack, lanes: int) -> Pack:
    """Tell whether no threshold or sharp peak is within reach of a leap, or of its noise."""
    slots = len(statistics.watched)
    for slot in range(slots):
        count = load(state, slot, lanes)
        move = load(statistics.drift, slot, lanes) * length
        reach = _SAFE_REACH * math.sqrt(load(statistics.spread, slot, lanes) * length)
        store(statistics.box, slot, larger(count + smaller(move, 0.0) - reach, 0.0))
        store(statistics.box, slots + slot, count + larger(move, 0.0) + reach)
    return _is_smooth(statistics, time, time + length, lanes)


@inlined
def was_smooth(statistics: LeapStatistics, state: Floats, reached: Floats, first: Pack, last: Pack, lanes: int) -> Pack:
    """Tell the same of the box between a leap's start and a state that it has reached."""
    slots = len(statistics.watched)
    for slot in range(slots):
        store(statistics.box, slot, smaller(load(state, slot, lanes), load(reached, slot, lanes)))
        store(statistics.box, slots + slot, larger(load(state, slot, lanes), load(reached, slot, lanes)))
    return _is_smooth(statistics, first, last, lanes)


@inlined
def _is_smooth(statistics: LeapStatistics, first: Pack, last: Pack, lanes: int) -> Pack:
    _set_span(statistics, first, last, lanes)
    evaluate_at(statistics.program, statistics.abruptness, statistics.box, statistics.abrupt)
    highest = repeat(0.0, lanes)
    for output in range(len(statistics.abrupt) // lanes):
        highest = larger(load(statistics.abrupt, output, lanes), highest)
    return highest <= 1.0


@inlined
def _time_is_gentle(
    statistics: LeapStatistics, state: Floats, now: Floats, time: Pack, length: Pack, lanes: int
) -> Pack:
    """Tell whether a leap can follow the rates through time.

    It takes a rate to be a parabola along the drift, and a critical one to be a straight line. The misfit is held to a
    small part of the noise so far.
    """
    rows = len(now) // lanes
    last = time + length
    gentle = length > 0.0
    _set_span(statistics, time, last, lanes)
    evaluate_at(statistics.program, statistics.bounds, state, statistics.extremes)
    for row in range(rows):
        rate = load(now, row, lanes)
        swing = load(statistics.extremes, row, lanes) - load(statistics.extremes, rows + row, lanes)
        gentle = gentle & ((swing - _RATE_CHANGE * _TOLERANCE * rate) * length <= _NEGLIGIBLE)
    early_rates = statistics.extremes  # Which have served their turn.
    _evaluate_along_drift(statistics, state, time, length * (1 / 3), early_rates, lanes)
    _evaluate_along_drift(statistics, state, time, length * (2 / 3), statistics.probe_rates, lanes)
    for row in range(rows):
        rate = load(now, row, lanes)
        final = load(statistics.expected_rates, row, lanes)
        early = load(early_rates, row, lanes)
        late = load(statistics.probe_rates, row, lanes)
        curvature = load(statistics.curvature, row, lanes)
        # The parabola's misfit at the thirds, as a part that is symmetric about the middle and a part that is not.
        even = abs((early + late - rate - final) * 0.5 + curvature * (2 / 9))
        odd = abs((late - early) * 0.5 - (final - rate) * (1 / 6))
        misfit = 1.5 * even + odd * _ODD_SHARE + load(statistics.critical, row, lanes) * (abs(curvature) * 0.25 + odd)
        is_hidden = misfit * misfit * last <= _BEND * _BEND * rate
        gentle = gentle & ((misfit * last <= _NEGLIGIBLE) | is_hidden)
    return gentle


@inlined
def _evaluate_along_drift(
    statistics: LeapStatistics, state: Floats, time: Pack, length: Pack, rates: Floats, lanes: int
) -> None:
    for slot in range(len(statistics.watched)):
        store(statistics.probe, slot, load(state, slot, lanes) + load(statistics.drift, slot, lanes) * length)
    read_clocks(statistics, time + length, lanes)
    evaluate(statistics.program, statistics.probe, rates)


@inlined
def _take_stock(statistics: LeapStatistics, state: Floats, now: Floats, lanes: int) -> tuple[Pack, Pack]:
    """Mark the critical rows, and sum up what the others do. Return the others' total rate, and theirs."""
    changes = statistics.changes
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
    statistics: LeapStatistics, state: Floats, now: Floats, time: Pack, length: Pack, tolerance: Pack, lanes: int
) -> Pack:
    """Tell whether every rate changes little along the expected path, and note its curvature there."""
    _evaluate_along_drift(statistics, state, time, length * 0.5, statistics.probe_rates, lanes)
    _evaluate_along_drift(statistics, state, time, length, statistics.expected_rates, lanes)
    gentle = are_good(statistics.expected_rates, load(statistics.program.constants, 0, lanes), lanes)
    for row in range(len(now) // lanes):
        rate = load(now, row, lanes)
        final = load(statistics.expected_rates, row, lanes)
        curvature = 2.0 * (rate + final) - 4.0 * load(statistics.probe_rates, row, lanes)
        store(statistics.curvature, row, curvature)
        change = abs(final - rate) + _CURVATURE_WEIGHT * abs(curvature)
        gentle = gentle & ((change - _RATE_CHANGE * tolerance * rate) * length <= _NEGLIGIBLE)
    return gentle


@inlined
def _noise_is_gentle(statistics: LeapStatistics, state: Floats, length: Pack, tolerance: Pack, lanes: int) -> Pack:
    """Tell whether noise to either side of a leap's end moves the counts, through the rates, by less than itself."""
    rates = statistics.program
    changes = statistics.changes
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
