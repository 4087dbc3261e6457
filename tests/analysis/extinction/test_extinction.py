import json
import math

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.analysis.oracles import half_use, sis_mean_time, with_imports
from tests.support import CHANCE, RANDOM, has_mean, is_near, model_of, refuse_nan, sis, slowed


@pytest.mark.slow
@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("people", [3, 2000])
def test_times_are_exact_and_not_on_the_grid(method, people):
    model = model_of({"U": people}, "U -> : k * U", parameters={"k": 1}, using=["U"])

    def fits(rate):
        times = pf.extinction(
            model, method, parameters={"k": rate}, end=50, points=2, runs=20_000 if people < 9 else 1500, seed=1
        )
        refuse_nan(times["extinction_time"])
        return stats.kstest(times["extinction_time"], lambda time: (-np.expm1(-time)) ** people).pvalue > CHANCE

    assert fits(1)
    assert not fits(0.95)


@pytest.mark.parametrize(("method", "options"), [("ssa", {"runs": 1}), ("ssa", {}), ("abm", {"network": "karate"})])
def test_the_runs_are_those_of_simulate(method, options):
    options = {"population": 34, "runs": 200, "seed": 3} | options
    paths = pf.simulate("suar-shares", method, **options)
    result = pf.extinction("suar-shares", method, **options)
    gone = paths["U"] + paths["A"] == 0
    assert (gone == (paths["time"] >= result["extinction_time"])).all()
    assert np.allclose(result["extinct"], gone.mean("run"))
    assert result["censored"] == (~gone[:, -1]).sum()


@pytest.mark.parametrize("method", RANDOM)
def test_runs_stop_when_extinct(method):
    # The others never rest, so a run that went on to the end would not finish.
    model = model_of({"U": 2, "S": 5, "R": 0}, "U -> S: U", "S -> R: S", "R -> S: R", using=["U"])
    assert has_mean(pf.extinction(model, method, end=1e15, seed=1)["extinction_time"], 1.5)


@pytest.mark.slow
def test_intervals_cover_the_truth_when_most_runs_are_censored():
    exact = pf.extinction(half_use(), "exact", population=20, end=60)
    truth = {
        "mean_time": float(sis_mean_time(20, 10)),
        "median_time": exact["median_time"],
        "extinct": exact["extinct"][30],
    }
    covered = dict.fromkeys(truth, 0)
    for seed in range(200):
        for end, names in ((30, ["mean_time"]), (90, ["median_time"]), (18, ["extinct"])):
            result = pf.extinction(half_use(), population=20, end=end, runs=300, seed=seed).isel(time=-1)
            for name in names:
                covered[name] += bool(result[f"{name}_lower"] <= truth[name] <= result[f"{name}_upper"])
    assert min(covered.values()) >= stats.binom.ppf(CHANCE, 200, 0.95), covered


def test_censoring_is_said_and_allowed_for():
    options = {"population": 40, "end": 40, "runs": 20_000, "seed": 1}
    result = pf.extinction("suar-shares", **options)
    assert f"{result['censored'].item():,} of 20,000 runs were still going" in result.notes
    assert result["median_time"].isnull()
    assert result["restricted_mean_time"] < 40
    assert is_near(result, "mean_time", 80.44247567)
    assert not is_near(pf.extinction(slowed(pf.load("suar-shares")), **options), "mean_time", 80.44247567)


def test_no_mean_is_given_when_hardly_any_run_ends():
    result = pf.extinction(half_use(), population=200, end=5, runs=100, seed=1)
    assert result["mean_time"].isnull()
    assert "known only to exceed 5" in result.notes
    assert result["extinct_upper"][-1] == pytest.approx(1 - 0.025 ** (1 / 100))


@pytest.mark.parametrize("method", RANDOM)
def test_a_drug_free_state_that_is_not_final(method):
    model, dense = with_imports()
    result = pf.extinction(model, method, population=10, end=30, runs=20_000, seed=1)
    assert "first-passage" in result.notes
    assert is_near(result, "mean_time", dense.mean_time())
    assert is_near(result, "drug_free_share", dense.drug_free_share(30))
    wrong = pf.extinction(slowed(model), method, population=10, end=30, runs=20_000, seed=1)
    assert not is_near(wrong, "drug_free_share", dense.drug_free_share(30))


@pytest.mark.parametrize(
    ("transition", "final"),
    [
        ("S -> U: S * (1 - exp(-contacts(U)))", True),
        ("S -> U: where(U > 0.3 and S > 0, S, 0)", True),
        ("S -> U: S * U / (S + U) + 0 * S", True),
        ("S -> U: S * min(total(U), 1)^2", True),
        ("S + U -> 2 U: 1", True),
        ("S -> U: where(S > 1e9, S, 0)", False),
        ("S -> U: S * exp(-U)", False),
        ("-> U: 0.1", False),
    ],
)
def test_finality_is_read_off_the_transitions(transition, final):
    from peerflow.model.setup import set_up
    from peerflow.model.structure.users import restarting

    model = model_of({"S": 4, "U": 1}, transition, groups={"names": ["a", "b"]}, using=["U"])
    assert (restarting(set_up(model)) == "") == final


@pytest.mark.parametrize("method", RANDOM)
def test_an_outbreak_has_the_gamblers_chance(method):
    odds = np.cumprod([1, *(1 / (2 * (1 - users / 50)) for users in range(1, 8))])
    result = pf.outbreak(half_use(), method, population=50, runs=50_000, seed=1)
    assert (result["threshold"], result["branching"].item()) == (8, pytest.approx(0.5))
    assert is_near(result, "chance", 1 / odds.sum())
    assert not is_near(
        pf.outbreak(slowed(half_use()), method, population=50, runs=50_000, seed=1), "chance", 1 / odds.sum()
    )


def test_outbreaks_near_the_branching_value_with_groups_and_a_latent_stage():
    model = model_of(
        {"S": [0.3, 0.6], "E": 0, "U": [0.1, 0]},
        "S -> E: S * contacts(U)",
        "E -> U: 2 * E",
        "E -> S: E",
        "U -> S: U",
        groups={"names": ["a", "b"], "influence": [[6, 1], [3, 1]]},
        using=["U"],
    )
    result = pf.outbreak(model, population=100_000, threshold=40, runs=20_000, seed=1)
    assert result["branching"][0, 0] > result["branching"][0, 1] > 0.1
    assert is_near(result, "chance", result["branching"].values)
    assert pf.outbreak(half_use(), population=50, parameters={"beta": 1}, runs=2)["branching"] == 0


def test_an_outbreak_on_a_star():
    import networkx as nx

    # The hub recruits at 3 and a leaf at 1, against stopping at 1.
    result = pf.outbreak(
        half_use(), "abm", network=nx.star_graph(3), exposure="per-tie", parameters={"beta": 1}, seed=1
    )
    assert is_near(result, "chance", (3 / 4 + 3 * 1 / 2) / 4)


def test_the_attrs_are_enough_to_ask_again():
    for function, method in [
        (pf.extinction, "exact"),
        (pf.extinction, "splitting"),
        (pf.outbreak, "ssa"),
        (pf.quasi_stationary, "exact"),
    ]:
        first = function(half_use(), method, population=8)
        assert function(half_use(), method, seed=first.attrs.get("seed"), **json.loads(first.options)).identical(first)


@pytest.mark.parametrize(
    ("function", "method", "options", "message"),
    [
        (pf.extinction, "ode", {}, 'unknown method "ode"'),
        (pf.extinction, "exact", {"runs": 5}, "cannot use runs"),
        (pf.extinction, "exact", {"network": "karate"}, "cannot use network"),
        (pf.extinction, "ssa", {"particles": 50}, 'an option of "splitting"'),
        (pf.extinction, "exact", {"most_people": 3}, "10 or more"),
        (pf.extinction, "splitting", {"runs": 1}, "2 or more"),
        (pf.extinction, "splitting", {"initial": {"U": 0}}, "nobody uses"),
        (pf.quasi_stationary, "exact", {"end": 5}, "cannot use end"),
        (pf.quasi_stationary, "particles", {"particles": math.pi}, "whole number"),
        (pf.outbreak, "ssa", {"threshold": 1}, "2 or more"),
    ],
)
def test_bad_options(function, method, options, message):
    with pytest.raises(pf.ModelError, match=message):
        function(half_use(), method, population=10, **options)


@pytest.mark.parametrize("function", [pf.extinction, pf.quasi_stationary, pf.outbreak, pf.r0])
def test_a_model_must_say_who_uses(function):
    with pytest.raises(pf.ModelError, match="does not say who uses"):
        function(model_of({"U": 3}, "U -> : U"))


def test_a_falling_rate_of_extinction_is_pointed_out():
    model = model_of({"U": 1, "A": 0}, "U -> : U", "U -> A: U", "A -> : 0.01 * A", using=["U", "A"])
    early = pf.extinction(model, end=2, runs=5000, seed=1)
    assert "still falling" in early.notes
    assert early["restricted_mean_time"] < early["mean_time"] < 50.5  # The true mean.
    assert "still falling" not in pf.extinction(model, end=100, runs=5000, seed=1).notes


def test_an_outbreak_has_no_note_on_a_nan_that_it_does_not_hold():
    assert "NaN" not in pf.outbreak("suar-shares", population=30, runs=10, seed=1).attrs["notes"]


@pytest.mark.parametrize(
    ("transitions", "reason"),
    [
        (["U -> : U", "U -> A: U"], 'users in "A" never stop'),
        (["U -> : U", "U -> A: U", "A -> B: A", "B -> A: B"], '"A", "B" never stop'),
        (["U -> : U", "-> U: 1.1 * U"], "keeps growing"),
    ],
)
def test_no_mean_is_given_where_use_can_last_for_ever(transitions, reason):
    model = model_of({"U": 1, "A": 0, "B": 0}, *transitions, using=["U", "A", "B"])
    result = pf.extinction(model, end=1, runs=200, seed=1)
    assert np.isnan(result["mean_time"])
    assert reason in result.notes


def test_use_that_dies_out_in_a_growing_population_has_its_mean():
    model = model_of({"S": 9, "U": 1, "A": 0}, "-> S: 0.2 * S", "U -> S: U", "U -> A: 0 * U", using=["U", "A"])
    assert is_near(pf.extinction(model, end=2, runs=4_000, seed=1), "mean_time", 1)


@pytest.mark.parametrize("beta", [0, 2])
def test_there_is_no_action_if_nobody_stops(beta):
    result = pf.extinction(sis(), "wkb", parameters={"beta": beta, "quit": 0})
    assert np.isnan(result["action"])
    assert "never stop" in result.notes


def test_no_mean_is_given_where_the_last_users_need_help_to_stop():
    """Once both use, nobody is left to help."""
    model = model_of({"S": 1, "U": 1}, "S -> U: S * U", "U -> S: S * U", using=["U"])
    assert np.isnan(pf.extinction(model, end=2, runs=4_000, seed=1)["mean_time"])
