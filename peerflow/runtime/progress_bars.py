"""Progress on standard error: bars in a terminal, and a line now and then in a log.

Work that cannot say how far it has come, such as one long factorisation, shows how long it has run.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING

from peerflow.jit.announcing import announcing_to
from peerflow.runtime.progress import progress_listener

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress, TaskID

_QUIET_FOR = 0.5
_BETWEEN_LINES = 3.0
_LONGEST_SILENCE = 6.0
"""All three are in seconds."""
_is_displayed = ContextVar("is_displayed", default=False)


class _Display:
    """It imports rich only when there is something to show."""

    def __init__(self) -> None:
        self._tasks: dict[str, TaskID] = {}
        self._started = self._last_shown = time.monotonic()
        self._lock = threading.Lock()
        self.is_over = threading.Event()

    @cached_property
    def _console(self) -> "Console":
        from rich.console import Console

        return Console(stderr=True, highlight=False)

    @cached_property
    def _bars(self) -> "Progress":
        from rich.progress import Progress, TimeElapsedColumn

        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        return Progress(*columns, console=self._console, transient=True, redirect_stdout=False)

    def say(self, line: str) -> None:
        self._console.print(line)

    def report(self, label: str, share: float) -> None:
        with self._lock:
            waited = time.monotonic() - self._last_shown
            if waited < min(_QUIET_FOR, _BETWEEN_LINES):
                return
            if self._console.is_terminal:
                self._bars.update(self._task(label, total=1), completed=share)
            elif waited > _BETWEEN_LINES and 0 < share < 1:
                self._log(f"{label}: {share:.0%}")

    def break_silences(self) -> None:
        """Run until the work is over."""
        with suppress(OSError, ValueError):  # Standard error is full or closed.
            while not self.is_over.wait(_LONGEST_SILENCE / 6):
                with self._lock:
                    if time.monotonic() - self._last_shown > _LONGEST_SILENCE:
                        self._show_life()

    def _show_life(self) -> None:
        if not self._console.is_terminal:
            self._log(f"still working after {time.monotonic() - self._started:,.0f} s")
        elif all(task.finished for task in self._bars.tasks):
            self._task("working", total=None)

    def _task(self, label: str, total: float | None) -> "TaskID":
        if label not in self._tasks:
            self._bars.start()
            self._tasks[label] = self._bars.add_task(label, total=total)
        return self._tasks[label]

    def _log(self, line: str) -> None:
        self.say(line)
        self._last_shown = time.monotonic()

    def close(self) -> None:
        if self._tasks:
            self._bars.stop()


@contextmanager
def _displayed() -> Iterator[_Display]:
    display = _Display()
    ticker = threading.Thread(target=display.break_silences, daemon=True)
    ticker.start()
    token = progress_listener.set(display.report)
    displayed_token = _is_displayed.set(True)
    try:
        yield display
    finally:
        _is_displayed.reset(displayed_token)
        progress_listener.reset(token)
        display.is_over.set()
        ticker.join()
        display.close()


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show that of a command, and what it compiles."""
    with _displayed() as display, announcing_to(display.say):
        yield


@contextmanager
def bars_in_a_terminal() -> Iterator[None]:
    """Show progress to somebody who has called from Python, and is there to see it. It is a decorator too.

    A call that is part of other work shows none of its own.
    """
    is_heard = _is_displayed.get() or progress_listener.get() is not None
    with _displayed() if _is_watched() and not is_heard else nullcontext():
        yield


def _is_watched() -> bool:
    """The workers of a local cluster share the terminal, and do their tasks outside the main thread."""
    with suppress(AttributeError, ValueError):  # There is no standard error, or it is closed.
        return threading.current_thread() is threading.main_thread() and sys.stderr.isatty()
    return False
