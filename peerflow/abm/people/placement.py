"""Who starts where: node attributes place some people, and the rest are dealt out at random in each run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.jit.compiler import subroutine
from peerflow.jit.xoshiro import below
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError, listed, unknown
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import Model, slots_in_use
from peerflow.model.setup import Setup, apportion, set_up
from peerflow.model.strata.groups import Selection
from peerflow.networks.network import Network
from peerflow.networks.node_groups import UNLABELLED, groups_of_nodes, label_pools, labels_of_nodes

_UNSAID = -1
"""The state of a node that has no such attribute."""


class Placement(NamedTuple):
    """Nodes that have the same attributes form a pool, inside which slots are shuffled."""

    nodes: Ints
    """Pool by pool."""
    slots: Ints
    ends: Ints
    """Where each pool ends, in those two arrays."""


class Placed(NamedTuple):
    setup: Setup
    placement: Placement
    notes: tuple[str, ...]
    imputed: bool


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
) -> Placed:
    """Place the people who have attributes. The others start like those who answered, if the states are answers.

    If the states only mark some people, or `initial` is given, the others make up the start as nearly as they can.
    """
    states = _attribute(network, "state", list(model.compartments), model.removed)
    labels = labels_of_nodes(network, model.groups)
    selections, of_node = label_pools(labels, model.groups)
    sizes: Ints | None = None
    if (labels != UNLABELLED).all() and model.groups:
        sizes = np.bincount(groups_of_nodes(labels, model.groups), minlength=len(model.groups))
    elif model.groups.everyone not in selections:
        sizes = _group_sizes(set_up(model, len(network), parameters), selections, np.bincount(of_node))
    setup = set_up(model, len(network), parameters, initial, sizes)
    living = np.broadcast_to(setup.table.living[:, None], setup.start.shape)
    wanted = setup.start * living
    imputes = not initial and _are_answers(states, setup)

    # Those with the least freedom go first.
    freedom = np.array([sum(label == UNLABELLED for label in selection) for selection in selections])[of_node]
    nodes = np.lexsort((of_node, states, freedom, states == _UNSAID)).astype(np.int32)
    changes = np.diff(states[nodes]) | np.diff(of_node[nodes])
    ends = np.append(np.flatnonzero(changes) + 1, len(nodes))
    placed = np.zeros_like(wanted)
    answered = np.zeros_like(wanted)
    slots = []
    for pool in np.split(nodes, ends[:-1]):
        state = states[pool[0]]
        groups = _flags_of(model, selections[of_node[pool[0]]])
        shares = _shares_for(state, groups, living, wanted, placed)
        if imputes and state == _UNSAID:
            shares = _shares_like(answered, groups, wanted, placed)
        counts = apportion(len(pool), shares)
        placed += counts
        if state != _UNSAID:
            answered += counts
        slots.append(_spell_out(counts))
    if initial is not None:
        _check_against_initial(model, initial, wanted, placed)

    # Where attributes place everyone, an empty compartment is no accident of rounding.
    exact = np.where(living, placed if imputes or states.min() >= 0 else wanted, setup.start)
    setup = replace(setup, start=exact).in_whole_people(placed)
    notes = _notes_on_missing(model, answered, placed - answered, imputes)
    notes += _notes_on_assignments(model) if imputes or states.min() >= 0 else ()
    return Placed(setup, Placement(nodes, np.concatenate(slots), ends), notes, imputes)


def _flags_of(model: Model, selection: Selection) -> Flags:
    """Tell for each group whether it has the selected labels."""
    flags = np.zeros(len(model.groups) or 1, bool)
    flags[model.groups.indices(selection)] = True
    return flags


def _group_sizes(setup: Setup, selections: list[Selection], people: Ints) -> Ints:
    """Divide the people who have each selection of labels among its groups, as the setup's own people are divided."""
    wanted = setup.start[setup.table.living].sum(axis=0)
    sizes = np.zeros_like(wanted)
    for selection, count in zip(selections, people.tolist(), strict=True):
        groups = _flags_of(setup.model, selection)
        sizes += apportion(count, wanted * groups if wanted[groups].any() else groups.astype(float))
    return sizes.astype(int)


def _are_answers(states: Ints, setup: Setup) -> bool:
    """Tell whether anybody is said to be where most of those who do not use start. Marks are for the exceptions."""
    using = slots_in_use(setup.model)[:: setup.table.groups]
    sizes = np.where(setup.table.living & ~using, setup.start.sum(axis=1), -1.0)
    return bool((states == sizes.argmax()).any())


def _shares_like(answered: Floats, groups: Flags, wanted: Floats, placed: Floats) -> Floats:
    """Return the proportions for a pool without answers: in each of its groups those of the answers, or else of all."""
    answers = np.where(answered.any(axis=0), answered, answered.sum(axis=1, keepdims=True))
    sizes = np.maximum(wanted.sum(axis=0) - placed.sum(axis=0), 0) * groups
    return answers / answers.sum(axis=0) * (sizes if sizes.any() and groups.sum() > 1 else groups)


def _notes_on_assignments(model: Model) -> tuple[str, ...]:
    assigned = [key for key in model.initial_assignments if split_group(key)[0] in model.compartments]
    if not assigned:
        return ()
    return (
        f"The nodes' states take the place of the initial assignment of {listed(assigned)}. So no parameter has any "
        "effect on the start.",
    )


def _notes_on_missing(model: Model, answered: Floats, others: Floats, imputes: bool) -> tuple[str, ...]:
    if not (answered.any() and others.any()):
        return ()
    counts = zip(model.compartments, others.sum(axis=1), strict=True)
    where = ", ".join(f"{count:,.0f} in {name}" for name, count in counts if count)
    who = f"{others.sum():,.0f} of {(answered + others).sum():,.0f} people have no state"
    if not imputes:
        return (
            (
                f"{who}. They are assigned states at random, to match the starting values of the model or of initial: "
                f"{where}."
            ),
        )
    within = " in their group" if model.groups else ""
    return (
        f"{who}. They are treated as non-respondents, and are assigned states at random, in the proportions of those "
        f"who answered{within}: {where}. To choose their numbers, give initial.",
    )


def _shares_for(state: int, groups: Flags, living: Flags, wanted: Floats, placed: Floats) -> Floats:
    """Return the proportions in which a pool is to fill the slots that its attributes allow."""
    compartments = np.arange(len(living))[:, None]
    allowed = living & ((compartments == state) | (state == _UNSAID)) & groups
    lacking = np.maximum(wanted - placed, 0)
    margin = wanted.sum(axis=1 if state == _UNSAID else 0, keepdims=True)
    for shares in (lacking, wanted, margin):
        if (shares * allowed).any():
            return shares * allowed
    return allowed.astype(float)


def _check_against_initial(model: Model, initial: Mapping[str, Any], wanted: Floats, placed: Floats) -> None:
    for index, name in enumerate(model.compartments):
        named = np.zeros(wanted.shape[1], bool)
        for own, text in map(split_group, initial):
            if own == name:
                named[model.groups.members(text)] = True
        if (named & (abs(placed - wanted)[index] >= 1)).any():
            raise ModelError(
                f'the given or drawn start and the network\'s node attributes disagree about "{name}": '
                f"{_listed(wanted[index])} against {_listed(placed[index])}. Leave out one or the other."
            )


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
    """Return for each node the index of its attribute among `choices`, or `_UNSAID`."""
    indices = {choice: index for index, choice in enumerate(choices)}
    found = np.full(len(network), _UNSAID)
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
