"""Mesa's network space, kept in step with the engine's ties."""

import inspect
from collections.abc import Hashable
from itertools import count
from random import Random
from typing import Any, NoReturn

import networkx
from mesa.discrete_space import Cell, DiscreteSpace, Network

from peerflow.abm.society import Society
from peerflow.abm.ties import Ties
from peerflow.model.errors import ModelError


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ModelError("changing a community's nodes or ties is not supported yet.")


class Space(Network):
    """A cell for each node. The complete graph has cells and no connections, since it stores no ties."""

    add_cell = remove_cell = add_connection = remove_connection = _refuse

    def __init__(self, society: Society, random: Random) -> None:
        graph = society.network.to_networkx() if society.network else networkx.empty_graph(len(society.placement.nodes))
        # From Mesa 3.5 on there is a layout, and the default takes quadratic time.
        layout = {"layout": networkx.circular_layout} if "layout" in inspect.signature(Network).parameters else {}
        super().__init__(networkx.freeze(graph), random=random, **layout)
        self.labels: list[Hashable] = list(graph)
        """Of each node, by its number in the engine."""
        self._unused = (label for label in count(len(graph)) if label not in graph)

    def catch_up(self, ties: Ties, nodes: int) -> None:
        """Add the nodes that births have made, with their ties."""
        new, graph = range(len(self.labels), nodes), self.G
        for _ in new:
            self.labels.append(next(self._unused))
            type(graph).add_node(graph, self.labels[-1])  # Freezing blocks only the instance's own methods.
            DiscreteSpace.add_cell(self, Cell(self.labels[-1], capacity=None, random=self.random))
        for node in () if ties.complete else new:
            for arcs, way in ((ties.outward, 1), (ties.inward, -1)):
                start, degree, _ = arcs.spans[node]
                for other, weight in arcs.pool[start : start + degree].tolist():
                    source, target = (self.labels[node], self.labels[other])[::way]
                    type(graph).add_edge(graph, source, target, weight=weight)
                    self[source].connect(self[target], target)
