"""The kernel for observed counts: adaptive Metropolis-Hastings, on the unconstrained scale of the priors.

With a particle filter, a state keeps the estimate with which it was accepted. The chain then has the exact posterior
as its limit, however few the particles (Andrieu, Doucet and Holenstein 2010).

A proposal is a random-walk *step* from where a chain is, or an independent *jump* to wherever the warm-up found likely.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from peerflow.inference.likelihoods.log_likelihood import Evaluation, LogLikelihood
from peerflow.inference.likelihoods.maximisation import Objective, maximise, new_filter_seed, particles_for
from peerflow.inference.posteriors.mcmc import Rounds
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

_OUT_OF_BOUNDS = Evaluation(-np.inf)
_WARM_UP = (1, 1, 2, 2, 4, 6)
"""The lengths of its rounds, in proportion."""
_TUNING_ROUNDS = (0, 3)
_VARIANCE = 0.7
"""Of a filter's log-likelihood. Near 1 costs least (Doucet et al. 2015), and the posterior's tails have more."""
_SEARCHED = 8.0
"""The furthest unconstrained value at which a start is sought."""

_FREEDOM = 6
"""The degrees of freedom of the Student distributions from which jumps are drawn."""
_WIDE_SHARE = 0.2
_WIDENING = 1.5
_CLUSTER_WIDENING = 1.15
_LENGTHS = (0.3, 1.0, 1.0, 1.5)
_MOST_CLUSTERS = 12
_BEST_ACCEPTANCE = 0.3


class Proposal(NamedTuple):
    """Jumps come from a mixture. Its first part covers the whole posterior widely, and the others follow its shape."""

    shares: Floats
    centres: Floats
    roots: Floats
    """Of each part's scale matrix."""
    step: float
    """The usual length of a step, in units of a root."""
    jumping: float
    """The share of proposals that are jumps."""

    def steps(self, count: int, rng: np.random.Generator) -> Floats:
        """Each has the shape of one of the parts. Some are much shorter, for where the posterior is narrow."""
        lengths = self.step * rng.choice(_LENGTHS, (count, 1))
        plain = lengths * rng.standard_normal((count, self.centres.shape[1]))
        return np.einsum("nij,nj->ni", self.roots[rng.integers(len(self.roots), size=count)], plain)

    def jumps(self, count: int, rng: np.random.Generator) -> Floats:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        plain = rng.standard_normal((count, self.centres.shape[1]))
        plain /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[parts] + np.einsum("nij,nj->ni", self.roots[parts], plain)

    def log_densities(self, points: Floats) -> Floats:
        """Return those of jumps to some points, but for a constant."""
        plain = np.linalg.solve(self.roots, (points - self.centres[:, None]).swapaxes(1, 2))
        logs = -(_FREEDOM + points.shape[1]) / 2 * np.log1p((plain**2).sum(axis=1) / _FREEDOM)
        log_scales = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.logaddexp.reduce(logs + log_scales[:, None], axis=0)


class Metropolis(NamedTuple):
    """A state holds the `unconstrained` values, their `log_likelihood` or NaN, the `filter_seed` with which that was
    found, the number of `particles`, and the fields of a `Proposal`."""

    likelihood: LogLikelihood
    uncertain: UncertainValues
    particles: int | None
    """Without a number, the warm-up finds one."""

    def init(self, chain: int, rng: np.random.Generator) -> Arrays:
        """Search for the mode. `adapt` makes states of what all the chains have found."""
        uncertain = self.uncertain
        own = uncertain.own_unconstrained
        points = uncertain.search_points(8 + 4 * len(own), rng)
        if chain == 0:  # The other chains are left free to find other peaks.
            points[0] = own
        objective = Objective(self.likelihood, uncertain.values, (-_SEARCHED, _SEARCHED), 1)
        maximum = maximise(objective, points, self.particles, rng)
        return as_arrays(points=maximum.points, particles=maximum.particles, **maximum.evaluation._asdict())

    def step(self, state: Arrays, count: int, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        trace = _steps(self.likelihood, self.uncertain, state, count, rng)
        last = {name: trace[name][-1] for name in ("unconstrained", "log_likelihood", "filter_seed")}
        return state | last, trace

    def warm_up_lengths(self, chains: int, samples: int) -> list[int]:
        length = np.clip(samples, 200, 1_000) * (0.15 + 0.2 * len(self.uncertain.priors)) * math.sqrt(4 / chains)
        return [math.ceil(length * share / sum(_WARM_UP)) for share in _WARM_UP]

    def adapt(self, states: list[Arrays], warm_up: list[Arrays], rounds: Rounds) -> list[Arrays]:
        if warm_up:
            latest = warm_up[:-3:-1] if len(warm_up) > 2 else warm_up[-1:]
            visited = np.vstack([chain for trace in latest for chain in trace["unconstrained"]])
            states = self.readapt(states, visited, warm_up[-1], rounds)
        else:
            states = self._first_states(states)
            visited = np.array([state["unconstrained"] for state in states])
        if self.likelihood.is_noisy and not self.particles and len(warm_up) in _TUNING_ROUNDS:
            found = rounds.run("choosing particles", partial(self._choose_particles, visited), states)
            size = 32 * round(np.mean([own["particles"] for own in found]) / 32)
            states = [state | as_arrays(particles=size, log_likelihood=np.nan) for state in states]
        if len(warm_up) == len(_WARM_UP) and any(state["log_likelihood"] == -np.inf for state in states):
            raise ModelError("a chain found no values at which any particle fits the data. Give more particles.")
        return states

    def is_sound(self, state: Arrays, trace: Arrays) -> bool:
        return True

    def readapt(self, states: list[Arrays], draws: Floats, trace: Arrays, rounds: Rounds) -> list[Arrays]:
        is_jump = trace["is_jump"]
        of_steps, of_jumps = (trace["accepted"][kind].sum() / max(kind.sum(), 1) for kind in (~is_jump, is_jump))
        proposal = adapted(proposal_in(states[0]), draws, of_steps, of_jumps, rounds.generator())
        return [state | as_arrays(**proposal._asdict()) for state in states]

    def _first_states(self, maxima: list[Arrays]) -> list[Arrays]:
        """A chain that found no values which fit the data starts where another does."""
        size = max(int(maximum["particles"]) for maximum in maxima)
        reached = [maximum["points"] for maximum in maxima if maximum["log_likelihood"] > -np.inf]
        if not reached:
            best = max(maxima, key=lambda maximum: int(maximum["passed"]))
            raise self.likelihood.why_not(
                Evaluation(-np.inf, fault=str(best["fault"]), missed=str(best["missed"])), size
            )
        proposal = _first_proposal(np.vstack([points[: len(points) // 2] for points in reached]))
        shared = as_arrays(log_likelihood=np.nan, filter_seed=0, particles=size, **proposal._asdict())
        return [shared | {"unconstrained": reached[chain % len(reached)][0]} for chain in range(len(maxima))]

    def _choose_particles(self, visited: Floats, state: Arrays, rng: np.random.Generator) -> Arrays:
        values = rng.permutation(self.uncertain.values(visited))
        return as_arrays(particles=particles_for(self.likelihood, values, int(state["particles"]), _VARIANCE, rng))


def as_arrays(**values: object) -> Arrays:
    return {name: np.asarray(value) for name, value in values.items()}


def proposal_in(state: Arrays) -> Proposal:
    return Proposal(state["shares"], state["centres"], state["roots"], float(state["step"]), float(state["jumping"]))


def _steps(
    likelihood: LogLikelihood, uncertain: UncertainValues, state: Arrays, length: int, rng: np.random.Generator
) -> Arrays:
    """Return their trace."""
    unconstrained = state["unconstrained"]
    log_likelihood = float(state["log_likelihood"])
    filter_seed = int(state["filter_seed"])
    particles = int(state["particles"])
    proposal = proposal_in(state)
    if np.isnan(log_likelihood):
        filter_seed = new_filter_seed(rng)
        log_likelihood = likelihood.evaluate(uncertain.values(unconstrained), particles, filter_seed).log_likelihood
    is_jump = rng.random(length) < proposal.jumping
    steps = proposal.steps(length, rng)
    jumps = proposal.jumps(length, rng)
    jump_densities = proposal.log_densities(jumps)
    jump_values = uncertain.values(jumps)
    log_uniforms = np.log1p(-rng.random(length))
    density = None
    path = np.empty((length, len(unconstrained)))
    log_likelihoods = np.empty(length)
    filter_seeds = np.empty(length, np.int64)
    accepted = np.zeros(length, bool)
    faults = []
    for index in range(length):
        raise_if_abandoned()
        trial = jumps[index] if is_jump[index] else unconstrained + steps[index]
        gain = (unconstrained @ unconstrained - trial @ trial) / 2
        if is_jump[index]:
            density = proposal.log_densities(unconstrained[None])[0] if density is None else density
            gain += density - jump_densities[index]
        number = new_filter_seed(rng)
        evaluation = _OUT_OF_BOUNDS
        if abs(trial).max() < LARGEST_UNCONSTRAINED:
            evaluation = likelihood.evaluate(
                jump_values[index] if is_jump[index] else uncertain.values(trial), particles, number
            )
        if evaluation.fault:
            faults.append(evaluation.fault)
        if (
            evaluation.log_likelihood > -np.inf
            and evaluation.log_likelihood - log_likelihood + gain > log_uniforms[index]
        ):
            unconstrained = trial
            log_likelihood = evaluation.log_likelihood
            filter_seed = number
            density = jump_densities[index] if is_jump[index] else None
            accepted[index] = True
        path[index] = unconstrained
        log_likelihoods[index] = log_likelihood
        filter_seeds[index] = filter_seed
    return {
        "unconstrained": path,
        "log_likelihood": log_likelihoods,
        "filter_seed": filter_seeds,
        "is_jump": is_jump,
        "accepted": accepted,
        "faults": np.array([len(faults)]),
        "fault": np.array(faults[:1] or [""]),
    }


def _first_proposal(points: Floats) -> Proposal:
    step = 2.38 / math.sqrt(points.shape[1])  # Gelman, Roberts and Gilks (1996).
    return Proposal(np.ones(1), points.mean(axis=0)[None], _WIDENING * _root_of(points)[None], step, 0.3)


def adapted(old: Proposal, points: Floats, of_steps: float, of_jumps: float, rng: np.random.Generator) -> Proposal:
    """Return one that suits the points which chains have visited, given the shares of proposals that were accepted."""
    dimensions = points.shape[1]
    jumping = float(np.clip(0.3 + 2 * of_jumps, 0.3, 0.8))
    distinct = len(np.unique(points, axis=0))
    if distinct < 5 + 3 * dimensions:
        return old._replace(step=old.step / 2, jumping=jumping)
    new = _first_proposal(points)._replace(jumping=jumping)
    # The step that would have suited the old scale matrix is a guide only once the matrix has settled.
    suited = old.step * ndtri(_BEST_ACCEPTANCE / 2) / ndtri(np.clip(of_steps, 0.02, 0.9) / 2)
    widths = np.prod(old.roots[0].diagonal() / new.roots[0].diagonal()) ** (1 / dimensions)
    new = new._replace(step=float(np.clip(suited * widths, new.step / 10, new.step)))
    count = int(np.clip(distinct // (25 * dimensions), 1, min(_MOST_CLUSTERS, 4 * dimensions - 2)))
    clusters = _clusters(points, new.roots[0], count, rng)
    sizes = np.sqrt([len(cluster) for cluster in clusters])  # A chain sticks in a tail that jumps seldom reach.
    blur = 0.05 * new.roots[0] * (count > 1)
    return new._replace(
        shares=np.array([_WIDE_SHARE, *(1 - _WIDE_SHARE) * sizes / sizes.sum()]),
        centres=np.array([new.centres[0], *(cluster.mean(axis=0) for cluster in clusters)]),
        roots=np.array([new.roots[0], *(_CLUSTER_WIDENING * _root_of(cluster, blur) for cluster in clusters)]),
    )


def _clusters(points: Floats, root: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
    from scipy.cluster.vq import kmeans, vq

    plain = (points - points.mean(axis=0)) / np.linalg.norm(root, axis=1)
    labels, _ = vq(plain, kmeans(plain, count, iter=3, seed=rng)[0])
    clusters = [points[labels == label] for label in np.unique(labels)]
    return [cluster for cluster in clusters if len(cluster) > points.shape[1]] or [points]


def _root_of(points: Floats, blur: Floats | None = None) -> Floats:
    covariance = np.atleast_2d(np.cov(points.T))
    if blur is not None:
        covariance = covariance + blur @ blur.T
    jitter = np.diag(1e-9 * covariance.diagonal() + 1e-24)
    return np.linalg.cholesky(covariance + jitter).astype(float)
