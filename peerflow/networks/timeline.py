"""Ties with their layers, and the times at which they hold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.model.arrays import Flags, Floats, Ints, Records

CHANGE = np.dtype(
    [("time", np.float64), ("weight", np.float64), ("source", np.int32), ("target", np.int32), ("layer", np.int64)]
)
"""From that time on, an arc has that weight in that layer. One that has always held begins at minus infinity."""
NO_LAYER = ""


_ROUNDING = 1e-5
"""A gap between two contacts that is no longer than this share of one is none."""


class TimedContacts(NamedTuple):
    """Moments after each of which an arc holds for a `duration`, which is in the model's unit whatever theirs is."""

    starts: Records
    duration: float
    mutual: bool = False
    """Whether a contact either way makes a tie."""


class Timeline(NamedTuple):
    changes: Records
    """In order of source, target, layer and time. An undirected tie is listed once, from its lower node."""
    layers: tuple[str, ...]
    first_wave: float | None = None
    """The time of the first of some waves. Its ties have always held."""
    contacts: TimedContacts | None = None
    """What the changes were made from, if from a list of contacts."""

    @property
    def moments(self) -> Floats:
        """The times at which something changes, in order."""
        times = self.changes["time"]
        return np.unique(times[np.isfinite(times)])

    @property
    def times_seen(self) -> Floats:
        """The `moments`, and the time of the first wave."""
        return self.moments if self.first_wave is None else np.union1d(self.moments, [self.first_wave])

    def retimed(self, convert: Callable[[Floats], Floats], directed: bool) -> "Timeline":
        """Return the timeline with its finite times passed through `convert`, which must keep their order."""
        if self.contacts:
            starts = self.contacts.starts.copy()
            starts["time"] = convert(starts["time"].copy())
            arcs = _of_contacts(TimedContacts(starts, self.contacts.duration), self.layers)
            if not self.contacts.mutual:
                return arcs
            return arcs.as_ties().both_ways() if directed else arcs.as_ties()
        seen = self.times_seen
        if not len(seen):
            return self
        converted = np.asarray(convert(seen), float)
        changes = self.changes.copy()
        is_finite = np.isfinite(changes["time"])
        changes["time"][is_finite] = converted[np.searchsorted(seen, changes["time"][is_finite])]
        first_wave = None if self.first_wave is None else float(converted[0])
        return self._replace(changes=_without_repeats(changes), first_wave=first_wave)

    def at(self, time: float) -> Records:
        """Return the last change by this time, for each arc that then holds."""
        changes = self.changes[self.changes["time"] <= time]
        latest = changes[_ends_of_arcs(changes)]
        return latest[latest["weight"] > 0]

    def on_average(self) -> Records:
        """Return each arc with its mean weight from the first change to the last.

        If some ties outlast the last change, that state counts for as long as the mean gap between changes. So does
        the state before the first change, if it has ties and no wave says when it was seen.
        """
        seen = self.times_seen
        if not len(self.moments):
            return self.at(np.inf)
        changes = self.changes
        is_last = _ends_of_arcs(changes)
        gap = np.ptp(seen) / (len(seen) - 1) if len(seen) > 1 else 1.0
        first = seen[0] - gap * (self.first_wave is None and np.isinf(changes["time"]).any())
        last = seen[-1] + gap * (changes["weight"][is_last] > 0).any()
        if not last > first:
            return self.at(np.inf)
        times = np.maximum(changes["time"], first)
        spans = np.where(is_last, last, np.roll(times, -1)) - times
        means = changes.compress(is_last)
        means["weight"] = np.bincount(np.cumsum(is_last) - is_last, changes["weight"] * spans) / (last - first)
        return means.compress(means["weight"] > 0)

    def reversed(self) -> "Timeline":
        contacts = self.contacts and self.contacts._replace(starts=_turned(self.contacts.starts))
        return self._replace(changes=_in_order(_turned(self.changes)), contacts=contacts)

    def both_ways(self) -> "Timeline":
        """Return undirected ties as arcs."""
        return self._replace(changes=_in_order(np.concatenate([self.changes, _turned(self.changes)])))

    def as_ties(self) -> "Timeline":
        """Return arcs as undirected ties. An arc either way is a tie, with the greater weight if there are two."""
        is_down = self.changes["source"] > self.changes["target"]
        changes = self.changes.copy()
        changes["source"] = np.minimum(self.changes["source"], self.changes["target"])
        changes["target"] = np.maximum(self.changes["source"], self.changes["target"])
        order = _order_of(changes)
        changes = changes.take(order)
        places = np.arange(len(changes))
        starts = np.maximum.accumulate(np.where(np.roll(_ends_of_arcs(changes), 1), places, 0))
        ways = []
        for way in (is_down[order], ~is_down[order]):
            latest = np.maximum.accumulate(np.where(way, places, -1))
            ways.append(np.where(latest >= starts, changes["weight"][latest], 0.0))
        changes["weight"] = np.maximum(*ways)
        contacts = self.contacts and self.contacts._replace(mutual=True)
        return self._replace(changes=_without_repeats(changes), contacts=contacts)


class Spans(NamedTuple):
    """Arcs that each hold from a start until just before an end."""

    sources: Ints
    targets: Ints
    weights: Floats
    layers: Sequence[str] | NDArray[np.object_]
    starts: Floats
    ends: Floats


def timeline_of(spans: Spans, duration: float | None = None) -> Timeline:
    """Where spans of one arc overlap, their weights add up. With a `duration`, they are contacts that last so long."""
    import pandas

    layers, names = pandas.factorize(np.array(spans.layers, object))
    starts = np.zeros(len(spans.sources), CHANGE)
    for name, column in zip(CHANGE.names or (), (spans.starts, spans.weights, *spans[:2], layers), strict=True):
        starts[name] = column
    kept = (starts["source"] != starts["target"]) & (starts["weight"] > 0) & (spans.ends > spans.starts)
    if duration is not None:
        return _of_contacts(TimedContacts(starts.compress(kept), duration), tuple(names))
    return Timeline(_changes_of(starts.compress(kept), spans.ends[kept]), tuple(names))


def _of_contacts(contacts: TimedContacts, layers: tuple[str, ...]) -> Timeline:
    """Of two contacts that overlap, the later takes over."""
    starts = _in_order(contacts.starts)
    ends = starts["time"] + contacts.duration
    following = np.where(_ends_of_arcs(starts), np.inf, np.roll(starts["time"], -1))
    ends = np.where(following <= ends + _ROUNDING * contacts.duration, following, ends)
    return Timeline(_changes_of(starts, ends), layers, contacts=contacts)


def _changes_of(starts: Records, end_times: Floats) -> Records:
    import pandas

    ends = starts.copy()
    ends["time"] = end_times
    ends["weight"] *= -1
    changes = _in_order(np.concatenate([starts, ends.compress(end_times < np.inf)]))
    is_last = _ends_of_arcs(changes)
    steps = pandas.DataFrame({"weight": changes["weight"], "open": np.sign(changes["weight"])})
    sums = steps.groupby(np.cumsum(is_last) - is_last).cumsum()
    changes["weight"] = np.where(sums["open"] > 0, sums["weight"], 0.0)
    return _without_repeats(changes)


def _turned(changes: Records) -> Records:
    turned = changes.copy()
    turned["source"] = changes["target"]
    turned["target"] = changes["source"]
    return turned


def stable_order(keys: Ints) -> Ints:
    """Return a stable `argsort` of whole numbers from 0. Sorting them with their places attached is much faster."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    return np.sort(keys.astype(np.int64) << bits | np.arange(len(keys))) & (1 << bits) - 1


def _order_of(changes: Records) -> Ints:
    """Return the stable order by source, target, layer and time."""
    _, ranks = np.unique(changes["time"], return_inverse=True)
    by_time = stable_order(ranks)
    arcs = changes["source"].astype(np.int64)
    for name in ("target", "layer"):
        arcs = arcs * (int(changes[name].max(initial=0)) + 1) + changes[name]
    return by_time[stable_order(arcs[by_time])]


def _in_order(changes: Records) -> Records:
    return changes.take(_order_of(changes))


def _ends_of_arcs(changes: Records) -> Flags:
    """Tell for each change whether it is the last of its arc and layer."""
    is_last = np.ones(len(changes), bool)
    is_last[:-1] = np.any([np.diff(changes[name]) != 0 for name in ("source", "target", "layer")], axis=0)
    return is_last


def _without_repeats(changes: Records) -> Records:
    """Keep the last change to an arc at each time, if it does change the weight."""
    changes = changes.compress(_ends_of_arcs(changes) | (changes["time"] != np.roll(changes["time"], -1)))
    before = np.where(np.roll(_ends_of_arcs(changes), 1), 0.0, np.roll(changes["weight"], 1))
    return changes.compress(changes["weight"] != before)
