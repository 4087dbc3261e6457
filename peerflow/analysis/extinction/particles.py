"""Particles: copies of a community that are run in short legs, and can be cloned or dropped between them."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.ensemble import EnsembleState
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting


class Propagation(NamedTuple):
    """Where each particle's leg ended."""

    particles: EnsembleState
    counts: Ints
    """Of shape (particles, slots)."""
    times: Floats
    """When it left the range, or NaN."""


class ParticleSystem:
    """Runs particles exactly, well mixed or on the setting's network. Each leg has fresh random streams."""

    def __init__(self, job: Job, setting: Setting) -> None:
        if setting.agents and setting.agents.network and setting.agents.network.changes_in_time:
            raise ModelError('a particle method needs a network that does not change with time. Use "abm".')
        self._job = job
        self._setting = setting
        self._legs = 0
        self.rng = np.random.default_rng(key_of(job.seed or 0, 0))
        """For the choices between legs."""

    def advance(
        self,
        particles: EnsembleState | int,
        duration: float,
        weights: Floats,
        floor: float = 0,
        ceiling: float = np.inf,
    ) -> Propagation:
        """Run particles, or so many from the start, for `duration` or until a weighted sum of slots leaves a range."""
        self._legs += 1
        if not isinstance(particles, int):
            particles = particles._replace(time=0.0)  # The rules are the same at all times.
        ensemble = self._job.start(self._setting, particles)
        stopping_rule = new_stopping_rule(weights, len(ensemble.counts), floor, ceiling)
        output = ensemble.advance(duration, key_of(self._job.seed or 0, self._legs), stopping_rule)
        return Propagation(ensemble.dump(), output.states[:, 0], stopping_rule.passages["first"])

    def refill(self, kept: Flags, size: int | None = None) -> Ints:
        """Return the particle to take each place, as flat indices. `kept` has a row for each independent replicate.

        Each replicate is made up to `size`, or its old size, with even copies of those kept. One with none is dropped.
        """
        chosen = []
        for index, row in enumerate(kept):
            if len(alive := self.rng.permutation(np.flatnonzero(row))):
                chosen.append(index * len(row) + np.resize(alive, size or len(row)))
        return np.concatenate(chosen) if chosen else np.zeros(0, int)
