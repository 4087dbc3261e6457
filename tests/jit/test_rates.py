"""Compiled rates against Python's own arithmetic."""

import math

import numba
import numpy as np
import pytest

import peerflow as pf
from peerflow.jit.codegen import code_of
from peerflow.jit.rates import compiled, evaluate
from peerflow.model.model import table_of
from peerflow.model.setup import set_up
from tests.support import model_of

MATRIX = np.array([[1, 2, 0], [0.5, 1, 3], [0, 4, 2]])
K = np.array([0.5, 2, 3])
EXPECTED = {
    "x + y * 2 - k / 4": lambda x, y: x + y * 2 - K / 4,
    "-x^2 + 2^-y + x^y + x**3": lambda x, y: -(x**2) + 2**-y + x**y + x**3,
    "exp(-x) + log(1 + y) * sqrt(x)": lambda x, y: np.exp(-x) + np.log(1 + y) * np.sqrt(x),
    "sin(x) * cos(y) + abs(x - y)": lambda x, y: np.sin(x) * np.cos(y) + abs(x - y),
    "floor(x) + 10 * ceil(-y)": lambda x, y: np.floor(x) + 10 * np.ceil(-y),
    "min(x, y, k) + 10 * max(x, y)": lambda x, y: np.minimum(np.minimum(x, y), K) + 10 * np.maximum(x, y),
    "(x < y) + 2 * (x <= y) + 4 * (x == y)": lambda x, y: (x < y) + 2 * (x <= y) + 4 * (x == y),
    "(x > y) + 2 * (x >= y) + 4 * (x != y)": lambda x, y: (x > y) + 2 * (x >= y) + 4 * (x != y),
    "x > 1 and y > 1 or not x": lambda x, y: (x > 1) & (y > 1) | (x == 0),
    "where(y, x / y, 7)": lambda x, y: np.divide(x, y, out=np.full_like(x, 7), where=y != 0),
    "max(log(-1 - x), 1)": lambda x, y: x * math.nan,
    "total(k * x) + y[b] + x[next]": lambda x, y: (K * x).sum() + y[1] + np.append(x[1:], 0),
    "contacts(x + k * y)": lambda x, y: MATRIX @ (x + K * y),
}


@numba.njit
def call(rates, state, out):
    evaluate(rates, state, out)


@pytest.mark.parametrize("lanes", [1, 8])
def test_every_operation_compiled_and_in_numpy(lanes):
    groups = {"names": ["a", "b", "c"], "influence": MATRIX}
    model = model_of({"x": 1, "y": 1}, *(f"-> x: {text}" for text in EXPECTED), groups=groups, parameters={"k": K})
    setup = set_up(model, population=12)
    program = table_of(model).flows
    rates = compiled(program, setup, lanes)
    out = np.zeros((len(EXPECTED), 3, lanes))
    for people in np.random.default_rng(1).integers(0, 7, (20, 2, 3, lanes)).astype(float):
        call(rates, people.ravel(), out.ravel())
        for lane in range(lanes):
            expected = [rate(*people[..., lane] / 2) for rate in EXPECTED.values()]
            np.testing.assert_allclose(out[..., lane], expected, rtol=1e-13, atol=1e-14)
            in_numpy = program.evaluate(people[..., lane], setup.parameters, setup.table.coupling, setup.scale)
            np.testing.assert_allclose(in_numpy, expected, rtol=1e-13, atol=1e-14)


def test_three_people_in_ten_are_not_above_three_tenths():
    model = model_of({"S": 0.7, "U": 0.3}, "S -> U: where(U > 0.3, 100, 0)")
    assert (pf.simulate(model, "ssa", population=10, seed=1)["U"] == 3).all()


def test_no_word_of_the_users_reaches_the_source():
    model = model_of({"quit": 1}, "quit -> : __import__ * quit", parameters={"__import__": 1}, name="'''")
    source = code_of(table_of(model).propensities, 1)
    assert not any(word in source for word in ("quit", "__import__", "'''"))
