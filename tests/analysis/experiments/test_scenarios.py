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
