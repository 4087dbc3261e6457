"""Observations, beside a model's predictions of them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.report.figures.layout.marks import (
    BLUE,
    GREY,
    OBSERVED,
    label_time,
    over_groups,
    show_whole_ticks,
    time_label,
)
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.wording import name_of
from peerflow.results.observed_strata import Track, observed_axes, tracks_in
from peerflow.results.recorded import model_of
from peerflow.results.schema import interval_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

OF_OBSERVATIONS = dict.fromkeys(
    (
        "observed",
        "fitted*",
        "baseline",
        "weight",
        "expected*",
        "predicted*",
        "of_*",
        "at_time",
        "t_start",
        "t_end",
    ),
    ("observation",),
)
"""The dimensions of the variables that have a value for each observation."""
_MOST_PANELS = 24
LAST_OBSERVATION: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}


def filter_sections(result: Dataset, expected: str) -> list[Section]:
    """`expected` names the variable that holds each observation's mean."""
    title, tracks = tracks_shown(result, "Observations and predictions")
    series = [partial(_expected, result=result, track=track, expected=expected) for track in tracks]
    key = line_key("One-step-ahead prediction, ± 2 standard deviations", color=BLUE, marker="_", linestyle="")
    keys = [line_key("Observed", **OBSERVED), key]
    compartments = [partial(_filtered, result=result, name=name) for name in result["compartment"].values]
    return [
        Section(title, series, keys, "observations", over_time=True, of_everyone=not observed_axes(result)),
        Section("Filtered mean of each compartment", compartments, name="compartments", over_time=True),
    ]


def predictive_section(result: Dataset, title: str) -> Section:
    """Draw the observations inside their band, which runs on past them if the result is a forecast."""
    keys = [
        line_key("Observed", **OBSERVED),
        line_key("Posterior predictive mean, given the earlier observations", color=BLUE),
        patch_key(str(interval_of(result, "predicted_lower")), color=BLUE, alpha=0.18, linewidth=0),
    ]
    if result["observed"].isnull().any():
        keys.append(line_key("Last observation", **LAST_OBSERVATION))
    title, tracks = tracks_shown(result, title)
    panels = [partial(_predicted, result=result, track=track) for track in tracks]
    return Section(
        title, panels, keys, "observations", across=3 if len(panels) < 10 else 4, of_everyone=not observed_axes(result)
    )


def tracks_shown(result: Dataset, title: str) -> tuple[str, list[Track]]:
    """Return those that get a panel, and a title that says if some do not. Each series has its first strata."""
    tracks = tracks_in(result)
    of_series: dict[str, list[Track]] = {}
    for track in tracks:
        of_series.setdefault(track.series, []).append(track)
    each = max(_MOST_PANELS // max(len(of_series), 1), 1)
    shown = [track for own in of_series.values() for track in own[:each]]
    if len(shown) < len(tracks):
        title += f" ({len(shown)} of {len(tracks):,} panels; choose others with select)"
    return title, shown


def _one_track(axes: Axes, result: Dataset, track: Track) -> Dataset:
    """Draw its observations, label the axes, and return its part of the result."""
    part = result.isel(observation=track.places).sortby("at_time")
    axes.plot(_middles(part), part["observed"], **OBSERVED)
    axes.margins(x=0.03)
    axes.set(
        title=track.stratum,
        ylabel=track.series,
        xlabel=time_label(result["time" if "time" in result.coords else "at_time"]),
    )
    if (part["at_time"] % 1 == 0).all():
        show_whole_ticks(axes.xaxis, most=6, least=1, steps=[1, 2, 5, 10])
    return part


def _has_periods(part: Dataset) -> bool:
    return "t_end" in part.coords and bool(part["t_end"].notnull().any())


def _middles(part: Dataset) -> DataArray:
    """Return where each observation is drawn: a count over a period, in the middle of it."""
    return (part["t_start"] + part["at_time"]) / 2 if _has_periods(part) else part["at_time"]


def _expected(axes: Axes, result: Dataset, track: Track, expected: str) -> None:
    part = _one_track(axes, result, track)
    style: dict[str, Any] = {"color": BLUE, "markersize": 9, "elinewidth": 1}
    axes.errorbar(_middles(part), part[expected], 2 * part[f"{expected}_sd"], fmt="_", **style)
    if _has_periods(part):
        axes.hlines(part[expected], part["t_start"], part["at_time"], color=BLUE)


def _predicted(axes: Axes, result: Dataset, track: Track) -> None:
    part = _one_track(axes, result, track)
    times = part["at_time"]
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.18}
    if _has_periods(part):
        height = part["predicted_upper"] - part["predicted_lower"]
        axes.use_sticky_edges = False
        axes.bar(_middles(part), height, times - part["t_start"], part["predicted_lower"], linewidth=0, **band)
        axes.hlines(part["predicted"], part["t_start"], times, color=BLUE)
    elif len(times) == 1:
        axes.vlines(times, part["predicted_lower"], part["predicted_upper"], linewidth=12, **band)
        axes.plot(times, part["predicted"], color=BLUE, marker="_")
    else:
        axes.fill_between(times, part["predicted_lower"], part["predicted_upper"], linewidth=0, **band)
        axes.plot(times, part["predicted"], color=BLUE)
    if result["observed"].isnull().any() and result["observed"].notnull().any():
        axes.axvline(float(result["at_time"].where(result["observed"].notnull()).max()), **LAST_OBSERVATION)


def _filtered(axes: Axes, result: Dataset, name: str) -> None:
    people = over_groups(result["filtered"].sel(compartment=name))
    axes.plot(result["time"], people, color=BLUE, marker="o", markersize=3)
    axes.set_ylim(0, 1.08 * np.fmax.reduce(people.values, initial=1))
    axes.margins(x=0.04)
    label_time(axes, result["time"], name_of(model_of(result), name), "people")
