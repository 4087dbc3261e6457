"""The `[groups]` of a model: its axes, each with its labels, its mixing and its movement."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.errors import ModelError, Origins, about
from peerflow.model.expressions.syntax import KEYWORDS, NAME
from peerflow.model.strata.group_values import positions_of
from peerflow.model.strata.groups import PLAIN_AXIS, Groups, Labels
from peerflow.model.strata.sparse import SparseMatrix

MATRICES = ("influence", "contact_matrix")
AXIS_KEYS = ("names", *MATRICES, "movement")
LINK_KEYS = ("from", "to", "value")
"""The columns of a matrix as a long table: an entry's row, its column, and itself."""
MOST_GROUPS = 100_000
_MOST_PLAIN = 1_000
"""The most groups that format 4 and earlier can hold."""
_MOST_WRITTEN_IN_FULL = 100
_MOST_LINKS = 20_000_000
_DIMENSIONS = (
    *("time", "run", "compartment", "transition", "flow", "scenario", "statistic", "method", "person", "entry"),
    *("chain", "draw", "population", "parameter", "name", "value", "point", "step", "path", "users", "equilibrium"),
    *("intervention", "observation", "series"),
)


class Axis(NamedTuple):
    name: str
    labels: Labels
    mixing: SparseMatrix | None = None
    """Its influence or contact matrix. None stands for all ones."""
    per_head: bool = False
    """Whether that is a contact matrix."""
    movement: SparseMatrix | None = None
    """The rate at which one person moves from the row's label to the column's."""
    factor: str | Mapping[str, str] = "1"
    """An expression that multiplies those rates, or one for each of some compartments."""

    def factor_of(self, compartment: str) -> str:
        return self.factor if isinstance(self.factor, str) else self.factor.get(compartment, "1")

    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"names": tuple(self.labels)}
        if self.mixing:
            keys[MATRICES[self.per_head]] = self.mixing
        if self.movement:
            factor = self.factor if isinstance(self.factor, str) else dict(self.factor)
            keys["movement"] = self.movement if factor == "1" else {"rates": self.movement, "factor": factor}
        return keys


def is_one_table(keys: Mapping[str, Any]) -> bool:
    """Tell whether a `[groups]` table has the keys of one axis, and not a table for each."""
    return any(key in AXIS_KEYS or not isinstance(entry, Mapping) for key, entry in keys.items())


def by_axis(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[groups]` table with a table for each axis."""
    return {PLAIN_AXIS: keys} if is_one_table(keys) else dict(keys)


def blaming(origins: Origins, keys: Mapping[str, Any], axis: str, key: str) -> AbstractContextManager[Any]:
    """Give any error the place of one key of an axis, in the `[groups]` table `keys`."""
    if is_one_table(keys):
        return origins.blame("groups", key)
    stack = ExitStack()
    stack.enter_context(origins.blame("groups", axis))
    stack.enter_context(about(key))
    return stack


def entry_of(axes: Sequence[Axis], axis: Axis, key: str) -> tuple[str, str]:
    """Return the section and the entry of a model file that hold one of an axis's keys."""
    return "groups", key if len(axes) == 1 and axis.name == PLAIN_AXIS else axis.name


def read_groups(keys: Mapping[str, Any], origins: Origins) -> Groups:
    """Check the names of the axes, and their labels."""
    axes = {}
    for axis, own in by_axis(keys).items():
        for key in own:
            with blaming(origins, keys, axis, key):
                values.choice("key", key, AXIS_KEYS)
        with origins.blame("groups", axis):
            _check_axis_name(axis)
        with blaming(origins, keys, axis, "names"):
            axes[axis] = _labels(own.get("names", ()))
            if (count := math.prod(map(len, axes.values()))) > MOST_GROUPS:
                raise ModelError(f"there are {count:,}, and a model can have {MOST_GROUPS:,} groups at most.")
    groups = Groups(axes)
    if len(axes) > 1:
        with origins.blame("", "groups"):
            values.names(groups)  # Labels with commas could give two groups one name.
    return groups


def read_axes(keys: Mapping[str, Any], groups: Groups, origins: Origins) -> tuple[Axis, ...]:
    axes = []
    for name, own in by_axis(keys).items():
        axis = Axis(name, groups.axes[name])
        for key in own.keys() & MATRICES:
            with blaming(origins, keys, name, MATRICES[1] if own.keys() >= {*MATRICES} else key):
                if axis.mixing:
                    raise ModelError("give influence or contact_matrix, not both.")
                axis = axis._replace(mixing=_matrix(own[key], axis, groups), per_head=key == "contact_matrix")
        if "movement" in own:
            with blaming(origins, keys, name, "movement"):
                axis = _with_movement(axis, own["movement"], groups)
        axes.append(axis)
    return tuple(axes)


def _check_axis_name(name: str) -> None:
    if not re.fullmatch(NAME, name) or name in ("t", "next", *KEYWORDS):
        raise ModelError(f'"{name}" cannot name an axis. Use letters, digits and "_", in a name with no other meaning.')
    if name in _DIMENSIONS or name in ("state", *LINK_KEYS):
        raise ModelError(f'"{name}" cannot name an axis, since tables and results use that name. Choose another.')


def _labels(given: Any) -> Labels:
    """Whole numbers stand for their text."""
    if values.is_list(given):
        given = [str(name) if isinstance(name, Integral) and not isinstance(name, bool) else name for name in given]
    names = values.names(given)
    if not names:
        raise ModelError('list the groups, as in names = ["teen", "adult"].')
    for name in names:
        if name in ("", "next") or name != name.strip() or "[" in name or "]" in name:
            raise ModelError(f'"{name}" cannot name a group. Avoid "next", square brackets, and spaces at either end.')
    return Labels(names)


def has_factor(movement: Any) -> bool:
    """Tell whether an axis's `movement` is a table with the keys `rates` and `factor`, and not the rates alone."""
    return isinstance(movement, Mapping) and bool(movement.keys() & {"rates", "factor"})


def _with_movement(axis: Axis, given: Any, groups: Groups) -> Axis:
    keys = given if has_factor(given) else {"rates": given}
    for key in keys:
        values.choice("key", key, ("rates", "factor"))
    if "rates" not in keys:
        raise ModelError('give its rates too, as in { rates = "moves.csv", factor = "mobility" }.')
    rates = _matrix(keys["rates"], axis, groups, "rate of movement")
    movement = SparseMatrix.of(
        rates.size, rates.rows, rates.columns, np.where(rates.rows == rates.columns, 0, rates.values)
    )
    factor = keys.get("factor", "1")
    if isinstance(factor, Mapping):
        factors = {name: _expression(own) for name, own in values.table(factor).items()}
        return axis._replace(movement=movement, factor=MappingProxyType(factors))
    return axis._replace(movement=movement, factor=_expression(factor))


def _expression(factor: object) -> str:
    return values.text(factor) if isinstance(factor, str) else repr(values.amount(factor))


def _matrix(given: Any, axis: Axis, groups: Groups, noun: str = "entry") -> SparseMatrix:
    matrix = sparse_matrix(given, axis.labels, axis.name)
    is_bad = ~np.isfinite(matrix.values) | (matrix.values < 0)
    is_bad &= (matrix.rows != matrix.columns) | (noun == "entry")  # The diagonal of movement is ignored.
    if is_bad.any():
        index = int(is_bad.argmax())
        row, column = (axis.labels[side[index]] for side in (matrix.rows, matrix.columns))
        place = f'in the row "{row}" and the column "{column}"' if noun == "entry" else f'from "{row}" to "{column}"'
        wanted = "0 or more" if matrix.values[index] < 0 else "a finite number"
        raise ModelError(f"expected {wanted}, not {matrix.values[index]:g}, for the {noun} {place}.")
    if (links := len(matrix.values) * len(groups) // matrix.size) > _MOST_LINKS:
        raise ModelError(f"this makes {links:,} links between groups, and a matrix can make {_MOST_LINKS:,} at most.")
    return matrix


def sparse_matrix(given: Any, labels: Labels, axis: str = PLAIN_AXIS) -> SparseMatrix:
    """Read rows of numbers, one of SciPy's sparse matrices, or a mapping with the columns in `LINK_KEYS`."""
    size = len(labels)
    if hasattr(given, "tocoo") and given.shape == (size, size) and given.dtype.kind in "biuf":
        entries = given.tocoo(copy=True)
        entries.sum_duplicates()
        return SparseMatrix.of(size, entries.row, entries.col, entries.data)
    if isinstance(given, SparseMatrix) and given.size == size:
        return given
    if is_link_table(given):
        return _from_links(given, labels, axis)
    if not (values.is_list(given) and len(given) == size and all(values.is_list(x) and len(x) == size for x in given)):
        raise ModelError(f"expected {size} rows of {size} numbers, one row and one column for each {axis}.")
    return SparseMatrix.from_dense(np.array([_numbers(row) for row in given]))


def _numbers(row: Any) -> Any:
    is_plain_array = type(row) is np.ndarray and row.ndim == 1 and row.dtype.kind in "iuf"
    if is_plain_array or set(map(type, row)) == {float}:
        return np.asarray(row, float)
    return [values.number(entry, finite=False) for entry in row]


def is_link_table(given: Any) -> bool:
    return isinstance(given, Mapping) and given.keys() == {*LINK_KEYS}


def _from_links(table: Mapping[str, Any], labels: Labels, axis: str) -> SparseMatrix:
    if not all(values.is_list(table[key]) and len(table[key]) == len(table["value"]) for key in reversed(LINK_KEYS)):
        raise ModelError("from, to and value must be lists of one length.")
    rows, columns = (positions_of(list(table[key]), labels, axis) for key in LINK_KEYS[:2])
    places, counts = np.unique(rows * len(labels) + columns, return_counts=True)
    if (counts > 1).any():
        row, column = divmod(int(places[counts.argmax()]), len(labels))
        raise ModelError(f'the entry from "{labels[row]}" to "{labels[column]}" is given twice.')
    return SparseMatrix.of(len(labels), rows, columns, _numbers(table["value"]))


def are_plain(axes: Sequence[Axis]) -> bool:
    """Tell whether format 4 and earlier can hold a model's groups."""
    if len(axes) != 1:
        return not axes
    (axis,) = axes
    is_small = len(axis.labels) <= _MOST_PLAIN and (axis.mixing is None or _is_written_in_full(axis.mixing))
    return axis.name == PLAIN_AXIS and axis.movement is None and is_small


def keys_of_axes(axes: Sequence[Axis], as_text: bool = False) -> dict[str, Any]:
    """Return the `[groups]` table. `as_text`, its matrices are lists, which a model file can hold."""
    tables = {axis.name: _written(axis.keys(), axis.labels) if as_text else axis.keys() for axis in axes}
    return tables[PLAIN_AXIS] if list(tables) == [PLAIN_AXIS] else tables


def _written(entry: Any, labels: Labels) -> Any:
    if isinstance(entry, dict):
        return {key: _written(own, labels) for key, own in entry.items()}
    if not isinstance(entry, SparseMatrix):
        return entry
    if _is_written_in_full(entry):
        return entry.dense().tolist()
    names = np.array(labels, object)
    return dict(
        zip(LINK_KEYS, (names[entry.rows].tolist(), names[entry.columns].tolist(), entry.values.tolist()), strict=True)
    )


def _is_written_in_full(matrix: SparseMatrix) -> bool:
    return matrix.size <= _MOST_WRITTEN_IN_FULL or matrix.density > 1 / len(LINK_KEYS)
