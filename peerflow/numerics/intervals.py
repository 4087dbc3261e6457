"""Confidence intervals. A result gives them as `name`, `name_lower` and `name_upper`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from peerflow.model.arrays import Floats, Ints

CONFIDENCE = 0.95
BAND = (0.05, 0.95)
"""The quantiles between which the spread of runs is shown."""
PATHS = 5
"""How many single runs are shown beside it."""


def with_interval(name: str, three: Iterable[Any], *dimensions: str) -> dict[str, Any]:
    """Return the variables for an estimate and its lower and upper limits."""
    return {name + end: (dimensions, value) for end, value in zip(("", "_lower", "_upper"), three, strict=True)}


def around(estimate: float | Floats, samples: Floats) -> Floats:
    """Return an estimate with Student's limits, given that it varies as the mean of independent `samples`."""
    from scipy.special import stdtrit

    count = len(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan * samples[0]
    reach = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error
    return np.array([estimate, estimate - reach, estimate + reach])


def middle_of(samples: Floats) -> Floats:
    """Return the mean of the rows, and the limits between which 95% of them lie."""
    tail = (1 - CONFIDENCE) / 2
    return np.array([samples.mean(axis=0), *np.quantile(samples, [tail, 1 - tail], axis=0, method="inverted_cdf")])


def from_sums(sums: Floats, squares: Floats, count: int) -> Floats:
    """Return the mean of samples with Student's limits, given their sums and the sums of their squares."""
    from scipy.special import stdtrit

    variance = np.maximum(squares - sums**2 / count, 0) / (count - 1 or np.nan)
    reach = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance / count)
    return sums / count + np.multiply.outer([0, -1, 1], reach) if count > 1 else np.array([sums, reach, reach])


def from_sums_of_shares(sums: Floats, squares: Floats, count: int) -> Floats:
    """Return the same for samples between 0 and 1, with limits that hold even if nearly all of them are 0, or 1.

    As in Fay and Feuer's (1997) interval, each limit allows for one more sample at that extreme. It is a quantile of
    the beta distribution with the moments of their Bayesian bootstrap. For samples of 0 or 1, that is Clopper and
    Pearson's limit.
    """
    from scipy.special import betaincinv

    three = [np.clip(sums / count, 0, 1)]
    for extreme, level in ((0, (1 - CONFIDENCE) / 2), (1, (1 + CONFIDENCE) / 2)):
        mean = np.clip((sums + extreme) / (count + 1), 0, 1)
        variance = ((squares + extreme) / (count + 1) - mean**2) / (count + 2)
        with np.errstate(all="ignore"):
            size = mean * (1 - mean) / variance - 1
            limit = betaincinv(mean * size, (1 - mean) * size, level)
        three.append((np.fmin, np.fmax)[extreme](limit, three[0]))
    return np.array(three)


def mean_with_limits(runs: Floats, is_chance: bool = False) -> Floats:
    """Return the mean over runs with its limits. For a probability, each run is 0 or 1."""
    three = around(runs.mean(axis=0), runs)
    if is_chance:
        three[1:] = share_interval(runs.sum(axis=0), len(runs))
    return three


def difference_of(runs: Floats, others: Floats, is_chance: bool = False) -> Floats:
    """Return the mean difference between paired runs, with its limits.

    For a probability they are Agresti and Min's (2005), which hold even if no pair differs.
    """
    from scipy.special import ndtri

    changes = runs - others
    three = around(changes.mean(axis=0), changes)
    if is_chance and runs is not others:
        count = len(changes) + 2
        net = changes.sum(axis=0)
        differing = abs(changes).sum(axis=0) + 1
        reach = ndtri((1 + CONFIDENCE) / 2) * np.sqrt(differing - net**2 / count)
        three[1:] = np.clip([net - reach, net + reach], -count, count) / count
    return three


def widened_by_batches(three: Floats, runs: Floats, batches: Ints) -> Floats:
    """Return a mean with limits that hold too if runs are alike within each of their `batches`."""
    sums = np.array([(runs[batches == batch] - three[0]).sum(axis=0) for batch in np.unique(batches)])
    _, lower, upper = around(three[0], sums * len(sums) / len(runs))
    return np.array([three[0], np.fmin(three[1], lower), np.fmax(three[2], upper)])


def share_interval(hits: Any, trials: int) -> tuple[Floats, Floats]:
    """Return Clopper and Pearson's limits for a probability."""
    from scipy.special import betaincinv

    tail = (1 - CONFIDENCE) / 2
    lower = betaincinv(hits, trials - hits + 1, tail)
    upper = betaincinv(hits + 1, trials - hits, 1 - tail)
    return np.where(hits == 0, 0.0, lower), np.where(hits == trials, 1.0, upper)


def drifts(changes: Floats) -> bool:
    """Tell whether any column of changes, with a row for each independent replicate, is too large for chance."""
    from scipy.special import stdtrit

    limit = stdtrit(len(changes) - 1, 1 - 0.001 / changes.shape[1]) * changes.std(axis=0, ddof=1) / len(changes) ** 0.5
    return bool((abs(changes.mean(axis=0)) > limit + 1e-6).any())
