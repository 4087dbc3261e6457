"""The steps of `adaptive_step`, for many runs in lockstep: one in each lane, with its own step length.

The arithmetic is the same, and so are the bits. A run that turns stiff, runs dry, or meets a threshold or a rate that
may be bad, is given up, and left for `adaptive_step` to solve from its start.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.intrinsics import call_address, prefetch
from peerflow.jit.machine_code import vector_lanes
from peerflow.jit.memory import as_index, private_zeros
from peerflow.jit.rates import ROUNDING, Rates, address_of, evaluate, evaluate_at, shared_by
from peerflow.jit.references import by_reference
from peerflow.jit.simd import Pack, add_to, any_lane, choose, fused, larger, load, repeat, smaller, store, store_where
from peerflow.jit.slopes import MOST_ROWS, slopes_address
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.expressions.thresholds import roughness_of, straddling
from peerflow.model.sentinels import NO_RUN
from peerflow.model.transition_table import Changes, TransitionTable
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    SMALLEST,
    RungeKuttaStages,
    Tolerance,
    bulge_of,
    cubic_of,
    error_norm,
    explicit_step,
    is_at_stability_limit,
    new_stages,
    next_length,
    step_end,
    value_at,
    wave_of,
)
from peerflow.ode.step_control import (
    FIRST_LENGTH,
    at_edge_after,
    is_instant,
    is_short,
    is_sinking,
    may_be_stiff,
    negative_noise,
)
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, record, stopped, take_run

WIDTH = 4 * vector_lanes()
"""Each stage waits for the one before it, so fewer than four independent vectors would leave the processor idle."""
_TERMS = 4
"""Of an entry's `shape_of`."""
_AHEAD = 16
"""How many counts ahead to fetch the output into the cache."""
_RING = 2 * WIDTH
_LANES = np.dtype(
    [
        ("run", np.int64, WIDTH),  # Or NO_RUN in an idle lane.
        ("is_busy", np.float64, WIDTH),
        ("time", np.float64, WIDTH),
        ("length", np.float64, WIDTH),
        ("following", np.float64, WIDTH),  # The length of the next step.
        ("growth", np.float64, WIDTH),
        ("tried", np.float64, WIDTH),
        ("at_edge", np.float64, WIDTH),
        ("doubt", np.float64, WIDTH),  # Anything but 0 gives the run up. NaN is for a rate that is not finite.
        ("reached", np.float64, WIDTH),  # When the step ends, if it is accepted; and otherwise minus infinity.
        ("due", np.float64, WIDTH),  # The next output time,
        ("point", np.uint64, WIDTH),  # its index,
        ("place", np.uint64, WIDTH),  # and where its counts go.
        ("waiting", np.uint64, _RING),  # A circular queue of the lanes that have an output to record.
    ]
)


class _Block(NamedTuple):
    """All arrays of numbers are laid out as (quantity, lane)."""

    rates: Rates
    slopes: int
    """The address of a function that gives the slopes too, or 0 for a large model."""
    has_unit_scale: Floats
    """Its flag."""
    changes: Changes
    stages: RungeKuttaStages
    values: Floats
    peaks: Floats
    clipped: Floats
    lanes: Records
    """A single record, so that one register points to all its fields."""
    output_times: Floats
    """They end with infinity."""
    terms: Floats
    """For each entry, those of its dense output."""
    counts: Floats
    """The output's states, flattened."""
    negative_noise: float
    settled: Flags
    straddling: int
    """The address of a program that tells in `straddled` which thresholds a `box` may meet."""
    box: Floats
    straddled: Floats


def suits_lanes(table: TransitionTable) -> bool:
    return not (table.changing or roughness_of(table.flows, len(table.living)).outputs)


def solve_in_lanes(batch: Batch, output: Output, queue: Queue, tolerance: Tolerance, settled: Flags) -> Flags:
    """Work through the queue. Return for each run whether this thread has given it up.

    A run is marked as `settled` if it needs nothing of `settle_negatives`.
    """
    assert output.states.flags.c_contiguous
    setup = batch.setups[0]
    size = WIDTH * (output.states.shape[2] + output.flows.shape[2])
    thresholds = straddling(setup.table.flows, compartments=len(setup.start))
    block = _Block(
        rates=shared_by([setup.table.flows, thresholds], setup, WIDTH),
        straddling=address_of(thresholds, WIDTH) if thresholds.outputs else 0,
        box=private_zeros(2 * setup.table.slots * WIDTH),
        straddled=private_zeros(len(thresholds.outputs) * setup.table.groups * WIDTH),
        slopes=slopes_address(setup.table, WIDTH) if setup.table.rows <= MOST_ROWS else 0,
        has_unit_scale=np.array([(batch.data.scales == 1).all()], float),
        changes=setup.table.changes,
        stages=new_stages(size),
        values=private_zeros(setup.table.rows * WIDTH),
        peaks=private_zeros(setup.table.rows * WIDTH),
        clipped=private_zeros(setup.table.slots * WIDTH),
        lanes=private_zeros(1, _LANES),
        output_times=np.append(output.times, np.inf),
        counts=output.states.reshape(-1),
        negative_noise=negative_noise(tolerance),
        settled=settled,
        terms=private_zeros(_TERMS * size),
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
    lanes = block.lanes[0]
    stages = block.stages
    end = output.times[-1]
    busy = 0
    fresh = True
    for lane in range(WIDTH):
        busy += _begin(block, batch_data, output, queue, lane)
    while busy and not stopped(queue):
        if fresh:  # The other lanes get the slopes that they had.
            _derivative(block, 0.0, stages.start, stages.slopes[0])
            _doubt_rates(block, stages.start, slack, repeat(0.0, WIDTH))
        length = load(lanes.length, 0, WIDTH)
        error = _try_step(block, length, tolerance, slack)
        fresh = _conclude_step(block, output, queue, length, error)
        for lane in range(WIDTH if fresh else 0):
            run = lanes.run[lane]
            if run != NO_RUN and (lanes.doubt[lane] != 0.0 or lanes.time[lane] == end):
                given_up[run] = lanes.doubt[lane] != 0.0
                block.settled[run] = not given_up[run] and _clip_noise(block, output, lane)
                busy += _begin(block, batch_data, output, queue, lane) - 1


@inlined
def _try_step(block: _Block, length: Pack, tolerance: Tolerance, slack: float) -> Pack:
    """Return its error, and add to the `doubt`."""
    lanes = block.lanes[0]
    stages = block.stages
    slots = len(block.clipped) // WIDTH
    _take_stages(block, stages, 0.0, length)
    error = error_norm(stages, slots, length, tolerance, load(block.rates.constants, 0, WIDTH), WIDTH)
    if tolerance.small < np.inf:
        least = repeat(np.inf, WIDTH)
        for slot in range(slots):
            least = smaller(load(stages.end, slot, WIDTH), least)
        for slot in range(slots if any_lane(least < SMALLEST) else 0):
            _doubt(block, is_sinking(stages, slot, WIDTH) & (error <= 1.0))
    if block.straddling:
        _doubt(block, _may_meet_a_threshold(block, length, slots) & (error <= 1.0))
    _doubt(block, is_instant(load(lanes.time, 0, WIDTH), length))
    _doubt_rates(block, stages.end, slack, error)
    return error


@inlined
def _doubt(block: _Block, is_doubtful: Pack) -> None:
    lanes = block.lanes[0]
    add_to(lanes.doubt, 0, choose(is_doubtful, 1.0, 0.0), WIDTH)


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
        of_rates = (vector, rates.exposure, rates.constants, rates.mixing, rates.scratch, block.values)
        call_address(block.slopes, (of_rates, out, block.has_unit_scale))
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
    lanes = block.lanes[0]
    rows = len(block.values) // WIDTH
    lowest = repeat(0.0, WIDTH)
    not_finite = error * 0.0  # A stage whose rates are not finite spoils the error.
    for row in range(rows):
        not_finite = fused(load(block.values, row, WIDTH), 0.0, not_finite)
        value = choose(error <= 1.0, load(block.values, row, WIDTH), 0.0)
        store_where(value > load(block.peaks, row, WIDTH), block.peaks, row, value, WIDTH)
        lowest = choose(value < lowest, value, lowest)
    add_to(lanes.doubt, 0, not_finite, WIDTH)
    if any_lane(lowest < 0.0):
        for slot in range(len(block.clipped) // WIDTH):
            store(block.clipped, slot, larger(0.0, load(vector, slot, WIDTH)))
        evaluate(block.rates, block.clipped, block.values)
        for row in range(rows):
            value = load(block.values, row, WIDTH)
            good = (value >= -slack * load(block.peaks, row, WIDTH) - ROUNDING) & (value < np.inf)
            add_to(lanes.doubt, 0, choose(good | (lowest == 0.0), 0.0, 1.0), WIDTH)


@inlined
def _conclude_step(block: _Block, output: Output, queue: Queue, length: Pack, error: Pack) -> bool:
    """Accept or refuse each lane's step, and choose the next. Return whether a run has ended, or is in doubt."""
    lanes = block.lanes[0]
    stages = block.stages
    end = output.times[-1]
    time = load(lanes.time, 0, WIDTH)
    reached = choose(error <= 1.0, step_end(time, length, end), -np.inf)
    reached = choose(load(lanes.doubt, 0, WIDTH) == 0.0, reached, -np.inf)
    store(lanes.reached, 0, reached)
    following, growth = next_length(length, error, load(lanes.growth, 0, WIDTH))
    store(lanes.growth, 0, growth)
    store(lanes.following, 0, following)
    _watch_for_stiffness(block, end)
    if any_lane(load(lanes.due, 0, WIDTH) <= load(lanes.reached, 0, WIDTH)):
        _record_outputs(block, output, queue, load(lanes.length, 0, WIDTH))
    first = stages.slopes[0]
    for index in range(len(first) // WIDTH):
        accepted = load(lanes.reached, 0, WIDTH) > -np.inf  # Comparing again is quicker than keeping a mask.
        store_where(accepted, stages.start, index, load(stages.end, index, WIDTH), WIDTH)
        store_where(accepted, first, index, load(stages.slopes[6], index, WIDTH), WIDTH)
    time = larger(load(lanes.reached, 0, WIDTH), load(lanes.time, 0, WIDTH))
    store(lanes.time, 0, time)
    store(lanes.length, 0, smaller(end - time, load(lanes.following, 0, WIDTH)))
    doubt = choose(time == end, 1.0, load(lanes.doubt, 0, WIDTH))
    return any_lane(choose(load(lanes.is_busy, 0, WIDTH) > 0.0, doubt, 0.0) != 0.0)


@inlined
def _watch_for_stiffness(block: _Block, end: float) -> None:
    lanes = block.lanes[0]
    time = load(lanes.time, 0, WIDTH)
    length = load(lanes.length, 0, WIDTH)
    add_to(lanes.tried, 0, 1.0, WIDTH)
    if not any_lane(
        choose(is_short(time, end, length, len(block.clipped) // WIDTH), load(lanes.is_busy, 0, WIDTH), 0.0) > 0.0
    ):
        _score_edges(block, False)
        return
    is_at_edge = is_at_stability_limit(block.stages, len(block.clipped) // WIDTH, length, WIDTH)
    _score_edges(block, is_at_edge & is_short(time, end, length, len(block.clipped) // WIDTH))
    time = larger(load(lanes.reached, 0, WIDTH), time)
    following = load(lanes.following, 0, WIDTH)
    _doubt(block, may_be_stiff(time, end, following, load(lanes.tried, 0, WIDTH), load(lanes.at_edge, 0, WIDTH)))


@inlined
def _score_edges(block: _Block, is_at_edge: Pack) -> None:
    lanes = block.lanes[0]
    accepted = load(lanes.reached, 0, WIDTH) > -np.inf
    store_where(accepted, lanes.at_edge, 0, at_edge_after(load(lanes.at_edge, 0, WIDTH), is_at_edge), WIDTH)


@inlined
def _record_outputs(block: _Block, output: Output, queue: Queue, length: Pack) -> None:
    """Record the output times in each accepted step.

    A loop for each lane would end at a point that the processor cannot predict. So the lanes take turns in one loop.
    """
    stages = block.stages
    for index in range(len(stages.start) // WIDTH):
        store(block.terms, _TERMS * index + 3, wave_of(stages, length, index, WIDTH))  # All four would spill.
        rise, bow, twist = cubic_of(stages, length, index, WIDTH)
        store(block.terms, _TERMS * index, rise)
        store(block.terms, _TERMS * index + 1, bow)
        store(block.terms, _TERMS * index + 2, twist)
    lanes = block.lanes[0]
    counts = block.counts
    start = stages.start
    terms = block.terms
    output_times = block.output_times
    slots = uint64(output.states.shape[2])
    has_flows = output.flows.shape[2] > 0
    head = tail = uint64(0)  # An unsigned index needs no check for a negative one.
    for first_lane in range(WIDTH):
        lanes.waiting[tail] = first_lane
        tail += uint64(lanes.due[first_lane] <= lanes.reached[first_lane])
    while head < tail:
        lane = lanes.waiting[head % uint64(_RING)]
        head += uint64(1)
        share = (lanes.due[lane] - lanes.time[lane]) / lanes.length[lane]
        place = lanes.place[lane]
        prefetch(counts, as_index(place) + _AHEAD)
        if has_flows or lanes.due[lane] == lanes.reached[lane]:
            _record_with_care(block, output, as_index(lane), share)
        else:
            for slot in range(slots):
                counts[place + slot] = _entry_at(start, terms, lane, uint64(slot), share)
        point = lanes.point[lane] + uint64(1)
        due = output_times[point]
        lanes.place[lane] = place + slots
        lanes.point[lane] = point
        lanes.due[lane] = due
        lanes.waiting[tail % uint64(_RING)] = lane
        tail += uint64(due <= lanes.reached[lane])
    queue.recorded[0] += as_index(tail)


@subroutine
def _record_with_care(block: _Block, output: Output, lane: int, share: float) -> None:
    """Record an output that has flows, or that lies at the very end of the step."""
    lanes = block.lanes[0]
    slots = output.states.shape[2]
    for index in range(slots + output.flows.shape[2]):
        value = _entry_at(block.stages.start, block.terms, uint64(lane), uint64(index), share)
        if lanes.due[lane] == lanes.reached[lane]:
            value = block.stages.end[index * WIDTH + lane]
        if index < slots:
            output.states[lanes.run[lane], lanes.point[lane], index] = value
        else:
            output.flows[lanes.run[lane], lanes.point[lane], index - slots] = value


@inlined
def _entry_at(start: Floats, terms: Floats, lane: uint64, index: uint64, share: float) -> Pack:
    first = index * uint64(_TERMS * WIDTH) + lane
    rise = terms[first]
    bow = terms[first + uint64(WIDTH)]
    twist = terms[first + uint64(2 * WIDTH)]
    wave = terms[first + uint64(3 * WIDTH)]
    return value_at(share, start[index * uint64(WIDTH) + lane], rise, bow, twist, wave)


@inlined
def _clip_noise(block: _Block, output: Output, lane: int) -> bool:
    """Make 0 of a run's negative counts while they are in the cache. If any is more than noise, return False."""
    run = block.lanes[0].run[lane]
    size = len(output.times) * output.states.shape[2]
    counts = block.counts[run * size : (run + 1) * size]
    least = -block.negative_noise * block.rates.constants[lane]
    packs = len(counts) // WIDTH
    lowest = repeat(0.0, WIDTH)
    for pack in range(packs):
        lowest = smaller(load(counts, pack, WIDTH), lowest)
    for place in range(packs * WIDTH, len(counts)):
        lowest = smaller(counts[place], lowest)
    if any_lane(lowest < least):
        return False
    if any_lane(lowest < 0.0):
        for pack in range(packs):
            store_where(load(counts, pack, WIDTH) < 0.0, counts, pack, repeat(0.0, WIDTH), WIDTH)
        for place in range(packs * WIDTH, len(counts)):
            counts[place] = max(counts[place], 0.0)
    return True


@subroutine
def _begin(block: _Block, batch_data: BatchData, output: Output, queue: Queue, lane: int) -> int:
    """Give a lane the next run. Return 1, or 0 if none is left."""
    lanes = block.lanes[0]
    run = take_run(queue)
    is_busy = run != NO_RUN
    lanes.run[lane] = run
    lanes.is_busy[lane] = is_busy
    lanes.time[lane] = batch_data.begins
    end = output.times[-1]
    lanes.length[lane] = min(FIRST_LENGTH * end, end - batch_data.begins) if is_busy else 0.0
    lanes.growth[lane] = MOST_GROWTH
    lanes.tried[lane] = 0.0
    lanes.at_edge[lane] = 0.0
    lanes.doubt[lane] = 0.0 if is_busy else 1.0
    for place in range(lane, len(block.stages.start), WIDTH):
        block.stages.start[place] = 0.0
    for place in range(lane, len(block.peaks), WIDTH):
        block.peaks[place] = 0.0
    load_constants(batch_data, max(run, 0), block.rates.constants, lane, WIDTH)
    load_start(batch_data, max(run, 0), block.stages.start, lane, WIDTH)
    point = 0
    if is_busy and output.times[0] == batch_data.begins:
        record(output, queue, run, point, block.stages.start, block.stages.start[len(block.clipped) :], lane, WIDTH)
        point += 1
    lanes.point[lane] = point
    lanes.place[lane] = (max(run, 0) * len(output.times) + point) * output.states.shape[2]
    lanes.due[lane] = block.output_times[point]
    return 1 if is_busy else 0
