"""An experiment's file, checked: the model, and the levels of each factor."""

import os
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import numpy as np

from peerflow.analysis.experiments.actions import Action, StartingUsers, actions_of, starting_users_of
from peerflow.formats.files import path_of
from peerflow.formats.models.model_file import Model, extended
from peerflow.formats.models.stratification import split_in
from peerflow.formats.models.toml import read_toml
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, Origins
from peerflow.model.model import by_group, keys_of
from peerflow.model.strata.axes import MATRICES
from peerflow.model.strata.groups import PLAIN_AXIS
from peerflow.model.structure.users import using_slots
from peerflow.model.time.calendar import Calendar
from peerflow.model.time.model_times import notes_on_bare
from peerflow.networks.recipes import Recipe, recipe_of
from peerflow.networks.tie_calendar import dates_of_ties
from peerflow.results.posterior_setting import opened_draws, setting_of
from peerflow.simulation.arguments.options import (
    DrawOptions,
    EnsembleOptions,
    ExposureOptions,
    StartOptions,
    TimeOptions,
    given,
)
from peerflow.simulation.arguments.output_times import output_times
from peerflow.simulation.arguments.timing import Context, date_or_itself, in_model_time, model_times


class PlanOptions(TimeOptions, StartOptions, EnsembleOptions, ExposureOptions, DrawOptions, total=False):
    """The options of runs that a plan may hold."""


NONE = "none"
"""The intervention that is the baseline."""
Outcome = Literal["mean_prevalence", "prevalence", "recruited", "extinct"]
OUTCOMES = get_args(Outcome)
_OPTIONS = tuple(PlanOptions.__annotations__)
_KEYS = ("name", "model", "groups", "outcome", *_OPTIONS, "networks", "influence", "starts", "interventions")
_RUNS = 1_000

Level = TypeVar("Level")


class Design(NamedTuple):
    keys: dict[str, Any]
    """As they were given, but with model times for dates."""
    options: dict[str, Any]
    """Those of `simulate`."""
    outcome: str
    networks: dict[str, Recipe]
    models: dict[str, Model]
    """One for each influence matrix."""
    starts: dict[str, StartingUsers]
    interventions: dict[str, list[Action]]
    calendar: Calendar
    notes: list[str]


def design_of(plan: Any, changes: Mapping[str, Any]) -> Design:
    """`plan` is a file or its keys, and `changes` replace some of them."""
    origins = Origins()
    folder = Path()
    if isinstance(plan, str | os.PathLike):
        path = path_of(plan)
        plan, file = read_toml(path)
        origins = Origins(file, {("", key): None for key in changes})
        folder = path.parent
    keys = values.with_seed_drawn(_with_changes(values.table(plan), changes))
    _check_keys(keys, origins)

    with origins.blame("", "model"):
        model = extended(keys["model"], {}, folder)
        using_slots(model)
    with origins.blame("", "groups"):
        groups = _groups(model, keys.get("groups", {}))
        base = _with_matrix(model, groups, {}, folder)
    with origins.blame("", "outcome"):
        outcome = values.choice("outcome", keys.get("outcome", OUTCOMES[0]), OUTCOMES)
    with origins.blame("", "initial"):
        values.table(keys.get("initial", {}))
    networks = _levels(keys, origins, "networks", lambda entry: recipe_of(entry, folder), {})
    sizes = [len(recipe.base or ()) for recipe in networks.values()]
    if "population" in keys and all(sizes) and values.positive("population", keys["population"]) not in sizes:
        raise origins.error("", "population", "this is for generated networks, and all of these have their people.")
    with origins.blame("", "parameters"):  # A result records a table by its numbers.
        keys |= given(parameters=base._read_tables(values.table(keys.get("parameters", {})), folder) or None)
    options = {name: keys[name] for name in _OPTIONS if name in keys}
    if "draws" not in changes and isinstance(options.get("draws"), str):
        options["draws"] = folder / options["draws"]
    options["runs"] = values.whole("runs", options.get("runs", _RUNS), least=2)
    if "draws" in options:
        options["draws"] = opened_draws(options["draws"])
    calendar, options, notes = _on_one_calendar(base, options, networks, keys.get("interventions", {}))
    keys |= {name: options[name] for name in ("end", "times") if name in options}
    times = output_times(options.get("end"), options.get("points"), options.get("times"))
    timed = _levels(keys, origins, "interventions", lambda entry: _with_model_times(entry, calendar, times, notes), {})
    keys |= given(interventions=timed or None)
    interventions = _levels(keys, origins, "interventions", lambda entry: actions_of(base, entry, times[-1]), {})
    if NONE in interventions:
        raise origins.error("interventions", NONE, "this is the name of the baseline, which is always run.")

    def with_influence(entry: Any) -> Model:
        """`rerun` gives each level as a whole model."""
        return entry if isinstance(entry, Model) else _with_matrix(model, groups, _matrix(base, entry), folder)

    models = _levels(keys, origins, "influence", with_influence, {"model": {}})
    starts = _levels(keys, origins, "starts", lambda entry: starting_users_of(base, entry), {"model": {}})
    return Design(keys, options, outcome, networks, models, starts, {NONE: [], **interventions}, calendar, notes)


def _on_one_calendar(
    model: Model, options: Mapping[str, Any], networks: Mapping[str, Recipe], interventions: Any
) -> tuple[Calendar, dict[str, Any], list[str]]:
    """Return the calendar of all the arms, the options with `end` and `times` on it, and notes."""
    unit = model.units.get("t", "")
    posterior = setting_of(options.get("draws"))
    dates = [date for recipe in networks.values() for date in dates_of_ties(recipe, unit)]
    for entry in interventions.values() if isinstance(interventions, Mapping) else ():
        times = (time for part in _parts_of(entry) for time in _times_of(part))
        dates += [date for time in times if isinstance(date := date_or_itself("at", time), datetime)]
    timed = in_model_time(model, options, context=Context(posterior and posterior.calendar(unit), dates=dates))
    own = {name: timed.options[name] for name in ("end", "times") if name in options}
    return timed.calendar, {name: value for name, value in options.items() if name != "origin"} | own, timed.notes


def _parts_of(intervention: Any) -> list[Any]:
    return list(intervention) if values.is_list(intervention) else [intervention]


def _times_of(part: Any) -> list[Any]:
    if not isinstance(part, Mapping) or "at" not in part:
        return []
    return list(part["at"]) if values.is_list(part["at"]) else [part["at"]]


def _with_model_times(intervention: Any, calendar: Calendar, read_at: Floats, notes: list[str]) -> Any:
    """Return an intervention whose `at` holds model times. Add to the `notes` where a number is read as a year."""
    parts = []
    for part in _parts_of(intervention):
        given_times = [date_or_itself("at", time) for time in _times_of(part)]
        if given_times and all(isinstance(time, float | datetime) for time in given_times):
            numbers = model_times(calendar, "at", given_times)
            is_bare = np.array([isinstance(time, float) for time in given_times])
            times = numbers.copy()
            times[is_bare] = calendar.of_bare(numbers[is_bare], read_at[-1])
            notes += notes_on_bare(calendar, "an intervention", numbers, times)
            at = calendar.snapped(times, read_at).tolist()
            if at != given_times:
                part = {**part, "at": at if values.is_list(part["at"]) else at[0]}
        parts.append(part)
    return parts if values.is_list(intervention) else parts[0]


def _with_changes(plan: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(plan)
    if changes.keys() & {"points", "times"}:  # Either one replaces the other.
        keys.pop("points", None)
        keys.pop("times", None)
    for key, value in changes.items():
        merged = key in ("parameters", "initial") and isinstance(keys.get(key), Mapping) and isinstance(value, Mapping)
        keys[key] = {**keys[key], **value} if merged else value
    return keys


def _check_keys(keys: Mapping[str, Any], origins: Origins) -> None:
    for key in keys:
        with origins.blame("", key):
            values.choice("key", key, _KEYS)
    for key, example in (("model", 'model = "suar-shares"'), ("networks", '[networks] club = "karate"')):
        if key not in keys:
            raise origins.error("", key, f"an experiment needs this, as in {example}.")


def _levels(
    keys: Mapping[str, Any], origins: Origins, section: str, read: Callable[[Any], Level], default: Mapping[str, Any]
) -> dict[str, Level]:
    """Read each level of one factor."""
    with origins.blame("", section):
        entries = values.table(keys.get(section, default))
        if not entries and section != "interventions":
            raise ModelError("name at least one.")
    levels = {}
    for name, entry in entries.items():
        with origins.blame(section, name):
            levels[name] = read(entry)
    return levels


def _groups(model: Model, entry: Any) -> Mapping[str, Any]:
    keys = values.table(entry)
    if model.groups:
        return _by_axis(model, keys)
    for key in keys:
        values.choice("key", key, ("names", *MATRICES, "scale"))
    return keys


def _matrix(model: Model, entry: Any) -> Mapping[str, Any]:
    """Return a level of `influence` as keys of `[groups]`. An empty table stands for the model's own matrix."""
    keys = values.table(entry) if isinstance(entry, Mapping) else {"influence": entry}
    if keys and not model.groups:
        raise ModelError("the model has no groups. Split it into some with a [groups] table.")
    return _by_axis(model, keys)


def _by_axis(model: Model, keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """Check some matrices. Unless the model has only plain groups, return a table of them for each axis."""
    if list(model.axes) == [PLAIN_AXIS]:
        return _of_one_axis(keys)
    if keys.keys() & {*MATRICES}:
        if len(model.axes) > 1:
            axis = list(model.axes)[-1]
            raise ModelError(f"say which axis the matrix is for, as in {{ {axis} = {{ influence = ... }} }}.")
        keys = dict.fromkeys(model.axes, keys)
    return {values.choice("axis", axis, model.axes): _of_one_axis(values.table(own)) for axis, own in keys.items()}


def _of_one_axis(keys: Mapping[str, Any]) -> Mapping[str, Any]:
    for key in keys:
        values.choice("key", key, MATRICES)
    return keys


def _with_other_keys(model: Model, matrices: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table for each axis that has a new matrix, with its names and movement as they were."""
    own = keys_of(model).get("groups", {})
    return {
        axis: {key: entry for key, entry in own[axis].items() if key not in MATRICES} | dict(matrix)
        for axis, matrix in matrices.items()
        if matrix
    }


def _with_matrix(model: Model, groups: Mapping[str, Any], matrix: Mapping[str, Any], folder: Path) -> Model:
    if model.groups or not groups:
        keys = (matrix or groups) if list(model.axes) == [PLAIN_AXIS] else _with_other_keys(model, {**groups, **matrix})
        return extended(model, {"groups": keys} if keys else {}, folder)
    names = groups.get("names")
    scale = groups.get("scale", True)
    first = split_in(folder, model, names, {key: groups.get(key) for key in MATRICES}, scale)
    if not matrix:
        return first
    sizes = dict(zip(first.groups, by_group(first, first.compartments).sum(axis=0).tolist(), strict=True))
    return split_in(folder, model, sizes, matrix, scale)
