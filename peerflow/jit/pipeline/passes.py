"""The passes that compile a function.

Kernels have no closures, generators, dictionaries, `with`, `raise` or arithmetic on whole arrays, and count no
references. So most of numba's passes are left out, and so is its analysis of how long each variable lives.
"""

from contextlib import suppress
from typing import Any

from numba.core import errors, ir, typed_passes
from numba.core.analysis import dead_branch_prune, rewrite_semantic_constants
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.interpreter import Interpreter
from numba.core.ir_utils import build_definitions
from numba.core.ssa import reconstruct_ssa

from peerflow.jit.pipeline.libraries import KernelLibrary, compiling_parts
from peerflow.jit.pipeline.type_inference import infer_types
from peerflow.jit.pipeline.value_lowering import ValueLowering
from peerflow.model.collector import collector_paused

_NEEDLESS_PEEPHOLES = ("peep_hole_delete_with_exit", "peep_hole_fuse_dict_add_updates")


class PartCompiler(CompilerBase):
    """For a function that only compiled code calls."""

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager("peerflow")
        pipeline.add_pass(_Typing)
        pipeline.add_pass(_Lowering)
        pipeline.add_pass(typed_passes.NoPythonBackend)
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(PartCompiler):
    has_long_loops = True

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = KernelLibrary(codegen, function.__qualname__, self.has_long_loops)
        self.state.library.enable_object_caching()
        with compiling_parts(codegen), collector_paused():
            return super().compile_extra(function)


class EngineCompiler(KernelCompiler):
    """An engine's loops go over a few slots or rows. Vectorising or unrolling those is slow, and gains nothing."""

    has_long_loops = False


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(FunctionPass):
    _name = "peerflow_typing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir = _Interpreter(state.func_id).interpret(state.bc)
        state.args = tuple(state.args)
        rewrite_semantic_constants(function, state.args)
        dead_branch_prune(function, state.args)
        _mark_constant_indices(function)
        reconstruct_ssa(function)
        function._definitions = build_definitions(function.blocks)
        dead_branch_prune(function, state.args)
        infer_types(state)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "peerflow_lowering"
    lowering_class = ValueLowering

    def run_pass(self, state: Any) -> bool:
        """numba would keep the typed code, which slows each later garbage collection."""
        super().run_pass(state)
        descriptor = state.cr.fndesc
        descriptor.typemap = None
        descriptor.calltypes = None
        return True


class _Interpreter(Interpreter):
    def post_process(self, peepholes: list[Any], function: Any) -> Any:
        wanted = [peephole for peephole in peepholes if peephole.__name__ not in _NEEDLESS_PEEPHOLES]
        return super().post_process(wanted, function)


def _mark_constant_indices(function: Any) -> None:
    """The type of a tuple's entry depends on the value of the index."""
    for block in function.blocks.values():
        for statement in block.find_insts(ir.Assign):
            item = statement.value
            if isinstance(item, ir.Expr) and item.op == "getitem" and _is_literal(function, item.index):
                with suppress(errors.ConstantInferenceError):
                    index = function.infer_constant(item.index)
                    statement.value = ir.Expr.static_getitem(item.value, index, item.index, item.loc)


def _is_literal(function: Any, variable: Any) -> bool:
    """Tell whether a variable is a constant, or a slice between constants."""
    definitions = function._definitions[variable.name]
    if len(definitions) != 1:
        return False
    (definition,) = definitions
    if isinstance(definition, ir.Expr) and definition.op == "call":
        return all(_is_literal(function, argument) for argument in definition.args)
    if isinstance(definition, ir.Var):
        return _is_literal(function, definition)
    return isinstance(definition, ir.Const | ir.Global | ir.FreeVar)
