"""The right-hand side of the ODE, as generated code: the flows, and their sum for each slot."""

from llvmlite import ir
from numba.core import cgutils

from peerflow.jit.codegen import FIRST_PARAMETER, CodeWriter, Value
from peerflow.jit.machine_code import address_for, register_lanes
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.transition_table import TransitionTable

MOST_ROWS = 200
"""The code grows with the rows, and with more it would take too long to compile."""
_MOST_ENTRIES_TWICE = 60
"""Up to so many, the code is written a second time for a scale of 1."""
_Entries = tuple[tuple[int, int, float], ...]
_INDEX = ir.IntType(64)
_BY_LANE = ("state", "constants", "out", "slopes")


def slopes_address(table: TransitionTable, lanes: int) -> int:
    """Return that of a function which takes the arrays of `evaluate`, one for the slopes, and one with a flag.

    Each slope is the sum over the rows, in their order, of amount * flow * scale. The flag is 1 if every scale is.
    """
    changes = table.changes
    entries = tuple(
        (row, slot, amount)
        for row in range(table.rows)
        for slot, amount in zip(changes.slots[row].tolist(), changes.amounts[row].tolist(), strict=True)
        if amount
    )

    return address_for(_code, forgiving(table.flows), entries, table.slots, lanes)


def _code(flows: Program, entries: _Entries, slots: int, lanes: int) -> str:
    """Half of a small model's multiplications are by the scale. Where that is 1, they can go, and no bit changes."""
    writer = _SlopeWriter(flows, min(lanes, register_lanes()), "slopes", "has_unit_scale")
    builder = writer.builder
    writer.spacing = lanes // writer.lanes
    if len(entries) > _MOST_ENTRIES_TWICE:
        writer.write_slopes(entries, slots)
        return writer.finished()
    is_unit = writer.test("==", builder.load(writer.arrays["has_unit_scale"]), ir.DoubleType()(1.0))
    with builder.if_else(is_unit) as branches:
        for has_unit_scale, branch in zip((True, False), branches, strict=True):
            writer.has_unit_scale = has_unit_scale
            with branch:
                writer.write_slopes(entries, slots)
    return writer.finished()


class _SlopeWriter(CodeWriter):
    has_unit_scale = False

    def load(self, array: str, row: int, group: Value) -> Value:
        is_scale = array == "constants" and row < FIRST_PARAMETER
        return self.constant(1) if is_scale and self.has_unit_scale else super().load(array, row, group)

    def write_slopes(self, entries: _Entries, slots: int) -> None:
        builder = self.builder
        starts = self.arrays
        with cgutils.for_range(builder, _INDEX(self.spacing)) as part:
            offset = builder.mul(part.index, _INDEX(self.lanes))
            self.arrays = starts | {name: builder.gep(starts[name], [offset]) for name in _BY_LANE}
            self.write_outputs()
            scale = self.load("constants", 0, _INDEX(0))
            sums: dict[int, Value] = {}
            for row, slot, amount in entries:
                flow = self.load("out", 0, _INDEX(row))
                change = builder.fmul(builder.fmul(self.constant(abs(amount)), flow), scale)
                total = sums.get(slot, self.constant(-0.0))  # The compiler can leave out an addition to -0.
                sums[slot] = (builder.fadd if amount > 0 else builder.fsub)(total, change)
            for slot in range(slots):
                self.store("slopes", 0, _INDEX(slot), sums.get(slot, self.constant(0)))
        self.arrays = starts
