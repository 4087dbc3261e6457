"""Uniformisation against the matrix exponential, and against a closed form where chances are tiny."""

import numpy as np
import pytest
from scipy import linalg, stats

from peerflow.numerics import uniformisation
from peerflow.numerics.uniformisation import Uniformisation, likely_jumps


@pytest.mark.parametrize("work_at_once", [1e8, 100])
def test_chances_and_rewards_are_those_of_the_matrix_exponential(work_at_once, monkeypatch):
    monkeypatch.setattr(uniformisation, "_WORK_AT_ONCE", work_at_once)
    rng = np.random.default_rng(1)
    rates = rng.random((6, 6)) * (rng.random((6, 6)) < 0.5) * (1 - np.eye(6))
    exits, start = rng.random((2, 6))
    rewards = rng.random((2, 6)) * (np.arange(6) % 2)
    origins, targets = np.nonzero(rates)
    chain = Uniformisation(origins, targets, rates[origins, targets], exits, rewards)
    generator = np.zeros((8, 8))
    generator[:6] = np.hstack([rates - np.diag(rates.sum(axis=1) + exits), rewards.T])
    found = chain.after(start, 3, likely_jumps(3 * chain.pace).stop)
    np.testing.assert_allclose(np.concatenate(found), np.append(start, [0, 0]) @ linalg.expm(3 * generator), rtol=1e-12)


def test_tiny_chances_keep_their_digits():
    counts = np.arange(100)
    births = Uniformisation(counts[:-1], counts[1:], np.ones(99), 1.0 * (counts == 99), np.zeros((0, 100)), slack=2)
    chances, _ = births.after(1.0 * (counts == 0), 0.1, 150)
    np.testing.assert_allclose(chances, stats.poisson.pmf(counts, 0.1), rtol=1e-11)
    assert chances[-1] < 1e-250
