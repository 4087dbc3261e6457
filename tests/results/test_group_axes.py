"""Results have a dimension for each axis, and can be shown and saved however they are cut."""

import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray

import peerflow as pf
from peerflow.report.kind import kind_of
from peerflow.report.result_sections import setting_of
from peerflow.results.group_axes import unstacked
from tests.towns import age_by_town, two_towns

MOVES = [[0, 0.1], [0.2, 0]]
SMALL = age_by_town(
    MOVES,
    compartments={"S": [[2, 1], [1, 1]], "U": [[1, 0], [0, 1]]},
    parameters={"beta": {"teen": 3, "adult": 2}, "quit": 1},
    definitions={"cost": "3 * U"},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"},
)
FEW = {"end": 2, "points": 5, "runs": 6, "seed": 1}
SEEN = {"data": {"t": [1, 2], "seen": [2, 3]}, "observe": {"seen": "poisson(total(U[north]) + flow(start[teen]))"}}
VARIANTS = {"help": {"parameters": {"quit[north]": 2}}}
PRIORS = {"beta[teen]": "gamma(6, 2)", "quit[town=north]": "gamma(4, 4)"}
CALLS = {
    "ode": lambda: pf.simulate(SMALL, end=2, points=5, flows=True),
    "log": lambda: pf.simulate(SMALL, "ssa", population=70, log=True, draws=PRIORS, **FEW),
    "summary": lambda: pf.simulate(SMALL, "ssa", population=70, summary=True, flows=True, **FEW),
    "sweep": lambda: pf.sweep(SMALL, {"quit[north]": [1, 2, 3], "beta[teen]": [2, 4]}, end=2, points=5, flows=True),
    "exact_sweep": lambda: pf.sweep(SMALL, {"quit": [1, 2]}, "exact", population=7, end=2, points=3, flows=True),
    "compare": lambda: pf.compare(SMALL, population=70, **FEW),
    "linear_noise": lambda: pf.linear_noise(SMALL, population=500, end=2, points=5),
    "quasi_stationary": lambda: pf.quasi_stationary(SMALL, population=7),
    "outbreak": lambda: pf.outbreak(SMALL, population=70, runs=20, seed=1),
    "next_generation": lambda: pf.next_generation(SMALL),
    "equilibria": lambda: pf.equilibria(SMALL),
    "bifurcation": lambda: pf.bifurcation(SMALL, "quit", (1, 20)),
    "sensitivity": lambda: pf.sensitivity(SMALL, end=2),
    "fit": lambda: pf.fit(SMALL, free=["beta[teen]"], method="ode", population=70, starts=2, seed=1, **SEEN),
    "likelihood": lambda: pf.likelihood(SMALL, population=7, **SEEN),
    "posterior": lambda: pf.posterior(
        SMALL, priors=PRIORS, method="ode", population=14, chains=2, samples=10, seed=1, **SEEN
    ),
    "forecast": lambda: pf.forecast(sample("posterior"), variants=VARIANTS, runs=9, points=5, seed=1),
    "control": lambda: pf.control(SMALL, {"quit[north]": (1, 2)}, "total(U) + total(quit^2) / 9", end=1, points=5),
    "scenarios": lambda: pf.scenarios(SMALL, VARIANTS, population=70, **FEW),
    "exact_scenarios": lambda: pf.scenarios(SMALL, VARIANTS, "exact", population=7, end=2, points=3),
    "histories": lambda: pf.histories(SMALL, population=21, keep=2, **FEW),
}
CUTS = {
    "whole": lambda result: result,
    "one town": lambda result: pf.select(result, town="north"),
    "one group": lambda result: result.isel(town=1, age=0),
    "reversed": lambda result: result.sel(town=["south", "north"]).transpose("town", ...),
    "summed": lambda result: result.sum("town", keep_attrs=True),
    "all summed": lambda result: result.sum(["age", "town"], keep_attrs=True),
}


@cache
def sample(name):
    with warnings.catch_warnings(action="ignore"):
        return CALLS[name]()


def test_each_axis_is_a_dimension_in_the_place_of_group():
    result = sample("ode")
    assert result.U.dims == ("time", "age", "town")
    assert result.flow.dims == ("time", "age", "town", "transition")
    assert list(result.transition) == ["start", "stop"]
    assert result.S.sel(time=0).values.tolist() == [[2, 1], [1, 1]]
    assert result.U.sel(time=0, age="adult", town="south") == 1
    assert unstacked(result).identical(result)
    assert pf.simulate(two_towns(), end=1).U.dims == ("time", "town")


def test_an_axis_may_be_named_group_beside_another():
    axes = {"group": {"names": ["a", "b"]}, "town": {"names": ["a", "c", "d"]}}
    model = two_towns(groups=axes, compartments={"S": [[1, 2, 3], [4, 5, 6]], "U": 1})
    result = pf.simulate(model, end=1, points=2, flows=True)
    assert result.S.sel(time=0, group="b", town="c") == 5
    assert unstacked(result).identical(result)
    assert pf.table(result).query("time == 0 and group == 'b' and town == 'a'")["S"].item() == 4


def test_a_variable_that_is_over_an_axis_is_left_alone():
    result = pf.simulate(two_towns(), end=1, points=2)
    flat = result.rename(town="group").assign(own=xarray.DataArray([1, 2], {"town": ["north", "south"]}))
    again = unstacked(flat)
    assert (again.U.dims, again.own.dims) == (("time", "town"), ("town",))


def test_tables_have_a_column_for_each_axis(capsys):
    result = sample("ode")
    pf.save(result, "-")
    for frame in (pf.table(result), pd.read_csv(io.StringIO(capsys.readouterr().out))):
        assert list(frame.columns[:3]) == ["time", "age", "town"]
        assert frame.query("time == 0 and age == 'teen' and town == 'north'")["S"].item() == 2
    north = pf.table(result.sel(town="north"))
    assert set(north["town"]) == {"north"}
    assert "town" not in pf.table(result.sum("town", keep_attrs=True))


def test_a_caption_says_what_was_cut():
    def setting(result):
        return setting_of(kind_of(result).restored(result))[1:]

    result = sample("ode")
    assert setting(result) == []
    assert setting(result.sel(town="north")) == ['Only those in "north".']
    assert setting(result.sum("age", keep_attrs=True)) == ['The axis "age" was dropped or combined after the run.']
    with pytest.raises(pf.ModelError, match='"U" has lost its dimension "town"'):
        pf.table(result.assign(U=result.U.sum("town")))


@pytest.mark.slow
def test_a_log_accounts_for_every_change():
    result = sample("log")
    log = pf.table(result)
    moves = log[log["log_transition"] == "movement (town)"]
    assert len(moves) > 0
    assert (moves["log_age"] == moves["log_to_age"]).all()
    assert set(log.drop(moves.index)["log_to_town"]) == {""}
    living = (result.S + result.U).sum("run").sel(age="teen", town="north")
    teens = moves[moves["log_age"] == "teen"]
    assert living[-1] - living[0] == (teens["log_to_town"] == "north").sum() - (teens["log_town"] == "north").sum()


@pytest.mark.slow
def test_recruiters_have_a_dimension_for_each_axis():
    recruitment = sample("histories").recruitment
    assert recruitment.dims == ("age", "town", "by_age", "by_town")
    assert recruitment.sel(by_age="(nobody)", by_town="north").sum() == 0
    assert np.isclose(recruitment.sum(), sample("histories").recruits.sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
@pytest.mark.parametrize("name", CALLS)
def test_every_kind_is_saved_run_again_and_shown(name, tmp_path):
    result = sample(name)
    assert not {"group", "by_group", "log_group"} & {*result.variables}
    pf.save(result, tmp_path / "result.nc")
    xarray.testing.assert_allclose(pf.rerun(tmp_path / "result.nc"), result)
    pf.save(result, tmp_path / "result.html")
    for words, cut in CUTS.items() if "town" in result.dims else ():
        part = cut(result)
        pf.save(part, tmp_path / "part.csv")
        assert "group" not in pf.table(part), words
        restored = kind_of(part).restored(part)
        assert not {"age", "town"} & {*restored.dims}
        kind_of(part).table(restored)
        kind_of(part).sections(restored)
    if "town" in result.dims:
        pf.plot(result.sel(town="north"))
