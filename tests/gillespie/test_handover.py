"""Runs of "tau" pass between two kernels, and must not depend on their lanes or on each other."""

import numpy as np
import pytest
import xarray as xr

import peerflow as pf
from peerflow.gillespie import driver
from tests.support import has_mean, has_variance, model_of, sis

RARE = ["S -> U: 2 * S * U", "U -> S: U", "U -> D: 0.0002 * U", "D -> S: 3 * D"]
SEASONAL = model_of({"S": 0.7, "U": 0.3}, "S -> U: (2 + sin(5 * t)) * S * U", "U -> S: U")
BOTH_WAYS = {
    "on": {"when": "U > 0.4", "set": {"beta": 1}},
    "off": {"when": "U < 0.3", "set": {"beta": 2}},
    "treat": {"at": 1.5, "set": {"U": "0.9 * U", "S": "S + 0.1 * U"}},
}
DRIFTING = {"on": {"when": "U > 0.5 - 0.05 * t", "set": {"beta": 1}}}
MANY_GROUPS = {"names": [f"g{number}" for number in range(20)], "influence": (np.eye(20) + 0.02).tolist()}
CASES = {
    "large counts": (sis(), {"population": 100_000}),
    "leaps that barely pay": (sis(), {"population": 450, "times": [20, 100]}),
    "from a few users": (sis(), {"population": 50_000, "initial": {"U": 3}, "end": 15}),
    "dying out": (sis(), {"population": 200_000, "parameters": {"beta": 0.2}, "times": [0.001, 3, 30]}),
    "a count that stays small": (model_of({"S": 0.5, "U": 0.5, "D": 0}, *RARE), {"population": 100_000}),
    "stages": (pf.Model(extends=sis(), stages={"U": 3}), {"population": 30_000}),
    "groups and births": ("suar-age", {"population": 200_000}),
    "many groups": (pf.Model(extends=sis(), groups=MANY_GROUPS), {"population": 60_000}),
    "a season": (SEASONAL, {"population": 3_000}),
    "events": (pf.Model(extends=sis(), events=BOTH_WAYS), {"population": 10_000, "end": 8}),
    "a condition that drifts": (pf.Model(extends=sis(), events=DRIFTING), {"population": 10_000}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_run_depends_on_the_seed_and_its_number_alone(name):
    model, own = CASES[name]
    options = {"seed": 1, "flows": True} | ({} if "times" in own else {"end": 4, "points": 9}) | own
    many = pf.simulate(model, "tau", runs=75, threads=1, **options)
    for runs, threads in ((37, 2), (2, 1)):
        xr.testing.assert_equal(pf.simulate(model, "tau", runs=runs, threads=threads, **options), many.head(run=runs))
    assert not many.head(run=2).equals(pf.simulate(model, "ssa", runs=2, **options))


def test_more_runs_than_can_wait_at_once_are_all_made():
    options = {"population": 20_000, "initial": {"U": 40}, "times": [1, 9], "seed": 1}
    many = pf.simulate(sis(), "tau", runs=1_500, threads=1, **options)
    xr.testing.assert_equal(many, pf.simulate(sis(), "tau", runs=1_500, threads=7, **options))
    assert (many["S"] + many["U"] == 20_000).all()


def test_times_to_extinction_depend_on_the_seed_alone_and_have_the_right_mean():
    model = model_of({"U": 30_000}, "U -> : U", using=["U"])
    times = pf.extinction(model, "tau", runs=2_000, end=50, seed=1, threads=1)["extinction_time"]
    assert times.head(run=2).equals(pf.extinction(model, "tau", runs=2, end=50, seed=1)["extinction_time"])
    assert has_mean(times, (1 / np.arange(1, 30_001)).sum())
    assert has_variance(times, np.pi**2 / 6)


@pytest.mark.parametrize("model", [sis(), SEASONAL, pf.Model(extends=sis(), events=BOTH_WAYS), "suar-age"])
def test_a_small_community_has_the_runs_of_the_direct_method_and_never_makes_the_kernel_for_leaps(model, monkeypatch):
    monkeypatch.setattr(driver, "LeapLanes", None)
    driver._spare_workers.cache_clear()
    options = {"population": 150, "end": 50, "points": 3, "runs": 20, "seed": 1}
    xr.testing.assert_equal(pf.simulate(model, "tau", **options), pf.simulate(model, "ssa", **options))


@pytest.mark.parametrize(
    ("transition", "values", "message"),
    [
        ("U -> : 9000 - k * U", [0, 1], r"negative .* at time 0,.*k = 1"),
        ("-> U: 1e5 * (1 - k * t)", [0, 2], r"negative .* at time 0.5.*k = 2"),
        ("U -> 2 U: k * U", [0, 40], r"too large to count.*k = 40"),
    ],
)
def test_a_fault_in_one_lane_is_reported_with_its_case(transition, values, message):
    model = model_of({"U": 10_000}, transition, parameters={"k": 1})
    with pytest.raises(pf.ModelError, match=message):
        pf.sweep(model, {"k": values}, "tau", runs=9, end=1, seed=1, threads=1)
    assert pf.simulate(model, "tau", parameters={"k": 0}, runs=18, end=1, seed=1, threads=1).sizes["run"] == 18


def test_a_faulty_event_between_leaps_is_reported():
    events = {"cut": {"at": 0.5, "set": {"U": "U - 20000"}}}
    with pytest.raises(pf.ModelError, match=r"would set U to -\d+.* at time 0.5"):
        pf.simulate(model_of({"U": 10_000}, "U -> : U", events=events), "tau", end=1, runs=9, seed=1)
