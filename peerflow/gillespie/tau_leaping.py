"""Adaptive tau-leaping of weak order 2, which turns exact where counts are small.

A leap is Anderson and Mattingly's (2011) trapezoidal rule: half a step at the present rates, then half a step at
`2 * new rate - old rate`. Critical rows, which change a small count, never leap. They fire one at a time, and each
ends a leap (Cao, Gillespie and Petzold 2005). Where a leap would hold few events, all rows take exact steps.
So they do near a threshold in a rate or a condition, which a leap may not pass; and no leap passes a switch.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.direct import FAULT, REACHED, UNDRAWN, Stepper, new_stepper, take_steps
from peerflow.gillespie.tau_selection import (
    Survey,
    abruptness_of,
    is_smooth_ahead,
    longest_leap,
    new_survey,
    time_is_gentle,
    was_smooth,
)
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.rates import Rates, compiled, evaluate, first_bad_rate, scale_of, shared_by, total_and_fault
from peerflow.jit.references import by_references
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NO_ROW, NO_RUN
from peerflow.model.setup import MOST_PEOPLE
from peerflow.model.transition_table import Changes
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import (
    NO_CLOCK,
    between_switches,
    fault_in,
    read_clock,
    record_values,
    reset,
    settle,
)
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.output import Output
from peerflow.runtime.poisson import poisson
from peerflow.runtime.stopping_rule import should_stop
from peerflow.runtime.streams import exponential, weighted
from peerflow.runtime.workers import Queue, record, share_runs, stopped, take_run

_WORTH_LEAPING = 20.0
"""A leap costs about as much as this many exact steps."""
_BURST = 100
"""How many exact steps are taken before a leap is considered again."""
_MOST_BURSTS = 500_000
"""Once a population has exploded. A small count that it keeps changing leaves no room for leaps."""
_DONE, _FAULT, _TOO_MANY = range(3)


class _LeapInputs(NamedTuple):
    rates: Rates
    changes: Changes
    data: BatchData
    output: Output
    queue: Queue


class _Run(NamedTuple):
    state: Floats
    flows: Floats
    rates: Floats
    """Of each row, in `state`."""
    stream: Ints
    status: Records
    """The event schedule's, if there is one."""
    trial: Floats
    """The state during a leap that may yet be turned down."""
    trial_rates: Floats
    fired: Floats
    """How often each row has fired in that leap."""


def simulate_tau_leaping(batch: Batch, output: Output, threads: int) -> None:
    """Fill `output` with tau-leaping runs."""
    setup = batch.setups[0]
    table = batch.setups[0].table

    def work(queue: Queue) -> None:
        rates = shared_by([table.propensities, abruptness_of(table)], setup)
        inputs = _LeapInputs(rates, table.changes, batch.data, output, queue)
        stepper = None
        state = private_zeros(table.slots)
        flows = private_zeros(table.rows)
        stream = private_zeros(4, np.uint64)
        if table.changing:  # Otherwise numba compiles none of the code for time and events.
            stepper = new_stepper(setup, compiled(table.guarded_flows, setup)._replace(constants=rates.constants))
            state = stepper.state
            flows = stepper.flows
            stream = stepper.stream
        run = _Run(
            state=state,
            flows=flows,
            rates=private_zeros(table.rows),
            stream=stream,
            status=stepper.schedule.status if stepper else NO_CLOCK,
            trial=private_zeros(table.slots),
            trial_rates=private_zeros(table.rows),
            fired=private_zeros(table.rows),
        )
        survey = new_survey(table, batch.data.stopping_rule.slots)
        outcome, number, time = _work_through(*by_references(inputs, run, survey, stepper))
        if outcome == _FAULT and stepper:
            raise fault_in(stepper.schedule, batch.setup_of(number), time, run.state)
        if outcome == _FAULT:
            raise first_bad_rate(table.propensities, batch.setup_of(number), time, run.state)
        if outcome == _TOO_MANY:
            raise explosion(batch.setup_of(number), time, run.state, leaping=True)

    share_runs("tau", work, output, threads)


@large_kernel('the method "tau"')
def _work_through(inputs: _LeapInputs, run: _Run, survey: Survey, stepper: Stepper | None) -> tuple[int, int, float]:
    """Return `_DONE`; or a fault, with its run and its time."""
    number = take_run(inputs.queue)
    while number != NO_RUN:
        load_constants(inputs.data, number, inputs.rates.constants)
        load_start(inputs.data, number, run.state)
        load_stream(inputs.data, number, run.stream)
        clear(run.flows)
        time = 0.0
        bursts = 0
        if stepper is not None:
            reset(stepper.schedule)
        if not _settle(inputs, run, stepper, number, time):
            return _FAULT, number, time
        for point, horizon in enumerate(inputs.output.times):
            while not should_stop(inputs.data.stopping_rule, number, time, run.state) and time < horizon:
                stop = min(horizon, run.status[0].next_switch) if len(run.status) else horizon
                time, good, leapt = _advance(inputs, run, survey, stepper, number, time, stop)
                bursts += not leapt and has_exploded(inputs.data.growth, run.state)
                if not good or (len(run.status) and not _settle(inputs, run, stepper, number, time)):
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
def _settle(inputs: _LeapInputs, run: _Run, stepper: Stepper | None, number: int, time: float) -> bool:
    """Carry out any events that are due, and work out the rates. Return whether all is well."""
    if stepper is not None and not settle(stepper.schedule, time, run.state, run.stream, inputs.output, number):
        return False
    read_clock(run.status, inputs.rates, time)
    return _refresh(inputs, run.state, run.rates)


@inlined
def _advance(
    inputs: _LeapInputs, run: _Run, survey: Survey, stepper: Stepper | None, number: int, time: float, horizon: float
) -> tuple[float, bool, bool]:
    """Take one leap or a burst of exact steps. Return the new time, whether all is well there, and whether it leapt."""
    limit = horizon - time
    while True:
        length = longest_leap(
            survey, inputs.rates, inputs.changes, run.status, run.state, run.rates, time, limit, _WORTH_LEAPING
        )
        if length == 0.0:
            if stepper is None:
                time, good = _exact_steps(inputs, run, number, time, horizon)
                return time, good, False
            stepper.pace[0].time = time
            stepper.pace[0].wait = UNDRAWN
            outcome = take_steps(stepper, inputs.data.stopping_rule, inputs.output, number, horizon, _BURST)
            reached = horizon if outcome == REACHED else stepper.pace[0].time
            return reached, outcome != FAULT, False
        limit = length / 2
        last = _rate_time(run, time + length)
        if survey.abruptness and not is_smooth_ahead(survey, inputs.rates, run.state, time, last):
            continue
        if (
            stepper is not None
            and stepper.schedule.timed
            and not time_is_gentle(survey, stepper.bounds, run.state, run.rates, time, last)
        ):
            continue
        wait = _wait_for_critical(run, survey, length)
        if _leap(inputs, run, survey, time, min(wait, length), wait < length):
            length = min(wait, length)
            reached = horizon if length == horizon - time else min(time + length, horizon)
            return reached, True, True


@inlined
def _rate_time(run: _Run, time: float) -> float:
    return between_switches(run.status, time) if len(run.status) else time


@inlined
def _wait_for_critical(run: _Run, survey: Survey, length: float) -> float:
    """Return the time until a critical row fires, while their hazard moves in a straight line over a leap."""
    first = last = 0.0
    for row in range(len(run.rates)):
        if survey.critical[row]:
            first += run.rates[row]
            last += survey.expected_rates[row]
    needed = exponential(run.stream)
    if needed >= length * (first + last) / 2:
        return np.inf
    return 2 * needed / (first + math.sqrt(first * first + 2 * needed * (last - first) / length))


@inlined
def _leap(inputs: _LeapInputs, run: _Run, survey: Survey, time: float, length: float, ends_in_critical: bool) -> bool:
    """Leap, unless that would reach a negative count or a bad rate, or pass a threshold. Return whether it did."""
    copy(run.state, run.trial)
    copy(run.rates, run.trial_rates)
    clear(run.fired)
    for half in range(2):
        for row in range(len(run.rates)):
            if not survey.critical[row]:
                count = poisson(run.stream, (2 * run.trial_rates[row] - run.rates[row]) * length / 2)
                _fire(inputs.changes, row, count, run.trial, run.fired)
        now = time + (half + 1) * length / 2
        read_clock(run.status, inputs.rates, now)
        if not _refresh(inputs, run.trial, run.trial_rates):
            return False
        if survey.abruptness and not was_smooth(survey, inputs.rates, run.state, run.trial, time, _rate_time(run, now)):
            return False
    if ends_in_critical:
        total = 0.0
        for row in range(len(run.rates)):
            run.trial_rates[row] *= survey.critical[row]
            total += run.trial_rates[row]
        if total > 0.0:
            _fire(inputs.changes, weighted(run.stream, run.trial_rates, total), 1.0, run.trial, run.fired)
        if not _refresh(inputs, run.trial, run.trial_rates):
            return False
    copy(run.trial, run.state)
    copy(run.trial_rates, run.rates)
    for row in range(len(run.rates)):
        run.flows[row] += run.fired[row]
    return True


@inlined
def _exact_steps(inputs: _LeapInputs, run: _Run, number: int, time: float, horizon: float) -> tuple[float, bool]:
    total = total_and_fault(run.rates, scale_of(inputs.rates))[0]
    for _ in range(_BURST):
        time += exponential(run.stream) / total
        if time > horizon:  # Waiting times have no memory, so this one may be drawn again from the horizon.
            return horizon, True
        _fire(inputs.changes, weighted(run.stream, run.rates, total), 1.0, run.state, run.flows)
        if should_stop(inputs.data.stopping_rule, number, time, run.state):
            break
        evaluate(inputs.rates, run.state, run.rates)
        total, fault = total_and_fault(run.rates, scale_of(inputs.rates))
        if fault != NO_ROW:
            return time, False
    return time, True


@inlined
def _fire(changes: Changes, row: int, count: float, state: Floats, flows: Floats) -> None:
    for entry in range(changes.slots.shape[1]):
        state[changes.slots[row, entry]] += count * changes.amounts[row, entry]
    flows[row] += count


@subroutine
def _refresh(inputs: _LeapInputs, state: Floats, rates: Floats) -> bool:
    """Work out the rates in a state. Return False if a count is negative or a rate is bad."""
    for count in state:
        if count < 0.0:
            return False
    evaluate(inputs.rates, state, rates)
    _, fault = total_and_fault(rates, scale_of(inputs.rates))
    return fault == NO_ROW
