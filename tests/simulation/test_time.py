"""Rates that depend on the time, against their integrals."""

import math
import tomllib
from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import peerflow as pf
from tests.support import CHANCE, METHODS, RANDOM, has_distribution, has_mean, has_variance, model_of, run

RISING = model_of({"X": 0}, "-> X: lead + k * t", parameters={"lead": 0, "k": 2})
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


@pytest.mark.slow
@pytest.mark.parametrize("method", RANDOM)
def test_arrivals_are_poisson_with_the_integral_as_their_mean(arrivals, method):
    last = pf.simulate(arrivals, method, times=[20], runs=3000, seed=1).isel(time=-1)
    for counts, mean in zip(last.values(), INTEGRALS.values(), strict=True):
        assert stats.poisson.cdf(counts.sum(), 3000 * mean) == pytest.approx(0.5, abs=0.5 - CHANCE)
    assert has_variance(last["X0"], 400)
    assert has_distribution(np.bincount(last["X1"], minlength=60), stats.poisson.pmf(range(60), 20))
    assert not has_mean(last["X1"], 21)


@pytest.mark.parametrize("method", RANDOM)
def test_arrivals_at_2t_seen_only_at_the_end(method):
    counts = pf.simulate(RISING, method, times=[0, 3], runs=20_000, seed=1)["X"][:, 1]
    assert has_distribution(np.bincount(counts, minlength=40), stats.poisson.pmf(range(40), 9))
    assert not has_mean(counts, 9 * 1.05)


def test_large_leaps_follow_the_time():
    model = model_of({"X": 0, "Y": 0}, "-> X: 1e7 * t * (3 - t)", "-> Y: 1e7 * exp(-t) + 1e9 * (1 < t < 1.001)")
    last = pf.simulate(model, "tau", times=[3], runs=200, seed=1)
    assert has_mean(last["X"], 4.5e7)
    assert has_mean(last["Y"], 1e7 * (1 - math.exp(-3)) + 1e6)


@pytest.mark.parametrize("method", ["ssa", "abm"])
def test_an_exact_path_does_not_depend_on_the_output_times(arrivals, method):
    few, many = (
        pf.simulate(arrivals, method, runs=4, seed=1, **each) for each in ({"times": [11]}, {"end": 20, "points": 201})
    )
    assert few.equals(many.sel(time=[11]))


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_that_turns_negative_is_an_error(method):
    with pytest.raises(pf.ModelError, match="the rate is negative"):
        run(RISING, method, end=3, points=2, parameters={"lead": 1, "k": -1})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("between", "exact"), [("held", [3, 3 + 3 + 6]), ("linear", [3, 3 + 7.5 + 3])])
def test_a_table_is_held_or_interpolated(method, between, exact):
    table = {"times": [1, 2, 2.5], "values": [3, 12, 0], "between": between}
    result = run(RISING, method, runs=5000, times=[1, 1.5, 4], parameters={"k": 0, "lead": table})
    for time, mean in zip([1, 4], exact, strict=True):
        counts = result["X"].sel(time=time)
        assert has_mean(counts, mean) if method in RANDOM else counts == pytest.approx(mean)
    assert (result["lead"].sel(time=1.5) == (3 if between == "held" else 7.5)).all()
    assert pf.Model(**tomllib.loads(result.attrs["model"])).schedules["lead"].between == between


@pytest.mark.parametrize("exposure", ["per-tie", "share"])
@pytest.mark.parametrize(
    "hazard",
    [
        "(1 + sin(3 * t)) * contacts(U)",
        "contacts(t * U + V)",
        "t * contacts(U)^2",
        "1.1 * t + cos(4 * t) * t * contacts(U)",
    ],
    ids=["linear", "in-the-weight", "curved", "falling"],
)
def test_a_hazard_on_a_network_is_integrated_exactly(hazard, exposure):
    model = model_of({"S": 1, "U": 1, "V": 1, "Done": 0}, f"S -> Done: S * ({hazard})")
    graph = nx.DiGraph([("u", "s"), ("v", "s")])
    nx.set_node_attributes(graph, {"s": "S", "u": "U", "v": "V"}, "state")
    names = {"sin": math.sin, "cos": math.cos, "contacts": float, "U": 1, "V": 1}
    exact = 1 - math.exp(-quad(lambda t: eval(hazard.replace("^", "**"), names | {"t": t}), 0, 1.2)[0])
    done = pf.simulate(model, "abm", network=graph, exposure=exposure, times=[1.2], runs=50_000, seed=1)["Done"]
    assert has_mean(done, exact)
    assert not has_mean(done, 1 - (1 - exact) ** 1.05)


def test_an_optimal_control_can_be_replayed():
    best = pf.control("illicit-use", {"u": (0, 0.95)}, "I + Ia + 0.1 * u^2", end=20, points=101)
    assert np.allclose(pf.simulate("illicit-use", end=20, parameters={"u": best["u"]})["I"], best["I"], rtol=1e-6)
    options = {"end": 20, "population": 5000, "parameters": {"u": best["u"]}, "runs": 200, "seed": 1}
    for method in ("ssa", "abm"):
        assert has_mean(pf.simulate("illicit-use", method, **options)["I"][:, -1] / 5000, best["I"][-1].item())


@pytest.mark.parametrize(
    "analysis",
    [
        pf.r0,
        pf.equilibria,
        pf.outbreak,
        pf.quasi_stationary,
        *(partial(pf.extinction, method=each) for each in ("wkb", "splitting")),
        pf.persistence,
    ],
)
def test_analyses_of_constant_rates_refuse_the_time(analysis):
    model = model_of({"S": 90, "U": 10}, "S -> U: t * S * U", "U -> S: U", using=["U"])
    with pytest.raises(pf.ModelError, match="cannot take time-dependent rates"):
        analysis(model)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        ({"times": [1, 1], "values": [1, 2]}, "times must rise"),
        ({"times": [0], "value": [1]}, 'Did you mean "values"'),
        ({"times": [0], "values": [1], "between": "cubic"}, '"held", "linear"'),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(pf.ModelError, match=f'parameter "lead": .*{message}'):
        pf.simulate(RISING, parameters={"lead": table})
