"""Mesa's network space, kept in step with the engine's ties."""

import inspect
from collections.abc import Hashable, Iterable
from random import Random
from typing import Any, NoReturn, cast

import networkx
import numpy as np
from mesa.discrete_space import Cell, DiscreteSpace, Network

from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.ties.adjacency import Arcs, Ties
from peerflow.model import values
from peerflow.model.errors import ModelError


class _TiedCell(Cell):
    """Once it has a space, a change to its connections is a change to the ties."""

    space: "NetworkSpace | None" = None

    def connect(self, other: Cell, key: Any = None) -> None:
        if self.space is None:
            super().connect(other, key)
        elif other.coordinate not in self.connections:
            self.space.add_connection(self, other)

    def disconnect(self, other: Cell) -> None:
        assert self.space is not None
        self.space.remove_connection(self, other)

    def __getstate__(self) -> Any:
        """Its space gives a copy its connections. Following them here would recurse through the whole network."""
        attributes, slots = cast(Any, object.__getstate__(self))
        kept = {name: value for name, value in (attributes or {}).items() if name not in ("space", "neighborhood")}
        return kept, slots | {"connections": {}}


class _TieData(dict[str, Any]):
    """A tie's attributes, which tell the space when they are set."""

    space: "NetworkSpace"
    ends: tuple[Hashable, Hashable] | None = None

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        self._tell()

    def update(self, *entries: Any, **named: Any) -> None:
        super().update(*entries, **named)
        self._tell()

    def _tell(self) -> None:
        if self.ends:
            self.space.changed[self.ends] = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Filling a copy is no change."""
        return _TieData, (dict(self),), vars(self)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ModelError("a community keeps its own nodes. To add or remove somebody, make a Person or call its remove.")


class NetworkSpace(Network):
    """A cell for each node. The complete graph has cells and no connections, since it stores no ties.

    Attributes:
        labels: Of each node, by its number in the engine.
        changed: The ends of the ties that have changed since the engine last heard of them, in order.
    """

    add_cell = remove_cell = _refuse

    def __init__(self, agents: AgentPopulation, random: Random) -> None:
        network = agents.network
        self.complete = network is None
        if network and network.timeline:
            arcs = network.timeline.at(0)
            network = network.with_ties(np.column_stack([arcs["source"], arcs["target"]]), arcs["weight"])
        given = network.to_networkx() if network else networkx.empty_graph(len(agents.placement.nodes))
        graph = type(given)()
        graph.edge_attr_dict_factory = self._new_data
        graph.update(given)
        # From Mesa 3.5 on there is a layout, and the default takes quadratic time.
        layout = {"layout": networkx.circular_layout} if "layout" in inspect.signature(Network).parameters else {}
        super().__init__(networkx.freeze(graph), random=random, cell_klass=_TiedCell, **layout)
        for cell in self:
            cell.space = self
        # Freezing replaces the instance's own methods. These four work after all, and the class keeps the originals.
        graph.add_edge = self._add_one
        graph.remove_edge = self._remove_one
        graph.add_edges_from = self._add_all
        graph.remove_edges_from = self._remove_all
        self.labels: list[Hashable] = list(graph)
        self.numbers = {label: number for number, label in enumerate(graph)}
        self.changed: dict[tuple[Hashable, Hashable], None] = {}
        for first, second, data in graph.edges(data=True):
            data.ends = first, second
        self._next_label = len(graph)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for label, cell in self._cells.items():
            cell.connections = {other: self._cells[other] for other in self.G.neighbors(label)}
            cell.space = self

    def add_connection(self, cell1: Cell, cell2: Cell, weight: float = 1.0) -> None:
        """Tie two cells, or set the weight of their tie. In a directed network, the first influences the second."""
        self._refuse_if_complete()
        if cell1 is cell2:
            raise ModelError(f"node {cell1.coordinate!r} cannot be tied to itself.")
        type(self.G).add_edge(self.G, cell1.coordinate, cell2.coordinate, weight=values.positive("weight", weight))
        ends = self.G.edges[cell1.coordinate, cell2.coordinate].ends = cell1.coordinate, cell2.coordinate
        self.changed[ends] = None
        for first, second in self._ways(cell1, cell2):
            Cell.connect(first, second)
        self._forget_neighbourhoods()

    def remove_connection(self, cell1: Cell, cell2: Cell) -> None:
        """Cut the tie between two cells, if they have one. In a directed network, that from the first to the second."""
        self._refuse_if_complete()
        if self.G.has_edge(cell1.coordinate, cell2.coordinate):
            type(self.G).remove_edge(self.G, cell1.coordinate, cell2.coordinate)
            for first, second in self._ways(cell1, cell2):
                Cell.disconnect(first, second)
            self.changed[cell1.coordinate, cell2.coordinate] = None
            self._forget_neighbourhoods()

    def catch_up(self, ties: Ties, nodes: int) -> None:
        """Add the nodes that births have made, with their ties."""
        new = range(len(self.labels), nodes)
        had_changed = dict(self.changed)
        for _ in new:
            self._add_node()
        if not self.complete:
            for node in new:
                cell = self[self.labels[node]]
                for other, weight in self._ends_of(ties.outward, node):
                    self.add_connection(cell, other, weight)
                for other, weight in self._ends_of(ties.inward, node):
                    self.add_connection(other, cell, weight)
        self.changed = had_changed

    def mirror(self, source: int, target: int, weight: float) -> None:
        """Show a change that the engine has made to the tie between two nodes."""
        ends = self.labels[source], self.labels[target]
        if weight:
            self.add_connection(self[ends[0]], self[ends[1]], weight)
        else:
            self.remove_connection(self[ends[0]], self[ends[1]])
        self.changed.clear()

    def _add_node(self) -> None:
        while self._next_label in self.G:
            self._next_label += 1
        label = self._next_label
        self.numbers[label] = len(self.labels)
        self.labels.append(label)
        type(self.G).add_node(self.G, label)
        cell = _TiedCell(label, capacity=None, random=self.random)
        DiscreteSpace.add_cell(self, cell)
        cell.space = self

    def _ends_of(self, arcs: Arcs, node: int) -> list[tuple[Cell, float]]:
        start, degree, _ = arcs.spans[node]
        return [(self[self.labels[other]], weight) for other, weight in arcs.pool[start : start + degree].tolist()]

    def _add_one(self, a: Hashable, b: Hashable, **data: Any) -> None:
        self._add_all([(a, b)], **data)

    def _remove_one(self, a: Hashable, b: Hashable) -> None:
        self._remove_all([(a, b)])

    def _add_all(self, ties: Iterable[tuple[Any, ...]], **shared: Any) -> None:
        for a, b, *own in list(ties):
            data = {**self.G.get_edge_data(a, b, {}), **shared, **(own[0] if own else {})}
            if a not in self.G or b not in self.G:
                _refuse()
            self.add_connection(self[a], self[b], data.get("weight", 1.0))
            self.G.edges[a, b].update(data)

    def _remove_all(self, ties: Iterable[tuple[Any, ...]]) -> None:
        for a, b, *_ in list(ties):
            self.remove_connection(self[a], self[b])

    def _ways(self, first: Cell, second: Cell) -> list[tuple[Cell, Cell]]:
        return [(first, second)] if self.G.is_directed() else [(first, second), (second, first)]

    def _new_data(self) -> _TieData:
        data = _TieData()
        data.space = self
        return data

    def _refuse_if_complete(self) -> None:
        if self.complete:
            raise ModelError('the network "complete" has no ties to change. Pass networkx.complete_graph(n) instead.')

    @staticmethod
    def _forget_neighbourhoods() -> None:
        """Mesa 3.3 does this only for a cell whose `neighborhood` has been read."""
        for method in (Cell.get_neighborhood, Cell._neighborhood):
            if hasattr(method, "cache_clear"):  # Later versions of Mesa 3.5 cache only the first.
                method.cache_clear()
