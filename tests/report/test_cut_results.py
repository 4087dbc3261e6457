"""`select`, and the figures and tables of a result that was cut down."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import peerflow as pf
from peerflow.report.kind import kind_of
from peerflow.report.result_sections import caption_of, sections_of
from tests.report.samples import CALLS, sample
from tests.report.test_plotting import words_in


def test_select_chooses_a_method_where_sel_does_not():
    result = sample("compare")
    assert result.sel(method="ssa").sizes["method"] == 4
    xr.testing.assert_identical(pf.select(result, method="ssa", time=1), result.sel({"method": "ssa", "time": 1}))
    assert pf.select(result["extinct"], method=["abm", "ode"])["method"].values.tolist() == ["abm", "ode"]


def test_select_keeps_the_observations_of_a_series():
    data = {"t": [1, 2], "a": [1, 2], "b": [3, 4]}
    result = pf.likelihood("suar", data, "ode", observe={"a": "poisson(U)", "b": "poisson(A)"})
    assert pf.table(pf.select(result, series="b"))["observed"].tolist() == [3, 4]


def test_select_allows_for_rounding_and_no_more():
    result = pf.simulate("suar", times=0.1 * np.arange(11))
    assert 0.3 not in result["time"]
    assert pf.select(result, time=0.3)["time"] == result["time"][3]
    assert pf.select(result, time=slice(0.1, 0.3)).sizes["time"] == 3
    with pytest.raises(pf.ModelError, match=r"no time 0\.31\. The nearest is 0\.3"):
        pf.select(result, time=0.31)


@pytest.mark.parametrize(
    ("labels", "cause"), [({"method": "sa"}, 'Did you mean "ssa"'), ({"groups": "upper"}, 'Did you mean "group"')]
)
def test_select_refuses_what_is_not_there(labels, cause):
    with pytest.raises(pf.ModelError, match=cause):
        pf.select(sample("compare"), **labels)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_result_cut_along_any_dimension_has_figures_and_tables(name):
    result = sample(name)
    kind = kind_of(result)
    for dimension in [each for each in result.coords if result.sizes.get(each) and "across" not in each][:7]:
        place = 0 if dimension == "statistic" else -1
        cut = result.isel({dimension: place})
        restored = kind.restored(cut)
        xr.testing.assert_identical(restored, kind.restored(result.isel({dimension: [place]})))
        for section in sections_of(restored):
            section.panels[-1](Figure().add_subplot())
        assert all(caption_of(restored))
        assert kind.table(restored).header
        table = pf.table(cut)
        assert len(table)
        assert isinstance(table.index, pd.RangeIndex)
        assert table.columns.is_unique


def test_a_cut_figure_shows_what_is_left_and_says_so():
    result = sample("scenarios")
    figure = pf.plot(result.sel(group="upper", scenario="help"))
    own = result["group_prevalence"].sel(group="upper", scenario="help")
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(own.values)
    assert figure.axes[0].lines[0].get_color() == pf.plot(result, "prevalence").axes[0].lines[2].get_color()
    assert 'Only those in "upper".' in words_in(figure)
    assert "ban" not in words_in(figure)
    assert "Share of the living" not in words_in(figure)

    assert "Gillespie" not in words_in(pf.plot(pf.select(sample("compare"), method="abm"), "users"))
    assert "only run 2" in words_in(pf.plot(sample("runs").sel(run=2), "users"))
    assert "dropped or combined" in words_in(pf.plot(sample("ode").sum("group", keep_attrs=True), "users"))
    assert "by time 2" in words_in(pf.plot(result.sel(time=slice(0, 1)), "flows"))


def test_quantiles_of_a_summary_are_not_added_up():
    summary = sample("summary")
    assert not pf.plot(summary, "users").axes[0].collections
    assert pf.plot(summary.sel(group="upper"), "users").axes[0].collections


@pytest.mark.parametrize(
    ("cut", "cause"),
    [
        (lambda result: result.sel(time=1, drop=True), 'lost its dimension "time"'),
        (lambda result: result.sel(time=slice(2, 1)), 'nothing is left of "time"'),
        (lambda result: result.drop_vars("users_mean"), 'lacks "users_mean"'),
    ],
)
def test_a_cut_that_leaves_no_figure_is_refused(cut, cause):
    with pytest.raises(pf.ModelError, match=cause):
        pf.plot(cut(sample("compare")))


def test_a_table_has_a_column_for_each_label_and_the_results_numbers():
    result = sample("scenarios")
    table = pf.table(result).set_index(["scenario", "measure", "group"])
    last = result.isel(time=-1).sel(scenario="ban")
    assert table.loc[("ban", "prevalence", "(all)"), "difference"] == last["prevalence_difference"]
    assert table.loc[("ban", "prevalence", "upper"), "lower"] == last["group_prevalence_lower"].sel(group="upper")
    assert table.loc[("ban", "cost", "lower"), "value"] == last["cost"].sel(group="lower")
    assert pf.table(result.sel(time=1)).groupby("measure")["time"].max()[["V", "flow[stop]"]].tolist() == [1, 2]

    curves = pf.table(result[["prevalence", "prevalence_lower"]])
    assert list(curves) == ["scenario", "time", "prevalence", "prevalence_lower"]
    assert np.array_equal(curves["prevalence"], result["prevalence"].values.ravel())
    assert set(pf.table(pf.select(sample("compare"), method="tau"))["method"]) == {"tau"}
    assert pf.table(sample("posterior").sel(name="quit"))["estimate"].item() == sample("posterior")["quit"].mean()
    assert list(pf.table(sample("pair").sel(person=5))) == ["time", "person", "risk"]
    assert "pair approximation" in pf.table(sample("pair")).attrs["notes"]


def test_a_cut_result_is_saved_as_csv_and_as_a_report(tmp_path):
    cut = sample("scenarios").sel(group="upper", time=2)
    pf.save(cut, tmp_path / "a.csv")
    pf.save(cut, tmp_path / "a.html")
    assert "prevalence[upper]" in set(pd.read_csv(tmp_path / "a.csv")["measure"])
    assert "still refers to the whole community" in (tmp_path / "a.html").read_text("utf-8")


def test_a_label_that_is_chosen_twice_is_shown_once():
    result = sample("scenarios")
    twice = pf.select(result, scenario=["help", "help"], group=["upper", "lower", "upper"])
    once = pf.select(result, scenario=["help"], group=["upper", "lower"])
    assert pf.table(twice).equals(pf.table(once))
    assert words_in(pf.plot(twice)) == words_in(pf.plot(once))
    with pytest.raises(pf.ModelError, match='"help" comes twice'):
        pf.table(result.assign_coords(scenario=["baseline", "help", "help"]))


@pytest.mark.parametrize(
    "labels",
    [
        {"time": [[0, 1], [2]]},
        {"time": slice(0, 1, 0)},
        {"time": slice("a", "b")},
        {"run": 10**30},
        {"group": slice(0, 1)},
    ],
)
def test_a_label_of_the_wrong_kind(labels):
    result = pf.simulate("suar-age", "ssa", population=500, runs=2, end=1, seed=1)
    with pytest.raises(pf.ModelError, match=next(iter(labels))):
        pf.select(result, **labels)


def test_nothing_is_left_to_show():
    with pytest.raises(pf.ModelError, match='nothing is left of "run"'):
        pf.plot(pf.simulate("suar", "ssa", population=500, runs=2, end=1, seed=1).isel(run=[]))
    with pytest.raises(pf.ModelError, match='nothing is left of "time"'):
        pf.table(sample("experiment").isel(time=[]))
