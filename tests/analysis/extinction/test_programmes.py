"""Rules that change, in the analyses that are not simulation: against closed forms, and against runs."""

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import peerflow as pf
from tests.inference.cases import MIXED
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
    assert "keep changing" in found.attrs["notes"]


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


@pytest.mark.parametrize("event", [{"at": 1, "set": {"k": "U"}}, {"when": "U < 2", "set": {"k": 2}}])
def test_events_that_owe_something_to_chance_are_refused(event):
    model = pf.Model(extends=DECAY, events={"e": event})
    for call in (
        lambda: pf.extinction(model, "exact"),
        lambda: pf.scenarios(model, {"a": {}}, "exact"),
        lambda: pf.linear_noise(model),
    ):
        with pytest.raises(pf.ModelError, match="state-dependent events"):
            call()


def test_an_event_that_moves_people_against_its_closed_form():
    """Of n users, 0.3 n leave, rounded at random. Each who is left takes an exponential time to stop."""
    model = pf.Model(extends=DECAY, events={"drive": {"at": 1, "move": {"from": "U", "to": "R", "share": 0.3}}})
    before = stats.binom.pmf(np.arange(5), 4, np.exp(-1))
    left = 0.7 * np.arange(5)
    after = np.maximum(1 - abs(left[:, None] - np.arange(5)), 0).T @ before
    early = integrate.quad(lambda t: 1 - (1 - np.exp(-t)) ** 4, 0, 1)[0]
    found = pf.extinction(model, "exact", times=[0, 1, 2])
    np.testing.assert_allclose(found["extinct"], [0, after[0], after @ (1 - np.exp(-1)) ** np.arange(5)], atol=1e-10)
    assert found["mean_time"] == pytest.approx(early + after @ np.cumsum([0, 1, 1 / 2, 1 / 3, 1 / 4]), rel=1e-9)
    everybody = pf.Model(extends=DECAY, events={"ban": {"at": 0.5, "move": {"from": "U", "to": "R", "share": 1}}})
    assert pf.extinction(everybody, "exact", end=0.1)["median_time"] == 0.5


MOVING = pf.Model(
    groups={"names": ["young", "old"]},
    compartments={"S": [3, 2], "U": [2, 1], "R": 0},
    parameters={"beta": 3, "share": 0.4},
    stages={"U": 2},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U", "leave": "R -> : R"},
    events={
        "drive": {"at": [0, 0.7], "set": {"U": "U * (1 - share)", "R": "R + U * share", "share": "share / 2"}},
        "arrive": {"at": [0.7, 1.5], "set": {"U[old]": "U[old] + 0.5"}},
    },
    using=["U"],
)


@pytest.mark.slow
def test_events_that_move_people_with_groups_stages_and_arrivals_agree_with_runs():
    runs = 200_000
    exact = pf.extinction(MOVING, "exact", times=[0, 0.7, 1, 2])
    random = pf.extinction(MOVING, "ssa", times=[0, 0.7, 1, 2], runs=runs, seed=1)
    assert (abs(random["extinct"] - exact["extinct"]) <= Z * np.sqrt(exact["extinct"] / runs)).all()
    assert exact["extinct"][1] < exact["extinct"][2] < 0.5


def test_linear_noise_through_an_event_that_moves_people():
    """The users are binomial until the event, which scales their spread; after it, each stays with chance 1 / e."""
    drive = {"at": 1, "move": {"from": "U", "to": "R", "share": 0.3}}
    model = pf.Model(extends=DECAY, compartments={"U": 10_000}, events={"drive": drive})
    stays = np.exp(-1)
    moved = 0.7**2 * 10_000 * stays * (1 - stays)
    later = moved * stays**2 + 0.7 * 10_000 * stays * stays * (1 - stays)
    found = pf.linear_noise(model, times=[0, 1, 2])
    np.testing.assert_allclose(found["users_sd"] ** 2, [0, moved, later], rtol=1e-5)
    assert not found.attrs["notes"]
    capped = pf.Model(extends=model, events={"drive": {"at": 1, "set": {"U": "min(U, 3680)"}}})
    assert "kink" in pf.linear_noise(capped, end=2).notes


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
    with pytest.raises(pf.ModelError, match="cannot be held constant"):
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
