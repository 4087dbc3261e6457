"""Ties with their layers, and the times at which they hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats, Ints, Records

CHANGE = np.dtype(
    [("time", np.float64), ("weight", np.float64), ("source", np.int32), ("target", np.int32), ("layer", np.int64)]
)
"""From that time on, an arc has that weight in that layer. One that has always held begins at minus infinity."""
NO_LAYER = ""


class Timeline(NamedTuple):
    changes: Records
    """In order of source, target, layer and time. An undirected tie is listed once, from its lower node."""
    layers: tuple[str, ...]

    @property
    def moments(self) -> Floats:
        """The times at which something changes, in order."""
        times = self.changes["time"]
        return np.unique(times[np.isfinite(times)])

    def at(self, time: float) -> Records:
        """Return the last change by this time, for each arc that then holds."""
        changes = self.changes[self.changes["time"] <= time]
        latest = changes[_ends_of_arcs(changes)]
        return latest[latest["weight"] > 0]

    def on_average(self) -> Records:
        """Return each arc with its mean weight from the first change to the last.

        If some ties outlast the last change, that state counts for as long as the mean gap between changes.
        """
        moments = self.moments
        changes = self.changes
        is_last = _ends_of_arcs(changes)
        first = moments.min(initial=0 if np.isinf(changes["time"]).any() else np.inf)
        last = moments.max(initial=first)
        if not last > first:
            return self.at(np.inf)
        if (changes["weight"][is_last] > 0).any():
            last += (last - first) / max(len(np.union1d(moments, [first])) - 1, 1)
        times = np.maximum(changes["time"], first)
        spans = np.where(is_last, last, np.roll(times, -1)) - times
        means = changes[is_last].copy()
        means["weight"] = np.bincount(np.cumsum(is_last) - is_last, changes["weight"] * spans) / (last - first)
        return means[means["weight"] > 0]

    def reversed(self) -> "Timeline":
        return self._replace(changes=_in_order(_turned(self.changes)))

    def both_ways(self) -> "Timeline":
        """Return undirected ties as arcs."""
        return self._replace(changes=_in_order(np.concatenate([self.changes, _turned(self.changes)])))

    def as_ties(self) -> "Timeline":
        """Return arcs as undirected ties. An arc either way is a tie, with the greater weight if there are two."""
        is_down = self.changes["source"] > self.changes["target"]
        changes = np.where(is_down, _turned(self.changes), self.changes)
        order = _order_of(changes)
        changes = changes[order]
        places = np.arange(len(changes))
        starts = np.maximum.accumulate(np.where(np.roll(_ends_of_arcs(changes), 1), places, 0))
        ways = []
        for way in (is_down[order], ~is_down[order]):
            latest = np.maximum.accumulate(np.where(way, places, -1))
            ways.append(np.where(latest >= starts, changes["weight"][latest], 0.0))
        changes["weight"] = np.maximum(*ways)
        return self._replace(changes=_without_repeats(changes))


class Spans(NamedTuple):
    """Arcs that each hold from a start until just before an end."""

    sources: Ints
    targets: Ints
    weights: Floats
    layers: Sequence[str]
    starts: Floats
    ends: Floats


def timeline_of(spans: Spans, are_contacts: bool = False) -> Timeline:
    """Where spans of one arc overlap, their weights add up. But of two that `are_contacts`, the later takes over."""
    import pandas

    layers, names = pandas.factorize(np.array(spans.layers, object))
    starts = np.zeros(len(spans.sources), CHANGE)
    for name, column in zip(CHANGE.names or (), (spans.starts, spans.weights, *spans[:2], layers), strict=True):
        starts[name] = column
    kept = (starts["source"] != starts["target"]) & (starts["weight"] > 0) & (spans.ends > spans.starts)
    order = _order_of(starts[kept])
    starts = starts[kept][order]
    ends = starts.copy()
    ends["time"] = spans.ends[kept][order]
    ends["weight"] *= -1
    if are_contacts:
        ends["time"] = np.minimum(ends["time"], np.where(_ends_of_arcs(starts), np.inf, np.roll(starts["time"], -1)))
    changes = _in_order(np.concatenate([starts, ends[ends["time"] < np.inf]]))
    is_last = _ends_of_arcs(changes)
    steps = pandas.DataFrame({"weight": changes["weight"], "open": np.sign(changes["weight"])})
    sums = steps.groupby(np.cumsum(is_last) - is_last).cumsum()
    changes["weight"] = np.where(sums["open"] > 0, sums["weight"], 0.0)
    return Timeline(_without_repeats(changes), tuple(names))


def _turned(changes: Records) -> Records:
    turned = changes.copy()
    turned["source"] = changes["target"]
    turned["target"] = changes["source"]
    return turned


def _order_of(changes: Records) -> Any:
    return np.lexsort([changes[name] for name in ("time", "layer", "target", "source")])


def _in_order(changes: Records) -> Records:
    return changes[_order_of(changes)]


def _ends_of_arcs(changes: Records) -> Flags:
    """Tell for each change whether it is the last of its arc and layer."""
    is_last = np.ones(len(changes), bool)
    is_last[:-1] = np.any([np.diff(changes[name]) != 0 for name in ("source", "target", "layer")], axis=0)
    return is_last


def _without_repeats(changes: Records) -> Records:
    """Keep the last change to an arc at each time, if it does change the weight."""
    changes = changes[_ends_of_arcs(changes) | (changes["time"] != np.roll(changes["time"], -1))]
    before = np.where(np.roll(_ends_of_arcs(changes), 1), 0.0, np.roll(changes["weight"], 1))
    return changes[changes["weight"] != before]
