"""A graph as a tape: a list of operations that one kernel runs forward for its value, and backward for its gradient.

This is reverse-mode differentiation (Griewank and Walther 2008). A tape is data, so a new table or prior compiles
nothing. Beside a program's elementwise steps, its graph may have these:

- `input`, a leaf; `copy`; `lgamma`; and `ndtr`, the normal distribution function;
- `require`, which is 0, and ends the evaluation if its operand is negative;
- `spline`, whose value is a `Spline`; and `density`, whose value is a `Density`;
- `solve`, whose value is a `Segment` and whose operands are its vector and parameters; and `solved`, an entry of that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import (
    IMPOSSIBLE,
    NOT_ALLOWED,
    SOUND,
    UNSOLVED,
    AdjointSolver,
    Segment,
    new_solver,
    pull_back_segment,
    rewind,
    solve_segment,
)
from peerflow.inference.gradients.density_slopes import density_slope, digamma
from peerflow.inference.gradients.scalar_graphs import Graph, Scalar
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import as_index, clear, copy, private_zeros
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.simulation.observing.distributions import DISTRIBUTIONS, log_density

_KINDS = (
    *("+", "-", "*", "/", "negate", "max", "min", "where", "exp", "log", "density", "solve", "require", "copy"),
    *("^", "sqrt", "abs", "sin", "cos", "lgamma", "ndtr", "spline"),
    *("<", "<=", "==", "!=", "and", "or", "not", "floor", "ceil"),
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _NEGATE, _MAX, _MIN, _WHERE, _EXP, _LOG, _DENSITY, _SOLVE, _REQUIRE, _COPY = range(
    14
)
_POWER, _SQRT, _ABS, _SIN, _COS, _LGAMMA, _NDTR, _SPLINE = range(14, 22)
_LESS, _AT_MOST, _EQUAL, _UNEQUAL, _AND, _OR, _NOT, _FLOOR, _CEIL = range(22, 31)
_MIRRORED = {">": "<", ">=": "<="}
_OPERATION = np.dtype([(name, np.uint32) for name in ("kind", "out", "first", "second", "third", "detail")])
_MOST_ARGUMENTS = 3
_LIMITS = np.zeros((len(DISTRIBUTIONS), _MOST_ARGUMENTS, 3))
_LIMITS[..., :2] = -np.inf, np.inf
for _distribution in DISTRIBUTIONS.values():
    _LIMITS[_distribution.code, : len(_distribution.arguments)] = _distribution.limits(are_whole=False)


class Density(NamedTuple):
    """The log density of an observed value."""

    code: int
    value: float
    arguments: int
    """How many it has."""


class Spline:
    """A cubic between each two of some evenly spaced knots. Beyond those, the evaluation ends with a density of 0."""

    def __init__(self, first: float, spacing: float, coefficients: Floats) -> None:
        """`coefficients` has a row for each piece, with the highest power first."""
        self.numbers = np.concatenate([[first, spacing, len(coefficients)], coefficients.ravel()])


class Recording(NamedTuple):
    """All that a tape is made from. It can be shared, and sent to workers."""

    operations: Records
    values: Floats
    """The inputs come first. The fixed numbers are in their places."""
    varies: Flags
    outputs: Ints
    """The places of the log density, and then of anything else that is wanted."""
    details: Floats
    """Those of densities and splines."""
    segments: list[Segment]
    segment_inputs: Ints


class Tape(NamedTuple):
    """Each thread needs its own."""

    operations: Records
    values: Floats
    varies: Flags
    outputs: Ints
    details: Floats
    limits: Floats
    adjoints: Floats
    arguments: Floats
    solver: AdjointSolver


def recorded(graph: Graph, inputs: int, outputs: Sequence[Scalar]) -> Recording:
    values = [0.0] * inputs
    varies = [True] * inputs
    places: dict[int, int] = {}
    operations = []
    details: list[float] = []
    splines: dict[Spline, int] = {}
    segments: list[Segment] = []
    segment_inputs: list[int] = []
    for position in graph.needed(output.position for output in outputs):
        kind, operands, value = graph.steps[position]
        read = [places[operand] for operand in operands]
        if kind in ("input", "solved"):
            places[position] = sum(read) + value
            continue
        places[position] = len(values)
        width = value.equations.size if kind == "solve" else 1
        values += [value if kind == "number" else 0.0] * width
        varies += [any(varies[place] for place in read)] * width
        detail = len(details)
        if kind == "solve":
            detail = len(segments)
            segments.append(value)
            segment_inputs += read
        elif kind == "density":
            details += value
        elif kind == "spline" and (detail := splines.setdefault(value, detail)) == len(details):
            details += value.numbers.tolist()
        if kind != "number":
            read = read[::-1] if kind in _MIRRORED else read
            padded = [*read, read[0], read[0]][:_MOST_ARGUMENTS]
            operations.append((_KINDS.index(_MIRRORED.get(kind, kind)), places[position], *padded, detail))
    return Recording(
        operations=np.array(operations, _OPERATION),
        values=np.array(values),
        varies=np.array(varies),
        outputs=np.array([places[output.position] for output in outputs], np.int64),
        details=np.array(details, float),
        segments=segments,
        segment_inputs=np.array(segment_inputs, np.int64),
    )


def new_tape(recording: Recording, rtol: float = 0.0) -> Tape:
    """Keep the recording for as long as the tape. `rtol` is that of any equations."""
    values = private_zeros(len(recording.values))
    values[:] = recording.values
    tape = Tape(
        operations=recording.operations,
        values=values,
        varies=recording.varies,
        outputs=recording.outputs,
        details=recording.details,
        limits=_LIMITS,
        adjoints=private_zeros(len(values)),
        arguments=private_zeros(_MOST_ARGUMENTS),
        solver=new_solver(recording.segments, recording.segment_inputs, rtol),
    )
    return by_reference(tape)


class Composition(NamedTuple):
    """The sum of two log densities. The second's inputs are the first's further outputs."""

    inner: Tape
    outer: Tape


@large_kernel("a likelihood and its gradient")
def evaluate_rows(target: Composition, points: Floats, found: Floats, gradients: Floats, endings: Ints) -> None:
    """Write the log density at each point, and how that ended. `gradients` has a row for each too, or none."""
    for row in range(len(points)):
        gradient = gradients[row] if len(gradients) else found[:0]
        found[row], endings[row] = log_density_at(target, points[row], gradient)


@subroutine
def log_density_at(target: Composition, point: Floats, gradient: Floats) -> tuple[float, int]:
    """Return it with how the evaluation ended. Unless `gradient` is empty, write that too."""
    inner = target.inner
    outer = target.outer
    passed = inner.outputs[1:]
    copy(point, inner.values)
    ending = _forward(inner)
    if ending == SOUND:
        for index, place in enumerate(passed):
            outer.values[index] = inner.values[place]
        ending = _forward(outer)
    if ending != SOUND:
        return -np.inf, ending
    found = inner.values[inner.outputs[0]] + outer.values[outer.outputs[0]]
    size = abs(found)
    if len(gradient):
        clear(outer.adjoints)
        clear(inner.adjoints)
        _backward(outer)
        for index, place in enumerate(passed):
            inner.adjoints[place] += outer.adjoints[index]
        _backward(inner)
        for index in range(len(gradient)):
            gradient[index] = inner.adjoints[index]
            size += abs(gradient[index])
    return (found, ending) if size < np.inf else (-np.inf, ending + UNSOLVED)


@subroutine
def _forward(tape: Tape) -> int:
    values = tape.values
    rewind(tape.solver)
    for operation in tape.operations:
        kind = operation.kind
        x = values[operation.first]
        y = values[operation.second]
        if kind == _ADD:
            found = x + y
        elif kind == _MULTIPLY:
            found = x * y
        elif kind == _SUBTRACT:
            found = x - y
        elif kind == _WHERE:
            found = y if x else values[operation.third]
        elif kind == _SOLVE:
            ending = solve_segment(tape.solver, as_index(operation.detail), values, as_index(operation.out))
            if ending != SOUND:
                return ending
            continue
        elif kind == _DENSITY:
            found = _density(tape, operation.detail, x, y, values[operation.third])
            if not found > -np.inf:
                return IMPOSSIBLE if found < 0 else NOT_ALLOWED
        elif kind == _REQUIRE:
            found = 0.0
            if not x >= 0:
                return NOT_ALLOWED
        elif kind == _SPLINE:
            found = _spline(tape.details[operation.detail :], x)[0]
            if np.isnan(found):
                return IMPOSSIBLE
        else:
            found = _elementwise(kind, x, y)
        values[operation.out] = found
    return SOUND


@subroutine
def _backward(tape: Tape) -> None:
    """Spread the adjoints of the outputs, of which that of the log density is 1, back to the inputs."""
    values = tape.values
    adjoints = tape.adjoints
    adjoints[tape.outputs[0]] += 1.0
    for back in range(len(tape.operations)):
        operation = tape.operations[len(tape.operations) - 1 - back]
        kind = operation.kind
        adjoint = adjoints[operation.out]
        if kind == _SOLVE:
            pull_back_segment(tape.solver, as_index(operation.detail), values, adjoints, as_index(operation.out))
        if kind == _SOLVE or adjoint == 0.0:  # A branch that was not taken may hold anything.
            continue
        x = values[operation.first]
        y = values[operation.second]
        if kind == _ADD:
            by_first = by_second = 1.0
        elif kind == _MULTIPLY:
            by_first = y
            by_second = x
        elif kind == _SUBTRACT:
            by_first = 1.0
            by_second = -1.0
        elif kind == _WHERE:
            adjoints[operation.second if x else operation.third] += adjoint
            continue
        elif kind == _DENSITY:
            code = as_index(tape.details[operation.detail])
            observed = tape.details[operation.detail + 1]
            for argument in range(as_index(tape.details[operation.detail + 2])):
                place = operation.first if argument == 0 else operation.second if argument == 1 else operation.third
                if tape.varies[place]:
                    adjoints[place] += adjoint * density_slope(code, argument, observed, x, y, values[operation.third])
            continue
        elif kind == _SPLINE:
            by_first = _spline(tape.details[operation.detail :], x)[1]
            by_second = 0.0
        else:
            by_first, by_second = _partials(kind, x, y, values[operation.out])
        adjoints[operation.first] += adjoint * by_first
        adjoints[operation.second] += adjoint * by_second


@inlined
def _density(tape: Tape, detail: int, first: float, second: float, third: float) -> float:
    code = as_index(tape.details[detail])
    tape.arguments[0] = first
    tape.arguments[1] = second
    tape.arguments[2] = third
    return log_density(code, tape.limits[code], tape.details[detail + 1], tape.arguments)


@subroutine
def _spline(numbers: Floats, x: float) -> tuple[float, float]:
    """Return its value and its slope, or NaN."""
    piece = np.floor((x - numbers[0]) / numbers[1])
    if not 0 <= piece < numbers[2]:
        return np.nan, np.nan
    step = x - numbers[0] - piece * numbers[1]
    own = numbers[3 + 4 * np.int64(piece) :]
    return ((own[0] * step + own[1]) * step + own[2]) * step + own[3], (3 * own[0] * step + 2 * own[1]) * step + own[2]


@inlined
def _elementwise(kind: int, x: float, y: float) -> float:
    if kind == _DIVIDE:
        return x / y
    if kind == _MAX:
        return y if y > x else x
    if kind == _MIN:
        return y if y < x else x
    if kind == _NEGATE:
        return -x
    if kind == _COPY:
        return x
    if kind == _EXP:
        return np.exp(x)
    if kind == _LOG:
        return np.log(x)
    if kind == _POWER:
        return x**y
    if kind == _SQRT:
        return np.sqrt(x)
    if kind == _ABS:
        return abs(x)
    if kind == _SIN:
        return np.sin(x)
    if kind == _COS:
        return np.cos(x)
    if kind == _LGAMMA:
        return math.lgamma(x)
    if kind == _NDTR:
        return math.erfc(-x / np.sqrt(2.0)) / 2
    if kind == _FLOOR:
        return np.floor(x)
    if kind == _CEIL:
        return np.ceil(x)
    return 1.0 if _holds(kind, x, y) else 0.0


@inlined
def _holds(kind: int, x: float, y: float) -> bool:
    if kind == _LESS:
        return x < y
    if kind == _AT_MOST:
        return x <= y
    if kind == _EQUAL:
        return x == y
    if kind == _UNEQUAL:
        return x != y
    if kind == _AND:
        return x != 0 and y != 0
    if kind == _OR:
        return x != 0 or y != 0
    return x == 0


@inlined
def _partials(kind: int, x: float, y: float, found: float) -> tuple[float, float]:
    """Return the derivatives of `_elementwise` by both operands. Tests and rounding have none."""
    if kind == _DIVIDE:
        return 1 / y, -found / y
    if kind == _MAX or kind == _MIN:  # noqa: SIM109
        return (1.0, 0.0) if found == x else (0.0, 1.0)
    if kind == _NEGATE:
        return -1.0, 0.0
    if kind == _COPY:
        return 1.0, 0.0
    if kind == _EXP:
        return found, 0.0
    if kind == _LOG:
        return 1 / x, 0.0
    if kind == _POWER:
        return y * x ** (y - 1) if y else 0.0, found * np.log(x) if found else 0.0
    if kind == _SQRT:
        return 0.5 / found, 0.0
    if kind == _ABS:
        return -1.0 if x < 0 else 1.0, 0.0
    if kind == _SIN:
        return np.cos(x), 0.0
    if kind == _COS:
        return -np.sin(x), 0.0
    if kind == _LGAMMA:
        return digamma(x), 0.0
    if kind == _NDTR:
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi), 0.0
    return 0.0, 0.0
