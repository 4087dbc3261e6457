"""Ties that a user gives, in a file, an array or a graph, as a `Network`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from peerflow.formats.networks import direction_in, kind_of, read_graph
from peerflow.formats.networks.adjacency_arrays import graph_of_array, is_array
from peerflow.formats.networks.people_table import PEOPLE_KEYS, with_people
from peerflow.formats.networks.regular_edges import EdgeColumns, read_regular_edges
from peerflow.formats.networks.timed_lists import read_timed_list
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError
from peerflow.networks.graphs import of_graph, prepare
from peerflow.networks.network import Network
from peerflow.networks.tie_times import time_names


@collector_paused()
def given_network(source: Any, keys: Mapping[str, Any], folder: Path) -> Network:
    """A file is given as a `Path`. Those in the keys start from `folder`."""
    if isinstance(source, Path) and not time_names(keys) and (columns := read_regular_edges(source, keys)):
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
    is_list = isinstance(source, Path) and keys.get("format", kind_of(source) or "edges") == "edges"
    if names and (is_list or hasattr(source, "columns")):
        source = read_timed_list(source, names, keys, direction_in(keys))
    elif names and (isinstance(source, Network | str) or is_array(source)):
        raise ModelError("during and time need a list of ties with named columns, or a graph with tie attributes.")
    elif isinstance(source, Path):
        source = read_graph(source, keys)
    elif isinstance(source, str):
        import networkx

        source = networkx.karate_club_graph()
    elif is_array(source):
        source = graph_of_array(source, direction_in(keys))
    elif isinstance(source, Network) and "weight" in keys:
        raise ModelError("this network is already prepared. Give weight to prepare instead.")
    if not keys.keys() & {*PEOPLE_KEYS}:
        return source
    if isinstance(source, Network):
        people = prepare(with_people(source.to_networkx(), keys, folder))
        return replace(people, timeline=source.timeline, time_scale=source.time_scale, cautions=source.cautions)
    return with_people(source, keys, folder)


def _of_columns(columns: EdgeColumns, keys: Mapping[str, Any], folder: Path) -> Network:
    if not keys.keys() & {*PEOPLE_KEYS}:
        network = Network.of_ties(columns.labels, True, columns.pairs, columns.weights, {})
        return replace(network, notes=tuple(columns.notes))
    import networkx

    people = networkx.DiGraph(_notes=columns.notes, _unordered=True)
    people.add_nodes_from(columns.labels)
    return prepare(with_people(people, keys, folder)).with_ties(columns.pairs, columns.weights)
