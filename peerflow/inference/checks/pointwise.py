"""Pointwise log-likelihoods: that of each observation or wave, given the earlier ones, with each draw.

They add up to the log-likelihood. Of observations at one time, each is also given those before it in the table.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.filtering import FilterStep, WeightedStates, weighed
from peerflow.inference.likelihoods.forward_algorithm import StateSpaces
from peerflow.inference.likelihoods.likelihood_methods import LIKELIHOOD_METHODS
from peerflow.inference.likelihoods.linear_maps import LinearMaps
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.observation_models import ObservationModel, ObservationTime, observation_models_for
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.inference.predictive.replicates import observed_runs
from peerflow.inference.waves.panel import set_parameters
from peerflow.inference.waves.survey import WaveSurvey
from peerflow.inference.waves.wave_likelihood import JointChain
from peerflow.jit.compiler import large_kernel
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.runtime.blas_threads import one_blas_thread
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.cluster import share_with_progress
from peerflow.simulation.observing.distributions import log_density

_TASKS = 32
_MOST_JOINT_STATES = 4_096
"""Unless the posterior itself was found from them."""


@one_blas_thread()
def pointwise_log_likelihoods(recorded: RecordedPosterior, threads: int) -> Floats:
    """Return a row for each draw. A draw that a chain repeats is worked on once."""
    is_new = np.diff(recorded.draws, axis=0).any(axis=1)
    if not recorded.survey:
        is_new |= np.diff(recorded.latent, axis=0).any(axis=1)
    is_new = np.append(True, is_new)
    if recorded.survey:
        found = of_waves(recorded, recorded.draws[is_new], threads)
    else:
        draws = recorded.filtered
        draws = draws._replace(values=draws.values[is_new], filter_seeds=draws.filter_seeds[is_new])
        found = _of_solutions(draws, threads) if draws.is_deterministic else _of_filters(draws, threads)
    if not np.isfinite(found).all():
        raise ModelError("the data cannot happen with one of the posterior's draws. Was it changed after it was made?")
    return found[np.cumsum(is_new) - 1]


def shared_rows(work: Callable[[range], Floats], count: int, threads: int) -> Floats:
    """Do the work on parts of so many rows, and join what it returns."""
    size = math.ceil(count / _TASKS)
    parts = [range(count)[first : first + size] for first in range(0, count, size)]
    return np.concatenate(share_with_progress("likelihoods of draws", work, parts, threads, None))


def why_no_likelihood(recorded: RecordedPosterior) -> str | None:
    """Say so if it is of waves whose likelihood is out of reach."""
    if not recorded.survey or not LIKELIHOOD_METHODS[recorded.result.attrs["method"]].has_particles:
        return None
    sizes = recorded.survey.panel().possible.sum(axis=1)
    if math.prod(sizes.tolist()) <= _MOST_JOINT_STATES:
        return None
    return (
        f"the likelihood of waves sums over everybody's states together, and these {len(sizes):,} people have about "
        f"1e{np.log10(sizes).sum():.0f} of those. It can be found for up to {_MOST_JOINT_STATES:,}, or for a posterior "
        'by the method "exact".'
    )


def of_waves(recorded: RecordedPosterior, values: Floats, threads: int) -> Floats:
    """Return those of the waves after the first, for each row of `values`. They are NaN where a hazard is bad."""
    assert recorded.survey is not None
    return shared_rows(partial(_wave_rows, recorded.survey, recorded.free_values, values), len(values), threads)


def _wave_rows(survey: WaveSurvey, free_values: list[FreeValue], values: Floats, rows: range) -> Floats:
    panel = survey.panel()
    chain = JointChain(panel)
    found = np.full((len(rows), len(survey.table_times) - 1), np.nan)
    sets, _ = models_at(survey.agents.setup, free_values, values[rows])
    for own, parameters in zip(found, sets, strict=True):
        raise_if_abandoned()
        set_parameters(panel, survey.staged, survey.spells, parameters)
        own[:] = chain.filtered()[0][1:]
    return found


def _of_solutions(draws: FilteredDraws, threads: int) -> Floats:
    rows = draws.likelihood.problem.observations.rows
    runs = observed_runs(draws.likelihood, draws.values, 0, threads, np.zeros(0))
    found = np.empty((len(rows), len(draws.values)))
    for observation, arguments, own in zip(rows, runs.arguments, found, strict=True):
        distribution = observation.formula.distribution
        _write_densities(distribution.code, distribution.limits(False), observation.value, arguments.T.copy(), own)
    return found.T


@large_kernel("the probabilities of observations")
def _write_densities(code: int, limits: Floats, value: float, arguments: Floats, found: Floats) -> None:
    for index in range(len(found)):
        found[index] = log_density(code, limits, value, arguments[index])


def _of_filters(draws: FilteredDraws, threads: int) -> Floats:
    found = np.empty((len(draws.values), len(draws.likelihood.problem.observations.rows)))
    for subproblem, own in draws.communities():
        if own.likelihood.problem.job.random and not own.likelihood.is_noisy:
            own = own._replace(likelihood=_one_by_one(own.likelihood))
        if len(subproblem.rows):
            found[:, subproblem.rows] = shared_rows(partial(_filter_rows, own), len(found), threads)
    return found


def _one_by_one(likelihood: LogLikelihood) -> LogLikelihood:
    """Return the same with a step for each observation, since the exact filter keeps only states that all allow."""
    maps = LinearMaps.of(table_of(likelihood.problem.job.model))
    times = []
    for at in likelihood.observation_times:
        unchanged = maps.identity(at.changes.shape[0])
        times += [at._replace(operators=[operator], onward=unchanged) for operator in at.operators[:-1]]
        times.append(at._replace(operators=at.operators[-1:]))
    spaces = StateSpaces(likelihood.spaces.anchor, times, likelihood.spaces.budget)
    return LogLikelihood(likelihood.problem, likelihood.free_values, likelihood.method, times, spaces, likelihood.usual)


def _filter_rows(draws: FilteredDraws, rows: range) -> Floats:
    likelihood = draws.likelihood
    with suppress(NoGradient):
        if np.isfinite(found := likelihood.compiled().pointwise(draws.values[rows])).all():
            return found
    _, setting, observations = likelihood.problem
    observation_models = observation_models_for(setting.setup, likelihood.observation_times)
    found = np.full((len(rows), len(observations.rows)), -np.inf)
    for own, row in zip(found, rows, strict=True):
        raise_if_abandoned()
        parameters = likelihood.setting_at(draws.values[row]).setup.parameters
        with draws.steps(row) as steps:
            for at, models, step in zip(likelihood.observation_times, observation_models, steps, strict=False):
                if at.operators and step.log_likelihood > -np.inf:
                    own[[operator.number for operator in at.operators]] = _parts_of(step, at, models, parameters)
    return found


def _parts_of(step: FilterStep, at: ObservationTime, models: list[ObservationModel], parameters: Floats) -> Floats:
    if len(at.operators) == 1:
        return np.array([step.log_likelihood])
    if step.summary is None:
        assert isinstance(step.predicted, WeightedStates)
        step = weighed(at, models, parameters, step.predicted)
    assert step.summary is not None
    assert step.summary.pointwise is not None
    return step.summary.pointwise
