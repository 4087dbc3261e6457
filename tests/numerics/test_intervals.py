"""Confidence intervals, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from peerflow.numerics.intervals import from_sums, mean_with_limits, share_interval


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_the_limits_of_a_probability_are_clopper_and_pearsons(hits):
    assert np.array(share_interval(hits, 20)) == pytest.approx(stats.binomtest(hits, 20).proportion_ci(method="exact"))


def test_the_limits_of_a_mean_are_students():
    samples = np.array([1.0, 4, 2, 8, 5])
    exact = [4, *stats.ttest_1samp(samples, 0).confidence_interval()]
    assert mean_with_limits(samples) == pytest.approx(exact)
    assert from_sums(samples.sum(), (samples**2).sum(), len(samples)) == pytest.approx(exact)
