"""A posterior's credible intervals side by side: over groups, over the steps of a random walk, and over time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.report.cut_results import groups_shown
from peerflow.report.figures.by_group import small_multiples, which_groups
from peerflow.report.figures.layout.marks import BLUE, SHADE, draw_curve, label_time, limits_of, time_label
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.wording import name_of, tidied, with_unit
from peerflow.results.posterior_draws import start_of_step
from peerflow.results.recorded import model_of
from peerflow.results.schema import CREDIBLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_PANELS = 24
_MOST_NAMED = 60
_BAND: dict[str, Any] = {**SHADE, "color": BLUE}
_BAND_KEYS = [line_key("Posterior mean", color=BLUE), patch_key(str(CREDIBLE), **_BAND)]
_POINT: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 3.5, "linestyle": ""}


def label_of_value(result: Dataset, name: str) -> str:
    model = model_of(result)
    if name.partition("[")[0] in model.compartments:
        return f"Initial {name} (people)"
    return with_unit(model, name)


def intervals_section(result: Dataset, families: dict[str, list[str]]) -> Section:
    """Each family is a name, with the labels of its values in the groups."""
    panels = [partial(_intervals, result=result, name=name, labels=labels) for name, labels in families.items()]
    rows = min(max(map(len, families.values()), default=0), _MOST_NAMED)
    keys = [line_key("Posterior mean", **_POINT), line_key(str(CREDIBLE), color=BLUE, linewidth=1.2)]
    return Section("The posterior in each group", panels, keys, "intervals", height=0.9 + 0.15 * rows, across=3)


def _intervals(axes: Axes, result: Dataset, name: str, labels: list[str]) -> None:
    own = result.sel(name=labels)
    places = np.arange(len(labels))
    axes.hlines(places, own["estimate_lower"], own["estimate_upper"], color=BLUE, linewidth=1.2)
    axes.plot(own["estimate"], places, **_POINT)
    step = 1 + (len(labels) - 1) // _MOST_NAMED
    groups = [tidied(label.partition("[")[2].removesuffix("]"), 28) for label in labels]
    axes.set_yticks(places[::step], groups[::step], fontsize="small")
    axes.set(xlabel=label_of_value(result, name), ylim=(len(labels) - 0.4, -0.6))
    axes.grid(False, axis="y")


def drift_section(result: Dataset, walks: dict[str, list[str]]) -> Section:
    """Each walk is a name, with the labels of its steps."""
    shown = list(walks.items())[:_MOST_PANELS]
    which = f" (the first {len(shown)} of {len(walks):,})" if len(shown) < len(walks) else ""
    panels = [partial(_steps, result=result, name=name, labels=labels) for name, labels in shown]
    return small_multiples(Section(f"Rates that drift{which}", panels, _BAND_KEYS, "drift", across=3))


def _steps(axes: Axes, result: Dataset, name: str, labels: Sequence[str]) -> None:
    own = result.sel(name=labels)
    starts = np.array([start_of_step(label) for label in labels])
    edges = np.append(starts, starts[-1] + np.diff(starts).min())
    axes.stairs(own["estimate_upper"], edges, baseline=own["estimate_lower"].values, fill=True, **_BAND)
    axes.stairs(own["estimate"], edges, baseline=None, color=BLUE, linewidth=1.6)
    axes.set(
        xlabel=time_label(result["time" if "time" in result.dims else "at_time"]), ylabel=label_of_value(result, name)
    )
    axes.set_ylim(0, 1.05 * float(own["estimate_upper"].max()))


def smoothed_section(result: Dataset) -> Section:
    """Intervals do not add up, so each group has its own panels. If those are too many, only users' are drawn."""
    model = model_of(result)
    names = [str(name) for name in result["compartment"].values]
    groups = groups_shown(result)
    if len(names) * len(groups) > _MOST_PANELS:
        names = [name for name in names if name in model.using] or names
    states = result[["smoothed", "smoothed_lower", "smoothed_upper"]]
    parts = {name_of(model, name): states.sel(compartment=name) for name in names}
    if groups:
        parts = {f"{name}[{group}]": states.sel(compartment=name, group=group) for name in names for group in groups}
    panels = [partial(_smoothed, part=part, title=title) for title, part in parts.items()]
    title = f"Smoothed states, given all the data{which_groups(result)}"
    return small_multiples(Section(title, panels, _BAND_KEYS, "smoothed", over_time=True, across=4))


def _smoothed(axes: Axes, part: Dataset, title: str) -> None:
    draw_curve(axes, part["smoothed"], limits_of(part, "smoothed"), color=BLUE)
    label_time(axes, part["time"], title, "People")
