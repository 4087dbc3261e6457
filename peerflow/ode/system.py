"""The right-hand side of the ODE, and the checks on a solution.

A solver's vector holds the people in each slot and then, if flows are wanted, each row's cumulative flow.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import ROUNDING, Rates, compiled, evaluate, evaluate_at, scale_of
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.errors import ModelError
from peerflow.model.expressions.rounding import ROUNDING_SHARE
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.numerics.runge_kutta import RungeKuttaStages, explicit_step, new_stages
from peerflow.ode.filippov import NOISE, locked_flows, sliding_flows
from peerflow.ode.threshold_sides import (
    MOST_LEADERS,
    Thresholds,
    arrive,
    depart,
    find_leaders,
    has_thresholds,
    lie_on,
    new_thresholds,
    place,
    reset_thresholds,
)
from peerflow.runtime.batch import BatchData, load_constants, load_start
from peerflow.runtime.event_schedule import (
    FINE,
    NO_CLOCK,
    EventSchedule,
    as_it_stands,
    begin_event,
    between_switches,
    event_error,
    has_fault,
    look_ahead,
    new_event_schedule,
    read_clock,
    record_values,
    reset,
)
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, record

SOLVED, NOTED, STUCK, BAD_EVENT, _TOO_MANY_THRESHOLDS = range(-1, -6, -1)
"""The outcomes of a solver. Any of 0 or more is a row whose rate is bad."""
_EMPTIER = 1e-3
"""A flow that is as strong out of this share of a slot does not fade as it empties."""


class System(NamedTuple):
    rates: Rates
    changes: Changes
    thresholds: Thresholds | None
    status: Records
    """The event schedule's, which keeps the time between two switches."""
    slack: float
    """A rate may fall below 0 by this share of its own peak, which the solver's error could explain."""
    values: Floats
    """Each row's rate at the last evaluation, in the model's units."""
    peaks: Floats
    clipped: Floats
    """Working space, with an entry for each slot."""
    sunk: Flags
    """For each slot, whether it has been too small to hold."""


def new_system(
    setup: Setup, slack: float, bends: bool = True, thorough: bool = False
) -> tuple[System, EventSchedule | None]:
    """Unless `thorough`, a model gets thresholds and a schedule only if it needs them. None compiles to no code."""
    table = setup.table
    thresholds = None
    rates = compiled(table.flows, setup)
    triggers = table.events.triggers
    if thorough or has_thresholds(table, bends):
        thresholds, rates, triggers = new_thresholds(setup, bends)
    schedule = new_event_schedule(setup, rates, triggers) if thresholds or table.changing else None
    system = System(
        rates=rates,
        changes=table.changes,
        thresholds=thresholds,
        status=schedule.status if schedule else NO_CLOCK,
        slack=slack,
        values=private_zeros(table.rows),
        peaks=private_zeros(table.rows),
        clipped=private_zeros(table.slots),
        sunk=private_zeros(table.slots, np.bool_),
    )
    return system, schedule


def stages_for(output: Output) -> RungeKuttaStages:
    return new_stages(output.states.shape[2] + output.flows.shape[2])


@inlined
def begin(
    system: System, schedule: EventSchedule | None, batch_data: BatchData, run: int, vector: Floats, slope: Floats
) -> int:
    """Write a run's starting vector and its slope. Return what `restart` does."""
    clear(vector)
    clear(system.peaks)
    clear(system.sunk)
    load_constants(batch_data, run, system.rates.constants)
    load_start(batch_data, run, vector)
    if schedule is not None:
        reset(schedule, batch_data.heeded)
    return restart(system, system.thresholds, schedule, batch_data.begins, vector, slope, True)


@subroutine
def restart(
    system: System,
    thresholds: Thresholds | None,
    schedule: EventSchedule | None,
    time: float,
    vector: Floats,
    slope: Floats,
    at_start: bool,
) -> int:
    """Choose sides and carry out the events that are due, and write the slope after them. Return an outcome."""
    if thresholds is not None and at_start:
        reset_thresholds(thresholds, system.rates, time, vector)
    if thresholds is not None and not at_start:
        lie_on(thresholds, system.rates)
        arrive(thresholds, system.rates, between_switches(system.status, time), vector)
    happened = False
    while True:
        if thresholds is not None:
            place(thresholds, system.rates, time, vector)
        if schedule is not None:
            if begin_event(schedule, time, vector, None):
                copy(schedule.target, vector)
                happened = True
                continue
            if has_fault(schedule):
                return BAD_EVENT
            look_ahead(schedule, time, vector, happened)
            happened = False
        if thresholds is not None and not find_leaders(thresholds, system.rates, time, vector):
            return _TOO_MANY_THRESHOLDS
        derivative(system, time, vector, slope)
        if thresholds is None:
            return bad_row(system, vector)
        if at_start or not depart(thresholds, system.rates, time, vector):  # At the start, it stays on them.
            return bad_row(system, vector)


@inlined
def next_switch(system: System) -> float:
    return system.status[0].next_switch if len(system.status) else np.inf


@subroutine
def derivative(system: System, time: float, vector: Floats, out: Floats) -> bool:
    """Write the derivative, and return whether every rate is finite."""
    return inline_derivative(system, time, vector, out)


@inlined
def inline_derivative(system: System, time: float, vector: Floats, out: Floats) -> bool:
    """The same, for the hot loop. A call would copy the whole system."""
    read_clock(system.status, system.rates, time)
    slides = _read_flows(system, system.thresholds, vector)
    slots = len(system.clipped)
    scale = scale_of(system.rates)
    finite = True
    clear(out)
    for row, value in enumerate(system.values):
        finite &= abs(value) < np.inf
        for entry in range(system.changes.slots.shape[1]):
            out[system.changes.slots[row, entry]] += system.changes.amounts[row, entry] * value * scale
    for row in range(len(out) - slots):
        out[slots + row] = system.values[row] * scale
    if slides:
        _drop_noise(system, out)
    return finite


try_step = explicit_step(inline_derivative)


@inlined
def _read_flows(system: System, thresholds: Thresholds | None, vector: Floats) -> bool:
    """Write `system.values`, and return whether the solution is on a threshold."""
    if thresholds is None:
        evaluate(system.rates, vector, system.values)
        for value in system.values:
            if np.isnan(value):  # A solver may stray just below 0, where a root or a power has no value.
                _evaluate_clipped(system, vector)
                break
        return False
    if thresholds.status[0].leaders:
        sliding_flows(thresholds, system.rates, system.changes, vector, system.values)
        return True
    evaluate_at(system.rates, thresholds.flows, vector, system.values)
    is_plain = not thresholds.status[0].easing
    for value in system.values:
        is_plain &= abs(value) < np.inf
    if not is_plain:
        locked_flows(thresholds, system.rates, system.changes, vector, system.values)
    return False


@subroutine
def exact_derivative(system: System, time: float, vector: Floats, out: Floats) -> bool:
    """Do the same with compensated sums, so that what flows conserve cannot drift in a long step."""
    finite = derivative(system, time, vector, out)
    if _is_sliding(system.thresholds):
        return finite
    lost = system.clipped
    for slot in range(len(lost)):
        out[slot] = lost[slot] = 0.0
    for row, value in enumerate(system.values):
        for entry in range(system.changes.slots.shape[1]):
            slot = system.changes.slots[row, entry]
            term = system.changes.amounts[row, entry] * value
            total = out[slot] + term
            kept = total - out[slot]
            lost[slot] += (out[slot] - (total - kept)) + (term - kept)  # Knuth's two-sum.
            out[slot] = total
    for slot in range(len(lost)):
        out[slot] = (out[slot] + lost[slot]) * scale_of(system.rates)
    return finite


@inlined
def _is_sliding(thresholds: Thresholds | None) -> bool:
    if thresholds is None:
        return False
    return thresholds.status[0].leaders > 0


@on_demand("sliding along thresholds")
def _drop_noise(system: System, slope: Floats) -> None:
    """Make 0 of each entry in the last derivative whose flows balance but for rounding."""
    gross = system.clipped
    clear(gross)
    for row, value in enumerate(system.values):
        for entry in range(system.changes.slots.shape[1]):
            gross[system.changes.slots[row, entry]] += abs(system.changes.amounts[row, entry] * value)
    for slot in range(len(gross)):
        if abs(slope[slot]) <= NOISE * gross[slot] * scale_of(system.rates) < np.inf:
            slope[slot] = 0.0


@inlined
def ease_emptied_slots(system: System, time: float, vector: Floats, slope: Floats) -> bool:
    """Make flows fade that go on in full out of a slot that is all but empty. Return whether there are any.

    A shared capacity, such as `10 * U / (U + A)`, has no value once both have emptied, and no path can reach that.
    """
    return _ease(system, system.thresholds, time, vector, slope)


@subroutine
def _ease(system: System, thresholds: Thresholds | None, time: float, vector: Floats, slope: Floats) -> bool:
    if thresholds is None:
        return False
    status = thresholds.status[0]
    probe = system.clipped
    found = False
    read_clock(system.status, system.rates, time)
    for flows, share in ((thresholds.values[0], 1.0), (thresholds.values[1], _EMPTIER)):
        for slot in range(len(probe)):
            probe[slot] = vector[slot] if vector[slot] > status.nearly_empty else share * status.nearly_empty
        evaluate(system.rates, probe, flows)
    for row in range(len(system.values)):
        goes_on = thresholds.values[1, row] > thresholds.values[0, row] / 2
        if not goes_on:
            continue
        for entry in range(system.changes.slots.shape[1]):
            slot = system.changes.slots[row, entry]
            drains = system.changes.amounts[row, entry] < 0.0 and abs(vector[slot]) < status.nearly_empty
            if drains and not thresholds.eased[slot]:
                thresholds.eased[slot] = status.easing = found = True
    if found:
        derivative(system, time, vector, slope)
    return found


@inlined
def is_noteworthy(system: System) -> bool:
    """Tell whether the run that has just been solved may need a caution."""
    noteworthy = _strained(system.thresholds)
    for sunk in system.sunk:
        noteworthy |= sunk
    return noteworthy


@inlined
def _strained(thresholds: Thresholds | None) -> bool:
    if thresholds is None:
        return False
    return thresholds.status[0].coarse or thresholds.status[0].slack > ROUNDING_SHARE


@inlined
def bad_row(system: System, vector: Floats) -> int:
    """Return a row whose rate is negative or not finite, or `SOLVED`. The last derivative was at `vector`."""
    good = True
    for row, value in enumerate(system.values):
        system.peaks[row] = max(system.peaks[row], value)
        good &= 0.0 <= value < np.inf
    return SOLVED if good else _row_beyond_excuse(system, vector)


@subroutine
def _row_beyond_excuse(system: System, vector: Floats) -> int:
    _evaluate_clipped(system, vector)
    for row, value in enumerate(system.values):
        if not -system.slack * system.peaks[row] - ROUNDING <= value < np.inf:
            return row
    return SOLVED


@inlined
def _evaluate_clipped(system: System, vector: Floats) -> None:
    for slot in range(len(system.clipped)):
        system.clipped[slot] = 0.0 if vector[slot] < 0.0 else vector[slot]
    evaluate(system.rates, system.clipped, system.values)


@inlined
def record_vector(
    schedule: EventSchedule | None, output: Output, queue: Queue, run: int, point: int, vector: Floats
) -> None:
    record(output, queue, run, point, vector, vector[output.states.shape[2] :])
    if schedule is not None:
        record_values(schedule, output, run, point)


def fault_in(
    setup: Setup, system: System, schedule: EventSchedule | None, outcome: int, time: float, vector: Floats
) -> ModelError:
    state = vector[: setup.table.slots]
    if schedule:
        setup = as_it_stands(setup, schedule)
    if schedule and schedule.status["fault"][0] != FINE:
        return event_error(setup, schedule, time, state)
    if outcome >= 0:
        return setup.rate_error(outcome, system.values[outcome], time, state)
    cause = "Either the solution grows without bound, or a rate has no value here, or it jumps back and forth for ever."
    if outcome == _TOO_MANY_THRESHOLDS:
        cause = f"It is on more than {MOST_LEADERS:,} thresholds at once, counting each group."
    return ModelError(f"the ODE cannot be integrated further {setup.describe(time, state)}. {cause}")
