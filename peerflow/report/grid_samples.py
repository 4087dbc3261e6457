"""A sweep's values at its last time, and the Monte Carlo error of their means."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from peerflow.numerics.intervals import from_sums, mean_with_limits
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
        return self.values.sizes.get("run", self.runs) > 1

    def averaged(self, over: list[str]) -> GridSample:
        """Runs with one number share their seed, so each is averaged by itself."""
        sd = None if self.sd is None else self.sd.mean(over)
        return GridSample(self.values.mean(over), sd, self.runs, self.is_binary and not over)

    def estimate(self) -> Dataset:
        """Return the `mean`, and with several runs its confidence interval, from `mean_lower` to `mean_upper`."""
        from xarray import Dataset

        mean = self.values.mean("run") if "run" in self.values.dims else self.values
        if not self.has_error:
            return Dataset({"mean": mean})
        if self.sd is None:
            _, lower, upper = mean_with_limits(self.values.transpose("run", ...).values.astype(float), self.is_binary)
        else:
            squares = (self.runs - 1) * self.sd**2 + self.runs * mean**2
            _, lower, upper = from_sums(self.runs * mean.values, squares.transpose(*mean.dims).values, self.runs)
        limits = {"mean_lower": mean.copy(data=np.maximum(lower, 0)), "mean_upper": mean.copy(data=upper)}
        return Dataset({"mean": mean, **limits})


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
