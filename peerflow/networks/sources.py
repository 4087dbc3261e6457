"""Ties that a user gives, in a file, an array or a graph, as a `Network`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from peerflow.formats.networks import direction_in, read_graph
from peerflow.formats.networks.adjacency_arrays import graph_of_array, is_array
from peerflow.formats.networks.people_table import PEOPLE_KEYS, with_people
from peerflow.formats.networks.regular_edges import EdgeColumns, read_regular_edges
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError
from peerflow.networks.network import Network, prepare


@collector_paused()
def given_network(source: Any, keys: Mapping[str, Any], folder: Path) -> Network:
    """A file is given as a `Path`. Those in the keys start from `folder`."""
    if isinstance(source, Path) and (columns := read_regular_edges(source, keys)):
        network = _of_columns(columns, keys, folder)
        is_mutual = columns.mutual
    else:
        graph = _graph_of(source, keys, folder)
        network = graph if isinstance(graph, Network) else prepare(graph, keys.get("weight", "weight"))
        is_mutual = getattr(graph, "graph", {}).get("_mutual", False)
    directed = keys.get("directed", network.directed and not is_mutual)
    if keys.get("reverse") and not directed:
        raise ModelError("reverse needs arcs, and this network's ties work both ways.")
    network = network.as_directed() if directed else network.as_undirected()
    return replace(network, outward=network.inward, inward=network.outward) if keys.get("reverse") else network


def _graph_of(source: Any, keys: Mapping[str, Any], folder: Path) -> Any:
    """A `Network` that needs no more attributes is returned as it is."""
    if isinstance(source, Path):
        source = read_graph(source, keys)
    elif isinstance(source, str):
        import networkx

        source = networkx.karate_club_graph()
    elif is_array(source):
        source = graph_of_array(source, direction_in(keys))
    elif isinstance(source, Network) and "weight" in keys:
        raise ModelError("this network is already prepared. Give weight to prepare instead.")
    if keys.keys() & {*PEOPLE_KEYS}:
        source = with_people(source.to_networkx() if isinstance(source, Network) else source, keys, folder)
    return source


def _of_columns(columns: EdgeColumns, keys: Mapping[str, Any], folder: Path) -> Network:
    if not keys.keys() & {*PEOPLE_KEYS}:
        network = Network.of_ties(columns.labels, True, columns.pairs, columns.weights, {})
        return replace(network, notes=tuple(columns.notes))
    import networkx

    people = networkx.DiGraph(_notes=columns.notes, _unordered=True)
    people.add_nodes_from(columns.labels)
    return prepare(with_people(people, keys, folder)).with_ties(columns.pairs, columns.weights)
