"""A program's derivatives, as further steps: along one direction (forward mode), or of one sum (reverse mode)."""

from collections.abc import Iterable, Sequence

from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program

_LINEAR = ("+", "-", "negate", "contacts", *ACROSS_GROUPS)


def with_slopes(program: Program, compartments: int, parameters: int = 0, in_time: bool = False) -> Program:
    """Return a program that gives the same outputs and then their slopes.

    Its state has twice the compartments: the point, and then the direction. So have its `parameters`, if given.
    With `in_time`, the time moves on too.
    """
    builder = Builder(program.groups, program.steps)
    zero = builder.number(0)
    slopes: list[int] = []
    for position, (kind, inputs, value) in enumerate(program.steps):
        if kind == "state":
            slopes.append(builder.add("state", value=compartments + int(value)))
        elif kind == "parameter" and parameters:
            slopes.append(builder.add("parameter", value=parameters + int(value)))
        elif kind == "time" and in_time:
            slopes.append(builder.number(1))
        elif all(slopes[operand] == zero for operand in inputs):
            slopes.append(zero)
        else:
            slopes.append(_slope(builder, position, [slopes[operand] for operand in inputs]))
    return builder.program([*program.outputs, *(slopes[output] for output in program.outputs)])


def reverse_slopes(builder: Builder, seeds: Iterable[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
    """Return the derivative of a sum by each of some steps, in a program of one group.

    Each seed is a step and its weight in the sum, which counts as fixed. No input may rest on another.
    """
    zero = builder.number(0)
    adjoints: dict[int, int] = {}
    for position, weight in seeds:
        adjoints[position] = builder.add("+", adjoints.get(position, zero), weight)
    between = _steps_between(builder, inputs, adjoints)
    varying = {*inputs, *between}
    has_branches = any(builder.steps[position].kind == "where" for position in between)
    for position in reversed(between):
        kind, operands, _ = builder.steps[position]
        adjoint = adjoints.get(position, zero)
        for index, operand in enumerate(operands):
            if operand in varying:  # Within one group, the forward rule with one slope is the reverse rule.
                term = _slope(builder, position, [adjoint if own == index else zero for own in range(len(operands))])
                term = builder.only_if(adjoint, term) if has_branches and kind == "/" else term  # X / 0 may be untaken.
                adjoints[operand] = builder.add("+", adjoints.get(operand, zero), term)
    return [adjoints.get(position, zero) for position in inputs]


def _steps_between(builder: Builder, inputs: Sequence[int], outputs: Iterable[int]) -> list[int]:
    """Return, in order, those that rest on an input and on which an output rests."""
    varying = set(inputs)
    first = min(varying, default=len(builder.steps))
    reached = set[int]()
    waiting = list(outputs)
    while waiting:
        position = waiting.pop()
        if position > first and position not in varying and position not in reached:
            reached.add(position)
            waiting += builder.steps[position].inputs
    between = []
    for position in sorted(reached):
        if varying.intersection(builder.steps[position].inputs):
            varying.add(position)
            between.append(position)
    return between


def _slope(builder: Builder, position: int, slopes: list[int]) -> int:
    kind, inputs, value = builder.steps[position]
    if kind in _LINEAR:
        return builder.add(kind, *slopes, value=value)
    if kind == "where":
        return builder.add("where", inputs[0], *slopes[1:])
    if kind in ("min", "max"):
        return builder.add("where", builder.add("<=" if kind == "min" else ">=", *inputs), *slopes)
    terms = []
    for partial, slope in zip(_partials(builder, position), slopes, strict=False):
        if slope != builder.number(0):
            term = builder.add("*", partial, slope)
            # The root of X is infinitely steep at 0, but still has no slope along any other compartment.
            terms.append(builder.only_if(slope, term) if kind in ("sqrt", "^", "log") else term)
    return builder.fold("+", terms or [builder.number(0)])


def _partials(builder: Builder, position: int) -> list[int]:
    """Return a step's derivative with respect to each operand. Tests and rounding have none."""
    add = builder.add
    number = builder.number
    kind, inputs, value = builder.steps[position]
    x = inputs[0]
    y = inputs[-1]
    match kind:
        case "*":
            return [y, x]
        case "/":
            return [add("/", number(1), y), add("negate", add("/", position, y))]
        case "^":
            by_base = builder.only_if(y, add("*", y, add("^", x, add("-", y, number(1)))))
            return [by_base, builder.only_if(position, add("*", position, add("log", x)))]
        case "abs":
            return [add("where", add("<", x, number(0)), number(-1), number(1))]
        case "exp":
            return [position]
        case "log":
            return [add("/", number(1), x)]
        case "sqrt":
            return [add("/", number(0.5), position)]
        case "sin":
            return [add("cos", x)]
        case "cos":
            return [add("negate", add("sin", x))]
        case "lookup":
            return [add("lookup_slope", x, value=value)]
    return []
