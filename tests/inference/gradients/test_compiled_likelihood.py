"""The compiled likelihoods against the filters that `likelihood` runs, and their gradients against differences."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import peerflow as pf
from peerflow.inference.data_options import DataSource
from peerflow.inference.gradients.adjoint import NOT_ALLOWED, SOUND
from peerflow.inference.gradients.compiled_likelihood import CompiledDensity
from peerflow.inference.gradients.density_slopes import digamma
from peerflow.inference.gradients.prior_graph import non_centred
from peerflow.inference.gradients.scalar_graphs import Graph, NoGradient
from peerflow.inference.gradients.tape import recorded
from peerflow.inference.likelihoods.log_likelihood import new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model.parameters.uncertain_values import read_priors, step_lengths
from peerflow.model.setup import set_up

SIS = {
    "compartments": {"S": 900, "U": 100},
    "parameters": {"beta": 1.5, "q": 1.0, "rho": 0.4, "size": 20},
    "transitions": {"start": "S -> U: beta * S * contacts(U) / 1000", "stop": "U -> S: q * U"},
}
RATES = {"beta": "log_normal(0, 1)", "q": "log_normal(0, 1)", "rho": "beta(2, 3)"}
SEEN = {"time": [0, 1, 2, 3], "n": [41, 55, 70, 80]}
TOWNS = {"names": ["a", "b", "c"]}


def _sis(**changes):
    keys = {**SIS, **changes}
    for section in SIS:
        keys[section] = {**SIS[section], **changes.get(section, {})}
    return pf.Model(**keys)


def _case(model=None, observe="poisson(rho * U)", priors=RATES, data=SEEN, **options):
    return model or _sis(), data, priors, observe if isinstance(observe, dict) else {"n": observe}, options


CASES = {
    "binomial": _case(observe="binomial(U, rho)"),
    "negative binomial": _case(observe="negative_binomial(rho * U, size)", priors=RATES | {"size": "gamma(9, 1)"}),
    "normal": _case(observe="normal(rho * U + t, sqrt(size + U) * abs(cos(q)))"),
    "survey": _case(observe="survey(2 * rho * U, 100 * q + 300, S + beta * U)"),
    "a start, in a population": _case(priors=RATES | {"U": "log_normal(5, 1)"}, population=1500),
    "assignments": _case(
        _sis(initial_assignments={"U": "250 * rho", "S": "1000 - U", "size": "2 * q"}), "poisson(size * U / 5)"
    ),
    "periods that overlap": _case(
        observe={"year": "poisson(rho * (U + inflow(U)))", "half": "poisson(rho * flow(stop))"},
        data={"series": ["year", "half", "half", "year"], "time": [0, 0.5, 1, 1], "t_end": [1, 1, 1.5, 2]}
        | {"value": [99, 25, 30, 140]},
    ),
    "stages": _case(_sis(stages={"U": 3}), "poisson(rho * (U + flow(stop)) / 2)"),
    "time and a schedule": _case(
        _sis(
            parameters={"k": {"times": [0.5, 1.7, 2], "values": [1, 1.4, 0.9], "between": "linear"}},
            transitions={"stop": "U -> S: q * k * U ^ 1.1 / 2 * (1 + (t > 1) / 4 + sin(q * t) / 5)"},
        ),
        "poisson(rho * k * U)",
    ),
    "events": _case(
        _sis(
            stages={"U": 2},
            events={
                "treat": {"at": [1, 2.5], "move": {"from": "U", "to": "S", "share": "rho / 2"}},
                "cut": {"at": 2, "set": {"beta": "beta * q", "rho": "rho * 1.1"}},
            },
        )
    ),
    "drift": _case(priors=RATES | {"beta": "log_random_walk(log_normal(0, 1), 0.2, 0.7)"}),
    "groups that mix": _case(
        _sis(groups=TOWNS | {"influence": [[1, 0.2, 0], [0.1, 1, 0], [0, 0.3, 1]]}, parameters={"q": [1, 1.1, 1.2]}),
        "poisson(rho * total(U) / 3)",
    ),
    "movement": _case(
        _sis(groups={"town": TOWNS | {"influence": np.eye(3), "movement": [[0, 0.1, 0], [0, 0, 0.2], [0.3, 0, 0]]}}),
        "poisson(rho * U[b])",
    ),
    "independent towns": _case(
        _sis(groups={"town": TOWNS | {"influence": np.eye(3)}}, parameters={"q": [1, 1.1, 1.2]}),
        "survey(U, 300)",
        data=SEEN | {"town": ["a", "b", "a", "c"]},
    ),
}


def _likelihood(model, data, priors, observe, options, method="ode"):
    problem = new_problem(model, DataSource(data), method, observe, options, walks=step_lengths("priors", priors))
    uncertain = read_priors(problem.setting.setup, "priors", priors)
    usual = uncertain.values(uncertain.own_unconstrained)
    return new_log_likelihood(problem, uncertain.free_values, method, usual)[0]


def _differences(density, point, step=1e-5):
    moves = step * np.diag(np.maximum(abs(point), 0.1))
    return (density.at(point + moves).logs - density.at(point - moves).logs) / (2 * moves.diagonal())


@pytest.mark.parametrize("method", ["ode", pytest.param("linear-noise", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_filters_likelihood_and_its_own_gradient(case, method):
    likelihood = _likelihood(*CASES[case], method)
    compiled = likelihood.compiled()
    point = likelihood.usual * np.random.default_rng(1).uniform(0.9, 1.1, len(likelihood.usual))
    found = compiled.at(point[None], gradients=True)
    assert found.logs[0] == pytest.approx(likelihood.by_filter(point), abs=1e-5)
    assert found.gradients[0] == pytest.approx(_differences(compiled, point), rel=1e-4, abs=1e-2)


@pytest.mark.slow
def test_the_kalman_filters_terms_come_in_the_tables_order():
    likelihood = _likelihood(*CASES["periods that overlap"], "linear-noise")
    expected = np.empty(4)
    with likelihood.steps(likelihood.usual, 0, 0) as steps:
        for at, step in zip(likelihood.observation_times, steps, strict=True):
            expected[[operator.number for operator in at.operators]] = step.summary.pointwise
    assert likelihood.compiled().pointwise(likelihood.usual[None])[0] == pytest.approx(expected)


def test_a_bend_has_a_gradient_in_the_ode_alone():
    """The step that holds the bend is of lower order, so the gradient is less precise."""
    case = _case(_sis(transitions={"stop": "U -> S: q * U * min(U / 120, 1)"}))
    likelihood = _likelihood(*case)
    found = likelihood.compiled().at(likelihood.usual[None], gradients=True)
    assert found.gradients[0] == pytest.approx(_differences(likelihood.compiled(), likelihood.usual), rel=0.01)
    with pytest.raises(NoGradient, match="a rate has a threshold"):
        _likelihood(*case, "linear-noise").compiled()


def test_the_gradient_stays_right_while_the_solution_rests():
    """From its equilibrium, U = 1000 (1 - q / beta) at all late times."""
    model = _sis(compartments={"S": 500, "U": 500}, parameters={"beta": 2})
    likelihood = _likelihood(*_case(model, "poisson(U)", data={"time": [200], "n": [510]}))
    loose = CompiledDensity(likelihood.compiled().prior, likelihood.compiled().likelihood, 1e-4)
    by_users = 510 / 500 - 1
    found = loose.at(np.array([[2, 1, 0.4]]), gradients=True)
    assert found.gradients[0] == pytest.approx([250 * by_users, -500 * by_users, 0], rel=1e-6)


def test_independent_towns_share_their_code_and_survive_pickling():
    likelihood = _likelihood(*CASES["independent towns"])
    compiled = likelihood.compiled()
    assert {segment.equations.size for segment in compiled.likelihood.segments} == {2}
    assert len({segment.equations.slopes for segment in compiled.likelihood.segments}) == 1
    point = likelihood.usual[None]
    assert pickle.loads(pickle.dumps(compiled)).at(point).logs == compiled.at(point).logs


def test_a_negative_rate_is_a_fault_as_in_the_filter():
    likelihood = _likelihood(*_case(_sis(transitions={"stop": "U -> S: (q - t / 4) * U"})))
    assert likelihood.compiled().at(np.array([[1.5, 0.5, 0.4]])).logs == -np.inf
    assert "negative" in likelihood.evaluate(np.array([1.5, 0.5, 0.4])).fault


def test_a_negative_rate_is_a_fault_where_nothing_is_observed_or_it_is_slight():
    towns = _likelihood(
        *CASES["independent towns"][:1], {"time": [1], "town": ["a"], "n": [50]}, *CASES["independent towns"][2:]
    )
    assert towns.compiled().at(np.array([[1.5, 1, 1, 1, 0.4], [1.5, 1, 1, -1, 0.4]])).endings.tolist() == [
        SOUND,
        NOT_ALLOWED,
    ]
    slight = _likelihood(*_case()).compiled().at(np.array([[1.5, -1e-7, 0.4]]))
    assert slight.endings.tolist() == [NOT_ALLOWED]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"transitions": {"stop": "U -> S: q * U * (1 + (U > 150))"}}, "a rate has a threshold"),
        ({"transitions": {"stop": "U -> S: U * (1 + (t > q))"}}, 'a rate jumps as "q" changes'),
        ({"events": {"cut": {"at": "q", "set": {"size": 1}}}}, 'the time of an event jumps as "q"'),
        ({"events": {"cut": {"when": "U > 150", "set": {"size": 1}}}}, '"cut" depends on the state'),
        pytest.param(
            {"compartments": {"W": 0}, "transitions": {"rest": "S -> W: 1e6 * S", "wake": "W -> S: 1e7 * W"}},
            "stiff",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_it_says_why_there_is_no_gradient(changes, reason):
    likelihood = _likelihood(*_case(_sis(**changes)))
    with pytest.raises(NoGradient, match=reason):
        likelihood.compiled()
    assert np.isfinite(likelihood.evaluate(likelihood.usual).log_likelihood)


def test_digamma():
    points = [1e-3, 0.5, 1, 9.99, 10, 1e6]
    assert [digamma.py_func(x) for x in points] == pytest.approx(special.digamma(points), rel=1e-12)


@pytest.mark.parametrize(
    "prior",
    [
        *("uniform(1, 3)", "log_uniform(1, 9)", "half_normal(2)", "gamma(0.5, 2)", "beta(2, 3)", "normal(1, 0.4)"),
        *("log_normal(a, b)", "uniform(a, 9)", "log_uniform(a, 9)", "half_normal(a)", "gamma(2, a)", "gamma(a, b)"),
        "beta(a, b)",
        stats.weibull_min(2),
    ],
    ids=lambda prior: prior if isinstance(prior, str) else "scipy",
)
def test_a_priors_tape_has_its_values_and_a_density_that_sums_to_one(prior):
    """Whatever the parents are. The constant that it leaves out is that of a standard normal."""
    parents = {name: "uniform(1, 3)" for name in "ab" if isinstance(prior, str) and name in prior.partition("(")[2]}
    uncertain = read_priors(set_up(_sis()), "priors", {"q": prior, **parents})
    parametrisation = non_centred(uncertain)
    parametrisation = parametrisation._replace(centring=0.6 * parametrisation.can_be_centred)
    size = len(uncertain.priors)
    graph = Graph()
    value, flat = (recorded(graph, size, [own]) for own in (graph.apply("input"), graph.constant(0)))
    with_value, alone = (CompiledDensity(parametrisation.recording(), own, 0) for own in (value, flat))
    scores = np.array([[-1.3, 0.4, -0.8], [2.1, -1, 1]])[:, :size]
    positions = parametrisation.positions(scores)
    assert parametrisation.unconstrained(positions) == pytest.approx(scores)
    values = with_value.at(positions).logs - alone.at(positions).logs
    assert values == pytest.approx(uncertain.values(scores)[:, 0], rel=1e-5)
    assert with_value.at(positions, True).gradients[0] == pytest.approx(
        _differences(with_value, positions[0]), abs=1e-5
    )
    grid = np.linspace(-25, 25, 1001)
    masses = []
    for row in positions:
        logs = alone.at(np.column_stack([grid, np.tile(row[1:], (len(grid), 1))])).logs + row[1:] @ row[1:] / 2
        masses.append(integrate.trapezoid(np.exp(logs), grid))
    assert masses == pytest.approx([1 if prior in ("gamma(a, b)", "beta(a, b)") else np.sqrt(2 * np.pi)] * 2)
