"""A study has one origin, and every time in it is counted from that."""

import datetime
import tomllib

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from tests.support import has_mean

ONE = {"seed": 1, "threads": 1}


def deaths(unit="years", k=1, **keys):
    """Twenty die in each unit of time, times k."""
    units = {"t": unit} if unit else {}
    return pf.Model(
        compartments={"D": 0}, parameters={"k": k}, transitions={"die": "-> D: 20 * k"}, units=units, **keys
    )


def stopping_at(time):
    return {"stop": {"at": time, "set": {"k": 0}}}


def last(result):
    return result["D"].values[-1]


@pytest.mark.parametrize(
    ("unit", "origin", "end", "time"),
    [
        ("years since 2020", None, "2023-07-01", 3.5),
        ("years", 2020, "2023-07", 3.5),
        ("years", 2020, 2023.5, 3.5),
        ("", "2020-01-01", datetime.date(2022, 1, 1), 2),
        ("years since 2013", 2020, pd.Timestamp("2021-01-01"), 1),
        ("days", "2020-02-01", np.datetime64("2020-03-01"), 29),
        ("days", 2020, "31 Dec 2020", 365),
        ("weeks since 2021-01-04", None, "2021-W05", 4),
        ("months", datetime.date(2020, 11, 1), pd.Period("2021Q2"), 5),
        ("hours", "2020-01-01", "2020-01-02 06:00", 30),
        ("years since 2020", None, "2020-03-15", 74 / 366),
        ("terms", 2020, 2024, 4),
    ],
)
def test_an_end_may_be_a_date(unit, origin, end, time):
    result = pf.simulate(deaths(unit), origin=origin, end=end, points=2)
    assert result["time"].values.tolist() == pytest.approx([0, time], rel=1e-12)
    assert pf.rerun(result)["D"].equals(result["D"])


def test_a_result_says_when_it_starts():
    result = pf.simulate(deaths("days"), times=pd.date_range("2021-03-01", periods=3, freq="7D"))
    assert result["time"].values.tolist() == [0, 7, 14]
    assert result["time"].units == "days since 2021-03-01"
    assert "Time 0 is 2021-03-01" in result.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": "2030-01-01"}, "end: 2030-01-01 is a date, and nothing says when the model starts"),
        ({"end": "2019-01-01", "origin": 2020}, "2019-01-01 is before the model starts, on 2020-01-01"),
        ({"end": "2030-13-01", "origin": 2020}, "is not a date"),
        ({"origin": "soon"}, "origin: expected a number, or a date"),
        ({"origin": [2020]}, "origin: expected a number"),
        ({"times": [pd.NaT], "origin": 2020}, "times"),
    ],
)
def test_a_date_that_cannot_be_placed_is_refused(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.simulate(deaths(), **options)


def test_a_number_outside_the_run_and_inside_it_as_a_year_is_that_year():
    model = deaths("years since 2020", events=stopping_at(2024))
    result = pf.simulate(model, end=10)
    assert last(result) == pytest.approx(80)
    assert 'The time 2024 in the event "stop" is read as a calendar year, which is model time 4.' in result.notes
    mixed = deaths("years since 2020", k={"times": [0, 2025, 2040], "values": [1, 0, 9]})
    assert last(pf.simulate(mixed, end=10)) == pytest.approx(100)
    assert last(pf.simulate(deaths("days since 2020-01-01", events=stopping_at(2021)), end=400)) == pytest.approx(
        20 * 366
    )
    assert pf.simulate(model, end=10, times=[2021, 2022])["time"].values.tolist() == [1, 2]


def test_any_other_number_is_a_model_time():
    result = pf.simulate(deaths("years since 2020", events=stopping_at(2024)), end=2030)
    assert last(result) == pytest.approx(20 * 2024)
    assert 'To end it in the year 2030, write the date, "2030-01-01"' in result.notes
    pulses = {"pulse": {"at": list(range(10, 3000, 10)), "set": {"D": "D + 1000"}}}
    assert last(pf.simulate(deaths("days since 2020-01-01", 0, events=pulses), end=365)) == 36_000


def test_what_lies_outside_the_run_has_a_note():
    assert (
        'The event "stop" is due after the run ends at time 10'
        in pf.simulate(deaths(events=stopping_at(2024)), end=10).notes
    )
    assert "first value holds" in pf.simulate(deaths(k={"times": [20, 30], "values": [1, 2]}), end=10).notes
    variants = {"late": {"events": stopping_at(11)}}
    assert 'In "late": The event "stop" is due after' in pf.scenarios(deaths(), variants, "ode", end=10).notes
    assert not pf.simulate(deaths(events=stopping_at(10)), end=10).notes


def test_an_event_keeps_its_date_under_another_origin():
    model = deaths("years since 2013", events=stopping_at("2024-01-01"))
    assert last(pf.simulate(model, end=20)) == pytest.approx(220)
    assert last(pf.simulate(model, end=20, origin=2020)) == pytest.approx(80)
    assert tomllib.loads(model.to_toml())["format"] == 1


def test_what_earlier_events_set_holds_from_the_start_in_their_order():
    events = {
        "second": {"at": "2018-01-01", "set": {"k": "k + 1"}},
        "first": {"at": "2016-01-01", "set": {"k": "3 * k"}},
        "people": {"at": "2017-01-01", "set": {"D": 1000}},
    }
    result = pf.simulate(deaths(events=events), origin=2020, end=1)
    assert last(result) == pytest.approx(80)
    assert 'The event "people" is dated before the model starts. That is left out.' in result.notes


def test_each_earlier_time_of_an_event_counts():
    events = {
        "double": {"at": ["2016-01-01", "2018-01-01", "2021-01-01"], "set": {"k": "2 * k"}},
        "add": {"at": "2017-01-01", "set": {"k": "k + 1"}},
    }
    assert last(pf.simulate(deaths(events=events), origin=2020, end=2)) == pytest.approx(20 * (6 + 12))


def test_an_events_time_may_be_a_parameter_that_holds_a_year():
    model = pf.Model(extends=deaths("years since 2020"), parameters={"begin": 2024}, events=stopping_at("begin"))
    result = pf.sweep(model, {"begin": [3, 2024, 2040]}, times=[10])
    assert result["D"].values.ravel() == pytest.approx([60, 80, 200])
    assert "due after the run ends at time 10, from time 20." in result.notes
    assert pf.rerun(result)["D"].equals(result["D"])
    plain = pf.Model(extends=model, parameters={"begin": 4})
    assert last(pf.simulate(plain, parameters={"begin": 2025}, end=10)) == pytest.approx(100)
    assert "If 2025 is a year" in pf.sweep(plain, {"begin": [2025]}, end=10).notes


def test_a_schedule_keeps_its_dates_under_another_unit():
    model = deaths("years since 2020", k={"times": ["2020-01-01", "2025-01-01"], "values": [1, 0]})
    assert last(pf.simulate(pf.Model(extends=model, units={"t": "months since 2020"}), end=99)) == pytest.approx(1200)


def test_a_series_over_years_is_a_schedule():
    schedule = pd.Series([1, 0], [2020, 2024])
    assert last(pf.simulate(deaths("years since 2019"), parameters={"k": schedule}, end=10)) == pytest.approx(100)


def test_an_output_at_a_change_does_not_depend_on_rounding():
    for model in (deaths(events=stopping_at(0.8)), deaths(k={"times": [0, 0.8], "values": [1, 0]})):
        assert pf.simulate(model, times=[0.1 + 0.7, 1])["k"].values.tolist() == [0, 0]


def test_a_date_is_one_time_in_all_inputs():
    """Alone, the first of July would be half a year in. Beside weekly dates it is day 181."""
    model = deaths("years since 2021", events=stopping_at("2021-07-01"))
    result = pf.simulate(model, times=["2021-06-24", "2021-07-01", "2021-07-08"])
    assert result["k"].values.tolist() == [1, 0, 0]
    assert last(result) == pytest.approx(20 * 181 / 365)


def test_a_part_is_selected_by_its_dates():
    weekly = pf.simulate(deaths("years since 2021"), times=["2021-06-24", "2021-07-01", "2021-07-08"])
    assert pf.select(weekly["D"], time="2021-07-01") == pytest.approx(20 * 181 / 365)
    assert pf.select(weekly, time=slice("2021-06-30", datetime.date(2022, 1, 1))).sizes["time"] == 2
    found = pf.likelihood(deaths(), {"year": [2021, 2022], "y": [0, 20]}, observe={"y": "poisson(D)"})
    assert pf.select(found, time=["2022-01-01"])["time"].values.tolist() == [2022]
    with pytest.raises(pf.ModelError, match="does not say when its time 0 is"):
        pf.select(pf.simulate(deaths(), end=1), time="2021-01-01")


def test_an_exact_mean_time_follows_a_year_past_the_end():
    """One user stops at rate 0.1 until 2025, and then at 10."""
    keys = {"using": ["U"], "compartments": {"U": 1}, "parameters": {"q": 0.1}, "units": {"t": "years since 2020"}}
    model = pf.Model(transitions={"stop": "U -> : q * U"}, events={"clinic": {"at": 2025, "set": {"q": 10}}}, **keys)
    assert pf.extinction(model, "exact", end=4)["mean_time"] == pytest.approx(10 - 9.9 * np.exp(-0.5))


def test_a_date_is_shown_as_such_and_is_not_exported_silently(command, tmp_path):
    model = deaths(events=stopping_at("2025-01-01"))
    pf.save(model, tmp_path / "a.toml")
    assert "at 2025-01-01" in command(f"show {tmp_path / 'a.toml'}").out
    with pytest.warns(UserWarning, match="counted from the first, 2025-01-01"):
        pf.save(model, tmp_path / "a.xml")


def test_rules_are_held_at_a_date_or_a_year():
    moves = {"start": "S -> U: beta * S * U", "stop": "U -> S: U"}
    events = {"lessons": {"at": "2026-01-01", "set": {"beta": 0.5}}}
    keys = {"compartments": {"S": 1, "U": 0}, "parameters": {"beta": 2}, "units": {"t": "years since 2020"}}
    model = pf.Model(using=["U"], transitions=moves, events=events, **keys)
    assert [pf.r0(model, at=at) for at in (5, 2025, "2025-12-31", 6, 2026, "2026-01-01", 1e6)] == [2] * 3 + [0.5] * 4
    with pytest.warns(UserWarning, match="As a year, it would be before the model starts"):
        pf.r0(model, at=2019)


@pytest.mark.parametrize(
    ("heading", "times", "origin"),
    [("start", ("2021-03-02", "2021-03-03"), "2021-03-01"), ("start (hours)", (24, 48), None)],
)
def test_ties_hold_at_their_own_times(heading, times, origin):
    moves = {"start": "S -> U: S * contacts(U)"}
    model = pf.Model(using=["U"], compartments={"S": 1, "U": 1}, transitions=moves, units={"t": "days"})
    ending = heading.replace("start", "end")
    ties = pd.DataFrame({"source": ["a"], "target": ["b"], heading: times[:1], ending: times[1:]})
    network = pf.network(ties, during=(heading, ending))
    result = pf.simulate(
        model, "abm", network=network, exposure="per-tie", origin=origin, times=[1, 5], runs=4000, **ONE
    )
    assert (result["U"].sel(time=1) == 1).all()
    assert has_mean(result["U"].sel(time=5), 2 - np.exp(-1))
    assert pf.rerun(result)["U"].equals(result["U"])


def test_waves_of_ties_in_years_need_an_origin():
    model = pf.Model(using=["U"], compartments={"S": 3, "U": 1}, transitions={"start": "S -> U: S * contacts(U)"})
    options = {
        "network": pf.network(waves={2023: nx.path_graph(4), 2024: nx.complete_graph(4)}),
        "times": [0.5, 3],
        **ONE,
    }
    assert "The ties first change at time 2024, after the run ends" in pf.simulate(model, "abm", **options).notes
    assert pf.simulate(model, "abm", origin=2023, **options)["ties"].values.ravel().tolist() == [3, 6]


def test_an_intervention_may_have_a_date_and_be_run_again():
    model = pf.Model(using=["U"], compartments={"S": 0, "U": 4}, transitions={"stop": "U -> S: 0 * U"})
    treat = {"action": "treat", "to": "S", "count": 1, "at": ["2021-01-01", 2022.5]}
    plan = {"model": model, "networks": {"n": nx.path_graph(4)}, "interventions": {"treat": treat}, "origin": 2020}
    result = pf.experiment(plan, end="2023-01-01", points=4, runs=2, **ONE)
    assert result["prevalence"].sel(intervention="treat").values.ravel().tolist() == [1, 0.75, 0.75, 0.5]
    assert pf.rerun(result)["prevalence"].equals(result["prevalence"])


def test_commands_take_dates(command, tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(deaths("days").to_toml())
    rows = command(f"run {path} --origin 2020-01-01 --times 2020-01-03,2020-01-11 --out -").out.splitlines()
    assert [float(row.split(",")[0]) for row in rows[1:]] == [2, 10]
