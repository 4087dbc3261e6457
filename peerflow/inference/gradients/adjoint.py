"""Differential equations from one time to another, and the derivatives of the result by the discrete adjoint method.

The way forward keeps every point at which a slope was taken. The way back differentiates those very steps, with their
lengths held fixed, so it costs about as much however many values are free (Sandu 2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER, code_of
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.intrinsics import call_address
from peerflow.jit.machine_code import Address, address_for
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.expressions.program import Program
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    RungeKuttaStages,
    Tolerance,
    accept_step,
    adjoint_step,
    error_norm,
    explicit_step,
    new_stages,
    next_length,
    step_end,
)

SOUND, IMPOSSIBLE, NOT_ALLOWED, UNSOLVED = range(4)
"""How an evaluation ends: with a number; with a density of 0; at values where the model makes no sense, such as a
negative rate; or with equations that need too many steps, or a number that is not finite."""
_SEGMENT = np.dtype(
    [(name, np.int64) for name in ("slopes", "pull_back", "size", "slots", "flows", "parameters", "varying")]
    + [(name, np.int64) for name in ("inputs", "is_first", "first_step", "steps", "first_point")]
    + [(name, np.float64) for name in ("start", "stop", "latest", "unit", "small", "reach")]
)
_CURSOR = np.dtype(
    [(name, np.int64) for name in ("segment", "step", "point", "written")]
    + [(name, np.float64) for name in ("length", "rtol")]
)
_SPARE_STEPS = 5_000
_STEPS_FOR_A_SEGMENT = 20
_MOST_KEPT = 30_000_000
_STAGES = 6
_FIRST_ITERATIONS = 3
_STIRRING = 0.05
_GOLDEN = 0.6180339887
_NEGATIVE = 1e-5
"""A count may be this share of the largest below 0. While one is, so may a flow."""
_NOISE = 10.0
"""At other times, a flow may be so many tolerances of its own peak below 0."""
_ROUNDING = 1e-12


class CompiledEquations(NamedTuple):
    """Both functions read the vector as `count` steps, and take the time and some parameters."""

    slopes: Address
    """It gives the slope of each entry, and then some `flows`, which must not be negative."""
    pull_back: Address
    """Given a weight for each slope as `exposure`, it gives the derivatives of their sum: by each entry, and then by
    the first parameters, which are `varying`."""
    size: int
    slots: int
    """So many entries, at the front, are counts of people."""
    flows: int
    parameters: int
    varying: int
    unit: float
    """An entry's error may be the relative tolerance times this, whatever its size."""
    small: float
    """Or, if that is less, this many times the relative tolerance times its size."""
    reach: float
    """The most that a step may be, times the largest eigenvalue of the counts' Jacobian."""


class Segment(NamedTuple):
    """A span of time in which nothing jumps."""

    equations: CompiledEquations
    start: float
    stop: float
    latest: float
    """The last time that rates may see."""
    is_first: bool
    """If not, it goes on with the length of step of the segment before."""


def address_of_graph(program: Program) -> Address:
    return address_for(code_of, program, 1)


class AdjointSolver(NamedTuple):
    """Each thread needs its own."""

    segments: Records
    inputs: Ints
    """For each segment in turn, the places among a tape's values of its first vector and of its parameters."""
    cursor: Records
    stages: RungeKuttaStages
    constants: Floats
    clock: Floats
    spans: Floats
    """The start and the length of each step."""
    points: Floats
    adjoints: Floats
    """Of shape (7, size + varying): for each stage, and last for the step's end."""
    eigenvector: Floats
    """Of the transposed Jacobian, as far as the power method has found it. It is 0 after the counts."""
    peaks: Floats
    """The highest that each flow has been."""
    sums: Floats
    """The derivatives by the parameters so far."""


def new_solver(segments: Sequence[Segment], inputs: Ints, rtol: float) -> AdjointSolver:
    """Keep the segments for as long as the solver, since they own the code."""
    table = private_zeros(len(segments), _SEGMENT)
    for name in CompiledEquations._fields:
        table[name] = [getattr(segment.equations, name) for segment in segments]
    for name in Segment._fields[1:]:
        table[name] = [getattr(segment, name) for segment in segments]
    counts = table["size"] + table["parameters"]
    table["inputs"] = np.cumsum(counts) - counts
    size, flows, parameters = (int(table[name].max(initial=1)) for name in ("size", "flows", "parameters"))
    steps = _SPARE_STEPS + _STEPS_FOR_A_SEGMENT * len(segments)
    cursor = private_zeros(1, _CURSOR)
    cursor["rtol"] = rtol
    return AdjointSolver(
        segments=table,
        inputs=inputs,
        cursor=cursor,
        stages=new_stages(size)._replace(slopes=private_zeros((_STAGES + 1, size + flows))),
        constants=private_zeros(FIRST_PARAMETER + parameters),
        clock=private_zeros(2),
        spans=np.empty((steps, 2)),
        points=np.empty(min((_STAGES * steps + len(segments)) * size, _MOST_KEPT)),
        adjoints=private_zeros((_STAGES + 1, size + parameters)),
        eigenvector=private_zeros(size),
        peaks=private_zeros(flows),
        sums=private_zeros(parameters),
    )


@inlined
def rewind(solver: AdjointSolver) -> None:
    solver.cursor[0].step = 0
    solver.cursor[0].point = 0


@subroutine
def solve_segment(solver: AdjointSolver, number: int, values: Floats, out: int) -> int:
    """Write its last vector among the values, from the place `out` on. Return how that ended."""
    cursor = solver.cursor[0]
    segment = solver.segments[number]
    size = segment.size
    whole = solver.stages
    stages = RungeKuttaStages(whole.start[:size], whole.slopes, whole.end[:size], whole.spare[:size])
    tolerance = Tolerance(cursor.rtol, cursor.rtol * segment.unit, cursor.rtol * segment.small)
    _load_parameters(solver, number, values)
    for index in range(size):
        stages.start[index] = values[solver.inputs[segment.inputs + index]]
    segment.first_step = cursor.step
    segment.first_point = cursor.written = cursor.point
    if segment.is_first:
        cursor.length = segment.stop - segment.start
        clear(solver.eigenvector)
        clear(solver.peaks)
        for _ in range(_FIRST_ITERATIONS):
            _largest_eigenvalue(solver, segment.start, stages.start)
    time = segment.start
    growth = MOST_GROWTH
    if cursor.point + size > len(solver.points):
        return UNSOLVED
    _write_slopes(solver, time, stages.start, stages.slopes[0])
    if not _makes_sense(solver, segment.slots, size, segment.flows):
        return NOT_ALLOWED
    for _ in range(2 * len(solver.spans)):
        if cursor.step == len(solver.spans) or cursor.point + (_STAGES + 1) * size > len(solver.points):
            break
        left = segment.stop - time
        longest = min(cursor.length, segment.reach / _largest_eigenvalue(solver, time, stages.start))
        length = left / max(np.ceil(left / longest), 1.0)  # Equal steps, so that the last is no stub.
        cursor.written = cursor.point + size
        _try_step(solver, stages, time, length)
        error = error_norm(stages, size, length, tolerance)
        wanted, growth = next_length(length, error, growth)
        cursor.length = max(wanted, cursor.length) if error < 0.01 else wanted
        if error <= 1.0:
            solver.spans[cursor.step, 0] = time
            solver.spans[cursor.step, 1] = length
            cursor.step += 1
            cursor.point += _STAGES * size
            accept_step(stages)
            time = step_end(time, length, segment.stop)
            if not _makes_sense(solver, segment.slots, size, segment.flows):
                return NOT_ALLOWED
            if time == segment.stop:
                segment.steps = cursor.step - segment.first_step
                copy(stages.start, values[out:])
                return SOUND
        elif length < 1e-12 * segment.stop:
            break
    return UNSOLVED


@subroutine
def pull_back_segment(solver: AdjointSolver, number: int, values: Floats, adjoints: Floats, out: int) -> None:
    """Add to the adjoints of its inputs what those of its last vector imply."""
    cursor = solver.cursor[0]
    segment = solver.segments[number]
    size = segment.size
    _load_parameters(solver, number, values)
    last = solver.adjoints[_STAGES]
    copy(adjoints[out : out + size], last)
    for index in range(segment.varying):
        solver.sums[index] = 0.0
    for back in range(segment.steps):
        step = segment.steps - 1 - back
        cursor.point = segment.first_point + _STAGES * size * step
        span = solver.spans[segment.first_step + step]
        _step_back(solver, solver.adjoints, solver.stages.spare[:size], span[0], span[1])
    for index in range(size):
        adjoints[solver.inputs[segment.inputs + index]] += last[index]
    for index in range(segment.varying):
        adjoints[solver.inputs[segment.inputs + size + index]] += solver.sums[index]


@subroutine
def _largest_eigenvalue(solver: AdjointSolver, time: float, point: Floats) -> float:
    """Take a step of the power method, and return its estimate, or nearly 0.

    At rest, the error is small however long a step is. But the derivatives of an unstable step are not.
    """
    segment = solver.segments[solver.cursor[0].segment]
    vector = solver.eigenvector
    product = solver.adjoints[0]
    before = after = 0.0
    for slot in range(segment.slots):  # A little of every direction, in case another eigenvalue overtakes.
        vector[slot] += _STIRRING * (slot * _GOLDEN % 1 - 0.4) / segment.slots
        before += abs(vector[slot])
    solver.clock[0] = min(time, segment.latest)
    call_address(segment.pull_back, (point, vector, solver.constants, point, solver.clock, product))
    for slot in range(segment.slots):
        after += abs(product[slot])
    is_usable = 0 < after < np.inf
    for slot in range(segment.slots):
        vector[slot] = product[slot] / after if is_usable else 0.0
    return after / before if is_usable else 1e-300


@inlined
def _load_parameters(solver: AdjointSolver, number: int, values: Floats) -> None:
    segment = solver.segments[number]
    solver.cursor[0].segment = number
    for index in range(segment.parameters):
        solver.constants[FIRST_PARAMETER + index] = values[solver.inputs[segment.inputs + segment.size + index]]


@subroutine
def _makes_sense(solver: AdjointSolver, slots: int, size: int, flows: int) -> bool:
    """Tell whether no count or flow is further below 0 than the solver's error could take it."""
    counts = solver.stages.start
    rates = solver.stages.slopes[0, size:]
    fewest = most = fastest = 0.0
    for slot in range(slots):
        fewest = min(fewest, counts[slot])
        most = max(most, counts[slot])
    for row in range(flows):
        solver.peaks[row] = max(solver.peaks[row], rates[row])
        fastest = max(fastest, solver.peaks[row])
    is_sound = fewest >= -_NEGATIVE * most - _ROUNDING
    slack = (_NEGATIVE if fewest < 0 else _ROUNDING) * fastest + _ROUNDING**2
    for row in range(flows):
        is_sound &= not rates[row] < -slack - _NOISE * solver.cursor[0].rtol * solver.peaks[row]
    return is_sound


@inlined
def _write_slopes(solver: AdjointSolver, time: float, point: Floats, slopes: Floats) -> bool:
    """A slope that is not finite shows in the step's error."""
    cursor = solver.cursor[0]
    segment = solver.segments[cursor.segment]
    copy(point, solver.points[cursor.written :])
    cursor.written += len(point)
    solver.clock[0] = min(time, segment.latest)
    call_address(segment.slopes, (point, point, solver.constants, point, solver.clock, slopes))
    return True


@inlined
def _pull_back(solver: AdjointSolver, stage: int, time: float, weights: Floats, out: Floats) -> None:
    cursor = solver.cursor[0]
    segment = solver.segments[cursor.segment]
    point = solver.points[cursor.point + stage * segment.size :]
    solver.clock[0] = min(time, segment.latest)
    call_address(segment.pull_back, (point, weights, solver.constants, point, solver.clock, out))
    for index in range(segment.varying):
        solver.sums[index] += out[segment.size + index]


_try_step = explicit_step(_write_slopes)
_step_back = adjoint_step(_pull_back)
