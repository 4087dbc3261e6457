import re
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray

import peerflow as pf
from peerflow.report.kind import kind_of
from tests.master_oracle import MasterEquation
from tests.support import is_near, model_of, shared_file, sis

EXAMPLES = Path(__file__).parents[3] / "examples"


def star():
    """The hub uses, and its four leaves do not."""
    graph = nx.star_graph(4)
    nx.set_node_attributes(graph, dict(enumerate("USSSS")), "state")
    return graph


def run(network, interventions, **keys):
    plan = {"model": sis(), "networks": {"given": network}, "interventions": interventions, "exposure": "per-tie"}
    keys = {"parameters": {"beta": 1, "quit": 0}, "end": 1, "points": 3, "runs": 1_500, "seed": 1} | keys
    return pf.experiment(plan, **keys).squeeze(drop=True)


@pytest.mark.slow
def test_each_action_has_its_closed_form():
    # A leaf is recruited with the chance 1 - exp(-x), where x is the hazard that it has felt.
    arms = {
        "treat": {"at": 0.5, "action": "treat", "to": "S", "share": 1},
        "cut hub": {"at": 0.25, "action": "cut", "choose": "degree", "count": 1},
        "cut leaf": {"at": 0.5, "action": "cut", "people": [3]},
        "protect": {"at": 0.5, "action": "protect", "share": 1, "efficacy": 0.8},
        "protect two": {"action": "protect", "count": 2},
        "two parts": [{"action": "protect", "people": [1]}, {"at": 0.5, "action": "cut", "people": [2, 3]}],
    }
    felt = [[1] * 4, [0.5] * 4, [0.25] * 4, [1, 1, 1, 0.5], [0.6] * 4, [1, 1, 0, 0], [0, 0.5, 0.5, 1]]
    result = run(star(), arms, outcome="recruited")
    exact = (1 - np.exp(-np.array(felt))).sum(axis=1)
    assert is_near(result, "recruited", exact)
    assert is_near(result, "recruited_difference", exact - exact[0])
    assert result["rank"].sel(intervention=["cut hub", "two parts", "none"]).values.tolist() == [1, 3, 7]
    assert result["extinct"].sel(intervention="treat").values.tolist() == [0, 1, 1]
    assert result["reached"].sel(intervention=["none", "two parts"]).values.tolist() == [0, 3]


def test_the_baseline_is_simulate_and_arms_share_it_until_they_act():
    options = {"end": 4, "points": 5, "runs": 30, "seed": 2}
    arms = {"late": {"at": 3, "action": ["treat", "protect", "cut"], "to": "R", "count": 2}}
    result = pf.experiment({"model": "suar-shares", "networks": {"club": "karate"}, "interventions": arms}, **options)
    plain = pf.simulate("suar-shares", "abm", network="karate", **options)
    assert result["prevalence"].squeeze()[0].values == pytest.approx((plain["U"] + plain["A"]).mean("run") / 34)
    assert (result["prevalence_difference_upper"].squeeze()[1, :3] == 0).all()
    assert result.identical(
        pf.experiment(
            {"model": "suar-shares", "networks": {"club": "karate"}, "interventions": arms}, threads=1, **options
        )
    )


@pytest.mark.parametrize("exposure", ["share", "per-tie"])
def test_the_well_mixed_model_has_the_same_people_on_the_complete_graph(exposure):
    graph = star()
    complete = nx.complete_graph(5)
    nx.set_node_attributes(graph, dict(enumerate([1, 0.2, 3, 0.5, 2])), "beta")
    complete.add_nodes_from(graph.nodes(data=True))
    nx.set_edge_attributes(complete, 4 / 10, "weight")  # The star's four ties, spread over all ten pairs.
    result = run(graph, {}, exposure=exposure, parameters={"beta": {"attribute": "beta"}}, runs=40_000).isel(time=-1)
    for name, network in (("prevalence", graph), ("prevalence_well_mixed", complete)):
        chances = MasterEquation(sis(), network, exposure, ["beta"]).distribution(1)
        assert is_near(result, name, sum(users * chance for (_, users), chance in chances.items()) / 5)
    assert result["prevalence_from_well_mixed"] == pytest.approx(result["prevalence"] - result["prevalence_well_mixed"])


@pytest.mark.slow
def test_each_rule_chooses_whom_it_should():
    # Only node 0's start matters: it alone quits, and at once. Node 0 has the most ties, and node 4 joins two halves.
    graph = nx.Graph(
        [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (1, 3), (0, 4), (4, 5), (5, 6), (6, 7), (7, 8), (6, 8), (8, 9)]
    )
    nx.set_node_attributes(graph, {node: 99 * (node == 0) for node in graph}, "quit")
    starts = {rule: {"choose": rule, "count": 1} for rule in ("random", "degree", "betweenness", "friends")}
    starts |= {"listed": {"people": [0]}, "as many": {"choose": "degree"}, "half": {"share": 0.55}}
    result = run(graph, {}, starts=starts, parameters={"beta": 0, "quit": {"attribute": "quit"}}, runs=1_200)
    named = sum(1 / graph.degree[each] for each in graph[0]) / 10
    assert is_near(result.isel(time=-1, start=slice(6)), "extinct", [0.1, 1, 0, named, 1, 1])
    assert is_near(result.sel(start="half", time=0), "prevalence", 0.55)


def test_groups_and_influence_matrices_are_crossed_with_the_rest():
    plan = {
        "model": sis(),
        "groups": {"names": {"young": 1, "old": 3}},
        "networks": {"mixed": "complete", "apart": {"source": "blocks", "homophily": 1, "mean_degree": 9}},
        "influence": {"even": [[1, 1], [1, 1]], "deaf old": [[1, 1], [0, 0]]},
        "starts": {"young": {"group": "young", "count": 1}},
        "interventions": {"guard the young": {"action": "protect", "group": "young"}},
    }
    result = pf.experiment(plan, population=40, parameters={"quit": 0}, end=200, runs=5, seed=1)
    assert result["recruited"].squeeze().values.tolist() == [[[39, 30], [9, 0]], [[9, 0], [9, 0]]]


def test_protection_ends_with_the_person():
    turnover = "S -> U: S * (t > 20)", "S -> : 5 * S * (t < 10)", "-> S: 9 * (total(S + U) < 0.99)"
    model = model_of({"S": 0.9, "U": 0.1}, *turnover, using=["U"])
    result = run(
        nx.path_graph(10), {"all": {"action": "protect", "share": 1}}, model=model, parameters={}, end=60, runs=5
    )
    assert result["recruited"].values.tolist() == [9, 9]


@pytest.mark.slow
def test_the_example_file_is_one_command_with_every_kind_of_output(tmp_path):
    result = pf.experiment(EXAMPLES / "programmes.toml", runs=20)
    for extension in ("nc", "csv", "html"):
        pf.save(result, tmp_path / f"e.{extension}")
    assert xarray.load_dataset(tmp_path / "e.nc").equals(result)
    assert len((tmp_path / "e.csv").read_text().splitlines()) == 1 + 2 * 2 * 4
    assert "with hubs, teens lead (200 people)" in (tmp_path / "e.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["generated", "Hartford", "Glasgow"])
def test_in_the_worked_study_hubs_beat_people_at_random(name):
    study = runpy.run_path(EXAMPLES / "hubs_study.py")
    network = study["NETWORK"]
    if name == "Hartford":
        network = pf.network(shared_file("networks/hartford_drug.edgelist"), reverse=True)
    elif name == "Glasgow":
        people = {
            "people": shared_file("networks/s50-catattr.txt"),
            "state": "drugs",
            "codes": {1: "S", 2: "U", 3: "U", 4: "A"},
        }
        network = pf.network(shared_file("networks/s50-friendships-directed.net"), reverse=True, **people)
    result = study["compare_programmes"](network, runs=200).sel(network="given").squeeze()
    hubs = result.sel(intervention="hubs")
    random = result.sel(intervention="at random")
    assert hubs["mean_prevalence_difference_upper"] < random["mean_prevalence_difference_lower"]
    assert random["mean_prevalence_difference_upper"] < 0
    assert hubs["reached"] == random["reached"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('x = { action = "treat", count = 1 }', "line 6, interventions.x: say to which compartment"),
        ('x = { action = "cut" }', "say how many people"),
        ('x = { action = "cut", count = 1, choose = "degre" }', 'Did you mean "degree"?'),
        ('x = { action = "cut", count = 1, to = "R" }', 'unknown key "to"'),
        ('x = { action = "cut", count = 1, at = 6 }', "until the end, at 5"),
        ('x = { action = "cut", people = [99] }', 'network "club": the network has no node "99"'),
        ('x = { action = "cut", group = "teen" }', 'unknown group "teen"'),
        ('none = { action = "cut", count = 1 }', "the name of the baseline"),
        ("[influence]\na = [[1]]", "Split it into some"),
        ("[strats]", 'Did you mean "starts"?'),
    ],
)
def test_a_bad_plan(line, message, tmp_path):
    (tmp_path / "p.toml").write_text(
        f'model = "suar-shares"\nend = 5\n[networks]\nclub = "karate"\n[interventions]\n{line}'
    )
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.experiment(tmp_path / "p.toml")


def placed(graph, states):
    nx.set_node_attributes(graph, dict(zip(graph, states, strict=True)), "state")
    return graph


CUT_FIRST = {"cut": {"action": "cut", "people": [0]}}


def test_somebody_who_is_cut_off_gains_no_tie_from_a_later_wave():
    later = placed(nx.Graph([(0, 1), (2, 3)]), "USUS")
    network = pf.network(waves={0: placed(nx.empty_graph(4), "USUS"), 0.5: later})
    result = run(network, CUT_FIRST, runs=400)
    assert is_near(result, "recruited", (1 - np.exp(-0.5)) * np.array([2, 1]))


@pytest.mark.parametrize(("states", "left"), [("US", 0), ("USU", 1)])
def test_a_rule_passes_over_somebody_who_is_cut_off(states, left):
    # Whoever is in S gains a tie at once, to the user who is left or to nobody.
    model = pf.Model(extends=sis(), ties={"meet": {"person": "S", "add": "U", "rate": 1_000}})
    result = run(placed(nx.empty_graph(len(states)), states), CUT_FIRST, model=model, runs=200)
    assert is_near(result.sel(intervention="cut"), "recruited", left * (1 - np.exp(-1)))


def test_the_newborn_are_not_tied_to_somebody_who_is_cut_off():
    model = pf.Model(extends=sis(), transitions={"birth": "-> S: 3"})
    result = run(placed(nx.path_graph(3), "USS"), CUT_FIRST, model=model, runs=50)
    assert (result["recruited"] > 0).values.tolist() == [True, False]


def test_reached_counts_each_person_once_and_the_next_at_their_node_too():
    again = {"again": {"at": [0, 0.3, 0.6], "action": "protect", "among": "S", "share": 1}}
    assert run(star(), again, runs=2)["reached"].values.tolist() == [0, 4]
    changes = {"leave": {"at": 0.4, "set": {"S": 0}}, "come": {"at": 0.5, "set": {"S": 0.6}}}
    model = pf.Model(extends=sis(), events=changes)
    assert run(star(), again, model=model, parameters={"beta": 0, "quit": 0}, runs=2)["reached"][1] == 4 + 3


def test_the_well_mixed_model_has_each_layers_own_mean_degree():
    # A lone user, whose recruits do not spread it. Each of the 3 others feels 1/3 of a tie at home, and 1 at school.
    graph = nx.MultiGraph()
    graph.add_edges_from([(0, 1), (2, 3)], layer="home")
    graph.add_edges_from(nx.complete_graph(4).edges, layer="school")
    start = "S -> A: S * (contacts(U, home) + 0.2 * contacts(U, school) + 0.1 * contacts(U))"
    model = model_of({"S": 3, "U": 1, "A": 0}, start, using=["U", "A"], layers=["school", "home"])
    hazard = 1 / 3 + 0.2 + 0.1 * 4 / 3
    result = run(graph, {}, model=model, parameters={})
    assert is_near(result, "recruited_well_mixed", 3 * (1 - np.exp(-hazard)))
    compared = pf.compare(model, network=graph, exposure="per-tie", times=[1], runs=2, seed=1)
    # In the ODE, the same ties are spread over all four people.
    assert compared["mixed_mean"].sel(compartment="S").item() == pytest.approx(3 * np.exp(-hazard * 3 / 4))
    assert 'about 0.25 times as large in "home"' in compared.attrs["notes"]


def test_a_table_of_an_earlier_time_shows_nothing_from_the_end():
    early = {"action": "treat", "to": "S", "count": 2}
    arms = {"early": early, "late": early | {"at": 0.75, "count": 4}}
    plan = {"model": sis(), "networks": {"given": placed(nx.path_graph(4), "UUUU")}, "interventions": arms}
    result = pf.experiment(plan, outcome="prevalence", parameters={"beta": 0, "quit": 0}, end=1, points=3, runs=2)
    assert result["rank"].values.ravel().tolist() == [3, 2, 1]
    cut = pf.select(result, time=0.5)
    table = pf.table(cut)
    assert table[["time", "prevalence"]].values.tolist() == [[0.5, 1], [0.5, 0.5], [0.5, 1]]
    assert not {"rank", "reached", "chance_best", "recruited", "mean_prevalence"} & set(table)
    assert kind_of(cut).table(kind_of(cut).restored(cut)).rows[1][0].strip() == "1. early"
