"""How the ties differ from the network as it was given, once some have been cut or added.

Under "count", a tie's strength is one over the mean weight of the given network's ties between the living. So cutting
some ties leaves the strength of the others as it would have been.
"""

from typing import Any

import numpy as np

from peerflow.abm.ties import Arcs, Ties, arcs_of
from peerflow.model.arrays import Flags
from peerflow.networks.network import Network, adjacency_of


def after_change(before: Ties, after: Ties, network: Network, living: Flags) -> Ties:
    """Return the ties `after` a change to `network`, with what they must remember of the given ones."""
    from scipy.sparse import csr_array

    def matrix(arcs: Arcs) -> Any:
        sources, targets, weights = arcs_of(arcs, min(len(arcs.spans), len(network)))
        return csr_array((weights, (sources, targets)), shape=(len(network), len(network)))

    lost = matrix(before.outward) - network.matrix()
    both_ways = (matrix(before.lost) + lost + lost.T).tocsr()
    both_ways.eliminate_zeros()
    after.totals["lost_weight"] = living @ (both_ways @ living.astype(float)) / 2
    adjacency = adjacency_of(both_ways)
    return after._replace(
        lost=Arcs(adjacency.spans, adjacency.arcs, np.array([len(adjacency.arcs)])),
        heaviest=max(after.heaviest, before.new_weight),
        weighted=after.weighted or before.new_weight > after.heaviest,
        new_ties=before.new_ties if before.new_weight else after.new_ties,
        new_weight=before.new_weight or after.new_weight,
    )
