"""People who differ, and hazards that are not linear in their contacts."""

import re

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.master_oracle import MasterEquation
from tests.support import are_alike, has_mean, model_of, sis, slowed

OWN = {"beta": {"attribute": "beta"}, "quit": {"attribute": "quit"}}
SHAPES = {
    "linear": ["S -> U: beta * S * contacts(U) + 0.1 * quit * S"],
    "curved": ["S -> U: 2 * S * where(contacts(U) > beta / 10, 1, 0.1)"],
    "with turnover": ["S -> U: beta * S * contacts(U)", "U -> : U", "-> S: 2 * (total(S + U) < 0.99)"],
}


def unlike_people():
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(0, 1, 1), (1, 0, 0.5), (0, 2, 2), (2, 1, 0.7), (1, 3, 0.3), (2, 3, 1), (3, 0, 1)])
    for name, each in {"state": "USSS", "beta": [0.5, 6, 0, 2.5], "quit": [0.2, 2, 1, 3]}.items():
        nx.set_node_attributes(graph, dict(enumerate(each)), name)
    return graph


def differing(*transitions):
    return model_of({"S": 0.75, "U": 0.25}, *transitions, "U -> S: quit * U", parameters={"beta": 9, "quit": 9})


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_people_with_their_own_values_follow_the_master_equation(shape, exposure):
    model = differing(*SHAPES[shape])
    graph = unlike_people()
    result = pf.simulate(
        model, "abm", network=graph, exposure=exposure, parameters=OWN, times=[1], runs=200_000, seed=1
    )
    assert MasterEquation(model, graph, exposure, OWN).matches(result)
    assert not MasterEquation(slowed(model), graph, exposure, OWN).matches(result)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["linear", "curved"])
def test_with_a_season_in_every_rate_too(shape):
    model = differing(*SHAPES[shape])
    graph = unlike_people()
    texts = {name: text.replace(":", ": (1 + sin(9 * t)) * (") + ")" for name, text in model.transitions.items()}
    seasonal = pf.Model(extends=model, transitions=texts)
    result = pf.simulate(seasonal, "abm", network=graph, parameters=OWN, times=[0.2], runs=400_000, seed=1)
    exact = MasterEquation(model, graph, "share", OWN)
    elapsed = 0.2 + (1 - np.cos(1.8)) / 9
    assert exact.matches(result.assign_coords(time=[elapsed]))
    assert not exact.matches(result.assign_coords(time=[1.05 * elapsed]))


def test_the_well_mixed_methods_and_those_who_lack_the_attribute_get_the_mean():
    graph = nx.empty_graph(3)
    nx.set_node_attributes(graph, "U", "state")
    nx.set_node_attributes(graph, {0: 0.0, 1: 2.0}, "quit")
    with pytest.warns(UserWarning, match='1 of 3 people have no "quit"'):
        result = pf.compare(
            sis(), network=graph, parameters={"quit": OWN["quit"], "beta": 0}, times=[1], runs=20_000, seed=1
        )
    means = result["mean"].sel(compartment="U").squeeze()
    assert means.sel({"method": "ode"}) == pytest.approx(3 * np.exp(-1))
    assert means.sel({"method": "abm"}) == pytest.approx(1 + np.exp(-2) + np.exp(-1), abs=4.5 * 0.6 / 20_000**0.5)


@pytest.mark.parametrize("test", ["3 * contacts(U) >= contacts(S + U)", "contacts(U) / contacts(S + U) >= 1 / 3"])
@pytest.mark.parametrize("exposure", ["share", "count"])
def test_just_a_third_of_ones_friends_is_a_third(test, exposure):
    # Each star's centre has a third of its leaves using, or one fewer. Rounding must tip none of them.
    graph = nx.DiGraph()
    for centre in ((third, short) for third in range(1, 40) for short in (0, 1)):
        graph.add_node(centre, state="S")
        for leaf in range(3 * centre[0]):
            graph.add_node((*centre, leaf), state="U" if leaf < centre[0] - centre[1] else "S")
            graph.add_edge((*centre, leaf), centre)
    model = model_of({"S": 0.7, "U": 0.3}, f"S -> U: S * (contacts(U) > 0 and {test})")
    result = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[50], log=True, seed=1)
    assert sorted(result["log_person"].values) == sorted(str((third, 0)) for third in range(1, 40))


@pytest.mark.slow
def test_per_tie_runs_agree_with_eon_on_a_graph_with_hubs_weights_and_people_who_differ():
    import EoN

    graph = nx.barabasi_albert_graph(60, 2, seed=1)
    chance = np.random.default_rng(1)
    nx.set_edge_attributes(graph, {tie: chance.uniform(0.2, 2) for tie in graph.edges}, "weight")
    nx.set_node_attributes(graph, {node: chance.uniform(0.5, 1.5) for node in graph}, "quit")
    nx.set_node_attributes(graph, {node: "U" if node % 4 == 3 else "S" for node in graph}, "state")
    times = [0.5, 2]
    weights = {"transmission_weight": "weight", "recovery_weight": "quit"}
    theirs = np.array(
        [
            users[np.searchsorted(when, times, side="right") - 1]
            for _ in range(2_000)
            for when, _, users in [EoN.fast_SIS(graph, 0.4, 1, range(3, 60, 4), tmax=2, rng=chance, **weights)]
        ]
    )

    def ours(beta):
        options = {"parameters": {"beta": beta, "quit": OWN["quit"]}, "times": times, "runs": 20_000, "seed": 1}
        return pf.simulate(sis(), "abm", network=graph, exposure="per-tie", **options)["U"].values

    assert are_alike(ours(0.4), theirs)
    assert has_mean(theirs[:, -1], ours(0.4)[:, -1].mean())
    assert not has_mean(theirs[:, -1], ours(0.38)[:, -1].mean())


@pytest.mark.parametrize(
    ("model", "attribute", "message"),
    [
        (sis(), "betta", 'unknown node attribute "betta". Did you mean "beta"?'),
        (sis(), "state", "node 0 has 'U' for \"state\", not a number"),
        (differing("S -> U: S * contacts(beta * U)"), "beta", "weight their ties"),
        (differing("-> S: beta"), "beta", "here it is no one person's"),
        (differing("S -> U: (beta - 1) * S"), "beta", "is negative (-1)"),
        (pf.Model(extends=sis(), events={"halve": {"at": 1, "set": {"beta": 1}}}), "beta", 'an event sets "beta"'),
    ],
)
def test_what_cannot_come_from_an_attribute(model, attribute, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.simulate(model, "abm", network=unlike_people(), parameters={"beta": {"attribute": attribute}}, seed=1)


def test_a_scenario_keeps_peoples_own_values_unless_it_gives_one_for_all():
    graph = nx.empty_graph(4)
    variants = {"other": {"parameters": {"beta": 1}}, "alike": {"parameters": {"quit": 1}}}
    graph.add_nodes_from((node, {"state": "U", "quit": node % 2}) for node in range(4))
    result = pf.scenarios(sis(), variants, "abm", network=graph, parameters={"quit": OWN["quit"]}, runs=5, seed=1)
    assert result["prevalence"].isel(time=-1).values.tolist() == [0.5, 0.5, 0]


def test_the_other_methods_refuse_an_attribute():
    with pytest.raises(pf.ModelError, match='on a network, by "abm"'):
        pf.simulate(sis(), parameters=OWN)
