"""Poisson numbers from a run's stream."""

import math

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Ints

_LEAST_FOR_REJECTION = 10.0


@subroutine
def poisson(stream: Ints, mean: float) -> float:
    """Return a Poisson number, as a float."""
    if mean <= 0.0:
        return 0.0
    return _by_inversion(stream, mean) if mean < _LEAST_FOR_REJECTION else _by_rejection(stream, mean)


@inlined
def _by_inversion(stream: Ints, mean: float) -> float:
    remaining = uniform(stream)
    count = 0.0
    chance = math.exp(-mean)
    while remaining > chance > 1e-20:
        remaining -= chance
        count += 1.0
        chance *= mean / count
    return count


@inlined
def _by_rejection(stream: Ints, mean: float) -> float:
    """Hörmann's (1993) transformed rejection with squeeze, in his symbols."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u = uniform(stream) - 0.5
        v = uniform(stream)
        us = 0.5 - abs(u)
        count = float(math.floor(min(max((2.0 * a / us + b) * u + mean + 0.43, -1.0), 2.0**62)))
        if us >= 0.07 and (0.9277 - v) * (b - 2.0) >= 3.6224:
            return count
        if count < 0.0 or (us < 0.013 and v > us):
            continue
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (us * us) + b)
        if count < 20.0:
            if math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1.0):
                return count
        elif math.log(height * math.sqrt(2.0 * math.pi * count)) <= _stirling(count, mean):
            return count


@inlined
def _stirling(count: float, mean: float) -> float:
    """Return log(chance of `count` * sqrt(2 pi count)), in a form that keeps its digits when the mean is huge."""
    excess = count - mean
    square = 1.0 / (count * count)
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / count
    return excess - count * math.log1p(excess / mean) - series
