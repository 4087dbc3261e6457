"""The figures of histories: who was at risk, who recruited whom, and one run person by person."""

from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import PercentFormatter
from xarray import Dataset

from peerflow.model.arrays import Floats, Ints
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.canvas import Panel, Section
from peerflow.report.figures.lettering import tidied
from peerflow.report.figures.marks import BLUE, axis_label
from peerflow.report.figures.network_drawing import VACANT, draw_arrows, draw_network, keys_for, state_colours
from peerflow.report.figures.node_positions import MOST_DRAWN, positions_of
from peerflow.report.wording import model_of, name_of, options_of, rounded

_MOST_RANKED = 20
_MOST_ARROWS = 60


def history_sections(result: Dataset) -> list[Section]:
    model, network = model_of(result), drawable(result)
    keys = keys_for({name_of(model, name): colour for name, colour in state_colours(model).items()})
    keys += keys_for({"Vacant": VACANT}) * bool((result["state"] < 0).any())
    ranked = [
        partial(_ranking, result=result, name="time_using", title="Share of the time spent using"),
        partial(_ranking, result=result, name="recruits", title="People whom they recruit, in a run"),
    ]
    sections = [Section("The people who stand out", ranked, height=3.4)]
    panels: list[Panel] = [partial(_timeline, result=result)]
    if network:
        points = positions_of(network)
        if not _is_fresh(result):
            maps = [partial(each, result=result, network=network, points=points) for each in (_risk, _recruiting)]
            sections.insert(0, Section("Risk and recruitment", maps, height=4.2))
        panels.append(partial(_last_state, result=result, network=network, points=points))
    if model.groups:
        height = 1.2 + 0.35 * len(model.groups)
        sections.append(Section("Recruitment between groups", [partial(_between, result=result)], height=height))
    return sections + [Section("Run 0", panels, keys, height=4)] * bool(result.sizes["run"])


def drawable(result: Dataset) -> Network | None:
    """Return the network on which run 0 began, if the result has it and it is small enough to draw."""
    if "network" not in result.attrs or (_is_fresh(result) and options_of(result)["network"].get("rewired")):
        return None
    return network if len(network := from_record(result.attrs)) <= MOST_DRAWN else None


def colours_of(result: Dataset, states: Ints) -> list[str]:
    known = state_colours(model_of(result))
    colours = [*(known.get(name, VACANT) for name in result["compartment"].values), VACANT]
    return [colours[each] for each in states]


def _is_fresh(result: Dataset) -> bool:
    return isinstance(table := options_of(result).get("network"), dict) and table.get("fresh", False)


def _risk(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    risks = result["risk"].values[: len(network)]
    scale = ScalarMappable(Normalize(risks.min(), max(risks.max(), risks.min() + 0.01)), colormaps["YlOrRd"])
    draw_network(axes, network, points, list(scale.to_rgba(risks)))
    axes.figure.colorbar(scale, ax=axes, shrink=0.6, aspect=25, pad=0.01, format=PercentFormatter(1))
    axes.set_title(f"The risk of being recruited by time {float(result['time'][-1]):g}")


def _recruiting(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    numbers = {label: number for number, label in enumerate(result["person"].values)}
    pairs = np.array([[numbers[each] for each in result[end].values] for end in ("recruiter", "recruit")], int).T
    shown = np.flatnonzero((pairs < len(network)).all(axis=1))[:_MOST_ARROWS]
    people = draw_network(axes, network.as_undirected(), points, ["#eeeeee"] * len(network))
    times = result["times_recruited"].values[shown]
    draw_arrows(
        axes, points, pairs[shown], people.get_sizes()[0], "#d55e00", 0.3 + 1.7 * times / times.max(initial=1e-9)
    )
    axes.set_title(f"Who recruits whom: the {len(shown)} commonest pairs")


def _ranking(axes: Axes, result: Dataset, name: str, title: str) -> None:
    part = result[[name, f"{name}_upper"]]
    top = part.isel(person=np.argsort(-part[name].values, kind="stable")[:_MOST_RANKED])
    reach = np.nan_to_num(top[f"{name}_upper"] - top[name])
    axes.barh(range(len(reach)), top[name], xerr=reach, color=BLUE, error_kw={"linewidth": 0.8})
    axes.set_yticks(range(len(reach)), [str(each) for each in top["person"].values], fontsize=8)
    axes.set(title=title, ylim=(len(reach) - 0.4, -0.6), xmargin=0.03)
    axes.grid(False, axis="y")
    if name == "time_using":
        axes.xaxis.set_major_formatter(PercentFormatter(1))


def _between(axes: Axes, result: Dataset) -> None:
    matrix = result["recruitment"].values
    axes.imshow(matrix, cmap="Oranges", vmin=0, aspect="auto")
    for (row, column), value in np.ndenumerate(matrix) if len(matrix) <= 20 else ():
        ink = "white" if value > 0.6 * matrix.max() else "black"
        axes.text(column, row, rounded(value, 2), ha="center", va="center", color=ink, fontsize=8)
    axes.set_xticks(range(matrix.shape[1]), result["by_group"].values)
    axes.set_yticks(range(len(matrix)), [tidied(name, 24) for name in result["group"].values])
    axes.set(title="People recruited in a run", xlabel="By someone in", ylabel="Group of the recruit")
    axes.grid(False)


def _timeline(axes: Axes, result: Dataset) -> None:
    order, times = np.argsort(-result["time_using"].values, kind="stable"), result["time"].values
    order = order[(result["state"].values[0] >= 0).any(axis=0)[order]]  # Other runs may have had more births.
    states = result["state"].values[0].T[order[:: max(len(order) // 1_000, 1)]]
    palette = ListedColormap(colours_of(result, np.arange(-1, result.sizes["compartment"])))
    edges = np.append(times, 2 * times[-1] - times[-2] if len(times) > 1 else times[-1] + 1)
    rows = np.linspace(0, len(order), len(states) + 1)
    axes.pcolorfast(edges, rows, states, cmap=palette, vmin=-1.5, vmax=palette.N - 1.5)
    axes.set(title="Each person's history", xlabel=axis_label(result["time"], "Time"), ylim=(len(order), 0))
    axes.set_ylabel("People, from those who use most over all runs")
    axes.grid(False)


def _last_state(axes: Axes, result: Dataset, network: Network, points: Floats) -> None:
    draw_network(axes, network, points, colours_of(result, result["state"].values[0, -1, : len(network)]))
    axes.set_title(f"At time {float(result['time'][-1]):g}")
