"""Parameters and starting values that are worked out from the others, once, before a run."""

from collections.abc import Iterable

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.definition.description import Description
from peerflow.model.errors import Origins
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
            if name in entries and group in (None, *model.groups):
                flags[list(entries).index(name), slice(None) if group is None else model.groups.index(group)] = True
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
    targets = _targets(model, kept or no_cells(model))
    unsettled: list[str] = []
    for _ in range(len(targets) + 1 if targets else 0):  # One can read another.
        found = table.evaluate(table.initial_assignments, arrays[1], arrays[0].swapaxes(0, 1))
        unsettled = []
        for index, key in enumerate(model.initial_assignments):
            in_start, row, groups = targets[key]
            if not np.array_equal(arrays[in_start][:, row, groups], found[:, index, groups], equal_nan=True):
                arrays[in_start][:, row, groups] = found[:, index, groups]
                unsettled.append(key)
        if not unsettled:
            break
    if unsettled:
        raise origins.error("initial_assignments", unsettled[0], "this depends on itself.")
    return arrays


def _targets(model: Description, kept: Cells) -> dict[str, tuple[bool, int, Flags]]:
    """Return for each assignment whether it sets a start, and its row and groups. "q[teen]" overrides "q"."""
    of_one_group = cells_of(model, [key for key in model.initial_assignments if "[" in key])
    rows = {name: row for entries in (model.parameters, model.compartments) for row, name in enumerate(entries)}
    targets = {}
    for key in model.initial_assignments:
        name, group = split_group(key)
        in_start = name in model.compartments
        row = rows[name]
        groups = ~of_one_group[in_start][row] if group is None else np.array(model.groups) == group
        targets[key] = in_start, row, groups & ~kept[in_start][row]
    return targets
