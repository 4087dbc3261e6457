"""Thresholds in the state, for the methods that count whole people or approximate them."""

import numpy as np
import pytest

import peerflow as pf
from tests.support import METHODS, has_mean, has_variance, model_of, run


@pytest.mark.parametrize("condition", ["50000 < X < 50020", "X == 50000", "abs(X - 50000) < 3", "floor(X / 7) == 7000"])
def test_no_leap_passes_over_a_condition(condition):
    events = {"note": {"when": condition, "set": {"seen": 1}}}
    model = model_of({"X": 100_000}, "X -> : X", parameters={"seen": 0}, events=events)
    assert run(model, "tau", runs=50, times=[3])["seen"].all()


@pytest.mark.parametrize(
    ("window", "weight"),
    [
        ("50000 < X <= 50020", lambda x: (x > 50_000) & (x <= 50_020)),
        ("X == 50000", lambda x: x == 50_000),
        ("max(0, 1 - abs(X - 50000) / 10)", lambda x: np.maximum(0, 1 - abs(x - 50_000) / 10)),
        ("exp(-((X - 50000) / 9)^2)", lambda x: np.exp(-(((x - 50_000) / 9) ** 2))),
    ],
)
def test_no_leap_passes_over_a_window_in_a_rate(window, weight):
    model = model_of({"X": 100_000, "Y": 0}, "X -> : X", f"-> Y: 1e5 * ({window})")
    counts = np.arange(1, 100_001)
    assert has_mean(run(model, "tau", runs=400, times=[3])["Y"], (1e5 * weight(counts) / counts).sum())


def test_leaps_have_the_right_spread_at_a_jump_in_a_rate():
    model = model_of({"S": 0.7, "U": 0.3}, "S -> U: where(U < 0.3, 1.52, 1.35) * S * U", "U -> S: U")
    users = np.arange(2_500, 3_500)
    ratios = np.where(users < 3_000, 1.52, 1.35) * (1 - users / 10_000) * users / (users + 1)
    chances = np.exp(np.cumsum(np.log(ratios)))  # The stationary law of a birth-death chain, at one user more.
    mean = np.average(users + 1, weights=chances)
    found = run(model, "tau", runs=1_000, population=10_000, times=[5])["U"]
    assert has_mean(found, mean)
    assert has_variance(found, np.average((users + 1 - mean) ** 2, weights=chances))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("test", "holds"),
    [
        ("U + A > 0.3", False),
        ("U + A <= 0.3", True),
        ("U + A - 0.3 > 0", False),
        ("U + A == 0.3", True),
        ("1 - S > 0.3", False),
        ("(U + A) / (S + U + A) != 0.3", False),
        ("ceil(10 * (U + A)) == 3", True),
        ("U + A > 0.2999999", True),
    ],
)
def test_a_threshold_that_is_met_exactly_is_not_passed(method, test, holds):
    model = model_of(
        {"S": 0.7, "U": 0.1, "A": 0.2, "Count": 0},
        f"-> Count: {test}",
        removed=["Count"],
        parameters={"alarm": 0},
        definitions={"test": test},
        events={"ring": {"when": test, "set": {"alarm": 1}}},
    )
    result = run(model, method, population=100, times=[1]).squeeze()
    assert [bool(result[name]) for name in ("Count", "alarm", "test")] == [holds] * 3


@pytest.mark.parametrize("method", ["ssa", "exact"])
def test_nor_is_it_without_events(method):
    model = model_of({"S": 0.7, "U": 0.1, "A": 0.2}, "U -> S: where(U + A > 0.3, 0, 100 * U)", using=["U"])
    assert pf.extinction(model, method, population=100, end=1)["extinct"][-1] == pytest.approx(1)


def test_linear_noise_says_that_it_does_not_see_a_jump():
    model = model_of({"X": 0}, "-> X: where(X < 1000, 1000, 3000)")
    assert "discontinuous in the state" in pf.linear_noise(model, times=[0, 1.3]).notes
    before = pf.linear_noise(model, times=[0, 0.5])
    assert not before.notes
    assert before["sd"][-1].item() == pytest.approx(np.sqrt(500))


@pytest.mark.slow
def test_so_does_a_comparison_of_a_model_that_slides():
    model = model_of({"S": 0.9, "U": 0.1}, "S -> U: where(U < 0.3, 2, 1.2) * S * U", "U -> S: U", using=["U"])
    result = pf.compare(model, population=500, end=10, runs=2, seed=1)
    assert "discontinuous in the state" in result.notes
    assert "such a state is not listed" in pf.equilibria(model).notes
