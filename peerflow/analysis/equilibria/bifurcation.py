"""`bifurcation`: how the ODE's equilibria move with one parameter, and where a community's fate tips."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.analysis.equilibria.continuation import Family
from peerflow.analysis.equilibria.critical_points import Diagram, diagram_of
from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.equilibria.equilibria import EquilibriaOptions
from peerflow.analysis.equilibria.r0 import next_generation_matrix, spectral_radius
from peerflow.formats.model_file import ModelLike, load
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.free_values import read_free_values
from peerflow.model.model import slots_in_use
from peerflow.model.setup import Setup, set_up
from peerflow.model.stages import staging_of
from peerflow.runs.options import StartOptions, picked
from peerflow.runs.provenance import provenance
from peerflow.runs.result import annotated, by_compartment, label_attrs, refuse_names
from peerflow.runs.signatures import takes_options
from peerflow.runtime.held_rules import with_steady_rules

if TYPE_CHECKING:
    import xarray

_NAMES = (
    *("point", "value", "branch", "stable", "users", "group", "span", "two_fates_from", "two_fates_to"),
    *("bifurcation", "kind", "critical_value", "critical_users", "critical_r0"),
)


@takes_options(why_not={"network": "It follows the well-mixed ODE."})
def bifurcation(
    model: ModelLike, parameter: str, limits: Sequence[float], **options: Unpack[EquilibriaOptions]
) -> "xarray.Dataset":
    """Follow each branch of non-negative equilibria as a parameter runs between two limits.

    Args:
        parameter: Its name, such as "beta" or "beta[teen]".
        limits: Its lowest and highest value.
        at: For a model whose rules change, the time whose rules are held still. The parameter then stands for its
            value at that time.

    The other options are those of `simulate`. Conserved totals are held at their starting values.

    Over `point`, in order along each `branch`, the result has the parameter's `value`, each compartment, `users`, and
    whether the point is `stable`. Over `bifurcation` are its `kind` ("fold", "transcritical" or "hopf") and its
    `critical_value`, with the users and R0 there. Two equilibria or more are stable from each `two_fates_from` to its
    `two_fates_to`.
    """
    import xarray

    model = load(model)
    refuse_names(model, _NAMES, ["compartments"])
    setup = with_steady_rules(set_up(model, **picked(options, StartOptions)), options.get("at"), "a bifurcation")
    family = _family_of(setup, parameter, limits)
    diagram = diagram_of(family)
    if not diagram.branches:
        raise ModelError(
            " ".join(["the ODE has no branch of equilibria in this range.", *dict.fromkeys(diagram.notes)])
        )
    places = np.vstack(diagram.branches)
    states = _states(setup, family, places)
    numbers = np.repeat(np.arange(len(diagram.branches)), [len(branch) for branch in diagram.branches])
    stable = np.array([_is_stable(family, place, diagram) for place in places])
    spans = family.value(_two_fates(places[:, -1], numbers, stable, _are_critical(places, diagram)))
    critical = np.reshape([own.place for own in diagram.criticals], (-1, places.shape[1]))
    labels = label_attrs(model, parameter.partition("[")[0])
    variables: dict[str, Any] = {
        "value": ("point", family.value(places[:, -1]), labels),
        "branch": ("point", numbers),
        "stable": ("point", stable),
        **by_compartment(setup, ("point",), states.reshape(-1, *setup.start.shape)),
        "kind": ("bifurcation", np.array([own.kind for own in diagram.criticals], str)),
        "critical_value": ("bifurcation", family.value(critical[:, -1]), labels),
        "two_fates_from": ("span", spans[:, 0]),
        "two_fates_to": ("span", spans[:, 1]),
    }
    if model.using:
        using = slots_in_use(model)
        variables |= {
            "users": ("point", states[:, using].sum(axis=1)),
            "critical_users": ("bifurcation", _states(setup, family, critical)[:, using].sum(axis=1)),
            "critical_r0": ("bifurcation", np.array([_r0_of(family.setup_at(share)) for share in critical[:, -1]])),
        }
    coordinates: dict[str, Any] = {"point": np.arange(len(places)), "bifurcation": np.arange(len(critical))}
    coordinates |= {"group": list(model.groups)} if model.groups else {}
    attrs = provenance(model, {"parameter": parameter, "limits": family.ends, **options})
    result = xarray.Dataset(variables, coordinates, {"analysis": "bifurcation"} | attrs)
    return annotated(result, diagram.notes + _notes(family, diagram))


def _family_of(setup: Setup, parameter: str, limits: Sequence[float]) -> Family:
    if not isinstance(parameter, str):
        raise ModelError(f'name one parameter, such as "beta", not {parameter!r}.')
    free_values = read_free_values(setup, "limits", {parameter: limits}, None)
    if len({free_value.value for free_value in free_values}) > 1:
        raise ModelError(
            f'"{parameter}" differs between the groups. Name one, as in "{free_values[0].name}"; or multiply it by a '
            "parameter that does not."
        )
    family = Family(setup, free_values, (free_values[0].low, free_values[0].high))
    for share in (0, 1):
        family.setup_at(share).check_rates()
    return family


def _states(setup: Setup, family: Family, places: Floats) -> Floats:
    whole = family.equations.whole(places[:, :-1] * family.sizes * setup.scale, tallies=np.nan)
    return staging_of(setup.model).fold(whole)


def _are_critical(places: Floats, diagram: Diagram) -> Flags:
    return np.array(
        [any(np.allclose(place, own.place, atol=1e-9, rtol=0) for own in diagram.criticals) for place in places]
    )


def _is_stable(family: Family, place: Floats, diagram: Diagram) -> bool:
    eigenvalues = family.eigenvalues(place)
    is_damped = (eigenvalues.real < -1e-12 * abs(eigenvalues).max(initial=0)).all()
    return bool(is_damped and not _are_critical(place[None], diagram)[0])


def _two_fates(shares: Floats, branches: Any, stable: Flags, critical: Flags) -> Floats:
    """Return the ends of each span in which two equilibria or more are stable."""
    counts = (
        (branches[1:] == branches[:-1])
        & (stable[1:] | stable[:-1])
        & (stable | critical)[1:]
        & (stable | critical)[:-1]
    )
    pieces = np.sort([shares[:-1][counts], shares[1:][counts]], axis=0)
    spans: list[list[float]] = []
    for low, high in pairwise(np.unique(pieces)):
        if ((pieces[0] <= low) & (high <= pieces[1])).sum() < 2:
            continue
        if spans and spans[-1][1] == low:
            spans[-1][1] = high
        else:
            spans.append([low, high])
    return np.reshape([span for span in spans if span[1] - span[0] > 1e-8], (-1, 2))


def _r0_of(setup: Setup) -> float:
    try:
        return spectral_radius(next_generation_matrix(invasion_of(setup)))
    except ModelError:
        return np.nan


def _notes(family: Family, diagram: Diagram) -> list[str]:
    notes = []
    if not family.equations.kept.all():
        notes.append("A compartment on which no rate depends only keeps a tally. It has no equilibrium, and is NaN.")
    if any(critical.kind == "hopf" for critical in diagram.criticals):
        notes.append("Cycles begin at a Hopf point. They are not followed, and do not count as a fate here.")
    return notes
