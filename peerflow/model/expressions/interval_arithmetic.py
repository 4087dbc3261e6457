"""The range of a program's outputs over a span of time, or of people, as another program (interval arithmetic).

The state is fixed, unless it is a box. A range may be wider than it need be, and an end that is NaN is not known.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program

_RISING = ("+", "min", "max", "exp", "floor", "ceil", "contacts", "piece", *ACROSS_GROUPS)


class Range(NamedTuple):
    low: int
    high: int


@lru_cache(maxsize=256)
def with_bounds(program: Program, compartments: int = 0) -> Program:
    """Return a program that gives the highest value of each output, and then the lowest."""
    builder, ranges = ranges_of(program, compartments)
    return builder.program([*(bounds.high for bounds in ranges), *(bounds.low for bounds in ranges)])


def ranges_of(program: Program, compartments: int = 0) -> tuple[Builder, list[Range]]:
    """Return the steps that bound each output. The span runs from `time` 0 to 1, and `own` n to n + 1.

    Given the number of `compartments`, the state holds each one's lowest value, and then each one's highest.
    """
    builder = Builder(program.groups, program.steps)
    ranges: list[Range] = []
    for position, (kind, inputs, value) in enumerate(program.steps):
        operands = [ranges[operand] for operand in inputs]
        if kind in ("time", "own"):
            ranges.append(Range(position, builder.add(kind, value=value + 1)))
        elif kind in ("state", "count") and compartments:
            ranges.append(Range(position, builder.add(kind, value=value + compartments)))
        elif all(low == high for low, high in operands):
            ranges.append(Range(position, position))
        elif kind in _RISING:  # No entry of a mixing matrix is negative.
            ranges.append(Range(*(builder.add(kind, *ends, value=value) for ends in zip(*operands, strict=True))))
        else:
            ranges.append(_IntervalRules(builder).range(kind, operands, value))
    return builder, [ranges[output] for output in program.outputs]


class _IntervalRules:
    def __init__(self, builder: Builder) -> None:
        self.add = builder.add
        self.number = builder.number
        self.fold = builder.fold
        self.zero = builder.number(0)

    def range(self, kind: str, operands: list[Range], value: float) -> Range:
        add = self.add
        zero = self.zero
        x = operands[0]
        y = operands[-1]
        match kind:
            case "-":
                return Range(add("-", x.low, y.high), add("-", x.high, y.low))
            case "negate":
                return Range(add("negate", x.high), add("negate", x.low))
            case "abs":
                least = self.fold("max", [x.low, add("negate", x.high), zero])
                return Range(least, add("max", add("negate", x.low), x.high))
            case "sqrt" | "log":
                return Range(add(kind, add("max", x.low, zero)), add(kind, x.high))
            case "*":
                return self.hull([add("*", a, b) for a in x for b in y])
            case "/":
                return self.only_if(self.truth(y).low, self.hull([add("/", a, b) for a in x for b in y]))
            case "^":
                nearest = add("max", x.low, add("min", x.high, zero))
                steady = add("and", add("==", y.low, y.high), add("or", add(">=", y.low, zero), self.truth(x).low))
                corners = self.hull([add("^", a, b) for a in (*x, nearest) for b in y])
                return self.only_if(add("or", add(">=", x.low, zero), steady), corners)
            case "sin" | "cos":
                ends = self.hull([add(kind, end) for end in x])
                trough, peak = (self.passes(x, turns + 0.25 * (kind == "sin")) for turns in (0.5, 0.0))
                return Range(
                    add("where", trough, self.number(-1), ends.low), add("where", peak, self.number(1), ends.high)
                )
            case "lookup":
                same = add("==", *(add("piece", end, value=value) for end in x))
                return self.only_if(same, self.hull([add(kind, end, value=value) for end in x]))
            case "where":
                surely, perhaps = self.truth(x)
                ends_of = zip(operands[1], self.hull([*operands[1], *y]), y, strict=True)
                return Range(*(add("where", surely, a, add("where", perhaps, both, b)) for a, both, b in ends_of))
        return self.test(kind, x, y)

    def test(self, kind: str, x: Range, y: Range) -> Range:
        """Return whether a test surely holds, and whether it may. Any comparison with NaN leaves it open."""
        add = self.add
        if kind in (">", ">="):
            return self.test(kind.replace(">", "<"), y, x)
        if kind in ("<", "<="):
            return Range(add(kind, x.high, y.low), add("not", add(">=" if kind == "<" else ">", x.low, y.high)))
        if kind in ("and", "or"):
            return Range(*(add(kind, *ends) for ends in zip(self.truth(x), self.truth(y), strict=True)))
        differ = self.truth(x if kind == "not" else self.range("-", [x, y], 0))
        return differ if kind == "!=" else Range(add("not", differ.high), add("not", differ.low))

    def truth(self, x: Range) -> Range:
        add = self.add
        zero = self.zero
        return Range(add("or", add(">", x.low, zero), add("<", x.high, zero)), add("or", x.low, x.high))

    def passes(self, x: Range, turns: float) -> int:
        """Return whether an angle passes this share of a circle."""
        first, last = (self.add("-", self.add("/", end, self.number(math.tau)), self.number(turns)) for end in x)
        return self.add(">=", self.add("floor", last), first)

    def hull(self, steps: list[int]) -> Range:
        return Range(*(self.fold(kind, list(dict.fromkeys(steps))) for kind in ("min", "max")))

    def only_if(self, test: int, x: Range) -> Range:
        low = self.add("where", test, x.low, self.number(-math.inf))
        high = self.add("where", test, x.high, self.number(math.inf))
        return Range(low, high)
