"""Matrices that list only their links: long tables of from, to and value, graphs, and files of either.

Whatever a link runs from is its row. Reading takes time in proportion to the links.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.tables import is_total
from peerflow.formats.tables.label_columns import places_among
from peerflow.formats.tables.numbers import is_number, number_in, plain_numbers
from peerflow.formats.tables.selection import refuse_pooling, selected_rows
from peerflow.formats.tables.table import Table, counts_rows
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.collector import collector_paused
from peerflow.model.definition import age_bands
from peerflow.model.errors import ModelError, about, listed, warn
from peerflow.model.strata.groups import Labels
from peerflow.model.strata.sparse import SparseMatrix

_ENDS = (
    ("from", "to"),
    ("origin|orig", "destination|dest"),
    ("source|src", "target|dst|dest|destination"),
    ("home|residence", "work|workplace"),
    ("row", "column|col"),
    ("i", "j"),
    ("o", "d"),
)
"""Words in the headings of the two ends."""
_OWN = re.compile(r"(?i)from|part(icipant)?([^a-z]|$)|contactor|respondent|ego|source|row|index|(^|_)i$")
_MET = re.compile(r"(?i)(^|[^a-z])to([^a-z]|$)|cnt|co?n?tactee|contact(ed|s)?([^a-z]|$)|alter|target|col|(^|_)j$")
_VALUE = re.compile(r"(?i)value|rate|weight|contacts|mean")
_ATTRIBUTES = ("weight", "rate", "value")
_IN_WORDS = 4
"""So many of `_ENDS` are clear enough for one end to tell alone."""

Edges = Sequence[tuple[Any, Any, Mapping[str, Any]]]


class Links(NamedTuple):
    source: str
    """What messages call them."""
    labels: list[str]
    rows: Ints
    columns: Ints
    """Both are indices of `labels`. No pair comes twice."""
    weights: Floats
    has_every_label: bool
    """Whether a label without links is there too, as in a graph."""

    def transposed(self) -> "Links":
        return self._replace(rows=self.columns, columns=self.rows)

    def own_names(self, axis: str) -> Labels:
        """Return the labels as an axis's names. Two spellings of one would silently make two groups."""
        spellings: dict[str, str] = {}
        for label in self.labels:
            if (first := spellings.setdefault(values.folded(label), label)) != label:
                raise ModelError(
                    f'{self.source} has "{first}" and "{label}". Spell each {axis} one way, or give names.'
                )
        return Labels(self.labels)

    def over(self, names: Labels, axis: str) -> SparseMatrix:
        """Return the matrix in the order of an axis's labels. Labels that only count stand for their places."""
        labels = self.labels
        if len(labels) == len(names) and all(label.isdecimal() for label in labels):
            numbers = np.array([*map(int, labels)])
            known = sum(label in names for label in labels)
            is_whole = len(self.weights) == len(labels) ** 2
            if counts_rows([*map(str, np.sort(numbers))]) and (not known or (known < len(names) and is_whole)):
                return self._at(numbers - numbers.min(), len(names))
        with about(self.source):
            places = places_among(labels, names, axis)
            pairs, counts = np.unique(places[self.rows] * len(names) + places[self.columns], return_counts=True)
            if (counts > 1).any():
                pair = listed(names[place] for place in divmod(int(pairs[counts.argmax()]), len(names)))
                raise ModelError(f"the pair {pair} comes twice, in two spellings.")
        return self._at(places, len(names))

    def _at(self, places: Ints, size: int) -> SparseMatrix:
        return SparseMatrix.of(size, places[self.rows], places[self.columns], self.weights)


def links_of_graph(graph: Any, source: str, keys: Mapping[str, Any], other_axes: Collection[str]) -> Links:
    """An undirected edge runs both ways, parallel edges add up, and an edge without a weight has 1."""
    if "select" in keys:
        raise ModelError(f"select is for a table with a row for each pair, and {source} is none.")
    places = {node: index for index, node in enumerate(graph)}
    labels = [str(node) for node in places]
    if len(set(labels)) < len(labels):
        raise ModelError(f"two nodes of {source} have labels that read the same. Rename them.")
    edges = list(graph.edges(data=True))
    rows, columns = (np.array([places[edge[end]] for edge in edges], np.int64) for end in (0, 1))
    known = list(dict.fromkeys(name for *_, data in edges for name in data))
    for name in (name for name in known if name != keys.get("column")):
        _refuse_if_for_some(f'the edges of {source} have the attribute "{name}"', str(name), other_axes, "Remove it")
    weights = _weights_of(edges, source, _weight_name(edges, known, source, keys.get("column")))
    if not graph.is_directed():
        back = rows != columns
        rows, columns = np.append(rows, columns[back]), np.append(columns, rows[back])
        weights = np.append(weights, weights[back])
    pairs, which = np.unique(rows * len(labels) + columns, return_inverse=True)
    negative = np.zeros(len(pairs))
    np.minimum.at(negative, which, weights)  # A sum would hide it.
    sums = np.where(negative < 0, negative, np.bincount(which, weights, len(pairs)))
    return Links(source, labels, pairs // max(len(labels), 1), pairs % max(len(labels), 1), sums, True)


def _weight_name(edges: Edges, known: list[Any], source: str, wanted: str | None) -> str | None:
    if wanted is not None:
        return values.choice("attribute", values.text(wanted), [*map(str, known)])
    names = [name for name in _ATTRIBUTES if name in known]
    if any(data.get(name) != data.get(names[0]) for name in names[1:] for *_, data in edges):
        raise ModelError(
            f'the edges of {source} have {listed(names)}. Choose one, as in {{ file = ..., column = "{names[-1]}" }}, '
            "where the file may be the graph itself."
        )
    return names[0] if names else None


def _refuse_if_for_some(finding: str, heading: str, other_axes: Collection[str], remedy: str) -> None:
    """Refuse links that are marked as those of one compartment, or of one label on another axis."""
    if values.folded(heading) in ("compartment", "compartments"):
        whom, factor = "compartment", "{ U = 1, S = 0 }"
    elif (index := (axes := Labels(other_axes)).find(heading)) is not None:
        whom, factor = axes[index], '"mobility"'
    else:
        return
    parameter = "" if whom == "compartment" else f", with a parameter that differs by {whom}"
    raise ModelError(
        f"{finding}, but one matrix holds for every {whom}. {remedy} to use the links for everyone. For movement that "
        f"differs, write {{ rates = ..., factor = {factor} }}{parameter}."
    )


def _weights_of(edges: Edges, source: str, name: str | None) -> Floats:
    if name is None:
        if numeric := {name for *_, data in edges for name, value in data.items() if isinstance(value, Real)}:
            unused = listed(sorted(map(str, numeric)))
            warn(f'Each edge of {source} counts 1, since none has a "weight". Not used: {unused}.')
        return np.ones(len(edges))
    for start, end, data in edges:
        if type(data.get(name)) not in (float, int) and not isinstance(data.get(name), Real):
            raise ModelError(f'the edge of {source} from "{start}" to "{end}" has no number as its "{name}".')
    return np.array([data[name] for *_, data in edges], float)


def words_in(heading: str) -> list[str]:
    return re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def end_named(heading: str) -> int | None:
    """Return 0 if a heading names where links run from, and 1 if where to. In "to/from", the first word counts."""
    ends = {word: end for pair in _ENDS[:_IN_WORDS] for end, words in enumerate(pair) for word in words.split("|")}
    return next((ends[word] for word in words_in(heading) if word in ends), None)


def ends_named_in(headings: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns that links run from and to, if headings such as "origin" and "to_town" say."""
    words = [*map(words_in, headings)]
    for pair in _ENDS:
        first, second = ({at for at, own in enumerate(words) if {*own} & {*end.split("|")}} for end in pair)
        first, second = first - second, second - first
        if first and second:
            return min(first), min(second)
    return None


@collector_paused()
def links_in(table: Table, names: Labels, keys: Mapping[str, Any], other_axes: Collection[str]) -> Links | None:
    """Return None unless the table has a row for each link. `names` are the axis's labels, if they are known."""
    if (found := _with_ends(table, names)) is None:
        return None
    table, ends = found
    table = table.rectangular()
    header = list(table.header)
    kept, chosen = selected_rows(table.source, header, [cells for _, cells in table.rows], keys.get("select"))
    totals = {label for end in ends for label in {*table.column(end)} if is_total(label) and label not in names}
    rows = [table.rows[index] for index in kept]
    table = table._replace(
        rows=[row for row in rows if row[1][ends[0]] not in totals and row[1][ends[1]] not in totals]
    )
    if not table.rows:
        raise ModelError(f"{table.source} has no links.")
    starts, finishes = (table.column(end) for end in ends)
    if "" in starts or "" in finishes:
        line = next(line for line, cells in table.rows if not all(cells[end] for end in ends))
        raise ModelError(f"{table.place(line)}: a link needs a label at each end.")
    others = [column for column, name in enumerate(header) if name and column not in (*ends, *chosen)]
    for name in (header[column] for column in others if header[column] != keys.get("column")):
        remedy = f"Remove it, or choose rows as in {{ file = ..., select = {{ {name} = ... }} }},"
        _refuse_if_for_some(f'{table.source} has the column "{name}"', name, other_axes, remedy)
    value = _value_column(table, others, keys.get("column"))
    labels = _in_order(list(dict.fromkeys(starts + finishes)))
    places = {label: index for index, label in enumerate(labels)}
    down, across = (np.array([places[label] for label in own], np.int64) for own in (starts, finishes))
    _refuse_repeats(table, down * len(labels) + across, ends, {*others} - {value})
    return Links(table.source, labels, down, across, _numbers(table, value), False)


def _with_ends(table: Table, names: Labels) -> tuple[Table, tuple[int, int]] | None:
    """Return the table with a header, and the columns of the two ends."""
    headed = table.headed()
    if not headed.rows and not names:
        return None
    ends = ends_named_in(headed.header)
    if ends and not _is_square(headed, ends, names):
        return headed, ends
    if not table.header and sum(_is_label(cell, names) for cell in headed.header) >= 2:
        first = next(index for index, (_, cells) in enumerate(table.rows) if {*headed.header} <= {*cells})
        width = len(table.rows[first][1])
        rows = [table.rows[first], *headed.rows]
        if width <= 3 and all(len(cells) == width for _, cells in rows):
            headed = table._replace(header=["from", "to", "value"][:width], rows=rows)
    if len(headed.header) > 2 * len(_ENDS) or _could_be_grid(table, names):
        return None
    columns = [{*headed.column(column)} for column in range(len(headed.header))]
    of_labels = [at for at, own in enumerate(columns) if 2 * sum(_is_label(cell, names) for cell in own) > len(own)]
    for first, second in combinations(of_labels, 2):
        is_turned = is_own(headed.header[second]) > is_own(headed.header[first])
        return headed, (second, first) if is_turned else (first, second)
    return None


def is_own(heading: str) -> int:
    """Return 2 if a heading names those who have the contacts, 0 if those whom they meet, and else 1."""
    if _OWN.search(heading):
        return 2
    return 0 if _MET.search(heading) else 1


def _is_label(cell: str, names: Labels) -> bool:
    return names.find(cell) is not None if names else bool(cell) and not is_number(cell)


def _is_square(table: Table, ends: tuple[int, int], names: Labels) -> bool:
    """Tell whether two headings such as "home" and "work" are the labels of a square matrix."""
    beside = {*table.labels, *table.column(0)}
    return any(table.header[end] in names or table.header[end] in beside for end in ends)


def _could_be_grid(table: Table, names: Labels) -> bool:
    """Where labels are numbers, only the shape tells a small square matrix from a list of links."""
    has_numbers = any(map(is_number, names[:4])) and len(names) <= 2 * len(_ENDS)
    width = len(table.header or table.rows[-1][1])
    return has_numbers and width - len(names) in (0, 1) and len(table.rows) - len(names) in (0, 1)


def _value_column(table: Table, columns: list[int], wanted: str | None) -> int | None:
    """A table of nothing but the two ends has none."""
    header = table.header
    if wanted is not None:
        known = [header[column] for column in columns]
        return columns[known.index(values.choice("column", values.matching(values.text(wanted), known), known))]
    if len(columns) <= 1:
        return columns[0] if columns else None
    numeric = [column for column in columns if any(map(is_number, table.column(column)))]
    named = [column for column in numeric if _VALUE.search(header[column])] or numeric
    if len(named) != 1:
        raise ModelError(
            f"{table.source} has a row for each pair, so it needs one column of values, and has "
            f"{listed(header[column] for column in named) or 'none'}. Choose it, as in {{ file = ..., column = ... }}."
        )
    return named[0]


def _numbers(table: Table, column: int | None) -> Floats:
    if column is None:
        return np.ones(len(table.rows))
    if (numbers := plain_numbers(table.column(column))) is not None:
        return numbers
    return np.array([number_in(table.place(line), cells[column]) for line, cells in table.rows])


def _in_order(labels: list[str]) -> list[str]:
    """Numbers and age bands are often sorted as text."""
    with suppress(ModelError):
        keys = [float(label) if is_number(label) else age_bands.first_age(label) for label in labels]
        if None not in keys:
            return [labels[index] for index in np.argsort(np.array(keys), kind="stable")]
    return labels


def _refuse_repeats(table: Table, pairs: Ints, ends: tuple[int, int], others: set[int]) -> None:
    firsts = np.unique(pairs, return_index=True)[1]
    if len(firsts) == len(pairs):
        return
    refuse_pooling(table.source, list(table.header), [cells for _, cells in table.rows], pairs.tolist(), others)
    line, cells = table.rows[np.setdiff1d(np.arange(len(pairs)), firsts)[0]]
    raise ModelError(f"{table.place(line)}: the pair {listed(cells[end] for end in ends)} comes twice.")
