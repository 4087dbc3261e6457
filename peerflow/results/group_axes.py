"""A result's groups in two forms: a dimension for each axis, as users get them, or the one dimension `group`.

Analyses build the second, and reports read it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.errors import ModelError
from peerflow.model.strata.groups import PLAIN_AXIS, Groups
from peerflow.results.recorded import is_result, model_of

if TYPE_CHECKING:
    from xarray import Dataset, Variable

NOBODY = "(nobody)"
"""The last label of `by_group`, for what nobody's influence caused."""
STACKED_AXES = "stacked_axes"
"""In the `attrs` of a stacked result: the labels of each axis that its `group` was made of."""
_BY = "by_"
_NAMING_GROUPS = {"log_": "Label of the event on the axis {}", "log_to_": "Label entered by moving, on the axis {}"}
"""Each of these prefixes and "group" is a variable whose values are the names of groups, or empty."""


def has_named_axes(groups: Groups) -> bool:
    return list(groups.axes) not in ([], [PLAIN_AXIS])


def unstacked(result: Any) -> Any:
    """Return a result with a dimension for each axis in the place of `group`. Anything else is returned as it is."""
    if not is_result(result) or not has_named_axes(groups := model_of(result).groups):
        return result
    for prefix, extra in (("", ()), (_BY, (NOBODY,))):
        flat = prefix + PLAIN_AXIS
        if flat in result.dims and result[flat].values.tolist() == [*groups, *extra]:
            axes = {prefix + axis: [*labels, *extra] for axis, labels in groups.axes.items()}
            result = _with_dimension_split(result, flat, axes, bool(extra))
    for prefix, long_name in _NAMING_GROUPS.items():
        if prefix + PLAIN_AXIS in result and not any(
            "axis" in own.attrs and str(name).removeprefix(prefix) == own.attrs["axis"] for name, own in result.items()
        ):
            result = _with_names_split(result, prefix, long_name, groups)
    return result


def _with_dimension_split(result: Dataset, flat: str, axes: Mapping[str, list[str]], has_nobody: bool) -> Dataset:
    import xarray

    for axis, labels in axes.items():
        is_shared = axis in result.dims and result[axis].values.tolist() == labels
        if axis != flat and axis in {*result.variables, *result.dims} and not is_shared:
            raise _name_taken(axis)
    variables: dict[Any, Variable] = {}
    for name, variable in result.variables.items():
        if name == flat:
            variables |= {axis: xarray.Variable(axis, labels) for axis, labels in axes.items()}
        else:
            variables[name] = _split(variable, flat, axes, has_nobody) if flat in variable.dims else variable
    coordinates = {name: variables.pop(name) for name in list(variables) if name in axes or name in result.coords}
    return xarray.Dataset(variables, coordinates, result.attrs)


def _split(variable: Variable, flat: str, axes: Mapping[str, list[str]], has_nobody: bool) -> Variable:
    """Nobody has the last label of every axis. Beside any other label, that one holds 0, so sums are unchanged."""
    place = variable.dims.index(flat)
    sizes = [len(labels) for labels in axes.values()]
    values = variable.values
    if has_nobody:
        padded = np.zeros((*values.shape[:place], int(np.prod(sizes)), *values.shape[place + 1 :]), values.dtype)
        kept = _without_mixed_labels([[label == NOBODY for label in labels] for labels in axes.values()])
        padded[(slice(None),) * place + (kept,)] = values
        values = padded
    dimensions = (*variable.dims[:place], *axes, *variable.dims[place + 1 :])
    shape = (*values.shape[:place], *sizes, *values.shape[place + 1 :])
    return type(variable)(dimensions, values.reshape(shape), variable.attrs)


def _without_mixed_labels(is_nobody: Sequence[Sequence[bool]]) -> list[int]:
    """Return the combinations of labels in which either none or all are nobody's."""
    return [index for index, flags in enumerate(product(*is_nobody)) if len(set(flags)) == 1]


def _with_names_split(result: Dataset, prefix: str, long_name: str, groups: Groups) -> Dataset:
    import pandas

    flat = result[prefix + PLAIN_AXIS]
    indices = pandas.Index(list(groups), dtype=object).get_indexer(pandas.Index(flat.values, dtype=object))
    columns = {}
    for number, (axis, labels) in enumerate(groups.axes.items()):
        if axis != PLAIN_AXIS and prefix + axis in result.variables:
            raise _name_taken(axis)
        of_each_group = np.array(labels, object)[groups.along(number).labels(len(groups))]
        column = np.append(of_each_group, "")[indices]
        attrs = {"long_name": long_name.format(axis), "axis": axis}
        columns[prefix + axis] = flat.dims, column if len(column) else column.astype(str), attrs
    order = [own for name in result for own in (columns if name == flat.name else [name])]
    result = result.drop_vars([flat.name]).assign(columns)
    return result[order].assign_coords(result.coords)


def _name_taken(axis: str) -> ModelError:
    return ModelError(f'the result needs the name "{axis}" for itself. Give that axis of the groups another.')


def stacked(result: Dataset, of_groups: Collection[str], of_recruiters: Collection[str] = ()) -> Dataset:
    """Return a result in which the variables `of_groups` have the one dimension `group` in the place of their axes.

    Those `of_recruiters` have `by_group` in the same way. The result may have been cut down. An axis that has one label
    left still gives it to the groups' names, and one that was summed or dropped has no part in them.
    """
    groups = model_of(result).groups
    if not has_named_axes(groups) or STACKED_AXES in result.attrs:
        return result
    for prefix, names in (("", of_groups), (_BY, of_recruiters)):
        axes = {axis: prefix + axis for axis in groups.axes if prefix + axis in {*result.dims, *result.coords}}
        if axes and names:
            result = _with_dimensions_joined(result, prefix + PLAIN_AXIS, axes, names)
    return result


def _with_dimensions_joined(result: Dataset, flat: str, axes: Mapping[str, str], names: Collection[str]) -> Dataset:
    """`axes` has the dimension, or the single label, that stands for each axis."""
    import xarray

    own = list(axes.values())
    labels = {axis: _labels_of(result, dimension) for axis, dimension in axes.items()}
    joined = list(Groups(labels))
    kept: Any = slice(None)
    if flat != PLAIN_AXIS:
        is_nobody = [[label == NOBODY for label in labels[axis]] for axis in axes]
        kept = _without_mixed_labels(is_nobody)
        joined = [NOBODY if NOBODY in joined[index] else joined[index] for index in kept]
    variables = {}
    for name, variable in result.variables.items():
        if name in names:
            variables[name] = _joined(str(name), variable, flat, own, result).isel({flat: kept})
        elif name not in own:
            variables[name] = variable
    left = [name for name in result.data_vars if name not in names]
    for dimension in own:
        if dimension != flat and any(dimension in variables[name].dims for name in left):
            variables[dimension] = result[dimension].variable
    variables[flat] = xarray.Variable(flat, np.array(joined, str))
    coordinates = {name: variables.pop(name) for name in list(variables) if name not in result.data_vars}
    attrs = result.attrs | {STACKED_AXES: result.attrs.get(STACKED_AXES, {}) | {flat: labels}}
    return xarray.Dataset(variables, coordinates, attrs)


def _labels_of(result: Dataset, dimension: str) -> list[str]:
    if dimension not in result.coords or result[dimension].dims not in ((), (dimension,)):
        raise ModelError(f'"{dimension}" is no longer a dimension with labels. Cut a result with select or sel.')
    return [str(label) for label in np.atleast_1d(result[dimension].values)]


def _joined(name: str, variable: Variable, flat: str, own: Sequence[str], result: Dataset) -> Variable:
    present = [dimension for dimension in own if dimension in result.dims]
    if lost := [dimension for dimension in present if dimension not in variable.dims]:
        raise ModelError(
            f'"{name}" has lost its dimension "{lost[0]}", which other variables have. Cut them all alike.'
        )
    others = [dimension for dimension in variable.dims if dimension not in present]
    place = min(map(variable.dims.index, present), default=len(others))
    values = variable.transpose(*others[:place], *present, *others[place:]).values
    size = int(np.prod(values.shape[place : place + len(present)]))
    shape = (*values.shape[:place], size, *values.shape[place + len(present) :])
    return type(variable)((*others[:place], flat, *others[place:]), values.reshape(shape), variable.attrs)


def with_axis_columns(frame: Any, result: Dataset) -> Any:
    """Return a table of a stacked result with a column, or a level of its index, for each axis in place of `group`.

    A label that is no group's, such as "(all)", is put in every one.
    """
    import pandas

    for flat, axes in result.attrs.get(STACKED_AXES, {}).items():
        levels = list(frame.index.names)
        if flat not in (*levels, *frame.columns):
            continue
        parts = dict(zip(Groups(axes), product(*axes.values()), strict=True))
        names = [flat.removesuffix(PLAIN_AXIS) + axis for axis in axes]
        is_level = flat in levels
        frame = frame.reset_index() if is_level else frame.copy()
        place = frame.columns.get_loc(flat)
        codes, distinct = pandas.factorize(frame.pop(flat))
        for number, name in enumerate(names):
            labels = np.array([parts[group][number] if group in parts else group for group in distinct], object)
            frame.insert(place + number, name, labels[codes])
        if is_level:
            frame = frame.set_index([own for level in levels for own in (names if level == flat else [level])])
    return frame
