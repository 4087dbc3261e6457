"""The method "pair", with each feature of a model. Where people come in separate couples, pairs are exact."""

import networkx as nx
import numpy as np
import pytest
import xarray
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import peerflow as pf
from tests.support import Z, model_of, sis, slow, states_of

PER_TIE = {"exposure": "per-tie"}
TIMES = [0, 0.5, 1, 2]
START = "S -> U: beta * S * contacts(U)"


def couples(count=600, directed=False, **attributes):
    """Return couples, of which every other has a heavier tie. Each attribute runs through its values in turn."""
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_weighted_edges_from((2 * number, 2 * number + 1, 1 + number % 2) for number in range(count))
    if directed:
        graph.add_weighted_edges_from((2 * number + 1, 2 * number, 0.3) for number in range(0, count, 3))
    for name, own in attributes.items():
        nx.set_node_attributes(graph, {node: own[node % len(own)] for node in graph}, name)
    return graph


def with_keys(*transitions, **keys):
    keys = {"parameters": {"beta": 2}, "using": ["U"], **keys}
    return model_of(keys.pop("compartments", {"S": 0.7, "U": 0.3, "R": 0}), START, "U -> R: U", *transitions, **keys)


GROUPS = {"names": ["young", "old"], "influence": [[1, 0.2], [3, 0.5]]}
PER_HEAD = {"names": ["young", "old"], "contact_matrix": [[1, 0.2], [3, 0.5]]}
IN_GROUPS = {"S": [0.4, 0.3], "U": [0.2, 0.1], "R": 0}
PLACED = {"network": couples(group=["young", "old", "old", "young", "young"])}
CASES = {
    "weights and direction": (with_keys(), {"network": couples(directed=True)}),
    "contacts on the way out": (with_keys("U -> S: U * contacts(S + 2 * R)", "R -> U: R * contacts(U)"), {}),
    "groups on nodes": (with_keys(groups=GROUPS, compartments=IN_GROUPS, parameters={"beta": [2, 1]}), PLACED),
    "groups dealt out": (with_keys(groups=GROUPS, compartments=IN_GROUPS), {}),
    "a contact matrix, and ageing": (
        with_keys("S[young] -> S[old]: S[young]", groups=PER_HEAD, compartments=IN_GROUPS),
        PLACED,
    ),
    "stages": (with_keys(stages={"U": 3}), {}),
    "people who differ": (
        with_keys(),
        {"network": couples(own=[0.2, 5, 1]), "parameters": {"beta": {"attribute": "own"}}},
    ),
    "time and events": (
        with_keys(
            "R -> S: (1 + sin(4 * t)) * R",
            events={
                "fall": {"at": 0.7, "set": {"beta": "beta / 4"}},
                "drive": {"at": [0, 1], "move": {"from": "U", "to": "R", "share": 0.3}},
            },
        ),
        {},
    ),
    "an event across groups": (
        with_keys(
            groups=GROUPS,
            compartments=IN_GROUPS,
            events={"age": {"at": 0.3, "set": {"S[young]": "S[young] / 2", "S[old]": "S[old] + S[young] / 2"}}},
        ),
        PLACED,
    ),
    "an event that kills, and one that refills": (
        with_keys(events={"out": {"at": 0.2, "set": {"S": "S / 2"}}, "in": {"at": 0.8, "set": {"U": "U + 0.1"}}}),
        {},
    ),
    "deaths": (
        with_keys("S -> : 0.5 * S", "U -> D: U", compartments={"S": 0.7, "U": 0.3, "R": 0, "D": 0}, removed=["D"]),
        {},
    ),
    "births that refill": (with_keys("S -> : S", "R -> : 3 * R", "-> S: 0.2", "U -> U + S: 0.3 * U"), {}),
    "the whole community, and a bystander": (with_keys("S -> U: S * R", "U + R -> S + S: 4 * U * R"), {}),
}


def gaps_from_agents(model, pairs, **options):
    """Return the gaps in standard errors. A person in a thousand is let off: pairs take whole counts at their means."""
    runs = 400
    agents = states_of(pf.simulate(model, "abm", runs=runs, seed=1, **options), model)
    gaps = abs(agents.mean(axis=0) - states_of(pairs, model)) - agents[0, 0].sum() / 1_000
    return gaps / (agents.std(axis=0, ddof=1) / np.sqrt(runs) + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
@pytest.mark.parametrize(("model", "options"), CASES.values(), ids=CASES)
def test_couples_agree_with_the_agents(model, options, exposure):
    options = {"network": couples(), "times": TIMES, "exposure": exposure, **options}
    assert gaps_from_agents(model, pf.simulate(model, "pair", **options), **options).max() < Z


@pytest.mark.slow
def test_that_check_sees_a_rate_that_is_off_by_a_twentieth():
    options = {"network": couples(), "times": TIMES}
    slower = pf.Model(extends=with_keys(), transitions={"t1": "U -> R: 0.95 * U"})
    assert gaps_from_agents(with_keys(), pf.simulate(slower, "pair", **options), **options).max() > Z


def test_the_karate_club_and_each_members_risk():
    club = nx.karate_club_graph()
    nx.set_node_attributes(club, {node: "U" if node in (0, 33) else "S" for node in club}, "state")
    found = pf.simulate(
        sis(), "pair", network=club, weight=None, parameters={"beta": 0.3}, end=2, flows=True, **PER_TIE
    )
    assert found["U"][-1] == pytest.approx(7.5301685, abs=1e-7)
    assert found["risk"].sel(person=5)[-1] == pytest.approx(0.1644576, abs=1e-7)
    np.testing.assert_allclose(found["risk"].sum("person"), found["U"], rtol=1e-12)
    np.testing.assert_allclose(2 + found["flow"][:, 0] - found["flow"][:, 1], found["U"], rtol=1e-12)
    assert "may be poor" in found.notes
    assert "seed" not in found.attrs
    assert pf.rerun(found).equals(found)


@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_births_that_match_deaths_are_a_change_of_state(exposure):
    options = {"network": "scale-free", "population": 100, "mean_degree": 4, "seed": 1, "end": 9, "exposure": exposure}
    replaced = pf.simulate(with_keys("-> S: 0.3", *(f"{own} -> : 0.3 * {own}" for own in "SUR")), "pair", **options)
    changed = pf.simulate(with_keys("U -> S: 0.3 * U", "R -> S: 0.3 * R"), "pair", **options)
    np.testing.assert_allclose(replaced["risk"], changed["risk"], atol=1e-7)


def test_an_event_that_the_state_sets_off():
    """Nobody starts, so the users fall as exp(-t) until they are half, and then three times as fast."""
    events = {"hurry": {"when": "U < 0.05", "set": {"quit": 3}}}
    model = pf.Model(extends=sis(), parameters={"beta": 0}, events=events)
    found = pf.simulate(model, "pair", network=couples(10), times=[0.5, 2])
    np.testing.assert_allclose(found["U"], [2 * np.exp(-0.5), np.exp(-3 * (2 - np.log(2)))], rtol=1e-6)
    assert found["quit"].values.tolist() == [1, 3]


def test_a_deep_trough_keeps_its_digits():
    model = pf.Model(extends=sis(), parameters={"beta": 0})
    found = pf.simulate(model, "pair", network=couples(10), times=[200])
    assert found["U"].item() / (2 * np.exp(-200)) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [1e6, 1e12])
def test_stiff_couples_follow_their_master_equation(fast):
    """S and R trade places so fast that half of them are S. Halfway, three in ten users become R."""
    drive = {"drive": {"at": 2, "move": {"from": "U", "to": "R", "share": 0.3}}}
    model = with_keys(f"S -> R: {fast} * S", f"R -> S: {fast} * R", events=drive)
    found = pf.simulate(model, "pair", network=couples(10), weight=None, times=[1, 2, 5], flows=True, **PER_TIE)
    own = np.array([[0, 1], [0, -1]])  # Between not using and using, from columns to rows.
    influence = np.array([[-1, 0], [1, 0]])
    using = np.diag([0, 1])
    generator = (
        np.kron(own, np.eye(2)) + np.kron(np.eye(2), own) + np.kron(influence, using) + np.kron(using, influence)
    )
    moved = np.eye(2) + 0.3 * own
    first = expm(generator) @ np.kron([0.7, 0.3], [0.7, 0.3])
    second = np.kron(moved, moved) @ expm(generator) @ first
    users = 10 * np.array([first, second, expm(3 * generator) @ second]) @ [0, 1, 1, 2]
    np.testing.assert_allclose(found["U"], users, rtol=1e-7 + 3 / fast)
    np.testing.assert_allclose(found["S"] + found["U"] + found["R"], 20, rtol=1e-9)
    started, stopped = found["flow"][0, :2].values
    assert 6 + started - stopped == pytest.approx(users[0], rel=1e-7 + 3 / fast)


@pytest.mark.slow
def test_stiff_contagion_follows_the_homogeneous_pair_equations():
    """On a regular network those are the same equations. Use spreads and ends fast, and is slowly given up for good."""
    beta, quit, degree = 0.6e6, 1e6, 4
    rates = {"beta": beta, "quit": quit}
    model = model_of({"S": 0.7, "U": 0.3, "R": 0}, START, "U -> S: quit * U", "U -> R: U / 5", parameters=rates)

    def slopes(_, flat):
        joint = flat.reshape(3, 3)
        others = (degree - 1) * joint[0, 1] / joint[0].sum()
        starting = beta * (others + np.array([0, 1, 0])) * joint[0]
        change = np.array([quit * joint[1] - starting, starting - (quit + 0.2) * joint[1], 0.2 * joint[1]])
        return (change + change.T).ravel()

    start = np.outer([0.7, 0.3, 0], [0.7, 0.3, 0]).ravel()
    exact = solve_ivp(slopes, (0, 2), start, "Radau", TIMES, rtol=1e-9, atol=1e-11).y.reshape(3, 3, -1).sum(axis=1)
    network = nx.random_regular_graph(degree, 20, seed=1)
    found = pf.simulate(model, "pair", network=network, times=TIMES, **PER_TIE)
    np.testing.assert_allclose(states_of(found, model), 20 * exact.T, rtol=1e-6)


@pytest.mark.slow
def test_the_state_sets_off_an_event_inside_an_implicit_step():
    """Half of the users are in R at any moment, so they fall as exp(-t / 2), and later three times as fast."""
    events = {"hurry": {"when": "U + R < 0.05", "set": {"quit": 3}}}
    swaps = {"out": "U -> R: 1e9 * U", "back": "R -> U: 1e9 * R"}
    model = pf.Model(extends=sis(), compartments={"R": 0}, parameters={"beta": 0}, transitions=swaps, events=events)
    found = pf.simulate(model, "pair", network=couples(10), times=[1, 4])
    np.testing.assert_allclose(found["U"], [np.exp(-0.5), np.exp(-1.5 * (4 - 2 * np.log(2))) / 2], rtol=1e-6)


def test_sweeps_scenarios_and_draws_give_what_simulate_does(tmp_path):
    options = {"network": "random", "population": 60, "mean_degree": 3, "seed": 2, "end": 2, "points": 3}
    single = pf.simulate(sis(), "pair", parameters={"beta": 3}, **options)
    swept = pf.sweep(sis(), {"beta": [2, 3]}, "pair", **options)
    np.testing.assert_array_equal(swept["risk"].sel(beta=3), single["risk"])
    assert pf.sweep(sis(), {"beta": [2, 3]}, "pair", checkpoint=tmp_path, **options).equals(swept)
    varied = pf.scenarios(sis(), {"more": {"parameters": {"beta": 3}}}, "pair", **options)
    np.testing.assert_array_equal(varied["mean"].sel(scenario="more", compartment="U"), single["U"])
    for draws in ({"beta": [3, 3]}, {"beta": [3, 3], "U": [6, 6]}):
        drawn = pf.simulate(sis(), "pair", draws=draws, runs=2, **options)
        np.testing.assert_allclose(drawn["risk"][1], single["risk"])
    for result in (single, swept, varied):
        assert pf.rerun(result).equals(result)
    sizes = pf.sweep(sis(), {"population": [20, 40]}, "pair", network="random", seed=1, end=1)
    assert "risk is left out" in sizes.notes


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (with_keys("S -> U: S * contacts(U) ^ 2"), {}, '"t2".*linear in contacts'),
        (with_keys("-> S: 0.1"), {}, "grows beyond the network's 20 nodes"),
        (with_keys("S -> : S", "-> S: 0.1 * t"), {}, "grows beyond"),
        (with_keys(events={"in": {"at": 1, "set": {"S": "S + 1"}}}), {}, "grows beyond"),
        (with_keys("S -> R: (1 - t) * S"), {}, '"t2"'),
        (with_keys("U -> S: where(U > 0.3, 9 * U, 0)", "R -> U: 9 * R", "S -> U: S"), {}, "too many steps"),
        (with_keys(), {"network": {"source": "random", "fresh": True}, "population": 20}, "fresh"),
        (with_keys(), {"network": "complete", "population": 5_000}, 'use "ode"'),
        (with_keys(), {"runs": 3}, "cannot use runs"),
        (with_keys(definitions={"risk": "U"}), {}, "needs this name"),
    ],
)
def test_what_pairs_cannot_close_is_refused(model, options, words):
    with pytest.raises(pf.ModelError, match=words):
        pf.simulate(model, "pair", **{"network": couples(10), **options})


def test_people_without_ties_feel_nothing():
    found = pf.simulate(sis(), "pair", network=nx.empty_graph(10), times=[1])
    assert found["U"].item() == pytest.approx(np.exp(-1), rel=1e-7)


@pytest.mark.parametrize("network", ["karate", slow(couples(1_600))])
def test_risk_is_drawn_and_stays_out_of_a_csv_file(tmp_path, network):
    found = pf.simulate(sis(), "pair", network=network, end=1, points=5)
    for ending in ("svg", "csv", "nc"):
        pf.save(found, tmp_path / f"pairs.{ending}")
    assert "probability of using" in (tmp_path / "pairs.svg").read_text()
    assert len((tmp_path / "pairs.csv").read_text().splitlines()) == 6
    assert xarray.load_dataset(tmp_path / "pairs.nc")["risk"].equals(found["risk"])
