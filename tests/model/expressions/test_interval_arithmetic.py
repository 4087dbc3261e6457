import numba
import numpy as np

from peerflow.jit.rates import compiled
from peerflow.model.model import table_of
from peerflow.model.setup import set_up
from peerflow.runtime.switch_times import look, new_probe
from tests.support import model_of

TEXTS = [
    *("sin(3 * t) * cos(t - 1)", "(t - 1)^2 - (t - 2)^3", "1 / (t - 0.5) + (t + 2)^-t", "abs(t) - exp(-t) * X"),
    *("where(t < 1 or not t > 2, -t, min(t, 2.5))", "(floor(t) == 1) + 2 * (ceil(t) != 1 and t >= 0.5)"),
    *("held - line * t", "total(line) + sqrt(t + 1) * log(t + 2)"),
]


@numba.njit
def call(probe, state, first, last):
    look(probe, state, first, last)


def test_bounds_hold_every_value_and_close_in_on_it():
    table = {"times": [0, 1, 2.5], "values": [[1, 2], 5, [-1, 0]]}
    parameters = {"held": table, "line": table | {"between": "linear"}}
    model = model_of(
        {"X": 2}, *(f"-> X: {text}" for text in TEXTS), groups={"names": ["a", "b"]}, parameters=parameters
    )
    setup = set_up(model)
    program = table_of(model).flows
    random = np.random.default_rng(1)
    widths = []
    probe = new_probe(program, setup, compiled(program, setup))
    for first, length in zip(random.uniform(-0.9, 3, 600), [0.5, 1e-4] * 300, strict=True):
        times = np.linspace(first, first + length, 30)[:, None]
        values = setup.table.evaluate(program, np.full((30, 1, 2), 2.0), [], time=times)
        call(probe, setup.start.ravel(), first, first + length)
        high, low = probe.out.reshape(2, -1, 2)
        assert not (values > high + 1e-12).any()
        assert not (values < low - 1e-12).any()
        widths.append(high - low)
    assert np.median(widths[1::2], axis=0).max() < 2e-3
