"""Smoothed states: the people in each compartment at the time of each row, given all the data."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from peerflow.inference.likelihoods.filtering import FilterStep, Gaussian, WeightedStates
from peerflow.inference.predictive.exact_smoother import ExactSmoother
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.inference.predictive.kalman_smoother import KalmanSmoother
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.numerics.intervals import middle_of
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.cluster import share_with_progress

_DRAWS = 64
_DRAWS_BY_PARTICLES = 400
"""Particles share their early ancestors, so each draw gives little more than one path."""
_STATES = 4_000
_MOST_NUMBERS = 10_000_000
_TASKS = 2
_STREAM = 2**31 + 7


def smoothed_states(draws: FilteredDraws, times: Floats, threads: int, client: Any) -> Floats:
    """Return the mean and the limits of the credible interval, of shape (3, times, slots)."""
    table = draws.likelihood.problem.setting.setup.table
    found = np.empty((3, len(times), table.slots))
    for subproblem, own in draws.communities():
        found[..., subproblem.places_among(table.slots, table.groups)] = _of_community(own, times, threads, client)
    return found


def _of_community(draws: FilteredDraws, times: Floats, threads: int, client: Any) -> Floats:
    rows = draws.rows_to_filter(_DRAWS_BY_PARTICLES if draws.particles else _DRAWS)
    numbers = len(rows) * len(times) * draws.likelihood.problem.setting.setup.table.slots
    work = partial(_smooth, draws, times, max(min(_MOST_NUMBERS // numbers, _STATES // len(rows)), 1))
    parts = share_with_progress("smoothing", work, np.array_split(rows, min(_TASKS, len(rows))), threads, client)
    means, samples = map(np.concatenate, zip(*parts, strict=True))
    found = middle_of(samples)
    found[0] = means.mean(axis=0)
    return found


def _smooth(draws: FilteredDraws, times: Floats, count: int, rows: Ints) -> tuple[Floats, Floats]:
    """Return each draw's means, and so many states for each draw."""
    observation_times = draws.likelihood.observation_times
    rng = np.random.default_rng(key_of(draws.likelihood.problem.job.seed or 0, _STREAM, int(rows[0])))
    wanted = np.searchsorted([at.time for at in observation_times], times).tolist()
    means = []
    samples = []
    for smoothed in _distributions(draws, rows):
        raise_if_abandoned()
        if len(smoothed) < len(observation_times):
            raise ModelError("the data cannot happen with one of the posterior's draws.")
        pairs = [(smoothed[index], observation_times[index].slots) for index in wanted]
        means.append([_mean_of(own) @ slots for own, slots in pairs])
        samples.append(np.stack([own.sample(count, rng).states @ slots for own, slots in pairs], axis=1))
    return np.array(means), np.concatenate(samples)


def _distributions(draws: FilteredDraws, rows: Ints) -> Iterator[Sequence[WeightedStates | Gaussian]]:
    """Yield for each draw those of the filter's state at each observation time."""
    likelihood = draws.likelihood
    job, setting, _ = likelihood.problem
    if likelihood.is_noisy:
        for row in rows.tolist():
            with draws.steps(row) as steps:
                yield _paths_by_block(steps) if likelihood.method.is_approximate else _ancestral_paths(steps)
    elif job.random:
        exact = ExactSmoother(setting.setup, likelihood.observation_times)
        for row in rows.tolist():
            with draws.steps(row) as steps:
                yield exact.smoothed(likelihood.setting_at(draws.values[row]), list(steps))
    else:
        kalman = KalmanSmoother(setting, likelihood.observation_times)
        for row in rows.tolist():
            yield kalman.smoothed(likelihood.setting_at(draws.values[row]))


def _ancestral_paths(steps: Iterable[FilterStep]) -> list[WeightedStates]:
    """Follow the last particles back. With the draw's own seed, they and it have their joint posterior, however few
    they are (Andrieu, Doucet and Holenstein 2010)."""
    generations = []
    for step in steps:
        assert isinstance(step.filtered, WeightedStates)
        assert step.parents is not None
        states, weights, values, _ = step.filtered
        generations.append((WeightedStates(states.copy(), weights.copy(), values[:1]), step.parents.copy()))
    weights = generations[-1][0].weights
    found = []
    for particles, parents in generations[::-1]:
        found.append(particles._replace(weights=weights))
        weights = np.bincount(parents, weights, len(weights)).astype(float)
    return found[::-1]


def _paths_by_block(steps: Iterable[FilterStep]) -> list[WeightedStates]:
    """The same for a block filter, whose particles have even weights, and a line of descent for each slot."""
    generations = []
    for step in steps:
        assert isinstance(step.filtered, WeightedStates)
        assert step.parents is not None
        generations.append((step.filtered, step.parents))
    slots = generations[0][1].shape[1]  # The first state has no flows yet.
    lines: Any = np.tile(np.arange(len(generations[0][1]))[:, None], slots)
    found = []
    for particles, parents in generations[::-1]:
        states = np.zeros_like(particles.states)
        states[:, :slots] = np.take_along_axis(particles.states[:, :slots], lines, axis=0)
        found.append(particles._replace(states=states))
        lines = np.take_along_axis(parents[:, :slots], lines, axis=0)
    return found[::-1]


def _mean_of(distribution: WeightedStates | Gaussian) -> Floats:
    if isinstance(distribution, Gaussian):
        return np.maximum(distribution.mean, 0)
    return np.einsum("i,ij->j", distribution.weights, distribution.states)  # BLAS would start threads of its own.
