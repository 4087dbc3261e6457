"""`to_arviz`: a posterior in the groups that ArviZ reads. It is built with xarray alone."""

import os
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

import peerflow
from peerflow.inference.checks.pointwise import pointwise_log_likelihoods, why_no_likelihood
from peerflow.inference.checks.wave_statistics import replicated_answers
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior, read_posterior
from peerflow.inference.predictive.replicates import observed_runs, sampled_observations
from peerflow.inference.waves.answers import MISSING
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.results.notes import repeated_misfits
from peerflow.results.posterior_draws import SAMPLED, labelled_draws
from peerflow.simulation.arguments.options import SeedOptions, thread_count
from peerflow.simulation.arguments.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_PRIOR_DRAWS = 1_000
_OF_SAMPLER = ("diverging", "energy")
_STREAM = 2**31 + 11


@takes_options()
def to_arviz(posterior: "xarray.Dataset | str | os.PathLike[str]", **options: Unpack[SeedOptions]) -> "xarray.DataTree":
    """Return a posterior in the groups that ArviZ reads. Before ArviZ 1.0, pass it through `arviz.from_datatree`.

    Args:
        posterior: A result of `posterior`, or its .nc file.
        seed: For the replicated data and the draws of the prior. By default, the posterior's.

    The groups are `posterior`, `sample_stats`, `prior`, and three whose one variable is `observed`: `observed_data`;
    `posterior_predictive`, with a whole replicated data set for each draw; and `log_likelihood`, with that of each
    observation given the earlier ones. For waves, an answer is the number of its compartment, and the log-likelihood is
    of each later wave. A group that cannot be found is left out, with a warning.
    """
    import xarray

    recorded = read_posterior(posterior, taker="to_arviz")
    result = recorded.result
    if not {*SAMPLED} <= {*result.dims}:
        raise ModelError("ArviZ needs the dimensions chain and draw. To keep one chain, select it as a list.")
    seed = values.checked_seed(options.get("seed", recorded.problem.job.seed))
    threads = thread_count(options.get("threads"))
    rng = np.random.default_rng(key_of(seed, _STREAM))
    drawn = [name for name, own in result.items() if {*SAMPLED} <= {*own.dims}]
    groups = {"posterior": result[drawn].reset_coords(drop=True).transpose(*SAMPLED, ...)}
    groups |= _of_data(recorded, seed, threads, rng)
    cautions = []
    stats = {name: result[name].variable for name in _OF_SAMPLER if name in result.coords}
    if reason := why_no_likelihood(recorded):
        cautions.append(f"There is no group log_likelihood: {reason}")
    else:
        pointwise = pointwise_log_likelihoods(recorded, threads)
        observed = groups["observed_data"]
        over = observed[["time"]].isel(time=slice(1, None)) if recorded.survey else observed
        groups["log_likelihood"] = _over_draws(result, over, pointwise)
        stats["total_log_likelihood"] = groups["log_likelihood"]["observed"].sum(list(over.dims)).variable
    if stats:
        groups["sample_stats"] = xarray.Dataset(stats, {name: result[name].variable for name in SAMPLED}).transpose(
            *SAMPLED
        )
    try:
        groups["prior"] = _of_prior(recorded, rng)
    except ModelError as error:
        cautions.append(f"There is no group prior: {error}")
    for caution in cautions:
        warn(caution, Caveat)
    repeated_misfits(result.attrs)
    library = {"inference_library": "peerflow", "inference_library_version": peerflow.__version__}
    for group in groups.values():
        group.attrs = dict(library)
    notes = "\n".join([*cautions, *result.attrs.get("notes", "").splitlines()])
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs={"notes": notes, "seed": str(seed)}), **groups})


def _of_data(recorded: RecordedPosterior, seed: int, threads: int, rng: np.random.Generator) -> dict[str, Any]:
    import xarray

    if survey := recorded.survey:
        answers = np.concatenate(list(replicated_answers(survey, recorded.free_values, recorded.draws, 1, seed)))
        given, replicates = (np.where(own == MISSING, np.nan, own) for own in (survey.answers.compartments, answers))
        coordinates = {"person": survey.labels, "time": survey.table_times}
        observed = xarray.Dataset({"observed": (("person", "time"), given)}, coordinates)
    else:
        rows = recorded.problem.observations.rows
        runs = observed_runs(recorded.filtered.likelihood, recorded.draws, seed, threads, np.zeros(0))
        replicates = sampled_observations(rows, runs.arguments, rng)
        given = np.array([row.value for row in rows])
        if all(row.formula.distribution.counts for row in rows) and np.isfinite(replicates).all():
            given, replicates = given.astype(np.int64), np.rint(replicates).astype(np.int64)  # ArviZ then draws counts.
        observed = xarray.Dataset({"observed": ("observation", given)}, recorded.problem.about_observations())
    return {"observed_data": observed, "posterior_predictive": _over_draws(recorded.result, observed, replicates)}


def _over_draws(result: "xarray.Dataset", like: "xarray.Dataset", rows: Any) -> "xarray.Dataset":
    """Each of the `rows` is a draw's, and has the dimensions of the group that it is `like`."""
    import xarray

    sizes = {name: result.sizes[name] for name in SAMPLED} | dict(like.sizes)
    coordinates = {name: result[name].variable for name in SAMPLED} | {
        name: own.variable for name, own in like.coords.items()
    }
    return xarray.Dataset({"observed": (tuple(sizes), rows.reshape(*sizes.values()))}, coordinates)


def _of_prior(recorded: RecordedPosterior, rng: np.random.Generator) -> "xarray.Dataset":
    import xarray

    uncertain = recorded.priors()
    draws = uncertain.reported(uncertain.values(rng.standard_normal((1, _PRIOR_DRAWS, len(uncertain.priors)))))
    variables, steps, _ = labelled_draws(
        uncertain.names, uncertain.walks, draws, recorded.problem.observations.calendar
    )
    return xarray.Dataset(variables, steps | {"chain": [0], "draw": np.arange(_PRIOR_DRAWS)})
