"""Tests that rounding cannot sway. In floating point 0.1 + 0.2 is more than 0.3, but 10 and 20 people are just 30."""

import math
from functools import lru_cache

from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program
from peerflow.model.expressions.syntax import COMPARISONS

ROUNDING_SHARE = 2.0**-48
"""Two sides are equal if they differ by less than this share of the terms from which they were worked out."""
_SIGNED = ("-", "negate")
_ARITHMETIC = ("+", "-", "*", "/", "^", "total", "total_along", "mix", "sparse")
_OF_PEOPLE = ("state", "exposure")


@lru_cache(maxsize=256)
def forgiving(program: Program) -> Program:
    """Return the program with room for rounding errors in its comparisons, and in `floor` and `ceil`."""
    inexact = _inexact_tests(program)
    if not inexact:
        return program
    builder = Builder(program.groups)
    sizes = Sizes(builder)
    moved: list[int] = []
    for position, (kind, inputs, value) in enumerate(program.steps):
        operands = [moved[operand] for operand in inputs]
        if position in inexact:
            moved.append(_with_slack(builder, kind, operands, sizes.slack_of(operands)))
        else:
            moved.append(builder.add(kind, *operands, value=value))
    return builder.program([moved[output] for output in program.outputs])


class Sizes:
    """For a step, another that gives what it would be if none of its terms cancelled. Rounding errors go as that."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._known: dict[int, int] = {}

    def of(self, step: int) -> int:
        for position in self._builder.needed([step]):
            if position not in self._known:
                self._known[position] = self._size(position)
        return self._known[step]

    def slack_of(self, steps: list[int]) -> int:
        """Return the most by which rounding could have moved the steps apart. Beside an infinity, that is 0."""
        builder = self._builder
        size = builder.fold("+", [self.of(step) for step in steps])
        is_finite = builder.add("<", size, builder.number(math.inf))
        return builder.only_if(is_finite, builder.add("*", builder.number(ROUNDING_SHARE), size))

    def _size(self, position: int) -> int:
        add = self._builder.add
        kind, inputs, value = self._builder.steps[position]
        sizes = [self._known[operand] for operand in inputs]
        if kind in ("+", "-"):
            return add("+", *sizes)
        if kind in ("negate", "abs", "contacts"):
            return sizes[0]
        if kind == "*" or kind in ACROSS_GROUPS:
            return add(kind, *sizes, value=value)
        if kind == "/":
            return add("/", sizes[0], add("abs", inputs[1]))
        if kind == "where":
            return add("where", inputs[0], *sizes[1:])
        return add("abs", position)


def _inexact_tests(program: Program) -> set[int]:
    """Return the tests of people, or of values that are worked out. Those of the time alone switch where they say."""
    of_people = program.resting_on(*_OF_PEOPLE)
    signed = program.resting_on(*_SIGNED)
    worked_out = program.resting_on(*_ARITHMETIC) - program.resting_on("time")
    found = set()
    for position, (kind, inputs, _) in enumerate(program.steps):
        if kind in (*COMPARISONS, "floor", "ceil") and (position in of_people or worked_out.intersection(inputs)):
            against_zero = any(program.steps[operand] == ("number", (), 0) for operand in inputs)
            if position in signed or not against_zero:  # Terms of one sign never round to 0.
                found.add(position)
    return found


def _with_slack(builder: Builder, kind: str, operands: list[int], slack: int) -> int:
    add = builder.add
    left = operands[0]
    right = operands[-1]
    above = add("+", right, slack)
    below = add("-", right, slack)
    if kind in ("floor", "ceil"):
        return add(kind, above if kind == "floor" else below)
    if kind in (">", "<="):
        return add(kind, left, above)
    if kind in ("<", ">="):
        return add(kind, left, below)
    equal = add("and", add(">=", left, below), add("<=", left, above))
    return equal if kind == "==" else add("not", equal)
