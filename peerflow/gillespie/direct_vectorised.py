"""Gillespie's (1977) direct method, for many runs in lockstep.

Each run occupies a lane, and one sweep of vector instructions takes every lane to its next event. Only when a lane
passes an output time, or meets a bad rate, does a slower pass look at lanes one by one; it also hands a finished lane
the next run. Lanes never interact, so a run is the same in any lane, and with any number of lanes.

Lanes come in blocks that fit the processor's registers. Each stage of a sweep goes through all blocks, so that the
processor has one block to work on while it waits for another.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.mixing_products import Products, forget, update, with_products_apart
from peerflow.jit.compiler import inlined, kernel, subroutine
from peerflow.jit.direct_step import MOST_LANES, Lockstep, could_be_negative, new_lockstep, step
from peerflow.jit.intrinsics import lowest_bit
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import first_bad_rate
from peerflow.jit.simd import any_lane, choose, load, store
from peerflow.jit.xoshiro import logarithm, uniform
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.transition_table import Changes
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import Output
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


def simulate_direct_vectorised(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with exact runs."""
    setup, table, share = batch.setups[0], batch.setups[0].table, len(output.states) / threads
    width, run = (WIDTH, _run_wide) if share >= _WORTH_LANES else (1, _run_narrow)
    blocks = min(math.ceil(share / WIDTH), MOST_LANES // WIDTH)
    signed = could_be_negative(table.guarded_flows, batch.data.parameters, table.mixing)

    def work(queue: Queue) -> None:
        program, products = with_products_apart(forgiving(table.guarded_flows), setup, blocks, width)
        lockstep = new_lockstep(program, setup, blocks, width, signed, with_rows=bool(output.flows.shape[2]))
        runs = _Runs(
            constants=lockstep.rates.constants.reshape(blocks, -1),
            exposure=lockstep.rates.exposure.reshape(products.seen.shape),
            flows=private_zeros((blocks, (table.rows + 1) * width)),
            streams=private_zeros((blocks, 4 * width), np.uint64),
            outside=private_zeros(blocks * width),
            number=private_zeros(blocks * width, np.int64),
            point=private_zeros(blocks * width, np.int64),
            lockstep=lockstep,
            products=products,
        )
        if (lane := run(_DirectInputs(table.changes, batch.data, output, queue), runs)) >= 0:
            lanes, own = lockstep.lanes, batch.setup_of(max(runs.number[lane], 0))
            state = lanes.before[lane // width, lane % width :: width]
            if not lanes.flags[1]:
                raise explosion(own, lanes.time[lane], state)
            raise first_bad_rate(table.guarded_flows, own, lanes.wait[lane], state)

    share_runs("ssa", work, output, threads)


@kernel
def _run_wide(inputs: _DirectInputs, runs: _Runs) -> int:
    return _run(inputs, runs, WIDTH)


@kernel
def _run_narrow(inputs: _DirectInputs, runs: _Runs) -> int:
    return _run(inputs, runs, 1)


@inlined
def _run(inputs: _DirectInputs, runs: _Runs, width: int) -> int:
    """Work through the queue. Return -1, or a lane that has a bad rate or has exploded."""
    lockstep, lanes, blocks = runs.lockstep, runs.lockstep.lanes, 1 if width == 1 else len(runs.flows)
    busy = sweeps = 0
    for lane in range(blocks * width):
        busy += _begin(inputs, runs, lane)
    while busy and not stopped(inputs.queue):
        if len(inputs.data.stopping_rule.slots):
            busy -= _watch(inputs, runs, width)
        _draw(runs, blocks, width)
        for block in range(blocks if len(runs.products.latest) else 0):
            update(runs.products, runs.exposure[block], block, runs.constants[block], lockstep.state[block], width)
        step(lockstep)
        passed, bad = lanes.flags[0], lanes.flags[1]
        if bad:
            return lowest_bit(bad)
        while passed:
            busy += _pass_output_times(inputs, runs, lowest_bit(passed), lanes.before, width) - 1
            passed &= passed - 1
        for block in range(0 if lockstep.fires else blocks):
            _fire(inputs.changes, lanes.chosen[block * width :], lockstep.state[block], width)
        if inputs.output.flows.shape[2]:
            for lane, row in enumerate(lanes.chosen):
                runs.flows[lane // width, row * width + lane % width] += 1.0
        sweeps += 1
        if sweeps % _BETWEEN_COUNTS == 0:
            for lane in range(blocks * width):
                if runs.number[lane] >= 0 and has_exploded(
                    inputs.data.growth, lanes.before[lane // width], lane % width, width
                ):
                    return lane
    return -1


@inlined
def _watch(inputs: _DirectInputs, runs: _Runs, width: int) -> int:
    """Note the lanes whose last event took the level out of its range or back. Return how many have fallen idle."""
    state, time, idle = runs.lockstep.state, runs.lockstep.lanes.time, 0
    for block in range(len(state)):
        while True:  # A run that takes the place of one that stops may itself start outside.
            outside = choose(is_outside(inputs.data.stopping_rule, state[block], width), 1.0, 0.0)
            if not any_lane(outside != load(runs.outside, block, width)):
                break
            store(runs.outside, block, outside)
            for lane in range(block * width, (block + 1) * width):
                run = runs.number[lane]
                if run >= 0 and note(inputs.data.stopping_rule, run, time[lane], runs.outside[lane] != 0.0):
                    time[lane] = np.inf
                    idle += 1 - _pass_output_times(inputs, runs, lane, state, width)
    return idle


@inlined
def _draw(runs: _Runs, blocks: int, width: int) -> None:
    lanes = runs.lockstep.lanes
    for block in range(blocks):
        first, second = uniform(runs.streams[block], width), uniform(runs.streams[block], width)
        store(lanes.wait, block, first)
        store(lanes.pick, block, second)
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
    """Record the output times before a lane's coming event. Return 1 if the lane is still busy, and otherwise 0."""
    times, lanes, state, flows = (
        inputs.output.times,
        runs.lockstep.lanes,
        states[lane // width],
        runs.flows[lane // width],
    )
    while lanes.time[lane] > times[runs.point[lane]]:
        record(inputs.output, inputs.queue, runs.number[lane], runs.point[lane], state, flows, lane % width, width)
        runs.point[lane] += 1
        if runs.point[lane] == len(times):
            return _begin(inputs, runs, lane)
    lanes.horizon[lane] = times[runs.point[lane]]
    return 1


@subroutine
def _begin(inputs: _DirectInputs, runs: _Runs, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    lanes, width, run = runs.lockstep.lanes, len(runs.number) // len(runs.flows), take_run(inputs.queue)
    block, place = divmod(lane, width)
    model = max(run, 0)  # An idle lane too needs rates that make sense.
    load_constants(inputs.data, model, runs.constants[block], place, width)
    load_start(inputs.data, model, runs.lockstep.state[block], place, width)
    load_stream(inputs.data, model, runs.streams[block], place, width)
    forget(runs.products, runs.exposure[block], block, place, width)
    for row in range(inputs.output.flows.shape[2]):
        runs.flows[block, row * width + place] = 0.0
    runs.number[lane], runs.point[lane], runs.outside[lane], lanes.time[lane] = run, 0, 0.0, 0.0
    lanes.chosen[lane] = len(inputs.changes.slots) - 1
    lanes.horizon[lane] = inputs.output.times[0] if run >= 0 else np.inf
    return 1 if run >= 0 else 0
