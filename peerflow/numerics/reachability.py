"""Reachability in a directed graph, in time that is linear in its arcs."""

import numpy as np

from peerflow.model.arrays import Flags, Ints


def reached_from(starts: Flags, tails: Ints, heads: Ints) -> Flags:
    """Tell for each node whether it is among the `starts`, or a path leads to it from one."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    root = len(starts)
    firsts = np.flatnonzero(starts)
    ends = np.append(tails, np.full(len(firsts), root)).astype(np.int32), np.append(heads, firsts).astype(np.int32)
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
    reached = np.zeros(root + 1, bool)
    reached[breadth_first_order(graph, root, return_predecessors=False)] = True
    return reached[:-1]
