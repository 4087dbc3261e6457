"""Use in each town, or other stratum: its absence over time, and the share of time without it against size."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.report.figures.interval_keys import error_bar_key
from peerflow.report.figures.layout.marks import BLACK, BLUE, label_time, show_percent, show_whole_ticks
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.wording import brief
from peerflow.results.recorded import end_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_TITLES = {"drug_free": "Without users at that time", "local_extinct": "Has been without users by then"}
_MOST_NAMED = 24
_MOST_LABELLED = 12
_MOST_ROWS = 250
"""Of a heat map, which has no pixels for more."""
_MOST_BARS = 100
_WIDE_RANGE = 20
"""The ratio of sizes from which their scale is logarithmic."""


def local_sections(result: Dataset, by: str) -> list[Section]:
    maps = [partial(_heat_map, values=result[name], by=by) for name in _TITLES]
    height = float(np.clip(1.2 + 0.16 * result.sizes[by], 2.4, 4.4))
    sections = [Section(f"Local extinction, by {by}", maps, name="local", height=height, width=9.6, over_time=True)]
    if "local_drug_free_share" in result:
        has_bars = "local_drug_free_share_lower" in result and result.sizes[by] <= _MOST_BARS
        keys = [line_key(f"One {by}", color=BLUE, marker="o", linestyle=""), error_bar_key(result)] if has_bars else []
        title = f"Time without users until {brief(end_of(result))}, against the size of each {by}"
        sections.append(Section(title, [partial(_against_size, result=result, by=by, has_bars=has_bars)], keys, "size"))
    return sections


def _heat_map(axes: Axes, values: DataArray, by: str) -> None:
    values = values.sortby("time")
    count = values.sizes[by]
    firsts = np.arange(0, count, -(-count // _MOST_ROWS))
    edges = np.append(firsts, count)
    means = np.add.reduceat(values.transpose(by, "time").values, firsts) / np.diff(edges)[:, None]
    top = np.nanmax(means, initial=0) or 1
    mesh = axes.pcolormesh(_edges(values["time"].values), edges - 0.5, means, cmap="Blues", vmin=0, vmax=top)
    mesh.set_rasterized(True)
    show_percent(axes.figure.colorbar(mesh, ax=axes, label="Probability").ax.yaxis)
    unit = by if len(firsts) == count else f"{by} (each row is the mean of {firsts[1]})"
    label_time(axes, values["time"], _TITLES[str(values.name)], unit)
    named = range(0, count, 1 if count <= _MOST_NAMED else -(-count // _MOST_LABELLED))
    axes.set_yticks(named, values[by].values[named])
    axes.invert_yaxis()
    axes.grid(False)


def _edges(times: Floats) -> Floats:
    if len(times) == 1:
        return times[0] + np.array([-0.5, 0.5])
    return np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])


def _against_size(axes: Axes, result: Dataset, by: str, has_bars: bool) -> None:
    from peerflow.report.figures.layout.crowding import label_beside

    sizes = result["initial_size"].values
    shares = result["local_drug_free_share"].values
    if has_bars:
        lower, upper = (result[f"local_drug_free_share_{end}"].values for end in ("lower", "upper"))
        axes.vlines(sizes, lower, upper, color=BLACK, linewidth=0.8)
    is_crowded = len(sizes) > _MOST_BARS
    dot: dict[str, Any] = {"markersize": 2, "alpha": 0.4, "markeredgewidth": 0} if is_crowded else {"markersize": 4.5}
    axes.plot(sizes, shares, "o", color=BLUE, rasterized=is_crowded, **dot)
    if sizes.max() > _WIDE_RANGE * sizes.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda size, _: f"{size:,.0f}")
    else:
        show_whole_ticks(axes.xaxis, most=6, least=1)
    axes.margins(x=0.1)
    top = min(axes.get_ylim()[1], 1) if shares.any() else 1
    axes.set(ylim=(-0.04 * top, 1.1 * top), xlabel="People at the start", ylabel="Share of time without users")
    show_percent(axes.yaxis)
    if len(sizes) <= _MOST_LABELLED:
        order = np.argsort(-shares, kind="stable")
        label_beside(axes, np.column_stack([sizes, shares])[order], list(result[by].values[order]), BLACK, size=8)
