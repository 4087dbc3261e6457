"""`posterior`: Bayesian estimation of a community's parameters from a table of observations."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.inference.communities.conditionals import Hierarchy
from peerflow.inference.data_options import DataSource
from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.likelihood_methods import OPTIONS_OF, MethodName
from peerflow.inference.likelihoods.log_likelihood import (
    LogLikelihood,
    new_log_likelihood,
    priors_for,
)
from peerflow.inference.likelihoods.problem import InferenceProblem, new_problem
from peerflow.inference.posteriors.diagnostics import (
    Chains,
    cautions_on_draws,
    draw_variables,
    refuse_if_stuck,
    refuse_own_names,
)
from peerflow.inference.posteriors.gibbs import Gibbs
from peerflow.inference.posteriors.mcmc import Kernel, sample
from peerflow.inference.posteriors.metropolis import Metropolis
from peerflow.inference.posteriors.nuts import new_nuts
from peerflow.inference.predictive.after_sampling import with_predictions
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.inference.waves.survey import is_of_waves, new_survey
from peerflow.inference.waves.wave_posterior import wave_posterior
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, info, warn
from peerflow.model.parameters.uncertain_values import UncertainValues, step_lengths
from peerflow.results.datasets import annotated
from peerflow.results.posterior_draws import SAMPLED
from peerflow.runtime.blas_threads import one_blas_thread
from peerflow.simulation.arguments.options import (
    CheckpointOptions,
    ClusterOptions,
    NetworkOptions,
    SeedOptions,
    StartOptions,
    Time,
    check_usable,
    given,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job

if TYPE_CHECKING:
    import xarray

_MOST_DRAWS = 100_000_000


class PosteriorOptions(StartOptions, SeedOptions, NetworkOptions, CheckpointOptions, ClusterOptions, total=False):
    pass


@takes_options()
def posterior(
    model: ModelLike,
    data: Any,
    priors: Mapping[str, Any],
    method: MethodName = "auto",
    *,
    observe: Mapping[str, str] | None = None,
    chains: int = 4,
    samples: int = 1000,
    particles: int | None = None,
    select: Mapping[str, Any] | str | None = None,
    sheet: str | int | None = None,
    origin: Time | None = None,
    period: float | None = None,
    codes: Mapping[Any, str | None] | None = None,
    times: Sequence[Time] | None = None,
    **options: Unpack[PosteriorOptions],
) -> "xarray.Dataset":
    """Calibrate a model by Bayesian inference: sample the posterior of parameters and starting values, by MCMC.

    Args:
        priors: For each free name, uniform(low, high), log_uniform(low, high), normal(mean, sd), log_normal(mean, sd)
            of the logarithm, half_normal(sd), gamma(shape, rate) or beta(a, b), as text; or a frozen SciPy
            distribution. For partial pooling, an argument may be another free name, which need not be in the model.
            A rate that drifts has log_random_walk(prior of the first value, sd of a step, length of a step).
        method: One of `likelihood`, which also says what `data`, `observe`, `select`, `sheet`, `origin`, `period`,
            `codes` and `times` are. For the waves of a survey, each person's path between them is sampled in turn.
        chains: How many chains. Each finds its own start.
        samples: How many draws each keeps, after warm-up. The thinning is chosen automatically.
        particles: In each run of a particle filter. By default, as many as the chains need.
        checkpoint: A folder in which to keep finished rounds. The same call resumes from them.
        client: A Dask client, or a scheduler's address, among whose workers to share the chains.

    The other options are those of `simulate`.

    The result has each free name over `chain` and `draw`. Over `name` are the mean `estimate` with its 95% credible
    interval in `_lower` and `_upper`, `r_hat` and `effective_size`. Over `observation` are `observed`, and `predicted`,
    the posterior predictive mean one step ahead, with its 95% prediction interval. Over `time` and `compartment`,
    `smoothed` is the mean number of people given all the data, with its 95% credible interval. Assigned parameters, and
    definitions in parameters alone, have draws too. A warning says if the model fails the tests of `check`.
    """
    chains = values.whole("chains", chains, least=1)
    samples = values.whole("samples", samples, least=10)
    if chains * samples > _MOST_DRAWS:
        raise ModelError(f"chains times samples can be {_MOST_DRAWS:,} at most, not {chains * samples:,}.")
    source = DataSource(data, select, origin, period, sheet)
    walks = step_lengths("priors", priors)
    if is_of_waves(observe, options, given(codes=codes, times=times)):
        survey = new_survey(model, source, codes, times, {**options, **given(particles=particles)}, walks=walks)
        return wave_posterior(survey, priors, method, chains, samples)
    check_usable(method, [*options, *given(particles=particles)], OPTIONS_OF)
    if particles is not None:
        particles = values.whole("particles", particles, least=2)
    problem = new_problem(model, source, method, observe, options, walks=walks)
    likelihood, uncertain, notes = _likelihood_with_priors(problem, priors, method)
    own = {"priors": uncertain.record, "chains": chains, "samples": samples}
    own |= given(particles=particles if likelihood.is_noisy else None)
    attrs = likelihood.problem.provenance("posterior", likelihood.method.name, own) | likelihood.record
    job = problem.job
    with one_blas_thread():
        kernel, on_sampler = _kernel_for(likelihood, uncertain, particles, job)
        found = sample(kernel, job, chains, samples, attrs)
    refuse_if_stuck(found)
    draws = uncertain.values(found.unconstrained)
    if likelihood.problem.job.in_whole_people:
        is_start = [free_value.in_start for free_value in uncertain.free_values]
        draws = np.where(is_start, np.rint(draws), draws)
    result = _labelled(problem, uncertain, draws, found).assign_attrs(attrs)
    seeds = found.kept("filter_seed") if likelihood.is_noisy else np.zeros(chains * samples, np.int64)
    filtered = FilteredDraws(
        likelihood, draws.reshape(chains * samples, -1), seeds.reshape(chains * samples, -1), found.particles
    )
    result, on_fit, left_out = with_predictions(result, filtered, job)
    method_notes, on_method = likelihood.on_approximation(np.median(draws, axis=(0, 1)))
    cautions = [*problem.observations.cautions, *cautions_on_draws(result, uncertain, found), *on_method, *on_fit]
    for caution in cautions:
        warn(caution, Caveat)
    return annotated(
        result,
        [*cautions, *notes, *on_sampler, *method_notes, *uncertain.notes, *problem.observations.notes, *left_out],
    )


def _kernel_for(
    likelihood: LogLikelihood, uncertain: UncertainValues, particles: int | None, job: Job
) -> tuple[Kernel, list[str]]:
    """Return any note on the choice too."""
    notes = []
    if "gradients" in likelihood.method.supports:
        try:
            nuts = new_nuts(likelihood, uncertain, job.seed or 0, job.threads)
            several = f"The posterior has {len(nuts.modes)} modes or more, so a mean or an interval may mislead."
            return nuts, [several] * (len(nuts.modes) > 1)
        except NoGradient as reason:
            notes.append(info(f"The sampler is adaptive Metropolis, and not NUTS, since {reason}."))
    if likelihood.apart:
        hierarchy = Hierarchy(uncertain, [own.columns for own in likelihood.apart])
        if hierarchy.locals.size:
            return Gibbs(likelihood, uncertain, hierarchy, particles), notes
    return Metropolis(likelihood, uncertain, particles), notes


def _likelihood_with_priors(
    problem: InferenceProblem, priors: object, method: str
) -> tuple[LogLikelihood, UncertainValues, list[str]]:
    uncertain = priors_for(problem, priors)
    refuse_own_names(uncertain, problem.job.model)
    likelihood, notes = new_log_likelihood(
        problem, uncertain.free_values, method, uncertain.values(uncertain.own_unconstrained)
    )
    return likelihood, uncertain, notes


def _labelled(problem: InferenceProblem, uncertain: UncertainValues, draws: Floats, found: Chains) -> "xarray.Dataset":
    import xarray

    variables, coordinates = draw_variables(uncertain, draws, found, problem.observations.calendar)
    variables["observed"] = ("observation", [observation.value for observation in problem.observations.rows])
    coordinates |= {"log_likelihood": (SAMPLED, found.kept("log_likelihood")), **problem.about_observations()}
    if found.particles:
        variables["particles"] = found.particles
        coordinates["swarm"] = ((*SAMPLED, "filter")[: found.kept("filter_seed").ndim], found.kept("filter_seed"))
    return xarray.Dataset(variables, coordinates)
