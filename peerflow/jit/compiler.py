"""How functions are compiled.

Compiled code never allocates: every array is made in Python and passed in. So memory cannot grow with the number of
events, and numba's reference counting, which would cost more than an event does, can be switched off.
It also does without `:=`, which numba cannot type.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from peerflow.jit.cache import DiskCache
from peerflow.jit.pipeline.passes import EngineCompiler, KernelCompiler, PartCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy", "_nrt": False}
_FOR_PARTS = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}


def kernel(function: Function) -> Function:
    """Compile a small function that Python calls. It releases the GIL and is cached on disk."""
    return cached_dispatcher(function, None)


def large_kernel(what: str) -> Callable[[Function], Function]:
    """The same for an engine's, which takes seconds to compile. Users get a notice, and the log names `what`."""
    return lambda function: cached_dispatcher(function, what)


def cached_dispatcher(function: Callable[..., Any], what: str | None, no_cpython_wrapper: bool = False) -> Any:
    dispatcher = numba.njit(
        nogil=True,
        no_cpython_wrapper=no_cpython_wrapper,
        no_cfunc_wrapper=True,
        pipeline_class=EngineCompiler if what else KernelCompiler,
        **OPTIONS,
    )(function)
    dispatcher._cache = DiskCache(function, what)
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return numba.njit(forceinline=True, **_FOR_PARTS)(function)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call seldom, or from many places."""
    return numba.njit(forceinline=False, **_FOR_PARTS)(function)
