"""Functions that are compiled when a run first calls them, so that no model waits for code that only others need.

The caller holds a slot for the function's address. If that is empty, it takes the GIL and asks Python, which compiles
the function or finds it in the cache. An exception there, or Ctrl-C, ends the kernel.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, get_args, get_type_hints

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global

from peerflow.jit.compiler import Function, cached_dispatcher
from peerflow.jit.pipeline.type_inference import widened
from peerflow.jit.references import PLAIN_TYPES
from peerflow.jit.simd import Width

_DISPATCHERS: dict[Callable[..., Any], Any] = {}


def on_demand(what: str) -> Callable[[Function], Function]:
    """Compile a function apart from its callers, when it is first run. The log then says that `what` is compiling.

    It takes its arguments by position, and its annotation gives the type of what it returns.
    """

    def decorate(function: Function) -> Function:
        _DISPATCHERS[function] = cached_dispatcher(function, what, no_cpython_wrapper=True)

        class Typing(AbstractTemplate):
            key = function
            prefer_literal = True

            def generic(self, arguments: Any, keywords: Any) -> Any:
                assert not keywords
                *annotations, returned = get_type_hints(function, include_extras=True).values()
                pairs = zip(arguments, annotations, strict=True)
                return _type_of(returned)(
                    *(kind if wanted == Width else widened(types.unliteral(kind)) for kind, wanted in pairs)
                )

        infer_global(function, types.Function(Typing))
        lower_builtin(function, types.VarArg(types.Any))(partial(_call, function))
        return function

    return decorate


def _type_of(annotation: Any) -> Any:
    if parts := get_args(annotation):
        return types.Tuple([PLAIN_TYPES[part] for part in parts])
    return PLAIN_TYPES[annotation]


def _address_of(module: str, name: str, signature: Any) -> int:
    """Its module has been imported, since its caller's has."""
    dispatcher = _DISPATCHERS[getattr(sys.modules[module], name)]
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call(function: Callable[..., Any], context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    convention = context.call_conv
    pointer_type = convention.get_function_type(signature.return_type, signature.args).as_pointer()
    slot = cgutils.add_global_variable(builder.module, cgutils.intp_t, f"{function.__name__}.address")
    slot.linkage = "internal"
    slot.initializer = ir.Constant(cgutils.intp_t, 0)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        finder = partial(_address_of, function.__module__, function.__name__, signature)
        pickled = context.get_python_api(builder).serialize_object(finder)
        address = builder.call(_python_caller(context, builder.module, pickled.type), [pickled])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            convention.return_exc(builder)
        builder.store(address, slot)
    callee = builder.inttoptr(builder.load(slot), pointer_type)
    status, result = convention.call_function(builder, callee, signature.return_type, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _python_caller(context: Any, module: Any, pickled_type: Any) -> Any:
    """Return the LLVM function that calls a pickled Python function for an address. It gives 0 after an exception."""
    kind = ir.FunctionType(cgutils.intp_t, [pickled_type])
    caller = cgutils.get_or_insert_function(module, kind, "peerflow.call_python")
    if not caller.is_declaration:
        return caller
    caller.linkage = "linkonce_odr"
    caller.attributes.add("noinline")
    builder = ir.IRBuilder(caller.append_basic_block())
    python = context.get_python_api(builder)
    gil = python.gil_ensure()

    def checked(result: Any) -> Any:
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(gil)
            builder.ret(cgutils.intp_t(0))
        return result

    unpickled = checked(python.unserialize(caller.args[0]))
    answer = python.call_function_objargs(unpickled, ())
    python.decref(unpickled)
    address = python.long_as_longlong(checked(answer))
    python.decref(answer)
    python.gil_release(gil)
    builder.ret(address)
    return caller
