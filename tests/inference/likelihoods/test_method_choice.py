"""What "auto" takes for a search or a sampler, in a community that is too large for "exact"."""

import numpy as np
import pytest

import peerflow as pf
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem

pytestmark = pytest.mark.slow


def likelihood_for(users, seen, times=30, text="poisson({} * U)", method="auto"):
    """About 1,600 of 5,000 people come to use, and about `seen` of those are observed."""
    model = pf.Model(
        compartments={"S": 5000 - users, "U": users},
        transitions={"start": "S -> U: 1.5 * S * U / 5000", "stop": "U -> S: U"},
    )
    share = seen / 1600
    when = np.arange(1, times + 1) / 2
    data = {"time": when, "y": np.rint(share * pf.simulate(model, "ode", times=when)["U"].values)}
    problem = new_problem(model, DataSource(data), method, {"y": text.format(share)}, {"seed": 1})
    return new_log_likelihood(problem, [], method, np.zeros(0))[0]


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ({"users": 1000, "seen": 10}, "linear-noise"),
        ({"users": 1000, "seen": 10, "times": 2}, "ssa"),  # Particles are cheap.
        ({"users": 1000, "seen": 2}, "ssa"),
        ({"users": 3, "seen": 100}, "ssa"),
        ({"users": 1000, "seen": 100, "text": "negative_binomial({} * U, 3)"}, "ssa"),
    ],
)
def test_linear_noise_is_taken_where_it_is_good_enough_and_particles_are_dear(case, method):
    assert likelihood_for(**case).method.name == method


def test_estimates_get_a_note_where_counts_are_moderate_and_a_warning_where_they_are_small():
    notes, cautions = likelihood_for(1000, 10, method="linear-noise").on_approximation(np.zeros(0))
    assert "large enough for its estimates" in notes[0]
    assert not cautions
    notes, cautions = likelihood_for(1000, 2, method="linear-noise").on_approximation(np.zeros(0))
    assert "A count is as low as" in cautions[0]
    assert not notes
