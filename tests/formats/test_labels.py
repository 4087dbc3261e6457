"""Labels, dates and units are part of the data."""

import datetime
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import peerflow as pf
from tests.support import model_of

GROUPS = {"names": ["teen", "adult"]}
YEARS = {"t": "years"}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay(rate="k * U", **keys):
    return model_of({"U": 100}, f"U -> : {rate}", **{"parameters": {"k": 0.1}} | keys)


def exponents(model, end=1, **options):
    """Return the integral of the rate in each group."""
    return -np.log(pf.simulate(model, times=[end], **options)["U"].values.squeeze() / 100)


def fitted(model, data, **options):
    result = pf.fit(model, data, {"k": (1e-4, 5)}, starts=2, seed=1, intervals="none", **options)
    return result["estimate"].item()


@pytest.mark.parametrize(
    "value",
    [
        pd.Series({"adult": 2, "teen": 1}),
        {"adult": 2, "teen": 1},
        xr.DataArray([2, 1], {"age": ["Adult", "Teen"]}),
        pd.DataFrame({"k": [2, 1]}, ["adult", "teen"]),
        xr.DataArray([[2, 1]] * 2, {"time": [0, 5], "group": ["adult", "teen"]}),
        xr.DataArray([[2, 2], [1, 1]], {"age": ["adult", "teen"], "time": [0, 5]}),
        pd.DataFrame({"adult": 2, "teen": 1}, pd.Index([0, 5], name="time")),
        pd.DataFrame({"time": [0, 5], "k[adult]": 2, "k[teen]": 1}),
        {"times": [0], "values": [pd.Series({"adult": 2, "teen": 1})]},
    ],
)
def test_groups_are_matched_by_label(value):
    assert exponents(decay(groups=GROUPS), parameters={"k": value}) == pytest.approx([1, 2])
    assert exponents(decay(groups=GROUPS, parameters={"k": value})) == pytest.approx([1, 2])
    result = pf.simulate(decay(groups=GROUPS), parameters={"k": value}, end=1)
    assert pf.rerun(result).equals(result)


def test_groups_whose_names_are_numbers():
    model = decay(groups={"names": ["1", "0"]})
    assert exponents(model, parameters={"k": pd.Series([2, 1])}) == pytest.approx([1, 2])
    with pytest.raises(pf.ModelError, match='labelled "7", "8", but the groups'):
        exponents(model, parameters={"k": pd.Series([2, 1], [7, 8])})


def test_a_series_of_parameters_and_a_labelled_grid():
    assert exponents(decay(), parameters=pd.Series({"k": 2})) == pytest.approx(2)
    grid = pd.DataFrame({"adult": [2, 4], "teen": [1, 3]})
    for each in (grid, grid.T, xr.DataArray(grid.T)):
        swept = pf.sweep(decay(groups=GROUPS), {"k": each}, times=[1])
        assert -np.log(swept["U"].values.ravel() / 100) == pytest.approx([1, 2, 3, 4])


def test_one_groups_value_can_be_set_everywhere(command):
    model = decay(groups=GROUPS)
    assert exponents(model, parameters={"k[teen]": 1}) == pytest.approx([1, 0.1])
    assert exponents(model, parameters={"k[teen]": 1, "k": 2}) == pytest.approx([1, 2])
    assert exponents(pf.Model(extends=model, parameters={"k[adult]": 1})) == pytest.approx([0.1, 1])
    assert exponents(model, 2, parameters={"k[teen]": {"times": [0, 1], "values": [0, 3]}}) == pytest.approx([3, 0.2])
    swept = pf.sweep(model, {"k[adult]": [1, 2]}, parameters={"k": 3}, times=[1])
    assert -np.log(swept["U"].values.ravel() / 100) == pytest.approx([3, 1, 3, 2])
    result = pf.scenarios(model, {"one": {"parameters": {"k[teen]": 0}, "initial": {"U[adult]": 0}}}, "ode", times=[1])
    assert result["mean"].sel(scenario="one").item() == pytest.approx(100)
    community = pf.abm.Community(model, **{"k[teen]": 1})
    community.parameters["k[adult]"] = 2
    assert community.parameters["k"] == (1, 2)
    pf.save(model, "decay.toml")
    command("sweep decay.toml --grid k[adult]=1,2 --set k[teen]=0 --initial U[teen]=7 --times 1 --out a.nc --out a.png")
    assert xr.load_dataset("a.nc")["U"].values.ravel() == pytest.approx([7, 100 / np.e, 7, 100 / np.e**2])
    assert "are the same" in command("rerun a.nc").err
    with pytest.raises(pf.ModelError, match='Did you mean "teen"'):
        pf.simulate(model, parameters={"k[ten]": 1})


def test_the_others_share_the_people_whom_one_groups_start_leaves():
    model = model_of({"S": [3, 4], "U": [2, 1]}, "S -> U: S", groups=GROUPS)
    start = pf.simulate(model, population=100, initial={"U[teen]": 60}, times=[0]).squeeze()
    assert [*start["S"].values, *start["U"].values] == pytest.approx([15, 20, 60, 5])


@pytest.mark.parametrize(
    ("index", "unit", "switch"),
    [
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), "years", 1),
        (pd.to_datetime(["2020-01-01", "2020-01-03"]).tz_localize("Europe/Paris"), "days", 2),
        (pd.period_range("2020-01", periods=2, freq="Q"), "months", 3),
        (pd.to_timedelta([0, 14], "D"), "weeks", 2),
        (pd.Index([2020, 2022], name="year"), "years", 2),
        (pd.Index([0, 1], name="weeks"), "days", 7),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), "years since 2018", 3),
    ],
)
def test_a_series_over_time_is_put_in_the_models_unit(index, unit, switch):
    for table in (pd.Series([0.0, 1.0], index), pd.DataFrame({"k": [0.0, 1.0]}, index)):
        assert exponents(decay(units={"t": unit}), 10, parameters={"k": table}) == pytest.approx(10 - switch)


def dated(**values):
    return pd.Series(list(values.values()), pd.to_datetime([f"{year[1:]}-01-01" for year in values]))


TWO = {"k": 0, "j": 0}


def test_dated_tables_share_a_calendar_and_keep_it_when_saved():
    early = dated(y2015=0, y2016=1)
    late = dated(y2018=0, y2020=1)
    model = decay("(k + j) * U", units=YEARS, parameters=TWO | {"k": late})
    assert exponents(model, 6, parameters={"j": early}) == pytest.approx(5 + 1)
    assert tomllib.loads(model.to_toml())["format"] == 2
    again = pf.Model(**tomllib.loads(model.to_toml()))
    result = pf.simulate(again, end=6, parameters={"j": early})
    assert "Time 0 is 2015-01-01" in result.notes
    assert result["k"].sel(time=[4.98, 5.04]).values.tolist() == [0, 1]


def test_so_do_scenarios():
    variants = {
        "soon": {"parameters": {"k": dated(y2015=0, y2016=1)}},
        "late": {"parameters": {"k": dated(y2018=0, y2019=1)}},
    }
    result = pf.scenarios(decay(units=YEARS), variants, "ode", times=[5])
    assert -np.log(result["mean"].values.ravel() / 100) == pytest.approx([0.5, 4, 1])


@pytest.mark.filterwarnings("ignore:plan.csv")
@pytest.mark.parametrize("plan", ["time,on\n2015-01-01,0.5\n2020-01-01,1", "Year,on\n2019,0.5\n2020,1"])
@pytest.mark.parametrize("column", ["date", "year"])
def test_so_do_a_plan_and_the_data(plan, column):
    Path("plan.csv").write_text(plan)
    years = np.arange(2018, 2024)
    users = 100 * np.exp(-0.3 * (0.5 * (years - 2018) + 0.5 * np.maximum(years - 2020, 0)))
    data = {column: [f"{year}-01-01" for year in years] if column == "date" else years, "U": users}
    model = decay("on * k * U", units=YEARS, parameters={"k": 0.1, "on": {"file": "plan.csv"}})
    result = pf.fit(model, data, ["k"], starts=2, seed=1, intervals="none")
    assert result["estimate"].item() == pytest.approx(0.3)
    assert pf.simulate(pf.load(result), times=years - 2018)["U"].values == pytest.approx(users)
    assert pf.rerun(result)["estimate"].item() == pytest.approx(0.3)


def test_a_model_that_says_when_it_starts_starts_then():
    model = decay(units={"t": "years since 2013"}, events={"end": {"at": datetime.date(2016, 1, 1), "set": {"k": 0}}})
    assert fitted(model, {"year": [2015, 2016, 2019], "U": 100 * np.exp([-0.4, -0.6, -0.6])}) == pytest.approx(0.2)
    with pytest.raises(pf.ModelError, match="this is a date"):
        decay(units={"t": "terms"}, events={"end": {"at": "2020-10-11", "set": {"k": 0}}})


@pytest.mark.parametrize(
    ("heading", "times", "unit", "step"),
    [
        ("time (weeks)", [0, 1, 2], "days", 7),
        ("Time [h]", [0, 12, 24], "days", 0.5),
        ("time_months", [0, 3, 6], "years", 0.25),
        ("week", [0, 2, 4], "days", 14),
        ("year", [2021, 2022, 2023], "months", 12),
        ("month", [202111, 202112, 202201], "months", 1),
        ("date", [20211230, 20211231, 20220101], "days", 1),
        ("week", [202151, 202152, 202201], "days", 7),
        ("quarter", [20213, 20214, 20221], "years", 0.25),
        ("date", [44197, 44198, 44199], "days", 1),
        ("time", [1600000000, 1600086400, 1600172800], "days", 1),
        ("date", ["2021-W51", "2021-W52", "2022-W01"], "weeks", 1),
    ],
)
def test_times_are_read_by_their_heading_and_their_form(heading, times, unit, step):
    data = {heading: times, "U": 100 * np.exp(-0.05 * step * np.arange(3))}
    assert fitted(decay(units={"t": unit}), data) == pytest.approx(0.05)


def test_a_unit_that_cannot_be_converted_is_questioned():
    with pytest.warns(UserWarning, match='in "terms", and the model\'s in "days"'):
        fitted(decay(units={"t": "days"}), {"time (terms)": [0, 1], "U": [100, 90]})
    with pytest.warns(UserWarning, match='has the unit "thousands"'):
        fitted(decay(), {"time": [0, 1], "Users (thousands)": [100, 90]}, observe={"Users (thousands)": "U"})


def test_data_may_be_any_labelled_table():
    series = pd.Series(100 * np.exp(-0.2 * np.arange(3)), pd.date_range("2020", periods=3, freq="YS"), name="U")
    array = xr.DataArray(series.rename_axis("time"))
    for data in (series, series.to_frame(), array, array.to_dataset(), array.expand_dims(series=["U"])):
        assert fitted(decay(units=YEARS), data) == pytest.approx(0.2)


@pytest.mark.parametrize(
    "value", [np.ma.masked, np.datetime64("2020-01-01T00:00:00.000000000"), np.timedelta64(3, "ns")]
)
def test_what_is_no_number_is_not_taken_for_one(value):
    with pytest.raises(pf.ModelError, match=r'"k".*expected a number'):
        pf.simulate(decay(), parameters={"k": value})


@pytest.mark.parametrize(
    "people",
    [
        pd.DataFrame({"state": ["U", "S", "S"]}, ["c", "a", "b"]),
        pd.DataFrame({"state": ["U", "S", "S"]}, pd.Index(["c", "a", "b"], name="pupil")),
        pd.Series({"c": "U", "a": "S", "b": "S"}, name="state"),
        pd.DataFrame({"state": ["S", "S", "U"]}),
    ],
)
def test_people_are_joined_by_their_index(people):
    graph = pf.network(nx.path_graph("abc"), people=people).to_networkx()
    assert dict(graph.nodes(data="state")) == {"a": "S", "b": "S", "c": "U"}


def test_degrees_and_sizes_keep_their_labels():
    degrees = pd.Series({"d": 3, "a": 1, "b": 1, "c": 1})
    for more in ({}, {"people": pd.DataFrame({"id": list("abcd")})}):
        assert dict(pf.network("degrees", degrees=degrees, seed=1, **more).to_networkx().degree) == degrees.to_dict()
    model = pf.split(decay(), pd.Series({"teen": 1, "adult": 3}))
    assert dict(zip(model.groups, model.compartments["U"], strict=True)) == {"teen": 25, "adult": 75}


def test_a_matrix_is_read_by_the_names_of_its_dimensions():
    matrix = pf.contact_matrix(pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], ["a", "b"]))
    assert pf.contact_matrix(matrix.T).equals(matrix)


@pytest.mark.slow
def test_results_are_made_again_whatever_the_labels_of_the_people():
    graph = nx.Graph(list(map(tuple, np.array(nx.karate_club_graph().edges))))
    plan = {
        "model": "suar-shares",
        "networks": {"grid": nx.grid_2d_graph(4, 4), "array": nx.to_scipy_sparse_array(graph)},
    }
    cut = {
        "networks": {"grid": plan["networks"]["grid"]},
        "interventions": {"cut": {"action": "cut", "people": [(1, 1)]}},
    }
    options = {"end": 1, "runs": 2, "seed": 1}
    for result in (
        pf.simulate("suar-shares", "abm", network=graph, log=True, **options),
        pf.simulate("suar-shares", "abm", network={"source": nx.to_numpy_array(graph)}, **options),
        pf.experiment(plan, **options),
        pf.experiment(plan | cut, **options),
    ):
        pf.save(result, "kept.nc")
        assert pf.rerun("kept.nc").equals(result)
