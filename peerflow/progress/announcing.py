"""Telling users once that they are waiting for the compiler, unless they have switched progress off."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from peerflow.model import values

_SWITCH = "PEERFLOW_PROGRESS"
_SETTINGS = {"0": False, "false": False, "no": False, "off": False, "1": True, "true": True, "yes": True, "on": True}
NOTICE = "Compiling. Each method or feature takes a few seconds when it is first used, and is kept for later runs."
_LOGGER = logging.getLogger("peerflow")
_listeners: list[Callable[[str], object]] = [_LOGGER.warning]
"""Only the last is told. Threads share it, since they do the compiling."""
_has_announced = False


def is_progress_wanted() -> bool:
    setting = os.environ.get(_SWITCH, "").strip().lower() or "1"
    return _SETTINGS[values.choice(f"{_SWITCH} value", setting, _SETTINGS)]


def announce(what: str) -> None:
    """Give the notice, if this process has not yet done so. Only the debug log says `what` is compiling."""
    global _has_announced
    if not _has_announced and is_progress_wanted():
        _has_announced = True
        _listeners[-1](NOTICE)
    _LOGGER.debug("Compiling %s.", what)


@contextmanager
def announcing_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Inside this, the notice goes to `listener`, and not to the log."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
