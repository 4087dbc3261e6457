from collections import Counter
from functools import partial

import mesa
import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from peerflow.abm import Community, Person
from tests.support import has_mean, model_of, sis


def people_of(community):
    return {person.node: person for person in community.agents}


def test_a_community_is_made_of_mesas_own_parts():
    graph = nx.karate_club_graph()
    community = Community(sis(), graph, rng=1)
    assert isinstance(community, mesa.Model)
    assert isinstance(community.grid, mesa.discrete_space.Network)
    assert isinstance(community.datacollector, mesa.DataCollector)
    assert all(isinstance(person, Person) and isinstance(person, mesa.Agent) for person in community.agents)
    for node, person in people_of(community).items():
        assert {friend.node for friend in person.cell.neighborhood.agents} == set(graph[node])
    assert len(community.agents.select(lambda person: person.state == "U")) == community.count("U") == 3


@pytest.mark.parametrize("name", ["suar-shares", "suar-age"])
@pytest.mark.parametrize("network", ["complete", "small-world"])
def test_stepping_follows_the_path_of_simulate(name, network):
    community = Community(name, network, population=170, step_length=2.5, rng=7)
    model = pf.load(name)
    result = pf.simulate(name, "abm", network=network, population=170, end=25, points=11, seed=7).isel(run=0)
    for _ in range(10):
        community.step()
    assert (community.steps, community.clock) == (10, 25)
    table = community.datacollector.get_model_vars_dataframe()
    assert table["time"].tolist() == result["time"].values.tolist()
    seen = Counter((person.state, person.group) for person in community.agents)
    for state in model.compartments:
        counts = result[state].values.reshape(11, -1)
        assert table[state].tolist() == counts.sum(axis=1).tolist()
        assert [seen[state, group] for group in model.groups or [None]] == counts[-1].tolist()


def test_a_state_set_between_steps_is_honoured():
    model = model_of({"S": 2, "U": 0}, "S -> U: S * contacts(U)")
    graph = nx.DiGraph((2 * pair, 2 * pair + 1) for pair in range(5_000))
    community = Community(model, graph, exposure="per-tie", rng=1)
    people = people_of(community)
    community.step()
    assert community.count("U") == 0
    for source, _ in graph.edges:
        people[source].state = "U"
    assert community.count("U") == 5_000
    community.step()
    assert has_mean([people[target].state == "U" for _, target in graph.edges], 1 - np.exp(-1))


def test_a_group_can_be_set_too():
    community = Community("suar-age", population=170, rng=1)
    person = next(person for person in community.agents if (person.state, person.group) == ("U", "teen"))
    person.group = "senior"
    assert (person.state, person.group) == ("U", "senior")
    person.state = "R"
    assert (person.state, person.group) == ("R", "senior")


def mortal():
    transitions = "S -> Dead: d * S", "-> S: b * (S < 1.99)"
    return model_of({"S": 1, "Dead": 0}, *transitions, removed=["Dead"], parameters={"d": 0, "b": 0})


def test_the_dead_leave_and_a_newborn_takes_their_node():
    community = Community(mortal(), nx.path_graph("abc"), parameters={"b": 50}, rng=1)
    first = people_of(community)["b"]
    first.state = "Dead"
    assert (first.state, community.count("Dead"), set(people_of(community))) == ("Dead", 1, {"a", "c"})
    assert community.grid["b"].is_empty
    with pytest.raises(pf.ModelError, match="has left the community"):
        first.state = "S"
    community.step()
    heir = people_of(community)["b"]
    assert (heir is not first, heir.state, first.state) == (True, "S", "Dead")
    assert {"a", "c"} <= {friend.node for friend in heir.cell.neighborhood.agents}


def test_somebody_born_and_somebody_dead_within_one_step_are_different_people():
    community = Community(mortal(), nx.path_graph(3), parameters={"b": 500, "d": 30}, rng=1)
    founders = list(community.agents)
    community.step()
    assert [person.state for person in founders] == ["Dead"] * 3
    assert len(community.agents) == community.count("S") > 0


def test_a_person_can_be_removed():
    community = Community(sis(), "karate", rng=1)
    community.agents.select(lambda person: person.state == "U").do("remove")
    community.step()
    assert (len(community.agents), community.count("S"), community.count("U")) == (31, 31, 0)


@pytest.mark.parametrize("directed", [False, True])
def test_the_mean_degree_holds_as_births_add_nodes(directed):
    graph = nx.gnm_random_graph(1_000, 2_500, seed=1, directed=directed)
    community = Community(mortal(), graph, parameters={"b": 50}, rng=1)
    community.step()
    grown = community.grid.G
    assert len(community.agents) == len(grown) == 1_990
    assert abs(grown.number_of_edges() - 2.5 * 1_990) < 4.5 * 0.5 * np.sqrt(990)  # Each newborn gets 2 or 3.
    assert (len(graph), graph.number_of_edges()) == (1_000, 2_500)


def test_nodes_keep_their_labels_in_runs_drawings_and_reports(tmp_path):
    graph = nx.path_graph([7, "a", (1, 2)])
    options = {"initial": {"U": 1}, "seed": 1}
    assert set(people_of(Community(sis(), graph, **options))) == {7, "a", (1, 2)}
    pf.save(pf.simulate(sis(), "abm", network=graph, **options), tmp_path / "run.svg")
    drawing = (tmp_path / "run.svg").read_text()
    assert all(f"<!-- {label} -->" in drawing for label in graph)


def test_what_a_community_refuses():
    community = Community(sis(), "karate", rng=1)
    with pytest.raises(pf.ModelError, match='unknown state "X"'):
        people_of(community)[0].state = "X"
    with pytest.raises(pf.ModelError, match="keeps its own nodes"):
        community.grid.remove_cell(community.grid[0])
    with pytest.raises(nx.NetworkXError, match="Frozen"):
        community.grid.G.remove_node(0)
    with pytest.raises(pf.ModelError, match='Did you mean "beta"'):
        Community(sis(), "karate", betta=1)
    with pytest.raises(pf.ModelError, match='the attribute "risk", but nobody has that'):
        Community(sis(), "karate", beta={"attribute": "risk"}).step()
    first, second, *_ = Community(sis(), population=10).agents
    with pytest.raises(pf.ModelError, match="no ties to change"):
        first.unfriend(second)


def users_times(community, factor):
    return factor * community.count("U")


def test_a_partial_reporter_gets_the_community_whichever_way_mesa_calls_one():
    reporters = {"twice": partial(users_times, factor=2)}
    community = pf.abm.Community(sis(), nx.path_graph(10), rng=1, model_reporters=reporters)
    assert community.datacollector.model_vars["twice"] == [2]
    assert not any(isinstance(each, partial) for each in community.datacollector.model_reporters.values())


@pytest.mark.parametrize("option", ["model_reporters", "agent_reporters", "person_class", "weight"])
@pytest.mark.parametrize("value", [["x"], {"x": 1}, np.arange(2)])
def test_an_option_of_the_wrong_type(option, value):
    with pytest.raises(pf.ModelError, match=option):
        pf.abm.Community(sis(), nx.path_graph(10), **{option: value})
