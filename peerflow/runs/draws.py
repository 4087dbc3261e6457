"""`draws=`: each run's own values, from a posterior, a table or priors."""

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.result_files import read_netcdf
from peerflow.formats.value_table import read_value_table
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.entries import attribute_of
from peerflow.model.errors import ModelError, about, listed
from peerflow.model.free_values import checked_starts, free_values_named, models_at
from peerflow.model.model import Model
from peerflow.model.setup import Setup, set_up

if TYPE_CHECKING:
    import xarray

_STAGE = 2**31
"""Keeps these random numbers apart from the runs'."""
_DOUBT = (
    "Each run has its own {names}, from {source}. So the spread of runs holds both chance and doubt about those "
    "values, and a mean or a chance is an average over both. Its interval is only the error of that average, which "
    "more runs would narrow."
)


class Draws(NamedTuple):
    columns: dict[str, Floats]
    """For each name, its value in each run."""
    record: str
    """In JSON, what gives the same again."""
    notes: list[str]
    keeps_start: bool = False
    """Whether a run begins as its setup says, whatever an initial assignment would make of its values."""

    def without(self, names: Collection[str]) -> "Draws":
        """Leave out some parameters or compartments, in all their groups."""
        kept = {name: column for name, column in self.columns.items() if name.partition("[")[0] not in names}
        return self._replace(columns=kept)

    def named_in(self, names: Collection[str]) -> list[str]:
        """Return those of some parameters or compartments that are drawn, in any group."""
        return [name for name in names if name in {drawn.partition("[")[0] for drawn in self.columns}]

    def models(self, setup: Setup, runs: range, whole_people: bool) -> tuple[Floats, Floats]:
        """Return the parameters and the start of each of some runs."""
        named = free_values_named(setup, "draws", self.columns, starts=True)
        points = [self.columns[name][runs.start : runs.stop] for name, found in named.items() for _ in found]
        free_values = [free_value for found in named.values() for free_value in found]
        sets, starts = models_at(setup, free_values, np.reshape(points, (-1, len(runs))).T, whole_people)
        if self.keeps_start:
            return sets, np.broadcast_to(setup.start, starts.shape)
        with about("draws"):
            return sets, checked_starts(starts, whole_people)

    def in_doubt(self, setup: Setup) -> Setup:
        """Return the setup with NaN for each parameter that is drawn."""
        parameters = setup.parameters.copy()
        names = list(setup.model.parameters)
        parameters[[names.index(name) for name in self.named_in(names)]] = np.nan
        return replace(setup, parameters=parameters)

    def added_to(self, result: "xarray.Dataset") -> "xarray.Dataset":
        """Return the result with each name over `run`. A name that it has already gains "_drawn"."""
        taken = {*result.variables, *result.dims, "run"}
        variables = {f"{name}_drawn" if name in taken else name: ("run", own) for name, own in self.columns.items()}
        notes = [*result.attrs.get("notes", "").splitlines(), *self.notes]
        result = result.assign(variables).assign_attrs(draws=self.record, notes="\n".join(notes))
        return result.assign_coords(run=np.arange(result.sizes["run"])) if variables else result


def read_draws(model: Model, options: Mapping[str, Any], seed: int, runs: int, whole_people: bool) -> Draws:
    """Run k's values depend on the seed and k alone."""
    from peerflow.model.priors import is_prior

    given = options["draws"]
    if isinstance(given, Draws):
        return given
    if isinstance(given, str | os.PathLike) and path_of(given).suffix.lower() == ".nc":
        given = read_netcdf(path_of(given))
    fixed = options.get("parameters", {})
    setup = set_up(model, parameters={name: value for name, value in fixed.items() if not attribute_of(value)})
    if isinstance(given, Mapping) and not hasattr(given, "data_vars") and any(map(is_prior, given.values())):
        draws = _from_priors(setup, given, seed, runs)
    else:
        draws = _from_table(setup, given, seed, runs)
    for name, column in draws.columns.items():
        if whole_people and name.partition("[")[0] in model.compartments:
            draws.columns[name] = np.rint(column)
    for option in ("parameters", "initial"):
        if both := [name for name in values.table(options.get(option, {})) if name in draws.columns]:
            raise ModelError(f'"{both[0]}" is in both draws and {option}. Leave it out of one.')
    return draws._replace(notes=draws.notes + _on_posterior(getattr(given, "attrs", {}), setup, draws))


def rows_for(rows: int, seed: int, runs: int) -> Ints:
    """Return the row of a table that each run takes. All are used, in a random order, before any is used again."""
    rng = np.random.default_rng(key_of(seed, _STAGE))
    return rng.random((-(-runs // rows), rows)).argsort(axis=1).ravel()[:runs]


def _from_priors(setup: Setup, priors: Mapping[str, Any], seed: int, runs: int) -> Draws:
    from peerflow.model.uncertain_values import read_priors

    uncertain = read_priors(setup, "draws", priors)
    scores = np.random.default_rng(key_of(seed, _STAGE)).standard_normal((runs, len(uncertain.priors)))
    columns = dict(zip(uncertain.names, uncertain.values(scores).T, strict=True))
    note = _DOUBT.format(names=listed(columns), source="the priors")
    return Draws(columns, json.dumps(uncertain.record), [note, *uncertain.notes])


def _from_table(setup: Setup, given: Any, seed: int, runs: int) -> Draws:
    with about("draws"):
        table = read_value_table(given)
    free_values_named(setup, "draws", table, starts=True)
    size = len(next(iter(table.values())))
    rows = rows_for(size, seed, runs)
    note = _DOUBT.format(names=listed(table), source=f"{size:,} draws, which are taken to be all there are")
    record = json.dumps({name: column.tolist() for name, column in table.items()})
    return Draws({name: column[rows] for name, column in table.items()}, record, [note])


def _on_posterior(attrs: Mapping[str, Any], setup: Setup, draws: Draws) -> list[str]:
    if attrs.get("analysis") != "posterior":
        return []
    options = json.loads(attrs["options"])
    mend = "use forecast" if "observe" in options else "give the network's people the last answers as their state"
    notes = [f"Runs begin at time 0, and not from what was last observed. To go on from there, {mend}."]
    here = dict(zip(setup.model.parameters, setup.parameters, strict=True))
    fixed = options.get("parameters", {})
    shared = {name: value for name, value in fixed.items() if name in here and not attribute_of(value)}
    if other := [name for name, value in shared.items() if np.any(here[name] != value) and not draws.named_in([name])]:
        notes.append(f"The posterior was found with other values of {listed(other)} than these runs have.")
    if "cautions" in attrs:
        notes.append("The posterior has warnings of its own, in its notes.")
    return notes
