"""Computation graphs of single numbers, built with ordinary arithmetic.

A graph is a program with one group. What does not depend on its leaves is worked out as it is built.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.expressions.derivatives import reverse_slopes
from peerflow.model.expressions.program import ACROSS_GROUPS, ELEMENTWISE, Builder, Program, Step, weights_in
from peerflow.model.strata.coupling import Coupling

_MOST_STEPS = 2_000_000
_KINDS = {function: kind for kind, function in ELEMENTWISE.items()}


class NoGradient(Exception):
    """Its text says why gradients cannot be used, and follows the word "since"."""


class Graph(Builder):
    def __init__(self, most_steps: int = _MOST_STEPS) -> None:
        super().__init__(1)
        self._most_steps = most_steps

    def add(self, kind: str, *inputs: int, value: Any = 0) -> int:
        numbers = [self.number_at(operand) for operand in inputs]
        if kind in ELEMENTWISE and None not in numbers:
            with np.errstate(all="ignore"):
                return self.number(ELEMENTWISE[kind](*map(np.float64, numbers)))
        if (simpler := self._simplified(kind, inputs, numbers)) is not None:
            return simpler
        if len(self.steps) > self._most_steps:
            raise NoGradient("the equations are too many to compile")
        return super().add(kind, *inputs, value=value)

    def _simplified(self, kind: str, inputs: Sequence[int], numbers: Sequence[float | None]) -> int | None:
        match kind, numbers:
            case ("*", [0, _] | [_, 0]) | ("/", [0, _]):
                return self.number(0)
            case ("+" | "-", [_, 0]) | ("*" | "/" | "^", [_, 1]) | ("contacts", _):
                return inputs[0]
            case ("+", [0, _]) | ("*", [1, _]):
                return inputs[1]
            case ("-", [0, _]) | ("*", [-1, _]):
                return self.add("negate", inputs[1])
            case "^", [_, 2]:
                return self.add("*", inputs[0], inputs[0])
            case "where", [float(test), *_]:
                return inputs[1] if test else inputs[2]
            case "where", _ if inputs[1] == inputs[2]:
                return inputs[1]
        return None

    def number_at(self, position: int) -> float | None:
        step = self.steps[position]
        return step.value if step.kind == "number" else None

    def apply(self, kind: str, *operands: "Scalar | float", value: Any = 0) -> "Scalar":
        positions = [operand.position if isinstance(operand, Scalar) else self.number(operand) for operand in operands]
        return Scalar(self, self.add(kind, *positions, value=value))

    def constant(self, number: float) -> "Scalar":
        return Scalar(self, self.number(number))

    def total(self, terms: Iterable["Scalar"]) -> "Scalar":
        return sum(terms, self.constant(0))

    def distinct(self, scalar: "Scalar") -> "Scalar":
        """Return the same value as a step of its own, with respect to which `slopes` can be taken."""
        return self.apply("copy", scalar, value=len(self.steps))

    def slopes(
        self, weighted: Iterable[tuple["Scalar", "Scalar | float"]], inputs: Sequence["Scalar"]
    ) -> list["Scalar"]:
        """Return those of a sum of outputs, each with a weight that counts as fixed. No input may rest on another."""
        seeds = [(output.position, (self.constant(0) + weight).position) for output, weight in weighted]
        return [Scalar(self, slope) for slope in reverse_slopes(self, seeds, [own.position for own in inputs])]

    def program_of(self, outputs: Iterable["Scalar"]) -> Program:
        return self.program([output.position for output in outputs])


def _binary(kind: str, is_reflected: bool = False) -> Callable[["Scalar", "Scalar | float"], "Scalar"]:
    def method(self: "Scalar", other: "Scalar | float") -> "Scalar":
        return self.graph.apply(kind, other, self) if is_reflected else self.graph.apply(kind, self, other)

    return method


class Scalar:
    """One step of a graph. Operators and NumPy's elementwise functions add further steps."""

    __slots__ = ("graph", "position")

    def __init__(self, graph: Graph, position: int) -> None:
        self.graph = graph
        self.position = position

    @property
    def number(self) -> float | None:
        """Its value, if that is fixed."""
        return self.graph.number_at(self.position)

    def at_least(self, lowest: "Scalar | float") -> "Scalar":
        return self.graph.apply("max", self, lowest)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any) -> "Scalar":
        return self.graph.apply(_KINDS[function], *operands)

    def __neg__(self) -> "Scalar":
        return self.graph.apply("negate", self)

    __add__ = _binary("+")
    __radd__ = _binary("+", is_reflected=True)
    __sub__ = _binary("-")
    __rsub__ = _binary("-", is_reflected=True)
    __mul__ = _binary("*")
    __rmul__ = _binary("*", is_reflected=True)
    __truediv__ = _binary("/")
    __rtruediv__ = _binary("/", is_reflected=True)
    __pow__ = _binary("^")
    __gt__ = _binary(">")


class Leaves(NamedTuple):
    """What a model's program reads. Each function takes the index of what is read, and then the group."""

    state: Callable[[int, int], Scalar]
    """In the model's units."""
    parameter: Callable[[int, int], Scalar]
    schedule: Callable[[int, int], Scalar]
    time: Scalar
    scale: float


class Expansion:
    """A model's program in a graph, group by group. Only what is asked for is written."""

    def __init__(self, graph: Graph, program: Program, coupling: Coupling, leaves: Leaves) -> None:
        self._graph = graph
        self._program = program
        self._coupling = coupling
        self._leaves = leaves
        self._written: dict[tuple[int, int], Scalar] = {}

    def output(self, place: int) -> Scalar:
        """`place` counts the outputs of all groups, with groups fastest."""
        index, group = divmod(place, self._program.groups)
        wanted = self._key(self._program.outputs[index], group)
        waiting = [wanted]
        while waiting:  # A long sum would be too deep for recursion.
            position, group = key = waiting[-1]
            operands = [] if key in self._written else self._operands(self._program.steps[position], group)
            if missing := [operand for operand, _ in operands if operand not in self._written]:
                waiting += missing
            elif waiting.pop() not in self._written:
                self._written[key] = self._value(self._program.steps[position], group, operands)
        return self._written[wanted]

    def _key(self, position: int, group: int) -> tuple[int, int]:
        """Groups that share a step's value share a key."""
        kind, _, value = self._program.steps[position]
        if kind in ("total_along", "pick_along"):
            group -= group // value.stride % value.size * value.stride
        return position, 0 if kind in ("total", "pick") else group

    def _operands(self, step: Step, group: int) -> list[tuple[tuple[int, int], float]]:
        """Return their keys, with the weights that a step across groups gives them."""
        if step.kind in ACROSS_GROUPS:
            weighted = weights_in(step, group, self._coupling)
            return [(self._key(step.inputs[0], other), weight) for other, weight in weighted]
        return [(self._key(operand, group), 1.0) for operand in step.inputs]

    def _value(self, step: Step, group: int, operands: list[tuple[tuple[int, int], float]]) -> Scalar:
        graph = self._graph
        leaves = self._leaves
        kind, _, value = step
        match kind:
            case "number":
                return graph.constant(value)
            case "group":
                return graph.constant(group // value.stride % value.size)
            case "scale":
                return graph.constant(leaves.scale)
            case "time":
                return leaves.time
            case "state":
                return leaves.state(int(value), group)
            case "count":
                return leaves.scale * leaves.state(int(value), group)
            case "parameter":
                return leaves.parameter(int(value), group)
            case "lookup":
                return leaves.schedule(int(value), group)
        if kind in ACROSS_GROUPS:
            return graph.total(weight * self._written[key] for key, weight in operands)
        return graph.apply(kind, *(self._written[key] for key, _ in operands))
