import numpy as np
import pytest
from scipy.optimize import minimize

import peerflow as pf
from tests.support import model_of

BOUNDS = {"u": (0, 0.95), "v": (0, 0.95)}
DRAIN = model_of({"X": 1}, "X -> : u", parameters={"u": 0, "idle": 1}, using=["X"])
PIECES = 20


def direct_costs(controls, a, b):
    """Return the paper's cost for controls of shape (n, 2, PIECES), from its equations and with no adjoint."""

    def slope(state, u, v):
        s, light, heavy, _ = state
        starting = (1 - u) * 0.35 * s * (light + 1.25 * heavy)
        return np.array(
            [
                0.02 - starting - 0.02 * s,
                starting - (0.01 + 0.05 + 0.02 + 0.035 + (1 + v) * 0.1) * light,
                0.01 * light - (0.09 + 0.02 + 0.2 + (1 + v) * 0.35) * heavy,
                light + heavy + a * u**2 + b * v**2,
            ]
        )

    state = np.outer([0.97, 0.02, 0.01, 0], np.ones(len(controls)))
    step = 20 / PIECES / 8
    for held in np.repeat(controls.T, 8, axis=0):
        first = slope(state, *held)
        second = slope(state + step / 2 * first, *held)
        third = slope(state + step / 2 * second, *held)
        state = state + step / 6 * (first + 2 * second + 2 * third + slope(state + step * third, *held))
    return state[3]


@pytest.mark.parametrize(("a", "b", "inside"), [(5e-7, 3e-7, False), (0.1, 0.05, True)])
def test_the_sweeps_agree_with_a_direct_method(a, b, inside):
    def cost_and_gradient(x):  # By complex steps, which lose no digits.
        costs = direct_costs((x + 1e-20j * np.eye(len(x))).reshape(-1, 2, PIECES), a, b)
        return costs[0].real / a, costs.imag / 1e-20 / a

    options = {"ftol": 1e-13, "gtol": 1e-7}
    peer = minimize(
        cost_and_gradient, np.full(2 * PIECES, 0.5), jac=True, bounds=[(0, 0.95)] * 2 * PIECES, options=options
    )
    problem = ("illicit-use", BOUNDS, f"I + Ia + {a} * u^2 + {b} * v^2")
    coarse = pf.control(*problem, end=20, points=PIECES + 1, tolerance=1e-9)
    assert np.append(coarse["u"][:-1], coarse["v"][:-1]) == pytest.approx(peer.x, abs=1e-4)
    assert coarse["cost"] == pytest.approx(a * peer.fun, rel=1e-6)
    assert ((peer.x > 0) & (peer.x < 0.95)).all() == inside
    assert 0.999 * coarse["cost"] < pf.control(*problem, end=20)["cost"] < (1 + 1e-6) * coarse["cost"]


def test_a_linear_quadratic_problem_has_its_closed_form():
    result = pf.control(DRAIN, {"u": (0, 5)}, "X^2 + u^2", end=2, population=10, tolerance=1e-13)
    left = 2 - result["time"].values
    assert result["cost"] == pytest.approx(np.tanh(2), rel=1e-6)
    assert result["u"][:-1].values == pytest.approx(np.sinh(left[:-1] - 0.001) / np.cosh(2), abs=1e-5)
    assert result["X"].values == pytest.approx(10 * np.cosh(left) / np.cosh(2), rel=1e-5)
    assert result["adjoint"].values.ravel() == pytest.approx(2 * np.sinh(left) / np.cosh(2), abs=1e-5)
    assert result["efficacy"].values == pytest.approx(1 - result["X"].values / 10)
    assert (result["baseline_cost"], result["baseline"].min()) == pytest.approx((2, 10))


def test_a_linear_cost_gives_a_switch_and_each_group_has_its_own():
    # Draining at time t saves 2 - t for each unit, so it pays until that falls to the price.
    model = pf.Model(extends=DRAIN, groups={"names": ["x", "y"]}, parameters={"u": [0, 0], "price": [0.5, 1.5]})
    result = pf.control(model, {"u": (0, 0.1)}, "total(X + price * u)", end=2, points=201)
    assert result["u[x]"].values == pytest.approx(0.1 * (result["time"].values < 1.499))
    assert result["u[y]"].values == pytest.approx(0.1 * (result["time"].values < 0.499))


def test_a_short_pulse_and_a_fast_rate_are_followed_between_the_points():
    model = model_of({"X": 0}, "-> X: where(0.501 < t < 0.502, 1000, 0)", "X -> : 200 * u * X", parameters={"u": 1})
    result = pf.control(model, {"u": (1, 2)}, "X", end=1, points=3)
    assert result["cost"] == pytest.approx(1 / 400, rel=1e-4)


EVENTS = {
    "first": {"at": 0, "move": {"from": "S", "to": "U", "share": 0.1}},
    "fall": {"at": 1.3, "set": {"beta": "beta / 2", "reach": 0.6}},
    "drive": {"at": [1.3, 2, 4], "move": {"from": "U", "to": "S", "share": "reach * U"}},
}
PROGRAMME = model_of(
    {"S": 0.9, "U": 0.1},
    "S -> U: (1 - u) * beta * S * U",
    "U -> S: U",
    parameters={"beta": 4, "u": 0, "reach": 0},
    events=EVENTS,
)


def programme_costs(controls, users=0.19):
    """Return the cost for controls of shape (8, n), and the users at the end, by 400 classical Runge-Kutta steps."""
    state = np.array([users + 0 * controls[0], 0 * controls[0]])
    for step in range(400):
        beta = 4 if step < 130 else 2
        u = controls[step // 50]

        def slope(state, beta=beta, u=u):
            return np.array([(1 - u) * beta * (1 - state[0]) * state[0] - state[0], state[0] + beta * u**2 / 4])

        first = slope(state)
        second = slope(state + 0.005 * first)
        third = slope(state + 0.005 * second)
        state = state + (first + 2 * second + 2 * third + slope(state + 0.01 * third)) / 600
        if step + 1 in (130, 200, 400):
            state[0] -= 0.6 * state[0] ** 2
    return state[1], state[0]


def test_events_that_set_parameters_and_move_people_agree_with_a_direct_method():
    result = pf.control(PROGRAMME, {"u": (0, 1)}, "U + beta * u^2 / 4", end=4, points=9, tolerance=1e-12)
    best = result["u"].values[:-1, None]
    costs, users = programme_costs(best + 1e-20j * np.eye(8))  # By complex steps.
    assert (result["cost"], result["U"][-1]) == pytest.approx((costs[0].real, users[0].real), rel=1e-6)
    assert ((best > 0.01) & (best < 0.99)).all()
    assert costs.imag / 1e-20 == pytest.approx(np.zeros(8), abs=1e-5)
    of_others, of_users = result["adjoint"][0].values
    assert of_users - of_others == pytest.approx(programme_costs(best, 0.19 + 1e-20j)[0][0].imag / 1e-20, rel=1e-5)
    plain = pf.simulate(PROGRAMME, end=4, points=9)
    np.testing.assert_allclose(result["baseline"].sel(compartment="U"), plain["U"], rtol=1e-6)


def test_events_with_groups_and_stages_give_the_path_of_simulate():
    events = EVENTS | {"fall": {"at": 1.3, "set": {"beta[y]": 1, "reach": [0.6, 0.2]}}}
    model = pf.Model(extends=PROGRAMME, groups={"names": ["x", "y"]}, stages={"U": 2}, events=events)
    result = pf.control(model, {"u": (0, 1)}, "total(U + u^2)", end=4, points=9, population=50)
    plain = pf.simulate(model, end=4, points=9, population=50)
    np.testing.assert_allclose(result["baseline"].sel(compartment="U"), plain["U"], rtol=1e-6)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "X < 0.5", "set": {"idle": 2}}, "cannot take state-dependent events"),
        ({"at": 0.5, "set": {"u": 2}}, 'an event sets or reads "u"'),
        ({"at": 0.5, "set": {"X": "u * X"}}, 'an event sets or reads "u"'),
        ({"at": 0.5, "set": {"X": "X - 0.9"}}, "with the best controls, this would set X to -0.4 at time 0.5"),
    ],
)
def test_events_that_the_sweeps_cannot_follow_are_refused(event, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.control(pf.Model(extends=DRAIN, events={"own": event}), {"u": (0, 1)}, "X", end=1)


def test_sweeps_that_do_not_converge_say_so():
    with pytest.warns(UserWarning, match="did not converge"):
        result = pf.control(DRAIN, {"u": (0, 0.5)}, "X^2 + 3 * u^2", end=2, most_sweeps=1)
    assert not result["converged"]
    assert "raise most_sweeps" in result.notes


def test_a_jump_that_the_adjoint_cannot_see_is_not_called_optimal():
    with pytest.warns(UserWarning, match="Smooth any jump"):
        assert not pf.control(DRAIN, {"u": (0.5, 3)}, "(X > 0.5) + 0.01 * u^2", end=2)["converged"]


@pytest.mark.parametrize(
    ("controls", "cost", "message"),
    [
        (["u"], "X", "give its lowest and highest value"),
        ({"w": (0, 1)}, "X", 'unknown parameter "w"'),
        ({"idle": (0, 1)}, "X", 'no rate depends on "idle"'),
        ({"u": (0, 1)}, "X + c", 'cost: unknown name "c"'),
        ({"u": (0, 1)}, "flow(t0)", "a running cost is a rate"),
        ({"u": (0, 1)}, "t > u", "sets a time"),
        ({"u": (0, 1)}, "1 / u", "cost is not a finite number"),
        ({"u": (-1, 1)}, "-X", r"rate is negative.*where u = -1"),
    ],
)
def test_faults_are_named(controls, cost, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.control(DRAIN, controls, cost, end=1)
