"""`bifurcation`: how the ODE's equilibria move with one parameter, and where a community's fate tips."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.equilibria.equilibria import EquilibriaOptions
from peerflow.analysis.equilibria.mean_field_branches import Diagram, Family, diagram_of
from peerflow.analysis.equilibria.movement_notes import notes_on_emptied_groups
from peerflow.analysis.equilibria.r0 import next_generation_matrix, spectral_radius
from peerflow.formats.models.model_file import ModelLike, load
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError, info
from peerflow.model.model import slots_in_use
from peerflow.model.parameters.free_values import read_free_values
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.results.datasets import annotated, by_compartment, label_attrs, refuse_names
from peerflow.runtime.held_rules import with_steady_rules
from peerflow.simulation.arguments.options import ON_NETWORK, NetworkOptions, SeedOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import new_job
from peerflow.simulation.well_mixed import at_mean_degree

if TYPE_CHECKING:
    import xarray

    from peerflow.abm.people.population import AgentPopulation

_LARGEST_LIMIT = 1e100
_BESIDE = ("value", "branch", "stable", "users", "kind", "critical_value", "critical_r0")
_NAMES = (
    *("point", "value", "branch", "stable", "users", "group", "span", "two_fates_from", "two_fates_to"),
    *("bifurcation", "kind", "critical_value", "critical_users", "critical_r0"),
)


class BifurcationOptions(EquilibriaOptions, NetworkOptions, SeedOptions, total=False):
    pass


class _Points(NamedTuple):
    """Those of a diagram, branch by branch. A bifurcation may be on two branches."""

    shares: Floats
    states: Floats
    branches: Ints
    stable: Flags
    critical: Flags
    kinds: list[str]
    critical_shares: Floats
    critical_states: Floats
    notes: list[str]


@takes_options()
def bifurcation(
    model: ModelLike, parameter: str, limits: Sequence[float], **options: Unpack[BifurcationOptions]
) -> "xarray.Dataset":
    """Compute a bifurcation diagram: each branch of non-negative equilibria, as a parameter varies between two limits.

    Args:
        parameter: Its name, such as "beta" or "beta[teen]".
        limits: Its lowest and highest value.
        at: For a model whose rules change, the time whose rules are held constant. The parameter then stands for its
            value at that time.
        network: With one, the equilibria are those of the method "pair", so a transcritical point is that network's
            threshold. The well-mixed diagram comes too, with the prefix `well_mixed_`.

    The other options are those of `simulate`. Conserved totals are held at their starting values, which follow the
    parameter if an initial assignment reads it.

    Over `point`, in order along each `branch`, the result has the parameter's `value`, each compartment, `users`, and
    whether the point is `stable`. Over `bifurcation` are its `kind` ("fold", "transcritical" or "hopf") and its
    `critical_value`, with the users and R0 there. The model is bistable, with two or more stable equilibria, from each
    `two_fates_from` to its `two_fates_to`.
    """
    import xarray

    model = load(model)
    refuse_names(model, _NAMES, ["compartments"])
    on_network = bool(options.keys() & ON_NETWORK)
    if on_network:
        using_slots(model)  # A network's branches are told apart by their users.
    job = new_job(model, "pair" if on_network else "ode", options)
    setting = job.setting()
    setup = with_steady_rules(setting.setup, job.options.get("at"), "a bifurcation")
    agents = setting.agents and replace(setting.agents, setup=setup)
    family = _family_of(at_mean_degree(agents) if agents else setup, setting.setup, parameter, limits)
    points = _well_mixed(setup, family)
    variables: dict[str, Any] = {}
    if agents:
        mixed = _variables(setup, family, parameter, points)
        variables = {f"well_mixed_{name}": (f"well_mixed_{mixed[name][0]}", *mixed[name][1:]) for name in _BESIDE}
        points = _on_network(agents, _family_of(setup, setting.setup, parameter, limits), parameter, points)
    if not len(points.shares):
        what = "the pair equations have" if agents else "the ODE has"
        raise ModelError(" ".join([f"{what} no branch of equilibria in this range.", *dict.fromkeys(points.notes)]))
    variables = _variables(setup, family, parameter, points) | variables
    coordinates: dict[str, Any] = {"point": np.arange(len(points.shares)), "bifurcation": np.arange(len(points.kinds))}
    coordinates |= {"group": list(model.groups)} if model.groups else {}
    own = {"parameter": parameter, "limits": family.ends}
    job = job.without_options("end", "points", "rtol").with_options(own)
    attrs = job.provenance([setting], analysis="bifurcation")
    notes = points.notes + _notes(points) + notes_on_emptied_groups(setup, points.states)
    return annotated(xarray.Dataset(variables, coordinates, attrs), notes)


def _well_mixed(setup: Setup, family: Family) -> _Points:
    diagram = diagram_of(family)
    width = len(family.sizes) + 1
    points = np.vstack([np.zeros((0, width)), *diagram.branches])
    critical = np.reshape([own.point for own in diagram.criticals], (-1, width))
    return _Points(
        shares=points[:, -1],
        states=_states(setup, family, points),
        branches=np.repeat(np.arange(len(diagram.branches)), [len(branch) for branch in diagram.branches]),
        stable=np.array([_is_stable(family, point, diagram) for point in points], bool),
        critical=_are_critical(points, diagram),
        kinds=[own.kind for own in diagram.criticals],
        critical_shares=critical[:, -1],
        critical_states=_states(setup, family, critical),
        notes=diagram.notes,
    )


def _on_network(agents: "AgentPopulation", family: Family, parameter: str, well_mixed: _Points) -> _Points:
    from peerflow.analysis.equilibria.pair_branches import PairDiagram
    from peerflow.analysis.equilibria.pair_equilibria import PairFamily
    from peerflow.simulation.pair_runs import tied_people

    model = agents.setup.model
    if list(model.parameters).index(parameter.partition("[")[0]) in agents.personal:
        raise ModelError(
            f'"{parameter}" differs between people. Multiply it by a parameter that does not, and vary that.'
        )
    staged = family.setup_at(0.5)
    users = well_mixed.states[:, using_slots(model)].sum(axis=1)
    states = np.pad(well_mixed.states, ((0, 0), (0, staged.table.slots - well_mixed.states.shape[1])))
    nearby = [users * (abs(well_mixed.shares - share) < 0.05) for share in (1, 0.5, 0)]
    fullest = [own.argmax() for own in nearby if own.any()]
    guesses = [(states[index], well_mixed.shares[index]) for index in fullest]
    diagram = PairDiagram(PairFamily(family, tied_people(replace(agents, setup=staged))), guesses)
    points = [point for branch in diagram.branches for point in branch]
    criticals = sorted({id(point): point for point in points if point.kind}.values(), key=lambda point: point.share)

    def states_of(chosen: list[Any]) -> Floats:
        return staging_of(model).fold(np.reshape([point.counts for point in chosen], (-1, staged.table.slots)))

    return _Points(
        shares=np.array([point.share for point in points]),
        states=states_of(points),
        branches=np.repeat(np.arange(len(diagram.branches)), [len(branch) for branch in diagram.branches]),
        stable=np.array([point.stable for point in points], bool),
        critical=np.array([bool(point.kind) for point in points], bool),
        kinds=[point.kind for point in criticals],
        critical_shares=np.array([point.share for point in criticals]),
        critical_states=states_of(criticals),
        notes=diagram.notes,
    )


def _variables(setup: Setup, family: Family, parameter: str, points: _Points) -> dict[str, Any]:
    model = setup.model
    spans = family.value(_two_fates(points.shares, points.branches, points.stable, points.critical))
    labels = label_attrs(model, parameter.partition("[")[0])
    variables: dict[str, Any] = {
        "value": ("point", family.value(points.shares), labels),
        "branch": ("point", points.branches),
        "stable": ("point", points.stable),
        **by_compartment(setup, ("point",), points.states.reshape(-1, *setup.start.shape)),
        "kind": ("bifurcation", np.array(points.kinds, str)),
        "critical_value": ("bifurcation", family.value(points.critical_shares), labels),
        "two_fates_from": ("span", spans[:, 0]),
        "two_fates_to": ("span", spans[:, 1]),
    }
    if model.using:
        using = slots_in_use(model)
        variables |= {
            "users": ("point", points.states[:, using].sum(axis=1)),
            "critical_users": ("bifurcation", points.critical_states[:, using].sum(axis=1)),
            "critical_r0": ("bifurcation", np.array([_r0_of(family.setup_at(own)) for own in points.critical_shares])),
        }
    return variables


def _family_of(setup: Setup, unheld: Setup, parameter: str, limits: Sequence[float]) -> Family:
    if not isinstance(parameter, str):
        raise ModelError(f'name one parameter, such as "beta", not {parameter!r}.')
    free_values = read_free_values(setup, "limits", {parameter: limits}, None)
    if len({free_value.value for free_value in free_values}) > 1:
        raise ModelError(
            f'"{parameter}" differs between the groups. Name one, as in "{free_values[0].name}"; or multiply it by a '
            "parameter that does not."
        )
    if max(abs(free_values[0].low), abs(free_values[0].high)) > _LARGEST_LIMIT:
        raise ModelError(f"limits can be {_LARGEST_LIMIT:g} in size at most.")
    family = Family(setup, unheld, free_values, (free_values[0].low, free_values[0].high))
    for share in (0, 1):
        family.setup_at(share).check_rates()
    return family


def _states(setup: Setup, family: Family, points: Floats) -> Floats:
    whole = family.equations.whole(points[:, :-1] * family.sizes * setup.scale, tallies=np.nan)
    return staging_of(setup.model).fold(whole)


def _are_critical(points: Floats, diagram: Diagram) -> Flags:
    return np.array(
        [any(np.allclose(point, own.point, atol=1e-9, rtol=0) for own in diagram.criticals) for point in points], bool
    )


def _is_stable(family: Family, point: Floats, diagram: Diagram) -> bool:
    eigenvalues = family.eigenvalues(point)
    is_damped = (eigenvalues.real < -1e-12 * abs(eigenvalues).max(initial=0)).all()
    return bool(is_damped and not _are_critical(point[None], diagram)[0])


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


def _notes(points: _Points) -> list[str]:
    notes = []
    if np.isnan(points.states).any():
        notes.append(
            info(
                "A compartment on which no rate depends is only a cumulative count. It has no equilibrium, and is NaN."
            )
        )
    if "hopf" in points.kinds:
        notes.append(
            "Limit cycles begin at a Hopf point. They are not continued, and do not count towards bistability here."
        )
    return notes
