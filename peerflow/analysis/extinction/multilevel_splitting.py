"""The mean time to a rare extinction, by multilevel splitting.

A community's life is a chain of *cycles*. In each, its level of use climbs to the usual, and then falls to a *low*, a
standard deviation below; or else use dies out on the way. Once the start is forgotten, the time that is left is the
mean cycle over the probability that one is fatal (Hill's relation). That chance is a product of moderate ones: of
falling from each level to the next before climbing back, with those that fall cloned to keep up the numbers (Garvels
2000). The level of use is a weighted count of users.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.analysis.equilibria.drug_free import invasion_of
from peerflow.analysis.extinction.branching_process import survival_chances
from peerflow.analysis.extinction.fleming_viot import resamplings
from peerflow.analysis.extinction.particles import ParticleSystem, Propagation
from peerflow.analysis.extinction.population_growth import keeps_growing
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, info
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.numerics.intervals import around, drifts, with_interval
from peerflow.progress.reporting import report_progress
from peerflow.results.datasets import Findings
from peerflow.simulation.ensemble import EnsembleState
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

_PILOT = 200
_PASSING = 0.3
"""The share of particles that should reach each level."""
_WANTED_ERROR = 0.07
_MOST_EFFORT = 8
_TRIES = (1, 8, 64)
_FEWEST_CYCLES = 8
_MOST_CYCLES = 2_000
_LONGEST = 10
"""In units of `end`, how long the lows are given to settle."""
_NORMAL_REACH = 1.96
_FEWEST_FOUNDERS = 150
"""With fewer, the estimate is skewed, and its interval covers less often than it should."""

PATIENCE = 200
"""In units of `end`, the longest that a climb or a fall may take."""
NO_USERS = 1e-9
_LEAST_WORTH = 0.02
_SCOUTS = 8


class Splitter(NamedTuple):
    system: ParticleSystem
    weights: Floats
    counted: Flags
    """The slots that should settle, as a tally does not."""
    usual: float
    low: float
    end: float

    def run(self, state: EnsembleState | int, floor: float, ceiling: float) -> tuple[Propagation, Floats]:
        """Return where the particles leave a range, and their levels there.

        If some are slow to leave, a few scouts go ahead, so that a community that never will is found out quickly.
        """
        limits = self.weights, max(floor, NO_USERS), ceiling
        leg = self.system.advance(state, self.end, *limits)
        if (slow := np.isnan(leg.times)).any():
            self._refuse_if_stuck(
                self.system.advance(leg.particles.take(np.flatnonzero(slow)[:_SCOUTS]), PATIENCE * self.end, *limits)
            )
            rest = self.system.advance(leg.particles, PATIENCE * self.end, *limits)
            self._refuse_if_stuck(rest)
            leg = rest._replace(times=np.where(slow, self.end + rest.times, leg.times))
        return leg, leg.counts @ self.weights

    def _refuse_if_stuck(self, leg: Propagation) -> None:
        stuck = leg.counts[np.isnan(leg.times)] @ self.weights
        if len(stuck):
            raise ModelError(
                "splitting needs the number of users to fluctuate about one quasi-stationary level. That was "
                f"{self.usual:.3g} users by time {self.end:g}, but a particle then stayed near "
                f"{np.median(stuck):.3g}. Use may last for ever, have a second metastable level, or not have settled. "
                'Try a later end, or the method "ssa".'
            )


class _Descent(NamedTuple):
    levels: Floats
    """From the low down to 0."""
    logs: Floats
    """For each level and replicate, of the probability that a cycle reaches it."""
    founders: float
    """The effective number of particles at the low from which those that reach extinction descend."""


class _Cycles(NamedTuple):
    """The particles at a low. For each replicate: the time so far, the share that survives, and the mean cycle."""

    particles: EnsembleState
    elapsed: Floats
    surviving: Floats
    length: Floats
    settled: bool
    number: int


def splitting_extinction(job: Job, setting: Setting, particles: int) -> Findings:
    end = job.times[-1]
    replicates = job.runs
    if keeps_growing(setting.setup, PATIENCE * end):
        raise ModelError(
            "splitting needs a community that settles, and this population keeps growing, so use may last for ever. "
            'Use the method "ssa"; or if it does settle, start it nearer that size.'
        )
    system = ParticleSystem(job, setting)
    weights = _worth_of_users(setting.setup)
    pilot = np.array([resampling.counts @ weights for resampling in resamplings(system, weights, 1, _PILOT, end)])
    usual = pilot.mean()
    splitter = Splitter(system, weights, setting.setup.table.read, usual, usual - max(pilot.std(), 0.5), end)
    state, elapsed, surviving, cycle, settled, cycles = _forget_start(splitter, replicates, particles, end)
    if not surviving.any():  # Use dies out within a few cycles, and the runs have been followed to their end.
        return Findings(with_interval("mean_time", elapsed.mean() * np.exp(around(0.0, elapsed / elapsed.mean()))), [])

    going = surviving > 0
    descent = _descend(splitter, state, going, particles)
    if (effort := _effort_needed(descent, going)) > 1:  # The first descent then serves only as a trial.
        more = _spread_out(splitter, _cloned(state, effort), effort * particles, cycles // 4)
        descent = _descend(splitter, more, going, effort * particles)
    levels, logs, founders = descent
    fatal = np.exp(logs[-1] - logs[-1].max())  # Relative to the largest, which may be below the least float.
    weight = surviving.mean()
    log_rest = math.log((surviving * cycle).mean() / (surviving * fatal).mean())
    with np.errstate(over="ignore", invalid="ignore"):
        rest = weight * np.exp(log_rest - logs[-1].max())
        mean = elapsed.mean() + rest
        parts = [series / series.mean() for series in (surviving, surviving * cycle, surviving * fatal)]
        reach = around(0.0, elapsed / mean + rest / mean * (parts[0] + parts[1] - parts[2]))[2]
        # Replicates that all missed a rare path agree, but their few ancestors show it (Chan and Lai 2013).
        least = rest / mean * _NORMAL_REACH * math.sqrt(max(1 / founders - 1 / (effort * particles * replicates), 0))
        times = mean * np.exp(np.array([0, -1, 1]) * np.maximum(reach, least))
    notes = []
    if not settled:
        times = times * np.nan
        notes.append(
            f"The community was still changing at time {_LONGEST * end:g}, so no mean is given. Use a later end."
        )
    elif not times[2] < 1e300:
        times = times * np.nan
        exponent = (log_rest - logs[-1].max()) / math.log(10)
        notes.append(info(f"The mean time is near 10^{exponent:.0f}, which floating-point numbers cannot hold."))
    elif rest > mean / 10 and founders < _FEWEST_FOUNDERS:
        notes.append(
            f"The interval cannot be trusted, since the estimate rests on about {founders:.0f} of the particles. Use "
            'more, or for a large community "wkb".'
        )
    reached = np.logaddexp.reduce(logs, axis=1) - math.log((surviving > 0).sum())
    variables = {"level": ("level", levels), "log10_chance": ("level", reached / math.log(10))}
    return Findings(with_interval("mean_time", times) | variables, notes)


def _cloned(state: EnsembleState, copies: int) -> EnsembleState:
    return state.take(np.repeat(np.arange(len(state.counts)), copies))


def _effort_needed(descent: _Descent, going: Flags) -> int:
    """Return how many times the particles would bring the chance's standard error down to that wanted."""
    logs = descent.logs[-1][going]
    chances = np.exp(logs - logs.max())
    variance = max(chances.var() / chances.mean() ** 2 / len(chances), 1 / descent.founders)
    return min(math.ceil(variance / _WANTED_ERROR**2), _MOST_EFFORT)


def _forget_start(splitter: Splitter, replicates: int, particles: int, end: float) -> _Cycles:
    """Go through cycles for about `end`, and for longer while the lows are still changing."""
    state: EnsembleState | int = replicates * particles
    elapsed = np.zeros(replicates)
    surviving = np.ones(replicates)
    clock = 0.0
    wanted = _FEWEST_CYCLES
    history: list[Floats] = []  # For each cycle and replicate: its length, and the mean counts at its end.
    while True:
        going = surviving > 0
        climb, _ = splitter.run(state, 0, splitter.usual)
        fall, levels = splitter.run(climb.particles, splitter.low, math.inf)
        alive = (levels > NO_USERS).reshape(-1, particles)
        row = np.zeros((replicates, 1 + splitter.counted.sum()))
        row[going, 0] = (climb.times + fall.times).reshape(alive.shape).mean(axis=1)
        elapsed += surviving * row[:, 0]
        surviving[going] *= alive.mean(axis=1)
        chosen = splitter.system.refill(alive)
        state = fall.particles.take(chosen)
        clock = clock + row[going, 0].mean()
        if not surviving.any():
            return _Cycles(state, elapsed, surviving, row[:, 0], True, len(history))
        row[surviving > 0, 1:] = (
            fall.counts[chosen][:, splitter.counted].reshape(-1, particles, row.shape[1] - 1).mean(axis=1)
        )
        history.append(row)
        report_progress("splitting: cycles", min(clock / end, 1))
        if len(history) >= wanted and (clock >= end or len(history) >= _MOST_CYCLES):
            quarters = np.array([quarter.mean(axis=0) for quarter in np.array_split(np.array(history), 4)])
            settled = _has_settled(quarters[:, surviving > 0])
            if settled or len(history) >= _MOST_CYCLES or clock > _LONGEST * end:
                return _Cycles(state, elapsed, surviving, quarters[2:, :, 0].mean(axis=0), settled, len(history))
            wanted = 2 * len(history)


def _spread_out(splitter: Splitter, state: EnsembleState, particles: int, cycles: int) -> EnsembleState:
    """Go through some more cycles, in which copies of one particle part ways."""
    for _ in range(cycles):
        fall, levels = splitter.run(splitter.run(state, 0, splitter.usual)[0].particles, splitter.low, math.inf)
        alive = (levels > NO_USERS).reshape(-1, particles)
        if not alive.any(axis=1).all():
            break
        state = fall.particles.take(splitter.system.refill(alive))
    return state


def _has_settled(quarters: Floats) -> bool:
    """Judge means of shape (4, replicates, quantities). A change that is small and fading fast does not count."""
    earlier, latest = abs(np.diff(quarters[1:].mean(axis=1), axis=0))
    fading = (latest < 0.01) & (latest < earlier / 4)
    return quarters.shape[1] < 2 or not drifts((quarters[3] - quarters[2]) * ~fading)


def _descend(splitter: Splitter, state: EnsembleState, going: Flags, particles: int) -> _Descent:
    founders = np.arange(len(state.counts))
    levels = [splitter.low]
    logs = [np.where(going, 0.0, -np.inf)]
    stride = (splitter.usual - splitter.low) / 2
    while levels[-1] > 0:
        level = max(levels[-1] - stride, 0.0)
        log = logs[-1].copy()
        for tries in _TRIES:  # A single step down can be rare in itself, and cannot be divided.
            leg, reached = splitter.run(_cloned(state, tries), level, splitter.usual)
            passed = (reached < splitter.usual).reshape(-1, tries * particles)
            if passed.sum(axis=1).mean() >= particles / 50:
                break
        if not passed.any():
            raise ModelError(
                f"none of {passed.size:,} particles fell below a level of {levels[-1]:.3g} users. That step is too "
                'rare to split, or cannot happen. Use more particles; or "exact" for a small community, or "wkb".'
            )
        with np.errstate(divide="ignore"):
            log[np.isfinite(log)] += np.log(passed.mean(axis=1))
        chosen = splitter.system.refill(passed, particles)
        state = leg.particles.take(chosen)
        founders = founders[chosen // tries]
        # All may have overshot. The next level then starts from the highest of them.
        levels.append(min(level, reached[passed.ravel()].max()))
        logs.append(log)
        stride *= np.clip(math.log(_PASSING) / math.log(min(passed.mean(), 0.99)), 0.5, 1.5)
        report_progress("splitting: levels", 1 - levels[-1] / splitter.low)
    chances = np.exp(logs[-1] - logs[-1].max())[np.isfinite(logs[-1])]
    carried = np.bincount(founders, np.repeat(chances, particles))
    return _Descent(np.array(levels), np.array(logs), carried.sum() ** 2 / (carried**2).sum())


def _worth_of_users(setup: Setup) -> Floats:
    """Weigh each using slot by how much a person there stands in the way of extinction, relative to the largest.

    If one person's line dies out with probability q, that is -ln q: the momentum with which the likeliest path ends. So
    levels lie square to that path. Where every line dies out, as with two fates, it is the reproductive value.
    """
    using = using_slots(setup.model)
    try:
        invasion = invasion_of(setup)
    except ModelError:
        return using.astype(float)
    rates, vectors = np.linalg.eig((invasion.changes @ invasion.rates).T)
    worth = np.zeros(len(using))
    worth[invasion.carriers] = abs(vectors[:, np.argmax(rates.real)])
    if rates.real.max() > 0 and invasion.rates.sum(axis=0).all():
        surviving = survival_chances(invasion, r0=np.inf)
        if 1e-4 < surviving.max() < 1:
            worth[invasion.carriers] = -np.log1p(-surviving)
    return np.where(using, np.maximum(np.round(worth / (worth[using].max() or 1.0), 6), _LEAST_WORTH), 0.0)
