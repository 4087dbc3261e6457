"""The block particle filter (Rebeschini and van Handel 2015), for many coupled communities.

All are simulated together, but each *block* is weighed by its own observations, and resampled alone. So the particles
that it needs do not grow exponentially with the blocks. It is biased, since resampling forgets how blocks were related.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import (
    FilterStep,
    StepSummary,
    WeightedStates,
    reweighed,
    systematic_resample,
)
from peerflow.inference.likelihoods.observation_models import ObservationTime, observation_models_for
from peerflow.inference.likelihoods.particle_filter import move
from peerflow.model.arrays import Floats, Ints
from peerflow.model.setup import Setup
from peerflow.simulation.job import Job, refuse_too_many
from peerflow.simulation.setting import Setting


class Blocks(NamedTuple):
    """Each has one label of an axis."""

    of_groups: Ints
    of_observations: dict[int, int]

    @property
    def observed(self) -> int:
        return len(set(self.of_observations.values()))


def blocks_for(setup: Setup, observation_times: list[ObservationTime]) -> Blocks:
    """Return the labels of the longest axis on which each observation has one, or else just one block."""
    groups = setup.model.groups
    operators = [operator for at in observation_times for operator in at.operators]
    for index in sorted(range(len(groups.axes)), key=lambda index: -groups.shape[index]):
        labels = groups.along(index).labels(len(groups))
        read = {own.number: np.unique(labels[own.observation.formula.groups]) for own in operators}
        if all(len(own) <= 1 for own in read.values()):
            return Blocks(labels, {number: int(own.sum()) for number, own in read.items()})
    return Blocks(np.zeros(setup.table.groups, np.int64), {operator.number: 0 for operator in operators})


class BlockFilter:
    """A step's filtered particles have been resampled. Its `parents` have a column for each entry of the state."""

    def __init__(
        self, job: Job, setting: Setting, observation_times: list[ObservationTime], particles: int, for_speed: bool
    ) -> None:
        refuse_too_many(particles, "particles", job.model)
        self._blocks = blocks = blocks_for(setting.setup, observation_times)
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setting.setup, observation_times)
        self._entropy = job.seed or 0
        self._ensemble = job.start(setting.spelled_out(), particles, in_this_thread=for_speed)
        self._of_slots = np.resize(blocks.of_groups, self._ensemble.counts.shape[1])
        self._even = np.full(particles, 1 / particles)

    def steps(self, setting: Setting, seed: int) -> Iterator[FilterStep]:
        ensemble = self._ensemble
        ensemble.restart(setting.spelled_out())
        rng = np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=(seed, 0)))
        slots = len(self._of_slots)
        states: Floats = np.empty(ensemble.counts.shape)
        for index, at in enumerate(self._observation_times):
            output = ensemble.advance(float(at.time), rng.bit_generator.random_raw(4), flows=states.shape[1] > slots)
            move(states, at, output.states[:, 0], output.flows[:, 0])
            predicted = WeightedStates(states, self._even, output.values[:, 0])
            step = self._resampled(index, setting.setup.parameters, predicted, rng)
            yield step
            if step.log_likelihood == -np.inf:
                return
            assert isinstance(step.filtered, WeightedStates)
            ensemble.counts[:] = step.filtered.states[:, :slots]
            states = np.ascontiguousarray(step.filtered.states @ at.onward)

    def _resampled(
        self, index: int, parameters: Floats, predicted: WeightedStates, rng: np.random.Generator
    ) -> FilterStep:
        at = self._observation_times[index]
        models = self._observation_models[index]
        blocks = self._blocks
        places: dict[int, list[int]] = {}
        for place, operator in enumerate(at.operators):
            places.setdefault(blocks.of_observations[operator.number], []).append(place)
        chosen = np.tile(np.arange(len(self._even)), (blocks.of_groups.max() + 1, 1))
        expected, variances, pointwise = np.full((3, len(models)), np.nan)
        log_likelihood = 0.0
        effective = float(len(self._even))
        for block, own in places.items():
            summary, weights = reweighed([models[place] for place in own], parameters, predicted)
            expected[own], variances[own], pointwise[own] = summary.expected, summary.variances, summary.pointwise
            if summary.missed:
                unknown = np.full(at.slots.shape[1], np.nan)
                summary = StepSummary(-np.inf, expected, variances, unknown, summary.missed)
                return FilterStep(-np.inf, predicted, predicted, summary)
            log_likelihood += summary.log_likelihood
            effective = min(effective, summary.effective)
            chosen[block] = _resampled_in_place(weights, rng)
        of_memory = np.array([blocks.of_observations[number] for number in at.remembered], np.int64)
        parents = chosen[np.append(self._of_slots, of_memory)].T
        states = np.take_along_axis(predicted.states, parents, axis=0)
        summary = StepSummary(
            log_likelihood, expected, variances, states.mean(axis=0) @ at.slots, None, effective, pointwise
        )
        return FilterStep(log_likelihood, predicted, predicted._replace(states=states), summary, parents)


def _resampled_in_place(weights: Floats, rng: np.random.Generator) -> Ints:
    """A particle that survives keeps its place, and so stays beside the other blocks with which it was simulated."""
    drawn = np.empty(len(weights), np.int64)
    systematic_resample(weights, rng.random(), drawn)
    chosen = np.arange(len(weights))
    is_repeat = np.diff(drawn, prepend=-1) == 0
    chosen[np.bincount(drawn, minlength=len(weights)) == 0] = rng.permutation(drawn[is_repeat])
    return chosen
