"""The values that an analysis may turn, each with its range; and the one order in which values override each other.

That order holds for each name and each group: the model; what is drawn or tried; `parameters` and `initial`; a
scenario's own values; and then the initial assignments of whatever none of these gives.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.definition.labels import varying_axes
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group, with_group
from peerflow.model.parameters.initial_assignments import Cells, cells_of, no_cells
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup, assigned_in
from peerflow.model.strata.groups import OWN

Ranges = Sequence[str] | Mapping[str, Sequence[float] | None]
"""Names such as "beta" or "beta[teen]", each perhaps with its lowest and highest value."""


class FreeValue(NamedTuple):
    name: str
    in_start: bool
    """Whether it is a compartment's starting value, and not a parameter."""
    row: int
    """It is `NO_ROW` for a hyperparameter that the model does not have."""
    groups: slice | Ints
    value: float
    """The setup's own."""
    low: float
    high: float

    @property
    def in_model(self) -> bool:
        return self.row != NO_ROW


def read_free_values(
    setup: Setup, option: str, given: object, spread: tuple[float, float] | None, starts: bool = False
) -> list[FreeValue]:
    """Read an option's `Ranges`. A name whose value differs along some axes stands for each of those values.

    A missing range runs between the `spread` multiples of the value. Without a `spread`, ranges must be given.
    """
    found: list[FreeValue] = []
    with about(option):
        listed = [given] if isinstance(given, str) else given
        ranges = values.table(listed) if isinstance(listed, Mapping) else dict.fromkeys(values.names(listed))
        if not ranges:
            raise ModelError('name one or more values, as in {"beta": (0.1, 2)}.')
    for text, named in free_values_named(setup, option, ranges, starts).items():
        with about(f'{option}, "{text}"'):
            for free_value in named:
                low, high = _range(free_value, ranges[text], spread)
                found.append(free_value._replace(low=low, high=high))
    return found


def free_values_named(
    setup: Setup, option: str, names: Iterable[str], starts: bool, pooled: Collection[str] = ()
) -> dict[str, list[FreeValue]]:
    """Return the values that each name stands for, without ranges. With `starts`, compartments can be named too.

    A name that is `pooled` stands for a value in each group, or in each stratum of the data, even if the model gives it
    only one.
    """
    found: dict[str, list[FreeValue]] = {}
    taken = no_cells(setup.model)
    for text in names:
        with about(option):
            named = _named(setup, text, starts, text in pooled)
        for free_value in named:
            if taken[free_value.in_start][free_value.row, free_value.groups].any():
                raise ModelError(f'{option}, "{text}": this is named twice.')
            taken[free_value.in_start][free_value.row, free_value.groups] = True
        found[text] = named
    return found


def models_at(
    setup: Setup, free_values: Sequence[FreeValue], points: Floats, whole_people: bool = False
) -> tuple[Floats, Floats]:
    """Return the parameters and the start for each row of `points`. A start may be negative."""
    sets = with_free_values(setup.parameters, free_values, points)
    starts = starts_before_assignment(setup, free_values, np.rint(points) if whole_people else points)
    if setup.held:
        return setup.held(sets, cells_tried(setup, free_values)), starts
    if not setup.model.initial_assignments:
        return sets, starts
    return assigned_in(setup, sets, starts, cells_tried(setup, free_values))


def cells_tried(setup: Setup, free_values: Sequence[FreeValue]) -> Cells:
    tried = no_cells(setup.model)
    for free_value in (free_value for free_value in free_values if free_value.in_model):
        tried[free_value.in_start][free_value.row, free_value.groups] = True
    return tried


def starts_before_assignment(setup: Setup, free_values: Sequence[FreeValue], points: Floats) -> Floats:
    """Return the start for each row of `points`, before the initial assignments are worked out."""
    starts = with_free_values(setup.start, free_values, points, in_start=True)
    if setup.held or not any(free_value.in_start for free_value in free_values):
        return starts
    tried = cells_tried(setup, free_values)
    is_assigned = cells_of(setup.model, setup.model.initial_assignments)[1] & ~tried[1]
    if not is_assigned.any():  # Otherwise the assignments say how the start holds together.
        _keep_the_total(setup, starts, tried)
    return starts


def _keep_the_total(setup: Setup, starts: Floats, tried: Cells) -> None:
    """Those whom a free starting value adds come from the fullest compartment of their group, unless that is free too.

    One that `initial` fixes keeps its people. To keep a population, the next fullest then gives them.
    """
    living = setup.table.living[:, None]
    added = ((starts - setup.start) * living).sum(axis=1)
    is_fixed = cells_of(setup.model, setup.given)[1]
    if (is_fixed & tried[1]).any():  # Then `initial` only says what the usual start is.
        is_fixed[:] = False
    others = setup.start * (living & ~is_fixed & ~tried[1])
    for group, row in enumerate(np.argmax(setup.start * living, axis=0)):
        if tried[1][row, group] or (is_fixed[row, group] and setup.population is None):
            continue
        if is_fixed[row, group] and others[:, group].any():
            row = np.argmax(others[:, group])
        starts[:, row, group] -= added[:, group]


def checked_starts(starts: Floats, whole_people: bool) -> Floats:
    """Refuse what `models_at` can give, and a run cannot begin from."""
    if (starts < 0).any():
        raise ModelError("the free starting values are negative, or add up to more people than the model has.")
    if not whole_people:
        return starts
    nearest = np.rint(starts)
    if (abs(starts - nearest) > 1e-9 + 1e-13 * nearest).any():
        raise ModelError("an initial assignment gives a start that is not in whole people. Round it with floor.")
    return nearest


def with_free_values(own: Floats, free_values: Sequence[FreeValue], points: Floats, in_start: bool = False) -> Floats:
    """Return a copy of the parameters, or of the start, for each row of `points`, which has a column for each value."""
    copies = np.repeat(own[None], len(points), axis=0)
    for free_value, column in zip(free_values, points.T, strict=True):
        if free_value.in_start == in_start and free_value.in_model:
            copies[:, free_value.row, free_value.groups] = column[:, None]
    return copies


def told_apart(setup: Setup, free_values: Sequence[FreeValue]) -> Floats:
    """Return parameters that differ between groups wherever those that are tried can."""
    marks = np.arange(len(free_values), dtype=float) + np.pi
    return with_free_values(setup.parameters, free_values, marks[None])[0]


def as_entries(setup: Setup, array: Floats, in_start: bool = False) -> dict[str, Any]:
    """Return the parameters, or the start, as the entries of a model."""
    own = setup.model.compartments if in_start else setup.model.parameters
    return {
        name: row.tolist() if isinstance(value, tuple) or np.ptp(row) else float(row[0])
        for (name, value), row in zip(own.items(), array, strict=True)
    }


def groups_left(setup: Setup, key: str) -> list[int]:
    """Return the groups in which a key such as "q" can be turned: all but those that are fixed, as by "q[teen]".

    Where a value is given for all of them, it only says what the name's usual value is.
    """
    groups = setup.model.groups
    name, group = split_group(key)
    members = groups.members(group)
    is_left = np.ones(setup.table.groups, bool)
    for own_name, own_group in map(split_group, setup.given if len(members) > 1 else ()):
        fixed = groups.members(own_group) if own_name == name else members
        if len(fixed) < len(members) or not (fixed is members or np.isin(members, fixed).all()):
            is_left[fixed] = False
    return list(members[is_left[members]].tolist() or members.tolist())


def _named(setup: Setup, text: str, starts: bool, is_pooled: bool) -> list[FreeValue]:
    model = setup.model
    name, group = split_group(text)
    if starts and name in model.schedules:
        raise ModelError(f'"{name}" follows a schedule. Multiply it by a parameter, and name that.')
    if not starts and name in (*model.compartments, *model.definitions, *model.schedules):
        raise ModelError(f'"{name}" is not a parameter with a plain value, and only those can be named here.')
    values.choice("name" if starts else "parameter", name, [*model.parameters, *(model.compartments if starts else ())])
    in_start = name in model.compartments
    entries = model.compartments if in_start else model.parameters
    array = setup.start if in_start else setup.parameters
    row = list(entries).index(name)
    groups = model.groups
    selection = groups.selection(group)
    is_left = np.zeros(setup.table.groups, bool)
    is_left[groups_left(setup, text)] = True
    apart = varying_axes(array[row], selection, groups)
    is_by_group = is_pooled or (group is None and isinstance(entries[name], tuple))
    if in_start or (is_by_group and not apart):
        apart = [axis for axis, label in enumerate(selection) if label == OWN]
        if is_pooled and setup.observed_axes and not in_start:
            apart = [axis for axis in apart if list(groups.axes)[axis] in setup.observed_axes]
    apart += varying_axes(is_left, selection, groups)
    if group is None and not (apart and groups):
        return [FreeValue(name, in_start, row, slice(None), float(array[row, 0]), 0, 0)]
    found = []
    for part in product(*(range(groups.shape[axis]) if axis in apart else [own] for axis, own in enumerate(selection))):
        members = groups.indices(part)
        if is_left[members[0]]:
            where = slice(int(members[0]), int(members[0]) + 1) if len(members) == 1 else members
            key = with_group(name, groups.text_of(part))
            found.append(FreeValue(key, in_start, row, where, float(array[row, members[0]]), 0, 0))
    return found


def _range(free_value: FreeValue, ends: Any, spread: tuple[float, float] | None) -> tuple[float, float]:
    if ends is None and spread:
        low, high = sorted(float(f"{free_value.value * factor:.15g}") for factor in spread)
        return low, high
    if not values.is_list(ends) or len(ends) != 2:
        raise ModelError("give its lowest and highest value" + (f", not {ends!r}." if ends is not None else "."))
    check = values.amount if free_value.in_start else values.number
    low, high = (check(end) for end in ends)
    if low >= high:
        raise ModelError(f"the lowest value, {low:g}, must be below the highest, {high:g}.")
    return low, high
