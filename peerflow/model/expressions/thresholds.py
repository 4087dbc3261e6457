"""Where rates and conditions jump or bend with the state, and where they change too sharply to be sampled.

A *threshold* is a comparison, `min`, `max`, `abs`, `floor` or `ceil` that reads the state. Its *gap* is the difference
whose sign it tests, and its *side* is that sign. A *box* is a state that holds each compartment's lowest value, and
then each one's highest.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from peerflow.model.expressions.interval_arithmetic import Range, ranges_of
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.rounding import Sizes
from peerflow.model.expressions.syntax import COMPARISONS

_BENDS = ("min", "max", "abs")
_STAIRS = ("floor", "ceil")
_LOGIC = ("and", "or", "not")
_WIDEST_EXPONENT = 4.0
_WIDEST_ANGLE = 2.0
_WIDEST_RATIO = 8.0
"""How far the operand of `exp`, of `sin` or `cos`, and a divisor may range, and still be seen well by a few samples."""
_FAR_EXPONENT = 50.0
_FAR_DIVISOR = 1e100
"""Beyond these, a function is in its flat tail."""
_PLAIN_POWERS = (1, 2, 3, 4)


class Locked(NamedTuple):
    """Programs that read each threshold's side from an input, and so are smooth in the state.

    Of n thresholds, the k-th has its side in `exposure` k. One of the `stairs` is met at every whole number, and
    `exposure` n + k is the one from which its side is told.
    """

    programs: tuple[Program, ...]
    gaps: Program
    """Each threshold's gap, and then the size of the terms in each."""
    stairs: tuple[bool, ...]


@lru_cache(maxsize=64)
def locked(*programs: Program, bends: bool = True) -> Locked:
    """Lock the thresholds of some programs. Without `bends`, only those at which a value jumps."""
    whole, places = _together(programs)
    found = _thresholds_in(whole, bends)
    builder = Builder(whole.groups)
    moved: list[int] = []
    gaps: list[int] = []
    for position, (kind, inputs, value) in enumerate(whole.steps):
        operands = [moved[operand] for operand in inputs]
        if position in found:
            side = builder.add("exposure", value=len(gaps))
            level = builder.add("exposure", value=len(found) + len(gaps))
            gaps.append(operands[0] if len(operands) == 1 else builder.add("-", *operands))
            moved.append(_by_side(builder, kind, operands, side, level))
        else:
            moved.append(builder.add(kind, *operands, value=value))
    sizes = Sizes(builder)
    return Locked(
        programs=tuple(builder.program([moved[output] for output in own]) for own in places),
        gaps=builder.program([*gaps, *map(sizes.of, gaps)]),
        stairs=tuple(whole.steps[position].kind in _STAIRS for position in sorted(found)),
    )


@lru_cache(maxsize=64)
def roughness_of(program: Program, compartments: int, in_time: bool = True) -> Program:
    """Return a program of a box and a span of time. An output above 1 means that a narrow peak could hide there.

    It has no outputs if the program can have no such peak. Without `in_time`, it looks only for peaks in the state.
    """
    sharp = _sharp_steps(program, in_time)
    builder, ranges = ranges_of(program._replace(outputs=tuple(operand for _, operand in sharp)), compartments)
    return builder.program([_roughness(builder, kind, bounds) for (kind, _), bounds in zip(sharp, ranges, strict=True)])


@lru_cache(maxsize=64)
def straddling(*programs: Program, compartments: int, bends: bool = True) -> Program:
    """Return a program of a box and a span of time, with an output for each threshold: 2 if it may be met, or 0."""
    whole, _ = _together(programs)
    builder = Builder(whole.groups, whole.steps)
    tests = []
    for position in sorted(_thresholds_in(whole, bends)):
        kind, inputs, _ = whole.steps[position]
        if kind in _BENDS:
            tests.append(builder.add("<", inputs[0], builder.number(0) if kind == "abs" else inputs[1]))
        else:
            tests.append(position)
    builder, ranges = ranges_of(builder.program(tests), compartments)
    return builder.program([builder.only_if(builder.add("!=", *bounds), builder.number(2)) for bounds in ranges])


def _together(programs: tuple[Program, ...]) -> tuple[Program, list[list[int]]]:
    """Return one program for all, and where each one's outputs are. A number that serves as a test becomes one."""
    builder = Builder(programs[0].groups)
    places = []
    for program in programs:
        moved: list[int] = []
        for kind, inputs, value in program.steps:
            operands = [moved[operand] for operand in inputs]
            tested = len(operands) if kind in _LOGIC else int(kind == "where")
            for index in range(tested):
                if builder.steps[operands[index]].kind not in (*COMPARISONS, *_LOGIC):
                    operands[index] = builder.add("!=", operands[index], builder.number(0))
            moved.append(builder.add(kind, *operands, value=value))
        places.append([moved[output] for output in program.outputs])
    outputs = tuple(place for own in places for place in own)
    return Program(tuple(builder.steps), outputs, builder.groups), places


def _thresholds_in(program: Program, bends: bool) -> set[int]:
    """The test in `where(N > 0, X / N, 0)` is none: it only keeps a share defined."""
    kinds = (*COMPARISONS, *_STAIRS, *(_BENDS if bends else ()))
    used = set(program.outputs)
    for position, step in enumerate(program.steps):
        used.update(step.inputs[1:] if _guards_a_division(program, position) else step.inputs)
    return {position for position in program.resting_on("state") & used if program.steps[position].kind in kinds}


def _guards_a_division(program: Program, position: int) -> bool:
    kind, inputs, _ = program.steps[position]
    if kind != "where":
        return False
    test = program.steps[inputs[0]]
    share = program.steps[inputs[1]]
    if test.kind not in (">", "!=") or share.kind != "/":
        return False
    return test.inputs[0] == share.inputs[1] and program.steps[test.inputs[1]] == ("number", (), 0)


def _by_side(builder: Builder, kind: str, operands: list[int], side: int, level: int) -> int:
    add = builder.add
    zero = builder.number(0)
    match kind:
        case "floor":
            return add("-", level, add("<", side, zero))
        case "ceil":
            return add("+", level, add(">", side, zero))
        case "abs":
            return add("where", add("<", side, zero), add("negate", operands[0]), operands[0])
        case "min":
            return add("where", add("<", side, zero), *operands)
        case "max":
            return add("where", add(">", side, zero), *operands)
    return add(kind, side, zero)


def _sharp_steps(program: Program, in_time: bool) -> list[tuple[str, int]]:
    """Return the kind of each function that could make a narrow peak, and the operand on which that turns.

    A sum of counts can make none, in an exponent or a divisor. It takes a difference, or a high power.
    """
    stateful = program.resting_on("state")
    timed = program.resting_on("time") if in_time else set()
    shifted: set[int] = set()
    curved: set[int] = set()
    found = []
    for position, (kind, inputs, _) in enumerate(program.steps):
        subtracts = kind == "-" or (kind == "+" and any(program.steps[operand].kind == "negate" for operand in inputs))
        if position in stateful and (subtracts or shifted.intersection(inputs)):
            shifted.add(position)
        exponent = program.steps[inputs[1]] if kind == "^" else None
        is_steep = exponent is not None and not (exponent.kind == "number" and exponent.value in _PLAIN_POWERS)
        is_product = kind in ("^", "abs") or (kind == "*" and stateful.issuperset(inputs))
        if curved.intersection(inputs) or (is_product and position in shifted) or (is_steep and position in stateful):
            curved.add(position)
        if kind == "exp" and inputs[0] in timed | shifted:
            found.append(("exp", inputs[0]))
        elif kind in ("sin", "cos") and position in stateful:  # In time alone, each turn is a switch.
            found.append(("sin", inputs[0]))
        elif kind == "/" and inputs[1] in timed | curved:
            found.append(("/", inputs[1]))
        elif is_steep and inputs[1] in timed | shifted:
            found.append(("/", position))
        elif is_steep and inputs[0] in timed | curved:
            found.append(("/", inputs[0]))
    return list(dict.fromkeys(found))


def _roughness(builder: Builder, kind: str, operand: Range) -> int:
    add = builder.add
    number = builder.number

    def clipped(step: int, lowest: float, highest: float) -> int:
        return add("min", add("max", step, number(lowest)), number(highest))

    if kind == "sin":
        return add("/", add("-", operand.high, operand.low), number(_WIDEST_ANGLE))
    if kind == "exp":
        low, high = (clipped(end, -_FAR_EXPONENT, _FAR_EXPONENT) for end in operand)
        return add("/", add("-", high, low), number(_WIDEST_EXPONENT))
    nearest = add("max", operand.low, add("negate", operand.high))
    farthest = add("max", operand.high, add("negate", operand.low))
    low, high = (clipped(end, 1 / _FAR_DIVISOR, _FAR_DIVISOR) for end in (nearest, farthest))
    return add("/", add("log", add("/", high, low)), number(math.log(_WIDEST_RATIO)))
