"""How functions are compiled, and where the compiled code is kept.

Compiled code never allocates: every array is made in Python and passed in. So memory cannot grow with the number of
events, and numba's reference counting, which would cost more than an event does, can be switched off.
It also does without `:=`, which numba cannot type.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy", "_nrt": False}
_PACKAGE = Path(__file__).parents[1]
_LOCK = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    with cached_with(Path(function.__code__.co_filename).parent.relative_to(_PACKAGE).as_posix()):
        return numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def view(function: Function) -> Function:
    """Compile a function that returns part of an array. Without reference counts, numba allows that only inline."""
    return numba.njit(inline="always", **OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call seldom, or from many places."""
    return numba.njit(forceinline=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


@contextmanager
def cached_with(folder: str) -> Iterator[Path]:
    """Point numba at the cache for one of the package's folders, while a function is being decorated.

    numba sees a change only in the file that defines a kernel, not in those that it calls. So the cache's name is a
    digest of all the source that could have been compiled into it.
    """
    directory = _cache_root() / _digest(folder)
    with _LOCK:
        directory.mkdir(parents=True, exist_ok=True)
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(directory)
        try:
            yield directory
        finally:
            numba.config.CACHE_DIR = before


@cache
def _digest(folder: str) -> str:
    digest = hashlib.sha256(f"{sys.version_info[:2]} {numba.__version__}".encode())
    for path in sorted(
        {*_PACKAGE.glob("kernels/*.py"), *_PACKAGE.glob(f"{folder}/*.py"), *_PACKAGE.glob("model/*.py")}
    ):
        digest.update(path.read_bytes())
    return f"{Path(folder).name}-{digest.hexdigest()[:16]}"


@cache
def _cache_root() -> Path:
    root = Path(os.environ.get("PEERFLOW_CACHE") or platformdirs.user_cache_dir("peerflow")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        root = Path(tempfile.mkdtemp(prefix="peerflow-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
    return root
