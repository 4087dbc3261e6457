"""The table that describes a network."""

from collections import Counter
from typing import Any

import numpy as np

from peerflow.networks.network import PLACING, Network
from peerflow.networks.shape import shape_of_network
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import rounded

_MOST_VALUES = 8
_MOST_NAMES = 40


def network_table(network: Network) -> TextTable:
    rows = [["People", f"{len(network):,}"], *_tie_rows(network), *_shape_rows(network.as_undirected())]
    if network.timeline and any(network.timeline.layers):
        rows.append(["Layers", ", ".join(filter(None, network.timeline.layers))])
    if network.timeline and len(moments := network.timeline.moments):
        rows.append(
            ["Changes", f"At {len(moments):,} times, from {moments[0]:,.10g} to {moments[-1]:,.10g}; weights are means"]
        )
    pairs = network.ties()[0]
    for name, own in network.attributes.items():
        rows.append([f'Attribute "{name}"', _values_in(own, name in PLACING)])
        if name in PLACING and len(pairs):
            rows += _likeness_rows(own[pairs])
    notes = list(network.notes)
    if network.directed:
        notes.append("As read, an arc a→b means that a influences b. For a file in which a named b, give reverse.")
    return TextTable(["", "As read"], rows, notes, wordy=True)


def _tie_rows(network: Network) -> list[list[str]]:
    pairs, weights = network.ties()
    if network.directed:
        returned = 2 * (len(pairs) - len(network.as_undirected().ties()[0]))
        rows = [
            ["Arcs", f"{len(pairs):,}"],
            ["Reciprocated", f"{returned / max(len(pairs), 1):.0%} of arcs"],
            ["Out-degree", _range_of(network.outward.spans["degree"])],
            ["In-degree", _range_of(network.inward.spans["degree"])],
        ]
    else:
        rows = [["Ties", f"{len(pairs):,}"], ["Degree", _range_of(network.outward.spans["degree"])]]
    if (weights != 1).any():
        rows.append(["Weights", _range_of(weights)])
    return rows


def _shape_rows(undirected: Network) -> list[list[str]]:
    from scipy.sparse.csgraph import connected_components

    sizes = np.bincount(connected_components(undirected.matrix())[1])
    degrees = undirected.outward.spans["degree"]
    rows = [
        ["Components", f"{len(sizes):,}; the largest has {sizes.max():,} people"],
        ["People without ties", f"{(degrees == 0).sum():,}"],
    ]
    if degrees.max() > 1:
        rows.append(["Clustering", f"{shape_of_network(undirected).clustering:.2f}"])
    return rows


def _likeness_rows(ends: Any) -> list[list[str]]:
    """`ends` has an attribute's values at the two ends of each tie."""
    known = ends[np.not_equal(ends, np.array(None)).all(axis=1)]
    if not len(known):
        return []
    return [["", f"{(known[:, 0] == known[:, 1]).mean():.0%} of ties join two people with the same value"]]


def _range_of(numbers: Any) -> str:
    return f"{rounded(float(np.mean(numbers)), 3)} on average, from {np.min(numbers):,g} to {np.max(numbers):,g}"


def _values_in(own: Any, are_names: bool) -> str:
    known = [value for value in own.tolist() if value is not None]
    counts = Counter(map(str, known))
    lacking = f"; {len(own) - len(known):,} have none" if len(known) < len(own) else ""
    if len(counts) <= _MOST_VALUES or are_names:
        return ", ".join(f"{value}: {count:,}" for value, count in sorted(counts.items())[:_MOST_NAMES]) + lacking
    if all(isinstance(value, int | float) for value in known):
        return _range_of(known) + lacking
    return f"{len(counts):,} different values{lacking}"
