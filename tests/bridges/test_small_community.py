"""In a small community, every random method is the same process."""

import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, horizon, wrong
from tests.support import are_alike, has_mean, model_of, states_of


@every_model
def test_the_distribution_is_that_of_ssa(model):
    shared = {"population": 34, "times": [horizon(model) / 6, horizon(model)], "runs": 40_000}
    exact, off = (states_of(pf.simulate(each, "ssa", seed=1, **shared), model) for each in (model, wrong(model)))
    for method, options in [("abm", {}), ("abm", {"exposure": "count"}), ("tau", {})]:
        other = states_of(pf.simulate(model, method, seed=2, **shared, **options), model)
        assert are_alike(exact, other), (method, options)
        assert not are_alike(off, other), (method, options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "tau", "abm"])
@pytest.mark.parametrize(("people", "exact"), [(10, 0.87160703), (20, 0.52044620), (40, 0.12193368)])
def test_extinction_matches_the_master_equation(method, people, exact):
    for model, right in ((pf.load("suar-shares"), True), (wrong(pf.load("suar-shares")), False)):
        result = pf.simulate(model, method, population=people, times=[10], runs=20_000, seed=1)
        assert has_mean(result["U"] + result["A"] == 0, exact) == right


@pytest.mark.parametrize(
    "transitions",
    [
        ["S + U -> 2 U: 0.1 * S * U", "2 U -> S: 0.05 * U * (U - 1)", "-> S: 2"],
        ["S -> U: 0.1 * S * contacts(U)", "U -> Gone: U", "Gone -> S: 0.5 * Gone", "U -> 2 U: 0.3 * U"],
        ["S -> U: 3", "3 U -> Gone + S: 2", "-> Gone: 1", "Gone + S -> U: 1"],
    ],
)
def test_transitions_of_several_people_or_of_the_removed_agree_too(transitions):
    model = model_of({"S": 10, "U": 3, "Gone": 1}, *transitions, removed=["Gone"])
    shared = {"times": [1, 3], "runs": 20_000}
    exact = states_of(pf.simulate(model, "ssa", seed=1, **shared), model)
    assert are_alike(exact, states_of(pf.simulate(model, "abm", seed=2, **shared), model))
