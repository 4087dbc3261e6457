"""Chains that tune themselves: they find a start, warm up together, and then run until their draws are worth enough.

Chains meet only between rounds, and each round has its own random numbers. So the draws do not depend on where the
chains run, and a checkpoint need keep only what each round gave.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.likelihoods.log_likelihood import Evaluation, LogLikelihood
from peerflow.inference.likelihoods.maximisation import Objective, maximise, particles_for
from peerflow.inference.posteriors.diagnostics import effective_sample_size, r_hat
from peerflow.inference.posteriors.metropolis import ChainState, adapted, first_proposal, metropolis_steps
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.uncertain_values import BULK, UncertainValues
from peerflow.runtime.progress import report_progress
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.cluster import share_tasks
from peerflow.simulation.job import Job

LEAST_SAMPLE_SIZE = 400
MOST_R_HAT = 1.01
"""Vehtari et al.'s (2021) limits on the effective size, and on R-hat."""
_SAMPLE_SIZE_SHARE = 0.2
"""The effective size that is aimed at, as a share of the draws."""
MOST_THINNING = 16
_WARM_UP = (1, 1, 2, 2, 4, 6)
"""The lengths of its rounds, in proportion."""
_TUNING_ROUNDS = (0, 3)
_VARIANCE = 0.7
"""Of a filter's log-likelihood. Near 1 costs least (Doucet et al. 2015), and the posterior's tails have more."""
_LONGEST_ROUND = 500
_SEARCHED = 8.0
"""The furthest score at which a start is sought."""
_NEAR = 30
"""A start is first sought within this factor of the model's own value, where a vague prior would give absurd ones."""
_STREAM = 2**31 + 1


class Chains(NamedTuple):
    """Each array is over chain and draw."""

    unconstrained: Floats
    log_likelihood: Floats
    filter_seeds: Ints
    particles: int
    thinning: int
    acceptance: float
    faults: int
    fault: str
    """How many proposals the model could not be run at, and why not at the first."""


class Sampler:
    def __init__(self, likelihood: LogLikelihood, uncertain: UncertainValues, job: Job, client: Any) -> None:
        self._likelihood = likelihood
        self._uncertain = uncertain
        self._job = job
        self._client = client
        self._rounds = 0

    def sample(self, chains: int, samples: int, particles: int | None) -> Chains:
        """Without a number of `particles`, it finds one."""
        maxima = self._round("finding a start", partial(_start, self._likelihood, self._uncertain, particles), chains)
        size = max(int(maximum["particles"]) for maximum in maxima)
        reached = [maximum for maximum in maxima if maximum["log_likelihood"] > -np.inf]
        if not reached:
            best = max(maxima, key=lambda maximum: int(maximum["passed"]))
            raise self._likelihood.why_not(Evaluation(-np.inf, 0, int(best["passed"]), str(best["fault"])), size)
        proposal = first_proposal(np.vstack([maximum["points"][: len(maximum["points"]) // 2] for maximum in reached]))
        starts = [reached[chain % len(reached)]["points"][0] for chain in range(chains)]
        states = [ChainState(start, np.nan, 0, proposal, 0, size, key_of(0)) for start in starts]
        states = self._warmed_up(states, samples, tunes=self._likelihood.is_noisy and not particles)
        return self._kept(states, samples)

    def _warmed_up(self, states: list[ChainState], samples: int, tunes: bool) -> list[ChainState]:
        dimensions = len(states[0].unconstrained)
        length = np.clip(samples, 200, 1_000) * (0.15 + 0.2 * dimensions) * math.sqrt(4 / len(states))
        visited = np.array([state.unconstrained for state in states])
        last = visited[:0]
        for number, share in enumerate(_WARM_UP):
            if tunes and number in _TUNING_ROUNDS:
                size = self._tuned(visited, states[0].particles, len(states))
                states = [state._replace(particles=size, log_likelihood=np.nan) for state in states]
            done = sum(_WARM_UP[:number]) / sum(_WARM_UP)
            steps = math.ceil(length * share / sum(_WARM_UP))
            states, traces = self._advanced("warming up", states, steps, (done, share / sum(_WARM_UP)))
            newest = np.vstack([own["unconstrained"] for own in traces])
            visited = np.vstack([newest, last]) if number > 1 else newest
            last = newest
            states = self._adapted(states, visited, [traces])
        if any(state.log_likelihood == -np.inf for state in states):
            raise ModelError("a chain found no values at which any particle fits the data. Give more particles.")
        return states

    def _adapted(self, states: list[ChainState], visited: Floats, rounds: list[list[Arrays]]) -> list[ChainState]:
        is_jump = _joined(rounds, "is_jump")
        accepted = _joined(rounds, "accepted")
        of_steps, of_jumps = (accepted[kind].sum() / max(kind.sum(), 1) for kind in (~is_jump, is_jump))
        proposal = adapted(
            states[0].proposal, visited, of_steps, of_jumps, np.random.default_rng(self._key(len(states)))
        )
        return [state._replace(proposal=proposal) for state in states]

    def _tuned(self, visited: Floats, particles: int, tasks: int) -> int:
        values = self._uncertain.values(visited)
        found = self._round("choosing particles", partial(_tune, self._likelihood, values, particles), tasks)
        return 32 * round(np.mean([own["particles"] for own in found]) / 32)

    def _kept(self, states: list[ChainState], samples: int) -> Chains:
        """Draws that are worth too little count as more warming up, and longer chains take their place."""
        thinning = 1
        visited = np.zeros((0, len(states[0].unconstrained)))
        while True:
            rounds: list[list[Arrays]] = []
            length = thinning * samples
            for done in range(0, length, _LONGEST_ROUND):
                steps = min(length - done, _LONGEST_ROUND)
                label = "sampling" if thinning == 1 else f"sampling again, 1 in {thinning}"
                states, traces = self._advanced(label, states, steps, (done / length, steps / length))
                rounds.append(traces)
            unconstrained = _joined(rounds, "unconstrained")[:, thinning - 1 :: thinning]
            if thinning == MOST_THINNING or are_enough(unconstrained):
                break
            visited = np.vstack([visited, *unconstrained])
            states = self._adapted(states, visited, rounds)
            thinning *= 2
        log_likelihoods, filter_seeds = (
            _joined(rounds, name)[:, thinning - 1 :: thinning] for name in ("log_likelihood", "filter_seed")
        )
        faulty = [own for traces in rounds for own in traces if own["faults"]]
        faults = sum(int(own["faults"]) for own in faulty)
        acceptance = float(_joined(rounds, "accepted").mean())
        fault = str(faulty[0]["fault"]) if faulty else ""
        return Chains(
            unconstrained, log_likelihoods, filter_seeds, states[0].particles, thinning, acceptance, faults, fault
        )

    def _advanced(
        self, label: str, states: list[ChainState], steps: int, part: tuple[float, float]
    ) -> tuple[list[ChainState], list[Arrays]]:
        """Return where the chains stand after a round, and what each did."""
        work = partial(
            _run_chain, self._likelihood, self._uncertain, [state._replace(length=steps) for state in states]
        )
        traces = self._round(label, work, len(states), part)
        moved = [
            state._replace(
                unconstrained=own["unconstrained"][-1],
                log_likelihood=own["log_likelihood"][-1],
                filter_seed=own["filter_seed"][-1],
            )
            for state, own in zip(states, traces, strict=True)
        ]
        return moved, traces

    def _round(
        self, label: str, work: Callable[[tuple[int, Ints]], Arrays], tasks: int, part: tuple[float, float] = (0, 1)
    ) -> list[Arrays]:
        """Do some numbered tasks, each with its key. They are a `part` of the label's work: so much after so much."""
        self._rounds += 1
        store = self._job.checkpoint
        places = [range(number, number + 1) for number in range(self._rounds * tasks, (self._rounds + 1) * tasks)]
        if store and all(map(store.has, places)):
            return [store.load(place) for place in places]

        def heartbeat(done: int) -> None:
            report_progress(label, part[0] + part[1] * done / tasks)

        keyed = [(task, self._key(task)) for task in range(tasks)]
        found = share_tasks(work, keyed, self._job.threads, self._client, heartbeat)
        for place, arrays in zip(places, found, strict=True):
            if store:
                store.save(place, arrays)
        return found

    def _key(self, task: int) -> Ints:
        return key_of(self._job.seed or 0, _STREAM, self._rounds, task)


def _joined(rounds: Sequence[list[Arrays]], name: str) -> Any:
    return np.concatenate([[own[name] for own in traces] for traces in rounds], axis=1)


def are_enough(unconstrained: Floats) -> bool:
    """Draws are held to the limits of which a user is warned, unless they are too few to meet them."""
    count = unconstrained[..., 0].size
    each = np.moveaxis(unconstrained, -1, 0)
    sample_size = min(map(effective_sample_size, each))
    if count < 2 * LEAST_SAMPLE_SIZE:
        return sample_size >= _SAMPLE_SIZE_SHARE * count
    return sample_size >= max(_SAMPLE_SIZE_SHARE * count, LEAST_SAMPLE_SIZE) and max(map(r_hat, each)) <= MOST_R_HAT


def _start(
    likelihood: LogLikelihood, uncertain: UncertainValues, particles: int | None, task: tuple[int, Ints]
) -> Arrays:
    rng = np.random.default_rng(task[1])
    own = uncertain.own_unconstrained
    ends = np.array([np.minimum(own, -BULK), np.maximum(own, BULK)])
    for index, (prior, value) in enumerate(zip(uncertain.priors, uncertain.values(own), strict=True)):
        if value:
            least = value / _NEAR if prior.values(-BULK) > 0 else -abs(value) * _NEAR
            ends[:, index] = np.clip([prior.unconstrain(least), prior.unconstrain(abs(value) * _NEAR)], *ends[:, index])
    points = rng.uniform(ends[0], ends[1], (8 + 4 * len(own), len(own)))
    if task[0] == 0:  # The other chains are left free to find other peaks.
        points[0] = own
    maximum = maximise(Objective(likelihood, uncertain.values, (-_SEARCHED, _SEARCHED), 1), points, particles, rng)
    found = {"points": maximum.points, "particles": maximum.particles, **maximum.evaluation._asdict()}
    return {name: np.asarray(value) for name, value in found.items()}


def _tune(likelihood: LogLikelihood, values: Floats, particles: int, task: tuple[int, Ints]) -> Arrays:
    rng = np.random.default_rng(task[1])
    return {"particles": np.array(particles_for(likelihood, rng.permutation(values), particles, _VARIANCE, rng))}


def _run_chain(
    likelihood: LogLikelihood, uncertain: UncertainValues, states: list[ChainState], task: tuple[int, Ints]
) -> Arrays:
    chain, key = task
    return metropolis_steps(likelihood, uncertain, states[chain]._replace(key=key))
