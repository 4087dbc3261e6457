"""Ties that a user gives, in a file, an array or a graph, as a `Network`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.networks import read_graph
from peerflow.formats.networks.adjacency_arrays import graph_of_array, is_array
from peerflow.formats.networks.people_table import PEOPLE_KEYS, with_people
from peerflow.formats.networks.regular_edges import EdgeColumns, read_regular_edges
from peerflow.formats.networks.tie_weights import recode
from peerflow.model.arrays import Ints
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError
from peerflow.networks.graphs import of_graph, prepare, tie_name
from peerflow.networks.network import Network
from peerflow.networks.tie_times import spells_between, time_names
from peerflow.networks.timeline import NO_LAYER, Spans, stable_order, timeline_of


@collector_paused()
def given_network(source: Any, keys: Mapping[str, Any], folder: Path) -> Network:
    """A file is given as a `Path`. Those in the keys start from `folder`."""
    if columns := read_regular_edges(source, keys, time_names(keys)):
        network = _of_columns(columns, keys, folder)
        is_mutual = columns.mutual
    else:
        graph = _graph_of(source, keys, folder)
        network = graph if isinstance(graph, Network) else of_graph(graph, keys.get("weight", "weight"), keys)
        is_mutual = getattr(graph, "graph", {}).get("_mutual", False)
    directed = keys.get("directed", network.directed and not is_mutual)
    if keys.get("reverse") and not directed:
        raise ModelError("reverse needs arcs, and this network's ties work both ways.")
    network = network.as_directed() if directed else network.as_undirected()
    return network.reversed() if keys.get("reverse") else network


def _graph_of(source: Any, keys: Mapping[str, Any], folder: Path) -> Any:
    """A `Network` that needs no more attributes is returned as it is."""
    names = time_names(keys)
    if isinstance(source, Path):
        source = read_graph(source, keys, names)
    elif is_array(source):
        source = graph_of_array(source, keys, names)
    elif names and isinstance(source, Network | str):
        raise ModelError("during and time need a list of ties with named columns, or a graph with tie attributes.")
    elif isinstance(source, Network):
        if unusable := keys.keys() & {"weight", "tie_codes"}:
            raise ModelError(f"this network is already prepared. Give {min(unusable)} where it is made instead.")
        return _with_attributes(source, keys, folder)
    else:
        source = _own_graph(source, keys)
    return with_people(source, keys, folder) if keys.keys() & {*PEOPLE_KEYS} else source


def _own_graph(source: Any, keys: Mapping[str, Any]) -> Any:
    """The user's graph is never changed."""
    import networkx

    graph = networkx.karate_club_graph() if isinstance(source, str) else source
    if "tie_codes" in keys and isinstance(graph, networkx.Graph):
        graph = graph.copy()
        recode(graph, str(keys.get("weight", "weight")), keys["tie_codes"])
    return graph


def _with_attributes(network: Network, keys: Mapping[str, Any], folder: Path) -> Network:
    """Anybody who is only in the table of people comes last, so the others keep their numbers."""
    if not keys.keys() & {*PEOPLE_KEYS}:
        return network
    graph = network.with_ties(np.zeros((0, 2), int)).to_networkx()
    graph.graph = {"_notes": network.notes} | ({} if network.has_order else {"_unordered": True})
    people = prepare(with_people(graph, keys, folder)).with_ties(*network.ties())
    return replace(people, timeline=network.timeline, time_scale=network.time_scale, cautions=network.cautions)


def _of_columns(columns: EdgeColumns, keys: Mapping[str, Any], folder: Path) -> Network:
    fixed_ties = slice(None if columns.times is None else 0)
    network = Network.of_ties(columns.labels, True, columns.pairs[fixed_ties], columns.weights[fixed_ties], {})
    network = replace(network, notes=tuple(columns.notes), has_order=False)
    network = _with_attributes(network, keys, folder)
    if columns.times is None:
        return network
    times, scale, notes = columns.times
    order = _order_in_graph(columns.pairs)
    sources, targets = columns.pairs[order].T
    starts = times[order, 0]
    ends = np.full(len(starts), np.inf)
    if "during" in keys:
        starts, ends = spells_between(starts, times[order, 1], partial(tie_name, columns.labels, sources, targets))
    layers = columns.layers[order] if columns.layers is not None else np.full(len(order), NO_LAYER, object)
    timeline = timeline_of(Spans(sources, targets, columns.weights[order], layers, starts, ends), keys.get("duration"))
    directed = keys.get("directed", not columns.mutual)
    network = replace(network, directed=directed, notes=(*network.notes, *notes), time_scale=scale)
    return network.with_timeline(timeline if directed else timeline.as_ties())


def _order_in_graph(pairs: Ints) -> Ints:
    """Return the order in which a networkx graph would list these arcs. The order of the layers follows from it."""
    from pandas import factorize

    sources, targets = pairs.T.astype(np.int64)
    arcs, _ = factorize(sources * (targets.max() + 1) + targets)
    return stable_order(sources * len(arcs) + arcs)
