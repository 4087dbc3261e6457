"""Telling users what is compiling while they wait, unless they have switched progress off."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from peerflow.model import values

_SWITCH = "PEERFLOW_PROGRESS"
_SETTINGS = {"0": False, "false": False, "no": False, "off": False, "1": True, "true": True, "yes": True, "on": True}
_listeners: list[Callable[[str], object]] = [logging.getLogger("peerflow").warning]
"""Only the last is told. Threads share it, since they do the compiling."""
_announced: set[str] = set()


def is_progress_wanted() -> bool:
    setting = os.environ.get(_SWITCH, "").strip().lower() or "1"
    return _SETTINGS[values.choice(f"{_SWITCH} value", setting, _SETTINGS)]


def announce(what: str) -> None:
    if what not in _announced and is_progress_wanted():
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
