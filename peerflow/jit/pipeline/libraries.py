"""Where a function's LLVM code is kept, and when it becomes machine code.

Left to itself, numba links, optimises and makes machine code of each function, and does so again inside every caller.
Most of that code is never run. Here the functions that a kernel calls stay as text, and only the whole is compiled.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba.core import cgutils
from numba.core.codegen import CodeLibrary, JITCodeLibrary


@contextmanager
def compiling_parts(codegen: Any) -> Iterator[None]:
    """Inside this, functions are compiled only to be linked. numba holds its global lock, so they are all ours."""
    usual = codegen._library_class
    codegen._library_class = _PartLibrary
    try:
        yield
    finally:
        codegen._library_class = usual


class KernelLibrary(JITCodeLibrary):
    """The code of a function that is run."""

    def __init__(self, codegen: Any, name: str, has_long_loops: bool) -> None:
        super().__init__(codegen, name)
        self._has_long_loops = has_long_loops

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def finalize(self) -> None:
        _link(self._linking_libraries, self._final_module)
        self._linking_libraries.clear()
        super().finalize()

    def _optimize_final_module(self) -> None:
        has_long_loops = self._has_long_loops
        options = binding.create_pipeline_tuning_options(speed_level=3 if has_long_loops else 2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = has_long_loops
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartLibrary(CodeLibrary):
    """The code of a function that was compiled for another's sake."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.texts: list[str] = []
        self.callees: list[Any] = []
        self._runnable: Any = None

    @property
    def codegen(self) -> Any:
        return self._codegen if self._runnable else _WithoutEnvironments(self._codegen)

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Return 0, unless Python can call the function too."""
        self._finalized = True
        if not any(name in text for text in self.texts):
            return 0
        if self._runnable is None:
            self._runnable = KernelLibrary(self._codegen, self.name, has_long_loops=True)
            self._runnable.add_llvm_module(self._linked())
        return int(self._runnable.get_pointer_to_function(name))

    def _get_module_for_linking(self) -> Any:
        """numba asks for this if a function that is not a kernel calls the part."""
        module = self._linked()
        _make_discardable(module)
        return module

    def _linked(self) -> Any:
        module = _parsed(self.texts)
        _link(self.callees, module)
        return module

    def get_function(self, name: str) -> Any:
        return self._linked().get_function(name)

    def get_llvm_str(self) -> str:
        return "\n".join(self.texts)

    def get_asm_str(self) -> str:
        return str(self._codegen._tm.emit_assembly(self._linked()))

    def add_llvm_module(self, module: Any) -> None:
        self.texts.append(str(module))


class _WithoutEnvironments:
    """numba would write a function's environment into its machine code, and a part has none."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        """Only code that handles Python objects reads it."""


def _link(libraries: list[Any], module: Any) -> None:
    """Add to a module the code of some libraries and of all that they call, each once."""
    for library in _callers_first(libraries):
        if isinstance(library, _PartLibrary):
            part = _parsed(library.texts)
            _make_discardable(part)
            module.link_in(part)
        else:
            module.link_in(library._get_module_for_linking(), preserve=True)


def _callers_first(libraries: list[Any]) -> list[Any]:
    """LLVM links a discardable function only if the module already calls it."""
    finished: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in finished:
            for callee in getattr(library, "callees", ()):
                visit(callee)
            finished[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(finished))


def _parsed(texts: list[str]) -> Any:
    module, *others = map(binding.parse_assembly, texts)
    for other in others:
        module.link_in(other)
    return module


def _make_discardable(module: Any) -> None:
    """A function that has been inlined everywhere is then dropped."""
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = "linkonce_odr"
