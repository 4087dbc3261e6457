"""Parameters that drift, written as events.

At the start of each step but the first, an event multiplies such a parameter by a *factor*, which is a parameter too.
So every method can follow a random walk, and an event that scales the parameter scales all its later steps.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.expressions.syntax import split_group, with_group
from peerflow.model.model import Model, SomeModel, keys_with_events
from peerflow.model.time.calendar import without_rounding

_MARK = "__step"
_FACTOR = re.compile(rf"(\w+){_MARK}(\d+)(_begins)?")
_MOST_STEPS = 2_000
_ROUNDING = 1e-9


class RandomWalk(NamedTuple):
    """That of one free value."""

    name: str
    columns: list[int]
    """Among the free values: its first value, and then the factor of each later step."""
    length: float
    """Of a step."""

    @property
    def starts(self) -> Floats:
        return _starts(len(self.columns), self.length)


def factor_key(key: str, step: int) -> str:
    """Return that of a step's factor, in the groups of a key such as "k[teen]"."""
    name, group = split_group(key)
    return with_group(f"{name}{_MARK}{step}", group)


def drifting_key(key: str) -> str | None:
    """Return the key that a factor belongs to, or None for any other."""
    name, group = split_group(key)
    found = _FACTOR.fullmatch(name)
    return with_group(found[1], group) if found else None


def factors_of(keys: Iterable[str], names: Iterable[str]) -> list[str]:
    """Return the keys of the factors, among some names, by which those keys drift."""
    factors = [found for name in names if (found := _FACTOR.fullmatch(split_group(name)[0]))]
    of_keys = (factor_key(key, int(found[2])) for key in keys for found in factors if found[1] == split_group(key)[0])
    return list(dict.fromkeys(of_keys))


def steps_in(model: Model, name: str) -> int:
    """Return how many steps a parameter has, with the first."""
    return 1 + sum(drifting_key(own) == name for own in model.parameters)


def with_walks(
    model: SomeModel, lengths: Mapping[str, float], end: float, read_at_end: Collection[str] = ()
) -> SomeModel:
    """Return the model with the steps that begin before `end`, for the parameters with these `lengths` of step.

    Those that are `read_at_end` also get a step that begins just then. Other names than the model's are passed over.
    """
    starts = {}
    for name, length in lengths.items():
        slack = _ROUNDING if name in read_at_end else -_ROUNDING
        count = max(np.ceil(end / length + slack), 1)
        if count > _MOST_STEPS:
            raise ModelError(
                f'"{name}" would drift in {count:,.0f} steps of {length:g}, and can have {_MOST_STEPS:,} at most. '
                "Give log_random_walk longer steps."
            )
        starts[name] = _starts(int(count), length)
    return _with_steps(model, starts)


def with_walks_of(other: Model, model: SomeModel) -> SomeModel:
    """Return a model with the steps of another."""
    starts: dict[str, list[float]] = {}
    for name, event in other.events.items():
        if drifting := drifting_key(name):
            starts.setdefault(drifting, [0.0]).append(float(event.at[0]))
    return _with_steps(model, starts)


def without_walks(model: SomeModel) -> SomeModel:
    return _with_steps(model, {})


def _starts(count: int, length: float) -> Floats:
    return without_rounding(length * np.arange(count, dtype=float))


def _with_steps(model: SomeModel, starts: Mapping[str, Iterable[float]]) -> SomeModel:
    """These replace any that it has. They come first, so another event at the same time has the last word."""
    factors = {}
    events = {}
    for name in (name for name in starts if name in model.parameters):
        for step, start in list(enumerate(starts[name]))[1:]:
            factor = factor_key(name, step)
            factors[factor] = 1.0
            events[f"{factor}_begins"] = {"at": float(start), "set": {name: f"{name} * {factor}"}}
    own_events = {name: event.keys() for name, event in model.events.items() if not drifting_key(name)}
    if not events and len(own_events) == len(model.events):
        return model
    keys = keys_with_events(model, events | own_events)
    keys["parameters"] = {name: value for name, value in keys["parameters"].items() if not drifting_key(name)} | factors
    return type(model)._from_keys(keys, model._origins)
