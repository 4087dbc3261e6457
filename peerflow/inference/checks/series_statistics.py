"""The statistics by which each series is checked: its level, trend, spread and autocorrelation.

The last two are of standardised residuals: each value less its mean given the draw, over its standard deviation. So the
course that the model explains does not hide what it leaves unexplained.

The strata of a series are pooled. A fault that they share then shows sooner, and one in a single stratum raises the
spread and the autocorrelation.
"""

from collections.abc import Iterator

import numpy as np

from peerflow.inference.checks.predictive_checks import CheckedStatistic, replicates_for
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.inference.predictive.replicates import Replicates
from peerflow.model.arrays import Floats, Ints
from peerflow.model.strata.stratum import Stratum

_STATISTICS_EACH = 4
_FEWEST_PAIRS = 3
_LEAST_VARIANCE_OF_COUNTS = 0.25
"""Where hardly any is expected, a single count would otherwise outweigh all the other residuals."""


def default_replicates(rows: list[Observation]) -> int:
    return replicates_for(_STATISTICS_EACH * len({observation.series for observation in rows}))


def series_statistics(rows: list[Observation], replicates: Replicates) -> list[CheckedStatistic]:
    places_of: dict[str, dict[Stratum, list[int]]] = {}
    for place, observation in sorted(enumerate(rows), key=lambda pair: pair[1].until):
        places_of.setdefault(observation.series, {}).setdefault(observation.stratum, []).append(place)
    found = []
    for series in dict.fromkeys(observation.series for observation in rows):
        by_stratum = list(places_of[series].values())
        places = np.concatenate(by_stratum)
        strata = np.repeat(np.arange(len(by_stratum)), [len(own) for own in by_stratum])
        own = [rows[place] for place in places]
        observed = np.broadcast_to([row.value for row in own], (len(replicates.values), 1, len(own)))
        values = np.concatenate([observed, replicates.values[..., places]], axis=1)
        least = _LEAST_VARIANCE_OF_COUNTS if own[0].formula.distribution.counts else 0.0
        with np.errstate(all="ignore"):
            sds = np.sqrt(np.maximum(replicates.variances[:, None, places], least))
            residuals = (values - replicates.means[:, None, places]) / sds
            for name, statistic in _statistics(values, residuals, np.array([row.until for row in own]), strata):
                found.append(CheckedStatistic(f"{series}: {name}", statistic[:, 0], statistic[:, 1:]))
    return found


def _statistics(values: Floats, residuals: Floats, times: Floats, strata: Ints) -> Iterator[tuple[str, Floats]]:
    """The last axis runs through each stratum's observations, in order of time. Too few give no statistic."""
    yield "level", values.mean(axis=-1)
    centred = residuals - residuals.mean(axis=-1, keepdims=True)
    squares = np.einsum("...i,...i", centred, centred)
    if len(times) > 1:
        yield "spread", np.sqrt(squares / (len(times) - 1))
    are_neighbours = np.diff(strata) == 0
    if (np.diff(times)[are_neighbours] > 0).any():
        offsets = times - (np.bincount(strata, times) / np.bincount(strata))[strata]
        yield "trend", np.einsum("...i,i", values, offsets / (offsets**2).sum())
    if are_neighbours.sum() >= _FEWEST_PAIRS:
        products = np.einsum("...i,...i,i", centred[..., 1:], centred[..., :-1], are_neighbours.astype(float))
        yield "autocorrelation", products / np.where(squares > 0, squares, 1)
