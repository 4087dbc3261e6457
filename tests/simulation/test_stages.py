"""A stay in k stages has Erlang's distribution."""

import tomllib

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.support import METHODS, RANDOM, has_mean, has_variance, is_near, model_of, run, sis

TIMES = np.array([2.0, 6, 12])
STAY = stats.gamma(3, scale=2)


def treatment(stages=3, **keys):
    transitions = ("T -> Done: T / length", "T -> Dead: mu * T")
    return model_of(
        {"T": 1, "Done": 0, "Dead": 0},
        *transitions,
        parameters={"length": 6, "mu": 0},
        stages={"T": stages},
        using=["T"],
        **keys,
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_compartment_is_shown_as_one(method):
    result = run(treatment(), method, runs=400, population=100, times=TIMES, flows=True)
    assert list(result) == ["T", "Done", "Dead", "flow"]
    assert np.allclose(result["flow"].sel(transition="t0"), result["Done"])
    for time in TIMES:
        left = result["T"].sel(time=time)
        assert has_mean(left, 100 * STAY.sf(time)) if method in RANDOM else left == pytest.approx(100 * STAY.sf(time))


@pytest.mark.parametrize("method", ["ssa", "abm"])
def test_three_stages_with_mean_6_have_variance_12(method):
    stays = pf.simulate(treatment(), method, population=20_000, times=[200], log=True, seed=1)["log_time"]
    assert (len(stays), has_mean(stays, 6), has_variance(stays, 12), has_variance(stays, 13)) == (
        20_000,
        True,
        True,
        False,
    )
    assert has_mean(pf.extinction(treatment(), method, end=200, runs=5000, seed=1)["extinction_time"], 6)


def test_all_exits_share_the_stay_unless_some_are_named():
    shared = pf.simulate(treatment(), times=TIMES, parameters={"mu": 1 / 3})
    assert shared["T"].values == pytest.approx(stats.gamma(3, scale=2 / 3).sf(TIMES), rel=1e-6)
    assert shared["Dead"].values == pytest.approx(2 * shared["Done"].values)
    model = treatment({"count": 3, "exits": ["t0"]})
    assert pf.Model(**tomllib.loads(model.to_toml())) == model
    assert pf.simulate(model, times=TIMES, parameters={"mu": 0.1})["T"].values == pytest.approx(
        STAY.sf(TIMES) * np.exp(-0.1 * TIMES)
    )


def test_growing_older_keeps_a_stage_and_any_rate_can_be_staged():
    groups = {"names": ["young", "old"]}
    model = model_of({"T": [1, 0]}, "T -> : min(T, 9) / 6", "T[young] -> T[old]: T", groups=groups, stages={"T": 3})
    assert pf.simulate(model, times=TIMES)["T"].sum("group").values == pytest.approx(STAY.sf(TIMES))


def test_an_event_takes_from_every_stage_and_adds_to_the_first():
    events = {
        "out": {"at": 1, "move": {"from": "T", "to": "Dead", "share": 0.5}},
        "in": {"at": 2, "set": {"T": "T + 2"}},
    }
    assert pf.simulate(treatment(events=events), times=[6])["T"].item() == pytest.approx(
        STAY.sf(6) / 2 + 2 * STAY.sf(4)
    )


def test_stages_agree_with_the_same_chain_written_out():
    staged = pf.Model(extends=sis(), stages={"U": 2}, transitions={"t0": "S + U -> 2 U: beta * S * U"})
    by_hand = model_of(
        {"S": 0.9, "A": 0.1, "B": 0}, "S -> A: 2 * S * (A + B)", "A -> B: 2 * A", "B -> S: 2 * B", using=["A", "B"]
    )
    assert pf.r0(staged) == pytest.approx(2)
    for ask, name in (
        (lambda model: pf.extinction(model, "exact", population=20), "mean_time"),
        (lambda model: pf.linear_noise(model, population=200, end=5), "users_sd"),
    ):
        assert ask(staged)[name].values == pytest.approx(ask(by_hand)[name].values)
    exact = pf.quasi_stationary(staged, population=20)
    assert exact["mean"].values == pytest.approx(
        np.array([20, 0]) + np.array([-1, 1]) * pf.quasi_stationary(by_hand, population=20)["users_mean"].item()
    )
    assert is_near(
        pf.quasi_stationary(staged, "particles", population=20, particles=200, end=30, seed=1),
        "mean",
        exact["mean"].values,
    )
    assert pf.equilibria(staged)["U"].values == pytest.approx([0, 0.5])


def test_a_fit_and_a_community_see_one_compartment():
    fitted = pf.fit(
        treatment(), {"time": TIMES, "T": stats.gamma(3, scale=1.5).sf(TIMES)}, ["length"], starts=2, intervals="none"
    )
    assert fitted["estimate"].item() == pytest.approx(4.5)
    community = pf.abm.Community(treatment(), population=50, step_length=4, rng=1)
    community.step()
    left = pf.simulate(treatment(), "abm", population=50, times=[4], seed=1)["T"].item()
    assert community.count("T") == sum(person.state == "T" for person in community.agents) == left


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ({"T": 0}, "1 or more"),
        ({"X": 2}, 'unknown compartment "X"'),
        ({"Done": 2}, "no transition leaves"),
        ({"T": {"count": 2, "exits": ["t9"]}}, "unknown exit from T"),
    ],
)
def test_bad_stages_are_refused(stages, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.Model(extends=treatment(), stages=stages)
