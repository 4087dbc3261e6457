"""Rules for ties, layers and observed changes, against the master equation of people and ties together."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import peerflow as pf
from tests.abm.tie_oracle import TieOracle
from tests.support import DATA, has_mean, is_near, model_of, sis

PER_TIE = {"exposure": "per-tie"}
RULES = {
    "lapse": {"drop": ["S", "U"], "rate": "d"},
    "avoid": {"drop": ["S", "U"], "add": "S", "rate": "w"},
    "meet": {"person": "S", "add": "S + U", "rate": "m"},
}
ADAPTIVE = pf.Model(extends=sis(), parameters={"d": 0, "w": 0, "m": 0}, ties=RULES)


def placed(graph, states):
    nx.set_node_attributes(graph, dict(zip(graph, states, strict=True)), "state")
    return graph


PATH = placed(nx.path_graph(4), "SUSS")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "users", "ties"),
    [
        ({}, 1.6445765, 3),
        ({"d": 1}, 1.0338640, 2.0088367),
        ({"w": 2}, 1.1802820, 3),
        ({"d": 1, "m": 0.5}, 1.3445645, 3.4073227),
    ],
)
def test_the_known_means_on_a_path(rates, users, ties):
    found = pf.simulate(ADAPTIVE, "abm", network=PATH, parameters=rates, times=[1.5], runs=200_000, seed=1, **PER_TIE)
    assert has_mean(found["U"], users)
    assert has_mean(found["ties"], ties)


ANY = {"drop": ["S + U", "S + U"], "rate": 0.4}
LAYERED = "S -> U: S * (beta * contacts(U, school) + 0.7 * contacts(U, home) + 0.3 * contacts(U))"
IN_LAYERS = nx.MultiGraph(
    [(0, 1, {"layer": "school"}), (0, 1, {"layer": "home", "weight": 2}), (1, 2, {"layer": "school"})]
)
CASES = {
    "both ways round": ({"ties": {"any": ANY | {"add": "U"}, "meet": RULES["meet"] | {"rate": 0.3}}}, nx.path_graph(4)),
    "arcs": (
        {"ties": {"avoid": RULES["avoid"] | {"rate": 2}, "any": ANY, "meet": {"person": "U", "add": "S", "rate": 1}}},
        nx.DiGraph([(1, 0), (1, 2), (2, 1), (0, 2)]),
    ),
    "weights": (
        {"ties": {"avoid": RULES["avoid"] | {"rate": 2}}},
        nx.Graph([(0, 1, {"weight": 3}), (1, 2, {"weight": 0.5}), (2, 3)]),
    ),
    "layers": (
        {
            "layers": ["school", "home"],
            "transitions": {"t0": LAYERED},
            "ties": {
                "lapse": {"drop": ["S", "U"], "rate": 1, "layer": "school"},
                "meet": {"person": "S", "add": "S + U", "rate": 0.5, "layer": "home"},
                "swap": {"drop": ["U", "S + U"], "add": "S", "rate": 0.6},
            },
        },
        IN_LAYERS,
    ),
    "a hazard that is not linear": (
        {"transitions": {"t0": "S -> U: S * (0.1 + 4 * contacts(U) ^ 2)"}, "ties": {"any": ANY | {"add": "S + U"}}},
        nx.path_graph(4),
    ),
    "deaths": (
        {"transitions": {"die": "S -> : 0.6 * S"}, "ties": {"any": ANY, "meet": RULES["meet"] | {"rate": 1}}},
        nx.path_graph(4),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
@pytest.mark.parametrize(("keys", "graph"), CASES.values(), ids=CASES)
def test_against_the_master_equation(keys, graph, exposure):
    model = pf.Model(extends=sis(), **keys)
    graph = placed(graph.copy(), ["U" if node == 1 else "S" for node in graph])
    users, ties = TieOracle(model, graph, exposure).means(1.0)
    found = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[1], runs=200_000, seed=1)
    assert has_mean(found["U"], users)
    assert has_mean(found["ties"], ties) or (found["ties"] == round(ties, 9)).all()
    assert not has_mean(found["U"], 1.02 * users)


def test_rates_are_set_by_events_and_differ_by_group_and_person_with_stages():
    """Each of 100 ties between a user and somebody else ends at that other's rate: 1 or 6, and twice that from 0.1."""
    model = model_of(
        {"S": 0.5, "U": 0.5},
        "U -> S: 0 * U",
        parameters={"d": [1, 2], "own": 1, "k": 1},
        groups={"names": ["a", "b"]},
        stages={"U": 2},
        events={"more": {"at": 0.1, "set": {"k": 2}}},
        ties={"lapse": {"drop": ["S", "U"], "rate": "k * d * own"}},
    )
    graph = placed(nx.Graph((2 * pair, 2 * pair + 1) for pair in range(100)), "SU" * 100)
    nx.set_node_attributes(graph, {node: "abba"[node % 4] for node in graph}, "group")
    nx.set_node_attributes(graph, {node: 1 + node % 4 for node in graph}, "own")
    found = pf.simulate(
        model, "abm", network=graph, parameters={"own": {"attribute": "own"}}, times=[0.2], runs=4_000, seed=1
    )
    assert has_mean(found["ties"], 50 * (np.exp(-0.3) + np.exp(-1.8)))


@pytest.mark.slow
def test_rules_that_never_act_change_nothing_in_a_growing_population():
    model = pf.Model(extends=sis(), transitions={"born": "-> S: 2", "die": "U -> : U"})
    options = {"network": "random", "population": 12, "mean_degree": 3, "exposure": "count", "times": [1.5]}
    plain = pf.simulate(model, "abm", runs=40_000, seed=1, initial={"U": 4}, **options)["U"]
    idle = pf.Model(extends=model, ties={"never": ANY | {"rate": 0}})
    ruled = pf.simulate(idle, "abm", runs=40_000, seed=1, initial={"U": 4}, **options)["U"]
    assert has_mean(plain - ruled.roll(run=1), 0)


def test_a_run_does_not_hang_on_threads_or_output_times_and_is_made_again(tmp_path):
    options = {"network": "random", "population": 60, "parameters": {"w": 2, "d": 1, "m": 3}, "runs": 9, "seed": 1}
    one = pf.simulate(ADAPTIVE, "abm", end=3, threads=1, log=True, **options)
    two = pf.simulate(ADAPTIVE, "abm", times=[3], threads=2, **options)
    np.testing.assert_array_equal(one["ties"][:, -1], two["ties"][:, 0])
    changes = one["log_tie"].groupby(one["log_run"]).sum()
    np.testing.assert_array_equal(changes, one["ties"][:, -1] - one["ties"][:, 0])
    assert set(one["log_transition"].values) == {"t0", "t1", *RULES}
    summary = pf.simulate(ADAPTIVE, "abm", times=[3], summary=True, **options)
    assert summary["ties"].sel(statistic="mean").item() == pytest.approx(two["ties"].mean().item())
    pf.save(one, tmp_path / "runs.nc")
    pf.save(one, tmp_path / "runs.png")
    assert pf.rerun(tmp_path / "runs.nc")["ties"].equals(one["ties"])


@pytest.mark.slow
def test_extinction_by_runs_and_by_splitting():
    model = pf.Model(extends=ADAPTIVE, parameters={"beta": 4, "d": 0.3, "w": 0.5, "m": 2})
    exact = TieOracle(model, PATH, "per-tie").mean_time()
    options = {"network": PATH, "seed": 1, **PER_TIE}
    assert has_mean(pf.extinction(model, "abm", end=1e4, runs=20_000, **options)["extinction_time"], exact)
    assert is_near(pf.extinction(model, "splitting", end=20, **options), "mean_time", exact)


def test_well_mixed_methods_pass_over_rules_with_a_note():
    model = pf.Model(extends=ADAPTIVE, parameters={"d": 5})
    found = pf.simulate(model, end=2)
    np.testing.assert_array_equal(found["U"], pf.simulate(sis(), end=2)["U"])
    assert "[ties]" in found.notes
    assert "[ties]" in pf.simulate(model, "abm", population=20, end=1, seed=1).notes
    assert "[ties]" not in pf.simulate(model, "abm", network=PATH, end=1, seed=1).notes
    with pytest.raises(pf.ModelError, match="cannot take rules for ties"):
        pf.simulate(model, "pair", network=PATH)
    with pytest.raises(pf.ModelError, match=r"lapse.*negative"):
        pf.simulate(model, "abm", network=PATH, parameters={"d": -1})


SI = model_of({"S": 2, "U": 1}, "S -> U: S * contacts(U)", using=["U"])
PEOPLE = pd.DataFrame({"id": ["a", "b", "c"], "state": ["U", "S", "S"]})


@pytest.mark.parametrize(("starts", "chance"), [((0, 2), (1 - np.exp(-1)) ** 2), ((2, 0), 0)])
def test_use_passes_only_along_ties_in_their_order(starts, chance):
    table = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "start": starts, "end": np.add(starts, 1)})
    network = pf.network(table, during=("start", "end"), people=PEOPLE)
    found = pf.simulate(SI, "abm", network=network, times=[0, 1, 2, 2.5, 3, 9], runs=40_000, seed=1, **PER_TIE)
    assert has_mean(found["U"][:, -1] == 3, chance)
    assert found["ties"][0].values.tolist() == [1, 0, 1, 1, 0, 0]
    assert "there are none" in found.notes
    assert pf.rerun(found).equals(found)


def test_waves_hold_until_the_next_and_an_event_closes_a_layer():
    first = placed(nx.Graph([("a", "b", {"layer": "school"})]), "US")
    second = placed(nx.Graph([("b", "a", {"layer": "home"}), ("c", "a", {"layer": "school"})]), [None, None, "S"])
    model = model_of(
        {"S": 2, "U": 1},
        "S -> U: S * (a * contacts(U, school) + 0.25 * contacts(U, home))",
        layers=["school", "home"],
        parameters={"a": 0.5},
        events={"close": {"at": 1.4, "set": {"a": 0}}},
    )
    network = pf.network(waves={0: first, 1: second})
    found = pf.simulate(model, "abm", network=network, times=[3], runs=100_000, seed=1, **PER_TIE)
    assert has_mean(found["S"], np.exp(-0.5 - 0.5) + np.exp(-0.2))
    assert "the 2 that hold then stay" in found.notes


def test_contacts_that_overlap_are_one_tie(tmp_path):
    path = tmp_path / "contacts.csv"
    path.write_text("t,i,j\n0,a,b\n0.5,b,a\n0.7,a,b\n9,b,c\n")
    network = pf.network(path, time="t", duration=1, people=PEOPLE)
    found = pf.simulate(SI, "abm", network=network, times=[5], runs=40_000, seed=1, **PER_TIE)
    assert has_mean(found["U"], 2 - np.exp(-1.7))


@pytest.mark.skipif(not DATA.exists(), reason="the public data are not here")
def test_the_sensors_of_a_workplace():
    path = DATA / "networks" / "workplace_tij.dat"
    rows = np.loadtxt(path)
    network = pf.network(path, time="t", duration=20)
    times = [0, rows[100, 0], rows[5_000, 0] + 19]
    found = pf.simulate(SI, "abm", network=network, times=times, seed=1, initial={"U": 1})
    assert found["ties"][0].values.tolist() == [
        ((time - 20 < rows[:, 0]) & (rows[:, 0] <= time)).sum() for time in times
    ]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pf.network(nx.Graph([(1, 2, {"s": 3, "e": 2})]), during=("s", "e")), "from 1 to 2 ends at 2, before"),
        (lambda: pf.network(nx.Graph([(1, 2, {"s": 3, "e": 4})]), during=("s", "end")), 'unknown.*"end"'),
        (lambda: pf.network(nx.Graph([(1, 2, {"t": "noon"})]), time="t", duration=1), "not a number"),
        (lambda: pf.network(nx.Graph([(1, 2, {"t": 1})]), time="t"), "go together"),
        (lambda: pf.network(waves={"soon": PATH}), "soon"),
        (lambda: pf.network(PATH, waves={0: PATH}), "not both"),
        (
            lambda: pf.simulate(pf.Model(extends=SI, layers=["home"]), "abm", network=IN_LAYERS),
            'unknown layer "school"',
        ),
        (lambda: pf.simulate(pf.Model(extends=SI, layers=["home"]), "abm", network=PATH), "no tie of this network"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(pf.ModelError, match=words):
        make()


@pytest.mark.slow
def test_the_two_stable_states_of_the_adaptive_sis_model():
    """Gross, D'Lima and Blasius (2006), with mean degree 20, r = 0.002, w = 0.3 and p = 0.008, in units of 1 / r.

    That is below their threshold of invasion, (w + r) / 20, and above that of persistence. The lasting state is
    where their moment closure, at rest, needs as many ties for each person as there are.
    """
    recovery, rewiring, infection, ties = 1, 150, 4, 10

    def ties_needed(users):
        mixed = recovery * users / infection
        spared = (recovery + rewiring) * (1 - users) / (2 * infection)
        return mixed + spared + infection * mixed * (mixed / (1 - users) + 1) / (2 * recovery)

    closure = optimize.brentq(lambda users: ties_needed(users) - ties, 0.95, 0.9999)

    def last(users, w):
        options = {"network": "random", "population": 2_000, "mean_degree": 2 * ties, "times": [10], **PER_TIE}
        parameters = {"beta": infection, "w": w}
        return pf.simulate(ADAPTIVE, "abm", parameters=parameters, initial={"U": users}, runs=4, seed=1, **options)["U"]

    assert not last(20, rewiring).any()
    np.testing.assert_allclose(last(1_960, rewiring) / 2_000, closure, atol=0.01)
    assert (last(20, 0) > 1_900).all()
