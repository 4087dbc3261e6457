"""The start of a run whose ties change only by births and deaths."""

from weakref import WeakKeyDictionary

import numpy as np

from peerflow.abm.ties.adjacency import NODE, TOTALS, Arcs, Ties
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.networks.network import ARC, SPAN, Adjacency, Network

_LEAST_UNIT = 2.0**-16
"""As a share of the greatest reach. Most levels are then left free for growth."""
_NO_ARCS = Adjacency(np.empty(0, SPAN), np.empty(0, ARC))
_GIVEN: WeakKeyDictionary[Network, dict[bool, Ties]] = WeakKeyDictionary()


def remembered_ties(network: Network | None, shared: bool) -> Ties:
    """Return `starting_ties`, worked out once for a network that many calls use. They must not be changed."""
    known = {} if network is None else _GIVEN.setdefault(network, {})
    if shared not in known:
        known[shared] = starting_ties(network, shared)
    return known[shared]


def starting_ties(network: Network | None, shared: bool, living: Flags | None = None) -> Ties:
    """Return the ties at the start of a run, or at a moment when only some nodes have somebody `living` there."""
    outward = network.outward if network else _NO_ARCS
    inward = network.inward if network else _NO_ARCS
    directed = bool(network and network.directed)
    weights = outward.arcs["weight"]
    heaviest = float(weights.max(initial=0))
    weighted = bool((weights < heaviest).any())
    nodes = _living_ties(inward, living)
    counted = nodes if living is None else nodes[living]
    totals = counted["living_weight"].sum(), counted["living_arcs"].sum()
    degrees = np.maximum(outward.spans["degree"], inward.spans["degree"])
    if shared:
        shares = np.minimum(weights / nodes["floor"][outward.arcs["node"]], 1)
        nodes["peak"] = outward.reduce(np.maximum, shares)
        reach = nodes["peak"] * outward.spans["degree"]
    else:
        nodes["peak"] = np.maximum(
            outward.reduce(np.maximum, weights), inward.reduce(np.maximum, inward.arcs["weight"])
        )
        reach = nodes["peak"] * degrees
    return Ties(
        outward=Arcs(outward.spans, outward.arcs, np.array([len(weights)])),
        inward=Arcs(inward.spans, inward.arcs, np.array([len(weights)])),
        lost=Arcs(_NO_ARCS.spans, _NO_ARCS.arcs, np.array([0])),
        nodes=nodes,
        totals=np.array([(*totals, degrees.max(initial=0), 0.0, 0, 0, 0)], TOTALS),
        complete=network is None,
        directed=directed,
        shared=shared,
        unit=_unit_for(reach, shared),
        heaviest=heaviest,
        weighted=weighted,
        unevenness=_unevenness(inward) if shared and weighted else 1.0,
        given_nodes=len(nodes),
        pairs=np.zeros(0, np.int32) if shared else np.column_stack([inward.arcs["node"], inward.owners()]).ravel(),
        new_ties=len(weights) / max(len(nodes), 1) / (1 if directed else 2),
        new_weight=float(weights.mean()) if len(weights) else 0.0,
    )


def _living_ties(inward: Adjacency, living: Flags | None) -> Records:
    """Return a record for each node, without its peak."""
    nodes = np.zeros(len(inward.spans), NODE)
    if living is None:
        felt = inward.arcs["weight"]
        nodes["living_arcs"] = inward.spans["degree"]
    else:
        felt = inward.arcs["weight"] * living[inward.arcs["node"]]
        nodes["living_arcs"] = inward.reduce(np.add, np.sign(felt))
    nodes["living_weight"] = inward.reduce(np.add, felt)
    nodes["floor"] = np.where(nodes["living_arcs"] > 0, nodes["living_weight"], np.inf)
    return nodes


def _unevenness(inward: Adjacency) -> float:
    weights = inward.arcs["weight"]
    degrees = inward.spans["degree"]
    heaviest = inward.reduce(np.maximum, weights)[degrees > 0]
    means = inward.reduce(np.add, weights)[degrees > 0] / degrees[degrees > 0]
    return float((heaviest / means).max(initial=1))


def _unit_for(reach: Floats, shared: bool) -> float:
    if not reach.any():
        return 1.0
    greatest = max(reach.max(), 1.0) if shared else reach.max()  # Under "share", a peak can rise to 1.
    return float(max(reach[reach > 0].min(), greatest * _LEAST_UNIT))
