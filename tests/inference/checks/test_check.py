"""Posterior predictive checks: their replicates against closed forms, and where their warning goes."""

import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from peerflow.inference.checks.wave_statistics import replicated_answers
from peerflow.inference.posteriors.recorded_posterior import read_posterior
from peerflow.model.errors import Caveat
from peerflow.results.notes import MISFIT, warnings_in
from tests.inference.cases import ARRIVALS, TINY, with_caveats
from tests.support import Z, has_distribution

pytestmark = with_caveats
TIMES = np.arange(1, 21)
STEADY = np.random.default_rng(1).poisson(30, 20)
NOISE = np.random.default_rng(2).standard_normal(20)


def posterior_of(counts, method="ode", prior="uniform(29, 31)"):
    data = {"time": TIMES[: len(counts)], "new": np.rint(counts).astype(int)}
    observe = {"new": "poisson(flow(arrive))" if method == "ode" else "binomial(flow(arrive), 0.5)"}
    return pf.posterior(ARRIVALS, data, {"k": prior}, method, observe=observe, **TINY)


def significant_in(checks):
    return {str(name) for name in checks["statistic"][checks["significant"]].values}


@pytest.mark.parametrize("method", ["ode", pytest.param("ssa", marks=pytest.mark.slow)])
def test_the_p_value_of_the_level_is_that_of_a_poisson_total(method):
    rate = 2 if method == "ode" else 4
    found = posterior_of([3, 1, 4, 5], method, f"uniform({rate - 1e-6}, {rate + 1e-6})")
    level = pf.check(found, replicates=40_000, threads=1).sel(statistic="new: level")
    tail = stats.poisson.sf(12, 8)
    assert level["observed"] == 13 / 4
    assert level["replicated"].item() == pytest.approx(2, abs=Z * np.sqrt(0.5 / 40_000))
    assert level["p_value"].item() == pytest.approx(2 * tail, abs=2 * Z * np.sqrt(tail / 40_000))
    assert [level["replicated_lower"], level["replicated_upper"]] == list(stats.poisson.ppf([0.025, 0.975], 8) / 4)


def test_data_from_the_model_pass():
    found = posterior_of(STEADY)
    checks = pf.check(found)
    assert MISFIT not in found.attrs["notes"]
    assert not significant_in(checks)
    assert checks["observed"].sel(statistic="new: trend").item() == pytest.approx(np.polyfit(TIMES, STEADY, 1)[0])


@pytest.mark.parametrize(
    ("counts", "statistic"),
    [
        (STEADY + 9, "level"),
        (STEADY + (TIMES - 10.5), "trend"),
        (30 + 12 * NOISE, "spread"),
        (30 + NOISE, "spread"),
        (30 + 8 * np.cos(2 * np.pi * (TIMES - 10.5) / 10), "autocorrelation"),
    ],
)
def test_each_statistic_finds_its_fault(counts, statistic):
    found = posterior_of(counts)
    assert f"new: {statistic}" in significant_in(pf.check(found))
    assert f'"new: {statistic}" is' in found.attrs["notes"]


@pytest.mark.slow
def test_a_drifting_rate_that_follows_every_count_is_not_taken_to_fit_too_well():
    data = {"time": TIMES, "new": np.random.default_rng(3).poisson(300 * np.exp(np.cumsum(0.3 * NOISE)))}
    priors = {"k": "log_random_walk(log_normal(5.7, 1), 0.3, 1)"}
    observe = {"new": "poisson(flow(arrive))"}
    found = pf.posterior(ARRIVALS, data, priors, "ode", observe=observe, chains=1, samples=200, seed=1)
    assert pf.check(found)["p_value"].min() > 0.05


def test_the_warning_goes_with_a_saved_posterior(tmp_path):
    with pytest.warns(Caveat, match=MISFIT):
        found = posterior_of(STEADY + 9)
    (misfit,) = (note for note in warnings_in(found.attrs) if note.startswith(MISFIT))
    path = tmp_path / "found.nc"
    pf.save(found, path)
    assert misfit in pf.check(path).attrs["notes"]
    for use in (lambda: pf.forecast(path, runs=2, points=2), lambda: pf.simulate(ARRIVALS, draws=path, runs=2, end=1)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = use()
        assert [str(warning.message) for warning in caught] == [f"Of the posterior: {misfit}"]
        assert f"Of the posterior: {misfit}" in warnings_in(result.attrs)


def test_too_few_replicates_and_other_results_are_pointed_out():
    found = posterior_of(STEADY + 9)
    assert "no p-value can be significant" in pf.check(found, replicates=20).attrs["notes"]
    with pytest.raises(pf.ModelError, match="replicates can be 10,000,000 at most"):
        pf.check(found, replicates=10**12)
    with pytest.raises(pf.ModelError, match="check takes a result of posterior"):
        pf.check(pf.simulate(ARRIVALS, end=1))


@pytest.mark.slow
def test_a_posterior_of_version_0_3_is_checked():
    checks = pf.check(Path(__file__).parents[2] / "releases" / "0.3" / "posterior.nc")
    assert ((checks["replicated_lower"] < checks["replicated"]) & (checks["p_value"] > 0)).all()


FRIENDS = pf.Model(
    using=["U"],
    compartments={"S": 1, "U": 1},
    parameters={"alone": 0.2, "friend": 0.7, "quit": 0.5},
    transitions={"start": "S -> U: S * (alone + friend * contacts(U))", "stop": "U -> S: quit * U"},
)


@pytest.mark.slow
def test_replicated_waves_have_the_distribution_of_the_likelihood():
    """The ties change, and the third person enters at the second wave."""
    ties = pf.network(waves={0: nx.path_graph(3), 1: nx.complete_graph(3)})
    options = {"network": ties, "exposure": "per-tie"}

    def waves(outcome):
        states = ["SU"[int(digit)] for digit in f"{outcome:05b}"]
        return {0: ["U", "S", None], 1: [*states[:2], "U"], 2: states[2:]}

    recorded = read_posterior(pf.posterior(FRIENDS, waves(0), {"quit": "uniform(0.4, 0.6)"}, **options, **TINY))
    (answers,) = replicated_answers(recorded.survey, recorded.free_values, np.array([[0.5]]), 40_000, 1)
    outcomes = np.column_stack([answers[:, :2, 1], answers[:, :, 2]]) @ 2 ** np.arange(5)[::-1]
    logs = [pf.likelihood(FRIENDS, waves(outcome), **options)["log_likelihood"] for outcome in range(32)]
    assert has_distribution(np.bincount(outcomes, minlength=32), np.exp(logs))


@pytest.mark.slow
def test_waves_with_influence_reject_a_model_without_it():
    ring = nx.watts_strogatz_graph(150, 4, 0, seed=1)
    options = {"network": ring, "exposure": "per-tie", "seed": 1}
    truth = {"parameters": {"alone": 0.01, "friend": 0.4, "quit": 0.2}, "initial": {"S": 140, "U": 10}}
    states = pf.histories(FRIENDS, times=[0, 1, 2], runs=1, **truth, **options)["state"].values[0]
    waves = {time: np.array(["S", "U"])[own] for time, own in enumerate(states)}
    priors = dict.fromkeys(["alone", "quit"], "log_normal(-2, 1)")
    found = pf.posterior(FRIENDS, waves, priors, parameters={"friend": 0}, chains=1, samples=50, **options)
    checks = pf.check(found)
    assert '"ties between like people" is higher' in found.attrs["notes"]
    assert checks["observed"].sel(statistic="starts") == (np.diff(states, axis=0) == 1).sum()
    assert checks["observed"].sel(statistic="stops at 2") == (states[1] > states[2]).sum()
    alike = sum(states[2, one] == states[2, other] for one, other in ring.edges)
    assert checks["observed"].sel(statistic="ties between like people at 2") == alike
    with pytest.raises(pf.ModelError, match=r"these 150 people have about 1e45 of those.*use check"):
        pf.compare_models({"one": found, "other": found})
    with pytest.warns(Caveat, match="There is no group log_likelihood"):
        assert pf.to_arviz(found)["posterior_predictive/observed"].shape == (1, 50, 150, 3)
