"""One leap, by Anderson and Mattingly's (2011) trapezoidal rule, for any number of lanes.

It is half a step at the present rates, and then half a step at `2 * new rate - old rate`. Critical rows, which change a
small count, never leap. They fire one at a time, and each ends a leap (Cao, Gillespie and Petzold 2005).
A lane draws only the numbers that it uses, so a run is the same with any number of lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.tau_selection import LeapStatistics, was_smooth
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, are_good, evaluate
from peerflow.jit.simd import Pack, add_to, any_lane, choose, load, repeat, store, store_where
from peerflow.jit.xoshiro import logarithm, uniform_where
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.runtime.event_schedule import between_switches, read_clock
from peerflow.runtime.poisson import poisson_quantile


class Leaper(NamedTuple):
    """Its arrays are laid out as (quantity, lane)."""

    program: Rates
    changes: Changes
    statistics: LeapStatistics
    state: Floats
    flows: Floats
    rates: Floats
    """Of each row, in `state`."""
    stream: Ints
    trial: Floats
    """The state during a leap that may yet be turned down."""
    trial_rates: Floats
    fired: Floats
    """How often each row has fired in that leap."""


def new_leaper(table: TransitionTable, program: Rates, statistics: LeapStatistics, lanes: int = 1) -> Leaper:
    return Leaper(
        program=program,
        changes=table.changes,
        statistics=statistics,
        stream=private_zeros(4 * lanes, np.uint64),
        **{name: private_zeros(table.slots * lanes) for name in ("state", "trial")},
        **{name: private_zeros(table.rows * lanes) for name in ("flows", "rates", "trial_rates", "fired")},
    )


@inlined
def leap(leaper: Leaper, status: Records | None, time: Pack, longest: Pack, lanes: int) -> tuple[Pack, Pack]:
    """Leap in the lanes whose `longest` is above 0. Return whether each did, and how far.

    None reaches a negative count or a bad rate, or passes a threshold. `status` is the event schedule's, for one lane.
    """
    statistics = leaper.statistics
    stands = longest > 0.0
    wait = _wait_for_critical(leaper, longest, lanes)
    length = choose(wait < longest, wait, longest)
    for slot in range(len(leaper.state) // lanes):
        store(leaper.trial, slot, load(leaper.state, slot, lanes))
    for row in range(len(leaper.rates) // lanes):
        store(leaper.trial_rates, row, load(leaper.rates, row, lanes))
        store(leaper.fired, row, repeat(0.0, lanes))
    for half in range(2):
        _half_step(leaper, stands, length, lanes)
        now = time + (half + 1) * length / 2.0
        if status is not None:
            read_clock(status, leaper.program, now)
        stands = stands & refresh(leaper.program, leaper.trial, leaper.trial_rates, lanes)
        if status is not None and stands and statistics.abruptness:
            stands = was_smooth(statistics, leaper.program, leaper.state, leaper.trial, time, rate_time(status, now))
    ends_in_critical = stands & (wait < longest)
    if any_lane(ends_in_critical):
        _fire_critical(leaper, ends_in_critical, lanes)
        stands = stands & refresh(leaper.program, leaper.trial, leaper.trial_rates, lanes)
    for slot in range(len(leaper.state) // lanes):
        store_where(stands, leaper.state, slot, load(leaper.trial, slot, lanes), lanes)
    for row in range(len(leaper.rates) // lanes):
        store_where(stands, leaper.rates, row, load(leaper.trial_rates, row, lanes), lanes)
        add_to(leaper.flows, row, choose(stands, load(leaper.fired, row, lanes), 0.0), lanes)
    return stands, length


@inlined
def rate_time(status: Records, time: float) -> float:
    return between_switches(status, time) if len(status) else time


@inlined
def refresh(program: Rates, state: Floats, rates: Floats, lanes: int) -> Pack:
    """Work out the rates in a state. Return False where a count is negative or a rate is bad."""
    evaluate(program, state, rates)
    good = are_good(rates, load(program.constants, 0, lanes), lanes)
    for slot in range(len(state) // lanes):
        good = good & (load(state, slot, lanes) >= 0.0)
    return good


@inlined
def fire(changes: Changes, row: int, count: Pack, state: Floats, flows: Floats, lanes: int) -> None:
    for entry in range(changes.slots.shape[1]):
        add_to(state, changes.slots[row, entry], count * changes.amounts[row, entry], lanes)
    add_to(flows, row, count, lanes)


@inlined
def _half_step(leaper: Leaper, stands: Pack, length: Pack, lanes: int) -> None:
    for row in range(len(leaper.rates) // lanes):
        mean = (2.0 * load(leaper.trial_rates, row, lanes) - load(leaper.rates, row, lanes)) * length * 0.5
        leaps = stands & (load(leaper.statistics.critical, row, lanes) == 0.0) & (mean > 0.0)
        if any_lane(leaps):
            count = poisson_quantile(uniform_where(leaps, leaper.stream, lanes), choose(leaps, mean, 0.0))
            fire(leaper.changes, row, count, leaper.trial, leaper.fired, lanes)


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
        fire(leaper.changes, row, choose(is_ahead & (target < reached), 1.0, 0.0), leaper.trial, leaper.fired, lanes)
