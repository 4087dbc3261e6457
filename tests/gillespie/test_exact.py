import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import peerflow as pf
from tests.support import CHANCE, RANDOM, has_distribution, has_mean, model_of, sis


def sis_distribution(people, users, time):
    """Solve the master equation of `sis`."""
    counts = np.arange(people + 1)
    generator = np.diag(2 * counts[:-1] * (people - counts[:-1]) / people, 1) + np.diag(counts[1:], -1)
    return expm((generator - np.diag(generator.sum(axis=1))) * time)[users]


@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("beta", [2, 2.1])
def test_the_distribution_is_that_of_the_master_equation(method, beta):
    result = pf.simulate(sis(), method, population=30, times=[3], runs=30_000, seed=1, parameters={"beta": beta})
    seen = np.bincount(result["U"].values.ravel(), minlength=31)
    assert has_distribution(seen, sis_distribution(30, 3, 3)) == (beta == 2)


@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("rate", [1, 1.05])
def test_waiting_times_are_exponential(method, rate):
    times = np.linspace(0, 5, 51)
    model = model_of({"U": 1}, "U -> : k * U", parameters={"k": rate})
    stays = pf.simulate(model, method, times=times, runs=50_000, seed=1)["U"].sum("time")
    chances = np.diff(stats.expon.cdf([*times, np.inf]))
    assert has_distribution(np.bincount(stays, minlength=52)[1:], chances) == (rate == 1)


def test_neighbouring_runs_and_seeds_are_unrelated():
    first, second = (
        pf.simulate(sis(), "ssa", population=50, times=[1], runs=20_000, seed=seed)["U"].values.ravel()
        for seed in (1, 2)
    )
    for left, right in ((first[1:], first[:-1]), (first, second), (first[1:], second[:-1]), (first[8:], first[:-8])):
        assert stats.pearsonr(left, right).pvalue > CHANCE


@pytest.mark.parametrize("name", ["suar-drift", "suar-age"])
def test_a_run_is_the_same_alone_and_in_lockstep(name):
    alone, together = (
        pf.simulate(name, "ssa", population=170, end=3, flows=True, runs=runs, seed=1, threads=1) for runs in (2, 100)
    )
    assert alone.equals(together.isel(run=slice(2)))


@pytest.mark.parametrize("runs", [1, 100])
def test_a_run_is_the_same_whether_or_not_its_events_fit_in_a_word(runs):
    transitions = "A -> 127 G: A", "127 G -> B + 2 C: 0.01 * G", "B + C -> A: B * C"
    compartments = dict.fromkeys("ABCDEFG", 3)
    small, large = (
        pf.simulate(model_of(compartments | more, *transitions), "ssa", end=9, flows=True, runs=runs, seed=1)
        for more in ({}, {"H": 0})
    )
    assert small.equals(large.drop_vars("H"))
    assert small["flow"][:, -1].min() > 0


@pytest.mark.parametrize("method", RANDOM)
def test_a_rate_that_rounding_puts_below_0_is_0(method):
    model = model_of({"X": 1, "Y": 0}, "-> Y: 0.3 - 3 * 0.1", "X -> : X")
    result = pf.simulate(model, method, times=[1, 1e30], runs=5_000, seed=1)
    assert not result["Y"].any()
    assert has_mean(result["X"][:, 0], np.exp(-1))
