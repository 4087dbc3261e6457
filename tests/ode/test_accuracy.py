from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import peerflow as pf
from peerflow.numerics.runge_kutta import inverse_fifth_root
from peerflow.ode.adaptive_step import Solver
from tests.support import model_of, refuse_nan, sis, slowed, states_of

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "trajectories.csv", keep_default_na=False)


def logistic(times):
    """The users in `sis`."""
    return 0.5 / (1 + 4 * np.exp(-np.asarray(times)))


def matches_reference(name, model, method):
    rows = REFERENCE[REFERENCE["model"] == name]
    result = pf.simulate(model, method, times=np.unique(rows["time"]))
    found = [
        result[row.compartment].sel(time=row.time, **({"group": row.group} if row.group else {})).item()
        for row in rows.itertuples()
    ]
    refuse_nan(found, rows["value"])
    return np.allclose(found, rows["value"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", REFERENCE["model"].unique())
@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_the_catalog_matches_the_reference(name, method):
    assert matches_reference(name, name, method)
    assert not matches_reference(name, slowed(pf.load(name)), method)


def test_dp5_is_of_order_5():
    # A rotation, whose exact path is a circle about (2, 2).
    model = model_of({"X": 3, "Y": 2}, "X -> : Y", "-> X: 2", "-> Y: X", "Y -> : 2")
    steps = np.array([0.2, 0.1, 0.05, 0.025])
    ends = [states_of(pf.simulate(model, "dp5", times=[4], step=step), model)[0] for step in steps]
    errors = np.linalg.norm(np.array(ends) - [2 + np.cos(4), 2 + np.sin(4)], axis=1)
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(5, abs=0.05)


def test_dp5_takes_the_steps_of_scipys_dormand_prince():
    held = {"first_step": 0.5, "max_step": 0.5, "rtol": 1, "atol": 1}
    peer = solve_ivp(lambda _, u: 2 * (1 - u) * u - u, (0, 5), [0.1], method="RK45", **held)
    ours = pf.simulate(sis(), "dp5", times=peer.t, step=0.5)["U"]
    assert np.allclose(ours, peer.y[0], rtol=1e-13, atol=0)
    assert not np.allclose(ours, logistic(peer.t), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("method", "options"), [("dp5", {"step": 0.07}), ("ode", {})])
def test_output_times_between_steps_are_accurate_and_leave_the_path_alone(method, options):
    times = np.append(np.sort(np.random.default_rng(1).uniform(0, 7, 50)), 7)
    users = pf.simulate(sis(), method, times=times, **options)["U"]
    assert np.allclose(users, logistic(times), rtol=1e-8, atol=0)
    assert users[-1] == pf.simulate(sis(), method, times=[7], **options)["U"][-1]


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_a_tolerance_buys_what_it_does_in_scipy(rtol):
    times = np.linspace(0, 10, 101)
    tolerances = {"rtol": rtol, "atol": rtol / 100}
    peer = solve_ivp(
        lambda _, y: [y[1] - 2 * y.prod(), 2 * y.prod() - y[1]], (0, 10), [0.9, 0.1], t_eval=times, **tolerances
    )
    ours = pf.simulate(sis(), times=times, **tolerances)["U"].values
    assert 1 / 3 < abs(ours - logistic(times)).max() / abs(peer.y[1] - logistic(times)).max() < 3


@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_population_only_changes_the_units(method):
    shares, people = (pf.simulate(sis(), method, end=5, flows=True, population=each) for each in (None, 250))
    assert np.allclose(people["U"], 250 * logistic(people["time"]))
    assert np.allclose(people["flow"], 250 * shares["flow"])


@pytest.fixture
def handovers(monkeypatch):
    """A list that grows whenever the implicit method is made ready."""
    calls = []
    monkeypatch.setattr(Solver, "_with_radau", lambda solver, real=Solver._with_radau: calls.append(1) or real(solver))
    return calls


def test_a_stiff_model_goes_on_implicitly(handovers):
    # Robertson's (1966) problem, against SciPy on equations written out by hand.
    def slope(_, y):
        slow = 0.04 * y[0]
        middling = 1e4 * y[1] * y[2]
        fast = 3e7 * y[1] ** 2
        return [middling - slow, slow - middling - fast, fast]

    model = model_of({"A": 1, "B": 0, "C": 0}, "A -> B: 0.04 * A", "B -> A: 1e4 * B * C", "B -> C: 3e7 * B^2")
    times = np.logspace(-4, 7, 23)
    peer = solve_ivp(slope, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-18)
    result = pf.simulate(model, times=times, flows=True, atol=1e-18)  # B falls to 1e-9.
    assert len(handovers) == 1
    assert np.allclose(states_of(result, model), peer.y.T, rtol=1e-6, atol=0)
    assert np.allclose(result["flow"].sel(transition="t2"), result["C"])


def test_the_catalog_needs_no_implicit_steps(handovers):
    for name in pf.models():
        pf.simulate(name, end=12 if name == "heroin-trend" else 100)
    assert not handovers


def test_the_root_that_sets_a_step_has_four_digits():
    errors = np.geomspace(1e-10, 1e10, 2001)
    root = numba.njit(lambda x: inverse_fifth_root(x))  # Only compiled code can call it.
    assert np.allclose([root(each) for each in errors], errors**-0.2, rtol=1e-4, atol=0)
