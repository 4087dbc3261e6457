"""Fleming-Viot particles and splitting, against exact answers."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import peerflow as pf
from tests.analysis.oracles import half_use, sis_mean_time
from tests.master_oracle import MasterEquation
from tests.support import is_near, model_of, slowed

right_and_wrong = pytest.mark.parametrize("right", [True, False], ids=["holds", "fails-5%-off"])


@right_and_wrong
def test_particles_find_the_exact_distribution(right):
    model = pf.load("suar-shares")
    exact = pf.quasi_stationary(model, population=20)
    result = pf.quasi_stationary(model if right else slowed(model), "particles", population=20, end=40, seed=1)
    common = result.isel(users=slice(17)), exact.isel(users=slice(17))
    assert [is_near(common[0], name, common[1][name].values) for name in ("mean", "probability", "mean_time")] == [
        right
    ] * 3


def on_a_graph(changing):
    """Return a model, a graph, and the exact users' mean, mean time from there, and mean time from the start."""
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        [(0, 1, 2.0), (1, 2, 1.0)] + ([] if changing else [(1, 3, 0.5), (2, 3, 1.0), (3, 4, 1)])
    )
    nx.set_node_attributes(graph, {node: "S" if node else "U" for node in graph}, "state")
    lives = ["U -> : 0.3 * U", "-> S: where(S + U < 1.2, 1, 0)"] * changing  # The graph grows to four nodes.
    model = model_of({"S": 0.5, "U": 0.5}, "S -> U: 5 * S * contacts(U)", "U -> S: U", *lives, using=["U"])
    states, generator = MasterEquation(model, graph, "share").generator()
    users = np.array([people.count(("U", 0)) for people, *_ in states])
    inner = generator.toarray()[np.ix_(users > 0, users > 0)]
    return model, graph, users[users > 0], inner


@pytest.mark.slow
@right_and_wrong
@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "births-and-deaths"])
def test_particles_on_a_network_follow_its_master_equation(changing, right):
    model, graph, users, inner = on_a_graph(changing)
    # New nodes are tied for good, so the limit is a slow mixture of graphs. The particles average times 10 to 20.
    shares = np.array([linalg.expm(inner * time)[:, 0] for time in np.linspace(10, 20, 11)])
    mean = np.mean(shares @ users / shares.sum(axis=1))
    result = pf.quasi_stationary(model if right else slowed(model), "particles", network=graph, end=20, seed=1)
    assert is_near(result, "users_mean", mean) == right


def test_particles_do_not_depend_on_the_threads():
    model, graph, *_ = on_a_graph(changing=True)
    for options in ({"network": graph}, {"population": 4}):
        one, two = (
            pf.quasi_stationary(model, "particles", end=2, particles=50, runs=2, seed=1, threads=threads, **options)
            for threads in (1, 2)
        )
        assert one.identical(two)


def test_particles_say_what_they_cannot_tell():
    result = pf.quasi_stationary(
        half_use(), "particles", population=300, initial={"U": 30}, end=2, particles=50, seed=1
    )
    assert result["mean_time"].isnull()
    assert "too few for a mean time" in result.notes
    assert "not reached quasi-stationarity" in result.notes


@pytest.mark.slow
@right_and_wrong
def test_splitting_reaches_a_time_of_1e16(right):
    result = pf.extinction(half_use() if right else slowed(half_use()), "splitting", population=200, end=20, seed=1)
    assert is_near(result, "mean_time", 2.16445301e16) == right
    assert result["mean_time_upper"] < 2 * result["mean_time_lower"]


@pytest.mark.slow
@pytest.mark.parametrize(("people", "users", "beta"), [(100, 1, 2), (10, 5, 2), (30, 30, 0.5)])
def test_splitting_counts_from_the_start_whether_or_not_extinction_is_rare(people, users, beta):
    options = {"population": people, "initial": {"U": users}, "parameters": {"beta": beta}}
    result = pf.extinction(half_use(), "splitting", end=20, seed=1, **options)
    assert is_near(result, "mean_time", float(sis_mean_time(people, users, beta)))
    assert result["mean_time_upper"] < 1.4 * result["mean_time_lower"]


@pytest.mark.slow
@right_and_wrong
def test_splitting_with_several_compartments(right):
    model = pf.load("suar-shares")
    options = {"population": 40, "parameters": {"pi1": 6}}
    exact = pf.extinction(model, "exact", end=0.01, **options)["mean_time"].item()
    result = pf.extinction(model if right else slowed(model), "splitting", end=20, seed=1, **options)
    assert exact > 1e7
    assert is_near(result, "mean_time", exact) == right


@pytest.mark.slow
@right_and_wrong
def test_splitting_on_a_network(right):
    model, graph, _, inner = on_a_graph(changing=False)
    result = pf.extinction(
        model if right else slowed(model), "splitting", network=graph, end=10, particles=3000, seed=1
    )
    assert is_near(result, "mean_time", np.linalg.inv(-inner)[:, 0].sum()) == right


def test_splitting_refuses_use_that_never_ends():
    with pytest.raises(pf.ModelError, match=r"stayed near 6\. Use may last for ever"):
        pf.extinction(model_of({"S": 5, "U": 1}, "S -> U: S * U", using=["U"]), "splitting", particles=20, seed=1)


def test_splitting_refuses_a_population_that_keeps_growing():
    with pytest.raises(pf.ModelError, match="keeps growing"):
        pf.extinction("suar-births", "splitting", population=10)


@pytest.mark.slow
def test_splitting_where_each_step_down_is_rare():
    result = pf.extinction(
        half_use(), "splitting", population=6, parameters={"beta": 600}, end=10, particles=200, seed=1
    )
    assert is_near(result, "mean_time", float(sis_mean_time(6, 3, 600)))
    assert result["mean_time_upper"] < 2 * result["mean_time_lower"]


@pytest.mark.slow
def test_splitting_waits_for_a_slow_variable():
    # The protection P wears off over a time of 10, and use is far safer once it has.
    model = model_of(
        {"S": 0.4, "U": 0.4, "P": 0.2}, "S -> U: 4 * S * contacts(U)", "U -> S: U", "P -> S: 0.1 * P", using=["U"]
    )
    exact = pf.extinction(model, "exact", population=15, end=0.01)["mean_time"].item()
    assert is_near(pf.extinction(model, "splitting", population=15, end=15, seed=1), "mean_time", exact)


def test_splitting_gives_no_number_for_a_community_that_has_not_settled():
    result = pf.extinction("suar", "splitting", population=12, particles=200, seed=1)  # Its slow rates are 0.001.
    assert result["mean_time"].isnull()
    assert "Use a later end" in result.notes


FAST_AND_SLOW = model_of(
    dict.fromkeys("SUTV", 0.25),
    "S -> U: S * (5 * U + 0.02 * V)",
    "U -> S: U",
    "T -> V: 0.2 * T * (5 * V + 0.02 * U)",
    "V -> T: 0.2 * V",
    using=["U", "V"],
)


@pytest.mark.slow
def test_splitting_weighs_a_slow_group_by_how_hard_it_is_to_empty():
    """By reproductive value the slow users weigh next to nothing, and no particle would reach extinction."""
    exact = pf.extinction(FAST_AND_SLOW, "exact", population=80, times=[0])["mean_time"].item()
    found = pf.extinction(FAST_AND_SLOW, "splitting", population=80, seed=1)
    assert is_near(found, "mean_time", exact)
    assert not found.notes


def test_splitting_says_when_its_estimate_rests_on_few_particles():
    found = pf.extinction(FAST_AND_SLOW, "splitting", population=80, runs=4, particles=100, end=30, seed=1)
    assert "cannot be trusted" in found.notes
