"""`draws=`: each run's own values, from a posterior, a table or priors."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.tables.table import names_a_file
from peerflow.formats.tables.value_table import read_value_table
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import not_overridden, spelled_as_groups, value_for
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.expressions.syntax import split_group, with_group
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue, as_entries, checked_starts, free_values_named, models_at
from peerflow.model.parameters.random_walks import drifting_key, factors_of
from peerflow.model.setup import Setup, rounded_starts, set_up
from peerflow.model.strata.group_values import positions_of
from peerflow.model.strata.groups import OWN, Groups
from peerflow.results.drawn_walks import table_of_posterior
from peerflow.results.notes import repeated_misfits, warnings_in, with_notes
from peerflow.results.posterior_draws import free_name_of
from peerflow.results.posterior_setting import PosteriorSetting, setting_of
from peerflow.results.recorded import is_result

if TYPE_CHECKING:
    import xarray

_STAGE = 2**31
"""Keeps these random numbers apart from the runs'."""
_UNCERTAINTY = (
    "Each run has its own {names}, from {source}. So the spread of runs holds both stochastic variation and parameter "
    "uncertainty, and a mean or a probability is an average over both. Its confidence interval shows only the Monte "
    "Carlo error of that average, which more runs would narrow."
)


class Draws(NamedTuple):
    columns: dict[str, Floats]
    """For each name, its value in each run."""
    record: str
    """In JSON, what gives the same again."""
    notes: list[str]
    keeps_start: bool = False
    """Whether a run begins as its setup says, whatever an initial assignment would make of its values."""
    fixed: frozenset[str] = frozenset()
    """The keys that override the draws."""
    swept: tuple[FreeValue, ...] = ()
    """The values of a sweep's grid, which do too."""
    hyperparameters: Mapping[str, Floats] = {}
    """Columns that are only reported, since the model does not have them."""

    def without(self, keys: Collection[str], groups: tuple[str, ...]) -> "Draws":
        """Let some keys, such as "q" or "q[teen]", override the draws. One that drifted then stays as it is."""
        keys = [*keys, *factors_of(keys, self.columns)]
        fixed = self.fixed | {spelled_as_groups(key, groups) for key in keys}
        kept = {name: column for name, column in self.columns.items() if not_overridden(name, fixed, groups)}
        return self._replace(columns=kept, fixed=fixed)

    def under(self, option: str, keys: Collection[str], groups: tuple[str, ...]) -> "Draws":
        """Let the keys of an option override the draws, with a note. The very same name in both is an error."""
        keys = [spelled_as_groups(key, groups) for key in keys]
        named = {spelled_as_groups(key, groups) for key in json.loads(self.record)}
        if both := [key for key in keys if key in named]:
            raise ModelError(f'"{both[0]}" is in both draws and {option}. Leave it out of one.')
        overriding = self.overridden_by(keys, groups)
        notes = [info(f"In {option}, {listed(overriding)} takes the place of the draws.")] if overriding else []
        return self.without(keys, groups)._replace(notes=self.notes + notes)

    def for_people(self, setup: Setup, have_given_states: bool) -> "Draws":
        """Return the same for people on a network. Their own states take the place of any initial assignment."""
        keeps_start = have_given_states and not self.named_in(setup.model.compartments)
        return self._replace(keeps_start=self.keeps_start or keeps_start)

    def overridden_by(self, keys: Collection[str], groups: tuple[str, ...]) -> list[str]:
        """Return those of some keys that take the place of a drawn value, in some group."""
        keys = [key for key in keys if not drifting_key(key)]
        return [key for key in keys if any(not_overridden(name, [key], groups) != [name] for name in self.columns)]

    def named_in(self, names: Collection[str]) -> list[str]:
        """Return those of some parameters or compartments that are drawn, in any group."""
        return [name for name in names if name in {drawn.partition("[")[0] for drawn in self.columns}]

    def models(
        self, setup: Setup, runs: range, whole_people: bool, sets: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the parameters and the start of each of some runs: in a sweep, at each of its `sets` in turn."""
        setup = replace(setup, given=setup.given | self.fixed)
        named = free_values_named(setup, "draws", self.columns, starts=True)
        columns = [self.columns[name][runs.start : runs.stop] for name, found in named.items() for _ in found]
        free_values = [free_value for found in named.values() for free_value in found]
        cases = 1
        if self.swept and sets is not None:
            cases = len(sets)
            columns = [np.tile(column, cases) for column in columns]
            columns += [np.repeat(sets[:, swept.row, swept.groups][:, 0], len(runs)) for swept in self.swept]
            free_values += self.swept
        sets, starts = models_at(setup, free_values, np.reshape(columns, (-1, cases * len(runs))).T, whole_people)
        if self.keeps_start:
            return sets, np.broadcast_to(setup.start, starts.shape)
        with about("draws"):
            checked_starts(starts, whole_people=False)
            return sets, rounded_starts(setup, starts) if whole_people else starts

    def with_drawn_unknown(self, setup: Setup) -> Setup:
        """Return the setup with NaN for each parameter that is drawn."""
        parameters = setup.parameters.copy()
        names = list(setup.model.parameters)
        parameters[[names.index(name) for name in self.named_in(names)]] = np.nan
        return replace(setup, parameters=parameters)

    def added_to(self, result: "xarray.Dataset", kept: int | None = None) -> "xarray.Dataset":
        """Return the result with each name over `run`. A name that it has already gains "_drawn"."""
        drifting = {*filter(None, map(drifting_key, self.columns))}
        taken = {*result.variables, *result.dims, "run", *drifting}
        variables = {}
        for name, own in {**self.columns, **self.hyperparameters}.items():
            long_name = f"Drawn value of {name}" + " in its first step" * (name in drifting)
            if not drifting_key(name):
                variables[f"{name}_drawn" if name in taken else name] = ("run", own[:kept], {"long_name": long_name})
        result = result.assign(variables).assign_attrs(with_notes(result.attrs, self.notes), draws=self.record)
        return result.assign_coords(run=np.arange(result.sizes["run"])) if variables else result


def read_draws(
    model: Model, options: Mapping[str, Any], seed: int, runs: int, whole_people: bool, people: float | None
) -> Draws:
    """Run k's values depend on the seed and k alone. `people` is the size of the community, if the call sets it."""
    from peerflow.model.parameters.priors import is_prior

    given = options["draws"]
    if isinstance(given, Draws):
        return given
    fixed = options.get("parameters", {})
    shared = {key: value for key, value in fixed.items() if not attribute_of(value)}
    setup = set_up(model, parameters={key: value for key, value in shared.items() if "[" not in key})
    posterior = setting_of(given)
    is_of_names = isinstance(given, Mapping) and not (hasattr(given, "data_vars") or names_a_file(given))
    if is_of_names and any(map(is_prior, given.values())):
        draws = _from_priors(setup, given, seed, runs)
    else:
        with about("draws"):
            if posterior:
                given = table_of_posterior(given, model, np.random.default_rng(key_of(seed, _STAGE, 1)))
            table = read_value_table(_with_axes_spelled_out(given, model), [*model.parameters, *model.compartments])
            if steps := [name for name in table if free_name_of(name) != name]:
                raise ModelError(f'"{steps[0]}" is a step of a random walk. Give the posterior, or its .nc file.')
        table, notes = _for_other_size(model, table, posterior, people)
        if posterior:
            table, on_groups = _without_fixed_groups(model, table, posterior, options)
            notes += on_groups
        draws = _from_table(setup, table, seed, runs, notes)
    for name, column in draws.columns.items():
        if whole_people and name.partition("[")[0] in model.compartments:
            draws.columns[name] = np.rint(column)
    if posterior:
        draws.notes.extend(_on_posterior(posterior, set_up(model, parameters=shared), draws))
    for option in ("parameters", "initial"):
        draws = draws.under(option, values.table(options.get(option, {})), model.groups)
    return draws


def _with_axes_spelled_out(given: Any, model: Model) -> Any:
    """Return draws with a name such as "beta[teen]" for each group of a DataArray that is over some axes."""
    if hasattr(given, "dims") and not hasattr(given, "data_vars") and given.name is not None:
        given = {given.name: given} if model.axes.keys() & {*given.dims} else given
    if not isinstance(given, Mapping) or is_result(given):
        return given
    known = {*model.parameters, *model.compartments}
    arrays = {
        key: array
        for key, array in given.items()
        if split_group(str(key))[0] in known and model.axes.keys() & {*getattr(array, "dims", ())}
    }
    if not arrays:
        return given
    columns: dict[Any, Any] = {}
    for key, array in given.items():
        if hasattr(given, "data_vars") and split_group(str(key))[0] not in known:
            continue
        with about(f'"{key}"'):
            columns |= _columns_of(str(key), array, model.groups) if hasattr(array, "dims") else {key: array}
    return columns


def _columns_of(key: str, array: "xarray.DataArray", groups: Groups) -> dict[str, Floats]:
    """Its other dimensions number the draws."""
    name, group = split_group(key)
    fixed = groups.selection(group)
    axes = [axis for axis in groups.axes if axis in array.dims]
    sampled = sorted(str(dimension) for dimension in array.dims if dimension not in axes)
    if not sampled or (len(sampled) > 1 and sampled != ["chain", "draw"]):
        raise ModelError(
            f"beside the axes, it needs one dimension of draws, or chain and draw. It has {listed(array.dims)}."
        )
    choices: list[Any] = [[label] for label in fixed]
    for axis in axes:
        number = groups.axis_named(axis)
        if fixed[number] != OWN:
            raise ModelError(f'its name fixes the axis "{axis}", which is one of its dimensions too.')
        labels = array[axis].values.tolist() if axis in array.coords else groups.axes[axis]
        if len(labels) != array.sizes[axis] or len({*labels}) < len(labels):
            raise ModelError(f'the dimension "{axis}" needs a label of that axis for each of its entries, once.')
        choices[number] = positions_of(labels, groups.axes[axis], axis).tolist()
    keys = [with_group(name, groups.text_of(selection)) for selection in product(*choices)]
    return dict(zip(keys, array.transpose(*axes, *sampled).values.reshape(len(keys), -1), strict=True))


def rows_for(rows: int, seed: int, runs: int) -> Ints:
    """Return the row of a table that each run takes. All are used, in a random order, before any is used again."""
    rng = np.random.default_rng(key_of(seed, _STAGE))
    return rng.random((-(-runs // rows), rows)).argsort(axis=1).ravel()[:runs]


def _from_priors(setup: Setup, priors: Mapping[str, Any], seed: int, runs: int) -> Draws:
    from peerflow.model.parameters.uncertain_values import read_priors

    uncertain = read_priors(setup, "draws", priors)
    scores = np.random.default_rng(key_of(seed, _STAGE)).standard_normal((runs, len(uncertain.priors)))
    columns = dict(zip(uncertain.names, uncertain.values(scores).T, strict=True))
    note = _UNCERTAINTY.format(names=_shown(columns), source="the priors")
    outside = {
        free_value.name: columns.pop(free_value.name) for free_value in uncertain.free_values if not free_value.in_model
    }
    return Draws(columns, json.dumps(uncertain.record), [note, *uncertain.notes], hyperparameters=outside)


def _shown(names: Collection[str]) -> str:
    return listed(name for name in names if not drifting_key(name))


def _from_table(setup: Setup, table: Mapping[str, Floats], seed: int, runs: int, notes: list[str]) -> Draws:
    free_values_named(setup, "draws", table, starts=True)
    size = len(next(iter(table.values())))
    rows = rows_for(size, seed, runs)
    note = _UNCERTAINTY.format(
        names=_shown(table), source=f"{size:,} draws, which are treated as the whole distribution"
    )
    record = json.dumps({name: column.tolist() for name, column in table.items()})
    return Draws({name: column[rows] for name, column in table.items()}, record, [note, *notes])


def _for_other_size(
    model: Model, table: dict[str, Floats], posterior: PosteriorSetting | None, people: float | None
) -> tuple[dict[str, Floats], list[str]]:
    """A posterior's starting values are in people, and keep their share of a community of another size."""
    if posterior is None or people is None or "people" not in posterior.attrs:
        return table, []
    learned = posterior.options.get("population", posterior.attrs["people"])
    people = values.positive("population", people)
    if people == learned or not learned:
        return table, []
    note = f"The posterior was found for a population of {learned:,g}, and these runs have {people:,g}."
    if starts := [name for name in table if name.partition("[")[0] in model.compartments]:
        note += f" Its starting values of {listed(starts)} are scaled to that."
    return table | {name: table[name] * (people / learned) for name in starts}, [note]


def _without_fixed_groups(
    model: Model, table: dict[str, Floats], posterior: PosteriorSetting, options: Mapping[str, Any]
) -> tuple[dict[str, Floats], list[str]]:
    """A posterior of "q" has a column for each group. So a given "q[teen]" is not the very name that is drawn."""
    keys = [key for option in ("parameters", "initial") for key in values.table(options.get(option, {}))]
    fixed = {spelled_as_groups(key, model.groups) for key in keys} - {*posterior.options.get("priors", ())}
    kept = {name: column for name, column in table.items() if name not in fixed}
    if not kept or len(kept) == len(table):
        return table, []
    return kept, [info(f"The given {listed(name for name in table if name in fixed)} takes the place of the draws.")]


def _on_posterior(posterior: PosteriorSetting, setup: Setup, draws: Draws) -> list[str]:
    options = posterior.options
    mend = "use forecast" if "observe" in options else "give the network's people the last answers as their state"
    notes = [f"Runs begin at time 0, and not from what was last observed. To go on from there, {mend}."]
    groups = setup.model.groups
    here = as_entries(setup, setup.parameters)
    other = []
    for key, value in options.get("parameters", {}).items():
        name = split_group(key)[0]
        if name not in here or attribute_of(value) or draws.named_in([name]):
            continue
        with suppress(ModelError):  # This model may have other groups.
            own = np.array(value_for(key, here[name], groups))
            has_other_length = own.ndim > 0 and np.size(value) not in (1, own.size)
            if has_other_length or np.any(own != np.ravel(value)):
                other.append(key)
    if other:
        notes.append(f"The posterior was found with other values of {listed(other)} than these runs have.")
    misfits = repeated_misfits(posterior.attrs)
    notes += misfits
    if len(warnings_in(posterior.attrs)) > len(misfits):
        notes.append("The posterior has warnings of its own, in its notes.")
    of_network = json.loads(posterior.attrs.get("network", "{}")).get("cautions", ())
    return notes + [f"Of the posterior's network: {caution}" for caution in of_network]
