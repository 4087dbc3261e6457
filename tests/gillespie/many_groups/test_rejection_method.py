"""Exact runs among many groups, against the master equation, closed forms and the direct method."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import sparse, stats
from scipy.linalg import expm

import peerflow as pf
from peerflow.gillespie import driver
from peerflow.gillespie.many_groups.group_runs import suits_many_groups
from peerflow.model.model import table_of
from tests.random_models import model_of as random_model
from tests.random_models import moments_at_end, specs
from tests.support import are_alike, has_distribution, has_mean, has_variance, model_of, slowed
from tests.test_random_models import has_means
from tests.tiny_cases import CASES, case
from tests.towns import ring, ring_matrix, roads


def forced(patch, wanted):
    patch.setattr(driver, "suits_many_groups", lambda table, _: wanted and suits_many_groups(table, True))


def users_at(model, time, runs, seed=1, **options):
    return pf.simulate(model, "ssa", times=[time], runs=runs, seed=seed, **options)["U"].values.reshape(runs, -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "tie rules"])
def test_each_feature_follows_the_master_equation(name, monkeypatch):
    forced(monkeypatch, True)
    model, reference = case(name, 4)
    chances = np.bincount(reference.users, reference.master(1.0), 5)
    assert has_distribution(np.bincount(users_at(model, 1, 20_000).sum(axis=1), minlength=5), chances)


@pytest.mark.slow
@given(specs())
@settings(max_examples=20)
def test_so_do_random_models(spec):
    with pytest.MonkeyPatch.context() as patch:
        forced(patch, True)
        assert has_means(random_model(spec), "ssa", *moments_at_end(spec))


def test_people_who_move_independently_are_multinomial():
    """The city's 300 roads, and the villages' rates, span many classes."""
    moves = roads(300, 0.01) * np.geomspace(0.01, 30, 300)[:, None] + roads(300, 0.002).T
    groups = {"town": {"names": range(300), "movement": moves}}
    model = model_of({"U": 0, "U[299]": 200, "U[150]": 100}, "U -> : 0.1 * U", groups=groups)
    generator = moves.toarray() - np.diag(moves.sum(axis=1) + 0.1)
    chances = expm(4 * generator)[[299, 150]]
    users = users_at(model, 4, 2000)
    assert has_distribution(users.sum(axis=0), [200, 100] @ chances)
    assert has_variance(users[:, 0], [200, 100] @ (chances * (1 - chances))[:, 0])
    assert has_mean(users.sum(axis=1), 300 * np.exp(-0.4))
    assert not has_mean(users_at(slowed(model), 4, 2000).sum(axis=1), 300 * np.exp(-0.4))


@pytest.mark.parametrize("contact", ["total(U) / 40", "U[0]", "contacts(U)"])
def test_a_sum_that_many_towns_read_is_kept_exactly(contact):
    """Each town counts arrivals at the rate of a dying population, whose integral is a sum of exponential times."""
    influence = {"total(U) / 40": np.full((40, 40), 1 / 40), "U[0]": np.eye(40)[[0] * 40]}.get(contact)
    influence = (roads(40, 1) + roads(40, 0.1).T).toarray() if influence is None else influence
    groups = {"town": {"names": range(40), "influence": sparse.csr_array(roads(40, 1) + roads(40, 0.1).T)}}
    model = model_of({"U": 5, "X": 0}, "U -> : U", f"-> X: {contact}", groups=groups)
    assert suits_many_groups(table_of(model), False)
    counted = pf.simulate(model, "ssa", times=[60, 1e9], runs=3000, seed=1)["X"].values
    np.testing.assert_array_equal(counted[:, 0], counted[:, 1])
    for town in (0, 7):
        assert has_mean(counted[:, 0, town], 5 * influence[town].sum())
        assert has_variance(counted[:, 0, town], 5 * (influence[town] + influence[town] ** 2).sum())


@pytest.mark.slow
def test_sums_of_sums_give_the_runs_of_the_direct_method(monkeypatch):
    town = {"names": range(6), "contact_matrix": ring_matrix(6, 0.6, 0.2), "movement": ring_matrix(6, 0, 0.2)}
    model = model_of(
        {"S": 3, "U": {"teen": 1, "adult": 0}},
        "S -> U: 2 * (1 + sin(4 * t)) * S * contacts(U) / (1 + total(U / (1 + total(S, age))) / 5)",
        "U -> S: U * where(total(U) > 8, 2, 1)",
        "S -> S[next]: 0.3 * S",
        "-> S[teen]: 0.2 * total(S + U, age) + 0.1 * U[adult, town=next]",
        groups={"age": {"names": ["teen", "adult"], "influence": [[2, 1], [0.5, 1]]}, "town": town},
        events={"raid": {"when": "total(U[adult]) > 4", "move": {"from": "U[0]", "to": "S", "share": 0.5}}},
    )
    forced(monkeypatch, True)
    by_rejection = users_at(model, 2, 6000)
    wrong = users_at(slowed(model), 2, 6000).sum(axis=1)
    forced(monkeypatch, False)
    direct = users_at(model, 2, 6000, seed=2)
    assert are_alike(*(np.column_stack([users, users.sum(axis=1)]) for users in (by_rejection, direct)))
    assert not are_alike(wrong, direct.sum(axis=1))


def test_a_narrow_pulse_is_not_missed():
    model = model_of({"U": 0}, "-> U: 100 * exp(-((t - 50) / 0.01) ^ 2)", groups={"names": range(50)})
    users = users_at(model, 100, 200).ravel()
    assert has_distribution(np.bincount(users, minlength=20), stats.poisson.pmf(range(20), np.sqrt(np.pi)))


def test_a_run_depends_on_the_seed_and_its_number_alone():
    model = ring(50, moving=0.1)
    runs = pf.simulate(model, "ssa", end=2, points=3, runs=5, seed=1, threads=2)["U"]
    alone = pf.simulate(model, "ssa", end=4, points=17, runs=4, seed=1, threads=1, flows=True, log=True)["U"]
    np.testing.assert_array_equal(runs[:4], alone.sel(time=[0, 1, 2]))
    assert (runs[0] != runs[1]).any()


def test_flows_and_the_log_account_for_every_change():
    result = pf.simulate(ring(50), "ssa", end=2, points=2, seed=1, flows=True, log=True).isel(run=0, time=-1)
    flow = result["flow"]
    np.testing.assert_array_equal(result["U"], 60 + flow.sel(transition="start") - flow.sel(transition="stop"))
    assert result.sizes["entry"] == flow.sum()


@pytest.mark.parametrize("method", ["ssa", "tau"])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("7.5 - U", r"negative \(-0.5\)"),
        ("sqrt(7.5 - U)", "NaN"),
        ("1 / (8 - U)", "infinite"),
        ("99.5 - total(U)", "negative"),
        ("1 - t", "negative"),
    ],
)
def test_a_rate_that_turns_bad_is_caught(method, rate, message):
    model = model_of({"U": 0, "X": 0}, "-> U: 1", f"-> X: {rate}", groups={"names": range(40)})
    with pytest.raises(pf.ModelError, match=f"is {message}"):
        pf.simulate(model, method, end=50, seed=1)
