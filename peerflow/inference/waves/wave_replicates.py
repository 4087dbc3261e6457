"""Replicated waves: everybody's states, simulated from the first wave by the direct method.

This is the very process whose likelihood a posterior takes. The ties are the observed ones, whoever missed the first
wave starts at random, and whoever is first seen late enters then, in the state of their answer.
"""

import numpy as np

from peerflow.inference.waves.exposures import Paths, choose_person, find_hazards, new_paths, sum_exposure
from peerflow.inference.waves.panel import Panel
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.references import by_reference
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOT_FOUND
from peerflow.runtime.streams import exponential, weighted


class WaveSimulator:
    """It follows the parameters that are set in its `panel`. Each thread needs its own."""

    def __init__(self, panel: Panel, rng: np.random.Generator) -> None:
        self.panel = by_reference(panel)
        self._paths = by_reference(new_paths(panel, 1))
        self._tree = np.zeros(2 * len(panel.allowed))
        self._stream = rng.integers(1, 2**64, 4, np.uint64)

    def states(self, count: int) -> Ints:
        """Return so many replicates, of shape (count, nodes, waves)."""
        found = np.empty((count, *self.panel.allowed.shape[:2]), np.int64)
        if not _replicate(self.panel, self._paths, self._tree, self._stream, found):
            raise ModelError("somebody's hazard is negative, or not finite.")
        return found


@large_kernel("replicates of waves")
def _replicate(panel: Panel, paths: Paths, tree: Floats, stream: Ints, found: Ints) -> bool:
    """Return False at a bad hazard."""
    for replicate in range(len(found)):
        for edge, wave in enumerate(panel.waves):
            for node in range(len(paths.now) if wave != NOT_FOUND else 0):
                if edge == 0 or panel.entries[node] == panel.edges[edge]:
                    paths.now[node] = _one_of(panel.allowed[node, wave], stream)
                found[replicate, node, wave] = paths.now[node]
            if edge + 1 < len(panel.edges) and not _run_through(panel, paths, tree, stream, edge):
                return False
    return True


@inlined
def _one_of(weights: Floats, stream: Ints) -> int:
    total = 0.0
    for weight in weights:
        total += weight
    return weighted(stream, weights, total)


@inlined
def _run_through(panel: Panel, paths: Paths, tree: Floats, stream: Ints, interval: int) -> bool:
    """The second half of the `tree` has each node's rate of jumping, and each other entry the sum of two later ones."""
    nodes = len(paths.now)
    for node in range(nodes):
        tree[nodes + node] = _rate_of(panel, paths, node, interval)
    for branch in range(nodes - 1, 0, -1):
        tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
    time = panel.edges[interval]
    while 0 < tree[1] < np.inf:
        time += exponential(stream) / tree[1]
        if time >= panel.edges[interval + 1]:
            return True
        node = _leaf_at(tree, uniform(stream) * tree[1]) - nodes
        rate = _rate_of(panel, paths, node, interval)
        paths.now[node] = panel.targets[weighted(stream, paths.hazards, rate)]
        _set_leaf(tree, nodes + node, _rate_of(panel, paths, node, interval))
        row = interval * nodes + node
        for outward in range(panel.ties.child_starts[row], panel.ties.child_starts[row + 1]):
            child = panel.ties.children[outward]
            if panel.is_exposed[paths.now[child]]:
                _set_leaf(tree, nodes + child, _rate_of(panel, paths, child, interval))
    return tree[1] == 0


@subroutine
def _rate_of(panel: Panel, paths: Paths, node: int, interval: int) -> float:
    """Leave in `hazards` those of the moves that a node can make now. Return their sum, or NaN if one is bad."""
    sum_exposure(panel, paths, node, interval)
    choose_person(panel, node, interval)
    find_hazards(panel, paths, interval, 0.0)
    total = 0.0
    for row, source in enumerate(panel.sources):
        hazard = paths.hazards[row] if source == paths.now[node] else 0.0
        paths.hazards[row] = max(hazard, 0.0) if hazard >= -1e-12 else np.nan
        total += paths.hazards[row]
    return total


@inlined
def _leaf_at(tree: Floats, target: float) -> int:
    branch = 1
    while 2 * branch < len(tree):
        branch *= 2
        if target >= tree[branch] and tree[branch + 1] > 0:
            target -= tree[branch]
            branch += 1
    return branch


@inlined
def _set_leaf(tree: Floats, leaf: int, rate: float) -> None:
    tree[leaf] = rate
    branch = leaf >> 1
    while branch:
        tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
        branch >>= 1
