"""Tasks in other threads, so that the main one stays free to report progress and to hear Ctrl-C."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, wait
from contextlib import suppress
from contextvars import ContextVar
from typing import TypeVar

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_HEARTBEAT = 0.1
_GRACE = 0.5
"""Both are in seconds."""
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def in_threads(
    work: Callable[[Task], Answer],
    tasks: Sequence[Task],
    threads: int,
    heartbeat: Callable[[int], object],
    give_up: Callable[[], object] = lambda: None,
) -> list[Answer]:
    """Return each task's answer. `heartbeat` is told how many are done, and `give_up` is called if not all will be.

    A compilation cannot be stopped. So after Ctrl-C, a thread that is still busy is left to finish on its own, and does
    not keep the process alive, as one in a `ThreadPoolExecutor` would.
    """
    futures = [Future[Answer]() for _ in tasks]
    waiting = deque(zip(futures, tasks, strict=True))
    pending = set(futures)

    abandoned = threading.Event()

    def serve() -> None:
        _abandoned.set(abandoned)
        with suppress(IndexError):  # None is left.
            while True:
                future, task = waiting.popleft()
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(work(task))
                    except BaseException as error:
                        future.set_exception(error)

    try:
        for _ in range(min(threads, len(tasks))):
            threading.Thread(target=serve, daemon=True).start()
        while pending:
            finished, pending = wait(pending, timeout=_HEARTBEAT, return_when=FIRST_EXCEPTION)
            for future in futures:
                if future in finished:
                    future.result()  # This raises the first task's error.
            heartbeat(len(tasks) - len(pending))
    except BaseException as error:
        abandoned.set()
        give_up()
        running = [future for future in pending if not future.cancel()]
        wait(running, _GRACE if isinstance(error, KeyboardInterrupt) else None)
        raise
    return [future.result() for future in futures]


def raise_if_abandoned() -> None:
    """End a long task whose answer nobody waits for any more."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError
