"""Gillespie's (1977) direct method, one run at a time: for conditions that drift with the time, and between leaps.

Rates that depend on the time are thinned (Lewis and Shedler 1979) against their highest values in a window. The random
numbers are used as in `direct_vectorised`, and a wait is carried over any stop. So two models give the same run until
they differ.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.rates import Rates, compiled, evaluate, total_and_fault
from peerflow.jit.references import by_references
from peerflow.jit.xoshiro import logarithm, two_uniforms
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NO_ROW, NO_RUN
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import (
    EventSchedule,
    fault_in,
    keep_window_open,
    narrow_window,
    new_event_schedule,
    next_stop,
    read_clock,
    record_values,
    reset,
    settle,
    span_window,
)
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import Output, log_entry
from peerflow.runtime.stopping_rule import StoppingRule, should_stop
from peerflow.runtime.streams import index_at
from peerflow.runtime.switch_times import Probe, new_probe
from peerflow.runtime.workers import Queue, record, share_runs, stopped, take_run

PACE = np.dtype(
    [
        ("time", np.float64),
        ("wait", np.float64),  # Until the next attempt, if the total rate were 1; or UNDRAWN.
        ("pick", np.float64),
    ]
)
REACHED, PAUSED, FAULT = range(3)
UNDRAWN = -1.0
BAD_TOTAL = -1.0
"""In place of a sum of rates, one of which is bad."""
_SHORTEST_WAIT = 1e-300
_BETWEEN_PAUSES = 10_000


class Stepper(NamedTuple):
    rates: Rates
    """In the model's units."""
    bounds: Probe
    changes: Changes
    schedule: EventSchedule
    state: Floats
    flows: Floats
    stream: Ints
    values: Floats
    pace: Records


def new_stepper(setup: Setup, rates: Rates) -> Stepper:
    """`rates` are the table's guarded flows."""
    table = setup.table
    bounds = new_probe(table.guarded_flows if table.timed else table.guarded_flows._replace(outputs=()), setup, rates)
    return Stepper(
        rates=rates,
        bounds=bounds,
        changes=table.changes,
        schedule=new_event_schedule(setup, rates),
        state=private_zeros(table.slots),
        flows=private_zeros(table.rows),
        stream=private_zeros(4, np.uint64),
        values=private_zeros(table.rows),
        pace=private_zeros(1, PACE),
    )


def simulate_direct(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with exact runs."""
    setup = batch.setups[0]

    def work(queue: Queue) -> None:
        stepper = new_stepper(setup, compiled(setup.table.guarded_flows, setup))
        run, exploded = _work_through(*by_references(stepper, batch.data, output, queue))
        if exploded:
            raise explosion(batch.setup_of(run), stepper.pace["time"][0], stepper.state)
        if run != NO_RUN:
            raise fault_in(stepper.schedule, batch.setup_of(run), stepper.pace["time"][0], stepper.state)

    share_runs("ssa", work, output, threads)


@large_kernel('the method "ssa" for conditions that drift')
def _work_through(stepper: Stepper, batch_data: BatchData, output: Output, queue: Queue) -> tuple[int, bool]:
    """Return `NO_RUN` or a run that has a fault, and whether that is an exploded population."""
    run = take_run(queue)
    while run != NO_RUN:
        if not _begin(stepper, batch_data, output, run):
            return run, False
        for point, horizon in enumerate(output.times):
            outcome = PAUSED
            while outcome == PAUSED and not stopped(queue):
                outcome = take_steps(stepper, batch_data.stopping_rule, output, run, horizon, _BETWEEN_PAUSES)
                if outcome == FAULT or (outcome == PAUSED and has_exploded(batch_data.growth, stepper.state)):
                    return run, outcome == PAUSED
            record(output, queue, run, point, stepper.state, stepper.flows)
            record_values(stepper.schedule, output, run, point)
        run = take_run(queue)
    return NO_RUN, False


@inlined
def _begin(stepper: Stepper, batch_data: BatchData, output: Output, run: int) -> bool:
    """Load a run, and carry out the events at its start. Return False at a fault."""
    load_constants(batch_data, run, stepper.rates.constants)
    load_start(batch_data, run, stepper.state)
    load_stream(batch_data, run, stepper.stream)
    clear(stepper.flows)
    time = stepper.pace[0].time = batch_data.begins
    stepper.pace[0].wait = UNDRAWN
    reset(stepper.schedule, batch_data.heeded)
    return not stepper.schedule.changing or settle(stepper.schedule, time, stepper.state, stepper.stream, output, run)


@subroutine
def take_steps(
    stepper: Stepper, stopping_rule: StoppingRule, output: Output, run: int, horizon: float, most: int
) -> int:
    """Go on until nothing more happens by `horizon`, or for `most` steps. The horizon has no bearing on the path."""
    schedule = stepper.schedule
    pace = stepper.pace[0]
    state = stepper.state
    for _ in range(most):
        if should_stop(stopping_rule, run, pace.time, state):
            return REACHED
        if pace.wait == UNDRAWN:
            inverse_scale = stepper.rates.constants[schedule.groups]
            pace.pick, for_wait = two_uniforms(stepper.stream)
            pace.wait = logarithm(for_wait) * -inverse_scale
        total = _highest_total(stepper) if schedule.timed else _true_total(stepper, pace.time)
        if total == BAD_TOTAL:
            return FAULT
        time = pace.time + pace.wait / total if total > 0.0 else np.inf
        stop = next_stop(schedule, pace.time, state, min(time, horizon))
        if min(time, stop) > horizon:
            if schedule.timed and _true_total(stepper, horizon) == BAD_TOTAL:
                pace.time = horizon
                return FAULT
            return REACHED
        if stop <= time:
            pace.wait = max(pace.wait - (stop - pace.time) * total, _SHORTEST_WAIT)
            pace.time = stop
        else:
            pace.time = time
            pace.wait = UNDRAWN
            if schedule.timed and _true_total(stepper, time) == BAD_TOTAL:
                return FAULT
            if not _fire(stepper, pace.pick * total, output, run) and schedule.timed:
                narrow_window(schedule, time)
        may_be_due = stop <= time or schedule.state_triggered
        if may_be_due and not settle(schedule, pace.time, state, stepper.stream, output, run):
            return FAULT
    return PAUSED


@inlined
def _true_total(stepper: Stepper, time: float) -> float:
    """Write each row's rate into `stepper.values`. Return their sum, or `BAD_TOTAL` if one is bad."""
    read_clock(stepper.schedule.status, stepper.rates, time)
    evaluate(stepper.rates, stepper.state, stepper.values)
    total, fault = total_and_fault(stepper.values, 1.0)
    return total if fault == NO_ROW else BAD_TOTAL


@inlined
def _highest_total(stepper: Stepper) -> float:
    """Return a sum that the rates do not pass in the window, or `BAD_TOTAL` if one is bad at present."""
    schedule = stepper.schedule
    bounds = stepper.bounds
    time = stepper.pace[0].time
    if keep_window_open(schedule, time) and _true_total(stepper, time) == BAD_TOTAL:
        return BAD_TOTAL
    while True:
        span_window(schedule, bounds.rates)
        evaluate(bounds.rates, stepper.state, bounds.out)
        total, fault = total_and_fault(bounds.out[: len(stepper.values)], 1.0)
        if fault == NO_ROW:
            return total
        if not narrow_window(schedule, time):
            return _true_total(stepper, time)


@inlined
def _fire(stepper: Stepper, target: float, output: Output, run: int) -> bool:
    """Fire the row in whose share of the rates `target` falls. Past the last, return False."""
    row = index_at(stepper.values, target)
    if row == len(stepper.values):
        return False
    for entry in range(stepper.changes.slots.shape[1]):
        stepper.state[stepper.changes.slots[row, entry]] += stepper.changes.amounts[row, entry]
    stepper.flows[row] += 1.0
    log_entry(output, run, stepper.pace[0].time, row)
    return True
