"""A stretch of one Markov chain, among the scores of the priors.

With a particle filter, a state keeps the estimate with which it was accepted. The chain then has the exact posterior
as its limit, however few the particles (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.climbing import swarm_number
from peerflow.inference.likelihoods.surface import Height, Surface
from peerflow.inference.posteriors.proposals import Proposal
from peerflow.model.arrays import Floats, Ints
from peerflow.model.parameters.priors import FURTHEST_SCORE
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

_OUT_OF_BOUNDS = Height(-np.inf)


class Stint(NamedTuple):
    """What one chain is to do."""

    scores: Floats
    log_likelihood: float
    """NaN if it has yet to be found."""
    swarm: int
    proposal: Proposal
    length: int
    particles: int
    key: Ints


def walk(surface: Surface, uncertain: UncertainValues, stint: Stint) -> Arrays:
    """Return each state, and what was proposed and accepted on the way."""
    rng = np.random.default_rng(stint.key)
    scores, log_likelihood, swarm, proposal, length, particles, _ = stint
    if np.isnan(log_likelihood):
        swarm = swarm_number(rng)
        log_likelihood = surface.height(uncertain.values(scores), particles, swarm).log_likelihood
    is_jump = rng.random(length) < proposal.jumping
    steps = proposal.steps(length, rng)
    jumps = proposal.jumps(length, rng)
    jump_densities = proposal.log_densities(jumps)
    jump_values = uncertain.values(jumps)
    hurdles = np.log1p(-rng.random(length))
    density = None
    path = np.empty((length, len(scores)))
    heights = np.empty(length)
    swarms = np.empty(length, np.int64)
    accepted = np.zeros(length, bool)
    faults = []
    for index in range(length):
        raise_if_abandoned()
        trial = jumps[index] if is_jump[index] else scores + steps[index]
        gain = (scores @ scores - trial @ trial) / 2
        if is_jump[index]:
            density = proposal.log_densities(scores[None])[0] if density is None else density
            gain += density - jump_densities[index]
        number = swarm_number(rng)
        height = _OUT_OF_BOUNDS
        if abs(trial).max() < FURTHEST_SCORE:
            height = surface.height(
                jump_values[index] if is_jump[index] else uncertain.values(trial), particles, number
            )
        if height.fault:
            faults.append(height.fault)
        if height.log_likelihood > -np.inf and height.log_likelihood - log_likelihood + gain > hurdles[index]:
            scores = trial
            log_likelihood = height.log_likelihood
            swarm = number
            density = jump_densities[index] if is_jump[index] else None
            accepted[index] = True
        path[index] = scores
        heights[index] = log_likelihood
        swarms[index] = swarm
    return {
        "scores": path,
        "log_likelihood": heights,
        "swarm": swarms,
        "is_jump": is_jump,
        "accepted": accepted,
        "faults": np.array(len(faults)),
        "fault": np.array(faults[0] if faults else ""),
    }
