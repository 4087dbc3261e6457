"""The generator xoshiro256++ (Blackman and Vigna 2021), and a logarithm, for all lanes at once.

An array of streams is flat, of shape (4, lanes).
"""

import numpy as np
from numpy import uint64

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, fused, load, reinterpret, store, store_where
from peerflow.model.arrays import Ints

_ONE = uint64(0x3FF0000000000000)
_HALF_ROOT_TWO = uint64(0x3FE6A09E667F3BCD)
_MANTISSA = uint64(0x000FFFFFFFFFFFFF)
_TWO_TO_52 = uint64(0x4330000000000000)


def key_of(seed: int, *stage: int) -> Ints:
    """Return the 256 bits from which the streams of a seed are derived. Each `stage` of a long job has its own."""
    return np.random.SeedSequence(seed, spawn_key=stage).generate_state(4, np.uint64)


@inlined
def uniform(streams: Ints, lanes: int = 1) -> Pack:
    """Return for each lane a number strictly between 0 and 1."""
    return _as_share(_draw(streams, lanes))


@inlined
def two_uniforms(streams: Ints, lanes: int = 1) -> tuple[Pack, Pack]:
    """Return two for the price of one. Each has all 52 bits, and their first 32 are independent.

    So a choice by one has its exact probability, however small. Only one rarer than 2^-32 says anything about the
    other.
    """
    bits = _draw(streams, lanes)
    return _as_share(bits), _as_share((bits << uint64(32)) | (bits >> uint64(32)))


@inlined
def _draw(streams: Ints, lanes: int) -> Pack:
    bits, a, b, c, d = _step(streams, lanes)
    store(streams, 0, a)
    store(streams, 1, b)
    store(streams, 2, c)
    store(streams, 3, d)
    return bits


@inlined
def uniform_where(wanted: Pack, streams: Ints, lanes: int) -> Pack:
    """Return a `uniform`, and leave the streams of the other lanes as they were."""
    bits, a, b, c, d = _step(streams, lanes)
    store_where(wanted, streams, 0, a, lanes)
    store_where(wanted, streams, 1, b, lanes)
    store_where(wanted, streams, 2, c, lanes)
    store_where(wanted, streams, 3, d, lanes)
    return _as_share(bits)


@inlined
def _step(streams: Ints, lanes: int) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    """Return the output, and the four words of the next state."""
    a = load(streams, 0, lanes)
    b = load(streams, 1, lanes)
    c = load(streams, 2, lanes)
    d = load(streams, 3, lanes)
    mixed = a + d
    bits = ((mixed << uint64(23)) | (mixed >> uint64(41))) + a
    c = c ^ a
    d = d ^ b
    return bits, a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19))


@inlined
def _as_share(bits: Pack) -> Pack:
    return reinterpret((bits >> uint64(12)) | _ONE) - (1.0 - 2.0**-53)


@inlined
def below(stream: Ints, count: int) -> int:
    """Return one of 0, 1, ..., count - 1."""
    return int(uniform(stream) * count)


@inlined
def logarithm(x: Pack) -> Pack:
    """Return the natural logarithm of positive normal numbers. Unlike the C library's, it takes all lanes at once."""
    # Write x as 2^exponent * m, with m between sqrt(1/2) and sqrt(2).
    bits = reinterpret(x) + (_ONE - _HALF_ROOT_TWO)
    exponent = reinterpret((bits >> uint64(52)) | _TWO_TO_52) - (2.0**52 + 1023.0)
    m = reinterpret((bits & _MANTISSA) + _HALF_ROOT_TWO)
    # log m = 2 atanh s. This is a Chebyshev fit to its series for |s| < 0.172, with a relative error of 5e-18.
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    w = z * z
    even = fused(w, fused(w, fused(w, 0.15331721600556042, 0.2222221113479508), 0.39999999999899505), 2.0)
    odd = fused(w, fused(w, fused(w, 0.14616449685043406, 0.18182889125261723), 0.28571428625975487), 0.666666666666667)
    return fused(s, fused(z, odd, even), exponent * 0.6931471805599453)
