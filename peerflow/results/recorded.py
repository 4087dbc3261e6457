"""What a result's `attrs` record of the call that made it."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.models.model_file import Model
from peerflow.formats.series.origins import table_calendar
from peerflow.model import model as core
from peerflow.model.definition.description import first_dates
from peerflow.model.parameters.random_walks import drifting_key
from peerflow.model.time.calendar import Calendar, TimeScale, start_in, unit_in
from peerflow.networks.network import from_record

if TYPE_CHECKING:
    from xarray import Dataset

    from peerflow.networks.recipes import Recipe

_MOST_READ_AGAIN = 500
_AT_HAND: dict[str, Model] = {}


def model_of(result: Dataset) -> Model:
    return model_in(result.attrs["model"])


def text_to_record(model: core.Model) -> str:
    """Return a model's text. One with very many groups is kept at hand, since reading it again would take long."""
    text = model.to_toml()
    if len(model.groups) > _MOST_READ_AGAIN and isinstance(model, Model):
        _AT_HAND.clear()
        _AT_HAND[text] = model
    return text


def model_in(text: str) -> Model:
    """Return the model that a result records as this text."""
    return _AT_HAND.get(text) or _model_read(text)


@lru_cache(maxsize=16)
def _model_read(text: str) -> Model:
    return Model(**tomllib.loads(text))


def title_of(result: Dataset) -> str:
    return result.attrs.get("title") or model_of(result).name


def options_of(result: Dataset) -> dict[str, Any]:
    return json.loads(result.attrs["options"])


def end_of(result: Dataset) -> float:
    """Return the time at which the runs ended, which a result that was cut down may no longer hold."""
    options = options_of(result)
    return float(options["times"][-1] if "times" in options else options["end"])


def model_with_start(attrs: Mapping[str, Any]) -> Model:
    """Return a result's model. Version 0.3 kept the date of time 0 only in a note, unless the unit was years."""
    model = model_in(attrs["model"])
    unit = model.units.get("t", "")
    found = re.search(r"(?m)^The model starts on ([\d :-]+)\.", str(attrs.get("notes", "")))
    if not found or start_in(unit) or unit_in(unit) in ("", "year"):
        return model
    return Model(extends=model, units={"t": f"{unit_in(unit)}s since {found[1]}"})


def calendar_of_data(attrs: Mapping[str, Any]) -> Calendar:
    """Return that of a result which was found from a table, and so has the table's times."""
    model = model_with_start(attrs)
    unit = model.units.get("t", "")
    times = np.array(json.loads(attrs["data"])["time"], float)
    origin = json.loads(attrs["options"]).get("origin", 0.0)
    calendar = table_calendar("time", TimeScale(), times, times.min(), unit, origin).calendar
    if not calendar.is_dated and (dates := first_dates(model.schedules, model.events)):  # As version 0.3 saved it.
        return Calendar.starting(unit, min(dates))._replace(origin=calendar.origin)
    return calendar


def drawn_names(result: Dataset) -> list[str]:
    """Return those of the values that each run has its own of."""
    return [name for name in json.loads(result.attrs.get("draws", "{}")) if not drifting_key(name)]


def is_result(thing: object) -> bool:
    return {"model", "options"} <= getattr(thing, "attrs", {}).keys()


def recorded_arguments(result: Dataset) -> dict[str, Any]:
    """Return the model, method, seed, network and other options, as a function takes them."""
    attrs = result.attrs
    arguments = dict(options_of(result))
    arguments["model"] = model_of(result)
    if "method" in attrs:
        arguments["method"] = attrs["method"]
    if "data" in attrs:
        arguments["data"] = dict(json.loads(attrs["data"]))
    if "draws" in attrs:
        arguments["draws"] = json.loads(attrs["draws"])
    if "seed" in attrs:
        arguments["seed"] = int(attrs["seed"])
    if "network" in attrs or "network" in arguments:
        beside: dict[str, Any] = {name: arguments.pop(name) for name in ("mean_degree", "weight") if name in arguments}
        arguments["network"] = recorded_network(attrs, arguments.get("network", "custom"), beside)
    return arguments


def recorded_network(attrs: Mapping[str, Any], given: Any, beside: Mapping[str, Any]) -> Recipe:
    """`given` and `beside` are the options that named the network. Older results have no recipe but those."""
    from peerflow.networks.recipes import recorded_recipe  # Its generators need numba, and saving does not.

    if "network_recipe" in attrs:
        keys = json.loads(attrs["network_recipe"])
    elif isinstance(given, Mapping):
        keys = {**given, **beside}
    else:
        keys = {"source": given, **beside}
    return recorded_recipe(keys, from_record(attrs) if "network" in attrs else None)
