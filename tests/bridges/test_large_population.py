"""Random runs tend to the ODE, with an error that falls as N^-1/2 (Kurtz 1970)."""

import numpy as np
import pytest

import peerflow as pf
from tests.bridges.catalog import every_model, horizon, reference, room_for_chance, wrong
from tests.support import RANDOM, refuse_nan, states_of

POPULATIONS = [1_700, 17_000, 170_000]  # Every model's start is then whole people.
RUNS = [200, 60, 30]


def closes_in(ensembles, path):
    refuse_nan(path, *ensembles)
    gaps = [shares - path for shares in ensembles]
    slope = np.polyfit(np.log(POPULATIONS), [np.log(np.mean(each**2)) / 2 for each in gaps], 1)[0]
    on_the_path = (abs(gaps[-1].mean(axis=0)) <= room_for_chance(gaps[-1], POPULATIONS[-1])).all()
    return abs(slope + 0.5) <= 0.1 and on_the_path


@every_model
@pytest.mark.parametrize("method", RANDOM)
def test_runs_close_in_on_the_dp5_path(model, method):
    times = np.linspace(0, horizon(model), 11)[1:]
    ensembles = [
        states_of(pf.simulate(model, method, population=people, times=times, runs=runs, seed=1), model) / people
        for people, runs in zip(POPULATIONS, RUNS, strict=True)
    ]
    assert closes_in(ensembles, reference(model, times))
    assert not closes_in(ensembles, reference(wrong(model), times))
