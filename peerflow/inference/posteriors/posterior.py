"""`posterior`: what a table of observations says of a community's rates, with all the doubt that is left."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.gauges import gauges_for
from peerflow.inference.likelihoods.inquiry import OPTIONS_OF, Inquiry, LikelihoodMethod, new_inquiry
from peerflow.inference.likelihoods.surface import Surface, cautions_on, fault_in_values, new_surface
from peerflow.inference.posteriors.draws_of_chains import (
    SAMPLED,
    cautions_on_draws,
    draw_variables,
    refuse_own_names,
)
from peerflow.inference.posteriors.hidden_states import replicated
from peerflow.inference.posteriors.sampler import Chains, Sampler
from peerflow.inference.waves.survey import is_of_waves, new_survey
from peerflow.inference.waves.wave_posterior import wave_posterior
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.parameters.uncertain_values import UncertainValues, read_priors
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.results.datasets import annotated
from peerflow.runtime.progress import report_progress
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
from peerflow.simulation.cluster import connected, share_tasks

if TYPE_CHECKING:
    import xarray

_MOST_DRAWS = 100_000_000
_PREDICTING_DRAWS = 240
_PREDICTIONS_EACH = 16
_PREDICTING_TASKS = 8
_STAGE = 2**31 + 2


class PosteriorOptions(StartOptions, SeedOptions, NetworkOptions, CheckpointOptions, ClusterOptions, total=False):
    pass


@takes_options()
def posterior(
    model: ModelLike,
    data: Any,
    priors: Mapping[str, Any],
    method: LikelihoodMethod = "auto",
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
    """Draw parameters and starting values from their posterior, by Markov chain Monte Carlo.

    Args:
        priors: For each free name, uniform(low, high), log_uniform(low, high), normal(mean, sd), log_normal(mean, sd)
            of the logarithm, gamma(shape, rate) or beta(a, b), as text; or a frozen SciPy distribution.
        method: One of `likelihood`, which also says what `data`, `observe`, `select`, `sheet`, `origin`, `period`,
            `codes` and `times` are. For the waves of a survey, each person's path between them is drawn in turn.
        chains: How many chains. Each finds its own start.
        samples: How many draws each keeps, after warming up. It takes as many steps between them as they need.
        particles: In each run of a particle filter. By default, as many as the chains need.
        checkpoint: A folder in which to keep finished rounds. The same call goes on from them.
        client: A Dask client, or a scheduler's address, among whose workers to share the chains.

    The other options are those of `simulate`.

    The result has each free name over `chain` and `draw`. Over `name` are the mean `estimate` with the middle 95% in
    `_lower` and `_upper`, `r_hat` and `effective_size`. Over `observation` are `observed`, and what was `predicted`
    from the observations at earlier times, with its 95% band.
    """
    chains = values.whole("chains", chains, least=1)
    samples = values.whole("samples", samples, least=10)
    if chains * samples > _MOST_DRAWS:
        raise ModelError(f"chains times samples can be {_MOST_DRAWS:,} at most, not {chains * samples:,}.")
    source = DataSource(data, select, origin, period, sheet)
    if is_of_waves(observe, options, given(codes=codes, times=times)):
        survey = new_survey(model, source, codes, times, {**options, **given(particles=particles)})
        return wave_posterior(survey, priors, method, chains, samples)
    check_usable(method, [*options, *given(particles=particles)], OPTIONS_OF)
    if particles is not None:
        particles = values.whole("particles", particles, least=2)
    inquiry = new_inquiry(model, source, method, observe, options)
    surface, uncertain, notes = surface_with_priors(inquiry, priors, method)
    own = {"priors": uncertain.record, "chains": chains, "samples": samples}
    own |= given(particles=particles if surface.is_noisy else None)
    attrs = surface.inquiry.provenance("posterior", surface.method, own)
    job = inquiry.job
    if job.checkpoint:
        quantiles = np.array([prior.values(np.arange(-2.0, 3)) for prior in uncertain.priors])  # Some have no record.
        job.checkpoint.claim(job.seed, attrs | {"quantiles": quantiles})
    with connected(job.client) as client:
        found = Sampler(surface, uncertain, job, client).sample(chains, samples, particles)
        draws = uncertain.values(found.scores)
        predicted = _predicted(surface, draws, found, job.threads, client)
    if surface.inquiry.job.random:
        is_start = [free_value.in_start for free_value in uncertain.free_values]
        draws = np.where(is_start, np.rint(draws), draws)
    result = _labelled(inquiry, uncertain.names, draws, found, predicted).assign_attrs(attrs)
    on_method, method_notes = cautions_on(surface, np.median(draws, axis=(0, 1)))
    cautions = [*inquiry.evidence.cautions, *cautions_on_draws(result, uncertain, found), *on_method]
    for caution in cautions:
        warn(caution, Caveat)
    if cautions:
        result.attrs["cautions"] = len(cautions)
    return annotated(result, [*cautions, *notes, *method_notes, *uncertain.notes, *inquiry.evidence.notes])


def surface_with_priors(inquiry: Inquiry, priors: object, method: str) -> tuple[Surface, UncertainValues, list[str]]:
    uncertain = read_priors(inquiry.setting.setup, "priors", priors)
    uncertain = uncertain.held_to("priors", partial(fault_in_values, inquiry, uncertain.free_values))
    refuse_own_names(uncertain.names)
    surface, notes = new_surface(inquiry, uncertain.free_values, method, uncertain.values(uncertain.own_scores))
    return surface, uncertain, notes


def _predicted(surface: Surface, draws: Floats, found: Chains, threads: int, client: Any) -> Floats:
    """Return replicates of the observations, a row for each, from draws that are spread evenly along the chains."""
    chosen = np.unique(np.linspace(0, found.swarms.size - 1, _PREDICTING_DRAWS).astype(int))
    work = partial(_predict, surface, draws.reshape(found.swarms.size, -1), found.swarms.ravel(), found.particles)
    parts = np.array_split(chosen, _PREDICTING_TASKS)
    replicates = share_tasks(
        work, parts, threads, client, lambda done: report_progress("predicting", done / len(parts))
    )
    return np.vstack(replicates)


def _predict(surface: Surface, draws: Floats, swarms: Any, particles: int, chosen: Any) -> Floats:
    job, setting, _ = surface.inquiry
    gauges = gauges_for(setting.setup, surface.stops, are_whole=False)
    rng = np.random.default_rng(key_of(job.seed or 0, _STAGE, int(chosen[0])))
    rows = [
        replicated(surface, gauges, draws[row], particles, int(swarms[row]), _PREDICTIONS_EACH, rng) for row in chosen
    ]
    return np.vstack(rows)


def _labelled(inquiry: Inquiry, names: list[str], draws: Floats, found: Chains, predicted: Floats) -> "xarray.Dataset":
    import xarray

    variables, coordinates = draw_variables(names, draws, found)
    variables["observed"] = ("observation", [reading.value for reading in inquiry.evidence.readings])
    variables |= with_interval("predicted", middle_of(predicted), "observation")
    coordinates |= {"log_likelihood": (SAMPLED, found.log_likelihood), **inquiry.about_readings()}
    if found.particles:
        variables["particles"] = found.particles
        coordinates["swarm"] = (SAMPLED, found.swarms)
    return xarray.Dataset(variables, coordinates)
