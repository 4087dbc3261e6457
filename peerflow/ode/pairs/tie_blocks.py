"""A network's ties, in blocks that are worked on at once. All in a block join the same two kinds of node."""

from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.networks.network import Network

LANES = 16


class TieBlocks(NamedTuple):
    """Two arcs between the same people are one tie. A spare lane has a node past the last at both ends."""

    ends: Ints
    """Of shape (blocks, 2, lanes)."""
    weights: Floats
    """Flat, in the same order: that of the arc by which each end is influenced, or 0."""
    kinds: Ints
    """Of shape (blocks, 2)."""
    felt_weights: Floats
    """For each node, the total of those that influence it."""


def tie_blocks_of(network: Network, kinds: Ints) -> TieBlocks:
    pairs, weights = network.as_undirected().ties()
    pairs = np.where((kinds[pairs[:, 0]] > kinds[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)
    felt = np.column_stack([weights, weights])
    if network.directed and len(pairs):
        matrix = network.matrix()
        felt = np.column_stack([matrix[pairs[:, 1], pairs[:, 0]], matrix[pairs[:, 0], pairs[:, 1]]])
    classes = kinds[pairs] @ np.array([kinds.max() + 1, 1])
    order = np.argsort(classes, kind="stable")
    sizes = np.unique(classes, return_counts=True)[1]
    spare = -sizes % LANES
    places = np.arange(len(pairs)) + np.repeat(np.cumsum(spare) - spare, sizes)

    def in_blocks(own: Floats | Ints, blank: int) -> Floats:
        lanes = np.full((len(pairs) + spare.sum(), 2), blank, own.dtype)
        lanes[places] = own[order]
        return np.ascontiguousarray(lanes.reshape(-1, LANES, 2).swapaxes(1, 2))

    ends = in_blocks(pairs, len(network)).astype(np.uint32)
    totals = network.inward.reduce(np.add, network.inward.arcs["weight"])
    return TieBlocks(ends, in_blocks(felt, 0).ravel(), kinds[ends[:, :, 0]], totals)
