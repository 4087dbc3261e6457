"""Which rates are sure to be 0, read off the program with some compartments empty and the others unknown."""

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.expressions.program import ACROSS_GROUPS, ELEMENTWISE, Program, across_groups
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.setup import Setup


def rows_with_zero_rate(setup: Setup, empty: Flags) -> Flags:
    """Return for each row whether it cannot fire while the `empty` compartments are so. If in doubt, it can."""
    return sure_zeros(setup.table.guarded_flows, setup, empty)


def sure_zeros(program: Program, setup: Setup, empty: Flags) -> Flags:
    """Return for each output, in each group, whether it is sure to be 0."""
    program = forgiving(program)
    coupling = setup.table.coupling
    known: list[Floats] = []  # NaN stands for a value that is not known.
    with np.errstate(all="ignore"):
        for step in program.steps:
            inputs = [known[operand] for operand in step.inputs]
            index = step.value
            if step.kind in ("state", "count"):
                value = np.array(0.0 if empty[int(index)] else np.nan)
            elif step.kind in ("time", "lookup") or (
                step.kind == "parameter" and index in setup.table.events.parameters
            ):
                value = np.array(np.nan)
            elif step.kind == "parameter":
                value = setup.parameters[int(index)]
            elif step.kind in ("number", "group"):
                value = np.array(index) if step.kind == "number" else index.labels(program.groups).astype(float)
            elif step.kind == "mix":
                value = np.where(coupling.dense == 0, 0, coupling.dense * inputs[0]).sum(axis=1)
            elif step.kind in ACROSS_GROUPS:
                value = across_groups(step, inputs[0], coupling)
            else:
                value = _elementwise(step.kind, inputs)
            known.append(np.broadcast_to(value, program.groups))
    return np.array([known[output] == 0 for output in program.outputs], bool).ravel()


def _elementwise(kind: str, inputs: list[Floats]) -> Floats:
    if kind == "where":
        test, first, second = inputs
        return np.where(np.isnan(test) & (first != second), np.nan, np.where(test, first, second))
    value = np.where(np.isnan(inputs).any(axis=0), np.nan, ELEMENTWISE[kind](*inputs))
    if kind in ("*", "and"):
        return np.where((inputs[0] == 0) | (inputs[1] == 0), 0.0, value)
    return np.where(inputs[0] == 0, 0.0, value) if kind == "/" else value
