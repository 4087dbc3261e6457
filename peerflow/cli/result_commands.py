"""The command of each kind of result, and `rerun`."""

import inspect
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from peerflow.cli.destinations import check_all, files_among, keeping_inputs, save_all
from peerflow.cli.flags import DPI, FIGURE, MODEL, OUT, REQUIRED, command_of
from peerflow.cli.printing import print_table
from peerflow.progress.bars import showing_progress
from peerflow.report.kind import Kind, kind_named, kind_of
from peerflow.report.rerunning import call_for, differences, opened
from peerflow.report.saving import STANDARD_OUTPUT, extensions_for
from peerflow.results.recorded import title_of
from peerflow.simulation.arguments.declarations import Flag, flags_in
from peerflow.simulation.arguments.options import RUN_OPTIONS
from peerflow.simulation.arguments.signatures import flags_of

_USUAL = {"model": MODEL, "method": Flag("ode, dp5, ssa, tau, abm or pair."), "out": OUT, "figure": FIGURE, "dpi": DPI}


def command_for(name: str) -> Any:
    """Return the command of a kind of result. It has a flag for each argument of the kind's function."""
    kind = kind_named(name)
    defaults = {name: parameter.default for name, parameter in inspect.signature(kind.function).parameters.items()}
    declared = {**_USUAL, **flags_of(kind.function), **kind.flags}
    if "model" in defaults and defaults["model"] is not REQUIRED:  # A file that the command takes names the model.
        del declared["model"]
    flags = {name: flag for name in [*defaults, "out", "figure", "dpi"] if (flag := declared.get(name))}
    return command_of(partial(_perform, kind), flags, defaults)


def _perform(
    kind: Kind, /, out: Sequence[str] = (), figure: str | None = None, dpi: float | None = None, **arguments: Any
) -> None:
    with keeping_inputs(out):
        result = _delivered(kind, partial(kind.function, **arguments), out, figure, dpi)
    if kind.prints_csv and "seed" in result.attrs and "seed" not in arguments:
        print(f"To repeat these runs, add --seed {result.attrs['seed']}", file=sys.stderr)


def rerun_command() -> Any:
    flags = {
        "result": Flag("A saved result.", metavar="RESULT.nc", positional=True),
        "out": OUT,
        "figure": FIGURE,
        "dpi": DPI,
        "threads": flags_in(RUN_OPTIONS)["threads"],
    }
    return command_of(_perform_again, flags, {"result": REQUIRED})


def _perform_again(
    result: str,
    out: Sequence[str] = (),
    figure: str | None = None,
    dpi: float | None = None,
    threads: int | None = None,
) -> None:
    with keeping_inputs(out):
        saved = opened(result)
    call = call_for(result, saved, threads)
    again = _delivered(kind_of(saved), call, out, figure, dpi)
    if not differences(saved, again):
        print(f"The numbers are the same as in {result}.", file=sys.stderr)


def _delivered(kind: Kind, call: Callable[[], Any], out: Sequence[str], figure: str | None, dpi: float | None) -> Any:
    """Make a result. Print its table, or for plain runs its CSV, and save it."""
    if kind.prints_csv and not out:
        out = [STANDARD_OUTPUT]
    check_all(out, extensions_for(kind), dpi, figure)
    with showing_progress():
        result = call()
    notes = result.attrs.get("notes", "")
    if kind.prints_csv:
        for note in notes.splitlines():
            print(f"Note: {note}", file=sys.stderr)
    else:
        shown = kind.restored(result)
        try:
            print_table(title_of(shown), kind.caption(shown), kind.table(shown), notes, STANDARD_OUTPUT in out)
        except (OSError, SystemExit):  # Standard output is full or closed, which is no reason to lose the work.
            save_all(result, files_among(out), dpi, figure)
            raise
    save_all(result, out, dpi, figure)
    return result
