"""The agent backend against the ODE on large random graphs, and against the master equation on tiny ones."""

from functools import cache

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, horizon, reference, right_and_wrong, under_test
from tests.master_equation import MasterEquation
from tests.support import states_of

PEOPLE = 3_400
DEGREES = [4, 16, 256]


@cache
def random_graph(degree):
    return pf.abm.prepare(nx.fast_gnp_random_graph(PEOPLE, degree / (PEOPLE - 1), seed=1))


@every_model
@right_and_wrong
def test_random_graphs_near_the_ode_as_the_degree_grows(model, right):
    # Without births, which take the time of this test to add ties and have tests of their own.
    times = np.linspace(0, horizon(model), 6)[1:]
    distances = []
    for degree, runs in zip(DEGREES, [40, 100, 400], strict=True):
        result = pf.simulate(
            under_test(model, right), "abm", network=random_graph(degree), times=times, runs=runs, seed=1
        )
        mean = states_of(result, model).mean(axis=0) / PEOPLE
        distances.append(np.sqrt(np.mean((mean - reference(model, times)) ** 2)))
    # The gap goes as 1 / degree. Allow a factor of 2 in the first step, and 4 in the second, where noise counts.
    assert (distances[0] > 2 * distances[1] > 8 * distances[2]) == right, distances


def tiny_graph(model):
    """Return a weighted, lopsided graph, with the last of the model's compartments that fit and one user."""
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 1.0), (1, 0, 0.5), (0, 2, 2.0), (2, 1, 0.7), (1, 2, 0.3)])
    first, *_, last = model.compartments
    nx.set_node_attributes(graph, {0: model.using[0], 1: first, 2: first}, "state")
    if model.groups:
        nx.set_node_attributes(graph, dict(enumerate([model.groups[2], *model.groups[1:3]])), "group")
    else:
        graph.add_node(3, state=last)
        graph.add_weighted_edges_from([(2, 3, 1.5), (3, 0, 1.0), (0, 3, 0.4)])
    return graph


@every_model
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_a_tiny_graph_follows_the_master_equation(model, exposure):
    # The equation needs finitely many states, so births stop. tests/abm has them on a graph that grows.
    changed = {"b": 0} if "b" in model.parameters else {}
    if exposure == "per-tie":  # One tie should then count for about what it does under the other exposures.
        changed["pi1"] = np.multiply(model.parameters["pi1"], model.size / 4)
    model, graph = pf.Model(extends=model, parameters=changed), tiny_graph(model)
    exact = MasterEquation(model, graph, exposure)
    options = {"network": graph, "exposure": exposure, "times": [horizon(model) / 3], "runs": 300_000, "seed": 1}
    assert exact.matches(pf.simulate(model, "abm", **options))
    assert not exact.matches(pf.simulate(under_test(model, right=False), "abm", **options))
