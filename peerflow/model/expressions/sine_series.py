"""Sines and cosines as sums and products. The C library's take one number at a time, and these take a whole vector."""

import math

from peerflow.model.expressions.program import Builder, Program, needed
from peerflow.model.expressions.syntax import COMPARISONS

_TO_WHOLE = 1.5 * 2.0**52
"""Adding this, and taking it away again, rounds to a whole number."""
_PARTS_OF_PI = (3.141592651605606, 1.984187036896401e-09, 1.2246467991473532e-16)
"""The first two are so short that their products with up to 2^25 half turns are exact (Cody and Waite 1980)."""
_TERMS = 11
"""Of Taylor's series. Within a quarter turn of 0, the next is below 2e-18."""


def with_sine_series(program: Program, at_switches: bool = False) -> Program:
    """Return the program without `sin` or `cos`. Each is off by a few rounding errors, of itself or of its angle.

    If it will be run `at_switches`, those that a test reads are left, since the test must turn at the very same time.
    """
    tests = [position for position, step in enumerate(program.steps) if step.kind in (*COMPARISONS, "floor", "ceil")]
    left = set(needed(program.steps, tests)) if at_switches else set()
    builder = Builder(program.groups)
    moved: list[int] = []
    for position, (kind, inputs, value) in enumerate(program.steps):
        operands = [moved[operand] for operand in inputs]
        if kind in ("sin", "cos") and position not in left:
            moved.append(_wave(builder, operands[0], lead=0.5 if kind == "cos" else 0.0))
        else:
            moved.append(builder.add(kind, *operands, value=value))
    return builder.program([moved[output] for output in program.outputs])


def _wave(builder: Builder, angle: int, lead: float) -> int:
    """Return the sine of an angle and `lead` half turns."""
    add = builder.add
    number = builder.number
    half_turns = add("*", angle, number(1 / math.pi))
    nearest = _rounded(builder, add("+", half_turns, number(lead)) if lead else half_turns)
    passed = add("-", nearest, number(lead)) if lead else nearest
    rest = angle
    for part in _PARTS_OF_PI:
        rest = add("-", rest, add("*", passed, number(part)))
    turns = add("*", nearest, number(0.5))
    is_even = add("==", turns, _rounded(builder, turns))
    sine = _series(builder, add("where", is_even, rest, add("negate", rest)))
    return add("max", number(-1), add("min", number(1), sine))


def _rounded(builder: Builder, step: int) -> int:
    return builder.add("-", builder.add("+", step, builder.number(_TO_WHOLE)), builder.number(_TO_WHOLE))


def _series(builder: Builder, angle: int) -> int:
    """Terms are joined in pairs, and then in pairs of pairs (Estrin 1960), so that few steps wait for each other."""
    add = builder.add
    square = add("*", angle, angle)
    sums = [builder.number((-1) ** term / math.factorial(2 * term + 1)) for term in range(1, _TERMS)]
    power = square
    while len(sums) > 1:
        pairs = [add("+", low, add("*", high, power)) for low, high in zip(sums[::2], sums[1::2], strict=False)]
        sums = pairs + sums[2 * len(pairs) :]
        power = add("*", power, power)
    return add("+", angle, add("*", add("*", angle, square), sums[0]))
