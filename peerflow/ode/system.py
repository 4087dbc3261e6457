"""The right-hand side of the ODE, and the checks on a solution.

A solver's vector holds the people in each slot and then, if flows are wanted, each row's cumulative flow.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.agenda import (
    FINE,
    NO_CLOCK,
    Agenda,
    as_it_stands,
    event_error,
    new_agenda,
    read_clock,
    record_values,
    reset,
    settle,
)
from peerflow.kernels.batch import Batch, Plan, load_constants, load_start
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.kernels.rates import ROUNDING, Rates, compiled, evaluate, scale_of
from peerflow.kernels.workers import Output, Queue, private, record
from peerflow.model.arrays import Floats, Records
from peerflow.model.errors import ModelError, warn
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup
from peerflow.model.table import Changes


class System(NamedTuple):
    rates: Rates
    changes: Changes
    status: Records
    """The agenda's, which keeps the time between two switches."""
    slack: float
    """A rate may fall below 0 by this share of its own peak, which the solver's error could explain."""
    values: Floats
    """Each row's rate at the last evaluation, in the model's units."""
    peaks: Floats
    clipped: Floats
    """A state with its negative entries raised to 0."""


def new_system(setup: Setup, slack: float) -> tuple[System, Agenda | None]:
    """Without time or events there is no agenda, and numba then compiles none of the code for one."""
    table, rates = setup.table, compiled(setup.table.flows, setup)
    arrays = private(table.rows), private(table.rows), private(table.slots)
    agenda = new_agenda(setup, rates) if table.changing else None
    return System(rates, table.changes, agenda.status if agenda else NO_CLOCK, slack, *arrays), agenda


@subroutine
def begin(
    system: System, agenda: Agenda | None, plan: Plan, output: Output, run: int, vector: Floats, slope: Floats
) -> int:
    """Write a run's starting vector and its slope. Return what `restart` does."""
    vector[:] = 0.0
    system.peaks[:] = 0.0
    load_constants(plan, run, system.rates.constants)
    load_start(plan, run, vector)
    if agenda is not None:
        reset(agenda)
    return restart(system, agenda, output, 0.0, vector, slope)


@subroutine
def restart(system: System, agenda: Agenda | None, output: Output, time: float, vector: Floats, slope: Floats) -> int:
    """Carry out the events that are due, and write the slope after them. Return a row with a fault, or -1."""
    if agenda is not None and not settle(agenda, time, vector, agenda.no_stream, output, 0):
        return 0
    derivative(system, time, vector, slope)
    return bad_row(system, vector)


@inlined
def next_switch(system: System) -> float:
    return system.status[0].next_switch if len(system.status) else np.inf


@subroutine
def derivative(system: System, time: float, vector: Floats, out: Floats) -> bool:
    """Write the derivative, and return whether every rate is finite."""
    read_clock(system.status, system.rates, time)
    evaluate(system.rates, vector, system.values)
    for value in system.values:
        if value != value:  # A solver may stray just below 0, where a root or a power has no value.
            _evaluate_clipped(system, vector)
            break
    slots, scale, finite = len(system.clipped), scale_of(system.rates), True
    out[:] = 0.0
    for row, value in enumerate(system.values):
        finite &= abs(value) < np.inf
        for entry in range(system.changes.slots.shape[1]):
            out[system.changes.slots[row, entry]] += system.changes.amounts[row, entry] * value * scale
    for row in range(len(out) - slots):
        out[slots + row] = system.values[row] * scale
    return finite


@subroutine
def bad_row(system: System, vector: Floats) -> int:
    """Return a row whose rate is negative or not finite, or -1. The last derivative must have been at `vector`."""
    good = True
    for row, value in enumerate(system.values):
        system.peaks[row] = max(system.peaks[row], value)
        good &= 0.0 <= value < np.inf
    if good:
        return -1
    _evaluate_clipped(system, vector)
    for row, value in enumerate(system.values):
        if not -system.slack * system.peaks[row] - ROUNDING <= value < np.inf:
            return row
    return -1


@inlined
def _evaluate_clipped(system: System, vector: Floats) -> None:
    for slot in range(len(system.clipped)):
        system.clipped[slot] = 0.0 if vector[slot] < 0.0 else vector[slot]
    evaluate(system.rates, system.clipped, system.values)


@inlined
def record_vector(agenda: Agenda | None, output: Output, queue: Queue, run: int, point: int, vector: Floats) -> None:
    record(output, queue, run, point, vector, vector[output.states.shape[2] :])
    if agenda is not None:
        record_values(agenda, output, run, point)


def fault_in(setup: Setup, system: System, agenda: Agenda | None, row: int, time: float, vector: Floats) -> ModelError:
    setup, state = as_it_stands(setup, agenda) if agenda else setup, vector[: setup.table.slots]
    if agenda and agenda.status["fault"][0] != FINE:
        return event_error(setup, agenda, time, state)
    return setup.rate_error(row, system.values[row], time, state)


def warn_if_negative(batch: Batch, output: Output, noise: float) -> None:
    """Warn if a compartment falls below 0 by more than `noise`, a share of the largest count."""
    states, scales = output.states, np.repeat(batch.plan.scales, len(batch.plan.parameters))
    lowest = -noise * np.maximum(states.max(axis=(1, 2)), scales)
    for run in np.flatnonzero(states.min(axis=(1, 2)) < lowest)[:1]:
        (point, slot), setup = np.argwhere(states[run] < lowest[run])[0], batch.setup_of(run)
        warn(
            f"{slot_names(setup.model)[slot]} is negative ({states[run, point, slot]:.3g}) at time "
            f"{output.times[point]:.6g}{f' (where {setup.case})' if setup.case else ''}. "
            "Check that each flow out of it falls to 0 as it empties."
        )
