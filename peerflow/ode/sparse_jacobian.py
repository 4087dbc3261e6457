"""The derivatives of a large model's flows, in space that is linear in its groups and links.

A sum over many groups that many others read, such as `total(U)`, would fill the Jacobian. So such *sums* stay variables
of their own, after the slots, and a linear system gains a row for each.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.expressions.program import ACROSS_GROUPS, ELEMENTWISE, Program, Step
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.strata.groups import Along
from peerflow.model.transition_table import Changes, TransitionTable

NUDGE = 1e-100
"""Derivatives at an empty slot are taken from above, so that `where(U > 0, U, 0)` has slope 1."""
STEEPEST = 1e40
"""The nudge alone gives U^2 a slope below the inverse of this at 0, and the root of U one above it."""
_MOST_DENSE_SLOTS = 1_000
_MOST_FILL = 4
"""A product of matrices is multiplied out if it has at most so many times the entries of its factors."""


def needs_sparse_algebra(table: TransitionTable) -> bool:
    return table.slots > _MOST_DENSE_SLOTS


def sparse_stoichiometry(changes: Changes, slots: int) -> Any:
    """Return what each row adds to each slot, of shape (slots, rows)."""
    from scipy.sparse import csr_array

    rows, entries = np.nonzero(changes.amounts[:-1])
    places = changes.slots[rows, entries].astype(np.int64), rows
    return csr_array((changes.amounts[rows, entries], places), shape=(slots, len(changes.amounts) - 1))


class SparseJacobian(NamedTuple):
    """Both have a column for each slot, and then for each sum."""

    of_flows: Any
    of_sums: Any
    """A sum depends only on slots and on earlier sums."""

    def without_infinities(self) -> "SparseJacobian":
        """Return it with 0 for each slope that is not finite, as Newton's method needs."""
        parts = [part.copy() for part in self]
        for part in parts:
            part.data[~np.isfinite(part.data)] = 0.0
        return SparseJacobian(*parts)

    def shifted(self, stoichiometry: Any, shift: complex) -> Any:
        """Return `shift` less the Jacobian of the slots' slopes, bordered by the equations of the sums."""
        from scipy.sparse import diags_array, vstack

        diagonal = np.append(np.full(stoichiometry.shape[0], shift), np.ones(self.of_sums.shape[0]))
        return (diags_array(diagonal) - vstack([stoichiometry @ self.of_flows, self.of_sums])).tocsr()


def sparse_jacobian(
    table: TransitionTable, state: Floats, parameters: Floats, time: float = 0.0, scale: float = 1.0
) -> SparseJacobian:
    """Differentiate the flows by the state in the model's units. `state` has an entry for each slot."""
    from scipy.sparse import csr_array, vstack

    program = forgiving(table.flows)
    every_step = program._replace(outputs=tuple(range(len(program.steps))))
    differentiation = _Differentiation(table, program)
    of_flows = csr_array((table.rows, differentiation.width))
    for compartment in sorted(program.reads("state", "count")):
        nudged = state.reshape(-1, table.groups).copy()
        nudged[compartment] += NUDGE
        values = every_step.evaluate(nudged * scale, parameters, table.coupling, scale, time, table.schedules)
        of_flows = of_flows + differentiation.by_compartment(compartment, values, scale)
    of_sums = vstack([csr_array((0, differentiation.width)), *differentiation.sums], format="csr")
    used = table.slots + of_sums.shape[0]
    return SparseJacobian(_without_nudge(of_flows[:, :used]), _without_nudge(of_sums[:, :used]))


class _Differentiation:
    """Forward mode, in which the derivative of a step is a sparse matrix with a row for each group."""

    def __init__(self, table: TransitionTable, program: Program) -> None:
        self._table = table
        self._program = program
        crossings = sum(step.kind in ACROSS_GROUPS for step in program.steps)
        self.width = table.slots * (1 + crossings)
        self.sums: list[Any] = []

    def by_compartment(self, compartment: int, values: Floats, scale: float) -> Any:
        """Return the flows' derivatives, given the value of every step."""
        from scipy.sparse import csr_array, diags_array, eye_array, vstack

        groups = self._table.groups
        slopes: dict[int, Any] = {}
        for position, step in enumerate(self._program.steps):
            if step.kind in ("state", "count") and step.value == compartment:
                own = eye_array(groups, self.width, k=compartment * groups, format="csr")
                slopes[position] = own * scale if step.kind == "count" else own
            elif step.kind in ACROSS_GROUPS and step.inputs[0] in slopes:
                slopes[position] = self._across_groups(step, slopes[step.inputs[0]])
            elif step.kind in ELEMENTWISE:
                partials = self._partials(step, values, slopes)
                if terms := [diags_array(partial, format="csr") @ slopes[operand] for operand, partial in partials]:
                    slopes[position] = sum(terms[1:], terms[0])
        nothing = csr_array((groups, self.width))
        return vstack([slopes.get(output, nothing) for output in self._program.outputs], format="csr")

    def _partials(self, step: Step, values: Floats, slopes: dict[int, Any]) -> Iterator[tuple[int, Floats]]:
        """Yield each operand that has a derivative and matters, with the step's derivative by it."""
        count = len(step.inputs)
        for index, operand in enumerate(step.inputs):
            if operand in slopes:
                point = np.zeros((2 * count, self._table.groups))
                point[:count] = values[list(step.inputs)]
                point[count + index] = 1
                program = _slope_of(step.kind, count, index, self._table.groups)
                partial = program.evaluate(point, (), self._table.coupling)[0]
                if partial.any():
                    yield operand, partial

    def _across_groups(self, step: Step, slope: Any) -> Any:
        from scipy.sparse import eye_array

        spread, gather = _factors_of(step, self._table)
        gathered = slope if gather is None else gather @ slope
        if np.diff(gathered.indptr)[spread.indices].sum() <= _MOST_FILL * (spread.nnz + gathered.nnz):
            return spread @ gathered
        first = self._table.slots + sum(own.shape[0] for own in self.sums)
        self.sums.append(gathered)
        return spread @ eye_array(gathered.shape[0], self.width, k=first, format="csr")


@lru_cache(maxsize=256)
def _slope_of(kind: str, operands: int, varied: int, groups: int) -> Program:
    """Return an operation's derivative by one operand. The others are constants, whose partials may be infinite."""
    leaves = [Step("state" if index == varied else "count", value=index) for index in range(operands)]
    program = with_slopes(Program((*leaves, Step(kind, tuple(range(operands)))), (operands,), groups), operands)
    return program._replace(outputs=program.outputs[1:])


def _factors_of(step: Step, table: TransitionTable) -> tuple[Any, Any]:
    """Return two sparse matrices whose product is a step across groups. The second may be None, for the identity."""
    from scipy.sparse import csr_array

    if step.kind in ("mix", "sparse"):
        return csr_array(table.coupling.dense) if step.kind == "mix" else table.coupling.sparse[step.value].csr, None
    along = step.value if isinstance(step.value, Along) else Along(table.groups, 1, step.value)
    groups = np.arange(table.groups)
    labels = along.labels(table.groups)

    def ones_at(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    if step.kind == "next":
        rows = groups[labels < along.size - 1]
        return ones_at(rows, rows + along.stride, (table.groups, table.groups)), None
    lines = groups // (along.size * along.stride) * along.stride + groups % along.stride
    read = groups if step.kind.startswith("total") else groups[labels == along.label]
    count = table.groups // along.size
    return ones_at(groups, lines, (table.groups, count)), ones_at(lines[read], read, (count, table.groups))


def _without_nudge(slopes: Any) -> Any:
    slopes.data[abs(slopes.data) < 1 / STEEPEST] = 0.0
    slopes.data[abs(slopes.data) > STEEPEST] *= np.inf
    slopes.eliminate_zeros()
    return slopes
