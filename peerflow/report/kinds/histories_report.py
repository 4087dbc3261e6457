"""Histories: who was at risk, who recruited whom, and one run person by person."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.experiments.histories import histories
from peerflow.model.arrays import Floats
from peerflow.model.sentinels import NOWHERE
from peerflow.networks.network import Network
from peerflow.report.figures.heat_maps import draw_matrix
from peerflow.report.figures.interval_keys import error_bar_key, error_key
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    draw_curve,
    draw_estimate,
    label_time,
    show_percent,
    show_whole_ticks,
    time_label,
)
from peerflow.report.figures.layout.section import Panel, Section, line_key
from peerflow.report.figures.networks.first_run import first_network, is_drawn_anew, marks_of
from peerflow.report.figures.networks.network_drawing import draw_arrows, draw_network
from peerflow.report.figures.networks.node_positions import positions_of
from peerflow.report.figures.networks.state_marks import VACANT, StateMark, keys_for, state_keys
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable, at_the_end, estimate, in_brackets
from peerflow.report.wording import (
    brief,
    rounded,
)
from peerflow.results.recorded import end_of, model_of, recorded_arguments
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_MOST_PEOPLE = 10
_MOST_RANKED = 20
_MOST_ARROWS = 60
_TIMELINE_ROWS = 1_000
_TURNOVER: dict[str, tuple[str, dict[str, Any]]] = {
    "ties": ("Ties", {"color": BLACK}),
    "ties_made": ("Formed (cumulative)", {"color": GREEN, "linewidth": 2.6}),
    "ties_lost": ("Dissolved (cumulative)", {"color": BLUE, "linestyle": DASHES}),
}
_DIMENSIONS = {
    "recruitment*": ("group", "by_group"),
    **dict.fromkeys(("recruiter", "recruit", "times_recruited"), ("pair",)),
    **dict.fromkeys(("risk*", "time_using*", "recruits*"), ("person",)),
    "state": ("run", "time", "person"),
    "compartment": ("compartment",),
    "log_*": ("entry",),
    "tie_*": ("tie_entry",),
    **dict.fromkeys(("alike*", "ties*"), ("time",)),
}


def _table(result: Dataset) -> TextTable:
    people = result.drop_dims([name for name in result.dims if name != "person"])
    percent = {name: 100 * share for name, share in people.items() if not str(name).startswith("recruits")}
    people = people.assign(percent)
    rows = []
    for index in np.argsort(-people["recruits"].values, kind="stable")[:_MOST_PEOPLE]:
        person = people.isel(person=index)
        cells = [estimate(person, name, 3, "?") for name in ("risk", "time_using", "recruits")]
        rows.append([str(person["person"].item()), *cells])
    total = float(result["recruitment"].sum())
    alone = float(result["recruitment"].where(result["by_group"] == "(nobody)").sum())
    note = (
        f"These {len(rows)} people recruit most. A run to time {brief(end_of(result))} has a mean of "
        f"{rounded(total, 3)} recruitments"
    )
    note += f", {alone / total:.0%} of them spontaneous." if alone else "."
    header = ["Person", "Risk of being recruited (%)", "Time spent using (%)", "Recruits"]
    return TextTable(header, rows, [note, in_brackets(result, "risk")])


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("person",))


def _animation(result: Dataset) -> bytes:
    from peerflow.report.figures.networks.animation import animation_of

    return animation_of(result)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    end = end_of(result)
    sections = []
    first_run: list[Panel] = [partial(_timeline, result=result)]
    if network := first_network(result):
        points = positions_of(network)
        first_run.append(partial(_last_state, result=result, network=network, points=points))
        if not is_drawn_anew(result):
            maps = [partial(draw, result=result, network=network, points=points) for draw in (_risk, _recruiting)]
            sections.append(
                Section(f"Risk and recruitment, to time {brief(end)}", maps, name="risk", height=4.2, width=11)
            )
    ranked = [
        partial(_ranking, result=result, name="time_using", unit="Share of the time spent using"),
        partial(_ranking, result=result, name="recruits", unit="Mean recruits per run"),
    ]
    height = 0.9 + 0.14 * min(result.sizes["person"], _MOST_RANKED)
    title = f"The people who use most and recruit most, to time {brief(end)}"
    sections.append(Section(title, ranked, [error_bar_key(result)], "people", height=height))
    if "alike" in result:
        sections.append(_tie_section(result))
    if result.sizes["run"]:
        keys = state_keys(model)
        if (result["state"] < 0).any():
            keys += keys_for({"Vacant": VACANT})
        sections.append(
            Section(f"One run: number {result['run'][0].item()}", first_run, keys, "run", height=4, width=11)
        )
    sections = [section._replace(of_everyone=True) for section in sections]
    if model.groups and "group" in result.dims:
        title = f"Recruitment between groups, to time {brief(end)}"
        height = 1.6 + 0.22 * min(result.sizes["group"], 30)
        sections.append(Section(title, [partial(_between, result=result)], name="groups", height=height, width=9))
    return sections


def _tie_section(result: Dataset) -> Section:
    panels: list[Panel] = [partial(_alike, result=result)]
    keys = [
        line_key("Concordant ties", color=ORANGE),
        line_key("Expected under random mixing", color=GREY, linestyle=DASHES),
    ]
    if "ties_made" in result:
        panels.append(partial(_turnover, result=result))
        keys += [line_key(label, **style) for label, style in _TURNOVER.values()]
    return Section("The ties", panels, [*keys, error_key(result)], "ties", height=2.4, over_time=True)


def _alike(axes: Axes, result: Dataset) -> None:
    draw_estimate(axes, result, "alike", ORANGE)
    draw_curve(axes, result["alike_by_chance"], color=GREY, linestyle=DASHES)
    show_percent(axes.yaxis)
    label_time(axes, result["time"], "Homophily: both use, or neither does", "Share of ties")


def _turnover(axes: Axes, result: Dataset) -> None:
    for name, (_, style) in _TURNOVER.items():
        draw_curve(axes, result[name], (result[f"{name}_lower"], result[f"{name}_upper"]), **style)
    label_time(axes, result["time"], "Turnover of ties", "Ties")


def _risk(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    risks = result["risk"].values[: len(network)]
    highest = max(risks.max(), risks.min() + 0.01)
    scale = ScalarMappable(Normalize(risks.min(), highest), "YlOrRd")
    draw_network(axes, network, points, [StateMark(tuple(colour)) for colour in scale.to_rgba(risks)])
    show_percent(axes.figure.colorbar(scale, ax=axes, shrink=0.6, aspect=25, pad=0.01).ax.yaxis)
    axes.set_title("Each person's probability of being recruited")


def _recruiting(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    numbers = {label: number for number, label in enumerate(result["person"].values)}
    pairs = np.array([[numbers[label] for label in result[end].values] for end in ("recruiter", "recruit")], int).T
    shown = np.flatnonzero((pairs < len(network)).all(axis=1))[:_MOST_ARROWS]
    people = draw_network(axes, network.as_undirected(), points, [StateMark("#eeeeee")] * len(network))
    times = result["times_recruited"].values[shown]
    widths = 0.3 + 1.7 * times / times.max(initial=1e-9)
    draw_arrows(axes, points, pairs[shown], people.get_sizes()[0], ORANGE, widths)
    axes.set_title(f"Who recruits whom: the {len(shown)} most frequent pairs (wider is more often)")


def _ranking(axes: Axes, result: Dataset, name: str, unit: str) -> None:
    part = result[[name, f"{name}_upper"]]
    top = part.isel(person=np.argsort(-part[name].values, kind="stable")[:_MOST_RANKED])
    reach = np.nan_to_num(top[f"{name}_upper"] - top[name])
    axes.barh(range(len(reach)), top[name], xerr=reach, color=BLUE, error_kw={"linewidth": 0.8})
    axes.set_yticks(range(len(reach)), [str(label) for label in top["person"].values], fontsize=8)
    axes.set(xlabel=unit, ylabel="Person", ylim=(len(reach) - 0.4, -0.6), xmargin=0.03)
    axes.grid(False, axis="y")
    if name == "time_using":
        show_percent(axes.xaxis)


def _between(axes: Axes, result: Dataset) -> None:
    rows, columns = (result[side].values.tolist() for side in ("group", "by_group"))
    draw_matrix(axes, result["recruitment"].values, rows, columns, "Oranges", "Mean recruitments per run")
    axes.set(xlabel="Group of the recruiter", ylabel="Group of the recruit")


def _timeline(axes: Axes, result: Dataset) -> None:
    from matplotlib.colors import ListedColormap

    times = result["time"].values
    by_person = result["state"].values[0].T
    was_there = (by_person >= 0).any(axis=1)  # Other runs may have had more births.
    order = np.argsort(-result["time_using"].values, kind="stable")
    order = order[was_there[order]]
    states = by_person[order[:: max(len(order) // _TIMELINE_ROWS, 1)]]
    marks = marks_of(result, np.arange(NOWHERE, len(model_of(result).compartments)))
    palette = ListedColormap([mark.colour for mark in marks])
    last_edge = 2 * times[-1] - times[-2] if len(times) > 1 else times[-1] + 1
    rows = np.linspace(0, len(order), len(states) + 1)
    axes.pcolorfast(np.append(times, last_edge), rows, states, cmap=palette, vmin=-1.5, vmax=palette.N - 1.5)
    axes.set(title="Each person's history", xlabel=time_label(result["time"]), ylim=(len(order), 0))
    axes.set_ylabel("People, ranked by mean time spent using")
    show_whole_ticks(axes.yaxis)
    axes.grid(False)


def _last_state(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    draw_network(axes, network, points, marks_of(result, result["state"].values[0, -1, : len(network)]))
    axes.set_title(at_the_end(result))


def _arguments(result: Dataset) -> dict[str, Any]:
    arguments = recorded_arguments(result)
    arguments.pop("method", None)
    return arguments | {"keep": result.sizes["run"]}


KIND = Kind(
    function=histories,
    table=_table,
    sections=_sections,
    dimensions=_DIMENSIONS,
    csv=_csv,
    other_files={".gif": _animation},
    arguments=_arguments,
    flags={"keep": Flag("For how many runs to keep the whole history.", int)},
)
