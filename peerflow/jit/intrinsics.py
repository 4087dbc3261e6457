"""The few machine operations that numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from peerflow.jit.pipeline.value_lowering import array_field


@intrinsic
def fetch_and_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to an entry of an int64 array that threads share, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.gep(array_field(context, builder, array, arguments[0], "data"), [arguments[1]])
        return builder.atomic_rmw("add", entry, arguments[2], "monotonic")

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def read_shared(_: Any, array: Any, index: Any) -> Any:
    """Read an entry of an int64 array that another thread may change."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.gep(array_field(context, builder, array, arguments[0], "data"), [arguments[1]])
        return builder.load_atomic(entry, "monotonic", 8)

    return types.int64(array, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch an entry of a flat array from memory, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.gep(array_field(context, builder, array, arguments[0], "data"), [arguments[1]])
        word = ir.IntType(32)
        to_read = word(0)
        keep_close = word(3)
        as_data = word(1)
        operands = (builder.bitcast(entry, cgutils.voidptr_t), to_read, keep_close, as_data)
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), operands)
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.false_bit)


@intrinsic
def call_address(_: Any, address: Any, operands: Any) -> Any:
    """Call the C function at `address` with a tuple's entries. Arrays become pointers, and tuples are spread out."""

    def spread(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
        if isinstance(kind, types.BaseTuple):
            pairs = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            return [entry for pair in pairs for entry in spread(context, builder, *pair)]
        return [array_field(context, builder, kind, value, "data") if isinstance(kind, types.Array) else value]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = spread(context, builder, operands, arguments[1])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(types.int64, operands), generate


def lapack_address(name: str) -> int:
    """Return the address of one of SciPy's LAPACK routines, for `call_address`."""
    return get_cython_function_address("scipy.linalg.cython_lapack", name)
