"""`compare`: the ODE beside the three random methods.

On a network, the pair approximation lies between the ODE and the agents, and so shows why they part.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from peerflow.bridges.linear_noise import covariances, spread_of
from peerflow.formats.models.model_file import Model, ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info
from peerflow.model.features import entry_with
from peerflow.model.setup import Setup
from peerflow.model.structure.users import ever_empty, notes_on_empty_groups, notes_on_restarting, prevalence_by_group
from peerflow.networks.shape import shape_of_network
from peerflow.numerics.intervals import BAND, PATHS
from peerflow.results.datasets import Findings, annotated, slot_axes, time_axis
from peerflow.simulation.arguments.options import (
    DrawOptions,
    EnsembleOptions,
    NetworkOptions,
    StartOptions,
    TimeOptions,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import notes_on_pairs, notes_on_per_tie
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.setting import Setting
from peerflow.simulation.well_mixed import at_mean_degree

if TYPE_CHECKING:
    import xarray

COMPARED = ("ode", "ssa", "tau", "abm")
_RUNS = 200
_MOST_NOISY_SLOTS = 100

_MOST_CHANCES = 10_000_000
"""Ties times the square of the slots. With more, the pairs would take minutes."""


class CompareOptions(TimeOptions, StartOptions, EnsembleOptions, NetworkOptions, DrawOptions, total=False):
    pass


@takes_options(defaults={"runs": _RUNS})
def compare(model: ModelLike, **options: Unpack[CompareOptions]) -> "xarray.Dataset":
    """Run "ode", "ssa", "tau" and "abm" from one start, in whole people, and summarise each over `method`.

    The options are those of `simulate`. The result has:

    - `mean`, `sd`, `lower` and `upper` (the 5% and 95% quantiles of the runs) and a few sample `paths`, for each
      compartment;
    - `noise_sd`, the standard deviation by the linear noise approximation, or NaN where that cannot be computed;
    - the same six with the prefix `users_`, for the `using` compartments together;
    - with groups, also `total_` for each compartment over all groups, and `group_users_` for each group;
    - with groups, `group_prevalence_mean`, `_lower` and `_upper`: each group's users as a share of its own living;
    - `extinct`, the share of runs with no users, at each time;
    - `distance`, the root-mean-square gap between the mean and the ODE as a share of the population, and
      `sampling_error`, the distance that Monte Carlo error alone would give with this many runs.

    With a network, it has `pair_mean` too, by the method "pair" and with the same prefixes; and the network's
    `mean_degree`, `degree_sd` and `clustering`. Under "per-tie", `mixed_mean` is the ODE at that mean degree.

    Choose a method with `select(result, method="ssa")`. xarray's own `sel` keeps the word `method` for itself.
    """
    job = new_job(model, "abm", options)
    values.whole("runs", options["runs"], least=2)
    settings = [job.setting()]
    setup = settings[0].setup
    shape = (-1, len(job.times), *settings[0].setup.start.shape)
    states = [make_runs(job.by(method), settings).states.reshape(shape) for method in COMPARED]
    if job.draws:
        covariance = None
        notes = [info("The linear noise approximation is left out, because each run has its own parameter values.")]
        notes.append(info("The ODE is solved once for each run's parameter values."))
    else:
        covariance, notes = _covariance(setup, job.times, states[0].reshape(len(job.times), -1))
    paths, on_pairs = _paths_between(job, settings[0])
    notes += on_pairs
    result = _summarise(setup, job.times, states, covariance, paths).assign(_shape_variables(settings[0]))
    result = result.assign_attrs(job.provenance(settings, analysis="compare"))
    if job.model.using:
        notes += notes_on_restarting(
            job.with_drawn_unknown(setup), "So extinct is the share of runs with no users then, and use can come back."
        )
    if job.model.using and job.model.groups:
        prevalences, on_groups = _group_prevalences(job.model, states)
        result = result.assign(prevalences)
        notes += on_groups
    return job.with_draws(annotated(result, notes_on_per_tie(settings[0].agents) + notes))


def _summarise(
    setup: Setup, times: Floats, states: list[Floats], covariance: Floats | None, paths: dict[str, Floats]
) -> "xarray.Dataset":
    """`states` has an array of shape (runs, times, compartments, groups) for each method, the ODE first."""
    import xarray

    model = setup.model
    runs = len(states[1])
    using = [name in model.using for name in model.compartments]
    # One more "ensemble" has a run for each slot, with one person in it. Its sums then weigh the covariance.
    states = [*states, np.eye(setup.table.slots).reshape(-1, 1, *setup.start.shape)]
    totals = [runs.sum(axis=3) for runs in states]
    users = [runs[:, :, using].sum(axis=2) for runs in states]
    series: dict[str, tuple[list[Floats], tuple[str, ...]]] = {"": (totals, ("compartment",))}
    if model.groups:
        series = {"": (states, ("compartment", "group")), "total_": series[""]}
    if model.using:
        series["users_"] = [runs.sum(axis=2) for runs in users], ()
    if model.using and model.groups:
        series["group_users_"] = users, ("group",)

    variables: dict[str, Any] = {}
    for prefix, ((*arrays, weights), dimensions) in series.items():
        noise = np.nan if covariance is None else spread_of(covariance, weights.reshape(len(weights), -1).T)
        noise = np.broadcast_to(noise, (len(times), weights[0].size)).reshape(len(times), *weights.shape[2:])
        variables[prefix + "noise_sd"] = ("time", *dimensions), noise.copy(), {"units": "people"}
        for name, path in paths.items():
            summed = np.tensordot(path, weights[:, 0], 1)
            variables[prefix + name] = ("time", *dimensions), summed, {"units": "people"}
        statistics = [_statistics(array, min(PATHS, runs)) for array in arrays]
        for name in statistics[0]:
            over = ("method", *(["path"] if name == "paths" else []), "time", *dimensions)
            variables[prefix + name] = (
                over,
                np.array([of_method[name] for of_method in statistics]),
                {"units": "people"},
            )
    extinct = np.array([(runs.sum(axis=2) == 0).mean(axis=0) for runs in users[:-1]])
    variables["extinct"] = ("method", "time"), extinct if model.using else np.full_like(extinct, np.nan)

    people = max(setup.start[setup.table.living].sum(), 1.0)
    mean, sd = (variables[name][1].reshape(len(COMPARED), -1) / people for name in ("mean", "sd"))
    variables["distance"] = "method", np.sqrt(((mean - mean[0]) ** 2).mean(axis=1))
    variables["sampling_error"] = "method", np.sqrt((sd**2).mean(axis=1) / runs)
    coordinates: dict[str, Any] = {"method": list(COMPARED)} | time_axis(model, times) | slot_axes(model)
    return xarray.Dataset(variables, coordinates, {"people": int(setup.start[setup.table.living].sum())})


def _group_prevalences(model: Model, states: list[Floats]) -> Findings:
    by_slot = [runs.reshape(*runs.shape[:2], -1) for runs in states]
    statistics = [_statistics(prevalence_by_group(model, runs), paths=1) for runs in by_slot]
    variables = {
        f"group_prevalence_{name}": (("method", "time", "group"), np.array([own[name] for own in statistics]))
        for name in ("mean", "lower", "upper")
    }
    is_ever_empty = np.logical_or.reduce([ever_empty(model, runs) for runs in by_slot])
    return Findings(variables, notes_on_empty_groups(model, is_ever_empty))


def _covariance(setup: Setup, times: Floats, mean: Floats) -> tuple[Floats | None, list[str]]:
    if setup.table.slots > _MOST_NOISY_SLOTS or len(times) * setup.table.slots**2 > 1e8:
        return None, [
            info("The linear noise approximation is left out, because the model has too many compartments and groups.")
        ]
    if entry_with(setup.model, "state-dependent events"):
        return None, [
            info(
                "The linear noise approximation is left out, because an event is triggered by the state, or sets a "
                "parameter from the state."
            )
        ]
    try:
        return covariances(setup, times, mean)
    except ModelError as error:  # The runs are worth seeing even where a rate has no slope.
        return None, [f"The linear noise approximation is left out: {error}"]


def _statistics(runs: Floats, paths: int) -> dict[str, Floats]:
    lower, upper = np.quantile(runs, BAND, axis=0)
    sd = runs.std(axis=0, ddof=min(len(runs) - 1, 1))
    sample = np.broadcast_to(runs[:paths], (paths, *runs.shape[1:]))
    return {"mean": runs.mean(axis=0), "sd": sd, "lower": lower, "upper": upper, "paths": sample}


def _paths_between(job: Job, setting: Setting) -> tuple[dict[str, Floats], list[str]]:
    """Return the people in each slot over time, by the name that the result gives each path; and notes."""
    agents = setting.agents
    if agents is None or agents.network is None:
        return {}, []
    paths = {"pair_mean": np.full((len(job.times), setting.setup.table.slots), np.nan)}
    if job.draws:
        return paths, [info("The pair approximation is left out, because each run has its own parameter values.")]
    if agents.exposure == "per-tie":
        mixed = at_mean_degree(agents)
        paths["mixed_mean"] = make_runs(
            replace(job, model=cast(Model, mixed.model)).by("ode"), [Setting(mixed, None)]
        ).states[0]
    states = len(setting.spelled_out().setup.start)
    if len(agents.network.outward.arcs) / 2 * states**2 > _MOST_CHANCES:
        return paths, [
            info('The pair approximation is left out, because it would be slow. To get it, simulate with "pair".')
        ]
    try:
        paths["pair_mean"] = make_runs(job.by("pair"), [setting]).states[0]
    except ModelError as error:
        return paths, [f"The pair approximation is left out: {error}"]
    return paths, notes_on_pairs(agents)


def _shape_variables(setting: Setting) -> dict[str, Any]:
    if setting.agents is None or setting.agents.network is None:
        return {}
    shape = shape_of_network(setting.agents.network)
    return {"mean_degree": shape.mean_degree, "degree_sd": shape.degree_sd, "clustering": shape.clustering}
