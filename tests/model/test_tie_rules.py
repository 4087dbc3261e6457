"""Layers and rules for ties, in a model."""

import numpy as np
import pytest

import peerflow as pf
from tests.support import sis

LAYERED = pf.Model(
    extends=sis(),
    layers=["school", "home"],
    transitions={"t0": "S -> U: S * (0.5 * contacts(U, school) + 1.5 * contacts(U, home))"},
)


def test_well_mixed_a_layer_is_everybody():
    np.testing.assert_allclose(pf.simulate(LAYERED, end=3)["U"], pf.simulate(sis(), end=3)["U"], rtol=1e-9)
    assert r"\text{school}" in LAYERED.to_latex()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"transitions": {"t0": "S -> U: S * contacts(U, shool)"}}, 'unknown layer "shool".*"school"'),
        ({"transitions": {"t0": "S -> U: S * contacts(U, 2)"}}, "name of a layer"),
        ({"layers": False}, "no layers"),
        ({"layers": ["school", "home", "beta"]}, "cannot name a layer"),
        ({"ties": {"r": {"drop": ["S"], "rate": 1}}}, "two ends"),
        ({"ties": {"r": {"drop": ["S", "V"], "rate": 1}}}, 'unknown compartment "V"'),
        ({"ties": {"r": {"drop": ["S", "2 * U"], "rate": 1}}}, "sum of compartments"),
        ({"ties": {"r": {"drop": ["S", "U"]}}}, "needs a rate"),
        ({"ties": {"r": {"drop": ["S", "U"], "rate": -1}}}, "0 or more"),
        ({"ties": {"r": {"drop": ["S", "U"], "rate": "t"}}}, "cannot follow t"),
        ({"ties": {"r": {"drop": ["S", "U"], "rate": "contacts(U)"}}}, "cannot use contacts"),
        ({"ties": {"r": {"drop": ["S", "U"], "rate": 1, "layer": "work"}}}, 'unknown layer "work"'),
        ({"ties": {"r": {"person": "S", "rate": 1}}}, "to whom"),
        ({"ties": {"r": {"person": "S", "drop": ["S", "U"], "add": "S", "rate": 1}}}, "either"),
        ({"ties": {"t0": {"drop": ["S", "U"], "rate": 1}}}, "also that of a transition"),
    ],
)
def test_a_fault_is_named(keys, words):
    with pytest.raises(pf.ModelError, match=words):
        pf.Model(extends=LAYERED, **keys)
