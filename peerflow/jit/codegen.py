"""A program as LLVM code. This is all that is generated for a model, and it holds nothing of the user's but numbers.

Every array is flat, and laid out as (quantity, group, lane). Each value is a pack of all lanes. Groups are a loop, so
the code does not grow with them. No operation is reordered or fused, so any processor gives the same bits.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from peerflow.jit.lookup_tables import reader_address
from peerflow.jit.simd import llvm_function
from peerflow.model.expressions.program import ACROSS_GROUPS, Program, needed
from peerflow.model.expressions.syntax import COMPARISONS

FIRST_PARAMETER = 2
"""The row of `Rates.constants` at which the parameters begin."""
_ARRAYS = ("state", "exposure", "constants", "mixing", "scratch", "out")
_SHARP = (*COMPARISONS, "floor", "ceil", "-")
_FUNCTIONS = {
    "abs": "fabs",
    "^": "pow",
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "floor", "ceil")},
}
_NUMBER = ir.DoubleType()
_INDEX = ir.IntType(64)

Value = Any


def code_of(program: Program, lanes: int) -> str:
    """Return a module whose `evaluate` writes the program's outputs for `lanes` runs at once."""
    writer = CodeWriter(program, lanes)
    writer.write_outputs()
    return writer.finished()


def scratch_rows(program: Program) -> dict[int, int]:
    """Give each step across groups two rows of scratch space, for its operand and its result. Return the first.

    Two rows are kept for the ends of a span of time.
    """
    crossing = [position for position, step in enumerate(program.steps) if step.kind in ACROSS_GROUPS]
    return {position: 2 + 2 * index for index, position in enumerate(crossing)}


def delicate(program: Program) -> set[int]:
    """Return the steps that reach a threshold or a difference, where a rounding error can change the answer."""
    return set(needed(program.steps, [position for position, step in enumerate(program.steps) if step.kind in _SHARP]))


class CodeWriter:
    """Writes one function, whose arguments are a program's arrays and then any `more`."""

    def __init__(self, program: Program, lanes: int, *more: str) -> None:
        self.turn_to(program)
        self.lanes = lanes
        self.pack = _NUMBER if lanes == 1 else ir.VectorType(_NUMBER, lanes)
        signature = ir.FunctionType(ir.VoidType(), [_NUMBER.as_pointer()] * (len(_ARRAYS) + len(more)))
        function = ir.Function(ir.Module(), signature, "evaluate")
        if lanes > 1:  # Otherwise a pack that is set aside on the stack may straddle two pages, which is very slow.
            function.attributes.add("nounwind")  # llvmlite leaves out an alignment that is the only attribute.
            function.attributes.alignstack = 64
        for argument in function.args:
            argument.add_attribute("noalias")
        self.arrays = dict(zip((*_ARRAYS, *more), function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.spacing = 1
        """How many packs make up the lanes of one quantity in one group."""

    def turn_to(self, program: Program) -> None:
        """Make this the program that `write_outputs` writes."""
        self.program = program
        self.scratch_rows = scratch_rows(program)
        # Multiplying by 1 / scale is quicker than dividing, but makes 3 people in 10 a shade more than 0.3.
        self.divided = delicate(program)

    def write_outputs(self) -> None:
        for position, row in self.scratch_rows.items():
            self._fill("scratch", {row: self.program.steps[position].inputs[0]})
            self._cross_groups(position, row)
        self._fill("out", dict(enumerate(self.program.outputs)))

    def finished(self) -> str:
        self.builder.ret_void()
        return str(self.builder.module)

    def _fill(self, array: str, stores: dict[int, int]) -> None:
        """Write rows of `array`, in each group. `stores` gives the step for each row."""
        with self._each_group() as group:
            values: dict[int, Value] = {}
            for row, step in stores.items():  # One row at a time, so that few values wait in registers.
                for position in needed(self.program.steps, [step], ACROSS_GROUPS):
                    if position not in values:
                        values[position] = self._value(position, values, group)
                self.store(array, row, group, values[step])

    def _cross_groups(self, position: int, row: int) -> None:
        """Work out a step across groups, from one row of scratch space into the next."""
        kind, _, value = self.program.steps[position]
        builder = self.builder
        groups = self.program.groups

        def part(group: Value, other: Value) -> Value:
            entry = builder.gep(self.arrays["mixing"], [builder.add(builder.mul(group, _INDEX(groups)), other)])
            return builder.fmul(self.repeat(builder.load(entry)), self.load("scratch", row, other))

        if kind == "total":
            shared = self._sum(lambda other: self.load("scratch", row, other))
        elif kind == "pick":
            shared = self.load("scratch", row, _INDEX(int(value)))
        with self._each_group() as group:
            if kind == "mix":
                shared = self._sum(lambda other: part(group, other))
            elif kind == "next":
                following = builder.add(group, _INDEX(1))
                inside = builder.icmp_signed("<", following, _INDEX(groups))
                shared = builder.select(inside, self.load("scratch", row, following), self.constant(0))
            self.store("scratch", row + 1, group, shared)

    def _value(self, position: int, values: dict[int, Value], group: Value) -> Value:
        kind, inputs, value = self.program.steps[position]
        builder = self.builder
        if kind in ACROSS_GROUPS:
            return self.load("scratch", self.scratch_rows[position] + 1, group)
        if not inputs:
            return self._leaf(position, group)
        operands = [values[operand] for operand in inputs]
        if kind == "^" and (power := self.program.steps[inputs[1]]).kind == "number" and power.value in (2, 3, 4):
            return reduce(builder.fmul, operands[:1] * int(power.value))
        if kind in ("lookup", "lookup_slope", "piece"):
            return self._read_schedule(kind, int(value), group, operands[0])
        return self._operation(kind, operands)

    def _read_schedule(self, kind: str, schedule: int, group: Value, time: Value) -> Value:
        builder = self.builder
        arguments = [self.arrays["mixing"], _INDEX(schedule), _INDEX(self.program.groups), group]
        signature = ir.FunctionType(_NUMBER, [*(argument.type for argument in arguments), _NUMBER])
        reader = builder.inttoptr(_INDEX(reader_address(kind)), signature.as_pointer())
        if self.lanes == 1:
            return builder.call(reader, [*arguments, time])
        values = self.pack(ir.Undefined)
        for lane in map(_INDEX, range(self.lanes)):
            own = builder.call(reader, [*arguments, builder.extract_element(time, lane)])
            values = builder.insert_element(values, own, lane)
        return values

    def _leaf(self, position: int, group: Value) -> Value:
        kind, _, value = self.program.steps[position]
        if kind == "number":
            return self.constant(value)
        if kind == "group":
            return self.repeat(self.builder.sitofp(group, _NUMBER))
        if kind == "time":
            return self.load("scratch", 0, _INDEX(int(value)))
        if kind in ("scale", "parameter"):
            return self.load("constants", 0 if kind == "scale" else FIRST_PARAMETER + int(value), group)
        if kind in ("exposure", "own"):
            return self.load("exposure", int(value), group)
        count = self.load("state", int(value), group)
        if kind == "count":
            return count
        if position in self.divided:
            return self.builder.fdiv(count, self.load("constants", 0, group))
        return self.builder.fmul(count, self.load("constants", 1, group))

    def _operation(self, kind: str, operands: list[Value]) -> Value:
        builder = self.builder
        first = operands[0]
        zero = self.constant(0)
        arithmetic = {
            "+": builder.fadd,
            "-": builder.fsub,
            "*": builder.fmul,
            "/": builder.fdiv,
            "negate": builder.fneg,
        }
        if kind in arithmetic:
            return arithmetic[kind](*operands)
        if kind in _FUNCTIONS:
            return llvm_function(_FUNCTIONS[kind])(builder, *operands)
        if kind == "contacts":
            return first
        if kind == "where":
            return builder.select(self.test("!=", first, zero), *operands[1:])
        if kind in ("min", "max"):  # These pass on a NaN from either side.
            wins = self.test("<" if kind == "min" else ">", *operands)
            return builder.select(builder.or_(wins, self.test("!=", first, first)), *operands)
        if kind in ("and", "or"):
            join = builder.and_ if kind == "and" else builder.or_
            holds = join(*(self.test("!=", operand, zero) for operand in operands))
        else:
            holds = self.test("==", first, zero) if kind == "not" else self.test(kind, *operands)
        return builder.select(holds, self.constant(1), zero)

    def test(self, symbol: str, *operands: Value) -> Value:
        return (self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered)(symbol, *operands)

    def _sum(self, term: Callable[[Value], Value]) -> Value:
        total = cgutils.alloca_once_value(self.builder, self.constant(0))
        with self._each_group() as group:
            self.builder.store(self.builder.fadd(self.builder.load(total), term(group)), total)
        return self.builder.load(total)

    @contextmanager
    def _each_group(self) -> Iterator[Value]:
        if self.program.groups == 1:
            yield _INDEX(0)
        else:
            with cgutils.for_range(self.builder, _INDEX(self.program.groups)) as loop:
                yield loop.index

    def constant(self, value: float) -> Value:
        return self.pack(float(value) if self.lanes == 1 else [float(value)] * self.lanes)

    def repeat(self, value: Value) -> Value:
        if self.lanes == 1:
            return value
        blank = self.pack(ir.Undefined)
        index = ir.IntType(32)
        first = self.builder.insert_element(blank, value, index(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(index, self.lanes)(None))

    def _address(self, array: str, row: int, group: Value) -> Value:
        packs = self.builder.bitcast(self.arrays[array], self.pack.as_pointer())
        index = self.builder.add(group, _INDEX(row * self.program.groups))
        return self.builder.gep(packs, [self.builder.mul(index, _INDEX(self.spacing))], inbounds=True)

    def load(self, array: str, row: int, group: Value) -> Value:
        return self.builder.load(self._address(array, row, group), align=8)

    def store(self, array: str, row: int, group: Value, value: Value) -> None:
        self.builder.store(value, self._address(array, row, group), align=8)
