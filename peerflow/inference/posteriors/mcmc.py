"""The driver of Markov chain Monte Carlo. To any `Kernel` it adds warm-up, thinning, checkpoints and clusters.

Chains meet only between rounds, and each round has its own random numbers. So the draws do not depend on where the
chains run, and a checkpoint need keep only what each round gave.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from peerflow.inference.posteriors.diagnostics import Chains, are_enough
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.progress.reporting import report_progress
from peerflow.runtime.threads import Task
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.cluster import connected, share_tasks
from peerflow.simulation.job import Job

_MOST_THINNING = 16
_LONGEST_ROUND = 500
_STREAM = 2**31 + 1
_TRACED = "trace of "
"""Begins the names of a trace's arrays, among those of a round."""


class Rounds:
    """Does one task for each chain, round after round: in threads, on a cluster, or from the job's checkpoint."""

    def __init__(self, job: Job, client: Any, chains: int) -> None:
        self._job = job
        self._client = client
        self._chains = chains
        self._number = 0

    def run(
        self,
        label: str,
        work: Callable[[Task, np.random.Generator], Arrays],
        tasks: Sequence[Task],
        part: tuple[float, float] = (0, 1),
    ) -> list[Arrays]:
        """The tasks are a `part` of the label's work: after the first share of it, they make up the second."""
        self._number += 1
        store = self._job.checkpoint
        first = self._number * self._chains
        places = [range(first + chain, first + chain + 1) for chain in range(self._chains)]
        if store and all(map(store.has, places)):
            return [store.load(place) for place in places]

        def heartbeat(done: int) -> None:
            report_progress(label, part[0] + part[1] * done / self._chains)

        keyed = [(task, self._key(chain)) for chain, task in enumerate(tasks)]
        found = share_tasks(partial(_with_generator, work), keyed, self._job.threads, self._client, heartbeat)
        for place, arrays in zip(places, found, strict=True):
            if store:
                store.save(place, arrays)
        return found

    def generator(self) -> np.random.Generator:
        """Return that of the work between the last round and the next."""
        return np.random.default_rng(self._key(self._chains))

    def _key(self, stream: int) -> Ints:
        return key_of(self._job.seed or 0, _STREAM, self._number, stream)


class Kernel(Protocol):
    """A way to move a chain that leaves a posterior invariant. It is shared among threads, and sent to workers.

    A *state* holds all that a chain needs in order to go on. A *trace* is as `Chains` describes it.
    """

    @property
    def uncertain(self) -> UncertainValues:
        """The free values, with their priors."""

    def init(self, chain: int, rng: np.random.Generator) -> Arrays:
        """Return a chain's first state."""

    def step(self, state: Arrays, count: int, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """Take so many steps. Return the new state, and the trace of this one chain."""

    def warm_up_lengths(self, chains: int, samples: int) -> list[int]:
        """Return the number of steps in each round of the warm-up."""

    def adapt(self, states: list[Arrays], warm_up: list[Arrays], rounds: Rounds) -> list[Arrays]:
        """Tune the chains, before each round of the warm-up and after the last. It is given each round's trace."""

    def is_sound(self, state: Arrays, trace: Arrays) -> bool:
        """Tell whether draws may be kept. If not, `readapt` is to mend that, and must in the end give up."""

    def readapt(self, states: list[Arrays], draws: Floats, trace: Arrays, rounds: Rounds) -> list[Arrays] | None:
        """Tune them again, given all the `draws` that have been too few; or return None, to let them run on."""


def sample(kernel: Kernel, job: Job, chains: int, samples: int, attrs: Mapping[str, Any]) -> Chains:
    """Return `samples` draws from each chain. `attrs` are those of the result, by which a checkpoint is known."""
    if job.checkpoint:
        points = np.outer(np.arange(-2.0, 3), np.ones(len(kernel.uncertain.priors)))
        quantiles = kernel.uncertain.values(points).T.copy()  # Some priors have no record.
        job.checkpoint.claim(job.seed, {**attrs, "quantiles": quantiles, "kernel": type(kernel).__name__})
    with connected(job.client) as client:
        rounds = Rounds(job, client, chains)
        states = rounds.run("finding a start", kernel.init, range(chains))
        states = _warmed_up(kernel, rounds, states, kernel.warm_up_lengths(chains, samples))
        return _thinned_until_enough(kernel, rounds, states, samples)


def _warmed_up(kernel: Kernel, rounds: Rounds, states: list[Arrays], lengths: list[int]) -> list[Arrays]:
    traces: list[Arrays] = []
    for number, steps in enumerate(lengths):
        states = kernel.adapt(states, traces, rounds)
        part = (sum(lengths[:number]) / sum(lengths), steps / sum(lengths))
        states, trace = _advanced(kernel, rounds, states, steps, "warming up", part)
        traces.append(trace)
    return kernel.adapt(states, traces, rounds)


def _thinned_until_enough(kernel: Kernel, rounds: Rounds, states: list[Arrays], samples: int) -> Chains:
    """Double the chains' length and their thinning. If the kernel is tuned again, the steps so far count as warm-up."""
    thinning = 1
    done = 0
    traces = []
    too_few = []
    while True:
        length = thinning * samples
        label = "sampling" if thinning == 1 else f"sampling, 1 in {thinning}"
        is_sound = True
        while done < length and is_sound:
            steps = min(length - done, _LONGEST_ROUND)
            states, trace = _advanced(kernel, rounds, states, steps, label, (done / length, steps / length))
            traces.append(trace)
            done += steps
            is_sound = kernel.is_sound(states[0], trace)
        whole = {name: np.concatenate([trace[name] for trace in traces], axis=1) for name in traces[0]}
        found = Chains(whole, thinning, states[0])
        if is_sound and (thinning == _MOST_THINNING or are_enough(kernel.uncertain.monitored(found.unconstrained))):
            return found
        too_few += list(found.unconstrained if is_sound else whole["unconstrained"])
        if tuned := kernel.readapt(states, np.vstack(too_few), whole, rounds):
            states = tuned
            traces = []
            done = 0
        thinning *= 2 if is_sound else 1


def _advanced(
    kernel: Kernel, rounds: Rounds, states: list[Arrays], steps: int, label: str, part: tuple[float, float]
) -> tuple[list[Arrays], Arrays]:
    """Return the chains' states after a round, and its trace."""
    found = rounds.run(label, partial(_stepped, kernel, steps), states, part)
    traced = [name for name in found[0] if name.startswith(_TRACED)]
    trace = {name.removeprefix(_TRACED): np.array([arrays.pop(name) for arrays in found]) for name in traced}
    return found, trace


def _stepped(kernel: Kernel, steps: int, state: Arrays, rng: np.random.Generator) -> Arrays:
    state, trace = kernel.step(state, steps, rng)
    return state | {_TRACED + name: array for name, array in trace.items()}


def _with_generator(work: Callable[[Task, np.random.Generator], Arrays], keyed: tuple[Task, Ints]) -> Arrays:
    task, key = keyed
    return work(task, np.random.default_rng(key))
