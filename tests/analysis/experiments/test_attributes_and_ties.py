"""Experiments and histories: attributes, groups, the best programme, and ties that change."""

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.support import is_near, model_of, sis

STILL = model_of({"S": 0, "U": 1}, "U -> S: k * U", parameters={"k": 0}, groups={"names": ["a", "b"]}, using=["U"])


def school():
    graph = nx.path_graph(6)
    for name, own in (
        ("group", "aaabbb"),
        ("age", [11, 15, 13, 12, 16, None]),
        ("club", "xyxyxy"),
        ("state", "UUUUUU"),
    ):
        nx.set_node_attributes(graph, dict(enumerate(own)), name)
    return graph


def experiment(interventions, model=STILL, **keys):
    plan = {"model": model, "networks": {"school": school()}, "end": 1, "points": 2, "runs": 2, "seed": 1}
    return pf.experiment(plan | {"interventions": interventions} | keys)


@pytest.mark.slow
def test_people_are_chosen_by_any_attribute_and_told_by_group(tmp_path):
    ways = {
        "oldest": ({"choose": {"highest": "age"}, "count": 3}, [1, 2]),
        "youngest": ({"choose": {"lowest": "age"}, "count": 1}, [2, 3]),
        "club": ({"where": {"club": "x"}}, [1, 2]),
        "both": ({"where": {"club": ["y"], "age": {"least": 12, "most": 15}}}, [2, 2]),
    }
    found = experiment({name: {"action": "treat", "to": "S", **keys} for name, (keys, _) in ways.items()})
    left = 3 * found["group_prevalence"].isel(time=-1).squeeze()
    np.testing.assert_allclose(left, [[3, 3], *(own for _, own in ways.values())])
    assert found["chance_best"].squeeze().values.tolist() == [0, 0.5, 0, 0.5, 0]
    for ending in ("nc", "html", "csv"):
        pf.save(found, tmp_path / f"found.{ending}")
    assert pf.rerun(tmp_path / "found.nc")["group_prevalence"].equals(found["group_prevalence"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"where": {"clbu": "x"}}, 'attribute "clbu"'),
        ({"where": {"club": "z"}}, "nobody has 'z'"),
        ({"choose": {"highest": "club"}, "count": 1}, "number"),
    ],
)
def test_a_bad_choice_is_named(keys, words):
    with pytest.raises(pf.ModelError, match=words):
        experiment({"it": {"action": "treat", "to": "S", **keys}})


def test_the_chance_of_being_best_under_doubt():
    """Protection from the faster of two ways in is best, and k is the faster in a quarter of the draws."""
    model = model_of({"S": 1, "U": 0}, "S -> U: k * S", "S -> U: 0.1 * S", parameters={"k": 1}, using=["U"])
    programmes = {name: {"action": "protect", "transitions": name, "share": 1} for name in ("t0", "t1")}
    plan = {"model": model, "networks": {"many": "complete"}, "population": 2_000, "interventions": programmes}
    found = pf.experiment(plan, draws={"k": [1, 0.01, 0.01, 0.01]}, end=1, points=2, runs=40, seed=1)
    assert found["chance_best"].squeeze().values.tolist() == [0, 0.25, 0.75]


LAPSING = pf.Model(extends=sis(), parameters={"beta": 0, "quit": 0}, ties={"lapse": {"drop": ["S", "U"], "rate": 1}})


def line():
    graph = nx.path_graph(5)
    nx.set_node_attributes(graph, dict(enumerate("SSUSU")), "state")
    return graph


@pytest.mark.slow
def test_histories_of_ties(tmp_path):
    """One tie is between like people, and three others each last an exponential time."""
    found = pf.histories(LAPSING, network=line(), times=[0, 1], runs=4_000, seed=1)
    last = found.isel(time=-1)
    assert is_near(last, "ties_lost", 3 - 3 / np.e)
    assert is_near(last, "alike", 1 / (1 + 3 / np.e))
    assert found["alike"][0] == 0.25
    np.testing.assert_allclose(found["alike_by_chance"], 0.4)
    assert not last["ties_made"]
    assert set(found["tie_rule"].values) == {"lapse"}
    assert not found.sizes["entry"]
    for ending in ("nc", "html"):
        pf.save(found, tmp_path / f"found.{ending}")


def test_an_experiment_cuts_ties_that_change_and_rules_make_no_new_ones():
    """Any tie to the user makes the other start at once."""
    model = model_of(
        {"S": 1, "U": 1},
        "S -> U: 1e6 * S * contacts(U)",
        using=["U"],
        ties={"meet": {"person": "S", "add": "U", "rate": 1}},
    )
    plan = {"model": model, "networks": {"two": nx.path_graph(2)}, "exposure": "per-tie", "times": [0, 1]}
    cut = {"action": "cut", "choose": "degree", "count": 1}
    found = pf.experiment(plan | {"interventions": {"cut": cut}}, runs=50, seed=1).squeeze()
    assert found["recruited"].values.tolist() == [1, 0]
