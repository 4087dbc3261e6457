"""Networks that are given as arrays, sparse matrices, DataFrames or mappings of columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from peerflow.formats.matrices.matrix import order_of
from peerflow.formats.networks import TABLE_FORMATS
from peerflow.formats.networks.lists import graph_of_entries, read_list
from peerflow.formats.networks.node_labels import label_of, plain_label
from peerflow.formats.networks.tie_weights import settle_weights
from peerflow.formats.tables.in_memory import frame_of
from peerflow.formats.tables.table import open_table
from peerflow.model import values
from peerflow.model.errors import ModelError

IN_MEMORY = "the network"
"""What messages call one that is not in a file."""


def is_array(source: object) -> bool:
    return isinstance(source, list | tuple | Mapping) or hasattr(source, "shape")


def graph_of_array(source: Any, keys: Mapping[str, Any], times: Sequence[str]) -> Any:
    """A square of numbers is a matrix, with arcs from rows to columns. Anything else is read as its file would be."""
    kind = values.choice("format", keys["format"], TABLE_FORMATS) if "format" in keys else ""
    frame = frame_of(source, IN_MEMORY)
    source = _checked_array(source, kind) if frame is None else frame
    labels = _labels_of_square(source, kind) if kind in ("", "matrix") else None
    if labels is None:
        is_bare = frame is None and not any(isinstance(cell, str) for cell in source[0])
        if times and is_bare:
            raise ModelError("during and time need a list of ties with named columns, or a graph with tie attributes.")
        own = {"format": "edges"} if is_bare and len(source) < 5 else {}  # So few ties may look like a matrix.
        graph = read_list(open_table(source, IN_MEMORY), own | dict(keys), times)
    elif times:
        raise ModelError("during and time need a list of ties, and this is a matrix.")
    else:
        graph = _of_square(source, labels)
    settle_weights(graph, keys, IN_MEMORY)
    return graph


def _checked_array(source: Any, kind: str) -> Any:
    if isinstance(source, list | tuple):
        rows = [[*row] if values.is_list(row) else None for row in source]
        width = max((len(row) for row in rows if row), default=0)
        if None in rows or not width:
            raise ModelError("a network is a square matrix or a list of ties, so each of its rows is a list.")
        source = np.full((len(rows), width), None)
        for padded, row in zip(source, rows, strict=True):
            padded[: len(row or ())] = np.fromiter(row or (), object)
    if len(source.shape) != 2 or not min(source.shape):
        raise ModelError(f"a network is a square matrix or a list of ties, and this has the shape {source.shape}.")
    is_sparse = hasattr(source, "tocoo")
    is_listed = not is_sparse and (
        kind or source.shape[1] in (2, 3) or any(isinstance(cell, str) for cell in source[0])
    )
    if (source.shape[0] != source.shape[1] and not is_listed) or (is_sparse and kind not in ("", "matrix")):
        raise ModelError(f"an adjacency matrix is square, and this has the shape {source.shape}.")
    return source if is_sparse else np.asarray(source)


def _of_square(source: Any, labels: list[Any]) -> Any:
    from scipy.sparse import coo_array

    if hasattr(source, "columns"):
        source = source.iloc[order_of(IN_MEMORY, [*map(str, source.index)], [*map(str, source.columns)])]
        source = source.to_numpy(float, na_value=np.nan)
    try:
        entries = coo_array(source if hasattr(source, "tocoo") else np.asarray(source, float))
    except (TypeError, ValueError, OverflowError):
        raise ModelError("an adjacency matrix holds only numbers.") from None
    return graph_of_entries(IN_MEMORY, labels, entries.row, entries.col, entries.data.astype(float))


def _labels_of_square(source: Any, kind: str) -> list[Any] | None:
    """Two or three ties can make a square too, but not one that has the same labels on both sides, or numbers alone."""
    size = source.shape[0]
    if source.shape[1] != size:
        return None
    if hasattr(source, "columns"):
        has_numbers = all(dtype.kind in "biuf" for dtype in source.dtypes)
        if not (size and has_numbers and {*map(str, source.columns)} == {*map(str, source.index)}):
            return None
        return [label_of(label) if isinstance(label, str) else plain_label(label) for label in source.columns]
    if hasattr(source, "tocoo"):
        return list(range(size))
    if source.dtype.kind in "OUS" and not all(isinstance(cell, int | float | np.number | None) for cell in source.flat):
        return None
    is_small = size <= 3 and not kind
    if (
        is_small
        and any(cell == cell and cell for cell in np.diagonal(source))
        and any((cell or 0) > 1 for cell in source.real.flat)
    ):
        raise ModelError(
            f'this could be a matrix of {size} people or a list of {size} ties. Give the format "matrix" or "edges".'
        )
    return list(range(size))
