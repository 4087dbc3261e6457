"""Adaptive tau-leaping of weak order 2, for many runs in lockstep.

Runs come from the direct method, and go back to it where leaps would be slower: where counts are small, and near a
threshold in a rate or a condition, which a leap may not pass. So does a run with a bad rate, for the direct method to
report. No leap passes a switch or an output time. Lanes never interact, so a run is the same with any number of them.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.handover import FIRST_LEAP, Handover, resume, suspend
from peerflow.gillespie.lane_events import (
    LaneEvents,
    check_conditions,
    new_lane_events,
    next_stop_in,
    record_lane_values,
    settle_lane,
    stand_still,
)
from peerflow.gillespie.mixing_products import are_kept_apart
from peerflow.gillespie.run_lanes import Inputs, RunLanes, new_run_lanes
from peerflow.gillespie.tau_selection import longest_leap, new_leap_statistics, read_clocks
from peerflow.gillespie.trapezoidal_leap import Leaper, leap, new_leaper, refresh
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.machine_code import register_lanes
from peerflow.jit.memory import private_zeros
from peerflow.jit.references import by_reference
from peerflow.jit.simd import choose, lane_bits, larger, load, repeat, smaller, store
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import MOST_PEOPLE, Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.batch import Batch
from peerflow.runtime.event_schedule import fault_in
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.stopping_rule import is_outside, note
from peerflow.runtime.workers import has_runs_left, record, stopped

LEAP_WIDTH = 2 * register_lanes()
"""The processor works on one register while it waits for the other."""
_COST_BESIDE_SINGLE_RUNS = 20.0
"""Of a leap, in steps of a direct method that is not vectorised."""
_MOST_CREDIT = 8.0
"""In the costs of a leap, how much of what earlier leaps have saved may be spent on short ones."""
_MOST_STEPS = 50_000_000
"""Of the direct method, once a population has exploded. A small count that it keeps changing leaves no room to leap."""
_FINISHED = -2


class _Leaping(NamedTuple):
    runs: RunLanes
    leaper: Leaper
    events: LaneEvents
    handover: Handover
    busy: Ints
    """A bit for each lane that has a run."""
    limits: Floats
    """On the next leap: half of one that was rejected, 0 in an idle lane, and otherwise infinity."""
    credit: Floats
    """How many steps of the direct method each run's leaps have saved."""


def leap_cost(table: TransitionTable, in_lanes: bool) -> float:
    """Return how many steps of the direct method take as long as a leap.

    Both grow with the rows, and with the products with a mixing matrix, which a step may only have to update. The
    formula follows timings of models of 1 to 180 rows. It decides the runs, so it is the same on any processor.
    """
    if not in_lanes:
        return _COST_BESIDE_SINGLE_RUNS
    products = sum(step.kind == "mix" for step in table.guarded_flows.steps) if table.groups > 1 else 0
    entries = products * table.groups**2
    for_leap = 120 * (table.rows + 1) + 1.5 * entries
    for_step = table.rows + 5 + (5 * products * table.groups if are_kept_apart(table) else 0.2 * entries)
    return for_leap / for_step


class LeapLanes:
    """One thread's kernel for leaps."""

    def __init__(self, setup: Setup, width: int, handover: Handover) -> None:
        table = setup.table
        statistics = new_leap_statistics(setup, handover.watched, width)
        state = private_zeros((1, table.slots * width))
        runs = new_run_lanes(table, statistics.program.constants, state, private_zeros(width), private_zeros(width))
        leaping = _Leaping(
            runs=runs,
            leaper=new_leaper(table, statistics, runs, width),
            events=new_lane_events(setup, runs, thinned=False),
            handover=handover,
            busy=private_zeros(1, np.int64),
            limits=private_zeros(width),
            credit=private_zeros(width),
        )
        self._leaping = by_reference(leaping)
        self._width = width

    def work(self, batch: Batch, inputs: Inputs, bursts: Ints) -> bool:
        """Leap until the direct method has more to do than this. Return False if neither has anything left.

        `bursts` counts how often each run has gone back to the direct method since its population exploded.
        """
        kernel = _leap_narrow if self._width == 1 else _leap_wide
        lane = kernel(inputs, self._leaping, bursts)
        if lane < 0:
            return lane != _FINISHED
        runs = self._leaping.runs
        events = self._leaping.events
        setup = batch.setup_of(runs.number[lane])
        if events.faulty[0] != NOT_FOUND:
            raise fault_in(events.schedule, setup, events.fault_time[0], events.state)
        raise explosion(setup, runs.time[lane], runs.states[0, lane :: self._width], leaping=True)


@large_kernel('the method "tau" for many runs')
def _leap_wide(inputs: Inputs, leaping: _Leaping, bursts: Ints) -> int:
    return _work(inputs, leaping, bursts, LEAP_WIDTH)


@large_kernel('the method "tau" for a few runs')
def _leap_narrow(inputs: Inputs, leaping: _Leaping, bursts: Ints) -> int:
    return _work(inputs, leaping, bursts, 1)


@inlined
def _work(inputs: Inputs, leaping: _Leaping, bursts: Ints, width: int) -> int:
    """Return a lane that has a fault or has exploded; `_FINISHED`; or `NOT_FOUND` to give the direct method a turn."""
    handover = leaping.handover
    events = leaping.events
    turns = handover.turns[0]
    sweeps = 0
    is_stale = True
    while not stopped(inputs.queue):
        is_stale |= _fill_lanes(inputs, leaping, width)
        if events.schedule.changing:
            is_stale |= _carry_out_events(inputs, leaping, width)
            if events.faulty[0] != NOT_FOUND:
                return events.faulty[0]
        if len(inputs.data.stopping_rule.slots):
            _apply_stopping_rule(inputs, leaping, width)
        _record_output_times(inputs, leaping, width)
        if leaping.busy[0] != (1 << width) - 1:
            if handover.to_leap.size[0]:
                continue
            turns.leaping = _count_bits(leaping.busy[0])
            to_step = handover.to_step.size[0] + turns.stepping
            has_kept_pace = sweeps * handover.leap_cost >= turns.sweeps or not turns.leaping
            if has_runs_left(inputs.queue) or (has_kept_pace and to_step >= max(turns.leaping, 1)):
                return NOT_FOUND
            if not turns.leaping:
                return _FINISHED
        sweeps += 1
        if is_stale:
            _refresh_rates(leaping, width)
            is_stale = False
        declined = _leap_in_lanes(leaping, width)
        too_many = _lanes_past_counting(leaping, width)
        if too_many:
            return lowest_bit(too_many)
        while declined:
            lane = lowest_bit(declined)
            declined &= declined - 1
            run = leaping.runs.number[lane]
            if has_exploded(inputs.data.growth, leaping.leaper.state, lane, width):
                bursts[run] += 1
                if bursts[run] * handover.burst > _MOST_STEPS:
                    return lane
            suspend(handover.to_step, inputs, leaping.runs, lane)
            _leave_idle(leaping, lane)
    return NOT_FOUND


@inlined
def _fill_lanes(inputs: Inputs, leaping: _Leaping, width: int) -> bool:
    """Give idle lanes the runs that wait. Return whether any has been given one."""
    runs = leaping.runs
    waiting = leaping.handover.to_leap
    idle = ~leaping.busy[0] & ((1 << width) - 1)
    any_filled = False
    while idle and waiting.size[0]:
        lane = lowest_bit(idle)
        idle &= idle - 1
        any_filled = True
        resume(waiting, inputs, runs, lane)
        leaping.busy[0] |= 1 << lane
        leaping.limits[lane] = np.inf
        leaping.credit[lane] = (1.0 - FIRST_LEAP) * leaping.handover.leap_cost
        if leaping.events.schedule.changing:
            settle_lane(leaping.events, inputs.output, lane)
        _aim(inputs, leaping, lane)
    return any_filled


@inlined
def _carry_out_events(inputs: Inputs, leaping: _Leaping, width: int) -> bool:
    """Settle the lanes that have reached a switch or turned a condition. Return whether the rates may have changed."""
    events = leaping.events
    may_have_changed = len(events.watched) > 0
    if may_have_changed:
        check_conditions(events, inputs.output, 1, width)
    arrived = _arrived(leaping, width)
    while arrived:
        lane = lowest_bit(arrived)
        arrived &= arrived - 1
        if leaping.runs.time[lane] >= next_stop_in(events, lane):
            settle_lane(events, inputs.output, lane)
            may_have_changed = True
    return may_have_changed


@inlined
def _apply_stopping_rule(inputs: Inputs, leaping: _Leaping, width: int) -> None:
    """Note the lanes whose last leap took the level out of its range or back."""
    runs = leaping.runs
    rule = inputs.data.stopping_rule
    outside = choose(is_outside(rule, leaping.leaper.state, width), 1.0, 0.0)
    crossed = lane_bits(outside != load(runs.outside, 0, width)) & leaping.busy[0]
    store(runs.outside, 0, outside)
    while crossed:
        lane = lowest_bit(crossed)
        crossed &= crossed - 1
        if note(rule, runs.number[lane], runs.time[lane], runs.outside[lane] != 0.0):
            stand_still(leaping.events, lane)


@inlined
def _record_output_times(inputs: Inputs, leaping: _Leaping, width: int) -> None:
    """Record the lanes that are at one, and let go of the runs that are at the last."""
    runs = leaping.runs
    leaper = leaping.leaper
    output = inputs.output
    arrived = _arrived(leaping, width)
    while arrived:
        lane = lowest_bit(arrived)
        arrived &= arrived - 1
        run = runs.number[lane]
        point = runs.point[lane]
        while point < len(output.times) and output.times[point] <= runs.time[lane]:
            record(output, inputs.queue, run, point, leaper.state, leaper.flows, lane, width)
            if output.values.shape[2]:
                record_lane_values(leaping.events, output, run, point, lane)
            point += 1
        runs.point[lane] = point
        if point < len(output.times):
            _aim(inputs, leaping, lane)
        else:
            _leave_idle(leaping, lane)


@inlined
def _refresh_rates(leaping: _Leaping, width: int) -> None:
    """Work them out again, and allow no leap where one is bad. Lanes in which nothing has changed get the same bits."""
    leaper = leaping.leaper
    statistics = leaper.statistics
    if leaping.events.schedule.changing:
        for lane in range(width):
            statistics.latest[lane] = leaping.runs.statuses[lane].latest
    read_clocks(statistics, load(leaping.runs.time, 0, width), width)
    good = refresh(statistics.program, leaper.state, leaper.rates, width)
    store(leaping.limits, 0, choose(good, load(leaping.limits, 0, width), 0.0))


@inlined
def _leap_in_lanes(leaping: _Leaping, width: int) -> int:
    """Try a leap in each lane where it pays. Return a bit for each of the others that has a run."""
    leaper = leaping.leaper
    cost = leaping.handover.leap_cost
    time = load(leaping.runs.time, 0, width)
    horizon = load(leaping.runs.horizon, 0, width)
    limit = smaller(horizon - time, load(leaping.limits, 0, width))
    credit = load(leaping.credit, 0, width)
    longest = longest_leap(leaper.statistics, leaper.state, leaper.rates, time, limit, cost, credit, width)
    end = choose(longest == horizon - time, horizon, smaller(time + longest, horizon))
    leapt, reached, transitions = leap(leaper, time, end, longest, width)
    store(leaping.runs.time, 0, choose(leapt, reached, time))
    store(leaping.limits, 0, choose(leapt, np.inf, longest * 0.5))
    credit = larger(credit + transitions - cost, 0.0)
    store(leaping.credit, 0, smaller(credit, _MOST_CREDIT * cost))
    return lane_bits(longest == 0.0) & leaping.busy[0]


@inlined
def _lanes_past_counting(leaping: _Leaping, width: int) -> int:
    largest = repeat(0.0, width)
    for slot in range(len(leaping.leaper.state) // width):
        largest = larger(largest, load(leaping.leaper.state, slot, width))
    return lane_bits(largest >= float(MOST_PEOPLE)) & leaping.busy[0]


@inlined
def _arrived(leaping: _Leaping, width: int) -> int:
    """Return a bit for each lane whose run is at its horizon."""
    runs = leaping.runs
    return lane_bits(load(runs.time, 0, width) >= load(runs.horizon, 0, width)) & leaping.busy[0]


@inlined
def _aim(inputs: Inputs, leaping: _Leaping, lane: int) -> None:
    runs = leaping.runs
    runs.horizon[lane] = min(inputs.output.times[runs.point[lane]], next_stop_in(leaping.events, lane))


@inlined
def _leave_idle(leaping: _Leaping, lane: int) -> None:
    leaping.busy[0] &= ~(1 << lane)
    leaping.limits[lane] = 0.0
    leaping.runs.number[lane] = NO_RUN
    leaping.runs.time[lane] = 0.0
    leaping.runs.horizon[lane] = 0.0


@inlined
def _count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count
