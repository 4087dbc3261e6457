"""A whole particle filter on the direct method, in one call of compiled code. So it leaves the GIL to other chains.

It uses its random numbers just as `ParticleFilter.steps` does, and so has the same particles.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from peerflow.gillespie.direct_vectorised import run_in_lanes
from peerflow.gillespie.driver import lanes_for
from peerflow.gillespie.run_lanes import Inputs
from peerflow.inference.likelihoods.filtering import GAVE_UP, resample_in_kernel, reweigh_in_kernel
from peerflow.inference.likelihoods.linear_maps import LinearMap
from peerflow.inference.likelihoods.observation_models import (
    ObservationModel,
    ObservationTime,
    add_log_densities,
    compiled_together,
    new_readings,
)
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear
from peerflow.jit.references import References, by_reference, nth, references_to
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NOT_FOUND
from peerflow.runtime.workers import Queue
from peerflow.simulation.ensemble import Ensemble

_KEY_WORDS = 4
_AS_SHARE = 2.0**-53


class _Entries(NamedTuple):
    """Those of a matrix that are not 0."""

    rows: Ints
    columns: Ints
    values: Floats


class _ParticleLeg(NamedTuple):
    """The way to one observation time."""

    inputs: Inputs
    first: int
    last: int
    """Its observations lie between these."""
    counted: _Entries
    """What each row adds to each entry of the state after its slots."""
    onward: _Entries
    states: Floats
    next_states: Floats


class _Particles(NamedTuple):
    lanes: Any
    legs: References
    observations: References
    readings: Floats
    densities: Floats
    weights: Floats
    chosen: Ints


class CompiledParticles:
    """Each thread needs its own. It moves the runs of an `Ensemble`, which must have just been restarted."""

    def __init__(self, lanes: Any, legs: list[_ParticleLeg], observations: References) -> None:
        size = len(legs[0].states)
        arrays = new_readings(size), np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
        self._data = by_reference(_Particles(lanes, references_to(legs), observations, *arrays))
        self._words = (len(legs), _KEY_WORDS + 1)

    def run(self, rng: np.random.Generator) -> tuple[float, int]:
        """Return what `CompiledFilter.total` does. If it gives up, it cannot be used again."""
        return _run(self._data, rng.bit_generator.random_raw(self._words))


def compiled_particles(
    ensemble: Ensemble, observation_times: list[ObservationTime], observation_models: Sequence[list[ObservationModel]]
) -> CompiledParticles | None:
    """Return None unless the runs go in lanes, and all the observations are compiled whole."""
    size, slots = ensemble.counts.shape
    widths = [at.changes.shape[0] for at in observation_times]
    times = [0.0, *(float(at.time) for at in observation_times)]
    work = [ensemble.leg(*span, flows=max(widths) > slots) for span in pairwise(times)]
    observations = compiled_together(observation_models)
    lanes = observations and lanes_for(*work[0])
    if not (lanes and observations):
        return None
    buffers = np.zeros((2, size * max(widths)))
    states = [buffers[index % 2, : size * width].reshape(size, width) for index, width in enumerate([*widths, slots])]
    ends = np.cumsum([0, *map(len, observation_models)]).tolist()
    queue = Queue(size, *np.zeros((3, 1), np.int64))
    legs = [
        _ParticleLeg(
            Inputs(batch.data, output, queue),
            ends[index],
            ends[index + 1],
            _entries_of(at.changes[slots:]),
            _entries_of(at.onward[:, slots:]),
            states[index],
            states[index + 1],
        )
        for index, (at, (batch, output)) in enumerate(zip(observation_times, work, strict=True))
    ]
    return CompiledParticles(lanes, legs, observations)


def _entries_of(matrix: LinearMap) -> _Entries:
    rows, columns = (np.array(own, np.int64) for own in matrix.nonzero())
    return _Entries(rows, columns, np.array(matrix[rows, columns] if len(rows) else (), float).ravel())


@large_kernel("the particle filter")
def _run(particles: _Particles, words: Ints) -> tuple[float, int]:
    """`words` has a row of random bits for each leg."""
    so_far = 0.0
    for index in range(len(words)):
        leg = nth(particles.legs, index)
        data = leg.inputs.data
        for word in range(_KEY_WORDS):
            data.key[word] = words[index, word]
        leg.inputs.queue.taken[0] = 0
        if run_in_lanes(leg.inputs, particles.lanes) != NOT_FOUND:
            return so_far, GAVE_UP
        _arrive(leg)
        clear(particles.densities)
        for number in range(leg.first, leg.last):
            observation = nth(particles.observations, number)
            if not add_log_densities(
                observation, data.parameters[0], leg.states, data.set_values, particles.readings, particles.densities
            ):
                return so_far, GAVE_UP
        for particle in range(len(particles.weights)):
            particles.weights[particle] = 1 / len(particles.weights)
        gain = reweigh_in_kernel(particles.weights, particles.densities)
        if gain == -np.inf:
            return so_far, index
        so_far += gain
        offset = np.float64(words[index, _KEY_WORDS] >> np.uint64(11)) * _AS_SHARE
        resample_in_kernel(particles.weights, offset, particles.chosen)
        _go_on(leg, particles.chosen)
    return so_far, len(words)


@inlined
def _arrive(leg: _ParticleLeg) -> None:
    """Bring the states to where the runs have ended."""
    output = leg.inputs.output
    values = leg.inputs.data.set_values
    slots = output.states.shape[2]
    counted = leg.counted
    for particle in range(len(leg.states)):
        for slot in range(slots):
            leg.states[particle, slot] = output.states[particle, 0, slot]
        for entry in range(len(counted.rows)):
            flow = output.flows[particle, 0, counted.columns[entry]]
            leg.states[particle, slots + counted.rows[entry]] += counted.values[entry] * flow
        for column in range(values.shape[1]):
            values[particle, column] = output.values[particle, 0, column]


@inlined
def _go_on(leg: _ParticleLeg, chosen: Ints) -> None:
    """Let the chosen particles take the places of all."""
    data = leg.inputs.data
    slots = data.starts.shape[1]
    onward = leg.onward
    for trigger in range(len(data.heeded)):
        data.heeded[trigger] = True
    for particle, parent in enumerate(chosen):
        for slot in range(slots):
            data.starts[particle, slot] = leg.states[parent, slot]
        for column in range(data.set_values.shape[1]):
            data.set_values[particle, column] = leg.inputs.output.values[parent, 0, column]
        for column in range(slots, leg.next_states.shape[1]):
            leg.next_states[particle, column] = 0.0
        for entry in range(len(onward.rows)):
            kept = onward.values[entry] * leg.states[parent, onward.rows[entry]]
            leg.next_states[particle, slots + onward.columns[entry]] += kept
