"""Keys such as "beta[teen]" stand for several groups, wherever values are given, drawn, swept or fitted."""

import numpy as np
import pandas as pd
import pytest
import xarray

import peerflow as pf
from peerflow.cli.flags import value_of
from tests.towns import age_by_town

MODEL = age_by_town([[0, 0.1], [0.2, 0]], parameters={"beta": {"teen": 3, "adult": 1}})
SHORT = {"end": 1, "points": 2}
BY_TOWN = xarray.DataArray([[2, 1], [4, 3.0]], {"town": ["south", "north"]}, ("draw", "town"))


def last(beta, **options):
    return pf.simulate(MODEL, parameters={"beta": beta}, **SHORT, **options).U.isel(time=-1).values


@pytest.mark.parametrize(
    "draws",
    [
        {"beta[teen]": BY_TOWN},
        BY_TOWN.rename("beta[age=teen]").T,
        xarray.Dataset({"beta": BY_TOWN.expand_dims(age=["teen"], chain=[0])}),
        {"beta[north, teen]": [1, 3], "beta[teen, town=south]": [2, 4]},
    ],
)
def test_draws_may_be_over_axes(draws):
    result = pf.simulate(MODEL, draws=draws, runs=2, seed=1, **SHORT)
    found = sorted(result.U.isel(time=-1).values.tolist())
    np.testing.assert_allclose(found, [last([1, 2, 1, 1]), last([3, 4, 1, 1])], rtol=1e-8)
    xarray.testing.assert_equal(pf.rerun(result), result)


def test_a_prior_for_a_town_keeps_its_ages_apart():
    result = pf.simulate(MODEL, draws={"beta[town=north]": "uniform(1, 2)"}, runs=2, seed=1, **SHORT).isel(run=1)
    teens, adults = (result[f"beta[{age}, north]"].item() for age in ("teen", "adult"))
    np.testing.assert_allclose(result.U[-1], last([teens, 3, adults, 1]), rtol=1e-8)


def test_a_grid_may_name_some_axes_and_differ_along_the_others():
    result = pf.sweep(MODEL, {"beta[teen]": BY_TOWN, "beta[adult, south]": [5, 6]}, **SHORT)
    np.testing.assert_allclose(result.U[1, 0, -1], last([3, 4, 1, 5]), rtol=1e-8)
    xarray.testing.assert_equal(pf.rerun(result), result)
    whole = pf.sweep(MODEL, {"beta": BY_TOWN}, **SHORT)
    np.testing.assert_allclose(whole.U[0, -1], last([1, 2, 1, 2]), rtol=1e-8)


def test_a_scenario_may_change_some_strata_or_the_movement():
    start = {"U[teen]": pd.Series({"south": 7, "north": 1})}
    variants = {
        "north": {"parameters": {"beta[north]": 0.5}, "initial": start},
        "closed": {"groups": {"town": {"movement": False}}},
    }
    result = pf.scenarios(MODEL, variants, "ode", **SHORT)
    found = result.group_mean.sel(compartment="U").isel(time=-1)
    np.testing.assert_allclose(found.sel(scenario="north"), last([0.5, 3, 0.5, 1], initial=start), rtol=1e-8)
    np.testing.assert_allclose(found.sel(scenario="closed"), pf.simulate(age_by_town(), **SHORT).U[-1], rtol=1e-8)
    xarray.testing.assert_equal(pf.rerun(result), result)


def test_the_command_line_reads_brackets_whole():
    assert value_of("parameters", "--set", ["beta[age=teen, north]=2", "k=1,2"]) == {
        "beta[age=teen, north]": 2,
        "k": [1, 2],
    }
    assert value_of("ranges", "--free", ["k,beta[town=north, teen]"]) == {"k": None, "beta[town=north, teen]": None}
    assert value_of("named_texts", "--observe", ["y=total(U[town=north])"]) == {"y": "total(U[town=north])"}
    assert value_of("starts", "--initial", ["U=towns.csv"])["U"]["file"].name == "towns.csv"


@pytest.mark.slow
def test_a_fit_finds_the_rate_of_some_strata():
    truth = pf.simulate(MODEL, parameters={"beta[teen]": 2.2}, times=[0.5, 1, 2]).U
    data = {"t": truth.time.values, "y": truth.sel(town="north").sum("age").values}
    result = pf.fit(MODEL, data, ["beta[teen]"], observe={"y": "total(U[north])"}, starts=2, seed=1)
    assert result.estimate.item() == pytest.approx(2.2, rel=1e-5)


@pytest.mark.slow
def test_sensitivity_to_some_strata_is_the_sum_over_them():
    def index(*names):
        return pf.sensitivity(MODEL, output={"y": "total(U[south])"}, vary=names, end=1)["index"].sum().item()

    assert index("beta[teen]") == pytest.approx(index("beta[teen, north]", "beta[teen, south]"), rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_forecast_counts_flows_whatever_a_scenario_does_to_movement():
    observe = {"y": "poisson(inflow(U[north]) + 1)", "z": "survey(total(U[north]), 20)"}
    data = {"t": [1, 2], "y": [200, 210], "z": [5, 6]}
    priors = {"beta[teen]": "gamma(6, 2)"}
    posterior = pf.posterior(MODEL, data, priors, observe=observe, method="ode", chains=2, samples=10, seed=1)
    assert "third argument: total(S[north]) + total(U[north])" in posterior.notes
    variants = {"closed": {"groups": {"town": {"movement": False}}}}
    result = pf.forecast(posterior, variants=variants, runs=4, points=3, seed=1)
    living = (result.S + result.U).sel(town="north").sum("age").mean("run")
    assert living.sel(scenario="closed").std() < 1e-6 < living.sel(scenario="baseline").std()
