"""Who starts where: node attributes place some people, and the rest are dealt out at random in each run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.jit.compiler import subroutine
from peerflow.jit.xoshiro import below
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, unknown
from peerflow.model.model import Model
from peerflow.model.setup import Setup, apportion, set_up
from peerflow.networks.network import Network


class Placement(NamedTuple):
    """Nodes that have the same attributes form a pool, inside which slots are shuffled."""

    nodes: Ints
    """Pool by pool."""
    slots: Ints
    ends: Ints
    """Where each pool ends, in those two arrays."""


def place_anywhere(setup: Setup) -> Placement:
    """Return one pool of everyone, for a setup in whole people."""
    slots = _spell_out(setup.start * setup.table.living[:, None])
    return Placement(np.arange(len(slots), dtype=np.int32), slots, np.array([len(slots)]))


def place_by_group(setup: Setup) -> Placement:
    """Return a pool for each group, whose nodes come in that order."""
    living = setup.start * setup.table.living[:, None]
    slots = _spell_out(living)
    slots = slots[np.argsort(slots % setup.table.groups, kind="stable")]
    return Placement(np.arange(len(slots), dtype=np.int32), slots, living.sum(axis=0).cumsum().astype(int))


def place_on(
    network: Network, model: Model, parameters: Mapping[str, Any] | None, initial: Mapping[str, Any] | None
) -> tuple[Setup, Placement]:
    """Place the people who have attributes, and let the others make up the start as nearly as they can."""
    states = _attribute(network, "state", list(model.compartments), model.removed)
    groups = _attribute(network, "group", list(model.groups), ()) if model.groups else np.full(len(network), -1)
    sizes = np.bincount(groups, minlength=len(model.groups)) if groups.min() >= 0 else None
    setup = set_up(model, len(network), parameters, initial, sizes)
    living = np.broadcast_to(setup.table.living[:, None], setup.start.shape)
    wanted = setup.start * living

    # Those with the least freedom go first.
    nodes = np.lexsort((groups, states, groups < 0, states < 0)).astype(np.int32)
    ends = np.flatnonzero(np.diff(states[nodes], append=-2) | np.diff(groups[nodes], append=-2)) + 1
    compartment, group = np.indices(living.shape)
    placed, slots = np.zeros_like(wanted), []
    for pool in np.split(nodes, ends[:-1]):
        state, band = states[pool[0]], groups[pool[0]]
        allowed = living & ((compartment == state) | (state < 0)) & ((group == band) | (band < 0))
        choices = (np.maximum(wanted - placed, 0), wanted, wanted.sum(axis=0 if state >= 0 else 1, keepdims=True), 1.0)
        counts = apportion(len(pool), next(each * allowed for each in choices if (each * allowed).any()))
        placed += counts
        slots.append(_spell_out(counts))

    for index, name in enumerate(model.compartments):
        keys = {} if initial is None else initial
        named = np.array([name in keys or f"{name}[{each}]" in keys for each in model.groups or [""]])
        if (named & (abs(placed - wanted)[index] >= 1)).any():
            raise ModelError(
                f'initial and the network\'s node attributes disagree about "{name}": {_listed(wanted[index])} '
                f"against {_listed(placed[index])}. Leave out one or the other."
            )
    # Where attributes place everyone, an empty compartment is no accident of rounding.
    exact = np.where(living, placed if states.min() >= 0 else wanted, setup.start)
    return replace(setup, start=exact).in_whole_people(placed), Placement(nodes, np.concatenate(slots), ends)


@subroutine
def deal(placement: Placement, stream: Ints, slots: Ints) -> None:
    """Write each node's slot, by a Fisher-Yates shuffle inside each pool."""
    first = 0
    for end in placement.ends:
        for index in range(first, end):
            other = placement.nodes[first + below(stream, index - first + 1)]
            slots[placement.nodes[index]] = slots[other]
            slots[other] = placement.slots[index]
        first = end


def _attribute(network: Network, name: str, choices: list[str], removed: tuple[str, ...]) -> Ints:
    """Return for each node the index of its attribute among `choices`, or -1 if it has none."""
    indices = {choice: index for index, choice in enumerate(choices)}
    found = np.full(len(network), -1)
    for node, value in enumerate(network.attributes.get(name, ())):
        if value is None:
            continue
        if (value := str(value)) not in indices:
            raise ModelError(f"node {network.labels[node]!r} has an {unknown(name, value, choices)}")
        if value in removed:
            raise ModelError(
                f'node {network.labels[node]!r} is "{value}", and removed people have no place on a network.'
            )
        found[node] = indices[value]
    return found


def _spell_out(counts: Floats) -> Ints:
    return np.repeat(np.arange(counts.size, dtype=np.int32), counts.ravel().astype(int))


def _listed(counts: Floats) -> str:
    return ", ".join(f"{count:g}" for count in counts)
