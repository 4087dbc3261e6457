"""A large sweep is solved in lanes, and must give the bits that `simulate` gives."""

import numpy as np
import pytest

import peerflow as pf
from tests.support import model_of

STIFF = model_of({"A": 1, "B": 0, "C": 0}, "A -> B: k * A", "B -> A: k * B", "B -> C: B / 50", parameters={"k": 1})
DECAY = model_of({"A": 1, "B": 0}, "A -> B: k * A", parameters={"k": 1})
ROOTED = model_of({"A": 1, "B": 0}, "A -> B: k * sqrt(A)", parameters={"k": 1})


@pytest.mark.parametrize(
    ("model", "name", "values", "options"),
    [
        ("suar-shares", "pi1", np.linspace(0, 9, 37), {"rtol": 1e-6, "atol": 1e-8}),
        ("suar-age", "b", np.linspace(0, 0.2, 17), {"flows": True, "population": 500, "times": [0.5, 7, 7.001, 30]}),
        (STIFF, "k", [*range(1, 16), 1e6], {}),
        (ROOTED, "k", np.linspace(0.01, 2, 16), {"end": 3}),
        (DECAY, "k", np.linspace(1, 9, 70), {"end": 100, "atol": 1e-6}),
        (DECAY, "k", np.linspace(0.1, 9, 40), {"end": 2, "points": 1_001}),
    ],
    ids=[
        "through extinction",
        "groups and flows",
        "one is stiff",
        "some run dry",
        "noise below 0",
        "many outputs in a step",
    ],
)
def test_each_point_has_the_bits_of_simulate(model, name, values, options):
    swept = pf.sweep(model, {name: values}, threads=1, **options)
    for value in values:
        assert swept.sel({name: value}, drop=True).equals(pf.simulate(model, parameters={name: value}, **options))


def test_a_count_that_turns_negative_in_one_lane_is_kept_with_a_warning():
    model = model_of({"A": 10}, "A -> : k", parameters={"k": 1})
    with pytest.warns(UserWarning, match="A is negative"):
        swept = pf.sweep(model, {"k": [*np.linspace(0, 0.9, 20), 2]}, end=10, threads=1)
    assert swept["A"].sel(time=10).values == pytest.approx(10 - 10 * swept["k"].values)


def test_a_bad_rate_in_one_lane_is_reported_with_its_point():
    model = model_of({"A": 1}, "-> A: 1", "A -> : (k - A) / 100", parameters={"k": 1})
    with pytest.raises(pf.ModelError, match=r"negative .* at time 1\.00.*\(where k = 2\)"):
        pf.sweep(model, {"k": [*range(20, 30), 2, *range(30, 40)]}, end=5, threads=1)
