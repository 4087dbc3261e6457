"""`outbreak`: the chance that one user starts a lasting outbreak, by simulation and by the branching process."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.equilibria.before_use import starts_without_use
from peerflow.analysis.equilibria.drug_free import Invasion, Unsettled, invasion_of
from peerflow.analysis.equilibria.r0 import next_generation_matrix, notes_on_choice, spectral_radius
from peerflow.analysis.extinction.method_options import answer, job_for
from peerflow.analysis.intervals import share_interval, with_interval
from peerflow.formats.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import apportion
from peerflow.model.stages import staging_of
from peerflow.model.users import using_slots
from peerflow.ode.vector_field import VectorField
from peerflow.runs.job import Setting
from peerflow.runs.options import OPTIONS_OF
from peerflow.runs.result import Findings, over_slots
from peerflow.runtime.stopping_rule import new_stopping_rule

if TYPE_CHECKING:
    import xarray

_STAYS = 1_000
"""By default, runs are followed for this many of a user's longest stays."""


def outbreak(
    model: ModelLike,
    method: str = "ssa",
    *,
    population: float | None = None,
    threshold: int | None = None,
    end: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    runs: int = 10_000,
    seed: int | None = None,
    threads: int | None = None,
    network: Any = None,
    mean_degree: float | None = None,
    exposure: str | None = None,
    weight: str | None = "weight",
) -> "xarray.Dataset":
    """Turn one member of a drug-free community into a user, and find the chance that use takes hold.

    Args:
        method: "ssa", "tau" or "abm".
        threshold: Use has taken hold once this many use at one time, with any in a latent stage. By default, the
            square root of the population.
        end: When to give up on a run that has neither died out nor taken hold. By default, very late.

    The other options are those of `simulate`.

    The result has `chance`, with its 95% interval in `_lower` and `_upper`, and `branching`, its limit in a large
    well-mixed population. They run over the first user's `compartment`, and `group` where there are groups.
    """
    options = {name: value for name, value in locals().items() if name != "threshold"}
    job = job_for({each: OPTIONS_OF[each] for each in ("ssa", "tau", "abm")}, **options)
    setting, using = job.setting(), using_slots(job.model)
    staged, staging = setting.spelled_out().setup, staging_of(job.model)
    field, branching = VectorField(staged), np.full(staged.table.slots, math.nan)
    try:
        invasion = invasion_of(staged)
        state, carriers, r0 = invasion.state, invasion.carriers, spectral_radius(next_generation_matrix(invasion))
        branching[carriers] = _branching(invasion, r0)
        notes = [note.replace("in initial", "in the model") for note in notes_on_choice(staged, invasion)]
    except Unsettled:
        state, carriers, r0 = starts_without_use(staged, field)[0], using[staging.slots], math.nan
        notes = ["Without users the population does not come to rest, so there is no branching value."]
    paces = np.nan_to_num(field.linearise(state)[1][:, carriers].clip(0).sum(axis=0), posinf=0)
    # The first user begins at a first stage, and those slots come first.
    state, carriers, branching = staging.fold(state), staging.fold(carriers.astype(float)) > 0, branching[: len(using)]
    end = _STAYS / paces[paces > 0].min() if end is None and paces.any() else end
    job, free = job.until(end or job.times[-1]), _drug_free(setting, state)
    people = int(free[setting.setup.table.living].sum())
    threshold = max(math.ceil(math.sqrt(people)), 2) if threshold is None else values.whole("threshold", threshold, 2)

    seeded = {slot: each for slot in np.flatnonzero(using).tolist() if (each := _with_one_user(setting, free, slot))}
    if not seeded:
        raise ModelError("the drug-free community has nobody in it. Give the model others besides its users.")
    stopping_rule = new_stopping_rule(carriers, len(seeded) * job.runs, ceiling=threshold)
    left = job.run(list(seeded.values()), stopping_rule=stopping_rule).states[:, 0] @ carriers
    hits = np.full(len(using), math.nan)
    hits[list(seeded)] = (left > 0).reshape(len(seeded), -1).sum(axis=1)
    if undecided := np.isnan(stopping_rule.passages["first"]).sum():
        notes.append(
            f"{undecided:,} runs were still below the threshold at time {job.times[-1]:g}, and count as lasting."
        )
    if setting.agents and setting.agents.network and not math.isnan(r0):
        notes.append("The branching value and R0 are those of a well-mixed population, without the network.")

    columns = np.array([hits / job.runs, *share_interval(hits, job.runs), branching])
    dimensions, columns = over_slots(job.model, columns, "column")
    variables = with_interval("chance", columns[:3], *dimensions[1:])
    variables |= {"branching": (dimensions[1:], columns[3]), "r0": r0, "threshold": threshold}
    job.options |= {"threshold": threshold}
    result = answer(job, next(iter(seeded.values())), Findings(variables, notes), analysis="outbreak", method=method)
    return result.sel(compartment=list(job.model.using))


def _drug_free(setting: Setting, state: Floats) -> Floats:
    """Return the drug-free state in whole people. On a network, each group keeps its nodes."""
    setup, living = setting.setup, setting.setup.table.living
    free = state.reshape(setup.start.shape) * setup.scale
    if not (setting.agents and setting.agents.network):
        return apportion(round(free.sum()), free)
    if "state" in setting.agents.network.attributes:
        raise ModelError('outbreak places the first user at random. Remove the node attribute "state".')
    for group, nodes in enumerate(setup.start[living].sum(axis=0)):
        shares = free[living, group] if free[living, group].any() else free[living].sum(axis=1)
        free[living, group] = apportion(int(nodes), shares) if shares.any() else 0
    return np.rint(free)


def _with_one_user(setting: Setting, free: Floats, slot: int) -> Setting | None:
    """Move one person into a slot, from the largest compartment of their group. Return None if it has nobody."""
    start, (compartment, group) = free.copy(), divmod(slot, free.shape[1])
    others = start[:, group] * setting.setup.table.living
    if not others.any():
        return None
    start[np.argmax(others), group] -= 1
    start[compartment, group] += 1
    setup = replace(setting.setup, start=start)
    return Setting(setup, setting.agents and setting.agents.starting_from(setup))


def _branching(invasion: Invasion, r0: float) -> Floats:
    """Return the chance that each kind of carrier's line never ends, by Newton's method on its generating function."""
    kinds, total = len(invasion.changes), invasion.rates.sum(axis=0)
    rows, parents = np.nonzero(invasion.rates > 0)
    offspring = np.maximum(invasion.changes.T[rows] + np.eye(kinds)[parents], 0)
    chances = (parents == np.arange(kinds)[:, None]) * (invasion.rates[rows, parents] / total[parents])
    ends = np.zeros(kinds)
    for _ in range(100):
        fewer = np.maximum(offspring[:, None, :] - np.eye(kinds), 0)
        slopes = chances @ (offspring * (ends**fewer).prod(axis=2))
        step = np.linalg.lstsq(np.eye(kinds) - slopes, chances @ (ends**offspring).prod(axis=1) - ends)[0]
        ends = np.clip(ends + step, 0, 1)
        if abs(step).max() < 1e-14:
            break
    return np.where((r0 <= 1 + 1e-12) & (ends > 1 - 1e-6), 0.0, 1 - ends)
