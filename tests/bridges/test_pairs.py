"""The bridge from the ODE, through the pairs, to the agents. Each check has a control that must fail it."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import peerflow as pf
from tests.support import model_of, sis, slowed, states_of

PER_TIE = {"exposure": "per-tie"}
SIR = model_of({"S": 0.95, "U": 0.05, "R": 0}, "S -> U: S * contacts(U)", "U -> R: U", using=["U"])
REGULAR = nx.random_regular_graph(4, 100, seed=1)
right_and_wrong = pytest.mark.parametrize("right", [True, False], ids=["right", "control"])


def exact_risks(graph, time):
    """Solve the master equation of per-tie SIR, in which node 0 uses at the start."""
    states = {state: number for number, state in enumerate(product("SUR", repeat=len(graph)))}
    generator = np.zeros((len(states),) * 2)
    for (state, number), node in product(states.items(), graph):
        felt = sum(weight for other, _, weight in graph.in_edges(node, "weight") if state[other] == "U")
        after, rate = {"S": ("U", felt), "U": ("R", 1), "R": ("R", 0)}[state[node]]
        generator[number, states[(*state[:node], after, *state[node + 1 :])]] += rate
        generator[number, number] -= rate
    return expm(time * generator)[states["U", *"S" * (len(graph) - 1)]] @ (np.array(list(states)) == "U")


@right_and_wrong
def test_pairs_are_exact_for_sir_on_a_tree_and_not_with_a_loop(right):
    graph = nx.empty_graph(5, nx.DiGraph)
    graph.add_weighted_edges_from([(0, 1, 2), (1, 0, 1), (1, 2, 1.5), (2, 1, 3), (1, 3, 0.7), (3, 4, 2)])
    if not right:
        graph.add_weighted_edges_from([(2, 3, 2), (3, 2, 2)])
    nx.set_node_attributes(graph, dict(enumerate("USSSS")), "state")
    found = pf.simulate(SIR, "pair", network=graph, times=[1.5], **PER_TIE)
    assert np.allclose(found["risk"][0], exact_risks(graph, 1.5), atol=1e-7, rtol=0) == right


@right_and_wrong
def test_the_closed_forms_on_a_regular_graph(right):
    """With degree k and a rate b for each tie, SIS settles at k (b (k - 1) - 1) / (b k (k - 1) - 1)."""
    settled = pf.simulate(
        sis() if right else slowed(sis()), "pair", network=REGULAR, parameters={"beta": 0.5}, **PER_TIE
    )
    assert (settled["U"][-1] == pytest.approx(40, abs=1e-6)) == right
    spared = pf.simulate(SIR if right else slowed(SIR), "pair", network=REGULAR, **PER_TIE)
    assert (spared["S"][-1] == pytest.approx(12.760405637, abs=1e-7)) == right


def distance(first, second):
    return np.sqrt(((first - second) ** 2).mean())


def with_users(name):
    model = pf.load(name)
    shares = dict.fromkeys(model.compartments, 0) | {"S": 0.9, model.using[0]: 0.1}
    return pf.Model(extends=model, compartments=shares)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("suar-shares", {}),
        ("sir-relapse", {"pi1": 3, "pi2": 1.5, "pi3": 1}),
        ("suar", {"pi1": 2, "pi2": 0.7, "pi3": 0.3, "pi4": 1, "pi5": 0.5}),
    ],
)
def test_pairs_are_far_nearer_to_the_agents_than_the_ode_is(name, parameters):
    """The rates are such that use spreads. The control is the pairs of a denser network, which are not so near."""
    model = with_users(name)
    options = {"population": 3_000, "parameters": parameters, "end": 6, "points": 11}
    sparse = {"network": "random", "mean_degree": 4, "seed": 1, **options}
    agents = states_of(pf.simulate(model, "abm", runs=40, **sparse), model).mean(axis=0)
    from_ode = distance(agents, states_of(pf.simulate(model, **options), model))
    for degree, is_near in ((4, True), (12, False)):
        pairs = states_of(pf.simulate(model, "pair", **sparse | {"mean_degree": degree}), model)
        assert (distance(agents, pairs) < from_ode / 4) == is_near


@pytest.mark.slow
@right_and_wrong
def test_pairs_tend_to_the_ode_as_the_degree_grows(right):
    """The gap is of the order of 1 over the degree."""
    model = with_users("suar-shares")
    options = {"population": 600, "end": 6, "points": 11}
    ode = states_of(pf.simulate(model if right else slowed(model), **options), model)
    gaps = [
        distance(ode, states_of(pf.simulate(model, "pair", network="random", mean_degree=k, seed=1, **options), model))
        for k in (8, 32, 128)
    ]
    assert (gaps[1] < gaps[0] / 3 and gaps[2] < gaps[1] / 3) == right


@pytest.mark.slow
def test_compare_has_the_pairs_and_tells_the_gap_in_parts(tmp_path):
    model = pf.split(sis(), ["young", "old"])
    options = {"network": "karate", "weight": None, "parameters": {"beta": 0.4}, "end": 4, **PER_TIE}
    found = pf.compare(model, runs=20, seed=1, initial={"U": [2, 2]}, **options)
    pairs = pf.simulate(model, "pair", initial={"U": [2, 2]}, **options)
    np.testing.assert_array_equal(found["pair_mean"].sel(compartment="U"), pairs["U"])
    np.testing.assert_allclose(found["users_pair_mean"], pairs["U"].sum("group"))
    assert {"total_pair_mean", "group_users_pair_mean"} <= set(found)
    assert found["method"].values.tolist() == ["ode", "ssa", "tau", "abm"]
    club = nx.karate_club_graph()
    degrees = [degree for _, degree in club.degree]
    shape = [found[name].item() for name in ("mean_degree", "degree_sd", "clustering")]
    np.testing.assert_allclose(shape, [np.mean(degrees), np.std(degrees), nx.transitivity(club)])
    mixed = pf.simulate(model, population=34, initial={"U": [2, 2]}, parameters={"beta": 0.4 * np.mean(degrees)}, end=4)
    np.testing.assert_allclose(found["mixed_mean"].sel(compartment="U"), mixed["U"], rtol=1e-8)
    pf.save(found, tmp_path / "gap.html")
    page = (tmp_path / "gap.html").read_text()
    assert all(words in page for words in ("few and unequal contacts", "clustering and stochasticity", "may be poor"))


def test_compare_goes_on_without_pairs():
    curved = pf.Model(extends=sis(), transitions={"t0": "S -> U: beta * S * contacts(U) ^ 2"})
    found = pf.compare(curved, network="karate", runs=2, seed=1, end=1)
    assert found["pair_mean"].isnull().all()
    assert "linear in contacts" in found.notes
    assert "pair_mean" not in pf.compare(sis(), population=20, runs=2, seed=1, end=1)


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (nx.random_regular_graph(4, 1_000, seed=1), "should be good"),
        (nx.watts_strogatz_graph(1_000, 4, 0.1, seed=1), "many triangles"),
        (nx.convert_node_labels_to_integers(nx.grid_2d_graph(30, 30)), "loops of four"),
    ],
)
def test_a_note_says_whether_pairs_suit_the_network(graph, words):
    assert words in pf.simulate(sis(), "pair", network=graph, times=[0]).notes
