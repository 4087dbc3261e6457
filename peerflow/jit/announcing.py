"""Telling users what is compiling while they wait."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], object]] = [logging.getLogger("peerflow").warning]
"""Only the last is told. Threads share it, since they do the compiling."""
_announced: set[str] = set()


def announce(what: str) -> None:
    if what not in _announced:
        reason = "" if _announced else " Each part is compiled once, and kept for later runs."
        _announced.add(what)
        _listeners[-1](f"Compiling {what}.{reason}")


@contextmanager
def announcing_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Inside this, the messages go to `listener`, and not to the log."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
