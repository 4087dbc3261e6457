"""Each person's chance of using, on a drawing of their network."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.marks import ORANGE, colours_for, draw_curve, label_time, show_percent
from peerflow.report.figures.network_drawing import draw_network, has_all_nodes
from peerflow.report.figures.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.section import Section, line_key
from peerflow.report.figures.state_marks import StateMark
from peerflow.report.wording import users_label
from peerflow.runs.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_MOST_EVEN_DEGREES = 60
_MOST_KEYS = 15


def risk_section(result: Dataset) -> Section:
    """Return the network at a few times, in the colours of each person's `risk`; or if it is large, risk by degree."""
    risk = result["risk"].mean("run") if "run" in result["risk"].dims else result["risk"]
    network = from_record(result.attrs)
    title = f"Each person's chance of using: {users_label(model_of(result))}"
    section = partial(Section, title, name="risk", of_everyone=True)
    if not has_all_nodes(result, network):
        colours = colours_for(risk["person"].values.tolist())
        keys = [line_key(f"Person {label}", color=colour) for label, colour in colours.items()]
        shown_keys = keys[:: 1 + len(keys) // _MOST_KEYS]
        return section([partial(_risk_over_time, risk=risk, colours=colours)], shown_keys, over_time=True)
    if len(network) > MOST_DRAWN:
        return section([partial(_risk_by_degree, network=network, risk=risk.isel(time=-1))])
    points = positions_of(network)
    totals = risk.sum("person").values
    peak = int(totals.argmax())
    middle = peak if totals[peak] > 1.1 * max(totals[0], totals[-1]) else len(totals) // 4
    shown = risk.isel(time=sorted({0, middle, len(totals) - 1}))
    highest = float(shown[-2:].max()) or 1.0
    panels = [
        partial(_risk_at, network=network, points=points, risk=own, highest=highest, has_key=number == len(shown) - 1)
        for number, own in enumerate(shown)
    ]
    return section(panels, height=3.6)


def _risk_over_time(axes: Axes, risk: DataArray, colours: dict[Any, Any]) -> None:
    for label, colour in colours.items():
        draw_curve(axes, risk.sel(person=label), color=colour)
    show_percent(axes.yaxis)
    label_time(axes, risk["time"], "", "Chance of using")


def _risk_at(axes: Axes, network: Network, points: Floats, risk: DataArray, highest: float, has_key: bool) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(0, min(math.ceil(10 * highest) / 10, 2 * highest)), "YlOrRd")
    draw_network(axes, network, points, [StateMark(tuple(colour)) for colour in scale.to_rgba(risk.values)])
    axes.set_title(f"At time {risk['time'].item():g}")
    if has_key:
        key = axes.figure.colorbar(scale, ax=axes, shrink=0.7, extend="max" if highest <= 0.9 else "neither")
        key.set_label("Chance of using")
        show_percent(key.ax.yaxis)


def _risk_by_degree(axes: Axes, network: Network, risk: DataArray) -> None:
    degrees, classes, sizes = np.unique(network.inward.spans["degree"], return_inverse=True, return_counts=True)
    axes.plot(
        degrees,
        np.bincount(classes, risk.values) / sizes,
        color=ORANGE,
        marker="o",
        markersize=3,
        linestyle="",
        clip_on=False,
    )
    if len(degrees) > _MOST_EVEN_DEGREES:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(title=f"At time {risk['time'].item():g}", xlabel="People by whom one is influenced", ylabel="Mean chance")
    axes.set_ylim(bottom=0)
    show_percent(axes.yaxis)
