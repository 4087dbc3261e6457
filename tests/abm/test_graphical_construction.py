"""Runs that go by the clocks. Here they take to them after two events, where others wait for dozens."""

import copy

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import peerflow as pf
from peerflow.abm import run_state
from peerflow.abm.sampling import clocks
from tests.abm.test_exactness import AGEING, MODELS, START, grouped, plain, tiny_graph
from tests.master_oracle import MasterEquation
from tests.support import are_alike, has_mean, sis, slowed, states_of

STOP = "U -> S: U * (1 + contacts(S))"
GROWING_UP = "S -> S[next]: 0.3 * S * (k < 2)"
CASES = {
    "two terms and a base": plain("S -> U: S * (0.6 + 2 * contacts(U) + 0.5 * contacts(S))", STOP),
    "communal at times": plain("S -> U: S * (0.6 + 2 * contacts(U)) * (1 + (U > 0.5))", STOP),
    "deaths at times": plain("S -> U: S * (1 + contacts(U))", STOP, "U -> Dead: U * (U > 0.9)"),
    "influence": grouped("influence", "S -> U: S", *AGEING[:2], GROWING_UP),
    "contact matrix": grouped("contact_matrix", "S -> U: S", *AGEING[:2], GROWING_UP),
}
RING = nx.watts_strogatz_graph(60, 4, 0.3, seed=1)


@pytest.fixture(autouse=True)
def on_any_network(monkeypatch):
    monkeypatch.setattr(clocks, "_FEWEST_NODES", 1)


@pytest.fixture
def rings(monkeypatch):
    """Review runs after every event. Return what tells whether any has drawn rings."""
    made = []

    def new_clocks(*arguments):
        made.append(clocks.new_clocks(*arguments))
        return made[-1]

    monkeypatch.setattr(clocks, "_SHORTEST_PERIOD", 1)
    monkeypatch.setattr(run_state, "new_clocks", new_clocks)
    return lambda: any(own.spots.any() for own in made)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
@pytest.mark.parametrize("directed", [False, True], ids=["ties", "arcs"])
def test_a_tiny_graph_follows_the_master_equation(name, exposure, directed, rings):
    model = CASES[name]
    graph = tiny_graph(model, directed)
    result = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[2.5], runs=40_000, seed=1)
    assert rings()
    assert MasterEquation(model, graph, exposure).matches(result)


def test_that_check_fails_with_a_rate_5_percent_off(rings):
    model = CASES["two terms and a base"]
    graph = tiny_graph(model, directed=False)
    result = pf.simulate(slowed(model), "abm", network=graph, times=[2.5], runs=80_000, seed=1)
    assert not MasterEquation(model, graph, "share").matches(result)


def test_a_tally_is_kept(rings):
    model = plain("S -> U + Dead: 2 * S * contacts(U)", "U -> S: U")
    result = pf.simulate(model, "abm", network=RING, end=5, runs=9, flows=True, seed=1)
    assert rings()
    assert (result["Dead"][:, -1] == result["flow"].sel(transition="t0")[:, -1]).all()


@pytest.mark.parametrize("name", ["births and deaths", "curved", "falling", "signed weights"])
def test_models_that_cannot_use_clocks_do_not(name, rings):
    graph = nx.star_graph(20)
    model = MODELS[name] if name != "falling" else plain(START, "U -> S: U * (2 - 0.03 * contacts(U))")
    pf.simulate(model, "abm", network=graph, end=3, runs=20, seed=1)
    assert not rings()


def changed(**keys):
    return pf.Model(extends=sis(), **keys)


LATER = {
    "a value": changed(events={"e": {"at": 3.5, "set": {"quit": 2}}}),
    "a move": changed(events={"e": {"at": 3.5, "move": {"from": "U", "to": "S", "share": 0.5}}}),
    "a condition": changed(events={"e": {"when": "t > 3.5 and U > 0.1", "set": {"quit": 2}}}),
    "a table": changed(parameters={"quit": {"times": [0, 3.5], "values": [1, 2]}}),
    "a threshold": changed(transitions={"t1": "U -> S: quit * U * where(t > 3.5 and U > 0.1, 2, 1)"}),
    "stages": changed(stages={"U": 2}, events={"e": {"at": 3.5, "set": {"quit": 2}}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER)
def test_a_scenario_is_the_baseline_until_it_differs_and_then_is_still_exact(name, monkeypatch):
    options = {"network": RING, "initial": {"U": 24}, "times": [1.7, 3.4, 4, 6], "runs": 1_500}
    baseline = pf.simulate(changed(stages={"U": 2}) if name == "stages" else sis(), "abm", seed=1, **options)
    scenario = pf.simulate(LATER[name], "abm", seed=1, **options)
    xr.testing.assert_equal(scenario["U"][:, :2], baseline["U"][:, :2])
    monkeypatch.setattr(clocks, "_MOST_SLOTS", 0)
    by_thinning = pf.simulate(LATER[name], "abm", seed=1, **options)
    assert not by_thinning["U"].equals(scenario["U"])
    by_thinning = pf.simulate(LATER[name], "abm", seed=2, **options)
    assert are_alike(states_of(scenario, sis()), states_of(by_thinning, sis()))
    assert not are_alike(states_of(baseline, sis()), states_of(by_thinning, sis()))


@pytest.mark.parametrize("exposure", ["share", "per-tie"])
def test_people_who_differ_and_those_without_ties_fare_as_by_thinning(exposure, monkeypatch):
    graph = nx.gnm_random_graph(50, 70, seed=1)
    assert nx.number_of_isolates(graph)
    nx.set_node_attributes(graph, {node: 0.5 + node / 50 for node in graph}, "will")
    options = {"network": graph, "exposure": exposure, "parameters": {"quit": {"attribute": "will"}}, "runs": 3_000}
    options |= {"initial": {"U": 25}, "times": [3, 6]}
    by_clocks = pf.simulate(sis(), "abm", seed=1, **options)
    monkeypatch.setattr(clocks, "_MOST_SLOTS", 0)
    assert are_alike(by_clocks["U"].values, pf.simulate(sis(), "abm", seed=2, **options)["U"].values)


def test_a_run_is_the_same_with_a_log_and_on_any_threads_and_at_any_times():
    options = {"network": RING, "runs": 9, "seed": 1}
    often = pf.simulate(sis(), "abm", times=np.arange(81) / 4, threads=1, log=True, **options)
    seldom = pf.simulate(sis(), "abm", times=[7, 20], threads=2, **options)
    xr.testing.assert_equal(seldom["U"], often["U"].sel(time=[7, 20]))


def test_a_community_on_the_clocks_can_be_copied_and_changed():
    community = pf.abm.Community(sis(), RING, initial={"U": 25}, seed=1)
    for _ in range(4):
        community.step()
    assert community._residents.run.state.buckets.unsorted[0]
    twin = copy.deepcopy(community)
    for own in (community, twin):
        own.step()
        for person in list(own.agents):
            person.state = "S"
        own.person_at(0).remove()
        pf.abm.Person(own).state = "U"
        for friend in list(own.person_at(0).friends):
            own.person_at(0).unfriend(friend)
        own.parameters["quit"] = 0
        for _ in range(9):
            own.step()
        assert [person.state for person in own.agents].count("U") == 1


def test_ties_keep_their_weight_once_all_the_heavier_ones_are_cut():
    """Each of 200 pupils then has one tie of weight 1, to a teacher who always uses. So half of them use."""
    model = pf.Model(
        compartments={"S": 1, "U": 0, "T": 0},
        transitions={"start": "S -> U: S * contacts(T) * 2", "stop": "U -> S: 2 * U"},
    )
    graph = nx.Graph([(pupil, 200 + pupil) for pupil in range(200)])
    graph.add_edge(400, 401, weight=200)
    nx.set_node_attributes(graph, {node: "STT"[node // 200] for node in graph}, "state")
    community = pf.abm.Community(model, graph, exposure="per-tie", seed=1)
    community._residents.run.cut(np.array([400]))  # As an experiment does.
    using = []
    for _ in range(60):
        community.step()
        using.append([person.state for person in community.agents].count("U"))
    assert community._residents.run.state.buckets.unsorted[0]
    assert has_mean(using[4::2], 100)
