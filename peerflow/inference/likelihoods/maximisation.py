"""Global maximisation of a likelihood, which may be noisy, and is 0 in places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.log_likelihood import Evaluation, LogLikelihood
from peerflow.model.arrays import Floats
from peerflow.runtime.threads import raise_if_abandoned

FEWEST_PARTICLES = 128
MOST_PARTICLES = 32_768
_PER_MISSED_TIME = 1e12
_MOST_GENERATIONS = 150
_REPEATS = 16
_LARGEST_NUMBER = 2**62


class Maximum(NamedTuple):
    points: Floats
    """The best first. They are spread about as widely as the data allow."""
    evaluation: Evaluation
    """That of the best."""
    particles: int


class Objective(NamedTuple):
    """A log-likelihood, with the coordinates in which it is searched."""

    likelihood: LogLikelihood
    values: Callable[[Floats], Floats]
    bounds: tuple[float, float]
    prior_weight: float
    """1 if the coordinates have a standard normal prior, and otherwise 0."""


def new_filter_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(_LARGEST_NUMBER))


def maximise(objective: Objective, points: Floats, particles: int | None, rng: np.random.Generator) -> Maximum:
    """Evolve some points, by Storn and Price's (1997) method. Left to itself, it adds particles while all miss."""
    if not objective.likelihood.is_noisy:
        return _evolved(objective, points, 0, rng)
    size = particles or FEWEST_PARTICLES
    while True:
        maximum = _evolved(objective, points, size, rng)
        evaluation = maximum.evaluation
        if evaluation.log_likelihood > -np.inf or evaluation.fault or particles or size >= MOST_PARTICLES:
            return maximum
        points = np.vstack([maximum.points[: len(points) // 2], points[len(points) // 2 :]])
        size *= 4


def _evolved(objective: Objective, points: Floats, particles: int, rng: np.random.Generator) -> Maximum:
    from scipy.optimize import OptimizeResult, differential_evolution

    likelihood = objective.likelihood
    dimensions = points.shape[1]
    level = np.sqrt(dimensions / 2) * (2 if likelihood.is_noisy else 1)  # The sd of log densities within a posterior.
    best = [(np.inf, Evaluation(-np.inf))]
    lowest: list[float] = []

    def loss(point: Floats) -> float:
        raise_if_abandoned()
        evaluation = likelihood.evaluate(objective.values(point), particles, new_filter_seed(rng))
        found = -evaluation.log_likelihood
        if found == np.inf:  # Of two points that fail, the one that gets further is better.
            found = (
                _PER_MISSED_TIME * (len(likelihood.observation_times) - evaluation.passed + bool(evaluation.fault))
                - evaluation.so_far
            )
        found += objective.prior_weight * float(point @ point) / 2
        best[0] = min(best[0], (found, evaluation), key=lambda pair: pair[0])
        return found

    def is_stuck(intermediate_result: OptimizeResult) -> bool:
        lowest.append(intermediate_result.fun)
        patience = 10 + 2 * dimensions
        return len(lowest) > patience and lowest[-patience] - lowest[-1] < level / 2

    bounds = [objective.bounds] * dimensions
    settings = {"tol": 0, "atol": level, "recombination": 0.9, "maxiter": _MOST_GENERATIONS, "polish": False}
    found = differential_evolution(
        loss, bounds, (), "randtobest1bin", init=points, seed=rng, callback=is_stuck, **settings
    )
    return Maximum(found.population[np.argsort(found.population_energies)], best[0][1], particles)


def particles_for(
    likelihood: LogLikelihood, values: Floats, particles: int, variance: float, rng: np.random.Generator
) -> int:
    """Return how many give the log-likelihood about this variance, near some rows of values."""
    while True:
        found = variance_at(likelihood, values, particles, rng)
        wanted = particles * min(found / variance, 4)  # With few particles, it falls faster than 1 / particles.
        wanted = int(np.clip(32 * np.ceil(wanted / 32), FEWEST_PARTICLES, MOST_PARTICLES))
        if wanted < 2 * particles:
            return wanted
        particles = wanted


def variance_at(likelihood: LogLikelihood, values: Floats, particles: int, rng: np.random.Generator) -> float:
    """Return that of the log-likelihood, from pairs of filter runs. One that misses counts as far below the other."""
    gaps = []
    for row in np.resize(values, (_REPEATS, values.shape[1])):
        raise_if_abandoned()
        first, second = (likelihood.evaluate(row, particles, new_filter_seed(rng)).log_likelihood for _ in range(2))
        gaps.append(min(abs(first - second), 5) if max(first, second) > -np.inf else 5)
    return float(np.mean(np.square(gaps)) / 2)
