"""Gillespie's (1977) direct method, for many runs in lockstep.

Each run occupies a lane, and one sweep of vector instructions takes every lane to its next event. Only when a lane
passes an output time, or meets a bad rate, does a slower pass look at lanes one by one; it also hands a finished lane
the next run. Lanes never interact, so a run is the same in any lane, and with any number of lanes.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined, kernel, subroutine
from peerflow.kernels.packs import Pack, any_lane, choose, load, repeat, store
from peerflow.kernels.rates import ROUNDING, Rates, compiled, evaluate, first_bad_rate
from peerflow.kernels.streams import exponential, key_of, start_stream, uniform
from peerflow.kernels.workers import Output, Queue, private, record, share_runs, stopped, take_run
from peerflow.model.arrays import Floats, Ints
from peerflow.model.setup import Setup
from peerflow.model.table import Changes

LANES = 32
_WORTH_LANES = 4
"""With fewer runs for each thread than this, one lane is quicker."""


class _Job(NamedTuple):
    rates: Rates
    changes: Changes
    start: Floats
    key: Ints
    output: Output
    queue: Queue


class _Runs(NamedTuple):
    """The runs in progress. Every array is flat, with the lane as its last axis."""

    state: Floats
    flows: Floats
    sums: Floats
    """For each row, its rate; and then the sum of the rates up to it."""
    streams: Ints
    time: Floats
    """Of the last event. Once a lane's rates are found to be good, of the coming one."""
    horizon: Floats
    """The next output time, or infinity in an idle lane."""
    chosen: Ints
    number: Ints
    point: Ints


def simulate_exact(setup: Setup, output: Output, seed: int, threads: int) -> None:
    """Fill `output` with exact runs."""
    table, key = setup.table, key_of(seed)
    lanes, run = (LANES, _run_wide) if len(output.states) >= _WORTH_LANES * threads else (1, _run_narrow)

    def work(queue: Queue) -> None:
        job = _Job(compiled(table.propensities, setup, lanes), table.changes, setup.start.ravel(), key, output, queue)
        runs = _Runs(
            state=private(table.slots * lanes),
            flows=private((table.rows + 1) * lanes),
            sums=private(table.rows * lanes),
            streams=private(4 * lanes, np.uint64),
            time=private(lanes),
            horizon=private(lanes),
            chosen=private(lanes, np.int64),
            number=private(lanes, np.int64),
            point=private(lanes, np.int64),
        )
        if (lane := run(job, runs)) >= 0:
            raise first_bad_rate(table.propensities, setup, runs.time[lane], runs.state[lane::lanes])

    share_runs("ssa", work, output, threads)


@kernel
def _run_wide(job: _Job, runs: _Runs) -> int:
    return _run(job, runs, LANES)


@kernel
def _run_narrow(job: _Job, runs: _Runs) -> int:
    return _run(job, runs, 1)


@inlined
def _run(job: _Job, runs: _Runs, lanes: int) -> int:
    """Work through the queue. Return -1, or a lane that has a bad rate."""
    rows = len(job.changes.slots) - 1
    busy = 0
    for lane in range(lanes):
        busy += _begin(job, runs, lane)
    while busy and not stopped(job.queue):
        evaluate(job.rates, runs.state, runs.sums)
        total, bad = _accumulate(runs.sums, rows, job.rates.constants[0], lanes)
        horizon = load(runs.horizon, 0, lanes)
        if any_lane(bad & (horizon < np.inf)):
            store(runs.chosen, 0, choose(bad & (horizon < np.inf), 1, 0))
            return int(np.argmax(runs.chosen))
        time = load(runs.time, 0, lanes) + exponential(runs.streams, lanes) / total
        store(runs.time, 0, time)
        target = choose(horizon < np.inf, uniform(runs.streams, lanes) * total, np.inf)
        store(runs.chosen, 0, _rows_below(runs.sums, rows, target, lanes))
        if any_lane(time > horizon):
            for lane in range(lanes):
                if runs.time[lane] > runs.horizon[lane]:
                    busy += _pass_output_times(job, runs, lane) - 1
        _fire(job, runs, lanes)
    return -1


@inlined
def _accumulate(sums: Floats, rows: int, scale: float, lanes: int) -> tuple[Pack, Pack]:
    """Turn rates into running sums. Return the total, and whether any rate was bad."""
    total = lowest = repeat(0.0, lanes)
    for row in range(rows):
        rate = load(sums, row, lanes)
        lowest = choose(rate < lowest, rate, lowest)
        total = total + choose(rate < 0.0, 0.0, rate)
        store(sums, row, total)
    return total, (total != total) | (total == np.inf) | (lowest < -ROUNDING * (scale + total))


@inlined
def _rows_below(sums: Floats, rows: int, target: Pack, lanes: int) -> Pack:
    """Return the row in whose share of the total `target` falls. Past the last is the row that does nothing."""
    count = repeat(0, lanes)
    for row in range(rows):
        count = count + choose(load(sums, row, lanes) <= target, 1, 0)
    return count


@inlined
def _fire(job: _Job, runs: _Runs, lanes: int) -> None:
    slots, amounts = job.changes
    for entry in range(slots.shape[1]):
        for lane in range(lanes):
            row = np.uint32(runs.chosen[lane])  # An unsigned index needs no check for a negative one.
            runs.state[slots[row, entry] * lanes + lane] += amounts[row, entry]
    if job.output.flows.shape[2]:
        for lane in range(lanes):
            runs.flows[runs.chosen[lane] * lanes + lane] += 1.0


@subroutine
def _pass_output_times(job: _Job, runs: _Runs, lane: int) -> int:
    """Record the output times before a lane's coming event. Return 1 if the lane is still busy, and otherwise 0."""
    times = job.output.times
    while runs.time[lane] > times[runs.point[lane]]:
        record(job.output, job.queue, runs.number[lane], runs.point[lane], runs.state, runs.flows, lane, len(runs.time))
        runs.point[lane] += 1
        if runs.point[lane] == len(times):
            return _begin(job, runs, lane)
    runs.horizon[lane] = times[runs.point[lane]]
    return 1


@subroutine
def _begin(job: _Job, runs: _Runs, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    lanes, run = len(runs.time), take_run(job.queue)
    start_stream(runs.streams, job.key, run, lane, lanes)
    for slot in range(len(job.start)):
        runs.state[slot * lanes + lane] = job.start[slot]
    for row in range(job.output.flows.shape[2]):
        runs.flows[row * lanes + lane] = 0.0
    runs.number[lane], runs.point[lane], runs.time[lane] = run, 0, 0.0
    runs.chosen[lane] = len(job.changes.slots) - 1
    runs.horizon[lane] = job.output.times[0] if run >= 0 else np.inf
    return 1 if run >= 0 else 0
