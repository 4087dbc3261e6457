"""Smoothed states and derived values, against matrix exponentials and closed forms."""

import json

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, stats

import peerflow as pf
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.forward_algorithm import ExactFilter
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.inference.predictive.exact_smoother import ExactSmoother
from peerflow.master_equation.projection import MOST
from tests.inference.cases import SIS, STOCKS, TINY, with_caveats
from tests.support import Z

pytestmark = with_caveats
ONE = {"seed": 1, "threads": 1}
PEOPLE = 8
CLUB = pf.Model(
    using=["U"],
    compartments={"S": 5, "U": 3},
    parameters={"beta": 0.1, "quit": 0.4},
    transitions={"start": "S -> U: (0.02 + beta * U) * S", "stop": "U -> S: quit * U"},
    events={"raid": {"at": 1.5, "set": {"S": "S + min(U, 1)", "U": "U - min(U, 1)", "quit": 0.2}}},
)
KNOWN = {"beta": "uniform(0.0999999, 0.1000001)"}
COUNTS = {"time": [1, 2, 3, 4], "seen": [1, None, None, 6]}


def carried(quit, time):
    users = np.arange(PEOPLE + 1)
    rates = np.diag(((0.02 + 0.1 * users) * (PEOPLE - users))[:-1], 1) + np.diag(quit * users[1:], -1)
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * time)


def smoothed_in_club():
    """Return the distribution of the users at each time."""
    users = np.arange(PEOPLE + 1)
    raid = np.eye(PEOPLE + 1)[np.maximum(users - 1, 0)]
    steps = [carried(0.4, 1), carried(0.4, 0.5) @ raid @ carried(0.2, 0.5), carried(0.2, 1), carried(0.2, 1)]
    seen = [np.ones(PEOPLE + 1) if count is None else stats.binom.pmf(count, users, 0.8) for count in COUNTS["seen"]]
    weighed = [step * chances for step, chances in zip(steps, seen, strict=True)]
    found = []
    for time in range(1, 5):
        before = np.linalg.multi_dot([np.eye(PEOPLE + 1), *weighed[:time]])[3]
        after = np.ones(PEOPLE + 1)
        for step in weighed[time:][::-1]:
            after = step @ after
        found.append(before * after / (before @ after))
    return np.array(found)


def test_the_backward_pass_gives_the_smoothed_distribution_through_an_event():
    found = pf.posterior(CLUB, COUNTS, KNOWN, "exact", observe={"seen": "binomial(U, 0.8)"}, **TINY)
    chances = smoothed_in_club()
    users = found.sel(compartment="U")
    assert users["time"].values.tolist() == COUNTS["time"]
    np.testing.assert_allclose(users["smoothed"], chances @ np.arange(PEOPLE + 1), rtol=1e-5)
    np.testing.assert_allclose(found["smoothed"].sum("compartment"), PEOPLE)
    assert abs(users["smoothed_upper"] - (chances.cumsum(axis=1) < 0.975).sum(axis=1)).max() <= 1
    assert found["smoothed_upper"].attrs["interval"] == "credible"


@pytest.mark.slow
def test_ancestral_paths_are_right_with_few_particles():
    """There are 400 draws, and each gives one independent path or more."""
    options = {"observe": {"seen": "binomial(U, 0.8)"}, "particles": 32, "chains": 2, **ONE}
    found = pf.posterior(CLUB, COUNTS, KNOWN, "ssa", **options)
    chances = smoothed_in_club()
    means = chances @ np.arange(PEOPLE + 1)
    errors = np.sqrt((chances @ np.arange(PEOPLE + 1) ** 2 - means**2) / 400)
    assert (abs(found["smoothed"].sel(compartment="U") - means) < Z * errors).all()


@pytest.mark.slow
def test_the_smoothed_users_at_the_gap_are_those_of_quadrature():
    """The mean given beta has a posterior sd of about 2.5, and the draws an effective size of about 600."""
    found = pf.posterior(SIS, priors={"beta": "uniform(0.5, 4)"}, chains=1, **STOCKS, **ONE)
    assert found["smoothed"].sel(time=6, compartment="U").item() == pytest.approx(34.705, abs=Z * 2.5 / 600**0.5)


@pytest.mark.parametrize("rate", ["k", "k * 2 * t / 4"])
def test_arrivals_between_two_counts_are_a_binomial_bridge(rate):
    """Given their number, the times of arrival are independent, with a density in proportion to the rate."""
    model = pf.Model(compartments={"U": 0}, parameters={"k": 2}, transitions={"arrive": f"-> U: {rate}"})
    problem = new_problem(
        model, DataSource({"time": [1, 2, 4], "y": [None, None, 9]}), "exact", {"y": "exactly(U)"}, {}
    )
    times = problem.observation_times(with_blanks=True)
    steps = list(ExactFilter(problem.setting.setup, times, MOST).steps(problem.setting, 0))
    smoothed = ExactSmoother(problem.setting.setup, times).smoothed(problem.setting, steps)
    for own, share in zip(smoothed, np.array([1, 2, 4]) / 4, strict=True):
        chances = stats.binom.pmf(own.states[:, 0], 9, share if rate == "k" else share**2)
        np.testing.assert_allclose(own.weights, chances, atol=1e-6)


@pytest.mark.slow
def test_the_kalman_smoother_conditions_a_normal_distribution_on_stocks_and_flows():
    """Arrivals at a constant rate have independent increments, whose mean and variance are both the rate."""
    model = pf.Model(compartments={"U": 100}, parameters={"k": 400}, transitions={"arrive": "-> U: k"})
    data = {"series": ["all", "all", "all", "new"], "time": [1, 2, 3, 3], "value": [520, None, 1400, 1270]}
    observe = {"all": "normal(U, 10)", "new": "normal(flow(arrive), 20)"}
    found = pf.posterior(model, data, {"k": "uniform(399.9999, 400.0001)"}, "linear-noise", observe=observe, **TINY)
    times = np.array([1, 2, 3])
    prior = 400 * np.minimum.outer(times, times)
    reads = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 1]])
    gain = prior @ reads.T @ np.linalg.inv(reads @ prior @ reads.T + np.diag([100, 100, 400]))
    means = 100 + 400 * times + gain @ (np.array([420, 1300, 1270]) - 400 * reads @ times)
    np.testing.assert_allclose(found["smoothed"].squeeze(), means, rtol=1e-6)
    sds = np.sqrt((prior - gain @ reads @ prior).diagonal())
    error = np.sqrt(0.025 * 0.975 / 4000) / stats.norm.pdf(1.96)
    assert (abs(found["smoothed_upper"].squeeze() - means - 1.96 * sds) < Z * error * sds).all()


DECAY = pf.Model(
    groups={"names": ["young", "old"]},
    compartments={"U": [100, 50]},
    parameters={"q": 0.5, "half": 1, "share": [1, 2]},
    initial_assignments={"half": "q / 2"},
    definitions={"stay": "1 / q", "own": "q * share", "left": "q * U", "later": "q * t", "fixed": "2 * share"},
    transitions={"stop": "U ->: 2 * half * U"},
)
OF_DECAY = {"data": {"time": [1, 2], "y": [90, 55]}, "observe": {"y": "poisson(total(U))"}, "method": "ode"}


@pytest.fixture(scope="module")
def decay():
    return pf.posterior(DECAY, priors={"q": "uniform(0.2, 1)"}, **OF_DECAY, **TINY)


def test_the_smoothed_states_of_an_ode_are_its_solutions(decay):
    left = np.exp(-np.outer(decay["q"], [1, 2]))
    np.testing.assert_allclose(decay["smoothed"].sel(compartment="U"), np.outer(left.mean(axis=0), [100, 50]), 1e-6)
    np.testing.assert_allclose(decay["smoothed_lower"].sel(compartment="U", group="old"), 50 * left.min(axis=0), 1e-6)


def test_what_follows_from_the_free_values_has_draws_that_are_not_taken_as_free(decay, tmp_path):
    np.testing.assert_allclose(decay["half"], decay["q"] / 2)
    np.testing.assert_allclose(decay["stay"], 1 / decay["q"])
    np.testing.assert_allclose(decay["own"].sel(group="old"), 2 * decay["q"])
    assert not {"left", "later", "fixed"} & {*decay}
    pf.save(decay, tmp_path / "decay.nc")
    runs = pf.simulate(DECAY, draws=tmp_path / "decay.nc", runs=3, end=1, points=2, seed=1)
    assert list(json.loads(runs.attrs["draws"])) == ["q"]
    assert "half" not in pf.forecast(decay, runs=2, points=2, seed=1)


@pytest.mark.parametrize("name", ["smoothed", "compartment"])
def test_a_free_value_may_have_a_name_that_the_smoothed_states_need(name, tmp_path):
    model = pf.Model(compartments={"U": 150}, parameters={name: 0.5}, transitions={"stop": f"U ->: {name} * U"})
    options = OF_DECAY | {"observe": {"y": "poisson(U)"}}
    found = pf.posterior(model, priors={name: "uniform(0.2, 1)"}, **options, **TINY)
    assert found[name].dims == ("chain", "draw")
    assert f'another variable is called "{name}"' in found.attrs["notes"]
    assert len(pf.table(found)) == 1


@pytest.mark.slow
def test_a_missing_answer_is_smoothed_by_the_paths():
    """Nobody influences anybody. So the one who used before and after the gap has a two-state bridge."""
    model = pf.Model(
        using=["U"],
        compartments={"S": 1, "U": 1},
        parameters={"k": 1},
        transitions={"start": "S -> U: k * S", "stop": "U -> S: U"},
    )
    waves = {0: ["U", "S"], 0.5: [None, "S"], 1: ["U", "U"]}
    options = {"network": nx.path_graph(2), "chains": 1, "samples": 2000, **ONE}
    found = pf.posterior(model, waves, {"k": "uniform(0.99999, 1.00001)"}, **options)
    stays = (1 + np.exp(-2 * np.array([0.5, 1]))) / 2
    assert found["smoothed"].sel(compartment="U").values == pytest.approx(
        [1, stays[0] ** 2 / stays[1], 2], abs=Z * 0.4 / 500**0.5
    )
    exact = pf.posterior(model, waves, {"k": "uniform(0.5, 2)"}, "exact", network=nx.path_graph(2), **TINY)
    assert "The smoothed states are left out" in exact.attrs["notes"]
