"""The states that a node can be in, and the channels that lead from one to another.

A *state* is a living slot, or a vacancy. Where nobody can change group, each group is a *kind* of node that has only
its own slots. Otherwise there is one kind, which has them all.
"""

from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.model import transition_error
from peerflow.model.sentinels import NO_ROW, NOWHERE
from peerflow.model.setup import Setup
from peerflow.model.structure.hazards import Hazards, hazards_of, refuse_contacts_of_others, refuse_shared_uses
from peerflow.networks.network import Network

UNUSED, FOCAL, BYSTANDER, REFILL = range(4)
"""A channel moves nobody; the person who feels a row's hazard; another whom the row draws at random; or the newborn."""
MOVES, VACATES, REPLACED, BORN = range(4)
"""A target is another slot; a vacancy; a newborn who takes a node at the moment of a death; or one who does later."""
CHANNEL = np.dtype(
    [(name, np.int64) for name in ("role", "row", "source", "first_link", "end_link", "first_target", "end_target")]
)
TIE_LINK = np.dtype([(name, np.int64) for name in ("source", "term", "group", "coefficient")])
TARGET = np.dtype([(name, np.int64) for name in ("role", "state", "slot")])


class TiedPeople(NamedTuple):
    network: Network
    exposure: str
    pools: Ints
    """For each node, the pool within which its start is dealt out."""
    pool_shares: Floats
    """Of shape (pools, slots)."""
    personal: tuple[int, ...]
    traits: Floats
    """Each node's own values of the `personal` parameters, or NaN."""


class Needs(NamedTuple):
    """What a solution has to allow for."""

    regrouping: bool = False
    vacancies: bool = False

    def joined(self, other: "Needs") -> "Needs":
        return Needs(self.regrouping or other.regrouping, self.vacancies or other.vacancies)


class NodeStates(NamedTuple):
    kinds: Ints
    """Of each node."""
    slots: Ints
    """Of shape (kinds, states). A vacancy comes last, and its slot is one past the model's."""
    has_vacancies: bool
    channels: Records
    """Of shape (kinds, channels), as are the links."""
    links: Records
    link_counts: Ints
    targets: Records
    deaths: Floats
    """For each row."""
    births: Ints
    """Pairs of a row and a slot."""

    @property
    def allows(self) -> Needs:
        return Needs(len(self.slots) == 1, self.has_vacancies)


def closable_hazards(setup: Setup, personal: tuple[int, ...]) -> Hazards:
    refuse_contacts_of_others(setup.model)
    refuse_shared_uses(setup.model, personal)
    hazards = hazards_of(setup.table, personal, whole_people=False)
    if hazards.rows["curved"].any():
        message = (
            '"pair" needs a hazard that is linear in contacts. This one depends on several ties at once, which the '
            'pair approximation cannot represent. Use "abm".'
        )
        raise transition_error(setup.model, int(hazards.rows["curved"].argmax()) // setup.table.groups, message)
    return hazards


def node_states_of(setup: Setup, people: TiedPeople, hazards: Hazards, needs: Needs) -> NodeStates:
    table = setup.table
    groups = table.groups
    living = np.append(np.repeat(table.living, groups), False)
    rows = np.repeat(np.arange(table.rows), hazards.rows["end_move"] - hazards.rows["first_move"])
    sources, targets = hazards.moves.T
    dies = living[sources] & ~living[targets]
    is_born = ~living[sources] & living[targets]
    changes_group = living[sources] & living[targets] & (sources % groups != targets % groups)
    of_model = Needs(bool(is_born.any() or changes_group.any()), bool(dies.any() or is_born.any()))
    needs = needs.joined(of_model)
    kinds, slots = kinds_and_slots(setup, people, needs)
    all_targets: list[tuple[int, int, int]] = []
    newborn = np.unique(targets[is_born]).tolist()
    found = [_channels_of(own.tolist(), hazards, living, newborn, all_targets) for own in slots]
    return NodeStates(
        kinds=kinds,
        slots=np.ascontiguousarray(slots),
        has_vacancies=needs.vacancies,
        channels=_padded([channels for channels, _ in found], CHANNEL),
        links=_padded([links for _, links in found], TIE_LINK),
        link_counts=np.array([len(links) for _, links in found]),
        targets=np.array(all_targets, TARGET),
        deaths=np.bincount(rows[dies], minlength=table.rows).astype(float),
        births=np.column_stack([rows[is_born], targets[is_born]]),
    )


def kinds_and_slots(setup: Setup, people: TiedPeople, needs: Needs) -> tuple[Ints, Ints]:
    """Return those fields of `NodeStates`."""
    table = setup.table
    living = np.flatnonzero(np.repeat(table.living, table.groups))
    in_groups = people.pool_shares.reshape(len(people.pool_shares), -1, table.groups).any(axis=1)
    slots = living.reshape(-1, table.groups).T
    kinds = in_groups.argmax(axis=1)[people.pools]
    if needs.regrouping or (in_groups.sum(axis=1) > 1).any():
        slots = living[None]
        kinds = np.zeros_like(kinds)
    if needs.vacancies:
        slots = np.pad(slots, ((0, 0), (0, 1)), constant_values=table.slots)
    return kinds, slots


def _channels_of(
    slots: list[int], hazards: Hazards, living: Flags, newborn: list[int], targets: list[tuple[int, int, int]]
) -> tuple[list[Any], list[Any]]:
    """Return the channels and the links of one kind of node, and add to the `targets` of all."""
    states = {slot: state for state, slot in enumerate(slots)}
    vacancy = len(slots) - 1
    channels: list[Any] = []
    links: list[Any] = []

    def add(role: int, row: int, source: int, own_links: list[Any], own_targets: list[tuple[int, int, int]]) -> None:
        first_link = len(links)
        first_target = len(targets)
        links.extend(own_links)
        targets.extend(own_targets)
        channels.append((role, row, source, first_link, len(links), first_target, len(targets)))

    def leading_to(slot: int) -> list[tuple[int, int, int]]:
        if living[slot]:
            return [(MOVES, states[slot], slot)]
        return [(VACATES, vacancy, NOWHERE), *((REPLACED, states[born], born) for born in newborn)]

    for row, rule in enumerate(hazards.rows):
        moves = hazards.moves[rule["first_move"] : rule["end_move"]].tolist()
        focal = int(rule["focal"])
        focal_moves = [moves.pop(0)] if moves and focal != NOWHERE and moves[0][0] == focal else []
        if focal in states:
            own_links = [
                (states[focal], hazards.links["term"][link], hazards.links["group"][link], len(hazards.rows) + link)
                for link in np.flatnonzero(hazards.links["row"] == row)
            ]
            add(FOCAL, row, states[focal], own_links, leading_to(focal_moves[0][1]) if focal_moves else [])
        for source, target in moves:
            if source in states:
                add(BYSTANDER, row, states[source], [], leading_to(target))
    if newborn:
        add(REFILL, NO_ROW, vacancy, [], [(BORN, states[born], born) for born in newborn])
    return channels, links


def _padded(lists: list[list[Any]], dtype: Any) -> Records:
    padded = np.zeros((len(lists), max(map(len, lists))), dtype)
    for row, own in zip(padded, lists, strict=True):
        row[: len(own)] = np.array(own, dtype)
    return padded
