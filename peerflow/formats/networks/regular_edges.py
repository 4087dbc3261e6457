"""Long edge lists in which every line has the same plain form, read as whole columns.

The result is that of `lists.read_list`, which goes row by row. Any file over which that could stop, warn or guess is
left to it.
"""

import io
import math
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.files import LARGEST_TABLE, read_bytes
from peerflow.formats.networks import kind_of
from peerflow.formats.networks.lists import AS_NETWORKX, columns_note
from peerflow.formats.networks.node_labels import warn_of_near_names
from peerflow.formats.networks.nominations import lists_those_named
from peerflow.formats.networks.tie_columns import ENDS, HEADINGS, ends_in
from peerflow.formats.networks.tie_weights import NEVER_BOTH_WAYS, direction_in, warn_of_codes
from peerflow.formats.networks.time_stamps import could_be_times
from peerflow.formats.other_formats import refuse_other_formats
from peerflow.formats.tables import is_total
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.gaps import MISSING
from peerflow.formats.text import plain
from peerflow.model.arrays import Floats, Ints

_FEWEST_LINES = 100
_MOST_CODES = 12
_WORD = 8
_COMMENTS = re.compile(r"(?:(?:%.*|#(?: .*|[a-z#].*)?)?\n)*+")
_NUMBERED = r"(?:[1-9][0-9]{0,17}+|0)"
_NAMED = r"[^\W\d_][\w.-]{0,63}+"
_WEIGHT = r"(?:[1-9][0-9]{0,17}+|0)(?:\.[0-9]{1,30}+)?+(?:[eE][-+]?[0-9]{1,3}+)?+"
_NO_NAMES = {*MISSING, *(end for pair in ENDS for end in pair)}


class EdgeColumns(NamedTuple):
    labels: list[Hashable]
    pairs: Ints
    weights: Floats
    mutual: bool
    """Whether the ties seem to have no direction."""
    notes: list[str]


class _Form(NamedTuple):
    header: list[str]
    separator: str
    named: bool
    weighted: bool
    braced: bool


def read_regular_edges(path: Path, keys: Mapping[str, Any]) -> EdgeColumns | None:
    """Return None if the file has to be read row by row."""
    has_plain_keys = not keys.keys() & {"tie_codes", "sheet"} and keys.get("weight") in (None, "weight")
    if not has_plain_keys or keys.get("format", kind_of(path) or "edges") != "edges":
        return None
    found = _form_and_body(_text_of(path))
    if found is None:
        return None
    form, body = found
    if keys.get("header", bool(form.header)) != bool(form.header):
        return None
    ends, weights = _columns(form, body)
    if not np.isfinite(weights).all():
        return None
    if lists_those_named(form.header) and not form.named and _may_be_padded(ends):
        return None
    is_unlabelled = form.weighted and not (form.header or form.braced or "format" in keys)
    if is_unlabelled and not form.named and np.isin(ends[:, 1], (0, 1)).all():  # It may be people by clubs.
        return None
    if is_unlabelled and could_be_times(None if form.named else ends, weights):
        return None
    return _edge_columns(path, keys, form, ends, weights)


def _may_be_padded(ends: Ints) -> bool:
    """Tell whether a code such as 0 or 99, which begins no tie, might stand for nobody."""
    only_named = np.setdiff1d(ends[:, 1], ends[:, 0])
    return any(str(label).startswith(("0", "99")) for label in only_named.tolist())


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


def _form_and_body(text: str) -> tuple[_Form, str] | None:
    if text.count("\n") < _FEWEST_LINES:
        return None
    first, second, _ = text.split("\n", 2)
    separator = next((mark for mark in (", ", ",", "\t", " ") if mark in second), " ")
    braced = second.endswith("}")
    weighted = "weight" in second if braced else second.count(separator) == 2
    named = not second[:1].isdigit()
    header = first.split(separator)
    if braced or not _is_header(header, weighted, named):
        header = []
    label = _NAMED if named else _NUMBERED
    rest = separator + _WEIGHT if weighted else ""
    if braced:
        rest = rf" \{{'weight': {_WEIGHT}\}}" if weighted else r" \{\}"
    body = text[len(first) + 1 :] if header else text
    if (braced and separator != " ") or not re.fullmatch(rf"(?:{label}{separator}{label}{rest}\n)*+", body):
        return None
    return _Form(header, separator, named, weighted, braced), body


def _is_header(cells: list[str], weighted: bool, named: bool) -> bool:
    if [cell.lower() for cell in cells[2:]] != (["weight"] if weighted else []) or len(cells) < 2:
        return False
    if ends_in(cells) or named:
        return ends_in(cells) == [0, 1]
    return all(HEADINGS.fullmatch(cell) and " " not in cell for cell in cells[:2])


def _columns(form: _Form, body: str) -> tuple[Any, Floats]:
    """Return the two labels in each row, and the weights. Names are in UTF-8, padded to whole words."""
    if form.braced:
        body = body.replace(" {}", "").replace("{'weight': ", "").replace("}", "")
    data = body.replace(form.separator, " ").encode()
    label = "i8"
    if form.named:
        gaps = np.flatnonzero(np.frombuffer(data, np.uint8) <= ord(" "))
        longest = np.diff(gaps, prepend=-1).max() - 1
        label = f"S{_WORD * math.ceil(longest / _WORD)}"
    row = np.dtype([("ends", label, 2), ("weight", "f8")][: 1 + form.weighted])
    table = np.loadtxt(io.BytesIO(data), row, comments=None, delimiter=" ", encoding="latin-1")
    return table["ends"], table["weight"] if form.weighted else np.ones(len(table))


def _numbered(ends: Any) -> tuple[Ints, list[Any]]:
    """Number the labels in the order in which they first come. Return the pairs of numbers, and the labels."""
    from pandas import factorize

    labels = ends.ravel()
    first_words, *later_words = labels.view(np.int64).reshape(len(labels), -1).T
    numbers, _ = factorize(first_words)
    for words in later_words:
        numbers, _ = factorize(numbers * len(labels) + factorize(words)[0])
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
    return numbers.astype(np.int32).reshape(-1, 2), labels[firsts].tolist()


def _edge_columns(path: Path, keys: Mapping[str, Any], form: _Form, ends: Any, weights: Floats) -> EdgeColumns | None:
    pairs, labels = _numbered(ends)
    if form.named:
        labels = [label.decode() for label in labels]
        if not _are_plain_names(labels, pairs, form):
            return None
        warn_of_near_names(labels, path)
    notes = [AS_NETWORKX if form.braced else columns_note([*form.header[:2], *map(str.lower, form.header[2:])])]
    mutual = False
    if direction_in(keys) is None:
        is_symmetric, has_both_ways = _reciprocity(pairs, weights, len(labels))
        mutual = is_symmetric or not has_both_ways
        notes += [NEVER_BOTH_WAYS] if mutual and not is_symmetric else []
    if not form.weighted or keys.get("weight", "weight") is None:
        return EdgeColumns(labels, pairs, np.ones(len(pairs)), mutual, notes)
    warn_of_codes({*np.unique(weights)[:_MOST_CODES].tolist()}, path)
    return EdgeColumns(labels, pairs, weights, mutual, notes)


def _are_plain_names(names: list[str], pairs: Ints, form: _Form) -> bool:
    """Tell whether none could be a gap, a heading, a total or a date."""
    if not _NO_NAMES.isdisjoint(map(str.casefold, names)) or is_total(names[pairs[-1, 0]]) or is_date(names[0]):
        return False
    headings = (name for name in names[:_FEWEST_LINES] if HEADINGS.fullmatch(name))
    if any(not name[-1].isdigit() for name in headings):
        return False
    return bool(form.header or form.braced or (pairs[1:] <= pairs[0].max()).any())


def _reciprocity(pairs: Ints, weights: Floats, nodes: int) -> tuple[bool, bool]:
    """Return whether every arc is returned with the same weight, and whether any pair is listed both ways."""
    from scipy.sparse import csr_array

    arcs = csr_array((weights * (pairs[:, 0] != pairs[:, 1]), pairs.T), shape=(nodes, nodes))
    rows = csr_array((1.0 * (pairs[:, 0] != pairs[:, 1]), pairs.T), shape=(nodes, nodes)) if not weights.all() else arcs
    return not (arcs != arcs.T.tocsr()).nnz, bool(rows.minimum(rows.T.tocsr()).nnz)
