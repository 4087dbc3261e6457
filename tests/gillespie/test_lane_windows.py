"""Rates in time, in lanes. Arrivals at a rate f(t) are Poisson, with the integral of f as their mean."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import peerflow as pf
from tests.support import has_distribution, has_mean, model_of, slowed

RAMP = {"times": [0, 1, 3], "values": [2, 30, 5], "between": "linear"}
RATES = {
    "20 * (1 + sin(7 * t))": lambda t: 20 * (1 + np.sin(7 * t)),
    "30 * cos(2 * t) ^ 2": lambda t: 30 * np.cos(2 * t) ** 2,
    "1e-9 * exp(8 * t)": lambda t: 1e-9 * np.exp(8 * t),
    "900 * exp(-((t - 2) / 0.02) ^ 2)": lambda t: 900 * np.exp(-(((t - 2) / 0.02) ** 2)),
    "9 * (t * t - 2 * t + 1.5) / (t * t - 2 * t + 1.1)": lambda t: 9 * ((t - 1) ** 2 + 0.5) / ((t - 1) ** 2 + 0.1),
    "min(1 / (t - 1) ^ 2, 40)": lambda t: 1 / max((t - 1) ** 2, 1 / 40),
    "ramp": lambda t: np.interp(t, RAMP["times"], RAMP["values"]),
}


def arrivals(rate, **keys):
    return model_of({"U": 0}, f" -> U: {rate}", parameters={"ramp": RAMP, "k": 1}, **keys)


def counts_of(model, runs=6_000, **options):
    return pf.simulate(model, "ssa", times=[3], runs=runs, seed=1, **options)["U"].values.ravel()


@pytest.mark.parametrize("rate", RATES)
def test_arrivals_follow_their_rate(rate):
    mean = integrate.quad(RATES[rate], 0, 3, points=[1, 2], limit=200)[0]
    counts = counts_of(arrivals(rate))
    assert has_distribution(np.bincount(counts, minlength=300), stats.poisson.pmf(np.arange(300), mean))
    assert not has_mean(counts_of(slowed(arrivals(rate))), mean)


def test_an_event_can_move_the_switches_of_some_runs_alone():
    """The first arrival, at rate 1, ends a pulse before it begins at t = 2. It holds 50 arrivals otherwise."""
    model = model_of(
        {"U": 0, "V": 0},
        " -> U: 500 * (t > k) * (t < k + 0.1)",
        " -> V: 1",
        parameters={"k": 2},
        events={"postpone": {"when": "V > 0 and t < 2", "set": {"k": 9}}},
    )
    assert has_mean(counts_of(model), 50 * np.exp(-2))


def test_each_case_of_a_sweep_has_its_own_switches():
    swept = pf.sweep(arrivals("50 * (t > k)"), {"k": [0.5, 1, 2.5]}, "ssa", times=[3], runs=2_000, seed=1)
    for start in swept["k"].values:
        assert has_mean(swept["U"].sel(k=start), 50 * (3 - start))


@pytest.mark.parametrize("keys", [{}, {"stages": {"U": 2}}, {"groups": {"names": [f"g{n}" for n in range(22)]}}])
def test_a_run_is_the_same_in_any_lane_and_at_any_output_times(keys):
    model = model_of(
        {"S": 0.8, "U": 0.2},
        "S -> U: (2 + 1.9 * sin(5 * t)) * S * contacts(U)",
        "U -> S: quit * U",
        parameters={"quit": 1},
        using=["U"],
        events={"a": {"at": 1.1, "set": {"quit": 2}}},
        **keys,
    )
    options = {"population": 220, "seed": 3, "threads": 1}
    many = pf.simulate(model, "ssa", times=np.arange(17) / 4, runs=80, **options)
    few = pf.simulate(model, "ssa", times=[1, 2.5], runs=2, **options)
    xr.testing.assert_equal(few, many.isel(run=[0, 1]).sel(time=[1, 2.5]))


@pytest.mark.parametrize("runs", [1, 40])
@pytest.mark.parametrize("rate", ["2.9 - t", "0.9999 + sin(2 * t)", "where(t > 1, t - 1.0001, 1)", "sqrt(2 - t)"])
def test_a_rate_that_is_bad_for_a_while_is_named(rate, runs):
    with pytest.raises(pf.ModelError, match="t0"):
        counts_of(arrivals(f"0.01 * ({rate})"), runs, threads=1)


def test_but_not_if_that_is_after_the_end():
    assert has_mean(counts_of(arrivals("3.001 - t")), 3 * 3.001 - 4.5)
