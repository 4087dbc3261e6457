"""Parameters and starting values that are worked out from the others, once, before a run."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.description import Description
from peerflow.model.definition.labels import by_specificity, members_of
from peerflow.model.errors import ModelError, Origins
from peerflow.model.expressions.syntax import split_group
from peerflow.model.transition_table import TransitionTable

Cells = tuple[Flags, Flags]
"""Some of the parameters and some of the starting values, each of shape (names, groups)."""


def no_cells(model: Description) -> Cells:
    groups = max(len(model.groups), 1)
    return np.zeros((len(model.parameters), groups), bool), np.zeros((len(model.compartments), groups), bool)


def cells_of(model: Description, keys: Iterable[str]) -> Cells:
    """Return those that keys such as "beta" and "U[teen]" stand for. Other names are passed over."""
    cells = no_cells(model)
    for name, group in map(split_group, keys):
        for flags, entries in zip(cells, (model.parameters, model.compartments), strict=True):
            if name in entries:
                with suppress(ModelError):
                    flags[list(entries).index(name), model.groups.members(group)] = True
    return cells


def assigned(
    model: Description,
    table: TransitionTable,
    origins: Origins,
    sets: Floats,
    starts: Floats,
    kept: Cells | None = None,
) -> tuple[Floats, Floats]:
    """Return `sets` of parameters and their `starts`, in the model's units, with all but the `kept` worked out."""
    arrays = sets.copy(), starts.copy()
    targets = targets_of(model, kept or no_cells(model))
    # A key for each town may repeat one expression, which is then worked out once.
    outputs = table.initial_assignments.outputs
    places = {output: index for index, output in enumerate(dict.fromkeys(outputs))}
    program = table.initial_assignments._replace(outputs=tuple(places))
    unsettled: list[str] = []
    for _ in range(len(targets) + 1 if targets else 0):  # One can read another.
        found = table.evaluate(program, arrays[1], arrays[0].swapaxes(0, 1))
        unsettled = []
        for key, output in zip(model.initial_assignments, outputs, strict=True):
            index = places[output]
            in_start, row, groups = targets[key]
            if not np.array_equal(arrays[in_start][:, row, groups], found[:, index, groups], equal_nan=True):
                arrays[in_start][:, row, groups] = found[:, index, groups]
                unsettled.append(key)
        if not unsettled:
            break
    if unsettled:
        raise origins.error("initial_assignments", unsettled[0], "this depends on itself.")
    return arrays


def targets_of(model: Description, kept: Cells) -> dict[str, tuple[bool, int, Ints]]:
    """Return for each assignment whether it sets a start, and its row and groups. "q[teen]" overrides "q"."""
    taken = kept[0].copy(), kept[1].copy()
    rows = {name: row for entries in (model.parameters, model.compartments) for row, name in enumerate(entries)}
    targets = {}
    for key in reversed(by_specificity(model.initial_assignments, model.groups)):
        name = split_group(key)[0]
        in_start = name in model.compartments
        row = rows[name]
        groups = members_of(key, model.groups)
        targets[key] = in_start, row, groups[~taken[in_start][row, groups]]
        taken[in_start][row, groups] = True
    return targets
