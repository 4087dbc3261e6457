"""Series, waves, schedules and draws give the right numbers, however their times and labels are written."""

import warnings

import networkx as nx
import pandas as pd
import pytest
import xarray as xr

import peerflow as pf
from peerflow.cli.flags import value_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANSWERS = ["USSS", "UUSS", "SUUS"]
PLAN = pd.DataFrame({"year": [2018, 2019, 2021], "k": [1, 2, 4]})
BY_YEAR = PLAN.set_index("year")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


def clock(unit, **keys):
    """U is the integral of k * j."""
    transitions = {"come": "-> U: k * j"}
    parameters = {"k": 1, "j": 1}
    return pf.Model(compartments={"U": 0}, parameters=parameters, transitions=transitions, units={"t": unit}, **keys)


def expected(data, unit="days", what="U", **options):
    """Return the model time of each row, or for a flow the length of its period."""
    result = pf.likelihood(clock(unit), data, "ode", observe={"y": f"normal({what}, 5)"}, threads=1, **options)
    return result["expected"].values.round(2).tolist()


def total(schedule, **keys):
    result = pf.simulate(clock("years since 2018", **keys), parameters={"k": schedule}, times=[5], threads=1)
    return result["U"].values.ravel().round(2).tolist()


def wide(headings, answers=ANSWERS):
    return pd.DataFrame({"id": [1, 2, 3, 4], **dict(zip(headings, map(list, answers), strict=True))})


def long(names, heading="wave"):
    return wide(names).melt("id", var_name=heading, value_name="state")


def of_waves(data, unit="years", people=(1, 2, 3, 4), **options):
    transitions = {"start": "S -> U: S * (0.2 + 0.7 * contacts(U))", "stop": "U -> S: 0.4 * U"}
    model = pf.Model(using=["U"], compartments={"S": 0.8, "U": 0.2}, transitions=transitions, units={"t": unit})
    result = pf.likelihood(model, data, "exact", network=nx.path_graph(people), exposure="per-tie", **options)
    return round(result["log_likelihood"].item(), 3)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("epiweek", "20210{}"),
        ("MMWR week", "2021-0{}"),
        ("MMWR week", "2021-W0{}"),
        ("MMWR Year,Week", "2021,{}"),
        ("year,epiweek", "2021,20210{}"),
        ("MMWRyear,MMWRweek,MMWRday", "2021,{},1"),
    ],
)
def test_cdc_weeks_begin_on_sunday(saved, heading, form):
    """Week 1 of 2021 begins on 3 January."""
    rows = "".join(f"{form.format(week)},5\n" for week in (1, 2, 4))
    assert expected(saved(f"{heading},y\n{rows}"), origin="2021-01-01") == [2, 9, 23]


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("year_week,y\n2021-01,5\n2021-02,6\n", [3, 10]),
        ("epi_year,iso_week,y\n2021,1,5\n2021,2,6\n", [3, 10]),
        ("month,y\n2021-01,5\n2021-02,6\n", [0, 31]),
        ("MMWRyear,MMWRweek,MMWRday,y\n2021,1,3,5\n2021,2,7,6\n", [4, 15]),
        ("MMWR week,2021-W01,2021-W02\ny,5,6\n", [2, 9]),
        ("series,week 0,week 1,week 3\ny,5,6,7\n", [0, 7, 21]),
    ],
)
def test_other_weeks_and_days(saved, text, days):
    assert expected(saved(text), origin="2021-01-01") == pytest.approx(days, abs=0.6)


def test_week_ending_across_the_top(saved):
    path = saved("Week ending,2021-01-09,2021-01-16,2021-01-30\ny,5,6,7\n")
    pivoted = pd.read_csv(path, index_col=0).rename_axis(index=None, columns="Week ending")
    for data in (path, pivoted):
        assert expected(data, what="flow(come)", origin="2021-01-01") == [7, 7, 7]


def test_a_column_of_named_periods_is_the_time(saved):
    path = saved("Period,y\nYear ending March 2021,5\nYear ending June 2022,6\n")
    assert expected(path, "months", "flow(come)", origin="2020-01-01") == [12, 12]


def test_the_units_of_a_coordinate_are_read():
    data = xr.Dataset({"y": ("time", [5, 6, 7])}, {"time": ("time", [0, 1, 3], {"units": "weeks"})})
    assert expected(data) == expected(data["y"].expand_dims(series=["y"])) == [0, 7, 21]


def test_the_month_of_an_interview_does_not_reorder_waves():
    months = [9] * 4 + [3] * 4 + [10] * 4
    assert of_waves(long([1, 2, 3]).assign(month=months)) == of_waves(wide([1, 2, 3])) == -4.574


@pytest.mark.parametrize("years", [[2019] * 12, [2005, 2006, 2005, 2004] * 3])
def test_a_year_that_is_the_same_in_every_wave_is_no_time(years):
    assert of_waves(long([1, 2, 3]).assign(year=years)) == -4.574


def test_waves_may_be_named_in_a_long_table():
    assert of_waves(long(["W1", "W2", "W3"])) == -4.574
    assert of_waves(long(["baseline", "month12", "month24"])) == -4.574


@pytest.mark.parametrize("headings", [["m0", "m12", "m24"], ["use_0m", "use_12m", "use_24m"], ["m1", "m2", "m3"]])
def test_m_is_the_month_unless_it_only_numbers_the_waves(headings):
    assert of_waves(wide(headings)) == -4.574


def test_waves_by_year_in_a_model_in_months():
    years = [2018, 2019, 2021]
    assert of_waves(wide(years), "months") == of_waves(long(years, "year"), "months") == -5.648


def test_plain_lists_follow_the_order_of_the_network_and_an_index_holds_labels():
    lists = dict(zip([0, 1, 3], map(list, ANSWERS), strict=True))
    assert of_waves(lists, people=[3, 1, 0, 2]) == of_waves(lists) == -4.472
    with pytest.warns(UserWarning, match="read as the people's labels"):
        by_label = of_waves(pd.DataFrame(lists), people=[3, 1, 0, 2])
    assert by_label == of_waves(pd.DataFrame(lists).assign(id=range(4)), people=[3, 1, 0, 2]) != -4.472


@pytest.mark.parametrize("headings", [["month0", "month12", "month6"], ["smoke1", "smoke3", "smoke2"]])
def test_times_follow_the_order_of_the_headings(headings):
    table = wide(headings, [ANSWERS[0], ANSWERS[2], ANSWERS[1]])
    assert of_waves(table, times=[0, 0.5, 1]) == of_waves(table, times=[0, 1, 0.5]) == -5.076


def test_numbers_of_questions_do_not_order_waves():
    with pytest.warns(UserWarning, match="from left to right"):
        assert of_waves(wide(["q12", "q5", "q7"]), times=[0, 0.5, 1]) == -5.076


@pytest.mark.parametrize("heading", ["Year ending", "Period ending"])
def test_a_value_holds_during_the_period_that_its_date_ends(saved, heading):
    path = saved(f"{heading},k\n2018-12-31,1\n2019-12-31,2\n2020-12-31,2\n2021-12-31,4\n")
    for schedule in ({"file": path}, pd.read_csv(path), pd.read_csv(path).to_dict("list")):
        assert total(schedule) == [1 + 2 + 2 + 4 + 4]


def test_a_linear_schedule_passes_through_the_middles_of_periods(saved):
    path = saved("Year ending,k\n2018-12-31,1\n2019-12-31,3\n")
    assert total({"file": path, "between": "linear"}) == [0.5 * 1 + 2 + 3.5 * 3]


def test_a_schedule_in_every_form(saved):
    melted = PLAN.melt("year", var_name="parameter")
    forms = [PLAN.to_dict("records"), PLAN.to_dict(), BY_YEAR.to_dict(), BY_YEAR.to_xarray(), BY_YEAR.T]
    forms += [BY_YEAR.rename_axis(None), melted, {"file": saved(melted.to_csv(index=False))}]
    for schedule in forms:
        assert total(schedule) == [13]
    with pytest.warns(UserWarning, match="are the times"):
        assert total(pd.DataFrame({"k": [1, 2, 2, 4]})) == [13]


def test_values_by_group_are_no_schedule():
    groups = {"names": ["a", "b"]}
    by_group = pd.DataFrame({"k": [2, 1]}, ["b", "a"])
    for value in (by_group, by_group["k"], by_group["k"].to_dict(), pd.DataFrame({"k": [1, 2]})):
        assert total(value, groups=groups) == [5, 10]
    over_time = pd.DataFrame({"b": [2, 4, 8], "a": [1, 2, 4]}, [2018, 2019, 2021])
    for value in (over_time, over_time.T, over_time.to_dict()):
        assert total(value, groups=groups) == [13, 26]


def products(draws):
    result = pf.simulate(clock("years"), "ode", draws=draws, times=[1], runs=3, seed=1, threads=1)
    return sorted(result["U"].values.ravel().round(3).tolist())


def test_long_draws_are_matched_by_their_labels(saved):
    draws = pd.DataFrame({"parameter": [*"kkkjjj"], "value": [1, 2, 3, 4, 3, 2]}, [0, 1, 2, 2, 1, 0])
    assert products(draws) == products(saved(draws.to_csv())) == [2, 6, 12]
    assert products(draws.reset_index(drop=True)) == [4, 6, 6]


def test_a_matrix_that_pandas_stacked(saved):
    ages = {"0-9": 3, "10+": 2}
    square = pd.DataFrame([[4, 2], [3, 6]], [*ages], [*ages])
    matrix = pf.contact_matrix(saved(square.stack().to_csv()), ages, [*ages])
    assert matrix.values.tolist() == square.values.tolist()


def test_flags_name_a_sheet(tmp_path):
    book = tmp_path / "book.xlsx"
    with warnings.catch_warnings(action="ignore"), pd.ExcelWriter(book) as writer:
        PLAN.to_excel(writer, sheet_name="Plan B")
        pd.DataFrame({"k": [1, 2, 3]}).to_excel(writer, sheet_name="Draws (n=3)")
    assert products(value_of("draws", "--draws", [f"{book}#Draws (n=3)"])) == [1, 2, 3]
    assert products(value_of("draws", "--draws", [f"{book}#1"])) == [1, 2, 3]
    assert total(value_of("parameters", "--set", [f"k={book}#Plan B"])["k"]) == [13]
    assert total(value_of("parameters", "--set", [f"k={book}#Plan B:linear"])["k"]) == [1.5 + 6 + 8]
