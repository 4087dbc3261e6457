"""The ODE beside each random method."""

from __future__ import annotations

import math
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from peerflow.bridges.comparison import COMPARED, compare
from peerflow.model.model import Model
from peerflow.report.figures.gap_in_parts import PAIR_KEY, PAIR_LINE, gap_in_words, gap_section, has_pairs, pair_cells
from peerflow.report.figures.marks import (
    BAND_KEY,
    BAND_REACH,
    BLACK,
    COLOURS,
    MEAN_KEY,
    ODE_KEY,
    ODE_LINE,
    PATH_KEY,
    draw_band,
    label_time,
    show_percent,
)
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.figures.section import Section, line_key
from peerflow.report.kind import Kind
from peerflow.report.text_table import TextTable, at_the_end, mean_and_sd
from peerflow.report.wording import METHOD_NAMES, caption_with_network, name_of, rounded, users_label
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_RANDOM = COMPARED[1:]
_STATISTICS = ("mean", "lower", "upper", "paths", "noise_sd")
_NOISE: dict[str, Any] = {"color": BLACK, "linewidth": 0.9, "linestyle": (0, (1, 1.5)), "zorder": 5}
_NOISE_KEY = line_key("The same, by linear noise", **_NOISE)
_METHOD_KEYS = [ODE_KEY, *(line_key(METHOD_NAMES[method], color=COLOURS[method]) for method in _RANDOM)]


def _table(result: Dataset) -> TextTable:
    model = model_of(result)
    last = result.isel(time=-1)
    rows = []
    if model.using:
        rows.append([f"Users ({' + '.join(model.using)})", *_spreads(last, "users_")])
    for name in model.compartments:
        rows.append([name, *_spreads(last.sel(compartment=name), "total_" if model.groups else "")])
    notes = ["Counts are the mean ± the standard deviation over runs."]
    if model.using:
        runs = options_of(result)["runs"]
        rows.append(["Runs extinct", *(_share_of(runs, share) for share in last["extinct"].values)])
        notes.append("A run is extinct when it has no users; the ± there is a standard error.")
    for label, name in (("Distance from ODE", "distance"), ("Sampling error", "sampling_error")):
        rows.append([label, "", *(f"{rounded(100 * share, 2)}%" for share in result[name].values[1:])])
    notes.append(
        "Distance is the root-mean-square gap between a method's mean and the ODE, over all times and compartments, "
        "as a share of the population. Chance alone gives a distance of about the sampling error."
    )
    header = [at_the_end(result), *(METHOD_NAMES[method] for method in result["method"].values)]
    if has_pairs(result):
        header.append("Pairs")
        cells = pair_cells(last)
        rows = [[*row, cell] for row, cell in zip_longest(rows, cells, fillvalue="")]
    notes += gap_in_words(result)
    return TextTable(header, rows, notes)


def _spreads(part: Dataset, prefix: str) -> list[str]:
    return [
        mean_and_sd(mean, sd) for mean, sd in zip(part[f"{prefix}mean"].values, part[f"{prefix}sd"].values, strict=True)
    ]


def _share_of(runs: int, share: float) -> str:
    if not 0 < share < 1:
        return f"{share:.1%}"
    standard_error = math.sqrt(share * (1 - share) / runs)
    return f"{share:.1%} ± {100 * standard_error:.1f}"


def _csv(result: Dataset) -> Dataset:
    names = ("mean", "sd", "lower", "upper", "noise_sd", "extinct", "distance", "sampling_error")
    return result[[*names, *(name for name in ("pair_mean", "mixed_mean") if name in result)]]


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    totals = _statistics(result, "total_" if model.groups else "")
    compartments = {name_of(model, name): totals.sel(compartment=name) for name in model.compartments}
    drawing = network_panels(result)
    if model.using:
        survival = partial(_survival, extinct=result["extinct"])
        sections = [
            _side_by_side(users_label(model), _statistics(result, "users_")),
            Section("Survival of drug use", [survival, *drawing], _METHOD_KEYS, height=3.4 if drawing else 2.2),
            _overlays("Each compartment", compartments),
        ]
    else:
        sections = [_side_by_side(title, series) for title, series in compartments.items()]
        if drawing:
            sections.append(Section("Who knows whom", drawing, height=4))
    if has_pairs(result):
        sections.insert(1 if model.using else len(compartments), gap_section(result))
    return sections + _by_group(result, model) if model.groups else sections


def _by_group(result: Dataset, model: Model) -> list[Section]:
    if model.using:
        shown = {users_label(model): _statistics(result, "group_users_")}
    else:
        shown = {name_of(model, name): _statistics(result, "").sel(compartment=name) for name in model.compartments}
    return [
        _overlays(f"{title}, by group", {group: series.sel(group=group) for group in model.groups})
        for title, series in shown.items()
    ]


def _statistics(result: Dataset, prefix: str) -> Dataset:
    names = {prefix + name: name for name in (*_STATISTICS, *["pair_mean"] * has_pairs(result))}
    return result[list(names)].rename_vars(names)


def _side_by_side(title: str, series: Dataset) -> Section:
    panels = [partial(_one_method, series=series, method=method) for method in _RANDOM]
    legend = [ODE_KEY, MEAN_KEY, PATH_KEY, BAND_KEY]
    if series["noise_sd"].notnull().all():
        legend.append(_NOISE_KEY)
    if "pair_mean" in series:
        legend.append(PAIR_KEY)
    return Section(title, panels, legend, same_scale=True)


def _overlays(title: str, series: dict[str, Dataset]) -> Section:
    panels = [partial(_all_methods, series=part, title=name) for name, part in series.items()]
    pair_keys = [PAIR_KEY] if "pair_mean" in next(iter(series.values())) else []
    return Section(title, panels, [*_METHOD_KEYS, *pair_keys, BAND_KEY], height=2.2)


def _one_method(axes: Axes, series: Dataset, method: str) -> None:
    draw_band(axes, series.sel({"method": method}), COLOURS[method], with_paths=True)
    path = series["mean"].sel({"method": "ode"})
    axes.plot(series["time"], path, **ODE_LINE)
    for side in (-BAND_REACH, BAND_REACH):  # Near a saddle the approximation runs wild, and must not set the scale.
        edge = path + side * series["noise_sd"]
        axes.plot(series["time"], edge.where((edge >= 0) & (edge <= 1.5 * series["upper"].max())), **_NOISE)
    if method == "abm" and "pair_mean" in series:
        axes.plot(series["time"], series["pair_mean"], **PAIR_LINE)
    label_time(axes, series["time"], METHOD_NAMES[method], "People")


def _all_methods(axes: Axes, series: Dataset, title: str) -> None:
    for method in _RANDOM:
        draw_band(axes, series.sel({"method": method}), COLOURS[method], with_paths=False)
    axes.plot(series["time"], series["mean"].sel({"method": "ode"}), **ODE_LINE)
    if "pair_mean" in series:
        axes.plot(series["time"], series["pair_mean"], **PAIR_LINE)
    label_time(axes, series["time"], title, "People")


def _survival(axes: Axes, extinct: DataArray) -> None:
    # The first line is the widest, so that it shows behind those that agree with it.
    for method, width in zip(_RANDOM, (3.2, 1.6, 1.6), strict=True):
        axes.plot(extinct["time"], 1 - extinct.sel({"method": method}), color=COLOURS[method], linewidth=width)
    axes.plot(extinct["time"], 1 - extinct.sel({"method": "ode"}), **ODE_LINE)
    axes.set_ylim(-0.02, 1.04)
    show_percent(axes.yaxis)
    label_time(axes, extinct["time"], "Runs in which anyone uses" if extinct.any() else "No run dies out", "")


KIND = Kind(function=compare, table=_table, sections=_sections, caption=caption_with_network, csv=_csv)
