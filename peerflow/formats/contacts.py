"""`contact_matrix`: a survey's matrix and an age pyramid, made to fit a model's groups."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.long_matrix import long_matrix
from peerflow.formats.matrix import grid_in, order_of, square_part
from peerflow.formats.tables import frame_rows, is_total, read_rows, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.tables.selection import Selection
from peerflow.model import age_bands, values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, listed, warn

if TYPE_CHECKING:
    import xarray

_ROWS_OF_FIVE_YEARS = range(14, 22)
_ROWS_OF_ONE_YEAR = 70
_FEWEST_SINGLE_AGES = 30
"""A pyramid with fewer rows that count from 0 or 1 is only numbered."""
CONTACT_KEYS = ("pyramid", "ages", "bands", "balance", "transpose", "select")
_UNSTATED = re.compile(r"(?i)(age )?(not (stated|known|specified|reported)|unknown|unspecified|y?_?unk)( age)?")
_AGE = re.compile(r"(?i)(age\D*)?")
"""A header's first cell, beside which there may be a year."""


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
        balance: Whether to make any two groups agree on the number of contacts between them.
        transpose: Whether it is the columns that hold one person's contacts.
        select: For a long table of several places or settings, the one to keep, as in `{"setting": "home"}`.
    """
    import xarray

    keys = {
        "pyramid": pyramid,
        "ages": ages,
        "bands": bands,
        "balance": balance,
        "transpose": transpose,
        "select": select,
    }
    found = read_contacts(matrix, keys, None if groups is None else values.names(groups), Path())
    people = {} if found.people is None else {"people": ("group", found.people)}
    coordinates = {"group": found.groups, "contact": found.groups} | people
    return xarray.DataArray(found.matrix, coordinates, ("group", "contact"), "contacts")


def contacts_in(entry: Any, groups: Sequence[str] | None, folder: Path) -> Contacts:
    """Read the value of a model's `contact_matrix`: a matrix, or a table with a `file` and `CONTACT_KEYS`."""
    if not isinstance(entry, Mapping):
        return read_contacts(entry, {}, groups, folder)
    for key in entry:
        values.choice("key", key, ("file", *CONTACT_KEYS))
    if "file" not in entry:
        raise ModelError('name the matrix, as in { file = "contacts.csv", pyramid = "ages.csv" }.')
    return read_contacts(entry["file"], entry, groups, folder)


def influence_in(entry: Any, groups: Sequence[str], folder: Path) -> Floats:
    """Read the value of a model's `influence`, in the order of its groups."""
    if isinstance(entry, Mapping):
        raise ModelError("expected a matrix or a CSV file. Only a contact_matrix can be regrouped.")
    name, labels, matrix = _matrix(entry, folder, groups)
    if not _are_the_groups(labels, len(matrix), groups):
        found = f"the labels {listed(labels)}" if labels else f"{len(matrix)} rows"
        raise ModelError(f"{name} has {found}, but the groups are {listed(groups)}.")
    order = [(labels or list(groups)).index(group) for group in groups]
    return matrix[order][:, order]


def _are_the_groups(labels: list[str] | None, rows: int, groups: Sequence[str]) -> bool:
    return sorted(labels) == sorted(groups) if labels else rows == len(groups)


def read_contacts(source: Any, keys: Mapping[str, Any], groups: Sequence[str] | None, folder: Path) -> Contacts:
    for key in ("balance", "transpose"):
        if keys.get(key, False) not in (True, False):
            raise ModelError(f"{key} must be true or false, not {keys[key]!r}.")
    known = groups or ()
    name, labels, matrix = _long(source, folder, known, keys.get("select")) or _matrix(source, folder, known)
    matrix = matrix.T if keys.get("transpose") else matrix
    pyramid = keys.get("pyramid")
    if pyramid is None and "people" in getattr(source, "coords", ()):
        pyramid = source["people"].values
    as_they_are = keys.get("ages") is None and (groups is None or _are_the_groups(labels, len(matrix), groups))
    ages = counts = None
    if pyramid is not None:
        ages, counts = _pyramid(pyramid, labels or groups, len(matrix), folder)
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


def _long(
    source: Any, folder: Path, groups: Sequence[str], select: Selection
) -> tuple[str, list[str] | None, Floats] | None:
    """Return what `_matrix` does for a table with a row for each pair, or None for any other."""
    name = "the matrix"
    rows: list[Row] = []
    if isinstance(source, str | os.PathLike):
        path = path_of(source, folder)
        name = str(path)
        rows = without_titles(read_rows(path))
    elif hasattr(source, "iloc"):
        rows = frame_rows(source.reset_index() if source.index.nlevels > 1 or source.ndim == 1 else source)
    found = long_matrix(name, rows, select) if rows else None
    if found is None and select is not None:
        raise ModelError(f"select is for a table with a row for each pair of groups, and {name} is none.")
    if found is None:
        return None
    labels = [values.matching(label, groups) for label in found[0]]
    is_numbered = labels in _countings(len(labels)) and sorted(labels) != sorted(groups)
    return name, None if is_numbered else labels, np.array(values.matrix(found[1], len(labels)))


def _matrix(source: Any, folder: Path, groups: Sequence[str]) -> tuple[str, list[str] | None, Floats]:
    name = "the matrix"
    labels = None
    if isinstance(source, str | os.PathLike):
        path = path_of(source, folder)
        name = str(path)
        labels, source = grid_in(path, square_part(read_rows(path)))
    elif hasattr(source, "columns") or getattr(source, "indexes", None):
        if getattr(source, "dims", ())[1:] == ("group",):  # Its rows are those who are met.
            source = source.T
        labels, source = _labelled(source if hasattr(source, "columns") else source.to_pandas())
    labels = labels and [values.matching(label, groups) for label in labels]
    numbers = [label.removesuffix(".0").lstrip("VX") for label in labels or ()]
    if labels and sorted(labels) != sorted(groups) and numbers in _countings(len(labels)):
        labels = None  # They only number the columns.
    with about(name):
        return name, labels, np.array(values.matrix(source, max(len(source), 1) if values.is_list(source) else 2))


def _labelled(frame: Any) -> tuple[list[str] | None, Any]:
    """Return a DataFrame's labels, and its values with the rows in the order of the columns."""
    if frame.shape[1:] == (len(frame) + 1,):  # Its first column holds the labels.
        frame = frame.set_index(frame.columns[0])
    if frame.shape[1:] != (len(frame),):
        return None, frame.values
    rows, columns = ([*map(str, axis)] for axis in (frame.index, frame.columns))
    if columns in _countings(len(columns)) and sorted(rows) != sorted(columns):
        return rows, frame.values
    return columns, frame.values[order_of("the matrix", rows, columns)]


def _countings(size: int) -> list[list[str]]:
    return [[str(first + number) for number in range(size)] for first in (0, 1)]


def _pyramid(source: Any, names: Sequence[str] | None, size: int, folder: Path) -> tuple[Floats | None, Floats]:
    """Return its edges, or None if it has the rows of the matrix; and its counts."""
    name = "the pyramid"
    labels: list[str] = []
    if isinstance(source, str | os.PathLike):
        path = path_of(source, folder)
        name = str(path)
        labels, source = _pyramid_in(name, without_titles(read_rows(path)))
    elif hasattr(source, "columns"):
        labels, source = _pyramid_in(name, frame_rows(source.reset_index() if source.shape[1] == 1 else source))
    elif hasattr(source, "dims"):
        labels = [*map(str, values.labels_of(source))]
        source = source.values
    elif hasattr(source, "items"):
        labels = [str(label) for label, _ in source.items()]
        source = [count for _, count in source.items()]
    labels = [values.matching(label, names or ()) for label in labels]
    with about(name):
        counts = np.array([values.amount(count) for count in (source if values.is_list(source) else [])])
        if not counts.any():
            raise ModelError("expected a number of people for each age, and some above 0.")
        if names and sorted(labels) == sorted(names) and len(labels) == size:
            return None, counts[[labels.index(name) for name in names]]
        labels = [f"{float(label):g}" if is_number(label) else label for label in labels]
        if len(counts) == size and (not labels or labels in _countings(size)):
            return None, counts
        if labels and all(
            age_bands.first_age(label) is not None for label in labels
        ):  # Bands are often sorted as text.
            order = np.argsort([age_bands.first_age(label) or 0 for label in labels], kind="stable")
            labels = [labels[index] for index in order]
            counts = counts[order]
        if not labels or (edges := age_bands.edges_of(labels)) is None:
            raise ModelError(f'expected {size} numbers, one for each row of the matrix, or ages such as "0-4".')
        if labels in _countings(len(labels)) and len(labels) < _FEWEST_SINGLE_AGES:
            raise ModelError(f"its {len(labels)} rows are numbered, and the matrix has {size}. Label them with ages.")
    return edges, counts


def _pyramid_in(path: str, rows: list[Row]) -> tuple[list[str], list[float]]:
    header = rows.pop(0)[1] if rows[0][0] < 0 and is_number(rows[0][1][-1]) else []  # A DataFrame's may be a number.
    if len(top := rows[0][1]) == 2 and re.match(r"(?i)ages?(\b|_)", top[1]) and not _AGE.fullmatch(top[0]):
        rows = [(line, cells[::-1]) for line, cells in rows]
    while (
        rows[1:]
        and not is_number(rows[0][1][0][:1])
        and (not is_number(rows[0][1][-1]) or _AGE.fullmatch(rows[0][1][0]))
    ):
        header = rows.pop(0)[1]
    for line, cells in rows:
        if _UNSTATED.fullmatch(cells[0]):
            warn(f'{path}, line {line}: those whose age is "{cells[0]}" are left out.')
    rows = [(line, cells) for line, cells in rows if not (is_total(cells[0]) or _UNSTATED.fullmatch(cells[0]))]
    for line, cells in rows:
        if len(cells) != len(rows[0][1]) or len(cells) > 2:
            found = f"the columns {listed(header)}" if len(header) > 2 else f"{len(cells)} cells"
            raise ModelError(f"{path}, line {line}: expected an age and a number of people, but found {found}.")
    counts = [number_in(f"{path}, line {line}", cells[-1]) for line, cells in rows]
    return [cells[0] for _, cells in rows if len(cells) > 1], counts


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
