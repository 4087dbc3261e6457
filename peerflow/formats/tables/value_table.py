"""A table with a column for each of some values, and a row for each draw of them."""

import re
from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.tables.numbers import number_in, plain_numbers
from peerflow.formats.tables.table import Table, open_table
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed

if TYPE_CHECKING:
    from xarray import Dataset

DERIVED = "derived"
"""The attribute of a variable whose draws follow from those of the others."""
_NUMBERING = re.compile(r"(?i)|\.?(chain|draw|run|iteration|sample)|\w+__")
"""The headings of columns that number the rows, or in which Stan describes its sampler."""
_NAMES = ("name", "parameter", "variable", ".variable")


def read_value_table(source: Any, known: Collection[str] = ()) -> dict[str, Floats]:
    """Read a table, wide or long, or a Dataset over `chain` and `draw`. Names are spelled as the `known` ones are."""
    if hasattr(source, "data_vars") and [*source.dims] not in (["index"], ["sample"]):
        source = draws_in(source)
    table = open_table(source, "the table", header_in_comment=True).headed().rectangular()
    if table.label_heading in known:
        table = table.with_labels_as(table.label_heading)
    elif table.is_indexed and values.matching(table.header[0], known) not in (*known, *_NAMES):
        table = table._replace(header=["", *table.header[1:]])
    named = {
        column: name for column, name in enumerate(table.header) if name in known or not _NUMBERING.fullmatch(name)
    }
    if table.header == ["value"] and "value" not in known:
        raise ModelError("give a posterior, a prior for each name, or a table with a column for each name.")
    if not (table.rows and named):
        raise ModelError("the table needs a column for each name, and one row or more.")
    roles = {name.lower().replace(".value", "value"): column for column, name in named.items()}
    if len(named) == 2 and "value" in roles and roles.keys() & {*_NAMES}:
        columns = _of_long(table, roles.pop("value"), *roles.values())
    else:
        columns = [(name, _numbers(table, column)) for column, name in named.items()]
    spelled = [(values.matching(name, known), numbers) for name, numbers in columns]
    name, times = Counter(name for name, _ in spelled).most_common(1)[0]
    if times > 1:
        raise ModelError(f'the table has {times} columns "{name}".')
    return dict(spelled)


def _numbers(table: Table, column: int) -> Floats:
    if (numbers := plain_numbers(table.column(column))) is not None:
        return numbers
    name = table.header[column]
    return np.array([number_in(f'{table.place(line)}, "{name}"', cells[column]) for line, cells in table.rows])


def _of_long(table: Table, value: int, name: int) -> list[tuple[str, Floats]]:
    """The other columns, or else the rows' labels, say which rows make one draw. Failing those, their order does."""
    keys = [tuple(cell for column, cell in enumerate(cells) if column not in (value, name)) for _, cells in table.rows]
    keys = _with_labels(keys, table.labels, table.column(name))
    draws: dict[tuple[object, ...], dict[str, float]] = {}
    seen = Counter[tuple[str, ...]]()
    for (_, cells), key, number in zip(table.rows, keys, _numbers(table, value), strict=True):
        draws.setdefault((*key, seen[*key, cells[name]]), {})[cells[name]] = number
        seen[*key, cells[name]] += 1
    names = list(dict.fromkeys(table.column(name)))
    if lacking := [own for own in names if any(own not in draw for draw in draws.values())]:
        raise ModelError(f"some draws in the table have no value of {listed(lacking)}.")
    return [(own, np.array([draw[own] for draw in draws.values()])) for own in names]


def _with_labels(keys: list[tuple[str, ...]], labels: list[str], names: list[str]) -> list[tuple[str, ...]]:
    """Add the rows' labels to keys that do not tell the draws apart, if every name has the same labels."""
    if not labels or len({*zip(keys, names, strict=True)}) == len(keys):
        return keys
    labelled = [(*key, label) for key, label in zip(keys, labels, strict=True)]
    of_name = {name: Counter[tuple[str, ...]]() for name in {*names}}
    for name, key in zip(names, labelled, strict=True):
        of_name[name][key] += 1
    return labelled if all(own == of_name[names[0]] for own in of_name.values()) else keys


def draws_in(result: "Dataset") -> dict[str, Floats]:
    """Return the variables that are over `chain` and `draw`, or over one of those, as columns."""
    sampled = [name for name in ("chain", "draw") if name in result.dims]
    found = [str(name) for name, variable in result.items() if sampled and {*variable.dims} == {*sampled}]
    found = [name for name in found if DERIVED not in result[name].attrs]
    if not found:
        raise ModelError("this result holds no draws. It needs variables over chain and draw, as a posterior has.")
    return {name: result[name].transpose(*sampled).values.ravel() for name in found}
