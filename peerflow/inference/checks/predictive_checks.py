"""Posterior predictive p-values (Gelman, Meng and Stern 1996), and the verdict on a model that they give together."""

from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.results.notes import MISFIT

SIGNIFICANCE = 0.05
"""Of all the statistics together."""
_MOST_NAMED = 4
_FEWEST_REPLICATES = 2_000
_REPLICATES_FOR_A_STATISTIC = 100
_ROUNDING = 1e-9


class CheckedStatistic(NamedTuple):
    name: str
    observed: Floats
    """Its value for the data, with each draw. That of residuals depends on the draw."""
    replicated: Floats
    """Of shape (draws, replicates of each), with NaN where a replicate has no value."""

    @property
    def tails(self) -> tuple[float, float]:
        """The shares of the replicates that are as low as the data, and as high. The data count as one of them."""
        gaps = (self.replicated - self.observed[:, None]).ravel()
        gaps = gaps[~np.isnan(gaps)]
        slack = _ROUNDING * np.nan_to_num(abs(self.observed)).max()
        return float(1 + (gaps <= slack).sum()) / (1 + len(gaps)), float(1 + (gaps >= -slack).sum()) / (1 + len(gaps))

    @property
    def p_value(self) -> float:
        """It is two-sided."""
        return min(2 * min(self.tails), 1.0)


def replicates_for(statistics: int) -> int:
    """Return enough for a p-value to fall well below the level at which one of so many is significant."""
    return max(_FEWEST_REPLICATES, _REPLICATES_FOR_A_STATISTIC * statistics)


def are_significant(statistics: list[CheckedStatistic]) -> Flags:
    """Bonferroni's correction holds however the statistics depend on each other."""
    return np.array([statistic.p_value * len(statistics) < SIGNIFICANCE for statistic in statistics], bool)


def cautions_on_fit(statistics: list[CheckedStatistic]) -> list[str]:
    failed = [own for own, fails in zip(statistics, are_significant(statistics), strict=True) if fails]
    if not failed:
        return []
    failed.sort(key=lambda statistic: statistic.p_value)
    parts = [
        f'"{own.name}" is {"lower" if own.tails[0] < own.tails[1] else "higher"} (p = {own.p_value:.2g})'
        for own in failed[:_MOST_NAMED]
    ]
    if len(failed) > _MOST_NAMED:
        parts.append(f"{len(failed) - _MOST_NAMED} more statistics differ")
    faults = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return [
        f"{MISFIT} Compared with data that it simulates, {faults}. So its estimates, and forecasts or "
        "comparisons that rest on them, may mislead. For the details, use check."
    ]


def unchecked(error: ModelError) -> str:
    return f"The model's fit was not checked, since data could not be simulated from it: {' '.join(str(error).split())}"
