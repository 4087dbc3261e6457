"""Rules that change, in the analyses that are not simulation: against closed forms, and against runs."""

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, optimize

import peerflow as pf
from tests.analysis.inference.cases import MIXED
from tests.support import Z, model_of, sis

FALL = {"events": {"fall": {"at": 5, "set": {"beta": 1}}}}
DECAY = model_of({"U": 4, "R": 0}, "U -> R: k * U", parameters={"k": 1}, using=["U"])
HAZARDS = {
    "an event": (
        {"events": {"e": {"at": [1, 7], "set": {"k": "2 * k"}}}},
        lambda t: t + max(t - 1, 0) + 2 * max(t - 7, 0),
    ),
    "a table": (
        {"parameters": {"k": {"times": [0, 2], "values": [0, 1], "between": "linear"}}},
        lambda t: t**2 / 4 if t < 2 else t - 1,
    ),
    "a held table": (
        {"parameters": {"k": {"times": [0, 9], "values": [0.01, 3]}}},
        lambda t: 0.01 * t + 2.99 * max(t - 9, 0),
    ),
    "the time": ({"transitions": {"t0": "U -> R: 8 * t * U"}}, lambda t: 4 * t**2),
}


def test_the_known_chance_with_a_fall_in_the_rate():
    found = pf.extinction(pf.Model(extends=sis(), **FALL), "exact", population=60, end=10)
    assert found["extinct"][-1] == pytest.approx(0.09838166158, abs=1e-10)
    both = pf.scenarios(sis(), {"fall": FALL}, "exact", population=60, end=10)
    np.testing.assert_allclose(both["extinct"][:, -1], [0.02598672215, 0.09838166158], atol=1e-10)
    assert pf.rerun(both).equals(both)


@pytest.mark.parametrize(("keys", "hazard"), HAZARDS.values(), ids=HAZARDS)
def test_people_who_stop_on_their_own(keys, hazard):
    def extinct(time):
        return (1 - np.exp(-hazard(time))) ** 4

    model = pf.Model(extends=DECAY, **keys)
    found = pf.extinction(model, "exact", end=3, points=7)
    np.testing.assert_allclose(found["extinct"], [*map(extinct, found["time"].values)], rtol=1e-7, atol=1e-14)
    assert found["mean_time"] == pytest.approx(integrate.quad(lambda t: 1 - extinct(t), 0, 40, points=[1, 2, 7, 9])[0])
    assert found["median_time"] == pytest.approx(optimize.brentq(lambda t: extinct(t) - 0.5, 0, 40))
    spread = pf.linear_noise(model, end=3, points=7)["sd"].sel(compartment="U")
    staying = np.exp([-hazard(time) for time in found["time"].values])
    np.testing.assert_allclose(spread**2, 4 * staying * (1 - staying), atol=1e-6)


def test_a_change_long_after_the_end_counts_in_the_mean():
    model = pf.Model(extends=DECAY, parameters={"k": {"times": [0, 1024], "values": [0, 1]}})
    assert pf.extinction(model, "exact", end=1)["mean_time"] == pytest.approx(1024 + 25 / 12)


def test_rules_that_never_stop_changing_give_no_mean():
    found = pf.extinction(
        pf.Model(extends=DECAY, transitions={"t0": "U -> R: (1 + sin(t)) * U"}), "exact", end=2, points=2
    )
    assert found["extinct"][-1] == pytest.approx((1 - np.exp(np.cos(2) - 3)) ** 4)
    assert np.isnan(found["mean_time"])
    assert "do not stop changing" in found.attrs["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MIXED,
        model_of(
            {"U": 3, "D": 0},
            "-> U: b",
            "U -> D: U",
            parameters={"b": {"times": [0, 1], "values": [2, 0.3]}},
            using=["U"],
            removed=["D"],
        ),
    ],
    ids=["groups, stages and births", "arrivals and a tally"],
)
def test_the_exact_method_is_the_mean_of_runs(model):
    case = {"variants": {"same": {}}, "end": 3, "points": 3}
    exact = pf.scenarios(model, method="exact", **case)
    runs = pf.scenarios(model, method="ssa", runs=20_000, seed=1, **case)
    for name in ("mean", "flow", "prevalence", "extinct"):
        assert (
            abs(exact[name] - runs[name]) <= Z * (runs[f"{name}_upper"] - runs[f"{name}_lower"]) / 3.92 + 1e-9
        ).all()
    ending = pf.extinction(model, "exact", end=3, points=3)
    np.testing.assert_allclose(ending["extinct"], exact["extinct"][0], atol=1e-8)
    times = pf.extinction(model, end=500, runs=20_000, seed=1)["extinction_time"]
    assert abs(ending["mean_time"] - times.mean()) < Z * times.std() / np.sqrt(20_000)


@pytest.mark.parametrize(
    "event", [{"at": 1, "move": {"from": "U", "to": "R", "share": 0.5}}, {"when": "U < 2", "set": {"k": 2}}]
)
def test_events_that_owe_something_to_chance_are_refused(event):
    model = pf.Model(extends=DECAY, events={"e": event})
    for call in (
        lambda: pf.extinction(model, "exact"),
        lambda: pf.scenarios(model, {"a": {}}, "exact"),
        lambda: pf.linear_noise(model),
    ):
        with pytest.raises(pf.ModelError, match="reads the state or moves people"):
            call()


def test_at_holds_events_tables_and_the_time_still():
    model = pf.Model(
        extends=sis(),
        parameters={"quit": {"times": [0, 10], "values": [1, 3], "between": "linear"}},
        definitions={"fade": "1 + t"},
        transitions={"t0": "S -> U: beta * fade * S * contacts(U)"},
        events=FALL["events"] | {"drive": {"when": "U > 0.9", "move": {"from": "U", "to": "S", "share": 0.5}}},
        stages={"U": 2},
    )
    assert [pf.r0(model, at=time) for time in (0, 4, 5)] == pytest.approx([2, 10 / 1.8, 3])
    assert pf.equilibria(model, at=5)["U"][-1] == pytest.approx(2 / 3)
    assert pf.bifurcation(model, "beta", (0.1, 1), at=5)["critical_value"].item() == pytest.approx(1 / 3)
    plain = pf.quasi_stationary(
        pf.Model(extends=sis(), stages={"U": 2}), population=12, parameters={"beta": 6, "quit": 2}
    )
    held = pf.quasi_stationary(model, population=12, at=5)
    assert held["mean_time"] == pytest.approx(plain["mean_time"])
    assert pf.rerun(held).equals(held)
    with pytest.raises(pf.ModelError, match="give at"):
        pf.r0(model)
    with pytest.raises(pf.ModelError, match="cannot be held still"):
        pf.r0(pf.Model(extends=sis(), events={"e": {"when": "U > 0.3", "set": {"beta": 1}}}), at=1)


def test_an_outbreak_takes_stages_and_a_network_with_states():
    staged = pf.outbreak(pf.Model(extends=sis(), stages={"U": 2}), population=10_000, runs=4_000, seed=1)
    chance = (np.sqrt(5) - 1) / 2  # One less the root of q = (1 + (1 - q))^-2.
    assert staged["branching"].item() == pytest.approx(chance)
    assert abs(staged["chance"].item() - chance) < Z * 0.5 / np.sqrt(4_000)
    graph = nx.karate_club_graph()
    plain = pf.outbreak(sis(), "abm", network=graph, runs=300, seed=1)
    nx.set_node_attributes(graph, {node: "SU"[node % 2] for node in graph}, "state")
    found = pf.outbreak(sis(), "abm", network=graph, runs=300, seed=1)
    assert found["chance"].equals(plain["chance"])
    assert "states on the nodes are not used" in found.attrs["notes"]
    assert pf.rerun(found).equals(found)
