"""The right-hand side of the ODE, and the checks on a solution.

A solver's vector holds the people in each slot and then, if flows are wanted, each row's cumulative flow.
"""

from typing import NamedTuple

import numpy as np

from peerflow.kernels.batch import Batch, Plan, load_constants, load_start, set_index
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.kernels.rates import ROUNDING, Rates, compiled, evaluate, scale_of, set_time
from peerflow.kernels.workers import Output, Queue, private, record
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, warn
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup
from peerflow.model.switches import switch_times
from peerflow.model.table import Changes
from peerflow.ode.clock import Clock, new_clock, next_switch, reading, wind


class System(NamedTuple):
    rates: Rates
    changes: Changes
    clock: Clock
    slack: float
    """A rate may fall below 0 by this share of its own peak, which the solver's error could explain."""
    values: Floats
    """Each row's rate at the last evaluation, in the model's units."""
    peaks: Floats
    clipped: Floats
    """A state with its negative entries raised to 0."""


def switches_of(batch: Batch, end: float) -> Floats:
    setup, sets = batch.setups[0], batch.plan.parameters
    return switch_times(setup.table.flows, sets.reshape(len(sets), *setup.parameters.shape), setup.table.mixing, end)


def new_system(setup: Setup, slack: float, switches: Floats, end: float) -> System:
    table = setup.table
    arrays = private(table.rows), private(table.rows), private(table.slots)
    return System(compiled(table.flows, setup), table.changes, new_clock(switches, end), slack, *arrays)


@subroutine
def begin(system: System, plan: Plan, run: int, vector: Floats, slope: Floats) -> int:
    """Write a run's starting vector and its slope. Return a row whose rate is bad there, or -1."""
    vector[:] = 0.0
    system.peaks[:] = 0.0
    load_constants(plan, run, system.rates.constants)
    load_start(plan, run, vector)
    wind(system.clock, set_index(plan, run))
    derivative(system, 0.0, vector, slope)
    return bad_row(system, vector)


@subroutine
def pass_switch(system: System, vector: Floats, slope: Floats) -> int:
    """Write the slope just after the switch that has been reached. Return a row whose rate is bad there, or -1."""
    time = next_switch(system.clock)
    system.clock.place[1] += 1
    derivative(system, time, vector, slope)
    return bad_row(system, vector)


@subroutine
def derivative(system: System, time: float, vector: Floats, out: Floats) -> bool:
    """Write the derivative, and return whether every rate is finite."""
    set_time(system.rates, reading(system.clock, time))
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
def record_vector(output: Output, queue: Queue, run: int, point: int, vector: Floats) -> None:
    record(output, queue, run, point, vector, vector[output.states.shape[2] :])


def rate_error(setup: Setup, system: System, row: int, time: float, vector: Floats) -> ModelError:
    return setup.rate_error(row, system.values[row], time, vector[: setup.table.slots])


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
