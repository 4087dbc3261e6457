import numpy as np
import pytest

import peerflow as pf
from tests.support import model_of, sis


@pytest.mark.parametrize(("method", "cause"), [("ode", "grows without bound"), ("dp5", "too long")])
def test_a_solution_that_blows_up_is_an_error_at_that_time(method, cause):
    with pytest.raises(pf.ModelError, match=cause) as caught:
        pf.simulate(model_of({"X": 1}, "-> X: X^2"), method, end=2)
    assert caught.match(r"at time (1|0\.99\d*|1\.000\d*),")


def test_a_step_that_is_too_long_is_refused():
    with pytest.raises(pf.ModelError, match=r'step=1 is too long .* or the method "ode"'):
        pf.simulate(sis(), "dp5", step=1, parameters={"beta": 200})


def test_a_step_that_would_never_finish_is_refused():
    with pytest.raises(pf.ModelError, match="Use a longer one"):
        pf.simulate(sis(), "dp5", step=1e-12)


@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_a_flow_that_overdraws_is_followed_with_a_warning(method):
    with pytest.warns(UserWarning, match="X is negative .* at time 2"):
        result = pf.simulate(model_of({"X": 1}, "X -> : 1"), method, times=[1, 2])
    assert result["X"][-1] == pytest.approx(-1)
    assert "X is negative" in result.attrs["notes"]


@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_a_compartment_may_run_dry_under_a_square_root(method):
    result = pf.simulate(model_of({"X": 1}, "X -> : sqrt(X)"), method, end=4)
    assert np.allclose(result["X"], np.maximum(1 - result["time"] / 2, 0) ** 2, atol=1e-6)


def test_a_rate_that_switches_is_followed_through_the_switch():
    result = pf.simulate(model_of({"X": 0}, "-> X: where(X < 1, 1, 3)"), times=[0.5, 2])
    assert np.allclose(result["X"], [0.5, 4], rtol=1e-7)


def test_a_rate_that_pushes_back_from_both_sides_holds_the_solution_there():
    result = pf.simulate(model_of({"X": 0}, "-> X: 1", "X -> : where(X > 1, 3, 0)"), end=10)
    assert np.allclose(result["X"], np.minimum(result["time"], 1), rtol=1e-12)
