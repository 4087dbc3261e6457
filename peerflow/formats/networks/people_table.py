"""A table of people, joined to the nodes of a graph; and a survey's codes, turned into states and groups."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from peerflow.formats.files import path_of
from peerflow.formats.networks.lists import label_of, plain_label
from peerflow.formats.tables import is_total, read_rows, without_titles
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.numbers import Unclear, is_number
from peerflow.model import values
from peerflow.model.errors import ModelError, listed, unknown, warn

PEOPLE_KEYS = ("people", "id", "state", "codes", "group", "group_codes", "ages")
Columns = dict[str, list[Any]]


def with_people(graph: Any, keys: Mapping[str, Any], folder: Path) -> Any:
    """Return a copy of the graph with the attributes that `keys` give. Without a graph, the people have no ties."""
    import networkx

    if not (graph is None or isinstance(graph, networkx.Graph)):
        raise ModelError(f"network must be a networkx graph, a file or a name, not a {type(graph).__name__}.")
    graph = networkx.Graph() if graph is None else graph.copy()
    graph.graph["_notes"] = list(graph.graph.get("_notes", ()))
    if "people" in keys:
        people = keys["people"]
        key = keys.get("id")
        if hasattr(people, "iloc") or hasattr(people, "dims"):
            name = "people"
            columns, key = _of_frame(people, graph, key)
        else:
            name, columns = _read(people, folder)
        _join(graph, name, columns, key)
    elif "id" in keys:
        raise ModelError("id names a column in a table of people, and there is none.")
    if "ages" in keys and "group_codes" in keys:
        raise ModelError("give ages or group_codes, not both.")
    for attribute, codes in (("state", "codes"), ("group", "ages" if "ages" in keys else "group_codes")):
        if attribute in keys or codes in keys:
            _translate(graph, attribute, keys.get(attribute, attribute), codes, keys.get(codes))
    return graph


def _of_frame(table: Any, graph: Any, key: str | None) -> tuple[Columns, str | None]:
    """Return a DataFrame's columns, and the one to join by. An index that holds people's labels is such a column."""
    table = table.to_dataframe() if hasattr(table, "dims") else table
    table = table if hasattr(table, "columns") else table.to_frame()
    cells = table.astype(object).where(table.notna(), None)
    columns = {str(name): cells.iloc[:, index].tolist() for index, name in enumerate(cells.columns)}
    labels = [*map(plain_label, table.index)]
    heading = str(table.index.name or "the index")
    if table.index.name:
        columns.setdefault(heading, labels)
    if key is not None or any(column.lower() == "id" for column in columns):
        return columns, key
    are_nodes = {*map(str, labels)} <= {*map(str, graph)} or {*map(str, labels)} >= {*map(str, graph)}
    if labels == list(range(len(labels))) and not table.index.name:
        if "_unordered" not in graph.graph and {*labels} == {*graph} and labels != list(graph):
            warn(
                "people is joined by the order of its rows, and the graph's nodes are not in the order of their "
                'numbers. If the index holds those numbers, name it "id".'
            )
        return columns, None
    if are_nodes or table.index.name or not all(isinstance(label, int) for label in labels):
        return columns | {heading: labels}, heading
    return columns, None


def _read(table: Any, folder: Path) -> tuple[str, Columns]:
    """Return what to call the table, and its cells as text, with None where one is missing."""
    if not isinstance(table, str | os.PathLike):
        raise ModelError(f"people must be a file or a DataFrame, not a {type(table).__name__}.")
    path = path_of(table, folder)
    rows = [row for row in without_titles(read_rows(path, header_in_comment=True)) if not is_total(row[1][0])]
    rows = rows[next((index for index, (_, cells) in enumerate(rows[:10]) if "id" in map(str.lower, cells)), 0) :]
    if len(rows) < 2 or _is_a_person(rows[0][1], [cells for _, cells in rows[1:]]):
        raise ModelError(f"{path} needs a header that names its columns, and then a row for each person.")
    header = rows.pop(0)[1]
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ModelError(f'{path} has two columns called "{twice[0]}".')
    named = max(index for index, name in enumerate(header, start=1) if name)
    for line, row in rows:
        if len(row) < named or any(row[len(header) :]):
            raise ModelError(f"{path}, line {line}: expected {len(header)} cells, as in the header, not {len(row)}.")
        if unclear := [cell for cell in row if isinstance(cell, Unclear)]:
            raise unclear[0].error(f"{path}, line {line}")
    cells = [[None if is_nobody(cell) else cell for cell in row] for _, row in rows]
    return str(path), {name: [row[index] for row in cells] for index, name in enumerate(header) if name}


def _is_a_person(first: list[str], rest: list[list[str]]) -> bool:
    """Tell whether a table's first row is like the others, and so no header."""
    columns = [{cells[index] for cells in rest if index < len(cells)} for index in range(len(first))]
    recurs = any(cell and not is_number(cell) and cell in below for cell, below in zip(first, columns, strict=True))
    return recurs or is_number(first[0])


def _join(graph: Any, name: str, columns: Columns, key: str | None) -> None:
    key = key or next((column for column in columns if column.lower() == "id"), None)
    if key is None:
        people = [heading for heading in columns if label_of(heading) in graph]
        if people and "_unordered" in graph.graph:
            raise ModelError(f'{name} needs a header, and begins with "{people[0]}", who is one of the people.')
        nodes = _by_order(graph, name, len(next(iter(columns.values()), [])))
    else:
        nodes = _by_id(graph, name, columns.pop(values.choice("column", values.matching(key, columns), columns)))
    new = [node for node in nodes if node not in graph]
    if len(graph):
        how = f'by its column "{key}"' if key else "by the order of its rows"
        more = f" That added {len(new):,} who have no ties." if new else ""
        graph.graph["_notes"].append(f"The table of people was joined {how}.{more}")
    graph.add_nodes_from(new)
    for column, cells in columns.items():
        column = values.matching(column, {"state", "group"} - columns.keys())
        for node, cell in zip(nodes, cells, strict=True):
            if cell is not None:
                graph.nodes[node][column] = _value(cell)


def _by_id(graph: Any, name: str, ids: list[Any]) -> list[Hashable]:
    if None in ids:
        raise ModelError(f"{name}: person {ids.index(None) + 1} has no id.")
    known = {str(node): node for node in graph}
    texts = [re.sub(r"^(\d+)\.0+$", r"\1", str(name)) for name in ids]
    if twice := [text for text, count in Counter(texts).items() if count > 1]:
        raise ModelError(f'{name} has the id "{twice[0]}" twice.')
    lacking = sorted(known.keys() - {*texts})
    if known and len(lacking) == len(known):
        raise ModelError(
            f"{name}: no id is in the network. It has {listed(texts[:3])}, and the network {listed(lacking[:3])}."
        )
    if lacking:
        warn(f"{name} has no row for {len(lacking):,} of the network's people, such as {listed(lacking[:3])}.")
    return [known.get(text, label_of(text)) for text in texts]


def _by_order(graph: Any, name: str, rows: int) -> list[Hashable]:
    """An edge list has no order of people but that of their numbers, and leaves out those who have no ties."""
    if not len(graph):
        return list(range(rows))
    if "_unordered" not in graph.graph:
        if rows == len(graph):
            return list(graph)
    elif not all(isinstance(node, int) for node in graph):
        raise ModelError(f"{name}: an edge list of names gives its people no order. Name the column of ids with id.")
    elif rows == len(graph):
        return sorted(graph)
    elif rows > len(graph) and (min(graph), max(graph)) != (0, rows):
        for first in (0, 1):  # One end must show whether the count begins at 0 or 1.
            if min(graph) >= first and max(graph) < first + rows and (0 if first == 0 else rows) in graph:
                return list(range(first, first + rows))
    raise ModelError(f"{name} has {rows:,} rows for {len(graph):,} people. Name the column of ids with id.")


def _value(cell: Any) -> Any:
    if not (isinstance(cell, str) and is_number(cell)) or re.match(r"0\d", cell):
        return cell
    return label_of(cell) if isinstance(label_of(cell), int) else float(cell)


def _translate(graph: Any, attribute: str, column: Any, option: str, codes: Any) -> None:
    known = dict.fromkeys(name for data in graph.nodes.values() for name in data)
    if (column := values.matching(str(column), known)) not in known:
        raise ModelError(f"{attribute}: {unknown('column', column, known)}")
    if not (codes is None or (isinstance(codes, Mapping) and codes)):
        raise ModelError(f"{option} must be a table, not {codes!r}.")
    starts = sorted((values.number(age), name) for name, age in (codes or {}).items()) if option == "ages" else []
    table = {_value(str(code)): name for code, name in (codes or {}).items()}
    for node, data in graph.nodes.items():
        if (value := data.get(column)) is None or value != value:
            data.pop(attribute, None)
        elif starts:
            if not (isinstance(value, int | float) and value >= starts[0][0]):
                raise ModelError(f'node {node!r} has {value!r} for "{column}", which is in none of the ages.')
            data[attribute] = max(start for start in starts if start[0] <= value)[1]
        elif codes and (code := _value(values.matching(str(value), [*map(str, codes)]))) not in table:
            raise ModelError(f'node {node!r} has {value!r} for "{column}", and {option} has only {listed(codes)}.')
        else:
            data[attribute] = table[code] if codes else value
