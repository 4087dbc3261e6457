"""One leap, by Anderson and Mattingly's (2011) trapezoidal rule, for any number of lanes.

It is half a step at the present rates, and then half a step at `2 * new rate - old rate`. Critical rows, which change a
small count, never leap. They fire one at a time, and each ends a leap (Cao, Gillespie and Petzold 2005).
Two changes make the mean of third order, which an oscillation or a season needs, and the variance stays of second. The
first half uses the rates that are expected at a third of the leap. The second adds the difference between Simpson's
rule and the midpoint rule.
A lane draws only the numbers that it uses, so a run is the same with any number of lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.run_lanes import RunLanes
from peerflow.gillespie.tau_selection import LeapStatistics, read_clocks, was_smooth
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, are_good, evaluate
from peerflow.jit.simd import Pack, add_to, any_lane, choose, load, repeat, smaller, store, store_where
from peerflow.jit.xoshiro import logarithm, uniform_where
from peerflow.model.arrays import Floats, Ints
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.poisson import poisson_quantile


class Leaper(NamedTuple):
    """Its arrays are laid out as (quantity, lane)."""

    statistics: LeapStatistics
    state: Floats
    flows: Floats
    rates: Floats
    """Of each row, in `state`."""
    stream: Ints
    trial: Floats
    """The state during a leap that may yet be turned down."""
    trial_rates: Floats
    baseline: Floats
    """The second half step is taken at twice the trial rates, less these."""
    fired: Floats
    """How often each row has fired in that leap."""


def new_leaper(table: TransitionTable, statistics: LeapStatistics, runs: RunLanes, lanes: int) -> Leaper:
    """It leaps in the one block of `runs`."""
    return Leaper(
        statistics=statistics,
        state=runs.states[0],
        flows=runs.flows[0],
        rates=private_zeros(table.rows * lanes),
        stream=runs.streams[0],
        trial=private_zeros(table.slots * lanes),
        trial_rates=private_zeros(table.rows * lanes),
        baseline=private_zeros(table.rows * lanes),
        fired=private_zeros(table.rows * lanes),
    )


@inlined
def leap(leaper: Leaper, time: Pack, end: Pack, longest: Pack, lanes: int) -> tuple[Pack, Pack, Pack]:
    """Leap in the lanes whose `longest` is above 0, to `end` or to a critical row's firing.

    Return whether each did, the time that it reached, and the number of its transitions. None reaches a negative count
    or a bad rate, or passes a threshold.
    """
    statistics = leaper.statistics
    rows = len(leaper.rates) // lanes
    stands = longest > 0.0
    transitions = repeat(0.0, lanes)
    if not any_lane(stands):
        return stands, time, transitions
    wait = _wait_for_critical(leaper, longest, lanes)
    length = choose(wait < longest, wait, longest)
    reached = choose(wait < longest, smaller(time + wait, end), end)
    for slot in range(len(leaper.state) // lanes):
        store(leaper.trial, slot, load(leaper.state, slot, lanes))
    _prepare_half_steps(leaper, length / longest, lanes)
    for half in range(2):
        _half_step(leaper, leaper.baseline if half else leaper.trial_rates, stands, length, lanes)
        now = reached if half else time + length * 0.5
        if statistics.abruptness:
            stands = stands & was_smooth(statistics, leaper.state, leaper.trial, time, now, lanes)
        read_clocks(statistics, now, lanes)
        stands = stands & refresh(statistics.program, leaper.trial, leaper.trial_rates, lanes)
    ends_in_critical = stands & (wait < longest)
    if any_lane(ends_in_critical):
        _fire_critical(leaper, ends_in_critical, lanes)
        stands = stands & refresh(statistics.program, leaper.trial, leaper.trial_rates, lanes)
    for slot in range(len(leaper.state) // lanes):
        store_where(stands, leaper.state, slot, load(leaper.trial, slot, lanes), lanes)
    for row in range(rows):
        fired = choose(stands, load(leaper.fired, row, lanes), 0.0)
        store_where(stands, leaper.rates, row, load(leaper.trial_rates, row, lanes), lanes)
        add_to(leaper.flows, row, fired, lanes)
        transitions = transitions + fired
    return stands, reached, transitions


@inlined
def _prepare_half_steps(leaper: Leaper, share: Pack, lanes: int) -> None:
    """Set the trial rates and the baseline, for a leap that takes a `share` of the length that was probed."""
    statistics = leaper.statistics
    third = share * (1 / 3)
    for row in range(len(leaper.rates) // lanes):
        rate = load(leaper.rates, row, lanes)
        curvature = load(statistics.curvature, row, lanes)
        early = rate + third * (load(statistics.expected_rates, row, lanes) - rate + curvature * (third - 1.0))
        store(leaper.trial_rates, row, early)
        store(leaper.baseline, row, early - curvature * share * share * (1 / 6))
        store(leaper.fired, row, repeat(0.0, lanes))


@inlined
def refresh(program: Rates, state: Floats, rates: Floats, lanes: int) -> Pack:
    """Work out the rates in a state. Return False where a count is negative or a rate is bad."""
    evaluate(program, state, rates)
    good = are_good(rates, load(program.constants, 0, lanes), lanes)
    for slot in range(len(state) // lanes):
        good = good & (load(state, slot, lanes) >= 0.0)
    return good


@inlined
def _fire(leaper: Leaper, row: int, count: Pack, lanes: int) -> None:
    changes = leaper.statistics.changes
    for entry in range(changes.slots.shape[1]):
        add_to(leaper.trial, changes.slots[row, entry], count * changes.amounts[row, entry], lanes)
    add_to(leaper.fired, row, count, lanes)


@inlined
def _half_step(leaper: Leaper, baseline: Floats, stands: Pack, length: Pack, lanes: int) -> None:
    for row in range(len(leaper.rates) // lanes):
        mean = (2.0 * load(leaper.trial_rates, row, lanes) - load(baseline, row, lanes)) * length * 0.5
        leaps = stands & (load(leaper.statistics.critical, row, lanes) == 0.0) & (mean > 0.0)
        if any_lane(leaps):
            count = poisson_quantile(uniform_where(leaps, leaper.stream, lanes), choose(leaps, mean, 0.0))
            _fire(leaper, row, count, lanes)


@inlined
def _wait_for_critical(leaper: Leaper, length: Pack, lanes: int) -> Pack:
    """Return the time until a critical row fires, while their hazard moves in a straight line over a leap."""
    first = last = repeat(0.0, lanes)
    for row in range(len(leaper.rates) // lanes):
        is_critical = load(leaper.statistics.critical, row, lanes)
        first = first + is_critical * load(leaper.rates, row, lanes)
        last = last + is_critical * load(leaper.statistics.expected_rates, row, lanes)
    expected = length * (first + last) * 0.5
    if not any_lane(expected > 0.0):
        return repeat(np.inf, lanes)
    needed = -logarithm(uniform_where(expected > 0.0, leaper.stream, lanes))
    wait = 2.0 * needed / (first + math.sqrt(first * first + 2.0 * needed * (last - first) / length))
    return choose(needed < expected, wait, np.inf)


@inlined
def _fire_critical(leaper: Leaper, wanted: Pack, lanes: int) -> None:
    rows = len(leaper.rates) // lanes
    total = reached = repeat(0.0, lanes)
    for row in range(rows):
        total = total + load(leaper.statistics.critical, row, lanes) * load(leaper.trial_rates, row, lanes)
    target = uniform_where(wanted, leaper.stream, lanes) * total
    for row in range(rows):
        is_ahead = wanted & (reached <= target)
        reached = reached + load(leaper.statistics.critical, row, lanes) * load(leaper.trial_rates, row, lanes)
        _fire(leaper, row, choose(is_ahead & (target < reached), 1.0, 0.0), lanes)
