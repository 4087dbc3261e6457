"""The agent backend against the ODE on large random graphs, and against the master equation on tiny ones."""

from functools import cache

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, horizon, reference, right_and_wrong, room_for_chance, under_test
from tests.master_equation import MasterEquation
from tests.support import states_of

PEOPLE = 3_400


@cache
def random_graph(degree):
    return pf.abm.prepare(nx.fast_gnp_random_graph(PEOPLE, degree / (PEOPLE - 1), seed=1))


def gap_from(path, model, times, degree, runs):
    """Return how far each mean is from `path`, and how far chance could have put it."""
    result = pf.simulate(model, "abm", network=random_graph(degree), times=times, runs=runs, seed=1)
    gaps = states_of(result, model) / PEOPLE - path
    return abs(gaps.mean(axis=0)), room_for_chance(gaps, PEOPLE)


def nears_the_ode(model, tested, times, runs_by_degree):
    """Tell whether there is a clear gap at degree 4, which falls as 1 / degree, to within a factor of 2."""
    path = reference(model, times)
    widest, chance = gap_from(path, tested, times, 4, runs=200)
    later = {degree: gap_from(path, tested, times, degree, runs) for degree, runs in runs_by_degree.items()}
    falls = all((gap <= 2 * widest * 4 / degree + room).all() for degree, (gap, room) in later.items())
    return (widest > chance).any() and falls


@every_model
@right_and_wrong
def test_random_graphs_near_the_ode_as_the_degree_grows(model, right):
    times = np.linspace(0, horizon(model), 6)[1:]
    if "b" in model.parameters:  # Births then mostly fill vacant nodes. The next test has the graph that grows.
        model = pf.Model(extends=model, parameters={"b": model.parameters["b"] / 5})
    assert nears_the_ode(model, under_test(model, right), times, {16: 200, 128: 300}) == right


@pytest.mark.parametrize("name", ["suar-age", "suar-births"])
def test_a_growing_graph_nears_the_ode_too(name):
    # Not all the way: a new node starts with half the mean degree, so the newborn weigh less in others' contacts.
    model = pf.load(name)
    assert nears_the_ode(model, model, np.linspace(0, horizon(model), 6)[1:], {16: 200})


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
    time = horizon(model) / 3
    if exposure == "per-tie":  # One tie should then count for about what it does under the other exposures.
        changed["pi1"] = np.multiply(model.parameters["pi1"], model.size / 4)
    model, graph = pf.Model(extends=model, parameters=changed), tiny_graph(model)
    exact = MasterEquation(model, graph, exposure)
    options = {"network": graph, "exposure": exposure, "times": [time], "runs": 300_000, "seed": 1}
    assert exact.matches(pf.simulate(model, "abm", **options))
    assert not exact.matches(pf.simulate(under_test(model, right=False), "abm", **options))
