"""The `peerflow` command."""

import errno
import io
import math
import os
import sys
import threading
import warnings
from contextlib import suppress
from typing import NoReturn

from peerflow.cli.commands import app_for
from peerflow.jit.host import address_space_cap
from peerflow.model.errors import Caveat, ModelError

_INTERRUPTED = 130
_LEAST_ADDRESS_SPACE = 0.48e9
"""In bytes. With less, numba cannot start, and LLVM may abort the process instead of raising an error."""
_WITHOUT_COMPILER = ("models", "new", "show", "network")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A fault in the model or the input is one message, and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Note: {message}", file=sys.stderr)
        warnings.simplefilter("ignore", Caveat)  # The summary shows these.
        try:
            _run(sys.argv[1:] if arguments is None else arguments)
        except ModelError as error:
            _fail(str(error))
        except BrokenPipeError:  # As when the reader is `head`.
            _drop_output()
            sys.exit(1)
        except (MemoryError, ImportError, RuntimeError, OSError, SystemError) as error:
            if (message := _of_the_machine(error)) is None:
                raise
            _fail(message)
        except SystemExit as end:
            if end.code == _INTERRUPTED and threading.active_count() > 1:  # One may be compiling, and would crash.
                sys.stderr.flush()
                os._exit(_INTERRUPTED)
            raise


def _run(arguments: list[str]) -> None:
    called = [word for word in arguments if not word.startswith("-")][:1]
    is_light = not called or called[0] in _WITHOUT_COMPILER or "--help" in arguments
    try:
        if address_space_cap() < _LEAST_ADDRESS_SPACE and not is_light:
            raise MemoryError
        app_for(called)(arguments, prog_name="peerflow")
    finally:
        if sys.stdout:
            sys.stdout.flush()


def _of_the_machine(error: Exception) -> str | None:
    """Return a message if the machine has run out of something, or None if the fault is peerflow's own."""
    cap = address_space_cap()
    if (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or (cap < math.inf and not getattr(error, "errno", None))
    ):
        limit = f" The address space is capped at {cap / 1e9:.1f} GB, as by ulimit -v." if cap < math.inf else ""
        return f"there is not enough memory.{limit} Ask for less, or allow more."
    if isinstance(error, OSError) and error.filename is not None:
        return f"cannot use {error.filename}: {error.strerror}."
    if isinstance(error, OSError) and error.errno:
        _drop_output()
        return f"cannot write to standard output: {error.strerror}."
    return None


def _drop_output() -> None:
    """Python would otherwise try again to write it, as it exits."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str) -> NoReturn:
    with suppress(OSError):
        print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
