"""What a reader must be told about a solution."""

import numpy as np

from peerflow.model.arrays import Flags
from peerflow.model.errors import warn
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup
from peerflow.numerics.runge_kutta import SMALLEST
from peerflow.ode.system import System
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import Output

_TOLD_SLACK = 1e-12
_SEED = 1e-200
_LOOKS = 16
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
        slots = np.flatnonzero(sunk & (state == 0))
        if not len(slots):
            continue
        parameters[table.events.parameters] = output.values[run, point].reshape(-1, table.groups)
        seeded = state + _SEED * (slots[:, None] == np.arange(len(state)))
        shaped = np.vstack([state, seeded]).reshape(-1, *setup.start.shape)
        flows = table.evaluate(table.flows, shaped, parameters, setup.scale, times[point]).reshape(len(shaped), -1)
        changes = ((table.changes.slots[:-1] == slots[:, None, None]) * table.changes.amounts[:-1]).sum(axis=2)
        growth = np.nan_to_num(changes @ (flows[1:] - flows[0]).T * setup.scale / _SEED, posinf=0, neginf=0)
        rates, shapes = np.linalg.eig(growth)
        if rates.real.max() * times[-1] > _LEAST_REGROWTH:
            return slot_names(setup.model)[slots[abs(shapes[:, rates.real.argmax()]).argmax()]]
    return ""
