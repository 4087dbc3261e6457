"""A network that is seen in waves: each wave's ties hold until the next."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from peerflow.formats.series.wave_times import times_of_waves
from peerflow.formats.tables import cell_text
from peerflow.model.errors import ModelError, about, listed
from peerflow.networks.network import Network
from peerflow.networks.timeline import NO_LAYER, Spans, timeline_of


def network_in_waves(waves: Any, read: Callable[[Any], Network]) -> Network:
    """The first wave has always held, and the last holds for ever. People are matched by their labels."""
    if not (isinstance(waves, Mapping) and waves):
        raise ModelError(f"waves gives a network for each time, as in {{0: first, 1: second}}, not {waves!r}.")
    seen = times_of_waves([*map(cell_text, waves)], "waves")
    if seen is None:
        raise ModelError(f"the keys of waves are their times, as numbers or as dates, not {listed(waves)}.")
    networks = {}
    for key, source in waves.items():
        with about(f"waves, {key!r}"):
            time = seen.of_cell[cell_text(key)]
            if time in networks:
                raise ModelError("two waves have this time.")
            networks[time] = read(source)
            if networks[time].changes_in_time:
                raise ModelError("one wave's ties cannot themselves come and go.")
    times = sorted(networks)
    people = _people_of([networks[time] for time in times])
    numbers = {str(label): number for number, label in enumerate(people.labels)}
    starts = [-np.inf, *times[1:]]
    parts = [
        _spans_of(networks[time], numbers, start, end)
        for time, start, end in zip(times, starts, [*times[1:], np.inf], strict=True)
    ]
    timeline = timeline_of(Spans._make(map(np.concatenate, zip(*parts, strict=True))))
    network = replace(people, time_scale=seen.scale).with_timeline(timeline._replace(first_wave=times[0]))
    return network if any(own.directed for own in networks.values()) else network.as_undirected()


def _people_of(networks: list[Network]) -> Network:
    """Return everybody in any wave, without ties. Each has the attributes of the first wave that gives them."""
    labels = {str(label): label for network in networks[::-1] for label in network.labels}
    order = list(dict.fromkeys(str(label) for network in networks for label in network.labels))
    numbers = {label: number for number, label in enumerate(order)}
    attributes: dict[str, Any] = {}
    for network in networks[::-1]:
        nodes = np.array([numbers[str(label)] for label in network.labels])
        for name, own in network.attributes.items():
            is_given = np.not_equal(own, np.array(None))
            attributes.setdefault(name, np.full(len(order), None))[nodes[is_given]] = own[is_given]
    people = Network.of_ties([labels[label] for label in order], True, np.zeros((0, 2), int), None, attributes)
    notes = dict.fromkeys(note for network in networks for note in network.notes)
    cautions = dict.fromkeys(caution for network in networks for caution in network.cautions)
    return replace(people, notes=tuple(notes), cautions=tuple(cautions), has_order=networks[0].has_order)


def _spans_of(network: Network, numbers: Mapping[str, int], start: float, end: float) -> Spans:
    nodes = np.array([numbers[str(label)] for label in network.labels])
    arcs = network.as_directed()
    pairs, weights = arcs.ties()
    layers: Any = np.full(len(pairs), NO_LAYER, object)
    if arcs.timeline:
        changes = arcs.timeline.changes
        pairs = np.column_stack([changes["source"], changes["target"]])
        weights = changes["weight"]
        layers = np.array(arcs.timeline.layers, object)[changes["layer"]]
    sources, targets = nodes[pairs].T
    return Spans(sources, targets, weights, layers, np.full(len(pairs), start), np.full(len(pairs), end))
