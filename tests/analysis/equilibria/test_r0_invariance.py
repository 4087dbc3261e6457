"""R0 does not depend on how a model is written down."""

from itertools import permutations

import pytest

import peerflow as pf
from tests.support import model_of


def in_every_order(compartments, *transitions, using=("U",), **keys):
    return [model_of(dict(each), *transitions, using=using, **keys) for each in permutations(compartments.items())]


def test_two_classes_at_risk_keep_their_proportions_and_r0_says_so():
    transitions = "L -> U: 0.5 * L * U", "H -> U: 6 * H * U", "U -> L: 0.8 * U", "U -> H: 0.2 * U"
    for model in in_every_order({"L": 0.72, "H": 0.18, "U": 0.1}, *transitions):
        with pytest.warns(UserWarning, match=r"not unique.*H = 0.2\b.*in initial"):
            assert pf.r0(model) == pytest.approx(0.5 * 0.8 + 6 * 0.2)
    assert "not unique" in pf.next_generation(model).notes
    assert "not unique" in pf.sensitivity(pf.Model(extends=model, parameters={"k": 1}), output="r0").notes
    assert pf.r0(model, initial={"L": 0.5, "H": 0.5, "U": 0}) == pytest.approx(3.25)


@pytest.mark.parametrize(
    "transitions",
    [
        ("S -> U: 2 * S * U", "U -> R: U"),
        ("S -> U: 2 * S * U", "U -> R: U", "R -> S: R"),
        ("S -> U: 2 * S * U", "U -> R: 0.5 * U", "U -> S: 0.5 * U"),
        ("S -> U: S * U", "U -> R: 0.5 * U", "U -> S: 0.5 * U", "R -> U: R"),
    ],
)
def test_the_order_of_compartments_does_not_matter(transitions):
    for model in in_every_order({"S": 0.99, "U": 0.01, "R": 0}, *transitions):
        assert pf.r0(model) == pytest.approx(2)


def test_nor_does_it_to_a_refusal():
    for model in in_every_order({"S": 0.9, "U": 0.1, "R": 0}, "S -> U: 0.1 * S", "U -> R: U"):
        with pytest.raises(pf.ModelError, match='"t0" can start use'):
            pf.r0(model)


@pytest.mark.filterwarnings("ignore:The drug-free equilibrium is not unique")
@pytest.mark.parametrize(
    ("more", "right"),
    [((), 2), (("R -> : R",), 2), (("R -> U: 9 * R * U",), 2), (("R -> U: R", "R -> : R"), 4)],
)
def test_those_at_risk_may_be_written_as_the_rest(more, right):
    transitions = "-> U: 2 * S * U", "U -> R: U", *more
    for model in in_every_order({"U": 0.01, "R": 0.1}, *transitions, definitions={"S": "1 - U - R"}):
        assert pf.r0(model) == pytest.approx(right)


def test_the_rest_with_a_latent_stage_and_with_a_start_of_ones_own():
    model = model_of(
        {"E": 5, "U": 5, "R": 10},
        "-> E: 0.03 * (100 - E - U - R) * U",
        "E -> U: E",
        "U -> R: U",
        "R -> : R",
        using=["U"],
    )
    assert pf.r0(model) == pytest.approx(3)
    assert pf.r0(model, initial={"E": 0, "U": 0}) == pytest.approx(3)


@pytest.mark.parametrize("gap", [1e3, 1e7, 1e15])
def test_rates_may_be_of_very_different_sizes(gap):
    keys = {"using": ["U", "A"], "parameters": {"gap": gap}}
    start = {"S": 0.99, "U": 0.01, "A": 0, "V": 0}
    chain = "S -> U: 2 / gap * S * A", "U -> A: gap * U", "A -> S: A / gap"
    assert pf.r0(model_of(start, *chain, **keys)) == pytest.approx(2)
    assert pf.r0(model_of(start, *chain, "A -> U: gap * A", **keys)) == pytest.approx(2)
    slow_protection = "S -> U: 2 * gap * S * U", "U -> S: gap * U", "S -> V: S / gap", "V -> S: 3 * V / gap"
    assert pf.r0(model_of(start, *slow_protection, **keys)) == pytest.approx(1.5)
