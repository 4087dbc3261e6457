import math
import tomllib

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.support import METHODS, RANDOM, has_mean, has_variance, model_of, run, sis

EXACT = ["ssa", "abm"]


def arrivals(**events):
    return model_of({"X": 0}, "-> X: k", parameters={"k": 2, "limit": 6}, events=events)


def means(result):
    return result.mean("run") if "run" in result.dims else result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [6, 60_000])
def test_arrivals_that_are_switched_off_end_at_the_limit(method, limit):
    model = arrivals(off={"when": "X >= limit", "set": {"k": 0}})
    result = run(model, method, runs=5, end=30, points=2, parameters={"limit": limit, "k": limit})
    assert result["X"].sel(time=30).values == pytest.approx(limit, rel=1e-12)
    assert means(result)["k"].values.tolist() == [limit, 0]


@pytest.mark.parametrize("method", METHODS)
def test_events_at_times_come_before_that_output_and_in_the_order_written(method):
    model = arrivals(
        first={"at": [0, "limit / 2"], "set": {"X": "X + 10"}},
        second={"at": 3, "set": {"X": "2 * X", "k": "X"}},
        late={"when": "t > 3", "set": {"k": 0}},
    )
    result = means(run(model, method, times=[0, 2.9, 3, 4], parameters={"k": 0}))
    assert result["X"].values == pytest.approx([10, 10, 40, 40])
    assert result["k"].values.tolist() == [0, 0, 20, 0]


@pytest.mark.parametrize("method", METHODS)
def test_a_condition_fires_each_time_it_turns_true(method):
    model = arrivals(clear={"when": "X >= 3", "set": {"X": 0, "limit": "limit + 1"}})
    last = run(model, method, runs=20, times=[20.2], flows=True).isel(time=0)
    assert (3 * (last["limit"] - 6) + last["X"]).values == pytest.approx(last["flow"].values.squeeze())
    assert (last["X"] < 3).all()


@pytest.mark.parametrize(("method", "speed"), [("ode", 0), ("dp5", 0), ("ode", 1e7)])
def test_the_ode_finds_the_time_of_a_crossing_and_a_pulse_that_follows(method, speed):
    model = model_of(
        {"U": 1, "A": 1, "B": 0, "X": 0},
        *("U -> : U", "A -> B: fast * A", "B -> A: fast * B", "-> X: began + 5 < t < began + 5.001"),
        parameters={"began": 1e9, "fast": speed},
        events={"alarm": {"when": "U < 0.01", "set": {"began": "t"}}, "refill": {"at": 20, "set": {"U": 3}}},
    )
    last = pf.simulate(model, method, times=[20]).isel(time=0)
    assert [last["began"], last["X"], last["U"]] == pytest.approx([math.log(100), 0.001, 3], rel=1e-7)


@pytest.mark.parametrize("method", RANDOM)
def test_a_condition_on_both_time_and_state_turns_between_arrivals(method):
    result = pf.simulate(
        arrivals(passed={"when": "t > X + 0.5", "set": {"limit": "t - X", "k": 0}}), method, end=99, runs=300, seed=1
    )
    fired = result["limit"][:, -1] != 6
    assert result["limit"][fired, -1].values == pytest.approx(0.5)
    # A ballot problem: the line is first met at n + 0.5 with chance 0.5 / (n + 0.5) * P(n arrivals by then).
    assert has_mean(
        fired, sum(0.5 / (n + 0.5) * math.exp(-2 * n - 1) * (2 * n + 1) ** n / math.factorial(n) for n in range(60))
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "drive", [{"move": {"from": "U", "to": "T", "share": 0.3}}, {"set": {"U": "0.7 * U", "T": "T + 0.3 * U"}}]
)
def test_a_drive_moves_a_share_and_loses_nobody(method, drive):
    model = model_of(
        {"U": [0.5, 1.2], "T": 0}, "U -> T: 0", groups={"names": ["a", "b"]}, events={"drive": {"at": 1} | drive}
    )
    last = run(model, method, runs=2000, population=17, times=[2]).isel(time=0)
    assert np.allclose(last["U"] + last["T"], [5, 12])
    for group, moved in (("a", 1.5), ("b", 3.6)):
        found = last["T"].sel(group=group)
        assert (
            has_mean(found, moved) and abs(found - moved).max() < 1
            if method in RANDOM
            else found == pytest.approx(moved)
        )


def test_on_a_network_a_drive_leaves_people_at_their_nodes_and_newcomers_get_new_ones():
    events = {
        "drive": {"at": 1, "move": {"from": "U", "to": "S", "share": 0.5}},
        "influx": {"at": 2, "set": {"U": "U + 30"}},
    }
    model = model_of({"S": 6, "U": 4}, "U -> S: 0", events=events)
    community = pf.abm.Community(model, nx.path_graph(10), rng=1)
    before = {person: person.state for person in community.agents}
    community.step()
    assert (
        sorted((before[each], each.state) for each in community.agents if each.state != before[each])
        == [("U", "S")] * 2
    )
    community.step()
    assert (len(community.agents), len(community.grid.G), community.count("U")) == (40, 40, 32)


@pytest.mark.parametrize("method", RANDOM)
def test_a_parameter_inside_contacts_can_be_set_in_one_group(method):
    model = model_of(
        {"U": [2, 3], "S": [1, 0], "Done": 0},
        "S -> Done: S * contacts(w * U)",
        groups={"names": ["a", "b"]},
        parameters={"w": 0.1},
        events={"louder": {"at": 1, "set": {"w[b]": 0.3}}},
    )
    done = pf.simulate(model, method, times=[2], runs=20_000, seed=1)["Done"].sel(group="a")
    assert has_mean(done, 1 - math.exp(-0.5 - 1.1))


@pytest.mark.parametrize("method", EXACT)
def test_a_run_is_the_baselines_until_the_model_differs(method):
    later = [
        {"events": {"cut": {"at": 5, "set": {"beta": 0.5}}}},
        {"transitions": {"t0": "S -> U: where(t < 5, beta, 1) * S * contacts(U)"}},
    ]
    options = {"population": 50, "end": 10, "points": 11, "runs": 30, "seed": 1}
    baseline = pf.simulate(sis(), method, **options)["U"]
    for keys in later:
        changed = pf.simulate(pf.Model(extends=sis(), **keys), method, **options)["U"]
        assert (changed == baseline).all("run").values.tolist() == [True] * 6 + [False] * 5


@pytest.mark.parametrize("method", RANDOM)
def test_extinction_sees_an_event_end_use_and_bring_it_back(method):
    events = {"end": {"at": 1.5, "set": {"U": 0}}, "back": {"at": 2, "set": {"U": 5}}}
    result = pf.extinction(model_of({"U": 5}, "U -> : 0", using=["U"], events=events), method, end=5, runs=3)
    assert (result["extinction_time"].values.tolist(), result["drug_free_share"]) == ([1.5] * 3, pytest.approx(0.1))
    assert 'not final: "back" can start' in result.notes


def test_a_condition_that_holds_from_the_start_fires_unless_told_not_to():
    for keys, limit in (({}, 0), ({"at_start": False}, 6)):
        model = arrivals(alarm={"when": "X < 1", "set": {"limit": 0}} | keys)
        assert pf.Model(**tomllib.loads(model.to_toml())) == model
        assert pf.simulate(model, end=1)["limit"][-1] == limit


def test_a_sweep_and_a_fit_can_move_an_event():
    model = arrivals(off={"at": "limit", "set": {"k": 0}})
    swept = pf.sweep(model, {"limit": [1, 4], "k": [1, 3]}, times=[9])
    assert swept["X"].values.ravel() == pytest.approx([1, 3, 4, 12])
    data = {"time": [1, 3, 5, 7], "X": [2, 6, 8.6, 8.6], "k": [2, 2, None, 0]}
    assert pf.fit(model, data, {"limit": (3.5, 6)}, starts=2, intervals="none", seed=1)[
        "estimate"
    ].item() == pytest.approx(4.3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"bad": {"at": 1, "set": {"X": "-1 - X"}}}, 'event "bad": this would set X to -.* at time 1,'),
        (
            {"on": {"when": "k > 1", "set": {"k": 0}}, "off": {"when": "k < 1", "set": {"k": 2}}},
            "keep triggering each other",
        ),
        ({"bad": {"at": 1, "set": {"k": -1}}}, r"the rate is negative \(-1\) at time 1,"),
    ],
)
def test_a_fault_during_a_run_is_named(method, events, message):
    with pytest.raises(pf.ModelError, match=message):
        run(arrivals(**events), method, end=2)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"k": 1}}, "either a time"),
        ({"at": 1, "when": "X > 1", "set": {"k": 1}}, "either a time"),
        ({"at": -1, "set": {"k": 1}}, "expected 0 or more"),
        ({"at": "X", "set": {"k": 1}}, "For a condition, use when"),
        ({"when": "10", "set": {"k": 1}}, "For a time, use at"),
        ({"at": 1, "set": {"kk": 1}}, 'Did you mean "k"'),
        ({"at": 1, "set": {"k": "kk"}}, 'unknown name "kk"'),
        ({"at": 1, "sets": {"k": 1}}, 'Did you mean "set"'),
        ({"at": 1, "move": {"from": "X", "to": "X", "share": 2}}, "between 0 and 1"),
        ({"at": 1, "move": {"from": "X", "to": "X", "share": 1}}, "same value twice"),
        ({"at": 1, "move": {"from": "X", "to": "k", "share": 1}}, 'unknown compartment "k"'),
    ],
)
def test_a_bad_event_is_refused(event, message):
    with pytest.raises(pf.ModelError, match=f'event "e": .*{message}'):
        arrivals(e=event)


@pytest.mark.parametrize("method", EXACT)
def test_the_log_replays_the_run_that_is_made_without_it(method):
    options = {"population": 60, "end": 3, "points": 7, "runs": 20, "seed": 1}
    result = pf.simulate("suar-shares", method, log=True, **options)
    assert result.drop_dims("entry").equals(pf.simulate("suar-shares", method, **options))
    log = result.drop_dims(["run", "time"]).to_dataframe()
    steps = log["log_transition"].map({"addict": 1, "relapse": 1, "recover": -1, "turnover_A": -1}).fillna(0)
    for time in result["time"].values:
        assert (
            6 + (steps * (log["log_time"] <= time)).groupby(log["log_run"]).sum() == result["A"].sel(time=time)
        ).all()
    assert log.groupby("log_run")["log_time"].is_monotonic_increasing.all()


def test_the_log_names_people_groups_and_events():
    graph = nx.Graph([(7, "a"), ("a", (1, 2))])
    nx.set_node_attributes(graph, {7: "U", "a": "S", (1, 2): "S"}, "state")
    events = {"drive": {"at": 500, "move": {"from": "U", "to": "S", "share": 1}}}
    model = model_of({"S": 2, "U": 1}, "S -> U: S * contacts(U)", groups={"names": ["all"]}, events=events)
    log = pf.simulate(model, "abm", network=graph, end=600, log=True, seed=1)
    assert log["log_transition"].values.tolist() == ["t0"] * 2 + ["drive"] * 4
    assert log["log_person"].values[:3].tolist() == ["a", "(1, 2)", ""]
    assert sorted(log["log_person"].values[3:]) == ["(1, 2)", "7", "a"]
    assert log["log_group"].values[0] == "all"


def test_a_long_log_is_whole_and_other_methods_refuse_one():
    result = pf.simulate(arrivals(), "ssa", end=3e5, points=2, runs=2, log=True, seed=1)
    assert result.sizes["entry"] == result["X"].sum() > 1e6
    assert has_variance(np.diff(result["log_time"][:100_000]), 0.25)
    with pytest.raises(pf.ModelError, match="cannot keep a log"):
        pf.simulate(arrivals(), "tau", log=True)


def test_a_run_cannot_give_an_events_time_a_value_for_each_group():
    keys = {"groups": {"names": ["a", "b"]}, "parameters": {"k": 1, "lag": 1}}
    model = model_of({"X": 0}, "-> X: k", events={"off": {"at": "lag", "set": {"k": 0}}}, **keys)
    for call in (
        lambda: pf.simulate(model, parameters={"lag": [1, 2]}),
        lambda: pf.sweep(model, {"lag[b]": [1, 2]}),
        lambda: pf.simulate(model, draws={"lag[a]": "uniform(1, 2)"}, runs=2),
    ):
        with pytest.raises(pf.ModelError, match='"lag" differs by group'):
            call()
    named = pf.Model(extends=model, events={"off": {"at": "lag[b]", "set": {"k": 0}}})
    assert pf.simulate(named, parameters={"lag": [1, 2]}, times=[5])["X"].values[0] == pytest.approx([2, 2])
