"""Long lists of ties or contacts in which every row has the same plain form, read as whole columns.

The result is that of `lists.read_list`, which goes row by row. Any table over which that could stop or guess is left
to it.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.formats.files import LARGEST_TABLE, read_bytes
from peerflow.formats.networks import kind_of
from peerflow.formats.networks.adjacency_arrays import IN_MEMORY
from peerflow.formats.networks.lists import AS_NETWORKX, columns_note, header_around, stamps_note, timed_note
from peerflow.formats.networks.node_labels import warn_of_near_names
from peerflow.formats.networks.nominations import lists_those_named
from peerflow.formats.networks.tie_columns import ENDS, HEADINGS, ends_in, named_ends_in
from peerflow.formats.networks.tie_weights import (
    NEVER_BOTH_WAYS,
    direction_in,
    may_be_code,
    may_describe_ties,
    warn_of_codes,
)
from peerflow.formats.networks.time_stamps import TIME_WORDS, FirstColumns, shared_heading, time_among, time_column
from peerflow.formats.other_formats import refuse_other_formats
from peerflow.formats.series.long_time_column import ColumnTimes, are_dates, read_time_column
from peerflow.formats.series.periods import length_in
from peerflow.formats.tables import is_total
from peerflow.formats.tables.columns import NUMBER_PATTERN, Column, column_of_series, columns_of_text, interleaved
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.gaps import MISSING
from peerflow.formats.tables.table import counts_columns, names_row_labels
from peerflow.formats.text import plain
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, warn

_FEWEST_LINES = 100
_MOST_COLUMNS = 20
_MOST_CODES = 12
_COMMENTS = re.compile(r"(?:(?:%.*|#(?: .*|[a-z#].*)?)?\n)*+")
_HEADING = re.compile(r"[^\W\d][\w ./()\[\]-]*(?<! )")
_NAME = r"[^\W\d_][\w.' -]*+(?<! )"
_NAMED = re.compile(rf"(?:{_NAME}\n)*+")
_WORD_PATTERN = re.compile(rf"(?!1+[eE]-?1+$)1*{_NAME}")
_WEIGHT = r"(?:[1-9][0-9]*+|0)(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
_BRACED = re.compile(rf"(?:[\w.-]++ [\w.-]++ \{{(?:'weight': {_WEIGHT})?+\}}\n)*+")
_TIME_WORD = re.compile("(?i)" + "|".join(map(re.escape, TIME_WORDS)))
_BINARY = (b"0", b"1", b"0.0", b"1.0")
_NO_NAMES = {*MISSING, *(end for pair in ENDS for end in pair)}


class EdgeColumns(NamedTuple):
    labels: list[Hashable]
    pairs: Ints
    weights: Floats
    mutual: bool
    """Whether the ties seem to have no direction."""
    notes: list[str]
    times: ColumnTimes | None
    """With a column for each one that the keys name."""
    layers: NDArray[np.object_] | None


class _Table(NamedTuple):
    source: str
    header: list[str]
    columns: list[Column]
    braced: bool = False


class _Roles(NamedTuple):
    header: list[str]
    """The table's own, or what stands for it."""
    ends: list[int]
    times: list[int]
    notes: list[str]


def read_regular_edges(source: Any, keys: Mapping[str, Any], times: Sequence[str]) -> EdgeColumns | None:
    """The columns that `times` names say when the ties hold. Return None if the source has to be read row by row."""
    if keys.keys() & {"tie_codes", "sheet"} or keys.get("format", "edges") != "edges":
        return None
    if not isinstance(keys.get("weight"), str | None):
        return None
    table = _table_in_file(source, keys, times) if isinstance(source, Path) else _table_in_frame(source)
    if table is None or len(table.columns) > _MOST_COLUMNS or keys.get("header") not in (None, bool(table.header)):
        return None
    if table.header[:1] == [""] and not np.isnan(table.columns[0].numbers).any():  # Row numbers, as pandas writes.
        table = table._replace(header=table.header[1:], columns=table.columns[1:])
    if not _is_plain_header(table.header) or len(table.columns) < 2:
        return None
    roles = _timed_roles(table, keys, times) if times else _untimed_roles(table, keys)
    return roles and _edge_columns(table, roles, keys, times)


def _table_in_file(path: Path, keys: Mapping[str, Any], times: Sequence[str]) -> _Table | None:
    text = _text_of(path) if "format" in keys or not kind_of(path) else ""
    if text.count("\n") < _FEWEST_LINES:
        return None
    first, second, _ = text.split("\n", 2)
    if second.endswith("}"):
        return None if times else _braced_table(path, text)
    separator = next((mark for mark in "\t;," if mark in second), " ")
    if separator == ";" and re.search(r"\.\d{3}\b", text):  # The point may mark thousands.
        return None
    if separator == "," and ", " in second:
        text = text.replace(", ", ",")
        first = first.replace(", ", ",")
    cells = [re.sub(r'^"(.*)"$', r"\1", cell) for cell in first.split(separator)]
    is_headed = _is_header(cells, times, is_numbered=second.lstrip('"')[:1].isdigit())
    columns = columns_of_text(text[len(first) + 1 :] if is_headed else text, separator)
    if columns is None or len(columns) != len(cells) or (separator == " " and not all(cells)):
        return None
    return _Table(str(path), cells if is_headed else [], columns)


def _text_of(path: Path) -> str:
    """Return what follows the comments at the top, or "" if that is not UTF-8."""
    data = read_bytes(path, LARGEST_TABLE)
    refuse_other_formats(path, data)
    try:
        text = plain(data.decode("utf-8-sig")).replace("\r\n", "\n")
    except UnicodeDecodeError:
        return ""
    if "\0" in text or "\r" in text:
        return ""
    return _COMMENTS.sub("", text, count=1).rstrip("\n") + "\n"


def _braced_table(path: Path, text: str) -> _Table | None:
    if not _BRACED.fullmatch(text):
        return None
    columns = columns_of_text(text.replace(" {}", "").replace("{'weight': ", "").replace("}", ""), " ")
    return _Table(str(path), [], columns, braced=True) if columns else None


def _is_header(cells: list[str], times: Sequence[str], is_numbered: bool) -> bool:
    """Tell whether it is beyond doubt."""
    if ends_in(cells) or {*map(str.lower, times)} & {*map(str.lower, cells)} or (cells[0] == "" and all(cells[1:])):
        return True
    has_headings_of_people = all(HEADINGS.fullmatch(cell) and " " not in cell for cell in cells[:2])
    return time_column(cells, []) is not None or (is_numbered and has_headings_of_people)


def _table_in_frame(frame: Any) -> _Table | None:
    if not hasattr(frame, "columns") or not hasattr(frame, "iloc") or len(frame) < _FEWEST_LINES:
        return None
    header = list(frame.columns)
    if frame.index.names != [None] or not 1 < len(header) <= _MOST_COLUMNS or {*map(type, header)} != {str}:
        return None
    columns = [column_of_series(series) for _, series in frame.items()]
    return _Table(IN_MEMORY, header, [*filter(None, columns)]) if all(columns) else None


def _is_plain_header(header: list[str]) -> bool:
    """Tell whether its names differ, and none might stand above row numbers or only count the columns."""
    if header and (names_row_labels(header[0]) or counts_columns(header)):
        return False
    return all(map(_HEADING.fullmatch, header)) and len({*map(str.lower, header)}) == len(header)


def _timed_roles(table: _Table, keys: Mapping[str, Any], names: Sequence[str]) -> _Roles | None:
    header = table.header
    if not header:
        column = _time_without_header(table.columns) if len(names) == 1 else 2
        if column is None or (len(names) == 2 and len(table.columns) != 4):
            return None
        header = header_around(names, column)
    spelled = [values.matching(name, header) for name in names]
    if not {*spelled} <= {*header} or len({*header}) < len(header) or any(map(length_in, names)):
        return None
    times = [*map(header.index, spelled)]
    ends = _people_columns(header, times, keys)
    return _Roles(header, ends, times, [timed_note(header)]) if ends else None


def _untimed_roles(table: _Table, keys: Mapping[str, Any]) -> _Roles | None:
    """Any column of `times` holds time stamps, over which the contacts are summed."""
    header = table.header
    if table.braced:
        return _Roles(["i", "j", "weight"][: len(table.columns)], [0, 1], [], [AS_NETWORKX])
    if len(table.columns) > 2 and np.isin(table.columns[1].cells, _BINARY).all():  # People by clubs?
        return None
    if header:
        weight = values.matching(str(keys.get("weight")), header)
        column = time_column(["" if name == weight else name for name in header], [])
    else:
        column = None if "format" in keys else _time_without_header(table.columns)
    if column is not None:
        header = header or header_around(["time"], column)
        ends = _people_columns(header, [column], keys)
        return _Roles(header, ends, [column], [stamps_note(column, bool(table.header))]) if ends else None
    if not header:
        width = len(table.columns)
        return _Roles(["i", "j", "weight"][:width], [0, 1], [], [columns_note([])]) if width <= 3 else None
    others = [name.lower() for name in header[2:]]
    has_two_ends = ends_in(header) or all(map(HEADINGS.fullmatch, header[:2]))
    if others not in ([], ["weight"]) or not has_two_ends or keys.get("weight") not in (None, "weight"):
        return None
    ends = named_ends_in(header)
    return _Roles(header, ends, [], [columns_note([*(header[end] for end in ends), *others])])


def _time_without_header(columns: list[Column]) -> int | None:
    if len(columns) < 3:
        return None
    first = columns[:4]
    numbers = [column.numbers for column in first]
    dates = [are_dates(column) for column in first]
    return time_among(FirstColumns(numbers, dates, lambda: interleaved(first[:3]).codes.reshape(-1, 3).T))


def _people_columns(header: list[str], times: list[int], keys: Mapping[str, Any]) -> list[int]:
    """Return none if they would be a guess."""
    weight = values.matching(str(keys.get("weight")), header)
    names = ["" if column in times or name == weight else name for column, name in enumerate(header)]
    free = [column for column, name in enumerate(names) if name.lower() not in ("", "weight", "layer")]
    return named_ends_in(names) or (free if len(free) == 2 else [])


def _edge_columns(table: _Table, roles: _Roles, keys: Mapping[str, Any], names: Sequence[str]) -> EdgeColumns | None:
    spell_columns = roles.times if names else []
    others = [column for place, column in enumerate(table.columns) if place not in (*roles.ends, *spell_columns)]
    people = _people_in(table, roles)
    if people is None or not all(map(_is_plain, others)) or _may_hide_a_header(table, names):
        return None
    labels, pairs = people
    attributes = _attributes_of(table, roles)
    weight = keys.get("weight") or "weight"
    if weight != "weight" and weight not in attributes:
        return None
    weights = attributes.pop(weight).numbers if weight in attributes else np.ones(len(pairs))
    layer = attributes.pop("layer", None) if names else None
    if not (weights >= 0).all() or not all(_changes_nothing(*own) for own in attributes.items()):
        return None
    if layer and (not _are_names(layer.distinct) or any(map(may_be_code, layer.distinct))):
        return None
    times = _times_in([table.columns[column] for column in roles.times], names) if names else None
    if names and times is None:
        return None
    layers = np.array(layer.distinct, object)[layer.codes] if layer else None
    return _settled(EdgeColumns(labels, pairs, weights, False, roles.notes, times, layers), table, roles, keys)


def _settled(edges: EdgeColumns, table: _Table, roles: _Roles, keys: Mapping[str, Any]) -> EdgeColumns:
    """Settle the direction and the weights, and give the warnings. Nothing is left to the other reader after this."""
    direction = direction_in(keys)
    if roles.times and edges.times is None:
        warn(f"{table.source}: {roles.notes[0]}")
        is_from_sensors = roles.times == [0] and not ends_in(table.header)
        if direction is False or (direction is None and is_from_sensors):
            both_ways = np.concatenate([edges.pairs, edges.pairs[:, ::-1]])
            edges = edges._replace(pairs=both_ways, weights=np.tile(edges.weights, 2))
    if isinstance(edges.labels[0], str):
        warn_of_near_names(edges.labels, table.source)
    if direction is None and "time" in keys and not ends_in(roles.header):
        edges = edges._replace(mutual=True)
    elif direction is None:
        is_symmetric, has_both_ways = _reciprocity(edges.pairs, edges.weights, len(edges.labels))
        edges = edges._replace(mutual=is_symmetric or not has_both_ways)
        if edges.mutual and not is_symmetric:
            edges = edges._replace(notes=[*edges.notes, NEVER_BOTH_WAYS])
    if keys.get("weight", "weight") is None:
        return edges._replace(weights=np.ones(len(edges.pairs)))
    warn_of_codes({*np.unique(edges.weights)[:_MOST_CODES].tolist()}, table.source)
    return edges


def _people_in(table: _Table, roles: _Roles) -> tuple[list[Hashable], Ints] | None:
    """Return the labels in the order in which they first come, and each row's pair of places among them."""
    people = interleaved([table.columns[end] for end in roles.ends])
    pairs = people.codes.astype(np.int32).reshape(-1, 2)
    if (numbers := people.without_repeats().whole_numbers()) is not None:
        may_be_padded = lists_those_named(table.header) and _may_be_padded(numbers, pairs)
        return None if may_be_padded else (numbers.tolist(), pairs)
    texts = people.distinct
    headings = (name for name in texts[:_FEWEST_LINES] if HEADINGS.fullmatch(name))
    if not _are_names(texts) or any(map(is_date, texts[:2])) or any(not name[-1].isdigit() for name in headings):
        return None
    return [*texts], pairs


def _are_names(texts: list[str]) -> bool:
    return bool(_NAMED.fullmatch("\n".join([*texts, ""]))) and _NO_NAMES.isdisjoint(map(str.casefold, texts))


def _may_be_padded(labels: Ints, pairs: Ints) -> bool:
    """Tell whether a code such as 0 or 99, which begins no tie, might stand for nobody."""
    only_named = np.setdiff1d(pairs[:, 1], pairs[:, 0])
    return any(str(label).startswith(("0", "99")) for label in labels[only_named].tolist())


def _may_hide_a_header(table: _Table, names: Sequence[str]) -> bool:
    """Tell whether a row that was taken for a tie might be a total, or a header: its cells never come again."""
    if is_total(table.columns[0].text(-1)):
        return True
    if table.header or table.braced:
        return False
    top = {column.text(row).lower() for column in table.columns for row in range(_FEWEST_LINES)}
    if not top.isdisjoint(map(str.lower, names)):
        return True
    first, second = table.columns[:2]
    if not np.isnan(first.numbers[0]) or second.text(0).isdigit():
        return False
    below = np.concatenate([first.cells[1:], second.cells[1:]])
    return first.cells[0] not in below and second.cells[0] not in below


def _attributes_of(table: _Table, roles: _Roles) -> dict[str, Column]:
    return {
        name.lower() if name.lower() in ("weight", "layer") else name: table.columns[column]
        for column, name in enumerate(roles.header)
        if column not in (*roles.ends, *roles.times)
    }


def _is_plain(column: Column) -> bool:
    """Tell whether each cell is a number, a date or a word, and none a gap or a heading."""
    is_word = column.has_pattern(_WORD_PATTERN)
    if not (is_word | column.has_pattern(NUMBER_PATTERN) | are_dates(column)).all():
        return False
    return _NO_NAMES.isdisjoint(map(str.casefold, column.patterns.distinct))


def _changes_nothing(name: str, column: Column) -> bool:
    """Tell whether a column that is not used could not say which pairs are tied, or how."""
    if name in ("weight", "layer") or may_describe_ties(name):
        return False
    words = [pattern for pattern in column.patterns.distinct if not NUMBER_PATTERN.fullmatch(pattern)]
    return not all(map(may_be_code, words)) if words else bool(column.numbers.all())


def _times_in(columns: list[Column], names: Sequence[str]) -> ColumnTimes | None:
    """Return None if they are not valid. A spell's gaps are NaN."""
    cells = interleaved(columns)
    is_word = cells.has_pattern(_TIME_WORD)
    if is_word.reshape(-1, len(names)).all(axis=0).any() or (len(names) == 1 and is_word.any()):
        return None
    times = np.empty(len(cells))
    if is_word.any():
        words = Column(cells.cells[is_word])
        times[is_word] = np.array([TIME_WORDS[word.casefold()] for word in words.distinct])[words.codes]
        cells = Column(cells.cells[~is_word])
    elif len(columns) == 1:
        cells = columns[0]
    if not (cells.has_pattern(NUMBER_PATTERN) | are_dates(cells)).all():
        return None
    try:
        times[~is_word], scale, notes = read_time_column(shared_heading(names), cells)
    except ModelError:
        return None
    by_row = times.reshape(-1, len(names))
    return None if (by_row[:, -1] < by_row[:, 0]).any() else (by_row, scale, notes)


def _reciprocity(pairs: Ints, weights: Floats, nodes: int) -> tuple[bool, bool]:
    """Return whether every arc is returned with the same weight, and whether any pair is listed both ways."""
    from scipy.sparse import csr_array

    arcs = csr_array((weights * (pairs[:, 0] != pairs[:, 1]), pairs.T), shape=(nodes, nodes))
    rows = csr_array((1.0 * (pairs[:, 0] != pairs[:, 1]), pairs.T), shape=(nodes, nodes)) if not weights.all() else arcs
    return not (arcs != arcs.T.tocsr()).nnz, bool(rows.minimum(rows.T.tocsr()).nnz)
