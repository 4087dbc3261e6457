"""Parameters and starting values that are worked out from the others, once, before a run."""

from collections.abc import Collection

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.description import Description
from peerflow.model.errors import Origins
from peerflow.model.transition_table import TransitionTable


def assigned(
    model: Description,
    table: TransitionTable,
    origins: Origins,
    sets: Floats,
    starts: Floats,
    kept: Collection[str] = (),
) -> tuple[Floats, Floats]:
    """Return `sets` of parameters and their `starts`, in the model's units, with all but the `kept` worked out."""
    names = [name for name in model.initial_assignments if name not in kept]
    sets = sets.copy()
    starts = starts.copy()
    unsettled: list[str] = []
    if not names:
        return sets, starts
    for _ in range(len(names) + 1):  # One can read another.
        found = table.evaluate(table.initial_assignments, starts, sets.swapaxes(0, 1))
        unsettled = []
        for index, name in enumerate(model.initial_assignments):
            array = starts if name in model.compartments else sets
            entries = model.compartments if name in model.compartments else model.parameters
            row = list(entries).index(name)
            if name in names and not np.array_equal(array[:, row], found[:, index], equal_nan=True):
                array[:, row] = found[:, index]
                unsettled.append(name)
        if not unsettled:
            break
    if unsettled:
        raise origins.error("initial_assignments", unsettled[0], "this depends on itself.")
    return sets, starts
