"""`r0` and `next_generation`: how many new users one user brings, in a drug-free community."""

from typing import TYPE_CHECKING, Unpack

import numpy as np

from peerflow.analysis.equilibria.drug_free import (
    Invasion,
    drug_free_state,
    invasion_from,
    invasion_of,
    starts_without_use,
)
from peerflow.analysis.equilibria.movement_notes import notes_on_emptied_groups, notes_on_slow_movement
from peerflow.analysis.equilibria.sparse_r0 import NotMonotone, sparse_r0
from peerflow.formats.models.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, warn
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.ode.sparse_jacobian import needs_sparse_algebra
from peerflow.ode.vector_field import VectorField, fits_dense_algebra
from peerflow.results.datasets import annotated, over_slots, slot_axes
from peerflow.results.provenance import provenance
from peerflow.runtime.held_rules import with_steady_rules
from peerflow.simulation.arguments.options import HeldOptions, ValueOptions, given, picked
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import Timed, in_model_time

if TYPE_CHECKING:
    import xarray

_LEAK = 1e-100
"""As a share of the slowest rate."""
_SAME = 1e-6
_MOST_SHOWN = 12
_MOST_USING = 2_000


class R0Options(ValueOptions, HeldOptions, total=False):
    pass


@takes_options()
def r0(model: ModelLike, **options: Unpack[R0Options]) -> float:
    """Return the basic reproduction number: the spectral radius of the next-generation matrix.

    It is infinite if users recruit and never stop. A model with no drug-free equilibrium raises `ModelError`.
    An `initial` with no users chooses among drug-free states, such as one in which some have recovered.
    Where that choice matters and is left open, a warning says which was taken.
    For a model whose rules change, `at` is the time whose rules are held constant.
    """
    timed = in_model_time(model, options)
    setup = _staged(timed)
    value, state = r0_and_state(setup)
    for note in notes_on_r0(setup, value, state):
        warn(note)
    return value


@takes_options()
def next_generation(model: ModelLike, **options: Unpack[R0Options]) -> "xarray.Dataset":
    """Return `r0` with its next-generation matrix and the drug-free equilibrium.

    `matrix` holds how many people enter each `recruit` compartment, for one who enters each `recruiter` compartment.
    `drug_free` is the equilibrium at which it is taken. `attrs["formula"]` is R0 in the model's names, if it is short.
    """
    import xarray

    from peerflow.analysis.equilibria.r0_formula import formula_of

    timed = in_model_time(model, options)
    setup = _staged(timed)
    if (using := int(using_slots(setup.model).sum())) > _MOST_USING:
        raise ModelError(
            f"the next-generation matrix would have at least {using:,} rows, and can have about {_MOST_USING:,}. Use "
            "fewer groups, or r0, which needs no such matrix."
        )
    invasion = invasion_of(setup)
    model = setup.model
    matrix = next_generation_matrix(invasion)
    names = np.array(slot_names(model))[invasion.carriers]
    variables = {
        "r0": spectral_radius(matrix),
        "matrix": (("recruit", "recruiter"), matrix),
        "drug_free": over_slots(model, invasion.state),
    }
    attrs = {"analysis": "next_generation"} | given(formula=formula_of(setup, invasion, spectral_radius(matrix)))
    attrs |= provenance(timed.model, timed.options)
    result = xarray.Dataset(variables, {"recruit": names, "recruiter": names} | slot_axes(model), attrs)
    return annotated(result, [*timed.notes, *notes_on_r0(setup, spectral_radius(matrix), invasion.state)])


def _staged(timed: Timed) -> Setup:
    setup = set_up(timed.model, **picked(timed.options, ValueOptions))
    setup = with_steady_rules(setup, timed.options.get("at"), "R0")
    return staging_of(setup.model).setup(setup)


def r0_and_state(setup: Setup, start: Floats | None = None) -> tuple[float, Floats]:
    """Return R0 and its drug-free equilibrium, which is reached from a `start` without users or from the setup's."""
    field = VectorField(setup)
    start = starts_without_use(setup, field)[0] if start is None else start
    if needs_sparse_algebra(setup.table):
        state = drug_free_state(setup, field, start)
        try:
            return sparse_r0(setup, state), state
        except NotMonotone:
            if not fits_dense_algebra(setup.table):
                raise
    invasion = invasion_from(setup, field, start)
    return spectral_radius(next_generation_matrix(invasion)), invasion.state


def next_generation_matrix(invasion: Invasion) -> Floats:
    """Return the next-generation matrix, F / V."""
    gains, losses, exits = invasion.gains_and_losses()
    # Some users may never stop. Let all do so very slowly, and see which entries grow as they slow down further.
    leak = _LEAK * abs(invasion.rates[invasion.rates != 0]).min(initial=1.0)
    slow, slower = (gains @ _stays(losses, exits + extra) for extra in (leak, leak / 10))
    return np.where(slower > 2 * abs(slow), np.inf, np.where(abs(slower) < abs(slow) / 2, 0.0, slower))


def _stays(losses: Floats, exits: Floats) -> Floats:
    """Return the inverse of V, given its column sums. Nothing is subtracted, so the rates can be of any sizes.

    This is the elimination of Grassmann, Taksar and Heyman (1985).
    """
    moves = -losses
    exits = exits.copy()
    stays = np.eye(len(exits))
    totals = np.empty(len(exits))
    for slot in range(len(exits)):
        later = slice(slot + 1, None)
        totals[slot] = exits[slot] + moves[later, slot].sum()
        chances = moves[later, slot] / totals[slot]
        moves[later, later] += np.outer(chances, moves[slot, later])
        exits[later] += exits[slot] / totals[slot] * moves[slot, later]
        stays[later] += np.outer(chances, stays[slot])
    for slot in reversed(range(len(exits))):
        stays[slot] = (stays[slot] + moves[slot, slot + 1 :] @ stays[slot + 1 :]) / totals[slot]
    return stays


def notes_on_r0(setup: Setup, value: float, state: Floats) -> list[str]:
    """Return those on the drug-free `state` at which it was found."""
    of_movement = notes_on_emptied_groups(setup, state) + notes_on_slow_movement(setup, state)
    return _notes_on_choice(setup, value, state) + of_movement


def _notes_on_choice(setup: Setup, value: float, state: Floats) -> list[str]:
    """Return a note if another drug-free state, which the start could as well stand for, has another R0."""
    field = VectorField(setup)
    first, *starts = starts_without_use(setup, field)
    for start in (start for start in starts if not np.allclose(start, first, rtol=_SAME, atol=0)):
        try:
            other = r0_and_state(setup, start)[0]
        except ModelError:
            continue
        if not np.isclose(other, value, rtol=_SAME, atol=0):
            counts = zip(slot_names(setup.model), state, strict=True)
            filled = [f"{name} = {count:.6g}" for name, count in counts if count] or ["every compartment empty"]
            shown = ", ".join(filled[:_MOST_SHOWN])
            if len(filled) > _MOST_SHOWN:
                shown += ", and more"
            return [
                f"The drug-free equilibrium is not unique. R0 is {value:.6g} at the one that was used, which has "
                f"{shown}; at another it is {other:.6g}. To choose, give starting values with no users, in initial."
            ]
    return []


def spectral_radius(matrix: Floats) -> float:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrix != 0, connection="strong")[1]
    within = np.where(labels == labels[:, None], matrix, 0.0)  # Only recruitment that comes round again counts.
    return float(abs(np.linalg.eigvals(within)).max()) if np.isfinite(within).all() else np.inf
