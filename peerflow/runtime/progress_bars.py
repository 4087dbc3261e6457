"""Progress on standard error: bars in a terminal, and a line now and then in a log."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress, TaskID

from peerflow.jit.announcing import announcing_to
from peerflow.runtime.progress import progress_listener

_QUIET_FOR = 0.5
_BETWEEN_LINES = 3.0


class _Display:
    def __init__(self) -> None:
        self.console = Console(stderr=True, highlight=False)
        self.bars = Progress(console=self.console, transient=True, redirect_stdout=False)
        self.tasks: dict[str, TaskID] = {}
        self.last_shown = time.monotonic()

    def report(self, label: str, share: float) -> None:
        waited = time.monotonic() - self.last_shown
        if not self.console.is_terminal:
            if waited > _BETWEEN_LINES and 0 < share < 1:
                self.console.print(f"{label}: {share:.0%}")
                self.last_shown = time.monotonic()
        elif waited > _QUIET_FOR:
            if label not in self.tasks:
                self.bars.start()
                self.tasks[label] = self.bars.add_task(label, total=1)
            self.bars.update(self.tasks[label], completed=share)


@contextmanager
def showing_progress() -> Iterator[None]:
    display = _Display()
    token = progress_listener.set(display.report)
    try:
        with announcing_to(display.console.print):
            yield
    finally:
        progress_listener.reset(token)
        if display.tasks:
            display.bars.stop()


def bars_in_a_terminal() -> AbstractContextManager[None]:
    """Show progress to somebody who has called from Python, and is there to see it."""
    is_watched = Console(stderr=True).is_terminal
    return showing_progress() if is_watched and not progress_listener.get() else nullcontext()
