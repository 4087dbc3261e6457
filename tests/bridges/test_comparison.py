import numpy as np
import pytest

import peerflow as pf
from tests.support import RANDOM, model_of, run, sis, states_of


@pytest.mark.parametrize("method", RANDOM)
def test_a_comparison_summarises_the_runs_of_simulate(method):
    model = pf.load("suar-age")
    options = {"population": 170, "end": 5, "points": 6}
    summary = pf.compare(model, runs=50, seed=3, **options).sel({"method": method})
    runs = run(model, method, runs=50, seed=3, **options)
    ode = pf.simulate(model, **options)
    users = (runs["U"] + runs["A"]).sum("group")
    assert np.allclose(summary["mean"].sel(compartment="U"), runs["U"].mean("run"))
    assert np.allclose(summary["total_sd"].sel(compartment="S"), runs["S"].sum("group").std("run", ddof=1))
    assert np.allclose([summary["users_lower"], summary["users_upper"]], users.quantile([0.05, 0.95], "run"))
    assert np.array_equal(summary["users_paths"], users[:5])
    gaps = states_of(runs, model).mean(axis=0) - states_of(ode, model)
    assert summary["distance"] == pytest.approx(np.sqrt(np.mean(gaps**2)) / 170)


@pytest.mark.slow
def test_chance_alone_gives_a_distance_of_the_sampling_error():
    # With linear rates the mean is the ODE's, so only chance parts them.
    model = model_of({"U": 20, "S": 0}, "U -> S: U")
    results = [pf.compare(model, end=3, points=7, runs=20, seed=seed).sel({"method": "ssa"}) for seed in range(150)]
    excess = np.array([result["distance"] ** 2 / result["sampling_error"] ** 2 for result in results])
    assert abs(excess.mean() - 1) < 4.5 * excess.std() / np.sqrt(150)
    assert results[0]["extinct"].isnull().all()  # This model names nobody as using.


def test_in_the_karate_club_use_lasts_in_the_ode_and_dies_out_in_most_runs():
    last = pf.compare("suar-shares", network="karate", seed=1).isel(time=-1)
    assert last["users_mean"].sel({"method": "ode"}) > 10
    assert last["extinct"].sel({"method": "ode"}) == 0
    assert (last["extinct"].sel({"method": RANDOM}) > 0.5).all()
    assert (last["distance"] > 10 * last["sampling_error"]).sel({"method": RANDOM}).all()


def test_a_comparison_needs_a_spread():
    with pytest.raises(pf.ModelError, match="runs must be a whole number, 2 or more"):
        pf.compare(sis(), population=10, runs=1)
