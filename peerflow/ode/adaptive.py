"""Dormand-Prince 5(4) with step control, which hands over to `stiff` when stability limits its steps."""

import math

import numpy as np

from peerflow.kernels.agenda import Agenda
from peerflow.kernels.batch import Batch, Plan
from peerflow.kernels.compiler import inlined, kernel
from peerflow.kernels.rates import scale_of
from peerflow.kernels.workers import Output, Queue, share_runs, stopped, take_run
from peerflow.ode.control import FIRST_LENGTH, at_edge_after, error_of, is_at_edge, is_stiff, next_length
from peerflow.ode.crossing import crossing, cut_short
from peerflow.ode.dormand_prince import Stages, accept_step, interpolate, new_stages, try_step
from peerflow.ode.lanes import solve_in_lanes
from peerflow.ode.stiff import finish_stiff
from peerflow.ode.system import (
    System,
    bad_row,
    begin,
    fault_in,
    new_system,
    next_switch,
    record_vector,
    restart,
    warn_if_negative,
)

_WORTH_LANES = 16
"""With fewer runs for each thread than this, lanes do not repay their compiling."""
_PRECISION = 1e-7
"""The share of itself to within which the time of a bad rate is found."""
_DONE, _STIFF = -1, -2


def solve_adaptive(batch: Batch, output: Output, threads: int, rtol: float, atol: float) -> None:
    """Fill `output`. `atol` is in the model's units."""
    noise, many = noise_at(rtol), len(output.states) >= _WORTH_LANES * threads

    def work(queue: Queue) -> None:
        (system, agenda), stages = new_system(batch.setups[0], noise), new_stages(output)
        queues = [queue]
        if many and agenda is None and output.times[-1] > 0:
            given_up = np.flatnonzero(solve_in_lanes(batch, output, queue, rtol, atol, noise)).tolist()
            queues = [queue._replace(runs=run + 1, taken=np.array([run])) for run in given_up]
        for each in queues:
            solve_queue(system, agenda, stages, batch, output, each, rtol, atol)

    share_runs("ode", work, output, threads)
    warn_if_negative(batch, output, max(noise, 100 * atol))


def noise_at(rtol: float) -> float:
    """Return the share of a rate or a count that the solver's own error could explain."""
    return min(max(1e-8, 100 * rtol), 0.01)


def solve_queue(
    system: System,
    agenda: Agenda | None,
    stages: Stages,
    batch: Batch,
    output: Output,
    queue: Queue,
    rtol: float,
    atol: float,
) -> None:
    """Solve runs in this thread until the queue is empty. After a `ModelError`, the rest can still be solved."""
    while True:
        outcome, run, time = _work_through(system, agenda, stages, batch.plan, rtol, atol, output, queue)
        if outcome == _DONE:
            return
        setup = batch.setup_of(run)
        if outcome != _STIFF:
            raise fault_in(setup, system, agenda, outcome, time, stages.start)
        finish_stiff(setup, system, agenda, run, time, stages.start, rtol, atol * setup.scale, output, queue)


@kernel
def _work_through(
    system: System,
    agenda: Agenda | None,
    stages: Stages,
    plan: Plan,
    rtol: float,
    atol: float,
    output: Output,
    queue: Queue,
) -> tuple[int, int, float]:
    """Return `_DONE`, `_STIFF` or a row whose rate is bad; with the run, and the time of `stages.start`."""
    run = take_run(queue)
    while run >= 0:
        outcome, time = begin(system, agenda, plan, output, run, stages.start, stages.slopes[0]), 0.0
        if outcome < 0:
            outcome, time = _integrate(system, agenda, stages, rtol, atol * scale_of(system.rates), output, queue, run)
        if outcome != _DONE:
            return outcome, run, time
        run = take_run(queue)
    return _DONE, 0, 0.0


@inlined
def _integrate(
    system: System,
    agenda: Agenda | None,
    stages: Stages,
    rtol: float,
    atol: float,
    output: Output,
    queue: Queue,
    run: int,
) -> tuple[int, float]:
    time, end, point = 0.0, output.times[-1], 0
    if output.times[0] == 0.0:
        record_vector(agenda, output, queue, run, point, stages.start)
        point += 1
    length, growth, tried, at_edge = FIRST_LENGTH * end, 10.0, 0, 0
    while time < end and not stopped(queue):
        stop, wanted = min(end, next_switch(system)), length
        length = min(length, stop - time)
        finite = try_step(system, stages, time, length)
        error = error_of(stages, len(system.clipped), length, rtol, atol) if finite else math.inf
        tried += 1
        reached = stop if length == stop - time else min(time + length, stop)
        closed_in = length <= _PRECISION * max(time, _PRECISION * end)
        row = bad_row(system, stages.end) if error <= 1.0 or (closed_in and not finite) else -1
        if row >= 0 and closed_in:
            accept_step(stages)
            return row, reached
        if row >= 0:  # Try again with a shorter step, to find when the rate turns bad.
            error = math.inf
        if error <= 1.0:
            at_edge = at_edge_after(at_edge, is_at_edge(stages, len(system.clipped), length))
            share = crossing(agenda, stages, time, length)
            reached = min(time + share * length, reached) if 0.0 < share < 1.0 else reached
            while point < len(output.times) and output.times[point] < reached:
                interpolate(stages, length, (output.times[point] - time) / length, stages.spare)
                record_vector(agenda, output, queue, run, point, stages.spare)
                point += 1
            if share > 0.0:
                cut_short(stages, length, share)
            accept_step(stages)
            time = reached
            if share > 0.0 or time == next_switch(system):
                row = restart(system, agenda, output, time, stages.start, stages.slopes[0])
                if row >= 0:
                    return row, time
                length, growth, tried = wanted, 1.0, 1  # Many stops do not make a model stiff.
            if point < len(output.times) and output.times[point] == time:
                record_vector(agenda, output, queue, run, point, stages.start)
                point += 1
        length, growth = next_length(length, error, growth)
        if is_stiff(time, end, length, tried, at_edge):
            return _STIFF, time
    return _DONE, time
