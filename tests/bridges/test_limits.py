"""`linear_noise` and `converge`."""

import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_steady_model, horizon
from tests.support import RANDOM, has_variance, model_of, sis, states_of


@every_steady_model
def test_linear_noise_has_the_spread_of_exact_runs(model):
    options = {"population": 3400, "times": [horizon(model) / 4]}
    sd = pf.linear_noise(model, **options)["sd"].values.ravel()
    runs = states_of(pf.simulate(model, "ssa", runs=10_000, seed=1, **options), model)[:, 0]
    wide = sd > 3
    assert all(has_variance(each, exact**2) for each, exact in zip(runs.T[wide], sd[wide], strict=True))
    assert not all(has_variance(each, (1.05 * exact) ** 2) for each, exact in zip(runs.T[wide], sd[wide], strict=True))


@pytest.mark.parametrize("rate", [1, 1e7])
def test_linear_noise_is_exact_for_linear_rates_even_if_stiff(rate):
    model = model_of({"U": 40, "X": 0}, "U -> : U", "-> X: 30 * k", "X -> : k * X", parameters={"k": 1}, using=["U"])
    result = pf.linear_noise(model, end=4, points=5, parameters={"k": rate})
    left = np.exp(-result["time"].values)
    assert result["users_sd"].values == pytest.approx(np.sqrt(40 * left * (1 - left)), rel=1e-6)
    assert result["sd"].sel(compartment="X").values == pytest.approx(np.sqrt(30 * (1 - left**rate)), rel=1e-6)
    assert "can then die out" in result.notes


@pytest.mark.parametrize("factor", ["t > 0", "sin(t) > 0", "(t >= 0.5) + (t <= 0.5)"])
def test_linear_noise_passes_switches_that_are_an_instant_apart(factor):
    model = model_of({"X": 100}, f"-> X: 50 * ({factor})")
    assert pf.linear_noise(model, times=[0.5, 2])["sd"].values.ravel() == pytest.approx([5, 10])


def test_linear_noise_needs_people():
    with pytest.raises(pf.ModelError, match="Give population"):
        pf.linear_noise(sis())


def test_compare_holds_the_linear_noise():
    options = {"population": 170, "end": 5, "points": 3}
    noise = pf.linear_noise("suar-age", **options)
    result = pf.compare("suar-age", runs=2, **options)
    assert np.allclose(result["noise_sd"], noise["sd"])
    assert np.allclose(result["users_noise_sd"], noise["users_sd"])


@pytest.mark.parametrize("tolerance", [0.1, 0.01, 0.001])
def test_converge_finds_the_binomial_error(tolerance):
    model = model_of({"U": 1, "S": 0}, "U -> S: U")
    result = pf.converge(
        model, populations=[200, 1000, 5000], tolerance=tolerance, times=[np.log(2)], runs=1000, seed=1
    )
    assert result["method"].values.tolist() == RANDOM
    assert (abs(result["error"] - 0.5 / np.sqrt(result["population"])) < 4.5 * result["standard_error"]).all()
    assert (abs(result["slope"] + 0.5) < 4.5 * result["slope_error"]).all()
    assert np.allclose(result["people_needed"], (0.5 / tolerance) ** 2, rtol=4.5 * np.sqrt(2 / 1000))


def test_converge_sees_that_a_sparse_network_levels_off():
    result = pf.converge(sis(), populations=[300, 1000, 3000], network="random", mean_degree=3, end=10, runs=10, seed=1)
    assert result["people_needed"].isnull().values.tolist() == [False, False, True]
    assert "abm is not yet falling" in result.notes


@pytest.mark.parametrize(
    "options", [{"populations": [100, 100]}, {"populations": 100}, {"network": "karate"}, {"tolerance": 0}]
)
def test_converge_refuses(options):
    with pytest.raises(pf.ModelError, match=next(iter(options))):
        pf.converge(sis(), **options)
