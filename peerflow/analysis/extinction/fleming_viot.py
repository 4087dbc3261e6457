"""The quasi-stationary distribution by Fleming-Viot particles: one that loses its last user becomes a copy of another.

The copies are made at checkpoints, by which about a tenth have died. The particles at a checkpoint are then a sample of
the process given that use goes on, with no error from the checkpoints' spacing (Del Moral 2004).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from peerflow.analysis.extinction.particles import ParticleSystem
from peerflow.master_equation.states import counted_slots
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.numerics.intervals import around, drifts, with_interval
from peerflow.progress.reporting import report_progress
from peerflow.results.datasets import Findings, over_slots
from peerflow.simulation.ensemble import EnsembleState
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

_RESAMPLINGS = 100
_TOLL = 0.1
"""The share of the particles that should die in a leg."""
_FIRST_LEG = 1 / 1024
"""As a share of the longest."""
_FEWEST_DEATHS = 20


class Resampling(NamedTuple):
    time: float
    length: float
    """Of the leg that led here."""
    counts: Ints
    """Of shape (replicates, particles, slots)."""
    deaths: Floats
    """In each replicate during that leg, as is the time lived."""
    lived: Floats


def resamplings(
    system: ParticleSystem, using: Floats, replicates: int, particles: int, end: float
) -> Iterator[Resampling]:
    """Yield those in the second half of the time, by when the start should be forgotten."""
    state: EnsembleState | int = replicates * particles
    time = 0.0
    length = end / _RESAMPLINGS * _FIRST_LEG
    while time < end:
        leg = system.advance(state, length, using)
        alive = np.isnan(leg.times).reshape(replicates, particles)
        if not alive.any(axis=1).all():
            raise ModelError(f"all of a replicate's particles lost their users at time {time:.4g}. Use more particles.")
        chosen = system.refill(alive)
        state = leg.particles.take(chosen)
        time += length
        deaths = (~alive).sum(axis=1)
        lived = np.fmin(leg.times, length).reshape(alive.shape).sum(axis=1)
        if time > end / 2:
            yield Resampling(time, length, leg.counts[chosen].reshape(*alive.shape, -1), deaths, lived)
        report_progress("particles", time / end)
        length = min(end / _RESAMPLINGS, 2 * length, _TOLL * lived.sum() / max(deaths.sum(), 1))


def particle_quasi_stationary(job: Job, setting: Setting, particles: int) -> Findings:
    using = using_slots(setting.setup.model)
    end = job.times[-1]
    replicates = job.runs
    sums = np.zeros((2, replicates, len(using)))  # These two are for each of the last two quarters of the time.
    spans = np.zeros(2)
    histogram = np.zeros((replicates, 1))
    deaths = np.zeros(replicates)
    lived = np.zeros(replicates)
    for leg in resamplings(ParticleSystem(job, setting), using.astype(float), replicates, particles, end):
        users = leg.counts[..., using].sum(axis=2)
        quarter = int(leg.time > 0.75 * end)
        histogram = np.pad(histogram, ((0, 0), (0, max(users.max() + 1 - histogram.shape[1], 0))))
        histogram += [leg.length * np.bincount(row, minlength=histogram.shape[1]) for row in users]
        sums[quarter] += leg.length * leg.counts.mean(axis=1)
        spans[quarter] += leg.length
        deaths += leg.deaths
        lived += leg.lived

    counted = counted_slots(setting.setup, using)
    means = np.where(counted, sums.sum(axis=0) / spans.sum(), np.nan)
    users_means = means[:, using].sum(axis=1)
    shares = histogram / (particles * spans.sum())
    folded = staging_of(job.model).fold(means)
    dimensions, mean = over_slots(job.model, around(folded.mean(axis=0), folded), "limit")
    variables = with_interval("mean", mean, *dimensions[1:])
    variables |= with_interval("users_mean", around(users_means.mean(), users_means))
    variables |= with_interval("probability", np.clip(around(shares.mean(axis=0), shares), 0, 1), "users")
    notes = []
    times = np.full(3, math.nan)
    if deaths.sum() >= _FEWEST_DEATHS:
        times = lived.sum() / deaths.sum() * np.exp(around(0.0, lived / lived.mean() - deaths / deaths.mean()))
    else:
        notes.append(
            f'Use ended {deaths.sum():.0f} times, too few for a mean time. Find it with extinction, by "splitting".'
        )
    if drifts((sums[1] / spans[1] - sums[0] / spans[0])[:, counted]):
        notes.append("The particles had not reached quasi-stationarity in the second half of the run. Use a later end.")
    middle, lower, upper = times
    variables |= with_interval("mean_time", times)
    variables |= with_interval("decay_rate", 1 / np.array([middle, upper, lower]))
    return Findings(variables, notes)
