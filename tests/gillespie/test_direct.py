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
@pytest.mark.parametrize("amount", [31, 33])
def test_a_run_is_the_same_whether_or_not_its_events_fit_in_words(runs, amount):
    transitions = f"A -> {amount} L: A", f"{amount} L -> B + 2 E: 0.01 * L", "B + E -> A: B * E"
    compartments = dict.fromkeys("ABCDEFGHIJKL", 3)
    small, large = (
        pf.simulate(model_of(compartments | more, *transitions), "ssa", end=9, flows=True, runs=runs, seed=1)
        for more in ({}, {"M": 0})
    )
    assert small.equals(large.drop_vars("M"))
    assert small["flow"][:, -1].min() > 0


@pytest.mark.parametrize("method", RANDOM)
def test_a_rate_that_rounding_puts_below_0_is_0(method):
    model = model_of({"X": 1, "Y": 0}, "-> Y: 0.3 - 3 * 0.1", "X -> : X")
    result = pf.simulate(model, method, times=[1, 1e30], runs=5_000, seed=1)
    assert not result["Y"].any()
    assert has_mean(result["X"][:, 0], np.exp(-1))


def in_a_ring(groups, rate):
    matrix = sum(np.roll(np.eye(groups), shift, axis=1) * weight for shift, weight in ((0, 0.7), (1, 0.1), (-2, 0.3)))
    return pf.Model(
        groups={"names": [f"g{each}" for each in range(groups)], "influence": matrix.tolist()},
        compartments={"S": 7, "U": [3] * 2 + [0] * (groups - 2), "R": 0},
        transitions={"start": f"S -> U: {rate}", "age": "U -> U[next]: 0.3 * U", "stop": "U -> R: U"},
    )


@pytest.mark.parametrize("runs", [2, 200])
def test_a_large_product_kept_up_to_date_gives_the_runs_of_one_multiplied_out(runs):
    """A log takes the other kernel. Any rounding error left where nobody uses would start use again by t = 1e30."""
    options = {"times": [1, 3, 9, 1e30], "runs": runs, "seed": 1, "threads": 1}
    model = in_a_ring(30, "0.3 * S * contacts(U / 3) + 0.1 * S * contacts(U)")
    kept, afresh = (pf.simulate(model, "ssa", log=log, **options) for log in (False, True))
    assert kept["S"].equals(afresh["S"])
    assert 0 < kept["S"][:, -1].sum() < 7 * 29 * runs


@pytest.mark.parametrize("runs", [1, 100])
def test_a_negative_parameter_is_caught_in_a_rate_without_a_difference(runs):
    model = model_of({"X": 5}, "-> X: 2", "X -> : k * X", parameters={"k": 1})
    with pytest.raises(pf.ModelError, match=r"-0\.5"):
        pf.sweep(model, {"k": [1, -0.1]}, "ssa", end=1, runs=runs, seed=1)
