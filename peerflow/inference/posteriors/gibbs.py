"""The kernel for independent communities: Metropolis within Gibbs.

A free value is *local* if it belongs to one community alone, and otherwise *global*. A sweep has three kinds of move:

1. Each community's local values, with that community's filter alone.
2. The global values, with every filter. The local ones move too, so as to keep their place in a normal approximation to
   their conditional posterior. Where the data say little that is a non-centred move, and elsewhere a partly centred
   one.
3. The hyperparameters, with every value of the model held. This is a centred move, and needs no filter.

The last two interweave, as in Yu and Meng (2011). A particle filter's seed is part of the state, so the chain has the
true posterior as its limit, as does one with any normal approximation: that only makes proposals.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from peerflow.inference.communities.conditionals import Conditionals, Hierarchy, Surrogates, flat_surrogates, refitted
from peerflow.inference.likelihoods.log_likelihood import Evaluation, LogLikelihood
from peerflow.inference.likelihoods.maximisation import FEWEST_PARTICLES, MOST_PARTICLES, particles_for
from peerflow.inference.posteriors.mcmc import Rounds
from peerflow.inference.posteriors.metropolis import Proposal, adapted, as_arrays, proposal_in
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

_WARM_UP = (2, 2, 2, 3, 4, 5, 7)
"""The lengths of its rounds, in proportion."""
_TUNING_ROUNDS = (2, 5)
_STARTS = 12
_FREEDOM = 8
"""The degrees of freedom of the Student distribution that local proposals leave unchanged."""
_WALKING = 0.1
"""The share of local proposals that are plain steps, for where the approximation is poor."""
_BEST_ACCEPTANCE = 0.3
_LEARNING = 0.4
_CENTRED_PROPOSALS = 24
_VARIANCE = 1.0
_VARIANCE_OF_EACH = 0.15
"""Of the log-likelihood. Where only hyperparameters are global, the centred move allows each filter the second."""
_LARGEST_SEED = 2**62


class Gibbs(NamedTuple):
    """A state holds the `unconstrained` values; for each community its `log_likelihoods` or NaN, `filter_seed` and
    `local_steps`; the number of `particles`; and the fields of `Surrogates` and of the global values' `Proposal`."""

    likelihood: LogLikelihood
    uncertain: UncertainValues
    hierarchy: Hierarchy
    particles: int | None
    """Without a number, the warm-up finds one."""

    def init(self, chain: int, rng: np.random.Generator) -> Arrays:
        """Take the best of a few points. If the data cannot happen at any, try more, with more particles."""
        particles = (self.particles or FEWEST_PARTICLES) * self.likelihood.is_noisy
        count = _STARTS
        while True:
            points = self.uncertain.search_points(count, rng)
            points[0] = self.uncertain.own_unconstrained
            sweeper = _Sweeper(self, particles, rng)
            start, logs = sweeper.best_start(points)
            if logs.min() > -np.inf:
                break
            if count > 16 * _STARTS:
                failure = self.likelihood.evaluate(self.uncertain.values(start), particles)
                if failure.log_likelihood == -np.inf:
                    raise self.likelihood.why_not(failure, particles)
                break
            count *= 4
            particles = particles if self.particles else min(4 * particles, MOST_PARTICLES)
        size = len(self.hierarchy.globals)
        proposal = Proposal(np.ones(1), start[None, self.hierarchy.globals], np.eye(size)[None], 0.3, 0.1)
        return as_arrays(
            unconstrained=start,
            log_likelihoods=np.full(len(logs), np.nan),
            filter_seed=np.zeros(len(logs), np.int64),
            local_steps=np.full(len(logs), 0.5),
            particles=particles,
            is_warming=True,
            **flat_surrogates(self.hierarchy)._asdict(),
            **proposal._asdict(),
        )

    def step(self, state: Arrays, count: int, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        return _Sweeper(self, int(state["particles"]), rng).sweeps(state, count)

    def warm_up_lengths(self, chains: int, samples: int) -> list[int]:
        size = self.hierarchy.locals.shape[1] + len(self.hierarchy.globals)
        length = np.clip(samples, 500, 1_000) * (0.13 + 0.04 * size) * math.sqrt(4 / chains)
        return [math.ceil(length * share / sum(_WARM_UP)) for share in _WARM_UP]

    def adapt(self, states: list[Arrays], warm_up: list[Arrays], rounds: Rounds) -> list[Arrays]:
        if not warm_up:
            return [state | as_arrays(particles=max(own["particles"] for own in states)) for state in states]
        latest = warm_up[-1 - len(warm_up) // 3 :]
        trace = {name: np.concatenate([own[name] for own in latest], axis=1) for name in latest[0]}
        states = self.readapt(states, np.concatenate(trace["unconstrained"]), trace, rounds)
        if self.likelihood.is_noisy and self.particles is None and len(warm_up) in _TUNING_ROUNDS:
            choose = partial(self._choose_particles, np.concatenate(trace["unconstrained"]))
            size = 32 * round(
                np.mean([own["particles"] for own in rounds.run("choosing particles", choose, states)]) / 32
            )
            unknown = np.full(len(self.likelihood.communities), np.nan)
            states = [state | as_arrays(particles=size, log_likelihoods=unknown) for state in states]
        if len(warm_up) < len(_WARM_UP):
            return states
        if any((state["log_likelihoods"] == -np.inf).any() for state in states):
            raise ModelError("a chain found no values at which any particle fits the data. Give more particles.")
        return [state | as_arrays(is_warming=False) for state in states]

    def is_sound(self, state: Arrays, trace: Arrays) -> bool:
        return True

    def readapt(self, states: list[Arrays], draws: Floats, trace: Arrays, rounds: Rounds) -> list[Arrays]:
        visited, logs = np.concatenate(trace["unconstrained"]), np.concatenate(trace["log_likelihoods"])
        tuned = refitted(_surrogates_in(states[0]), self.hierarchy, visited, logs)._asdict()
        if len(self.hierarchy.globals):
            is_jump = trace["is_jump"]
            of_steps, of_jumps = (
                trace["global_accepted"][kind].sum() / max(kind.sum(), 1) for kind in (~is_jump, is_jump)
            )
            points = draws[:, self.hierarchy.globals]
            tuned |= adapted(proposal_in(states[0]), points, of_steps, of_jumps, rounds.generator())._asdict()
        return [state | as_arrays(**tuned) for state in states]

    def _choose_particles(self, visited: Floats, state: Arrays, rng: np.random.Generator) -> Arrays:
        noisy = sum(own.likelihood.is_noisy for own in self.likelihood.communities)
        variance = _VARIANCE if len(self.hierarchy.shared) else max(_VARIANCE, _VARIANCE_OF_EACH * noisy)
        values = self.uncertain.values(rng.permutation(visited))
        return as_arrays(particles=particles_for(self.likelihood, values, int(state["particles"]), variance, rng))


def _surrogates_in(state: Arrays) -> Surrogates:
    return Surrogates(*(state[name] for name in Surrogates._fields))


class _Sweeper:
    """One chain, for one round.

    Attributes:
        point: The unconstrained values, with the hierarchy's padding.
    """

    def __init__(self, kernel: Gibbs, particles: int, rng: np.random.Generator) -> None:
        self._hierarchy = kernel.hierarchy
        self._communities = kernel.likelihood.communities
        self._particles = particles
        self._rng = rng
        self._faults: list[str] = []
        self.point = np.zeros(0)
        self.logs = np.zeros(len(self._communities))
        self.seeds = self._new_seeds()

    def best_start(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the best, with each community's local values then taken from whichever suits it; and its logs."""
        hierarchy = self._hierarchy
        points = hierarchy.padded(points, self._rng)
        logs = np.array([self._log_likelihoods(point, self.seeds) for point in points])
        scores = np.maximum(logs, -1e12).sum(axis=1) - (points**2).sum(axis=1) / 2
        best = points[scores.argmax()].copy()
        points[:, hierarchy.globals] = best[hierarchy.globals]
        logs = np.array([self._log_likelihoods(point, self.seeds) for point in points])
        chosen = (logs - (points[:, hierarchy.locals] ** 2).sum(axis=2) / 2).argmax(axis=0)
        best[hierarchy.locals] = points[chosen[:, None], hierarchy.locals]
        return best[: hierarchy.size], logs[chosen, np.arange(len(chosen))]

    def sweeps(self, state: Arrays, count: int) -> tuple[Arrays, Arrays]:
        hierarchy = self._hierarchy
        self.point = hierarchy.padded(state["unconstrained"], self._rng)
        self.logs = state["log_likelihoods"].copy()
        if np.isnan(self.logs).any():
            self.logs = self._log_likelihoods(self.point, self.seeds)
        else:
            self.seeds = state["filter_seed"].copy()
        surrogates = _surrogates_in(state)
        proposal = proposal_in(state)
        steps = state["local_steps"]
        rows = []
        for _ in range(count):
            raise_if_abandoned()
            conditionals = hierarchy.conditionals(surrogates, self.point)
            accepted = self._move_locals(conditionals, steps)
            is_jump = self._rng.random() < proposal.jumping
            has_moved = len(hierarchy.globals) > 0 and self._move_globals(surrogates, conditionals, proposal, is_jump)
            if len(hierarchy.hyperparameters):
                self._move_centred(proposal)
            if state["is_warming"]:
                steps = np.minimum(steps * np.exp(_LEARNING * (accepted - _BEST_ACCEPTANCE)), 1)
                if not is_jump:
                    proposal = proposal._replace(
                        step=proposal.step * math.exp(_LEARNING * (has_moved - _BEST_ACCEPTANCE))
                    )
            rows.append(
                (self.point[: hierarchy.size].copy(), self.logs, self.seeds, accepted.mean(), is_jump, has_moved)
            )
        names = ("unconstrained", "log_likelihoods", "filter_seed", "accepted", "is_jump", "global_accepted")
        trace = as_arrays(**dict(zip(names, zip(*rows, strict=True), strict=True)))
        last = {name: trace[name][-1] for name in names[:3]} | as_arrays(local_steps=steps, step=proposal.step)
        trace |= as_arrays(faults=[len(self._faults)], fault=self._faults[:1] or [""])
        return state | last, trace | {"log_likelihood": trace["log_likelihoods"].sum(axis=1)}

    def _move_locals(self, conditionals: Conditionals, steps: Floats) -> Flags:
        """A preconditioned Crank-Nicolson step, with heavy tails (Kamatani 2018). At its longest it is a fresh draw."""
        rng = self._rng
        places = self._hierarchy.locals
        count, size = places.shape
        old = conditionals.whitened(self.point[places])
        is_walk = rng.random(count) < _WALKING
        scales = np.sqrt((_FREEDOM + (old**2).sum(axis=1)) / rng.chisquare(_FREEDOM + size, count))
        kept = np.where(is_walk, 1, np.sqrt(1 - steps**2))
        new = kept[:, None] * old + (steps * scales**~is_walk)[:, None] * rng.standard_normal((count, size))
        trial = self.point.copy()
        trial[places] = conditionals.coloured(new)
        seeds = self._new_seeds()
        logs = self._log_likelihoods(trial, seeds)
        gains = ((self.point[places] ** 2).sum(axis=1) - (trial[places] ** 2).sum(axis=1)) / 2
        gains += np.where(is_walk, 0, _log_student(old) - _log_student(new))
        accepted = self._are_accepted(logs, self.logs, gains)
        self.point[places[accepted]] = trial[places[accepted]]
        self.logs = np.where(accepted, logs, self.logs)
        self.seeds = np.where(accepted, seeds, self.seeds)
        return accepted

    def _move_globals(self, surrogates: Surrogates, before: Conditionals, proposal: Proposal, is_jump: bool) -> bool:
        """The filters keep their seeds, so that their errors partly cancel."""
        hierarchy = self._hierarchy
        old = self.point[hierarchy.globals]
        new = proposal.jumps(1, self._rng)[0] if is_jump else old + proposal.steps(1, self._rng)[0]
        trial = self.point.copy()
        trial[hierarchy.globals] = new
        if abs(new).max() >= LARGEST_UNCONSTRAINED:
            return False
        after = hierarchy.conditionals(surrogates, trial)
        trial[hierarchy.locals] = after.coloured(before.whitened(self.point[hierarchy.locals]))
        gain = (self.point @ self.point - trial @ trial) / 2 + after.log_volume - before.log_volume
        if is_jump:
            gain -= np.diff(proposal.log_densities(np.array([old, new])))[0]
        logs = self._log_likelihoods(trial, self.seeds)
        if not self._are_accepted(logs.sum(keepdims=True), self.logs.sum(keepdims=True), np.array([gain]))[0]:
            return False
        self.point, self.logs = trial, logs
        return True

    def _move_centred(self, proposal: Proposal) -> None:
        """Several independent proposals in a row, whose densities are found together."""
        hierarchy = self._hierarchy
        own = np.searchsorted(hierarchy.globals, hierarchy.hyperparameters)
        root = np.linalg.cholesky(proposal.roots[0][own] @ proposal.roots[0][own].T)
        marginal = proposal._replace(shares=np.ones(1), centres=proposal.centres[:1, own], roots=root[None])
        candidates = np.vstack([self.point[hierarchy.hyperparameters], marginal.jumps(_CENTRED_PROPOSALS, self._rng)])
        points, densities = hierarchy.with_values_held(self.point, candidates)
        weights = (densities - marginal.log_densities(candidates)).tolist()
        chosen = 0
        for index, threshold in enumerate(np.log1p(-self._rng.random(_CENTRED_PROPOSALS)).tolist(), start=1):
            if weights[0] > -np.inf and weights[index] - weights[chosen] > threshold:
                chosen = index
        if chosen:
            self.point = points[chosen]

    @np.errstate(invalid="ignore")
    def _are_accepted(self, new: Floats, old: Floats, gains: Floats) -> Flags:
        return (new > -np.inf) & (new - old + gains > np.log1p(-self._rng.random(len(new))))

    def _new_seeds(self) -> Ints:
        return self._rng.integers(_LARGEST_SEED, size=len(self._communities))

    def _log_likelihoods(self, point: Floats, seeds: Ints) -> Floats:
        values = self._hierarchy.values(point)
        is_inside = abs(point[self._hierarchy.locals]).max(axis=1) < LARGEST_UNCONSTRAINED
        found = [
            own.evaluate(values, self._particles, seed) if is_sound else Evaluation(-np.inf)
            for own, seed, is_sound in zip(self._communities, seeds.tolist(), is_inside, strict=True)
        ]
        self._faults += [own.fault for own in found if own.fault][:1]
        return np.array([own.log_likelihood for own in found])


def _log_student(points: Floats) -> Floats:
    return -(_FREEDOM + points.shape[1]) / 2 * np.log1p((points**2).sum(axis=1) / _FREEDOM)
