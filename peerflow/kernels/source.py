"""A program as Python source for numba. This is the only code that is generated for a model.

The source holds nothing but numbers and the fixed words on this page. Every array is flat, and laid out as
(quantity, group, lane). Each value is a pack of all lanes. Groups are a loop, so the source does not grow with them.
"""

from peerflow.model.program import ACROSS_GROUPS, Program, needed

_HEADER = """\
from math import cos, exp, inf, log, sin, sqrt

from peerflow.kernels.groups import across_mix, across_next, across_pick, across_total
from peerflow.kernels.packs import ceil, choose, floor, load, repeat, store
from peerflow.kernels.schedules import look_up, piece


def evaluate(state, exposure, constants, mixing, scratch, out):
"""
_TEMPLATES = {
    **{operator: f"{{0}} {operator} {{1}}" for operator in "+-*/"},
    **{test: f"choose({{0}} {test} {{1}}, 1.0, 0.0)" for test in ("<", "<=", ">", ">=", "==", "!=")},
    **{function: f"{function}({{0}})" for function in ("abs", "exp", "log", "sqrt", "sin", "cos", "floor", "ceil")},
    "^": "{0} ** {1}",
    "negate": "-{0}",
    "and": "choose(({0} != 0.0) & ({1} != 0.0), 1.0, 0.0)",
    "or": "choose(({0} != 0.0) | ({1} != 0.0), 1.0, 0.0)",
    "not": "choose({0} == 0.0, 1.0, 0.0)",
    "where": "choose({0} != 0.0, {1}, {2})",
    # Unlike Python's own, these pass on a NaN from either side.
    "min": "choose(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "max": "choose(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "contacts": "{0}",
}
_SHARP = ("<", "<=", ">", ">=", "==", "!=", "floor", "ceil", "-")


def source_of(program: Program, lanes: int) -> str:
    """Return a module whose `evaluate` writes the program's outputs for `lanes` runs at once."""
    writer = _Writer(program, lanes)
    lines = []
    for position, row in writer.scratch_rows.items():
        kind, (operand,), value = program.steps[position]
        lines += writer.loop("scratch", {row: operand})
        extra = {"mix": ", mixing", "pick": f", {int(value)}"}.get(kind, "")
        lines.append(f"across_{kind}(scratch, {row * program.groups}, {program.groups}, {lanes}{extra})")
    lines += writer.loop("out", dict(enumerate(program.outputs)))
    return _HEADER + "".join(f"    {line}\n" for line in lines)


def scratch_rows(program: Program) -> dict[int, int]:
    """Give each step across groups two rows of scratch space, for its operand and its result. Return the first.

    Two rows are kept for the ends of a span of time.
    """
    crossing = [position for position, step in enumerate(program.steps) if step.kind in ACROSS_GROUPS]
    return {position: 2 + 2 * index for index, position in enumerate(crossing)}


class _Writer:
    def __init__(self, program: Program, lanes: int) -> None:
        self.program = program
        self.lanes = lanes
        self.scratch_rows = scratch_rows(program)
        # Multiplying by 1 / scale is quicker than dividing, but makes 3 people in 10 a shade more than 0.3. So states
        # that reach a threshold or a difference are divided.
        sharp = [position for position, step in enumerate(program.steps) if step.kind in _SHARP]
        self.divided = set(needed(program.steps, sharp))

    def load(self, array: str, row: int) -> str:
        return f"load({array}, group + {row * self.program.groups}, {self.lanes})"

    def loop(self, array: str, stores: dict[int, int]) -> list[str]:
        """Return a loop over groups that fills rows of `array`. `stores` gives the step for each row."""
        body, done = [], set[int]()
        for row, step in stores.items():  # One row at a time, so that few values wait in registers.
            positions = [each for each in needed(self.program.steps, [step], ACROSS_GROUPS) if each not in done]
            done.update(positions)
            body += [f"v{position} = {self.expression(position)}" for position in positions]
            body.append(f"store({array}, group + {row * self.program.groups}, v{step})")
        return [f"for group in range({self.program.groups}):", *(f"    {line}" for line in body)]

    def expression(self, position: int) -> str:
        kind, inputs, value = self.program.steps[position]
        if kind in ACROSS_GROUPS:
            return self.load("scratch", self.scratch_rows[position] + 1)
        if kind == "^" and (power := self.program.steps[inputs[1]]).kind == "number" and power.value in (2, 3, 4):
            return " * ".join([f"v{inputs[0]}"] * int(power.value))
        if kind in ("lookup", "piece"):  # Time is never used with several lanes.
            function = "look_up(mixing, {}, {}, group, v{})" if kind == "lookup" else "piece(mixing, {}, {}, v{})"
            return function.format(int(value), self.program.groups, inputs[0])
        if kind in _TEMPLATES:
            return _TEMPLATES[kind].format(*(f"v{each}" for each in inputs))
        if kind == "number":
            return f"repeat({float(value)!r}, {self.lanes})"
        count, scale, inverse = self.load("state", int(value)), self.load("constants", 0), self.load("constants", 1)
        return {
            "group": f"repeat(float(group), {self.lanes})",
            "scale": scale,
            "time": f"load(scratch, {int(value)}, {self.lanes})",
            "parameter": self.load("constants", 2 + int(value)),
            "count": count,
            "state": f"{count} / {scale}" if position in self.divided else f"{count} * {inverse}",
            "exposure": self.load("exposure", int(value)),
            "own": self.load("exposure", int(value)),
        }[kind]
