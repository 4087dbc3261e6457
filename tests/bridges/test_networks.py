"""The agent backend against the ODE on large random graphs, and against the master equation on tiny ones."""

from functools import cache

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, every_steady_model, horizon, reference, room_for_chance, wrong
from tests.master_oracle import MasterEquation
from tests.support import refuse_nan, states_of

PEOPLE = 3_400
DENSEST = {"relapse": 256, "relapse-simplified": 256}
"""At degree 128, their gap is still as large as that of a rate 5% off."""
UNMASKED = {"substance-use": "remove_L"}
"""The graph has no bearing on this rate, so an error in it shows."""


@cache
def random_graph(degree):
    return pf.abm.prepare(nx.fast_gnp_random_graph(PEOPLE, degree / (PEOPLE - 1), seed=1))


def ensembles(model, times, runs_by_degree):
    return {
        degree: states_of(
            pf.simulate(model, "abm", network=random_graph(degree), times=times, runs=runs, seed=1), model
        )
        / PEOPLE
        for degree, runs in runs_by_degree.items()
    }


def nears(path, shares_by_degree):
    """Tell whether there is a clear gap at degree 4, which falls as 1 / degree, to within a factor of 2."""
    refuse_nan(path, *shares_by_degree.values())
    gaps = {degree: abs(shares.mean(axis=0) - path) for degree, shares in shares_by_degree.items()}
    room = {degree: room_for_chance(shares, PEOPLE) for degree, shares in shares_by_degree.items()}
    falls = all((gap <= 2 * gaps[4] * 4 / degree + room[degree]).all() for degree, gap in gaps.items())
    return (gaps[4] > room[4]).any() and falls


@every_model
def test_random_graphs_near_the_ode_as_the_degree_grows(model):
    times = np.linspace(0, horizon(model), 6)[1:]
    if "birth" in model.transitions:  # Births then mostly fill vacant nodes. The next test has the graph that grows.
        model = pf.Model(extends=model, parameters={"b": model.parameters["b"] / 5})
    shares = ensembles(model, times, {4: 200, 16: 200, DENSEST.get(model.name, 128): 300})
    assert nears(reference(model, times), shares)
    assert not nears(reference(wrong(model, UNMASKED.get(model.name)), times), shares)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["suar-age", "suar-births"])
def test_a_growing_graph_nears_the_ode_too(name):
    # Not all the way: a new node starts with half the mean degree, so the newborn weigh less in others' contacts.
    model = pf.load(name)
    times = np.linspace(0, horizon(model), 6)[1:]
    assert nears(reference(model, times), ensembles(model, times, {4: 200, 16: 200}))


def tiny_graph(model):
    """Return a weighted, lopsided graph, with the last of the model's compartments that fit and one user."""
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 1.0), (1, 0, 0.5), (0, 2, 2.0), (2, 1, 0.7), (1, 2, 0.3)])
    first, *_, last = (name for name in model.compartments if name not in model.removed)
    nx.set_node_attributes(graph, {0: model.using[0], 1: first, 2: first}, "state")
    if model.groups:
        nx.set_node_attributes(graph, dict(enumerate([model.groups[2], *model.groups[1:3]])), "group")
    else:
        graph.add_node(3, state=last)
        graph.add_weighted_edges_from([(2, 3, 1.5), (3, 0, 1.0), (0, 3, 0.4)])
    return graph


@every_steady_model
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_a_tiny_graph_follows_the_master_equation(model, exposure):
    # The equation needs finitely many states, so births stop. tests/abm has them on a graph that grows.
    births = {name: False for name, text in model.transitions.items() if text.startswith("->")}
    time = horizon(model) / 3
    # One tie should count for about what it does under the other exposures.
    peer_rates = {"pi1", "a1", "a4", "beta", "theta_3"} & model.parameters.keys() if exposure == "per-tie" else ()
    changed = {name: np.multiply(model.parameters[name], model.size / 4) for name in peer_rates}
    model, graph = pf.Model(extends=model, parameters=changed, transitions=births), tiny_graph(model)
    result = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[time], runs=300_000, seed=1)
    assert MasterEquation(model, graph, exposure).matches(result)
    assert not MasterEquation(wrong(model), graph, exposure).matches(result)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["share", "per-tie"])
def test_a_season_in_every_rate_only_changes_the_clock(exposure):
    model = pf.load("suar-shares")
    graph = tiny_graph(model)
    parts = {name: text.split(":") for name, text in model.transitions.items()}
    seasonal = pf.Model(
        extends=model,
        transitions={name: f"{arrow}: (1 + sin(9 * t)) * {rate}" for name, (arrow, rate) in parts.items()},
    )
    result = pf.simulate(seasonal, "abm", network=graph, exposure=exposure, times=[1], runs=100_000, seed=1)
    exact = MasterEquation(model, graph, exposure)
    elapsed = 1 + (1 - np.cos(9)) / 9
    assert exact.matches(result.assign_coords(time=[elapsed]))
    assert not exact.matches(result.assign_coords(time=[1.05 * elapsed]))
