"""Random streams: one for each run, fixed by the seed and the run's number alone."""

from numpy import uint64

from peerflow.jit.compiler import inlined
from peerflow.jit.simd import Pack, choose
from peerflow.jit.xoshiro import logarithm, uniform
from peerflow.model.arrays import Floats, Ints

_GOLDEN = uint64(0x9E3779B97F4A7C15)


@inlined
def start_stream(streams: Ints, key: Ints, run: int, lane: int = 0, lanes: int = 1) -> None:
    """Give a lane the stream of a run. Each word is a bijection of `run`, so no two runs start alike."""
    for word in range(4):
        bits = key[word] + uint64(run) * _GOLDEN
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)  # SplitMix64's finaliser.
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        streams[word * lanes + lane] = bits ^ (bits >> uint64(31))


@inlined
def exponential(streams: Ints, lanes: int = 1) -> Pack:
    """Return for each lane a waiting time with mean 1. It is never 0."""
    return -logarithm(uniform(streams, lanes))


@inlined
def weighted(stream: Ints, weights: Floats, total: float) -> int:
    """Return an index with a probability in proportion to its weight. `total` is their sum, added up in order."""
    return index_at(weights, uniform(stream) * total)


@inlined
def index_at(weights: Floats, target: float) -> int:
    """Return the index in whose share of the sum `target` falls. Past the last, return their number."""
    index = 0
    reached = 0.0
    for weight in weights:
        reached += weight
        index += choose(reached <= target, 1, 0)
    return index
