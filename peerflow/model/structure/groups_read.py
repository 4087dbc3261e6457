"""Which groups an expression reads."""

import numpy as np

from peerflow.model.arrays import Flags, Ints
from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program, Step
from peerflow.model.model import Model
from peerflow.model.strata.groups import OWN, Along
from peerflow.model.strata.stratum import Stratum
from peerflow.model.structure.quantities import Quantity


def groups_read(model: Model, quantity: Quantity, people_only: bool = False) -> Flags:
    """Tell for each group whether the quantity reads its people or its flows; or its parameters, by a label or a sum.

    A parameter that stands bare has one value, which belongs to no group.
    """
    program = quantity.program
    table = model._table
    first_count = max(program.reads("parameter"), default=0) + 1 - len(quantity.counts)
    everywhere = np.ones(program.groups, bool)
    wanted: dict[int, Flags] = dict.fromkeys(program.outputs, ~everywhere)
    found = ~everywhere
    for position, step in reversed(list(enumerate(program.steps))):
        groups = wanted.get(position)
        if groups is None:
            continue
        if step.kind in ("state", "count"):
            found |= groups if groups.any() else everywhere
        elif step.kind == "parameter" and step.value >= first_count:
            weights = quantity.counts[int(step.value) - first_count]
            found |= weights[: table.own_rows].reshape(-1, program.groups).any(axis=0)
            for movement, own in zip(
                table.movements, weights[table.own_rows :].reshape(-1, program.groups), strict=True
            ):
                found[movement.sources[own != 0]] = found[movement.targets[own != 0]] = True
        elif step.kind in ("parameter", "lookup") and not people_only:
            found |= groups
        elif step.kind in ACROSS_GROUPS:
            groups = _operands_read(step, groups if groups.any() else everywhere)
        for operand in step.inputs:
            wanted[operand] = wanted.get(operand, False) | groups
    return found


def _operands_read(step: Step, wanted: Flags) -> Flags:
    """Return the groups whose values a step across groups reads, to find its own in the `wanted` ones."""
    if step.kind == "pick":
        return np.asarray(np.arange(len(wanted)) == step.value)
    if step.kind not in ("total_along", "pick_along"):
        return np.ones_like(wanted)
    size, stride, label = step.value
    along = np.arange(size)[:, None] == label if step.kind == "pick_along" else np.ones((size, 1), bool)
    return np.asarray(wanted.reshape(-1, size, stride).any(axis=1, keepdims=True) & along).ravel()


def within_stratum(program: Program, model: Model, stratum: Stratum) -> tuple[Program, Ints]:
    """Return a stratum's program for as few groups as will do, and those groups. Its values are those of the first.

    If it reads only its own stratum, it is the same for all strata of those axes, and so is compiled once.
    """
    if not stratum.axes or program.groups == 1:
        return program, np.arange(program.groups)
    groups = model.groups
    selection = stratum.selection_in(groups)
    left = [axis for axis, label in enumerate(selection) if label == OWN]
    inner = groups.free_in(selection)
    strides = {groups.along(axis)[:2]: inner.along(place).stride for place, axis in enumerate(left)}
    steps = []
    for step in program.steps[: -len(program.outputs)]:
        if isinstance(step.value, Along) and step.value[:2] in strides:
            steps.append(step._replace(value=step.value._replace(stride=strides[step.value[:2]])))
        elif step.kind in (*ACROSS_GROUPS, "group", "lookup"):
            return program, np.arange(program.groups)
        else:
            steps.append(step)
    members = groups.indices(selection)
    outputs = tuple(program.steps[output].inputs[0] for output in program.outputs)
    builder = Builder(len(members))
    return builder.program(builder.include(Program(tuple(steps), outputs, len(members)))), members
