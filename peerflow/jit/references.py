"""Records that compiled code takes by reference.

numba passes a named tuple by value, with seven words or more for each array. An engine's state has hundreds of words,
and LLVM is slow to compile calls that pass them all. A `Reference` lays them out once, as a table in memory. Compiled
code passes the table's address, and reads each field by its usual name.
"""

import hashlib
import struct
from functools import cache
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.datamodel import models
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, register_model, unbox
from numba.np.arrayobj import populate_array

Fields = TypeVar("Fields", bound=tuple[Any, ...])

_WORD = ir.IntType(64)


class Reference(Generic[Fields]):
    """A named tuple of arrays, numbers, and tuples of those. Its arrays are shared, and never copied."""

    def __init__(self, record: Fields) -> None:
        self.record = record
        words: list[int] = []
        self._numba_type_ = _lay_out(record, words)
        self._table = np.array(words, np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy's arrays have other addresses."""
        return Reference, (self.record,)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.record, name)


def by_reference(record: Fields) -> Fields:
    """Return a `Reference`, typed as the record. Kernels and Python both read it as one."""
    return record if isinstance(record, Reference) else cast(Fields, Reference(record))


def _lay_out(value: Any, words: list[int]) -> Any:
    """Add a value's words to the table, and return its numba type."""
    if isinstance(value, np.ndarray):
        words += [value.ctypes.data, *value.shape, *value.strides]
        return _array_type(value.dtype, value.ndim, value.flags.c_contiguous)
    if isinstance(value, tuple):
        return _tuple_type(type(value), tuple([_lay_out(part, words) for part in value]))
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return types.float64
    words.append(int(value))
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64


@cache
def _array_type(dtype: np.dtype[Any], dimensions: int, is_contiguous: bool) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C" if is_contiguous else "A")


@cache
def _tuple_type(record_class: Any, parts: tuple[Any, ...]) -> Any:
    return types.Tuple(parts) if record_class is tuple else _ReferenceType(record_class, parts)


def _words_in(kind: Any) -> int:
    if isinstance(kind, _ReferenceType):
        return sum(map(_words_in, kind.fields.values()))
    if isinstance(kind, types.BaseTuple):
        return sum(map(_words_in, kind))
    return 1 + 2 * kind.ndim if isinstance(kind, types.Array) else 1


class _ReferenceType(types.Type):
    def __init__(self, record_class: Any, parts: tuple[Any, ...]) -> None:
        self.fields = dict(zip(record_class._fields, parts, strict=True))
        digest = hashlib.sha256(repr(self.fields).encode()).hexdigest()[:16]
        super().__init__(f"{record_class.__name__}_{digest}")

    def place_of(self, name: str) -> int:
        earlier = list(self.fields)[: list(self.fields).index(name)]
        return sum(_words_in(self.fields[field]) for field in earlier)


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _ReferenceType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_ReferenceType)
def _from_python(_: Any, reference: Any, caller: Any) -> Any:
    address = caller.pyapi.object_getattr_string(reference, "address")
    table = caller.builder.inttoptr(caller.pyapi.long_as_longlong(address), _WORD.as_pointer())
    caller.pyapi.decref(address)
    return NativeValue(table)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: _ReferenceType, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_ReferenceType)
def _field(context: Any, builder: Any, kind: _ReferenceType, table: Any, name: str) -> Any:
    return _read(context, builder, kind.fields[name], table, kind.place_of(name))


def _read(context: Any, builder: Any, kind: Any, table: Any, place: int) -> Any:
    """Return the value whose words begin at a place in a table."""
    if isinstance(kind, _ReferenceType):
        return builder.gep(table, [_WORD(place)], inbounds=True)
    if isinstance(kind, types.Array):
        return _read_array(context, builder, kind, table, place)
    if isinstance(kind, types.BaseTuple):
        parts = []
        for part in kind:
            parts.append(_read(context, builder, part, table, place))
            place += _words_in(part)
        return context.make_tuple(builder, kind, parts)
    if kind == types.boolean:
        return builder.icmp_unsigned("!=", _word(builder, table, place, _WORD), _WORD(0))
    return _word(builder, table, place, context.get_value_type(kind))


def _read_array(context: Any, builder: Any, kind: Any, table: Any, place: int) -> Any:
    array = context.make_array(kind)(context, builder)
    sizes = [_word(builder, table, place + 1 + index, _WORD) for index in range(2 * kind.ndim)]
    populate_array(
        array,
        data=_word(builder, table, place, array.data.type),
        shape=sizes[: kind.ndim],
        strides=sizes[kind.ndim :],
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return array._getvalue()


def _word(builder: Any, table: Any, place: int, llvm_type: Any) -> Any:
    """The table never changes. Telling LLVM so lets it keep a word in a register while arrays are written."""
    address = builder.gep(table, [_WORD(place)], inbounds=True)
    word = builder.load(builder.bitcast(address, llvm_type.as_pointer()))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word
