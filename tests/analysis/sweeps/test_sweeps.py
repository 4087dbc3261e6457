import json

import numpy as np
import pytest

import peerflow as pf
from tests.support import METHODS, RANDOM, model_of, run, sis


def aged():
    """Return a model in which a parameter is a weight inside `contacts`, and definitions read parameters."""
    return model_of(
        {"S": [0.3, 0.4], "U": [0.1, 0.2]},
        "S -> U: beta * S * max(contacts(k * U), 0)",
        "U -> S: leaving",
        parameters={"beta": [2, 1], "k": 1, "quit": 1},
        definitions={"leaving": "quit * U"},
        groups={"names": ["young", "old"]},
    )


@pytest.mark.parametrize(("method", "options"), [*((each, {}) for each in METHODS), ("abm", {"network": "random"})])
def test_each_point_is_what_simulate_gives(method, options):
    grid = {"k": [2, -1, 0.5], "population": [20, 3000, 50], "quit": [1, 0.5]}
    shared = {"end": 2, "points": 3, "flows": True, "threads": 2} | options
    swept = pf.sweep(aged(), grid, method, **shared, **({"runs": 3, "seed": 1} if method in RANDOM else {}))
    assert swept["U"].dims == (*grid, *["run"] * (method in RANDOM), "time", "group")
    for k, population, quit in [(2, 20, 1), (-1, 50, 0.5), (0.5, 3000, 0.5), (2, 50, 0.5)]:
        alone = run(aged(), method, runs=3, population=population, parameters={"k": k, "quit": quit}, **shared)
        assert swept.sel(k=k, population=population, quit=quit, drop=True).equals(alone)


def test_a_sweep_finds_the_closed_form_and_hands_stiff_points_to_scipy():
    rates = np.array([1, 1e8, 3, 1e9])
    model = model_of({"X": 0, "Y": 1}, "-> X: k * Y", "X -> : k * X", "Y -> : Y", parameters={"k": 1})
    result = pf.sweep(model, {"k": rates[1:]}, end=5, points=6)
    k = rates[1:, None]
    time = np.arange(6)
    assert np.allclose(result["X"], k / (k - 1) * (np.exp(-time) - np.exp(-k * time)), rtol=1e-7, atol=1e-10)


def test_values_for_each_group_are_numbered_and_recorded():
    result = pf.sweep(aged(), {"beta": [[1, 3], 2]}, end=1)
    assert result.sel(beta=0, drop=True).equals(pf.simulate(aged(), parameters={"beta": [1, 3]}, end=1))
    assert json.loads(result.attrs["options"])["grid"] == {"beta": [[1, 3], 2]}


@pytest.mark.slow
def test_the_papers_extinction_map():
    grid = {f"pi{number}": 2.0 ** np.arange(-3, 4) for number in range(1, 6)}
    last = pf.sweep("suar-shares", grid, times=[100], rtol=1e-8)
    assert abs((last["S"] + last["R"] > 0.9).sum() - 11_866) <= 2


@pytest.mark.parametrize("method", METHODS)
def test_a_bad_rate_names_its_point(method):
    with pytest.raises(pf.ModelError, match=r"negative.*\(where population = 10; quit = -1\)"):
        pf.sweep(sis(), {"quit": [1, -1], "population": [10, 20]}, method, threads=1)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "name something to sweep"),
        ({"betta": [1]}, {}, 'Did you mean "beta"'),
        ({"beta": 2}, {}, "expected a list"),
        ({"beta": []}, {}, "expected a list"),
        ({"beta": [1, np.nan]}, {}, "finite"),
        ({"beta": [1, 1]}, {}, "twice"),
        ({"population": [0]}, {}, "above 0"),
        ({"beta": [1]}, {"parameters": {"beta": 2}}, "also given a single value"),
        ({"population": [10]}, {"population": 5}, "also given a single value"),
        ({"beta": [1]}, {"runs": 5}, "cannot use runs"),
        ({"beta": [1]}, {"ende": 5}, 'Did you mean "end"'),
        ({"beta": range(4000), "quit": range(4000)}, {}, "16,000,000 points"),
    ],
)
def test_a_bad_grid_is_refused(grid, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.sweep(sis(), grid, **options)


def test_keys_that_overlap_need_a_third_to_settle_them():
    axes = {"age": {"names": ["teen", "adult"]}, "town": {"names": ["north", "south"]}}
    model = pf.Model(groups=axes, compartments={"U": 1}, parameters={"q": 0}, transitions={"stop": "U -> : q * U"})
    grid = {"q[teen]": [1], "q[north]": [2]}
    with pytest.raises(pf.ModelError, match='another key gives a value for "teen, north"'):
        pf.sweep(model, grid, times=[1])
    result = pf.sweep(model, {"q[teen, north]": [3], **grid}, times=[1])
    np.testing.assert_allclose(result["U"].values.ravel(), np.exp([-3, -1, -2, 0]), rtol=1e-5)
