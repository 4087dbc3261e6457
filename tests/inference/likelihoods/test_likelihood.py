"""Likelihoods against master equations that were solved elsewhere, closed forms, and dense matrices made here."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, stats

import peerflow as pf
from peerflow.inference.likelihoods.filtering import systematic_resample
from peerflow.simulation.observing.distributions import DISTRIBUTIONS
from tests.inference.cases import EYAM, MIXED, OF_MIXED, SIS, SLOW_ABM, STOCKS
from tests.master_oracle import MasterEquation
from tests.support import RANDOM, Z, has_mean, has_variance, model_of, slowed

FLOWS = {
    "data": {"time": [1, 2, 3, 4], "new": [5, 7, 4, 9]},
    "observe": {"new": "poisson(0.5 * flow(start))"},
    "population": 40,
    "initial": {"U": 6},
    "parameters": {"beta": 1.6},
}


def value(model, **options):
    return float(pf.likelihood(model, **options)["log_likelihood"])


def agrees(result, exact):
    return abs(result["log_likelihood"] - exact) <= Z * result["standard_error"] < 0.25


def by_particles(model, method, **options):
    return pf.likelihood(model, method=method, **{"particles": 1_000, "runs": 24, "seed": 1} | options)


@pytest.mark.parametrize("method", SLOW_ABM)
@pytest.mark.parametrize(("case", "exact"), [(STOCKS, -18.859020129), (FLOWS, -9.598639547)], ids=["stocks", "flows"])
def test_known_answers(case, exact, method):
    result = pf.likelihood(SIS, **case)
    assert result["log_likelihood"] == pytest.approx(exact, abs=1e-8)
    assert result["conditional"].sum() == pytest.approx(exact, abs=1e-8)
    assert 'The method is "exact"' in result.attrs["notes"]
    found = by_particles(SIS, method, **case)
    assert agrees(found, exact)
    np.testing.assert_allclose(found["filtered"], result["filtered"], rtol=0.02)
    np.testing.assert_allclose(found["expected_sd"], result["expected_sd"], rtol=0.03)


def test_that_check_fails_with_a_rate_5_percent_off():
    assert not agrees(by_particles(slowed(SIS, "stop"), "ssa", **STOCKS), -18.859020129)


def test_the_plague_at_eyam():
    model = model_of({"S": 254, "I": 7, "R": 0}, "S -> I: 0.0212 * S * I", "I -> R: 3.39 * I")
    result = pf.likelihood(model, EYAM, observe={"S": "exactly(S)", "I": "exactly(I)"})
    assert result.attrs["method"] == "exact"
    assert result["log_likelihood"] == pytest.approx(-40.958572772, abs=1e-8)
    np.testing.assert_allclose(result["filtered"].sel(compartment="S"), EYAM["S"])


@pytest.mark.parametrize(
    ("text", "chance"),
    [
        ("binomial(U, share)", lambda users: stats.binom.pmf(3, users, 0.7)),
        ("poisson(U / 2 + 1)", lambda users: stats.poisson.pmf(3, users / 2 + 1)),
        ("negative_binomial(U + 0.5, 2.5)", lambda users: stats.nbinom.pmf(3, 2.5, 2.5 / (users + 3))),
        ("normal(U, 2 * share)", lambda users: stats.norm.pdf(3, users, 1.4)),
        ("survey(U, asked)", lambda users: stats.hypergeom.pmf(3, 12, users, 8)),
        ("exactly(U)", lambda users: users == 3),
    ],
)
def test_each_distribution_on_a_decay(text, chance):
    model = model_of({"S": 2, "U": 10}, "U -> S: U")
    data = {"time": [0.8], "y": [3], "share": [0.7], "asked": [8]}
    users = np.arange(11)
    exact = np.log(stats.binom.pmf(users, 10, np.exp(-0.8)) @ chance(users))
    assert value(model, data=data, observe={"y": text}) == pytest.approx(exact, abs=1e-10)


ARRIVALS = {  # With the integral of the rate up to a time.
    "steady": ({}, "8", lambda t: 8 * t),
    "a season": ({}, "8 * (1 + sin(3 * t))", lambda t: 8 * (t + (1 - np.cos(3 * t)) / 3)),
    "a jump": ({}, "where(t < 1.5, 8, 3)", lambda t: 8 * t - 5 * np.maximum(t - 1.5, 0)),
    "events": (
        {"events": {"halve": {"at": [0, 1, 2.5], "set": {"k": "k / 2"}}}},
        "24 * k",
        lambda t: 12 * t - 6 * np.maximum(t - 1, 0) - 3 * np.maximum(t - 2.5, 0),
    ),
}


def reported_arrivals(name):
    """Return the model, the data, the means of the two counts and the log-likelihood."""
    keys, rate, integral = ARRIVALS[name]
    model = model_of({"U": 3}, f" -> U: {rate}", parameters={"k": 1}, **keys)
    case = {"data": {"time": [0, 1, 2, 3], "y": [0, 6, None, 2]}, "observe": {"y": "binomial(inflow(U), 0.5)"}}
    means = np.diff(integral(np.arange(4.0)))[[0, 2]] / 2
    return model, case, means, stats.poisson.logpmf([6, 2], means).sum()


@pytest.mark.parametrize("method", ["ssa", *(pytest.param(name, marks=pytest.mark.slow) for name in ("tau", "abm"))])
@pytest.mark.parametrize("name", ARRIVALS)
def test_particles_count_reported_arrivals(name, method):
    model, case, _, exact = reported_arrivals(name)
    assert agrees(by_particles(model, method, particles=400, **case), exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRIVALS)
def test_reported_arrivals_are_independent_poisson_counts(name):
    model, case, means, exact = reported_arrivals(name)
    result = pf.likelihood(model, method="exact", **case)
    assert result["log_likelihood"] == pytest.approx(exact, abs=1e-8)
    assert '"y" has a gap at 2' in result.attrs["notes"]
    if name == "events":
        assert pf.rerun(result)["log_likelihood"] == result["log_likelihood"]
    with pytest.warns(UserWarning, match="approximation is poor"):
        normal = value(model, method="linear-noise", **case)
    assert normal == pytest.approx(stats.norm.logpdf([6, 2], means, np.sqrt(means)).sum(), abs=1e-6)
    case["observe"] = {"y": "poisson(inflow(U) / 2)"}
    assert value(model, method="ode", **case) == pytest.approx(exact, abs=1e-8)


def test_periods_may_overlap_and_read_compartments_at_their_start():
    """Each of 6 people has left by 1, by 2, by 3, or not yet."""
    model = model_of({"U": 6, "R": 0}, "U -> R: 0.4 * U", stages={"U": 2})
    data = {"series": ["gone", "gone", "stay"], "time": [0, 1, 2], "t_end": [2, 3, 3], "value": [3, 4, 1]}
    observe = {"gone": "exactly(flow(t0))", "stay": "exactly(U - outflow(U))"}
    shares = np.diff([*stats.gamma.cdf([0, 1, 2, 3], 2, scale=1 / 0.8), 1])
    ways = (way for way in itertools.product(range(7), repeat=3) if way[0] + way[1] == 3 and way[1] + way[2] == 4)
    exact = np.log(sum(stats.multinomial.pmf([*way, 1], 6, shares) for way in ways if sum(way) == 5))
    assert value(model, data=data, observe=observe) == pytest.approx(exact, abs=1e-9)
    assert agrees(by_particles(model, "ssa", data=data, observe=observe, particles=4_000), exact)


@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("when", ["U >= 2", pytest.param("U >= 2 + 1e-9 * t - 0.5", marks=pytest.mark.slow)])
def test_each_particle_keeps_what_its_own_events_have_done(method, when):
    """Arrivals come at 1 until there are two, and at 4 from then on."""
    events = {"boost": {"when": when, "set": {"k": "4 * k"}}}
    model = model_of({"U": 0}, " -> U: k", parameters={"k": 1}, events=events)
    rates = np.where(np.arange(60) < 2, 1.0, 4.0)
    step = linalg.expm(np.diag(-rates) + np.diag(rates[:-1], 1))
    chances = np.eye(60)[0]
    for seen in (1, 2, 3):
        chances = chances @ step * stats.poisson.pmf(seen, np.arange(60) / rates + 0.5)
    case = {"data": {"time": [1, 2, 3], "y": [1, 2, 3]}, "observe": {"y": "poisson(U / k + 0.5)"}}
    assert agrees(by_particles(model, method, particles=200, **case), np.log(chances.sum()))
    assert pf.likelihood(model, runs=1, seed=1, **case).attrs["method"] == "ssa"
    with pytest.raises(pf.ModelError, match=r"boost.*state-dependent events"):
        pf.likelihood(model, method="exact", **case)


@pytest.mark.parametrize("method", RANDOM)
def test_a_move_at_an_observation_happens_once_and_before_it(method):
    events = {"drive": {"at": [1, 2], "move": {"from": "U", "to": "Gone", "share": 0.5}}}
    model = model_of({"U": 16, "Gone": 0}, "U -> Gone: 0 * U", removed=["Gone"], events=events)
    network = {"network": nx.cycle_graph(16)} if method == "abm" else {}
    found = by_particles(
        model,
        method,
        data={"t": [1, 2, 3], "y": [7, 5, 3]},
        observe={"y": "poisson(U)"},
        particles=20,
        runs=2,
        **network,
    )
    assert found["log_likelihood"] == pytest.approx(stats.poisson.logpmf([7, 5, 3], [8, 4, 4]).sum())


@pytest.mark.parametrize("times", [[0, 1, 2], [0.5, 1.5, 7]], ids=["at observations", "between them"])
def test_the_exact_likelihood_of_a_move_is_that_of_the_matrix_exponential(times):
    """Three in ten of those who use stop, rounded up or down without bias. The stops before time 2 are counted."""
    model = pf.Model(extends=SIS, events={"drive": {"at": times, "move": {"from": "U", "to": "S", "share": 0.3}}})
    users = np.arange(13)
    starts = np.diag((1.5 * users * (12 - users) / 12)[:-1], 1)
    stops = np.diag(users[1:] * 1.0, -1)
    leaving = np.diag((starts + stops).sum(axis=1))
    generator = np.kron(np.eye(4), starts - leaving) + np.kron(np.eye(4, k=1), stops)  # Over 0 to 3 stops, and users.
    move = np.kron(np.eye(4), np.maximum(1 - abs(users - 0.7 * users[:, None]), 0))
    chances = np.eye(52)[5]
    moments = sorted({0, 1, 2, *times} - {7})
    for before, time in zip([0, *moments], moments, strict=False):
        chances = chances @ linalg.expm(generator * (time - before))
        chances = chances @ move if time in times else chances
        chances *= np.tile(stats.binom.pmf(2, users, 0.6), 4) if time in (1, 2) else 1
    data = {"series": ["y", "y", "stops"], "time": [1, 2, 2], "value": [2, 2, 3]}
    observe = {"y": "binomial(U, 0.6)", "stops": "exactly(flow(stop))"}
    result = pf.likelihood(model, data, observe=observe, population=12, initial={"U": 5})
    assert result.attrs["method"] == "exact"
    assert result["log_likelihood"] == pytest.approx(np.log(chances[-13:].sum()), abs=1e-9)


@pytest.mark.parametrize("at", [0, 0.5, 1])
def test_the_kalman_filter_carries_a_move_into_the_covariance_of_stocks_and_flows(at):
    """Each of 2,000 people stops at the rate 1, so the moments are binomial. The event halves those who are left."""
    model = pf.Model(extends=stopping(), events={"e": {"at": at, "move": {"from": "U", "to": "S", "share": 0.5}}})
    early, late = np.exp([-at, at - 1])
    left = 2_000 * early
    loadings = np.array([late / 2, (1 - late) / 2 - 1])  # Of the users and the stops, on those left before the event.
    covariance = left * (1 - early) * np.outer(loadings, loadings)
    covariance += left / 2 * late * (1 - late) * np.array([[1, -1], [-1, 1]]) + 100 * np.eye(2)
    mean = left * loadings + [0, 2_000]
    data = {"time": [1], "users": [mean[0] + 20], "stops": [mean[1] - 15]}
    observe = {"users": "normal(U, 10)", "stops": "normal(flow(t0), 10)"}
    exact = stats.multivariate_normal.logpdf([20, -15], cov=covariance)
    assert value(model, data=data, observe=observe, method="linear-noise") == pytest.approx(exact, abs=1e-5)


def test_the_kalman_filter_warns_of_a_corner_in_an_event_and_auto_avoids_it():
    model = pf.Model(extends=stopping(), events={"cap": {"at": 0.5, "set": {"U": "min(U, 1213)"}}})
    case = {"data": {"time": [1], "y": [730]}, "observe": {"y": "normal(U, 10)"}}
    with pytest.warns(UserWarning, match='"cap" is far from linear'):
        pf.likelihood(model, method="linear-noise", **case)
    assert pf.likelihood(model, runs=2, particles=100, seed=1, **case).attrs["method"] == "ssa"


def test_the_pair_approximation_is_exact_for_one_user_on_a_tree():
    """The hub of a star stays for an exponential time, and reaches each of 5 leaves at the rate b."""
    model = model_of(
        {"S": 5, "U": 1, "R": 0}, "S -> U: b * S * contacts(U)", "U -> R: U", parameters={"b": 2}, using=["U"]
    )
    star = nx.star_graph(5)
    nx.set_node_attributes(star, dict(enumerate("USSSSS")), "state")
    case = {"data": {"time": [0.5, 1], "y": [2, 1]}, "observe": {"y": "poisson(flow(t0))"}}
    means = np.diff(5 * 2 / 3 * (1 - np.exp(-3 * np.array([0, 0.5, 1]))))
    result = pf.likelihood(model, method="pair", network=star, exposure="per-tie", **case)
    assert result["log_likelihood"] == pytest.approx(stats.poisson.logpmf([2, 1], means).sum(), abs=1e-6)
    assert "pair approximation ignores demographic stochasticity" in result.attrs["notes"]
    drawn = pf.likelihood(model, method="pair", network="random", mean_degree=2, **case)
    assert pf.rerun(drawn).identical(drawn)
    with pytest.raises(pf.ModelError, match='"pair" cannot use runs'):
        pf.likelihood(model, method="pair", runs=2, **case)
    curved = pf.Model(extends=model, transitions={"t0": "S -> U: S * contacts(U) ^ 2"})
    with pytest.raises(pf.ModelError, match='a likelihood by "pair" cannot take rates that are nonlinear'):
        pf.posterior(curved, priors={"b": "gamma(2, 1)"}, method="pair", network=star, **case)


def test_particles_on_a_network_with_groups_and_deaths_follow_its_master_equation():
    model = model_of(
        {"S": [0.4, 0.3], "U": [0.2, 0.1]},
        "S -> U: 2 * S * contacts(U)",
        "U -> S: U",
        "U -> : 0.3 * U",
        groups={"names": ["young", "old"], "influence": [[1, 0.2], [2, 0.6]]},
    )
    graph = nx.path_graph(4)
    nx.set_node_attributes(graph, dict(enumerate("USSU")), "state")
    nx.set_node_attributes(graph, dict(enumerate(["young", "young", "old", "old"])), "group")
    states, generator = MasterEquation(model, graph, "per-tie").generator()
    young, everyone = (
        np.array([[people.count(("U", 0)), people.count(("U", 1))] for people, *_ in states]) @ [[1, 1], [0, 1]]
    ).T
    chances = np.eye(len(states))[0]
    for first, second in ((1, 2), (0, 1), (2, 2)):
        chances = linalg.expm(generator.toarray() / 2) @ chances
        chances *= stats.binom.pmf(first, young, 0.8) * stats.poisson.pmf(second, everyone)
    data = {"time": [0.5, 1, 1.5], "a": [1, 0, 2], "b": [2, 1, 2]}
    observe = {"a": "binomial(U[young], 0.8)", "b": "poisson(total(U))"}
    found = by_particles(model, "auto", data=data, observe=observe, network=graph, exposure="per-tie")
    assert found.attrs["method"] == "abm"
    assert agrees(found, np.log(chances.sum()))


@pytest.mark.slow
def test_the_linear_noise_nears_the_exact_value_as_counts_grow():
    gaps = []
    for people in (200, 3_200):
        counts = np.rint(0.4 * people * np.array([0.14, 0.18, 0.22]) + np.sqrt(people) * np.array([0.3, -0.2, 0.1]))
        case = STOCKS | {"data": {"time": [1, 2, 3], "seen": counts}, "population": people}
        with pytest.warns(UserWarning, match="only approximate|is poor") if people == 200 else np.errstate():
            gaps.append(abs(value(SIS, method="linear-noise", **case) - value(SIS, method="exact", **case)))
    assert gaps[1] < min(gaps[0] / 2, 0.05)


def test_auto_takes_the_linear_noise_only_where_every_count_is_large():
    case = {"data": {"time": [1], "seen": [5_600]}, "observe": STOCKS["observe"], "population": 100_000}
    large = pf.likelihood(SIS, **case)
    assert large.attrs["method"] == "linear-noise"
    assert "seed" not in large.attrs
    few = pf.likelihood(SIS, **case | {"data": {"time": [1], "seen": [3]}}, initial={"U": 5}, seed=1, runs=2)
    assert few.attrs["method"] == "tau"


@pytest.mark.parametrize("method", RANDOM)
def test_the_numbers_are_the_same_on_any_threads(method):
    options = STOCKS | {"particles": 300, "runs": 2}
    assert by_particles(SIS, method, threads=1, **options).equals(by_particles(SIS, method, threads=3, **options))


def test_systematic_resampling_keeps_each_as_often_as_expected():
    weights = np.array([0, 0.05, 0.5, 0, 0.45, 0])
    chosen = np.zeros((100, 6), int)
    for offset, row in zip(np.arange(100) / 100, chosen, strict=True):
        systematic_resample(weights, offset, row)
    copies = np.array([np.bincount(row, minlength=6) for row in chosen])
    assert (abs(copies - 6 * weights) < 1).all()
    assert (copies.sum(axis=1) == 6).all()
    np.testing.assert_allclose(copies.mean(axis=0), 6 * weights, atol=0.011)


def test_an_observation_that_cannot_happen_is_named():
    model = model_of({"U": 10, "R": 0}, "U -> R: U")
    case = {"data": {"time": [1, 2, 3], "y": [4, 6, 1]}, "observe": {"y": "exactly(U)"}}
    with pytest.warns(UserWarning, match='"y" = 6 at 2 cannot happen'):
        result = pf.likelihood(model, **case)
    assert result["log_likelihood"] == -np.inf
    assert result["filtered"].isnull().any("compartment").values.tolist() == [False, True, True]
    with pytest.raises(pf.ModelError, match=r'all 1,000 particles miss "y" = 6 at 2\. Try more particles'):
        pf.likelihood(model, method="ssa", seed=1, **case)


@pytest.mark.parametrize(
    ("text", "seen", "message"),
    [
        ("binomial(U, 0.4)", -1, "needs a count"),
        ("poisson(U)", 2.5, "needs a count"),
        ("binomial(U, 0.4)", 121, "more than the community holds, 120"),
        ("survey(U, 30)", 31, "more than the 30 who were asked"),
        ("survey(U, 300)", 31, "300 were asked, and the community holds 120"),
        ("binomal(U, 0.4)", 3, 'unknown distribution "binomal". Did you mean "binomial"'),
        ("0.4 * U", 3, "needs a distribution"),
        ("binomial(U)", 3, "takes 2 arguments"),
        ("poisson(poisson(U))", 3, "inside another"),
        ("binomial(U, 4)", 3, "p can be 4. It must be from 0 to 1"),
        ("binomial(U / 2, 0.4)", 3, "must be a whole number"),
        ("poisson(U - 5)", 3, "must be 0 or more"),
        ("poisson(V)", 3, 'unknown name "V"'),
    ],
)
def test_bad_input_is_named(text, seen, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.likelihood(SIS, {"time": [1], "y": [seen]}, observe={"y": text}, population=120)


def test_options_that_a_method_cannot_use_are_refused():
    with pytest.raises(pf.ModelError, match='"exact" cannot use particles'):
        pf.likelihood(SIS, method="exact", particles=9, **STOCKS)
    with pytest.raises(pf.ModelError, match="is deterministic"):
        pf.likelihood(SIS, method="ode", **STOCKS | {"observe": {"seen": "exactly(U)"}})


@pytest.mark.slow
def test_the_command_reads_dated_surveys_and_saves_all_that_rerun_needs(command, tmp_path):
    pf.save(SIS, tmp_path / "sis.toml")
    (tmp_path / "s.csv").write_text("year,yes,asked\n2019,4,40\n2020,NA,NA\n2021,9,35\n")
    line = "likelihood sis.toml s.csv --observe 'yes=survey(U, asked)' --population 120 --origin 2018"
    printed = command(f"{line} --out a.nc --out a.html --out a.csv --out a.png").out
    data = {"time": [1, 3], "yes": [4, 9], "asked": [40, 35]}
    exact = value(SIS, data=data, observe={"yes": "survey(U, asked)"}, population=120)
    assert f"The log-likelihood is {exact:.6f}" in printed
    assert "The numbers are the same" in command("rerun a.nc").err


def test_every_method_takes_groups_with_stages_and_births():
    """Arrivals are Poisson and stay for a gamma time, so those who are there at t = 2 are Poisson too."""
    model = model_of(
        {"U": [0, 0]},
        " -> U: k",
        "U -> : 0.5 * U",
        parameters={"k": [1, 3]},
        groups={"names": ["young", "old"]},
        stages={"U": 2},
    )
    stayed = 2 - 4 * np.exp(-2)  # The integral of (1 + t) exp(-t) up to 2.
    means = 0.5 * stayed * np.array([1, 3])
    data = {"time": [2], "a": [1], "b": [3]}
    case = {"data": data, "observe": {"a": "binomial(U[young], 0.5)", "b": "binomial(U[old], 0.5)"}}
    exact = stats.poisson.logpmf([1, 3], means).sum()
    assert value(model, method="exact", **case) == pytest.approx(exact, abs=1e-9)
    for method in RANDOM:
        assert agrees(by_particles(model, method, particles=300, **case), exact)
    with pytest.warns(UserWarning, match="approximation is poor"):
        normal = value(model, method="linear-noise", **case)
    assert normal == pytest.approx(stats.norm.logpdf([1, 3], means, np.sqrt(means)).sum(), abs=1e-6)
    observe = {"a": "poisson(U[young] / 2)", "b": "poisson(U[old] / 2)"}
    assert value(model, method="ode", data=data, observe=observe) == pytest.approx(exact, abs=1e-8)


def stopping():
    return model_of({"S": 8_000, "U": 2_000}, "U -> S: q * U", parameters={"q": 1})


@pytest.mark.parametrize(
    ("distribution", "seen", "method"),
    [
        ("negative_binomial(U, 2)", 3_000, "ssa"),
        ("survey(S, 100)", 95, "ssa"),
        ("negative_binomial(U, 500)", 750, "linear-noise"),
        ("binomial(U, 0.999)", 750, "linear-noise"),
    ],
)
def test_auto_takes_the_kalman_filter_only_for_observations_that_are_nearly_normal(distribution, seen, method):
    result = pf.likelihood(
        stopping(), {"time": [1], "y": [seen]}, observe={"y": distribution}, runs=2, particles=100, seed=1
    )
    assert result.attrs["method"] == method


def test_the_kalman_filter_warns_of_a_skewed_observation():
    with pytest.warns(UserWarning, match="skewness of 1.4"):
        pf.likelihood(stopping(), {"time": [1], "y": [900]}, "linear-noise", observe={"y": "negative_binomial(U, 2)"})


@pytest.mark.parametrize(
    ("kind", "arguments", "distribution"),
    [
        ("binomial", (30, 0.2), stats.binom(30, 0.2)),
        ("poisson", (4,), stats.poisson(4)),
        ("negative_binomial", (6, 2), stats.nbinom(2, 0.25)),
        ("normal", (3, 2), stats.norm(3, 2)),
        ("survey", (12, 10, 50), stats.hypergeom(50, 12, 10)),
    ],
)
def test_moments_and_samples(kind, arguments, distribution):
    record = DISTRIBUTIONS[kind]
    assert record.moments(*arguments) == pytest.approx(distribution.stats())
    assert record.third_cumulant(*arguments) == pytest.approx(distribution.stats("s") * distribution.std() ** 3)
    columns = np.repeat(np.array(arguments, float)[:, None], 20_000, axis=1)
    columns[-1, 0] = -1
    refused, *samples = record.sample(np.random.default_rng(1), columns)
    assert np.isnan(refused)
    assert has_mean(samples, distribution.mean())
    assert has_variance(samples, distribution.var())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("distribution", ["poisson(U)", "binomial(U, 0.5)", "survey(U, 100)", "normal(U, 1e-6)"])
@pytest.mark.parametrize("rate", [20, 40, 80, 300, 2_000])
def test_the_kalman_filter_outlives_a_count_that_dies_out(distribution, rate):
    options = {
        "data": {"time": [1, 2, 3, 4], "y": [60, 55, 0, 70]},
        "observe": {"y": distribution},
        "parameters": {"q": rate},
    }
    assert value(stopping(), method="linear-noise", **options) < -1_000


@pytest.mark.slow
def test_the_kalman_filter_gives_up_where_the_mean_slides_along_a_threshold():
    with pytest.raises(pf.ModelError, match="cannot be integrated from time 0 to 1"):
        pf.likelihood(MIXED, method="linear-noise", **OF_MIXED)


def towns():
    return model_of({"S": [16, 160], "U": [4, 80]}, "U -> S: 0 * U", groups={"names": ["a", "b"]})


@pytest.mark.parametrize("method", ["exact", "ssa", "ode"])
def test_a_survey_among_one_group(method):
    observe = {"y": "survey(U[a], 6, S[a] + U[a])"}
    result = pf.likelihood(towns(), {"time": [1], "y": [2]}, method, observe=observe)
    assert result["log_likelihood"] == pytest.approx(stats.hypergeom(20, 4, 6).logpmf(2))
    assert "among" not in result.attrs.get("notes", "")


@pytest.mark.parametrize(
    ("counted", "is_noted"), [("U[a]", True), ("inflow(S[a])", True), ("total(U)", False), ("U[a] + U[b]", False)]
)
def test_a_survey_of_one_group_among_everybody_has_a_note(counted, is_noted):
    result = pf.likelihood(towns(), {"time": [1], "y": [0]}, "ode", observe={"y": f"survey({counted}, 6)"})
    assert ("third argument: S[a] + U[a]." in result.attrs["notes"]) == is_noted


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        ("survey(U[b], 6, S[a])", "among whom"),
        ("survey(U[a], 6, 20.5)", "among can be 20.5"),
        ("survey(U[a], 6, S)", "one number"),
        ("survey(U[a], 6, 20, 1)", "2 or 3 arguments"),
    ],
)
def test_a_bad_survey(distribution, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.likelihood(towns(), {"time": [1], "y": [2]}, "exact", observe={"y": distribution})


def test_the_linear_noise_takes_a_condition_that_holds_just_after_an_observation():
    def found(**trigger):
        keys = {"parameters": {"k": 1}, "events": {"change": {"set": {"k": 2}, **trigger}}}
        model = pf.Model(compartments={"U": 9000}, transitions={"stop": "U -> : k * U"}, **keys)
        data = {"time": [1, 2], "y": [3300, 450]}
        return pf.likelihood(model, data, "linear-noise", observe={"y": "normal(U, 10)"})["log_likelihood"].item()

    assert found(when="t > 1") == pytest.approx(found(at=1))
