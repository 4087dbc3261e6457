"""The matrices of a model's axes, from any form in which people hold them. Sparse ones stay sparse."""

import os
import zipfile
from collections.abc import Collection, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import LARGEST_TABLE, path_of, read_bytes
from peerflow.formats.matrices.contacts import contacts_in, influence_in
from peerflow.formats.matrices.link_tuples import has_shape_of_links, with_numbered_links_named
from peerflow.formats.matrices.links import Links, ends_named_in, links_in, links_of_graph
from peerflow.formats.matrices.matrix import grid_in, has_to_as_rows, square_part
from peerflow.formats.tables.table import Table, counts_columns, names_a_file, open_table
from peerflow.model import values
from peerflow.model.definition import age_bands
from peerflow.model.errors import ModelError, Origins
from peerflow.model.strata.axes import LINK_KEYS, MATRICES, blaming, by_axis, has_factor, is_one_table, read_groups
from peerflow.model.strata.groups import PLAIN_AXIS, Labels
from peerflow.model.strata.sparse import SparseMatrix

_FILE_KEYS = ("file", "sheet", "select", "column", "transpose")
_REGROUPING = {"pyramid", "ages", "bands", "balance"}
_OF_A_MAPPING = "the mapping"


def with_matrices_read(groups: Mapping[str, Any], folder: Path, origins: Origins) -> dict[str, Any]:
    """Return a `[groups]` table whose matrices are in the order of the names. Its first matrix gives missing names."""
    axes = {axis: dict(own) for axis, own in by_axis(groups).items()}
    for axis, own in axes.items():
        for key in (key for key in (*MATRICES, "movement") if key in own):
            rates = rates_in(own[key]) if key == "movement" else own[key]
            if not (_is_labelled(rates) or has_shape_of_links(rates)):
                continue
            names = Labels()
            if "names" in own:
                names = read_groups({axis: own} if not is_one_table(groups) else own, origins).axes[axis]
            with blaming(origins, groups, axis, key):
                entry = with_links_named(key, rates, names, axis)
                names, matrix = read_matrix(key, entry, names, axis, folder, axes.keys() - {axis})
            if names:
                own["names"] = tuple(names)
            own[key] = matrix if rates is own[key] else {**own[key], "rates": matrix}
    return axes[PLAIN_AXIS] if is_one_table(groups) else axes


def rates_in(movement: Any) -> Any:
    """Return the matrix of an axis's `movement`. A long table may have a column "rates" too."""
    is_long = isinstance(movement, Mapping) and ends_named_in([*map(str, movement)])
    return movement.get("rates") if has_factor(movement) and not is_long else movement


def with_links_named(key: str, entry: Any, names: Labels, axis: str) -> Any:
    """Return tuples of numbers as a long table, if they are links. Plain groups take those in doubt as a matrix."""
    return with_numbered_links_named(entry, names, prefers_matrix=axis == PLAIN_AXIS and key in MATRICES)


def _is_labelled(matrix: Any) -> bool:
    """Tell whether a matrix is in a file, or may have its own order of groups."""
    if isinstance(matrix, SparseMatrix) or hasattr(matrix, "tocoo"):
        return False
    if isinstance(matrix, list | tuple):
        first = matrix[0] if matrix else None
        has_words = isinstance(first, list | tuple) and sum(isinstance(cell, str) for cell in first) > 1
        return has_words or isinstance(first, Mapping)
    marks = ("coords", "columns", "iloc", "is_multigraph", "to_networkx")
    return isinstance(matrix, str | os.PathLike | Mapping) or any(hasattr(matrix, mark) for mark in marks)


def read_matrix(
    key: str, entry: Any, names: Labels, axis: str, folder: Path, other_axes: Collection[str]
) -> tuple[Labels, Any]:
    """Return the axis's labels, which without `names` are the matrix's own, and the matrix in their order.

    `key` is "influence", "contact_matrix" or "movement".
    """
    if not _is_labelled(entry) or _is_written_out(entry, names):
        return names, entry
    is_file = isinstance(entry, Mapping) and "file" in entry
    keys = dict(entry) if is_file else {"file": entry}
    if key == "contact_matrix" and needs_regrouping(entry, names):
        return _from_survey(entry, names, folder)
    if keys.keys() & _REGROUPING:
        raise ModelError("expected a matrix or a CSV file. Only a contact_matrix can be regrouped.")
    for name in keys:
        values.choice("key", name, (*_FILE_KEYS, *(sorted(_REGROUPING) if key == "contact_matrix" else ())))
    if keys.get("transpose", False) not in (True, False):
        raise ModelError(f"transpose must be true or false, not {keys['transpose']!r}.")
    source = keys["file"] if keys.get("transpose") else _with_rows_first(keys["file"])
    if isinstance(source, str | os.PathLike) and path_of(source, folder).suffix.lower() == ".npz":
        matrix = _from_npz(path_of(source, folder))
        return names, matrix.T if keys.get("transpose") else matrix
    links = _links_of(source, names, keys, folder, other_axes)
    is_of_survey = key == "contact_matrix" and not (isinstance(links, Links) and _fits(links, names))
    if is_of_survey:
        is_bare = keys.keys() == {"file"}
        return _from_survey(source if is_bare and isinstance(links, Table) else entry, names, folder)
    if isinstance(links, Table):
        if key == "influence" and names and not keys.keys() - {"file", "sheet"}:
            return names, influence_in(entry if names_a_file(entry) else source, names, folder)
        links = _from_square(links, key, names, keys)
    links = links.transposed() if keys.get("transpose") else links
    names = names or links.own_names(axis)
    return names, links.over(names, axis)


def needs_regrouping(entry: Any, names: Labels) -> bool:
    """Tell whether a contact matrix comes with a pyramid or age bands, or must get its names from its size."""
    if not _is_labelled(entry):
        return not names and values.is_list(entry) and not hasattr(entry, "tocoo")
    has_options = isinstance(entry, Mapping) and "file" in entry and bool(entry.keys() & _REGROUPING)
    return has_options or "people" in getattr(entry, "coords", ())


def _is_written_out(entry: Any, names: Labels) -> bool:
    """Tell whether a matrix is a long table as a model's own text has it, which needs no reader."""
    if not (names and isinstance(entry, Mapping) and entry.keys() == {*LINK_KEYS}):
        return False
    return all(isinstance(entry[end], list) and all(label in names for label in entry[end]) for end in LINK_KEYS[:2])


def _from_survey(entry: Any, names: Labels, folder: Path) -> tuple[Labels, Any]:
    found = contacts_in(entry, names or None, folder)
    return Labels(found.groups), found.matrix


def _fits(links: Links, names: Labels) -> bool:
    """A survey's age bands that are not the groups have yet to be regrouped."""
    if not names or links.has_every_label or any(names.find(label) is not None for label in links.labels):
        return True
    return all(label.isdecimal() for label in links.labels) or None in map(age_bands.first_age, links.labels)


def _with_rows_first(source: Any) -> Any:
    """Turn a square table whose rows are named "to", and its columns "from"."""
    names: Any = getattr(source, "dims", ())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        names = source.index.name, source.columns.name
    return source.T if len(names) == 2 and ends_named_in([*map(str, names)]) == (1, 0) else source


def _links_of(
    source: Any, names: Labels, keys: Mapping[str, Any], folder: Path, other_axes: Collection[str]
) -> Links | Table:
    """Return the table itself if it is not in long form."""
    if hasattr(source, "is_multigraph") or hasattr(source, "to_networkx"):
        return links_of_graph(
            source.to_networkx() if hasattr(source, "to_networkx") else source, "the graph", keys, other_axes
        )
    if isinstance(source, str | os.PathLike):
        from peerflow.formats.networks import kind_of, read_graph

        if kind_of(path := path_of(source, folder)):
            return links_of_graph(read_graph(path, {}, ()), str(path), keys, other_axes)
    table = open_table(source, "the matrix", folder, keys.get("sheet"))
    if (links := links_in(table, names, keys, other_axes)) is not None:
        return links
    if isinstance(source, Mapping) and not table.is_file:
        return table._replace(source=_OF_A_MAPPING)
    return table


def _from_square(table: Table, key: str, names: Labels, keys: Mapping[str, Any]) -> Links:
    if unused := keys.keys() & {"select", "column"}:
        raise ModelError(f"{min(unused)} is for a table with a row for each pair, and {table.source} is none.")
    if table.source == _OF_A_MAPPING:
        raise ModelError(
            "the keys of a mapping could be the rows or the columns. Give a DataFrame, or the columns from, to and "
            "value."
        )
    grid = square_part(table)
    labels, matrix = grid_in(table, grid, with_gaps=key == "movement")
    if has_to_as_rows(table, grid, labels) and not keys.get("transpose"):  # That would say the same, and turns it.
        matrix = matrix.T
    if key == "movement":
        np.fill_diagonal(matrix, 0)
    if labels and names and counts_columns(labels) and not all(label in names for label in labels):
        labels = None
    if not (labels or names):
        raise ModelError(f'{table.source} has no labels. List them, as in names = ["north", "south"].')
    if names and len(matrix) != len(names):
        lacking = [name for name in names if name not in {*(labels or names)}]
        without = f' It lacks "{lacking[0]}".' if lacking else ""
        raise ModelError(f"{table.source} has {len(matrix):,} rows, and there are {len(names):,} names.{without}")
    rows, columns = np.nonzero(matrix)
    return Links(table.source, labels or list(names), rows, columns, matrix[rows, columns], True)


def _from_npz(path: Path) -> Any:
    from scipy.sparse import load_npz

    data = read_bytes(path, LARGEST_TABLE)
    try:
        return load_npz(BytesIO(data))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ModelError(f"{path} is not a sparse matrix, as SciPy's save_npz writes one.") from None
