"""Models from files, from the catalog and from Python, with `extends` and CSV files read in."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from peerflow.formats import sbml
from peerflow.formats.files import path_of, suffix_of
from peerflow.formats.models.axis_tables import with_matrices_read
from peerflow.formats.models.extended_axes import (
    has_axis_tables,
    inherited_values,
    overlaid_axes,
    with_matrices_matched,
    with_rates_kept,
)
from peerflow.formats.models.schedule_file import needs_reading, read_schedule, with_columns_as_frame
from peerflow.formats.models.toml import read_toml
from peerflow.formats.models.value_file import groups_open_in, with_table_read
from peerflow.model import model as core
from peerflow.model import values
from peerflow.model.definition.description import FORMAT, SECTIONS
from peerflow.model.definition.entries import is_schedule
from peerflow.model.definition.labels import assignments_left, with_groups_merged
from peerflow.model.equations import latex_of
from peerflow.model.errors import Entry, ModelError, Origins, SourceFile, listed, suggestion
from peerflow.model.model import table_of
from peerflow.model.stages import staging_of
from peerflow.model.strata.axes import MATRICES, read_groups
from peerflow.model.strata.groups import Groups
from peerflow.model.time import calendar

if TYPE_CHECKING:
    from xarray import Dataset

Keys = dict[str, Any]
ModelLike = core.Model | str | os.PathLike[str]

_CATALOG = Path(__file__).resolve().parents[2] / "catalog"
_LONGEST_CHAIN = 50


class ModelKeys(TypedDict, total=False):
    """The keys of a model file."""

    format: int
    extends: ModelLike
    name: str
    description: str
    source: str
    using: Sequence[str]
    removed: Sequence[str]
    layers: Sequence[str]
    groups: Mapping[str, Any]
    compartments: Mapping[str, Any]
    parameters: Mapping[str, Any]
    definitions: Mapping[str, str]
    initial_assignments: Mapping[str, str]
    transitions: Mapping[str, str]
    events: Mapping[str, Mapping[str, Any]]
    stages: Mapping[str, Any]
    ties: Mapping[str, Mapping[str, Any]]
    labels: Mapping[str, str]
    units: Mapping[str, str]


class Model(core.Model):
    """A model: compartments, and the transitions between them. It cannot be changed once made.

    It takes the keys of a model file, and `extends` may also be a `Model`:

        Model(
            using=["U"],
            compartments={"S": 0.9, "U": 0.1},
            parameters={"beta": 2.0},
            transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U"},
        )
    """

    __module__ = "peerflow"

    def __init__(self, **keys: Unpack[ModelKeys]) -> None:
        super().__init__(*_complete(dict(keys), None, Path(), ()))
        staging_of(self)

    def to_latex(self) -> str:
        """Return the ODEs and the definitions as an `align*` environment, with any stages spelled out."""
        spelled_out = staging_of(self).model
        return latex_of(spelled_out, table_of(spelled_out))

    def _repr_latex_(self) -> str:
        """A notebook shows this. Every renderer knows `aligned`, and not all know `align*`."""
        lines = self.to_latex().splitlines()[1:-1]
        return "\n".join(["$$\\begin{aligned}", *lines, "\\end{aligned}$$"])

    def _read_tables(self, parameters: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
        return _with_tables_read(parameters, folder, self.groups, self.units.get("t", ""), Origins())


def models() -> list[str]:
    """Return the names of the published models that `load` knows."""
    return sorted(path.stem for path in _CATALOG.glob("*.toml"))


def load(model: "ModelLike | Dataset") -> Model:
    """Return a model, to look at or to extend. Every function that takes a model also takes a name or a path.

    Args:
        model: A name in the catalog, the path of a TOML or SBML file, or a result of `fit`, whose values it then has.
    """
    if isinstance(model, Model):
        return model
    if isinstance(model, core.Model):
        return Model._from_keys(core.keys_of(model), model._origins)
    if fitted := getattr(model, "attrs", {}).get("fitted_model"):
        return Model(**tomllib.loads(fitted))
    loaded = Model._from_keys(*_read(_find(model, Path()), ()))
    staging_of(loaded)  # Spelling out the stages checks them.
    return loaded


def _find(name: object, folder: Path) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise ModelError(f"expected a model, a catalog name or a path, not {name!r}.")
    if name in models():
        return _CATALOG / f"{name}.toml"
    path = path_of(name, folder)
    if not os.path.isfile(path):
        hint = suggestion(name, [*models(), *(str(file) for file in folder.glob("*.toml"))])
        raise ModelError(f'"{name}" is neither a file nor in the catalog.{hint} The catalog has {listed(models())}.')
    return path


def extended(model: ModelLike, keys: Keys, folder: Path) -> Model:
    """Return a model with some keys laid over it. Paths among them start from `folder`."""
    return Model(**core.keys_of(Model._from_keys(*_complete({"extends": model} | keys, None, folder, ()))))


def _read(path: Path, children: tuple[Path, ...]) -> tuple[Keys, Origins]:
    if suffix_of(path) in sbml.EXTENSIONS:
        from peerflow.formats.sbml.reading import read_sbml

        keys = read_sbml(path)
        file = SourceFile(str(path), "")
    else:
        keys, file = read_toml(path, path.name if path.parent == _CATALOG else "")
    return _complete({"name": path.stem} | keys, file, path.parent, (*children, path.resolve()))


def _complete(keys: Keys, file: SourceFile | None, folder: Path, chain: tuple[Path, ...]) -> tuple[Keys, Origins]:
    """Return keys that refer to no other file. `chain` holds the files that are being read."""
    origins = Origins(file)
    keys = dict(keys)
    with origins.blame("", "format"):  # Each file of a chain has its own.
        values.check_format(keys.pop("format", 1), FORMAT)
    for section in ("compartments", "parameters"):
        if hasattr(keys.get(section), "iloc"):
            keys[section] = values.table(keys[section])
    own = keys
    if (parent := keys.pop("extends", None)) is not None:
        if isinstance(parent, core.Model):
            inherited = core.keys_of(parent), parent._origins
        else:
            with origins.blame("", "extends"):
                path = _find(parent, folder)
                if path.resolve() in chain:
                    circle = " extends ".join(file.name for file in (*chain, path))
                    raise ModelError(f"these files extend each other in a circle: {circle}.")
                if len(chain) >= _LONGEST_CHAIN:
                    raise ModelError(f"a chain of files that extend each other can be {_LONGEST_CHAIN} long at most.")
            inherited = _read(path, chain)
        keys, origins = _extend(_with_dates_kept(inherited[0], keys), inherited[1], keys, origins, folder)

    if isinstance(groups := keys.get("groups"), Mapping) and groups:
        keys["groups"] = with_matrices_read(groups, folder, origins)
    return _with_plain_values(keys, own, folder, origins), origins


def _with_dates_kept(parent: Keys, child: Keys) -> Keys:
    """A dated schedule is counted in the parent's unit of time. For a child with another, it gets its dates back."""
    old, new = (own["units"].get("t") if isinstance(own.get("units"), Mapping) else None for own in (parent, child))
    parameters = parent.get("parameters")
    if not (isinstance(new, str) and isinstance(parameters, Mapping)):
        return parent
    unit = calendar.unit_in(str(old or "year"))
    if calendar.unit_in(new) in ("", unit) or not unit:
        return parent
    dated = {}
    for name, entry in parameters.items():
        if isinstance(entry, Mapping) and {"times", "origin"} <= entry.keys():
            scale = calendar.TimeScale(unit, calendar.moment_in(str(entry["origin"])))
            times = calendar.moments_on(scale, [*map(values.number, entry["times"])])
            dated[name] = {key: value for key, value in entry.items() if key != "origin"} | {"times": times}
    return parent | {"parameters": {**parameters, **dated}}


def _with_plain_values(keys: Keys, own: Keys, folder: Path, origins: Origins) -> Keys:
    """Read the parameters' tables, and fold in keys such as "k[teen]". The child's `own` values are not assigned."""
    groups = keys.get("groups")
    units = keys.get("units")
    names = read_groups(groups if isinstance(groups, Mapping) else {}, origins)
    unit = str(units.get("t", "")) if isinstance(units, Mapping) else ""
    for section in ("parameters", "compartments"):
        if isinstance(given := keys.get(section), Mapping) and all(isinstance(key, str) for key in given):
            if section == "parameters":
                entries = _with_tables_read(given, folder, names, unit, origins)
                keys = keys | _declared_start(given, entries, keys)
            else:
                entries = _with_starts_read(given, folder, names, origins)
            with origins.blame("", section):
                keys = keys | {section: with_groups_merged(entries, entries, names)}
    if isinstance(assignments := keys.get("initial_assignments"), Mapping):
        own_keys = [*own.get("initial_assignments", ())]
        later = [*own.get("parameters", ()), *own.get("compartments", ()), *own_keys]
        later += [name for name, value in keys.get("parameters", {}).items() if is_schedule(value, names)]
        inherited = {key: text for key, text in assignments.items() if key not in own_keys}
        keys["initial_assignments"] = assignments_left(inherited, later, names)
        keys["initial_assignments"] |= {key: text for key, text in assignments.items() if key in own_keys}
    return keys


def _with_tables_read(parameters: Mapping[str, Any], folder: Path, groups: Groups, unit: str, origins: Origins) -> Keys:
    read = dict(parameters)
    for name, given in parameters.items():
        with origins.blame("parameters", name):
            read[name] = with_table_read(name, given, groups, folder, may_change=True)
        entry = with_columns_as_frame(read[name])
        if is_schedule(entry, groups) and needs_reading(entry):
            with origins.blame("parameters", name):
                read[name] = read_schedule(name, entry, folder, groups_open_in(name, groups), unit)
    return read


def _with_starts_read(starts: Mapping[str, Any], folder: Path, groups: Groups, origins: Origins) -> Keys:
    read = {}
    for name, given in starts.items():
        with origins.blame("compartments", name):
            read[name] = with_table_read(name, given, groups, folder, may_change=False)
    return read


def _declared_start(given: Mapping[str, Any], read: Keys, keys: Keys) -> Keys:
    """A file's `origin` says on which date the model starts, so all its other dated inputs count from that."""
    units = keys.get("units", {})
    for name, entry in given.items():
        if isinstance(entry, Mapping) and {"file", "origin"} <= entry.keys() and "origin" in read[name]:
            unit = calendar.unit_in(units.get("t", "years"))
            if unit and not calendar.start_in(units.get("t", "")):
                units = {**units, "t": f"{unit}s since {read[name]['origin']}"}
            del read[name]["origin"]
    return {"units": units} if units else {}


def _extend(parent: Keys, parent_origins: Origins, child: Keys, origins: Origins, folder: Path) -> tuple[Keys, Origins]:
    """Lay a child's entries over its parent's."""
    inherited: dict[Entry, SourceFile | None] = {}

    def overlay(section: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Keys:
        inherited.update({(section, name): parent_origins.of(section, name) for name in old if name not in new})
        for name, value in new.items():
            if value is False and name not in old:
                message = f"the model that this extends has no such entry to drop.{suggestion(name, old)}"
                raise origins.error(section, name, message)
        return {name: value for name, value in {**old, **new}.items() if value is not False}

    keys = overlay("", parent, child)
    for section in SECTIONS:
        if section not in keys:
            continue
        with parent_origins.blame("", section):
            old = dict(values.table(parent.get(section, {})))
        with origins.blame("", section):
            new = values.table(child.get(section, {}))
        if section == "groups" and has_axis_tables(old, new):
            inherited |= {(section, name): parent_origins.of(section, name) for name in old if name not in new}
            axes = overlaid_axes(old, new, origins)
            axes = with_matrices_read(axes, folder, Origins(origins.main, inherited))
            keys[section] = with_matrices_matched(old, axes, origins)
            parent = inherited_values(parent, child, keys[section], origins)
            continue
        if section == "groups":
            new = with_rates_kept(old, new)
        if section == "groups" and any(new.get(key, False) is not False for key in MATRICES):
            old = {key: value for key, value in old.items() if key not in MATRICES or key in new}
        if section in ("labels", "units"):  # These come last in SECTIONS, when the dropped names are known.
            kept = {"t", *new}.union(
                *(keys.get(section, ()) for section in SECTIONS if section not in ("labels", "units"))
            )
            old = {name: value for name, value in old.items() if name in kept}
        keys[section] = overlay(section, old, new)
        if section == "groups" and "names" in old and "names" in new and keys[section]:
            axes = with_matrices_read(keys[section], folder, Origins(origins.main, inherited))
            keys[section] = with_matrices_matched(old, axes, origins)
            parent = inherited_values(parent, child, keys[section], origins)
    return keys, Origins(origins.main, inherited)
