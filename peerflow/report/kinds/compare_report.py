"""The ODE beside each stochastic method, and the parts of the gap to the agents on a network."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise, zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.bridges.comparison import compare
from peerflow.report.cut_results import compartments_in, groups_shown, has_everyone
from peerflow.report.figures.by_group import (
    group_section,
    small_multiples,
    which_groups,
)
from peerflow.report.figures.endings import SURVIVAL, never_ended
from peerflow.report.figures.interval_keys import spread_key
from peerflow.report.figures.layout.marks import (
    BAND_REACH,
    BLACK,
    COLOURS,
    GREY,
    MEAN_KEY,
    ODE_KEY,
    ODE_LINE,
    ORANGE,
    PATH_KEY,
    PURPLE,
    draw_band,
    draw_curve,
    label_time,
    show_percent,
)
from peerflow.report.figures.layout.section import Key, Section, line_key
from peerflow.report.figures.layout.series import SeriesStyle, draw_series
from peerflow.report.figures.networks.network_drawing import network_sections
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable, at_the_end, mean_and_sd
from peerflow.report.wording import (
    METHOD_NAMES,
    brief,
    caption_with_network,
    name_of,
    rounded,
    slots_of,
    users_label,
)
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_STATISTICS = ("mean", "lower", "upper", "paths", "noise_sd", "pair_mean")
_NOISE: dict[str, Any] = {"color": BLACK, "linewidth": 0.9, "linestyle": (0, (1, 1.5)), "zorder": 5}
_NOISE_KEY = line_key("Linear noise approximation of that band", **_NOISE)
_LINES = {"ssa": (3.0, "-"), "tau": (1.8, (0, (2, 1.5))), "abm": (2.0, "-")}
"""Each method's width and dashes. Leaping is broken, so that Gillespie's line shows through where they agree."""
_OVER = {
    "group_users_": ("time", "group"),
    "users_": ("time",),
    "total_": ("time", "compartment"),
    "": ("time", "compartment", "group"),
}
_DIMENSIONS = {
    **{prefix + name: over for prefix, over in _OVER.items() for name in ("noise_sd", "pair_mean", "mixed_mean")},
    **{prefix + name: ("method", *over) for prefix, over in _OVER.items() for name in ("mean", "sd", "lower", "upper")},
    **{prefix + "paths": ("method", "path", *over) for prefix, over in _OVER.items()},
    "group_prevalence_*": ("method", "time", "group"),
    "extinct": ("method", "time"),
    "distance": ("method",),
    "sampling_error": ("method",),
}

PAIR_LINE: dict[str, Any] = {"color": PURPLE, "linewidth": 1.5, "linestyle": (0, (5, 1.5, 1, 1.5)), "zorder": 6}
PAIR_KEY = line_key("Pair approximation", **PAIR_LINE)


class _Approximation(NamedTuple):
    name: str
    cause: str
    """Of the gap from the one before."""
    style: dict[str, Any]
    counts: DataArray


def _table(result: Dataset) -> TextTable:
    model = model_of(result)
    last = result.isel(time=-1)
    rows = []
    if model.using:
        rows.append([f"Users ({' + '.join(model.using)})", *_spreads(last, "users_")])
    for name in compartments_in(result):
        rows.append([name, *_spreads(last.sel(compartment=name), "total_" if model.groups else "")])
    notes = ["Counts are the mean ± the standard deviation over runs."]
    if model.using:
        runs = options_of(result)["runs"]
        rows.append(["Runs extinct", *(_share_of(runs, share) for share in last["extinct"].values)])
        notes.append("A run is extinct when it has no users; the ± there is a standard error.")
    for label, name in (("Distance from ODE", "distance"), ("Sampling error", "sampling_error")):
        shares = zip(result["method"].values, result[name].values, strict=True)
        rows.append([label, *("" if method == "ode" else f"{rounded(100 * share, 2)}%" for method, share in shares)])
    notes.append(
        "Distance is the root-mean-square difference between a method's mean and the ODE, over all times and "
        "compartments, as a share of the population. The sampling error is the distance that Monte Carlo error alone "
        "would give."
    )
    header = [at_the_end(result), *(METHOD_NAMES[method] for method in result["method"].values)]
    if _has_pairs(result):
        header.append("Pairs")
        cells = _pair_cells(last)
        rows = [[*row, cell] for row, cell in zip_longest(rows, cells, fillvalue="")]
    notes += _gap_in_words(result)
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
    compartments = _compartments(result)
    sections = []
    if model.using:
        users = _statistics(result, "users_")
        sections.append(_overlays(result, users_label(model), "users", {"": users})._replace(of_everyone=True))
        sections.append(_side_by_side(result, users_label(model), users)._replace(of_everyone=True))
    else:
        sections.append(_overlays(result, "Each compartment", "compartments", compartments))
        sections += [_side_by_side(result, title, series) for title, series in compartments.items()]
    if _has_gap(result):
        sections.append(_gap_section(result))
    if model.using:
        sections += [_survival_section(result), _overlays(result, "Each compartment", "compartments", compartments)]
    sections += network_sections(result)
    return sections + _by_group(result) if model.groups else sections


def _compartments(result: Dataset) -> dict[str, Dataset]:
    """The bands of some groups do not add up to that of their total."""
    model = model_of(result)
    if not has_everyone(result):
        return dict(slots_of(_statistics(result, "")))
    totals = _statistics(result, "total_" if model.groups else "")
    return {name_of(model, name): totals.sel(compartment=name) for name in compartments_in(result)}


def _by_group(result: Dataset) -> list[Section]:
    model = model_of(result)
    if "group_prevalence_mean" in result:
        shares = _statistics(result, "group_prevalence_")
        return [
            group_section(
                result,
                partial(_one_group, shares=shares),
                _overlay_keys(result, shares),
                shares=result["group_prevalence_mean"],
            )
        ]
    if model.using:  # Older results have only the counts.
        shown = {users_label(model): _statistics(result, "group_users_")}
    else:
        shown = {
            name_of(model, name): _statistics(result, "").sel(compartment=name) for name in compartments_in(result)
        }
    return [
        _overlays(
            result,
            f"{title}, by group{which_groups(result)}",
            "groups",
            {name: series.sel(group=name) for name in groups_shown(result)},
        )
        for title, series in shown.items()
    ]


def _statistics(result: Dataset, prefix: str) -> Dataset:
    wanted = (name for name in _STATISTICS if prefix + name in result and (name != "pair_mean" or _has_pairs(result)))
    names = {prefix + "mean": "mean"} | {prefix + name: name for name in wanted}
    return result[list(names)].rename_vars(names)


def _random_methods(result: Dataset) -> list[str]:
    return [str(method) for method in result["method"].values if method != "ode"]


def _line_of(method: str) -> dict[str, Any]:
    width, dashes = _LINES[method]
    return {"color": COLOURS[method], "linewidth": width, "linestyle": dashes}


def _method_keys(result: Dataset) -> list[Key]:
    keys = [line_key(METHOD_NAMES[method], **_line_of(method)) for method in _random_methods(result)]
    return [ODE_KEY, *keys] if "ode" in result["method"] else keys


def _overlay_keys(result: Dataset, series: Dataset) -> list[Key]:
    keys = [key._replace(label=f"{key.label}, mean") if key != ODE_KEY else key for key in _method_keys(result)]
    if _shows_pairs(series):
        keys.append(PAIR_KEY)
    methods = _random_methods(result)
    return [*keys, spread_key(result, among=len(methods))] if methods else keys


def _shows_pairs(series: Dataset) -> bool:
    return "pair_mean" in series and "abm" in series["method"]


def _side_by_side(result: Dataset, title: str, series: Dataset) -> Section:
    panels = [partial(_one_method, series=series, method=method) for method in _random_methods(result)]
    legend = [MEAN_KEY, PATH_KEY, spread_key(result)]
    if "ode" in series["method"]:
        legend += [_NOISE_KEY, ODE_KEY] if series["noise_sd"].notnull().all() else [ODE_KEY]
    if _shows_pairs(series):
        legend.append(PAIR_KEY)
    return Section(f"{title}, by method", panels, legend, "runs", same_scale=True, height=2.5, over_time=True)


def _overlays(result: Dataset, title: str, name: str, series: dict[str, Dataset]) -> Section:
    panels = [partial(_all_methods, series=part, title=label) for label, part in series.items()]
    keys = _overlay_keys(result, next(iter(series.values())))
    return small_multiples(Section(title, panels, keys, name, over_time=True))


def _one_method(axes: Axes, series: Dataset, method: str) -> None:
    draw_band(axes, series.sel({"method": method}), COLOURS[method], with_paths=True)
    if "ode" in series["method"]:
        path = series["mean"].sel({"method": "ode"})
        draw_curve(axes, path, **ODE_LINE)
        for side in (-BAND_REACH, BAND_REACH):  # Near a saddle the approximation runs wild, and must not set the scale.
            edge = path + side * series["noise_sd"]
            axes.plot(series["time"], edge.where((edge >= 0) & (edge <= 1.5 * series["upper"].max())), **_NOISE)
    if method == "abm" and "pair_mean" in series:
        draw_curve(axes, series["pair_mean"], **PAIR_LINE)
    label_time(axes, series["time"], METHOD_NAMES[method], "People")


def _all_methods(axes: Axes, series: Dataset, title: str) -> None:
    methods = _random_methods(series)
    for place, method in enumerate(methods):
        own = series.sel({"method": method})
        width, dashes = _LINES[method]
        style = SeriesStyle(COLOURS[method], dashes, place=place, among=len(methods))
        draw_series(axes, own["mean"], (own["lower"], own["upper"]), style, width)
    if "ode" in series["method"]:
        draw_curve(axes, series["mean"].sel({"method": "ode"}), **ODE_LINE)
    if _shows_pairs(series):
        draw_curve(axes, series["pair_mean"], **PAIR_LINE)
    label_time(axes, series["time"], title, "People")


def _one_group(axes: Axes, group: str, shares: Dataset) -> None:
    _all_methods(axes, shares.sel(group=group), group)


def _survival_section(result: Dataset) -> Section:
    panels = [partial(_survival, extinct=result["extinct"])] if _random_methods(result) else []
    if panels and not result["extinct"].any():
        return never_ended(result, "survival", " of any method")
    return Section(SURVIVAL, panels, _method_keys(result), "survival", over_time=True, of_everyone=True)


def _survival(axes: Axes, extinct: DataArray) -> None:
    for method in extinct["method"].values:
        style = ODE_LINE if method == "ode" else _line_of(method)
        draw_curve(axes, 1 - extinct.sel({"method": method}), **style)
    axes.set_ylim(-0.02, 1.04)
    show_percent(axes.yaxis)
    label_time(axes, extinct["time"], "", "Share of runs not extinct")


def _has_pairs(result: Dataset) -> bool:
    return "pair_mean" in result and bool(result["pair_mean"].notnull().all())


def _pair_cells(last: Dataset) -> list[str]:
    """Return the users, if the model names them, and then each compartment."""
    counts = [last["users_pair_mean"].item()] if "users_pair_mean" in last else []
    counts += last.get("total_pair_mean", last["pair_mean"]).values.tolist()
    return [rounded(count, 4) for count in counts]


def _has_gap(result: Dataset) -> bool:
    """Tell whether a result has the pairs, and still has the methods on either side of them."""
    return _has_pairs(result) and {"ode", "abm"} <= {*result["method"].values}


def _subject(result: Dataset) -> tuple[str, Dataset, str]:
    """Return what the gap is told of, the part of the result with it, and its prefix there."""
    if model_of(result).using:
        return "users", result, "users_"
    prefix = "total_" if "total_mean" in result else ""
    gaps = abs(result[prefix + "mean"].sel({"method": "abm"}) - result[prefix + "mean"].sel({"method": "ode"}))
    widest = str(gaps.sum("time").idxmax().item())
    return f"people in {widest}", result.sel(compartment=widest), prefix


def _rungs(result: Dataset) -> list[_Approximation]:
    _, part, prefix = _subject(result)
    means = part[prefix + "mean"]
    rungs = [_Approximation("ODE", "", ODE_LINE, means.sel({"method": "ode"}))]
    if "mixed_mean" in result:
        style = ODE_LINE | {"color": GREY}
        rungs.append(_Approximation("ODE at the mean degree", "per-tie rates", style, part[prefix + "mixed_mean"]))
    return [
        *rungs,
        _Approximation("Pair approximation", "few and unequal contacts", PAIR_LINE, part[prefix + "pair_mean"]),
        _Approximation(
            "Agents", "clustering and stochasticity", {"color": ORANGE, "linewidth": 1.8}, means.sel({"method": "abm"})
        ),
    ]


def _gap_in_words(result: Dataset) -> list[str]:
    if "mean_degree" not in result:
        return []
    shape = (
        f"The network has a mean degree of {result['mean_degree'].item():.3g}, with a standard deviation of "
        f"{result['degree_sd'].item():.3g}, and a clustering of {result['clustering'].item():.2g}."
    )
    if not _has_gap(result):
        return [shape]
    subject, part, prefix = _subject(result)
    rungs = _rungs(result)
    steps = "; ".join(
        f"to the {after.name if 'ODE' in after.name else after.name.lower()}, "
        f"{_signed((after.counts - before.counts)[-1].item())} through {after.cause}"
        for before, after in pairwise(rungs)
    )
    error = part[prefix + "sd"].sel({"method": "abm"})[-1].item() / math.sqrt(options_of(result)["runs"])
    end = brief(result["time"][-1].item())
    return [
        shape,
        f"At time {end}, the ODE has {rounded(rungs[0].counts[-1].item(), 3)} {subject} and "
        f"the agents {rounded(rungs[-1].counts[-1].item(), 3)}, with a standard error of {rounded(error, 2)}. "
        f"From the ODE {steps}.",
    ]


def _signed(gap: float) -> str:
    return f"{'-' if gap < 0 else '+'}{rounded(abs(round(gap, 2)), 3)}"


def _gap_section(result: Dataset) -> Section:
    rungs = _rungs(result)
    subject = _subject(result)[0]
    panels = [partial(_paths, rungs=rungs, subject=subject), partial(_waterfall, rungs=rungs, subject=subject)]
    legend = [line_key(rung.name, **rung.style) for rung in rungs]
    return Section("Decomposition of the gap between the ODE and the agents", panels, legend, "gap", of_everyone=True)


def _paths(axes: Axes, rungs: list[_Approximation], subject: str) -> None:
    for rung in rungs:
        draw_curve(axes, rung.counts, **rung.style)
    label_time(axes, rungs[0].counts["time"], f"Mean number of {subject}", "People")


def _waterfall(axes: Axes, rungs: list[_Approximation], subject: str) -> None:
    lasts = [rung.counts[-1].item() for rung in rungs]
    bars = [("ODE", 0.0, lasts[0], BLACK, rounded(lasts[0], 3))]
    for rung, (before, after) in zip(rungs[1:], pairwise(lasts), strict=True):
        bars.append((rung.cause.capitalize(), before, after, "#b8b8b8", _signed(after - before)))
    bars.append(("Agents", 0.0, lasts[-1], ORANGE, rounded(lasts[-1], 3)))
    for place, (_, first, last, colour, label) in enumerate(bars):
        drawn = axes.barh(place, abs(last - first), 0.6, min(first, last), color=colour)
        axes.bar_label(drawn, [label], padding=3, fontsize=8)
    axes.set_yticks(range(len(bars)), [name for name, *_ in bars])
    axes.invert_yaxis()
    axes.set_xlim(0, 1.15 * max(lasts) or 1)
    axes.set(title=f"The gap at time {brief(rungs[0].counts['time'][-1].item())}", xlabel=f"Mean number of {subject}")


KIND = Kind(
    function=compare, table=_table, sections=_sections, dimensions=_DIMENSIONS, caption=caption_with_network, csv=_csv
)
