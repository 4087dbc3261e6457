"""The `peerflow` command."""

import io
import os
import sys
import threading
import warnings

from peerflow.cli.commands import app
from peerflow.model.errors import Caveat, ModelError

_INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A fault in the model or the input is one message, and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Note: {message}", file=sys.stderr)
        warnings.simplefilter("ignore", Caveat)  # The summary shows these.
        try:
            app(arguments, prog_name="peerflow")
        except ModelError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except SystemExit as end:
            if end.code == _INTERRUPTED and threading.active_count() > 1:  # One may be compiling, and would crash.
                sys.stderr.flush()
                os._exit(_INTERRUPTED)
            raise
