"""Every path through the engine against the master equation: births, deaths, groups, and curved hazards."""

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.master_oracle import MasterEquation
from tests.support import are_alike, has_mean, model_of, sis, slowed, states_of

START = "S -> U: 2 * S * contacts(U)"
TURNOVER = ["U -> Dead: 0.6 * U * (Dead < 0.5)", "S -> : 0.4 * S", "-> S: 1.2 * (S + U < 1.1)"]
TWO_GROUPS = {"S": [0.4, 0.3], "U": [0.2, 0.1]}
AGEING = [
    "S -> U: 2 * S * contacts(k * U)",
    "U -> S: U * contacts(S)",
    "S -> S[next]: 0.5 * S",
    "U -> U[next]: 0.3 * U",
]
MATRIX = [[1.0, 0.2], [2.0, 0.6]]


def plain(*transitions):
    return model_of({"S": 0.7, "U": 0.3, "Dead": 0}, *transitions, removed=["Dead"])


def grouped(key, *transitions):
    return model_of(TWO_GROUPS, *transitions, groups={"names": ["young", "old"], key: MATRIX}, parameters={"k": [1, 3]})


MODELS = {
    "births and deaths": plain(START, "U -> S: U * contacts(S)", *TURNOVER),
    "two terms and a base": plain("S -> U: S * (0.2 + 2 * contacts(U) + 0.5 * contacts(S))", "U -> S: U * (1 + U)"),
    "curved": plain("S -> U: 3 * S * contacts(U)^2 / (0.2 + contacts(U))", "U -> S: U", *TURNOVER),
    "threshold": plain("S -> U: where(contacts(U) > 0.31, 2 * S, 0.3 * S)", "U -> S: U"),
    "curved and communal": plain("S -> U: 3 * S^2 * sqrt(contacts(U))", "U -> S: U"),
    "falling": plain(START, "U -> S: U * (2 - 0.3 * contacts(U))"),
    "falling only later": plain("S -> U: S * (2 + (0.4 - U) * 0.5 * contacts(U))", "U -> S: U"),
    "signed weights": plain("S -> U: S * (1.5 + 0.3 * contacts(U - S))", "U -> S: U"),
    "influence": grouped("influence", *AGEING, "-> S[young]: 1 * (total(S + U) < 0.9)"),
    "contact matrix": grouped("contact_matrix", *AGEING),
    "curved contact matrix": grouped("contact_matrix", "S -> U: 2 * S * sqrt(contacts(U))", *AGEING[1:]),
}


def tiny_graph(model, directed):
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 0.5), (0, 2, 2.0), (2, 1, 1.0), (1, 0, 1.0)][: 4 if directed else 2])
    nx.set_node_attributes(graph, {0: "U", 1: "S", 2: "S"}, "state")
    if model.groups:
        nx.set_node_attributes(graph, {0: "young", 1: "young", 2: "old"}, "group")
    return graph


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "exposure", ["share", *(pytest.param(each, marks=pytest.mark.slow) for each in ("count", "per-tie"))]
)
@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["ties", "arcs"])
def test_a_tiny_graph_follows_the_master_equation(name, exposure, directed):
    model = MODELS[name]
    graph = tiny_graph(model, directed)
    result = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[1.2], runs=200_000, seed=1)
    assert MasterEquation(model, graph, exposure).matches(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["births and deaths", "curved", "influence"])
def test_that_check_fails_with_a_rate_5_percent_off(name):
    model = MODELS[name]
    graph = tiny_graph(model, directed=False)
    result = pf.simulate(slowed(model), "abm", network=graph, times=[1.2], runs=600_000, seed=1)
    assert not MasterEquation(model, graph, "share").matches(result)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
@pytest.mark.parametrize("name", ["two terms and a base", "falling", "contact matrix", "curved contact matrix"])
def test_the_complete_graph_without_ties_is_the_one_with_them(name, exposure):
    model = MODELS[name]
    start = {"S": [2, 1], "U": [1, 1]} if model.groups else {"S": 3, "U": 2}
    options = {"exposure": exposure, "initial": start, "population": 5, "times": [0.5, 1.5], "runs": 50_000}
    without = pf.simulate(model, "abm", seed=1, **options)
    with_ties = pf.simulate(model, "abm", network=nx.complete_graph(5), seed=2, **options)
    assert are_alike(states_of(without, model), states_of(with_ties, model))


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_thinning_agrees_with_personal_hazards_on_a_growing_network_with_hubs(exposure):
    # Raising a term to the power 1 changes nothing but the algorithm.
    graph = nx.barabasi_albert_graph(25, 2, seed=1)
    nx.set_edge_attributes(
        graph, dict(zip(graph.edges, np.random.default_rng(1).lognormal(-1, 1, 46), strict=True)), "weight"
    )
    rest = ["U -> Dead: 0.5 * U", "S -> : 0.3 * S", "-> S: 0.8"]
    ensembles = []
    for seed, power in enumerate(["", "^1"]):
        model = plain(f"S -> U: 3 * S * contacts(U){power}", f"U -> S: U * contacts(S){power}", *rest)
        result = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[1, 2], runs=8_000, seed=seed)
        ensembles.append(states_of(result, model))
    assert are_alike(*ensembles)


def placed(graph, **states):
    for state, nodes in states.items():
        nx.set_node_attributes(graph, dict.fromkeys(nodes, state), "state")
    return graph


def chance_of_starting(graph, beta, **options):
    options = {"exposure": "per-tie", "parameters": {"beta": beta, "quit": 0}, "end": 1, "points": 2} | options
    users = pf.simulate(sis(), "abm", network=graph, runs=40_000, seed=1, **options)["U"].values
    return users[:, 1] - users[:, 0]


def test_three_neighbours_add_up():
    graph = placed(nx.star_graph(3), S=[0], U=[1, 2, 3])
    assert has_mean(chance_of_starting(graph, 0.5), 0.7769)
    assert not has_mean(chance_of_starting(graph, 0.5 * 1.05), 0.7769)


def test_an_arc_carries_its_weight_one_way():
    graph = nx.DiGraph([("a", "b", {"weight": 2})])
    assert has_mean(chance_of_starting(placed(graph, U="a", S="b"), 1), 0.8647)
    assert has_mean(chance_of_starting(graph, 1, weight=None), 1 - np.exp(-1))
    assert not chance_of_starting(placed(graph, U="b", S="a"), 1).any()


def test_parallel_ties_add_up_and_self_loops_are_ignored():
    graph = placed(nx.MultiGraph([(0, 1, {"weight": 1.5}), (0, 1), (1, 1, {"weight": 9})]), U=[0], S=[1])
    assert has_mean(chance_of_starting(graph, 0.4), 1 - np.exp(-1))
    assert has_mean(chance_of_starting(graph, 2, exposure="share"), 1 - np.exp(-1))  # 2 * (n - 1) / n


def test_an_isolated_node_feels_no_peers_but_still_has_its_own_transitions():
    model = model_of({"S": 1, "U": 2, "R": 0}, "S -> U: 50 * S * contacts(U)", "S -> R: S")
    graph = placed(nx.union(nx.path_graph(2), nx.empty_graph([2])), U=[0, 1], S=[2])
    result = pf.simulate(model, "abm", network=graph, times=[1], runs=20_000, seed=1)
    assert (result["U"] == 2).all()
    assert has_mean(result["R"], 1 - np.exp(-1))
