"""Runs in lanes against the plain direct method, which follows one run at a time with the same random numbers."""

import numpy as np
import pytest
import xarray as xr

import peerflow as pf
from peerflow.gillespie import lane_events
from peerflow.model.model import table_of
from tests.support import model_of

EVENTS = {
    "at the start": {"a": {"at": 0, "set": {"quit": 2}}},
    "on an output time": {"a": {"at": [1, 2, 4], "set": {"beta": "beta * 0.8"}}},
    "a chance to move": {"a": {"at": [0.3, 1.7], "move": {"from": "U", "to": "S", "share": 0.4}}},
    "on and off": {"on": {"when": "use > 20", "set": {"quit": 4}}, "off": {"when": "use < 14", "set": {"quit": 1}}},
    "one sets off another": {
        "a": {"at": 1.25, "move": {"from": "U", "to": "S", "share": 0.9}},
        "b": {"when": "use < 6", "move": {"from": "S", "to": "U", "share": 0.3}},
    },
    "a condition with a date": {"a": {"when": "use > 12 and t >= 1.5", "set": {"quit": 3}}},
    "a standstill": {
        "halt": {"at": 0.5, "set": {"beta": 0, "quit": 0, "turnover": 0}},
        "go": {"at": 2.5, "set": {"beta": 3, "quit": 1}},
    },
}
SHAPES = {
    "plain": {},
    "stages": {"stages": {"U": 3}},
    "groups": {"groups": {"names": ["young", "old"], "influence": [[0.8, 0.2], [0.3, 0.7]]}},
    "many groups": {"groups": {"names": [f"g{number}" for number in range(24)], "influence": 1 + np.eye(24)}},
}


def community(events, shape="plain"):
    return pf.Model(
        compartments={"S": 0.7, "U": 0.3},
        parameters={"beta": 2, "quit": 1, "turnover": 0.1},
        definitions={"use": "48 * total(U)"},
        transitions={
            "start": "S -> U: beta * S * contacts(U)",
            "stop": "U -> S: quit * U",
            "birth": " -> S: turnover * (S + U)",
            "death": "S -> : turnover * S",
        },
        using=["U"],
        events=events,
        **SHAPES[shape],
    )


@pytest.fixture
def one_at_a_time(monkeypatch):
    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(lane_events, "events_suit_lanes", lambda table: False)
            return function(*arguments, **options)

    return call


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("events", EVENTS)
def test_runs_are_those_of_the_plain_method(events, shape, one_at_a_time):
    model = community(EVENTS[events], shape)
    assert lane_events.events_suit_lanes(table_of(model))
    options = {"population": 48, "times": range(5), "seed": 1, "flows": True}
    plain = one_at_a_time(pf.simulate, model, "ssa", runs=90, **options)
    for runs, threads in ((90, 1), (21, 2), (2, 1)):
        in_lanes = pf.simulate(model, "ssa", runs=runs, threads=threads, **options)
        xr.testing.assert_equal(in_lanes, plain.isel(run=slice(runs)))
    assert not plain["U"].equals(pf.simulate(community({}, shape), "ssa", runs=90, **options)["U"])


@pytest.mark.parametrize("events", EVENTS)
def test_so_are_logs_sweeps_and_times_to_extinction(events, one_at_a_time):
    model = community(EVENTS[events])
    options = {"population": 30, "runs": 70, "seed": 2, "end": 6}
    for function, arguments, more in (
        (pf.simulate, (model, "ssa"), {"log": True}),
        (pf.sweep, (model, {"beta": [0.5, 3]}, "ssa"), {}),
        (pf.extinction, (model, "ssa"), {}),
    ):
        plain = one_at_a_time(function, *arguments, **options, **more)
        xr.testing.assert_allclose(function(*arguments, **options, **more), plain, rtol=1e-9)


@pytest.mark.parametrize("runs", [1, 40])
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"bad": {"at": 1.5, "set": {"k": "1 / (k - 1)"}}}, r"bad.*would set k to inf.*time 1\.5"),
        ({"bad": {"at": 1.5, "set": {"k": -2}}}, r"time 1\.5"),
        (
            {"on": {"when": "k < U", "set": {"k": 1e9}}, "off": {"when": "k > U", "set": {"k": 1}}},
            "triggering each other",
        ),
    ],
)
def test_a_fault_is_named(events, message, runs):
    model = model_of({"U": 500}, "U -> : k * U", parameters={"k": 1}, events=events)
    with pytest.raises(pf.ModelError, match=message):
        pf.simulate(model, "ssa", runs=runs, threads=1, end=3, seed=1)


@pytest.mark.parametrize("when", ["U < 0.3 * t", "floor(U * t) > 2", "U < ramp"])
def test_a_condition_that_drifts_is_left_to_the_plain_method(when):
    parameters = {"k": 1, "ramp": {"times": [0, 9], "values": [0, 9], "between": "linear"}}
    model = model_of({"U": 5}, "U -> : k * U", parameters=parameters, events={"a": {"when": when, "set": {"k": 2}}})
    assert not lane_events.events_suit_lanes(table_of(model))
