"""A smooth log-likelihood from a particle filter's noisy ones: a Gaussian process over the high ground."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats

_ROUNDS = 8
_EACH = 60
"""Points in a round, for each dimension and one more."""
_MOST_POINTS = 1_500
_HIGH = 4.0
_USED = 12.0
"""Points within the first of the top say where to look next, and those within the second are smoothed."""
_WIDENING = 1.6
_LENGTHS = (0.7, 1.4, 2.8, 5.6)
_HEIGHTS = (10.0, 100.0)
_REACH = 1.0
"""How far from its nearest point the smooth is trusted, in standard deviations of the points."""


class Smooth(NamedTuple):
    points: Floats
    """Whitened."""
    whitening: Floats
    length: float
    coefficients: Floats
    floor: float

    def __call__(self, point: Floats) -> float:
        squares = ((self.points - point @ self.whitening) ** 2).sum(axis=1)
        beyond = max(np.sqrt(squares.min()) - _REACH, 0)
        return float(self.floor + np.exp(-squares / (2 * self.length**2)) @ self.coefficients - _USED * beyond**2)


def surveyed(heights: Callable[[Floats], Floats], near: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return points of the unit cube that cover the high ground and its slopes, and the noisy height at each."""
    points = near
    found = heights(near)
    high = near
    for _ in range(_ROUNDS):
        covariance = np.atleast_2d(np.cov(high.T)) + 1e-14 * np.eye(near.shape[1])
        count = _EACH * (near.shape[1] + 1)
        centres = np.where(rng.random((count, 1)) < 0.5, high.mean(axis=0), rng.choice(high, count))
        spreads = np.where((centres == high.mean(axis=0)).all(axis=1, keepdims=True), _WIDENING, _WIDENING / 3)
        shifts = rng.multivariate_normal(np.zeros(near.shape[1]), covariance, count, method="cholesky")
        new = np.clip(centres + spreads * shifts, 0, 1)
        points = np.vstack([points, new])
        found = np.concatenate([found, heights(new)])
        high = points[_within(found, _HIGH + near.shape[1] / 2, least=len(near))]
    return points, found


def smoothed(points: Floats, heights: Floats, variance: float) -> Smooth:
    """`variance` is that of the heights near the top. The kernel is the likeliest of a few."""
    from scipy.linalg import cho_factor, cho_solve
    from scipy.spatial.distance import cdist

    used = np.flatnonzero(_within(heights, _USED, least=10 * points.shape[1]))[-_MOST_POINTS:]
    points = points[used]
    heights = heights[used]
    covariance = np.atleast_2d(np.cov(points.T)) + 1e-14 * np.eye(points.shape[1])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    plain = points @ whitening
    squares = cdist(plain, plain, "sqeuclidean")
    noise = np.diag(max(variance, 1e-3) * (1 + (heights.max() - heights) / 2))
    floor = heights.min()
    trials = []
    for length, height in product(_LENGTHS, _HEIGHTS):
        factor = cho_factor(height**2 * np.exp(-squares / (2 * length**2)) + noise)
        solved = cho_solve(factor, heights - floor)
        misfit = (heights - floor) @ solved / 2 + np.log(factor[0].diagonal()).sum()
        trials.append((misfit, Smooth(plain, whitening, length, height**2 * solved, floor)))
    return min(trials, key=lambda trial: trial[0])[1]


def _within(heights: Floats, depth: float, least: int) -> Flags:
    lowest = min(heights.max() - depth, np.sort(heights)[-min(least, len(heights))])
    return (heights >= lowest) & (heights > -np.inf)
