"""Leaps among many groups. The bias of the mean stays below a tenth of one run's standard deviation."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.stats import binom

import peerflow as pf
from tests.support import Z, has_distribution, has_mean, has_variance, model_of, slow, slowed
from tests.towns import ring, ring_matrix, roads


def users_in(model, times, runs):
    return pf.simulate(model, "tau", times=times, runs=runs, seed=1)["U"].values


def is_unbiased(totals, exact):
    return bool((abs(totals.mean(axis=0) - exact) <= totals.std(axis=0) * (0.1 + Z / np.sqrt(len(totals)))).all())


@pytest.mark.slow
def test_a_city_leaps_while_its_villages_are_exact():
    """The model is linear, so each person is in each place with a probability that a matrix exponential gives."""
    moves = roads(60, 0.5) + roads(60, 2e-5).T
    model = model_of(
        {"U": 0, "U[0]": 100_000}, "U -> : 0.3 * U", groups={"town": {"names": range(60), "movement": moves}}
    )
    chances = expm(3 * (moves.toarray() - np.diag(moves.sum(axis=1) + 0.3)))[0]
    users = users_in(model, [3], 1500)[:, 0]
    assert (users != pf.simulate(model, "ssa", times=[3], seed=1)["U"].values[0])[0].any()
    assert is_unbiased(users[:, 0], 100_000 * chances[0])
    assert has_variance(users[:, 0], 100_000 * chances[0] * (1 - chances[0]))
    assert has_mean(users[:, 1:] == 0, (1 - chances[1]) ** 100_000)
    assert not is_unbiased(users_in(slowed(model), [3], 100)[:, 0, 0], 100_000 * chances[0])


@pytest.mark.parametrize(
    "start",
    [
        "S -> U: 2 * S * contacts(U)",
        "S -> U: 2 * (1 + 0.8 * sin(6 * t)) * S * contacts(U)",
        slow("S -> U: 2 * S * contacts(U) * where(U > 3e6, 1.5, 1)"),
    ],
)
def test_large_towns_follow_the_ode(start):
    town = {"names": range(40), "contact_matrix": ring_matrix(40, 0.8, 0.1), "movement": ring_matrix(40, 0, 0.3)}
    model = model_of({"S": 9e6, "U": 1e6 + 1e4 * np.arange(40)}, start, "U -> S: U", groups={"town": town})
    exact = pf.simulate(model, times=[1, 3])["U"].sum("town").values
    assert is_unbiased(users_in(model, [1, 3], 60 if "where" not in start else 30).sum(axis=2), exact)


def test_counts_that_fall_to_nothing_are_binomial():
    model = model_of({"U": 3000}, "U -> : U", groups={"names": range(200)})
    users = users_in(model, [7], 100).ravel()
    assert has_distribution(np.bincount(users, minlength=30), binom.pmf(range(30), 3000, np.exp(-7)))


def test_extinction_is_timed_at_its_transition():
    model = model_of({"U": 1000}, "U -> : U", groups={"names": range(40)}, using=["U"])
    times = pf.extinction(model, "tau", end=40, runs=500, seed=1)["extinction_time"].values
    assert has_mean(times, (1 / np.arange(1, 40_001)).sum())


def test_an_event_happens_when_its_condition_is_met():
    events = {"stop": {"when": "total(U) >= 1e6", "set": {"k": 0}}}
    model = model_of({"U": 100}, "-> U: k", parameters={"k": 1e4}, groups={"names": range(40)}, events=events)
    assert (users_in(model, [5], 5).sum(axis=2) == 1e6).all()


def test_small_towns_have_the_runs_of_ssa():
    model = ring(50, compartments={"S": 8, "U": 4})
    exact, leaping = (pf.simulate(model, method, end=50, runs=3, seed=1)["U"] for method in ("ssa", "tau"))
    np.testing.assert_array_equal(exact, leaping)


def test_flows_account_for_the_leaps_and_threads_change_nothing():
    model = ring(300, groups={"town": {"names": range(300), "influence": sparse.eye_array(300)}})
    result = pf.simulate(model, "tau", end=20, points=3, runs=3, seed=1, flows=True, threads=2)
    flow = result["flow"]
    np.testing.assert_array_equal(result["U"], 60 + flow.sel(transition="start") - flow.sel(transition="stop"))
    np.testing.assert_array_equal(
        result["U"], pf.simulate(model, "tau", end=20, points=3, runs=3, seed=1, threads=1)["U"]
    )
