"""Particles: copies of a community that are run in short legs, and can be cloned or dropped between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.model import refuse_changes
from peerflow.results.datasets import new_output
from peerflow.runtime.batch import new_batch
from peerflow.runtime.progress import without_progress
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.job import Job, Setting


class Leg(NamedTuple):
    """Where each particle's leg ended."""

    particles: NDArray[Any]
    """A row for each, from which it can go on."""
    counts: Ints
    """Of shape (particles, slots)."""
    times: Floats
    """When it left the range, or NaN."""


class ParticleMover:
    """Runs particles exactly, well mixed or on the setting's network. Each leg has fresh random streams."""

    def __init__(self, job: Job, setting: Setting) -> None:
        refuse_changes(job.model, "a method with particles")
        if setting.agents and setting.agents.network and setting.agents.network.changes_in_time:
            raise ModelError('a method with particles needs a network that is the same at all times. Use "abm".')
        self._job = job
        self._setup = setting.setup
        self._legs = 0
        self._resumer = None
        self.rng = np.random.default_rng(key_of(job.seed or 0, 0))
        """For the choices between legs."""
        if setting.agents:
            from peerflow.abm.resuming import Resumer

            self._resumer = Resumer(setting.agents, new_batch([setting.setup], 1, key_of(0)))

    def advance(
        self, particles: NDArray[Any] | int, duration: float, weights: Floats, floor: float = 0, ceiling: float = np.inf
    ) -> Leg:
        """Run particles, or so many from the start, for `duration` or until a weighted sum of slots leaves a range."""
        count = particles if isinstance(particles, int) else len(particles)
        rows = None if isinstance(particles, int) else particles
        self._legs += 1
        output = new_output(self._setup.model, np.array([float(duration)]), count, random=True, flows=False)
        stopping_rule = new_stopping_rule(weights, count, floor, ceiling)
        batch = new_batch([self._setup], count, key_of(self._job.seed or 0, self._legs), stopping_rule=stopping_rule)
        with without_progress():
            if self._resumer:
                rows = self._resumer.advance(rows, batch, output, self._job.threads)
            else:
                from peerflow.gillespie.direct_vectorised import simulate_direct_vectorised

                batch_data = batch.data if rows is None else batch.data._replace(starts=rows.astype(float))
                simulate_direct_vectorised(batch._replace(data=batch_data), output, self._job.threads)
                rows = output.states[:, 0]
        return Leg(rows, output.states[:, 0], stopping_rule.passages["first"])

    def refill(self, kept: Flags, size: int | None = None) -> Ints:
        """Return the particle to take each place, as flat indices. `kept` has a row for each independent swarm.

        Each swarm is made up to `size`, or its old size, with even copies of those kept. One with none is dropped.
        """
        chosen = []
        for index, row in enumerate(kept):
            if len(alive := self.rng.permutation(np.flatnonzero(row))):
                chosen.append(index * len(row) + np.resize(alive, size or len(row)))
        return np.concatenate(chosen) if chosen else np.zeros(0, int)
