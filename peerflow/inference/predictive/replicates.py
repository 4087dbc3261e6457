"""Replicated data: whole tables of observations, simulated from time 0 with a posterior's draws."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.observed_data import Observation, Observations
from peerflow.inference.predictive.filtered_draws import FilteredDraws, representative_rows
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import held_warnings
from peerflow.model.parameters.free_values import models_at
from peerflow.model.setup import rounded_starts
from peerflow.model.stages import staging_of
from peerflow.progress.reporting import without_progress
from peerflow.results.datasets import bytes_for, new_output
from peerflow.runtime.batch import new_batch
from peerflow.runtime.output import Output
from peerflow.simulation.ensemble import Work
from peerflow.simulation.job import Job
from peerflow.simulation.observing.run_readings import ReadingTimes, arguments_in_runs

_SOLVED_DRAWS = 500
_SIMULATED_DRAWS = 125
_RUNS_FOR_MOMENTS = 8
_MOST_BYTES = 5e7
_STREAM = 2**31 + 6


class Replicates(NamedTuple):
    values: Floats
    """Of shape (draws, replicates of each, observations). It is NaN where a distribution makes no sense."""
    means: Floats
    variances: Floats
    """Both are of each observation given the draw, of shape (draws, observations). They owe nothing to the `values`."""


class ObservedRuns(NamedTuple):
    arguments: list[Floats]
    """For each observation, a row for each argument of its distribution, and a column for each run."""
    states: Floats
    """Of shape (runs, times, slots), at the times that were asked for."""


def reading_times(observation: Observation) -> ReadingTimes:
    return ReadingTimes(observation.time, observation.since, observation.until, observation.parameter_time)


def row_times(observations: Observations) -> Floats:
    """Return the model times of the table's rows, with those that have no value."""
    own = [time for observation in observations.rows for time in (observation.time, observation.until)]
    return np.unique([*own, *observations.blank_times])


def replicates_of(
    draws: FilteredDraws, count: int, seed: int, threads: int, solutions: ObservedRuns | None = None
) -> Replicates:
    """Return about so many. A deterministic method may have its `solutions` already."""
    rows = draws.likelihood.problem.observations.rows
    rng = np.random.default_rng(key_of(seed, _STREAM))
    if draws.is_deterministic:
        solved = (solutions or solved_draws(draws, threads, np.zeros(0))).arguments
        of_moments = [own[..., None] for own in solved]
        of_values = [np.repeat(own, math.ceil(count / own.shape[1]), axis=2) for own in of_moments]
    else:
        chosen = draws.values[representative_rows(draws.values, _SIMULATED_DRAWS)]
        each = _RUNS_FOR_MOMENTS + math.ceil(count / len(chosen))
        runs = observed_runs(draws.likelihood, np.repeat(chosen, each, axis=0), seed, threads, np.zeros(0))
        by_draw = [own.reshape(len(own), len(chosen), each) for own in runs.arguments]
        of_moments = [own[..., :_RUNS_FOR_MOMENTS] for own in by_draw]
        of_values = [own[..., _RUNS_FOR_MOMENTS:] for own in by_draw]
    values = sampled_observations(rows, [own.reshape(len(own), -1) for own in of_values], rng)
    with np.errstate(all="ignore"):
        moments = [row.formula.distribution.moments(*own) for row, own in zip(rows, of_moments, strict=True)]
        means, variances = np.array(moments).transpose(1, 3, 2, 0)
        mixed = variances.mean(axis=0) + means.var(axis=0)
    return Replicates(values.reshape(len(mixed), -1, len(rows)), means.mean(axis=0), mixed)


def solved_draws(draws: FilteredDraws, threads: int, state_times: Floats) -> ObservedRuns:
    """Solve the equations of a deterministic method, for a sample of the draws."""
    chosen = draws.values[representative_rows(draws.values, _SOLVED_DRAWS)]
    return observed_runs(draws.likelihood, chosen, 0, threads, state_times)


def sampled_observations(rows: list[Observation], arguments: list[Floats], rng: np.random.Generator) -> Floats:
    """Return a row for each run."""
    return np.array([row.formula.distribution.sample(rng, own) for row, own in zip(rows, arguments, strict=True)]).T


def observed_runs(
    likelihood: LogLikelihood, values: Floats, seed: int, threads: int, state_times: Floats
) -> ObservedRuns:
    """Make one run for each row of `values`, with as much chance in it as the likelihood allows for."""
    job, setting, observations = likelihood.problem
    setup = setting.setup
    times = np.union1d(observations.times, state_times)
    if len(setup.table.events.parameters):
        times = np.union1d(times, [observation.parameter_time for observation in observations.rows])
    needs_leaps = "process noise" in likelihood.method.supports and not job.random
    job = job.by("tau") if needs_leaps else job
    flows = any(len(observation.formula.counts) for observation in observations.rows)
    size = bytes_for(job.model, len(times), flows) + setup.parameters.nbytes
    parts = []
    for number, part in enumerate(
        np.array_split(values, min(math.ceil(len(values) * size / _MOST_BYTES), len(values)))
    ):
        sets, starts = models_at(setup, likelihood.free_values, part, likelihood.problem.job.in_whole_people)
        with held_warnings():  # The linear noise has fractions of people, whose rounding the user did not ask for.
            starts = rounded_starts(setup, starts) if job.in_whole_people else starts
        output = _runs(likelihood, job, sets, starts, times, flows, key_of(seed, _STREAM, number), threads)
        arguments = [
            arguments_in_runs(own.formula, reading_times(own), own.columns, setup, output, sets)
            for own in observations.rows
        ]
        parts.append(ObservedRuns(arguments, output.states[:, np.searchsorted(times, state_times)]))
    arguments = [np.hstack(own) for own in zip(*(part.arguments for part in parts), strict=True)]
    return ObservedRuns(arguments, np.concatenate([part.states for part in parts]))


def _runs(
    likelihood: LogLikelihood,
    job: Job,
    sets: Floats,
    starts: Floats,
    times: Floats,
    flows: bool,
    key: Ints,
    threads: int,
) -> Output:
    staging = staging_of(job.model)
    setup, agents = likelihood.problem.setting.spelled_out()
    batch = new_batch([setup], 1, key, sets)
    padded = np.zeros((len(starts), setup.table.slots))  # Everybody starts in a first stage.
    padded[:, : starts[0].size] = starts.reshape(len(starts), -1)
    batch = batch._replace(data=batch.data._replace(starts=padded, streams=len(sets)))
    output = new_output(staging.model, times, len(sets), job.random, flows)
    with without_progress():
        job.engine.run(Work(batch, threads, job.options, [agents] if agents else []), output)
    return output._replace(states=staging.fold(output.states), flows=staging.fold(output.flows, rows=True))
