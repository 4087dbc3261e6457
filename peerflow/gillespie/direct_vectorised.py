"""Gillespie's (1977) direct method, for many runs in lockstep.

Each run occupies a lane, and one sweep of vector instructions takes every lane to its next event. Only when a lane
passes an output time or an event, or meets a bad rate, does a slower pass look at lanes one by one; it also hands a
finished lane the next run. Lanes never interact, so a run is the same in any lane, and with any number of lanes.

Lanes come in blocks that fit the processor's registers. Each stage of a sweep goes through all blocks, so that the
processor has one block to work on while it waits for another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.handover import Handover, may_leap, resume, suspend, take_new_run
from peerflow.gillespie.lane_events import (
    LaneEvents,
    check_conditions,
    go_to_stop,
    new_lane_events,
    next_stop_in,
    record_lane_values,
    reset_lane,
    restore_draws,
    settle_lane,
    stand_still,
)
from peerflow.gillespie.lane_windows import Windows, highest_and_factors, narrow_windows, new_windows, open_windows
from peerflow.gillespie.mixing_products import Products, forget, update, with_products_apart
from peerflow.gillespie.run_lanes import Inputs, RunLanes, load_run, new_run_lanes, whereabouts
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.direct_step import (
    BAD,
    LOOSE,
    PASSED,
    Lockstep,
    new_lockstep,
    step,
    take_back,
)
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import first_bad_rate
from peerflow.jit.references import by_reference
from peerflow.jit.simd import Width, any_lane, choose, lane_bits, load, store
from peerflow.jit.xoshiro import logarithm, two_uniforms
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.expressions.sine_series import with_sine_series
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.runtime.batch import Batch
from peerflow.runtime.event_schedule import fault_in
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import log_entry
from peerflow.runtime.stopping_rule import is_outside, note
from peerflow.runtime.workers import record, stopped

WIDTH = 8
"""The lanes in a block."""
_TWO_BLOCKS = 2 * WIDTH
_BETWEEN_COUNTS = 2**14
_SHORTEST_TURN = 256
"""In sweeps, while other runs are leaping."""
_NEVER = -1.0


class StepForm(NamedTuple):
    blocks: int
    width: int
    signed: bool
    """Whether a rate could be below 0."""
    with_rows: bool
    """Whether the rows that fire are counted or logged."""


class _Direct(NamedTuple):
    runs: RunLanes
    changes: Changes
    exposure: Floats
    """With a row for each block."""
    lockstep: Lockstep
    products: Products
    events: LaneEvents
    windows: Windows
    handover: Handover
    sweeps: Ints
    reviews: Floats
    """For each lane, the sweep after which leaps are next considered."""


class DirectLanes:
    """One thread's kernel for the direct method."""

    def __init__(self, setup: Setup, form: StepForm, handover: Handover) -> None:
        table = setup.table
        blocks, width, signed, with_rows = form
        program, products = with_products_apart(forgiving(table.guarded_flows), setup, blocks, width)
        highest = forgiving(highest_and_factors(table)[0]) if table.timed else None
        lockstep = new_lockstep(with_sine_series(program), highest, setup, blocks, width, signed, with_rows)
        lanes = lockstep.lanes
        runs = new_run_lanes(table, lockstep.rates.constants, lockstep.state, lanes.time, lanes.horizon)
        events = new_lane_events(setup, runs, thinned=bool(table.timed))
        direct = _Direct(
            runs=runs,
            changes=table.changes,
            exposure=lockstep.rates.exposure.reshape(blocks, len(lockstep.rates.exposure) // blocks),
            lockstep=lockstep,
            products=products,
            events=events,
            windows=new_windows(setup, lockstep, events),
            handover=handover,
            sweeps=private_zeros(1, np.int64),
            reviews=private_zeros(blocks * width),
        )
        self.data = by_reference(direct)
        self._width = width

    def work(self, batch: Batch, inputs: Inputs) -> None:
        """Go on until every lane is idle, or enough have been so while runs wait to leap."""
        kernel = _run_narrow if self._width == 1 else _run_wide
        lane = kernel(inputs, self.data)
        if lane != NOT_FOUND:
            raise _error_in(batch, self.data, lane, self._width)


def _error_in(batch: Batch, direct: _Direct, lane: int, width: int) -> ModelError:
    lanes = direct.lockstep.lanes
    block, place = divmod(lane, width)
    setup = batch.setup_of(max(direct.runs.number[lane], 0))
    events = direct.events
    if events.faulty[0] != NOT_FOUND:
        return fault_in(events.schedule, setup, events.fault_time[0], events.state)
    if not lanes.flags[BAD]:
        return explosion(setup, lanes.time[lane], direct.lockstep.state[block, place::width])
    state = lanes.before[block, place::width]
    constants = direct.runs.constants[block, place::width].reshape(-1, setup.table.groups)
    setup = replace(setup, parameters=constants[FIRST_PARAMETER:])
    time = lanes.looked[lane] if setup.table.timed else lanes.last[lane]
    return first_bad_rate(setup.table.guarded_flows, setup, time, state)


@large_kernel('the method "ssa" for many runs')
def _run_wide(inputs: Inputs, direct: _Direct) -> int:
    return _run(inputs, direct, WIDTH)


@inlined
def run_in_lanes(inputs: Inputs, direct: _Direct) -> int:
    """The same for another kernel, which is given a `DirectLanes.data` that has lanes of the full width."""
    return _run(inputs, direct, WIDTH)


@large_kernel('the method "ssa" for a few runs')
def _run_narrow(inputs: Inputs, direct: _Direct) -> int:
    return _run(inputs, direct, 1)


@inlined
def _run(inputs: Inputs, direct: _Direct, width: int) -> int:
    """Return `NOT_FOUND`, or a lane that has a fault or has exploded."""
    runs = direct.runs
    events = direct.events
    lockstep = direct.lockstep
    lanes = lockstep.lanes
    changing = events.schedule.changing
    is_watched = changing or len(inputs.data.stopping_rule.slots) > 0
    keeps_rows = not lockstep.fires or inputs.output.flows.shape[2] > 0 or len(inputs.output.log) > 0
    handover = direct.handover
    busy = _fill_lanes(inputs, direct, width)
    counted = blocks = 0
    first_sweep = direct.sweeps[0]
    delay = 0
    while busy and delay <= handover.burst and not stopped(inputs.queue):
        if busy != counted:
            counted = busy
            blocks = 1 if width == 1 else _blocks_in_use(runs, width)
        if is_watched:
            busy -= _look_before_step(inputs, direct, blocks, width)
            if events.faulty[0] != NOT_FOUND:
                break
        _draw(direct, blocks, width)
        if changing and events.carrying[0]:
            restore_draws(events, lanes)
        if len(direct.products.latest):
            for block in range(blocks):
                update(direct.products, direct.exposure[block], block, runs.constants[block], runs.states[block], width)
        step(lockstep, blocks)
        direct.sweeps[0] += 1
        if lanes.flags[BAD]:
            take_back(lockstep, lowest_bit(lanes.flags[BAD]), width)
            return lowest_bit(lanes.flags[BAD])
        if changing and lanes.flags[LOOSE]:
            narrow_windows(events, lanes)
        passed = lanes.flags[PASSED]
        while passed:
            take_back(lockstep, lowest_bit(passed), width)
            busy += _pass_output_times(inputs, direct, lowest_bit(passed), lanes.before, width) - 1
            passed &= passed - 1
        if keeps_rows:
            _use_chosen_rows(inputs, direct, blocks, width)
        if handover.leap_cost:
            busy -= _consider_leaps(inputs, direct, blocks, width)
            delay += _delay_to_leaps(handover, len(runs.number) - busy)
        elif direct.sweeps[0] % _BETWEEN_COUNTS == 0:
            for lane in range(blocks * width):
                state = runs.states[lane // width]
                if runs.number[lane] != NO_RUN and has_exploded(inputs.data.growth, state, lane % width, width):
                    return lane
    handover.turns[0].stepping = busy
    handover.turns[0].sweeps = direct.sweeps[0] - first_sweep
    return events.faulty[0]


@inlined
def _fill_lanes(inputs: Inputs, direct: _Direct, width: int) -> int:
    """Give idle lanes runs, a block at a time while there are any. Return how many lanes are busy."""
    busy = direct.handover.turns[0].stepping
    if not busy:
        direct.sweeps[0] = 0
    is_full = True
    for lane, run in enumerate(direct.runs.number):
        if lane % width == 0 and not is_full:
            break
        if run == NO_RUN:
            begun = _begin(inputs, direct, lane)
            busy += begun
            is_full &= begun == 1
    return busy


@inlined
def _delay_to_leaps(handover: Handover, idle: int) -> int:
    """Return how much a sweep counts towards the end of the direct method's turn, when so many lanes are idle."""
    waiting = min(idle, handover.to_leap.size[0])  # Most will come straight back, and so their lanes are wasted.
    if waiting:
        return waiting + handover.burst // _SHORTEST_TURN
    turns = handover.turns[0]
    if idle and turns.leaping:  # The longer that those runs have leapt, the less likely they are to come back soon.
        return 1 + handover.burst // (_SHORTEST_TURN + 2 * turns.sweeps)
    return 0


@inlined
def _blocks_in_use(runs: RunLanes, width: int) -> int:
    lane = len(runs.number) - 1
    while runs.number[lane] == NO_RUN:
        lane -= 1
    return lane // width + 1


@inlined
def _look_before_step(inputs: Inputs, direct: _Direct, blocks: int, width: int) -> int:
    """Heed the conditions and the stopping rule, and bound any rates in time. Return how many lanes fall idle."""
    idle = 0
    if len(direct.events.watched):
        check_conditions(direct.events, inputs.output, blocks, width)
    if len(inputs.data.stopping_rule.slots):
        idle = _apply_stopping_rule(inputs, direct, blocks, width)
    if direct.events.unbounded[0]:
        open_windows(direct.windows, direct.events, direct.lockstep.lanes, inputs.output.times)
    return idle


@inlined
def _consider_leaps(inputs: Inputs, direct: _Direct, blocks: int, width: int) -> int:
    """Hand over the runs that are due for review and may leap. Return how many lanes fall idle."""
    handover = direct.handover
    sweeps = float(direct.sweeps[0])
    due = 0
    for block in range(blocks):
        due |= lane_bits(load(direct.reviews, block, width) == sweeps) << (block * width)
    idle = 0
    while due and direct.events.faulty[0] == NOT_FOUND:
        lane = lowest_bit(due)
        due &= due - 1
        direct.reviews[lane] += handover.burst
        if may_leap(handover, inputs, direct.runs, lane, direct.lockstep.lanes.total[lane]):
            suspend(handover.to_leap, inputs, direct.runs, lane)
            idle += 1 - _begin(inputs, direct, lane)
    return idle


@inlined
def _use_chosen_rows(inputs: Inputs, direct: _Direct, blocks: int, width: int) -> None:
    """Carry them out, unless the step has; count them; and log them."""
    chosen = direct.lockstep.lanes.chosen
    if not direct.lockstep.fires:
        for block in range(blocks):
            _fire(direct.changes, chosen[block * width :], direct.lockstep.state[block], width)
    if inputs.output.flows.shape[2]:
        for lane, row in enumerate(chosen[: blocks * width]):
            direct.runs.flows[lane // width, row * width + lane % width] += 1.0
    if len(inputs.output.log):
        _log_transitions(inputs, direct, blocks * width)


@on_demand('the log of the method "ssa"')
def _log_transitions(inputs: Inputs, direct: _Direct, in_use: int) -> None:
    lanes = direct.lockstep.lanes
    for lane in range(in_use):
        if lanes.chosen[lane] != _no_transition(direct):
            log_entry(inputs.output, direct.runs.number[lane], lanes.time[lane], lanes.chosen[lane])


@inlined
def _no_transition(direct: _Direct) -> int:
    """Return the row that does nothing."""
    return len(direct.changes.slots) - 1


@on_demand("times to extinction")
def _apply_stopping_rule(inputs: Inputs, direct: _Direct, blocks: int, width: Width) -> int:
    """Note the lanes whose last event took the level out of its range or back. Return how many have fallen idle."""
    state = direct.lockstep.state
    time = direct.lockstep.lanes.time
    idle = 0
    for block in range(blocks):
        while True:  # A run that takes the place of one that stops may itself start outside.
            outside = choose(is_outside(inputs.data.stopping_rule, state[block], width), 1.0, 0.0)
            if not any_lane(outside != load(direct.runs.outside, block, width)):
                break
            store(direct.runs.outside, block, outside)
            for lane in range(block * width, (block + 1) * width):
                run = direct.runs.number[lane]
                if run != NO_RUN and note(inputs.data.stopping_rule, run, time[lane], direct.runs.outside[lane] != 0.0):
                    stand_still(direct.events, lane)
                    idle += 1 - _pass_output_times(inputs, direct, lane, state, width)
    return idle


@inlined
def _draw(direct: _Direct, blocks: int, width: int) -> None:
    lanes = direct.lockstep.lanes
    for block in range(blocks):
        pick, for_wait = two_uniforms(direct.runs.streams[block], width)
        store(lanes.pick, block, pick)
        store(lanes.wait, block, for_wait)
    for pair in range(blocks // 2):  # A logarithm is a long chain, and the processor has time for two at once.
        store(lanes.wait, pair, logarithm(load(lanes.wait, pair, _TWO_BLOCKS)))
    if blocks % 2:
        store(lanes.wait, blocks - 1, logarithm(load(lanes.wait, blocks - 1, width)))


@inlined
def _fire(changes: Changes, chosen: Ints, state: Floats, width: int) -> None:
    for entry in range(changes.slots.shape[1]):
        for lane in range(width):
            row = np.uint32(chosen[lane])  # An unsigned index needs no check for a negative one.
            state[changes.slots[row, entry] * width + lane] += changes.amounts[row, entry]


@inlined
def _pass_output_times(inputs: Inputs, direct: _Direct, lane: int, states: Floats, width: int) -> int:
    """Record the output times before a lane's coming event, or go to a stop. Return 1 if it is still busy, or 0."""
    times = inputs.output.times
    lanes = direct.lockstep.lanes
    state = states[lane // width]
    flows = direct.runs.flows[lane // width]
    run = direct.runs.number[lane]
    stop = next_stop_in(direct.events, lane)
    while min(lanes.time[lane], stop) > times[direct.runs.point[lane]]:
        record(inputs.output, inputs.queue, run, direct.runs.point[lane], state, flows, lane % width, width)
        if inputs.output.values.shape[2]:
            record_lane_values(direct.events, inputs.output, run, direct.runs.point[lane], lane)
        direct.runs.point[lane] += 1
        if direct.runs.point[lane] == len(times):
            return _begin(inputs, direct, lane)
    if lanes.time[lane] > stop:
        go_to_stop(direct.events, lanes, inputs.output, lane)
        lanes.chosen[lane] = _no_transition(direct)
    lanes.horizon[lane] = min(times[direct.runs.point[lane]], next_stop_in(direct.events, lane))
    return 1


@subroutine
def _begin(inputs: Inputs, direct: _Direct, lane: int) -> int:
    """Give a lane a run that waits, or else a new one. Return 1, or 0 if there is none."""
    runs = direct.runs
    events = direct.events
    handover = direct.handover
    if handover.to_step.size[0]:
        resume(handover.to_step, inputs, runs, lane)
        direct.reviews[lane] = direct.sweeps[0] + handover.burst
    else:
        load_run(inputs, runs, lane, take_new_run(handover, inputs))
        direct.reviews[lane] = direct.sweeps[0] + 1
        if events.schedule.changing:
            reset_lane(events, lane, inputs.data.heeded)
    block, place, width = whereabouts(runs, lane)
    forget(direct.products, direct.exposure[block], block, place, width)
    direct.lockstep.lanes.chosen[lane] = _no_transition(direct)
    if events.schedule.changing:
        events.carrying[0] &= ~(1 << lane)
        settle_lane(events, inputs.output, lane)
    if runs.number[lane] == NO_RUN:
        runs.horizon[lane] = np.inf
        direct.reviews[lane] = _NEVER
        return 0
    runs.horizon[lane] = min(inputs.output.times[runs.point[lane]], next_stop_in(events, lane))
    return 1
