"""One quantity over time: a single run, many runs, or their summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.numerics.intervals import BAND, PATHS
from peerflow.report.figures.interval_keys import spread_key
from peerflow.report.figures.layout.marks import (
    MEAN_KEY,
    PATH_KEY,
    colours_for,
    draw_band,
    draw_curve,
    label_time,
)
from peerflow.report.figures.layout.section import Key
from peerflow.report.figures.layout.series import SeriesStyle, draw_series, with_markers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_OF_A_BAND = {"mean": "mean", "lower": f"{100 * BAND[0]:g}%", "upper": f"{100 * BAND[1]:g}%"}


def draw_runs(axes: Axes, values: DataArray, colour: Any, title: str, unit: str) -> None:
    from xarray import Dataset

    if _is_summary_with_band(values):
        series = {key: values.sel(statistic=statistic, drop=True) for key, statistic in _OF_A_BAND.items()}
        draw_band(axes, Dataset(series), colour, with_paths=False)
    elif "statistic" in values.dims:
        for statistic, style in _statistic_styles(values).items():
            draw_series(axes, values.sel(statistic=statistic), (), style, linewidth=1.8)
    elif values.sizes.get("run", 1) > 1:
        with np.errstate(invalid="ignore"):  # A definition can be infinite.
            lower, upper = (values.quantile(share, "run", skipna=False).drop_vars("quantile") for share in BAND)
            series = {"mean": values.mean("run", skipna=False), "lower": lower, "upper": upper, "paths": values[:PATHS]}
        draw_band(axes, Dataset(series), colour, with_paths=True)
    else:
        draw_curve(axes, values.isel(run=0, missing_dims="ignore"), color=colour)
    label_time(axes, values["time"], title, unit)


def run_keys(result: Dataset, values: DataArray) -> list[Key]:
    """Return the legend of what `draw_runs` makes of these values."""
    if _is_summary_with_band(values):
        return [MEAN_KEY, spread_key(result)]
    if "statistic" in values.dims:
        return [style.key(f"The {statistic} of the runs") for statistic, style in _statistic_styles(values).items()]
    if values.sizes.get("run", 1) == 1:
        return []
    return [MEAN_KEY, PATH_KEY, spread_key(result)] if values.sizes["time"] > 1 else [MEAN_KEY, spread_key(result)]


def _statistic_styles(values: DataArray) -> dict[str, SeriesStyle]:
    return with_markers(colours_for(values["statistic"].values))


def _is_summary_with_band(values: DataArray) -> bool:
    return "statistic" in values.dims and {*_OF_A_BAND.values()} <= {*values["statistic"].values}


def defined_unit(values: DataArray) -> str:
    return values.attrs.get("units", "Model's units")


def differs_by_group(values: DataArray) -> bool:
    """A definition is kept for each group, even if it is of the whole community."""
    if "group" not in values.dims:
        return False
    first, *others = values.transpose("group", ...).values
    return not all(np.array_equal(first, other, equal_nan=True) for other in others)
