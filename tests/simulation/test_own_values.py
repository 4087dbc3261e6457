"""Runs with their own values and starts, in sweeps, histories and communities, and on networks.

People stop independently here, so each answer is a closed form: a user still uses at time 1 with chance exp(-quit).
"""

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import peerflow as pf
from tests.support import has_mean, is_near, sis

PEOPLE = 12
RING = nx.cycle_graph(PEOPLE)
MODEL = pf.Model(
    using=["U"],
    compartments={"S": 8, "U": 4},
    parameters={"beta": 0, "quit": 1, "boost": 1, "seeds": 4},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: boost * quit * U"},
    initial_assignments={"U": "seeds", "S": f"{PEOPLE} - U"},
)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "abm", "pair"])
def test_each_point_of_a_sweep_has_the_same_draws(method):
    network = {"network": RING} if method in ("abm", "pair") else {}
    draws = {"quit": [0.5, 2], "seeds": [3, 9]}
    runs = 4 if method in ("ode", "pair") else 500
    result = pf.sweep(MODEL, {"boost": [0.5, 1]}, method, draws=draws, times=[0, 1], runs=runs, seed=1, **network)
    assert sorted(set(result["seeds"].values)) == [3, 9]
    assert np.allclose(result["U"].sel(time=0), result["seeds"])
    errors = result["U"].sel(time=1) - result["seeds"] * np.exp(-result["boost"] * result["quit"])
    if runs == 4:
        assert abs(errors).max() < 1e-6
    else:
        assert all(has_mean(errors.sel(boost=boost)[result["seeds"] == 9], 0) for boost in (0.5, 1))


def test_a_name_cannot_be_both_swept_and_drawn():
    with pytest.raises(pf.ModelError, match="both draws and the grid"):
        pf.sweep(MODEL, {"quit": [3]}, draws={"quit": [1, 2]})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["abm", "pair"])
def test_a_sweep_may_assign_the_start_on_a_network(method):
    runs = {"runs": 500, "seed": 1} if method == "abm" else {}
    result = pf.sweep(MODEL, {"seeds": [2, 10]}, method, network=RING, times=[0, 1], **runs)
    for seeds in (2, 10):
        users = result["U"].sel(seeds=seeds)
        assert np.allclose(users.sel(time=0), seeds)
        exact = seeds / np.e
        assert has_mean(users.sel(time=1), exact) if runs else users.sel(time=1) == pytest.approx(exact)


@pytest.mark.slow
def test_drawn_users_are_placed_at_random():
    """On a star, the first user has 11 ties with chance 1/12, and 1 otherwise. Each passes use on at rate 1."""
    options = {"network": nx.star_graph(PEOPLE - 1), "exposure": "per-tie", "parameters": {"beta": 1, "quit": 0}}
    result = pf.simulate(MODEL, "abm", draws={"U": [1]}, times=[0.2], runs=8000, seed=1, **options)
    assert has_mean(result["U"] == 1, (np.exp(-0.2 * 11) + 11 * np.exp(-0.2)) / 12)


def test_histories_take_draws():
    result = pf.histories(MODEL, network=RING, draws={"quit": [0.5, 2]}, end=1, keep=400, runs=500, seed=1)
    exact = np.mean([(1 - np.exp(-quit)) / quit for quit in (0.5, 2)]) / 3
    assert is_near(result, "time_using", exact)
    users = (result["state"].isel(time=-1) == 1).sum("person")
    assert has_mean(users[result["quit"] == 2], 4 * np.exp(-2))


def test_a_community_has_the_values_and_the_course_of_run_0():
    options = {"network": RING, "draws": {"beta": "uniform(0, 1)", "seeds": "uniform(2, 10)"}}
    for seed in (1, 2):
        town = pf.abm.Community(MODEL, seed=seed, **options)
        run = pf.simulate(MODEL, "abm", times=[0, 1], runs=1, seed=seed, **options).isel(run=0)
        assert town.parameters["beta"] == run["beta"]
        assert town.count("U") == run["U"][0] == run["seeds"].round()
        town.step()
        assert town.count("U") == run["U"][1]


def test_one_exact_sweep_maps_extinction_over_two_rates(tmp_path):
    grid = {"beta": [0.5, 3], "quit": [1, 2, 4]}
    result = pf.sweep(sis(), grid, "exact", population=10, times=[2], threads=2)
    users = np.arange(11)
    for beta in grid["beta"]:
        for quit in grid["quit"]:
            generator = np.diag((beta * users * (10 - users) / 10)[:-1], 1) + np.diag(quit * users[1:], -1)
            generator -= np.diag(generator.sum(axis=1))
            point = result.sel(beta=beta, quit=quit, time=2)
            assert point["extinct"] == pytest.approx(expm(2 * generator)[1, 0])
            assert point["U"] == pytest.approx(expm(2 * generator)[1] @ users)
            assert point["mean_time"] == pytest.approx(np.linalg.solve(-generator[1:, 1:], np.ones(10))[0])
    pf.save(result, tmp_path / "map.nc")
    assert pf.rerun(tmp_path / "map.nc").equals(result)


@pytest.mark.parametrize("method", ["abm", "pair"])
def test_drawn_starts_go_with_stages_and_a_marked_node(method):
    graph = nx.cycle_graph(PEOPLE)
    graph.nodes[0]["state"] = "U"
    model = pf.Model(extends=MODEL, stages={"U": 2})
    result = pf.simulate(model, method, network=graph, draws={"seeds": [3, 5]}, times=[0], runs=2, seed=1)
    assert sorted(result["U"].values.ravel()) == pytest.approx([3, 5])


def test_a_note_says_that_the_states_of_nodes_replace_an_assignment():
    graph = nx.cycle_graph(PEOPLE)
    nx.set_node_attributes(graph, {node: "U" if node < 2 else "S" for node in graph}, "state")
    result = pf.sweep(MODEL, {"seeds": [1, 4]}, "abm", network=graph, times=[0], seed=1)
    assert result["U"].values.ravel().tolist() == [2, 2]
    assert "take the place of the initial assignment" in result.attrs["notes"]
    with pytest.warns(UserWarning, match="take the place of the initial assignment"):
        pf.abm.Community(MODEL, graph)
