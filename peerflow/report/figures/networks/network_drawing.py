"""A network, drawn with a mark for each person."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.layout.marks import BLUE, GREY, show_whole_ticks
from peerflow.report.figures.layout.section import Section
from peerflow.report.figures.networks.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.networks.state_marks import VACANT, StateMark, keys_for, marks_for
from peerflow.report.wording import tidied

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from xarray import Dataset

_MOST_DEGREE_BARS = 60
_BRIGHTNESS = [0.3, 0.6, 0.1]
"""Of red, green and blue."""
_MOST_BESIDE = 150
_MOST_LABELLED = 60
_LONGEST_LABEL = 14
_LONGEST_INSIDE = 3
_MOST_ARROWS = 500
_PLAIN = StateMark("#e8edf1")
_ENLARGED = {"^": 1.35, "v": 1.35, "*": 1.6, "X": 1.2, "P": 1.2, "D": 0.9, "s": 0.9, "p": 1.12}
"""By these factors, shapes seem to be of one size."""


def network_sections(result: Dataset) -> list[Section]:
    """Return a drawing of the result's network, or none if there is none or it is too large to read."""
    if "network" not in result.attrs or len(json.loads(result.attrs["network"])["labels"]) > _MOST_BESIDE:
        return []
    return [network_section(from_record(result.attrs))._replace(height=3.6, of_everyone=True)]


def has_all_nodes(result: Dataset, network: Network) -> bool:
    """Tell whether a result's people are still those of a network, in its order."""
    return list(map(str, result["person"].values[: len(network)])) == list(map(str, network.labels))


def network_section(network: Network) -> Section:
    """Return the network, with the marks of its people's states or groups, beside its degrees."""
    attribute = "state" if "state" in network.attributes else "group"
    marks: dict[str, StateMark] = {}
    people = [_PLAIN] * len(network)
    title = "The network"
    if (own := network.attributes.get(attribute)) is not None:
        counts = Counter(str(value) for value in own if value is not None)
        marks = marks_for([name for name, _ in counts.most_common()])
        people = [marks.get(str(value), VACANT) for value in own]
        title += ", with each person's " + ("initial state" if attribute == "state" else "group")
        if sum(counts.values()) < len(network):
            marks["Not given"] = VACANT

    def drawing(axes: Axes) -> None:
        draw_network(axes, network, positions_of(network), people)
        axes.set_title(size_in_words(network, len(network)))

    degrees = partial(_degrees, network=network)
    if len(network) > MOST_DRAWN:
        return Section("The network", [degrees], name="network", height=3.5)
    return Section(title, [drawing, degrees], keys_for(marks), "network", height=5, ratios=(5, 2))


def draw_network(
    axes: Axes, network: Network, points: Floats, marks: Sequence[StateMark], labelled: bool = True
) -> PathCollection:
    """Draw the ties and the people, and return the people's markers."""
    from matplotlib.collections import LineCollection

    labelled = labelled and len(network) <= _MOST_LABELLED
    pairs = network.ties()[0]
    size = 150 if labelled else float(np.clip(7_000 / len(network), 5, 110))
    if network.directed and len(pairs) <= _MOST_ARROWS:
        draw_arrows(axes, points, pairs, size, "#909090", np.full(len(pairs), 0.6))
    else:
        width = float(np.clip(20 / np.sqrt(len(pairs) + 1), 0.15, 0.7))
        axes.add_collection(LineCollection(list(points[pairs]), colors="#b8b8b8", linewidths=width, zorder=1))
    rim = 0.5 if size > 20 else 0.2
    people = axes.scatter(points[:, 0], points[:, 1], size, edgecolors=GREY, linewidths=rim, zorder=3)
    mark_people(people, marks)
    if labelled:
        _label_people(axes, network, points, [mark.colour for mark in marks])
    axes.margins(0.04)
    axes.set_axis_off()
    return people


def mark_people(people: PathCollection, marks: Sequence[StateMark]) -> None:
    from matplotlib.markers import MarkerStyle
    from matplotlib.transforms import Affine2D

    outlines = {}
    for shape in {mark.shape for mark in marks}:
        style = MarkerStyle(shape)
        outlines[shape] = style.get_path().transformed(
            style.get_transform() + Affine2D().scale(_ENLARGED.get(shape, 1))
        )
    people.set_paths([outlines[mark.shape] for mark in marks])
    people.set_facecolor([mark.colour for mark in marks])


def _label_people(axes: Axes, network: Network, points: Floats, colours: Sequence[Any]) -> None:
    """Short labels go inside the markers, and longer ones above. Those too long to tell apart are left out."""
    from matplotlib.colors import to_rgb

    from peerflow.report.figures.layout.crowding import label_points

    labels = [tidied(str(label), _LONGEST_LABEL) for label in network.labels]
    if max(map(len, labels)) <= _LONGEST_INSIDE:
        inks = ["black" if np.dot(to_rgb(colour), _BRIGHTNESS) > 0.5 else "white" for colour in colours]
        label_points(axes, points, labels, inks, size=6.5)
    elif len(set(labels)) == len(set(map(str, network.labels))):
        label_points(axes, points, labels, ["black"] * len(labels), size=6.5, lift=10)


def draw_arrows(axes: Axes, points: Floats, pairs: Ints, size: float, colour: str, widths: Floats) -> None:
    """`size` is the area of the markers, at whose edges the arrows stop."""
    from matplotlib.patches import FancyArrowPatch

    head = float(np.clip(60 / np.sqrt(len(pairs) + 1), 6, 14))
    style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": head, "color": colour, "zorder": 2}
    for (source, target), width in zip(pairs, widths, strict=True):
        clear = np.sqrt(size) / 2
        arrow = FancyArrowPatch(points[source], points[target], shrinkA=clear, shrinkB=clear, linewidth=width, **style)
        axes.add_artist(arrow).set_in_layout(False)


def size_in_words(network: Network, people: int) -> str:
    return f"{people:,} people, {len(network.ties()[0]):,} {'arcs' if network.directed else 'ties'}"


def _degrees(axes: Axes, network: Network) -> None:
    counts = np.bincount(network.outward.spans["degree"])
    if len(counts) > _MOST_DEGREE_BARS:
        axes.loglog(np.arange(1, len(counts)), np.cumsum(counts[::-1])[::-1][1:], color=BLUE)
        axes.set_ylabel("People with at least this degree")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter("")
    else:
        axes.bar(range(len(counts)), counts, color=BLUE)
        axes.set_ylabel("People")
        for axis in (axes.xaxis, axes.yaxis):
            show_whole_ticks(axis, most=6)
    axes.set(title="Degree distribution", xlabel="Out-degree" if network.directed else "Degree")
    axes.set_box_aspect(0.8)
