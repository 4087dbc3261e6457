"""What a reader must be told about a solution."""

from collections.abc import Callable
from functools import partial

import numpy as np

from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import warn
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.numerics.runge_kutta import SMALLEST
from peerflow.ode.system import System
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import Output

_TOLD_SLACK = 1e-12
_SEED = 1e-200
_LOOKS = 16
_MOST_SEEDED = 64
_LEAST_REGROWTH = 500.0
"""In powers of e. With less, a count that has sunk could not come back to matter."""


def cautions_on(setup: Setup, system: System, output: Output, run: int) -> dict[str, str]:
    """Return a message of each kind that holds for the run that the system has just solved."""
    found = {}
    if system.sunk.any() and (regrowing := _regrowing(setup, system.sunk, output, run)):
        found["sunk"] = (
            f"{regrowing} falls below {SMALLEST:g}, the smallest value that the ODE solver can represent, and counts "
            "as 0 from then on. Later it would grow again, so its return may be missing. A real community would have "
            "lost it for good."
        )
    status = system.thresholds.status[0] if system.thresholds else None
    if status is not None and status["slack"] > _TOLD_SLACK:
        found["slack"] = (
            "the ODE crosses a threshold back and forth ever faster. To finish, it lets the threshold be passed by a "
            f"share of {status['slack']:.0e}, so counts may be off by up to about {status['slack'] ** (1 / 3):.0e} of "
            "the population. Smooth the jump, or use a stochastic method."
        )
    if status is not None and status["coarse"]:
        found["coarse"] = (
            'a rate changes too sharply for this step, which may pass over a pulse. Use a shorter step, or "ode".'
        )
    return {kind: message + _where(setup) for kind, message in found.items()}


def settle_negatives(batch: Batch, output: Output, noise: float) -> None:
    """Warn if a compartment falls below 0 by more than `noise`, a share of the largest count. Make any less 0."""
    states = output.states
    scales = np.repeat(batch.data.scales, len(batch.data.parameters) * batch.data.repeats)
    least = states.min(axis=(1, 2))
    if least.min() >= 0:
        return
    suspects = np.flatnonzero(least < -noise * scales)
    lowest = np.full(len(states), -np.inf)
    lowest[suspects] = -noise * np.maximum(states[suspects].max(axis=(1, 2)), scales[suspects])
    overdrawn = np.flatnonzero(least < lowest)
    kept = states[overdrawn]
    np.maximum(states, 0, out=states)
    states[overdrawn] = kept
    if len(overdrawn):
        run = overdrawn[0]
        point, slot = np.argwhere(states[run] < lowest[run])[0]
        setup = batch.setup_of(run)
        warn(
            f"{slot_names(setup.model)[slot]} is negative ({states[run, point, slot]:.3g}) at time "
            f"{output.times[point]:.6g}{_where(setup)}. Check that each flow out of it falls to 0 as it empties."
        )


def _where(setup: Setup) -> str:
    return f" (where {setup.case})" if setup.case else ""


def _regrowing(setup: Setup, sunk: Flags, output: Output, run: int) -> str:
    """Return the name of a slot that has sunk to 0, and would later grow from any seed; or "" if none would."""
    table = setup.table
    times = output.times
    parameters = setup.parameters.copy()
    for point in np.unique(np.linspace(0, len(times) - 1, _LOOKS).astype(int)):
        state = output.states[run, point]
        slots: Ints = np.flatnonzero(sunk & (state == 0))
        if not len(slots):
            continue
        parameters[table.events.parameters] = output.values[run, point].reshape(-1, table.groups)
        flows_at = partial(_flows_at, setup, parameters, float(times[point]))
        if len(slots) > _MOST_SEEDED:
            slots = _quickest(setup, flows_at, state, slots)
        before = flows_at(state)
        rises = [flows_at(state + _SEED * (np.arange(len(state)) == slot)) - before for slot in slots]
        growth = np.array([_net_change(table, rise)[slots] for rise in rises]).T
        growth = np.nan_to_num(growth * setup.scale / _SEED, posinf=0, neginf=0)
        rates, shapes = np.linalg.eig(growth)
        if rates.real.max() * times[-1] > _LEAST_REGROWTH:
            return slot_names(setup.model)[slots[abs(shapes[:, rates.real.argmax()]).argmax()]]
    return ""


def _flows_at(setup: Setup, parameters: Floats, time: float, state: Floats) -> Floats:
    table = setup.table
    return table.evaluate(table.flows, state.reshape(setup.start.shape), parameters, setup.scale, time).ravel()


def _net_change(table: TransitionTable, flows: Floats) -> Floats:
    slots, amounts = table.changes
    terms = amounts[:-1] * np.nan_to_num(flows)[:, None]
    return np.bincount(slots[:-1].ravel(), terms.ravel(), table.slots).astype(float)


def _quickest(setup: Setup, flows_at: Callable[[Floats], Floats], state: Floats, slots: Ints) -> Ints:
    """Return as many of some slots as can be seeded one by one: those of the groups that grow most when all are."""
    seeded = state.copy()
    seeded[slots] = _SEED
    groups = slots % setup.table.groups
    growth = np.bincount(groups, _net_change(setup.table, flows_at(seeded) - flows_at(state))[slots])
    return slots[np.lexsort((groups, -growth[groups]))[:_MOST_SEEDED]]
