"""Priors that name other free values, and rates that drift. The expected values are from quadrature."""

import networkx as nx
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


@pytest.mark.slow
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


def test_draws_from_a_posterior_follow_its_walk_and_go_on(drifting, tmp_path):
    runs = pf.simulate(ARRIVALS, "ode", times=[0.5, 1.5, 2.5, 3.5, 4.5], draws=drifting, runs=4000, seed=1)
    assert runs["k"].mean("run").values[:3] == pytest.approx(drifting["estimate"].values)
    assert np.log(runs["k"]).diff("time").std("run").values[2:] == pytest.approx(0.3, abs=4 * 0.3 / np.sqrt(8000))
    assert runs["U"].isel(time=-1).values == pytest.approx(runs["k"].values @ [1, 1, 1, 1, 0.5])
    assert "__step" not in runs.attrs["notes"] + "".join(map(str, runs.variables))
    assert pf.rerun(runs).equals(runs)
    with pytest.raises(pf.ModelError, match='"k" drifts, and its random walk must be drawn up to some time'):
        pf.simulate(ARRIVALS, draws=drifting)


def test_scenarios_share_the_walks_of_priors():
    priors = {"k": "log_random_walk(log_normal(2, 0.1), sd, 1)", "sd": "uniform(0.2, 0.4)"}
    variants = {"whole": pf.Model(extends=ARRIVALS), "fixed": {"parameters": {"k": 5}}}
    found = pf.scenarios(ARRIVALS, variants, "ode", end=3, draws=priors, runs=2000, seed=1)
    sds = np.linspace(0.2, 0.4, 1001)
    expected = np.exp(2.005) * sum(np.exp(step * sds**2 / 2).mean() for step in range(3))
    flows = found["flow"].sel(transition="arrive")
    assert flows.values == pytest.approx([expected, expected, 15], abs=4 * 6 / np.sqrt(2000))
    assert flows[1] == flows[0]
    assert flows[2] == pytest.approx(15)
    assert found["sd"].dims == found["k_drawn"].dims == ("run",)


def test_a_schedule_takes_the_place_of_a_walk():
    variants = {"planned": {"parameters": {"k": {"times": [0, 1], "values": [5, 50]}}}}
    found = pf.scenarios(ARRIVALS, variants, "ode", end=3, draws=WALK, runs=2, seed=1)
    assert found["flow"].sel(scenario="planned").item() == pytest.approx(105)
    assert "__step" not in found.attrs["notes"]


def test_what_cannot_follow_a_walk_says_so(drifting, tmp_path):
    for steps in ([0, 1], [0, 2], [2, 1, 0], 0):
        with pytest.raises(pf.ModelError, match="cut out or moved"):
            pf.forecast(drifting.sel(step=steps))
        with pytest.raises(pf.ModelError, match="cut out or moved"):
            pf.simulate(ARRIVALS, end=3, draws=drifting.sel(step=steps))
    pf.save(drifting, tmp_path / "draws.csv")
    with pytest.raises(pf.ModelError, match='"k at 0" is a step of a random walk'):
        pf.simulate(ARRIVALS, end=3, draws=tmp_path / "draws.csv")
    dated = pf.Model(extends=ARRIVALS, units={"t": "years since 2010"})
    found = pf.posterior(dated, COUNTS, WALK, "ode", observe=COUNTED, chains=1, samples=10, seed=1)
    with pytest.raises(pf.ModelError, match='"k" drifts from that time on'):
        pf.simulate(ARRIVALS, end=3, draws=found, origin=2012)
    assigned = pf.Model(extends=ARRIVALS, parameters={"twice": 1}, initial_assignments={"twice": "2 * k"})
    assert "takes its first step alone" in pf.simulate(assigned, end=3, draws=WALK, runs=2).attrs["notes"]


def test_a_step_may_be_a_fraction_long():
    runs = pf.simulate(ARRIVALS, times=[0, 0.3, 1 / 3], draws={"k": "log_random_walk(gamma(2, 1), 1, 1/3)"}, runs=1)
    assert (runs["k"].diff("time") != 0).values.tolist() == [[False, True]]


def test_draws_from_a_pooled_posterior_give_each_town_its_own():
    data = {"time": 4 * [1], "group": list("abcd"), "n": [20, 12, 17, 6]}
    pooled = pf.posterior(TOWNS, data, POOLED, "ode", observe={"n": "poisson(U)"}, chains=1, samples=50, seed=1)
    runs = pf.simulate(TOWNS, "ode", times=[1], draws=pooled, runs=50, seed=1)
    expected = 30 * np.exp(-2 * pooled["q[d]"].values.ravel())
    assert np.sort(runs["U"].sel(group="d").values.ravel()) == pytest.approx(np.sort(expected))


@pytest.mark.slow
def test_a_rate_can_drift_between_waves():
    """Nobody influences anybody, so the two steps have binomial likelihoods."""
    model = pf.Model(compartments={"U": 1, "R": 0}, parameters={"q": 0.5}, transitions={"stop": "U -> R: q * U"})
    people = np.arange(60)
    waves = {"person": np.tile(people, 3), "time": np.repeat([0, 1, 2], 60)}
    waves["state"] = np.where(np.concatenate([people < left for left in (60, 50, 20)]), "U", "R")
    priors = {"q": "log_random_walk(log_normal(-1, 1), 0.5, 1)"}
    found = pf.posterior(model, waves, priors, network=nx.path_graph(60), chains=2, samples=400, seed=1)
    first, second = np.meshgrid(*2 * [np.linspace(-5, 2, 400)], indexing="ij")
    weights = stats.norm.pdf(first, -1, 1) * stats.norm.pdf(second, first, 0.5)
    weights *= stats.binom.pmf(50, 60, np.exp(-np.exp(first))) * stats.binom.pmf(20, 50, np.exp(-np.exp(second)))
    expected = [np.average(np.exp(logs), weights=weights) for logs in (first, second)]
    errors = found["q"].std(("chain", "draw")).values / np.sqrt(found["effective_size"].values)
    assert (abs(found["estimate"].values - expected) < 4 * errors).all()
    rates = pf.forecast(found, times=[2, 3], runs=200, seed=1)["q"]
    assert np.log(rates).diff("time").std() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(400))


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
        ({**POOLED, "q": "normal(mu, tau)"}, 'goes outside its range: at -.*, the rate of "stop" is negative'),
        ({"q": "log_normal(group, 1)", "group": "normal(0, 1)"}, "needs this name for itself"),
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


@pytest.mark.slow
def test_chains_that_can_go_nowhere_are_refused():
    model = pf.Model(extends=ARRIVALS, parameters={"first": 2}, initial_assignments={"U": "first"})
    with pytest.raises(pf.ModelError, match=r"only where the chains began.* not in whole people"):
        pf.posterior(model, COUNTS, {"first": "uniform(0, 4)"}, "ssa", observe=COUNTED, chains=1, samples=10, seed=1)
