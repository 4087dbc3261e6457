"""Rates that depend on the time, against their integrals."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import peerflow as pf
from peerflow.model.bounds import Range, bounds
from peerflow.model.switches import switch_times
from tests.support import RANDOM, model_of

INTEGRALS = {
    "2 * t": 400,
    "where(10.2 <= t < 10.4, 100, 0)": 20,
    "where(t > 0 and t <= 1e-6, 1e6, 0)": 1,
    "max(1 - 1000 * abs(t - 7), 0)": 1e-3,
    "t - floor(t) < 0.001": 0.02,
    "sin(t) > 0.999999": 3 * 2 * math.acos(0.999999),
    "(max(t, 3) > t) + (t == 5)": 3,
    "where(t > 19, sqrt(t - 19), 0) * (t > 19.5)": (1 - 0.5**1.5) / 1.5,
}


@pytest.fixture(scope="module")
def arrivals():
    names = [f"X{number}" for number in range(len(INTEGRALS))]
    return model_of(dict.fromkeys(names, 0), *(f"-> {x}: {rate}" for x, rate in zip(names, INTEGRALS, strict=True)))


@pytest.mark.parametrize(("method", "options"), [("ode", {}), ("dp5", {}), ("dp5", {"step": 0.07})])
@pytest.mark.parametrize("points", [2, 21])
def test_no_pulse_is_stepped_over(arrivals, method, options, points):
    last = pf.simulate(arrivals, method, end=20, points=points, **options).isel(time=-1)
    assert np.allclose(last.to_dataarray(), list(INTEGRALS.values()), rtol=2e-6, atol=0)


def test_a_narrow_bell_is_found_wherever_a_sweep_puts_it():
    model = model_of({"X": 0}, "-> X: exp(-((t - peak) / 0.001)^2)", parameters={"peak": 1})
    result = pf.sweep(model, {"peak": np.linspace(1, 99, 50)}, times=[100])
    assert np.allclose(result["X"], 0.001 * math.sqrt(math.pi), rtol=1e-6)


def test_a_stiff_model_keeps_its_pulse():
    model = model_of({"A": 1, "B": 0}, "A -> B: 1e7 * A", "B -> A: 1e7 * B", "-> A: where(50.2 < t < 50.21, 100, 0)")
    result = pf.simulate(model, times=[50, 100])
    assert np.allclose(result["B"], [0.5, 1], rtol=1e-7)


def test_each_group_has_its_own_switch_and_definitions_see_the_time():
    model = model_of(
        {"U": 1},
        "U -> : quitting * U",
        groups={"names": ["a", "b"]},
        parameters={"begins": [1, 2.5]},
        definitions={"quitting": "(t >= begins) * (1 + cos(t))"},
    )
    result = pf.simulate(model, times=[2, 4], population=200)
    exact = [100 * math.exp(-quad(lambda t: 1 + math.cos(t), begins, 4)[0]) for begins in (1, 2.5)]
    assert np.allclose(result["U"].sel(time=4), exact, rtol=1e-8)
    assert np.allclose(result["quitting"].sel(time=2), [1 + math.cos(2), 0])


@pytest.mark.parametrize("method", RANDOM)
def test_random_methods_refuse_the_time(arrivals, method):
    with pytest.raises(pf.ModelError, match=r'transition "t0": this rate depends on the time .* not support yet'):
        pf.simulate(arrivals, method)


@pytest.mark.parametrize("analysis", [pf.r0, pf.equilibria, pf.linear_noise, pf.extinction, pf.outbreak, pf.compare])
def test_analyses_of_constant_rates_refuse_it_too(analysis):
    model = model_of({"S": 90, "U": 10}, "S -> U: t * S * U", "U -> S: U", using=["U"])
    with pytest.raises(pf.ModelError, match="depends on the time"):
        analysis(model)


def test_ranges_hold_every_value():
    texts = [
        *("sin(3 * t) * cos(t - 1)", "(t - 1)^2 - (t - 2)^3", "1 / (t - 0.5) + (t + 2)^-t", "abs(t) - exp(-t)"),
        *("where(t < 1 or not t > 2, -t, min(t, 2.5))", "(floor(t) == 1) + 2 * (ceil(t) != 1 and t >= 0.5)"),
    ]
    program = model_of({"X": 0}, *(f"-> X: {text}" for text in texts))._table.flows
    random, one = np.random.default_rng(1), np.ones((1, 1))
    first = random.uniform(-1, 3, 500)
    last = first + random.exponential(0.5, 500)
    times = np.linspace(first, last, 50)
    values = program.evaluate(np.zeros((*times.shape, 1, 1)), [], one, time=times[..., None])
    for index, (low, high) in enumerate(bounds(program, np.zeros((0, 500, 1)), one, Range(first, last))):
        assert (low <= values[..., index, :] + 1e-12).all()
        assert (high >= values[..., index, :] - 1e-12).all()
        assert np.median((high - low)[last - first < 0.05]) < 0.3


def test_endless_switching_is_refused():
    table = model_of({"X": 0}, "-> X: floor(1e6 * t)")._table
    with pytest.raises(pf.ModelError, match="switch more than 200,000 times"):
        switch_times(table.flows, np.zeros((1, 0, 1)), table.mixing, 10)
