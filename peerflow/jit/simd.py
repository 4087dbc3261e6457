"""Packs: one number for each lane, which compiled code handles as if it were a single number.

A pack is an LLVM vector, so arithmetic on it always becomes vector instructions, whatever the compiler would have made
of a loop. With one lane, a pack is an ordinary number. Both give the same bits, so an algorithm is written once.
"""

import math
import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from peerflow.jit.compiler import inlined
from peerflow.jit.pipeline.value_lowering import array_field

Pack = Any
"""For annotations: a pack, or a number when there is one lane."""
Width = Annotated[int, "constant"]
"""A number of lanes, which must be known when a function is compiled."""


class _PackType(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(f"Pack({element}, {lanes})")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.element].get_value_type(), kind.lanes))


def _packed(element: Any, lanes: int) -> Any:
    return element if lanes == 1 else _PackType(element, lanes)


def _element(kind: Any) -> Any:
    return getattr(kind, "element", types.unliteral(kind))


def _lanes(*kinds: Any) -> int:
    return max(getattr(kind, "lanes", 1) for kind in kinds)


def _spread(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Convert a value to the type `wanted`, repeating a single number in every lane."""
    if isinstance(kind, _PackType):
        return value
    value = context.cast(builder, value, kind, _element(wanted))
    if not isinstance(wanted, _PackType):
        return value
    blank = context.get_value_type(wanted)(ir.Undefined)
    index = ir.IntType(32)
    first = builder.insert_element(blank, value, index(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(index, wanted.lanes)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Return a pointer to a row, given an array or a bare pointer and then the row's index."""
    data, row = arguments[:2]
    if isinstance(signature.args[0], types.Array):
        data = array_field(context, builder, signature.args[0], data, "data")
    entry = builder.gep(data, [builder.mul(row, row.type(_lanes(kind)))])
    return builder.bitcast(entry, context.get_value_type(kind).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Return a row of an array of 8-byte numbers that is laid out as (rows, lanes). `lanes` must be a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    kind = _packed(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=8)

    return kind(array, types.int64, lanes), generate


@intrinsic
def store(_: Any, array: Any, row: Any, pack: Any) -> Any:
    """Write a row of an array that is laid out as (rows, lanes)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, pack), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.int64, pack), generate) if _element(pack) == array.dtype else None


@intrinsic(prefer_literal=True)
def repeat(_: Any, value: Any, lanes: Any) -> Any:
    """Return a pack with the same number in every lane."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    kind = _packed(_element(value), lanes.literal_value)
    return kind(value, lanes), lambda context, builder, _, given: _spread(context, builder, given[0], value, kind)


@intrinsic
def choose(_: Any, test: Any, first: Any, second: Any) -> Any:
    """Return `first if test else second`, lane by lane and without a branch."""
    element = types.float64 if types.float64 in (_element(first), _element(second)) else types.int64
    element = types.uint64 if _element(first) == _element(second) == types.uint64 else element
    kind = _packed(element, _lanes(test, first, second))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = (_spread(context, builder, arguments[side], signature.args[side], kind) for side in (1, 2))
        return builder.select(arguments[0], *sides)

    return kind(test, first, second), generate


@intrinsic
def any_lane(_: Any, test: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(_lanes(test))
        return builder.icmp_unsigned("!=", builder.bitcast(arguments[0], bits), bits(0))

    return types.boolean(test), generate


@intrinsic
def lane_bits(_: Any, test: Any) -> Any:
    """Return an integer with a bit for each lane in which a test holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(_lanes(test))), ir.IntType(64))

    return types.int64(test), generate


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """Return the bits of a float as a uint64, or the float that a uint64's bits spell."""
    kind = _packed(types.uint64 if _element(value) == types.float64 else types.float64, _lanes(value))
    return kind(value), lambda context, builder, _, given: builder.bitcast(given[0], context.get_value_type(kind))


@intrinsic
def _fenced(_: Any, value: Any) -> Any:
    """Return a value as it is, and hide from the compiler where it came from."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = builder.bitcast(arguments[0], context.get_value_type(_packed(types.float64, _lanes(value))))
        return builder.bitcast(llvm_function("arithmetic.fence")(builder, floats), arguments[0].type)

    return value(value), generate


@inlined
def store_where(wanted: Pack, array: Any, row: int, pack: Pack, lanes: int) -> None:
    """Write some lanes of a row. The compiler would choose a masked store, which is very slow on AMD's processors."""
    store(array, row, _fenced(choose(wanted, pack, load(array, row, lanes))))


@inlined
def add_to(array: Any, row: int, amount: Pack, lanes: int) -> None:
    store(array, row, load(array, row, lanes) + amount)


@inlined
def larger(first: Pack, second: Pack) -> Pack:
    """Return `max`, lane by lane. Where either is NaN, that is the second."""
    return choose(first > second, first, second)


@inlined
def smaller(first: Pack, second: Pack) -> Pack:
    return choose(first < second, first, second)


def _teach(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    """Make an operator or function work on packs. `emit` is given the builder and the operands."""

    def operand_type(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, _PackType)), None)

    def result_type(*kinds: Any) -> Any:
        kind = operand_type(*kinds)
        return _PackType(result, kind.lanes) if kind and result else kind

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = operand_type(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, given, kind) for value, given in pairs))

    if arity == 1:
        type_callable(function)(lambda _: lambda only: result_type(only))
        lower_builtin(function, _PackType)(lower)
    else:
        type_callable(function)(lambda _: lambda left, right: result_type(left, right))
        for kinds in ((_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)):
            lower_builtin(function, *kinds)(lower)


def llvm_function(name: str) -> Callable[..., Any]:
    """Return what calls one of LLVM's own functions, given a builder and numbers or packs."""

    def emit(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
        signature = ir.FunctionType(kind, [kind] * len(operands))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), operands
        )

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: compare(builder, symbol, left, right)


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.add(left, right) if isinstance(left.type.element, ir.IntType) else builder.fadd(left, right)


def _subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.sub(left, right) if isinstance(left.type.element, ir.IntType) else builder.fsub(left, right)


# Whole numbers have only addition, subtraction, `//` and the bit operations. They are unsigned.
for _function, _emit in {
    operator.add: _add,
    operator.sub: _subtract,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
    operator.floordiv: ir.IRBuilder.udiv,
    operator.pow: llvm_function("pow"),
    operator.and_: ir.IRBuilder.and_,
    operator.or_: ir.IRBuilder.or_,
    operator.xor: ir.IRBuilder.xor,
    operator.lshift: ir.IRBuilder.shl,
    operator.rshift: ir.IRBuilder.lshr,
}.items():
    _teach(_function, 2, _emit)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _teach(getattr(operator, _name), 2, _comparison(_symbol), types.boolean)
for _name in ("exp", "log", "sqrt", "sin", "cos"):
    _teach(getattr(math, _name), 1, llvm_function(_name))
_teach(abs, 1, llvm_function("fabs"))
_teach(operator.neg, 1, ir.IRBuilder.fneg)


@intrinsic
def rounded_down(_: Any, value: Any) -> Any:
    """Return the floor, as a float."""
    return value(value), lambda _, builder, __, given: llvm_function("floor")(builder, *given)


@intrinsic
def fused(_: Any, factor: Any, other: Any, term: Any) -> Any:
    """Return `factor * other + term`, rounded once. A processor that lacks the instruction gives the same bits."""
    kind = _packed(types.float64, _lanes(factor, other, term))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return llvm_function("fma")(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    return kind(factor, other, term), generate
