"""A program's derivative along a direction, as another program (forward-mode differentiation)."""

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
