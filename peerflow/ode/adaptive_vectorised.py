"""The steps of `adaptive_step`, for many runs in lockstep: one in each lane, with its own step length.

The arithmetic is the same, and so are the bits. A run that turns stiff, runs dry, or meets a threshold or a rate that
may be bad, is given up, and left for `adaptive_step` to solve from its start.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.intrinsics import call_address
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.rates import ROUNDING, Rates, address_of, evaluate, evaluate_at, shared_by
from peerflow.jit.references import by_reference
from peerflow.jit.simd import Pack, any_lane, choose, load, repeat, store, store_where
from peerflow.jit.slopes import MOST_ROWS, slopes_address
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.expressions.thresholds import roughness_of, straddling
from peerflow.model.sentinels import NO_RUN
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    RungeKuttaStages,
    Tolerance,
    bulge_of,
    change_by,
    error_norm,
    explicit_step,
    is_at_stability_limit,
    new_stages,
    next_length,
    shape_of,
    step_end,
)
from peerflow.ode.step_control import (
    FIRST_LENGTH,
    at_edge_after,
    is_instant,
    is_sinking,
    is_stiff,
)
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, record, stopped, take_run

WIDTH = 16
_LANE = np.dtype(
    [
        ("run", np.int64),  # Or NO_RUN in an idle lane.
        ("point", np.int64),
        ("time", np.float64),
        ("tried", np.int64),
        ("at_edge", np.int64),
    ]
)


class _Block(NamedTuple):
    """All arrays of numbers are laid out as (quantity, lane)."""

    rates: Rates
    slopes: int
    """The address of a function that gives the slopes too, or 0 for a large model."""
    changes: Changes
    stages: RungeKuttaStages
    values: Floats
    peaks: Floats
    clipped: Floats
    lanes: Records
    lengths: Floats
    following: Floats
    """The lengths of the steps after these."""
    growths: Floats
    errors: Floats
    edges: Floats
    doubts: Floats
    """Above 0 if the step has a negative rate, a sinking count or a threshold, and NaN if a rate is not finite."""
    accepted: Floats
    """1 in the lanes whose step stands."""
    shapes: Floats
    """The `shape_of` each entry in the step."""
    straddling: int
    """The address of a program that tells in `straddled` which thresholds a `box` may meet."""
    box: Floats
    straddled: Floats


def suits_lanes(table: TransitionTable) -> bool:
    return not (table.changing or roughness_of(table.flows, len(table.living)).outputs)


def solve_in_lanes(batch: Batch, output: Output, queue: Queue, tolerance: Tolerance) -> Flags:
    """Work through the queue. Return for each run whether this thread has given it up."""
    setup = batch.setups[0]
    size = WIDTH * (output.states.shape[2] + output.flows.shape[2])
    thresholds = straddling(setup.table.flows, compartments=len(setup.start))
    block = _Block(
        rates=shared_by([setup.table.flows, thresholds], setup, WIDTH),
        straddling=address_of(thresholds, WIDTH) if thresholds.outputs else 0,
        box=private_zeros(2 * setup.table.slots * WIDTH),
        straddled=private_zeros(len(thresholds.outputs) * setup.table.groups * WIDTH),
        slopes=slopes_address(setup.table, WIDTH) if setup.table.rows <= MOST_ROWS else 0,
        changes=setup.table.changes,
        stages=new_stages(size),
        values=private_zeros(setup.table.rows * WIDTH),
        peaks=private_zeros(setup.table.rows * WIDTH),
        clipped=private_zeros(setup.table.slots * WIDTH),
        lanes=private_zeros(WIDTH, _LANE),
        shapes=private_zeros((4, size)),
        **{
            name: private_zeros(WIDTH)
            for name in ("lengths", "following", "growths", "errors", "edges", "doubts", "accepted")
        },
    )
    given_up = np.zeros(queue.runs, bool)
    _work_through(
        by_reference(block),
        by_reference(batch.data),
        tolerance,
        tolerance.noise,
        by_reference(output),
        by_reference(queue),
        given_up,
    )
    return given_up


@large_kernel('the method "ode" for many runs')
def _work_through(
    block: _Block,
    batch_data: BatchData,
    tolerance: Tolerance,
    slack: float,
    output: Output,
    queue: Queue,
    given_up: Flags,
) -> None:
    stages = block.stages
    end = output.times[-1]
    busy = 0
    fresh = True
    for lane in range(WIDTH):
        busy += _begin(block, batch_data, output, queue, lane)
    while busy and not stopped(queue):
        if fresh:  # The other lanes get the slopes that they had.
            clear(block.doubts)
            _derivative(block, 0.0, stages.start, stages.slopes[0])
            _doubt_rates(block, stages.start, slack, repeat(0.0, WIDTH))
            for lane in range(WIDTH):
                if block.lanes[lane].run != NO_RUN and block.doubts[lane] != 0.0:
                    given_up[block.lanes[lane].run] = True
        for lane in range(WIDTH):
            block.lengths[lane] = min(block.lengths[lane], end - block.lanes[lane].time)
        _try_step(block, tolerance, slack)
        for lane in range(WIDTH):
            run = block.lanes[lane].run
            block.accepted[lane] = 0.0
            if run != NO_RUN:
                given_up[run] |= not _conclude_step(block, output, queue, lane)
        _accept_steps(block)
        fresh = False
        for lane in range(WIDTH):
            run = block.lanes[lane].run
            if run != NO_RUN and (given_up[run] or block.lanes[lane].time == end):
                busy += _begin(block, batch_data, output, queue, lane) - 1
                fresh = True


@inlined
def _try_step(block: _Block, tolerance: Tolerance, slack: float) -> None:
    stages = block.stages
    length = load(block.lengths, 0, WIDTH)
    slots = len(block.clipped) // WIDTH
    clear(block.doubts)
    _take_stages(block, stages, 0.0, length)
    error = error_norm(stages, slots, length, tolerance, load(block.rates.constants, 0, WIDTH), WIDTH)
    troubled = length < 0.0  # False in every lane.
    if tolerance.small < np.inf:
        for slot in range(slots):
            troubled = troubled | is_sinking(stages, slot, WIDTH)
    if block.straddling:
        troubled = troubled | _may_meet_a_threshold(block, length, slots)
    store(block.doubts, 0, load(block.doubts, 0, WIDTH) + choose(troubled & (error <= 1.0), 1.0, 0.0))
    store(block.errors, 0, error)
    following, growth = next_length(length, error, load(block.growths, 0, WIDTH))
    store(block.following, 0, following)
    store(block.growths, 0, growth)
    store(block.edges, 0, choose(is_at_stability_limit(stages, slots, length, WIDTH), 1.0, 0.0))
    _doubt_rates(block, stages.end, slack, error)
    for index in range(len(stages.start) // WIDTH):
        rise, bow, twist, wave = shape_of(stages, length, index, WIDTH)
        store(block.shapes[0], index, rise)
        store(block.shapes[1], index, bow)
        store(block.shapes[2], index, twist)
        store(block.shapes[3], index, wave)


@inlined
def _may_meet_a_threshold(block: _Block, length: Pack, slots: int) -> Pack:
    for slot in range(slots):
        first = load(block.stages.start, slot, WIDTH)
        last = load(block.stages.end, slot, WIDTH)
        bulge = bulge_of(block.stages, length, slot, WIDTH)
        store(block.box, slot, choose(first < last, first, last) - bulge)
        store(block.box, slots + slot, choose(first < last, last, first) + bulge)
    evaluate_at(block.rates, block.straddling, block.box, block.straddled)
    straddled = repeat(0.0, WIDTH)
    for row in range(len(block.straddled) // WIDTH):
        straddled = straddled + load(block.straddled, row, WIDTH)
    return straddled > 0.0


@inlined
def _derivative(block: _Block, time: Pack, vector: Floats, out: Floats) -> bool:
    """No rate here depends on the time. A lane whose rates are not finite does not stop the others."""
    rates = block.rates
    scale = load(rates.constants, 0, WIDTH)
    first_flow = len(block.clipped) // WIDTH
    if block.slopes:
        call_address(
            block.slopes, (vector, rates.exposure, rates.constants, rates.mixing, rates.scratch, block.values, out)
        )
    else:
        evaluate(rates, vector, block.values)
        _add_up_flows(block, scale, out)
    for row in range(len(out) // WIDTH - first_flow):
        store(out, first_flow + row, load(block.values, row, WIDTH) * scale)
    return True


_take_stages = explicit_step(_derivative, WIDTH)


@inlined
def _add_up_flows(block: _Block, scale: Pack, out: Floats) -> None:
    slots = block.changes.slots
    amounts = block.changes.amounts
    for slot in range(len(block.clipped) // WIDTH):
        store(out, slot, repeat(0.0, WIDTH))
    for row in range(len(block.values) // WIDTH):
        value = load(block.values, row, WIDTH)
        for entry in range(slots.shape[1]):
            store(out, slots[row, entry], load(out, slots[row, entry], WIDTH) + amounts[row, entry] * value * scale)


@inlined
def _doubt_rates(block: _Block, vector: Floats, slack: float, error: Pack) -> None:
    """Do as `bad_row` does, in the lanes whose step is accepted."""
    rows = len(block.values) // WIDTH
    lowest = repeat(0.0, WIDTH)
    not_finite = error * 0.0  # A stage whose rates are not finite spoils the error.
    for row in range(rows):
        not_finite = not_finite + load(block.values, row, WIDTH) * 0.0
        value = choose(error <= 1.0, load(block.values, row, WIDTH), 0.0)
        peak = load(block.peaks, row, WIDTH)
        store(block.peaks, row, choose(value > peak, value, peak))
        lowest = choose(value < lowest, value, lowest)
    store(block.doubts, 0, load(block.doubts, 0, WIDTH) + not_finite)
    if any_lane(lowest < 0.0):
        for index in range(len(block.clipped)):
            block.clipped[index] = 0.0 if vector[index] < 0.0 else vector[index]
        evaluate(block.rates, block.clipped, block.values)
        for row in range(rows):
            value = load(block.values, row, WIDTH)
            good = (value >= -slack * load(block.peaks, row, WIDTH) - ROUNDING) & (value < np.inf)
            store(block.doubts, 0, load(block.doubts, 0, WIDTH) + choose(good | (lowest == 0.0), 0.0, 1.0))


@inlined
def _conclude_step(block: _Block, output: Output, queue: Queue, lane: int) -> bool:
    """Accept or refuse a lane's step, and choose the next. Return whether the run can go on here."""
    own = block.lanes[lane]
    error = block.errors[lane]
    end = output.times[-1]
    if block.doubts[lane] != 0.0 or is_instant(own.time, block.lengths[lane]):
        return False
    own.tried += 1
    if error <= 1.0:
        block.accepted[lane] = 1.0
        reached = step_end(own.time, block.lengths[lane], end)
        while output.times[own.point] < reached:
            _record_inside(block, output, queue, lane)
        own.at_edge = at_edge_after(own.at_edge, block.edges[lane] != 0.0)
        own.time = reached
        if output.times[own.point] == reached:
            _record(block, output, queue, lane, block.stages.end)
    block.lengths[lane] = block.following[lane]
    return not is_stiff(own.time, end, block.lengths[lane], own.tried, own.at_edge)


@inlined
def _accept_steps(block: _Block) -> None:
    stages = block.stages
    accepted = load(block.accepted, 0, WIDTH) != 0.0
    first = stages.slopes[0]
    for index in range(len(first) // WIDTH):
        store_where(accepted, stages.start, index, load(stages.end, index, WIDTH), WIDTH)
        store_where(accepted, first, index, load(stages.slopes[6], index, WIDTH), WIDTH)


@inlined
def _record_inside(block: _Block, output: Output, queue: Queue, lane: int) -> None:
    """Record a lane's next output time, which lies inside its step."""
    own = block.lanes[lane]
    length = block.lengths[lane]
    share = (output.times[own.point] - own.time) / length
    states = output.states[np.uint64(own.run), np.uint64(own.point)]
    for slot in range(len(states)):
        states[slot] = _entry_at(block, lane, slot, share, length)
    for row in range(output.flows.shape[2]):
        output.flows[own.run, own.point, row] = _entry_at(block, lane, len(states) + row, share, length)
    queue.recorded[0] += 1
    own.point += 1


@inlined
def _entry_at(block: _Block, lane: int, index: int, share: float, length: float) -> float:
    place = np.uint64(index * WIDTH + lane)  # An unsigned index needs no check for a negative one.
    shapes = block.shapes
    change = change_by(share, length, shapes[0, place], shapes[1, place], shapes[2, place], shapes[3, place])
    return block.stages.start[place] + change


@inlined
def _record(block: _Block, output: Output, queue: Queue, lane: int, vector: Floats) -> None:
    own = block.lanes[lane]
    record(output, queue, own.run, own.point, vector, vector[len(block.clipped) :], lane, WIDTH)
    own.point += 1


@subroutine
def _begin(block: _Block, batch_data: BatchData, output: Output, queue: Queue, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    own = block.lanes[lane]
    own.run = take_run(queue)
    own.point = 0
    own.time = batch_data.begins
    block.growths[lane] = MOST_GROWTH
    own.tried = 0
    own.at_edge = 0
    block.lengths[lane] = FIRST_LENGTH * output.times[-1] if own.run != NO_RUN else 0.0
    block.stages.start[lane::WIDTH] = 0.0
    block.peaks[lane::WIDTH] = 0.0
    load_constants(batch_data, max(own.run, 0), block.rates.constants, lane, WIDTH)
    load_start(batch_data, max(own.run, 0), block.stages.start, lane, WIDTH)
    if own.run != NO_RUN and output.times[0] == own.time:
        _record(block, output, queue, lane, block.stages.start)
    return 1 if own.run != NO_RUN else 0
