"""Random runs tend to the ODE, with an error that falls as N^-1/2 (Kurtz 1970)."""

import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, horizon, reference, right_and_wrong, room_for_chance, under_test
from tests.support import RANDOM, states_of

POPULATIONS = [1_700, 17_000, 170_000]  # Every model's start is then whole people.
RUNS = [200, 60, 30]


@every_model
@right_and_wrong
@pytest.mark.parametrize("method", RANDOM)
def test_runs_close_in_on_the_dp5_path(model, method, right):
    times = np.linspace(0, horizon(model), 11)[1:]
    path, tested = reference(model, times), under_test(model, right)
    errors = []
    for people, runs in zip(POPULATIONS, RUNS, strict=True):
        gaps = (
            states_of(pf.simulate(tested, method, population=people, times=times, runs=runs, seed=1), model) / people
            - path
        )
        errors.append(np.sqrt(np.mean(gaps**2)))
    slope = np.polyfit(np.log(POPULATIONS), np.log(errors), 1)[0]
    on_the_path = (abs(gaps.mean(axis=0)) <= room_for_chance(gaps, people)).all()  # In the largest population.
    assert (abs(slope + 0.5) <= 0.1 and on_the_path) == right, (slope, on_the_path)
