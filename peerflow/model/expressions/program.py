"""Rates as straight-line programs over numbered quantities, with no trace of the user's text.

Every step has one value for each group. A step is one of:

- a leaf: `number`, `parameter`, `state` (a compartment in the model's units), `count` (the same in people),
  `scale` (people for each of the model's units), `group` (the index of its label on an axis), `time`, `exposure` (one
  person's contacts), or `own` (one person's value of a parameter);
- an operation from `ELEMENTWISE`, inside one group;
- an operation from `ACROSS_GROUPS`, which is linear and has no negative weight: `total` and `pick`, with one value for
  all groups; `total_along`, `pick_along` and `next`, along one axis; and `mix` and `sparse`, products with a matrix;
- `lookup`, a schedule's value at a time; `lookup_slope`, how fast that changes; or `piece`, how many of its times have
  been reached.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import Schedule
from peerflow.model.strata.coupling import Coupling
from peerflow.model.strata.groups import Along

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceil": np.ceil,
    "contacts": np.positive,  # Passes on the well-mixed value, and marks it for a network to replace.
}
ACROSS_GROUPS = ("total", "pick", "total_along", "pick_along", "next", "mix", "sparse")


class Step(NamedTuple):
    kind: str
    inputs: tuple[int, ...] = ()
    """Positions of earlier steps."""
    value: Any = 0
    """The number itself; the index of the parameter, compartment, group, term, matrix or schedule; or an `Along`."""


class Program(NamedTuple):
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    groups: int

    def reads(self, *kinds: str) -> set[int]:
        """Return the indices that steps of these kinds refer to."""
        return {int(step.value) for step in self.steps if step.kind in kinds}

    def resting_on(self, *kinds: str) -> set[int]:
        """Return the positions of the steps of these kinds, and of all that depend on them."""
        found = set[int]()
        for position, step in enumerate(self.steps):
            if step.kind in kinds or found.intersection(step.inputs):
                found.add(position)
        return found

    def evaluate(
        self,
        state: Floats,
        parameters: Floats | Sequence[Floats],
        coupling: Coupling,
        scale: float | Floats = 1.0,
        time: float | Floats = 0.0,
        schedules: Sequence[Schedule] = (),
    ) -> Floats:
        """Run the program with NumPy, for a well-mixed community.

        `state` is in people, of shape (..., compartments, groups). The result has shape (..., outputs, groups).
        Each parameter, the scale and the time must broadcast to (..., groups).
        """
        shape = (*state.shape[:-2], self.groups)
        leaves: dict[str, Callable[[Any], Any]] = {
            "number": lambda value: value,
            "parameter": lambda index: parameters[index],
            "state": lambda index: state[..., index, :] / scale,
            "count": lambda index: state[..., index, :],
            "scale": lambda _: scale,
            "time": lambda _: time,
            "group": lambda along: along.labels(self.groups),
        }
        last_use = {position: user for user, step in enumerate(self.steps) for position in step.inputs}
        outputs = set(self.outputs)
        values: dict[int, Floats] = {}
        with np.errstate(all="ignore"):
            for position, step in enumerate(self.steps):
                inputs = [values[earlier] for earlier in step.inputs]
                if step.kind in leaves:
                    value = leaves[step.kind](step.value)
                elif step.kind == "lookup":
                    value = schedules[int(step.value)].at(inputs[0], self.groups)
                elif step.kind in ELEMENTWISE:
                    value = ELEMENTWISE[step.kind](*inputs)
                else:
                    value = across_groups(step, np.broadcast_to(inputs[0], shape), coupling)
                values[position] = np.asarray(value, dtype=float)
                for earlier in set(step.inputs) - outputs:
                    if last_use[earlier] == position:  # An ensemble's arrays are large.
                        del values[earlier]
        result = np.empty((*shape[:-1], len(self.outputs), self.groups))
        for index, position in enumerate(self.outputs):
            result[..., index, :] = values[position]
        return result


def across_groups(step: Step, operand: Floats, coupling: Coupling) -> Floats:
    """The last axis of the operand runs over all the groups. That of the result does too, or has one value."""
    if step.kind == "total":
        return operand.sum(axis=-1, keepdims=True)
    if step.kind == "pick":
        return operand[..., [int(step.value)]]
    if step.kind == "mix":
        return np.einsum("ik,...k->...i", coupling.dense, operand)
    if step.kind == "sparse":
        return coupling.sparse[step.value].times(operand)
    size, stride, label = step.value
    shaped = operand.reshape(*operand.shape[:-1], operand.shape[-1] // (size * stride), size, stride)
    if step.kind == "next":
        found = np.concatenate([shaped[..., 1:, :], np.zeros_like(shaped[..., :1, :])], axis=-2)
    else:
        found = shaped.sum(axis=-2, keepdims=True) if step.kind == "total_along" else shaped[..., [label], :]
    return np.broadcast_to(found, shaped.shape).reshape(operand.shape)


def weights_in(step: Step, group: int, coupling: Coupling) -> list[tuple[int, float]]:
    """Return the groups whose values make up that of a step across groups in one, each with its weight."""
    if step.kind == "mix":
        return [(other, weight) for other, weight in enumerate(coupling.dense[group].tolist()) if weight]
    if step.kind == "sparse":
        matrix = coupling.sparse[step.value]
        row = slice(*matrix.starts[group : group + 2])
        return list(zip(matrix.columns[row].tolist(), matrix.values[row].tolist(), strict=True))
    size, stride, label = step.value if isinstance(step.value, Along) else (coupling.groups, 1, step.value)
    own = group // stride % size
    labels = range(size) if step.kind in ("total", "total_along") else [own + 1 if step.kind == "next" else label]
    return [(group + (other - own) * stride, 1.0) for other in labels if other < size]


def needed(steps: Sequence[Step], outputs: Iterable[int], stop_at: Sequence[str] = ()) -> list[int]:
    """Return, in order, the steps that `outputs` rest on, without looking behind those of the kinds in `stop_at`."""
    found = set(outputs)
    waiting = list(found)
    while waiting:
        step = steps[waiting.pop()]
        if step.kind not in stop_at:
            waiting.extend(set(step.inputs) - found)
            found.update(step.inputs)
    return sorted(found)


class Builder:
    """A growing list of steps, in which equal steps are stored once."""

    def __init__(self, groups: int, steps: Iterable[Step] = ()) -> None:
        self.groups = groups
        self.steps = list(steps)
        self._positions = {step: position for position, step in enumerate(self.steps)}

    def add(self, kind: str, *inputs: int, value: Any = 0) -> int:
        if kind in ("total_along", "pick_along") and value.size in (1, self.groups):
            return inputs[0] if value.size == 1 else self.add(kind.removesuffix("_along"), *inputs, value=value.label)
        if self.groups == 1 and kind in ("total", "pick"):
            return inputs[0]
        step = Step(kind, inputs, value)
        if step not in self._positions:
            self._positions[step] = len(self.steps)
            self.steps.append(step)
        return self._positions[step]

    def number(self, value: float) -> int:
        return self.add("number", value=float(value))

    def fold(self, kind: str, operands: Sequence[int]) -> int:
        """Join one or more operands with a binary operation, from the left."""
        result = operands[0]
        for operand in operands[1:]:
            result = self.add(kind, result, operand)
        return result

    def include(self, program: Program) -> list[int]:
        """Add another program's steps, and return where its outputs now are."""
        moved: list[int] = []
        for kind, inputs, value in program.steps:
            moved.append(self.add(kind, *(moved[operand] for operand in inputs), value=value))
        return [moved[output] for output in program.outputs]

    def has_label(self, along: Along) -> int:
        """Return the step that tells whether a group has one label of an axis."""
        return self.add("==", self.add("group", value=along._replace(label=0)), self.number(along.label))

    def only_if(self, test: int, operand: int) -> int:
        return self.add("where", test, operand, self.number(0))

    def needed(self, outputs: Iterable[int], stop_at: Sequence[str] = ()) -> list[int]:
        return needed(self.steps, outputs, stop_at)

    def program(self, outputs: Sequence[int]) -> Program:
        """Return the program for `outputs`, without the steps that they do not need."""
        moved = {old: new for new, old in enumerate(self.needed(outputs))}
        steps = (
            self.steps[old]._replace(inputs=tuple(moved[operand] for operand in self.steps[old].inputs))
            for old in moved
        )
        return Program(tuple(steps), tuple(moved[output] for output in outputs), self.groups)
