"""Pareto-smoothed importance sampling (Vehtari et al. 2024)."""

import math

import numpy as np

from peerflow.model.arrays import Floats

_FEWEST_IN_TAIL = 5
_PRIOR_COUNT = 10
"""So many ratios' worth of prior draws the shape towards a half."""


def smoothed_log_weights(log_ratios: Floats, efficiency: float) -> tuple[Floats, float]:
    """Return weights that add up to 1, as logarithms, and the shape k of the ratios' tail.

    The largest ratios are replaced by the quantiles of a generalised Pareto distribution that is fitted to them.
    `efficiency` is the draws' effective sample size, as a share of their number. If the ratios differ and hardly any
    are in the tail, k is infinite.
    """
    logs = log_ratios - log_ratios.max()
    order = np.argsort(logs)
    size = math.ceil(min(len(logs) / 5, 3 * math.sqrt(len(logs) / efficiency)))
    cutoff = max(logs[order[max(len(logs) - size - 1, 0)]], np.log(np.finfo(float).tiny))
    tail = order[logs[order] > cutoff]
    excesses = np.exp(logs[tail]) - np.exp(cutoff)
    shape = np.inf
    if cutoff > -1e-9:  # The largest ratios are all alike, so there is no tail.
        shape = 0.0
    elif len(tail) >= _FEWEST_IN_TAIL:
        shape, scale = _pareto_fit(excesses)
        if np.isfinite(shape):
            lifetimes = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
            quantiles = scale * (np.expm1(shape * lifetimes) / shape if shape else lifetimes)
            logs[tail] = np.minimum(np.log(quantiles + np.exp(cutoff)), 0)
    return logs - np.logaddexp.reduce(logs), shape


def most_reliable_shape(draws: int) -> float:
    """Return the k above which an estimate from so many draws cannot be trusted."""
    return min(1 - 1 / math.log10(max(draws, 2)), 0.7)


@np.errstate(all="ignore")
def _pareto_fit(excesses: Floats) -> tuple[float, float]:
    """Return the shape and the scale for some sorted values, by Zhang and Stephens's (2009) method."""
    count = len(excesses)
    points = 30 + math.isqrt(count)
    quartile = excesses[int(count / 4 + 0.5) - 1]
    rates = 1 / excesses[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.exp(profile - np.logaddexp.reduce(profile)) @ rates
    shape = np.log1p(-rate * excesses).mean()
    if not np.isfinite(shape):
        return np.inf, np.nan
    return float((count * shape + _PRIOR_COUNT / 2) / (count + _PRIOR_COUNT)), float(-shape / rate)
