"""`simulate` with `observe`."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.inference.cases import MIXED, SIS
from tests.support import has_distribution, slow

SEEN = {"seen": "binomial(U, 0.4)", "new": "negative_binomial(flow(start), 5)"}
DECAY = pf.Model(compartments={"U": 10}, parameters={"q": 0.5}, transitions={"stop": "U ->: q * U"})


def test_a_thinned_flow_has_its_binomial_distribution():
    observe = {"y": "binomial(flow(stop), 0.5)"}
    observed = pf.simulate(DECAY, "ssa", times=[1, 3], runs=3000, observe=observe, seed=1)["observed"]
    assert observed.dims == ("run", "time", "series")
    for counts, chance in zip(observed.values[..., 0].T, -np.diff(np.exp([0, -0.5, -1.5])), strict=True):
        chances = stats.binom.pmf(np.arange(11), 10, chance / 2)
        assert has_distribution(np.bincount(counts.astype(int), minlength=11), chances)


@pytest.mark.parametrize("method", ["ode", "dp5", "ssa", "tau", slow("abm"), slow("pair")])
def test_flows_are_counted_since_the_time_before_with_the_values_of_their_period(method):
    """The event doubles quit at 1.5, which is too late for the count that ends then."""
    observe = {"users": "normal(total(U) * quit, 0)", "stops": "normal(quit * flow(stop), 0)"}
    options = {"times": [1, 1.5, 2], "flows": True, "population": 60}
    model = pf.Model(extends=MIXED, transitions={"birth": "-> S: 0"})
    result = pf.simulate(model, method, observe=observe, seed=1, **options).squeeze()
    stops = np.diff(result["flow"].sel(transition="stop").sum("group"), prepend=0)
    np.testing.assert_allclose(result["observed"].sel(series="stops"), stops * [0.5, 0.5, 1])
    np.testing.assert_allclose(result["observed"].sel(series="users"), result["U"].sum("group") * [0.5, 1, 1])


def test_the_runs_are_those_without_observe_and_each_keeps_its_data(tmp_path):
    options = {"population": 50, "end": 2, "points": 3, "seed": 1, "draws": {"quit": "uniform(0.5, 2)"}}
    result = pf.simulate(SIS, "ssa", runs=70, observe=SEEN, **options)
    assert result.drop_dims("series").equals(pf.simulate(SIS, "ssa", runs=70, **options))
    fewer = pf.simulate(SIS, "ssa", runs=5, observe=SEEN, threads=1, checkpoint=tmp_path, **options)
    assert fewer["observed"].equals(result["observed"][:5])


def test_an_ode_has_a_seed_and_its_data_can_be_fitted(tmp_path):
    model = pf.Model(extends=SIS, units={"t": "years since 2020"})
    result = pf.simulate(model, population=500, times=["2021-01-01", "2022-01-01"], observe=SEEN)
    pf.save(result, tmp_path / "town.nc")
    assert pf.rerun(tmp_path / "town.nc")["observed"].equals(result["observed"])
    assert pf.table(result)["new"].tolist() == result["observed"].sel(series="new").values.tolist()
    read = pf.likelihood(model, result["observed"], "ode", observe=SEEN, population=500)
    np.testing.assert_allclose(read["expected"][:2], 0.4 * result["U"], rtol=1e-6)
    assert read["observed"].values.tolist() == result["observed"].values.T.ravel().tolist()


def test_a_series_with_a_value_in_each_group_is_observed_in_each():
    towns = pf.Model(
        groups={"age": {"names": ["young", "old"]}, "town": {"names": ["north", "south", "east"]}},
        compartments={"U": [[10, 20, 30], [40, 50, 60]]},
        parameters={"q": 0.5},
        transitions={"stop": "U ->: q * U"},
    )
    observe = {"U": "exactly(U)", "gone": "exactly(flow(stop))"}
    result = pf.simulate(towns, "ssa", times=[1], observe=observe, seed=1)
    assert result["observed"].dims == ("run", "time", "age", "town", "series")
    assert (result["observed"].sel(series="U") == result["U"]).all()
    assert result["observed"].sum("series").values.ravel().tolist() == [10, 20, 30, 40, 50, 60]
    assert pf.table(result)["U_observed"].tolist() == result["U"].values.ravel().tolist()
    noisy = {"U": "poisson(U)", "gone": "poisson(flow(stop))"}
    read = pf.likelihood(towns, result["observed"].sel(run=0), "ode", observe=noisy)
    assert read.sizes["observation"] == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"y": "binomial(U, 2)"}}, r'"y" at 0: in binomial\(U, 2\), p can be 2'),
        ({"observe": {"y": "binomial(U / 7, 0.5)"}}, "It must be a whole number"),
        ({"observe": {"y": "survey(U, asked)"}}, 'unknown name "asked"'),
        ({"observe": {"y": "U"}}, "this needs a distribution"),
        ({"observe": {"y": ["U"]}}, 'observe: "y"'),
        ({"observe": {}}, "name one or more series"),
        ({"observe": SEEN, "summary": True}, "summary keeps none"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.simulate(SIS, "ssa", population=50, end=1, **options)


def test_counts_need_people_and_a_survey_enough_of_them():
    with pytest.raises(pf.ModelError, match="observe: this needs whole people"):
        pf.simulate("suar-shares", "ode", end=1, observe={"seen": "poisson(U)"})
    with pytest.raises(pf.ModelError, match="asks more people than there are, as few as 100"):
        pf.simulate("suar-shares", "ode", end=1, population=100, observe={"seen": "survey(U, 500)"})
