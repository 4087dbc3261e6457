"""The moments at which an expression jumps, bends or turns. A method that stops at each misses no pulse.

Only the parts that depend on time and parameters are read. `t > 3 and U > 0.1` switches at 3; `U > 0.1 * t` is left to
the method, as `U > 0.1` is.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

from peerflow.model.definition.entries import Schedule
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.syntax import COMPARISONS

_JUMPING = (*COMPARISONS, "floor", "ceil")


@lru_cache(maxsize=64)
def regimes_of(*programs: Program) -> Program:
    """Return a program whose outputs are constant between switches, and change at each."""
    builder = Builder(programs[0].groups)
    for program in programs:
        builder.include(program)
    timed: set[int] = set()
    stateful: set[int] = set()
    outputs = []
    for position, (kind, inputs, _) in enumerate(list(builder.steps)):
        if kind in ("state", "count") or stateful.intersection(inputs):
            stateful.add(position)
        elif kind == "time" or timed.intersection(inputs):
            timed.add(position)
            outputs += _regime(builder, position)
    return builder.program(list(dict.fromkeys(outputs)))


def _regime(builder: Builder, position: int) -> list[int]:
    add = builder.add
    number = builder.number
    kind, inputs, value = builder.steps[position]
    if kind in _JUMPING:
        return [position]
    if kind == "lookup":
        return [add("piece", *inputs, value=value)]
    if kind in ("min", "max"):
        return [add("<", *inputs)]
    if kind in ("abs", "^") or (kind == "*" and inputs[0] == inputs[1]):  # The top of a narrow bell, for one.
        return [add("<", inputs[0], number(0))]
    if kind in ("sin", "cos"):
        return [add("floor", add("+", add("/", inputs[0], number(math.pi)), number(0.5 * (kind == "sin"))))]
    return []


def drifting_in(program: Program, schedules: Sequence[Schedule]) -> set[int]:
    """Return the steps that can change with the time between switches."""
    of_state = program.resting_on("state", "count")
    drifting = set[int]()
    for position, (kind, inputs, value) in enumerate(program.steps):
        is_stepped = kind in _JUMPING or (kind == "lookup" and schedules[int(value)].between != "linear")
        if kind == "time" or (drifting.intersection(inputs) and (position in of_state or not is_stepped)):
            drifting.add(position)
    return drifting
