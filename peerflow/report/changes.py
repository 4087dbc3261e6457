"""What is done during a run, and when: a model's events, a scenario's changes and an experiment's interventions."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.model.definition.entries import Event
from peerflow.model.definition.labels import value_for
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import Model
from peerflow.model.parameters.random_walks import drifting_key, without_walks
from peerflow.model.strata.sparse import SparseMatrix
from peerflow.report.wording import brief, first_few
from peerflow.results.group_axes import has_named_axes
from peerflow.results.recorded import model_in, model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_TIMES = 6
_WAYS_TO_CHOOSE = {"random": "at random", "friends": "as the friends of random people"}
_CHOSEN_AMONG = {"treat": "those who use", "protect": "those who do not use"}
_LIMITS = {"group": "in group", "people": "labelled", "where": "with"}
_OTHER_KEYS = ("transitions", "definitions", "stages", "ties", "initial_assignments")


class RunChange(NamedTuple):
    arm: str | None
    """The scenario or intervention to which it belongs, or None for all."""
    words: str
    times: Sequence[float] = ()
    """On the result's own axis of time."""


def changes_in_model(result: Dataset) -> list[RunChange]:
    model = model_of(result)
    options = options_of(result)
    if "at" in options:
        return [RunChange(None, f"The rules are held as they are at time {brief(options['at'])}.")]
    changes = []
    for name in dict.fromkeys(filter(None, map(drifting_key, model.events))):
        changes.append(RunChange(None, f"{name} drifts, by a random walk."))
    for name, event in without_walks(model).events.items():
        words, times = _event_in_words(event, _origin_of(result))
        changes.append(RunChange(None, f"{name}: {words}.", times))
    for name, schedule in model.schedules.items():
        changes.append(RunChange(None, f"{name} follows a schedule of {len(schedule.times):,} values."))
    return changes


def changes_in_scenarios(result: Dataset) -> list[RunChange]:
    """Return the model's own changes, and how each scenario that is left differs from the baseline."""
    changes = changes_in_model(result)
    variants = json.loads(result.attrs.get("variants", "{}"))
    for name in (name for name in variants if name in result["scenario"].values):
        variant = model_in(variants[name]["model"])
        parts = _values_in_words(result, variant, variants[name])
        times: list[float] = []
        events = model_of(result).events
        for event in (event for key, event in variant.events.items() if event != events.get(key)):
            words, own_times = _event_in_words(event, _origin_of(result))
            parts.append(words)
            times += own_times
        parts += [f"no {key}" for key in events if key not in variant.events]
        changes.append(RunChange(name, f"{name}: {first_few(parts, '; ') or 'as the baseline'}.", times))
    return changes


def changes_in_experiment(result: Dataset) -> list[RunChange]:
    changes = changes_in_model(result)
    interventions = json.loads(result.attrs["plan"]).get("interventions", {})
    for name in (name for name in interventions if name in result["intervention"].values):
        actions = _as_list(interventions[name])
        words = "; ".join(_action_in_words(action) for action in actions)
        times = [time for action in actions for time in _as_list(action.get("at", 0))]
        changes.append(RunChange(name, f"{name}: {words}.", times))
    return changes


def _origin_of(result: Dataset) -> float:
    """A result that was calibrated to data has the times of those data."""
    origin = options_of(result).get("origin", 0)
    return origin if isinstance(origin, int | float) else 0


def _event_in_words(event: Event, origin: float) -> tuple[str, list[float]]:
    moments = [time if isinstance(time, str) else time + origin for time in event.at]
    trigger = f"when {event.when}" if event.when else _at(moments)
    effects = [f"{name} becomes {_value(value)}" for name, value in event.set.items()]
    if event.move:
        share = event.move["share"]
        amount = f"a share {share}" if isinstance(share, str) else f"{brief(100 * share)}%"
        effects.append(f"{amount} of {event.move['from']} move to {event.move['to']}")
    times = [time for time in moments if not isinstance(time, str)]
    return f"{trigger}, {first_few(effects, ' and ')}", times


def _at(times: Sequence[float | str]) -> str:
    words = [_value(time) for time in times]
    if len(words) > _MOST_TIMES:
        return f"at {len(words):,} times from {words[0]} to {words[-1]}"
    return f"at times {', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else f"at time {words[0]}"


def _value(value: Any) -> str:
    return value if isinstance(value, str) else brief(value)


def _values_in_words(result: Dataset, variant: Model, record: Mapping[str, Any]) -> list[str]:
    base = model_of(result)
    given = options_of(result).get("parameters", {})
    plain = {name: value for name, value in given.items() if not isinstance(value, Mapping)}
    held = type(base)(extends=base, parameters=plain).parameters if plain else base.parameters
    parts = []
    for name, value in variant.parameters.items():
        keys = [key for key in record.get("shared", ()) if split_group(key)[0] == name]
        if keys and has_named_axes(variant.groups):
            parts += [f"{key} = {brief(value_for(key, value, variant.groups))}" for key in keys]
        elif keys or value != held.get(name):
            parts.append(f"{name} = {brief(value)}")
    parts += [
        f"{name} follows a schedule" for name, own in variant.schedules.items() if own != base.schedules.get(name)
    ]
    starts = {name: value for name, value in variant.compartments.items() if value != base.compartments.get(name)}
    parts += [f"{name} starts at {_value(value)}" for name, value in (starts | record["initial"]).items()]
    for key in _OTHER_KEYS:
        own, others = getattr(variant, key), getattr(base, key)
        if own != others:
            names = [name for name in {**others, **own} if own.get(name) != others.get(name)]
            parts.append(f"other {key.replace('_', ' ')} ({first_few(names)})")
    return parts + _axes_in_words(base, variant)


def _axes_in_words(base: Model, variant: Model) -> list[str]:
    old, new = ({axis.name: axis.keys() for axis in model._axes} for model in (base, variant))
    parts = []
    for axis in {**old, **new}:
        along = f" by {axis}" if has_named_axes(variant.groups) else ""
        for key, words in (("influence", "another"), ("contact_matrix", "another"), ("movement", "other")):
            before, after = (own.get(axis, {}).get(key) for own in (old, new))
            if not _is_same(before, after):
                parts.append(f"{words if after else 'no'} {key.replace('_', ' ')}{along}")
    return parts


def _is_same(first: Any, second: Any) -> bool:
    """Compare two of an axis's matrices, each perhaps with a factor."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first["factor"] == second["factor"] and _is_same(first["rates"], second["rates"])
    if isinstance(first, SparseMatrix) and isinstance(second, SparseMatrix):
        return all(
            np.array_equal(getattr(first, part), getattr(second, part)) for part in ("rows", "columns", "values")
        )
    return bool(first == second)


def _action_in_words(keys: Mapping[str, Any]) -> str:
    actions = _as_list(keys["action"])
    effects = {
        "treat": f"move to {keys.get('to')}",
        "protect": f"are protected with efficacy {brief(100 * keys.get('efficacy', 1))}%",
        "cut": "lose their ties",
    }
    done = " and ".join(effects[action] for action in actions)
    return f"{_at(_as_list(keys.get('at', 0)))}, {_chosen_in_words(keys, actions)} {done}"


def _chosen_in_words(keys: Mapping[str, Any], actions: Sequence[str]) -> str:
    among = next((words for action, words in _CHOSEN_AMONG.items() if action in actions), "the people")
    if "among" in keys:
        among = f"those in {_as_text(keys['among'])}"
    details = [f"{words} {_as_text(keys[key])}" for key, words in _LIMITS.items() if key in keys]
    how_many = "all"
    if "count" in keys or "share" in keys:
        how_many = f"{keys['count']:,.0f}" if "count" in keys else f"{brief(100 * keys['share'])}%"
        choice = _as_text(keys.get("choose", "random"))
        details.append(f"chosen {_WAYS_TO_CHOOSE.get(choice, f'by {choice}')}")
    return f"{how_many} of {among} ({', '.join(details)})"


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{key} {_as_text(own)}" for key, own in value.items())
    return first_few([brief(own) if isinstance(own, float) else str(own) for own in _as_list(value)], " or ")
