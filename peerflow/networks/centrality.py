"""Scores for each node, by which a programme might choose people. Weights do not count."""

import numpy as np

from peerflow.jit.compiler import kernel
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.networks.network import Network

_UNREACHED = -1
_MOST_WORK = 4.5e8
_FEWEST_SOURCES = 100


def degrees(network: Network) -> Floats:
    """Return how many people each influences."""
    return network.outward.spans["degree"].astype(float)


def nominations(network: Network) -> Floats:
    """Return how often each would be named, if everyone named one of the people who influence them, at random."""
    return network.outward.reduce(np.add, 1 / network.inward.spans["degree"][network.outward.arcs["node"]])


def betweenness(network: Network) -> Floats:
    """Return how many shortest paths go through each. In a large network, only those from a sample of nodes count."""
    people = len(network)
    arcs = network.outward.arcs
    count = min(people, max(int(_MOST_WORK / (people + len(arcs))), _FEWEST_SOURCES))
    sources = np.random.default_rng(0).permutation(people)[:count]
    totals = np.zeros(people)
    order = np.zeros(people, np.int32)
    depths = np.full(people, _UNREACHED, np.int32)
    _accumulate(network.outward.spans, arcs, sources, order, depths, np.zeros(people), np.zeros(people), totals)
    return totals.astype(np.float32).astype(float)  # So that equals are equal, whatever the order of the sums.


@kernel
def _accumulate(
    spans: Records, arcs: Records, sources: Ints, order: Ints, depths: Ints, paths: Floats, owed: Floats, totals: Floats
) -> None:
    """Brandes (2001): count paths outward from each source, and hand their shares back from the farthest nodes."""
    for source in sources:
        order[0] = source
        depths[source] = 0
        paths[source] = 1.0
        done = 0
        reached = 1
        while done < reached:
            node = order[done]
            done = done + 1
            for arc in arcs[spans[node].start : spans[node].start + spans[node].degree]:
                if depths[arc.node] < 0:
                    order[reached] = arc.node
                    depths[arc.node] = depths[node] + 1
                    paths[arc.node] = 0.0
                    reached += 1
                if depths[arc.node] == depths[node] + 1:
                    paths[arc.node] += paths[node]
        for index in range(reached - 1, 0, -1):
            node = order[index]
            through = 0.0
            for arc in arcs[spans[node].start : spans[node].start + spans[node].degree]:
                if depths[arc.node] == depths[node] + 1:
                    through += paths[node] / paths[arc.node] * (1.0 + owed[arc.node])
            owed[node] = through
            totals[node] += through
        for node in order[:reached]:
            depths[node] = _UNREACHED
