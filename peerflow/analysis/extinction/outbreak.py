"""`outbreak`: the probability that one user starts a lasting outbreak, by simulation and by the branching process."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from peerflow.analysis.equilibria.drug_free import NoSteadyState, invasion_of, starts_without_use
from peerflow.analysis.equilibria.r0 import next_generation_matrix, notes_on_r0, spectral_radius
from peerflow.analysis.extinction.branching_process import survival_chances
from peerflow.analysis.extinction.method_options import answer, job_for
from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, info
from peerflow.model.features import lacking_changes, refuse_unsupported
from peerflow.model.model import table_of
from peerflow.model.setup import apportion
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.numerics.intervals import share_interval, with_interval
from peerflow.ode.vector_field import VectorField
from peerflow.results.datasets import Findings, over_slots
from peerflow.results.draws import Draws
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.arguments.options import (
    OPTIONS_OF,
    RANDOM_METHODS,
    DrawOptions,
    EndOptions,
    EnsembleOptions,
    NetworkOptions,
    ParameterOptions,
    PopulationOptions,
    RandomMethod,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.execution import make_runs
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

_STAYS = 1_000
"""By default, runs are followed for this many of a user's longest stays."""
_MOST_THEORIES = 1_000
LACKS = lacking_changes("Use extinction, from a start with one user.")


class OutbreakOptions(
    EndOptions, PopulationOptions, ParameterOptions, EnsembleOptions, NetworkOptions, DrawOptions, total=False
):
    pass


class _Linearisation(NamedTuple):
    """What the linearised model says of a first user. Each array has an entry for each of the model's own slots."""

    drug_free: Floats
    carriers: Flags
    branching: Floats
    r0: float
    longest_wait: float | None
    """How long to follow a run, or None if nothing ever happens to a user."""
    notes: list[str]


@takes_options(defaults={"runs": 10_000})
def outbreak(
    model: ModelLike, method: RandomMethod = "ssa", *, threshold: int | None = None, **options: Unpack[OutbreakOptions]
) -> "xarray.Dataset":
    """Find the probability of a major outbreak, after one member of a drug-free community starts to use.

    Args:
        method: "ssa", "tau" or "abm".
        threshold: Use has taken hold once this many use at one time, with any in a latent stage. By default, the
            square root of the population.
        end: When to give up on a run that has neither died out nor taken hold. By default, very late.

    The other options are those of `simulate`.

    The result has the probability `chance`, with its 95% confidence interval in `_lower` and `_upper`, and `branching`,
    the branching-process approximation, which is its limit in a large well-mixed population. They run over the first
    user's `compartment`, and `group` where there are groups.
    """
    job = job_for(model, method, options, {name: OPTIONS_OF[name] for name in RANDOM_METHODS})
    refuse_unsupported(job.model, "outbreak", LACKS)
    setting = job.setting()
    own = setting
    setting = _without_states(own)
    using = using_slots(job.model)
    job = job.without_drawn_starts("an outbreak begins with one user")
    job = replace(job, draws=job.draws and job.draws._replace(keeps_start=True))
    theory = _mean_theory(setting, job.draws, job.runs) if job.draws else _theory_of(setting)
    job = job.until(job.times[-1] if "end" in options else theory.longest_wait or job.times[-1])
    drug_free = _drug_free(setting, theory.drug_free)
    threshold = _threshold(threshold, people=int(drug_free[setting.setup.table.living].sum()))

    starts = {slot: _with_one_user(setting, drug_free, slot) for slot in np.flatnonzero(using).tolist()}
    seeded = {slot: start for slot, start in starts.items() if start}
    if not seeded:
        raise ModelError("the drug-free community has nobody in it. Give the model others besides its users.")
    stopping_rule = new_stopping_rule(theory.carriers, len(seeded) * job.runs, ceiling=threshold)
    left = make_runs(job, list(seeded.values()), stopping_rule=stopping_rule).states[:, 0] @ theory.carriers
    hits = np.full(len(using), math.nan)
    hits[list(seeded)] = (left > 0).reshape(len(seeded), -1).sum(axis=1)

    notes = list(theory.notes)
    if setting is not own:
        notes.append("The states on the nodes are not used: all are drug-free, and the first user is chosen at random.")
    if undecided := np.isnan(stopping_rule.passages["first"]).sum():
        notes.append(
            f"{undecided:,} runs were still below the threshold at time {job.times[-1]:g}, and count as lasting."
        )
    if setting.agents and setting.agents.network and not math.isnan(theory.r0):
        notes.append(
            "The branching-process probability and R0 are those of a well-mixed population, without the network."
        )

    firsts = [list(job.model.compartments).index(name) for name in job.model.using]
    dimensions, branching = over_slots(job.model, theory.branching)
    _, chances = over_slots(job.model, np.array([hits / job.runs, *share_interval(hits, job.runs)]))
    variables = with_interval("chance", chances[:, firsts], *dimensions)
    variables |= {"branching": (dimensions, branching[firsts]), "r0": theory.r0, "threshold": threshold}
    variables["compartment"] = list(job.model.using)
    job = job.with_options({"threshold": threshold})
    return answer(job, next(iter(seeded.values())), Findings(variables, notes), analysis="outbreak", method=method)


def _without_states(setting: Setting) -> Setting:
    agents = setting.agents
    if not (agents and agents.network and "state" in agents.network.attributes):
        return setting
    return Setting(
        setting.setup, replace(agents, network=agents.network.keeping(agents.network.attributes.keys() - {"state"}))
    )


def _mean_theory(setting: Setting, draws: Draws, runs: int) -> _Linearisation:
    """Return the mean over the first runs' values."""
    sets, _ = draws.models(setting.setup, range(min(runs, _MOST_THEORIES)), whole_people=True)
    distinct, counts = np.unique(sets, axis=0, return_counts=True)
    theories = [_theory_of(setting.at(parameters, setting.setup.start)) for parameters in distinct]
    first = theories[0]
    if any(not np.allclose(theory.drug_free, first.drug_free, rtol=1e-6, atol=1e-9) for theory in theories):
        raise ModelError("the drug-free community differs from draw to draw, and outbreak needs one. Fix what sets it.")
    notes = [note for theory in theories for note in theory.notes]
    return _Linearisation(
        drug_free=first.drug_free,
        carriers=np.logical_or.reduce([theory.carriers for theory in theories]),
        branching=np.average([theory.branching for theory in theories], axis=0, weights=counts),
        r0=float(np.average([theory.r0 for theory in theories], weights=counts)),
        longest_wait=max((theory.longest_wait for theory in theories if theory.longest_wait), default=None),
        notes=[
            *notes,
            f"The branching-process probability and R0 are means over the first {len(sets):,} runs' values.",
        ],
    )


def _theory_of(setting: Setting) -> _Linearisation:
    model = setting.setup.model
    staged = setting.spelled_out().setup
    staging = staging_of(model)
    field = VectorField(staged)
    branching = np.full(staged.table.slots, math.nan)
    try:
        invasion = invasion_of(staged)
        state = invasion.state
        carriers = invasion.carriers
        r0 = spectral_radius(next_generation_matrix(invasion))
        branching[carriers] = survival_chances(invasion, r0)
        notes = [note.replace("in initial", "in the model") for note in notes_on_r0(staged, r0, state)]
    except NoSteadyState:
        state = starts_without_use(staged, field)[0]
        carriers = using_slots(model)[staging.slots]
        r0 = math.nan
        notes = [
            info(
                "Without users the population does not reach an equilibrium, so there is no branching-process "
                "approximation."
            )
        ]
    paces = np.nan_to_num(field.linearise(state)[1][:, carriers].clip(0).sum(axis=0), posinf=0)
    return _Linearisation(
        drug_free=staging.fold(state),
        carriers=staging.fold(carriers.astype(float)) > 0,
        branching=branching[: table_of(model).slots],  # The first user begins at a first stage, and those come first.
        r0=r0,
        longest_wait=_STAYS / paces[paces > 0].min() if paces.any() else None,
        notes=notes,
    )


def _threshold(threshold: int | None, people: int) -> int:
    if threshold is None:
        return max(math.ceil(math.sqrt(people)), 2)
    return values.whole("threshold", threshold, least=2)


def _drug_free(setting: Setting, state: Floats) -> Floats:
    """Return the drug-free state in whole people. On a network, each group keeps its nodes."""
    setup = setting.setup
    living = setting.setup.table.living
    free = state.reshape(setup.start.shape) * setup.scale
    if not (setting.agents and setting.agents.network):
        return apportion(round(free.sum()), free)
    for group, nodes in enumerate(setup.start[living].sum(axis=0)):
        shares = free[living, group] if free[living, group].any() else free[living].sum(axis=1)
        free[living, group] = apportion(int(nodes), shares) if shares.any() else 0
    return np.rint(free)


def _with_one_user(setting: Setting, free: Floats, slot: int) -> Setting | None:
    """Move one person into a slot, from the largest compartment of their group. Return None if it has nobody."""
    start = free.copy()
    compartment, group = divmod(slot, free.shape[1])
    others = start[:, group] * setting.setup.table.living
    if not others.any():
        return None
    start[np.argmax(others), group] -= 1
    start[compartment, group] += 1
    setup = replace(setting.setup, start=start)
    return Setting(setup, setting.agents and setting.agents.starting_from(setup))
