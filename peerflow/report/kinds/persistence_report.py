"""Persistence: the mean time to extinction against the size of the community."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.extinction.persistence import persistence
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    show_whole_ticks,
)
from peerflow.report.figures.layout.section import Section, line_key, statement
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    METHOD_NAMES,
    brief,
    caption,
    rounded,
    users_label,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MARKS: dict[str, dict[str, Any]] = {
    "exact": {"color": BLACK, "marker": "o"},
    "ssa": {"color": BLUE, "marker": "^"},
    "tau": {"color": BLUE, "marker": "v"},
    "abm": {"color": BLUE, "marker": "^"},
    "splitting": {"color": GREEN, "marker": "s"},
    "wkb": {"color": ORANGE, "marker": "D"},
}
_HORIZON: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": DASHES}
_HUGE = 20.0
"""Times above 10 to this power are drawn in a panel of their own."""


def _time(log: float) -> str:
    if not math.isfinite(log) or log < 9:
        return rounded(10**log, 3)
    return f"10^{log:,.2f}"


def _table(result: Dataset) -> TextTable:
    rows = []
    for size in result["population"].values:
        own = result.sel(population=size)
        middle, lower, upper = (float(own[f"log10_mean_time{end}"]) for end in ("", "_lower", "_upper"))
        limits = f" ({_time(lower)} to {_time(upper)})" if upper > lower else ""
        rows.append([f"{size:,}", _time(middle) + limits, METHOD_NAMES.get(own["found_by"].item(), "")])
    notes = [f"In brackets are {interval_of(result, 'log10_mean_time_lower')}s, or for WKB a rough bound."]
    if "critical_population" in result and result["critical_population"].notnull():
        middle, lower, upper = (float(result[f"critical_population{end}"]) for end in ("", "_lower", "_upper"))
        limits = f" ({lower:,.0f} to {upper:,.0f})" if upper > lower else ""
        notes.insert(
            0, f"The mean time exceeds {brief(options_of(result)['horizon'])} from {middle:,.0f} people{limits} on."
        )
    return TextTable(["Population", "Mean time to extinction", "Method"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    known = result.isel(population=np.isfinite(result["log10_mean_time"].values))
    modest = known.isel(population=known["log10_mean_time"].values <= _HUGE)
    panels = [partial(_times, result=modest)]
    if known.sizes["population"] > modest.sizes["population"]:
        panels = [*panels[: modest.sizes["population"]], partial(_powers, result=known)]
    keys = [
        line_key(METHOD_NAMES[name], linestyle="", **mark) for name, mark in _MARKS.items() if name in known["found_by"]
    ]
    if horizon := options_of(result).get("horizon"):
        critical = float(result["critical_population"])
        reached = f", exceeded from {critical:,.0f} people on" if math.isfinite(critical) else ""
        keys.append(line_key(f"Horizon of {brief(horizon)}{reached}", **_HORIZON))
    if (known["log10_mean_time_upper"] > known["log10_mean_time_lower"]).any():
        keys.append(
            line_key(
                f"{interval_of(result, 'log10_mean_time_lower')}; for WKB, a rough bound",
                color=GREY,
                marker="|",
                linestyle="",
            )
        )
    title = f"Persistence of use: {users_label(model_of(result))}"
    if not known.sizes["population"]:
        return [statement(title, "No size has a finite mean time. The notes say why.", "persistence")]
    return [Section(title, panels, keys, "persistence", height=3.4)]


def _caption(result: Dataset) -> str:
    where = None if "network" in options_of(result) else "Well mixed"
    words = caption(result, where)
    if {*result["found_by"].values} <= {"exact", "wkb", "none"}:
        return re.sub(r"; [\d,]+ runs, seed \d+", "", words)
    return words.replace(" runs, seed", " runs at each size that is simulated, seed")


def _draw(axes: Axes, result: Dataset, title: str) -> None:
    axes.plot(result["population"], result["log10_mean_time"], color=GREY, linewidth=0.8)
    for name, mark in _MARKS.items():
        own = result.isel(population=result["found_by"].values == name)
        axes.vlines(own["population"], own["log10_mean_time_lower"], own["log10_mean_time_upper"], color=mark["color"])
        axes.plot(own["population"], own["log10_mean_time"], linestyle="", markersize=5, **mark)
    axes.set(xscale="log", xlabel="Population (people)", title=title)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    sizes = result["population"].values
    if len(sizes) and sizes.max() < 30 * sizes.min():
        shown = sizes[:: 1 + len(sizes) // 9]
        axes.set_xticks(shown, [f"{size:,}" for size in shown])
        axes.xaxis.set_minor_formatter("")
    axes.margins(0.06)


def _times(axes: Axes, result: Dataset) -> None:
    _draw(axes, result, "Mean time to extinction")
    if horizon := options_of(result).get("horizon"):
        axes.axhline(math.log10(horizon), **_HORIZON)
        axes.axvline(float(result["critical_population"]), **_HORIZON)
    low, high = axes.get_ylim()
    axes.set_ylim(math.floor(low), math.ceil(high))
    show_whole_ticks(axes.yaxis)
    axes.yaxis.set_major_formatter(lambda power, _: f"{10**power:,g}" if power < 5 else f"1e{power:.0f}")
    unit = model_of(result).units.get("t", "model's unit")
    axes.set_ylabel(f"Time ({unit})")


def _powers(axes: Axes, result: Dataset) -> None:
    _draw(axes, result.isel(population=result["log10_mean_time"].values > 0.3), "Log10 of the mean time")
    axes.set(yscale="log", ylabel="log10 of the mean time")
    axes.yaxis.set_major_formatter("{x:,g}")


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("population",), ())


KIND = Kind(
    function=persistence,
    table=_table,
    sections=_sections,
    dimensions={"log10_*": ("population",), "found_by": ("population",)},
    caption=_caption,
    csv=_csv,
    flags={
        "populations": Flag("The sizes.", "numbers", metavar="N,N,...", shown_default="10 to a million"),
        "horizon": Flag("Find the smallest community whose mean time to extinction exceeds this.", float),
    },
)
