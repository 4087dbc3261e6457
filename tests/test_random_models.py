"""Every method against an independent answer, and against itself when the model is written another way."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from tests.random_models import END, Move, Spec, Wording, model_of, moments_at_end, ode_at_end, specs
from tests.support import RANDOM, Z, slowed

pytestmark = pytest.mark.slow

RUNS = 20_000
WORDINGS = st.builds(
    Wording,
    names=st.permutations(["lambda", "β", "N", "E", "a_1"]).map(lambda names: tuple(names[:3])),
    order=st.permutations([0, 1, 2]).map(tuple),
    backwards=st.booleans(),
    pace=st.sampled_from([1e-20, 1e-7, 1 / 3, 365.25, 1e9]),
    unit=st.sampled_from([1e-9, 0.01, 1 / 7, 1e6]),
)


def at_end(result, wording=Wording()):  # noqa: B008
    """Return an array of shape ([runs,] compartments, groups)."""
    result = result.isel(time=-1)
    result = result.sortby("group") if "group" in result.dims else result.expand_dims("group", -1)
    return np.stack([result[name].values for name in wording.names], axis=-2)


def has_means(model, method, mean, variance, runs=RUNS):
    found = at_end(pf.simulate(model, method, times=[END], runs=runs, seed=1)).mean(axis=0)
    assert np.isfinite([found, mean, variance]).all()
    # The last term is for counts that are above 0 in only a few runs, whose mean is far from normal.
    return bool((abs(found - mean) <= Z * np.sqrt(abs(variance) / runs) + 4 / runs).all())


@given(specs())
@settings(max_examples=30)
def test_the_ode_is_scipys(spec):
    model = model_of(spec)
    exact = ode_at_end(spec)
    for method in ("ode", "dp5"):
        assert np.allclose(at_end(pf.simulate(model, method, end=END)), exact, rtol=0, atol=2e-5), method


@given(specs())
@settings(max_examples=20)
def test_random_runs_follow_the_master_equation(spec):
    model = model_of(spec)
    moments = moments_at_end(spec)
    for method in RANDOM:
        assert has_means(model, method, *moments), method


@given(specs())
@settings(max_examples=10)
def test_leaps_among_many_people_end_near_the_ode(spec):
    people = 50_000
    runs = at_end(
        pf.simulate(model_of(spec), "tau", population=people * np.sum(spec.start), times=[END], runs=4, seed=1)
    )
    # One run's spread is a few times the root of the people. Beside a threshold, the mean is off by as much.
    assert np.allclose(runs.mean(axis=0) / people, ode_at_end(spec), rtol=0, atol=Z * 2 / np.sqrt(people))


def test_those_checks_fail_with_a_rate_that_is_5_percent_off():
    moves = Move(0, 1, (0.3, 0.3), "contacts", 1, 0, False), Move(1, 2, (0.7, 0.7), "table", 0, 0, False)
    spec = Spec(((2,), (2,), (0,)), moves, 1, "linear", None, None)
    wrong = slowed(model_of(spec), "move1")
    assert not np.allclose(at_end(pf.simulate(wrong, end=END)), ode_at_end(spec), rtol=0, atol=2e-5)
    assert has_means(model_of(spec), "ssa", *moments_at_end(spec))
    assert not has_means(wrong, "ssa", *moments_at_end(spec))


@given(specs(), WORDINGS)
@settings(max_examples=25)
def test_order_names_and_scales_change_no_path(spec, wording):
    plain = at_end(pf.simulate(model_of(spec), end=END))
    model = model_of(spec, wording)
    options = {"times": [END / wording.pace], "population": np.sum(spec.start)}
    assert np.allclose(at_end(pf.simulate(model, **options), wording), plain, rtol=1e-7, atol=1e-9)
    runs = at_end(pf.simulate(model, "ssa", runs=RUNS, seed=2, **options), wording)
    mean, variance = moments_at_end(spec)
    assert (abs(runs.mean(axis=0) - mean) <= Z * np.sqrt(abs(variance) / RUNS) + 4 / RUNS).all()


def outcome(function):
    """Return what a function gives, or that it refuses; and whether it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return function(), bool(caught)
        except pf.ModelError:
            return -1.0, False


@given(specs(changing=False), WORDINGS)
@settings(max_examples=30)
def test_order_names_and_scales_change_no_analysis(spec, wording):
    def analyses(wording):
        model = model_of(spec, wording)
        people = np.sum(spec.start)
        extinction = pf.extinction(model, "exact", population=people, times=[END / wording.pace], most_people=8)
        return [
            *outcome(lambda: pf.r0(model)),
            extinction["mean_time"].item() * wording.pace,
            extinction["extinct"].item(),
        ]

    plain = analyses(Wording())
    assert analyses(wording) == pytest.approx(plain, rel=1e-6)
    if all(None not in move[:2] and move.target != 1 for move in spec.moves[1:]):  # Only users recruit.
        assert plain[0] >= 0, "R0 was refused"
