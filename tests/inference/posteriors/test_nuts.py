"""The No-U-Turn Sampler, against conjugate posteriors and quadrature; and `fit` with gradients."""

import numpy as np
import pytest
from scipy import optimize, stats

import peerflow as pf
from peerflow.inference.posteriors import nuts

pytestmark = pytest.mark.filterwarnings("ignore:The (model does not fit|posterior of)")

DECAY = pf.Model(compartments={"U": 200}, parameters={"q": 0.5, "rho": 0.5}, transitions={"stop": "U -> : q * U"})
TIMES = np.arange(1.0, 5)
SEEN = {"time": TIMES, "n": [70, 38, 25, 12]}
COUNTED = {"n": "poisson(rho * U)"}
RATES = {"q": "gamma(2, 3)", "rho": "uniform(0, 1)"}


def _towns(count):
    groups = {"town": {"names": [f"t{index}" for index in range(count)]}}
    return pf.Model(groups=groups, compartments={"U": 1}, parameters={"k": 1}, transitions={"stop": "U -> : 0.1 * U"})


def _assert_near(found, name, mean, sd):
    """The error of an sd is taken to be that of a mean, which is more than a normal posterior's."""
    error = sd / np.sqrt(found["effective_size"].sel(name=name).item())
    assert found[name].mean() == pytest.approx(mean, abs=4 * error)
    assert found[name].std() == pytest.approx(sd, abs=4 * error)


def _moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def test_two_correlated_values_have_the_posterior_of_quadrature():
    found = pf.posterior(DECAY, SEEN, RATES, "ode", observe=COUNTED, chains=2, samples=4000, seed=1)
    q, rho = np.meshgrid(np.linspace(0.1, 1.2, 500), np.linspace(0.001, 0.999, 500))
    logs = stats.poisson.logpmf(SEEN["n"], 200 * rho[..., None] * np.exp(-q[..., None] * TIMES)).sum(axis=-1)
    weights = np.exp(logs) * stats.gamma.pdf(q, 2, scale=1 / 3)
    _assert_near(found, "q", *_moments(q, weights))
    _assert_near(found, "rho", *_moments(rho, weights))
    assert found["divergences"] == 0
    assert found["energy"].dims == found["diverging"].dims == ("chain", "draw")
    last = found.isel(chain=0, draw=-1)
    means = 200 * last["rho"].item() * np.exp(-last["q"].item() * TIMES)
    assert last["log_likelihood"] == pytest.approx(stats.poisson.logpmf(SEEN["n"], means).sum(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [10, 0.05])
def test_a_pooled_mean_has_no_funnel_whether_the_data_say_little_or_much(noise):
    """Each value is marginally normal, which leaves quadrature over the two hyperparameters."""
    seen = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2])
    model = _towns(8)
    data = {"time": np.ones(8), "town": list(model.groups), "y": seen}
    priors = {"k": "normal(mu, tau)", "mu": "normal(0, 2)", "tau": "half_normal(2)"}
    found = pf.posterior(model, data, priors, "ode", observe={"y": f"normal(k, {noise})"}, seed=1)
    mu, tau = np.meshgrid(np.linspace(-9, 9, 400), np.arange(0.005, 10, 0.01))
    weights = stats.norm.pdf(seen, mu[..., None], np.hypot(tau, noise)[..., None]).prod(axis=-1)
    weights *= stats.norm.pdf(mu, 0, 2) * stats.norm.pdf(tau, 0, 2)
    _assert_near(found, "mu", *_moments(mu, weights))
    _assert_near(found, "tau", *_moments(tau, weights))
    assert found["divergences"] == 0
    assert found["thinning"] == 1


@pytest.mark.slow
def test_a_gamma_prior_may_have_a_free_shape():
    """Poisson counts of gamma rates are negative binomial."""
    seen = np.array([3, 9, 0, 5, 14, 6])
    model = _towns(6)
    data = {"time": np.ones(6), "town": list(model.groups), "y": seen}
    priors = {"k": "gamma(a, 0.5)", "a": "uniform(1, 8)"}
    found = pf.posterior(model, data, priors, "ode", observe={"y": "poisson(k)"}, seed=1)
    shapes = np.linspace(1, 8, 1001)
    _assert_near(found, "a", *_moments(shapes, stats.nbinom.pmf(seen, shapes[:, None], 1 / 3).prod(axis=1)))


@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_the_draws_depend_on_the_seed_alone(tmp_path):
    options = {"observe": COUNTED, "chains": 2, "samples": 20, "seed": 3}
    one = pf.posterior(DECAY, SEEN, RATES, "ode", threads=1, checkpoint=tmp_path, **options)
    assert pf.posterior(DECAY, SEEN, RATES, "ode", threads=2, **options).equals(one)
    assert pf.posterior(DECAY, SEEN, RATES, "ode", checkpoint=tmp_path, **options).equals(one)


def test_divergences_are_reported(monkeypatch):
    """A funnel that is sampled with long steps."""
    monkeypatch.setattr(nuts, "_ACCEPTANCES", (0.5,))
    priors = {"q": "log_normal(0, 1)", "rho": "log_normal(0, 1)"}
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        found = pf.posterior(
            DECAY, {"time": [0], "n": [2]}, priors, "ode", observe={"n": "normal(q + rho, 0.02)"}, samples=50, seed=1
        )
    assert found["divergences"] >= found["diverging"].sum() > 0
    assert any(f"{found['divergences'].item()} of" in str(own.message) for own in caught)


@pytest.mark.slow
def test_separate_modes_get_their_weights():
    priors = {"rho": "normal(0.3, 1)"}
    found = pf.posterior(DECAY, {"time": [0], "n": [1]}, priors, "ode", observe={"n": "normal(rho^2, 0.1)"}, seed=1)
    assert "has 2 modes" in found.attrs["notes"]
    grid = np.linspace(-2, 2, 4001)
    _assert_near(found, "rho", *_moments(grid, stats.norm.pdf(1, grid**2, 0.1) * stats.norm.pdf(grid, 0.3, 1)))


@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_a_discrete_prior_falls_back_with_a_note():
    found = pf.posterior(DECAY, SEEN, {"U": stats.randint(150, 250)}, "ode", observe=COUNTED, chains=1, samples=10)
    assert 'not NUTS, since the prior of "U" is not continuous' in found.attrs["notes"]
    assert "divergences" not in found


def test_a_fit_with_gradients_has_the_profile_of_the_closed_form():
    found = pf.fit(DECAY, SEEN, {"q": (0.01, 5), "rho": (0, 2)}, method="ode", observe=COUNTED, seed=1)
    assert "without gradients" not in found.attrs["notes"]

    def loss(q):
        shape = np.exp(-q * TIMES)
        return -stats.poisson.logpmf(SEEN["n"], sum(SEEN["n"]) * shape / shape.sum()).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 2), options={"xatol": 1e-9})
    lower = optimize.brentq(lambda q: loss(q) - best.fun - stats.chi2.ppf(0.95, 1) / 2, 0.1, best.x)
    assert found["estimate"].sel(name="q") == pytest.approx(best.x, rel=1e-5)
    assert found["estimate_lower"].sel(name="q") == pytest.approx(lower, rel=1e-3)
