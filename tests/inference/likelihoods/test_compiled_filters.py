"""A filter that is compiled whole gives what its steps do, with the same particles."""

import numpy as np
import pytest

import peerflow as pf
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.filtering import GAVE_UP
from peerflow.inference.likelihoods.log_likelihood import new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model.parameters.free_values import read_free_values

pytestmark = pytest.mark.slow

SIS = pf.Model(
    compartments={"S": 16, "U": 4},
    parameters={"beta": 1.5, "p": 0.5},
    transitions={"start": "S -> U: beta * S * U / 20", "stop": "U -> S: U"},
)
STOCK = {"time": [0, 1, 2, 2, 4], "y": [2, 3, 2, 4, 1]}, {"y": "binomial(U, p)"}
PERIODS = {"time": [0.5, 1, 3], "t_end": [1.5, 2, 3.5], "y": [4, 6, 3]}, {"y": "poisson(p * (U + inflow(U)))"}
HALVED = {"events": {"help": {"when": "U > 6", "set": {"beta": "beta / 2", "p": 0.6}}}}
WAVY = {"transitions": {"stop": "U -> S: (1 + sin(t) / 2) * U"}}


def likelihood_of(model, data, observe, method):
    problem = new_problem(model, DataSource(data), method, observe, {"seed": 1})
    free_values = read_free_values(problem.setting.setup, "free", ["beta", "U"], (0.5, 2), starts=True)
    return new_log_likelihood(problem, free_values, method, np.array([1.5, 4]))[0]


@pytest.mark.parametrize(
    ("method", "keys", "case"),
    [
        ("ssa", {}, STOCK),
        ("ssa", {"stages": {"U": 2}}, PERIODS),
        ("ssa", HALVED, STOCK),
        ("ssa", WAVY, PERIODS),
        ("exact", {}, STOCK),
        ("exact", {}, ({"time": [0.3, 0.6], "y": [1, 2]}, {"y": "binomial(flow(stop), p)"})),
    ],
)
def test_the_total_is_that_of_the_steps(method, keys, case):
    likelihood = likelihood_of(pf.Model(extends=SIS, **keys), *case, method)
    for seed, values in enumerate(np.array([[1.5, 4], [2.5, 6], [1.2, 3]])):
        with likelihood.steps(values, 100, seed) as steps:
            logs = [step.log_likelihood for step in steps]
        with likelihood._borrowed(100) as own:
            assert own.total(likelihood.setting_at(values), seed) == pytest.approx((sum(logs), len(logs)), abs=1e-10)


@pytest.mark.parametrize("method", ["ssa", "exact"])
def test_a_miss_and_a_fault_are_told_and_leave_the_filter_sound(method):
    model = pf.Model(extends=SIS, transitions={"stop": "U -> S: (3 - beta) * U"})
    likelihood = likelihood_of(model, *STOCK, method)
    sound = likelihood.evaluate(np.array([1.5, 4]), 100, 1)
    assert likelihood.evaluate(np.array([1.5, 1]), 100, 1).missed == '"y" = 2 at 0'
    with likelihood._borrowed(100) as own:
        assert own.total(likelihood.setting_at(np.array([4.0, 4])), 1)[1] == GAVE_UP
    assert "is negative" in likelihood.evaluate(np.array([4.0, 4]), 100, 1).fault
    assert likelihood.evaluate(np.array([1.5, 4]), 100, 1) == sound
