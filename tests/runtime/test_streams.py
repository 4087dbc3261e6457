import numba
import numpy as np
import pytest
from scipy import stats

from peerflow.jit.xoshiro import key_of, logarithm, two_uniforms, uniform
from peerflow.runtime.poisson import normal_quantile, poisson_quantile
from peerflow.runtime.streams import start_stream
from tests.support import has_distribution


@numba.njit
def uniforms(stream, count):
    return np.array([uniform(stream) for _ in range(count)])


@numba.njit
def pairs(stream, count):
    found = np.empty((count, 2))
    for pair in found:
        pair[0], pair[1] = two_uniforms(stream)
    return found


@numba.njit
def logarithms(numbers):
    return np.array([logarithm(number) for number in numbers])


@numba.njit
def quantiles(shares, mean):
    return np.array([poisson_quantile(share, float(mean)) for share in shares])


@numba.njit
def poissons(key, mean, count):
    stream = np.zeros(4, np.uint64)
    start_stream(stream, key, 0)
    return np.array([poisson_quantile(uniform(stream), mean) for _ in range(count)])


def test_the_generator_is_xoshiro256_plus_plus():
    # The outputs of Blackman and Vigna's reference code from the state 1, 2, 3, 4. A float keeps their top 52 bits.
    outputs = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205, 9973669472204895162]
    expected = [((output >> 12) + 0.5) / 2**52 for output in outputs]
    assert uniforms(np.arange(1, 5, dtype=np.uint64), 6).tolist() == expected


def test_two_uniforms_are_the_halves_of_one_output_and_each_keeps_all_its_bits():
    outputs = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205, 9973669472204895162]
    both = [(output, (output % 2**32 << 32) + (output >> 32)) for output in outputs]
    expected = [[((bits >> 12) + 0.5) / 2**52 for bits in pair] for pair in both]
    assert pairs(np.arange(1, 5, dtype=np.uint64), 6).tolist() == expected
    first, second = (32 * pairs(key_of(1), 10**6)).astype(int).T
    assert has_distribution(np.bincount(32 * first + second), np.ones(32 * 32))


def test_the_logarithm_is_right_to_rounding():
    chance = np.random.default_rng(1)
    numbers = np.concatenate([chance.random(10**5), 2.0 ** -chance.uniform(0, 53, 10**5), [2.0**-53, 1 - 2.0**-53]])
    assert np.allclose(logarithms(numbers), np.log(numbers), rtol=1e-15, atol=0)


def test_the_normal_quantile_has_eight_digits():
    shares = np.concatenate([np.linspace(0.001, 0.999, 999), np.geomspace(2.0**-53, 0.1, 99), [1 - 2.0**-53]])
    found = numba.njit(lambda shares: np.array([normal_quantile(share) for share in shares]))(shares)
    np.testing.assert_allclose(found, stats.norm.ppf(shares), rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("mean", [3, 20, 100, 1e4])
def test_poisson_quantiles_step_where_they_should(mean):
    counts = np.unique(stats.poisson.ppf(np.linspace(0.001, 0.999, 200), mean))
    steps = stats.poisson.cdf(counts, mean)
    slack = 1.1e-5 * (20 / mean) ** 1.5 if mean >= 20 else 1e-12
    assert (quantiles(steps - slack, mean) == counts).all()
    assert (quantiles(steps + slack, mean) == counts + 1).all()


@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 19.99, 20, 40, 1e3, 1e6, 1e10])
def test_poisson_numbers(mean):
    edges = np.unique(stats.poisson.ppf(stats.norm.cdf(np.linspace(-4, 4, 60)), mean))
    chances = np.diff([0, *stats.poisson.cdf(edges, mean), 1])
    for factor, right in ((1, True), (1 + 0.05 / np.sqrt(mean), False)):
        seen = np.bincount(np.searchsorted(edges, poissons(key_of(1), mean * factor, 10**6)), minlength=len(chances))
        assert has_distribution(seen, chances) == right
