"""The keys of a model, checked one by one. Expressions are still text here."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from types import MappingProxyType
from typing import Any, TypeVar

from peerflow.model import values
from peerflow.model.definition import entries
from peerflow.model.definition.labels import names_among, refuse_overlaps
from peerflow.model.definition.tie_rules import TieRule, tie_rule
from peerflow.model.errors import ModelError, Origins
from peerflow.model.expressions.syntax import KEYWORDS, NAME, split_group
from peerflow.model.strata.axes import Axis, entry_of, read_axes, read_groups
from peerflow.model.strata.group_values import per_group
from peerflow.model.strata.groups import PLAIN_AXIS, Groups
from peerflow.model.time import calendar
from peerflow.model.values import PerGroup

FORMAT = 5
"""The newest version of the model file. A file that does not say has version 1."""

TEXTS = ("name", "description", "source")
LISTS = ("using", "removed", "layers")
SECTIONS = (
    "groups",
    "compartments",
    "parameters",
    "definitions",
    "initial_assignments",
    "transitions",
    "events",
    "stages",
    "ties",
    "labels",
    "units",
)
_MOST = {
    "compartments": 5_000,
    "transitions": 5_000,
    "events": 5_000,
    "ties": 1_000,
    "parameters": 50_000,
    "definitions": 50_000,
}
_MOST_IN_GROUPS = 10_000_000
_MOST_IN_ROWS = 1_000

Matrix = tuple[tuple[float, ...], ...]
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What a model file says, with `extends` and matrix files already read in."""

    name: str
    description: str
    source: str
    using: tuple[str, ...]
    removed: tuple[str, ...]
    layers: tuple[str, ...]
    groups: Groups
    """Their names, with the last axis changing fastest. A value for each group is in this order."""
    _axes: tuple[Axis, ...]
    compartments: Mapping[str, PerGroup]
    parameters: Mapping[str, PerGroup]
    schedules: Mapping[str, entries.Schedule]
    """The parameters that follow a table of times. They are not among `parameters`."""
    definitions: Mapping[str, str]
    initial_assignments: Mapping[str, str]
    transitions: Mapping[str, str]
    events: Mapping[str, entries.Event]
    stages: Mapping[str, entries.Stages]
    ties: Mapping[str, TieRule]
    labels: Mapping[str, str]
    units: Mapping[str, str]

    @property
    def axes(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each axis."""
        return self.groups.axes

    @property
    def influence(self) -> Matrix | None:
        """That of a model with one axis, in rows; or with more than 1,000 groups, as a SciPy sparse array."""
        return self._only_matrix(per_head=False)

    @property
    def contact_matrix(self) -> Matrix | None:
        """The same for a contact matrix."""
        return self._only_matrix(per_head=True)

    def _only_matrix(self, per_head: bool) -> Any:
        if len(self._axes) != 1 or (matrix := self._axes[0].mixing) is None or self._axes[0].per_head != per_head:
            return None
        return tuple(map(tuple, matrix.dense().tolist())) if matrix.size <= _MOST_IN_ROWS else matrix.csr.copy()


def describe(keys: Mapping[str, Any], origins: Origins) -> Description:
    """Check the form of every entry, and that names are declared once."""
    for key in keys:
        with origins.blame("", key):
            values.choice("key", key, ("format", *TEXTS, "extends", *LISTS, *SECTIONS))

    def top(key: str, check: Callable[[Any], Value], default: object) -> Value:
        with origins.blame("", key):
            return check(keys.get(key, default))

    def section(key: str, check: Callable[[Any], Value], scheduled: bool = False) -> Mapping[str, Value]:
        checked = {}
        for name, value in top(key, values.table, {}).items():
            with origins.blame(key, name):
                if key != "parameters" or entries.is_schedule(value, groups) == scheduled:
                    checked[name] = check(value)
        return MappingProxyType(checked)

    groups = read_groups(top("groups", values.table, {}), origins)
    axes = read_axes(top("groups", values.table, {}), groups, origins)
    for key, most in _MOST.items():
        count = len(top(key, values.table, {}))
        with origins.blame("", key):
            _check_count(count, most, len(groups))
    units = section("units", values.text)
    schedules = section("parameters", lambda value: entries.schedule(value, groups), scheduled=True)
    events = section("events", lambda value: entries.event(value, groups))
    with origins.blame("units", "t"):
        schedules, events = _counted_alike(schedules, events, units.get("t", ""))
    described = Description(
        name=top("name", values.text, "model"),
        description=top("description", values.text, ""),
        source=top("source", values.text, ""),
        using=top("using", values.names, ()),
        removed=top("removed", values.names, ()),
        layers=top("layers", values.names, ()),
        groups=groups,
        _axes=axes,
        compartments=section("compartments", lambda value: per_group(value, groups, values.amount)),
        parameters=section("parameters", lambda value: per_group(value, groups)),
        schedules=schedules,
        events=events,
        stages=section("stages", entries.stages),
        ties=section("ties", tie_rule),
        definitions=section("definitions", values.text),
        transitions=section("transitions", values.text),
        labels=section("labels", values.text),
        units=units,
        initial_assignments=section("initial_assignments", values.text),
    )
    _check_names(described, origins)
    return described


def _check_count(count: int, most: int, groups: int) -> None:
    if count > most:
        raise ModelError(f"there are {count:,}, and a model can have {most:,} at most.")
    if count * groups > _MOST_IN_GROUPS:
        raise ModelError(f"{count:,} in each of {groups:,} groups are more than the {_MOST_IN_GROUPS:,} allowed.")


def _counted_alike(
    schedules: Mapping[str, entries.Schedule], events: Mapping[str, entries.Event], unit: str
) -> tuple[Mapping[str, entries.Schedule], Mapping[str, entries.Event]]:
    """Dated entries all count from the date in the model's unit of time, or else from the earliest of their own."""
    starts = first_dates(schedules, events)
    if not starts:
        return schedules, events
    start = calendar.start_in(unit) or min(starts)
    own = calendar.Calendar.starting(unit, start)
    return (
        MappingProxyType({name: schedule.counted_from(start, unit) for name, schedule in schedules.items()}),
        MappingProxyType({name: event.with_dates_on(own) for name, event in events.items()}),
    )


def first_dates(schedules: Mapping[str, entries.Schedule], events: Mapping[str, entries.Event]) -> list[datetime]:
    """Return the date at which each dated entry begins."""
    of_schedules = [calendar.moment_in(schedule.origin) for schedule in schedules.values() if schedule.origin]
    return of_schedules + [min(event.moments) for event in events.values() if event.dates]


def _check_names(model: Description, origins: Origins) -> None:
    for key in ("compartments", "transitions"):
        if not getattr(model, key):
            raise origins.error("", key, f"a model needs a [{key}] table with at least one entry.")

    declared: dict[str, str] = {}
    for key in ("compartments", "parameters", "definitions"):
        for name in (*getattr(model, key), *(model.schedules if key == "parameters" else ())):
            with origins.blame(key, name):
                if not re.fullmatch(NAME, name):
                    raise ModelError('a name has only letters, digits and "_", and does not start with a digit.')
                if name in ("t", *KEYWORDS):
                    raise ModelError(f'"{name}" has its own meaning in expressions. Choose another name.')
                if name in declared:
                    raise ModelError(f"this name is also in [{declared[name]}]. Rename one of them.")
            declared[name] = key

    with origins.blame("", "layers"):
        for name in model.layers:
            if not re.fullmatch(NAME, name) or name in ("t", *KEYWORDS, *declared):
                raise ModelError(
                    f'"{name}" cannot name a layer. Use letters, digits and "_", in a name that means nothing else.'
                )
    _check_axes(model, origins, declared)
    for key in ("using", "removed"):
        with origins.blame("", key):
            for name in getattr(model, key):
                values.choice("compartment", name, model.compartments)
                if name in model.using and name in model.removed:
                    raise ModelError(f'"{name}" cannot be both using and removed.')

    for key in model.initial_assignments:
        with origins.blame("initial_assignments", key):
            name, group = split_group(key)
            values.choice("name", name, [*model.compartments, *model.parameters])
            model.groups.selection(group, loosely=False)
    for name in names_among(model.initial_assignments):
        with origins.blame("", "initial_assignments"):
            refuse_overlaps([key for key in model.initial_assignments if split_group(key)[0] == name], model.groups)
    for name in model.stages:
        with origins.blame("stages", name):
            values.choice("compartment", name, model.compartments)
    if twice := model.events.keys() & model.transitions.keys():
        raise origins.error("events", min(twice), "this name is also in [transitions]. Rename one of them.")

    if twice := model.ties.keys() & {*model.transitions, *model.events}:
        raise origins.error(
            "ties", min(twice), "this name is also that of a transition or an event. Rename one of them."
        )

    known = dict.fromkeys([*declared, *model.transitions, *model.events, *model.ties, "t"])
    for key in ("labels", "units"):
        for name in getattr(model, key):
            with origins.blame(key, name):
                values.choice("name", name, known)


def _check_axes(model: Description, origins: Origins, declared: Mapping[str, str]) -> None:
    living = [name for name in model.compartments if name not in model.removed]
    for axis in model._axes:
        if axis.name in declared and axis.name != PLAIN_AXIS:
            raise origins.error(
                "groups", axis.name, f"this name is also in [{declared[axis.name]}]. Rename one of them."
            )
        with origins.blame(*entry_of(model._axes, axis, "movement")):
            for name in () if isinstance(axis.factor, str) else axis.factor:
                values.choice("living compartment", name, living)
