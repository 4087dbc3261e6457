"""A table of people, joined to the nodes of a graph; and a survey's codes, turned into states and groups."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from peerflow.formats.networks.node_labels import label_of, without_decimals
from peerflow.formats.tables import is_total, without_titles
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.numbers import Unclear, is_number
from peerflow.formats.tables.table import Table, counts_rows, open_table
from peerflow.model import values
from peerflow.model.errors import ModelError, listed, unknown, warn

PEOPLE_KEYS = ("people", "id", "state", "codes", "group", "group_codes", "ages")
_NAME_THE_IDS = 'Say who is who in a column "id".'
_ID = re.compile(
    r"(?i)(pupil|student|person|participant|respondent|subject|child|member|patient|individual|user|case|study|node|"
    r"vertex|actor|ego|[prsu](?=id))?[ _.]?(id|identifier|no\.?|nr|num(ber)?|code|name|label)?"
)
_WORDS = {"true": True, "false": False, "inf": float("inf"), "-inf": -float("inf")}


def with_people(graph: Any, keys: Mapping[str, Any], folder: Path) -> Any:
    """Return a copy of the graph with the attributes that `keys` give. Without a graph, the people have no ties."""
    import networkx

    if not (graph is None or isinstance(graph, networkx.Graph)):
        raise ModelError(f"network must be a networkx graph, a file or a name, not a {type(graph).__name__}.")
    graph = networkx.Graph() if graph is None else graph.copy()
    graph.graph["_notes"] = list(graph.graph.get("_notes", ()))
    if "people" in keys:
        _join(graph, _read(keys["people"], folder), keys.get("id"))
    elif "id" in keys:
        raise ModelError("id names a column in a table of people, and there is none.")
    if "ages" in keys and "group_codes" in keys:
        raise ModelError("give ages or group_codes, not both.")
    for attribute, codes in (("state", "codes"), ("group", "ages" if "ages" in keys else "group_codes")):
        if attribute in keys or codes in keys:
            _translate(graph, attribute, keys.get(attribute, attribute), codes, keys.get(codes))
    return graph


def _read(source: Any, folder: Path) -> Table:
    table = open_table(source, "people", folder, header_in_comment=True)
    if not table.header:
        rows = _from_the_header(table.rows)
        if len(rows) < 2 or _is_a_person(rows[0][1], [cells for _, cells in rows[1:]]):
            raise ModelError(f"{table.source} needs a header that names its columns, and then a row for each person.")
        table = table.headed(lambda _: rows)
    table = table._replace(rows=[row for row in table.rows if not is_total(row[1][0])]).rectangular()
    if twice := [name for name, count in Counter(table.header).items() if name and count > 1]:
        raise ModelError(f'{table.source} has two columns called "{twice[0]}".')
    for line, cells in table.rows:
        if unclear := [cell for cell in cells if isinstance(cell, Unclear)]:
            raise unclear[0].error(table.place(line))
    return table


def _from_the_header(rows: list[Row]) -> list[Row]:
    rows = without_titles(rows)
    return rows[next((index for index, (_, cells) in enumerate(rows[:10]) if "id" in map(str.lower, cells)), 0) :]


def _is_a_person(first: list[str], rest: list[list[str]]) -> bool:
    """Tell whether a table's first row is like the others, and so no header."""
    columns = [{cells[index] for cells in rest if index < len(cells)} for index in range(len(first))]
    recurs = any(cell and not is_number(cell) and cell in below for cell, below in zip(first, columns, strict=True))
    return recurs or is_number(first[0])


def _join(graph: Any, table: Table, key: Any) -> None:
    has_order = "_unordered" not in graph.graph
    table, column = with_ids(table, list(graph), has_order, key)
    if column is None:
        people = [heading for heading in table.header if label_of(heading) in graph]
        if people and not has_order and table.is_file:
            raise ModelError(f'{table.source} needs a header, and begins with "{people[0]}", who is one of the people.')
        nodes = people_by_order(table, list(graph), has_order)
        _warn_of_unused_labels(table, nodes)
    else:
        nodes = _by_id(graph, table.source, table.column(column))
    new = [node for node in nodes if node not in graph]
    if len(graph):
        how = "by the order of its rows" if column is None else f'by its column "{table.header[column]}"'
        more = f" That added {len(new):,} who have no ties." if new else ""
        graph.graph["_notes"].append(f"The table of people was joined {how}.{more}")
    graph.add_nodes_from(new)
    attributes = [graph.nodes[node] for node in nodes]
    is_only_id = column is not None and (key is not None or table.header[column].lower() in ("id", "person", "index"))
    for index, heading in enumerate(table.header):
        name = values.matching(heading, {"state", "group"} - {*table.header})
        if heading and not (index == column and (is_only_id or table.is_indexed)):
            cells = table.column(index)
            meanings = {cell: _value(cell) for cell in {*cells} if not is_nobody(cell)}
            for data, cell in zip(attributes, cells, strict=True):
                if cell in meanings:
                    data[name] = meanings[cell]


def with_ids(table: Table, people: Sequence[Hashable], has_order: bool, key: Any = None) -> tuple[Table, int | None]:
    """Return the table and its column of people's labels, or None if only the order of its rows says who is who.

    The rows' own labels serve if they are words, or if as numbers they fit the `people`, even if they count from 0.
    """
    header = table.header
    if key is not None:
        return table, header.index(values.choice("column", values.matching(str(key), header), header))
    lowered = [name.lower() for name in header]
    known = {*map(str, people)}
    if "id" in lowered:
        return table, lowered.index("id")
    persons = {*table.column(lowered.index("person"))} if "person" in lowered else set()
    if len(persons) == len(table.rows) and (persons & known or not known) and persons:
        return table, lowered.index("person")
    if table.is_indexed:
        return table, 0
    for column in (column for column, name in enumerate(header) if name and _ID.fullmatch(name)):
        ids = {*map(without_decimals, table.column(column))}
        if known and len(ids) == len(table.rows) and ids >= known:
            return table, column
    labels = table.labels
    if not counts_rows(labels):
        are_people = {*labels} <= known or {*labels} >= known
    else:  # With a row to spare, either 0 or 1 could be the first.
        are_people = {*labels} == known or ({*labels} > known and (labels[0] == "1" or "0" in known))
    if labels and (are_people or not all(label.isdigit() for label in labels)):
        if has_order and counts_rows(labels) and {*labels} == known and labels != [*map(str, people)]:
            warn(
                f"{table.source}: the rows' numbers, {labels[0]} to {labels[-1]}, are read as the people's labels, "
                'which the network has in another order. To say who is who, add a column "id".'
            )
        return table.with_labels_as("index"), 0
    return table, None


def _warn_of_unused_labels(table: Table, people: Sequence[Hashable]) -> None:
    """Tell of a column that would join the rows to other `people` than their order does. Ranks may look like one."""
    labels = [*map(str, people)]
    for column, heading in enumerate(table.header):
        cells = [*map(without_decimals, table.column(column))]
        shared = {*cells} & {*labels}
        if counts_rows(labels):
            are_people = column == 0 and len(shared) == len(labels)
        else:
            are_people = 2 * len(shared) > len(labels) and not counts_rows(cells)
        if are_people and len({*cells}) == len(cells) > 2 and cells != labels:
            warn(
                f'{table.source} is joined by the order of its rows, and not by its column "{heading}". If that says '
                "who is who, name it as id."
            )
            return


def _by_id(graph: Any, name: str, ids: list[str]) -> list[Hashable]:
    if lacking_ids := [number for number, cell in enumerate(ids, start=1) if is_nobody(cell)]:
        raise ModelError(f"{name}: person {lacking_ids[0]} has no id.")
    known = {str(node): node for node in graph}
    texts = [cell if cell in known else without_decimals(cell) for cell in ids]
    if twice := [text for text, count in Counter(texts).items() if count > 1]:
        raise ModelError(f'{name} has the id "{twice[0]}" twice.')
    if unmatched := known.keys() - {*texts}:
        spellings = {label.casefold(): label for label in unmatched}
        texts = [text if text in known else spellings.pop(text.casefold(), text) for text in texts]
    lacking = sorted(known.keys() - {*texts})
    if known and len(lacking) == len(known):
        raise ModelError(
            f"{name}: no id is in the network. It has {listed(texts[:3])}, and the network {listed(lacking[:3])}."
        )
    if lacking:
        warn(f"{name} has no row for {len(lacking):,} of the network's people, such as {listed(lacking[:3])}.")
    return [known.get(text, label_of(text)) for text in texts]


def people_by_order(table: Table, people: Sequence[Any], has_order: bool) -> list[Any]:
    """Return the person of each row, in a table without ids.

    An edge list has no order of people but that of their numbers, and leaves out those who have no ties.
    """
    rows = len(table.rows)
    are_numbered = all(isinstance(person, int) for person in people)
    if not people:
        return list(range(rows))
    if has_order:
        if rows == len(people):
            if are_numbered and list(people) != sorted(people):
                warn(
                    f"{table.source} is joined by the order of its rows, and the network's people are not in the order "
                    'of their numbers. To say who is who, add a column "id".'
                )
            return list(people)
    elif not are_numbered:
        raise ModelError(f"{table.source}: an edge list of names gives its people no order. {_NAME_THE_IDS}")
    elif rows == len(people):
        return sorted(people)
    elif rows > len(people) and (min(people), max(people)) != (0, rows):
        for first in (0, 1):  # One end must show whether the count begins at 0 or 1.
            if min(people) >= first and max(people) < first + rows and (0 if first == 0 else rows) in people:
                return list(range(first, first + rows))
    raise ModelError(f"{table.source} has {rows:,} rows for {len(people):,} people. {_NAME_THE_IDS}")


def _value(cell: str) -> Any:
    if not is_number(cell) or re.match(r"0\d", cell):
        return _WORDS.get(cell.lower(), cell)
    return float(cell) if "." in cell or isinstance(label_of(cell), str) else int(cell)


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
