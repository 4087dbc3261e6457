"""The rejection method's attempts, which are drawn several at a time so that the processor can overlap the work.

They hold for as long as no group's bound passes the ceiling that it had when they were drawn.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.rate_classes import RateClasses, classes_at, member_at
from peerflow.jit.compiler import inlined
from peerflow.jit.memory import private_zeros
from peerflow.jit.simd import store
from peerflow.jit.xoshiro import logarithm, two_uniforms, uniform
from peerflow.model.arrays import Floats, Ints
from peerflow.runtime.streams import start_stream

LANES = 16
"""So many are drawn at once. It decides the runs, so it is the same on any processor."""


class Attempts(NamedTuple):
    streams: Ints
    times: Floats
    groups: Ints
    ceilings: Floats
    picks: Floats
    """Where each falls below its ceiling, from 0 to 1."""
    targets: Floats
    places: Floats
    """These two are working space."""


def new_attempts() -> Attempts:
    numbers = {name: private_zeros(LANES) for name in ("times", "ceilings", "picks", "targets", "places")}
    return Attempts(streams=private_zeros(4 * LANES, np.uint64), groups=private_zeros(LANES, np.uint64), **numbers)


@inlined
def start_lanes(streams: Ints, stream: Ints) -> None:
    """Derive a stream for each lane from a run's own, which is left as it is."""
    for lane in range(LANES):
        start_stream(streams, stream, lane + 1, lane, LANES)


@inlined
def draw_attempts(attempts: Attempts, classes: RateClasses, time: float, scale: float) -> None:
    """Draw those that follow `time`. The bounds are in the model's units."""
    total = classes.summary[0].total
    if total == 0.0:
        attempts.times[0] = np.inf
        return
    pick, for_wait = two_uniforms(attempts.streams, LANES)
    targets = uniform(attempts.streams, LANES) * total
    store(attempts.picks, 0, pick)
    store(attempts.times, 0, logarithm(for_wait) * (-1.0 / (total * scale)))
    store(attempts.targets, 0, targets)
    store(attempts.places, 0, classes_at(classes, targets))
    for index in range(LANES):
        time += attempts.times[index]
        attempts.times[index] = time
        group, ceiling = member_at(classes, np.uint64(np.int64(attempts.places[index])), attempts.targets[index])
        attempts.groups[index] = group
        attempts.ceilings[index] = ceiling
