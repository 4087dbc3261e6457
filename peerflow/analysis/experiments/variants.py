"""Named variants of a model, as `scenarios` and `forecast` take them."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.model_file import Model, extended
from peerflow.formats.toml import read_toml
from peerflow.model import values
from peerflow.model.errors import ModelError, about, listed, unknown
from peerflow.model.labels import names_among

BASELINE = "baseline"


class Variant(NamedTuple):
    model: Model
    initial: Mapping[str, Any]
    changed: Collection[str]
    """The parameters to which it gives values."""

    def changes_from(self, base: Model) -> list[str]:
        """Return the parameters of the baseline to which it gives a value of its own, or which it lacks."""
        named = {name.partition("[")[0] for name in self.changed}
        own = self.model.parameters
        return [name for name, value in base.parameters.items() if name in named or own.get(name) != value]


def read_variants(base: Model, variants: Any, parameters: Mapping[str, Any]) -> dict[str, Variant]:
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
    for name, variant in variants.items():
        with about(f'scenario "{name}"'):
            keys = dict(variant) if isinstance(variant, Mapping) else {}
            initial = values.table(keys.pop("initial", {}))
            if misplaced := names_among(keys) & {*base.parameters, *base.schedules}:
                raise ModelError(f'"{min(misplaced)}" is a parameter, so it goes under "parameters".')
            if isinstance(variant, Mapping):
                model = extended(base, keys, folder)
            else:
                model = extended(variant, {"parameters": parameters}, folder)
            _refuse_idle_parameters(base, model)
            if bool(model.using) != bool(base.using):
                raise ModelError(
                    f"its users are [{listed(model.using)}], and the baseline's are [{listed(base.using)}]."
                )
        found[str(name)] = Variant(model, initial, keys.get("parameters", ()))
    return found


def _refuse_idle_parameters(base: Model, variant: Model) -> None:
    """A misspelt parameter would be a new one that nothing reads, and the variant would be the baseline."""
    table = variant._table
    known = [*base.parameters, *base.schedules]
    programs = table.flows, table.definitions, table.events.triggers, table.events.effects
    for names, kind in ((variant.parameters, "parameter"), (variant.schedules, "lookup")):
        for index, name in enumerate(names):
            if name not in known and not any(index in program.reads(kind) for program in programs):
                raise ModelError(unknown("parameter", name, known))
