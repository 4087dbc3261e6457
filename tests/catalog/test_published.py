"""The catalog against its authors' own output. `tests/ode` has it against independent solutions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import peerflow as pf
from tests.support import states_of

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize(("name", "file"), [("relapse", "extended"), ("relapse-simplified", "simplified")])
def test_relapse_gives_the_output_of_the_authors_scripts(name, file):
    theirs = pd.read_csv(REFERENCE / f"relapse-{file}-authors.csv", index_col="Time")
    ours = pf.simulate(name, "dp5", step=0.1, times=theirs.index, parameters={"p": 0.04})
    assert np.allclose(ours.to_dataframe(), theirs, rtol=1e-11, atol=0)


@pytest.mark.parametrize("name", [name for name in pf.models() if name.startswith(("relapse", "substance"))])
def test_a_model_that_loses_or_invents_people_says_so(name):
    model = pf.load(name)
    recruited = 10 * (model.parameters["p"] + model.parameters.get("q", 0))
    first, last = states_of(pf.simulate(model, times=[0, 10]), model).sum(axis=1)
    assert (abs(last - first - recruited) > 1e-6) == model.description.endswith("Does not conserve people.")


@pytest.mark.slow
def test_heroin_trend_follows_the_papers_equations():
    model = pf.load("heroin-trend")
    p = type("Values", (), dict(model.parameters))

    def slope(t, state):
        s, pills, a, h, r = state
        alpha = p.b + p.m * min(t, 3.25) + p.c * max(t - 3.25, 0)
        mu_a = p.e + p.d * t
        relapse = p.sigma * r / (a + h + p.omega)
        others = [
            alpha * s - (p.epsilon + p.gamma + p.theta_2 * h + p.mu) * pills,
            (p.gamma + p.beta_P * s) * pills + (relapse + p.beta_A * s - p.zeta - p.theta_3 * h - p.mu - mu_a) * a,
            (p.theta_1 * s + p.theta_2 * pills + p.theta_3 * a + relapse - p.nu - p.mu - p.mu_H) * h,
            p.zeta * a + p.nu * h - relapse * (a + h) - p.mu * r,
        ]
        return [-sum(others), *others]

    times = [1, 3.25, 6]
    peer = solve_ivp(slope, (0, 6), list(model.compartments.values()), "DOP853", times, rtol=1e-12, atol=1e-15)
    for method in ("ode", "dp5"):
        assert np.allclose(states_of(pf.simulate(model, method, times=times), model), peer.y.T, rtol=1e-8, atol=0)


@pytest.mark.parametrize("method", ["ode", "dp5"])
def test_heroin_trend_stops_where_alpha_turns_negative(method):
    with pytest.raises(pf.ModelError, match=r'"prescribe".* at time 12\.59.* alpha has turned negative'):
        pf.simulate("heroin-trend", method, end=20)


@pytest.mark.parametrize("name", ["relapse", "substance-use", "illicit-use", "heroin"])
@pytest.mark.parametrize("method", ["ssa", "tau", "abm"])
@pytest.mark.filterwarnings("ignore:rounding to whole people")
def test_the_published_start_runs_by_every_random_method(name, method):
    model = pf.load(name)
    runs = pf.simulate(model, method, population=2000, times=[2], runs=20, seed=1)
    assert states_of(runs, model).mean(axis=0) / 2000 == pytest.approx(
        states_of(pf.simulate(model, times=[2]), model) / model.size, abs=0.02
    )
