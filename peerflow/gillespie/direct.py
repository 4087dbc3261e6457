"""Gillespie's (1977) direct method, one run at a time: for conditions that drift with the time.

Rates that depend on the time are thinned (Lewis and Shedler 1979) against their highest values in a window. The random
numbers are used as in `direct_vectorised`, and a wait is carried over any stop. So two models give the same run until
they differ.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.handover import Handover, may_leap, resume, suspend, take_new_run
from peerflow.gillespie.run_lanes import Inputs, RunLanes, load_run, new_run_lanes
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, compiled, evaluate, total_and_fault
from peerflow.jit.references import by_reference
from peerflow.jit.xoshiro import logarithm, two_uniforms
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NO_ROW, NO_RUN
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.runtime.batch import Batch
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
from peerflow.runtime.workers import record, stopped

_PACE = np.dtype(
    [
        ("wait", np.float64),  # Until the next attempt, if the total rate were 1; or UNDRAWN.
        ("pick", np.float64),
        ("total", np.float64),  # Of the rates, at the last step.
        ("steps_left", np.int64),  # Before the next pause.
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
    runs: RunLanes
    """A single lane, whose arrays are those above."""
    handover: Handover


class DirectStepper:
    """One thread's kernel for the direct method."""

    def __init__(self, setup: Setup, handover: Handover) -> None:
        table = setup.table
        rates = compiled(table.guarded_flows, setup)
        schedule = new_event_schedule(setup, rates)
        bounded = table.guarded_flows if table.timed else table.guarded_flows._replace(outputs=())
        state = private_zeros((1, table.slots))
        runs = new_run_lanes(table, rates.constants, state, private_zeros(1), private_zeros(1))
        stepper = Stepper(
            rates=rates,
            bounds=new_probe(bounded, setup, rates),
            changes=table.changes,
            schedule=schedule,
            state=runs.states[0],
            flows=runs.flows[0],
            stream=runs.streams[0],
            values=private_zeros(table.rows),
            pace=private_zeros(1, _PACE),
            runs=runs._replace(statuses=schedule.status, holding=schedule.holding.reshape(1, -1)),
            handover=handover,
        )
        self._stepper = by_reference(stepper)

    def work(self, batch: Batch, inputs: Inputs) -> None:
        """Go on until every run that can be had has finished, or has been handed over to leap."""
        stepper = self._stepper
        outcome = _work_through(inputs, stepper)
        if outcome == REACHED:
            return
        setup = batch.setup_of(stepper.runs.number[0])
        time = stepper.runs.time[0]
        if outcome == FAULT:
            raise fault_in(stepper.schedule, setup, time, stepper.state)
        raise explosion(setup, time, stepper.state)


@large_kernel('the method "ssa" for conditions that drift')
def _work_through(inputs: Inputs, stepper: Stepper) -> int:
    """Return `REACHED`; `FAULT`; or `PAUSED` if a population has exploded."""
    runs = stepper.runs
    output = inputs.output
    handover = stepper.handover
    while _begin(inputs, stepper):
        run = runs.number[0]
        if not settle(stepper.schedule, runs.time[0], stepper.state, stepper.stream, output, run):
            return FAULT
        while runs.point[0] < len(output.times) and not stopped(inputs.queue):
            outcome = _take_steps(stepper, inputs.data.stopping_rule, output, run, output.times[runs.point[0]])
            if outcome == FAULT:
                return FAULT
            if outcome == REACHED:
                record(output, inputs.queue, run, runs.point[0], stepper.state, stepper.flows)
                record_values(stepper.schedule, output, run, runs.point[0])
                runs.point[0] += 1
            elif not handover.leap_cost:
                if has_exploded(inputs.data.growth, stepper.state):
                    return PAUSED
                stepper.pace[0].steps_left = _BETWEEN_PAUSES
            elif may_leap(handover, inputs, runs, 0, stepper.pace[0].total):
                suspend(handover.to_leap, inputs, runs, 0)
                break
            else:
                stepper.pace[0].steps_left = handover.burst
    return REACHED


@inlined
def _begin(inputs: Inputs, stepper: Stepper) -> bool:
    """Load a run that waits, or else a new one. Return False if there is none."""
    handover = stepper.handover
    pace = stepper.pace[0]
    pace.wait = UNDRAWN
    if handover.to_step.size[0] and not stopped(inputs.queue):
        resume(handover.to_step, inputs, stepper.runs, 0)
        pace.steps_left = handover.burst
    else:
        load_run(inputs, stepper.runs, 0, take_new_run(handover, inputs))
        reset(stepper.schedule, inputs.data.heeded)
        pace.steps_left = 1
    return stepper.runs.number[0] != NO_RUN


@inlined
def _take_steps(stepper: Stepper, stopping_rule: StoppingRule, output: Output, run: int, horizon: float) -> int:
    """Go on until nothing more happens by `horizon`, or no steps are left. The horizon has no bearing on the path."""
    schedule = stepper.schedule
    pace = stepper.pace[0]
    clock = stepper.runs.time
    state = stepper.state
    while pace.steps_left:
        if should_stop(stopping_rule, run, clock[0], state):
            return REACHED
        if pace.wait == UNDRAWN:
            inverse_scale = stepper.rates.constants[schedule.groups]
            pace.pick, for_wait = two_uniforms(stepper.stream)
            pace.wait = logarithm(for_wait) * -inverse_scale
        total = _highest_total(stepper) if schedule.timed else _true_total(stepper, clock[0])
        if total == BAD_TOTAL:
            return FAULT
        time = clock[0] + pace.wait / total if total > 0.0 else np.inf
        stop = next_stop(schedule, clock[0], state, min(time, horizon))
        if min(time, stop) > horizon:
            if schedule.timed and _true_total(stepper, horizon) == BAD_TOTAL:
                clock[0] = horizon
                return FAULT
            return REACHED
        if stop <= time:
            pace.wait = max(pace.wait - (stop - clock[0]) * total, _SHORTEST_WAIT)
            clock[0] = stop
        else:
            clock[0] = time
            pace.wait = UNDRAWN
            if schedule.timed and _true_total(stepper, time) == BAD_TOTAL:
                return FAULT
            if not _fire(stepper, pace.pick * total, output, run) and schedule.timed:
                narrow_window(schedule, time)
        pace.total = total
        pace.steps_left -= 1
        may_be_due = stop <= time or schedule.state_triggered
        if may_be_due and not settle(schedule, clock[0], state, stepper.stream, output, run):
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
    time = stepper.runs.time[0]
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
    log_entry(output, run, stepper.runs.time[0], row)
    return True
