"""LLVM code turned into machine code for this processor. That takes too little time to be worth keeping on disk."""

import threading
import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

from llvmlite import binding
from llvmlite.binding.newpassmanagers import NewPassManager
from numba.core import config
from numba.core.codegen import get_host_cpu_features

_KEPT = 64
"""How many of the latest functions are kept, even if nothing else holds them. Each takes most of a megabyte."""
_LOCK = threading.RLock()


class _Code:
    """It owns what LLVM made for one function, and frees that when it is dropped."""

    def __init__(self, text: str) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(*_processor(), opt=2, jit=True)
        context = binding.create_context()
        module = binding.parse_assembly(text, context)
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        _optimise(module, machine)
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        self.start: int = engine.get_function_address("evaluate")
        freeing = weakref.finalize(self, _free, engine, context)
        freeing.atexit = False  # After Ctrl-C, a thread may still be running the code.


def _optimise(module: Any, machine: Any) -> None:
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=2))
    passes = builder.getModulePassManager()
    passes.run(module, builder)
    NewPassManager._dispose(passes)  # llvmlite's own `close` does not reach this, and so leaks the passes.
    passes.detach()


def _free(engine: Any, context: Any) -> None:
    """In the other order, LLVM would free the module twice."""
    engine.close()
    context.close()


class Address(int):
    """That of a compiled function, whose code lasts as long as this object does.

    So keep it in the record that a kernel is given. A plain int or an array with its value does not keep the code.
    """

    _code: _Code
    _recipe: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        """The number means nothing to another process, so a copy compiles the function again."""
        return address_for, self._recipe


def address_for(write: Callable[..., str], *arguments: Hashable) -> Address:
    """Return the address of the function "evaluate" in the LLVM code that `write(*arguments)` returns."""
    with _LOCK:
        return _compiled(write, *arguments)


@lru_cache(maxsize=_KEPT)
def _compiled(write: Callable[..., str], *arguments: Hashable) -> Address:
    code = _Code(write(*arguments))
    address = Address(code.start)
    address._code = code
    address._recipe = (write, *arguments)
    return address


def register_lanes() -> int:
    """Return how many lanes straight code should take at once: as a rule, those of one vector register.

    AMD's Zen 2 does not look far enough ahead to overlap one register's work with the next, so it gets two.
    """
    name, _ = _processor()
    return 8 if name == "znver2" else vector_lanes()


def vector_lanes() -> int:
    """Return the lanes of one vector register. A processor with narrower ones than AVX2's takes several at once."""
    _, features = _processor()
    return 8 if "+avx512f" in features else 4


def _processor() -> tuple[str, str]:
    """Return its name and features, or those that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES put in their place."""
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return name, features
