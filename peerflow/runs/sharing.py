"""Tasks shared among a cluster's workers, or among threads."""

from collections.abc import Callable, Sequence
from typing import Any

from peerflow.runs.cluster import spread
from peerflow.runtime.progress import report_progress
from peerflow.runtime.threads import Answer, Task, in_threads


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
