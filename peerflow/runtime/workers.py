"""Threads that take runs from one queue until none is left, and what they write."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.compiler import inlined
from peerflow.jit.intrinsics import fetch_and_add, read_shared
from peerflow.jit.memory import private_zeros
from peerflow.model.arrays import Floats, Ints
from peerflow.runtime.threads import in_threads

progress_listener: ContextVar[Callable[[str, float], None] | None] = ContextVar("listener", default=None)
"""If set, it is told what is running and the share that is done, several times a second."""


class Queue(NamedTuple):
    """One worker's view of the work."""

    runs: int
    taken: Ints
    """How many runs have been handed out, to any worker."""
    stop: Ints
    """Becomes 1 when all workers should give up."""
    recorded: Ints
    """How many output times this worker has recorded."""


ENTRY = np.dtype(
    [
        ("time", np.float64),
        ("run", np.int64),
        ("what", np.int32),  # A row, or -1 less the number of an event.
        ("node", np.int32),  # Or -1. The rest is for a network.
        ("source", np.int32),  # The slots between which that person moved, or -1.
        ("target", np.int32),
        ("by", np.int32),  # The node of whoever brought it about, or -1.
        ("by_slot", np.int32),
        ("follows", np.int32),  # 1 for all but the first person whom one transition moves.
    ]
)


class Output(NamedTuple):
    times: Floats
    states: NDArray[Any]
    """Of shape (runs, times, slots)."""
    flows: NDArray[Any]
    """Cumulative, of shape (runs, times, rows). The last axis is empty unless flows were asked for."""
    values: Floats = np.zeros((0, 0, 0))
    """Of the parameters that events set, of shape (runs, times, parameters * groups)."""
    log: NDArray[Any] = np.zeros(0, ENTRY)
    """Empty unless a log was asked for."""
    logged: Ints = np.zeros(1, np.int64)
    """How many entries there are, or would be if they all fitted."""


def report_progress(label: str, share: float) -> None:
    """Report progress, if anyone listens."""
    if report := progress_listener.get():
        report(label, share)


@contextmanager
def without_progress() -> Iterator[None]:
    """Keep a small part of some work from reporting its own progress."""
    token = progress_listener.set(None)
    try:
        yield
    finally:
        progress_listener.reset(token)


def share_runs(label: str, work: Callable[[Queue], object], output: Output, threads: int) -> None:
    """Call `work` in up to `threads` threads, and return when every run in `output` is filled in."""
    runs, points = output.states.shape[:2]
    taken, stop = private_zeros(1, np.int64), private_zeros(1, np.int64)
    queues = [Queue(runs, taken, stop, private_zeros(1, np.int64)) for _ in range(min(threads, runs))]

    def heartbeat(_: int) -> None:
        report_progress(label, min(sum(int(queue.recorded[0]) for queue in queues) / (runs * points), 1))

    in_threads(work, queues, threads, heartbeat, give_up=lambda: stop.fill(1))


@inlined
def take_run(queue: Queue) -> int:
    """Return the number of a run that no worker has had, or -1."""
    run = fetch_and_add(queue.taken, 0, 1)
    return run if run < queue.runs and not stopped(queue) else -1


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


@inlined
def log_entry(output: Output, run: int, time: float, what: int) -> int:
    """Add an entry about nobody in particular. Return its index, or -1 if there is no room or no log."""
    index = fetch_and_add(output.logged, 0, 1) if len(output.log) else 0
    if index >= len(output.log):
        return -1
    entry = output.log[index]
    entry.time, entry.run, entry.what, entry.follows = time, run, what, 0
    entry.node = entry.source = entry.target = entry.by = entry.by_slot = -1
    return index
