"""The gap from the ODE to the agents on a network, in parts: as a figure, and in words."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.report.figures.marks import BLACK, GREY, ODE_LINE, ORANGE, PURPLE, draw_curve, label_time
from peerflow.report.figures.section import Section, line_key
from peerflow.report.wording import rounded
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

PAIR_LINE: dict[str, Any] = {"color": PURPLE, "linewidth": 1.5, "linestyle": (0, (5, 1.5, 1, 1.5)), "zorder": 6}
PAIR_KEY = line_key("Pair approximation", **PAIR_LINE)


class _Rung(NamedTuple):
    name: str
    cause: str
    """Of the gap from the one before."""
    style: dict[str, Any]
    counts: DataArray


def has_pairs(result: Dataset) -> bool:
    return "pair_mean" in result and bool(result["pair_mean"].notnull().all())


def pair_cells(last: Dataset) -> list[str]:
    """Return the users, if the model names them, and then each compartment."""
    counts = [last["users_pair_mean"].item()] if "users_pair_mean" in last else []
    counts += last.get("total_pair_mean", last["pair_mean"]).values.tolist()
    return [rounded(count, 4) for count in counts]


def has_gap(result: Dataset) -> bool:
    """Tell whether a result has the pairs, and still has the methods on either side of them."""
    return has_pairs(result) and {"ode", "abm"} <= {*result["method"].values}


def _subject(result: Dataset) -> tuple[str, Dataset, str]:
    """Return what the gap is told of, the part of the result with it, and its prefix there."""
    if model_of(result).using:
        return "users", result, "users_"
    prefix = "total_" if "total_mean" in result else ""
    gaps = abs(result[prefix + "mean"].sel({"method": "abm"}) - result[prefix + "mean"].sel({"method": "ode"}))
    widest = str(gaps.sum("time").idxmax().item())
    return f"people in {widest}", result.sel(compartment=widest), prefix


def _rungs(result: Dataset) -> list[_Rung]:
    _, part, prefix = _subject(result)
    means = part[prefix + "mean"]
    rungs = [_Rung("ODE", "", ODE_LINE, means.sel({"method": "ode"}))]
    if "mixed_mean" in result:
        style = ODE_LINE | {"color": GREY}
        rungs.append(_Rung("ODE at the mean degree", "rates that are per tie", style, part[prefix + "mixed_mean"]))
    return [
        *rungs,
        _Rung("Pairs", "few and unequal ties", PAIR_LINE, part[prefix + "pair_mean"]),
        _Rung("Agents", "short loops and chance", {"color": ORANGE, "linewidth": 1.8}, means.sel({"method": "abm"})),
    ]


def gap_in_words(result: Dataset) -> list[str]:
    if "mean_degree" not in result:
        return []
    shape = (
        f"The network has a mean degree of {result['mean_degree'].item():.3g}, with a standard deviation of "
        f"{result['degree_sd'].item():.3g}, and a clustering of {result['clustering'].item():.2g}."
    )
    if not has_gap(result):
        return [shape]
    subject, part, prefix = _subject(result)
    rungs = _rungs(result)
    steps = "; ".join(
        f"to the {after.name if 'ODE' in after.name else after.name.lower()}, "
        f"{_signed((after.counts - before.counts)[-1].item())} through {after.cause}"
        for before, after in pairwise(rungs)
    )
    error = part[prefix + "sd"].sel({"method": "abm"})[-1].item() / math.sqrt(options_of(result)["runs"])
    return [
        shape,
        f"At time {result['time'][-1].item():g}, the ODE has {rounded(rungs[0].counts[-1].item(), 3)} {subject} and "
        f"the agents {rounded(rungs[-1].counts[-1].item(), 3)}, with a standard error of {rounded(error, 2)}. "
        f"From the ODE {steps}.",
    ]


def _signed(gap: float) -> str:
    return f"{'-' if gap < 0 else '+'}{rounded(abs(round(gap, 2)), 3)}"


def gap_section(result: Dataset) -> Section:
    rungs = _rungs(result)
    subject = _subject(result)[0]
    panels = [partial(_paths, rungs=rungs, subject=subject), partial(_waterfall, rungs=rungs, subject=subject)]
    legend = [line_key(rung.name, **rung.style) for rung in rungs]
    return Section("From the ODE to the agents, in parts", panels, legend, "gap", of_everyone=True)


def _paths(axes: Axes, rungs: list[_Rung], subject: str) -> None:
    for rung in rungs:
        draw_curve(axes, rung.counts, **rung.style)
    label_time(axes, rungs[0].counts["time"], f"Mean number of {subject}", "People")


def _waterfall(axes: Axes, rungs: list[_Rung], subject: str) -> None:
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
    axes.set(title=f"The gap at time {rungs[0].counts['time'][-1].item():g}", xlabel=f"Mean number of {subject}")
