"""`contact_matrix`: a survey's matrix and an age pyramid, made to fit a model's groups."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.matrices.matrix import grid_in, has_to_as_rows, long_matrix, square_part
from peerflow.formats.matrices.pyramid import read_pyramid
from peerflow.formats.tables.selection import Selection
from peerflow.formats.tables.table import Sheet, Table, counts_columns, open_table
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition import age_bands
from peerflow.model.errors import ModelError, about, listed, warn

if TYPE_CHECKING:
    import xarray

_ROWS_OF_FIVE_YEARS = range(14, 22)
_ROWS_OF_ONE_YEAR = 70
CONTACT_KEYS = ("pyramid", "ages", "bands", "balance", "transpose", "select", "sheet")


class Contacts(NamedTuple):
    groups: list[str]
    matrix: Floats
    people: Floats | None


def contact_matrix(
    matrix: Any,
    pyramid: Any = None,
    groups: Sequence[str] | None = None,
    *,
    ages: Sequence[float] | None = None,
    bands: float | Sequence[float] | None = None,
    balance: bool = False,
    transpose: bool = False,
    select: Mapping[str, Any] | str | None = None,
    sheet: str | int | None = None,
) -> "xarray.DataArray":
    """Return how many contacts one person in each `group` has with people in each `contact` group.

    Args:
        matrix: A table, with or without labels, or with a row for each pair of groups; or a square array.
        pyramid: How many people there are of each age: a table, a mapping or Series by age, or a list with one
            number for each row. With it, the result has the coordinate `people`.
        groups: The names of the groups to regroup to, such as `["0-14", "15-24", "25+"]`.
        ages: The youngest age in each of them, if their names do not say; and perhaps the age at which the last ends.
        bands: For a matrix without labels, the youngest age in each row, or the width of a row in years. By default 5
            for 14 to 21 rows, and 1 for 70 or more.
        balance: Whether to make the matrix reciprocal, so that any two groups agree on the number of contacts between
            them.
        transpose: Whether it is the columns that hold one person's contacts.
        select: For a long table of several places or settings, the one to keep, as in `{"setting": "home"}`.
        sheet: The matrix's sheet in a workbook. For the pyramid's, give `{"file": ..., "sheet": ...}`.
    """
    import xarray

    keys = {
        "pyramid": pyramid,
        "ages": ages,
        "bands": bands,
        "balance": balance,
        "transpose": transpose,
        "select": select,
        "sheet": sheet,
    }
    found = read_contacts(matrix, keys, None if groups is None else values.names(groups), Path())
    people = {} if found.people is None else {"people": ("group", found.people)}
    coordinates = {"group": found.groups, "contact": found.groups} | people
    return xarray.DataArray(found.matrix, coordinates, ("group", "contact"), "contacts")


def contacts_in(entry: Any, groups: Sequence[str] | None, folder: Path) -> Contacts:
    """Read the value of a model's `contact_matrix`: a matrix, or a table with a `file` and `CONTACT_KEYS`."""
    if not isinstance(entry, Mapping) or (entry and all(map(values.is_list, entry.values()))):
        return read_contacts(entry, {}, groups, folder)
    for key in entry:
        values.choice("key", key, ("file", *CONTACT_KEYS))
    if "file" not in entry:
        raise ModelError('name the matrix, as in { file = "contacts.csv", pyramid = "ages.csv" }.')
    return read_contacts(entry["file"], entry, groups, folder)


def influence_in(entry: Any, groups: Sequence[str], folder: Path) -> Floats:
    """Read the value of a model's `influence`, in the order of its groups."""
    return labelled_matrix(entry, groups, folder)[1]


def labelled_matrix(entry: Any, groups: Sequence[str], folder: Path) -> tuple[bool, Floats]:
    """Return whether a matrix has labels, and its entries in the order of the groups."""
    if isinstance(entry, Mapping) and "file" in entry and entry.keys() - {"file", "sheet"}:
        raise ModelError("expected a matrix or a CSV file. Only a contact_matrix can be regrouped.")
    name, labels, matrix = _of_source(entry, folder, groups, {})
    if not _are_the_groups(labels, len(matrix), groups):
        found = f"the labels {listed(labels)}" if labels else f"{len(matrix)} rows"
        raise ModelError(f"{name} has {found}, but the groups are {listed(groups)}.")
    order = [(labels or list(groups)).index(group) for group in groups]
    return bool(labels), matrix[order][:, order]


def _are_the_groups(labels: list[str] | None, rows: int, groups: Sequence[str]) -> bool:
    return sorted(labels) == sorted(groups) if labels else rows == len(groups)


def read_contacts(source: Any, keys: Mapping[str, Any], groups: Sequence[str] | None, folder: Path) -> Contacts:
    for key in ("balance", "transpose"):
        if keys.get(key, False) not in (True, False):
            raise ModelError(f"{key} must be true or false, not {keys[key]!r}.")
    name, labels, matrix = _of_source(source, folder, groups or (), keys)
    pyramid = keys.get("pyramid")
    if pyramid is None and "people" in getattr(source, "coords", ()):
        pyramid = source["people"].values
    as_they_are = keys.get("ages") is None and (groups is None or _are_the_groups(labels, len(matrix), groups))
    ages = counts = None
    if pyramid is not None:
        ages, counts = read_pyramid(pyramid, labels or groups, len(matrix), folder)
    needs_edges = not as_they_are or ages is not None
    edges = _edges(name, labels, len(matrix), keys.get("bands"), groups if as_they_are else None, needs_edges)
    people = counts if ages is None or counts is None or edges is None else age_bands.people_in(edges, ages, counts)
    if people is not None:
        age_bands.warn_if_transposed(matrix, people, name)

    names = list(labels or groups or (map(str, range(len(matrix))) if edges is None else age_bands.band_labels(edges)))
    if as_they_are:
        order = [names.index(group) for group in groups or names]
        names = list(groups or names)
        matrix = matrix[order][:, order]
        people = None if people is None else people[order]
    elif counts is None or edges is None:
        raise ModelError(f"{name} has {len(matrix)} bands that are not the groups. To regroup them, give a pyramid.")
    else:
        new = _new_edges(groups, keys.get("ages"))
        matrix, people = age_bands.regroup(matrix, edges, new, edges if ages is None else ages, counts)
        names = list(groups or age_bands.band_labels(new))
    if keys.get("balance"):
        if people is None:
            raise ModelError("to balance a matrix, give a pyramid with the number of people in each group.")
        matrix = age_bands.balanced(matrix, people)
    return Contacts(names, matrix, people)


def _opened(source: Any, folder: Path, sheet: Sheet = None) -> Table:
    if tuple(getattr(source, "dims", ()))[1:] == ("group",):  # Its rows are those who are met.
        source = source.T
    table = open_table(source, "the matrix", folder, sheet)
    if isinstance(source, Mapping) and not table.is_file and len(table.header) == len(table.rows) > 1:
        warn(
            "The keys of a mapping are read as the columns of the matrix, as pandas reads them. To be unambiguous, "
            "give a DataFrame."
        )
    return table


def _matrix(table: Table, groups: Sequence[str], select: Selection, transpose: bool) -> tuple[list[str] | None, Floats]:
    """Return its labels, unless they only count, and its entries. The table is square, or has a row for each pair."""
    found = long_matrix(table, select)
    if found is None and select is not None:
        raise ModelError(f"select is for a table with a row for each pair of groups, and {table.source} is none.")
    if found:
        labels: list[str] | None = found[0]
        entries = found[1]
    else:
        rows = square_part(table)
        labels, entries = grid_in(table, rows)
        transpose = transpose or has_to_as_rows(table, rows, labels)
    entries = entries.T if transpose else entries
    labels = labels and [values.matching(label, groups) for label in labels]
    if labels and sorted(labels) != sorted(groups) and counts_columns(labels):
        labels = None
    with about(table.source):
        return labels, np.array(values.matrix(entries, len(entries)))


def _of_source(
    source: Any, folder: Path, groups: Sequence[str], keys: Mapping[str, Any]
) -> tuple[str, list[str] | None, Floats]:
    """Return what to call a matrix, its labels and its entries. An array of numbers has no labels."""
    is_plain = (
        isinstance(source, list | tuple | np.ndarray) and values.is_list(source) and all(map(values.is_list, source))
    )
    if is_plain and not keys.get("select") and not any(isinstance(cell, str) for row in source[:2] for cell in row):
        with about("the matrix"):
            matrix = np.array(values.matrix(source, max(len(source), 1)))
        return "the matrix", None, matrix.T if keys.get("transpose") else matrix
    table = _opened(source, folder, keys.get("sheet"))
    return table.source, *_matrix(table, groups, keys.get("select"), bool(keys.get("transpose")))


def _edges(
    name: str, labels: list[str] | None, size: int, bands: Any, groups: Sequence[str] | None, needed: bool
) -> Floats | None:
    """Return the ages at which the rows of the matrix begin, and the age at which the last ends."""
    if bands is not None:
        starts = bands if values.is_list(bands) else values.positive("bands", bands) * np.arange(size)
        return _rising("bands", starts, size)
    if (needed and (named := labels or groups)) and (edges := age_bands.edges_of(named)) is not None:
        return edges
    if not labels and size in _ROWS_OF_FIVE_YEARS:
        return np.append(5 * np.arange(size), np.inf)
    if not labels and size >= _ROWS_OF_ONE_YEAR:
        return np.append(np.arange(size), np.inf)
    if needed:
        rows = f"its labels {listed(labels)} are not the groups, nor ages" if labels else f"it has {size} rows"
        raise ModelError(f"{name}: {rows}. To regroup it, give bands, the youngest age in each row.")
    return None


def _new_edges(groups: Sequence[str] | None, ages: Any) -> Floats:
    if ages is not None:
        given = len(ages) if values.is_list(ages) else 1
        return _rising("ages", ages, len(groups) if groups else given)
    if (edges := age_bands.edges_of(groups or ())) is None:
        raise ModelError(f"the names {listed(groups or ())} are not ages. Give ages, the youngest in each group.")
    return edges


def _rising(option: str, given: Any, size: int) -> Floats:
    edges = np.array([values.amount(value) for value in given] if values.is_list(given) else [])
    if not size or len(edges) not in (size, size + 1) or (np.diff(edges) <= 0).any():
        raise ModelError(f"{option} must be {size} rising ages, and perhaps one at which the last band ends.")
    return np.append(edges, np.inf)[: size + 1]
