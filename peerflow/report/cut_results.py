"""A result that its user has cut down, as `sel` does: its dimensions put back, and what is left of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from peerflow.model.errors import ModelError, listed
from peerflow.results.group_axes import STACKED_AXES, stacked
from peerflow.results.recorded import drawn_names, end_of, model_of

if TYPE_CHECKING:
    from xarray import Dataset

Dimensions = Mapping[str, Sequence[str]]
"""For each variable, all the dimensions that it may have, in order. A key is a name, or a pattern such as "log_*"."""

_OPTIONAL = {"run", "statistic", "group", "scenario", "stratum", "filter"}
_UNLABELLED = {"entry", "tie_entry", "pair", "path", "span", "observation", "start"}
_RESAMPLED = {"run", "chain", "draw"}
"""Those whose labels a bootstrap repeats on purpose."""
_NEVER_EMPTY = (
    "time",
    "run",
    "group",
    "compartment",
    "scenario",
    "intervention",
    "method",
    "model",
    "statistic",
    "name",
    "parameter",
    "person",
)
_MOST_GROUPS_SHOWN = 36
_FEW_GROUPS = 12
_GROUPS_LOST = "groups_lost"
_MEND = "Cut a result with select or sel, without drop=True."


def restored(result: Dataset, dimensions: Dimensions) -> Dataset:
    """Return a result in which each dimension that was cut to one label is a dimension again, of length 1.

    A label that was chosen twice is left once. The axes of the groups become the one dimension `group`.
    """
    import xarray

    result = _without_repeats(result)
    drawn = {_name_of_drawn(result, name) for name in drawn_names(result)} - model_of(result).compartments.keys()
    drawn |= {str(name) for name in result if "[" in str(name) and "draws" in result.attrs}  # One for each group.
    known = {**dimensions, **dict.fromkeys(drawn, ("run",))}
    shapes = {str(name): _shape_of(str(name), known) for name in result.data_vars}
    of_groups, of_recruiters = ([name for name in shapes if flat in shapes[name]] for flat in ("group", "by_group"))
    result = stacked(result, of_groups, of_recruiters)
    chosen = {name for shape in known.values() for name in shape if name in result.coords and name not in result.dims}
    variables: dict[Any, Any] = {}
    attrs = dict(result.attrs)
    for name, variable in result.variables.items():
        shape = (str(name),) if name in chosen or name in result.dims else _shape_of(str(name), known)
        absent = [dimension for dimension in shape if dimension not in result.dims]
        if lost := [dimension for dimension in absent if dimension not in {*chosen, *_OPTIONAL, *_UNLABELLED}]:
            raise ModelError(f'"{name}" has lost its dimension "{lost[0]}". {_MEND}')
        if "group" in absent and "group" not in chosen and model_of(result).groups:
            attrs[_GROUPS_LOST] = True
        added = [dimension for dimension in absent if dimension in chosen or dimension in _UNLABELLED]
        order = [dimension for dimension in shape if dimension in added or dimension in variable.dims]
        order += [str(dimension) for dimension in variable.dims if dimension not in order]
        values = variable.values[(None,) * len(added)]
        variables[name] = xarray.Variable((*added, *variable.dims), values, variable.attrs).transpose(*order)
    coordinates = {name: variables.pop(name) for name in result.coords}
    return xarray.Dataset(variables, coordinates, attrs)


def _without_repeats(result: Dataset) -> Dataset:
    for name, index in result.indexes.items():
        if index.is_unique or name in _RESAMPLED:
            continue
        once = result.isel({name: ~index.duplicated()})
        if once.sel({name: index.values}).equals(result):
            result = once
        elif index.dtype.kind not in "fiu":
            repeated = index[index.duplicated()][0]
            raise ModelError(f'the {name} "{repeated}" comes twice, with other numbers. Rename one, or leave it out.')
    return result


def is_cut_short(result: Dataset) -> bool:
    """Tell whether a result's last time is not that at which its runs ended."""
    refuse_if_empty(result)
    return not math.isclose(float(result["time"][-1]), end_of(result), rel_tol=1e-12)


def _name_of_drawn(result: Dataset, name: str) -> str:
    return f"{name}_drawn" if f"{name}_drawn" in result else name


def _shape_of(name: str, dimensions: Dimensions) -> Sequence[str]:
    if name in dimensions:
        return dimensions[name]
    return next((shape for pattern, shape in dimensions.items() if fnmatchcase(name, pattern)), ())


def of_compartments(result: Dataset, *shape: str) -> Dimensions:
    """Return one shape for the variables that are named after the model's compartments."""
    return dict.fromkeys(model_of(result).compartments, shape)


def of_the_model(result: Dataset, *shape: str) -> Dimensions:
    """Return the same for its definitions and schedules too."""
    model = model_of(result)
    return dict.fromkeys([*model.compartments, *model.definitions, *model.schedules], shape)


def has_one_shape(result: Dataset) -> bool:
    """Tell whether a result is one table as it stands."""
    return len({frozenset(variable.dims) for variable in result.values()}) == 1


def refuse_if_empty(result: Dataset) -> None:
    for name in _NEVER_EMPTY:
        if result.sizes.get(name) == 0:
            raise ModelError(f'nothing is left of "{name}" in this result. Were the limits of a slice in order?')


@contextmanager
def needing_variables(what: str) -> Iterator[None]:
    """Explain the failure of code that reads a variable which the user has left out."""
    try:
        yield
    except KeyError as error:
        lacking = str(error.args[0]).removeprefix("No variable named ").partition(". ")[0].strip("'")
        raise ModelError(
            f'this result lacks "{lacking}", which its {what} needs. Keep all its variables. {_MEND}'
        ) from error


def compartments_in(result: Dataset) -> list[str]:
    """Return the compartments that a result still has, as labels or as variables."""
    if "compartment" in result.dims:
        return [str(name) for name in result["compartment"].values]
    return [name for name in model_of(result).compartments if name in result]


def groups_in(result: Dataset) -> list[str]:
    return [str(name) for name in result["group"].values] if "group" in result.dims else []


def has_many_groups(result: Dataset) -> bool:
    """Tell whether there are too many groups for each to have a row of a table, or a panel."""
    return result.sizes.get("group", 0) > _MOST_GROUPS_SHOWN


def groups_shown(result: Dataset) -> list[str]:
    """Return the groups that get a row or a panel: all of them, or the first few of many."""
    return groups_in(result.isel(group=slice(_FEW_GROUPS)) if has_many_groups(result) else result)


def notes_on_groups_shown(result: Dataset) -> list[str]:
    if not has_many_groups(result):
        return []
    return [f"Only the first {_FEW_GROUPS} of {result.sizes['group']:,} groups are shown. Choose others with select."]


def has_everyone(result: Dataset) -> bool:
    """Tell whether a result still has all of its groups."""
    if "group" in result.dims:
        return set(groups_in(result)) >= set(model_of(result).groups)
    return not result.attrs.get(_GROUPS_LOST)


def groups_in_words(result: Dataset) -> list[str]:
    """Return a sentence on the groups that are left, if some are not."""
    if has_everyone(result):
        return []
    if "group" not in result.dims:
        return ["The groups were dropped or combined after the run."]
    if STACKED_AXES not in result.attrs:
        return [f"Only those in {listed(groups_in(result))}."]
    left = result.attrs[STACKED_AXES]["group"]
    sentences = []
    for axis, labels in model_of(result).axes.items():
        if axis not in left:
            sentences.append(f'The axis "{axis}" was dropped or combined after the run.')
        elif not set(left[axis]) >= set(labels):
            sentences.append(f"Only those in {listed(left[axis])}.")
    return sentences
