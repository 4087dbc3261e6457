"""Named variants of a model, as `scenarios` and `forecast` take them."""

import os
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.models.model_file import Model, extended
from peerflow.formats.models.toml import read_toml
from peerflow.formats.models.value_file import plain_starts
from peerflow.model import values
from peerflow.model.definition.description import first_dates
from peerflow.model.definition.labels import keys_covering, names_among, not_overridden, spelled_as_groups, value_for
from peerflow.model.errors import ModelError, about, listed, unknown
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import table_of
from peerflow.model.parameters.random_walks import with_walks_of, without_walks
from peerflow.model.time.calendar import start_in
from peerflow.model.values import PerGroup
from peerflow.results.draws import Draws
from peerflow.results.recorded import model_in

BASELINE = "baseline"


class Variant(NamedTuple):
    model: Model
    initial: Mapping[str, Any]
    named: Collection[str]
    """The keys, such as "q" or "U[teen]", to which it gives values in `parameters` and `compartments`."""
    notes: list[str]

    def own_keys(self, base: Model) -> list[str]:
        """Return those of the baseline's values that it overrides: by name, by another value, or by lacking them.

        A value that only follows the others, by the baseline's initial assignment, is not its own.
        """
        model = self.model
        assignments = model.initial_assignments
        keys = [*self.named, *self.initial]
        keys += [key for key, text in assignments.items() if _is_new_assignment(base, key, text)]
        for old, new in ((base.parameters, model.parameters), (base.compartments, model.compartments)):
            for name, value in old.items():
                if name not in new or (model.groups != base.groups and new[name] != value):
                    keys.append(name)
                elif new[name] != value:
                    differing = _differing(name, value, new[name], model.groups)
                    keys += [left for key in differing for left in not_overridden(key, assignments, model.groups)]
        return list(dict.fromkeys(spelled_as_groups(key, model.groups) for key in keys))

    def refuse_partial(self, base: Model, draws: Draws | None, personal: Collection[str]) -> None:
        """Refuse a value for one group that would also take other groups' draws, or people's own values, away."""
        model = self.model
        for key in self.named:
            name = split_group(key)[0]
            if not not_overridden(name, self.named, model.groups):
                continue
            if name in personal:
                raise ModelError(
                    f'each person has their own {name}, so "{key}" cannot be set. Multiply it by a factor.'
                )
            others = draws.without(self.named, model.groups) if draws else None
            varies = others and (others.named_in([name]) or name in names_among(base.initial_assignments))
            if varies and name in model.schedules and name not in base.schedules:
                raise ModelError(
                    f'a schedule for "{key}" would fix {name} in the other groups too, where it differs from run to '
                    f'run. Use events that set "{key}".'
                )

    def record(self, model: Model) -> dict[str, Any]:
        """Return what `rerun` needs, given its `model` as it was run."""
        shared = [key for key in self.named if split_group(key)[0] in (*model.parameters, *model.compartments)]
        return {"model": model.to_toml(), "initial": self.initial} | ({"shared": shared} if shared else {})


def _is_new_assignment(base: Model, key: str, text: str) -> bool:
    assignments = base.initial_assignments
    return assignments.get(key, assignments.get(split_group(key)[0])) != text


def _differing(name: str, old: PerGroup, new: PerGroup, groups: tuple[str, ...]) -> list[str]:
    differs = np.broadcast_to(np.not_equal(old, new), max(len(groups), 1))
    return keys_covering(name, differs, groups)


def dates_of(variants: Mapping[str, Variant]) -> list[datetime]:
    """Return the date at which each dated schedule and event begins, and any that a variant's unit of time names."""
    found = []
    for model in (variant.model for variant in variants.values()):
        start = start_in(model.units.get("t", ""))
        found += [start] if start else first_dates(model.schedules, model.events)
    return found


def variant_from(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a variant, from what `Variant.record` made of it."""
    model = model_in(record["model"])
    keys = {"extends": model, "initial": record["initial"], "parameters": {}, "compartments": {}}
    for key in record.get("shared", ()):
        name = split_group(key)[0]
        section = "parameters" if name in model.parameters else "compartments"
        keys[section][key] = value_for(key, getattr(model, section)[name], model.groups)
    return keys


def read_variants(base: Model, plain: Model, variants: Any, parameters: Mapping[str, Any]) -> dict[str, Variant]:
    """`base` is the `plain` model with the `parameters` of the call."""
    folder = Path()
    found = {}
    if isinstance(variants, str | os.PathLike):
        path = path_of(variants)
        variants = read_toml(path)[0]
        folder = path.parent
    if not isinstance(variants, Mapping) or not variants or BASELINE in variants:
        raise ModelError(
            f'name some variants other than "{BASELINE}", as in {{"half": {{"parameters": {{"beta": 1}}}}}}.'
        )
    steady = without_walks(base)
    for name, variant in variants.items():
        with about(f'scenario "{name}"'):
            keys = dict(variant) if isinstance(variant, Mapping) else {}
            initial = values.table(keys.pop("initial", {}))
            if misplaced := names_among(keys) & {*base.parameters, *base.schedules}:
                raise ModelError(f'"{min(misplaced)}" is a parameter, so it goes under "parameters".')
            if isinstance(variant, Mapping):
                model = extended(steady, keys, folder)
                initial = plain_starts(initial, model.groups, folder)
                notes = []
            else:
                own = extended(variant, {}, folder)
                model = extended(own, {"parameters": parameters}, folder)
                notes = _notes_on_whole_model(own, model, plain)
            _refuse_idle_parameters(steady, without_walks(model))
            model = with_walks_of(base, model)
            if bool(model.using) != bool(base.using):
                raise ModelError(
                    f"its users are [{listed(model.using)}], and the baseline's are [{listed(base.using)}]."
                )
            named = [key for section in ("parameters", "compartments") for key in values.table(keys.get(section, {}))]
        found[str(name)] = Variant(model, initial, named, notes)
    return found


def _notes_on_whole_model(own: Model, as_run: Model, plain: Model) -> list[str]:
    """Return a note if `parameters` overrides a value in which a whole model differs from the baseline's."""
    names = [
        name
        for name, value in own.parameters.items()
        if value not in (as_run.parameters.get(name), plain.parameters.get(name))
    ]
    if not (names := [name for name in names if name not in names_among(own.initial_assignments)]):
        return []
    return [
        f'it is a whole model, so parameters overrides its {listed(names)}. To keep that, give it under "parameters".'
    ]


def _refuse_idle_parameters(base: Model, variant: Model) -> None:
    """A misspelt parameter would be a new one that nothing reads, and the variant would be the baseline."""
    table = table_of(variant)
    known = [*base.parameters, *base.schedules]
    programs = table.flows, table.definitions, table.initial_assignments, table.events.triggers, table.events.effects
    for names, kind in ((variant.parameters, "parameter"), (variant.schedules, "lookup")):
        for index, name in enumerate(names):
            if name not in known and not any(index in program.reads(kind) for program in programs):
                raise ModelError(unknown("parameter", name, known))
