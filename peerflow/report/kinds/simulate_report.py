"""Plain runs: the last counts, and each compartment over time."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.bridges.comparison import BAND, PATHS
from peerflow.report.figures.marks import (
    BAND_KEY,
    COLOURS,
    MEAN_KEY,
    PATH_KEY,
    draw_band,
    graded_colours,
    label_time,
    over_groups,
)
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.figures.risk_drawing import risk_section
from peerflow.report.figures.section import Key, Section, line_key
from peerflow.report.kind import Kind, only_over, without_risk
from peerflow.report.text_table import TextTable, at_the_end, mean_and_sd, of_means
from peerflow.report.wording import name_of
from peerflow.runs.recorded import model_of
from peerflow.runs.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_MOST_IN_LEGEND = 14


def _table(result: Dataset) -> TextTable:
    if "statistic" in result.dims:
        return of_means(_table, result)
    model = model_of(result)
    last = result.isel(time=-1)
    rows = []
    for name in model.compartments:
        if name in last:
            runs = over_groups(last[name])
            sd = float(runs.std(ddof=1)) if runs.size > 1 else 0.0
            rows.append([name_of(model, name), mean_and_sd(float(runs.mean()), sd)])
    heading = "Mean ± sd" if last.sizes.get("run", 1) > 1 else "Value"
    return TextTable([at_the_end(result), heading], rows, [])


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("entry",)) if "entry" in result.dims else without_risk(result)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    colours: dict[str | None, Any] = {None: COLOURS[result.attrs["method"]]}
    if "group" in result.dims:
        colours = graded_colours(list(result["group"].values), "viridis", 0.9)
    panels = [
        partial(_compartment, values=result[name], colours=colours, title=name_of(model, name))
        for name in model.compartments
        if name in result
    ]
    sections = [Section("Each compartment", panels, _legend(result, colours))]
    if "ties" in result and "ties" not in (*model.compartments, *model.definitions):
        ties = partial(_compartment, values=result["ties"], colours={None: COLOURS["abm"]}, title="")
        sections.append(Section("The number of ties", [ties], height=2.2))
    if "network" in result.attrs and "person" in result.dims:
        sections.append(risk_section(result))
    elif drawing := network_panels(result):
        sections.append(Section("Who knows whom", drawing, height=4))
    return sections


def _legend(result: Dataset, colours: Mapping[str | None, Any]) -> list[Key]:
    is_summary = "statistic" in result.dims
    has_band = is_summary or result.sizes.get("run", 1) > 1
    if "group" in result.dims:
        named = np.unique(np.linspace(0, len(colours) - 1, _MOST_IN_LEGEND).round().astype(int))
        keys = [line_key(group, color=colours[group]) for group in result["group"].values[named]]
        return [*keys, BAND_KEY] if has_band else keys
    if is_summary:
        return [MEAN_KEY, BAND_KEY]
    return [MEAN_KEY, BAND_KEY, PATH_KEY] if has_band else []


def _compartment(axes: Axes, values: DataArray, colours: Mapping[str | None, Any], title: str) -> None:
    """`colours` has one for each group, or without groups one for None."""
    from xarray import Dataset

    for group, colour in colours.items():
        own = values if group is None else values.sel(group=group)
        if "statistic" in own.dims:
            statistics = {"mean": "mean", "lower": f"{100 * BAND[0]:g}%", "upper": f"{100 * BAND[1]:g}%"}
            series = {key: own.sel(statistic=statistic, drop=True) for key, statistic in statistics.items()}
            draw_band(axes, Dataset(series), colour, with_paths=False)
        elif own.sizes.get("run", 1) > 1:
            lower, upper = (own.quantile(share, "run").drop_vars("quantile") for share in BAND)
            series = {"mean": own.mean("run"), "lower": lower, "upper": upper, "paths": own[:PATHS]}
            draw_band(axes, Dataset(series), colour, with_paths=group is None)
        else:
            axes.plot(own["time"], own.values.ravel(), color=colour)
    label_time(axes, values["time"], title, values.attrs.get("units", ""))


KIND = Kind(function=simulate, table=_table, sections=_sections, csv=_csv, prints_csv=True)
