"""Matrix Market's .mtx files. SciPy's reader refuses the banners of many that are published, and names no line."""

from pathlib import Path
from typing import Any

from peerflow.formats.networks.pajek import MOST_VERTICES, lines_in, vertex_in
from peerflow.formats.tables.numbers import number_in
from peerflow.formats.text import first_characters
from peerflow.model.errors import ModelError

_KINDS = {"matrix", "graph", "coordinate", "array", "real", "double", "integer", "unsigned-integer", "pattern"}
_KINDS |= {"weighted", "general", "unsymmetric", "asymmetric", "symmetric"}


def read_matrix_market(path: Path) -> Any:
    """An entry in row i and column k is an arc from i to k. People are numbered from 1."""
    import networkx

    banner = first_characters(path).lower().lstrip().split("\n")[0].lstrip("% ").split()
    if not banner or "matrixmarket" not in banner[0]:
        raise ModelError(f'{path} lacks the line "%%MatrixMarket matrix ..." with which a Matrix Market file begins.')
    if others := {*banner[1:]} - _KINDS:
        raise ModelError(f'{path} is a Matrix Market file of the kind "{min(others)}", which cannot be a network.')
    is_symmetric = "symmetric" in banner
    is_dense = "array" in banner
    (place, size), *entries = list(lines_in(path)) or [(str(path), [])]
    if len(size) != (2 if is_dense else 3) or size[0] != size[1]:
        raise ModelError(f"{place}: expected the size of a square matrix, but found {' '.join(size) or 'nothing'}.")
    people = vertex_in(place, size[0], MOST_VERTICES)
    every_entry = people * (people + 1) // 2 if is_symmetric else people**2
    expected = every_entry if is_dense else number_in(place, size[2])
    if len(entries) != expected:
        raise ModelError(f"{place}: this promises {expected:,.0f} entries, and {len(entries):,} follow.")
    graph = networkx.MultiGraph() if is_symmetric else networkx.MultiDiGraph()
    graph.add_nodes_from(range(1, people + 1))
    cells = ((row, column) for column in graph for row in range(column if is_symmetric else 1, people + 1))
    for place, words in entries:
        if len(words) not in ((1,) if is_dense else (2, 3)):
            raise ModelError(
                f"{place}: expected {'one number' if is_dense else 'a row, a column and perhaps a weight'}."
            )
        ends = next(cells) if is_dense else [vertex_in(place, word, people) for word in words[:2]]
        weight = 1.0 if len(words) == 2 else number_in(place, words[-1])
        if weight:
            graph.add_edge(*ends, weight=weight)
    return graph
