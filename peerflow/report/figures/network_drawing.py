"""A network, drawn with its people in colour."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.model import Model
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.marks import BLUE, GREY, PALETTE, show_whole_ticks
from peerflow.report.figures.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.section import Key, Panel, Section, line_key
from peerflow.report.wording import name_of, tidied

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from xarray import Dataset

_MOST_DEGREE_BARS = 60
_BRIGHTNESS = [0.3, 0.6, 0.1]
"""Of red, green and blue."""
VACANT = "#ffffff"
_MOST_BESIDE = 150
_MOST_LABELLED = 60
_MOST_ARROWS = 500
_PLAIN = "#fbe3d0"
_QUIET = "#d4dde4"
_WARM = ["#d55e00", "#7a1f3d", "#e69f00", "#cc79a7", "#8c510a", "#f0e442"]
_COOL = ["#009e73", "#0072b2", "#56b4e9", "#6a51a3", "#99d8a9", GREY]


def network_panels(result: Dataset) -> list[Panel]:
    """Return a panel for the result's network, or none if there is none or it is too large to read."""
    if "network" not in result.attrs or len(json.loads(result.attrs["network"])["labels"]) > _MOST_BESIDE:
        return []
    network = from_record(result.attrs)

    def panel(axes: Axes) -> None:
        draw_network(axes, network, positions_of(network), [_PLAIN] * len(network))
        axes.set_title(f"The network: {_size_of(network)}")

    return [panel]


def network_section(network: Network) -> Section:
    """Return the network, in the colours of its people's states or groups, beside its degrees."""
    own = network.attributes.get("state", network.attributes.get("group"))
    colours: dict[str, str] = {}
    filled = [_PLAIN] * len(network)
    if own is not None:
        counts = Counter(str(value) for value in own if value is not None)
        names = [name for name, _ in counts.most_common()]
        colours = dict(zip(names, cycle([_QUIET, *PALETTE[1:], PALETTE[0]]), strict=False))
        filled = [colours.get(str(value), VACANT) for value in own]

    def drawing(axes: Axes) -> None:
        draw_network(axes, network, positions_of(network), filled)
        axes.set_title(_size_of(network))

    if len(network) > MOST_DRAWN:
        return Section("The network", [partial(_degrees, network=network)], height=3.5, width=6)
    return Section(
        "The network", [drawing, partial(_degrees, network=network)], keys_for(colours), height=5.5, ratios=(5, 2)
    )


def state_colours(model: Model) -> dict[str, str]:
    """Return a colour for each living compartment: warm for those who use, and cool for the others."""
    warm = cycle(_WARM)
    cool = cycle([_QUIET, *_COOL])
    return {
        name: next(warm if name in model.using else cool) for name in model.compartments if name not in model.removed
    }


def line_colour(colour: str) -> str:
    """The palest colour of a marker is too faint for a line."""
    return "#8d9ba6" if colour == _QUIET else colour


def keys_for(colours: dict[str, str]) -> list[Key]:
    style: dict[str, Any] = {
        "marker": "o",
        "linestyle": "",
        "markeredgecolor": GREY,
        "markeredgewidth": 0.5,
        "markersize": 8,
    }
    return [line_key(name, markerfacecolor=colour, **style) for name, colour in colours.items()]


def state_keys(model: Model) -> list[Key]:
    return keys_for({name_of(model, name): colour for name, colour in state_colours(model).items()})


def draw_network(
    axes: Axes, network: Network, points: Floats, colours: Sequence[Any], labelled: bool = True
) -> PathCollection:
    """Draw the ties and the people, and return the people's markers."""
    from matplotlib.collections import LineCollection

    labelled = labelled and len(network) <= _MOST_LABELLED
    pairs = network.ties()[0]
    size = 150 if labelled else float(np.clip(7_000 / len(network), 5, 110))
    if network.directed and len(pairs) <= _MOST_ARROWS:
        draw_arrows(axes, points, pairs, size, "#a8a8a8", np.full(len(pairs), 0.6))
    else:
        width = float(np.clip(20 / np.sqrt(len(pairs) + 1), 0.15, 0.7))
        axes.add_collection(LineCollection(list(points[pairs]), colors="#b8b8b8", linewidths=width, zorder=1))
    rim = 0.5 if size > 20 else 0.2
    people = axes.scatter(points[:, 0], points[:, 1], size, colours, edgecolors=GREY, linewidths=rim, zorder=3)
    if labelled:
        _label_people(axes, network, points, colours)
    axes.margins(0.04)
    axes.set_axis_off()
    return people


def _label_people(axes: Axes, network: Network, points: Floats, colours: Sequence[Any]) -> None:
    from matplotlib.colors import to_rgb

    for label, (x, y), colour in zip(network.labels, points, colours, strict=True):
        ink = "black" if np.dot(to_rgb(colour), _BRIGHTNESS) > 0.5 else "white"
        axes.text(x, y, tidied(str(label), 12), ha="center", va="center", fontsize=6.5, color=ink, zorder=4)


def draw_arrows(axes: Axes, points: Floats, pairs: Ints, size: float, colour: str, widths: Floats) -> None:
    """`size` is the area of the markers, at whose edges the arrows stop."""
    from matplotlib.patches import FancyArrowPatch

    style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 6, "color": colour, "zorder": 2}
    for (source, target), width in zip(pairs, widths, strict=True):
        clear = np.sqrt(size) / 2
        arrow = FancyArrowPatch(points[source], points[target], shrinkA=clear, shrinkB=clear, linewidth=width, **style)
        axes.add_artist(arrow).set_in_layout(False)


def _size_of(network: Network) -> str:
    return f"{len(network):,} people, {len(network.ties()[0]):,} {'arcs' if network.directed else 'ties'}"


def _degrees(axes: Axes, network: Network) -> None:
    counts = np.bincount(network.outward.spans["degree"])
    if len(counts) > _MOST_DEGREE_BARS:
        axes.loglog(np.arange(1, len(counts)), np.cumsum(counts[::-1])[::-1][1:], color=BLUE)
        axes.set_ylabel("People with at least so many")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter("")
    else:
        axes.bar(range(len(counts)), counts, color=BLUE)
        axes.set_ylabel("People")
        for axis in (axes.xaxis, axes.yaxis):
            show_whole_ticks(axis, most=6)
    axes.set(title="Degrees", xlabel="People whom one influences" if network.directed else "Ties of one person")
    axes.set_box_aspect(0.8)
