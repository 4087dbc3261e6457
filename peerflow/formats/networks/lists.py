"""Networks in plain tables: edge lists, adjacency matrices, nominations, and ties or contacts with their times."""

import ast
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.matrices.matrix import grid_in, square_part
from peerflow.formats.networks.node_labels import label_of, people_in, warn_of_near_names, warn_of_strays
from peerflow.formats.networks.nominations import add_nominations, names_nominees, nomination_table, settle_padded_ties
from peerflow.formats.networks.tie_columns import HEADINGS, ends_in, named_ends_in, people_columns, time_like
from peerflow.formats.networks.tie_weights import direction_in
from peerflow.formats.networks.time_stamps import time_column
from peerflow.formats.tables import is_note, is_total, trimmed
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_gap, is_nobody
from peerflow.formats.tables.numbers import is_number, number_in, truth_in
from peerflow.formats.tables.table import Table, counts_columns, counts_rows
from peerflow.formats.text import read_text
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed, unknown, warn

AS_NETWORKX = "Read as an edge list, as networkx writes it."

_MOST_TITLES = 30


def read_list(table: Table, keys: Mapping[str, Any], times: Sequence[str]) -> Any:
    """Return a directed graph. The columns that `times` names say when the ties hold."""
    kind = keys.get("format", "")
    if times and kind not in ("", "edges"):
        raise ModelError(f'during and time need a list of ties, and not the format "{kind}".')
    if kind == "matrix" or (not (kind or times) and _is_matrix(table)):
        return _of_matrix(table, keys.get("header"))
    graph = _new_graph()
    table = _with_any_header(table, keys.get("header"), times)
    if table.row_labels and sum(name.lower() not in ("weight", "layer") for name in table.header) == 1:
        if counts_rows(table.labels) and not table.label_heading.isalpha():
            warn(f"{table.source} has one column of people, so each row's number is read as the first of its tie.")
        table = table.with_labels_as("source")
    if not (kind or times):
        _refuse_affiliations(table)
    table = _without_counted_headings(table)
    may_be_stamped = table.rows and kind != "nominations" and (table.header or (table.is_file and not kind))
    if times:
        _add_timed(graph, table, keys, times)
    elif may_be_stamped and (column := _stamps_column(table, keys)) is not None:
        _add_contacts(graph, table, column, keys)
    elif kind != "edges" and (named := nomination_table(table, kind == "nominations")):
        add_nominations(graph, named)
    else:
        _add_plain(graph, table, keys)
    if graph.graph.get("_shape") != "nominations":
        settle_padded_ties(graph, table)
    warn_of_near_names(graph, table.source)
    warn_of_strays(graph, table.source)
    if len(graph) and not graph.number_of_edges():
        warn(f"{table.source}: no row has a second person, so there are no ties.")
    return graph


def _new_graph() -> Any:
    import networkx

    return networkx.MultiDiGraph(_notes=[])


def _is_matrix(table: Table) -> bool:
    """Two or three edges make a square too, so a small one must have nothing on its diagonal."""
    if _header_among(table.rows) and not table.header:
        return False
    body = [cells for _, cells in square_part(table)]
    worded = sum(not all(map(_is_entry, cells[1:3])) for cells in body[1:])
    if 2 * worded >= len(body) or _heads_a_list(body[0], [cells[0] for cells in body[1:]]):
        return False
    if len(body) > 4:
        has_corner = not body[0][0] and len(body[0]) > 1
        return len(body[-1]) >= len(body) - (not has_corner)
    is_labelled = len(body) > 2 and sorted(body[0][1:]) == sorted(cells[0] for cells in body[1:])
    if is_labelled and not is_number(body[0][0]) and all(map(_is_entry, body[1][1:])):
        return True
    for skipped_rows, skipped_cells in ((0, 0), (1, 1), (1, 0), (0, 1)):
        square = [cells[skipped_cells:] for cells in body[skipped_rows:]]
        if len(square) > 1 and all(len(cells) == len(square) for cells in square):
            is_empty = all(_is_zero(cells[index]) for index, cells in enumerate(square))
            if is_empty and all(_is_entry(cell) for cells in square for cell in cells):
                return True
    return False


def _heads_a_list(first: list[str], first_column: list[str]) -> bool:
    """Tell whether the first row names columns of ties, and not the people of a matrix."""
    if {*first[1:]} == {*first_column} or not any(re.search(r"[^\W\d]", cell) and not is_gap(cell) for cell in first):
        return False
    names = [name for name in first if name]
    has_respondents = bool(HEADINGS.fullmatch(first[0])) and not first[0][-1].isdigit()
    if has_respondents and len(first) == len(first_column):  # A matrix would have one more column.
        return True
    is_lettered = all(len(name) == 1 for name in names) and "t" not in names
    is_numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1 and len(names) > 2
    if is_lettered or is_numbered or counts_columns(first[1:]):
        return False
    return bool(named_ends_in(names) or time_like(names) or "weight" in names or any(map(names_nominees, names)))


def _is_entry(cell: str) -> bool:
    return is_number(cell) or is_nobody(cell) or cell == "-" or truth_in(cell) is not None


def _is_zero(cell: str) -> bool:
    return _is_entry(cell) and not truth_in(cell) and not re.search("[1-9]", cell)


def _of_matrix(table: Table, header: bool | None) -> Any:
    rows = square_part(table)
    names, matrix = grid_in(table, rows, with_gaps=True)
    if header is not None and header != (len(rows) > len(matrix)):
        raise ModelError(f"{table.source} is only square {'without' if header else 'with'} a header.")
    labels = [*map(label_of, names)] if names else range(1, len(matrix) + 1)
    sources, targets = matrix.nonzero()
    return graph_of_entries(table.source, labels, sources, targets, matrix[sources, targets])


def graph_of_entries(source: str, labels: Sequence[Any], rows: Any, columns: Any, weights: Floats) -> Any:
    """Return the graph of a matrix's entries other than 0. Those that are NaN are missing."""
    is_known = ~np.isnan(weights)
    if len(lacking := rows[~is_known & (rows != columns)]):
        people = listed(labels[row] for row in np.unique(lacking)[:5])
        warn(
            f"{source}: {len(lacking):,} entries are missing, in rows such as {people}, as when somebody did not "
            "answer. They are read as no tie."
        )
    graph = _new_graph()
    graph.add_nodes_from(labels)
    ties = zip(rows[is_known].tolist(), columns[is_known].tolist(), weights[is_known].tolist(), strict=True)
    graph.add_weighted_edges_from((labels[row], labels[column], weight) for row, column, weight in ties)
    graph.graph["_shape"] = "matrix"
    graph.graph["_notes"].append("Read as an adjacency matrix, with arcs from each row to its columns.")
    return graph


def _refuse_affiliations(table: Table) -> None:
    """People by clubs would be read as ties to two people, 0 and 1."""
    if len(table.rows) < 3 or named_ends_in(table.header) or any(map(names_nominees, table.header)):
        return
    is_binary = all(len(cells) > 2 and {*cells[1:]} <= {"0", "1", "0.0", "1.0"} for _, cells in table.rows)
    if is_binary and len({*table.column(1)}) == len({*table.column(2)}) == 2:
        raise ModelError(
            f"{table.source} holds only 0 and 1, but is not square. If it is a two-mode table, such as people by "
            'clubs, turn it into ties between people. If it does list ties, give the format "edges".'
        )


def _without_counted_headings(table: Table) -> Table:
    """pandas and R number the columns of a table that has no headings. Nominations have one row for each person."""
    if not (table.header and counts_columns(table.header)):
        return table
    has_whole_numbers = not any(is_number(cell) and float(cell) % 1 for cell in table.column(2))
    may_be_nominations = len(table.header) > 2 and len({*table.column(0)}) == len(table.rows) and has_whole_numbers
    if may_be_nominations and not table.header[0].isdigit():
        warn(f'{table.source}: {listed(table.header)} are read as nominations. If not, give the format "edges".')
        return table
    return table._replace(header=())


def _add_plain(graph: Any, table: Table, keys: Mapping[str, Any]) -> None:
    if not table.header:
        _add_edges(graph, table._replace(header=["source", "target", "weight"]), [0, 1], keys)
        del graph.graph["_columns"]
        graph.graph["_notes"].append(columns_note([]))
        return
    header = table.header
    ends = people_columns(table, _weight_column(table, keys))
    _add_edges(graph, table, ends, keys)
    others = graph.graph["_columns"]
    graph.graph["_notes"].append(columns_note([*(header[column] for column in ends), *others]))
    if others and "weight" not in others:
        graph.graph["_notes"].append("To weight the ties by a column, name it as weight.")
    if unused := [
        header[column] for column in time_like(header) if column not in (*ends, *_weight_column(table, keys))
    ]:
        warn(
            f"{table.source}: the columns {listed(unused)} look like times, but are not used, so each tie always "
            "holds. To follow the ties through time, give during, or time and duration."
        )


def columns_note(header: Sequence[str]) -> str:
    return f"Read as an edge list, with the columns {listed(header)}." if header else "Read as an edge list."


def _weight_column(table: Table, keys: Mapping[str, Any]) -> list[int]:
    name = values.matching(str(keys.get("weight")), table.header)
    return [column for column, own in enumerate(table.header) if own == name]


def _stamps_column(table: Table, keys: Mapping[str, Any]) -> int | None:
    """A column that is named as the weight holds no time stamps, whatever its heading."""
    weight = _weight_column(table, keys)
    return time_column(["" if column in weight else name for column, name in enumerate(table.header)], table.rows)


def _add_contacts(graph: Any, table: Table, column: int, keys: Mapping[str, Any]) -> None:
    """Sensors put the time first, and their contacts have no direction."""
    directed = direction_in(keys)
    is_first = column == 0 and not ends_in(table.header)
    note = stamps_note(column, bool(table.header))
    if not table.header:
        table = _headed_around(table, ["time"], column)
    _add_edges(graph, table, people_columns(table, [column, *_weight_column(table, keys)]), keys)
    if directed is False or (directed is None and is_first):
        graph.add_edges_from([(second, first, dict(data)) for first, second, data in graph.edges(data=True)])
    graph.graph["_notes"].append(note)
    warn(f"{table.source}: {note}")


def stamps_note(column: int, is_headed: bool) -> str:
    note = (
        f"Column {column + 1} holds time stamps, so each row is one contact. They are summed over time, and a tie's "
        "weight is that sum."
    )
    return note if is_headed else f'{note} If the column holds no times, give the format "edges".'


def timed_note(header: Sequence[str]) -> str:
    return f"Read as a list of ties in time, with the columns {listed(filter(None, header))}."


def _add_timed(graph: Any, table: Table, keys: Mapping[str, Any], names: Sequence[str]) -> None:
    if not table.header:
        table = _headed_around(table, names, _time_without_header(table, names))
    for name in names:
        if values.matching(name, table.header) not in table.header:
            raise ModelError(f"{table.source}: {unknown('column', name, table.header)}")
    times = [table.header.index(values.matching(name, table.header)) for name in names]
    ends = people_columns(table, [*times, *_weight_column(table, keys)])
    for (line, _), time, other in zip(table.rows, table.column(times[0]), table.column(ends[1]), strict=True):
        if "time" in keys and is_gap(time) and not is_nobody(other):
            raise ModelError(f'{table.place(line)}: this contact has no "{names[0]}".')
    _add_edges(graph, table, ends, keys, dict(zip(times, names, strict=True)))
    graph.graph["_notes"].append(timed_note(table.header))
    if direction_in(keys) is None and "time" in keys and not ends_in(table.header):
        del graph.graph["_shape"]
        graph.graph["_mutual"] = True  # Sensors' contacts have no direction.


def _time_without_header(table: Table, names: Sequence[str]) -> int:
    """Return the column of the first time. A moment comes first, as sensors put it, or last. Spells come last."""
    width = max(len(cells) for _, cells in table.rows)
    if len(names) == 2 and width != 4:
        raise ModelError(f"{table.source} has {width} columns and no header. Add one that names {listed(names)}.")
    column = 2 if len(names) == 2 else time_column([], table.rows)
    if column is None:
        raise ModelError(
            f'{table.source} has no header, and does not show which column is the time. Add one with "{names[0]}".'
        )
    return column


def header_around(names: Sequence[str], column: int) -> list[str]:
    """Name the columns of a list whose times begin at a `column`. Any after the people and the times are not used."""
    people = ["i", "j", "weight"]
    return [*people[:column], *names] if column else [*names, *people[:2]]


def _headed_around(table: Table, names: Sequence[str], column: int) -> Table:
    header = header_around(names, column)
    return table._replace(header=header, rows=[(line, cells[: len(header)]) for line, cells in table.rows])


def _add_edges(
    graph: Any, table: Table, ends: list[int], keys: Mapping[str, Any], times: Mapping[int, str] | None = None
) -> None:
    """The other columns become tie attributes. Those of the `times` have these names, and keep their text."""
    times = times or {}
    names = {
        column: name.lower() if name.lower() in ("weight", "layer") else name
        for column, name in enumerate(table.header)
        if name and column not in (*ends, *times)
    }
    width = len(table.header)
    for line, cells in table.rows:
        place = table.place(line)
        if any(cells[width:]):
            raise ModelError(
                f"{place}: expected two people and {listed([*times.values(), *names.values()]) or 'no more'}, but "
                f"found {len(cells)} cells. Name the columns in a header; or if a row lists all whom one person named, "
                'give the format "nominations".'
            )
        row = cells + [""] * (width - len(cells))
        source, *target = people_in(place, [row[ends[0]], row[ends[1]]])
        data: dict[str, Any] = {name: row[column] for column, name in times.items()}
        for column, name in names.items():
            if not is_nobody(cell := row[column]):
                is_weight = name == "weight" and truth_in(cell) is None and "tie_codes" not in keys
                data[name] = number_in(place, cell) if is_weight or is_number(cell) else cell
        graph.add_node(source)
        graph.add_edges_from((source, other, data) for other in target)
    graph.graph |= {"_unordered": True, "_shape": "list", "_columns": list(names.values())}


def read_braced(path: Path) -> Any:
    """Read lines such as `1 2 {'weight': 3}`, which networkx writes by default."""
    graph = _new_graph()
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
    graph.graph |= {"_unordered": True, "_shape": "list", "_notes": [AS_NETWORKX]}
    warn_of_near_names(graph, path)
    return graph


def _with_any_header(table: Table, is_headed: bool | None, names: Sequence[str]) -> Table:
    """Return the rows of ties, under their header if they have one. A row that has the `names` is one."""
    if table.header:
        return table
    wanted = {name.lower() for name in names}
    rows = table.rows
    top = next(
        (index for index, (_, cells) in enumerate(rows[:_MOST_TITLES]) if wanted & {*map(str.lower, cells)}), None
    )
    if table.is_file:
        rows = _ties_part(table.source, rows) if top is None else _without_notes(table.source, rows[top:])
    if is_headed is None:
        is_headed = top is not None or (_has_header(table.source, rows) if table.is_file else bool(ends_in(rows[0][1])))
    header = rows[0][1] if is_headed else []
    if again := [
        line for line, cells in rows[is_headed:] if cells[0].isalpha() and (cells == header or ends_in(cells))
    ]:
        raise ModelError(f"{table.place(again[0])}: this looks like a header. There can be one, above all the ties.")
    return table.headed(lambda _: rows) if is_headed else table._replace(rows=rows)


def _begins_with_value(cells: list[str]) -> bool:
    return is_number(cells[0]) or cells[0] in ("NA", "-Inf", "-inf")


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


def _ties_part(path: str, rows: list[Row]) -> list[Row]:
    """Return the rows without titles and notes. These are words where people are numbers, or stand above a header."""
    headed = _header_among(rows)
    rows = _without_notes(path, headed or rows)
    numbered = next((index for index, (_, cells) in enumerate(rows) if _begins_with_value(cells)), 0)
    has_ties_above = headed and any(is_number(cell) for _, cells in rows[1:numbered] for cell in cells)
    if (
        0 < numbered < _MOST_TITLES
        and not has_ties_above
        and all(_begins_with_value(cells) for _, cells in rows[numbered:] if cells[0])
    ):
        last = [*filter(None, rows[numbered - 1][1])]
        width = max(len(cells) for _, cells in rows[numbered:])
        is_worded = not (rows[numbered - 1][1][0] and any(map(is_number, last)))
        is_header = len(last) > 1 and width - 1 <= len(rows[numbered - 1][1]) and is_worded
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


def _without_notes(path: str, rows: list[Row]) -> list[Row]:
    rows = list(rows)
    while rows[1:] and (is_note(rows[-1][1]) or is_total(rows[-1][1][0])):
        _leave_out(path, rows.pop(), rows)
    return rows


def _leave_out(path: str, row: Row, rest: list[Row]) -> None:
    if any(is_note(cells[:1]) for _, cells in rest if any(cells[1:])):  # Other people have such long names.
        warn(f'{path}, line {row[0]}: "{row[1][0]}" is left out as a note. If it is a person, move it further in.')


def _has_header(path: str, rows: list[Row]) -> bool:
    line, first = rows[0]
    rest = [cells for _, cells in rows[1:]]
    if ends_in(first) or (time_column(first, rows) is not None and not any(map(is_number, first))):
        return True
    if not first[0] and all(first[1:]):  # It stands above row numbers.
        return True
    others = {cell for cells in rest for cell in cells[:2]}
    if any(cell in others or is_number(cell) for cell in first[:2]):
        return False
    if any(HEADINGS.fullmatch(cell) and not cell[-1].isdigit() for cell in first[:2]):
        return True
    is_unlike_the_names = all(len(name) > 1 for name in others) and not any(cell[-1:].isdigit() for cell in first)
    if rest and named_ends_in(first) and is_unlike_the_names:
        return True
    for column, cell in enumerate(first):
        below = [cells[column] for cells in rest if cells[column:] and not is_nobody(cells[column])]
        if below and not is_number(cell) and all(map(is_number, below)):
            return True
    if len(rest) > 5:
        warn(f"{path}, line {line}: {listed(first[:2])} are read as people. If they are headings, give header.")
    return False
