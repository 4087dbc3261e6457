"""What a network is like: its degrees, and its short loops. Weights and direction are left aside."""

from typing import Any, NamedTuple

import numpy as np

from peerflow.networks.network import Network

_SAMPLED = 200
_MOST_PATHS = 2e7
"""Of two ties, from the nodes that are sampled."""


class NetworkShape(NamedTuple):
    people: int
    mean_degree: float
    degree_sd: float
    clustering: float
    """The share of paths of two ties that a third closes."""
    squares: float
    """The share of paths of three ties that a fourth closes, from a sample of nodes."""


def shape_of_network(network: Network) -> NetworkShape:
    tied = network.as_undirected().matrix().sign()
    degrees = np.diff(tied.indptr).astype(float)
    return NetworkShape(
        len(network), degrees.mean(), degrees.std(), _clustering(tied, degrees), _squares(tied, degrees)
    )


def _clustering(tied: Any, degrees: Any) -> float:
    """Each triangle is found once, from its corner of lowest degree, so that hubs cost little."""
    from scipy.sparse import triu

    order = np.argsort(degrees, kind="stable")
    upward = triu(tied[order][:, order], format="csr")
    rows = max(int(_MOST_PATHS / (np.diff(upward.indptr).max() ** 2 + 1)), 1)
    parts = (upward[first : first + rows] for first in range(0, len(degrees), rows))
    triangles = sum((part @ upward).multiply(part).sum() for part in parts)
    return float(6 * triangles / ((degrees * (degrees - 1)).sum() or 1))


def _squares(tied: Any, degrees: Any) -> float:
    chosen = np.random.default_rng(0).permutation(len(degrees))[:_SAMPLED]
    chosen = chosen[: max(np.searchsorted(np.cumsum(tied[chosen] @ degrees), _MOST_PATHS), 1)]
    paths = (tied[chosen] @ tied).tocoo()
    leaves = paths.col != chosen[paths.row]
    ways = paths.data[leaves]
    return float((ways * (ways - 1)).sum() / ((ways * (degrees[paths.col[leaves]] - 1)).sum() or 1))
