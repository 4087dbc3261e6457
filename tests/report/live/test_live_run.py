"""What the live view runs and shows, without a browser."""

import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from peerflow.report.live.live_run import STEPS, LiveRun, Scene
from peerflow.report.live.sliders import slider_for
from tests.report.samples import SCHOOL

KARATE = {"network": "karate"}


def run_of(model, options, end=1, **positions):
    return LiveRun(Scene(model, end, 1, options), 0, positions)


def finished(live):
    for _ in range(STEPS + 3):
        live.step()
    return live


@pytest.mark.parametrize("value", [2.04, 0.0, -1.26, 12_345.6, 9.99, 1.23e-5, 3.3e-9, (0.5, 2.04)])
def test_a_slider_starts_where_the_browser_leaves_it(value):
    """The browser rounds to a step, and then to the decimals of the step as JavaScript writes it."""
    slider = slider_for("k", value)
    assert slider.step >= 1e-6
    assert slider.lowest <= slider.start < slider.highest
    assert slider.start / slider.step == pytest.approx(round(slider.start / slider.step))
    assert not slider.is_moved(slider.start)
    assert slider.is_moved(slider.start + slider.step)
    assert slider.value_at(slider.start) == pytest.approx(value, rel=0.05)


@pytest.mark.parametrize(("value", "shown"), [(2.04, 2.04), (0.001234, 0.001234), (1 / 3, 0.3333), (1250, 1250)])
def test_a_slider_shows_four_digits_of_its_value(value, shown):
    assert slider_for("k", value).start == shown


def test_only_a_slider_that_was_moved_changes_its_parameter():
    options = {**KARATE, "parameters": {"beta": 2.04321, "quit[upper]": 3.21}}
    assert run_of(SCHOOL, options, beta=2.043, quit=1.0).parameters == {"beta": 2.04321, "quit": (1, 1, 3.21)}
    moved = run_of(SCHOOL, options, beta=2.043, quit=2.0)
    assert dict(moved._community.parameters) == {"beta": 2.04321, "quit": (2, 2, 6.42)}


@pytest.mark.slow
@pytest.mark.parametrize("options", [KARATE, {"network": "random", "population": 40}, {"population": 40}])
def test_it_is_the_first_run_of_simulate_and_stops_at_the_end(options):
    live = finished(run_of(SCHOOL, options, end=0.7))
    runs = pf.simulate(SCHOOL, "abm", end=0.7, points=STEPS + 1, seed=1, **options)
    assert (live.snapshot.time, live.steps, live.running) == (0.7, STEPS, False)
    assert live.snapshot.counts["V"] == runs["V"].sum("group").values.ravel().tolist()


def test_another_run_has_the_same_network():
    scene = Scene(SCHOOL, 1, 1, {"network": "random", "population": 40})
    first, second = (LiveRun(scene, run, {}).snapshot.network.ties()[0] for run in (0, 1))
    assert np.array_equal(first, second)


@pytest.mark.slow
def test_it_has_the_people_and_the_ties_of_now():
    model = pf.Model(
        using=["U"],
        compartments={"S": 0.5, "U": 0.5},
        transitions={"birth": "-> S: 2", "death": "U -> : U"},
        ties={"lapse": {"drop": ["S", "S"], "rate": 1}},
    )
    live = run_of(model, KARATE)
    before = live.snapshot
    now = finished(live).snapshot
    runs = pf.simulate(model, "abm", end=1, points=2, seed=1, **KARATE).isel(time=-1)
    assert len(now.states) > len(before.states)
    assert [now.states.count(name) for name in "SU"] == [runs[name].item() for name in "SU"]
    assert len(now.network.ties()[0]) == runs["ties"].item()
    assert np.array_equal(now.points[: len(before.points)], before.points)
    assert len(np.unique(now.points, axis=0)) == len(now.states)


@pytest.mark.slow
def test_it_follows_ties_that_were_seen_to_change():
    spells = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "start": [0, 0.5], "end": [0.3, 2]})
    model = pf.Model(using=["U"], compartments={"S": 2, "U": 1}, transitions={"start": "S -> U: S * contacts(U)"})
    live = run_of(model, {"network": pf.network(spells, during=("start", "end"))})
    assert live.snapshot.network.ties()[0].tolist() == [[0, 1]]
    assert finished(live).snapshot.network.ties()[0].tolist() == [[1, 2]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transition", "told"), [("U -> S: (2 - k) * U", "negative"), ("-> S: 90 * (k - 1)", "draws up to 3,000 people")]
)
def test_a_refusal_is_kept_as_a_message(transition, told):
    model = pf.Model(compartments={"S": 0.5, "U": 0.5}, parameters={"k": 1}, transitions={"move": transition})
    assert not finished(run_of(model, {"population": 40})).problem
    live = finished(run_of(model, {"population": 40}, k=4))
    assert told in live.problem
    assert not live.running
