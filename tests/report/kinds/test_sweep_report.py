"""A sweep of stochastic runs shows the Monte Carlo error of its means. SciPy gives the true intervals."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from peerflow.report.kind import kind_of
from tests.report.samples import SCHOOL
from tests.report.test_plotting import words_in

RUNS = {"population": 20, "end": 2, "points": 2, "runs": 20, "seed": 1}
LINE = {"quit": [1, 2, 3]}


def bars_in(figure, line=0):
    """Where all runs agree there is no bar, and SciPy gives 0 to 0."""
    return np.array([bar[:, 1] if len(bar) else [0, 0] for bar in figure.axes[0].collections[line].get_segments()])


def t_intervals(runs):
    return np.transpose(stats.ttest_1samp(runs.transpose("run", ...).values, 0).confidence_interval()).clip(0)


def users_in(result):
    return result["V"].isel(time=-1).sum("group")


def test_means_have_students_intervals_and_shares_exact_ones():
    result = pf.sweep(SCHOOL, LINE, "ssa", **RUNS)
    figure = pf.plot(result, "users")
    assert bars_in(figure) == pytest.approx(t_intervals(users_in(result)))
    assert "95% confidence interval (Monte Carlo error, 20 runs)" in words_in(figure)
    ended = (users_in(result) == 0).sum("run").values
    exact = np.array([stats.binomtest(count, 20).proportion_ci() for count in ended])
    assert bars_in(pf.plot(result, "extinct")) == pytest.approx(exact)
    lower, upper = t_intervals(users_in(result))[0]
    assert kind_of(result).table(result).rows[0][-1].endswith(f"({lower:.3f} to {upper:.3f})")


def test_each_line_of_a_plane_has_its_own():
    result = pf.sweep(SCHOOL, {**LINE, "beta": [2, 3]}, "ssa", **RUNS)
    assert bars_in(pf.plot(result, "users"), 1) == pytest.approx(t_intervals(users_in(result).sel(beta=3)))


def test_a_margin_averages_each_run_first_since_points_share_their_seeds():
    result = pf.sweep(SCHOOL, {**LINE, "beta": [2, 3], "beta[upper]": [1, 2]}, "ssa", **RUNS)
    expected = t_intervals(users_in(result).mean(["beta", "beta[upper]"]))
    assert bars_in(pf.plot(result, "users")) == pytest.approx(expected)


def test_a_summary_has_the_same_interval_or_says_that_it_is_conservative():
    runs = pf.sweep(SCHOOL, LINE, "ssa", **RUNS)
    summary = pf.sweep(SCHOOL, LINE, "ssa", summary=True, **RUNS)
    one_group = pf.plot(summary.sel(group="upper"), "users")
    assert bars_in(one_group) == pytest.approx(t_intervals(users_in(runs.sel(group=["upper"]))))
    assert "Conservative" not in words_in(one_group)
    whole = pf.plot(summary, "users")
    assert (bars_in(whole)[:, 1] >= t_intervals(users_in(runs))[:, 1]).all()
    assert "Conservative 95% confidence interval" in words_in(whole)


def test_the_ode_has_none():
    figure = pf.plot(pf.sweep(SCHOOL, LINE, end=2), "users")
    assert not figure.axes[0].collections
    assert "interval" not in words_in(figure)


def test_a_summary_draws_its_extinct_runs():
    summary = pf.sweep(SCHOOL, LINE, "ssa", summary=True, **RUNS)
    ended = (users_in(pf.sweep(SCHOOL, LINE, "ssa", **RUNS)) == 0).sum("run").values
    figure = pf.plot(summary, "extinct")
    assert bars_in(figure) == pytest.approx(np.array([stats.binomtest(count, 20).proportion_ci() for count in ended]))
    assert "Conservative" not in words_in(figure)


def test_runs_that_all_agree_or_were_masked_claim_no_interval():
    result = pf.sweep(SCHOOL, {"quit": [1, 500]}, "ssa", **RUNS)
    table = kind_of(result).table(result)
    assert ["(" in row[-1] for row in table.rows] == [True, False]
    assert "No interval can be estimated" in " ".join(table.notes)
    assert "No interval can be estimated" in words_in(pf.plot(result, "users"))
    masked = result.where(result["run"] > result["quit"] / 100)
    assert "confidence" not in words_in(pf.plot(masked, "users"))
    assert "runs that have a value" in " ".join(kind_of(masked).table(masked).notes)


def test_values_for_each_group_are_shown_and_not_their_numbers():
    result = pf.sweep(SCHOOL, {"beta": [[2, 1, 1], [3, 2, 1]], **LINE}, end=2)
    assert kind_of(result).table(result).rows[0][:2] == ["(2, 1, 1)", "1"]
    assert "beta = (3, 2, 1)" in words_in(pf.plot(result, "users"))


def test_a_groups_prevalence_says_how_it_was_averaged():
    dying = pf.Model(extends=SCHOOL, transitions={"die": "V -> : 9 * V"}, parameters={"beta": 90})
    assert "counts as 0" in words_in(pf.plot(pf.sweep(dying, LINE, "ssa", **RUNS), "groups"))
    summary = pf.sweep(dying, LINE, "ssa", summary=True, **RUNS)
    assert "mean of the users over mean of the living" in " ".join(words_in(pf.plot(summary, "groups")).split())
