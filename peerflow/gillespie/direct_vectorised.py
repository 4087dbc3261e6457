"""Gillespie's (1977) direct method, for many runs in lockstep.

Each run occupies a lane, and one sweep of vector instructions takes every lane to its next event. Only when a lane
passes an output time or an event, or meets a bad rate, does a slower pass look at lanes one by one; it also hands a
finished lane the next run. Lanes never interact, so a run is the same in any lane, and with any number of lanes.

Lanes come in blocks that fit the processor's registers. Each stage of a sweep goes through all blocks, so that the
processor has one block to work on while it waits for another.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.lane_events import (
    LaneEvents,
    begin_lane,
    check_conditions,
    go_to_stop,
    new_lane_events,
    next_stop_in,
    record_lane_values,
    restore_draws,
    stand_still,
)
from peerflow.gillespie.lane_windows import Windows, highest_and_factors, narrow_windows, new_windows, open_windows
from peerflow.gillespie.mixing_products import Products, forget, update, with_products_apart
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.direct_step import (
    BAD,
    LOOSE,
    MOST_LANES,
    PASSED,
    Lockstep,
    could_be_negative,
    new_lockstep,
    step,
    take_back,
)
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import first_bad_rate
from peerflow.jit.references import by_reference
from peerflow.jit.simd import Width, any_lane, choose, load, store
from peerflow.jit.xoshiro import logarithm, two_uniforms
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.expressions.sine_series import with_sine_series
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import fault_in
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import Output, log_entry
from peerflow.runtime.stopping_rule import is_outside, note
from peerflow.runtime.workers import Queue, record, share_runs, stopped, take_run

WIDTH = 8
"""The lanes in a block."""
_TWO_BLOCKS = 2 * WIDTH
_BETWEEN_COUNTS = 2**14
_WORTH_LANES = 3
"""With fewer runs for each thread than this, one lane is quicker."""


class _DirectInputs(NamedTuple):
    changes: Changes
    data: BatchData
    output: Output
    queue: Queue


class _Runs(NamedTuple):
    """The runs in progress. The first four arrays have a row for each block, laid out as (quantity, lane)."""

    constants: Floats
    exposure: Floats
    flows: Floats
    streams: Ints
    outside: Floats
    """1 if the watched level was last seen outside its range, and otherwise 0."""
    number: Ints
    point: Ints
    lockstep: Lockstep
    products: Products
    events: LaneEvents
    windows: Windows


def simulate_direct_vectorised(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with exact runs."""
    work = _work_for(batch, output, threads)
    changes = batch.setups[0].table.changes

    def serve(queue: Queue) -> None:
        work(by_reference(_DirectInputs(changes, batch.data, output, queue)))

    share_runs("ssa", serve, output, threads)


def repeatable_direct(batch: Batch, output: Output) -> Callable[[], None]:
    """Return a call that fills `output` in the calling thread, from whatever the batch's arrays then hold."""
    work = _work_for(batch, output, 1)
    queue = Queue(len(output.states), *np.zeros((3, 1), np.int64))
    inputs = by_reference(_DirectInputs(batch.setups[0].table.changes, batch.data, output, queue))
    taken = queue.taken

    def again() -> None:
        taken[0] = 0
        work(inputs)

    return again


def _work_for(batch: Batch, output: Output, threads: int) -> Callable[[_DirectInputs], None]:
    setup = batch.setups[0]
    table = setup.table
    share = len(output.states) / threads
    width = WIDTH if share >= _WORTH_LANES else 1
    work_through = _run_narrow if width == 1 else _run_wide
    blocks = min(math.ceil(share / WIDTH), MOST_LANES // WIDTH)
    always_signed = bool(table.events.parameters) or could_be_negative(table.guarded_flows, table.mixing)
    with_rows = bool(output.flows.shape[2] or len(output.log))

    def work(inputs: _DirectInputs) -> None:
        signed = always_signed or bool(batch.data.parameters.min(initial=0) < 0)
        spare = _spare_runs(table, blocks, width, signed, with_rows)
        try:
            runs = spare.pop()
        except IndexError:
            runs = by_reference(_new_runs(setup, blocks, width, signed, with_rows))
        lane = work_through(inputs, runs)
        if lane != NOT_FOUND:
            raise _error_in(batch, runs, lane, width)
        spare.append(runs)

    return work


@lru_cache(maxsize=8)
def _spare_runs(table: TransitionTable, blocks: int, width: int, signed: bool, with_rows: bool) -> list[_Runs]:
    """Return the lanes that earlier calls have left. Making them takes longer than a short leg of particles does."""
    return []


def _new_runs(setup: Setup, blocks: int, width: int, signed: bool, with_rows: bool) -> _Runs:
    """They owe nothing to the setup's values, since each run loads its own."""
    table = setup.table
    program, products = with_products_apart(forgiving(table.guarded_flows), setup, blocks, width)
    highest = forgiving(highest_and_factors(table)[0]) if table.timed else None
    lockstep = new_lockstep(with_sine_series(program), highest, setup, blocks, width, signed, with_rows)
    constants = lockstep.rates.constants.reshape(blocks, -1)
    streams = private_zeros((blocks, 4 * width), np.uint64)
    events = new_lane_events(setup, lockstep, constants, streams)
    return _Runs(
        constants=constants,
        exposure=lockstep.rates.exposure.reshape(blocks, len(lockstep.rates.exposure) // blocks),
        flows=private_zeros((blocks, (table.rows + 1) * width)),
        streams=streams,
        outside=private_zeros(blocks * width),
        number=private_zeros(blocks * width, np.int64),
        point=private_zeros(blocks * width, np.int64),
        lockstep=lockstep,
        products=products,
        events=events,
        windows=new_windows(setup, lockstep, events),
    )


def _error_in(batch: Batch, runs: _Runs, lane: int, width: int) -> ModelError:
    lanes = runs.lockstep.lanes
    block, place = divmod(lane, width)
    setup = batch.setup_of(max(runs.number[lane], 0))
    events = runs.events
    if events.faulty[0] != NOT_FOUND:
        return fault_in(events.schedule, setup, events.fault_time[0], events.state)
    if not lanes.flags[BAD]:
        return explosion(setup, lanes.time[lane], runs.lockstep.state[block, place::width])
    state = lanes.before[block, place::width]
    constants = runs.constants[block, place::width].reshape(-1, setup.table.groups)
    setup = replace(setup, parameters=constants[FIRST_PARAMETER:])
    time = lanes.looked[lane] if setup.table.timed else lanes.last[lane]
    return first_bad_rate(setup.table.guarded_flows, setup, time, state)


@large_kernel('the method "ssa" for many runs')
def _run_wide(inputs: _DirectInputs, runs: _Runs) -> int:
    return _run(inputs, runs, WIDTH)


@large_kernel('the method "ssa" for a few runs')
def _run_narrow(inputs: _DirectInputs, runs: _Runs) -> int:
    return _run(inputs, runs, 1)


@inlined
def _run(inputs: _DirectInputs, runs: _Runs, width: int) -> int:
    """Work through the queue. Return `NOT_FOUND`, or a lane that has a fault or has exploded."""
    lockstep = runs.lockstep
    lanes = runs.lockstep.lanes
    blocks = 1 if width == 1 else len(runs.flows)
    changing = runs.events.schedule.changing
    is_watched = changing or len(inputs.data.stopping_rule.slots) > 0
    keeps_rows = not lockstep.fires or inputs.output.flows.shape[2] > 0 or len(inputs.output.log) > 0
    busy = sweeps = 0
    for lane in range(blocks * width):
        busy += _begin(inputs, runs, lane)
    while busy and not stopped(inputs.queue):
        if is_watched:
            busy -= _look_before_step(inputs, runs, width)
            if runs.events.faulty[0] != NOT_FOUND:
                break
        _draw(runs, blocks, width)
        if changing and runs.events.carrying[0]:
            restore_draws(runs.events)
        if len(runs.products.latest):
            for block in range(blocks):
                update(runs.products, runs.exposure[block], block, runs.constants[block], lockstep.state[block], width)
        step(lockstep)
        if lanes.flags[BAD]:
            take_back(lockstep, lowest_bit(lanes.flags[BAD]), width)
            return lowest_bit(lanes.flags[BAD])
        if changing and lanes.flags[LOOSE]:
            narrow_windows(runs.events)
        passed = lanes.flags[PASSED]
        while passed:
            take_back(lockstep, lowest_bit(passed), width)
            busy += _pass_output_times(inputs, runs, lowest_bit(passed), lanes.before, width) - 1
            passed &= passed - 1
        if keeps_rows:
            _use_chosen_rows(inputs, runs, blocks, width)
        sweeps += 1
        if sweeps % _BETWEEN_COUNTS == 0:
            for lane in range(blocks * width):
                state = lockstep.state[lane // width]
                if runs.number[lane] != NO_RUN and has_exploded(inputs.data.growth, state, lane % width, width):
                    return lane
    return runs.events.faulty[0]


@inlined
def _look_before_step(inputs: _DirectInputs, runs: _Runs, width: int) -> int:
    """Heed the conditions and the stopping rule, and bound any rates in time. Return how many lanes fall idle."""
    idle = 0
    if len(runs.events.watched):
        check_conditions(runs.events, inputs.output, runs.number, inputs.output.times, runs.point, width)
    if len(inputs.data.stopping_rule.slots):
        idle = _apply_stopping_rule(inputs, runs, width)
    if runs.events.unbounded[0]:
        open_windows(runs.windows, runs.events, runs.number, inputs.output.times, runs.point)
    return idle


@inlined
def _use_chosen_rows(inputs: _DirectInputs, runs: _Runs, blocks: int, width: int) -> None:
    """Carry them out, unless the step has; count them; and log them."""
    chosen = runs.lockstep.lanes.chosen
    if not runs.lockstep.fires:
        for block in range(blocks):
            _fire(inputs.changes, chosen[block * width :], runs.lockstep.state[block], width)
    if inputs.output.flows.shape[2]:
        for lane, row in enumerate(chosen):
            runs.flows[lane // width, row * width + lane % width] += 1.0
    if len(inputs.output.log):
        _log_transitions(inputs, runs)


@on_demand('the log of the method "ssa"')
def _log_transitions(inputs: _DirectInputs, runs: _Runs) -> None:
    lanes = runs.lockstep.lanes
    for lane in range(len(lanes.chosen)):
        if lanes.chosen[lane] != _no_transition(inputs):
            log_entry(inputs.output, runs.number[lane], lanes.time[lane], lanes.chosen[lane])


@inlined
def _no_transition(inputs: _DirectInputs) -> int:
    """Return the row that does nothing."""
    return len(inputs.changes.slots) - 1


@on_demand("times to extinction")
def _apply_stopping_rule(inputs: _DirectInputs, runs: _Runs, width: Width) -> int:
    """Note the lanes whose last event took the level out of its range or back. Return how many have fallen idle."""
    state = runs.lockstep.state
    time = runs.lockstep.lanes.time
    idle = 0
    for block in range(len(state)):
        while True:  # A run that takes the place of one that stops may itself start outside.
            outside = choose(is_outside(inputs.data.stopping_rule, state[block], width), 1.0, 0.0)
            if not any_lane(outside != load(runs.outside, block, width)):
                break
            store(runs.outside, block, outside)
            for lane in range(block * width, (block + 1) * width):
                run = runs.number[lane]
                if run != NO_RUN and note(inputs.data.stopping_rule, run, time[lane], runs.outside[lane] != 0.0):
                    stand_still(runs.events, lane)
                    idle += 1 - _pass_output_times(inputs, runs, lane, state, width)
    return idle


@inlined
def _draw(runs: _Runs, blocks: int, width: int) -> None:
    lanes = runs.lockstep.lanes
    for block in range(blocks):
        pick, for_wait = two_uniforms(runs.streams[block], width)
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
def _pass_output_times(inputs: _DirectInputs, runs: _Runs, lane: int, states: Floats, width: int) -> int:
    """Record the output times before a lane's coming event, or go to a stop. Return 1 if it is still busy, or 0."""
    times = inputs.output.times
    lanes = runs.lockstep.lanes
    state = states[lane // width]
    flows = runs.flows[lane // width]
    run = runs.number[lane]
    stop = next_stop_in(runs.events, lane)
    while min(lanes.time[lane], stop) > times[runs.point[lane]]:
        record(inputs.output, inputs.queue, run, runs.point[lane], state, flows, lane % width, width)
        if inputs.output.values.shape[2]:
            record_lane_values(runs.events, inputs.output, run, runs.point[lane], lane)
        runs.point[lane] += 1
        if runs.point[lane] == len(times):
            return _begin(inputs, runs, lane)
    if lanes.time[lane] > stop:
        go_to_stop(runs.events, inputs.output, run, lane)
        lanes.chosen[lane] = _no_transition(inputs)
    lanes.horizon[lane] = min(times[runs.point[lane]], next_stop_in(runs.events, lane))
    return 1


@subroutine
def _begin(inputs: _DirectInputs, runs: _Runs, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    lanes = runs.lockstep.lanes
    width = len(runs.number) // len(runs.flows)
    run = take_run(inputs.queue)
    block, place = divmod(lane, width)
    loaded = max(run, 0)  # An idle lane too needs rates that make sense.
    load_constants(inputs.data, loaded, runs.constants[block], place, width)
    load_start(inputs.data, loaded, runs.lockstep.state[block], place, width)
    load_stream(inputs.data, loaded, runs.streams[block], place, width)
    forget(runs.products, runs.exposure[block], block, place, width)
    for row in range(inputs.output.flows.shape[2]):
        runs.flows[block, row * width + place] = 0.0
    runs.number[lane] = run
    runs.point[lane] = 0
    runs.outside[lane] = 0.0
    lanes.time[lane] = inputs.data.begins
    lanes.chosen[lane] = _no_transition(inputs)
    if runs.events.schedule.changing:
        begin_lane(runs.events, inputs.output, run, lane, inputs.data.heeded)
    if run == NO_RUN:
        lanes.horizon[lane] = np.inf
        return 0
    lanes.horizon[lane] = min(inputs.output.times[0], next_stop_in(runs.events, lane))
    return 1
