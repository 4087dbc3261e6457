"""Heat maps of many groups against time."""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.strata.groups import PLAIN_AXIS
from peerflow.report.cut_results import groups_in
from peerflow.report.figures.layout.marks import capitalised, label_time, show_percent
from peerflow.report.figures.layout.section import Section
from peerflow.report.wording import METHOD_NAMES, tidied
from peerflow.results.group_axes import STACKED_AXES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_MOST_ROWS = 250
"""About as many as a panel has dots."""
_MOST_TIMES = 500
_MOST_PANELS = 30
_MOST_ACROSS = 6
_NAMED_ROWS = 8
_LONGEST_LABEL = 20


def axes_in(result: Dataset) -> dict[str, list[str]]:
    """Return the labels of each axis that a restored result's groups are made of."""
    return dict(result.attrs.get(STACKED_AXES, {}).get(PLAIN_AXIS) or {PLAIN_AXIS: groups_in(result)})


def _by_axis(result: Dataset, values: DataArray) -> DataArray:
    """Return the mean of any runs, with the longest axis and then time as its last dimensions."""
    from xarray import DataArray

    values = values.isel(statistic=0, missing_dims="ignore")
    values = values.mean("run", skipna=False) if "run" in values.dims else values
    values = values.transpose(..., PLAIN_AXIS, "time")
    axes = axes_in(result)
    coordinates: dict[Any, Any] = {name: values[name].values for name in values.dims[:-2]} | axes
    shape = [*map(len, coordinates.values()), values.sizes["time"]]
    coordinates["time"] = values["time"].variable
    longest = max(axes, key=lambda axis: len(axes[axis]))
    return DataArray(values.values.reshape(shape), coordinates, list(coordinates)).transpose(..., longest, "time")


def rows_of(result: Dataset, values: DataArray, summed: bool) -> DataArray:
    """Return values with a row for each group; or `summed` over the other axes, for each label of the longest."""
    if summed:
        split = _by_axis(result, values)
        return split.sum(split.dims[:-2], skipna=False)
    return _by_axis(result.assign_attrs({STACKED_AXES: {}}) if len(axes_in(result)) > 1 else result, values)


def share_maps(result: Dataset, shares: DataArray, title: str, unit: str) -> Section:
    """Return a heat map of the longest axis for each label of the other axes and dimensions, all on one scale."""
    split = _by_axis(result, shares)
    if math.prod(split.shape[:-2]) > _MOST_PANELS:
        split = rows_of(result, shares, summed=False)
    others = split.dims[:-2]
    parts = [dict(zip(others, labels, strict=True)) for labels in product(*(split[name].values for name in others))]
    across = split.sizes[others[-1]] if others and 1 < split.sizes[others[-1]] <= _MOST_ACROSS else 3
    top = _highest(_in_blocks(split.values)[0])
    panels = [
        partial(
            draw_groups,
            values=split.sel(part),
            title=", ".join(METHOD_NAMES.get(own, own) if name == "method" else str(own) for name, own in part.items()),
            unit=unit,
            top=top,
            is_first=number % across == 0,
            is_last=(number + 1) % across == 0 or number + 1 == len(parts),
        )
        for number, part in enumerate(parts)
    ]
    return Section(title, panels, name="groups", over_time=True, across=across)


def _in_blocks(values: Floats) -> tuple[Floats, int]:
    """Return the means of blocks of rows, along the last dimension but one, and how many rows a block has."""
    rows = values.shape[-2]
    size = math.ceil(rows / _MOST_ROWS)
    firsts = np.arange(0, rows, size)
    return np.add.reduceat(values, firsts, axis=-2) / np.diff(firsts, append=rows)[:, None], size


def _highest(values: Floats) -> float:
    return float(values[np.isfinite(values)].max(initial=0)) or 1.0


def draw_groups(
    axes: Axes,
    values: DataArray,
    title: str,
    unit: str,
    top: float | None = None,
    is_first: bool = True,
    is_last: bool = True,
) -> None:
    """Draw values over one dimension of groups, and time. With a `top`, they are shares on a scale that has it.

    The first panel of a row names the groups, and the last has the colour bar.
    """
    values = values.isel(time=slice(None, None, math.ceil(values.sizes["time"] / _MOST_TIMES)))
    axis = str(values.dims[0])
    labels = values[axis].values
    cells, size = _in_blocks(values.values)
    times = values["time"].values
    middles = (times[1:] + times[:-1]) / 2
    across = np.concatenate([times[:1], middles, times[-1:]]) if len(times) > 1 else times + np.array([-0.5, 0.5])
    down = np.append(np.arange(0, len(labels), size), len(labels)) - 0.5
    least = cells[np.isfinite(cells)].min(initial=0)
    mesh = axes.pcolormesh(across, down, cells, cmap="YlOrRd", vmin=least, vmax=top or _highest(cells), rasterized=True)
    axes.grid(False)
    rows = capitalised(axis) + (f" (means of {size:,})" if size > 1 else "")
    label_time(axes, values["time"], title, rows if is_first else "")
    named = np.unique(np.linspace(0, len(labels) - 1, _NAMED_ROWS * is_first).round().astype(int))
    axes.set_yticks(named, [tidied(str(labels[row]), _LONGEST_LABEL) for row in named])
    axes.set(xlim=(across[0], across[-1]), ylim=(down[-1], down[0]))
    if is_last:
        bar = axes.figure.colorbar(mesh, ax=axes, label=capitalised(unit))
        if top:
            show_percent(bar.ax.yaxis)
