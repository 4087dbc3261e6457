"""The figures of an experiment."""

import textwrap
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from xarray import Dataset

from peerflow.report.figures.canvas import COLOURS, Section
from peerflow.report.figures.marks import GREY, PALETTE, label_time
from peerflow.report.network_tables import OUTCOME_NAMES, cases_of
from peerflow.report.wording import options_of

_MIXED: dict[str, Any] = {"color": GREY, "linewidth": 1.2, "linestyle": (0, (4, 2))}
_ACROSS = 4


def experiment_sections(result: Dataset) -> list[Section]:
    names, outcome, cases = list(result["intervention"].values), options_of(result)["outcome"], list(cases_of(result))
    palette = [*PALETTE[:-1], "#6a51a3", "#8c510a"]
    colours = dict(zip(names, [COLOURS["ode"], *(each for each, _ in zip(cycle(palette), names[1:]))], strict=True))
    mixed: list[tuple[str, Artist]] = [("well mixed, without intervention", Line2D([], [], **_MIXED))]
    legend = [*((name, Line2D([], [], color=colour)) for name, colour in colours.items()), *mixed]
    last = result.isel(time=-1)
    ends = np.concatenate([last[outcome + end].values.ravel() for end in ("_lower", "_upper", "_well_mixed")])
    reach = [ends.min(), ends.max()]
    ranks = [
        partial(_ranks, case=case, title=title, outcome=outcome, colours=colours, reach=reach) for title, case in cases
    ]
    sections = [
        Section(f"{OUTCOME_NAMES[outcome]}, best first", ranks, mixed, height=0.9 + 0.27 * len(names), across=3)
    ]
    for measure, heading in (("prevalence", "Prevalence of use"), ("extinct", OUTCOME_NAMES["extinct"])):
        if result[measure].any():
            panels = [
                partial(_curves, case=case, title=title, measure=measure, colours=colours) for title, case in cases
            ]
            sections.append(Section(heading, panels, legend, same_scale=True, across=_ACROSS))
    return sections


def _ranks(axes: Axes, case: Dataset, title: str, outcome: str, colours: dict[str, str], reach: list[float]) -> None:
    last = case.isel(time=-1, intervention=np.argsort(case["rank"].values, kind="stable"))
    names = last["intervention"].values
    axes.axvline(float(last[f"{outcome}_well_mixed"]), **_MIXED)
    axes.hlines(
        range(len(names)), last[f"{outcome}_lower"], last[f"{outcome}_upper"], [colours[each] for each in names]
    )
    axes.scatter(last[outcome], range(len(names)), c=[colours[each] for each in names], s=22, zorder=3)
    axes.set_yticks(range(len(names)), names)
    margin = 0.06 * (reach[1] - reach[0] or 1)
    axes.set(title=textwrap.fill(title, 36), ylim=(len(names) - 0.5, -0.5), xlim=(reach[0] - margin, reach[1] + margin))
    if outcome != "recruited":
        axes.xaxis.set_major_formatter(_percent)


def _percent(share: float, _: object) -> str:
    return f"{round(100 * share, 9):g}%"


def _curves(axes: Axes, case: Dataset, title: str, measure: str, colours: dict[str, str]) -> None:
    for name, colour in colours.items():
        own = case.sel(intervention=name)
        limits = own[f"{measure}_lower"], own[f"{measure}_upper"]
        axes.fill_between(own["time"], *limits, color=colour, alpha=0.15, linewidth=0)
        axes.plot(own["time"], own[measure], color=colour, linewidth=1.4, zorder=3 + (colour == COLOURS["ode"]))
    axes.plot(case["time"], case[f"{measure}_well_mixed"], **_MIXED)
    axes.yaxis.set_major_formatter(_percent)
    label_time(axes, case["time"], title, "")
