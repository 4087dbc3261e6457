"""LLVM code turned into machine code for this processor. That takes too little time to be worth keeping on disk."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

from llvmlite import binding
from numba.core import config
from numba.core.codegen import get_host_cpu_features

_LOCK = threading.RLock()
_COMPILED: dict[Hashable, tuple[int, Any]] = {}
"""Each address, with what owns the code there. A kernel may be running it, so nothing is ever dropped or replaced."""


def address_for(key: Hashable, make: Callable[[], tuple[int, Any]]) -> int:
    """Return the address of a function. The first thread to ask compiles it, by calling `make`."""
    with _LOCK:
        if key not in _COMPILED:
            _COMPILED[key] = make()
        return _COMPILED[key][0]


def register_lanes() -> int:
    """Return how many lanes straight code should take at once: as a rule, those of one vector register.

    AMD's Zen 2 does not look far enough ahead to overlap one register's work with the next, so it gets two.
    """
    name, features = _processor()
    return 8 if "+avx512f" in features or name == "znver2" else 4


def _processor() -> tuple[str, str]:
    """Return its name and features, or those that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES put in their place."""
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return name, features


def assembled(code: str, name: str) -> tuple[int, Any]:
    """Return the address of a function in some code, and its owner."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(*_processor(), opt=2, jit=True)
    module = binding.parse_assembly(code, binding.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address(name), engine
