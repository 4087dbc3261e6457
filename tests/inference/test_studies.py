"""From data to a posterior to a policy, each step keeps the calendar, the periods and the setting of the one before."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from peerflow.model.errors import held_warnings
from tests.support import has_mean

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
ONE = {"seed": 1, "threads": 1}
SHORT = {"chains": 1, "samples": 10, **ONE}
COUNTED = {"y": "poisson(flow(die))"}
PINNED = {"od": "uniform(0.0199999, 0.0200001)"}


def overdoses(unit="years", events=None, **parameters):
    """Twenty die in each unit of time, times k."""
    return pf.Model(
        using=["U"],
        removed=["D"],
        units={"t": unit},
        compartments={"U": 1000, "D": 0},
        parameters={"od": 0.02, "k": 1} | parameters,
        transitions={"die": "-> D: k * od * U"},
        events=events or {},
    )


def stopping(**keys):
    usual = {"compartments": {"S": 0, "U": 20}, "parameters": {"q": 1}, "transitions": {"stop": "U -> S: q * U"}}
    return pf.Model(using=["U"], **usual | keys)


def learned(model, data=None, **options):
    data = data or {"year": [2021, 2022, 2023], "y": [20, 20, 20]}
    return pf.posterior(model, data, PINNED, "ode", observe=COUNTED, **{"origin": 2020} | options, **SHORT)


@pytest.fixture(scope="module")
def usual():
    with held_warnings():
        return learned(overdoses())


def expected(model, data, method="ode", observe=COUNTED, **options):
    return pf.likelihood(model, data, method, observe=observe, **options)["expected"].values


# Periods


def test_a_period_runs_from_the_rows_time_in_every_method():
    model = overdoses("years since 2014", k={"times": [0, 4], "values": [1, 5]})
    data = {"year": [2016, 2017, 2018, 2019], "y": [20, 20, 100, 100]}
    result = pf.likelihood(model, data, "ode", observe=COUNTED, period=1)
    assert result["expected"].values == pytest.approx([20, 20, 100, 100])
    assert result["t_start"].values.tolist() == data["year"]
    assert pf.rerun(result)["expected"].equals(result["expected"])
    for observe in (COUNTED, {"y": "flow(die)"}):
        method = {"method": "ode"} if observe is COUNTED else {}
        found = pf.fit(
            model, data, {"od": (0.001, 1)}, observe=observe, period=1, starts=2, intervals="none", **method, **ONE
        )
        assert found["estimate"].item() == pytest.approx(0.02, rel=1e-3)


def test_a_period_that_is_a_guess_is_named_and_a_long_one_questioned(usual):
    data = {"year": [2015, 2016, 2019, 2020], "y": [20] * 4}
    notes = pf.likelihood(overdoses(), data, "ode", observe=COUNTED, origin=2014).notes
    assert "the first, from 2014 to 2015" in notes
    assert '"y" at 2019 is taken as the count since 2016, a period 3 times as long' in notes
    assert "times as long" not in usual.notes


def test_a_count_over_no_time_is_blamed_on_the_origin():
    with pytest.raises(pf.ModelError, match="an empty period, since the model starts then: give period, or an earlier"):
        learned(overdoses(), origin=None)


@pytest.mark.parametrize("period", [None, 7])
def test_a_week_ending_on_a_day_holds_that_day(period):
    model = overdoses("days", k={"times": ["2021-01-01", "2021-01-10"], "values": [1, 5]})
    data = {"Week ending": ["2021-01-09", "2021-01-16"], "y": [140, 700]}
    assert expected(model, data, period=period) == pytest.approx([140, 700])


def test_twelve_months_ending_overlap():
    model = overdoses(k={"times": ["2015-01-01", "2016-01-01"], "values": [1, 5]})
    data = {"Year": [2015, 2016, 2016], "Month": ["December", "June", "December"], "y": [20, 60, 100]}
    assert expected(model, data | {"Period": ["12 month-ending"] * 3}) == pytest.approx([20, 60, 100])


@pytest.mark.parametrize(("at", "origin"), [(0.3, 2020), (1 / 3, 2020), (np.pi / 10, 2020), (0.7, 0.1)])
def test_an_observation_at_an_event_does_not_depend_on_rounding(at, origin):
    model = stopping(parameters={"q": 0, "p": 0.5}, events={"screening": {"at": at, "set": {"p": 0.9}}})
    assert expected(model, {"time": [origin + at], "y": [17]}, "exact", {"y": "binomial(U, p)"}, origin=origin) == 18


@pytest.mark.parametrize("method", ["exact", "ode", "linear-noise", "ssa"])
@pytest.mark.parametrize("rows", [{"time": [0, 1], "t_end": [1, 2]}, {"time": [1, 2]}])
@pytest.mark.parametrize(
    "keys",
    [
        {"parameters": {"k": 3, "p": 1}, "events": {"register": {"at": 1, "set": {"p": 2}}}},
        {"parameters": {"k": 3, "p": {"times": [0, 1], "values": [1, 2]}}},
    ],
)
def test_a_period_is_observed_with_the_parameters_that_held_during_it(method, rows, keys):
    model = pf.Model(compartments={"U": 0}, transitions={"start": "-> U: k"}, **keys)
    options = {"particles": 4000, **ONE} if method == "ssa" else {}
    result = pf.likelihood(model, rows | {"y": [3, 6]}, method, observe={"y": "poisson(p * flow(start))"}, **options)
    assert result["expected"].values == pytest.approx([3, 6], rel=0.02 if options else 1e-5)
    assert "can change within" not in result.notes


def test_a_change_within_a_period_has_a_note():
    model = stopping(parameters={"q": 1, "p": 0.5}, events={"register": {"at": 0.5, "set": {"p": 0.9}}})
    result = pf.likelihood(model, {"time": [1], "y": [6]}, observe={"y": "binomial(flow(stop), p)"})
    assert 'one value of "p" for each period' in result.notes


def test_waves_in_calendar_years_start_the_model():
    moves = {"start": "S -> U: beta * S * contacts(U)"}
    answers = {"person": ["a", "b"]} | {str(year): ["U", "S"] for year in (2023, 2024, 2025)}
    for at in (1, 2024, "2024-01-01"):
        events = {"lessons": {"at": at, "set": {"beta": 0}}}
        model = stopping(compartments={"S": 1, "U": 1}, parameters={"beta": 1}, transitions=moves, events=events)
        result = pf.likelihood(model, answers, network=nx.DiGraph([("a", "b")]), exposure="per-tie")
        assert result["log_likelihood"] == pytest.approx(-1)
        assert result["time"].values.tolist() == [2023, 2024, 2025]
        assert pf.rerun(result)["log_likelihood"] == pytest.approx(-1)


# Forecasts


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        {"parameters": {"k": pd.DataFrame({"year": [2023, 2025], "k": [1, 0]})}},
        {"parameters": {"k": {"times": [2023, 2025], "values": [1, 0]}}},
        *({"events": {"naloxone": {"at": at, "set": {"k": 0}}}} for at in (5, 2025, "2025-01-01")),
    ],
)
def test_a_policy_dated_2025_takes_effect_then(usual, policy):
    ahead = pf.forecast(usual, variants={"policy": policy}, times=[2023, "2027-01-01"], runs=1000, **ONE)
    assert has_mean(ahead["D"].sel(scenario="policy").diff("time"), 40)
    assert pf.rerun(ahead)["D"].equals(ahead["D"])


def test_so_does_the_models_own():
    posterior = learned(overdoses(events={"naloxone": {"at": 2025, "set": {"k": 0}}}))
    assert has_mean(pf.forecast(posterior, times=[2023, 2027], runs=1000, **ONE)["D"].diff("time"), 40)


def test_a_saved_posterior_in_days_is_forecast_to_a_date(tmp_path):
    weeks = {"date": ["2021-01-08", "2021-01-15", "2021-01-22"], "y": [140] * 3}
    pf.save(learned(overdoses("days"), weeks, origin="2021-01-01"), tmp_path / "a.nc")
    ahead = pf.forecast(tmp_path / "a.nc", end="2021-02-12", runs=50, **ONE)
    assert ahead["at_time"].values.tolist() == [7, 14, 21, 28, 35, 42]


def test_a_model_in_months_is_forecast_to_a_year():
    posterior = learned(overdoses("months"), {"year": [2021, 2022], "y": [240, 240]})
    assert pf.forecast(posterior, end=2024, runs=2, **ONE)["time"][-1] == 48
    assert "counts months, and this one years" in pf.simulate(overdoses(), draws=posterior, runs=2, end=1).notes


def test_periods_that_overlap_the_data_are_left_out_with_a_note():
    posterior = learned(overdoses(), {"time": [0, 0.5], "y": [20, 20]}, period=1, origin=0)
    ahead = pf.forecast(posterior, end=3, runs=2, **ONE)
    assert ahead["t_start"].values.tolist() == [0, 0.5, 1.5, 2]
    assert "predicted only for periods that begin at the last observation" in ahead.notes


def test_a_series_goes_on_at_its_latest_pace():
    posterior = learned(overdoses(), {"time": [1, 2, 3, 3.25, 3.5], "y": [20, 20, 20, 5, 5]}, origin=0)
    coming = pf.forecast(posterior, end=4.5, runs=2000, **ONE).isel(observation=slice(5, None))
    assert coming["at_time"].values.tolist() == [3.75, 4, 4.25, 4.5]
    assert coming["predicted"].values == pytest.approx([5] * 4, abs=4.5 * np.sqrt(10 / 2000))


def test_a_posterior_cut_down_to_its_draws_is_forecast(usual):
    whole, cut = (pf.forecast(own, runs=20, **ONE) for own in (usual, usual[["od"]]))
    assert cut["D"].equals(whole["D"])
    assert "cut down to its draws" in cut.notes


def test_absurd_runs_are_refused_at_once(usual):
    with pytest.raises(pf.ModelError, match="do not fit in memory"):
        pf.forecast(usual, runs=10**13)


def test_a_variant_acts_through_an_assignment_and_in_one_group():
    keys = {"parameters": {"q": 0, "base": 0.1, "boost": 1}, "initial_assignments": {"q": "base * boost"}}
    model = stopping(groups={"names": ["a", "b"]}, **keys)
    observe = {"a": "exactly(U[a])", "b": "exactly(U[b])"}
    posterior = pf.posterior(
        model, {"time": [1], "a": [10], "b": [10]}, {"base": "uniform(0.6999, 0.7001)"}, observe=observe, **SHORT
    )
    ahead = pf.forecast(
        posterior, variants={"v": {"parameters": {"boost": 2, "q[b]": 0.1}}}, times=[2], runs=1600, **ONE
    )
    assert has_mean(ahead["U"].sel(scenario="v", group="a"), 10 * np.exp(-1.4))
    assert has_mean(ahead["U"].sel(scenario="v", group="b"), 10 * np.exp(-0.1))
    assert pf.rerun(ahead)["U"].equals(ahead["U"])


# The setting


def test_draws_keep_the_posteriors_origin_unless_another_is_given():
    model = overdoses(k=pd.DataFrame({"year": [2015, 2021], "k": [1, 5]}))
    options = {"draws": learned(model, {"year": [2021, 2022], "y": [20, 100]}), "times": [1, 2], "runs": 2, **ONE}
    result = pf.simulate(model, **options)
    assert result["D"].values == pytest.approx(np.array([[20, 120]] * 2), rel=1e-4)
    assert pf.rerun(result)["D"].equals(result["D"])
    other = pf.simulate(model, origin=2019, **options)
    assert other["D"].values[0] == pytest.approx([20, 40], rel=1e-4)
    assert "The posterior's time 0 is 2020-01-01, and these runs have another origin." in other.notes


def test_a_fitted_model_keeps_its_origin():
    data = {"year": [2020, 2021], "D": [0, 20]}
    fitted = pf.load(pf.fit(overdoses(), data, {"od": (0.001, 1)}, starts=2, intervals="none", **ONE))
    policy = pd.DataFrame({"year": [2023, 2025], "k": [1, 0]})
    assert pf.simulate(fitted, parameters={"k": policy}, times=[9])["D"].item() == pytest.approx(100)


@pytest.mark.slow
def test_draws_keep_the_posteriors_exposure_and_peoples_own_parameters():
    moves = {"start": "S -> U: b * risk * S * contacts(U)"}
    model = stopping(compartments={"S": 0.8, "U": 0.2}, parameters={"b": 1, "risk": 1}, transitions=moves)
    path, star = nx.path_graph(3), nx.star_graph(4)
    nx.set_node_attributes(star, dict(enumerate("SUUUU")), "state")
    for graph in (path, star):
        nx.set_node_attributes(graph, 2.0, "frailty")
    setting = {"exposure": "per-tie", "parameters": {"risk": {"attribute": "frailty"}}}
    posterior = pf.posterior(
        model, {0: [*"USS"], 1: [*"UUS"]}, {"b": "uniform(0.9999, 1.0001)"}, network=path, **setting, **SHORT
    )
    options = {"draws": posterior, "times": [0.125], "runs": 4000, **ONE}
    result = pf.simulate(model, "abm", network=star, **options)
    assert has_mean(result["U"], 5 - np.exp(-1))
    assert pf.rerun(result)["U"].equals(result["U"])
    result = pf.experiment({"model": model, "networks": {"star": star}}, **options)
    assert result["prevalence"].item() == pytest.approx(1 - np.exp(-1) / 5, abs=0.007)
    assert pf.rerun(result)["prevalence"].equals(result["prevalence"])
    result = pf.simulate(model, "abm", network=star, exposure="share", **options)
    assert has_mean(result["U"], 5 - np.exp(-0.25 * 4 / 5))
    assert 'found with the exposure "per-tie", and these runs have "share"' in result.notes
    notes = pf.simulate(model, "ode", **options | {"runs": 2}).notes
    assert "Here there are no ties" in notes
    assert "Here they do not" in notes


def test_a_learned_start_keeps_its_share_of_another_population():
    model = stopping(compartments={"S": 0.8, "U": 0.2})
    observe = {"y": "normal(U, 1)"}
    posterior = pf.posterior(
        model,
        {"time": [0], "y": [20]},
        {"U": "uniform(19.999, 20.001)"},
        "ode",
        observe=observe,
        population=50,
        **SHORT,
    )
    for population, users, note in ((None, 20, "is the posterior's, 50"), (500, 200, "scaled to that")):
        result = pf.simulate(model, draws=posterior, population=population, runs=2, times=[0], **ONE)
        assert result["U"].values.ravel() == pytest.approx([users] * 2, rel=1e-4)
        assert result["S"].values.ravel() == pytest.approx([1.5 * users] * 2, rel=1e-4)
        assert note in result.notes
        assert pf.rerun(result)["U"].equals(result["U"])


def test_a_fitted_model_keeps_its_dates():
    model = overdoses(events={"naloxone": {"at": "2025-01-01", "set": {"k": 0}}})
    for observe in ({"D": "D"}, {"D": "normal(D, 1)"}):
        method = {"method": "ode"} if "normal" in observe["D"] else {}
        data = {"year": [2020, 2021], "D": [0, 20]}
        found = pf.fit(model, data, {"od": (0.001, 1)}, observe=observe, starts=2, intervals="none", **method, **ONE)
        for origin, deaths in ((None, 100), (2023, 40)):
            assert pf.simulate(pf.load(found), origin=origin, times=[9])["D"].item() == pytest.approx(deaths, rel=1e-3)


def test_waves_headed_by_years_are_years_apart_in_a_model_of_months():
    keys = {"compartments": {"S": 1, "U": 1}, "units": {"t": "months"}}
    model = stopping(transitions={"start": "S -> U: 0.3 * S * contacts(U)"}, **keys)
    answers = {"id": ["a", "b"], "2018": ["U", "S"], "2020": ["U", "S"]}
    result = pf.likelihood(model, answers, network=nx.Graph(["ab"]), exposure="per-tie")
    assert result["log_likelihood"] == pytest.approx(-0.3 * 24)
    assert pf.rerun(result)["log_likelihood"] == result["log_likelihood"]


def test_a_fixed_group_overrides_a_posterior_of_all_groups():
    model = stopping(groups={"names": ["a", "b"]}, parameters={"q": [1, 1]})
    observe = {"y": "poisson(total(U))"}
    posterior = pf.posterior(
        model, {"time": [1], "y": [20]}, {"q": "uniform(0.49999, 0.50001)"}, "ode", observe=observe, **SHORT
    )
    result = pf.simulate(model, draws=posterior, parameters={"q[a]": 3}, times=[1], runs=1, **ONE)
    assert result["U"].values.ravel() == pytest.approx(20 * np.exp([-3, -0.5]), rel=1e-4)
    assert pf.rerun(result)["U"].equals(result["U"])


def test_a_warning_on_the_posteriors_network_reaches_its_draws():
    with pytest.warns(UserWarning, match="naming nobody"):
        network = pf.network({"id": [1, 2, 3], "net1": [2, 3, 0], "net2": [3, 0, 0], "net3": [0, 0, 0]})
    model = stopping(compartments={"S": 1, "U": 2})
    posterior = pf.posterior(model, {0: [*"UUS"], 1: [*"USS"]}, {"q": "uniform(0, 2)"}, network=network, **SHORT)
    assert "naming nobody" in pf.simulate(model, draws=posterior, runs=2, end=1).notes
