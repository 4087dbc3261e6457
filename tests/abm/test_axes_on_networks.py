"""Axes and movement on a network, against the master equation of four people, which is written out here."""

import copy
import pickle
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import peerflow as pf
from peerflow.abm import Community
from tests.support import has_mean, is_near
from tests.towns import SIS, age_by_town

AGES = ["teen", "adult"]
TOWNS = ["north", "south"]
BY_AGE = np.array([[2, 0.5], [1, 1]])
BY_TOWN = np.array([[0.9, 0.1], [0.2, 0.8]])
MOVES = [[0, 0.6], [0.3, 0]]
PEOPLE = [("U", "teen", "north"), ("S", "adult", "north"), ("S", "teen", "north"), ("U", "adult", "south")]
PATH = [(0, 1), (1, 2), (2, 3), (0, 2)]
COUPLES = [(0, 1), (2, 3)]


def model_with(movement=None, matrix="contact_matrix"):
    town = {"names": TOWNS, matrix: BY_TOWN} | ({"movement": movement} if movement else {})
    groups = {"age": {"names": AGES, "influence": BY_AGE}, "town": town}
    return age_by_town(groups=groups, transitions=SIS, compartments={"S": [[1, 0], [1, 0]], "U": [[1, 0], [0, 1]]})


def graph_of(ties, people=PEOPLE, names=("state", "age", "town")):
    graph = nx.Graph()
    graph.add_nodes_from((node, dict(zip(names, own, strict=True))) for node, own in enumerate(people))
    graph.add_edges_from(ties)
    return graph


def chances_at_one(ties, movement=None, divisor="town"):
    """Return the probability of each state at time 1. A state has whether each person uses, and their town."""
    graph = graph_of(ties)
    ages = [AGES.index(age) for _, age, _ in PEOPLE]
    states = {state: index for index, state in enumerate(product(product((0, 1), repeat=2), repeat=4))}
    generator = np.zeros((len(states), len(states)))
    for (state, index), person in product(states.items(), range(4)):
        uses, town = state[person]
        felt = 0
        for friend in graph[person]:
            theirs = state[friend][1]
            pool = [other for other in range(4) if state[other][1] == theirs]
            size = {"town": len(pool), "group": sum(ages[other] == ages[friend] for other in pool), None: 1}[divisor]
            felt += state[friend][0] * BY_AGE[ages[person], ages[friend]] * BY_TOWN[town, theirs] / size
        rates = {(1 - uses, town): uses or [3, 1][ages[person]] * felt * 3 / len(graph[person])}
        rates[uses, 1 - town] = movement[town][1 - town] if movement else 0
        for own, rate in rates.items():
            generator[states[*state[:person], own, *state[person + 1 :]], index] += rate
            generator[index, index] -= rate
    start = tuple((int(state == "U"), TOWNS.index(town)) for state, _, town in PEOPLE)
    return dict(zip(states, expm(generator)[:, states[start]], strict=True))


def mean_users(*arguments, **options):
    users = np.zeros((2, 2))
    for state, chance in chances_at_one(*arguments, **options).items():
        for (uses, town), (_, age, _) in zip(state, PEOPLE, strict=True):
            users[AGES.index(age), town] += chance * uses
    return users


def have_means(runs, exact):
    return all(has_mean(runs[:, age, town], exact[age, town]) for age, town in np.ndindex(2, 2))


@pytest.mark.parametrize("movement", [None, MOVES])
@pytest.mark.parametrize("ties", [PATH, list(nx.complete_graph(4).edges)])
def test_a_contact_matrix_on_one_axis_divides_by_the_town(ties, movement):
    runs = pf.simulate(model_with(movement), "abm", network=graph_of(ties), times=[1], runs=20_000, seed=1)["U"][:, 0]
    assert have_means(runs.values, mean_users(ties, movement))
    assert not have_means(runs.values, mean_users(ties, movement, divisor="group"))


@pytest.mark.slow
@pytest.mark.parametrize(("movement", "divisor"), [(None, "town"), (MOVES, None)])
def test_the_pair_approximation_is_exact_for_couples(movement, divisor):
    model = model_with(movement, "contact_matrix" if divisor else "influence")
    users = pf.simulate(model, "pair", network=graph_of(COUPLES), times=[1])["U"][0]
    assert users.values == pytest.approx(mean_users(COUPLES, movement, divisor), abs=1e-5)
    assert users.values != pytest.approx(mean_users(COUPLES, movement, "group"), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("movement", "divisor"), [(None, "town"), (MOVES, None)])
def test_the_likelihood_of_waves(movement, divisor):
    model = model_with(movement, "contact_matrix" if divisor else "influence")
    waves = pd.DataFrame({"person": [*range(4)] * 2, "time": [0] * 4 + [1] * 4, "state": [*"USSU", *"UUSS"]})
    found = pf.likelihood(model, waves, "exact", network=graph_of(PATH))["log_likelihood"]
    chances = chances_at_one(PATH, movement, divisor)
    exact = sum(chance for state, chance in chances.items() if [uses for uses, _ in state] == [1, 1, 0, 0])
    assert found == pytest.approx(np.log(exact))


def start_on(network, model=None, **options):
    result = pf.simulate(model or age_by_town(), "abm", network=network, times=[0], seed=1, **options)
    return (result["S"] + result["U"]).values[0, 0].tolist()


def test_nodes_may_give_some_axes_or_a_whole_group():
    towns = [("north",)] * 30 + [("south",)] * 80
    assert start_on(graph_of([], towns, ["town"])) == [[10, 20], [20, 60]]
    assert start_on(graph_of([], towns, ["Town"])) == [[10, 20], [20, 60]]
    assert start_on(graph_of([], towns, ["group"])) == [[10, 20], [20, 60]]
    mixed = [("teen, south", None), ("adult", "north"), ("town=south, adult", "south"), ("adult, south", None)]
    assert start_on(graph_of([], mixed, ["group", "town"])) == [[0, 1], [1, 2]]


def test_a_table_of_people_with_ages_in_years():
    people = pd.DataFrame({"id": range(4), "age": [14, 15, 40, 16], "town": ["north", "north", "south", "south"]})
    network = {"source": "random", "people": people, "group": "age", "ages": {"teen": 12, "adult": 20}}
    assert start_on(network, age_by_town(compartments={"S": 1, "U": 0})) == [[2, 1], [0, 1]]


@pytest.mark.parametrize(
    ("people", "names", "message"),
    [
        ([("nroth",)], ["town"], 'node 0 has an unknown town "nroth". Did you mean "north"'),
        ([("teen, west",)], ["group"], 'the group of node 0: unknown label "west"'),
        ([("teen, north", "south")], ["group", "town"], 'has the town "south", and "north" in its group'),
    ],
)
def test_bad_labels(people, names, message):
    with pytest.raises(pf.ModelError, match=message):
        start_on(graph_of([], people, names))


def test_blocks_follow_the_axes_that_people_have():
    within = {"source": "blocks", "homophily": 1}
    for network, axes in ((within, ["age", "town"]), (within | {"sizes": {"north": 30, "south": 40}}, ["town"])):
        people = Community(age_by_town(), network, seed=1).agents
        for axis in ("age", "town"):
            are_alike = [getattr(one, axis) == getattr(other, axis) for one in people for other in one.friends]
            assert all(are_alike) == (axis in axes)


@pytest.mark.slow
def test_a_result_keeps_the_labels_and_draws_keep_them_too():
    options = {"network": graph_of(PATH, [own[1:] for own in PEOPLE], ["age", "town"]), "runs": 5, "seed": 1, "end": 1}
    result = pf.simulate(model_with(MOVES), "abm", draws={"beta[teen]": "uniform(1, 2)"}, **options)
    assert pf.rerun(result).equals(result)
    drawn = pf.simulate(age_by_town(), "abm", network="blocks", draws={"U[teen, north]": [3, 9]}, runs=2, times=[0])
    assert sorted(drawn["U"].values[:, 0, 0, 0]) == [3, 9]


def test_a_person_has_an_attribute_for_each_axis():
    community = Community(model_with(MOVES), graph_of(PATH), seed=1)
    person = community.person_at(1)
    assert (person.age, person.town, person.group) == ("adult", "north", "adult, north")
    person.town = "south"
    person.age = "teen"
    assert (person.state, person.group) == ("S", "teen, south")
    with pytest.raises(pf.ModelError, match='unknown town "west"'):
        person.town = "west"
    assert not hasattr(person, "village")
    for twin in (copy.deepcopy(community), pickle.loads(pickle.dumps(community))):
        assert twin.person_at(1).town == "south"
    towns = set()
    for _ in range(30):
        community.step()
        towns.add(person.town)
    assert towns == {*TOWNS}
    assert {friend.node for friend in person.friends} == {0, 2}


def test_a_community_takes_partial_keys():
    parameters = Community(model_with(), graph_of(PATH), seed=1).parameters
    assert parameters["beta[teen]"] == 3
    parameters["beta[south]"] = 5
    assert parameters["beta[teen]"] == (3, 5)
    parameters["beta"] = parameters["beta"]
    assert parameters["beta"] == (3, 5, 1, 5)


def test_an_axis_cannot_hide_an_attribute_of_a_person():
    model = age_by_town(groups={"friends": {"names": AGES}}, compartments={"S": 2, "U": 1}, transitions=SIS)
    with pytest.raises(pf.ModelError, match='"friends" is taken'):
        Community(model)


@pytest.mark.slow
def test_moving_is_logged_and_is_no_recruitment():
    model = pf.Model(extends=model_with(MOVES), parameters={"beta": 0})
    result = pf.histories(model, network=graph_of(PATH), end=5, runs=20, keep=20, seed=1)
    assert not result["recruitment"].any()
    moves = result.isel(entry=(result["log_to_town"] != "").values)
    assert moves.sizes["entry"] > 20
    assert (moves["log_town"] != moves["log_to_town"]).all()
    assert (moves["log_from"] == moves["log_to"]).all()
    assert (moves["log_by"] == -1).all()
    log = pf.simulate(model, "abm", network=graph_of(PATH), end=5, runs=20, seed=1, log=True)
    for name in ("log_transition", "log_town", "log_to_town"):
        assert sorted(log[name].values) == sorted(result[name].values)


@pytest.mark.slow
def test_an_experiment_targets_labels_and_varies_one_axis():
    chosen = {"teens": "teen", "north": "town=north", "two": ["adult, north", "south"]}
    plan = {
        "model": model_with(MOVES),
        "networks": {"given": graph_of(PATH)},
        "influence": {"own": {}, "none": {"age": {"influence": np.zeros((2, 2)).tolist()}}},
        "interventions": {name: {"action": "cut", "group": group} for name, group in chosen.items()},
    }
    result = pf.experiment(plan, times=[0, 1], runs=2_000, seed=1).squeeze(drop=True)
    assert result["reached"].sel(influence="own").values.tolist() == [0, 2, 3, 2]
    assert not result["recruited"].sel(influence="none").any()
    baseline = result.sel(influence="own", intervention="none").isel(time=-1)
    assert is_near(baseline, "prevalence", mean_users(PATH, MOVES).sum() / 4)
    assert baseline["group_recruited"].sum() == pytest.approx(baseline["recruited"].item())
    assert pf.rerun(pf.experiment(plan, end=1, runs=2, seed=1)).sizes["influence"] == 2
    with pytest.raises(pf.ModelError, match="say which axis"):
        pf.experiment(plan | {"influence": {"bare": [[1, 0], [0, 1]]}})


@pytest.mark.slow
def test_each_town_has_the_mean_of_its_peoples_own_values():
    graph = graph_of(PATH, [("north", 1), ("north", 3), ("south", 5), ("south", 7)], ["town", "risk"])
    community = Community(
        age_by_town(compartments={"S": 1, "U": 0}), graph, parameters={"beta": {"attribute": "risk"}}, seed=1
    )
    assert community.parameters["beta"] == (2, 6, 2, 6)
    options = {"network": "random", "exposure": "per-tie", "end": 0.01, "runs": 5, "seed": 1}
    assert pf.extinction(age_by_town(), "abm", **options)["censored"] == 5
