"""Events for runs in lanes.

Between two events a lane is like any other. A time at which one is due is one more horizon, and a condition is one more
vector comparison. When either calls for it, the lane is copied out to an ordinary `EventSchedule`, and back.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.run_lanes import RunLanes, whereabouts
from peerflow.jit.compiler import inlined
from peerflow.jit.direct_step import Lanes
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import copy, private_zeros, put_lane, take_lane
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import Rates, compiled, evaluate_with, rates_at
from peerflow.jit.simd import Width, any_lane, load, store
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.expressions.program import Builder
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.event_schedule import EventSchedule, new_event_schedule, reset, settle
from peerflow.runtime.output import Output

_WHAT = 'events in the methods "ssa" and "tau"'
_SHORTEST_WAIT = 1e-300


class LaneEvents(NamedTuple):
    runs: RunLanes
    thinned: bool
    """Whether rates in time are thinned, so that a lane also stops at the end of each window."""
    schedule: EventSchedule
    state: Floats
    stream: Ints
    """These three are those of the lane in hand."""
    conditions: Rates
    """The triggers that read the state."""
    watched: Ints
    """Their numbers among all triggers."""
    met: Floats
    held: Floats
    """For each block, what `met` was when its lanes were last settled."""
    carrying: Ints
    """A bit for each lane that has stopped short of its coming event, and so keeps that event's random numbers."""
    kept_draws: Floats
    kept_streams: Ints
    unbounded: Ints
    """A bit for each lane whose rates in time have to be bounded again."""
    faulty: Ints
    """A lane whose event or rate has a fault, or `NOT_FOUND`. The schedule is then that lane's."""
    fault_time: Floats


def events_suit_lanes(table: TransitionTable) -> bool:
    """Tell whether a condition on the state can turn only at a transition or a switch."""
    triggers = table.events.triggers
    drifting = drifting_in(triggers, table.schedules)
    return (drifting & triggers.resting_on("state")).isdisjoint(triggers.outputs)


def new_lane_events(setup: Setup, runs: RunLanes, thinned: bool) -> LaneEvents:
    table = setup.table
    triggers = table.events.triggers
    lanes = len(runs.time)
    blocks = len(runs.states)
    width = lanes // blocks
    of_state = triggers.resting_on("state")
    watched = [index for index, output in enumerate(triggers.outputs) if output in of_state]
    conditions = Builder(table.groups, triggers.steps).program([triggers.outputs[index] for index in watched])
    unused = rates_at(0, conditions, setup, 1)
    return LaneEvents(
        runs=runs,
        thinned=thinned,
        schedule=new_event_schedule(setup, unused),
        state=private_zeros(table.slots),
        stream=private_zeros(4, np.uint64),
        conditions=compiled(conditions, setup, width) if watched else unused,
        watched=np.array(watched, np.int64),
        met=private_zeros(len(watched) * table.groups * width),
        held=private_zeros((blocks, len(watched) * width)),
        carrying=private_zeros(1, np.int64),
        kept_draws=private_zeros((lanes, 2)),
        kept_streams=private_zeros((lanes, 4), np.uint64),
        unbounded=private_zeros(1, np.int64),
        faulty=np.array([NOT_FOUND]),
        fault_time=private_zeros(1),
    )


@inlined
def next_stop_in(events: LaneEvents, lane: int) -> float:
    """Return the lane's next switch, or the end of its window."""
    if not events.schedule.changing:
        return np.inf
    status = events.runs.statuses[lane]
    return status.closes if events.thinned else status.next_switch


@inlined
def stand_still(events: LaneEvents, lane: int) -> None:
    """Let nothing more happen in a lane's run."""
    runs = events.runs
    runs.time[lane] = np.inf
    runs.statuses[lane].next_switch = np.inf
    runs.statuses[lane].closes = np.inf


@on_demand(_WHAT)
def reset_lane(events: LaneEvents, lane: int, heeded: Flags) -> None:
    """Give a lane the schedule of a run that has yet to begin."""
    if events.faulty[0] == NOT_FOUND:
        reset(events.schedule, heeded)
        events.runs.statuses[lane] = events.schedule.status[0]
        copy(events.schedule.holding, events.runs.holding[lane])


@on_demand(_WHAT)
def go_to_stop(events: LaneEvents, lanes: Lanes, output: Output, lane: int) -> None:
    """Take back a step that has passed a stop, and carry out what is due there. The rest of its wait is kept."""
    runs = events.runs
    block, place, width = whereabouts(runs, lane)
    stop = next_stop_in(events, lane)
    share_left = 1.0 - (stop - lanes.last[lane]) / (lanes.time[lane] - lanes.last[lane])
    events.kept_draws[lane, 0] = min(lanes.wait[lane] * share_left, -_SHORTEST_WAIT)
    events.kept_draws[lane, 1] = lanes.pick[lane]
    events.carrying[0] |= 1 << lane
    for index in range(place, lanes.before.shape[1], width):
        runs.states[block, index] = lanes.before[block, index]
    lanes.time[lane] = stop
    if stop == runs.statuses[lane].next_switch:
        settle_lane(events, output, lane)
    else:
        events.unbounded[0] |= 1 << lane
    take_lane(runs.streams[block], events.kept_streams[lane], place, width)


@on_demand(_WHAT)
def restore_draws(events: LaneEvents, lanes: Lanes) -> None:
    """Undo the last draw in the lanes that are carrying a wait."""
    while events.carrying[0]:
        lane = lowest_bit(events.carrying[0])
        events.carrying[0] &= events.carrying[0] - 1
        block, place, width = whereabouts(events.runs, lane)
        lanes.wait[lane] = events.kept_draws[lane, 0]
        lanes.pick[lane] = events.kept_draws[lane, 1]
        put_lane(events.kept_streams[lane], events.runs.streams[block], place, width)


@on_demand(_WHAT)
def check_conditions(events: LaneEvents, output: Output, blocks: int, width: Width) -> None:
    """Settle each lane of the first few blocks whose last transition has turned a condition."""
    runs = events.runs
    groups = events.schedule.groups
    for block in range(blocks):
        store(events.conditions.scratch, 0, load(runs.time, block, width))
        evaluate_with(events.conditions, runs.constants[block], runs.states[block], events.met)
        for index in range(len(events.watched)):
            if not any_lane(load(events.met, index * groups, width) != load(events.held[block], index, width)):
                continue
            for place in range(width):
                lane = block * width + place
                met = events.met[index * groups * width + place]
                if runs.number[lane] == NO_RUN:
                    events.held[block, index * width + place] = met
                elif met != events.held[block, index * width + place]:
                    settle_lane(events, output, lane)
                    runs.horizon[lane] = min(output.times[runs.point[lane]], next_stop_in(events, lane))


@on_demand(_WHAT)
def record_lane_values(events: LaneEvents, output: Output, run: int, point: int, lane: int) -> None:
    block, place, width = whereabouts(events.runs, lane)
    for index in range(output.values.shape[2]):
        output.values[run, point, index] = events.runs.constants[block, events.schedule.kept[index] * width + place]


@on_demand(_WHAT)
def settle_lane(events: LaneEvents, output: Output, lane: int) -> None:
    """Carry out what is due. An idle lane too needs rates that make sense, but nothing is logged for it."""
    if events.faulty[0] != NOT_FOUND:
        return
    runs = events.runs
    schedule = events.schedule
    constants = schedule.effects.rates.constants
    block, place, width = whereabouts(runs, lane)
    time = runs.time[lane]
    take_lane(runs.constants[block], constants, place, width)
    take_lane(runs.states[block], events.state, place, width)
    take_lane(runs.streams[block], events.stream, place, width)
    schedule.status[0] = runs.statuses[lane]
    copy(runs.holding[lane], schedule.holding)

    if not settle(schedule, time, events.state, events.stream, output, runs.number[lane]):
        events.faulty[0] = lane
        events.fault_time[0] = time

    put_lane(constants, runs.constants[block], place, width)
    put_lane(events.state, runs.states[block], place, width)
    put_lane(events.stream, runs.streams[block], place, width)
    runs.statuses[lane] = schedule.status[0]
    events.unbounded[0] |= events.thinned << lane
    copy(schedule.holding, runs.holding[lane])
    for index in range(len(events.watched)):
        events.held[block, index * width + place] = 1.0 if schedule.holding[events.watched[index]] else 0.0
