"""A networkx graph, as a `Network`."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.formats.networks.node_labels import plain_label
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError, listed, warn
from peerflow.networks.network import Network
from peerflow.networks.tie_times import time_names, times_of
from peerflow.networks.timeline import NO_LAYER, Spans, timeline_of

_SPARSEST = 20
"""Labels up to so many times the number of nodes are looked up in an array."""


def prepare(graph: Any, weight: str | None = "weight") -> Network:
    """Convert a networkx graph once, to pass as `network=` to many simulations.

    The tie attribute `weight` gives each tie's strength, and is 1 where it is missing. With None, all are 1.
    The tie attribute `layer` names its layer.
    """
    return of_graph(graph, weight, {})


@collector_paused()
def of_graph(graph: Any, weight: str | None, keys: Mapping[str, Any]) -> Network:
    """The `keys` may say when the ties hold."""
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise ModelError(f"network must be a networkx graph, a file or a name, not a {type(graph).__name__}.")
    if not len(graph):
        raise ModelError("the network has no nodes.")
    nodes = list(graph)
    owners = [owner for owner, _ in graph.adjacency()]
    rows = [row for _, row in graph.adjacency()]
    number = _numbering(nodes)
    sources = np.repeat(number(owners), np.fromiter(map(len, rows), np.int64, len(rows)))
    targets = number(chain.from_iterable(rows))
    if graph.is_multigraph():
        rows = list(_values_in(rows))
        sources, targets = np.repeat([sources, targets], np.fromiter(map(len, rows), np.int64, len(rows)), axis=1)
    labels = nodes if {*map(type, nodes)} <= {int, str} else [*map(plain_label, nodes)]
    weights = _weights(rows, weight, labels, sources, targets)
    network = Network.of_arcs(labels, graph.is_directed(), sources, targets, weights)
    network = replace(
        network,
        attributes=_attributes(graph),
        notes=tuple(graph.graph.get("_notes", ())),
        has_order="_unordered" not in graph.graph,
    )
    known_scale = graph.graph.get("_time_scale")
    if known_scale and not time_names(keys):
        keys = {"during": ("start", "end")}
    if graph.graph.get("mode") == "dynamic" and not time_names(keys):
        _warn_of_unused_spells(graph)
    if not (time_names(keys) or any("layer" in tie for tie in filter(None, _values_in(rows)))):
        return network
    ties = list(_values_in(rows))
    layers = [NO_LAYER if (own := tie.get("layer")) is None or own != own else str(own) for tie in ties]
    times = times_of(ties, keys, partial(tie_name, labels, sources, targets))
    timeline = timeline_of(Spans(sources, targets, weights, layers, times.starts, times.ends), keys.get("duration"))
    network = replace(network, time_scale=known_scale or times.scale, notes=(*network.notes, *times.notes))
    return network.with_timeline(timeline if network.directed else timeline.as_ties())


def tie_name(labels: Sequence[Hashable], sources: Ints, targets: Ints, index: int) -> str:
    return f"the tie from {labels[sources[index]]!r} to {labels[targets[index]]!r}"


def _warn_of_unused_spells(graph: Any) -> None:
    """networkx keeps the times of a dynamic GEXF file as attributes."""
    holders = chain(graph.nodes.values(), (data for *_, data in graph.edges(data=True)))
    if unused := sorted({name for data in holders for name in ("spells", "start", "end") if name in data}):
        warn(
            f"The graph is dynamic, but its attributes {listed(unused)} are not used, so each tie always holds. To "
            "follow the ties through time, give the path of the GEXF file in place of the graph, or give during."
        )


def _numbering(nodes: list[Any]) -> Callable[[Iterable[Any]], Ints]:
    """Return what turns labels into their places among the `nodes`. An array does that faster than a dictionary."""
    if {*map(type, nodes)} == {int} and min(nodes) >= 0 and max(nodes) < _SPARSEST * len(nodes):
        places = np.zeros(max(nodes) + 1, np.int32)
        places[np.array(nodes)] = np.arange(len(nodes))
        return lambda labels: places[np.fromiter(labels, np.int64)]
    numbers = {label: number for number, label in enumerate(nodes)}
    return lambda labels: np.fromiter(map(numbers.__getitem__, labels), np.int32)


def _values_in(rows: list[Mapping[Any, Any]]) -> Iterator[Any]:
    return chain.from_iterable(row.values() for row in rows)


def _attributes(graph: Any) -> dict[str, NDArray[np.object_]]:
    """NumPy's numbers become Python's, and NaN becomes None."""
    found: dict[str, NDArray[np.object_]] = defaultdict(lambda: np.full(len(graph), None))
    for node, (_, data) in enumerate(graph.nodes(data=True)):
        for name, value in data.items():
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(name, str) and value is not None and not (isinstance(value, float) and value != value):
                found[name][node] = value
    return dict(found)


def _weights(rows: list[Any], name: str | None, labels: list[Hashable], sources: Ints, targets: Ints) -> Floats:
    """The values in the `rows` are the ties' attributes."""
    if name is None or (name == "weight" and not any(_values_in(rows))):
        return np.ones(len(sources))
    ties = list(_values_in(rows))
    if name != "weight" and not (isinstance(name, str) and any(name in tie for tie in ties)):
        if isinstance(name, str) and (spelled := values.matching(name, {*chain.from_iterable(ties)})) != name:
            return _weights(rows, spelled, labels, sources, targets)
        raise ModelError(f"weight must be None or the name of a tie attribute, and no tie has {name!r}.")
    given = [tie.get(name, 1.0) for tie in ties]
    if set(map(type, given)) <= {float, int, np.float64, np.int64}:
        with suppress(OverflowError):
            weights = np.array(given, float)
            if ((weights >= 0) & (weights < np.inf)).all():
                return weights
    for value, source, target in zip(given, sources, targets, strict=True):
        try:
            values.amount(float(value) if isinstance(value, bool | np.bool_) else value)
        except ModelError as error:
            tie = f"the tie from {labels[source]!r} to {labels[target]!r}"
            raise ModelError(f'{tie} has a bad "{name}": {str(error).split(". ")[0].rstrip(".")}.') from None
    return np.array(given, float)
