"""The right-hand side of the ODE, as generated code: the flows, and their sum for each slot."""

from llvmlite import ir
from numba.core import cgutils

from peerflow.jit.codegen import CodeWriter, Value
from peerflow.jit.machine_code import address_for, register_lanes
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.transition_table import TransitionTable

MOST_ROWS = 200
"""The code grows with the rows, and with more it would take too long to compile."""
_INDEX = ir.IntType(64)
_BY_LANE = ("state", "constants", "out", "slopes")


def slopes_address(table: TransitionTable, lanes: int) -> int:
    """Return that of a function which takes the arrays of `evaluate`, and then one for the slopes.

    Each is the sum over the rows, in their order, of amount * flow * scale.
    """
    changes = table.changes
    entries = tuple(
        (row, slot, amount)
        for row in range(table.rows)
        for slot, amount in zip(changes.slots[row].tolist(), changes.amounts[row].tolist(), strict=True)
        if amount
    )

    return address_for(_code, forgiving(table.flows), entries, table.slots, lanes)


def _code(flows: Program, entries: tuple[tuple[int, int, float], ...], slots: int, lanes: int) -> str:
    writer = CodeWriter(flows, min(lanes, register_lanes()), "slopes")
    builder = writer.builder
    writer.spacing = lanes // writer.lanes
    starts = dict(writer.arrays)
    with cgutils.for_range(builder, _INDEX(writer.spacing)) as part:
        offset = builder.mul(part.index, _INDEX(writer.lanes))
        writer.arrays |= {name: builder.gep(starts[name], [offset]) for name in _BY_LANE}
        writer.write_outputs()
        scale = writer.load("constants", 0, _INDEX(0))
        sums: dict[int, Value] = {}
        for row, slot, amount in entries:
            flow = writer.load("out", 0, _INDEX(row))
            change = builder.fmul(builder.fmul(writer.constant(abs(amount)), flow), scale)
            total = sums.get(slot, writer.constant(-0.0))  # The compiler can leave out an addition to -0.
            sums[slot] = (builder.fadd if amount > 0 else builder.fsub)(total, change)
        for slot in range(slots):
            writer.store("slopes", 0, _INDEX(slot), sums.get(slot, writer.constant(0)))
    return writer.finished()
