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

from peerflow.gillespie.events import Events, event_at, events_of, fire, row_of
from peerflow.kernels.batch import Batch, Plan, load_constants, load_start, load_stream
from peerflow.kernels.compiler import inlined, kernel, subroutine
from peerflow.kernels.packs import Pack, any_lane, choose, load, repeat, store
from peerflow.kernels.rates import Rates, compiled, evaluate_with, first_bad_rate, total_and_fault
from peerflow.kernels.streams import logarithm, uniform
from peerflow.kernels.watch import is_outside, note
from peerflow.kernels.workers import Output, Queue, private, record, share_runs, stopped, take_run
from peerflow.model.arrays import Floats, Ints

WIDTH = 8
"""The lanes in a block."""
_MOST_BLOCKS = 8
_WORTH_LANES = 3
"""With fewer runs for each thread than this, one lane is quicker."""


class _Job(NamedTuple):
    rates: Rates
    events: Events
    plan: Plan
    output: Output
    queue: Queue


class _Runs(NamedTuple):
    """The runs in progress. The first four arrays have a row for each block, laid out as (quantity, lane)."""

    constants: Floats
    state: Floats
    flows: Floats
    streams: Ints
    sums: Floats
    """For the block in hand, each row's rate; and then the sum of the rates up to it."""
    time: Floats
    """Of each lane's last event. Once its rates are found to be good, of the coming one."""
    horizon: Floats
    """The next output time, or infinity in an idle lane."""
    wait: Floats
    """The time to the coming event, if the total rate were 1 in the model's units."""
    pick: Floats
    """Where among the rates the coming event falls, from 0 to 1."""
    outside: Floats
    """1 if the watched level was last seen outside its range, and otherwise 0."""
    chosen: Ints
    number: Ints
    point: Ints


def simulate_exact(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with exact runs."""
    table, share = batch.setups[0].table, len(output.states) / threads
    width, run = (WIDTH, _run_wide) if share >= _WORTH_LANES else (1, _run_narrow)
    blocks = min(math.ceil(share / WIDTH), _MOST_BLOCKS)

    def work(queue: Queue) -> None:
        job = _Job(compiled(table.guarded_flows, batch.setups[0], width), events_of(table), batch.plan, output, queue)
        runs = _Runs(
            constants=private((blocks, len(job.rates.constants))),
            state=private((blocks, table.slots * width)),
            flows=private((blocks, (table.rows + 1) * width)),
            streams=private((blocks, 4 * width), np.uint64),
            sums=private(table.rows * width),
            **{name: private(blocks * width) for name in ("time", "horizon", "wait", "pick", "outside")},
            **{name: private(blocks * width, np.int64) for name in ("chosen", "number", "point")},
        )
        if (lane := run(job, runs)) >= 0:
            state = runs.state[lane // width, lane % width :: width]
            raise first_bad_rate(table.guarded_flows, batch.setup_of(max(runs.number[lane], 0)), runs.time[lane], state)

    share_runs("ssa", work, output, threads)


@kernel
def _run_wide(job: _Job, runs: _Runs) -> int:
    return _run(job, runs, WIDTH)


@kernel
def _run_narrow(job: _Job, runs: _Runs) -> int:
    return _run(job, runs, 1)


@inlined
def _run(job: _Job, runs: _Runs, width: int) -> int:
    """Work through the queue. Return -1, or a lane that has a bad rate."""
    rows, blocks = len(runs.sums) // width, 1 if width == 1 else len(runs.state)
    groups, busy = (runs.constants.shape[1] // width - job.plan.parameters.shape[1]) // 2, 0
    for lane in range(blocks * width):
        busy += _begin(job, runs, lane)
    while busy and not stopped(job.queue):
        if len(job.plan.watch.slots):
            busy -= _watch(job, runs, width)
        _draw(runs, blocks, groups, width)
        for block in range(blocks):
            evaluate_with(job.rates, runs.constants[block], runs.state[block], runs.sums)
            total, suspect = _accumulate(runs.sums, rows, width)
            if any_lane(suspect):
                lane = _lane_with_bad_rate(job, runs, block)
                if lane >= 0:
                    return lane
                total = _accumulate(runs.sums, rows, width)[0]
            horizon = load(runs.horizon, block, width)
            time = load(runs.time, block, width) + load(runs.wait, block, width) / total
            store(runs.time, block, time)
            target = choose(horizon < np.inf, load(runs.pick, block, width) * total, np.inf)
            store(runs.chosen, block, event_at(job.events, runs.sums, target, width))
            if any_lane(time > horizon):
                for lane in range(block * width, (block + 1) * width):
                    if runs.time[lane] > runs.horizon[lane]:
                        busy += _pass_output_times(job, runs, lane) - 1
        for block in range(blocks):
            fire(job.events, runs.chosen[block * width :], runs.state[block], width)
        if job.output.flows.shape[2]:
            for lane, event in enumerate(runs.chosen):
                runs.flows[lane // width, row_of(job.events, event) * width + lane % width] += 1.0
    return -1


@inlined
def _watch(job: _Job, runs: _Runs, width: int) -> int:
    """Note the lanes whose last event took the level out of its range or back. Return how many have fallen idle."""
    idle = 0
    for block in range(len(runs.state)):
        while True:  # A run that takes the place of one that stops may itself start outside.
            outside = choose(is_outside(job.plan.watch, runs.state[block], width), 1.0, 0.0)
            if not any_lane(outside != load(runs.outside, block, width)):
                break
            store(runs.outside, block, outside)
            for lane in range(block * width, (block + 1) * width):
                run = runs.number[lane]
                if run >= 0 and note(job.plan.watch, run, runs.time[lane], runs.outside[lane] != 0.0):
                    runs.time[lane] = np.inf
                    idle += 1 - _pass_output_times(job, runs, lane)
    return idle


@inlined
def _draw(runs: _Runs, blocks: int, groups: int, width: int) -> None:
    for block in range(blocks):
        first, second = uniform(runs.streams[block], width), uniform(runs.streams[block], width)
        store(runs.wait, block, first)
        store(runs.pick, block, second)
    for block in range(blocks):
        per_person = load(runs.constants[block], groups, width)
        store(runs.wait, block, logarithm(load(runs.wait, block, width)) * -per_person)


@inlined
def _accumulate(sums: Floats, rows: int, width: int) -> tuple[Pack, Pack]:
    """Turn rates into running sums. Return the total, and whether any rate was below 0 or not finite."""
    total = lowest = repeat(0.0, width)
    for row in range(rows):
        rate = load(sums, row, width)
        lowest, total = choose(lowest < rate, lowest, rate), total + rate
        store(sums, row, total)
    return total, total * 0.0 != lowest  # The left side is NaN unless the total is finite.


@subroutine
def _lane_with_bad_rate(job: _Job, runs: _Runs, block: int) -> int:
    """Return such a lane; or -1, and leave the block's rates in `runs.sums` with rounding errors below 0 cleared."""
    width = len(runs.time) // len(runs.state)
    evaluate_with(job.rates, runs.constants[block], runs.state[block], runs.sums)
    for place in range(width):
        if total_and_fault(runs.sums[place::width], scale=1.0)[1] >= 0:
            return block * width + place
    return -1


@subroutine
def _pass_output_times(job: _Job, runs: _Runs, lane: int) -> int:
    """Record the output times before a lane's coming event. Return 1 if the lane is still busy, and otherwise 0."""
    times, width = job.output.times, len(runs.time) // len(runs.state)
    state, flows = runs.state[lane // width], runs.flows[lane // width]
    while runs.time[lane] > times[runs.point[lane]]:
        record(job.output, job.queue, runs.number[lane], runs.point[lane], state, flows, lane % width, width)
        runs.point[lane] += 1
        if runs.point[lane] == len(times):
            return _begin(job, runs, lane)
    runs.horizon[lane] = times[runs.point[lane]]
    return 1


@subroutine
def _begin(job: _Job, runs: _Runs, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    width, run = len(runs.time) // len(runs.state), take_run(job.queue)
    block, place = divmod(lane, width)
    model = max(run, 0)  # An idle lane too needs rates that make sense.
    load_constants(job.plan, model, runs.constants[block], place, width)
    load_start(job.plan, model, runs.state[block], place, width)
    load_stream(job.plan, model, runs.streams[block], place, width)
    for row in range(job.output.flows.shape[2]):
        runs.flows[block, row * width + place] = 0.0
    runs.number[lane], runs.point[lane], runs.time[lane], runs.outside[lane] = run, 0, 0.0, 0.0
    runs.chosen[lane] = job.events.nothing
    runs.horizon[lane] = job.output.times[0] if run >= 0 else np.inf
    return 1 if run >= 0 else 0
