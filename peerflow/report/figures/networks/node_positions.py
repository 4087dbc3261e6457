"""Where each person stands in a drawing of their network."""

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.networks.network import Network

MOST_DRAWN = 3_000
_MOST_FOR_STRESS = 400
_CANDIDATES = 24
_SHAPE = 1.3
"""The drawing's width over its height, as far as its parts allow."""


def positions_of(network: Network) -> Floats:
    """Return a point for each node, such that a tie is about 1 long. Separate parts stand side by side, by size."""
    import networkx

    graph = networkx.empty_graph(len(network))  # By number, since two labels may read the same.
    graph.add_edges_from(network.ties()[0].tolist())
    parts = [sorted(component) for component in sorted(networkx.connected_components(graph), key=len, reverse=True)]
    shapes = [_shape_of(graph.subgraph(nodes), nodes) for nodes in parts]
    gap = max(0.8, 0.07 * shapes[0].max())
    sizes = np.array([shape.max(axis=0) + gap for shape in shapes])
    tallest = max(sizes[:, 1].max(), np.sqrt(sizes.prod(axis=1).sum() / _SHAPE))
    points = np.zeros((len(network), 2))
    left = 0.0
    top = 0.0
    widest = 0.0
    for nodes, shape, (width, height) in zip(parts, shapes, sizes, strict=True):
        if top + height > tallest:  # The next column.
            left = left + widest
            top = 0.0
            widest = 0.0
        points[nodes] = (shape + np.array([left, top])) * [1, -1]
        top = top + height
        widest = max(widest, width)
    return points


def with_newcomers(points: Floats, network: Network) -> Floats:
    """Return points for all nodes, given those of the first. A newcomer gets a free place near their contacts.

    Of some random candidates, that is the farthest from everybody else (Mitchell's best-candidate sampling).
    """
    if len(points) == len(network):
        return points
    pairs = network.ties()[0]
    for node in range(len(points), len(network)):
        ends = pairs[(pairs == node).any(axis=1)].ravel()
        contacts = ends[ends < node]
        half_size = np.maximum(np.ptp(points, axis=0), 1) / 2
        centre = points[contacts].mean(axis=0) if len(contacts) else points.min(axis=0) + half_size
        reach = half_size / 3 if len(contacts) else half_size
        candidates = centre + reach * np.random.default_rng(node).uniform(-1, 1, (_CANDIDATES, 2))
        room = np.linalg.norm(candidates[:, None] - points, axis=-1).min(axis=1)
        points = np.vstack([points, candidates[room.argmax()]])
    return points


def _shape_of(graph: object, nodes: list[int]) -> Floats:
    """Return the points of one connected part, lying on its side, from the origin up."""
    import networkx

    if len(nodes) < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[: len(nodes)]
    if len(nodes) <= _MOST_FOR_STRESS:
        places = networkx.kamada_kawai_layout(graph, weight=None)
    else:
        places = networkx.spring_layout(graph, pos=networkx.spectral_layout(graph), iterations=30, seed=0)
    length = np.median([np.linalg.norm(places[a] - places[b]) for a, b in networkx.edges(graph)])
    points = np.array([places[node] for node in nodes]) / (length or 1)
    points = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2].T
    # In a dense part, ties are long beside the room that each person has.
    points *= max(1, 0.6 * np.sqrt(len(nodes)) / np.ptp(points, axis=0).max())
    return points - points.min(axis=0)
