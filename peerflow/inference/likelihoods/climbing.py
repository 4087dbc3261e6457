"""Finding the high ground of a likelihood, which may be noisy, and is 0 in places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.surface import Height, Surface
from peerflow.model.arrays import Floats
from peerflow.runtime.threads import raise_if_abandoned

FEWEST_PARTICLES = 128
MOST_PARTICLES = 32_768
_PER_MISSED_STOP = 1e12
_MOST_GENERATIONS = 150
_REPEATS = 16
_LARGEST_NUMBER = 2**62


class Summit(NamedTuple):
    points: Floats
    """The best first. They are spread about as widely as the data allow."""
    height: Height
    """That of the best."""
    particles: int


class Terrain(NamedTuple):
    """A surface, with the coordinates in which it is searched."""

    surface: Surface
    values: Callable[[Floats], Floats]
    bounds: tuple[float, float]
    prior_weight: float
    """1 if the coordinates are a standard normal prior's scores, and otherwise 0."""


def swarm_number(rng: np.random.Generator) -> int:
    return int(rng.integers(_LARGEST_NUMBER))


def climb(terrain: Terrain, points: Floats, particles: int | None, rng: np.random.Generator) -> Summit:
    """Evolve some points, by Storn and Price's (1997) method. Left to itself, it adds particles while all miss."""
    if not terrain.surface.is_noisy:
        return _evolved(terrain, points, 0, rng)
    size = particles or FEWEST_PARTICLES
    while True:
        summit = _evolved(terrain, points, size, rng)
        height = summit.height
        if height.log_likelihood > -np.inf or height.fault or particles or size >= MOST_PARTICLES:
            return summit
        points = np.vstack([summit.points[: len(points) // 2], points[len(points) // 2 :]])
        size *= 4


def _evolved(terrain: Terrain, points: Floats, particles: int, rng: np.random.Generator) -> Summit:
    from scipy.optimize import OptimizeResult, differential_evolution

    surface = terrain.surface
    dimensions = points.shape[1]
    level = np.sqrt(dimensions / 2) * (2 if surface.is_noisy else 1)  # The sd of log densities within a posterior.
    best = [(np.inf, Height(-np.inf))]
    lowest: list[float] = []

    def depth(point: Floats) -> float:
        raise_if_abandoned()
        height = surface.height(terrain.values(point), particles, swarm_number(rng))
        found = -height.log_likelihood
        if found == np.inf:  # Of two points that fail, the one that gets further is better.
            found = _PER_MISSED_STOP * (len(surface.stops) - height.passed + bool(height.fault)) - height.so_far
        found += terrain.prior_weight * float(point @ point) / 2
        best[0] = min(best[0], (found, height), key=lambda pair: pair[0])
        return found

    def is_stuck(intermediate_result: OptimizeResult) -> bool:
        lowest.append(intermediate_result.fun)
        patience = 10 + 2 * dimensions
        return len(lowest) > patience and lowest[-patience] - lowest[-1] < level / 2

    bounds = [terrain.bounds] * dimensions
    settings = {"tol": 0, "atol": level, "recombination": 0.9, "maxiter": _MOST_GENERATIONS, "polish": False}
    found = differential_evolution(
        depth, bounds, (), "randtobest1bin", init=points, seed=rng, callback=is_stuck, **settings
    )
    return Summit(found.population[np.argsort(found.population_energies)], best[0][1], particles)


def particles_for(surface: Surface, values: Floats, particles: int, variance: float, rng: np.random.Generator) -> int:
    """Return how many give the log-likelihood about this variance, near some rows of values."""
    while True:
        found = variance_at(surface, values, particles, rng)
        wanted = particles * min(found / variance, 4)  # With few particles, it falls faster than 1 / particles.
        wanted = int(np.clip(32 * np.ceil(wanted / 32), FEWEST_PARTICLES, MOST_PARTICLES))
        if wanted < 2 * particles:
            return wanted
        particles = wanted


def variance_at(surface: Surface, values: Floats, particles: int, rng: np.random.Generator) -> float:
    """Return that of the log-likelihood, from pairs of swarms. One that misses counts as far below the other."""
    gaps = []
    for row in np.resize(values, (_REPEATS, values.shape[1])):
        raise_if_abandoned()
        first, second = (surface.height(row, particles, swarm_number(rng)).log_likelihood for _ in range(2))
        gaps.append(min(abs(first - second), 5) if max(first, second) > -np.inf else 5)
    return float(np.mean(np.square(gaps)) / 2)
