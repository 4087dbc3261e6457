"""Whom events, stages and interventions touch."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.support import METHODS, RANDOM, has_mean, is_near, model_of, run

IDLE = "S -> U: 0 * S"


def placed(graph, **states):
    nx.set_node_attributes(graph, "S", "state")
    for state, nodes in states.items():
        nx.set_node_attributes(graph, dict.fromkeys(nodes, state), "state")
    return graph


def moves_in(sets, **keys):
    """Return how many people an event takes from each compartment to each other."""
    model = model_of({"S": 40, "U": 40, "T": 10, "P": 10}, IDLE, events={"drive": {"at": 0.5, "set": sets}}, **keys)
    community = pf.abm.Community(model, population=model.size, rng=1)
    before = {person: person.state for person in community.agents}
    community.step()
    pairs = [f"{state}{person.state or '-'}" for person, state in before.items() if state != person.state]
    return {pair: pairs.count(pair) for pair in pairs}


@pytest.mark.parametrize(
    ("sets", "moves"),
    [
        ({"S": "S / 2", "U": "U / 2", "T": "T + U / 2", "P": "P + S / 2"}, {"SP": 20, "UT": 20}),
        ({"S": "U", "U": "S"}, {"SU": 40, "US": 40}),
        ({"S": "0.75 * S", "U": "U - min(U, 15) + S / 4", "T": "T + min(U, 15)"}, {"SU": 10, "UT": 15}),
        ({"S": 0, "U": "S", "T": "U", "P": "P + T"}, {"SU": 40, "UT": 40, "TP": 10}),
        ({"S": "S - 7", "U": "U - 3", "T": "T + 3", "P": "P + 7"}, {"SP": 7, "UT": 3}),
        ({"S": "S - 5", "P": "P + 5", "U": "U - 5", "T": "T + 5"}, {"SP": 5, "UT": 5}),
        ({"U": 30, "S": "S + U - 30"}, {"US": 10}),
        ({"S": "S - 4", "U": "U / 2", "T": "T + U / 2"}, {"UT": 20, "S-": 4}),
    ],
)
def test_an_event_moves_those_whom_it_says(sets, moves):
    assert moves_in(sets) == moves


@pytest.mark.parametrize("method", RANDOM)
def test_rounding_carries_nobody_from_one_move_to_another_or_past_its_tally(method):
    sets = {"S": "S / 2", "U": "U / 2", "P": "P + S / 2", "T": "T + U / 2", "Reached": "Reached + S / 2"}
    compartments = {"S": 7, "U": 5, "P": 0, "T": 0, "Reached": 0}
    model = model_of(compartments, IDLE, events={"drive": {"at": 0.5, "set": sets}}, removed=["Reached"])
    result = run(model, method, runs=2_000, times=[1])
    assert (result["S"] + result["P"] == 7).all()
    assert (result["U"] + result["T"] == 5).all()
    assert (result["Reached"] == result["P"]).all()
    assert has_mean(result["P"], 3.5)
    assert has_mean(result["T"], 2.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "birthday",
    [
        {"set": {"T[young]": 0, "T[old]": "T[old] + T[young]"}},
        {"move": {"from": "T[young]", "to": "T[old]", "share": 0.4}},
        {"set": {"T[young]": "T[old]", "T[old]": "T[young]"}},
        {"set": {"T[young]": "T[young] - min(T[young], 9)", "T[old]": "T[old] + min(T[young], 9)"}},
    ],
)
def test_people_keep_their_stage_when_an_event_changes_their_group(method, birthday):
    events = {"birthday": {"at": 0.7, **birthday}}
    model = model_of(
        {"T": [30, 10], "R": 0}, "T -> R: T", groups={"names": ["young", "old"]}, stages={"T": 5}, events=events
    )
    left = run(model, method, runs=1_000, times=[1.45])["T"].sum("group")
    exact = 40 * stats.gamma.sf(1.45, 5, scale=0.2)
    assert has_mean(left, exact) if method in RANDOM else left.item() == pytest.approx(exact, rel=1e-7)


def test_those_who_arrive_as_others_leave_begin_at_the_first_stage():
    events = {"intake": {"at": 0.5, "set": {"T": "T / 2 + W", "R": "R + T / 2", "W": 0}}}
    model = model_of({"W": 3, "T": 10, "R": 0}, "T -> R: T", stages={"T": 4}, events=events)
    stay = stats.gamma(4, scale=0.25)
    assert pf.simulate(model, times=[1])["T"].item() == pytest.approx(5 * stay.sf(1) + 3 * stay.sf(0.5), rel=1e-7)


def trial(model, graph, actions, **options):
    plan = {"model": model, "networks": {"own": graph}, "interventions": {"tried": actions}, "seed": 1}
    return pf.experiment(plan, **options).sel(intervention="tried").squeeze()


@pytest.mark.slow
@pytest.mark.parametrize("efficacies", [(0.8, 0.1), (0.1, 0.8)])
@pytest.mark.parametrize("second", [{}, {"transitions": ["t0", "t1"]}])
def test_the_strongest_protection_holds(efficacies, second):
    model = model_of({"S": 9, "U": 1}, "S -> U: S", "U -> S: 0 * U", using=["U"])
    first = {"action": "protect", "share": 1, "efficacy": efficacies[0]}
    result = trial(model, "complete", [first, first | {"efficacy": efficacies[1]} | second], end=1, population=10)
    assert is_near(result, "recruited", 9 * (1 - math.exp(-0.2)))


def test_treatment_does_not_send_someone_in_treatment_back_to_its_first_stage():
    model = model_of({"S": 1, "T": 20}, "T -> S: T", using=["T"], stages={"T": 8})
    result = trial(model, "complete", {"at": 0.7, "action": "treat", "to": "T", "share": 1}, times=[1], population=21)
    assert is_near(result, "prevalence", 20 / 21 * stats.gamma.sf(1, 8, scale=1 / 8))


PAIR_AND_STAR = placed(nx.disjoint_union(nx.path_graph(2), nx.star_graph(20)), U=[0])
PER_TIE_RATE = f"S -> U: {2 * 42 / 22} * S * contacts(U)"


@pytest.mark.slow
def test_cutting_some_ties_leaves_the_strength_of_the_rest():
    model = model_of({"S": 22 / 23, "U": 1 / 23}, PER_TIE_RATE, using=["U"])
    result = trial(model, PAIR_AND_STAR, {"action": "cut", "people": [2]}, exposure="count", end=1, runs=4_000)
    assert is_near(result, "recruited", 1 - math.exp(-2))


@pytest.mark.slow
def test_nor_does_it_matter_to_the_rest_when_those_who_were_cut_off_die():
    graph = placed(PAIR_AND_STAR.copy(), U=[0], X=[2, 3, 4])
    model = model_of(
        {"S": 19 / 23, "U": 1 / 23, "X": 3 / 23}, PER_TIE_RATE.replace("* S", "* S / 8"), "X -> : 3 * X", using=["U"]
    )
    plan = {"model": model, "networks": {"own": graph}, "interventions": {"cut": {"action": "cut", "people": [2]}}}
    result = pf.experiment(plan, exposure="count", end=1, runs=3_000, seed=1).squeeze()
    assert is_near(result.sel(intervention="cut"), "recruited_difference", 0)


def test_ties_that_python_adds_leave_the_strength_of_the_rest():
    model = model_of({"S": 22 / 23, "U": 1 / 23}, PER_TIE_RATE)
    started = []
    for seed in range(150):
        community = pf.abm.Community(model, PAIR_AND_STAR, exposure="count", step_length=0.5, rng=seed)
        community.grid.G.add_edge(3, 4, weight=500)
        community.step()
        started.append(community.count("U") - 1)
    assert has_mean(started, 1 - math.exp(-1))


OPEN = model_of(
    {"S": 6, "U": 1},
    "S -> U: b * S * contacts(U)",
    "U -> S: U",
    "-> S: 6",
    "S -> : S",
    parameters={"b": 0.25},
    using=["U"],
    stages={"U": 2},
)
WRITTEN_OUT = model_of(
    {"S": 6, "U": 1, "V": 0},
    *("S -> U: b * S * contacts(U + V)", "U -> V: 2 * U", "V -> S: 2 * V", "-> S: 6", "S -> : S"),
    parameters={"b": 0.25},
    using=["U", "V"],
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        lambda model: pf.extinction(model, "exact", parameters={"b": 0.1}, end=5)["mean_time"],
        lambda model: pf.quasi_stationary(model, parameters={"b": 0.1})["users_mean"],
        lambda model: pf.r0(model),
        lambda model: pf.equilibria(model)["S"],
        lambda model: pf.linear_noise(model, end=3)["users_sd"],
        lambda model: pf.outbreak(model, runs=10, seed=1)["branching"].sel(compartment="U"),
        lambda model: pf.control(model, {"b": (0.05, 0.3)}, "(0.3 - b)^2 - 0.01 * S", end=2, points=21)["cost"],
    ],
    ids=["extinction", "quasi_stationary", "r0", "equilibria", "linear_noise", "outbreak", "control"],
)
def test_stages_with_births_agree_with_the_chain_written_out(analysis):
    assert np.allclose(analysis(OPEN), analysis(WRITTEN_OUT), rtol=1e-6)


@pytest.mark.slow
def test_so_they_do_with_particles():
    options = {"parameters": {"b": 0.1}, "particles": 100, "end": 20, "seed": 1}
    exact = pf.quasi_stationary(WRITTEN_OUT, parameters={"b": 0.1})["users_mean"].item()
    assert is_near(pf.quasi_stationary(OPEN, "particles", **options), "users_mean", exact)
    exact = pf.extinction(WRITTEN_OUT, "exact", parameters={"b": 0.1})["mean_time"].item()
    assert is_near(pf.extinction(OPEN, "splitting", **options), "mean_time", exact)
