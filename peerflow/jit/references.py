"""Records that compiled code takes by reference.

numba passes a named tuple by value, with seven words or more for each array. An engine's state has hundreds of words,
and LLVM is slow to compile calls that pass them all. A `Reference` lays them out once, as a table in memory. Compiled
code passes the table's address, and reads each field by its usual name.
"""

import hashlib
import struct
from collections.abc import Sequence
from functools import cache
from types import NoneType
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.datamodel import models
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, register_model, unbox

from peerflow.jit.pipeline.value_lowering import new_array

Fields = TypeVar("Fields", bound=tuple[Any, ...] | None)

PLAIN_TYPES = {NoneType: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_WORD = ir.IntType(64)


class Reference(Generic[Fields]):
    """A named tuple of arrays, numbers, None, and tuples of those. Its arrays are shared, and never copied."""

    def __init__(self, record: Fields) -> None:
        self.record = record
        words: list[int] = []
        self._numba_type_ = _type_of(_lay_out(record, words))
        self._table = np.array(words, np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy's arrays have other addresses."""
        return Reference, (self.record,)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.record, name)


def by_reference(record: Fields) -> Fields:
    """Return a `Reference`, typed as the record. Kernels and Python both read it as one."""
    if record is None or isinstance(record, Reference):
        return record
    return cast(Fields, Reference(record))


def by_references(*records: Any) -> list[Any]:
    return [by_reference(record) for record in records]


class References(NamedTuple):
    """Records of one type, among which compiled code chooses with `nth`."""

    first: Any
    addresses: Any


class _Addresses(np.ndarray[Any, Any]):
    """An array that keeps alive the records which it points to."""

    records: list[Any]


def references_to(records: Sequence[Any]) -> References:
    """There must be at least one."""
    references = by_references(*records)
    assert len({reference._numba_type_ for reference in references}) == 1
    addresses = np.array([reference.address for reference in references], np.int64).view(_Addresses)
    addresses.records = references
    return References(references[0], addresses)


@intrinsic
def nth(_: Any, references: Any, index: Any) -> Any:
    """Return one of some `References`, which are themselves taken by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _word(builder, arguments[0], references.place_of("addresses"), _WORD.as_pointer())
        return builder.inttoptr(builder.load(builder.gep(addresses, [arguments[1]])), _WORD.as_pointer())

    return references.fields["first"](references, types.int64), generate


def _lay_out(value: Any, words: list[int]) -> tuple[Any, ...]:
    """Add a value's words to the table, and return its form: its class, and whatever else decides its numba type."""
    if isinstance(value, np.ndarray):
        words += (value.ctypes.data, *value.shape, *value.strides)
        return np.ndarray, value.dtype, value.ndim, value.flags.c_contiguous
    if isinstance(value, tuple):
        return type(value), *[_lay_out(part, words) for part in value]
    if isinstance(value, Reference):
        return _lay_out(value.record, words)
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return (float,)
    words.append(0 if value is None else int(value))
    if value is None:
        return (NoneType,)
    return (bool,) if isinstance(value, bool | np.bool_) else (int,)


@cache
def _type_of(form: tuple[Any, ...]) -> Any:
    python_class, *details = form
    if python_class in PLAIN_TYPES:
        return PLAIN_TYPES[python_class]
    if python_class is np.ndarray:
        dtype, dimensions, is_contiguous = details
        return types.Array(numba.from_dtype(dtype), dimensions, "C" if is_contiguous else "A")
    parts = tuple(map(_type_of, details))
    return types.Tuple(parts) if python_class is tuple else _ReferenceType(python_class, parts)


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
    if kind == types.none:
        return context.get_dummy_value()
    if kind == types.boolean:
        return builder.icmp_unsigned("!=", _word(builder, table, place, _WORD), _WORD(0))
    return _word(builder, table, place, context.get_value_type(kind))


def _read_array(context: Any, builder: Any, kind: Any, table: Any, place: int) -> Any:
    data = _word(builder, table, place, context.get_data_type(kind.dtype).as_pointer())
    sizes = [_word(builder, table, place + 1 + index, _WORD) for index in range(2 * kind.ndim)]
    return new_array(context, builder, kind, data, shape=sizes[: kind.ndim], strides=sizes[kind.ndim :])


def _word(builder: Any, table: Any, place: int, llvm_type: Any) -> Any:
    """The table never changes. Telling LLVM so lets it keep a word in a register while arrays are written."""
    address = builder.gep(table, [_WORD(place)], inbounds=True)
    if llvm_type != _WORD:
        address = builder.bitcast(address, llvm_type.as_pointer())
    word = builder.load(address)
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word
