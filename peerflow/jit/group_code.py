"""A program as LLVM code that works it out in one group, from *cells*, and so does not loop over the groups.

A cell has a value, and an interval around it. Each group has the same number, and its compartments come first. What the
program needs from other groups is an `own` step, which is a weighted sum of cells.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from peerflow.jit.codegen import FIRST_PARAMETER, CodeWriter, Value
from peerflow.model.expressions.program import Program

CELL = np.dtype(
    [("value", np.float64), ("low", np.float64), ("high", np.float64), ("reach", np.float32), ("is_felt", np.int32)]
)
TERM = np.dtype([("cell", np.int64), ("weight", np.float64)])
_VALUE, _LOW, _HIGH = range(3)
_INDEX = ir.IntType(64)


class CellLayout(NamedTuple):
    compartments: int
    cells: int
    """Of each group."""
    of_people: tuple[bool, ...]
    """For each sum, whether its cells are counts that have yet to be divided by the scale."""
    channels: int
    """How many `exposure` inputs each group has."""
    divides: bool
    """Whether to divide by the scale, which a threshold needs. Multiplying by its inverse is quicker."""
    lengths: tuple[int, ...] = ()
    """The number of terms in each sum, if that is the same in every group."""


def group_code(program: Program, layout: CellLayout, of_intervals: bool) -> str:
    """Return a module whose `evaluate` takes the arrays of `Rates`, where each sum's terms start, those, and a group.

    Sum n is `own` 2n. A program `of_intervals` reads the ends of the intervals, as one from `ranges_of` does.
    """
    writer = _GroupWriter(program, layout, of_intervals)
    values: dict[int, Value] = {}
    for position in range(len(program.steps)):
        values[position] = writer._value(position, values, writer.group)
    for index, position in enumerate(program.outputs):
        writer.builder.store(values[position], writer.builder.gep(writer.arrays["out"], [_INDEX(index)]))
    return writer.finished()


class _GroupWriter(CodeWriter):
    def __init__(self, program: Program, layout: CellLayout, of_intervals: bool) -> None:
        super().__init__(program, 1, "starts", "terms", "group")
        self.layout = layout
        self.of_intervals = of_intervals
        self.group = self.builder.ptrtoint(self.arrays["group"], _INDEX)

    def _leaf(self, position: int, group: Value) -> Value:
        kind, _, value = self.program.steps[position]
        layout = self.layout
        if kind in ("state", "count"):
            end, compartment = divmod(value, layout.compartments)
            count = self._cell(self._place(layout.cells, compartment), end)
            return self._in_units(count) if kind == "state" else count
        if kind == "own":
            index, end = divmod(value, 2)
            total = self._sum_of_cells(index, end)
            return self._in_units(total) if layout.of_people[index] else total
        if kind == "exposure":
            return self._entry("exposure", self._place(layout.channels, value))
        if kind == "time":
            return self._entry("scratch", _INDEX(value))
        if kind == "parameter":
            return self.load("constants", FIRST_PARAMETER + value, group)
        return super()._leaf(position, group)

    def _place(self, width: int, index: int) -> Value:
        return self.builder.add(self.builder.mul(self.group, _INDEX(width)), _INDEX(index))

    def _entry(self, array: str, index: Value, is_whole: bool = False) -> Value:
        address = self.builder.gep(self.arrays[array], [index])
        return self.builder.load(self.builder.bitcast(address, _INDEX.as_pointer()) if is_whole else address)

    def _cell(self, cell: Value, end: int) -> Value:
        field = (_LOW, _HIGH)[end] if self.of_intervals else _VALUE
        return self._entry("state", self.builder.add(self.builder.mul(cell, _INDEX(CELL.itemsize // 8)), _INDEX(field)))

    def _in_units(self, people: Value) -> Value:
        if self.layout.divides:
            return self.builder.fdiv(people, self.load("constants", 0, _INDEX(0)))
        return self.builder.fmul(people, self.load("constants", 1, _INDEX(0)))

    def _sum_of_cells(self, index: int, end: int) -> Value:
        builder = self.builder
        lengths = self.layout.lengths

        def term(index: Value) -> Value:
            place = builder.mul(index, _INDEX(TERM.itemsize // 8))
            cell = self._cell(self._entry("terms", place, is_whole=True), end)
            return builder.fmul(self._entry("terms", builder.add(place, _INDEX(1))), cell)

        if lengths:
            terms = [term(self._place(sum(lengths), sum(lengths[:index]) + step)) for step in range(lengths[index])]
            return reduce(builder.fadd, terms or [self.constant(0)])
        sums = len(self.layout.of_people)
        first, last = (self._entry("starts", self._place(sums, index + step), is_whole=True) for step in (0, 1))
        return self._sum(lambda step: term(builder.add(first, step)), builder.sub(last, first))
