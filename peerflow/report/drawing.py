"""A small network, drawn with its labels."""

import json
from functools import partial

from matplotlib.axes import Axes
from xarray import Dataset

from peerflow.abm.network import Network, from_record
from peerflow.report.canvas import Panel

_MOST_DRAWN = 150
_MOST_LABELLED = 60


def network_panels(result: Dataset) -> list[Panel]:
    """Return a panel for the result's network, or none if there is none or it is too large to read."""
    if "network" not in result.attrs or len(json.loads(result.attrs["network"])["labels"]) > _MOST_DRAWN:
        return []
    return [partial(_draw, network=from_record(result.attrs))]


def _draw(axes: Axes, network: Network) -> None:
    import networkx

    # By number, since two labels may read the same.
    graph = networkx.convert_node_labels_to_integers(network.to_networkx())
    connected = networkx.is_connected(graph.to_undirected())
    places = (
        networkx.kamada_kawai_layout(graph.to_undirected(), weight=None)
        if connected
        else networkx.spring_layout(graph, seed=0)
    )
    size = 170 if len(graph) <= _MOST_LABELLED else 30
    networkx.draw_networkx_edges(graph, places, ax=axes, edge_color="#b8b8b8", width=0.7, node_size=size)
    networkx.draw_networkx_nodes(
        graph, places, ax=axes, node_color="#fbe3d0", edgecolors="#d55e00", linewidths=0.6, node_size=size
    )
    if len(graph) <= _MOST_LABELLED:
        networkx.draw_networkx_labels(
            graph, places, dict(enumerate(network.labels)), ax=axes, font_size=7, clip_on=False
        )
    axes.set_title(
        f"The network: {len(graph)} people, {graph.number_of_edges()} {'arcs' if network.directed else 'ties'}"
    )
    axes.set_axis_off()
