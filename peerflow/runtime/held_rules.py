"""A model with its rules held still, as they stand at one time."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import Origins
from peerflow.model.expressions import syntax
from peerflow.model.features import entry_with, lacking_changes, refuse_unsupported
from peerflow.model.model import Model, by_group, keys_with_events, table_of
from peerflow.model.parameters.free_values import as_entries
from peerflow.model.parameters.initial_assignments import Cells
from peerflow.model.setup import Setup, assigned_in
from peerflow.model.time.events import set_by
from peerflow.runtime.spells import Spell, spell_at, spells_of


class TimedParameters:
    """What the deterministic events make of a model's parameters. Each thread needs its own."""

    def __init__(self, setup: Setup, end: float) -> None:
        model = setup.model
        events = _parameter_events(model)
        self.by_chance: list[str] = []
        """The events that read the state, and are left out."""
        while entry := entry_with(timed := _rebuilt(model, keys_with_events(model, events)), "state-dependent events"):
            _, name = entry
            self.by_chance.append(name)
            del events[name]
        self.setup = replace(setup, model=timed)
        self.rows = _rows_set(model, timed, self.by_chance)
        """The parameters that it can answer for, of those that events set."""
        self._end = end
        self._parameters = setup.parameters
        self._spells: list[Spell] = []

    def at(self, parameters: Floats, time: float) -> Floats:
        """Return them after any event at that time, given those of the start."""
        if not (self._spells and np.array_equal(parameters, self._parameters)):
            self._parameters = parameters.copy()
            self._spells = spells_of(replace(self.setup, parameters=self._parameters), self._end)
        return spell_at(self._spells, time).setup.parameters


LACKS_UNLESS_HELD = lacking_changes("To hold the rules as they are at one time, give at.")


def held_at(setup: Setup, time: float | None) -> Setup:
    """Rates in time and tables keep their values of then, and parameters are as events have left them.

    An event that moves people at some time changes no rule. With None, the setup is left as it is.
    """
    model = setup.model
    if time is None or not setup.table.changing:
        return setup
    timed = TimedParameters(setup, time)
    if timed.by_chance:
        message = "this event reads the state, so the rules at a given time are random, and cannot be held constant."
        raise model._origins.error("events", timed.by_chance[0], message)
    scheduled = {name: _plain(own.at(np.array(time), setup.table.groups)) for name, own in model.schedules.items()}
    keys: dict[str, Any] = keys_with_events(model, {}) | {"initial_assignments": {}}
    keys["parameters"] = as_entries(setup, timed.at(setup.parameters, time)) | scheduled
    keys["definitions"] = {
        name: _at_time(text, syntax.parse_expression(text), time) for name, text in model.definitions.items()
    }
    keys["transitions"] = {
        name: _at_time(text, syntax.parse_transition(text).rate, time) for name, text in model.transitions.items()
    }
    held = _rebuilt(model, keys)
    events = timed.setup.table.events
    has_followers = model.initial_assignments or events.effects.reads("parameter") or events.triggers.reads("parameter")
    following = partial(_sets_at, setup, timed.setup, time, _replaced_by(timed, time)) if has_followers else None
    return replace(setup, model=held, parameters=by_group(held, held.parameters), held=following)


def _replaced_by(timed: TimedParameters, time: float) -> Flags:
    """Tell for each parameter and group whether events have given it a value that owes nothing to its first."""
    own = timed.setup.parameters
    then = timed.at(own, time)
    replaced = np.zeros(own.shape, bool)
    for row in timed.rows:
        other = own.copy()
        other[row] = 1.37 * own[row] + 0.01
        replaced[row] = timed.at(other, time)[row] == then[row]
    return replaced


def _sets_at(setup: Setup, with_events: Setup, time: float, replaced: Flags, sets: Floats, tried: Cells) -> Floats:
    """Return the held parameters where some are `tried`. Assignments and events follow those.

    But where events have `replaced` a value outright, what is tried stands for the new one.
    """
    count = len(setup.parameters)  # The held schedules come after these.
    is_tried = tried[0][:count]
    starts = np.broadcast_to(setup.start, (len(sets), *setup.start.shape))
    first = np.where(is_tried, sets[:, :count], setup.parameters)
    first, _ = assigned_in(setup, first, starts, (is_tried, tried[1]))
    found = sets.copy()
    for held, own in zip(found, first, strict=True):
        then = spell_at(spells_of(replace(with_events, parameters=own), time), time).setup.parameters
        held[:count] = np.where(is_tried & replaced, own, then)
    return found


def _rows_set(model: Model, timed: Model, by_chance: list[str]) -> list[int]:
    """Return the parameters that only the `timed` events set, unless those read what one `by_chance` sets."""
    names = set_by([model.events[name] for name in by_chance])
    uncertain = {row for row, name in enumerate(model.parameters) if name in names}
    events = table_of(timed).events
    if uncertain & {*events.triggers.reads("parameter"), *events.effects.reads("parameter")}:
        return []
    return [row for row in events.parameters if row not in uncertain]


def _rebuilt(model: Model, keys: dict[str, Any]) -> Model:
    return type(model)._from_keys(keys, Origins())


def _parameter_events(model: Model) -> dict[str, Any]:
    """Return the events with only what they do to parameters."""
    found = {}
    for name, event in model.events.items():
        sets = {key: value for key, value in event.set.items() if syntax.split_group(key)[0] not in model.compartments}
        if sets:
            found[name] = event._replace(set=sets, move={}).keys()
    return found


def _plain(by_groups: Any) -> Any:
    own = np.ravel(by_groups).tolist()
    return own if np.ptp(own) else own[0]


def _at_time(text: str, tree: syntax.Expression, time: float) -> str:
    for first, last in sorted((use.span for use in syntax.names_in(tree) if use.name == "t"), reverse=True):
        text = f"{text[:first]}({time!r}){text[last:]}"
    return text


def with_steady_rules(setup: Setup, at: float | None, what: str) -> Setup:
    """Hold the rules at a time, or without one refuse any that change."""
    held = held_at(setup, at)
    refuse_unsupported(held.model, what, LACKS_UNLESS_HELD)
    return held
