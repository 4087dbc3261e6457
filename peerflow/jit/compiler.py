"""How functions are compiled.

Compiled code never allocates: every array is made in Python and passed in. So memory cannot grow with the number of
events, and numba's reference counting, which would cost more than an event does, can be switched off.
It also does without `:=`, which numba cannot type.

Left to itself, numba optimises each function and makes machine code of it, and does so again inside every caller. Most
of that code is never run. Here the functions that a kernel calls stay as LLVM code, and only the whole is optimised.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from peerflow.jit.cache import DiskCache
from peerflow.model.collector import collector_paused

_WRAPPERS = ("_ZN7cpython", "cfunc.")
"""How the names begin of the functions through which Python or C calls compiled code."""
_NEEDLESS_PASSES = (
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "RewriteDynamicRaises",
    "NopythonRewrites",
)


class LeanCompiler(Compiler):
    """It leaves out numba's passes for what no kernel has: closures, `with`, `raise` and arithmetic on whole arrays."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class WholeProgramCompiler(LeanCompiler):
    has_long_loops = True

    def compile_extra(self, function: Any) -> Any:
        """numba holds its global lock throughout, so nobody else's code is compiled in this way."""
        codegen = self.state.targetctx.codegen()
        self.state.library = _WholeLibrary(codegen, function.__qualname__)
        self.state.library.has_long_loops = self.has_long_loops
        self.state.library.enable_object_caching()
        usual = codegen._library_class
        codegen._library_class = _PartLibrary
        try:
            with collector_paused():
                return super().compile_extra(function)
        finally:
            codegen._library_class = usual


class EngineCompiler(WholeProgramCompiler):
    """An engine's loops go over a few slots or rows. Vectorising or unrolling those is slow, and gains nothing."""

    has_long_loops = False


class _WholeLibrary(JITCodeLibrary):
    """The code of a function that is run."""

    has_long_loops = True

    def _optimize_functions(self, module: Any) -> None:
        """Only put variables in registers. That leaves far less to copy and link."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_dead_code_elimination_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3 if self.has_long_loops else 2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = self.has_long_loops
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartLibrary(_WholeLibrary):
    """The code of a function that was compiled for another's sake. Unless Python can call it too, it is only linked."""

    _is_linked_only = False

    def finalize(self) -> None:
        names = (function.name for function in self._final_module.functions)
        self._is_linked_only = not any(name.startswith(_WRAPPERS) for name in names)
        super().finalize()

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen) if self._is_linked_only else self._codegen

    def _optimize_final_module(self) -> None:
        if not self._is_linked_only:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_linked_only:
            self._finalized = True
        else:
            super()._finalize_final_module()


class _WithoutEnvironments:
    """numba would write a function's environment into its machine code, and a part has none."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        """Only code that handles Python objects reads it."""


Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy", "_nrt": False}
_FOR_PARTS = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": LeanCompiler}


def kernel(function: Function) -> Function:
    """Compile a small function that Python calls. It releases the GIL and is cached on disk."""
    return cached_dispatcher(function, None)


def large_kernel(what: str) -> Callable[[Function], Function]:
    """The same for an engine's, which takes seconds to compile. Users are told that `what` is compiling."""
    return lambda function: cached_dispatcher(function, what)


def cached_dispatcher(function: Callable[..., Any], what: str | None, no_cpython_wrapper: bool = False) -> Any:
    dispatcher = numba.njit(
        nogil=True,
        no_cpython_wrapper=no_cpython_wrapper,
        no_cfunc_wrapper=True,
        pipeline_class=EngineCompiler if what else WholeProgramCompiler,
        **OPTIONS,
    )(function)
    dispatcher._cache = DiskCache(function, what)
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return numba.njit(forceinline=True, **_FOR_PARTS)(function)


def view(function: Function) -> Function:
    """Compile a function that returns part of an array. Without reference counts, numba allows that only inline."""
    return numba.njit(inline="always", **OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call seldom, or from many places."""
    return numba.njit(forceinline=False, **_FOR_PARTS)(function)
