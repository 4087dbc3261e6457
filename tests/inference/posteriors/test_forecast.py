"""Forecasts against a master equation that was solved elsewhere, closed forms, and plain runs."""

import warnings

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.inference.cases import ARRIVALS, MIXED, REPORTS, SIS, STOCKS, TINY, with_caveats
from tests.support import Z, are_alike, has_mean, model_of

pytestmark = with_caveats
SURE = "uniform(0.499999, 0.500001)"
UNSEEN = {"data": {"time": [1, 2], "y": [0, 0]}, "observe": {"y": "poisson(0 * total(U))"}}


@pytest.fixture(scope="module")
def small():
    return pf.posterior(SIS, priors={"beta": "uniform(0.5, 4)"}, method="ssa", **TINY | {"chains": 2}, **STOCKS)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "ssa"])
def test_uncertainty_about_the_rate_makes_extinction_five_times_as_likely(method):
    post = pf.posterior(SIS, priors={"beta": "uniform(0.5, 4)"}, method=method, seed=1, **STOCKS)
    last = pf.forecast(post, end=18, points=2, runs=40_000, seed=1).isel(time=-1)
    error = (last["extinct_upper"] - last["extinct_lower"]) / 4
    assert abs(last["extinct"] - 0.00714) < Z * error < 0.00714 - 0.00128


@pytest.mark.slow
def test_at_the_mean_rate_alone_it_is_the_known_chance():
    post = pf.posterior(SIS, priors={"beta": "uniform(1.48020, 1.48022)"}, **TINY, **STOCKS)
    extinct = pf.forecast(post, end=18, points=2, runs=200_000, seed=1)["extinct"][-1]
    assert abs(extinct - 0.00128) < Z * np.sqrt(0.00128 / 200_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "ssa"])
def test_each_run_has_a_hidden_state_that_goes_with_its_values(method):
    post = pf.posterior(ARRIVALS, priors={"k": "gamma(2, 1)"}, method=method, chains=2, samples=200, seed=1, **REPORTS)
    found = pf.forecast(post, end=6, points=2, runs=4_000, seed=1)
    first, last = found["U"].values.T
    unreported = first - 10 - 2 * found["k"].values  # Given k, they are Poisson with mean 2 k.
    error = unreported.std() / np.sqrt(400)
    assert abs(unreported.mean()) < Z * error
    assert abs(np.corrcoef(unreported, found["k"])[0, 1]) < Z / np.sqrt(400) < np.corrcoef(first, found["k"])[0, 1]
    assert has_mean(last - first - 2 * found["k"].values, 0)
    coming = found.isel(observation=found["observed"].isnull().values)
    assert coming["at_time"].values.tolist() == [6]  # The last period was 2 long.
    assert abs(coming["predicted"].item() - found["k"].mean()) < Z * np.sqrt(5 / 4_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "where"), [("exact", {}), ("tau", {}), ("abm", {"network": "random", "mean_degree": 2})]
)
def test_with_data_that_say_nothing_it_is_a_plain_run_and_so_is_a_variant(method, where):
    post = pf.posterior(MIXED, priors={"quit": SURE}, method=method, **TINY, **UNSEEN, **where)
    late = {"events": {"late": {"at": 2, "set": {"quit": "3 * quit", "beta": "beta / 4"}}}}
    found = pf.forecast(post, variants={"late": late}, times=[3], runs=2_000, seed=1)
    for name, model in (("baseline", MIXED), ("late", pf.Model(extends=MIXED, **late))):
        plain = pf.simulate(model, "abm" if where else "ssa", times=[3], runs=2_000, seed=1, **where)
        own = found.sel(scenario=name)
        for compartment in "SU":
            assert are_alike(
                own[compartment].sum("group").values.ravel(), plain[compartment].sum("group").values.ravel()
            )
        np.testing.assert_allclose(own["quit"], plain["quit"], rtol=1e-5)
    assert found["extinct_difference_lower"].sel(scenario="late").item() > 0


def test_a_variant_holds_from_the_last_observation_and_may_add_a_compartment():
    model = model_of({"U": 30}, "U ->: k * U", parameters={"k": 0.5}, using=["U"])
    case = {"data": {"year": [2021], "y": [12]}, "observe": {"y": "exactly(U)"}, "origin": 2019}
    post = pf.posterior(model, priors={"k": SURE}, **TINY, **case)
    variants = {
        "faster": {"parameters": {"k": 2}},
        "clinic": {"compartments": {"T": 0}, "transitions": {"treat": "U -> T: U"}},
        "at once": {"events": {"half": {"when": "U > 10", "set": {"U": 1}}}},
    }
    found = pf.forecast(post, variants=variants, end=2022, points=2, runs=3_000, seed=1)
    assert found["time"].values.tolist() == [2021, 2022]
    last = found.isel(time=-1)
    for name, people, rate in (("baseline", 12, 0.5), ("faster", 12, 2), ("clinic", 12, 1.5), ("at once", 1, 0.5)):
        assert has_mean(last["U"].sel(scenario=name).values, people * np.exp(-rate))
        chance = (1 - np.exp(-rate)) ** people
        assert stats.binomtest(round(3_000 * last["extinct"].sel(scenario=name).item()), 3_000, chance).pvalue > 1e-5
    assert has_mean(last["T"].sel(scenario="clinic").values, 8 * (1 - np.exp(-1.5)))
    assert not last["T"].sel(scenario="baseline").any()
    assert 'In "faster": its own "k" takes the place of the draws' in found.attrs["notes"]


def test_a_large_community_goes_on_from_the_kalman_filters_distribution():
    case = {"data": {"time": [3], "y": [1500]}, "observe": {"y": "normal(U, 40)"}, "population": 5_000}
    sure = {"beta": "uniform(1.499999, 1.500001)"}
    post = pf.posterior(SIS, priors=sure, method="linear-noise", **TINY, **case)
    found = pf.forecast(post, end=4, points=2, runs=2_000, seed=1)
    assert has_mean(found["U"][:, 0].values, pf.likelihood(SIS, method="linear-noise", **case)["filtered"][0, 1].item())
    assert (found["S"] + found["U"] == 5_000).all()


def test_an_ode_posterior_knows_how_far_people_are_through_their_stages():
    """A stay has a gamma distribution. The state at time 2 is rounded, which moves the mean by less than 1."""
    model = model_of({"U": 400, "R": 0}, "U -> R: k * U", parameters={"k": 0.5}, stages={"U": 3})
    post = pf.posterior(model, priors={"k": SURE}, method="ode", **TINY, **UNSEEN)
    left = pf.forecast(post, times=[3], runs=500, seed=1)["U"].values
    assert abs(left.mean() - 400 * stats.gamma.sf(3, 3, scale=2 / 3)) < 1 + Z * left.std() / np.sqrt(500)


def test_a_posterior_by_pairs_is_forecast_by_agents():
    model = model_of({"U": 34, "R": 0}, "U -> R: k * U", parameters={"k": 0.5})
    post = pf.posterior(model, priors={"k": SURE}, method="pair", network="karate", **TINY, **UNSEEN)
    found = pf.forecast(post, times=[3], runs=500, seed=1)
    assert found.attrs["method"] == "abm"
    assert has_mean(found["U"].values, 34 * np.exp(-1.5))
    assert "does not estimate each person's state" in found.attrs["notes"]


def test_run_k_depends_on_the_seed_and_k_alone_and_a_file_will_do(small, tmp_path):
    pf.save(small, tmp_path / "post.nc")
    many = pf.forecast(small, end=10, runs=30, seed=2, threads=2)
    few = pf.forecast(tmp_path / "post.nc", end=10, runs=15, seed=2, threads=1)
    assert few[["U", "beta"]].equals(many[["U", "beta"]].isel(run=slice(15)))
    assert "Of the posterior: " in few.attrs["notes"]
    one_chain = pf.forecast(small.sel(chain=1), end=10, runs=15, seed=2)
    assert np.isin(one_chain["beta"], small["beta"][1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": 8}, "must be after the last observation, at 8"),
        ({"times": [7, 9]}, "times begin at 7"),
        ({"variants": {"v": {"initial": {"U": 3}}}}, "cannot have another start"),
        (
            {"variants": {"v": {"events": {"e": {"at": 5, "set": {"beta": 1}}}}}},
            '"e" is at 5, and the forecast runs from 8',
        ),
        ({"variants": {"v": {"events": {"e": {"at": 2030, "set": {"beta": 1}}}}}}, "count from the model's start"),
        ({"variants": {"v": {"stages": {"U": 2}}}}, "cannot have other stages"),
        ({"population": 50}, "forecast cannot use population"),
    ],
)
def test_bad_input_is_named(small, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.forecast(small, **options)


def test_only_a_whole_posterior_will_do(small):
    with pytest.raises(pf.ModelError, match="takes a result of posterior"):
        pf.forecast(pf.simulate(SIS))
    with pytest.raises(pf.ModelError, match="incomplete: it lacks 'beta'"):
        pf.forecast(small.drop_vars("beta"))


def test_an_event_after_the_data_is_no_warning_in_a_forecast_and_names_of_bounds_are_refused():
    keys = {"using": ["U"], "parameters": {"k": 1}, "events": {"late": {"at": 3, "set": {"k": 2}}}}
    model = pf.Model(compartments={"U": 30}, transitions={"stop": "U -> : k * U"}, **keys)
    options = {"observe": {"y": "poisson(U)"}, "method": "ode", "chains": 1, "samples": 10, "seed": 1}

    def forecast(model):
        with warnings.catch_warnings(action="ignore"):
            found = pf.posterior(model, {"time": [1], "y": [11]}, {"k": "uniform(0.5, 2)"}, **options)
        assert "after the run ends" in found.attrs["notes"]
        return pf.forecast(found, end=5, runs=4, seed=1)

    assert "after the run ends" not in forecast(model).attrs["notes"]
    with pytest.raises(pf.ModelError, match="needs this name"):
        forecast(pf.Model(extends=model, definitions={"extinct_lower": "2 * U"}))
