"""Which agent lives at each node of the engine, kept true through births, deaths and changes of tie."""

from collections.abc import Callable, Sequence

import mesa
import numpy as np

from peerflow.abm.mesa.space import NetworkSpace
from peerflow.abm.people.population import own_value
from peerflow.abm.sampling.composition_rejection import PRESENT, VACANT_SLOT
from peerflow.abm.stepping import SteppedRun
from peerflow.model import values
from peerflow.model.arrays import Flags, Ints, Records
from peerflow.model.errors import about
from peerflow.model.model import Model, table_of, transition_names
from peerflow.model.sentinels import NO_ROW, NOBODY, NOWHERE
from peerflow.model.stages import Staging
from peerflow.runtime.output import event_in


class Residents:
    """All that a `Community` and its people share. A node is known here by its number in the engine.

    Attributes:
        compartments: The engine's. With stages, a name stands here once for each.
        traits: For each attribute that gives parameters, their numbers among the engine's traits.
        people: By node.
    """

    def __init__(
        self, run: SteppedRun, grid: NetworkSpace, staging: Staging, model: Model, attributes: Sequence[str]
    ) -> None:
        """`attributes` has the one that gives each trait."""
        self.run = run
        self.grid = grid
        self.model = model
        self.groups = table_of(model).groups
        names = list(model.compartments)
        self.compartments = [names[slot // self.groups] for slot in staging.slots[:: self.groups]]
        self.traits: dict[str, list[int]] = {}
        for trait, attribute in enumerate(attributes):
            self.traits.setdefault(attribute, []).append(trait)
        self.people: dict[int, mesa.Agent] = {}
        self._staging = staging
        self._occupied = np.zeros(0, bool)
        self._arriving = NOBODY

    @property
    def living(self) -> Flags:
        """For each slot, and for `NOWHERE`, whether its people have nodes."""
        return self.run.state.mixing.living

    def count(self, compartment: str) -> int:
        counts = self.run.state.buckets.counts[:VACANT_SLOT].reshape(-1, self.groups)
        return int(counts[np.array(self.compartments) == compartment].sum())

    def compartment_of(self, slot: int) -> str | None:
        return None if slot == NOWHERE else self.compartments[slot // self.groups]

    def name_of(self, what: int) -> str | None:
        """Return the event or transition in an entry of the log, or None for a move from one stage to the next."""
        if what < 0:
            return list(self.model.events)[event_in(what)]
        row = self._staging.rows[what]
        return None if row == NO_ROW else transition_names(self.model)[row // self.groups]

    def pass_on_ties(self) -> None:
        grid = self.grid
        for ends in grid.changed:
            with about(f"the tie from {ends[0]!r} to {ends[1]!r}"):
                weight = values.amount(grid.G.get_edge_data(*ends, {"weight": 0}).get("weight", 1))
            source, target = (grid.numbers[label] for label in ends)
            if weight != self.run.weight_of(source, target):
                self.run.tie(source, target, weight)
        grid.changed.clear()

    def mirror_ties(self, entries: Records) -> None:
        """Bring the graph up to date with some entries of the log."""
        self._add_nodes()
        for source, target in dict.fromkeys(entries[entries["tie"] != 0][["by", "node"]].tolist()):
            self.grid.mirror(source, target, self.run.weight_of(source, target))

    def set_own(self, node: int, attribute: str, value: object) -> None:
        with about(f'the attribute "{attribute}" gives a parameter'):
            own = own_value(value)
        for trait in self.traits[attribute]:
            if not np.array_equal(own, self.run.state.traits.now[node, trait], equal_nan=True):
                self.run.set_own(node, trait, own)

    def move(self, node: int, slot: int) -> None:
        self.run.move(np.array([node]), np.array([slot]))
        if not self.living[slot]:
            self._take_leave(node)

    def admit(self, person: mesa.Agent) -> int:
        """Return the node of a person who is being made: the one that waits for them, or else a newborn's."""
        node = self._arriving
        self._arriving = NOBODY
        if node == NOBODY:
            self.pass_on_ties()
            first_living_slot = int(np.argmax(self.living))
            node = self.run.add(first_living_slot)
            self._fates[node] = PRESENT
            self._add_nodes()
        self.people[node] = person
        self._occupied[node] = True
        return node

    def catch_up(self, make_person: Callable[[], object]) -> None:
        """Remove the people who have died in the engine, and make those who have been born."""
        self._add_nodes()
        fates = self._fates
        for node in np.flatnonzero(self._occupied & (fates != PRESENT)).tolist():
            self._take_leave(node)
        fates[:] = PRESENT
        for node in np.flatnonzero(self.living[self.run.slots] & ~self._occupied).tolist():
            self._arriving = node
            make_person()

    @property
    def _fates(self) -> Ints:
        return self.run.state.buckets.seats["fate"][: len(self.run.slots)]

    def _add_nodes(self) -> None:
        nodes = len(self.run.slots)
        if nodes > len(self._occupied):
            self.grid.catch_up(self.run.state.ties, nodes)
            self._occupied = np.pad(self._occupied, (0, nodes - len(self._occupied)))

    def _take_leave(self, node: int) -> None:
        person = self.people[node]
        self._occupied[node] = False
        person._fate = int(self._fates[node])
        person.remove()
