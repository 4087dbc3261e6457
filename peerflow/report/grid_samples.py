"""A sweep's values at its last time, and the Monte Carlo error of their means."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from peerflow.numerics.intervals import from_sums, mean_with_limits, share_interval
from peerflow.report.figures.layout.marks import over_groups
from peerflow.results.recorded import options_of

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class GridSample(NamedTuple):
    """Values over the grid: those of each run, or of the only one, or the means of a summary."""

    values: DataArray
    sd: DataArray | None = None
    """Of a summary. It keeps no covariances, so that of a sum is the sum of its terms' own: an upper bound."""
    runs: int = 1
    """Of a summary."""
    is_binary: bool = False

    @property
    def has_error(self) -> bool:
        """Runs that were masked, as by `where`, leave a number of runs that differs from point to point."""
        return self.values.sizes.get("run", self.runs) > 1 and not self.values.isnull().any()

    def averaged(self, over: list[str]) -> GridSample:
        """Runs with one number share their seed, so each is averaged by itself."""
        if not over:
            return self
        sd = self.sd
        if sd is None and self.runs > 1:  # These are a summary's shares of runs.
            sd = (self.values * (1 - self.values) * self.runs / (self.runs - 1)) ** 0.5
        return GridSample(self.values.mean(over), None if sd is None else sd.mean(over), self.runs)

    def estimate(self) -> Dataset:
        """Return the `mean`, and with several runs its confidence interval, from `mean_lower` to `mean_upper`.

        Where all runs have the same count, their spread says nothing of the error, and the limits are NaN.
        """
        from xarray import Dataset

        mean = self.values.mean("run") if "run" in self.values.dims else self.values
        if not self.has_error:
            return Dataset({"mean": mean})
        if "run" in self.values.dims:
            _, lower, upper = mean_with_limits(self.values.transpose("run", ...).values.astype(float), self.is_binary)
        elif self.sd is None:
            lower, upper = share_interval(np.round(self.runs * mean.values), self.runs)
        else:
            squares = (self.runs - 1) * self.sd**2 + self.runs * mean**2
            _, lower, upper = from_sums(self.runs * mean.values, squares.transpose(*mean.dims).values, self.runs)
        limits = Dataset({"mean_lower": mean.copy(data=np.maximum(lower, 0)), "mean_upper": mean.copy(data=upper)})
        return limits.where(~self._is_constant()).assign(mean=mean)

    @property
    def lacks_some_intervals(self) -> bool:
        return self.has_error and bool(self._is_constant().any())

    def _is_constant(self) -> DataArray:
        """A probability has an interval even where all runs agree."""
        if "run" in self.values.dims:
            spread = self.values.astype(float).max("run") - self.values.astype(float).min("run")
        else:
            spread = self.values if self.sd is None else self.sd
        return (spread == 0) & (not self.is_binary)


def sample_of(result: Dataset, names: list[str]) -> GridSample:
    """Return the sum of some variables at the last time, over all groups."""
    last = result[names].isel(time=-1, missing_dims="ignore")
    total = sum((over_groups(last[name]) for name in names[1:]), over_groups(last[names[0]]))
    if "statistic" not in total.dims:
        return GridSample(total)
    statistics = total["statistic"].values.tolist()
    if "mean" not in statistics:
        return GridSample(total.sel(statistic=total["statistic"].item(), drop=True))
    mean = total.sel(statistic="mean", drop=True)
    if "sd" not in statistics:
        return GridSample(mean)
    return GridSample(mean, total.sel(statistic="sd", drop=True), options_of(result).get("runs", 1))
