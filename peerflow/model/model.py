"""The immutable model."""

import re
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self, TypeVar

import numpy as np
import tomli_w

from peerflow.model.arrays import Flags, Floats
from peerflow.model.definition.description import LISTS, SECTIONS, TEXTS, Description, describe
from peerflow.model.errors import Entry, ModelError, Origins
from peerflow.model.expressions.syntax import split_group
from peerflow.model.parameters.initial_assignments import assigned
from peerflow.model.strata.axes import are_plain, entry_of, keys_of_axes
from peerflow.model.strata.group_values import per_group
from peerflow.model.time import calendar
from peerflow.model.transition_table import TransitionTable, tabulate
from peerflow.model.values import PerGroup, amount, number


class Model(Description):
    """A checked model that stands alone. `peerflow.Model` adds the keys that refer to other files."""

    _origins: Origins
    _table: TransitionTable

    def __init__(self, keys: Mapping[str, Any], origins: Origins) -> None:
        described = describe(keys, origins)
        vars(self).update(vars(described), _origins=origins, _table=tabulate(described, origins))
        if self.initial_assignments:
            vars(self).update(self._assigned_values())

    def _assigned_values(self) -> dict[str, Mapping[str, PerGroup]]:
        sets, starts = (by_group(self, entries)[None] for entries in (self.parameters, self.compartments))
        arrays = assigned(self, self._table, self._origins, sets, starts)
        names = {split_group(key)[0]: key for key in self.initial_assignments}
        found: dict[str, Mapping[str, PerGroup]] = {}
        for key, array, check in zip(("parameters", "compartments"), arrays, (number, amount), strict=True):
            entries = dict(getattr(self, key))
            for name, row in zip(list(entries), array[0], strict=True):
                if name in names:
                    with self._origins.blame("initial_assignments", names[name]):
                        entries[name] = per_group(row if (row != row[0]).any() else row[0], self.groups, check)
            found[key] = MappingProxyType(entries)
        return found

    def _read_tables(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return a run's parameters with any table as plain keys. `peerflow.Model` can read files and labels."""
        return dict(parameters)

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], origins: Origins) -> Self:
        model = cls.__new__(cls)
        Model.__init__(model, keys, origins)
        return model

    @property
    def size(self) -> float:
        """The sum of the model's own starting values, less the removed."""
        return float(by_group(self, self.compartments)[self._table.living].sum())

    def to_toml(self) -> str:
        """Return the text of a model file that gives this model, and needs no other file."""
        return self._text

    @cached_property
    def _text(self) -> str:
        keys = keys_of(self)
        if self.groups:
            keys["groups"] = keys_of_axes(self._axes, as_text=True)
        for section in keys.keys() & {"compartments", "parameters"} if len(self.axes) > 1 else ():
            for name, value in getattr(self, section).items():
                keys[section][name] = np.reshape(value, self.groups.shape if np.ndim(value) else ()).tolist()
        return tomli_w.dumps({"format": self._format} | keys)

    @property
    def _format(self) -> int:
        """The oldest that can hold the model."""
        if not are_plain(self._axes) or self._names_an_axis():
            return 5
        has_start = calendar.start_in(self.units.get("t", ""))
        has_loose_dates = not has_start and any(event.dates for event in self.events.values())
        if has_loose_dates or any("[" in key for key in self.initial_assignments):
            return 4
        if self.layers or self.ties:
            return 3
        return 2 if self.initial_assignments or any(schedule.origin for schedule in self.schedules.values()) else 1

    def _names_an_axis(self) -> bool:
        """Tell whether any text may be written as in `X[group=teen]` or `total(X, group)`."""
        texts = [self.definitions, self.initial_assignments, self.transitions, self.events, self.ties]
        return bool(self.groups and re.search(r"\[\s*group\s*=|,\s*group\s*\)", str(texts)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Model cannot be changed. Make another with Model(extends=model, ...).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_keys, (keys_of(self), self._origins)

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        return f"<Model {self.name}: {', '.join(self.compartments)}{groups}; {len(self.transitions)} transitions>"


SomeModel = TypeVar("SomeModel", bound=Model)


def table_of(model: Model) -> TransitionTable:
    """Return the flat transition table. It is no attribute of a `Model`, since those are all public."""
    return model._table


def keys_of(model: Model) -> dict[str, Any]:
    """Return the keys that build a model, as fresh dictionaries and without the empty ones."""
    keys = {key: getattr(model, key) for key in (*TEXTS, *LISTS)}
    keys |= {key: dict(getattr(model, key)) for key in SECTIONS if key != "groups"}
    tables: list[tuple[str, Mapping[str, Any]]] = [
        ("parameters", model.schedules),
        ("events", model.events),
        ("stages", model.stages),
        ("ties", model.ties),
    ]
    for key, entries in tables:
        keys[key] |= {name: entry.keys() for name, entry in entries.items()}
    keys["groups"] = keys_of_axes(model._axes)
    return {key: keys[key] for key in (*TEXTS, *LISTS, *SECTIONS) if keys[key] or key == "name"}


def keys_with_events(model: Model, events: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's keys with other events, and without the labels of those that are gone."""
    keys = keys_of(model) | {"events": dict(events)}
    gone = model.events.keys() - events.keys()
    for section in ("labels", "units"):
        keys[section] = {name: text for name, text in keys.get(section, {}).items() if name not in gone}
    return keys


def by_group(model: Model, entries: Mapping[str, PerGroup]) -> Floats:
    """Return compartments or parameters as an array with a row for each entry and a column for each group."""
    array = np.empty((len(entries), model._table.groups))
    for row, value in zip(array, entries.values(), strict=True):
        row[:] = value
    return array


def slot_names(model: Model) -> list[str]:
    if not model.groups:
        return list(model.compartments)
    return [f"{name}[{group}]" for name in model.compartments for group in model.groups]


def slots_in_use(model: Model) -> Flags:
    """Tell for each slot whether it counts as using."""
    return np.repeat([name in model.using for name in model.compartments], model._table.groups)


def entry_of_transition(model: Model, transition: int) -> Entry:
    """Return the entry of the model that gave one of the table's transitions. Movement comes after the model's own."""
    if transition < len(model.transitions):
        return "transitions", list(model.transitions)[transition]
    movement = model._table.movements[transition - len(model.transitions)]
    return entry_of(model._axes, model._axes[movement.axis], "movement")


def transition_names(model: Model) -> list[str]:
    """Return a name for each of the table's transitions. All that are movement along one axis have the same."""
    axes = list(model.axes)
    return [*model.transitions, *(f"movement ({axes[movement.axis]})" for movement in model._table.movements)]


def transition_error(model: Model, transition: int, message: str) -> ModelError:
    section, name = entry_of_transition(model, transition)
    return model._origins.error(section, name, message, model.transitions[name] if section == "transitions" else "")
