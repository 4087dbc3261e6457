"""The leaps of `tau_leaping`, for many runs in lockstep. The random numbers are the same, and so are the runs.

A lane that needs exact steps is copied out, and back. A run that meets a bad rate or explodes is given up, and left for
`tau_leaping` to make from its start. So are all the runs of a model with time, events or thresholds.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.tau_leaping import LeapInputs, after_leap, exact_steps, leap_one_by_one, load_run, lone_leaper
from peerflow.gillespie.tau_selection import abruptness_of, longest_leap, new_leap_statistics
from peerflow.gillespie.trapezoidal_leap import Leaper, leap, new_leaper, refresh
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import private_zeros, put_lane, take_lane
from peerflow.jit.rates import compiled
from peerflow.jit.references import by_reference
from peerflow.jit.simd import choose, load, store
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NO_RUN
from peerflow.model.setup import MOST_PEOPLE
from peerflow.runtime.batch import Batch
from peerflow.runtime.explosion import has_exploded
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, only, record, share_runs, stopped, take_run

WIDTH = 16
_WORTH_LANES = 8
"""With fewer runs for each thread than this, one lane is quicker."""
_FEWEST_PEOPLE = 2_000
"""With fewer, most steps are exact."""
_LANE = np.dtype([("run", np.int64), ("point", np.int64), ("time", np.float64)])
_GIVEN_UP = -1.0
"""In place of a time."""


class _LeapLanes(NamedTuple):
    all: Leaper
    one: Leaper
    """For the lane in hand."""
    lanes: Records
    limits: Floats
    """Of the next leaps. An idle lane has 0."""
    longest: Floats
    lengths: Floats
    """Of the last leaps, or -1 where there was none."""


def simulate_tau_leaping(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with tau-leaping runs."""
    in_lanes = len(output.states) >= _WORTH_LANES * threads and _suits_lanes(batch)

    def work(queue: Queue) -> None:
        if not in_lanes:
            leap_one_by_one(batch, output, queue)
            return
        inputs = by_reference(LeapInputs(batch.data, output, queue))
        block = by_reference(_new_lanes(batch))
        given_up = np.full(1, NO_RUN)
        while _work_through(inputs, block, given_up):
            leap_one_by_one(batch, output, only(queue, given_up[0]))

    share_runs("tau", work, output, threads)


def _suits_lanes(batch: Batch) -> bool:
    table = batch.setups[0].table
    is_plain = not (table.changing or abruptness_of(table).outputs or len(batch.data.stopping_rule.slots))
    return is_plain and batch.data.starts.sum(axis=1).max() >= _FEWEST_PEOPLE


def _new_lanes(batch: Batch) -> _LeapLanes:
    setup = batch.setups[0]
    table = setup.table
    statistics = new_leap_statistics(table, batch.data.stopping_rule.slots, WIDTH)
    lanes = private_zeros(WIDTH, _LANE)
    lanes["run"] = NO_RUN
    leaper = new_leaper(table, compiled(table.propensities, setup, WIDTH), statistics, WIDTH)
    return _LeapLanes(leaper, lone_leaper(batch), lanes, *(private_zeros(WIDTH) for _ in range(3)))


@large_kernel('the method "tau" for many runs')
def _work_through(inputs: LeapInputs, block: _LeapLanes, given_up: Ints) -> bool:
    """Go on until the queue is empty, or a run is `given_up`. Return whether one is."""
    runs = block.all
    while not stopped(inputs.queue):
        busy = False
        for lane in range(WIDTH):
            own = block.lanes[lane]
            _record_and_refill(inputs, block, lane)
            if own.time == _GIVEN_UP:
                given_up[0] = own.run
                own.run = NO_RUN
                return True
            busy |= own.run != NO_RUN
        if not busy:
            break
        limits = load(block.limits, 0, WIDTH)
        longest = longest_leap(
            runs.statistics, runs.program, runs.changes, None, runs.state, runs.rates, 0.0, limits, WIDTH
        )
        leapt, lengths = leap(runs, None, 0.0, longest, WIDTH)
        store(block.longest, 0, longest)
        store(block.lengths, 0, choose(leapt, lengths, -1.0))
        for lane in range(WIDTH):
            if block.lanes[lane].run != NO_RUN:
                _conclude_leap(inputs, block, lane)
    return False


@inlined
def _conclude_leap(inputs: LeapInputs, block: _LeapLanes, lane: int) -> None:
    own = block.lanes[lane]
    horizon = inputs.output.times[own.point]
    if block.lengths[lane] >= 0.0:
        own.time = after_leap(own.time, block.lengths[lane], horizon)
    elif block.longest[lane] == 0.0:
        own.time = _burst(inputs, block, lane, horizon)
    else:
        block.limits[lane] = block.longest[lane] / 2
        return
    block.limits[lane] = horizon - own.time
    for slot in range(len(block.one.state)):
        if block.all.state[np.uint64(slot * WIDTH + lane)] >= MOST_PEOPLE:
            own.time = _GIVEN_UP


@inlined
def _record_and_refill(inputs: LeapInputs, block: _LeapLanes, lane: int) -> None:
    """Record a lane that is at an output time, and give one that has finished the next run."""
    own = block.lanes[lane]
    times = inputs.output.times
    while own.run != NO_RUN or _begin(inputs, block, lane):
        if own.time < times[own.point]:
            return
        record(inputs.output, inputs.queue, own.run, own.point, block.all.state, block.all.flows, lane, WIDTH)
        own.point += 1
        if own.point == len(times):
            own.run = NO_RUN
        else:
            block.limits[lane] = times[own.point] - own.time


@subroutine
def _begin(inputs: LeapInputs, block: _LeapLanes, lane: int) -> bool:
    """Give a lane the next run. Return False if none is left."""
    own = block.lanes[lane]
    one = block.one
    own.run = take_run(inputs.queue)
    own.point = 0
    own.time = inputs.data.begins
    block.limits[lane] = 0.0
    if own.run == NO_RUN:
        return False
    load_run(inputs, one, own.run)
    if not refresh(one.program, one.state, one.rates, 1):
        own.time = _GIVEN_UP
    put_lane(one.program.constants, block.all.program.constants, lane, WIDTH)
    _put_back(block, lane)
    block.limits[lane] = inputs.output.times[0] - inputs.data.begins
    return True


@subroutine
def _burst(inputs: LeapInputs, block: _LeapLanes, lane: int, horizon: float) -> float:
    """Take exact steps in one lane, and return its new time."""
    own = block.lanes[lane]
    one = block.one
    take_lane(block.all.program.constants, one.program.constants, lane, WIDTH)
    take_lane(block.all.state, one.state, lane, WIDTH)
    take_lane(block.all.flows, one.flows, lane, WIDTH)
    take_lane(block.all.rates, one.rates, lane, WIDTH)
    take_lane(block.all.stream, one.stream, lane, WIDTH)
    time, good = exact_steps(inputs, one, own.run, own.time, horizon)
    _put_back(block, lane)
    return time if good and not has_exploded(inputs.data.growth, one.state) else _GIVEN_UP


@inlined
def _put_back(block: _LeapLanes, lane: int) -> None:
    put_lane(block.one.state, block.all.state, lane, WIDTH)
    put_lane(block.one.flows, block.all.flows, lane, WIDTH)
    put_lane(block.one.rates, block.all.rates, lane, WIDTH)
    put_lane(block.one.stream, block.all.stream, lane, WIDTH)
