"""How a run of "tau" passes between the direct method's kernel and the kernel that leaps.

Each kernel has lanes of its own, so that neither carries runs that need the other. A run that changes kernels is
suspended on a stack, until a lane is free for it. Only its own state decides when it changes, never that of other runs.

The kernels take turns. While new runs are left, a kernel's turn lasts as long as it can fill its lanes. After that they
advance their runs at about the same pace, since a run that is left behind would keep a whole block going for itself.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.run_lanes import Inputs, RunLanes, whereabouts
from peerflow.gillespie.tau_selection import fewest_slots_changed, most_transitions, watched_slots
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import copy, private_zeros, put_lane, take_lane
from peerflow.jit.on_demand import on_demand
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NO_RUN
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.batch import load_constants
from peerflow.runtime.event_schedule import STATUS, places_set_by_events
from peerflow.runtime.workers import take_run

_WHAT = 'the method "tau"'
FIRST_LEAP = 1.2
"""In the costs of a leap, how many transitions a run's first must hold. Where leaps barely pay, no run then changes."""
_LEAST_WORK = 6
"""In the same, what must be left of a run to be worth the cost of handing it over and perhaps back."""
_TURNS = np.dtype(
    [
        ("lot", np.int64),  # No new run begins while so many wait to leap.
        ("stepping", np.int64),  # How many runs the direct method has left in its lanes.
        ("leaping", np.int64),  # The same, for leaps.
        ("sweeps", np.int64),  # How long the direct method's last turn was.
    ]
)
_POSITION = np.dtype([("run", np.int64), ("point", np.int64), ("time", np.float64)])


class RunStack(NamedTuple):
    """Suspended runs. After the first two, each array has a row for each."""

    size: Ints
    kept: Ints
    """The places among the constants that events can set."""
    positions: Records
    states: Floats
    flows: Floats
    values: Floats
    streams: Ints
    statuses: Records
    holding: Flags


class Handover(NamedTuple):
    leap_cost: float
    """How many steps of the direct method take as long as a leap. For "ssa", which never leaps, it is 0."""
    burst: int
    """How many steps it takes before leaps are considered again."""
    watched: Flags
    fewest_changed: int
    """How few of the watched slots a row may change."""
    turns: Records
    """One `_TURNS`."""
    to_leap: RunStack
    to_step: RunStack


def new_handover(table: TransitionTable, leap_cost: float, burst: int, timed: Ints, capacity: int) -> Handover:
    """`timed` has the slots of the stopping rule."""
    watched = watched_slots(table, timed)
    return Handover(
        leap_cost=leap_cost,
        burst=burst,
        watched=watched,
        fewest_changed=fewest_slots_changed(table, watched),
        turns=private_zeros(1, _TURNS),
        to_leap=_new_stack(table, capacity),
        to_step=_new_stack(table, capacity),
    )


def _new_stack(table: TransitionTable, capacity: int) -> RunStack:
    kept = places_set_by_events(table)
    return RunStack(
        size=private_zeros(1, np.int64),
        kept=kept,
        positions=np.zeros(capacity, _POSITION),
        states=np.zeros((capacity, table.slots)),
        flows=np.zeros((capacity, table.rows)),
        values=np.zeros((capacity, len(kept))),
        streams=np.zeros((capacity, 4), np.uint64),
        statuses=np.zeros(capacity, STATUS),
        holding=np.zeros((capacity, len(table.events.primed)), np.bool_),
    )


@inlined
def take_new_run(handover: Handover, inputs: Inputs) -> int:
    """Return the number of a run that has yet to begin, or `NO_RUN` if none is left or enough are waiting."""
    return take_run(inputs.queue) if handover.to_leap.size[0] < handover.turns[0].lot else NO_RUN


@inlined
def may_leap(handover: Handover, inputs: Inputs, runs: RunLanes, lane: int, total: float) -> bool:
    """Tell at a glance whether leaps could pay, given the `total` of a lane's rates in the model's units.

    So a small community is never handed over, and never waits for leaps to compile.
    """
    block, place, width = whereabouts(runs, lane)
    times = inputs.output.times
    point = runs.point[lane]
    rate = total * runs.constants[block, place]
    spacing = times[point] - (times[point - 1] if point else inputs.data.begins)
    needed = FIRST_LEAP * handover.leap_cost
    if rate * spacing < needed or rate * (times[-1] - runs.time[lane]) < _LEAST_WORK * handover.leap_cost:
        return False
    changes = 0.0
    for slot, watched in enumerate(handover.watched):
        changes += watched * most_transitions(runs.states[block, slot * width + place])
    return changes >= handover.fewest_changed * needed


@on_demand(_WHAT)
def suspend(stack: RunStack, inputs: Inputs, runs: RunLanes, lane: int) -> None:
    """Move a lane's run to a stack. Waiting times have no memory, so any that it has drawn can be dropped."""
    block, place, width = whereabouts(runs, lane)
    top = stack.size[0]
    stack.size[0] += 1
    position = stack.positions[top]
    position.run = runs.number[lane]
    position.point = runs.point[lane]
    position.time = runs.time[lane]
    take_lane(runs.states[block], stack.states[top], place, width)
    take_lane(runs.streams[block], stack.streams[top], place, width)
    if inputs.output.flows.shape[2]:
        take_lane(runs.flows[block], stack.flows[top], place, width)
    for index, constant in enumerate(stack.kept):
        stack.values[top, index] = runs.constants[block, constant * width + place]
    stack.statuses[top] = runs.statuses[lane]
    copy(runs.holding[lane], stack.holding[top])
    runs.number[lane] = NO_RUN


@on_demand(_WHAT)
def resume(stack: RunStack, inputs: Inputs, runs: RunLanes, lane: int) -> None:
    """Move the last run on a stack to a lane."""
    block, place, width = whereabouts(runs, lane)
    stack.size[0] -= 1
    top = stack.size[0]
    position = stack.positions[top]
    runs.number[lane] = position.run
    runs.point[lane] = position.point
    runs.time[lane] = position.time
    put_lane(stack.states[top], runs.states[block], place, width)
    put_lane(stack.streams[top], runs.streams[block], place, width)
    if inputs.output.flows.shape[2]:
        put_lane(stack.flows[top], runs.flows[block], place, width)
    load_constants(inputs.data, position.run, runs.constants[block], place, width)
    for index, constant in enumerate(stack.kept):
        runs.constants[block, constant * width + place] = stack.values[top, index]
    runs.statuses[lane] = stack.statuses[top]
    copy(stack.holding[top], runs.holding[lane])
    rule = inputs.data.stopping_rule
    runs.outside[lane] = 1.0 if len(rule.slots) and rule.passages[position.run].outside else 0.0
