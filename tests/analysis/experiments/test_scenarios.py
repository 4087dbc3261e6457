import math

import numpy as np
import pytest

import peerflow as pf
from tests.support import RANDOM, is_near, model_of, sis

QUITTING = model_of({"U": 4, "Q": 1}, "U -> Q: k * U", parameters={"k": 1}, using=["U"])
VARIANTS = {
    "faster": {"parameters": {"k": 0.6}},
    "drive": {"events": {"drive": {"at": 1, "move": {"from": "U", "to": "Q", "share": 1}}}},
    "fewer": {"initial": {"U": 2, "Q": 3}},
    "same": {},
}


@pytest.mark.parametrize("method", [*RANDOM, "ode"])
def test_differences_are_those_of_the_closed_form(method):
    options = {"runs": 20_000, "seed": 1} if method in RANDOM else {}
    result = pf.scenarios(QUITTING, VARIANTS, method, end=2, points=5, parameters={"k": 0.5}, **options)
    assert result["scenario"].values.tolist() == ["baseline", *VARIANTS]
    users = np.array([4, 4, 4, 2, 4])
    left = np.array([math.exp(-1), math.exp(-1.2), 0, math.exp(-1), math.exp(-1)])
    flows = users * (1 - np.where(left, left, math.exp(-0.5)))
    exact = {"prevalence": users * left / 5, "flow": flows} | ({"extinct": (1 - left) ** users} if options else {})
    last = result.isel(time=-1, transition=0)
    for name, values in exact.items():
        if options:
            assert is_near(last, name, values)
            assert is_near(last, f"{name}_difference", values - values[0])
            assert not is_near(last, f"{name}_difference", 1.05 * (values - values[0]))
        else:
            assert last[f"{name}_difference"].values == pytest.approx(values - values[0], abs=1e-8)


@pytest.mark.parametrize("method", ["ssa", "abm"])
def test_shared_streams_leave_no_difference_before_a_change_and_less_noise_after(method):
    variants = {"cut": {"events": {"cut": {"at": 2, "set": {"beta": 1.5}}}}}
    cut = pf.scenarios(sis(), variants, method, population=100, end=2.5, points=6, seed=1).sel(scenario="cut")
    assert (cut["prevalence_difference_upper"].sel(time=slice(2)) == 0).all()
    level, difference = (cut[f"{name}_upper"][-1] - cut[name][-1] for name in ("prevalence", "prevalence_difference"))
    assert 0 < difference < 0.6 * level  # Separate streams would give 1.4 times.


def test_a_variant_may_add_a_compartment_or_be_a_whole_model():
    added = {"compartments": {"T": 0}, "transitions": {"treat": "U -> T: U"}}
    result = pf.scenarios(QUITTING, {"keys": added, "whole": pf.Model(extends=QUITTING, **added)}, "ode", end=30)
    assert result["flow_difference"].values == pytest.approx(np.array([[0, 0], [-2, 2], [-2, 2]]))


@pytest.mark.parametrize(
    ("variants", "options", "message"),
    [
        ({}, {}, "name some variants"),
        ({"baseline": {}}, {}, "other than"),
        ({"a": {"k": 2}}, {}, 'scenario "a": "k" is a parameter'),
        ({"a": {"parameters": {"kk": 2}}}, {}, 'scenario "a": .*Did you mean "k"'),
        ({"a": {"parameters": {"k": -2}}}, {}, 'scenario "a": .*negative'),
        ({"a": {"initial": {"V": 2}}}, {}, 'scenario "a": initial'),
        (VARIANTS, {"log": True}, "cannot use log"),
    ],
)
def test_faults_are_named(variants, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.scenarios(QUITTING, variants, **options)


TWO_GROUPS = pf.Model(
    using=["U"],
    groups={"names": ["young", "old"]},
    compartments={"U": [3, 1], "Q": [1, 1]},
    parameters={"k": [1, 0.25], "price": 10},
    definitions={"cost": "price * U^2", "prevalence": "total(U) / 6"},
    transitions={"stop": "U -> Q: k * U"},
    labels={"cost": "Cost of care"},
)


@pytest.mark.parametrize("method", [*RANDOM, "exact"])
def test_groups_and_definitions_have_their_binomial_means(method):
    """Each person still uses with chance exp(-k t). A definition's mean is not its value at the mean."""
    options = {} if method == "exact" else {"runs": 20_000, "seed": 1}
    variant = {"parameters": {"k[old]": 0.5}, "events": {"rise": {"at": 0.5, "set": {"price": 20}}}}
    result = pf.scenarios(TWO_GROUPS, {"dearer": variant}, method, times=[1], **options).isel(time=0)
    users = np.array([3, 1])
    left = np.exp(-np.array([[1, 0.25], [1, 0.5]]))
    cost = np.array([[10], [20]]) * (users * left * (1 - left) + (users * left) ** 2)
    exact = {
        "group_prevalence": users * left / [4, 2],
        "group_mean": users * left,
        "group_flow": users * (1 - left),
        "cost": cost,
        "cost_difference": cost - cost[0],
        "prevalence_defined": np.repeat((users * left).sum(axis=1, keepdims=True) / 6, 2, axis=1),
    }
    part = result.sel(compartment="U", transition="stop")
    for name, values in exact.items():
        if options:
            assert is_near(part, name, values), name
            assert "difference" in name or not is_near(part, name, 1.05 * values), name
        else:
            assert part[name].values == pytest.approx(values, rel=1e-7), name
    assert result["cost"].attrs["long_name"] == "Cost of care"


def test_a_definition_follows_each_runs_draw_and_a_variants_order_of_groups():
    turned = pf.Model(
        using=["U"],
        groups={"names": ["old", "young"]},
        compartments={"U": [1, 3], "Q": 1},
        parameters={"k": [0.25, 1], "price": 10},
        definitions=TWO_GROUPS.definitions,
        transitions=TWO_GROUPS.transitions,
    )
    result = pf.scenarios(TWO_GROUPS, {"turned": turned}, "ode", times=[1], draws={"price": [1, 5]}, runs=2, seed=1)
    cost = 3 * (np.array([3, 1]) * np.exp([-1, -0.25])) ** 2
    assert result["cost"].values[:, 0] == pytest.approx(np.array([cost, cost]))
    assert abs(result["group_prevalence_difference"]).max() < 1e-9


def test_what_cannot_be_given_by_group_or_definition_is_told():
    keys = {"using": ["U"], "removed": ["D"], "definitions": {"a": "D^2", "b": "U"}}
    dying = model_of({"U": 3, "D": 0}, "U -> : U", "-> D: 1", **keys)
    staged = {"stages": {"U": 2}, "definitions": {"c": "2 * U"}}
    result = pf.scenarios(dying, {"staged": staged}, "exact", times=[1]).isel(time=0)
    assert result["a"].isnull().all()
    assert result["b"].values == pytest.approx([3 * math.exp(-1), 9 * math.exp(-2)])
    assert result["c"].isnull().values.tolist() == [True, False]
    assert 'has no "a"' in result.attrs["notes"]
    assert '"baseline" does not define "c"' in result.attrs["notes"]

    grouped = pf.split(dying, ["x", "y", "z"])
    assert "different groups" in pf.scenarios(dying, {"split": grouped}, "ode", end=1).attrs["notes"]
    assert 'nobody is in "x", "y", "z"' in pf.scenarios(grouped, {"same": {}}, end=1, runs=50, seed=1).attrs["notes"]
