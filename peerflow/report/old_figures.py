"""The panels that show a run or a comparison."""

from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from xarray import DataArray, Dataset

from peerflow.bridges.comparison import BAND, METHODS, PATHS
from peerflow.report.figures.canvas import COLOURS, Section
from peerflow.report.figures.marks import BAND_KEY, BAND_REACH, GREY, ODE_KEY, ODE_LINE, label_time
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.wording import METHOD_NAMES, model_of, name_of, users_label

_RANDOM = METHODS[1:]
_STATISTICS = ("mean", "lower", "upper", "paths", "noise_sd")
_NOISE: dict[str, Any] = {"color": COLOURS["ode"], "linewidth": 0.9, "linestyle": (0, (1, 1.5)), "zorder": 5}
_NOISE_KEY = ("The same, by linear noise", Line2D([], [], **_NOISE))
_MEAN_KEY = ("Mean", Line2D([], [], color=GREY, linewidth=1.8))
_PATH_KEY = ("Single runs", Line2D([], [], color=GREY, linewidth=0.6))
_METHOD_KEYS = [ODE_KEY, *((METHOD_NAMES[each], Line2D([], [], color=COLOURS[each])) for each in _RANDOM)]
_MOST_IN_LEGEND = 14


def comparison_sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    totals = _statistics(result, "total_" if model.groups else "")
    compartments = {name_of(model, name): totals.sel(compartment=name) for name in model.compartments}
    users = users_label(model)
    sections = []
    for title, series in ({users: _statistics(result, "users_")} if model.using else compartments).items():
        panels = [partial(_one_method, series=series, method=method) for method in _RANDOM]
        noise = [_NOISE_KEY] if series["noise_sd"].notnull().all() else []
        sections.append(Section(title, panels, [ODE_KEY, _MEAN_KEY, _PATH_KEY, BAND_KEY, *noise], same_scale=True))
    drawing = network_panels(result)
    if model.using:
        survival = partial(_survival, extinct=result["extinct"])
        sections.append(
            Section("Survival of drug use", [survival, *drawing], _METHOD_KEYS, height=3.4 if drawing else 2.2)
        )
        sections.append(_overlays("Each compartment", compartments))
    elif drawing:
        sections.append(Section("Who knows whom", drawing, height=4))
    if model.groups and model.using:
        by_group = _statistics(result, "group_users_")
        sections.append(_overlays(f"{users}, by group", {each: by_group.sel(group=each) for each in model.groups}))
    elif model.groups:
        for name in model.compartments:
            by_group = _statistics(result, "").sel(compartment=name)
            title = f"{name_of(model, name)}, by group"
            sections.append(_overlays(title, {each: by_group.sel(group=each) for each in model.groups}))
    return sections


def _statistics(result: Dataset, prefix: str) -> Dataset:
    return Dataset({name: result[prefix + name] for name in _STATISTICS})


def _overlays(title: str, series: dict[str, Dataset]) -> Section:
    panels = [partial(_all_methods, series=each, title=name) for name, each in series.items()]
    return Section(title, panels, [*_METHOD_KEYS, BAND_KEY], height=2.2)


def _one_method(axes: Axes, series: Dataset, method: str) -> None:
    _band(axes, series.sel({"method": method}), COLOURS[method], paths=True)
    path = series["mean"].sel({"method": "ode"})
    axes.plot(series["time"], path, **ODE_LINE)
    for side in (-BAND_REACH, BAND_REACH):  # Near a saddle the approximation runs wild, and must not set the scale.
        edge = path + side * series["noise_sd"]
        axes.plot(series["time"], edge.where((edge >= 0) & (edge <= 1.5 * series["upper"].max())), **_NOISE)
    label_time(axes, series["time"], METHOD_NAMES[method], "People")


def _all_methods(axes: Axes, series: Dataset, title: str) -> None:
    for method in _RANDOM:
        _band(axes, series.sel({"method": method}), COLOURS[method], paths=False)
    axes.plot(series["time"], series["mean"].sel({"method": "ode"}), **ODE_LINE)
    label_time(axes, series["time"], title, "People")


def _survival(axes: Axes, extinct: DataArray) -> None:
    # The first line is the widest, so that it shows behind those that agree with it.
    for method, width in zip(_RANDOM, (3.2, 1.6, 1.6), strict=True):
        axes.plot(extinct["time"], 1 - extinct.sel({"method": method}), color=COLOURS[method], linewidth=width)
    axes.plot(extinct["time"], 1 - extinct.sel({"method": "ode"}), **ODE_LINE)
    axes.set_ylim(-0.02, 1.04)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label_time(axes, extinct["time"], "Runs in which anyone uses" if extinct.any() else "No run dies out", "")


def run_sections(result: Dataset) -> list[Section]:
    model, runs = model_of(result), result.sizes.get("run", 1)
    colours: dict[Any, Any] = {None: COLOURS[result.attrs["method"]]}
    legend: list[tuple[str, Artist]] = []
    if "group" in result.dims:
        groups = list(result["group"].values)
        colours = dict(zip(groups, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(groups))), strict=True))
        named = np.unique(np.linspace(0, len(groups) - 1, _MOST_IN_LEGEND).round().astype(int))
        legend = [(groups[index], Line2D([], [], color=colours[groups[index]])) for index in named]
    if "statistic" in result.dims:
        legend += [BAND_KEY] if legend else [_MEAN_KEY, BAND_KEY]
    elif runs > 1:
        legend += [BAND_KEY] if legend else [_MEAN_KEY, BAND_KEY, _PATH_KEY]

    def panel(axes: Axes, name: str) -> None:
        for group, colour in colours.items():
            values = result[name] if group is None else result[name].sel(group=group)
            if "statistic" in result.dims:
                rows = {"mean": "mean", "lower": f"{100 * BAND[0]:g}%", "upper": f"{100 * BAND[1]:g}%"}
                _band(
                    axes,
                    Dataset({key: values.sel(statistic=row, drop=True) for key, row in rows.items()}),
                    colour,
                    False,
                )
                continue
            if runs == 1:
                axes.plot(values["time"], values.values.ravel(), color=colour)
                continue
            lower, upper = (values.quantile(share, "run").drop_vars("quantile") for share in BAND)
            series = {"mean": values.mean("run"), "lower": lower, "upper": upper, "paths": values[:PATHS]}
            _band(axes, Dataset(series), colour, paths=group is None)
        label_time(axes, result["time"], name_of(model, name), result[name].attrs.get("units", ""))

    panels = [partial(panel, name=name) for name in model.compartments if name in result]
    drawing = network_panels(result)
    return [
        Section("Each compartment", panels, legend),
        *([Section("Who knows whom", drawing, height=4)] if drawing else []),
    ]


def _band(axes: Axes, series: Dataset, colour: Any, paths: bool) -> None:
    axes.fill_between(series["time"], series["lower"], series["upper"], color=colour, alpha=0.15, linewidth=0)
    if paths:
        axes.plot(series["time"], series["paths"].T, color=colour, linewidth=0.5, alpha=0.55)
    axes.plot(series["time"], series["mean"], color=colour, linewidth=1.8)
