"""Rates that jump, bend or peak with the state or the time. Each right value is a closed form, or SciPy's."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import peerflow as pf
from tests.support import model_of

BOTH = ["ode", "dp5"]


def at_end(model, name, method="ode", **options):
    return pf.simulate(model, method, **options)[name].isel(time=-1).values


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1 / (1 + exp(200 - t)) - 1 / (1 + exp(214 - t))", 14),
        ("1 / (1 + exp(50 * (200 - t))) / (1 + exp(50 * (t - 200.5)))", 0.5),
        ("1 / (1 + (t / 214)^80) - 1 / (1 + (t / 200)^80)", 14 * (math.pi / 80) / math.sin(math.pi / 80)),
        ("exp(400 * t - t * t - 40000)", math.sqrt(math.pi)),
        ("1 / (t * t - 400 * t + 40001)^3", 3 * math.pi / 8),
    ],
)
@pytest.mark.parametrize("end", [365, 1e5])
def test_a_smooth_pulse_is_seen_by_a_model_at_rest(pulse, area, end):
    assert at_end(model_of({"X": 1}, f"-> X: {pulse}"), "X", end=end) == pytest.approx(1 + area, rel=1e-8)


@pytest.mark.parametrize(
    ("window", "area"),
    [
        ("where(50 < X < 55, 1, 0)", 5),
        ("(X - 52)^2 < 0.0001", 0.02),
        ("abs(X - 52) <= 0.25", 0.5),
        ("floor(X) == 61", 1),
        ("ceil(X / 2) == 31", 2),
        ("max(0, 1 - (X - 52)^2)", 4 / 3),
        ("max(0, 1 - abs(X - 52))", 1),
        ("sqrt(max(1 - (X - 52)^2, 0))", math.pi / 2),
        ("exp(-(X - 52)^2)", math.sqrt(math.pi)),
        ("1 / (1 + exp(9 * (50 - X))) - 1 / (1 + exp(9 * (55 - X)))", 5),
        ("2 * t < X + 50 < 2 * t + 1", 1),
        ("X > where(X > 52, 90, 50)", 12),
    ],
)
def test_a_window_in_the_state_is_seen(window, area):
    model = model_of({"X": 0, "Y": 1}, "-> X: 1", f"-> Y: {window}")
    assert at_end(model, "Y", end=100) == pytest.approx(1 + area, rel=1e-7)


@pytest.mark.parametrize("method", BOTH)
def test_a_peak_that_only_just_passes_a_threshold(method):
    model = model_of({"X": 0, "Y": 0}, "-> X: 10", "X -> : t", "-> Y: X > 50 - 0.5e-4")  # X = 50 - (t - 10)^2 / 2
    assert at_end(model, "Y", method, end=19.123) == pytest.approx(0.02, rel=1e-6)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("condition", ["50 < X < 50.001", "X == 50", "X >= 50", "floor(X) == 50"])
def test_an_event_is_not_stepped_over(method, condition):
    events = {"seen": {"when": condition, "set": {"moment": "t"}}}
    model = model_of({"X": 0}, "-> X: 1", parameters={"moment": 0}, events=events)
    assert at_end(model, "moment", method, end=97.3) == pytest.approx(50, rel=1e-10)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("rate", ["10 * (U > 0)", "where(U <= 0, 0, 10)", "where(U, 10, 0)", "10 * (not U == 0)"])
def test_clinics_keep_pace_with_arrivals_once_the_queue_is_empty(method, rate):
    model = model_of({"U": 100, "R": 0, "Idle": 0}, "-> U: 2", f"U -> R: {rate}", "-> Idle: U == 0")
    result = pf.simulate(model, method, end=20)
    assert np.allclose(result["U"], np.maximum(100 - 8 * result["time"], 0), rtol=0, atol=1e-9)
    assert (result["U"] >= 0).all()
    assert result["R"][-1] == pytest.approx(140, rel=1e-10)
    assert result["Idle"][-1] == pytest.approx(7.5 * 0.8, rel=1e-10)


def test_a_queue_forms_again_when_arrivals_pass_the_capacity():
    model = model_of({"U": 0, "R": 0}, "-> U: t", "U -> R: 10 * (U > 0)")
    result = pf.simulate(model, end=20)
    assert np.allclose(result["U"], np.maximum(result["time"] - 10, 0) ** 2 / 2, rtol=0, atol=1e-8)


def test_queues_in_groups_and_in_a_row_slide_together():
    model = model_of(
        {"U": [10, 20, 0], "T": 5, "R": 0},
        "-> U: come",
        "U -> T: 10 * (U > 0)",
        "T -> R: 6 * (T > 0)",
        parameters={"come": [2, 5, 7]},
        groups={"names": ["a", "b", "c"]},
    )
    result = pf.simulate(model, end=100).isel(time=-1)
    assert np.allclose(result["U"], 0, atol=1e-9)
    assert np.allclose(result["T"], [0, 0, 105], atol=1e-8)
    assert np.allclose(result["R"], [215, 525, 600], rtol=1e-10)


def test_patients_and_beds_that_both_start_at_none():
    model = model_of({"U": 0, "B": 0, "R": 0}, "-> U: 2", "-> B: 3", "U + B -> R: 10 * (U > 0 and B > 0)")
    result = pf.simulate(model, end=10).isel(time=-1)
    assert [result[name] for name in "UBR"] == pytest.approx([0, 10, 20], abs=1e-9)


@pytest.mark.parametrize("stages", [{}, {"U": 3}])
def test_a_shared_capacity_serves_all_who_come(stages):
    treat = "{0} -> R: where(U + A > 0, 10 * {0} / (U + A), 0)"
    model = model_of({"U": 30, "A": 5, "R": 0}, "-> U: 2", "-> A: 1", *map(treat.format, "UA"), stages=stages)
    result = pf.simulate(model, end=20)
    assert result["R"][-1] == pytest.approx(95, rel=1e-8)
    assert (result.to_array() >= 0).all()


POLICY = model_of(
    {"S": 0.9, "U": 0.1, "Days": 0},
    "S -> U: where(U < limit, 2, 1.2) * S * U",
    "U -> S: U",
    "-> Days: 100 * U >= 100 * limit",
    parameters={"limit": 0.3},
    removed=["Days"],
)


def days_in_force(limit, end):
    reached = math.log((0.5 / 0.1 - 1) / (0.5 / limit - 1))
    return (end - reached) * (2 - 1 / (1 - limit)) / 0.8


def test_a_policy_holds_use_at_its_threshold_in_a_sweep():
    limits = np.linspace(0.2, 0.45, 40)
    result = pf.sweep(POLICY, {"limit": limits}, end=50).isel(time=-1)
    assert np.allclose(result["U"], limits, rtol=1e-10)
    assert np.allclose(result["Days"], [days_in_force(each, 50) for each in limits], rtol=1e-8)


def test_a_threshold_on_all_groups_is_one_surface():
    result = pf.simulate(pf.split(POLICY, {"a": 1, "b": 3}), end=50).isel(time=-1).sum("group")
    assert result["U"] == pytest.approx(0.3, rel=1e-10)
    assert result["Days"] == pytest.approx(days_in_force(0.3, 50), rel=1e-8)


def test_a_solution_slides_along_a_threshold_that_moves():
    limit = {"times": [0, 20, 40], "values": [0.3, 0.4, 0.35], "between": "linear"}
    result = pf.simulate(POLICY, parameters={"limit": limit}, end=60).sel(time=slice(5, None))
    assert np.allclose(result["U"], result["limit"], rtol=1e-9)


@pytest.mark.slow
def test_a_threshold_that_is_crossed_ever_faster_is_followed_with_a_warning():
    model = model_of({"S": 0.9, "E": 0, "U": 0.1}, "S -> E: where(U < 0.2, 3, 1) * S * U", "E -> U: E", "U -> S: U")
    with pytest.warns(UserWarning, match="ever faster"):
        result = pf.simulate(model, end=100).isel(time=-1)
    assert result["U"] == pytest.approx(0.2, rel=1e-5)
    assert result["E"] == pytest.approx(0.2, rel=1e-2)


def test_a_stiff_model_slides_too():
    model = model_of(
        {"U": 100, "A": 0, "B": 0}, "-> U: 2", "U -> A: 10 * (U > 0)", "A -> B: 1e7 * A", "B -> A: 1e7 * B"
    )
    assert at_end(model, "B", end=20) == pytest.approx(70, rel=1e-8)


def test_a_fixed_step_that_may_miss_a_pulse_says_so():
    with pytest.warns(UserWarning, match="too sharply for this step"):
        pf.simulate(model_of({"X": 1}, "-> X: exp(-(100 * (t - 50.37))^2)"), "dp5", step=1)


def test_a_smooth_campaign_in_a_community_at_rest():
    def campaign(t):
        return 0.2 * (1 / (1 + math.exp(200 - t)) - 1 / (1 + math.exp(214 - t)))

    def slope(t, u):
        return 0.2 * (1 - u) * u - (0.1 + campaign(t)) * u

    text = "U -> S: (0.1 + 0.2 * (1 / (1 + exp(200 - t)) - 1 / (1 + exp(214 - t)))) * U"
    result = pf.simulate(model_of({"S": 0.5, "U": 0.5}, "S -> U: 0.2 * S * U", text), end=365, points=366)
    exact = solve_ivp(slope, (0, 365), [0.5], "DOP853", np.arange(366), rtol=1e-12, atol=0, max_step=0.5).y[0]
    assert np.allclose(result["U"], exact, rtol=1e-8, atol=0)
