import numpy as np
import pytest

from peerflow.model.expressions.program import Program, Step
from peerflow.model.expressions.sine_series import with_sine_series


@pytest.mark.parametrize("kind", ["sin", "cos"])
def test_the_series_is_as_good_as_the_library(kind):
    program = with_sine_series(Program((Step("time"), Step(kind, (0,))), (1,), 1))
    assert not program.reads(kind)

    def series(angles):
        return program.evaluate(np.zeros((len(angles), 1, 1)), [], np.eye(1), time=angles[:, None]).ravel()

    angles = np.concatenate([np.linspace(-20, 20, 9_001), np.pi / 2 * np.arange(99), np.geomspace(1e-300, 1e8, 999)])
    np.testing.assert_allclose(series(angles), getattr(np, kind)(angles), rtol=1e-15, atol=1e-23)
    assert abs(series(np.geomspace(1e8, 1e15, 99))).max() <= 1
    assert np.isnan(series(np.array([np.inf, np.nan]))).all()
