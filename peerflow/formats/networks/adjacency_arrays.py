"""Networks that are given as arrays, sparse matrices or DataFrames."""

from typing import Any

import numpy as np

from peerflow.formats.matrix import order_of
from peerflow.formats.networks.lists import guess_direction, label_of, ties_in_rows
from peerflow.formats.tables import frame_rows
from peerflow.model.errors import ModelError


def is_array(source: object) -> bool:
    return isinstance(source, list | tuple) or hasattr(source, "shape")


def graph_of_array(source: Any, directed: bool | None) -> Any:
    """A square is a matrix, with arcs from rows to columns. Anything else is a list of ties."""
    import networkx
    import pandas
    from scipy.sparse import coo_array

    try:
        source = source.to_pandas() if hasattr(source, "dims") else source
        source = np.array(source, object) if isinstance(source, list | tuple) else source
    except ValueError:
        raise ModelError("a network must have two dimensions.") from None
    if len(source.shape) != 2 or not min(source.shape):
        raise ModelError(f"a network is a square matrix or a list of ties, and this has the shape {source.shape}.")
    labels = _labels_of_square(source)
    if labels is None:
        if hasattr(source, "tocoo") or not (hasattr(source, "columns") or source.shape[1] in (2, 3)):
            raise ModelError(f"an adjacency matrix is square, and this has the shape {source.shape}.")
        (_, header), *rows = frame_rows(pandas.DataFrame(source))
        return ties_in_rows("the network", [] if header[0] == "0" else header, rows, "edges", directed)
    if hasattr(source, "columns"):
        source = source.values[order_of("the network", [*map(str, source.index)], [*map(str, source.columns)])]
    try:
        entries = coo_array(source if hasattr(source, "tocoo") else np.asarray(source, float))
    except (TypeError, ValueError):
        raise ModelError("an adjacency matrix holds only numbers.") from None
    graph = networkx.MultiDiGraph(_notes=["Read as an adjacency matrix, with arcs from each row to its columns."])
    graph.add_nodes_from(labels)
    ties = zip(entries.row.tolist(), entries.col.tolist(), entries.data.astype(float).tolist(), strict=True)
    graph.add_weighted_edges_from((labels[row], labels[column], weight) for row, column, weight in ties)
    if directed is None:
        guess_direction(graph, is_matrix=True)
    return graph


def _labels_of_square(source: Any) -> list[Any] | None:
    """Two or three ties can make a square too, but not one that has the same labels on both sides, or numbers alone."""
    size = source.shape[0]
    if source.shape[1] != size:
        return None
    if hasattr(source, "columns"):
        is_matrix = size > 3 or {*map(str, source.columns)} == {*map(str, source.index)}
        if not is_matrix:
            return None
        return [label_of(label) if isinstance(label, str) else label for label in source.columns]
    if size <= 3 and not hasattr(source, "tocoo"):
        if any(isinstance(cell, str) for cell in np.ravel(source)):
            return None
        if np.diagonal(source).any() and np.max(source) > 1:
            raise ModelError(
                f"this could be a matrix of {size} people or a list of {size} ties. Pass a networkx graph instead."
            )
    return list(range(size))
