"""What a Mesa user adds: subclasses, reactions, and changes between steps."""

import runpy
from collections import Counter
from pathlib import Path

import mesa
import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from peerflow.abm import Community, Person
from tests.master_oracle import MasterEquation
from tests.support import has_distribution, has_mean, model_of, sis

PAIRS = 1_500


def pairs(kind=nx.Graph):
    """In each pair, the even one uses."""
    graph = kind((2 * pair, 2 * pair + 1) for pair in range(PAIRS))
    nx.set_node_attributes(graph, {node: "S" if node % 2 else "U" for node in graph}, "state")
    return graph


def spreading(graph, **options):
    return Community(sis(), graph, exposure="per-tie", **{"beta": 0.1, "quit": 0, "rng": 1} | options)


def started(community):
    return np.array([community.person_at(2 * pair + 1).using for pair in range(PAIRS)])


CUTS = {
    "person": lambda user, other: other.unfriend(user),
    "grid": lambda user, other: user.model.grid.remove_connection(user.cell, other.cell),
    "cell": lambda user, other: user.cell.disconnect(other.cell),
    "graph": lambda user, other: user.model.grid.G.remove_edge(user.node, other.node),
    "weight": lambda user, other: user.model.grid.G[user.node][other.node].update(weight=0),
}


@pytest.mark.parametrize("way", CUTS)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_a_tie_cut_at_time_5_carries_nothing_afterwards(way, kind):
    community = spreading(pairs(kind), step_length=5)
    community.step()
    before = started(community)
    for pair in range(0, PAIRS, 2):
        CUTS[way](community.person_at(2 * pair), community.person_at(2 * pair + 1))
    community.step()
    assert (started(community)[::2] == before[::2]).all()
    assert has_mean(before, 1 - np.exp(-0.5))
    assert has_mean(started(community)[1::2], 1 - np.exp(-1))


def test_a_new_tie_carries_its_weight_and_shows_in_mesas_space():
    graph = nx.create_empty_copy(pairs())
    community = spreading(graph, step_length=2)
    assert not community.grid[0].get_neighborhood()
    community.step()
    for pair in range(PAIRS):
        community.person_at(2 * pair + 1).befriend(community.person_at(2 * pair), weight=3)
    community.step()
    assert has_mean(started(community), 1 - np.exp(-0.6))
    assert [each.node for each in community.grid[0].get_neighborhood().agents] == [1]
    assert [each.node for each in community.person_at(0).friends] == [1]
    assert not graph.edges


@pytest.mark.parametrize("exposure", ["share", "count"])
def test_ties_that_change_while_a_node_is_vacant_follow_the_master_equation(exposure):
    model = model_of(
        {"S": 3, "U": 1}, "S -> U: 3 * S * contacts(U)", "U -> S: U", "-> U: 4 * (total(S + U) < 3.9)", using=["U"]
    )
    after = nx.DiGraph([(0, 1, {"weight": 2.0}), (3, 1, {"weight": 0.5}), (1, 2), (3, 2), (2, 3), (2, 0)])
    after = nx.compose(nx.empty_graph(4, nx.DiGraph), after)
    nx.set_node_attributes(after, dict(enumerate("USSS")), "state")
    exact = MasterEquation(model, after, exposure)
    exact.start = ((*exact.start[0][:3], None), *exact.start[1:])
    before = nx.create_empty_copy(after)
    seen = Counter()
    # One community is used over and over: it is emptied of its ties and of one person, and then given them back.
    community = Community(model, before, exposure=exposure, step_length=0.4, rng=1)
    for _ in range(1_500):
        if person := community.person_at(3):
            person.remove()
        for node, state in enumerate("USS"):
            community.person_at(node).state = state
        community.grid.G.add_edges_from(after.edges(data=True))
        community.step()
        seen[community.count("S"), community.count("U")] += 1
    chances = exact.distribution(0.4)
    assert seen.keys() <= chances.keys()
    assert has_distribution([seen[each] for each in chances], list(chances.values()))


def test_people_hear_of_their_transitions_without_changing_the_run():
    class Diarist(Person):
        def on_transition(self, change):
            assert (self.model.clock, self.state) == (change.time, change.target)
            heard.append((change.time, change.name, self.node, change.by.node if change.by else -1))

    heard = []
    community = Community("suar-shares", "karate", person_class=Diarist, rng=3)
    for _ in range(3):
        community.step()
    log = pf.simulate("suar-shares", "abm", network="karate", end=3, log=True, seed=3)
    assert heard == list(
        zip(*(log[f"log_{name}"].values for name in ("time", "transition", "person", "by")), strict=True)
    )
    assert len(heard) > 50


def test_a_reaction_takes_effect_at_that_moment():
    class Watchful(Community):
        def on_transition(self, person, change):
            person.unfriend(change.by)
            for other in person.cell.neighborhood.agents:
                other.unfriend(person)

    graph = nx.path_graph(10)
    graph.nodes[0]["state"] = "U"
    community = Watchful(sis(), graph, exposure="per-tie", beta=100, quit=0, rng=1)
    community.step()
    assert sorted(person.node for person in community.agents if person.using) == [0, 1]


def test_births_deaths_events_and_stages_are_all_heard():
    class Diarist(Person):
        def on_transition(self, change):
            heard[change.name] += 1
            assert self.state == change.target or change.name == "drive"

    drive = {"drive": {"at": 0.5, "move": {"from": "S", "to": "U", "share": 0.5}}}
    model = model_of({"S": 20, "U": 10}, "-> S: 30", "S -> U: S", "U -> : U", stages={"U": 2}, events=drive)
    heard = Counter()
    community = Community(model, "random", person_class=Diarist, rng=1)
    community.step()
    assert community.count("S") == 20 + heard["t0"] - heard["t1"] - heard["drive"]
    assert community.count("U") == 10 + heard["t1"] + heard["drive"] - heard["t2"]
    assert min(heard.values()) > 0
    assert len(community.agents) == community.count("S") + community.count("U")


def test_an_attribute_that_gives_a_parameter_can_be_set_at_any_time():
    class Keen(Person):
        def __init__(self, model):
            super().__init__(model)
            self.risk = 0.0

    community = spreading(pairs(), person_class=Keen, beta={"attribute": "risk"})
    community.step()
    assert not started(community).any()
    community.agents.select(lambda person: person.node % 4 == 1).set("risk", 0.7)
    community.step()
    assert has_mean(started(community)[::2], 1 - np.exp(-0.7))
    assert not started(community)[1::2].any()


def test_shared_parameters_can_be_set_even_inside_contacts():
    model = model_of({"S": 1, "U": 1}, "S -> U: S * contacts(sway * U)", parameters={"sway": 0}, using=["U"])
    community = Community(model, pairs(), exposure="per-tie", rng=1)
    community.step()
    community.parameters["sway"] += 0.5
    community.step()
    assert dict(community.parameters) == {"sway": 0.5}
    assert has_mean(started(community), 1 - np.exp(-0.5))


def test_making_a_person_adds_a_newborn():
    community = Community(sis(), "karate", rng=1)
    community.person_at(5).remove()
    heir = Person(community)
    newcomer = Person(community)
    newcomer.state = "U"
    community.step()
    assert (heir.node, newcomer.node, len(community.agents)) == (5, 34, 35)
    assert community.count("S") + community.count("U") == 35
    assert len(newcomer.friends) in (2, 3)


def test_the_collector_takes_agent_reporters_and_node_attributes():
    community = Community(sis(), "karate", agent_reporters={"state": "state", "club": "club"}, rng=1)
    community.step()
    table = community.datacollector.get_agent_vars_dataframe()
    assert table.groupby("Step")["state"].agg(lambda each: (each == "U").sum()).tolist() == [3, community.count("U")]
    assert table.loc[1, "club"].value_counts().to_dict() == {"Mr. Hi": 17, "Officer": 17}


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_batch_run_sweeps_parameters_by_name(processes):
    grid = {"model": "suar-shares", "network": "karate", "pi1": [0, 9], "rng": [1, 2]}
    rows = mesa.batch_run(Community, grid, number_processes=processes, max_steps=3, display_progress=False)
    assert len(rows) == 4
    for row in rows:
        options = {"parameters": {"pi1": row["pi1"]}, "times": [row["time"]], "seed": row["rng"]}
        assert row["U"] == pf.simulate("suar-shares", "abm", network="karate", **options)["U"].item()


def test_in_the_example_dropping_friends_ends_the_use():
    town = runpy.run_path(Path(__file__).parents[3] / "examples" / "dropping_friends.py")["Town"]
    careless = town(wariness=0, rng=1)
    wary = town(wariness=0.8, rng=1)
    for _ in range(30):
        careless.step()
        wary.step()
    assert wary.datacollector.model_vars["using"][-1] < 5 < 30 < careless.datacollector.model_vars["using"][-1]


def with_a_drive(at):
    events = {"drive": {"at": at, "move": {"from": "U", "to": "S", "share": 1}}}
    return pf.Model(compartments={"S": 0.5, "U": 0.5}, transitions={"none": "S -> U: 0 * S"}, events=events)


@pytest.mark.parametrize(("length", "at"), [(0.3, 0.9), (1 / 3, 1), (0.7, 2.1)])
def test_an_event_at_the_end_of_a_step_happens_in_it(length, at):
    community = pf.abm.Community(with_a_drive(at), "karate", step_length=length, rng=1)
    for _ in range(3):
        community.step()
    assert (community.clock, community.count("U")) == (at, 0)


def test_step_length_can_be_set_on_the_class_or_later():
    class Quarterly(pf.abm.Community):
        step_length = 0.25

    community = Quarterly(with_a_drive(9), "karate", rng=1)
    community.step()
    community.step_length = 2
    community.step()
    assert community.clock == 2.25


@pytest.mark.parametrize("name", ["seed", "rng"])
def test_a_batch_uses_the_seeds_that_it_is_given(name):
    options = {"model": "suar-shares", "network": "random", "population": 300}
    rows = mesa.batch_run(pf.abm.Community, options | {name: [1, 2]}, max_steps=2, display_progress=False)
    for row in rows:
        alone = pf.simulate(method="abm", seed=row[name], times=[row["time"]], **options)
        assert row["U"] == alone["U"].item()
    assert {row[name] for row in rows} == {1, 2}


@pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="this needs Mesa 3.5")
@pytest.mark.parametrize("length", [0.3, 1, 2])
def test_scheduled_events_are_on_the_models_clock(length):
    from mesa.time import Schedule

    community = pf.abm.Community(with_a_drive(1), "karate", step_length=length, rng=1)
    seen = []

    def look():
        seen.append((round(community.clock, 9), community.count("U")))

    community.schedule_event(look, at=0.9)
    community.schedule_event(look, after=1.25)
    community.schedule_recurring(look, Schedule(interval=1.5, start=2, count=2))
    while community.clock < 4:
        community.step()
    assert seen == [(0.9, 17), (1.25, 0), (2, 0), (3.5, 0)]


def test_a_community_shows_the_ties_that_rules_change_and_takes_its_own():
    model = pf.Model(
        extends=sis(),
        ties={"swap": {"drop": ["S", "U"], "add": "S", "rate": 2}, "lapse": {"drop": ["U", "U"], "rate": 1}},
    )
    options = {"network": "random", "population": 40, "seed": 1}
    alone = pf.histories(model, times=[0, 1, 2], runs=1, **options)
    town = pf.abm.Community(model, **options)
    for time in (1, 2):
        town.step()
        assert town.grid.G.number_of_edges() == alone["ties"].sel(time=time) < alone["ties"][0]
    user, *others = sorted(town.agents, key=lambda person: not person.using)
    town.parameters["quit"] = town.parameters["beta"] = 0
    for other in others:
        user.befriend(other, weight=5)
    town.step()
    assert 0 < len(user.friends) < len(others) / 2
