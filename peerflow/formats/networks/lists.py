"""Networks in plain tables: edge lists, adjacency matrices, and lists of whom each person named."""

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.matrix import grid_in, square_part
from peerflow.formats.networks.time_stamps import time_column
from peerflow.formats.tables import is_note, is_total, read_rows, trimmed
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.text import first_characters, read_text
from peerflow.model.errors import ModelError, listed, warn

HEADINGS = re.compile(
    r"(source|src|target|dst|from|to|ego|alter|sender|receiver|respondent|nominator|nominee|friend|person|pupil|"
    r"student|node|vertex|actor|id|name)[ _.]?(\d*|[ab]|id)",
    re.IGNORECASE,
)
ENDS = (("source", "target"), ("from", "to"), ("src", "dst"), ("ego", "alter"), ("sender", "receiver"))
AS_NETWORKX = "Read as an edge list, as networkx writes it."
NEVER_BOTH_WAYS = "No pair is listed both ways, so ties are taken as mutual. If not, give directed."
_MOST_TITLES = 30

Source = Path | str
"""What messages call a table."""


def label_of(text: str) -> int | str:
    """Return a whole number if it would be written back the same, so that "007" stays text."""
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) else text


def plain_label(label: Any) -> Any:
    """Return a node's label in Python's own types, so that it reads the same once it has been saved."""
    if isinstance(label, tuple | list):
        return tuple(map(plain_label, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def read_list(path: Path, kind: str, header: bool | None, directed: bool | None) -> Any:
    """Return a directed graph. Its attribute "_mutual" is true if the ties seem to have no direction."""
    import networkx

    graph = networkx.MultiDiGraph(_notes=[])
    braced = kind in ("", "edges") and re.search(r"(?m)^[^#%\n].*[ \t,;]\{('\w+':|\}$)", first_characters(path))
    rows = [] if braced else read_rows(path)
    kind = kind or ("matrix" if rows and not _header_among(rows) and _is_matrix(square_part(rows)) else "")
    if braced:
        _add_braced(graph, path)
    elif kind == "matrix":
        _add_matrix(graph, path, square_part(rows), header)
    else:
        rows = ties_part(path, rows)
        if header is None:
            header = has_header(path, rows)
        names = rows.pop(0)[1] if header else []
        if again := [line for line, cells in rows if cells[0].isalpha() and (cells == names or ends_in(cells))]:
            raise ModelError(
                f"{path}, line {again[0]}: this looks like a header. There can be one, above all the ties."
            )
        return ties_in_rows(path, names, rows, kind, directed)
    return _finished(graph, path, kind, directed)


def ties_in_rows(source: Source, header: list[str], rows: list[Row], kind: str, directed: bool | None) -> Any:
    """Return the graph of an edge list, of nominations, or of contacts with their times."""
    import networkx

    graph = networkx.MultiDiGraph(_notes=[])
    stems = {re.sub(r"[\d\s_]+$", "", name).lower() for name in header[1:]}
    is_stamped = rows and kind != "nominations" and (header or not kind)
    if (column := time_column(header, rows) if is_stamped else None) is not None:
        _add_contacts(graph, source, header, rows, column, directed)
    elif kind == "nominations" or (not kind and len(header) > 2 and len(stems) == 1):
        _add_nominations(graph, source, rows)
    else:
        add_edges(graph, source, rows, header)
    return _finished(graph, source, kind, directed)


def _finished(graph: Any, source: Source, kind: str, directed: bool | None) -> Any:
    warn_of_near_names(graph, source)
    if directed is None:
        guess_direction(graph, kind == "matrix")
    return graph


def _add_contacts(
    graph: Any, source: Source, header: list[str], rows: list[Row], column: int, directed: bool | None
) -> None:
    """Sensors put the time first, and their contacts have no direction."""
    is_mutual = directed is False or (directed is None and column == 0 and not ends_in(header))
    if header:
        order = [*(other for other in range(len(header)) if other != column), column]
        names = [header[index] for index in order]
        rows = _reordered(rows, order, len(header))
        ends = ends_in(names)
        names = names if ends else ["source", "target", *names[2:]]
    else:
        names = []
        rows = [(line, cells[1:3] if column == 0 else cells[:column]) for line, cells in rows]
    add_edges(graph, source, rows, names)
    if is_mutual:
        ties = list(graph.edges(data=True))
        graph.clear_edges()
        graph.add_edges_from(
            tie for first, second, data in ties for tie in ((first, second, data), (second, first, data))
        )
    note = (
        f"Column {column + 1} holds time stamps, so each row is one contact. They are summed over time, and a tie's "
        "weight is that sum."
    )
    if not header:
        note += ' If the column holds no times, give the format "edges".'
    graph.graph["_notes"][-1:] = [note]
    warn(f"{source}: {note}")


def _reordered(rows: list[Row], order: list[int], width: int) -> list[Row]:
    """A short row is filled with empty cells, and any cells past the `width` stay at the end."""
    filled = ((line, cells + [""] * (width - len(cells))) for line, cells in rows)
    return [(line, [cells[column] for column in order] + cells[width:]) for line, cells in filled]


def _header_among(rows: list[Row]) -> list[Row]:
    """Return the rows from an unmistakable header on, or none."""
    found = []
    for index, (_, cells) in enumerate(rows[:_MOST_TITLES]):
        if is_number(cells[0]):
            break
        named = [cell for cell in cells[:2] if HEADINGS.fullmatch(cell)]
        if ends_in(cells) or (len(named) == 2 and not re.search(r"(?i)\d$|[ _.][ab]$", named[0])):
            found = rows[index:]
            if index + 1 < len(rows) and not ends_in(rows[index + 1][1]):  # A title may say "from ... to".
                break
    return found


def ties_part(path: Path, rows: list[Row]) -> list[Row]:
    """Return the rows without titles and notes. These are words where people are numbers, or stand above a header."""
    headed = _header_among(rows)
    rows = headed or rows
    while rows[1:] and (is_note(rows[-1][1]) or is_total(rows[-1][1][0])):
        _leave_out(path, rows.pop(), rows)
    numbered = next((index for index, (_, cells) in enumerate(rows) if is_number(cells[0])), 0)
    if 0 < numbered < _MOST_TITLES and all(is_number(cells[0]) for _, cells in rows[numbered:] if cells[0]):
        last = [*filter(None, rows[numbered - 1][1])]
        width = max(len(cells) for _, cells in rows[numbered:])
        is_header = len(last) > 1 and width - 1 <= len(rows[numbered - 1][1]) and not any(map(is_number, last))
        if headed and numbered == 2 and len(rows[0][1]) == len(rows[1][1]) and not _header_among(rows[1:]):
            warn(f"{path}, line {rows[1][0]}: {listed(rows[1][1])} are left out, as units below the header.")
            rows = [rows[0], *rows[2:]]
        else:
            rows = rows[numbered - is_header :]
    while rows[1:] and is_note(rows[0][1]):
        _leave_out(path, rows.pop(0), rows)
    if (
        rows[1:]
        and not any(rows[0][1][1:])
        and not is_number(rows[0][1][0])
        and all(any(cells[1:]) for _, cells in rows[1:])
    ):
        warn(f'{path}, line {rows[0][0]}: "{rows[0][1][0]}" is read as a person. If it is a title, begin it with #.')
    return trimmed(rows)


def _leave_out(path: Path, row: Row, rest: list[Row]) -> None:
    if any(is_note(cells[:1]) for _, cells in rest if any(cells[1:])):  # Other people have such long names.
        warn(f'{path}, line {row[0]}: "{row[1][0]}" is left out as a note. If it is a person, move it further in.')


def _is_matrix(rows: list[Row]) -> bool:
    """Two or three edges make a square too, so a small one must have nothing on its diagonal."""
    body = [cells for _, cells in rows]
    if len(body) > 4:
        return len(body[-1]) >= len(body) - 1
    for skipped_rows, skipped_cells in ((0, 0), (1, 1), (1, 0), (0, 1)):
        square = [cells[skipped_cells:] for cells in body[skipped_rows:]]
        if len(square) > 1 and all(len(cells) == len(square) for cells in square):
            empty = all(re.fullmatch(r"(0\.?0*)?", cells[index]) for index, cells in enumerate(square))
            if empty and all(is_number(cell or "0") for cells in square for cell in cells):
                return True
    return False


def _add_matrix(graph: Any, path: Path, rows: list[Row], header: bool | None) -> None:
    names, matrix = grid_in(path, rows, blank=0.0)
    if header is not None and header != (len(rows) > len(matrix)):
        raise ModelError(f"{path} is only square {'without' if header else 'with'} a header.")
    labels = [*map(label_of, names)] if names else range(1, len(matrix) + 1)
    graph.add_nodes_from(labels)
    graph.add_weighted_edges_from(
        (labels[a], labels[b], float(matrix[a, b])) for a, b in zip(*matrix.nonzero(), strict=True)
    )
    graph.graph["_notes"].append("Read as an adjacency matrix, with arcs from each row to its columns.")


def has_header(path: Path, rows: list[Row]) -> bool:
    line, first = rows[0]
    rest = [cells for _, cells in rows[1:]]
    if ends_in(first) or (time_column(first, rows) is not None and not any(map(is_number, first))):
        return True
    others = {cell for cells in rest for cell in cells[:2]}
    if any(cell in others or is_number(cell) for cell in first[:2]):
        return False
    if any(HEADINGS.fullmatch(cell) and not cell[-1].isdigit() for cell in first[:2]):
        return True
    for column, cell in enumerate(first):
        below = [cells[column] for cells in rest if cells[column:] and not is_nobody(cells[column])]
        if below and not is_number(cell) and all(map(is_number, below)):
            return True
    if len(rest) > 5:
        warn(f"{path}, line {line}: {listed(first[:2])} are read as people. If they are headings, give header.")
    return False


def ends_in(header: list[str]) -> list[int]:
    """Return the columns of a tie's two ends, if their names leave no doubt."""
    names = [name.lower() for name in header]
    return next(([names.index(end) for end in pair] for pair in ENDS if {*pair} <= {*names}), [])


def add_edges(graph: Any, path: Source, rows: list[Row], header: list[str]) -> None:
    if ends := ends_in(header):
        order = [*ends, *(column for column, name in enumerate(header) if column not in ends and name)]
        rows = _reordered(rows, order, len(header))
        header = [header[column] for column in order]
    elif "weight" in (name.lower() for name in header[:2]):
        raise ModelError(f'{path}: put the two people first, or call their columns "source" and "target".')
    names = ["weight"]
    if header:
        names = [name.lower() if name.lower() in ("weight", "layer") else name for name in header[2:]]
    for line, cells in rows:
        if any(cells[2 + len(names) :]):
            raise ModelError(
                f"{path}, line {line}: expected two people and {listed(names) or 'no more'}, but found {len(cells)} "
                "cells. Name the columns in a header; or if a row lists all whom one person named, give the format "
                '"nominations".'
            )
        source, *target = _people_in(path, line, cells[:2])
        data = {
            name: number_in(f"{path}, line {line}", cell) if name == "weight" or is_number(cell) else cell
            for name, cell in zip(names, cells[2:], strict=False)
            if cell
        }
        graph.add_node(source)
        graph.add_edges_from((source, other, data) for other in target)
    if header and "weight" in names and (bare := sum("weight" not in data for *_, data in graph.edges(data=True))):
        warn(f"{path}: {bare:,} of the ties have no weight, and count as 1.")
    graph.graph["_unordered"] = True
    graph.graph["_notes"].append(columns_note(header))
    if names and header and not (ends or "weight" in names or any(map(HEADINGS.fullmatch, header[:2]))):
        warn(
            f'{path}: {listed(header)} are read as headings, none of which is "weight". If they are a title, begin it '
            "with #."
        )
    if header and names and "weight" not in names:
        graph.graph["_notes"].append("To weight the ties by a column, name it as weight.")


def columns_note(header: list[str]) -> str:
    return f"Read as an edge list, with the columns {listed(header)}." if header else "Read as an edge list."


def _add_braced(graph: Any, path: Path) -> None:
    """Read lines such as `1 2 {'weight': 3}`, which networkx writes by default."""
    for line, text in enumerate(read_text(path, LARGEST_TABLE).split("\n"), start=1):
        if text.strip() and text[0] not in "#%":
            people, brace, rest = text.strip().partition("{")
            try:
                source, target = map(label_of, re.split(r"[\s,;]+", people.rstrip(" \t,;")))
                graph.add_edges_from([(source, target, {**ast.literal_eval(brace + rest or "{}")})])
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                raise ModelError(
                    f"{path}, line {line}: expected two people and plain values, as in 1 2 {{'weight': 0.5}}."
                ) from None
    graph.graph["_unordered"] = True
    graph.graph["_notes"].append(AS_NETWORKX)


def _add_nominations(graph: Any, path: Source, rows: list[Row]) -> None:
    people = [_people_in(path, line, cells) for line, cells in rows]
    graph.add_nodes_from(source for source, *_ in people)
    graph.add_edges_from((source, target) for source, *targets in people for target in targets)
    graph.graph["_named"] = True
    graph.graph["_notes"].append("Read as nominations, with arcs from the first person in a row to the others.")


def _people_in(path: Source, line: int, cells: list[str]) -> list[int | str]:
    if is_nobody(cells[0]):
        raise ModelError(f"{path}, line {line}: the first person is missing.")
    # A column of whole numbers with gaps is often written with decimals.
    return [label_of(re.sub(r"^(\d+)\.0+$", r"\1", cell)) for cell in cells if not is_nobody(cell)]


def warn_of_near_names(labels: Iterable[Hashable], path: Source) -> None:
    seen: dict[str, str] = {}
    for name in (label for label in labels if isinstance(label, str) and len(label) > 2):
        if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            warn(f'{path}: "{other}" and "{name}" are read as two people. If they are one, spell them alike.')
            return


def guess_direction(graph: Any, is_matrix: bool) -> None:
    """A weight that is no number counts as 1 here, and is refused later."""
    arcs = Counter[tuple[Any, Any]]()
    for source, target, weight in graph.edges(data="weight", default=1):
        arcs[source, target] += (weight if isinstance(weight, int | float) else 1) * (source != target)
    arcs = +arcs
    if all(arcs[target, source] == weight for (source, target), weight in arcs.items()):
        graph.graph["_mutual"] = True
    elif not is_matrix and "_named" not in graph.graph and not any((target, source) in arcs for source, target in arcs):
        graph.graph["_mutual"] = True
        graph.graph["_notes"].append(NEVER_BOTH_WAYS)
