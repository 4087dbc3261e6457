"""Posteriors against master equations that were solved elsewhere, conjugate priors, and sums over a grid."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import peerflow as pf
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.inference.posteriors import diagnostics, metropolis
from peerflow.model.errors import Caveat, held_warnings
from peerflow.model.parameters.free_values import free_values_named
from peerflow.results.notes import warnings_in
from tests.inference.cases import (
    ARRIVALS,
    COUNTED,
    MIXED,
    OF_MIXED,
    PLAGUE,
    REPORTS,
    SIS,
    STOCKS,
    TINY,
    with_caveats,
)
from tests.support import Z, model_of, sis, slowed

FLAT = {"beta": "uniform(0.5, 4)"}
POISSON = {"observe": {"new": "poisson(0.5 * flow(arrive))"}}
SHORT = {"chains": 2, "samples": 300, "seed": 1}


def has_moments(post, name, mean, sd):
    sample_size = float(post["effective_size"].sel(name=name))
    draws = post[name].values
    spread = np.std((draws - mean) ** 2)
    is_right = abs(draws.mean() - mean) < Z * sd / np.sqrt(sample_size)
    return (
        is_right and abs(np.mean((draws - mean) ** 2) - sd**2) < Z * spread / np.sqrt(sample_size) and sample_size > 100
    )


def on_a_grid(model, name, grid, prior, **case):
    """Return the posterior's mean and sd, from `likelihood` at each value."""
    logs = [
        float(pf.likelihood(model, method="exact", parameters={name: value}, **case)["log_likelihood"])
        for value in grid
    ]
    weights = np.exp(logs) * prior
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.fixture(scope="module")
def known():
    with held_warnings():
        return pf.posterior(SIS, priors=FLAT, method="exact", **SHORT | {"samples": 190}, **STOCKS)


def test_the_known_posterior(known):
    assert has_moments(known, "beta", 1.48021, 0.14316)


@pytest.mark.slow
def test_the_defaults_give_it_without_a_warning():
    known = pf.posterior(SIS, priors=FLAT, seed=1, **STOCKS)
    assert known["beta"].sizes == {"chain": 4, "draw": 1000}
    assert known.attrs["notes"] == 'The method is "exact", since it is quick here.'
    assert has_moments(known, "beta", 1.48021, 0.14316)
    outside = float(((known["beta"] < 1.2078) | (known["beta"] > 1.7693)).mean())
    assert abs(outside - 0.05) < Z * np.sqrt(0.05 * 0.95 / known["effective_size"].item())


def test_the_band_is_of_what_earlier_observations_predict(known):
    grid = np.linspace(1, 2.1, 12)
    found = [pf.likelihood(SIS, parameters={"beta": beta}, **STOCKS) for beta in grid]
    weights = np.exp([each["log_likelihood"] for each in found])
    expected = np.average([each["expected"] for each in found], axis=0, weights=weights)
    spread = np.average([each["expected_sd"] for each in found], axis=0, weights=weights)
    assert (abs(known["predicted"] - expected) < Z * spread / np.sqrt(1_000)).all()
    np.testing.assert_allclose(known["predicted_upper"] - known["predicted_lower"], 4 * spread, rtol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_arviz_reads_it_and_agrees_on_the_checks(known):
    import arviz

    assert arviz.summary(known, var_names=["beta"])["mean"].item() == pytest.approx(known["estimate"].item(), abs=1e-2)
    rng = np.random.default_rng(1)
    sticky = rng.normal(size=(4, 500)).cumsum(axis=1) * 0.05 + rng.normal(size=(4, 500))
    for draws in (known["beta"].values, sticky, sticky[:, :100].round()):
        posterior = xr.Dataset({"x": (("chain", "draw"), draws)})
        assert diagnostics.r_hat(draws) == pytest.approx(float(arviz.rhat(posterior)["x"]), rel=1e-6)
        assert diagnostics.effective_sample_size(draws) == pytest.approx(float(arviz.ess(posterior)["x"]), rel=1e-3)


@pytest.mark.slow
@with_caveats
def test_particles_give_the_known_posterior_however_few_and_a_wrong_rate_fails():
    assert has_moments(
        pf.posterior(SIS, priors=FLAT, method="ssa", particles=8, **SHORT, **STOCKS), "beta", 1.48021, 0.14316
    )
    wrong = pf.posterior(slowed(SIS), priors=FLAT, method="ssa", **SHORT, **STOCKS)
    assert not has_moments(wrong, "beta", 1.48021, 0.14316)


@with_caveats
@pytest.mark.parametrize(
    "method", ["ssa", *(pytest.param(name, marks=pytest.mark.slow) for name in ("exact", "tau", "abm"))]
)
def test_a_gamma_prior_on_a_rate_of_arrivals_is_conjugate(method):
    post = pf.posterior(ARRIVALS, priors={"k": "gamma(2, 1)"}, method=method, **SHORT | {"samples": 150}, **REPORTS)
    sample_size = post["effective_size"].item()
    assert abs(post["k"].mean() - 11 / 3) < Z * np.sqrt(11) / 3 / np.sqrt(sample_size) < 0.7


@pytest.mark.slow
@with_caveats
@pytest.mark.parametrize("method", ["linear-noise", "ode"])
def test_so_it_is_with_large_counts(method):
    case = {"data": {"time": [1, 2, 4], "new": [5070, 4980, 9990]}, "observe": {"new": "poisson(flow(arrive) / 100)"}}
    post = pf.posterior(ARRIVALS, priors={"k": "gamma(2, 1e-6)"}, method=method, **SHORT, **case)
    spread = 1.005 if method == "linear-noise" else 1  # The arrivals themselves add a hundredth to the variance.
    assert has_moments(post, "k", 20042 / 0.040001, spread * np.sqrt(20042) / 0.040001)


@pytest.mark.slow
def test_the_plague_at_eyam():
    post = pf.posterior(
        PLAGUE, priors=dict.fromkeys(PLAGUE.parameters, "log_normal(0, 100)"), seed=1, samples=400, **COUNTED
    )
    for name, mean, limits in (("alpha", 3.2179, (2.682, 3.827)), ("beta", 0.019687, (0.01638, 0.02345))):
        assert has_moments(post, name, mean, np.ptp(limits) / 3.92)


@with_caveats
@pytest.mark.parametrize("method", ["exact", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ssa", "abm"))])
def test_a_starting_value_and_a_chance_of_being_seen_can_be_free(method):
    model = model_of({"S": 27, "U": 3}, "U -> S: 0.5 * U", parameters={"p": 0.5})
    case = {"data": {"time": [1], "y": [6]}, "observe": {"y": "binomial(U, p)"}}
    post = pf.posterior(model, priors={"U": stats.randint(1, 26), "p": "beta(8, 4)"}, method=method, **SHORT, **case)
    users, chance = np.meshgrid(np.arange(1, 26), np.linspace(0, 1, 401))
    weights = stats.binom.pmf(6, users, chance * np.exp(-0.5)) * stats.beta.pdf(chance, 8, 4)
    for name, grid in (("U", users), ("p", chance)):
        mean = np.average(grid, weights=weights)
        assert has_moments(post, name, mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))


@pytest.mark.slow
@with_caveats
@pytest.mark.parametrize("method", ["ssa", "abm"])
def test_groups_stages_births_events_and_flows_together(method):
    grid = np.linspace(0.1, 2, 11)
    mean, sd = on_a_grid(MIXED, "quit", grid, np.r_[0.5, np.ones(9), 0.5], **OF_MIXED)
    post = pf.posterior(MIXED, priors={"quit": "uniform(0.1, 2)"}, method=method, **SHORT, **OF_MIXED)
    assert has_moments(post, "quit", mean, sd)


OPEN = model_of({"U": 8}, "-> U: b * max(1 - U / K, 0)", "U ->: d * U", parameters={"b": 9, "K": 12, "d": 0.5})
TIMED = pf.Model(extends=SIS, parameters={"when": 2.5}, events={"fall": {"at": "when", "set": {"beta": "beta / 2"}}})
COUNTS = {"data": {"time": [1, 2], "y": [7, 11]}, "observe": {"y": "exactly(U)"}}
DRIVE = pf.Model(
    extends=TIMED,
    parameters={"share": 0.3},
    events={"fall": {"at": "when", "move": {"from": "U", "to": "S", "share": "share"}}},
)
CULL = model_of({"U": 30}, "U ->: U / 9", parameters={"to": 12}, events={"e": {"at": 0, "set": {"U": "to"}}})
PLANNED = {
    "a move": (DRIVE, STOCKS, {"when": [2.5, 3, 0], "share": [0.3, 0.55, 0.1]}),
    "a move out of the states": (CULL, COUNTS | {"data": {"time": [1], "y": [11]}}, {"to": [12, 12.5, 40]}),
    "mixed": pytest.param(MIXED, OF_MIXED, {"quit": [0.5, 2], "die": [0.1, 0]}, marks=pytest.mark.slow),
    "a moving ceiling": (OPEN, COUNTS, {"K": [12, 11, 10, 30, 300], "b": [9, 9, 9, 9, 90]}),
    "no rate at first": (OPEN, COUNTS, {"b": [0, 5]}),
    "a moving event": (TIMED, STOCKS, {"when": [2.5, 3, 7.2, 9], "beta": [3, 2, 1.5, 0.2]}),
    "a rate that drifts": (pf.Model(extends=OPEN, transitions={"t1": "U ->: d * t * U"}), COUNTS, {"d": [0.5, 0.1]}),
    "far from the data": (SIS, STOCKS, {"beta": [1.5, 12, 0.01]}),
}


@with_caveats
@pytest.mark.parametrize(("model", "case", "points"), PLANNED.values(), ids=PLANNED)
def test_states_that_are_laid_out_for_some_values_serve_all_others(model, case, points):
    options = {name: case[name] for name in case.keys() - {"data", "observe"}}
    problem = new_problem(model, DataSource(case["data"]), "exact", case["observe"], options)
    free_values = [named[0] for named in free_values_named(problem.setting.setup, "", points, starts=True).values()]
    rows = np.array(list(points.values()), float).T
    likelihood, _ = new_log_likelihood(problem, free_values, "exact", rows[0])
    for row in rows:
        plain = pf.likelihood(model, method="exact", parameters=dict(zip(points, row, strict=True)), **case)
        assert likelihood.evaluate(row).log_likelihood == pytest.approx(float(plain["log_likelihood"]), abs=1e-7)


@pytest.mark.slow
@with_caveats
def test_two_modes_get_their_shares():
    model = pf.Model(extends=ARRIVALS, parameters={"x": 0.1}, transitions={"arrive": "-> U: 30 * x^2"})
    case = {"data": {"time": [1], "y": [120]}, "observe": {"y": "poisson(flow(arrive))"}}
    post = pf.posterior(model, priors={"x": "normal(0.5, 2)"}, method="ode", chains=8, samples=300, seed=1, **case)
    share = 1 / (1 + np.exp(-0.5))  # The prior's odds of 2 against -2.
    assert abs((post["x"] > 0).mean() - share) < Z * 0.5 / np.sqrt(post["effective_size"].item()) < 0.12


@with_caveats
def test_threads_and_a_checkpoint_change_nothing(tmp_path, monkeypatch):
    case = {"priors": FLAT, "method": "ssa", **TINY, "chains": 2, **STOCKS, "data": {"time": [1], "seen": [8]}}
    whole = pf.posterior(SIS, threads=1, **case)
    metropolis_steps = metropolis._steps
    traces = []

    def interrupted(*arguments):
        traces.append(1)
        if len(traces) == 7:
            raise KeyboardInterrupt
        return metropolis_steps(*arguments)

    monkeypatch.setattr(metropolis, "_steps", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pf.posterior(SIS, checkpoint=tmp_path, **case)
    assert pf.posterior(SIS, checkpoint=tmp_path, threads=2, **case | {"seed": None}).identical(whole)
    traces.clear()
    max(Path(tmp_path).glob("part-*"), key=lambda path: int(path.name.split("-")[1])).write_bytes(b"cut short")
    assert pf.posterior(SIS, checkpoint=tmp_path, **case).identical(whole)
    assert len(traces) == 2
    with pytest.raises(pf.ModelError, match="holds parts of other work"):
        pf.posterior(SIS, checkpoint=tmp_path, **case | {"priors": {"beta": "uniform(0.5, 5)"}})


def test_it_warns_of_few_draws_and_of_a_prior_at_odds_with_the_data():
    case = REPORTS | {"data": {"time": [1], "new": [20]}}
    with pytest.warns(Caveat) as caught:
        post = pf.posterior(ARRIVALS, priors={"k": "log_normal(-5, 0.3)"}, method="ode", **TINY, **case | POISSON)
    warned = "\n".join(str(each.message) for each in caught)
    assert "strongly autocorrelated" in warned
    assert 'The posterior of "k" lies at the edge of its prior' in warned
    assert post.attrs["notes"].startswith(warned)


@with_caveats
@pytest.mark.parametrize(("prior", "is_at_odds"), [("uniform(0, 1e6)", False), ("uniform(20, 1e6)", True)])
def test_a_flat_prior_is_at_odds_only_if_the_draws_reach_its_end(prior, is_at_odds):
    model = pf.Model(extends=ARRIVALS, parameters={"k": 21})
    post = pf.posterior(
        model, priors={"k": prior}, method="ode", **SHORT | {"chains": 1, "samples": 100}, **REPORTS | POISSON
    )
    assert ("edge of its prior" in post.attrs["notes"]) == is_at_odds


@pytest.mark.slow
@with_caveats
def test_it_warns_of_a_prior_that_the_data_leave_alone():
    model = pf.Model(extends=ARRIVALS, parameters={"idle": 1})
    priors = {"k": "gamma(2, 1)", "idle": "beta(2, 2)"}
    post = pf.posterior(model, priors=priors, method="ode", **SHORT, **REPORTS | POISSON)
    assert any('posterior of "idle" is nearly the same as its prior' in note for note in warnings_in(post.attrs))


def test_it_warns_of_chains_that_disagree(monkeypatch):
    kept = diagnostics.Chains.kept
    apart = np.array([0, 1.0])[:, None, None]
    monkeypatch.setattr(diagnostics.Chains, "unconstrained", property(lambda own: kept(own, "unconstrained") + apart))
    with pytest.warns(Caveat) as caught:
        pf.posterior(ARRIVALS, priors={"k": "gamma(2, 1)"}, method="ode", **TINY | {"chains": 2}, **REPORTS | POISSON)
    assert any('have not converged for "k": r_hat is up to' in str(each.message) for each in caught)


@with_caveats
def test_a_tail_in_which_a_rate_is_negative_is_cut_off_and_told():
    case = REPORTS | {"data": {"time": [1], "new": [0]}}
    post = pf.posterior(ARRIVALS, priors={"k": "normal(2.5, 1)"}, **SHORT, **case)
    assert '0.62% of the prior of "k" is truncated, since there the rate of "arrive" is negative' in post.attrs["notes"]
    truth = stats.truncnorm(-2, np.inf, 2, 1)
    assert has_moments(post, "k", truth.mean(), truth.std())


@with_caveats
def test_values_at_which_the_model_fails_later_are_told():
    model = pf.Model(extends=ARRIVALS, transitions={"arrive": "-> U: where(t < 3, 2, k - 1)"})
    post = pf.posterior(model, priors={"k": "uniform(0, 4)"}, method="ssa", **TINY, **REPORTS)
    assert "could not be run at" in post.attrs["notes"]
    assert post["k"].min() > 1


SEEN_BY_P = {"observe": {"seen": "binomial(U, quit)"}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"priors": {"beta": "uniform(-1, 4)"}},
            r'"beta": the prior uniform\(-1, 4\) goes outside its range: at -1, the rate of "start"',
        ),
        ({"priors": {"beta": "uniform(-0.001, 4)"}}, "goes outside its range"),
        ({"priors": {"beta": "normal(1, 1)"}}, "goes outside its range: at -1.326"),
        ({"priors": {"beta": "uniform(-3, -1)"}}, "goes outside its range"),
        ({"priors": {"quit": "uniform(0, 2)"}, **SEEN_BY_P}, r"p in binomial\(U, quit\) is not from 0 to 1"),
        ({"priors": {"U": "uniform(1, 500)"}}, "add up to more people than there are"),
        ({"priors": {"U": "normal(3, 5)"}}, "a starting value is negative"),
        ({"priors": {"beta": "lognormal(0, 1)"}}, 'unknown distribution "lognormal". Did you mean "log_normal"'),
        ({"priors": {"beta": "uniform(4, 1)"}}, "needs low below high"),
        ({"priors": {"beta": "gamma(2)"}}, r"gamma\(shape, rate\) takes two finite numbers"),
        ({"priors": {"beta": "uniform(0, inf)"}}, "takes two finite numbers"),
        ({"priors": {"beta": (0.5, 4)}}, "is not a prior"),
        ({"priors": {"beta": stats.gamma}}, "Freeze it"),
        ({"priors": {"bta": "uniform(1, 2)"}}, 'Did you mean "beta"'),
        ({"priors": ["beta"]}, "each with its prior"),
        ({"data": {"time": [1], "seen": [-1]}}, "needs a count"),
        ({"data": {"time": [1], "seen": [2.5]}}, "needs a count"),
        ({"data": {"time": [1], "seen": [121]}}, "more than the community holds"),
        ({"data": {"time": [0], "seen": [13]}}, '"seen" = 13 at 0 cannot happen'),
        (
            {"data": {"time": [1], "seen": [119]}, "method": "ssa", "particles": 9},
            'all 9 particles miss "seen" = 119 at 1',
        ),
        ({"method": "exact", "particles": 9}, "cannot use particles"),
        ({"chains": 0}, "chains"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.posterior(SIS, **{"priors": FLAT, **TINY, **STOCKS} | change)


@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_auto_does_not_lay_out_many_states_again_for_each_free_start():
    model = pf.Model(
        extends=sis(), compartments={"R": 0}, transitions={"t1": "U -> R: U / 2", "back": "R -> S: R / 10"}
    )
    data = {"t": [1, 2], "y": [17, 13]}
    options = {"observe": {"y": "survey(U, 80)"}, "population": 150, "chains": 1, "samples": 10, "seed": 1}
    assert pf.posterior(model, data, {"U": "uniform(5, 60)"}, **options).attrs["method"] == "ssa"
