"""The action and the mean time at any size, against closed forms and the master equation."""

import math

import numpy as np
import pytest

import peerflow as pf
from peerflow.analysis.extinction import mean_times, minimum_action
from tests.support import model_of, sis

HALF = pf.Model(extends=sis(), compartments={"S": 0.5, "U": 0.5})
SIS_ACTION = math.log(2) - 1 / 2
SIRS = model_of({"S": 0.4, "I": 0.3, "R": 0.3}, "S -> I: 3 * S * I", "I -> R: I", "R -> S: R", using=["I"])
TWO_FATES = {"pi1": 4, "pi2": 8, "pi3": 8, "pi4": 2, "pi5": 8}
TWO_GROUPS = model_of(
    {"S": [0.7, 0.1], "U": 0.1},
    "S -> U: beta * S * total(U)",
    "U -> S: U",
    groups={"names": ["a", "b"]},
    parameters={"beta": [1, 6]},
    using=["U"],
)
IN_PEOPLE = model_of({"S": 60, "U": 40, "D": 0}, "S -> U + D: 0.02 * S * U", "U -> S: U", using=["U"], removed=["D"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "action"),
    [
        (HALF, SIS_ACTION),
        (IN_PEOPLE, SIS_ACTION),
        (pf.Model(extends=HALF, stages={"U": 3}), SIS_ACTION),  # Ball, Britton and Neal (2016).
        (TWO_GROUPS, 0.11653478),  # Clancy (2018).
        (model_of({"U": 1}, "-> U: 3 * U", "U ->: U + U^2", using=["U"]), 2 - math.log(3)),
    ],
    ids=["sis", "in people", "stages", "groups", "births"],
)
def test_known_actions(model, action):
    found = pf.extinction(model, "wkb")
    assert found["action"] == pytest.approx(action, abs=5e-8)
    assert found["action_error"] < 1e-6 * action
    assert not found["path"].sel(compartment="U")[-1].any()


def test_with_two_fates_the_path_leads_over_the_saddle(tmp_path):
    from scipy.integrate import quad

    model = model_of({"S": 0.3, "U": 0.7}, "S -> U: 5 * S * U^2", "U -> S: U", using=["U"])
    saddle, usual = (1 + np.array([-1, 1]) / math.sqrt(5)) / 2
    found = pf.extinction(model, "wkb", population=10)
    assert found["action"] == pytest.approx(quad(lambda u: math.log(5 * u * (1 - u)), saddle, usual)[0], rel=1e-6)
    assert found["saddle"][1] == pytest.approx(10 * saddle)
    np.testing.assert_allclose(found["path"][:, 1], np.linspace(10 * usual, 0, found.sizes["step"]), atol=1e-3)
    for name in ("a.html", "a.csv", "a.nc"):
        pf.save(found, tmp_path / name)
    assert pf.rerun(tmp_path / "a.nc").equals(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sizes"),
    [(SIRS, [120, 160, 200, 240]), pytest.param("suar-shares", [60, 70, 80, 90], marks=pytest.mark.slow)],
)
def test_the_action_is_the_slope_of_exact_times(model, sizes):
    sizes = np.array(sizes)
    times = [pf.extinction(model, "exact", population=size, end=1)["mean_time"] for size in sizes]
    terms = np.column_stack([sizes, np.ones(4), 1 / sizes])
    slope = np.linalg.lstsq(terms, np.log(times * np.sqrt(sizes)), rcond=None)[0][0]
    assert pf.extinction(model, "wkb")["action"] == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (model_of({"S": 1, "U": 1}, "S -> U: S * (U + 0.1)", "U -> S: U", using=["U"]), "no drug-free state"),
        (model_of({"S": 1, "U": 1}, "S -> U: S * U * (1 + (U > 1))", "U -> S: U", using=["U"]), "is discontinuous"),
        (pf.Model(extends=HALF, transitions={"in": "-> S: S", "out": "S ->: S"}), "size may drift"),
    ],
)
def test_where_there_is_no_action_it_says_why(model, reason, tmp_path):
    found = pf.extinction(model, "wkb")
    assert np.isnan(found["action"])
    assert reason in found.attrs["notes"]
    pf.save(found, tmp_path / "a.html")


def test_a_search_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(minimum_action, "_MOST_ITERATIONS", 1)
    found = pf.extinction(SIRS, "wkb")
    assert np.isnan(found["action"])
    assert "did not converge" in found.attrs["notes"]


def test_where_use_ends_in_the_ode_the_action_is_0():
    assert pf.extinction(HALF, "wkb", parameters={"beta": 0.5})["action"] == 0


@pytest.mark.slow
def test_known_mean_times_from_50_people_to_5000(tmp_path):
    found = pf.persistence(HALF, [50, 200, 500, 5_000], horizon=1e6)
    known = np.array([4.08712535, 16.33534816, 41.29560895, 418.26476365])
    np.testing.assert_allclose(found["log10_mean_time"], known, atol=1e-3)
    assert found["log10_mean_time_lower"][-1] < known[-1] < found["log10_mean_time_upper"][-1]
    assert found["found_by"].values.tolist() == ["exact", "exact", "exact", "wkb"]
    size = int(found["critical_population"])
    below, at = (pf.extinction(HALF, "exact", population=own, end=1)["mean_time"] for own in (size - 1, size))
    assert below <= 1e6 < at
    for name in ("a.html", "a.csv", "a.nc"):
        pf.save(found, tmp_path / name)
    assert pf.rerun(tmp_path / "a.nc").equals(found)


@pytest.mark.slow
def test_without_the_exact_method_the_others_come_within_a_tenth(monkeypatch):
    sizes = [20, 70, 5_000]
    exact = pf.persistence(HALF, sizes, horizon=1e3)
    monkeypatch.setattr(mean_times, "_MOST_STATES", {1: 5})
    found = pf.persistence(HALF, sizes, horizon=1e3, seed=1)
    assert found["found_by"].values.tolist() == ["ssa", "splitting", "wkb"]
    np.testing.assert_allclose(found["log10_mean_time"], exact["log10_mean_time"], atol=0.1)
    assert abs(found["critical_population"] - exact["critical_population"]) <= 2


@pytest.mark.slow
def test_below_the_threshold_a_million_people_are_simulated():
    decay = model_of({"U": 1, "R": 0}, "U -> R: U", using=["U"])
    found = pf.persistence(decay, [10, 10**6], horizon=1e4, seed=1)
    np.testing.assert_allclose(10 ** found["log10_mean_time"], [2.9289682, 14.392727], rtol=0.02)
    assert np.isnan(found["critical_population"])
    assert "outlasts the horizon at no size" in found.attrs["notes"]


@pytest.mark.slow
def test_on_a_network_it_simulates(command):
    found = pf.persistence(HALF, [10, 16], network="random", mean_degree=4, seed=1)
    plain = pf.extinction(HALF, "abm", population=16, network="random", mean_degree=4, end=1e4, seed=1)
    assert found["found_by"].values.tolist() == ["abm", "abm"]
    assert found["log10_mean_time"][1] == pytest.approx(np.log10(plain["mean_time"]))
    assert pf.rerun(found).equals(found)
    assert "Master equation" in command("persistence suar-shares --populations 10,20").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"populations": 50}, "a list of sizes"),
        ({"populations": [2.5]}, "populations must be a whole number"),
        ({"population": 50}, "Give the sizes in populations"),
        ({"horizon": 0}, "horizon"),
        ({"network": "karate"}, "the network has 34 nodes"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.persistence(HALF, **options)


def test_with_many_groups_a_small_community_does_not_wait_for_an_action(monkeypatch):
    monkeypatch.setattr(
        "peerflow.analysis.extinction.mean_times.extinction_path", lambda _: pytest.fail("it was sought")
    )
    grouped = pf.split(sis(), dict.fromkeys(map(str, range(20)), 1))
    start = {"S": [1] * 19 + [0], "U": [0] * 19 + [1]}
    result = pf.persistence(pf.Model(extends=grouped, compartments=start, parameters={"beta": 0.05}), [20], seed=1)
    assert result["found_by"].item() == "ssa"


def test_it_has_the_notes_on_a_network_that_other_analyses_have():
    options = {"network": "random", "mean_degree": 4, "runs": 20, "seed": 1}
    unmixed = pf.Model(extends=sis(), transitions={"t0": "S -> U: beta * S * U"})
    assert "No rate uses contacts" in pf.persistence(unmixed, [10], **options).attrs["notes"]
    with_rules = pf.Model(extends=sis(), ties={"lapse": {"drop": ["S", "U"], "rate": 0.1}})
    assert "no ties to change" not in pf.persistence(with_rules, [10], **options).attrs["notes"]
    assert "no ties to change" in pf.persistence(with_rules, [10]).attrs["notes"]
