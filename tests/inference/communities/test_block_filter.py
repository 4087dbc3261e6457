"""The block particle filter, against the master equation."""

import numpy as np
import pytest

import peerflow as pf

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")


def ring(count, mixing, people=6):
    turn = np.roll(np.eye(count), 1, axis=0)
    matrix = (1 - mixing) * np.eye(count) + mixing * (turn + turn.T) / 2
    return pf.Model(
        groups={"town": {"names": list(range(count)), "contact_matrix": matrix}},
        compartments={"S": people * 2 // 3, "U": people // 3},
        parameters={"beta": 2},
        transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U"},
    )


def table(values):
    towns, times = np.indices(np.shape(values)).reshape(2, -1)
    return {"town": towns, "time": times + 1, "y": np.ravel(values)}


@pytest.mark.slow
def test_it_is_unbiased_without_coupling():
    case = {"data": table([[1, 3, 2], [0, 1, 4], [2, 2, 0]]), "observe": {"y": "poisson(0.5 * flow(stop) + 0.1 * U)"}}
    right = pf.likelihood(ring(3, 0), method="exact", **case)
    found = pf.likelihood(ring(3, 0), method="block", particles=4_000, runs=20, seed=1, **case)
    assert abs(found["log_likelihood"] - right["log_likelihood"]) < 4 * found["standard_error"] < 0.1
    assert (abs(found["filtered"] - right["filtered"]) < 4 * 3 / np.sqrt(20 * 400)).all()


@pytest.mark.slow
def test_with_coupling_it_is_far_nearer_than_ignoring_that():
    case = {"data": table([[4, 4, 3], [0, 1, 3], [1, 0, 2]]), "observe": {"y": "binomial(U, 0.8)"}}
    right, apart = (pf.likelihood(ring(3, own), method="exact", **case)["log_likelihood"] for own in (0.2, 0))
    found = pf.likelihood(ring(3, 0.2), method="block", particles=4_000, seed=1, **case)
    assert abs(found["log_likelihood"] - right) < abs(apart - right) / 4
    assert "is an approximation" in found.attrs["notes"]


@pytest.mark.slow
def test_auto_takes_it_for_many_small_coupled_towns():
    data = table(np.random.default_rng(1).integers(6, 12, (8, 2)))
    case = {"observe": {"y": "binomial(U, 0.8)"}, "seed": 1}
    assert pf.likelihood(ring(8, 0.1, 24), data, runs=2, **case).attrs["method"] == "block"
    found = pf.posterior(ring(8, 0.1, 24), data, {"beta": "uniform(1, 3)"}, chains=1, samples=20, particles=200, **case)
    assert "is an approximation" in found.attrs["notes"]
    seen = np.reshape(data["y"], (8, 2)).T
    assert (found["smoothed_lower"].sel(compartment="U") >= seen).all()
    assert (pf.forecast(found, times=[2, 3], runs=20, seed=1)["U"].sel(time=2) >= seen[1]).all()


def test_an_observation_of_several_towns_leaves_one_block():
    found = pf.likelihood(ring(3, 0.1), {"time": [1], "y": [3]}, "block", observe={"y": "poisson(total(U))"}, runs=2)
    assert "there is one block" in found.attrs["notes"]
