"""Telling whoever listens how far the work has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

progress_listener: ContextVar[Callable[[str, float], None] | None] = ContextVar("listener", default=None)
"""If set, it is told what is running and the share that is done, several times a second."""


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
