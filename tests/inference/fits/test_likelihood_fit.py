"""Fits by maximum likelihood, against maxima that were found elsewhere and closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import peerflow as pf
from tests.inference.cases import (
    ARRIVALS,
    COUNTED,
    MIXED,
    OF_MIXED,
    PLAGUE,
    REPORTS,
    SIS,
    STOCKS,
    with_caveats,
)
from tests.support import model_of

FALL = stats.chi2.ppf(0.95, 1) / 2


def three(result):
    return np.array([result[f"estimate{end}"] for end in ("", "_lower", "_upper")]).T


def test_the_known_maximum_and_its_profile():
    found = pf.fit(SIS, free={"beta": (0.5, 4)}, seed=1, **STOCKS)
    ((best, *limits),) = three(found)
    assert best == pytest.approx(1.471408, abs=2e-6)
    assert pf.load(found).parameters["beta"] == best
    assert pf.load(found).compartments == pytest.approx(SIS.compartments)
    assert found["baseline_loss"] == pytest.approx(18.859020129)
    assert found["aic"] == pytest.approx(2 - 2 * found["log_likelihood"])
    for limit in limits:
        fall = found["log_likelihood"] - pf.likelihood(SIS, parameters={"beta": limit}, **STOCKS)["log_likelihood"]
        assert fall == pytest.approx(FALL, abs=1e-3)


@pytest.mark.parametrize("particles", [128, pytest.param(None, marks=pytest.mark.slow)])
def test_particles_find_them_too(particles):
    noisy = pf.fit(SIS, free={"beta": (0.5, 4)}, method="ssa", particles=particles, starts=8, seed=1, **STOCKS)
    np.testing.assert_allclose(three(noisy), [[1.471, 1.202, 1.763]], atol=0.14 / 5)  # A fifth of the standard error.


@pytest.mark.slow
def test_the_plague_at_eyam():
    found = pf.fit(PLAGUE, free={"alpha": (0.5, 10), "beta": (0.001, 0.1)}, seed=1, **COUNTED)
    np.testing.assert_allclose(found["estimate"], [3.20384, 0.0196017], rtol=3e-6)
    assert found["log_likelihood"] == pytest.approx(-40.517992283, abs=1e-7)


def test_the_others_are_fitted_anew_along_a_profile():
    model = model_of({"U": 1}, "-> U: k", "-> U: k * ratio", parameters={"k": 1, "ratio": 1})
    case = {
        "data": {"time": [1], "a": [20], "b": [30]},
        "observe": {"a": "poisson(flow(t0))", "b": "poisson(flow(t1))"},
    }
    found = pf.fit(model, free={"k": (1, 100), "ratio": (0.1, 10)}, method="ode", seed=1, **case)

    def fall(ratio):  # Given their sum, the counts are binomial.
        return stats.binom.logpmf(30, 50, 0.6) - stats.binom.logpmf(30, 50, ratio / (1 + ratio)) - FALL

    expected = [1.5, optimize.brentq(fall, 0.1, 1.5), optimize.brentq(fall, 1.5, 10)]
    np.testing.assert_allclose(three(found)[1], expected, rtol=1e-3)


def test_a_bound_and_a_value_that_does_not_matter_are_told():
    model = pf.Model(extends=ARRIVALS, parameters={"idle": 1})
    with pytest.warns(UserWarning, match="At a bound|Not identifiable"):
        found = pf.fit(model, free={"k": (0.5, 3), "idle": (0.1, 2)}, seed=1, **REPORTS)
    assert found["estimate"][0] == pytest.approx(3)
    assert found["at_bound"][0]
    assert found["identifiable"].values.tolist() == [True, False]


def test_a_start_is_fitted_in_whole_people():
    model = model_of({"S": 0.9, "U": 0.1}, "U -> S: 0.5 * U")
    case = {"data": {"time": [1], "y": [14]}, "observe": {"y": "exactly(U)"}, "population": 60}
    found = pf.fit(model, free={"U": (1, 50)}, seed=1, **case)
    users = np.arange(1, 51)
    logs = stats.binom.logpmf(14, users, np.exp(-0.5))
    inside = users[logs > logs.max() - FALL]
    np.testing.assert_allclose(three(found)[0], [users[logs.argmax()], inside[0], inside[-1]])
    assert pf.load(found).compartments["U"] == pytest.approx(users[logs.argmax()] / 60)


@pytest.mark.slow
@with_caveats
def test_groups_stages_births_events_and_flows_together():
    found = pf.fit(MIXED, free={"quit": (0.02, 5)}, method="exact", starts=5, seed=1, **OF_MIXED)
    best = found["estimate"].item()
    near = [pf.likelihood(MIXED, method="exact", parameters={"quit": best * k}, **OF_MIXED) for k in (0.99, 1, 1.01)]
    assert np.argmax([each["log_likelihood"] for each in near]) == 1


def test_least_squares_says_when_chance_matters():
    case = STOCKS | {"observe": {"seen": "0.4 * U"}, "free": {"beta": (0.5, 4)}, "starts": 2, "seed": 1}
    small = pf.fit(SIS, **case)
    assert "intervals are too narrow" in small.attrs["notes"]
    data = {"time": range(1, 9), "seen": [1000 * (seen or np.nan) for seen in STOCKS["data"]["seen"]]}
    large = pf.fit(SIS, **case | {"data": data, "population": 120_000})
    assert "too narrow" not in large.attrs["notes"]
    assert large["estimate"] == pytest.approx(small["estimate"], rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": {"seen": 2}}, "maximum likelihood cannot use weights"),
        ({"intervals": "bootstrap"}, '"profile" intervals'),
        ({"observe": {"seen": "U"}, "method": "exact"}, "this needs a distribution"),
        ({"observe": {"seen": "U"}, "network": "karate"}, "least squares cannot use network"),
        ({"observe": {"seen": "binomal(U, 0.4)"}}, 'unknown distribution "binomal"'),
        ({"free": {"beta": (-4, -1)}}, "is negative"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.fit(SIS, **{"free": ["beta"], **STOCKS} | change)
