"""The start of a run whose ties have layers, or come and go."""

from weakref import WeakKeyDictionary

import numpy as np

from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.ties.adjacency import LAYER, NODE, TOTALS, Arcs, Ties, arcs_of
from peerflow.abm.ties.fixed_ties import remembered_ties
from peerflow.model.arrays import Flags, Ints, Records
from peerflow.networks.network import ARC, SPAN, Network
from peerflow.networks.timeline import CHANGE

_KNOWN: WeakKeyDictionary[Network, dict[tuple[bool, tuple[str, ...]], Ties]] = WeakKeyDictionary()


def ties_at_start(agents: AgentPopulation, network: Network | None) -> Ties:
    """They are worked out once for a network that many calls use, and must not be changed."""
    shared = agents.exposure == "share"
    if network is None or not agents.has_changeable_ties:
        return remembered_ties(network, shared)
    known = _KNOWN.setdefault(network, {})
    key = shared, agents.setup.model.layers
    if key not in known:
        known[key] = _of_network(network, *key)
    return known[key]


def _of_network(network: Network, shared: bool, layers: tuple[str, ...]) -> Ties:
    plain = remembered_ties(network, shared)
    everybody = np.ones(len(network), bool)
    timeline = network.timeline
    if timeline is None or not (layers or network.changes_in_time):
        return made_changeable(plain, everybody, len(layers))
    names = [*layers, *(name for name in timeline.layers if name and name not in layers), ""]
    changes = timeline.changes.copy()
    changes["layer"] = np.array([names.index(name) for name in timeline.layers], int)[changes["layer"]]
    timeline = timeline._replace(changes=changes)
    later = changes[changes["time"] > 0]
    plain = plain._replace(heaviest=float(changes["weight"].max(initial=0)), changes=np.sort(later, order="time"))
    if network.directed:
        return _assembled(plain, timeline.at(0), timeline.on_average(), everybody, len(names))
    arcs = timeline.both_ways()
    return _assembled(plain, arcs.at(0), arcs.on_average(), everybody, len(names))


def made_changeable(ties: Ties, living: Flags, layers: int = 0) -> Ties:
    """Return ties that were never changed but by births, as changeable ones that belong to none of some `layers`."""
    sources, targets, weights = arcs_of(ties.outward, len(living))
    arcs = np.zeros(len(sources), CHANGE)
    arcs["source"] = sources
    arcs["target"] = targets
    arcs["weight"] = weights
    arcs["layer"] = layers
    return _assembled(ties, arcs, arcs, living, layers + 1)


def _assembled(plain: Ties, arcs: Records, given: Records, living: Flags, layers: int) -> Ties:
    """Both lists have an undirected tie as two arcs."""
    size = len(living)
    new_weight = plain.new_weight or 1.0
    heaviest = max(plain.heaviest, new_weight)
    peak = 1.0 if plain.shared else heaviest
    outward = _by_owner(arcs["source"], arcs["target"], arcs, size)
    inward = _by_owner(arcs["target"], arcs["source"], arcs, size) if plain.directed else outward
    ends = np.append(given["source"], given["target"]), np.append(given["target"], given["source"])
    lost = _by_owner(*ends, np.tile(given, 2), size)
    if layers == 1:
        outward, inward, lost = (own._replace(layers=own.layers[:0]) for own in (outward, inward, lost))
    felt = arcs[living[arcs["source"]]]
    nodes = np.zeros(size, NODE)
    nodes["peak"] = peak
    nodes["living_weight"] = np.bincount(felt["target"], felt["weight"], size)
    nodes["living_arcs"] = np.bincount(felt["target"], minlength=size)
    of_layers = np.zeros(layers, LAYER)
    for name, own in (("living_weight", arcs), ("given_weight", given)):
        between = own[living[own["source"]] & living[own["target"]]]
        of_layers[name] = np.bincount(between["layer"], between["weight"], layers)
    totals = np.zeros(1, TOTALS)
    totals["living_weight"] = of_layers["living_weight"].sum()
    totals["living_arcs"] = nodes["living_arcs"][living].sum()
    totals["lost_weight"] = of_layers["given_weight"].sum() - totals["living_weight"]
    totals["top_degree"] = max(own.spans["degree"].max(initial=0) for own in (outward, inward, lost))
    return plain._replace(
        outward=outward,
        inward=inward,
        lost=lost,
        nodes=nodes,
        totals=totals,
        unit=peak,
        heaviest=heaviest,
        weighted=True,
        new_weight=new_weight,
        changeable=True,
        layers=of_layers,
    )


def _by_owner(owners: Ints, others: Ints, arcs: Records, size: int) -> Arcs:
    order = np.argsort(owners, kind="stable")
    spans = np.empty(size, SPAN)
    spans["degree"] = spans["room"] = np.bincount(owners, minlength=size)
    spans["start"] = np.cumsum(spans["degree"]) - spans["degree"]
    pool = np.empty(len(order), ARC)
    pool["node"] = others[order]
    pool["weight"] = arcs["weight"][order]
    return Arcs(spans, pool, np.array([len(pool)]), len(pool), arcs["layer"][order].astype(np.int32))
