"""Rates in time for runs in lanes, by thinning (Lewis and Shedler 1979).

Each lane has its own window, whose end is one more horizon. The parts of the rates that depend on the time alone, the
*factors*, are bounded once for a window. From those and the state, every step works out the highest rates.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.lane_events import LaneEvents
from peerflow.gillespie.run_lanes import whereabouts
from peerflow.jit.direct_step import LOOSE, PASSED, Lanes, Lockstep
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import private_zeros, put_lane, take_lane
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import evaluate, set_time, total_and_fault
from peerflow.model.arrays import Floats
from peerflow.model.expressions.interval_arithmetic import with_bounds
from peerflow.model.expressions.program import Builder, Program, Step
from peerflow.model.sentinels import NO_ROW, NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.event_schedule import keep_window_open, narrow_window, span_window
from peerflow.runtime.switch_times import Probe, new_probe

_WHAT = 'time-dependent rates in the method "ssa"'


class Windows(NamedTuple):
    factors: Probe
    rates: Probe
    """Both are for the lane in hand."""
    exposure: Floats
    """The factors, with a row for each block."""


def highest_and_factors(table: TransitionTable) -> tuple[Program, Program]:
    """Return the highest rates in a window, which read their factors as `exposure` steps; and those factors."""
    bounds = with_bounds(table.guarded_flows)
    highest = Builder(table.groups, bounds.steps).program(bounds.outputs[: len(table.rates)])
    of_state = highest.resting_on("state", "count")
    of_time_alone = highest.resting_on("time") - of_state
    read = {operand for position in of_state for operand in highest.steps[position].inputs}
    factors = sorted(of_time_alone & {*read, *highest.outputs})
    steps = list(highest.steps)
    for index, position in enumerate(factors):
        steps[position] = Step("exposure", value=index)
    rest = Builder(table.groups, steps).program(highest.outputs)
    return rest, Builder(table.groups, highest.steps).program(factors)


def new_windows(setup: Setup, lockstep: Lockstep, events: LaneEvents) -> Windows:
    table = setup.table
    in_hand = events.schedule.effects.rates
    if not table.timed:
        unused = Probe(in_hand, private_zeros(0), private_zeros(0))
        return Windows(unused, unused, private_zeros((0, 0)))
    return Windows(
        factors=new_probe(highest_and_factors(table)[1], setup, in_hand, bounded=False),
        rates=new_probe(table.guarded_flows, setup, in_hand, bounded=False),
        exposure=lockstep.rates.exposure.reshape(len(lockstep.state), -1),
    )


@on_demand(_WHAT)
def open_windows(windows: Windows, events: LaneEvents, lanes: Lanes, times: Floats) -> None:
    """Bound the factors in each lane that has been settled or narrowed. `times` are the output times."""
    runs = events.runs
    schedule = events.schedule
    while events.unbounded[0] and events.faulty[0] == NOT_FOUND:
        lane = lowest_bit(events.unbounded[0])
        events.unbounded[0] &= events.unbounded[0] - 1
        if runs.number[lane] == NO_RUN:
            continue
        block, place, width = whereabouts(runs, lane)
        time = lanes.time[lane]
        take_lane(runs.constants[block], windows.factors.rates.constants, place, width)
        take_lane(runs.states[block], events.state, place, width)
        schedule.status[0] = runs.statuses[lane]
        if keep_window_open(schedule, time) and time == schedule.status[0].last_switch:
            set_time(windows.rates.rates, time)  # A step checks the rates at a window's end, and they may jump here.
            evaluate(windows.rates.rates, events.state, windows.rates.out)
            if total_and_fault(windows.rates.out, 1.0)[1] != NO_ROW:
                events.faulty[0] = lane
                events.fault_time[0] = time
        span_window(schedule, windows.factors.rates)
        evaluate(windows.factors.rates, events.state, windows.factors.out)
        put_lane(windows.factors.out, windows.exposure[block], place, width)
        runs.statuses[lane] = schedule.status[0]
        closes = schedule.status[0].closes
        lanes.latest[lane] = min(np.nextafter(closes, 0.0), times[-1])
        lanes.horizon[lane] = min(times[runs.point[lane]], closes)


@on_demand(_WHAT)
def narrow_windows(events: LaneEvents, lanes: Lanes) -> None:
    """Narrow those that the last step found loose. A lane that has no bound even for a single moment skips it."""
    statuses = events.runs.statuses
    loose = lanes.flags[LOOSE]
    events.unbounded[0] |= loose
    while loose:
        lane = lowest_bit(loose)
        loose &= loose - 1
        events.schedule.status[0] = statuses[lane]
        was_wide = narrow_window(events.schedule, lanes.time[lane])
        statuses[lane] = events.schedule.status[0]
        if not was_wide and lanes.time[lane] == lanes.last[lane]:
            lanes.time[lane] = np.inf
            lanes.flags[PASSED] |= 1 << lane
