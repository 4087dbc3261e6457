"""A copy of a community, however it was made, goes on as the original does, and apart from it."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import mesa
import networkx as nx
import pytest

import peerflow as pf
from peerflow.abm import Community, Person
from tests.support import sis

EVERYTHING = pf.Model(
    extends=sis(),
    groups={"names": ["young", "old"]},
    compartments={"S": 0.35, "U": 0.15},
    stages={"U": 2},
    transitions={"born": "-> S[young]: 0.3", "die": "S -> : 0.1 * S", "tempt": "S -> U: 0.1 * (1 + sin(t)) * S"},
    events={"drive": {"at": [0.5, 2.5], "move": {"from": "U", "to": "S", "share": 0.3}}},
)
COPIERS = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle": lambda thing: pickle.loads(pickle.dumps(thing))}


class Wary(Person):
    def on_transition(self, change):
        if change.by and change.by.state and self.state and self.random.random() < 0.5:
            self.unfriend(change.by)


def plain():
    return Community(sis(), population=40, rng=1)


def busy():
    graph = nx.gnp_random_graph(40, 0.2, seed=1, directed=True)
    nx.set_node_attributes(graph, {node: 1 + node % 3 for node in graph}, "risk")
    reporters = {"state": "state", "risk": [getattr, ["risk"]]}
    return Community(EVERYTHING, graph, beta={"attribute": "risk"}, person_class=Wary, agent_reporters=reporters, rng=1)


def future(community):
    """Change the community in every way, let it go on, and return all that can be seen of it."""
    community.step()
    community.parameters["quit"] = 0.8
    newborn = community.person_class(community)
    newborn.state = "U"
    if not community.grid.complete:
        first, second = list(community.agents)[:2]
        newborn.befriend(first, 2)
        community.grid.G.add_edge(second.node, newborn.node)
    for _ in range(3):
        community.step()
    people = [(person.unique_id, person.node, person.state, person.group) for person in community.agents]
    connections = {cell.coordinate: list(cell.connections) for cell in community.grid}
    collector = community.datacollector
    of_agents = collector.get_agent_vars_dataframe().to_csv() if collector.agent_reporters else None
    return (
        community.steps,
        people,
        connections,
        list(community.grid.G.edges(data="weight")),
        collector.model_vars,
        of_agents,
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [plain, busy])
@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_goes_on_as_if_none_had_been_made(make, copier):
    original = make()
    untouched = make()
    for community in (original, untouched):
        community.step()
    twin = COPIERS[copier](original)
    expected = future(untouched)
    assert future(twin) == expected
    assert original.clock == 1
    assert future(original) == expected


def test_a_change_to_a_copy_changes_its_future_alone():
    original = plain()
    twin = copy.deepcopy(original)
    twin.parameters["quit"] = 50
    assert future(twin) != future(original) == future(plain())


def test_ties_that_the_engine_has_yet_to_hear_of_are_copied():
    original = Community(sis(), "karate", rng=1)
    original.grid.G.remove_edges_from(original.grid.G.edges(0))
    assert future(copy.deepcopy(original)) == future(original) != future(Community(sis(), "karate", rng=1))


@pytest.mark.slow
def test_a_pickle_goes_on_in_another_process():
    original = busy()
    original.step()
    program = (
        "import pickle, sys; from tests.abm.mesa.test_copying import future; "
        "pickle.dump(future(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    root = Path(__file__).parents[3]
    child = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(original), capture_output=True, cwd=root)
    assert child.returncode == 0, child.stderr.decode()
    assert pickle.loads(child.stdout) == future(original)


def test_a_long_chain_of_people_needs_no_deep_recursion():
    original = Community(sis(), nx.path_graph(3_000), rng=1)
    assert all(cell.neighborhood for cell in original.grid)
    for copier in COPIERS.values():
        assert [cell.coordinate for cell in copier(original).grid[7].neighborhood] == [6, 8]


class Treating(Community):
    def treat(self):
        self.agents.select(lambda person: person.using, at_most=2).set("state", "S")


@pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="needs Mesa 3.5")
@pytest.mark.parametrize("copier", COPIERS)
def test_scheduled_events_follow_the_copy(copier):
    original = Treating(sis(), "karate", rng=1)
    original.schedule_event(original.treat, at=1.25)
    original.schedule_recurring(original.treat, mesa.time.Schedule(interval=0.7))
    original.step()
    twin = COPIERS[copier](original)
    copied = future(twin)
    assert original.clock == 1
    assert copied == future(original)
