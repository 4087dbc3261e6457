"""Small inputs with known answers, of kinds that simulators tend to get wrong. Each runs in every method it can."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.support import METHODS, RANDOM, has_distribution, has_mean, has_variance, model_of, run, sis, slowed

every_method = pytest.mark.parametrize("method", METHODS)
every_random_method = pytest.mark.parametrize("method", RANDOM)


def arrivals(rate):
    return model_of({"X": 0}, "-> X: k", parameters={"k": rate})


def decay(start, rate=1):
    return model_of({"U": start}, "U -> : k * U", parameters={"k": rate})


@every_random_method
def test_two_exits_never_overdraw(method):
    model = model_of({"U": 10, "A": 0, "B": 0}, "U -> A: k * U", "U -> B: U", parameters={"k": 2})
    result = run(model, method, runs=20_000, end=1, points=11)
    assert (result["U"] >= 0).all()
    assert (result["U"] + result["A"] + result["B"] == 10).all()
    assert has_mean(result["U"][:, -1], 10 * np.exp(-3))  # 0.498
    assert not has_mean(run(model, method, runs=20_000, times=[1], parameters={"k": 2.1})["U"], 10 * np.exp(-3))


@every_random_method
def test_fast_rates_among_five_people(method):
    result = run(model_of({"S": 3, "U": 2}, "S -> U: 10 * S * U", "U -> S: 5 * U"), method, runs=10_000, end=5)
    assert min(result["S"].min(), result["U"].min()) == 0
    assert (result["S"] + result["U"] == 5).all()


@every_random_method
def test_the_grid_is_full_after_everything_has_stopped(method):
    users = run(decay(5), method, runs=50, end=100)["U"]
    assert users.shape == (50, 101)
    assert (users[:, 0] == 5).all()
    assert (users[:, 30:] == 0).all()


@every_random_method
def test_a_million_events_are_all_carried_out(method):
    assert abs(run(arrivals(1e5), method, end=10)["X"][0, -1] - 1e6) < 4_500


@every_method
def test_an_end_that_is_no_binary_fraction_gives_every_row(method):
    result = run(decay(5), method, end=0.3, points=4)
    assert result["time"].values.tolist() == [0, 0.1, 0.2, 0.3]
    assert result["U"].sel(time=0).item() == 5


@every_random_method
def test_no_two_runs_share_a_stream(method):
    counts = run(arrivals(100), method, runs=1_000, end=1, points=21)["X"].values
    assert len(np.unique(counts, axis=0)) == 1_000
    assert has_variance(counts[:, -1], 100)
    assert has_distribution(np.bincount(counts[:, -1], minlength=200), stats.poisson.pmf(np.arange(200), 100))


@every_random_method
def test_threads_change_nothing(method):
    one, two = (run(sis(), method, runs=70, population=3_000, end=2, threads=threads) for threads in (1, 2))
    assert one.identical(two)


@every_method
def test_names_that_python_or_sympy_keep_are_the_users(method):
    model = model_of(
        {"S": 90, "I": 10, "E": 0},
        "-> E: lambda * S * I / N * pi * β * gamma",
        parameters={"lambda": 0.5, "N": 100, "pi": 2, "β": 0.25, "gamma": 2},
        definitions={"force": "lambda * S * I / N"},
    )
    result = run(model, method, runs=5_000, times=[1])
    assert (result["force"] == 4.5).all()
    assert has_mean(result["E"], 4.5) if method in RANDOM else result["E"].item() == pytest.approx(4.5)


@pytest.mark.parametrize("power", ["U^2", "U**2"])
def test_both_powers_are_powers(power):
    assert pf.simulate(model_of({"U": 3, "X": 0}, f"-> X: {power}"), times=[1])["X"].item() == pytest.approx(9)


@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_the_ode_keeps_half_a_person(method):
    assert run(decay(0.5), method, times=[1])["U"].item() == pytest.approx(0.18394, abs=5e-6)


@every_random_method
def test_a_random_run_refuses_half_a_person_but_not_rounding_error(method):
    with pytest.raises(pf.ModelError, match=r"U starts at 0\.5\. Give population"):
        run(decay(0.5), method)
    assert run(decay(24.999999999999996), method)["U"][0, 0] == 25


@every_method
def test_a_repeated_target_is_a_multiple(method):
    first, second = (
        run(model_of({"S": 500, "U": 100}, f"S + U -> {targets}: 0.002 * S * U"), method, runs=3, end=2)
        for targets in ("U + U", "2 U")
    )
    assert first.equals(second)
    assert (first["U"].isel(time=-1) > 250).all()


def two_groups(matrix, **compartments):
    groups = {"names": ["young", "old"], "contact_matrix": matrix}
    return model_of(compartments, "S -> U: S * contacts(U)", groups=groups, definitions={"flow": "S * contacts(U)"})


@every_method
def test_an_empty_group_adds_nothing(method):
    result = run(two_groups([[1, 5], [1, 5]], S=[90, 0], U=[10, 0]), method, runs=2_000, times=[0, 0.1])
    assert np.allclose(result["flow"].sel(time=0), [9, 0])
    assert not result["flow"].isnull().any()
    # Logistic growth, which 100 people follow to within a hundredth of a person over so short a time.
    users = result["U"].sel(time=0.1, group="young")
    logistic = 100 / (1 + 9 * np.exp(-0.1))
    assert has_mean(users, logistic) if method in RANDOM else users.item() == pytest.approx(logistic)


@every_method
def test_the_row_is_the_group_that_is_influenced(method):
    model = two_groups([[0, 1], [0, 0]], S=[90, 50], U=[0, 50])
    result = run(model, method, runs=2_000, times=[0, 1])
    assert np.allclose(result["flow"].sel(time=0), [45, 0])
    assert (result["S"].sel(group="old") == 50).all()
    young = result["S"].sel(time=1, group="young")
    exact = 90 * np.exp(-0.5)
    assert has_mean(young, exact) if method in RANDOM else young.item() == pytest.approx(exact)
    if method in RANDOM:
        assert not has_mean(run(slowed(model), method, runs=2_000, times=[1])["S"].sel(group="young"), exact)


@every_method
@pytest.mark.parametrize(("value", "what"), [(-1, "negative"), (np.nan, "NaN")])
def test_a_bad_rate_names_the_transition_the_time_and_the_state(method, value, what):
    with pytest.raises(pf.ModelError, match=rf'transition "t0": the rate is {what}.* at time 0, with U = 5'):
        run(decay(5), method, parameters={"k": value})


@every_method
@pytest.mark.parametrize(("rate", "what"), [("7.5 - X", "negative"), ("sqrt(7.5 - X)", "NaN")])
def test_a_rate_that_turns_bad_later_is_caught_there(method, rate, what):
    model = model_of({"X": 0, "Y": 0}, "-> X: 1", f"-> Y: {rate}")
    moment = r"time [\d.]+, with X = 8," if method in RANDOM else r"time 7\.5\d*, with X = 7\.5"
    with pytest.raises(pf.ModelError, match=rf'transition "t1": the rate is {what}.* at {moment}'):
        run(model, method, runs=40, end=50)


def test_a_misspelt_start_lists_the_right_names():
    with pytest.raises(pf.ModelError, match=r'"User"\. Did you mean "Users"\? The choices are "Others", "Users"'):
        pf.simulate(model_of({"Others": 9, "Users": 1}, "Others -> Users: 1"), initial={"User": 5})


@every_method
def test_two_transitions_between_the_same_compartments_keep_their_own_flows(method):
    model = model_of({"S": 100, "U": 0}, "S -> U: S", "S -> U: 3 * S")
    flows = run(model, method, runs=500, end=20, flows=True)["flow"].isel(time=-1)
    assert np.allclose(flows.sum("transition"), 100)
    first = flows.sel(transition="t0")
    assert has_mean(first, 25) if method in RANDOM else first.item() == pytest.approx(25)


@every_random_method
def test_a_constant_flow_stops_when_its_source_is_empty(method):
    result = run(model_of({"X": 301, "Y": 0}, "2 X -> Y: 500"), method, runs=50, end=2)
    assert (result["X"][:, -1] == 1).all()
    assert (result["Y"][:, -1] == 150).all()
