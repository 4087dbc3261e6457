"""Lists of ties whose columns say when each holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from peerflow.formats.networks.lists import add_edges, ends_in, guess_direction, has_header, ties_part
from peerflow.formats.networks.time_stamps import time_column
from peerflow.formats.tables import frame_rows, read_rows
from peerflow.formats.tables.delimited import Row
from peerflow.model import values
from peerflow.model.errors import ModelError, listed, unknown


def read_timed_list(source: Any, names: tuple[str, ...], keys: Mapping[str, Any], directed: bool | None) -> Any:
    """Return the graph of a file or a DataFrame, in which the columns with these `names` are tie attributes."""
    import networkx

    is_file = isinstance(source, Path)
    where = source if is_file else "the network"
    rows = ties_part(source, read_rows(source)) if is_file else frame_rows(source)
    lowered = [cell.lower() for cell in rows[0][1]]
    is_headed = not is_file or keys.get("header", names[0].lower() in lowered or has_header(source, rows))
    header = rows.pop(0)[1] if is_headed else _header_for(where, rows, names)
    for name in names:
        if values.matching(name, header) not in header:
            raise ModelError(f"{where}: {unknown('column', name, header)}")
    times = [header.index(values.matching(name, header)) for name in names]
    others = [column for column, name in enumerate(header) if name.lower() not in ("weight", "layer")]
    ends = ends_in(header) or [column for column in others if column not in times][:2]
    if len(ends) < 2:
        raise ModelError(f"{where} needs two columns of people, beside {listed(names)}.")
    rest = [column for column in range(len(header)) if column not in (*ends, *times) and header[column]]
    order = [*ends, *times, *rest]
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ModelError(f"{where}, line {line}: expected {len(header)} cells, not {len(cells)}.")
    rows = [(line, [cells[column] if column < len(cells) else "" for column in order]) for line, cells in rows]
    graph = networkx.MultiDiGraph(_notes=[])
    add_edges(graph, where, rows, ["source", "target", *names, *(header[column] for column in rest)])
    graph.graph["_notes"] = [f"Read as a list of ties in time, with the columns {listed(header)}."]
    if directed is None and len(names) == 1 and not (is_headed and ends_in(header)):
        graph.graph["_mutual"] = True  # Sensors' contacts have no direction.
    elif directed is None:
        guess_direction(graph, is_matrix=False)
    return graph


def _header_for(where: Any, rows: list[Row], names: tuple[str, ...]) -> list[str]:
    """Without a header, a moment comes first, as sensors put it, or last. A start and an end come last."""
    width = max(len(cells) for _, cells in rows)
    if width != 2 + len(names):
        raise ModelError(f"{where} has {width} columns and no header. Add one that names {listed(names)}.")
    column = time_column([], rows) if len(names) == 1 else 2
    if column is None:
        raise ModelError(
            f'{where} has no header, and does not show which column is the time. Add one with "{names[0]}".'
        )
    return ["first", "second", *names] if column else [*names, "first", "second"]
