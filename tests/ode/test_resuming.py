"""A solution that goes on from the end of another is the one that was never interrupted."""

import numpy as np
import pytest

from peerflow.jit.xoshiro import key_of
from peerflow.ode.pairs.pair_solutions import solve_pairs
from peerflow.results.datasets import new_output
from peerflow.runtime.batch import new_batch
from peerflow.runtime.event_schedule import places_set_by_events
from peerflow.simulation.ensemble import Work
from peerflow.simulation.job import new_job
from peerflow.simulation.pair_runs import tied_people
from tests.ode.pairs.test_pair_solutions import CASES, couples
from tests.support import model_of

TIMES = np.array([0, 0.1, 0.25, 0.6, 1, 1.23456, 1.5, 2])
EVENTS = {
    "fall": {"at": 0.2, "set": {"beta": "beta / 2"}},
    "drive": {"at": [0, 1, 1.4], "move": {"from": "U", "to": "R", "share": 0.3}},
    "alarm": {"when": "R > 0.1", "set": {"beta": "beta + 1"}},
}


def siu(*transitions, **keys):
    start = {"S": 0.7, "U": 0.3, "R": 0}
    return model_of(start, "S -> U: beta * S * U", "U -> R: U", *transitions, parameters={"beta": 3}, **keys)


def assert_legs_agree(model, method, cut, runs=1, **options):
    job = new_job(model, method, {"end": 2, **options})
    setup, agents = job.setting().spelled_out()
    sets = setup.parameters * np.linspace(1, 2, runs)[:, None, None]
    batch = new_batch([setup], 1, key_of(0), sets)

    def leg(batch, times, starts=None):
        output = new_output(setup.model, times, runs, random=False, flows=True)
        if agents:
            return output, solve_pairs(lambda run: tied_people(agents), batch, output, 1, 1e-10, starts, keep_ends=True)
        job.engine.run(Work(batch, 1, job.options), output)
        return output, None

    whole, _ = leg(batch, TIMES)
    first, ends = leg(batch, TIMES[: cut + 1])
    data = batch.data._replace(
        starts=first.states[:, -1].copy(),
        begins=float(TIMES[cut]),
        heeded=np.ones_like(setup.table.events.primed),
        set_places=places_set_by_events(setup.table),
        set_values=first.values[:, -1].copy(),
    )
    second, _ = leg(batch._replace(data=data), TIMES[cut:], ends)
    close = {"rtol": 1e-7, "atol": 1e-9 * setup.scale}
    np.testing.assert_allclose(second.states, whole.states[:, cut:], **close)
    np.testing.assert_allclose(second.values, whole.values[:, cut:], **close)
    np.testing.assert_allclose(second.flows + first.flows[:, -1:], whole.flows[:, cut:], **close)


@pytest.mark.parametrize("cut", [4, 5])
@pytest.mark.parametrize("method", ["ode", "dp5"])
@pytest.mark.parametrize(
    "model",
    [siu(), siu("R -> S: (1 + sin(4 * t)) * R * (t < 1.3)", events=EVENTS), siu("U -> S: where(U > 0.31, 5, 0)")],
    ids=["plain", "time and events", "sliding"],
)
def test_the_ode_goes_on(model, method, cut):
    assert_legs_agree(model, method, cut)


def test_runs_in_lanes_go_on():
    assert_legs_agree(siu(), "ode", 4, runs=20)


def test_a_stiff_solution_goes_on():
    assert_legs_agree(siu("S -> R: 1e9 * S", "R -> S: 1e9 * R", events=EVENTS), "ode", 4)


@pytest.mark.parametrize(
    ("case", "cut"),
    [
        ("weights and direction", 3),
        ("time and events", 4),
        ("an event across groups", 2),
        ("an event across groups", 3),
        ("an event that kills, and one that refills", 1),
        ("an event that kills, and one that refills", 3),
        ("deaths", 3),
    ],
)
def test_pairs_go_on_even_where_a_later_event_needs_more_states(case, cut):
    model, options = CASES[case]
    assert_legs_agree(model, "pair", cut, runs=2, **{"network": couples(20), **options})
