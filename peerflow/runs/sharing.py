"""Tasks shared among a cluster's workers, or among threads."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from peerflow.runs.cluster import spread
from peerflow.runtime.threads import in_threads

Task = TypeVar("Task")
Answer = TypeVar("Answer")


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
