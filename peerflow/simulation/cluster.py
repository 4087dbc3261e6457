"""Tasks shared among the workers of a Dask cluster, or among threads."""

import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import peerflow
from peerflow.formats.extras import require
from peerflow.model.errors import ModelError, held_warnings, warn
from peerflow.progress.reporting import report_progress
from peerflow.runtime.threads import Answer, Task, in_threads

_FEWEST_WAITING = 16
_PATIENCE = 20
"""In seconds, for a scheduler to answer."""


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield the client, or one for a scheduler's address, which is closed afterwards. None stays None."""
    if client is None:
        yield None
        return
    require("cluster", "a cluster")
    from distributed import Client

    if isinstance(client, Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise ModelError(f"client must be a Dask client or a scheduler's address, not {client!r}.")
    try:
        own = Client(client, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f'no Dask scheduler answers at "{client}": {error}') from None
    with own:
        yield own


def cores_of(client: Any) -> int:
    return sum(client.nthreads().values())


def spread(client: Any, work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Generator[Answer, None, None]:
    """Yield each task's answer, in order. Dask gives the tasks of a worker that dies to the others."""
    import cloudpickle

    if not cores_of(client):
        warn("the cluster has no workers yet. The work begins when one joins.")
    # As the result of a task, and not as scattered data, this can be made again if its worker is lost.
    packed = client.submit(bytes, cloudpickle.dumps(work), pure=False)
    tasks = iter(tasks)
    waiting = deque[Any]()
    try:
        while True:
            for task in islice(tasks, max(max(4 * cores_of(client), _FEWEST_WAITING) - len(waiting), 0)):
                waiting.append(client.submit(_carry_out, peerflow.__version__, packed, pickle.dumps(task), pure=False))
            if not waiting:
                return
            answer, warnings = waiting[0].result()
            waiting.popleft()
            for warning in warnings:
                warn(*warning)
            yield answer
    finally:
        client.cancel([packed, *waiting])


def _carry_out(version: str, work: bytes, task: bytes) -> tuple[Any, list[Any]]:
    if version != peerflow.__version__:
        raise ModelError(f"a worker has peerflow {peerflow.__version__}, and this is {version}. Install the same.")
    with held_warnings() as warnings:
        return pickle.loads(work)(pickle.loads(task)), warnings


def share_tasks(
    work: Callable[[Task], Answer], tasks: Sequence[Task], threads: int, client: Any, heartbeat: Callable[[int], object]
) -> list[Answer]:
    """Return each task's answer. `heartbeat` is told how many are done."""
    if not client:
        return in_threads(work, tasks, threads, heartbeat)
    answers = list[Answer]()
    for answer in spread(client, work, tasks):
        answers.append(answer)
        heartbeat(len(answers))
    return answers


def share_with_progress(
    label: str, work: Callable[[Task], Answer], tasks: Sequence[Task], threads: int, client: Any
) -> list[Answer]:
    return share_tasks(work, tasks, threads, client, lambda done: report_progress(label, done / len(tasks)))
