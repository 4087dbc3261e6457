"""Threads that take runs from one queue until none is left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, kernel
from peerflow.jit.intrinsics import fetch_and_add, read_shared
from peerflow.jit.memory import private_zeros
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NO_RUN
from peerflow.progress.reporting import report_progress
from peerflow.runtime.output import Output
from peerflow.runtime.threads import in_threads


class Queue(NamedTuple):
    """One worker's view of the work."""

    runs: int
    taken: Ints
    """How many runs have been handed out, to any worker."""
    stop: Ints
    """Becomes 1 when all workers should give up."""
    recorded: Ints
    """How many output times this worker has recorded."""


def share_runs(label: str, work: Callable[[Queue], object], output: Output, threads: int) -> None:
    """Call `work` in up to `threads` threads, and return when every run in `output` is filled in."""
    runs, points = output.states.shape[:2]
    taken = private_zeros(1, np.int64)
    stop = private_zeros(1, np.int64)
    queues = [Queue(runs, taken, stop, private_zeros(1, np.int64)) for _ in range(min(threads, runs))]

    def heartbeat(_: int) -> None:
        recorded = sum(int(queue.recorded[0]) for queue in queues)
        report_progress(label, min(recorded / (runs * points), 1))

    in_threads(work, queues, threads, heartbeat, give_up=lambda: stop.fill(1))


def only(queue: Queue, run: int) -> Queue:
    """Return a queue that holds one run."""
    return queue._replace(runs=run + 1, taken=np.array([run]))


@inlined
def take_run(queue: Queue) -> int:
    """Return the number of a run that no worker has had, or `NO_RUN`."""
    run = fetch_and_add(queue.taken, 0, 1)
    return run if run < queue.runs and not stopped(queue) else NO_RUN


@kernel
def next_run(queue: Queue) -> int:
    """The same, for Python."""
    return take_run(queue)


@inlined
def has_runs_left(queue: Queue) -> bool:
    return read_shared(queue.taken, 0) < queue.runs


@inlined
def stopped(queue: Queue) -> bool:
    return read_shared(queue.stop, 0) != 0


@inlined
def record(
    output: Output, queue: Queue, run: int, point: int, state: Floats, flows: Floats, lane: int = 0, lanes: int = 1
) -> None:
    """Write one run's state, and its flows if they are wanted, at one output time."""
    for slot in range(output.states.shape[2]):
        output.states[run, point, slot] = state[slot * lanes + lane]
    for row in range(output.flows.shape[2]):
        output.flows[run, point, row] = flows[row * lanes + lane]
    queue.recorded[0] += 1
