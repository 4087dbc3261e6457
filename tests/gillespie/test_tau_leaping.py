"""Leaps where counts are large, against closed forms and against exact runs."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import peerflow as pf
from tests.support import are_alike, has_distribution, has_mean, has_variance, model_of, sis, slowed, states_of


def test_a_large_community_has_the_right_mean_and_spread():
    # The mean is the ODE's. The spread is that of the linear noise approximation.
    users = pf.simulate("suar-shares", "tau", population=100_000, times=[1, 20], runs=20_000, seed=1)["U"]
    assert users.sel(time=1).mean() == pytest.approx(26_987, rel=0.0005)
    assert users.sel(time=20).std() == pytest.approx(222, rel=0.02)


@pytest.mark.parametrize("people", [10**4, 10**7, 10**12])
def test_decay_is_binomial_at_any_size(people):
    model = model_of({"U": 1}, "U -> : k * U", parameters={"k": 1})
    chance = np.exp(-2)
    users = pf.simulate(model, "tau", population=people, times=[2], runs=500, seed=1)["U"]
    assert has_mean(users, people * chance)
    assert has_variance(users, people * chance * (1 - chance))


def test_arrivals_and_departures_in_balance_keep_a_poisson_spread():
    # The drift is 0 here, so a bound on the drift alone would allow any leap.
    model = model_of({"X": 5_000}, "-> X: 5000", "X -> : X")
    counts = pf.simulate(model, "tau", times=[20], runs=20_000, seed=1)["X"]
    assert has_mean(counts, 5_000)
    assert has_variance(counts, 5_000)


@pytest.mark.parametrize("rate", [1, 1.05])
def test_a_large_count_dies_out_at_the_right_time(rate):
    times = np.arange(8, 16, 0.25)
    model = model_of({"U": 1}, "U -> : k * U", parameters={"k": rate})
    users = pf.simulate(model, "tau", population=30_000, times=times, runs=10_000, seed=1)["U"]
    extinct = np.concatenate([[0], stats.binom.pmf(0, 30_000, np.exp(-times)), [1]])
    assert users.min() == 0
    assert has_distribution(np.bincount((users > 0).sum("time"), minlength=33), np.diff(extinct)) == (rate == 1)


@pytest.mark.parametrize("beta", [2, 2.1])
def test_one_user_among_a_million_dies_out_as_a_branching_process_does(beta):
    options = {"population": 10**6, "initial": {"U": 1}, "parameters": {"beta": beta}}
    users = pf.simulate(sis(), "tau", times=[5], runs=40_000, seed=1, **options)["U"]
    assert has_mean(users == 0, (np.exp(5) - 1) / (2 * np.exp(5) - 1)) == (beta == 2)  # Kendall (1948).


@pytest.mark.parametrize("people", [10**5, 10**8])
@pytest.mark.parametrize("error", [1, 1.001])
def test_a_strong_season_keeps_a_quick_count_poisson(people, error):
    # The count lags the season for good, so an error in following it never dies away.
    model = model_of({"X": 0}, "-> X: a * (1 + 0.9 * sin(3 * t))", "X -> : 8 * X", parameters={"a": 1})
    counts = pf.simulate(model, "tau", parameters={"a": 8 * people * error}, times=[2.6], runs=4_000, seed=1)["X"]
    mean = people * (1 + 0.9 * 8 * (8 * np.sin(7.8) - 3 * np.cos(7.8)) / 73)
    assert has_mean(counts, mean) == (error == 1)
    assert has_variance(counts, mean)


@pytest.mark.parametrize("rate", [3_000, 10_000, 30_000, 10**6])
def test_a_low_and_narrow_pulse_is_counted_in_full(rate):
    model = model_of({"X": 0}, "-> X: a * (1 + 0.12 * exp(-((t - 1.23) / 0.05)^2))", parameters={"a": 1})
    counts = pf.simulate(model, "tau", parameters={"a": rate}, times=[0.3, 1.1, 2.6], runs=10_000, seed=1)["X"]
    assert has_mean(counts.sel(time=2.6), rate * (2.6 + 0.12 * 0.05 * np.sqrt(np.pi)))


@pytest.mark.parametrize(
    ("start", "transitions", "slopes", "end"),
    [
        (
            {"X": 0.55, "Y": 0.45},
            ["-> X: X", "X -> Y: 2 * X * Y", "Y -> : Y"],
            lambda x, y: [x - 2 * x * y, 2 * x * y - y],
            60,
        ),
        ({"Y": 1}, ["-> Y: 1 + 0.5 * sin(20 * Y)"], lambda y: [1 + 0.5 * np.sin(20 * y)], 1),
    ],
    ids=["an oscillation", "a rate that curves"],
)
def test_errors_do_not_build_up_in_the_mean(start, transitions, slopes, end):
    # Leaps whose mean is of second order are off by more than one standard deviation in both.
    counts = pf.simulate(model_of(start, *transitions), "tau", population=10**7, times=[end], runs=400, seed=1)["Y"]
    path = solve_ivp(lambda _, state: slopes(*state), (0, end), list(start.values()), rtol=1e-10, atol=1e-12).y
    assert has_mean(counts, 10**7 * path[-1, -1])


AWKWARD = {
    "a small count drives a large one": model_of(
        {"Off": 1, "On": 1, "X": 1_000}, "-> X: 800 * On", "X -> : X", "Off -> On: Off", "On -> Off: On"
    ),
    "a large count drives a small one": model_of({"X": 3_000, "Y": 0}, "X -> : X", "-> Y: 0.004 * X", "Y -> : Y"),
    "a threshold": model_of({"X": 2_000}, "-> X: where(X < 2500, 2000, 300)", "X -> : 0.3 * X"),
    "stiff feedback": model_of({"X": 3_000}, "-> X: 2000", "X -> : 2000 * (X / 3000)^40"),
    "a difference of large counts": model_of(
        {"X": 5_000, "Y": 5_000}, "-> X: 1000", "X -> Y: 10 * max(X - Y, 0)", "Y -> : 0.2 * Y"
    ),
    "an oscillator": model_of({"X": 1_500, "Y": 1_000}, "X -> 2 X: 2 * X", "X -> Y: 0.002 * X * Y", "Y -> : 2 * Y"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_have_the_distribution_of_exact_runs(name):
    model = AWKWARD[name]
    options = {"times": [0.4, 2], "runs": 5_000}
    leaping = states_of(pf.simulate(model, "tau", seed=1, **options), model)
    assert are_alike(leaping, states_of(pf.simulate(model, "ssa", seed=2, **options), model))


def test_that_check_fails_with_a_rate_5_percent_off():
    model = AWKWARD["a large count drives a small one"]
    options = {"times": [0.4, 2], "runs": 5_000}
    leaping = states_of(pf.simulate(slowed(model), "tau", seed=1, **options), model)
    assert not are_alike(leaping, states_of(pf.simulate(model, "ssa", seed=2, **options), model))


def test_growth_past_what_can_be_counted_is_an_error():
    with pytest.raises(pf.ModelError, match="too large to count at time"):
        pf.simulate(model_of({"X": 10**15}, "X -> 2 X: X"), "tau", end=10, seed=1)
