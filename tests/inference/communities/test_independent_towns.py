"""Towns that are filtered one by one, against the filter of all together, closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from peerflow.inference.communities.conditionals import Hierarchy
from peerflow.inference.communities.separation import subproblems_of
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model.parameters.free_values import read_free_values
from peerflow.model.parameters.uncertain_values import read_priors
from peerflow.model.setup import set_up

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")

AXIS = {"names": ["a", "b", "c"], "contact_matrix": np.diag([1, 2, 0.5])}
SIS = {"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U"}
DATA = {"town": ["a", "b", "c", "a", "c"], "time": [1, 1, 0.5, 2, 2], "y": [1, 2, 1, 1, 0]}
SEEN = {"y": "binomial(U, 0.7)"}

STOPPING = pf.Model(
    groups={"town": {"names": list("abcd")}},
    compartments={"U": 30, "R": 0},
    parameters={"q": 0.5},
    transitions={"stop": "U -> R: q * U"},
)
LEFT = {"town": list("abcd"), "time": [1] * 4, "left": [20, 12, 17, 6]}
COUNTED = {"left": "exactly(U)"}
POOLED = {"q": "log_normal(mu, tau)", "mu": "normal(-1, 1)", "tau": "half_normal(0.5)"}


def towns(axis=None, **keys):
    usual = {"compartments": {"S": [2, 1, 2], "U": [1, 2, 2]}, "parameters": {"beta": 2}, "transitions": SIS}
    return pf.Model(groups={"town": AXIS | (axis or {})}, **usual | keys)


def names_of(model, observe=SEEN, data=DATA):
    return [own.name for own in subproblems_of(new_problem(model, DataSource(data), "ssa", observe, {}))]


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (towns(), ["a", "b", "c"]),
        (towns({"contact_matrix": [[1, 0, 1], [0, 1, 0], [0, 0, 1]]}), ["a and c", "b"]),
        (towns({"movement": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}), ["a and b", "c"]),
        (towns(transitions=SIS | {"move": "U[b] -> U[c]: U"}), ["a", "b and c"]),
        (towns(transitions=SIS | {"more": "S[b] -> U[b]: S * U[a]"}), ["a and b", "c"]),
        (towns(transitions=SIS | {"more": "S -> U: S * total(U)"}), []),
        (towns(transitions=SIS | {"age": "S -> S[next]: S"}), []),
        (towns(definitions={"everyone": "total(U)"}), ["a", "b", "c"]),
        (towns(events={"help": {"when": "U[a] > 2", "set": {"beta[a]": 1}}}), ["a", "b", "c"]),
        (towns(events={"help": {"when": "U[a] > 2", "set": {"beta[c]": 1}}}), ["a and c", "b"]),
        (towns(events={"help": {"when": "total(U) > 2", "set": {"beta": 1}}}), []),
        (towns(initial_assignments={"U[a]": "S[b]"}), ["a and b", "c"]),
    ],
)
def test_independence_is_read_off_the_model(model, names):
    assert names_of(model) == names


def test_an_observation_of_several_towns_links_them():
    assert names_of(towns(), data={"town": ["a", None], "time": [1, 1], "y": [1, 2]}) == []
    assert names_of(towns(), {"y": "poisson(U[a] + U[b])"}, {"time": [1], "y": [1]}) == ["a and b", "c"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "observe"),
    [
        ({"stages": {"U": 2}, "compartments": {"S": 1, "U": [1, 2, 1]}}, SEEN),
        ({"transitions": SIS | {"more": "S[b] -> U[b]: 2 * S"}}, {"y": "poisson(0.1 + flow(more) + U)"}),
        ({"parameters": {"beta": {"times": [0, 1.5], "values": [[1, 2, 3], 0.5], "between": "held"}}}, SEEN),
        ({"events": {"help": {"at": 0.7, "set": {"beta[b]": 0, "beta[c]": "3 * beta[c]"}}}}, SEEN),
        ({"events": {"help": {"at": 0.7, "move": {"from": "U[a]", "to": "S[a]", "share": 0.5}}}}, SEEN),
        ({"axis": {"movement": [[0, 1, 0], [0.5, 0, 0], [0, 0, 0]]}}, {"y": "survey(U, 2)"}),
    ],
)
def test_the_likelihood_is_that_of_all_the_towns_together(keys, observe):
    model = towns(**keys)
    problem = new_problem(model, DataSource(DATA), "exact", observe, {})
    together, _ = new_log_likelihood(problem, [], "exact", np.zeros(0), filters=[])
    right = together.findings_at(np.zeros(0)).estimates
    result = pf.likelihood(model, DATA, "exact", observe=observe)
    assert "filtered alone" in result.attrs["notes"]
    assert not together.apart
    assert result["log_likelihood"] == pytest.approx(right.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(result["expected"], right.expected, atol=1e-8)
    np.testing.assert_allclose(result["filtered"].values[-1].ravel(), right.filtered[-1], atol=1e-8)


def test_free_values_reach_their_own_towns():
    model = pf.Model(extends=STOPPING, parameters={"r": [0.1, 0.2, 0.3, 0.4]}, initial_assignments={"q": "2 * r"})
    problem = new_problem(model, DataSource(LEFT), "exact", COUNTED, {})
    free_values = read_free_values(problem.setting.setup, "free", ["r", "U[b]"], (0.5, 2), starts=True)
    values = np.array([0.3, 0.5, 0.1, 0.9, 25])
    likelihood, _ = new_log_likelihood(problem, free_values, "exact", values)
    right = stats.binom.logpmf(LEFT["left"], [30, 25, 30, 30], np.exp(-2 * values[:4])).sum()
    assert len(likelihood.apart) == 4
    assert likelihood.evaluate(values).log_likelihood == pytest.approx(right)


@pytest.mark.slow
def test_particles_serve_sixty_towns():
    model = pf.Model(extends=STOPPING, groups={"town": {"names": list(range(60))}})
    left = np.random.default_rng(1).binomial(30, np.exp(-0.5), 60)
    data = {"town": range(60), "time": [1] * 60, "left": left}
    result = pf.likelihood(model, data, "ssa", observe=COUNTED, seed=1)
    right = stats.binom.logpmf(left, 30, np.exp(-0.5)).sum()
    assert abs(result["log_likelihood"] - right) < 4 * result["standard_error"] < 2


def errors_of(found, right):
    spreads = np.array([found[name].std() for name in found["name"].values])
    return (found["estimate"].values - right) / spreads * np.sqrt(found["effective_size"].values)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ssa"])
def test_four_towns_have_the_posterior_of_quadrature(method, tmp_path):
    found = pf.posterior(STOPPING, LEFT, POOLED, method, observe=COUNTED, chains=2, samples=400, particles=100, seed=1)
    assert (abs(errors_of(found, [0.4929, 0.8777, 0.6147, 1.3815, -0.3346, 0.5346])) < 4).all()
    assert found["effective_size"].min() > 200
    np.testing.assert_allclose(found["smoothed"].sel(compartment="U", time=1), LEFT["left"])
    pf.save(found, tmp_path / "found.nc")
    ahead = pf.forecast(tmp_path / "found.nc", times=[1, 2], runs=200, seed=1)
    assert (ahead["U"].sel(time=1) == LEFT["left"]).all()


@pytest.mark.slow
def test_towns_may_each_have_another_method_and_share_a_value():
    """Town c is never observed. With flat priors, its rate keeps its prior and the others' are near their data."""
    model = pf.Model(
        groups={"town": {"names": list("abc")}},
        compartments={"U": [30, 40_000, 20], "R": 0},
        parameters={"q": [0.5] * 3, "p": 0.5},
        transitions={"stop": "U -> R: q * U"},
        events={"help": {"at": 0.5, "set": {"q[a]": "2 * q[a]"}}},
    )
    data = {"town": list("abb"), "time": [1, 1, 2], "y": [8, 12_130, 7_358]}
    priors = {"q": "uniform(0.1, 1)", "p": "uniform(0.3, 0.7)"}
    found = pf.posterior(model, data, priors, observe={"y": "binomial(U, p)"}, chains=2, samples=250, seed=1)
    assert found.attrs["filters"] == "exact linear-noise exact"
    grid = np.linspace(0.1, 1, 901)
    weights = stats.binom.pmf(8, 30, found["p"].values.reshape(-1, 1) * np.exp(-1.5 * grid))
    right = [(weights @ grid / weights.sum(axis=1)).mean(), 0.5, 0.55, 0.5]
    assert (abs(errors_of(found, right)) < 4).all()
    ahead = pf.forecast(found, times=[2, 3], runs=300, seed=1)
    for town, factor in zip("abc", (2, 1, 1), strict=True):
        before, after = ahead["U"].sel(town=town).transpose("time", "run").values
        staying = np.exp(-factor * ahead[f"q[{town}]"].values)
        assert abs((after - before * staying).sum()) < 4 * np.sqrt((before * staying * (1 - staying)).sum())


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("log_normal(h, 0.5)", lambda values, h: stats.lognorm.logpdf(values, 0.5, scale=np.exp(h))),
        ("gamma(3, h)", lambda values, h: stats.gamma.logpdf(values, 3, scale=1 / h)),
        ("beta(h, 2)", lambda values, h: stats.beta.logpdf(values, h, 2)),
        ("half_normal(h)", lambda values, h: stats.halfnorm.logpdf(values, scale=h)),
    ],
)
def test_a_centred_move_holds_the_rates_and_has_their_density(prior, density):
    uncertain = read_priors(set_up(STOPPING), "priors", {"q": prior, "h": "uniform(1, 3)"})
    hierarchy = Hierarchy(uncertain, list(np.arange(4)[:, None]))
    point = np.array([0.3, -1, 0.5, 1.2, 0])
    points, found = hierarchy.with_values_held(point, np.array([[0], [-0.7], [1.1]]))
    values = uncertain.values(points)
    np.testing.assert_allclose(values[:, :4], np.tile(uncertain.values(point)[:4], (3, 1)))
    right = density(values[:, :4], values[:, 4:]).sum(axis=1) - points[:, 4] ** 2 / 2
    np.testing.assert_allclose(found - found[0], right - right[0], atol=1e-7)


def test_an_event_that_is_rounded_over_all_towns_links_them():
    """Half of three people move in each of two towns. A run rounds one up and the other down."""
    model = pf.Model(
        groups={"town": {"names": ["a", "b"], "influence": np.eye(2)}},
        compartments={"U": 3, "R": 0},
        transitions={"stop": "U -> R: 1e-9 * U"},
        events={"treat": {"at": 0.5, "move": {"from": "U", "to": "R", "share": 0.5}}},
    )
    observe = {town: f"exactly(U[{town}])" for town in "ab"}
    together = pf.likelihood(model, {"time": [1], "a": [1], "b": [2]}, "exact", observe=observe)
    assert together["log_likelihood"] == pytest.approx(np.log(0.5))
    data = {"time": [1, 1], "town": ["a", "b"], "n": [1, 2]}
    apart = pf.likelihood(model, data, "exact", observe={"n": "exactly(U)"})
    assert apart["log_likelihood"] == pytest.approx(np.log(0.25))
    assert "a simulation rounds them together" in apart.attrs["notes"]
    whole = pf.likelihood(model, data, "ode", observe={"n": "poisson(total(U, town))"})
    assert whole["expected"].values == pytest.approx([3, 3])
