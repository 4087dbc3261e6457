"""`r0` and `next_generation`: how many new users one user brings, in a drug-free community."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.drug_free import Invasion, invasion_of
from peerflow.formats.model_file import ModelLike, load
from peerflow.model.arrays import Floats
from peerflow.model.model import slot_names
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import chain_of
from peerflow.runs.options import given
from peerflow.runs.provenance import provenance
from peerflow.runs.result import over_slots, slot_axes

if TYPE_CHECKING:
    import xarray


def r0(
    model: ModelLike, *, parameters: Mapping[str, Any] | None = None, initial: Mapping[str, Any] | None = None
) -> float:
    """Return the basic reproduction number: the spectral radius of the next-generation matrix.

    It is infinite if users recruit and never stop. A model with no drug-free equilibrium raises `ModelError`.
    An `initial` with no users chooses among drug-free states, such as one in which some have recovered.
    """
    return radius(generations(invasion_of(_staged(model, parameters, initial))))


def next_generation(
    model: ModelLike, *, parameters: Mapping[str, Any] | None = None, initial: Mapping[str, Any] | None = None
) -> "xarray.Dataset":
    """Return `r0` with what lies behind it.

    `matrix` holds how many people enter each `recruit` compartment, for one who enters each `recruiter` compartment.
    `drug_free` is the equilibrium at which it is taken. `attrs["formula"]` is R0 in the model's names, if it is short.
    """
    import xarray

    from peerflow.analysis.formula import formula_of

    setup, own = _staged(model, parameters, initial), load(model)
    invasion, model = invasion_of(setup), setup.model
    matrix, names = generations(invasion), np.array(slot_names(model))[invasion.carriers]
    variables = {
        "r0": radius(matrix),
        "matrix": (("recruit", "recruiter"), matrix),
        "drug_free": over_slots(model, invasion.state),
    }
    attrs = {"analysis": "next_generation"} | given(formula=formula_of(setup, invasion, radius(matrix)))
    attrs |= provenance(own, given(parameters=parameters, initial=initial))
    return xarray.Dataset(variables, {"recruit": names, "recruiter": names} | slot_axes(model), attrs)


def _staged(model: ModelLike, parameters: Mapping[str, Any] | None, initial: Mapping[str, Any] | None) -> Setup:
    setup = set_up(load(model), None, parameters, initial)
    return chain_of(setup.model).setup(setup)


def generations(invasion: Invasion) -> Floats:
    """Return the next-generation matrix, F / V."""
    gains, losses = invasion.gains_and_losses()
    if np.linalg.cond(losses) < 1e13:
        return gains @ np.linalg.inv(losses)
    # Some users never stop. Let them do so very slowly, and see which entries grow as they slow down further.
    pace = np.eye(len(losses)) * (abs(invasion.rates).max() or 1.0)
    slow, slower = (gains @ np.linalg.inv(losses + share * pace) for share in (1e-12, 1e-13))
    return np.where(slower > 2 * abs(slow), np.inf, slower)


def radius(matrix: Floats) -> float:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrix != 0, connection="strong")[1]
    within = np.where(labels == labels[:, None], matrix, 0.0)  # Only recruitment that comes round again counts.
    return float(abs(np.linalg.eigvals(within)).max()) if np.isfinite(within).all() else np.inf
