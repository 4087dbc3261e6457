"""Poisson numbers, for all lanes at once. Each is the quantile of one uniform number."""

import math

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, any_lane, choose, larger, rounded_down, smaller
from peerflow.jit.xoshiro import logarithm

_LEAST_FOR_SERIES = 20.0
_NEGLIGIBLE = 1e-20
_TAIL = 0.02425


@inlined
def poisson_quantile(share: Pack, mean: Pack) -> Pack:
    """Return a count, as a float. It is 0 where the mean is not above 0."""
    count = 0.0 * share
    is_large = mean >= _LEAST_FOR_SERIES
    is_small = (mean > 0.0) & (mean < _LEAST_FOR_SERIES)
    if any_lane(is_large):
        count = choose(is_large, _by_series(share, mean), count)
    if any_lane(is_small):
        count = choose(is_small, _by_summing(share, choose(is_small, mean, 0.0)), count)
    return count


@inlined
def _by_summing(remaining: Pack, mean: Pack) -> Pack:
    count = 0.0 * mean
    probability = _probability_of_none(mean)
    tried = 0.0
    while any_lane(remaining > probability):  # A lane that has finished has nothing remaining, and so stays finished.
        tried += 1.0
        count = choose(remaining > probability, tried, count)
        remaining = remaining - probability
        probability = probability * (mean * (1.0 / tried))
        probability = choose(probability > _NEGLIGIBLE, probability, math.inf)
    return count


@inlined
def _probability_of_none(mean: Pack) -> Pack:
    """Return exp(-mean) to 13 digits, for a mean of up to 20. Unlike the C library's, it takes all lanes at once."""
    x = mean * (-1 / 64)
    square = x * x
    low = (1.0 + x) + square * (1 / 2 + x * (1 / 6))
    middle = (1 / 24 + x * (1 / 120)) + square * (1 / 720 + x * (1 / 5040))
    high = (1 / 40320 + x * (1 / 362880)) + square * (1 / 3628800 + x * (1 / 39916800) + square * (1 / 479001600))
    fourth = square * square
    root = low + fourth * (middle + fourth * high)
    for _ in range(6):
        root = root * root
    return root


@inlined
def _by_series(share: Pack, mean: Pack) -> Pack:
    """The expansion about the normal law in Giles (2016).

    The probability of a count up to any number is off by 1e-5 at a mean of 20, and that falls as the mean to the power
    1.5.
    """
    normal = normal_quantile(share)
    square = normal * normal
    spread = math.sqrt(mean)
    inverse = 1.0 / spread
    third = normal * (-1 / 36 - square * (1 / 72))
    fourth = -8 / 405 + square * (7 / 810 + square * (1 / 270))
    excess = spread * normal + (1 / 3 + square * (1 / 6)) + inverse * (third + inverse * fourth)
    return larger(rounded_down(mean + excess), 0.0)


@inlined
def normal_quantile(share: Pack) -> Pack:
    """Acklam's rational functions, for the middle and for the tails. The relative error is about 1e-9."""
    q = share - 0.5
    r = q * q
    above = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
    below = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
    normal = ((above * r - 30.66479806614716) * r + 2.506628277459239) * q / ((below * r - 13.28068155288572) * r + 1.0)
    tail = smaller(share, 1.0 - share)
    if any_lane(tail < _TAIL):
        r = math.sqrt(-2.0 * logarithm(tail))
        above = ((-0.007784894002430293 * r - 0.3223964580411365) * r - 2.400758277161838) * r - 2.549732539343734
        below = ((0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996) * r + 3.754408661907416
        lower = ((above * r + 4.374664141464968) * r + 2.938163982698783) / (below * r + 1.0)
        normal = choose(tail < _TAIL, choose(q < 0.0, lower, -lower), normal)
    return normal
