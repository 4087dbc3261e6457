"""How functions are compiled.

Compiled code never allocates: every array is made in Python and passed in. So memory cannot grow with the number of
events, and numba's reference counting, which would cost more than an event does, can be switched off.
It also does without `:=`, which numba cannot type.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numba
from numba.core import event

from peerflow.jit.cache import DiskCache

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    compiled._cache = DiskCache(function)
    return compiled


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def view(function: Function) -> Function:
    """Compile a function that returns part of an array. Without reference counts, numba allows that only inline."""
    return numba.njit(inline="always", **OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call seldom, or from many places."""
    return numba.njit(forceinline=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


class _CompileListener(event.Listener):
    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback

    def on_start(self, _: Any) -> None:
        self._callback()

    def on_end(self, _: Any) -> None:
        """Only the start of a compilation is passed on."""


def on_compiling(callback: Callable[[], object]) -> AbstractContextManager[object]:
    """Inside this context, call `callback` whenever a function begins to compile."""
    return event.install_listener("numba:compile", _CompileListener(callback))
