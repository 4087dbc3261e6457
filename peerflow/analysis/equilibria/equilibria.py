"""`equilibria`: the ODE's equilibria, and their stability."""

from typing import TYPE_CHECKING, Unpack

import numpy as np

from peerflow.analysis.equilibria.movement_notes import notes_on_emptied_groups
from peerflow.analysis.equilibria.root_search import EquilibriumEquations, Root, search, stability_of
from peerflow.formats.models.model_file import ModelLike
from peerflow.model.errors import info
from peerflow.model.expressions.thresholds import locked
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.results.datasets import annotated, by_compartment, refuse_names
from peerflow.results.provenance import provenance
from peerflow.runtime.held_rules import with_steady_rules
from peerflow.simulation.arguments.options import HeldOptions, StartOptions, picked
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import in_model_time

if TYPE_CHECKING:
    import xarray

_NAMES = ("equilibrium", "stable", "stability", "growth_rate", "continuum")


class EquilibriaOptions(StartOptions, HeldOptions, total=False):
    pass


@takes_options()
def equilibria(model: ModelLike, **options: Unpack[EquilibriaOptions]) -> "xarray.Dataset":
    """Return the ODE's non-negative equilibria, with conserved totals held at their starting values.

    The result has each compartment over `equilibrium`, fewest users first, and:

    - `stable`: whether every small perturbation decays;
    - `stability`: "stable", "unstable", or "neutral" if none grows but some may stay;
    - `growth_rate`: that of the fastest-growing perturbation, other than a neutral one;
    - `continuum`: whether the point is one of a line or surface of equilibria, which is shown by its ends and a point
      inside. `attrs["notes"]` says so too.

    A compartment that is only a cumulative count has no equilibrium, and is NaN. For a model whose rules change, `at`
    is the time whose rules are held constant.
    """
    import xarray

    model, checked, _, _, notes = in_model_time(model, options)
    refuse_names(model, [*_NAMES, "group"] if model.groups else _NAMES, ["compartments"])
    own = with_steady_rules(set_up(model, **picked(checked, StartOptions)), checked.get("at"), "an equilibrium")
    staging = staging_of(own.model)
    setup = staging.setup(own)
    setup.check_rates()
    equations = EquilibriumEquations(setup)
    found, complete = search(equations) if equations.kept.any() else ([], True)
    states = np.full((len(found), setup.table.slots), np.nan)
    states[:, equations.kept] = np.reshape(
        [root.point * setup.scale for root in found], (len(found), len(equations.start))
    )
    shaped = staging.fold(states).reshape(-1, *own.start.shape)
    users = np.nansum(shaped[:, [name in model.using for name in model.compartments]], axis=(1, 2))
    order = np.lexsort((*-np.nan_to_num(states.T[::-1]), users))
    found = [found[index] for index in order]
    verdicts = [stability_of(equations, equilibrium) for equilibrium in found]

    variables = by_compartment(own, ("equilibrium",), shaped[order]) | {
        "stable": ("equilibrium", np.array([word == "stable" for word, _ in verdicts], bool)),
        "stability": ("equilibrium", np.array([word for word, _ in verdicts], str)),
        "growth_rate": ("equilibrium", np.array([rate for _, rate in verdicts], float)),
        "continuum": ("equilibrium", np.array([root.continuum for root in found], bool)),
    }
    coordinates = {"equilibrium": np.arange(len(found))} | ({"group": list(model.groups)} if model.groups else {})
    attrs = provenance(model, checked)
    result = xarray.Dataset(variables, coordinates, {"analysis": "equilibria"} | attrs)
    return annotated(result, notes + _notes(setup, equations, found, complete) + notes_on_emptied_groups(setup, states))


def _notes(setup: Setup, equations: EquilibriumEquations, found: list[Root], complete: bool) -> list[str]:
    tallies = np.array(list(setup.model.compartments))[~equations.kept.reshape(setup.start.shape).all(axis=1)]
    notes = {
        info("The ODE has no equilibrium without negative values."): not found,
        "Some equilibria form a continuum. It is shown by its ends and a point inside, and its stability can change "
        "along it.": any(root.continuum for root in found),
        info(f"No rate depends on {', '.join(tallies)}, which is only a cumulative count and is left out."): len(
            tallies
        ),
        "A rate is discontinuous in the state. The ODE can have a steady state on the discontinuity, and such a state "
        "is not listed. To see whether it does, simulate.": locked(setup.table.flows, bends=False).stairs,
        "The search was still finding new equilibria when it stopped, so there may be more.": not complete,
    }
    return [text for text, holds in notes.items() if holds]
