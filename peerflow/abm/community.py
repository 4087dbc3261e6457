"""The agent backend as a Mesa model. The people are views: their states live in the compiled engine."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import mesa
import numpy as np
from mesa.discrete_space import FixedAgent

from peerflow.abm.engine import SteppedRun
from peerflow.abm.roster import PRESENT
from peerflow.abm.society import arrange
from peerflow.abm.space import Space
from peerflow.formats.model_file import ModelLike, load
from peerflow.kernels.streams import checked_seed
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.stages import chain_of


class Person(FixedAgent):
    """One member of a `Community`, which makes and removes its people by itself."""

    def __init__(self, model: "Community", number: int) -> None:
        super().__init__(model)
        self._number = number
        self._fate: int | None = None
        self.cell = model.grid[self.node]

    @property
    def node(self) -> Hashable:
        """The label of the person's node in the graph."""
        return self.model.grid.labels[self._number]

    @property
    def state(self) -> str | None:
        """The person's compartment, which can be set. None once they have left the model altogether."""
        return self.model._compartments[self._slot // self.model._groups] if self._slot >= 0 else None

    @state.setter
    def state(self, name: str) -> None:
        names, groups = self.model._compartments, self.model._groups
        index = names.index(values.choice("state", name, self.model.model.compartments))
        self.model._move(self, self._slot if name == self.state else index * groups + self._slot % groups)

    @property
    def group(self) -> str | None:
        """The person's group, which can be set. None if the model has no groups."""
        names = self.model.model.groups
        return names[self._slot % len(names)] if names and self._slot >= 0 else None

    @group.setter
    def group(self, name: str) -> None:
        names = self.model.model.groups
        index = names.index(values.choice("group", name, names))
        self.model._move(self, self._slot - self._slot % len(names) + index)

    def remove(self) -> None:
        """Take the person out of the community, and leave their node vacant."""
        if self._fate is None:
            self.model._move(self, -1)
        elif self.model._people.get(self._number) is self:
            del self.model._people[self._number]
            super().remove()

    @property
    def _slot(self) -> int:
        return int(self.model._run.world.roster.slots[self._number]) if self._fate is None else self._fate


class Community(mesa.Model):
    """A model's people on a network, as a Mesa model. Left alone, it follows run 0 of `simulate` with the same seed.

    Args:
        model: A `Model`, a catalog name or a path.
        step_length: How much of the model's time passes in a `step`. Inside a step, time is continuous.
        rng: The seed, a whole number, under Mesa's name for it. `seed` means the same.

    The other arguments are those of `simulate` for the method "abm".

    Attributes:
        model: The peerflow model.
        grid: Mesa's network space, whose `G` is the graph.
        datacollector: Holds the time and the people in each compartment, at the start and after each step.
    """

    def __init__(
        self,
        model: ModelLike,
        network: Any = "complete",
        *,
        population: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        mean_degree: float | None = None,
        exposure: str = "share",
        weight: str | None = "weight",
        step_length: float = 1.0,
        rng: int | None = None,
        seed: int | None = None,
    ) -> None:
        if rng is not None and seed is not None:
            raise ModelError("rng and seed mean the same. Give one of them.")
        seed = checked_seed(seed if rng is None else rng)
        super().__init__(rng=seed)
        self.model = load(model)
        self._step_length, self._steps_taken = values.positive("step_length", step_length), 0
        society = arrange(self.model, seed, population, parameters, initial, network, mean_degree, exposure, weight)
        chain, self._groups = chain_of(society.setup.model), self.model._table.groups
        # With stages, a name stands here once for each.
        self._compartments = [
            list(self.model.compartments)[slot // self._groups] for slot in chain.slots[:: self._groups]
        ]
        self._run = SteppedRun(replace(society, setup=chain.setup(society.setup)), seed)
        self.grid = Space(society, self.random)
        self._people: dict[int, Person] = {}
        self._occupied = np.zeros(0, bool)
        self._catch_up()
        counts = {name: partial(Community.count, state=name) for name in self._compartments}
        self.datacollector = mesa.DataCollector(model_reporters={"time": "clock"} | counts)
        self.datacollector.collect(self)

    @property
    def clock(self) -> float:
        """The model's time. Mesa's own `time` counts steps."""
        return self._run.time

    def count(self, state: str) -> int:
        """Return how many people are in a compartment, over all groups."""
        chosen = np.array(self._compartments) == values.choice("state", state, self.model.compartments)
        return int(self._run.world.roster.state[:-1].reshape(-1, self._groups)[chosen].sum())

    def step(self) -> None:
        """Let `step_length` pass, and collect the data."""
        self._run.advance((self._steps_taken + 1) * self._step_length)
        self._steps_taken += 1
        self._catch_up()
        self.datacollector.collect(self)

    def _move(self, person: Person, slot: int) -> None:
        if person._fate is not None:
            raise ModelError(f"the person who was at node {person.node!r} has left the community.")
        self._run.move(person._number, slot)
        if not self._run.world.mixing.living[slot]:
            self._take_leave(person._number)

    def _catch_up(self) -> None:
        """Remove the people who have died in the engine, and add those who have been born."""
        world = self._run.world
        nodes = int(world.roster.edges[-1])
        self.grid.catch_up(world.ties, nodes)
        self._occupied = np.pad(self._occupied, (0, nodes - len(self._occupied)))
        fates = world.roster.seats["fate"][:nodes]
        for number in np.flatnonzero(self._occupied & (fates != PRESENT)).tolist():
            self._take_leave(number)
        fates[:] = PRESENT
        for number in np.flatnonzero(world.mixing.living[world.roster.slots[:nodes]] & ~self._occupied).tolist():
            self._people[number], self._occupied[number] = Person(self, number), True

    def _take_leave(self, number: int) -> None:
        person, self._occupied[number] = self._people[number], False
        person._fate = int(self._run.world.roster.seats["fate"][number])
        person.remove()
