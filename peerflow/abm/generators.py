"""Networks by name."""

import math
import random
from typing import Any

from peerflow.model import values
from peerflow.model.errors import ModelError

GENERATORS = ("random", "small-world", "scale-free")
MEAN_DEGREE = 8.0
_REWIRED = 0.1


def generate(name: str, people: int, mean_degree: float | None, seed: int) -> Any:
    """Return a networkx graph with `people * mean_degree / 2` ties, to the nearest whole number."""
    import networkx

    degree = min(MEAN_DEGREE, people - 1) if mean_degree is None else values.positive("mean_degree", mean_degree)
    if people < 2 or degree > people - 1:
        raise ModelError(f"a network of {people} people cannot have a mean degree of {max(degree, 1):g}.")
    ties, chance = round(people * degree / 2), random.Random(seed)
    if name == "random":
        return networkx.gnm_random_graph(people, ties, seed=chance)

    # These two give each person a whole number of ties, so they start with too many and drop some at random.
    each = math.ceil(degree / 2)
    if name == "small-world":
        graph = networkx.watts_strogatz_graph(people, 2 * each, _REWIRED, seed=chance)
    else:
        core = networkx.complete_graph(min(2 * each + 1, people))
        graph = networkx.barabasi_albert_graph(people, each, seed=chance, initial_graph=core)
    graph.remove_edges_from(chance.sample(list(graph.edges), graph.number_of_edges() - ties))
    return graph
