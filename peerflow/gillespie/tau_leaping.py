"""Adaptive tau-leaping of weak order 2, which turns exact where counts are small.

Where a `trapezoidal_leap` would hold few events, all rows take exact steps. So they do near a threshold in a rate or a
condition, which a leap may not pass; and no leap passes a switch.
"""

from typing import NamedTuple

from peerflow.gillespie.direct import FAULT, REACHED, UNDRAWN, Stepper, new_stepper, take_steps
from peerflow.gillespie.tau_selection import (
    abruptness_of,
    is_smooth_ahead,
    longest_leap,
    may_leap,
    new_leap_statistics,
    time_is_gentle,
)
from peerflow.gillespie.trapezoidal_leap import Leaper, fire, leap, new_leaper, rate_time, refresh
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import compiled, evaluate, first_bad_rate, scale_of, shared_by, total_and_fault
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Records
from peerflow.model.sentinels import NO_ROW, NO_RUN
from peerflow.model.setup import MOST_PEOPLE
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import NO_CLOCK, fault_in, read_clock, record_values, reset, settle
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import Output
from peerflow.runtime.stopping_rule import should_stop
from peerflow.runtime.streams import exponential, weighted
from peerflow.runtime.workers import Queue, record, stopped, take_run

_BURST = 100
"""How many exact steps are taken before a leap is considered again."""
_MOST_BURSTS = 500_000
"""Once a population has exploded. A small count that it keeps changing leaves no room for leaps."""
_DONE, _FAULT, _TOO_MANY = range(3)


class LeapInputs(NamedTuple):
    data: BatchData
    output: Output
    queue: Queue


def lone_leaper(batch: Batch) -> Leaper:
    table = batch.setups[0].table
    program = shared_by([table.propensities, abruptness_of(table)], batch.setups[0])
    return new_leaper(table, program, new_leap_statistics(table, batch.data.stopping_rule.slots))


def leap_one_by_one(batch: Batch, output: Output, queue: Queue) -> None:
    """Work through the queue."""
    setup = batch.setups[0]
    table = setup.table
    run = lone_leaper(batch)
    stepper = None
    if table.changing:  # Otherwise numba compiles none of the code for time and events.
        stepper = new_stepper(setup, compiled(table.guarded_flows, setup)._replace(constants=run.program.constants))
        run = run._replace(state=stepper.state, flows=stepper.flows, stream=stepper.stream)
    status = stepper.schedule.status if stepper else NO_CLOCK
    inputs = by_reference(LeapInputs(batch.data, output, queue))
    outcome, number, time = _work_through(inputs, by_reference(run), by_reference(stepper), status)
    if outcome == _FAULT and stepper:
        raise fault_in(stepper.schedule, batch.setup_of(number), time, run.state)
    if outcome == _FAULT:
        raise first_bad_rate(table.propensities, batch.setup_of(number), time, run.state)
    if outcome == _TOO_MANY:
        raise explosion(batch.setup_of(number), time, run.state, leaping=True)


@large_kernel('the method "tau"')
def _work_through(inputs: LeapInputs, run: Leaper, stepper: Stepper | None, status: Records) -> tuple[int, int, float]:
    """Return `_DONE`; or a fault, with its run and its time."""
    number = take_run(inputs.queue)
    while number != NO_RUN:
        load_run(inputs, run, number)
        time = inputs.data.begins
        bursts = 0
        if stepper is not None:
            reset(stepper.schedule, inputs.data.heeded)
        if not _settle(inputs, run, stepper, number, time):
            return _FAULT, number, time
        for point, horizon in enumerate(inputs.output.times):
            while not should_stop(inputs.data.stopping_rule, number, time, run.state) and time < horizon:
                stop = min(horizon, status[0].next_switch) if len(status) else horizon
                time, good, leapt = _advance(inputs, run, stepper, status, number, time, stop)
                bursts += not leapt and has_exploded(inputs.data.growth, run.state)
                if not good or (stepper is not None and not _settle(inputs, run, stepper, number, time)):
                    return _FAULT, number, time
                if stopped(inputs.queue):
                    break
                for count in run.state:
                    if count >= MOST_PEOPLE or bursts > _MOST_BURSTS:
                        return _TOO_MANY, number, time
            record(inputs.output, inputs.queue, number, point, run.state, run.flows)
            if stepper is not None:
                record_values(stepper.schedule, inputs.output, number, point)
        number = take_run(inputs.queue)
    return _DONE, 0, 0.0


@inlined
def load_run(inputs: LeapInputs, run: Leaper, number: int) -> None:
    load_constants(inputs.data, number, run.program.constants)
    load_start(inputs.data, number, run.state)
    load_stream(inputs.data, number, run.stream)
    clear(run.flows)


@inlined
def _settle(inputs: LeapInputs, run: Leaper, stepper: Stepper | None, number: int, time: float) -> bool:
    """Carry out any events that are due, and work out the rates. Return whether all is well."""
    if stepper is not None:
        if not settle(stepper.schedule, time, run.state, run.stream, inputs.output, number):
            return False
        read_clock(stepper.schedule.status, run.program, time)
    return refresh(run.program, run.state, run.rates, 1)


@inlined
def _advance(
    inputs: LeapInputs, run: Leaper, stepper: Stepper | None, status: Records, number: int, time: float, horizon: float
) -> tuple[float, bool, bool]:
    """Take one leap or a burst of exact steps. Return the new time, whether all is well there, and whether it leapt."""
    if may_leap(run.statistics, run.state):
        leapt, length = _longest_leap_taken(run, stepper, status, time, horizon - time)
        if leapt:
            return after_leap(time, length, horizon), True, True
    if stepper is None:
        time, good = exact_steps(inputs, run, number, time, horizon)
        return time, good, False
    stepper.pace[0].time = time
    stepper.pace[0].wait = UNDRAWN
    outcome = take_steps(stepper, inputs.data.stopping_rule, inputs.output, number, horizon, _BURST)
    reached = horizon if outcome == REACHED else stepper.pace[0].time
    return reached, outcome != FAULT, False


@on_demand("leaps")
def _longest_leap_taken(
    run: Leaper, stepper: Stepper | None, status: Records, time: float, limit: float
) -> tuple[bool, float]:
    """Try ever shorter leaps, until exact steps would be quicker. Return whether one stood, and its length."""
    statistics = run.statistics
    while True:
        longest = longest_leap(statistics, run.program, run.changes, status, run.state, run.rates, time, limit, 1)
        if longest == 0.0:
            return False, 0.0
        limit = longest / 2
        last = rate_time(status, time + longest)
        if statistics.abruptness and not is_smooth_ahead(statistics, run.program, run.state, time, last):
            continue
        if (
            stepper is not None
            and stepper.schedule.timed
            and not time_is_gentle(statistics, stepper.bounds, run.state, run.rates, time, last)
        ):
            continue
        leapt, length = leap(run, status, time, longest, 1)
        if leapt:
            return True, length


@inlined
def after_leap(time: float, length: float, horizon: float) -> float:
    return horizon if length == horizon - time else min(time + length, horizon)


@inlined
def exact_steps(inputs: LeapInputs, run: Leaper, number: int, time: float, horizon: float) -> tuple[float, bool]:
    """Take a burst of them. Return the new time, and whether all is well there."""
    total = total_and_fault(run.rates, scale_of(run.program))[0]
    for _ in range(_BURST):
        time += exponential(run.stream) / total
        if time > horizon:  # Waiting times have no memory, so this one may be drawn again from the horizon.
            return horizon, True
        fire(run.changes, weighted(run.stream, run.rates, total), 1.0, run.state, run.flows, 1)
        if should_stop(inputs.data.stopping_rule, number, time, run.state):
            break
        evaluate(run.program, run.state, run.rates)
        total, fault = total_and_fault(run.rates, scale_of(run.program))
        if fault != NO_ROW:
            return time, False
    return time, True
