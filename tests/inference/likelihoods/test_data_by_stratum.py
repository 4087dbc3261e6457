"""Tables with a column for an axis. People stop independently, so counts are binomial and their means are known."""

import json

import numpy as np
import pandas
import pytest
from scipy import stats

import peerflow as pf
from peerflow.model.errors import ModelError
from peerflow.results.observed_strata import tracks_in

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")

USERS = np.array([[10, 20, 30], [40, 50, 60]])
RATES = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
MODEL = pf.Model(
    groups={"age": {"names": ["teen", "adult"]}, "town": {"names": ["north", "south", "east"]}},
    compartments={"S": 100, "U": USERS.tolist()},
    parameters={"q": RATES.tolist(), "p": {"north": 0.5, "south": 0.6, "east": 0.7}},
    definitions={"share": "U / (S + U)", "stopping": "q * U", "national": "total(U)"},
    transitions={"stop": "U -> S: q * U"},
)
PLAIN = pf.Model(
    groups={"names": ["a", "b"]},
    compartments={"S": 0, "U": [30, 10]},
    parameters={"q": 0.5},
    transitions={"stop": "U -> S: q * U"},
)


def users(time):
    return USERS * np.exp(-RATES * time)


def expected(text, model=MODEL, select=None, **columns):
    size = len(next(iter(columns.values())))
    data = {"time": [1] * size, "y": [3] * size} | columns
    return pf.likelihood(model, data, "ode", observe={"y": text}, select=select)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("poisson(U)", users(1).sum(axis=0)),
        ("poisson(total(U))", users(1).sum(axis=0)),
        ("poisson(U[teen])", users(1)[0]),
        ("binomial(U, p)", users(1).sum(axis=0) * [0.5, 0.6, 0.7]),
        ("poisson(100 * share)", 100 * users(1).sum(axis=0) / (200 + USERS.sum(axis=0))),
        ("poisson(total(stopping))", (RATES * users(1)).sum(axis=0)),
        ("poisson(flow(stop))", (USERS - users(1)).sum(axis=0)),
        ("poisson(inflow(S[adult]))", (USERS - users(1))[1]),
        ("survey(U, 20)", 20 * users(1).sum(axis=0) / (200 + USERS.sum(axis=0))),
    ],
)
def test_a_row_observes_its_stratum_summed_over_the_other_axes(text, right):
    result = expected(text, Town=["East", "north", "south"])
    assert list(result["of_town"].values) == ["north", "south", "east"]
    np.testing.assert_allclose(result["expected"], right, rtol=1e-6)


def test_an_empty_cell_stands_for_all_labels():
    result = expected("poisson(U)", town=["south", None, "south", ""], age=["adult", "teen", None, None])
    found = {track.stratum: result["expected"].values[track.places[0]] for track in tracks_in(result)}
    now = users(1)
    assert found == pytest.approx(
        {"teen": now[0].sum(), "adult, south": now[1, 1], "south": now[:, 1].sum(), "": now.sum()}
    )
    assert pf.select(result, town="south").sizes["observation"] == 2


def test_a_flow_is_counted_since_the_row_before_in_its_own_stratum():
    rows = [("north", 1, 3), ("south", 2, 4), ("north", 3, 5), ("south", 2.5, None), ("south", 4, 6)]
    data = pandas.DataFrame([("y", *row) for row in rows], columns=["series", "town", "time", "value"])
    result = pf.likelihood(MODEL, data, "ode", observe={"y": "poisson(flow(stop))"})
    periods = [(0, 0, 1), (0, 1, 3), (1, 0, 2), (1, 2.5, 4)]
    right = [(users(first) - users(last))[:, town].sum() for town, first, last in periods]
    np.testing.assert_allclose(result["expected"], right, rtol=1e-6)
    assert '"y" in south has a gap at 2.5' in result.attrs["notes"]
    assert pf.rerun(result)["expected"].equals(result["expected"])


def test_years_may_run_across_a_row_for_each_town():
    data = {"town": ["south", "north"], "2020": [3, 4], "2021": [5, 6]}
    result = pf.likelihood(MODEL, data, "ode", observe={"y": "poisson(U)"}, origin=2019)
    assert result["observed"].values.tolist() == [4, 6, 3, 5]
    np.testing.assert_allclose(
        result["expected"], [users(time)[:, town].sum() for town in (0, 1) for time in (1, 2)], rtol=1e-6
    )


def test_the_plain_axis_is_a_stratum_too():
    data = {"time": [1, 1], "group": ["a", "b"], "left": [20, 4]}
    result = pf.likelihood(PLAIN, data, "exact", observe={"left": "exactly(U)"})
    assert result["log_likelihood"] == pytest.approx(stats.binom.logpmf([20, 4], [30, 10], np.exp(-0.5)).sum())


@pytest.mark.parametrize(("labels", "select"), [(["a", "b"], {"group": "b"}), (["control"], None)])
def test_a_column_named_group_may_still_be_a_mere_label(labels, select):
    result = expected("poisson(total(U))", PLAIN, select, group=labels)
    assert result["expected"].item() == pytest.approx(40 * np.exp(-0.5))
    assert "group" not in json.loads(result.attrs["data"])


def test_select_keeps_some_strata():
    result = expected("poisson(U)", select={"town": ["east", "north"]}, town=["north", "west", "east"])
    np.testing.assert_allclose(result["expected"], users(1).sum(axis=0)[[0, 2]], rtol=1e-6)


def test_bad_input_is_refused_and_a_doubtful_one_noted():
    with pytest.raises(ModelError, match=r'row 1, column "town": unknown town "suoth"\. Did you mean "south"'):
        expected("poisson(U)", town=["north", "suoth"])
    with pytest.raises(ModelError, match="has a value for each age"):
        expected("poisson(stopping)", town=["north"])
    with pytest.raises(ModelError, match="q differs by group"):
        pf.fit(PLAIN, {"time": [1], "y": [3]}, ["q[b]"], observe={"y": "binomial(total(U), q)"}, method="ode")
    assert "also reads people in other strata" in expected("poisson(national)", town=["north"]).attrs["notes"]


@pytest.mark.slow
def test_least_squares_finds_each_towns_rate(tmp_path):
    model = pf.Model(extends=MODEL, parameters={"q": {"north": 1, "south": 1.1, "east": 1.2}})
    rates = {"north": 0.3, "south": 0.5, "east": 0.9}
    rows = [(town, time, 1000, 1000 * start * np.exp(-rate * time) / (200 + start)) for time in (1, 2, 3)
            for (town, rate), start in zip(rates.items(), USERS.sum(axis=0), strict=True)]  # fmt: skip
    data = pandas.DataFrame(rows, columns=["town", "time", "population", "U"])
    result = pf.fit(model, data, ["q"], starts=2, intervals="none", seed=1)
    np.testing.assert_allclose(result["estimate"], list(rates.values()), rtol=1e-4)
    assert result["curve"].sel(series="U", stratum="east")[-1] == pytest.approx(90 * np.exp(-2.7), rel=1e-3)
    pf.save(result, tmp_path / "fit.html")
    assert pf.rerun(result)["estimate"].equals(result["estimate"])


@pytest.mark.slow
def test_a_pooled_rate_has_a_value_for_each_stratum_and_a_forecast_goes_on_in_each(tmp_path):
    model = pf.Model(extends=MODEL, parameters={"q": 0.3})
    data = {"town": ["north", "north", "east", "east"], "time": [1, 2, 0.5, 1], "y": [40, 30, 70, 60]}
    priors = {"q": "log_normal(mu, 0.3)", "mu": "normal(-1, 1)"}
    found = pf.posterior(model, data, priors, "ode", observe={"y": "poisson(U)"}, samples=30, chains=2, seed=1)
    assert list(found["name"].values) == ["q[north]", "q[south]", "q[east]", "mu"]
    pf.save(found, tmp_path / "found.nc")
    ahead = pf.forecast(tmp_path / "found.nc", end=3, runs=50, seed=1)
    coming = ahead.isel(observation=ahead["observed"].isnull())
    assert list(zip(coming["of_town"].values, coming["at_time"].values, strict=True)) == [
        ("north", 3),
        ("east", 2.5),
        ("east", 3),
    ]
    assert len(tracks_in(ahead)) == 2
    assert "q[east]" in pf.simulate(model, "ode", draws=found, runs=3, end=1, seed=1)
    pf.save(ahead, tmp_path / "ahead.html")


@pytest.mark.slow
def test_one_towns_observations_can_be_drawn():
    model = pf.Model(groups={"town": {"names": ["a", "b"]}}, compartments={"U": 9}, transitions={"stop": "U -> : U"})
    found = pf.likelihood(model, {"time": [1, 1], "town": ["a", "b"], "n": [3, 4]}, observe={"n": "poisson(U)"})
    assert [axes.get_title() for axes in pf.plot(pf.select(found, town="a"), "observations").axes] == ["a"]
