"""The evidence and the elpd, against quadrature, closed forms and ArviZ."""

import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

import peerflow as pf
from peerflow.inference.checks.bridge_sampling import bridge_sampled
from peerflow.model.errors import Caveat
from peerflow.numerics.pareto_smoothing import smoothed_log_weights
from tests.inference.cases import ARRIVALS, MIXED, OF_MIXED, SIS, STOCKS, TINY, with_caveats
from tests.support import Z

pytestmark = with_caveats
ONE = {"seed": 1, "threads": 1}
COUNTS = np.array([3, 1, 5, 2, 4, 6, 3, 2])


def arrivals(prior="gamma(2, 1)", counts=COUNTS, observe="poisson(flow(arrive))", method="ode", **options):
    data = {"time": np.arange(1, len(counts) + 1), "new": counts}
    return pf.posterior(ARRIVALS, data, {"k": prior}, method, observe={"new": observe}, **TINY | options)


def gamma_poisson(counts, shape, rate):
    """Return the log evidence for Poisson counts whose mean has a gamma prior."""
    after = special.gammaln(shape + counts.sum()) - (shape + counts.sum()) * np.log(rate + len(counts))
    return after - special.gammaln(shape) + shape * np.log(rate) - special.gammaln(counts + 1).sum()


def is_within_error(result, name, exact):
    return (abs(result[name] - exact) < Z * result[f"{name}_standard_error"]).all()


@pytest.mark.slow
def test_the_scores_of_a_conjugate_model_have_their_closed_forms():
    priors = {"near": (3, 1), "far": (40, 5)}
    posteriors = {name: arrivals(f"gamma{own}", chains=2, samples=1000) for name, own in priors.items()}
    result = pf.compare_models(posteriors, **ONE)
    logs = np.array([gamma_poisson(COUNTS, *own) for own in priors.values()])
    assert is_within_error(result, "log_evidence", logs)
    assert is_within_error(result, "probability", special.softmax(logs))
    left_out = [[gamma_poisson(np.delete(COUNTS, index), *own) for index in range(8)] for own in priors.values()]
    elpds = logs[:, None] - left_out
    error = Z * 2 / np.sqrt(posteriors["near"]["effective_size"].item())  # The log-likelihood's sd is below 2.
    np.testing.assert_allclose(result["elpd"], elpds.sum(axis=1), atol=error)
    assert result["elpd_difference"][0] == 0
    expected = np.sqrt(8 * np.var(elpds[1] - elpds[0]))
    assert result["elpd_difference_standard_error"][1].item() == pytest.approx(expected, abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "ssa"])
def test_the_evidence_is_that_of_quadrature(method):
    alone = pf.Model(extends=SIS, transitions={"start": "S -> U: beta * S"})
    options = {"method": method, "chains": 1, "samples": 200, **STOCKS, **ONE}
    posteriors = {
        "peers": pf.posterior(SIS, priors={"beta": "uniform(0.5, 4)"}, **options),
        "alone": pf.posterior(alone, priors={"beta": "uniform(0.05, 1)"}, **options),
    }
    result = pf.compare_models(posteriors, **ONE)
    assert is_within_error(result, "log_evidence", [-21.118836, -19.063535])
    assert result["log_evidence_standard_error"].max() < 0.03


@pytest.mark.slow
def test_the_evidence_allows_for_whole_people_and_for_a_prior_that_is_cut():
    """Each of U users is seen at time 0 with a chance p."""
    data = {"time": [0], "y": [3]}
    options = {"observe": {"y": "binomial(U, p)"}, "method": "exact", "chains": 1, **ONE}
    model = pf.Model(compartments={"U": 4}, parameters={"p": 0.5}, transitions={"stop": "U ->: U"})
    priors = {
        "rounded": {"U": "uniform(2.5, 6.5)"},
        "discrete": {"U": stats.randint(3, 7)},
        "cut": {"p": "normal(0.5, 0.21)"},
    }
    result = pf.compare_models({name: pf.posterior(model, data, own, **options) for name, own in priors.items()}, **ONE)
    whole = stats.binom.pmf(3, np.arange(3, 7), 0.5).mean()
    cut = stats.norm(0.5, 0.21).expect(lambda p: stats.binom.pmf(3, 4, p), lb=0, ub=1, conditional=True)
    assert is_within_error(result, "log_evidence", np.log([whole, whole, cut]))


def test_the_bridge_has_an_honest_error_in_fifty_dimensions():
    """The likelihood is normal, and is estimated with log-normal noise that has a mean of 1."""
    rng = np.random.default_rng(1)
    sds = np.linspace(0.05, 2, 50)
    exact = stats.norm.logpdf(1, 0, np.hypot(1, sds)).sum()

    def estimates(points, shift=-0.125):
        return stats.norm.logpdf(1, points, sds).sum(axis=-1) + rng.normal(shift, 0.5, points.shape[:-1])

    scores = []
    for _ in range(12):
        draws = rng.normal(1 / (1 + sds**2), sds / np.hypot(1, sds), (2, 1000, 50))
        found = bridge_sampled(draws, estimates(draws, 0.125), estimates, rng)  # Accepted estimates lean high.
        assert found.standard_error < 0.05
        scores.append((found.log_evidence - exact) / found.standard_error)
    assert stats.chi2.ppf(1e-4, 12) < np.square(scores).sum() < stats.chi2.isf(1e-4, 12)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    ratios = 1 + stats.genpareto(shape).rvs(100_000, random_state=1)
    weights, found = smoothed_log_weights(np.log(ratios), 1.0)
    assert found == pytest.approx(shape, abs=Z * (1 + shape) / np.sqrt(3 * 100_000**0.5))
    assert np.exp(weights).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (COUNTS[:-1], '"one" was fitted to "new" at 8, and "other" was not'),
        (np.maximum(COUNTS, 2), 'At 2, "new" is 1 for "one", and 2 for "other"'),
    ],
)
def test_other_data_are_refused(counts, message):
    with pytest.raises(pf.ModelError, match=f"only on the same data. {message}"):
        pf.compare_models({"one": arrivals(), "other": arrivals(counts=counts)})


def test_anything_but_named_posteriors_is_refused():
    found = arrivals()
    for given in (found, [found, found], {"one": found}):
        with pytest.raises(pf.ModelError, match="two or more posteriors"):
            pf.compare_models(given)
    with pytest.raises(pf.ModelError, match='"other": compare_models takes a result of posterior'):
        pf.compare_models({"one": found, "other": ARRIVALS})


@pytest.mark.slow
def test_scores_that_cannot_be_trusted_or_compared_get_warnings():
    class Own(stats.rv_continuous):
        def _ppf(self, share):
            return 1 + 5 * share

    posteriors = {
        "counts": arrivals(Own()()),
        "density": arrivals(observe="normal(flow(arrive), 1)", method="linear-noise"),
        "drift": arrivals("log_random_walk(log_normal(1, 1), 3, 1)", samples=200),
    }
    with pytest.warns(Caveat) as caught:
        result = pf.compare_models(posteriors, **ONE)
    told = "\n".join(str(warning.message) for warning in caught)
    assert 'For "new", one model gives the probability of a count' in told
    assert "approximate a community in different ways" in told
    assert 'Of "counts": There is no log evidence' in told
    assert 'Of "drift": The elpd is unreliable' in told
    assert np.isnan(result["probability"]).all()
    assert np.isfinite(result["elpd"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "ssa", "linear-noise", "ode"])
def test_pointwise_log_likelihoods_are_those_of_longer_and_longer_tables(method):
    observe = {"young": "poisson(0.1 + U[young])", "stops": OF_MIXED["observe"]["stops"]}
    options = {"data": OF_MIXED["data"], "observe": observe, "method": method}
    model = pf.Model(extends=MIXED, transitions={"birth": "-> S: 0"})
    found = pf.posterior(model, priors={"die": "uniform(0.05, 0.2)"}, **options, **TINY)
    pointwise = pf.to_arviz(found)["log_likelihood/observed"]
    np.testing.assert_allclose(pointwise.sum("observation"), found["log_likelihood"], rtol=1e-5)
    if method != "ssa":
        first = {"data": {"time": [1], "young": [1]}, "observe": {"young": observe["young"]}, "method": method}
        alone = pf.likelihood(model, parameters={"die": found["die"][0, 0].item()}, **first)
        assert pointwise[0, 0, 0].item() == pytest.approx(alone["log_likelihood"].item(), rel=1e-6)


@pytest.mark.slow
def test_the_evidence_of_waves_is_that_of_quadrature():
    """Nobody influences anybody, and each of three people starts in a year or does not."""
    model = pf.Model(
        using=["U"], compartments={"S": 3, "U": 0}, parameters={"k": 1}, transitions={"start": "S -> U: k * S"}
    )
    waves = {0: ["S", "S", "S"], 1: ["U", "S", "S"], 2: ["U", "U", "S"]}
    options = {"network": nx.path_graph(3), "chains": 1, "samples": 300, **ONE}
    posteriors = {
        method: pf.posterior(model, waves, {"k": "gamma(1, 1)"}, method, **options) for method in ("abm", "exact")
    }
    assert is_within_error(pf.compare_models(posteriors, **ONE), "log_evidence", np.log(special.beta(4, 3)))
    with pytest.raises(pf.ModelError, match='"abm" was fitted to the waves of a survey, and "counts" to a table'):
        pf.compare_models({"abm": posteriors["abm"], "counts": arrivals()})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_tree_and_finds_the_same_elpd():
    arviz = pytest.importorskip("arviz")
    from matplotlib import pyplot

    found = arrivals(chains=2, samples=500)
    tree = pf.to_arviz(found)
    data = arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
    ours = pf.compare_models({"one": found, "other": found}, **ONE).sel(model="one")
    theirs = arviz.loo(data, pointwise=True)
    assert theirs.elpd_loo == pytest.approx(ours["elpd"].item(), abs=2e-3)
    assert theirs.se == pytest.approx(ours["elpd_standard_error"].item(), abs=2e-3)
    assert theirs.pareto_k.max().item() == pytest.approx(ours["pareto_k"].item(), abs=0.05)
    assert arviz.summary(data, round_to=9).loc["k", "mean"] == pytest.approx(found["estimate"].item())
    assert arviz.plot_ppc(data, num_pp_samples=5).lines
    assert arviz.plot_bpv(data).lines
    pyplot.close("all")
    assert {"diverging", "energy"} <= {*tree["sample_stats"]}
    assert tree["prior/k"].mean().item() == pytest.approx(2, abs=Z * np.sqrt(2 / 1000))
    replicated = tree["posterior_predictive/observed"] - found["k"].values[..., None]
    assert replicated.mean().item() == pytest.approx(0, abs=Z * np.sqrt(3.2 / 8000))


@pytest.mark.slow
def test_the_evidence_of_pooled_towns_is_the_mean_likelihood_over_the_prior():
    """The towns are filtered one by one. The mean of a million has far less error than the bridge."""
    towns = {"town": {"names": list("abcd")}}
    model = pf.Model(groups=towns, compartments={"U": 30}, parameters={"q": 0.5}, transitions={"stop": "U ->: q * U"})
    data = {"town": list("abcd"), "time": [1] * 4, "y": [20, 12, 17, 6]}
    priors = {"q": "log_normal(mu, tau)", "mu": "normal(-1, 1)", "tau": "half_normal(0.5)"}
    found = pf.posterior(model, data, priors, "exact", observe={"y": "exactly(U)"}, chains=1, samples=200, **ONE)
    mu, tau, *own = np.random.default_rng(1).standard_normal((6, 1_000_000))
    rates = np.exp(mu - 1 + 0.5 * abs(tau) * np.array(own))
    exact = np.log(stats.binom.pmf(data["y"], 30, np.exp(-rates.T)).prod(axis=1).mean())
    assert is_within_error(pf.compare_models({"one": found, "other": found}, **ONE), "log_evidence", exact)
