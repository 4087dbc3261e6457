"""Graphs as users give them: placement, and what is refused."""

import re

import networkx as nx
import pytest

import peerflow as pf
from peerflow.networks.network import from_record
from tests.support import has_mean, model_of, sis

PAIR = {"groups": {"names": ["young", "old"]}}


def test_a_prepared_network_and_the_one_in_a_result_run_like_the_graph():
    graph = nx.karate_club_graph()
    graph.nodes[5]["state"] = "U"
    first = pf.simulate(sis(), "abm", network=graph, runs=5, end=5, seed=1)
    for network in (pf.abm.prepare(graph), from_record(first.attrs)):
        assert pf.simulate(sis(), "abm", network=network, runs=5, end=5, seed=1).identical(first)


def test_attributes_place_some_people_and_the_rest_make_up_the_start():
    graph = nx.path_graph(20)
    graph.nodes[0]["state"] = "U"
    starts = [pf.abm.Community(sis(), graph, rng=seed) for seed in range(30)]
    users = [sorted(person.node for person in each.agents if person.state == "U") for each in starts]
    assert all(len(each) == 2 and each[0] == 0 for each in users)
    assert len({each[1] for each in users}) > 10


def test_each_run_places_people_afresh_and_evenly():
    # The lone user is the hub in one run out of 10, and otherwise a leaf, who has no influence.
    graph = nx.DiGraph((0, leaf) for leaf in range(1, 10))
    options = {"exposure": "per-tie", "parameters": {"quit": 0}, "times": [50], "runs": 20_000, "seed": 1}
    assert has_mean(pf.simulate(sis(), "abm", network=graph, **options)["U"] == 10, 0.1)


def test_groups_from_attributes_keep_the_models_proportions_inside_each():
    model = model_of({"S": [5, 90], "U": [5, 0]}, "U -> S: U", **PAIR)
    graph = nx.empty_graph(10)
    nx.set_node_attributes(graph, {node: "young" if node < 8 else "old" for node in graph}, "group")
    start = pf.simulate(model, "abm", network=graph, times=[0], seed=1).squeeze()
    assert (start["S"].values.tolist(), start["U"].values.tolist()) == ([4, 2], [4, 0])


def path(tie=None, **attributes):
    graph = nx.path_graph(10)
    graph.nodes[0].update(attributes)
    graph.edges[0, 1].update(tie or {})
    return graph


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "small world"}, 'Did you mean "small-world"?'),
        ({"network": "friends.edgelist"}, "cannot read friends.edgelist"),
        ({"network": 7}, "must be a networkx graph, a file"),
        ({"network": nx.Graph()}, "no nodes"),
        ({"network": "karate", "population": 50}, "the network has 34 nodes"),
        ({"network": "karate", "mean_degree": 4}, "for a generated network"),
        ({"network": "random", "population": 10, "mean_degree": 10}, "cannot have a mean degree of 10"),
        ({"network": "karate", "exposure": "per_tie"}, 'Did you mean "per-tie"?'),
        ({"network": "karate", "weight": "strength"}, "no tie has 'strength'"),
        ({"network": path({"weight": -1})}, 'the tie from 0 to 1 has a bad "weight"'),
        ({"network": path({"weight": "strong"})}, 'the tie from 0 to 1 has a bad "weight"'),
        ({"network": path(state="u")}, 'node 0 has an unknown state "u"'),
        ({"network": path(state="U"), "initial": {"U": 0}}, "disagree"),
        ({"population": 10**9}, 'Use "ssa" or "tau"'),
    ],
)
def test_a_bad_network(options, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.simulate(sis(), "abm", **options)


def test_the_contacts_of_other_people_are_refused_on_a_network():
    with pytest.raises(pf.ModelError, match="contacts is a person's own"):
        pf.simulate(model_of({"S": 4, "U": 1}, "S -> U: S * total(contacts(U))", **PAIR), "abm", network=path())


def surveyed(states, groups=None):
    graph = nx.cycle_graph(len(states))
    nx.set_node_attributes(graph, {node: state for node, state in enumerate(states) if state != "?"}, "state")
    nx.set_node_attributes(graph, dict(enumerate(groups or ())), "group")
    return graph


@pytest.mark.parametrize("method", ["abm", "pair"])
def test_people_who_gave_no_answer_start_like_those_who_answered(method):
    graph = surveyed("U" * 6 + "S" * 6 + "?" * 8)
    result = pf.simulate(sis(), method, network=graph, times=[0])
    assert result["U"].item() == pytest.approx(10)
    assert "8 of 20 people have no state" in result.attrs["notes"]
    chosen = pf.simulate(sis(), method, network=graph, times=[0], initial={"S": 13, "U": 7})
    assert chosen["U"].item() == pytest.approx(7)


def test_they_start_like_their_own_group_or_if_none_of_it_answered_like_everybody():
    model = model_of({"S": 9, "U": 1}, "U -> S: U", using=["U"], groups={"names": [*"abc"]})
    graph = surveyed("UUUS????" + "SSSS????" + "????????", "a" * 8 + "b" * 8 + "c" * 8)
    assert pf.simulate(model, "abm", network=graph, times=[0])["U"].values.ravel().tolist() == [6, 0, 3]


def test_a_community_warns_of_them_and_an_experiment_has_the_note():
    graph = surveyed("US??")
    with pytest.warns(UserWarning, match="non-respondents"):
        assert pf.abm.Community(sis(), graph, rng=1).count("U") == 2
    result = pf.experiment({"model": sis(), "networks": {"given": graph}}, times=[0], runs=2)
    assert result["prevalence"].item() == result["prevalence_well_mixed"].item() == 0.5
    assert "non-respondents" in result.attrs["notes"]
