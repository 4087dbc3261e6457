"""Many runs leap in lanes, and must be those that are made one by one."""

import pytest
import xarray as xr

import peerflow as pf
from peerflow.gillespie import tau_vectorised
from tests.support import model_of, sis

RARE = ["S -> U: 2 * S * U", "U -> S: U", "U -> D: 0.0002 * U", "D -> S: 3 * D"]
CASES = {
    "large counts": (sis(), {"population": 100_000}),
    "from a few users": (sis(), {"population": 50_000, "initial": {"U": 3}, "end": 15}),
    "dying out": (sis(), {"population": 20_000, "parameters": {"beta": 0.2}, "times": [0.001, 3, 30]}),
    "a count that stays small": (model_of({"S": 0.5, "U": 0.5, "D": 0}, *RARE), {"population": 100_000}),
    "stages": (pf.Model(extends=sis(), stages={"U": 3}), {"population": 30_000}),
    "groups and births": ("suar-age", {"population": 200_000}),
}


@pytest.mark.parametrize("name", CASES)
def test_runs_are_those_made_one_by_one(name, monkeypatch):
    model, own = CASES[name]
    options = {"runs": 37, "seed": 1, "flows": True} | ({} if "times" in own else {"end": 4, "points": 9}) | own
    with monkeypatch.context() as patch:
        patch.setattr(tau_vectorised, "leap_one_by_one", None)
        in_lanes = pf.simulate(model, "tau", threads=2, **options)
    monkeypatch.setattr(tau_vectorised, "_suits_lanes", lambda batch: False)
    xr.testing.assert_equal(in_lanes, pf.simulate(model, "tau", threads=2, **options))


@pytest.mark.parametrize(
    ("transition", "values", "message"),
    [
        ("U -> : 9000 - k * U", [0, 1], r"negative .* at time 0,.*k = 1"),
        ("U -> 2 U: k * U", [0, 40], r"too large to count.*k = 40"),
    ],
)
def test_a_fault_in_one_lane_is_reported_with_its_case(transition, values, message):
    model = model_of({"U": 10_000}, transition, parameters={"k": 1})
    with pytest.raises(pf.ModelError, match=message):
        pf.sweep(model, {"k": values}, "tau", runs=9, end=1, seed=1, threads=1)
