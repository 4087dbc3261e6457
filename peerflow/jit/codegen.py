"""A program as LLVM code. This is all that is generated for a model, and it holds nothing of the user's but numbers.

Every array is flat, and laid out as (quantity, group, lane). Each value is a pack of all lanes. Groups are a loop, so
the code does not grow with them. No operation is reordered or fused, so any processor gives the same bits.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from peerflow.jit.lookup_tables import DENSE, HEADER, MATRICES, reader_address
from peerflow.jit.simd import llvm_function
from peerflow.model.expressions.program import ACROSS_GROUPS, Program, needed
from peerflow.model.expressions.syntax import COMPARISONS
from peerflow.model.strata.groups import Along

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
    batched = {output for outputs in _batched_products(program) for output in outputs}
    read = {operand for step in program.steps for operand in step.inputs}
    read.update(position for output, position in enumerate(program.outputs) if output not in batched)
    crossing = [position for position, step in enumerate(program.steps) if step.kind in ACROSS_GROUPS]
    return {position: 2 + 2 * index for index, position in enumerate(sorted(read.intersection(crossing)))}


def scratch_size(program: Program) -> int:
    """Return how many rows it needs. One more holds the operand of products that go straight to the outputs."""
    return 2 + 2 * len(scratch_rows(program)) + bool(_batched_products(program))


def _batched_products(program: Program) -> list[range]:
    """Return the runs of outputs that are one operand times consecutive matrices, as those of movement are.

    Each run is one loop, so the code does not grow with the links.
    """
    runs: list[range] = []
    follower = None
    for output, position in enumerate(program.outputs):
        step = program.steps[position]
        if step == follower:
            runs[-1] = range(runs[-1].start, output + 1)
        elif step.kind == "sparse":
            runs.append(range(output, output + 1))
        follower = step._replace(value=step.value + 1) if step.kind == "sparse" else None
    return runs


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
        program = self.program
        for position, row in self.scratch_rows.items():
            self._fill("scratch", {row: program.steps[position].inputs[0]})
            self._cross_groups(position, row)
        stores = dict(enumerate(program.outputs))
        for outputs in _batched_products(program):
            _, (operand,), matrix = program.steps[program.outputs[outputs.start]]
            row = 2 + 2 * len(self.scratch_rows)
            self._fill("scratch", {row: operand})
            with self._each(len(outputs)) as batch:
                first = self.builder.mul(self.builder.add(batch, _INDEX(outputs.start)), _INDEX(program.groups))
                self._multiply_sparse(self.builder.add(batch, _INDEX(matrix)), row, "out", first)
            for output in outputs:
                del stores[output]
        self._fill("out", stores)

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

        def operand(group: Value) -> Value:
            return self.load("scratch", row, group)

        if kind in ("total_along", "pick_along"):
            self._cross_axis(kind, value, row)
            return
        if kind == "sparse":
            self._multiply_sparse(_INDEX(value), row, "scratch", _INDEX((row + 1) * groups))
            return

        def part(group: Value, other: Value) -> Value:
            place = builder.add(builder.mul(group, _INDEX(groups)), other)
            entry = builder.gep(self.arrays["mixing"], [builder.add(place, _INDEX(DENSE))])
            return builder.fmul(self.repeat(builder.load(entry)), operand(other))

        if kind == "total":
            shared = self._sum(operand)
        elif kind == "pick":
            shared = operand(_INDEX(int(value)))
        with self._each_group() as group:
            if kind == "mix":
                shared = self._sum(lambda other: part(group, other))
            elif kind == "next":
                inside = builder.icmp_signed("<", self._label(value, group), _INDEX(value.size - 1))
                following = builder.select(inside, builder.add(group, _INDEX(value.stride)), group)
                shared = builder.select(inside, operand(following), self.constant(0))
            self.store("scratch", row + 1, group, shared)

    def _cross_axis(self, kind: str, along: Along, row: int) -> None:
        """Give each line of groups along an axis its sum, or its value at one label."""
        builder = self.builder
        stride = _INDEX(along.stride)
        with self._each(self.program.groups // along.size) as line:
            block = builder.mul(builder.udiv(line, stride), _INDEX(along.size * along.stride))
            first = builder.add(block, builder.urem(line, stride))

            def group_at(label: Value) -> Value:
                return builder.add(first, builder.mul(label, stride))

            if kind == "pick_along":
                shared = self.load("scratch", row, group_at(_INDEX(along.label)))
            else:
                shared = self._sum(lambda label: self.load("scratch", row, group_at(label)), along.size)
            with self._each(along.size) as label:
                self.store("scratch", row + 1, group_at(label), shared)

    def _multiply_sparse(self, matrix: Value, row: int, array: str, first: Value) -> None:
        """Write the product of a matrix and a row of scratch space into `array`, from its `first` place on."""
        builder = self.builder
        data = self.arrays["mixing"]

        def place_at(index: Value) -> Value:
            return builder.fptosi(builder.load(builder.gep(data, [index])), _INDEX)

        header = builder.add(place_at(_INDEX(MATRICES)), builder.mul(matrix, _INDEX(HEADER)))
        starts, columns, values = (builder.gep(data, [place_at(builder.add(header, _INDEX(n)))]) for n in range(HEADER))
        starts, columns = (builder.bitcast(numbers, _INDEX.as_pointer()) for numbers in (starts, columns))
        with self._each_group() as group:
            start, end = (builder.load(builder.gep(starts, [builder.add(group, _INDEX(n))])) for n in (0, 1))

            def term(index: Value) -> Value:
                column, weight = (
                    builder.load(builder.gep(own, [builder.add(start, index)])) for own in (columns, values)
                )
                return builder.fmul(self.repeat(weight), self.load("scratch", row, column))

            self.store(array, 0, builder.add(first, group), self._sum(term, builder.sub(end, start)))

    def _label(self, along: Along, group: Value) -> Value:
        if along.size == self.program.groups:
            return group
        return self.builder.urem(self.builder.udiv(group, _INDEX(along.stride)), _INDEX(along.size))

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
            return self.repeat(self.builder.sitofp(self._label(value, group), _NUMBER))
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

    def _sum(self, term: Callable[[Value], Value], count: Value | None = None) -> Value:
        """By default there is a term for each group."""
        total = cgutils.alloca_once_value(self.builder, self.constant(0))
        with self._each_group() if count is None else self._each(count) as index:
            self.builder.store(self.builder.fadd(self.builder.load(total), term(index)), total)
        return self.builder.load(total)

    def _each_group(self) -> AbstractContextManager[Value]:
        return self._each(self.program.groups)

    @contextmanager
    def _each(self, count: int | Value) -> Iterator[Value]:
        if isinstance(count, int) and count == 1:
            yield _INDEX(0)
        else:
            with cgutils.for_range(self.builder, _INDEX(count) if isinstance(count, int) else count) as loop:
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
