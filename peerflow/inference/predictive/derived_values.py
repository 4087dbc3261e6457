"""Draws of what follows from the free values: assigned parameters, and definitions in parameters alone."""

from collections.abc import Collection, Sequence

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import names_among
from peerflow.model.expressions.program import Builder
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.setup import Setup

_CHANGING = ("state", "count", "contacts", "time", "lookup")
_NUMBERS_AT_ONCE = 5_000_000


def derived_draws(
    setup: Setup, free_values: Sequence[FreeValue], draws: Floats, personal: Collection[int] = ()
) -> dict[str, Floats]:
    """Return those that differ between draws, each of shape (draws, groups).

    A definition is left out if it reads a parameter that changes in time, or of which people have `personal` values.
    """
    model = setup.model
    table = setup.table
    free = {free_value.name for free_value in free_values}
    assigned = names_among(model.initial_assignments) - free
    rows = {name: row for row, name in enumerate(model.parameters) if name in assigned}
    builder = Builder(table.groups, table.definitions.steps)
    outputs = {}
    for name, output in zip(model.definitions, table.definitions.outputs, strict=True):
        program = builder.program([output])
        is_constant = not any(step.kind in _CHANGING for step in program.steps)
        if is_constant and program.reads("parameter").isdisjoint([*table.events.parameters, *personal]):
            outputs[name] = output
    if not (rows or outputs):
        return {}
    program = builder.program(list(outputs.values()))
    parts = []
    for part in np.array_split(draws, min(1 + len(draws) * setup.parameters.size // _NUMBERS_AT_ONCE, len(draws))):
        sets, starts = models_at(setup, free_values, part)
        defined = table.evaluate(program, starts, sets.swapaxes(0, 1), setup.scale) if outputs else sets[:, :0]
        parts.append(np.concatenate([sets[:, list(rows.values())], defined], axis=1))
    found = zip([*rows, *outputs], np.concatenate(parts).swapaxes(0, 1), strict=True)
    return {name: own for name, own in found if not np.array_equal(own[1:], own[:-1], equal_nan=True)}
