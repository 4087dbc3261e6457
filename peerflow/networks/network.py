"""A graph as arrays."""

import json
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.time.calendar import TimeScale
from peerflow.networks.timeline import CHANGE, Timeline

SPAN = np.dtype([("start", np.int64), ("degree", np.int32), ("room", np.int32)])
ARC = np.dtype([("node", np.int32), ("weight", np.float64)])
PLACING = ("state", "group")
"""The node attributes that place people."""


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
    timeline: Timeline | None = None
    """Of ties that have layers, or come and go. The adjacency then has their sum over layers and mean over time."""
    time_scale: TimeScale = field(default_factory=TimeScale)
    """What the timeline's times mean."""
    cautions: tuple[str, ...] = ()
    """The warnings that were given while it was read, for the notes of any result."""
    has_order: bool = True
    """Whether the order of its labels means something. In an edge list it does not."""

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
        ties = self.of_ties(self.labels, self.directed, pairs, weights, self.attributes)
        return replace(self, outward=ties.outward, inward=ties.inward, timeline=None)

    def with_timeline(self, timeline: Timeline) -> Self:
        means = timeline.on_average()
        network = self.with_ties(np.column_stack([means["source"], means["target"]]), means["weight"])
        return replace(network, timeline=timeline)

    @property
    def changes_in_time(self) -> bool:
        return self.timeline is not None and bool(np.isfinite(self.timeline.changes["time"]).any())

    @property
    def first_time(self) -> float | None:
        """The earliest finite time of its ties or waves, on its `time_scale`."""
        seen = self.timeline.times_seen if self.timeline else np.zeros(0)
        return float(seen[0]) if len(seen) else None

    def retimed(self, convert: Callable[[Floats], Floats]) -> Self:
        """Return the network in model time. `convert` is given its finite times, as an array on its `time_scale`."""
        if self.timeline is None or self.first_time is None:
            return self
        return replace(self, time_scale=TimeScale()).with_timeline(self.timeline.retimed(convert, self.directed))

    def keeping(self, names: Collection[str]) -> Self:
        """Return the network with only some of its attributes."""
        kept = {name: attribute for name, attribute in self.attributes.items() if name in names}
        return self if len(kept) == len(self.attributes) else replace(self, attributes=kept)

    def matrix(self) -> Any:
        """Return the weights as a sparse array, with arcs from rows to columns."""
        return self.outward.matrix()

    def as_directed(self) -> Self:
        if self.directed:
            return self
        return replace(self, directed=True, timeline=self.timeline and self.timeline.both_ways())

    def reversed(self) -> Self:
        timeline = self.timeline and self.timeline.reversed()
        return replace(self, outward=self.inward, inward=self.outward, timeline=timeline)

    def as_undirected(self) -> Self:
        """Return the network in which an arc either way is a tie, with the greater weight if there are two."""
        if not self.directed:
            return self
        if self.timeline:
            return replace(self, directed=False).with_timeline(self.timeline.as_ties())
        both = adjacency_of(self.outward.matrix().maximum(self.inward.matrix()))
        return replace(self, directed=False, outward=both, inward=both)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The network as entries for a result's `attrs`. Labels other than text and whole numbers become text."""
        labels = [label if type(label) in (int, str) else str(label) for label in self.labels]
        attributes = {name: attribute.tolist() for name, attribute in self.attributes.items()}
        about: dict[str, Any] = {"labels": labels, "directed": self.directed, "attributes": attributes}
        pairs, weights = self.ties()
        if self.timeline:
            about["layers"] = self.timeline.layers
        if self.timeline and self.timeline.first_wave is not None:
            about["first_wave"] = self.timeline.first_wave
        if any(self.time_scale):
            about["time_scale"] = self.time_scale
        if self.cautions:
            about["cautions"] = self.cautions
        record: dict[str, Any] = {"network": json.dumps(about, ensure_ascii=False, default=str)}
        if len(pairs):
            record["network_ties"] = pairs.ravel()
        if (weights != 1).any():
            record["network_weights"] = weights.copy()
        if self.timeline and len(self.timeline.changes):
            record |= {f"network_change_{name}": self.timeline.changes[name].copy() for name in CHANGE.names or ()}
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


def from_record(attrs: Mapping[str, Any]) -> Network:
    """Return the network that a result's `attrs` hold."""
    about = json.loads(attrs["network"])
    pairs = np.reshape(attrs.get("network_ties", []), (-1, 2)).astype(int)
    weights = np.ravel(attrs.get("network_weights", np.ones(len(pairs))))
    attributes = {name: np.fromiter(column, object, len(column)) for name, column in about["attributes"].items()}
    network = Network.of_ties(about["labels"], about["directed"], pairs, weights, attributes)
    network = replace(network, cautions=tuple(about.get("cautions", ())))
    if "layers" not in about:
        return network
    changes = np.zeros(np.size(attrs.get("network_change_time", [])), CHANGE)
    for name in CHANGE.names or ():
        changes[name] = attrs.get(f"network_change_{name}", [])
    unit, since = about.get("time_scale", TimeScale())
    timeline = Timeline(changes, tuple(about["layers"]), about.get("first_wave"))
    return replace(network, timeline=timeline, time_scale=TimeScale(unit, since and datetime.fromisoformat(since)))


def adjacency_of(matrix: Any) -> Adjacency:
    matrix.sum_duplicates()
    spans = np.empty(matrix.shape[0], SPAN)
    arcs = np.empty(matrix.nnz, ARC)
    spans["start"] = matrix.indptr[:-1]
    spans["degree"] = spans["room"] = np.diff(matrix.indptr)
    arcs["node"] = matrix.indices
    arcs["weight"] = matrix.data
    return Adjacency(spans, arcs)
