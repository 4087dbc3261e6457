"""Having pyplot show a figure: in a window at `plt.show()`, and once in a notebook."""

import sys
import threading
from typing import Any, cast

import matplotlib
from matplotlib.backends.registry import BackendFilter, backend_registry
from matplotlib.figure import Figure

from peerflow.progress.notebook import notebook_shell
from peerflow.report.figures.layout.canvas import ResultFigure


def hand_to_pyplot(figure: Figure) -> None:
    """Do so only where pyplot could show it. Elsewhere, a program that draws thousands need close none."""
    is_in_use = "matplotlib.pyplot" in sys.modules or notebook_shell() is not None
    if not is_in_use or threading.current_thread() is not threading.main_thread():  # Windows belong to that one.
        return
    from matplotlib import pyplot

    without_screen = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)  # type: ignore[no-untyped-call]
    if pyplot.get_backend().lower() in without_screen:
        return
    current = pyplot.gcf() if pyplot.get_fignums() else None

    def already_made(**_: object) -> Figure:
        return figure

    pyplot.figure(FigureClass=cast(Any, already_made))  # Before 3.11, pyplot takes only a figure that it has made.
    if current is not None and not isinstance(current, ResultFigure):
        pyplot.figure(current)  # The user's own calls of pyplot go on drawing in it.


def show_only_once(figure: Figure) -> None:
    """A notebook shows the value of a cell, and then pyplot's open figures. So close one that was the value."""
    shell = notebook_shell()
    if shell is None or figure.canvas.manager is None or "inline" not in matplotlib.get_backend():
        return
    from matplotlib import pyplot

    def close_if_shown() -> None:
        shell.events.unregister("post_execute", close_if_shown)
        if shell.last_execution_result is not None and shell.last_execution_result.result is figure:
            pyplot.close(figure)

    shell.events.callbacks["post_execute"].insert(0, close_if_shown)  # It must come before matplotlib's own.
