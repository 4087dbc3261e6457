"""Very small counts, and very long times."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import peerflow as pf
from tests.support import model_of, sis


def waves(forget, *more):
    compartments = {"S": 0.999, "U": 0.001, "R": 0, "A": 1, "B": 0}
    return model_of(compartments, "S -> U: 3 * S * U", "U -> R: U", "R -> S: k * R", *more, parameters={"k": forget})


def users_by_their_logarithm(forget, times):
    def slope(_, state):
        s = state[0]
        u = np.exp(state[1])
        return -3 * s * u + forget * (1 - s - u), 3 * s - 1

    solved = solve_ivp(
        slope, (0, times[-1]), [0.999, np.log(0.001)], "DOP853", times, rtol=1e-13, atol=1e-13, max_step=1
    )
    return np.exp(solved.y[1])


@pytest.mark.parametrize("more", [(), ("A -> B: 1e8 * A", "B -> A: 1e8 * B")], ids=["plain", "stiff"])
def test_use_keeps_its_digits_through_a_deep_trough(more):
    result = pf.simulate(waves(0.001, *more), end=900, points=1801)
    exact = users_by_their_logarithm(0.001, result["time"].values)
    assert exact.min() < 1e-50
    assert exact[1000:].max() > 0.01
    assert np.allclose(result["U"], exact, rtol=3e-6, atol=0)


def test_so_it_does_in_a_sweep():
    result = pf.sweep(waves(1), {"k": np.linspace(0.001, 0.002, 16)}, end=900, threads=1)
    for forget in (0.001, 0.002):
        exact = users_by_their_logarithm(forget, result["time"].values)
        assert np.allclose(result["U"].sel(k=forget), exact, rtol=3e-6, atol=0)


@pytest.mark.parametrize("start", [1e-12, 1e-100])
def test_growth_from_a_tiny_start(start):
    end = np.log(1 / start)
    result = pf.simulate(sis(), initial={"S": 1 - start, "U": start}, end=end)
    assert result["U"][-1] == pytest.approx(0.5 / (1 + (0.5 / start - 1) * np.exp(-end)), rel=1e-6)


def test_growth_from_a_trickle_that_begins_at_rest():
    model = model_of({"U": 0}, "-> U: 1e-30 * (t > 1000) + U")
    assert pf.simulate(model, end=1070)["U"][-1] == pytest.approx(1e-30 * np.exp(70), rel=1e-6)


def test_use_returns_after_a_long_programme():
    result = pf.simulate(sis(), parameters={"beta": {"times": [0, 10, 50], "values": [2, 0, 2]}}, end=90)
    assert result["U"][-1] == pytest.approx(0.2499773021, rel=1e-6)  # Three logistic pieces.


def test_a_trough_too_deep_to_hold_is_told():
    with pytest.warns(UserWarning, match="U falls below 1e-280.*return may be missing"):
        pf.simulate(sis(), parameters={"beta": {"times": [0, 1000], "values": [0, 2]}}, end=3000)


def test_use_that_dies_out_for_good_needs_no_warning():
    result = pf.simulate(sis(), parameters={"beta": 0.5}, end=1e9)
    assert result["U"].values.tolist() == [0.1] + [0] * 100


@pytest.mark.parametrize("end", [1e8, 1e15])
def test_a_settled_model_takes_long_steps(end):
    """Short ones would never finish."""
    result = pf.simulate("suar-shares", end=end, flows=True).isel(time=-1)
    rest = pf.equilibria("suar-shares").isel(equilibrium=-1)
    assert [result[name] for name in "SUAR"] == pytest.approx([rest[name].item() for name in "SUAR"], rel=1e-8)
    inflow = 3 * rest["S"] * (rest["U"] + rest["A"])
    assert result["flow"].sel(transition="start") / end == pytest.approx(inflow.item(), rel=1e-7)


def test_a_stiff_solver_seeds_no_empty_compartment():
    model = model_of({"S": 0.3, "V": 0.7, "U": 0}, "S -> U: 50 * S * U", "S -> V: 1e6 * S", "V -> S: 1e6 * V")
    assert not pf.simulate(model, end=1000)["U"].any()


def test_robertsons_problem():
    """The values are those of the test set for IVP solvers (Mazzia and Magherini 2008)."""
    model = model_of({"A": 1, "B": 0, "C": 0}, "A -> B: 0.04 * A", "B -> C: 3e7 * B^2", "B -> A: 1e4 * B * C")
    result = pf.simulate(model, end=1e11).isel(time=-1)
    right = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
    assert [result[name].item() for name in "ABC"] == pytest.approx(right, rel=1e-7, abs=0)
