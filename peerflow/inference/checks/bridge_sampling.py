"""The evidence for a model, by bridge sampling (Meng and Wong 1996; Gronau et al. 2017).

It works on the unconstrained scale, where the prior is standard normal. A normal distribution is fitted to the first
half of each chain. The bridge joins fresh points from that to the second half. A particle filter's unbiased estimate
may stand in for the likelihood, if each draw keeps the estimate with which it was accepted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.inference.posteriors.diagnostics import effective_sample_size
from peerflow.model.arrays import Floats

_FEWEST_POINTS = 400
_MOST_ROUNDS = 1_000
_TOLERANCE = 1e-9
FEWEST_DRAWS = 10
"""In each chain."""


class Evidence(NamedTuple):
    log_evidence: float
    standard_error: float
    """By Frühwirth-Schnatter's (2004) formula, which allows for autocorrelation in the chains."""


def bridge_sampled(
    unconstrained: Floats,
    log_likelihoods: Floats,
    log_likelihoods_at: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Evidence:
    """The draws have the shape (chains, draws, values), and their `log_likelihoods` the shape (chains, draws)."""
    from scipy.linalg import solve_triangular

    chains, length, size = unconstrained.shape
    fitted = unconstrained[:, : length // 2].reshape(-1, size)
    held = unconstrained[:, length // 2 :].reshape(-1, size)
    centre = fitted.mean(axis=0)
    root = _root_of(fitted)
    points = centre + rng.standard_normal((max(chains * length, _FEWEST_POINTS), size)) @ root.T

    def log_ratios(at: Floats, logs: Floats) -> Floats:
        """Those of the prior times the likelihood, over the normal distribution."""
        plain = solve_triangular(root, (at - centre).T, lower=True)
        return logs + ((plain**2).sum(axis=0) - (at**2).sum(axis=1)) / 2 + np.log(root.diagonal()).sum()

    of_draws = log_ratios(held, log_likelihoods[:, length // 2 :].ravel()).reshape(chains, -1)
    return _bridged(of_draws, log_ratios(points, log_likelihoods_at(points)))


def _root_of(points: Floats) -> Floats:
    """With few points for their dimension, the correlations are drawn towards 0."""
    covariance = np.atleast_2d(np.cov(points.T))
    share = min(points.shape[1] / len(points), 1.0) ** 2
    diagonal = np.diag(covariance.diagonal() * (1 + 1e-9) + 1e-24)
    return np.linalg.cholesky((1 - share) * covariance + (share + 1e-12) * diagonal).astype(float)


def _bridged(of_draws: Floats, of_points: Floats) -> Evidence:
    """Solve for the evidence with the optimal bridge, in which the draws count as their effective sample size."""
    if not (of_points > -np.inf).any():
        return Evidence(np.nan, np.nan)
    odds = np.log(min(effective_sample_size(of_draws), of_draws.size) / len(of_points))
    estimate = float(np.median(of_draws))
    for _ in range(_MOST_ROUNDS):
        from_points = -np.logaddexp(0, estimate - odds - of_points)
        from_draws = -np.logaddexp(0, of_draws + odds - estimate)
        change = _log_mean(from_points) - _log_mean(from_draws) - odds
        estimate += change
        if abs(change) < _TOLERANCE:
            break
    else:
        return Evidence(estimate, np.inf)
    variance = _relative_variance(from_points) / len(of_points)
    variance += _relative_variance(from_draws) / min(effective_sample_size(from_draws), of_draws.size)
    return Evidence(estimate, float(np.sqrt(variance)))


def _log_mean(logs: Floats) -> float:
    return float(np.logaddexp.reduce(logs.ravel()) - np.log(logs.size))


def _relative_variance(logs: Floats) -> float:
    return float(np.exp(logs - _log_mean(logs)).var(ddof=1))
