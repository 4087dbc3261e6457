import itertools
import json
import re
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from peerflow.networks.centrality import betweenness
from peerflow.networks.graphs import prepare
from peerflow.networks.network import from_record
from tests.support import has_distribution, has_mean, model_of, sis

PLAIN = ["random", "small-world", "scale-free"]


def graph_of(source, **keys):
    return pf.network(source, **{"seed": 1} | keys).to_networkx()


def ties_of(network):
    return frozenset(map(tuple, network.ties()[0].tolist()))


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize(("people", "degree"), [(400, 8), (400, 5), (400, 0.5), (7, 6), (8, 7), (8, 6.5), (2, 1)])
def test_a_generated_network_has_the_mean_degree_asked_for(name, people, degree):
    graph = graph_of(name, population=people, mean_degree=degree)
    assert (len(graph), graph.number_of_edges(), graph.size("weight")) == (people, *[people * degree / 2] * 2)


def test_each_generator_has_the_character_of_networkxs():
    random, small_world, scale_free = (graph_of(name, population=3_000) for name in PLAIN)
    assert nx.transitivity(small_world) == pytest.approx(
        nx.transitivity(nx.watts_strogatz_graph(3_000, 8, 0.1, 1)), abs=0.02
    )
    assert np.var([degree for _, degree in random.degree]) == pytest.approx(8, rel=0.12)
    # Barabási and Albert's share of nodes with the lowest degree, m, is 2 / (m + 2).
    assert has_mean([degree == 4 for _, degree in scale_free.degree], 1 / 3)


@pytest.mark.parametrize("homophily", [0, 0.7, 1])
def test_homophily_is_the_assortativity(homophily):
    graph = graph_of("blocks", sizes={"teen": 300, "adult": 500, "old": 200}, homophily=homophily)
    assert nx.attribute_assortativity_coefficient(graph, "group") == pytest.approx(homophily, abs=1e-3)
    assert graph.number_of_edges() == 4_000


def test_a_mixing_matrix_gives_the_ties_between_groups():
    graph = graph_of("blocks", sizes={"a": 100, "b": 300}, mixing=[[2, 4.5], [1.5, 4]])
    ties = Counter("".join(sorted(graph.nodes[each]["group"] for each in tie)) for tie in graph.edges)
    assert ties == {"aa": 100, "ab": 450, "bb": 600}


def test_blocks_take_their_groups_from_the_model():
    model = model_of({"S": [30, 60], "U": [10, 0]}, "S -> U: S * contacts(U)", groups={"names": ["young", "old"]})
    result = pf.simulate(model, "abm", network={"source": "blocks", "homophily": 1}, times=[0, 50], runs=20, seed=1)
    assert (result["U"].values == [[10, 0], [40, 0]]).all()


@given(st.integers(2, 25), st.floats(0, 1), st.booleans(), st.integers(0, 99))
@settings(max_examples=60)
def test_rewiring_and_a_degree_sequence_keep_everybodys_degree(people, density, directed, seed):
    graph = nx.gnp_random_graph(people, density, seed, directed)
    copy = graph_of(graph, rewired=True, seed=seed)
    assert dict(copy.degree(weight="weight")) == dict(copy.degree) == dict(graph.degree)
    if directed:
        assert dict(copy.out_degree) == dict(graph.out_degree)
    else:
        assert dict(graph_of("degrees", degrees=[each for _, each in graph.degree], seed=seed).degree) == dict(
            graph.degree
        )


@pytest.mark.slow
@pytest.mark.parametrize("way", ["rewired", "degrees"])
def test_every_graph_with_the_degrees_is_equally_likely(way):
    degrees = [3, 2, 2, 1, 1, 1]
    start = nx.havel_hakimi_graph([3, 2, 2, 1, 1, 1])
    every = [
        frozenset(ties)
        for ties in itertools.combinations(itertools.combinations(range(6), 2), 5)
        if np.bincount(np.ravel(ties), minlength=6).tolist() == degrees
    ]
    keys = (
        {"source": prepare(start), "rewired": True} if way == "rewired" else {"source": "degrees", "degrees": degrees}
    )
    seen = Counter(ties_of(pf.network(**keys, seed=seed)) for seed in range(1_500))
    assert seen.keys() == set(every)
    assert has_distribution([seen[each] for each in every], np.ones(len(every)))


def test_a_rewired_copy_keeps_its_people_and_weights_and_loses_its_clustering():
    graph = nx.les_miserables_graph()
    graph.nodes["Valjean"]["state"] = "U"
    copy = graph_of(graph, rewired=True)
    assert dict(copy.nodes(data=True)) == dict(graph.nodes(data=True))
    assert sorted(weight for *_, weight in copy.edges(data="weight")) == sorted(
        w for *_, w in graph.edges(data="weight")
    )
    assert nx.transitivity(copy) < 0.6 * nx.transitivity(graph)


def test_a_fresh_network_is_drawn_for_each_run_whatever_the_threads():
    # Three people have one tie. It reaches the user in two of the three places where it could be.
    people = pd.DataFrame({"state": ["U", "S", "S"]})
    table = {"source": "random", "people": people, "mean_degree": 2 / 3}
    options = {"parameters": {"quit": 0}, "times": [99], "seed": 1}
    fresh = pf.simulate(sis(), "abm", network=table | {"fresh": True}, runs=600, **options)["U"]
    assert has_mean(fresh == 2, 2 / 3)
    assert fresh[:20].equals(
        pf.simulate(sis(), "abm", network=table | {"fresh": True}, runs=20, threads=1, **options)["U"]
    )
    assert (pf.simulate(sis(), "abm", network=table, runs=20, **options)["U"] == fresh[0]).all()


def test_a_result_holds_what_rewired_runs_need_and_no_other_attributes():
    table = {"source": nx.karate_club_graph(), "rewired": True, "fresh": True}
    first = pf.simulate(sis(), "abm", network=table, runs=5, end=2, seed=1)
    again = json.loads(first.attrs["options"])["network"] | {"source": from_record(first.attrs)}
    assert pf.simulate(sis(), "abm", network=again, runs=5, end=2, seed=1).identical(first)
    assert "Officer" not in first.attrs["network"]


@pytest.mark.parametrize("directed", [False, True])
def test_betweenness_is_networkxs(directed):
    graph = nx.gnm_random_graph(60, 110, seed=1, directed=directed)
    exact = np.array(list(nx.betweenness_centrality(graph, normalized=False).values()))
    assert betweenness(prepare(graph)) == pytest.approx(exact * (1 if directed else 2), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": "degrees", "degrees": [1, 1, 1]}, "their sum is odd"),
        ({"source": "degrees", "degrees": [3, 1]}, "too high for the rest"),
        ({"source": "degrees", "degrees": [1.5, 0.5]}, "whole numbers"),
        ({"source": "blocks", "population": 50}, "needs everyone's group"),
        ({"source": "blocks", "sizes": {"a": 4, "b": 96}, "homophily": 1}, 'ties inside "a", and there is room for 6'),
        ({"source": "blocks", "sizes": {"a": 50}, "homophily": 2}, "between 0 and 1"),
        ({"source": "random", "population": 50, "homophily": 0.5}, "cannot use homophily"),
        ({"source": "random"}, "population must be a whole number"),
        ({"source": "karate", "fresh": True}, "fresh is for ties that are drawn"),
        ({"source": "karate", "rewire": True}, 'Did you mean "rewired"?'),
        ({"source": "karate", "reverse": True}, "ties work both ways"),
    ],
)
def test_a_bad_recipe(keys, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.network(**keys)
