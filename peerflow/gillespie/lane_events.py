"""Events for runs in lanes.

Between two events a lane is like any other. A time at which one is due is one more horizon, and a condition is one more
vector comparison. When either calls for it, the lane is copied out to an ordinary `EventSchedule`, and back.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined
from peerflow.jit.direct_step import Lanes, Lockstep
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import copy, private_zeros, put_lane, take_lane
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import Rates, compiled, evaluate_with, rates_at
from peerflow.jit.simd import Width, any_lane, load, store
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.expressions.program import Builder
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.event_schedule import STATUS, EventSchedule, new_event_schedule, reset, settle
from peerflow.runtime.output import Output

_WHAT = 'events in the method "ssa"'
_SHORTEST_WAIT = 1e-300


class LaneEvents(NamedTuple):
    lanes: Lanes
    constants: Floats
    states: Floats
    streams: Ints
    """These four are the runs' own."""
    schedule: EventSchedule
    state: Floats
    stream: Ints
    """These three are those of the lane in hand."""
    statuses: Records
    holding: Flags
    """These two keep each lane's part of the schedule."""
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


def new_lane_events(setup: Setup, lockstep: Lockstep, constants: Floats, streams: Ints) -> LaneEvents:
    table = setup.table
    triggers = table.events.triggers
    lanes = len(lockstep.lanes.time)
    width = lanes // len(streams)
    of_state = triggers.resting_on("state")
    watched = [index for index, output in enumerate(triggers.outputs) if output in of_state]
    conditions = Builder(table.groups, triggers.steps).program([triggers.outputs[index] for index in watched])
    unused = rates_at(0, conditions, setup, 1)
    return LaneEvents(
        lanes=lockstep.lanes,
        constants=constants,
        states=lockstep.state,
        streams=streams,
        schedule=new_event_schedule(setup, unused),
        state=private_zeros(table.slots),
        stream=private_zeros(4, np.uint64),
        statuses=private_zeros(lanes, STATUS),
        holding=private_zeros((lanes, len(triggers.outputs)), np.bool_),
        conditions=compiled(conditions, setup, width) if watched else unused,
        watched=np.array(watched, np.int64),
        met=private_zeros(len(watched) * table.groups * width),
        held=private_zeros((len(streams), len(watched) * width)),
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
    return events.statuses[lane].closes if events.schedule.timed else events.statuses[lane].next_switch


@inlined
def stand_still(events: LaneEvents, lane: int) -> None:
    """Let nothing more happen in a lane's run."""
    events.lanes.time[lane] = np.inf
    events.statuses[lane].next_switch = np.inf
    events.statuses[lane].closes = np.inf


@on_demand(_WHAT)
def begin_lane(events: LaneEvents, output: Output, run: int, lane: int, heeded: Flags) -> None:
    """Carry out the events at its start, once a run has been loaded."""
    if events.faulty[0] == NOT_FOUND:
        reset(events.schedule, heeded)
        events.statuses[lane] = events.schedule.status[0]
        copy(events.schedule.holding, events.holding[lane])
        events.carrying[0] &= ~(1 << lane)
        _settle(events, output, run, lane)


@on_demand(_WHAT)
def go_to_stop(events: LaneEvents, output: Output, run: int, lane: int) -> None:
    """Take back a step that has passed a stop, and carry out what is due there. The rest of its wait is kept."""
    lanes = events.lanes
    block, place, width = whereabouts(events, lane)
    stop = next_stop_in(events, lane)
    share_left = 1.0 - (stop - lanes.last[lane]) / (lanes.time[lane] - lanes.last[lane])
    events.kept_draws[lane, 0] = min(lanes.wait[lane] * share_left, -_SHORTEST_WAIT)
    events.kept_draws[lane, 1] = lanes.pick[lane]
    events.carrying[0] |= 1 << lane
    for index in range(place, lanes.before.shape[1], width):
        events.states[block, index] = lanes.before[block, index]
    lanes.time[lane] = stop
    if stop == events.statuses[lane].next_switch:
        _settle(events, output, run, lane)
    else:
        events.unbounded[0] |= 1 << lane
    take_lane(events.streams[block], events.kept_streams[lane], place, width)


@on_demand(_WHAT)
def restore_draws(events: LaneEvents) -> None:
    """Undo the last draw in the lanes that are carrying a wait."""
    while events.carrying[0]:
        lane = lowest_bit(events.carrying[0])
        events.carrying[0] &= events.carrying[0] - 1
        block, place, width = whereabouts(events, lane)
        events.lanes.wait[lane] = events.kept_draws[lane, 0]
        events.lanes.pick[lane] = events.kept_draws[lane, 1]
        put_lane(events.kept_streams[lane], events.streams[block], place, width)


@on_demand(_WHAT)
def check_conditions(events: LaneEvents, output: Output, runs: Ints, times: Floats, points: Ints, width: Width) -> None:
    """Settle each lane whose last transition has turned a condition. `points` has each one's next among the `times`."""
    groups = events.schedule.groups
    for block in range(len(events.streams)):
        store(events.conditions.scratch, 0, load(events.lanes.time, block, width))
        evaluate_with(events.conditions, events.constants[block], events.states[block], events.met)
        for index in range(len(events.watched)):
            if not any_lane(load(events.met, index * groups, width) != load(events.held[block], index, width)):
                continue
            for place in range(width):
                lane = block * width + place
                has_turned = events.met[index * groups * width + place] != events.held[block, index * width + place]
                if has_turned and runs[lane] != NO_RUN:
                    _settle(events, output, runs[lane], lane)
                    events.lanes.horizon[lane] = min(times[points[lane]], next_stop_in(events, lane))


@on_demand(_WHAT)
def record_lane_values(events: LaneEvents, output: Output, run: int, point: int, lane: int) -> None:
    block, place, width = whereabouts(events, lane)
    for index in range(output.values.shape[2]):
        output.values[run, point, index] = events.constants[block, events.schedule.kept[index] * width + place]


@on_demand(_WHAT)
def _settle(events: LaneEvents, output: Output, run: int, lane: int) -> None:
    """An idle lane is settled too, since it needs rates that make sense, but nothing is logged for it."""
    if events.faulty[0] != NOT_FOUND:
        return
    schedule = events.schedule
    constants = schedule.effects.rates.constants
    block, place, width = whereabouts(events, lane)
    time = events.lanes.time[lane]
    take_lane(events.constants[block], constants, place, width)
    take_lane(events.states[block], events.state, place, width)
    take_lane(events.streams[block], events.stream, place, width)
    schedule.status[0] = events.statuses[lane]
    copy(events.holding[lane], schedule.holding)

    if not settle(schedule, time, events.state, events.stream, output, run):
        events.faulty[0] = lane
        events.fault_time[0] = time

    put_lane(constants, events.constants[block], place, width)
    put_lane(events.state, events.states[block], place, width)
    put_lane(events.stream, events.streams[block], place, width)
    events.statuses[lane] = schedule.status[0]
    events.unbounded[0] |= schedule.timed << lane
    copy(schedule.holding, events.holding[lane])
    for index in range(len(events.watched)):
        events.held[block, index * width + place] = 1.0 if schedule.holding[events.watched[index]] else 0.0


@inlined
def whereabouts(events: LaneEvents, lane: int) -> tuple[int, int, int]:
    """Return a lane's block, its place there, and the width of a block."""
    width = len(events.statuses) // len(events.streams)
    return lane // width, lane % width, width
