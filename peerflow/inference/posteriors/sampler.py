"""Chains that tune themselves: they find a start, warm up together, and then run until their draws are worth enough.

Chains meet only between rounds, and each round has its own random numbers. So the draws do not depend on where the
chains run, and a checkpoint need keep only what each round gave.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.likelihoods.climbing import Terrain, climb, particles_for
from peerflow.inference.likelihoods.surface import Height, Surface
from peerflow.inference.posteriors.diagnostics import effective_size, r_hat
from peerflow.inference.posteriors.metropolis import Stint, walk
from peerflow.inference.posteriors.proposals import adapted, first_proposal
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.uncertain_values import BULK, UncertainValues
from peerflow.runtime.progress import report_progress
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.cluster import share_tasks
from peerflow.simulation.job import Job

LEAST_WORTH = 400
MOST_R_HAT = 1.01
"""Vehtari et al.'s (2021) limits on the effective size, and on R-hat."""
_WORTH = 0.2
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
_STAGE = 2**31 + 1


class Chains(NamedTuple):
    """Each array is over chain and draw."""

    scores: Floats
    log_likelihood: Floats
    swarms: Ints
    particles: int
    thinning: int
    acceptance: float
    faults: int
    fault: str
    """How many proposals the model could not be run at, and why not at the first."""


class Sampler:
    def __init__(self, surface: Surface, uncertain: UncertainValues, job: Job, client: Any) -> None:
        self._surface = surface
        self._uncertain = uncertain
        self._job = job
        self._client = client
        self._rounds = 0

    def sample(self, chains: int, samples: int, particles: int | None) -> Chains:
        """Without a number of `particles`, it finds one."""
        summits = self._round("finding a start", partial(_start, self._surface, self._uncertain, particles), chains)
        size = max(int(summit["particles"]) for summit in summits)
        reached = [summit for summit in summits if summit["log_likelihood"] > -np.inf]
        if not reached:
            best = max(summits, key=lambda summit: int(summit["passed"]))
            raise self._surface.why_not(Height(-np.inf, 0, int(best["passed"]), str(best["fault"])), size)
        proposal = first_proposal(np.vstack([summit["points"][: len(summit["points"]) // 2] for summit in reached]))
        starts = [reached[chain % len(reached)]["points"][0] for chain in range(chains)]
        stints = [Stint(start, np.nan, 0, proposal, 0, size, key_of(0)) for start in starts]
        stints = self._warmed_up(stints, samples, tunes=self._surface.is_noisy and not particles)
        return self._kept(stints, samples)

    def _warmed_up(self, stints: list[Stint], samples: int, tunes: bool) -> list[Stint]:
        dimensions = len(stints[0].scores)
        length = np.clip(samples, 200, 1_000) * (0.15 + 0.2 * dimensions) * math.sqrt(4 / len(stints))
        visited = np.array([stint.scores for stint in stints])
        last = visited[:0]
        for number, share in enumerate(_WARM_UP):
            if tunes and number in _TUNING_ROUNDS:
                size = self._tuned(visited, stints[0].particles, len(stints))
                stints = [stint._replace(particles=size, log_likelihood=np.nan) for stint in stints]
            done = sum(_WARM_UP[:number]) / sum(_WARM_UP)
            steps = math.ceil(length * share / sum(_WARM_UP))
            stints, walks = self._walked("warming up", stints, steps, (done, share / sum(_WARM_UP)))
            newest = np.vstack([own["scores"] for own in walks])
            visited = np.vstack([newest, last]) if number > 1 else newest
            last = newest
            stints = self._adapted(stints, visited, [walks])
        if any(stint.log_likelihood == -np.inf for stint in stints):
            raise ModelError("a chain found no values at which any particle fits the data. Give more particles.")
        return stints

    def _adapted(self, stints: list[Stint], visited: Floats, rounds: list[list[Arrays]]) -> list[Stint]:
        is_jump = _joined(rounds, "is_jump")
        accepted = _joined(rounds, "accepted")
        of_steps, of_jumps = (accepted[kind].sum() / max(kind.sum(), 1) for kind in (~is_jump, is_jump))
        proposal = adapted(
            stints[0].proposal, visited, of_steps, of_jumps, np.random.default_rng(self._key(len(stints)))
        )
        return [stint._replace(proposal=proposal) for stint in stints]

    def _tuned(self, visited: Floats, particles: int, tasks: int) -> int:
        values = self._uncertain.values(visited)
        found = self._round("choosing particles", partial(_tune, self._surface, values, particles), tasks)
        return 32 * round(np.mean([own["particles"] for own in found]) / 32)

    def _kept(self, stints: list[Stint], samples: int) -> Chains:
        """Draws that are worth too little count as more warming up, and longer chains take their place."""
        thinning = 1
        visited = np.zeros((0, len(stints[0].scores)))
        while True:
            rounds: list[list[Arrays]] = []
            length = thinning * samples
            for done in range(0, length, _LONGEST_ROUND):
                steps = min(length - done, _LONGEST_ROUND)
                label = "sampling" if thinning == 1 else f"sampling again, 1 in {thinning}"
                stints, walks = self._walked(label, stints, steps, (done / length, steps / length))
                rounds.append(walks)
            scores = _joined(rounds, "scores")[:, thinning - 1 :: thinning]
            if thinning == MOST_THINNING or are_enough(scores):
                break
            visited = np.vstack([visited, *scores])
            stints = self._adapted(stints, visited, rounds)
            thinning *= 2
        heights, swarms = (_joined(rounds, name)[:, thinning - 1 :: thinning] for name in ("log_likelihood", "swarm"))
        faulty = [own for walks in rounds for own in walks if own["faults"]]
        faults = sum(int(own["faults"]) for own in faulty)
        acceptance = float(_joined(rounds, "accepted").mean())
        fault = str(faulty[0]["fault"]) if faulty else ""
        return Chains(scores, heights, swarms, stints[0].particles, thinning, acceptance, faults, fault)

    def _walked(
        self, label: str, stints: list[Stint], steps: int, part: tuple[float, float]
    ) -> tuple[list[Stint], list[Arrays]]:
        """Return where the chains stand after a round, and what each did."""
        work = partial(_walk, self._surface, self._uncertain, [stint._replace(length=steps) for stint in stints])
        walks = self._round(label, work, len(stints), part)
        moved = [
            stint._replace(scores=own["scores"][-1], log_likelihood=own["log_likelihood"][-1], swarm=own["swarm"][-1])
            for stint, own in zip(stints, walks, strict=True)
        ]
        return moved, walks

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
        return key_of(self._job.seed or 0, _STAGE, self._rounds, task)


def _joined(rounds: Sequence[list[Arrays]], name: str) -> Any:
    return np.concatenate([[own[name] for own in walks] for walks in rounds], axis=1)


def are_enough(scores: Floats) -> bool:
    """Draws are held to the limits of which a user is warned, unless they are too few to meet them."""
    count = scores[..., 0].size
    each = np.moveaxis(scores, -1, 0)
    worth = min(map(effective_size, each))
    if count < 2 * LEAST_WORTH:
        return worth >= _WORTH * count
    return worth >= max(_WORTH * count, LEAST_WORTH) and max(map(r_hat, each)) <= MOST_R_HAT


def _start(surface: Surface, uncertain: UncertainValues, particles: int | None, task: tuple[int, Ints]) -> Arrays:
    rng = np.random.default_rng(task[1])
    own = uncertain.own_scores
    ends = np.array([np.minimum(own, -BULK), np.maximum(own, BULK)])
    for index, (prior, value) in enumerate(zip(uncertain.priors, uncertain.values(own), strict=True)):
        if value:
            least = value / _NEAR if prior.values(-BULK) > 0 else -abs(value) * _NEAR
            ends[:, index] = np.clip([prior.score(least), prior.score(abs(value) * _NEAR)], *ends[:, index])
    points = rng.uniform(ends[0], ends[1], (8 + 4 * len(own), len(own)))
    if task[0] == 0:  # The other chains are left free to find other peaks.
        points[0] = own
    summit = climb(Terrain(surface, uncertain.values, (-_SEARCHED, _SEARCHED), 1), points, particles, rng)
    found = {"points": summit.points, "particles": summit.particles, **summit.height._asdict()}
    return {name: np.asarray(value) for name, value in found.items()}


def _tune(surface: Surface, values: Floats, particles: int, task: tuple[int, Ints]) -> Arrays:
    rng = np.random.default_rng(task[1])
    return {"particles": np.array(particles_for(surface, rng.permutation(values), particles, _VARIANCE, rng))}


def _walk(surface: Surface, uncertain: UncertainValues, stints: list[Stint], task: tuple[int, Ints]) -> Arrays:
    chain, key = task
    return walk(surface, uncertain, stints[chain]._replace(key=key))
