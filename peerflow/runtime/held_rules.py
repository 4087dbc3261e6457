"""A model with its rules held still, as they stand at one time."""

from dataclasses import replace
from typing import Any

import numpy as np

from peerflow.model import values
from peerflow.model.errors import Origins, about
from peerflow.model.expressions import syntax
from peerflow.model.free_values import as_entries
from peerflow.model.model import Model, by_group, keys_of, refuse_changes
from peerflow.model.setup import Setup
from peerflow.runtime.spells import event_by_chance, spell_at, spells_of


def held_at(setup: Setup, at: object) -> Setup:
    """Rates in time and tables keep their values of then, and parameters are as events have left them.

    An event that moves people at some time changes no rule. With None, the setup is left as it is.
    """
    if at is None:
        return setup
    with about("at"):
        time = values.amount(at)
    model = setup.model
    if not setup.table.changing:
        return setup
    with_events = _rebuilt(model, keys_of(model) | {"events": _parameter_events(model)})
    if name := event_by_chance(with_events):
        message = "this event reads the state, so the rules at a time are a matter of chance, and cannot be held still."
        raise model._origins.error("events", name, message)
    then = spell_at(spells_of(replace(setup, model=with_events), time), time).setup
    scheduled = {name: _plain(own.at(np.array(time), setup.table.groups)) for name, own in model.schedules.items()}
    keys: dict[str, Any] = keys_of(model) | {"events": {}, "initial_assignments": {}}
    keys["parameters"] = as_entries(setup, then.parameters) | scheduled
    keys["definitions"] = {
        name: _at_time(text, syntax.parse_expression(text), time) for name, text in model.definitions.items()
    }
    keys["transitions"] = {
        name: _at_time(text, syntax.parse_transition(text).rate, time) for name, text in model.transitions.items()
    }
    held = _rebuilt(model, keys)
    return replace(setup, model=held, parameters=by_group(held, held.parameters))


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


def with_steady_rules(setup: Setup, at: object, what: str) -> Setup:
    """Hold the rules at a time, or without one refuse any that change."""
    held = held_at(setup, at)
    refuse_changes(held.model, what, can_hold=True)
    return held
