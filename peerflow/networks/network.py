"""A graph as arrays."""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from peerflow.formats.networks.lists import plain_label
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError

SPAN = np.dtype([("start", np.int64), ("degree", np.int32), ("room", np.int32)])
ARC = np.dtype([("node", np.int32), ("weight", np.float64)])
PLACING = ("state", "group")
"""The node attributes that place people."""
_SPARSEST = 20
"""Labels up to so many times the number of nodes are looked up in an array."""


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Each node's arcs in one direction: a span of `arcs`, which name the node at the other end."""

    spans: Records
    arcs: Records

    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.spans), dtype=np.int32), self.spans["degree"])

    def matrix(self) -> Any:
        """Return the weights as a sparse array, with a row for each node."""
        from scipy.sparse import csr_array

        starts = np.append(self.spans["start"], len(self.arcs))
        shape = len(self.spans), len(self.spans)
        return csr_array((self.arcs["weight"].copy(), self.arcs["node"].copy(), starts), shape=shape)

    def reduce(self, operation: np.ufunc, amounts: Floats) -> Floats:
        """Combine an amount for each arc into one for each node. A node without arcs gets 0."""
        tied = self.spans["degree"] > 0
        result = np.zeros(len(tied))
        result[tied] = operation.reduceat(amounts, self.spans["start"][tied])
        return result


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A graph in the form that runs use. It is never changed."""

    labels: Sequence[Hashable]
    directed: bool
    outward: Adjacency
    inward: Adjacency
    """The same object as `outward`, unless the network is directed."""
    attributes: Mapping[str, NDArray[np.object_]] = field(default_factory=dict)
    """Each has a value for each node, or None."""
    notes: tuple[str, ...] = ()
    """On how a file was read."""

    @classmethod
    def of_arcs(cls, labels: Sequence[Hashable], directed: bool, sources: Ints, targets: Ints, weights: Floats) -> Self:
        """Drop self-loops and arcs without weight, and add up parallel ones. An undirected tie is given as two arcs."""
        from scipy.sparse import csr_array

        kept = (sources != targets) & (weights > 0)
        if not kept.all():
            sources, targets, weights = sources[kept], targets[kept], weights[kept]
        matrix = csr_array((weights, (sources, targets)), shape=(len(labels), len(labels)))
        outward = adjacency_of(matrix)
        return cls(labels, directed, outward, adjacency_of(matrix.tocsc()) if directed else outward)

    @classmethod
    def of_ties(
        cls, labels: Sequence[Hashable], directed: bool, pairs: Ints, weights: Floats | None, attributes: Any
    ) -> Self:
        """Each tie is given once."""
        weights = np.ones(len(pairs)) if weights is None else weights
        sources, targets = pairs.T.astype(np.int32)
        if not directed:
            sources, targets = np.append(sources, targets), np.append(targets, sources)
            weights = np.tile(weights, 2)
        return replace(cls.of_arcs(labels, directed, sources, targets, weights), attributes=attributes)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<Network of {len(self)} people and {len(self.ties()[0])} {'arcs' if self.directed else 'ties'}>"

    def ties(self) -> tuple[Ints, Floats]:
        """Return each tie once, as a pair of node numbers, and its weight."""
        sources = self.outward.owners()
        targets = self.outward.arcs["node"]
        once = slice(None) if self.directed else sources < targets
        return np.column_stack([sources[once], targets[once]]), self.outward.arcs["weight"][once]

    def with_ties(self, pairs: Ints, weights: Floats | None = None) -> Self:
        return replace(self.of_ties(self.labels, self.directed, pairs, weights, self.attributes), notes=self.notes)

    def keeping(self, names: Collection[str]) -> Self:
        """Return the network with only some of its attributes."""
        kept = {name: attribute for name, attribute in self.attributes.items() if name in names}
        return self if len(kept) == len(self.attributes) else replace(self, attributes=kept)

    def matrix(self) -> Any:
        """Return the weights as a sparse array, with arcs from rows to columns."""
        return self.outward.matrix()

    def as_directed(self) -> Self:
        return self if self.directed else replace(self, directed=True)

    def as_undirected(self) -> Self:
        """Return the network in which an arc either way is a tie, with the greater weight if there are two."""
        if not self.directed:
            return self
        both = adjacency_of(self.outward.matrix().maximum(self.inward.matrix()))
        return replace(self, directed=False, outward=both, inward=both)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The network as entries for a result's `attrs`. Labels other than text and whole numbers become text."""
        labels = [label if type(label) in (int, str) else str(label) for label in self.labels]
        attributes = {name: attribute.tolist() for name, attribute in self.attributes.items()}
        about = {"labels": labels, "directed": self.directed, "attributes": attributes}
        pairs, weights = self.ties()
        record: dict[str, Any] = {"network": json.dumps(about, ensure_ascii=False, default=str)}
        if len(pairs):
            record["network_ties"] = pairs.ravel()
        if (weights != 1).any():
            record["network_weights"] = weights.copy()
        return record

    def to_networkx(self) -> Any:
        import networkx

        graph = networkx.DiGraph() if self.directed else networkx.Graph()
        graph.add_nodes_from(self.labels)
        for name, attribute in self.attributes.items():
            own = {label: value for label, value in zip(self.labels, attribute, strict=True) if value is not None}
            networkx.set_node_attributes(graph, own, name)
        pairs, weights = self.ties()
        ties = zip(pairs.tolist(), weights.tolist(), strict=True)
        graph.add_weighted_edges_from((self.labels[a], self.labels[b], weight) for (a, b), weight in ties)
        return graph


@collector_paused()
def prepare(graph: Any, weight: str | None = "weight") -> Network:
    """Convert a networkx graph once, to pass as `network=` to many simulations.

    The tie attribute `weight` gives each tie's strength, and is 1 where it is missing. With None, all are 1.
    """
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
    return replace(network, attributes=_attributes(graph), notes=tuple(graph.graph.get("_notes", ())))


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


def from_record(attrs: Mapping[str, Any]) -> Network:
    """Return the network that a result's `attrs` hold."""
    about = json.loads(attrs["network"])
    pairs = np.reshape(attrs.get("network_ties", []), (-1, 2)).astype(int)
    weights = np.ravel(attrs.get("network_weights", np.ones(len(pairs))))
    attributes = {name: np.fromiter(column, object, len(column)) for name, column in about["attributes"].items()}
    return Network.of_ties(about["labels"], about["directed"], pairs, weights, attributes)


def _attributes(graph: Any) -> dict[str, NDArray[np.object_]]:
    """NumPy's numbers become Python's, and NaN becomes None."""
    found: dict[str, NDArray[np.object_]] = defaultdict(lambda: np.full(len(graph), None))
    for node, (_, data) in enumerate(graph.nodes(data=True)):
        for name, value in data.items():
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(name, str) and value is not None and not (isinstance(value, float) and value != value):
                found[name][node] = value
    return dict(found)


def adjacency_of(matrix: Any) -> Adjacency:
    matrix.sum_duplicates()
    spans = np.empty(matrix.shape[0], SPAN)
    arcs = np.empty(matrix.nnz, ARC)
    spans["start"] = matrix.indptr[:-1]
    spans["degree"] = spans["room"] = np.diff(matrix.indptr)
    arcs["node"] = matrix.indices
    arcs["weight"] = matrix.data
    return Adjacency(spans, arcs)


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
