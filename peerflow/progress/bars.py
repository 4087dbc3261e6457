"""Showing progress: bars in a terminal or a notebook, and a line now and then in a log.

Work that cannot say how far it has come, such as one long factorisation, shows how long it has run.
"""

import html
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

from peerflow.progress.announcing import announcing_to, is_progress_wanted
from peerflow.progress.notebook import notebook_shell
from peerflow.progress.reporting import progress_listener

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_QUIET_FOR = 0.5
_BETWEEN_UPDATES = 0.2
_BETWEEN_LINES = 3.0
_LONGEST_SILENCE = 6.0
"""All four are in seconds."""
_is_displayed = ContextVar("is_displayed", default=False)

Shares = Mapping[str, float | None]
"""The share that is done of each piece of work, or None if it is not known."""


class _View(Protocol):
    def show(self, shares: Shares, seconds: float) -> None:
        """Show the work that is under way, which began so many seconds ago. Its last entry has the latest report."""

    def close(self) -> None:
        """Take the bars away."""


class _TerminalBars:
    """It imports rich only when there is something to show."""

    def __init__(self) -> None:
        self._tasks: dict[tuple[str, bool], TaskID] = {}

    @cached_property
    def _bars(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), "{task.fields[elapsed]}"
        console = Console(stderr=True, highlight=False)
        return Progress(*columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False)

    def show(self, shares: Shares, seconds: float) -> None:
        wanted = {(label, share is None): share for label, share in shares.items()}
        for key in self._tasks.keys() - wanted.keys():
            self._bars.remove_task(self._tasks.pop(key))
        for key, share in wanted.items():
            if key not in self._tasks:
                self._tasks[key] = self._bars.add_task(key[0], total=None if share is None else 1, elapsed="")
            self._bars.update(self._tasks[key], completed=share, elapsed=_clock(seconds))
        self._bars.start()
        self._bars.refresh()

    def close(self) -> None:
        if self._tasks:
            self._bars.stop()


class _NotebookBars:
    """One output of the cell, which is rewritten in place. It is plain HTML, so it needs no widgets."""

    def __init__(self) -> None:
        self._output: Any = None

    def show(self, shares: Shares, seconds: float) -> None:
        rows = []
        lines = []
        for label, share in shares.items():
            value = "" if share is None else f' value="{share:.3f}"'
            status = _clock(seconds) if share is None else f"{share:.0%}, {_clock(seconds)}"
            rows.append(f"<div><progress{value}></progress> {html.escape(label)}: {status}</div>")
            lines.append(f"{label}: {status}")
        content = {"text/html": "".join(rows), "text/plain": "\n".join(lines)}
        if self._output is None:
            self._output = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/html": "", "text/plain": ""}, raw=True)


class _LogLines:
    def __init__(self) -> None:
        self._written_at = 0.0
        self._line = ""

    def show(self, shares: Shares, seconds: float) -> None:
        label, share = list(shares.items())[-1]
        line = f"{label}: {share:.0%}" if share else self._line
        waited = seconds - self._written_at
        if line != self._line and waited > _BETWEEN_LINES:
            self._line = line
        elif waited > _LONGEST_SILENCE:
            line = f"still working after {seconds:,.0f} s"
        else:
            return
        _say(line)
        self._written_at = seconds

    def close(self) -> None:
        pass


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes}:{rest:02}"


def _say(line: str) -> None:
    with suppress(OSError, ValueError):  # Standard error is full or closed.
        if sys.stderr:
            print(line, file=sys.stderr, flush=True)


class _Display:
    """The work only notes how far it has come. A thread of its own shows that, so silent work is shown too."""

    def __init__(self, view: _View) -> None:
        self._view = view
        self._shares: dict[str, float] = {}
        self._started = time.monotonic()
        self.is_over = threading.Event()

    def report(self, label: str, share: float) -> None:
        others = {other: done for other, done in self._shares.items() if other != label}
        self._shares = others | {label: share} if share < 1 else others

    def show_until_over(self) -> None:
        with suppress(OSError, ValueError):  # Standard error is full or closed.
            pause = _QUIET_FOR
            while not self.is_over.wait(pause):
                self._view.show(self._shares or {"working": None}, time.monotonic() - self._started)
                pause = _BETWEEN_UPDATES
            self._view.close()


@contextmanager
def _displayed(view: _View) -> Iterator[None]:
    display = _Display(view)
    # A notebook's kernel knows from the context which cell an output belongs to.
    thread = threading.Thread(target=copy_context().run, args=(display.show_until_over,), daemon=True)
    thread.start()
    token = progress_listener.set(display.report)
    displayed_token = _is_displayed.set(True)
    try:
        yield
    finally:
        _is_displayed.reset(displayed_token)
        progress_listener.reset(token)
        display.is_over.set()
        thread.join()


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show that of a command, and what it compiles."""
    view = _bars_for_user() or _LogLines()
    with _displayed(view) if is_progress_wanted() else nullcontext(), announcing_to(_say):
        yield


@contextmanager
def with_progress_bars() -> Iterator[None]:
    """Show progress to somebody who has called from Python, and is there to see it. It is a decorator too.

    A call that is part of other work shows none of its own.
    """
    is_heard = _is_displayed.get() or progress_listener.get() is not None
    # The workers of a local cluster share the terminal, and do their tasks outside the main thread.
    is_users_call = not is_heard and threading.current_thread() is threading.main_thread()
    bars = _bars_for_user() if is_users_call and is_progress_wanted() else None
    with _displayed(bars) if bars else nullcontext():
        yield


def _bars_for_user() -> _View | None:
    if notebook_shell():
        return _NotebookBars()
    with suppress(AttributeError, ValueError):  # There is no standard error, or it is closed.
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            return _TerminalBars()
    return None
