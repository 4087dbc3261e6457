"""Some steps of one Markov chain, on the unconstrained scale of the priors.

With a particle filter, a state keeps the estimate with which it was accepted. The chain then has the exact posterior
as its limit, however few the particles (Andrieu, Doucet and Holenstein 2010).

Where a chain may go next: a step from where it is, or a jump to anywhere that the warm-up found likely.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from peerflow.inference.likelihoods.log_likelihood import Evaluation, LogLikelihood
from peerflow.inference.likelihoods.maximisation import new_filter_seed
from peerflow.model.arrays import Floats, Ints
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

_OUT_OF_BOUNDS = Evaluation(-np.inf)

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


class ChainState(NamedTuple):
    """What one chain is to do."""

    unconstrained: Floats
    log_likelihood: float
    """NaN if it has yet to be found."""
    filter_seed: int
    proposal: Proposal
    length: int
    particles: int
    key: Ints


def metropolis_steps(likelihood: LogLikelihood, uncertain: UncertainValues, state: ChainState) -> Arrays:
    """Return each state, and what was proposed and accepted on the way."""
    rng = np.random.default_rng(state.key)
    unconstrained, log_likelihood, filter_seed, proposal, length, particles, _ = state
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
        "faults": np.array(len(faults)),
        "fault": np.array(faults[0] if faults else ""),
    }


def first_proposal(points: Floats) -> Proposal:
    step = 2.38 / math.sqrt(points.shape[1])  # Gelman, Roberts and Gilks (1996).
    return Proposal(np.ones(1), points.mean(axis=0)[None], _WIDENING * _root_of(points)[None], step, 0.3)


def adapted(old: Proposal, points: Floats, of_steps: float, of_jumps: float, rng: np.random.Generator) -> Proposal:
    """Return one that suits the points which chains have visited, given the shares of proposals that were accepted."""
    dimensions = points.shape[1]
    jumping = float(np.clip(0.3 + 2 * of_jumps, 0.3, 0.8))
    distinct = len(np.unique(points, axis=0))
    if distinct < 5 + 3 * dimensions:
        return old._replace(step=old.step / 2, jumping=jumping)
    new = first_proposal(points)._replace(jumping=jumping)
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
