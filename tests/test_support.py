"""A check that is meant to fail must not do so because of a NaN."""

import numpy as np
import pytest
import xarray

from tests.support import are_alike, has_distribution, has_mean, has_variance, is_near

WITH_NAN = np.array([1.0, 2, np.nan])


@pytest.mark.parametrize(
    "check",
    [
        lambda: has_mean(WITH_NAN, 1),
        lambda: has_mean([1, 2], np.nan),
        lambda: has_variance(WITH_NAN, 1),
        lambda: has_distribution([50, 50, 50], WITH_NAN),
        lambda: are_alike(WITH_NAN, WITH_NAN),
        lambda: is_near(xarray.Dataset({"x": 1.0, "x_lower": 0.0, "x_upper": np.nan}), "x", 1),
    ],
)
def test_a_statistical_check_refuses_nan(check):
    with pytest.raises(AssertionError, match="NaN"):
        check()
