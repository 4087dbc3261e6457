"""Priors that name other free values, and rates that drift. The expected values are from quadrature."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from peerflow.model.parameters.priors import read_prior
from peerflow.model.parameters.uncertain_values import read_priors
from peerflow.model.setup import set_up

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")

ARRIVALS = pf.Model(compartments={"U": 0}, parameters={"k": 10}, transitions={"arrive": "-> U: k"})
COUNTS = {"time": [1, 2, 3], "n": [12, 15, 31]}
COUNTED = {"n": "poisson(flow(arrive))"}
WALK = {"k": "log_random_walk(log_normal(2.5, 1), 0.3, 1)"}

TOWNS = pf.Model(
    groups={"names": list("abcd")},
    compartments={"U": 30, "R": 0},
    parameters={"q": 0.5, "r": [1, 1, 2, 2]},
    transitions={"stop": "U -> R: q * r * U"},
)
POOLED = {"q": "log_normal(mu, tau)", "mu": "normal(-1, 1)", "tau": "half_normal(0.5)"}


@pytest.fixture(scope="module")
def drifting():
    return pf.posterior(ARRIVALS, COUNTS, WALK, "ode", observe=COUNTED, seed=1)


def test_a_drifting_rate_has_the_posterior_of_quadrature(drifting):
    assert drifting["k"].dims == ("chain", "draw", "step")
    assert drifting["step"].values.tolist() == [0, 1, 2]
    assert drifting["name"].values.tolist() == ["k at 0", "k at 1", "k at 2"]
    errors = drifting["k"].std(("chain", "draw")).values / np.sqrt(drifting["effective_size"].values)
    assert (abs(drifting["estimate"].values - [14.178, 17.347, 26.345]) < 4 * errors).all()
    assert drifting.attrs["model"] == ARRIVALS.to_toml()


def test_a_forecast_continues_the_walk(drifting, tmp_path):
    pf.save(drifting, tmp_path / "posterior.nc")
    variants = {"half": {"events": {"cut": {"at": 3, "set": {"k": "k / 2"}}}}, "fixed": {"parameters": {"k": 5}}}
    variants["whole"] = pf.Model(extends=ARRIVALS)
    found = pf.forecast(tmp_path / "posterior.nc", times=[3, 4, 5], runs=1000, variants=variants, seed=1)
    baseline = found["k"].sel(scenario="baseline")
    assert found["predicted"][3] == pytest.approx(27.558, abs=4 * 12 / np.sqrt(1000))
    assert np.log(baseline).diff("time").std("run").values == pytest.approx(0.3, abs=4 * 0.3 / np.sqrt(2000))
    assert found["k"].sel(scenario="half").values == pytest.approx(baseline.values / 2)
    assert found["k"].sel(scenario="whole").values == pytest.approx(baseline.values)
    assert (found["k"].sel(scenario="fixed") == 5).all()


def test_a_step_that_begins_at_the_last_observation_counts_only_if_it_is_read():
    found = pf.posterior(ARRIVALS, COUNTS, WALK, "ode", observe={"n": "poisson(k)"}, chains=1, samples=10, seed=1)
    assert found["step"].values.tolist() == [0, 1, 2, 3]


def test_half_normal_keeps_its_digits_in_both_tails():
    scores = np.array([-7.0, -1, 0, 1, 7])
    below = stats.halfnorm(scale=2).cdf(read_prior("half_normal(2)").values(scores))
    above = stats.halfnorm(scale=2).sf(read_prior("half_normal(2)").values(scores))
    assert below == pytest.approx(stats.norm.cdf(scores), rel=1e-9)
    assert above == pytest.approx(stats.norm.sf(scores), rel=1e-9)


def test_a_pooled_rate_is_free_in_each_group_and_follows_its_parents():
    uncertain = read_priors(set_up(TOWNS), "priors", POOLED)
    assert uncertain.names == ["q[a]", "q[b]", "q[c]", "q[d]", "mu", "tau"]
    scores = np.array([[0.3, -1, 2, 0, 0.5, 1]])
    tau = stats.halfnorm(scale=0.5).ppf(stats.norm.cdf(1))
    assert uncertain.values(scores)[0] == pytest.approx([*np.exp(-0.5 + tau * scores[0, :4]), -0.5, tau])
    assert uncertain.unconstrain(uncertain.values(scores)) == pytest.approx(scores, abs=1e-9)


def test_a_parent_with_a_value_for_each_group_serves_its_own():
    uncertain = read_priors(set_up(TOWNS), "priors", {"q": "gamma(r, 2)", "r": "log_normal(0, 1)"})
    assert uncertain.parents[:4] == [(4,), (5,), (6,), (7,)]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({**POOLED, "mu": "normal(tau, 1)", "tau": "half_normal(mu)"}, 'in a circle: "(mu|tau)" names'),
        ({"q": "log_normal(q, 1)"}, 'in a circle: "q" names "q"'),
        ({**POOLED, "q": "log_normal(mu, tua)"}, '"tua", which is not free'),
        ({"q": "log_normal(r, 1)"}, '"r", which is not free'),
        ({**POOLED, "nu": "normal(0, 1)"}, 'unknown name "nu"'),
        ({**POOLED, "tau": "normal(0, 1)"}, "needs an sd above 0"),
        ({**POOLED, "q": "log_normal(2 * mu, tau)"}, "two finite numbers or free names"),
        ({"q": "log_random_walk(1, 0.3, 1)"}, "takes the prior of the first value"),
        ({"q": "log_random_walk(log_normal(0, 1), -1, 1)"}, "an sd that is above 0"),
        ({"q": "log_random_walk(log_normal(0, 1), 1, h)"}, "a length of step that is a number"),
        ({"q": "log_random_walk(log_normal(0, 1), 1, 1e-6)"}, "longer steps"),
        ({"U": "log_random_walk(log_normal(0, 1), 1, 1)"}, "only a parameter of the model can drift"),
        ({"q": "log_random_walk(log_normal(0, 1), 1, 0.5)", "r": "gamma(q, 1)"}, '"q", which drifts'),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.posterior(TOWNS, {"time": [1], "n": [50]}, priors, "ode", observe={"n": "poisson(total(U))"})
