"""A community, as a Mesa model."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn

import mesa
import numpy as np

from peerflow.abm.composition_rejection import PRESENT
from peerflow.abm.mesa.clock import OnOwnClock, SignatureForBatches, tidy
from peerflow.abm.mesa.person import Change, Person
from peerflow.abm.mesa.shared_parameters import SharedParameters
from peerflow.abm.mesa.space import NetworkSpace
from peerflow.abm.population import bound_attributes, populate
from peerflow.abm.stepping import SteppedRun
from peerflow.formats.model_file import ModelLike, load
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Records
from peerflow.model.errors import ModelError
from peerflow.model.setup import with_schedules
from peerflow.model.stages import staging_of
from peerflow.model.values import checked_seed
from peerflow.networks.network import prepare
from peerflow.networks.network_keys import Exposure
from peerflow.runtime.batch import new_batch


class Community(OnOwnClock):
    """A model's people on a network, as a Mesa model. Left alone, it follows run 0 of `simulate` with the same seed.

    Args:
        model: A `Model`, a catalog name or a path.
        step_length: How much of the model's time passes in a `step`, inside which time is continuous. By default the
            class attribute, which is 1.
        rng: The seed, a whole number, under Mesa's name for it. `seed` means the same.
        person_class: A subclass of `Person`. A subclass of `Community` can also set this as a class attribute.
        model_reporters: More of them for `datacollector`, as in Mesa.
        agent_reporters: The same.
        kwargs: Parameters one by one, as Mesa's `batch_run` gives them.

    The other arguments are those of `simulate` for the method "abm".

    Attributes:
        model: The peerflow model.
        parameters: The values that people share. They can be set.
        grid: Mesa's network space, whose `G` is the graph.
        datacollector: Holds the time and the people in each compartment, at the start and after each step.
    """

    person_class: type[Person] = Person
    step_length = 1.0
    __signature__ = SignatureForBatches()

    def __init__(
        self,
        model: ModelLike,
        network: Any = "complete",
        *,
        population: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        mean_degree: float | None = None,
        exposure: Exposure = "share",
        weight: str | None = "weight",
        step_length: float | None = None,
        rng: int | None = None,
        seed: int | None = None,
        person_class: type[Person] | None = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if rng is not None and seed is not None:
            raise ModelError("rng and seed mean the same. Give one of them.")
        seed = checked_seed(seed if rng is None else rng)
        super().__init__(rng=seed)
        self.model, self.person_class = load(model), person_class or self.person_class
        if not (isinstance(self.person_class, type) and issubclass(self.person_class, Person)):
            raise ModelError(f"person_class must be a subclass of Person, not {self.person_class!r}.")
        self.step_length = values.positive("step_length", self.step_length if step_length is None else step_length)
        self._steps_taken, self._step_began = 0, Fraction(0)
        parameters = {} if parameters is None else values.table(parameters)
        for name in kwargs.keys() & parameters.keys():
            raise ModelError(f'"{name}" is given twice: inside parameters, and beside it.')
        self.model, parameters = with_schedules(self.model, {**parameters, **kwargs})
        agents = populate(
            self.model,
            seed,
            population=population,
            parameters=parameters,
            initial=initial,
            network=network,
            mean_degree=mean_degree,
            exposure=exposure,
            weight=weight,
            attributes_to_come=True,
        )

        self._setup = agents.setup
        self._staging, self._groups = staging_of(agents.setup.model), self.model._table.groups
        # With stages, a name stands here once for each.
        names = list(self.model.compartments)
        self._compartments = [names[slot // self._groups] for slot in self._staging.slots[:: self._groups]]
        agents = replace(agents, setup=self._staging.setup(agents.setup), redraw=None)
        self._run = SteppedRun(agents, new_batch([agents.setup], 1, key_of(seed)))
        self._run.begin(0)
        self._run.advance(0)
        self.parameters = SharedParameters(agents.setup.model, self._run)
        self.grid = NetworkSpace(agents, self.random)

        bound = list(bound_attributes(self.model, parameters).values())
        self._traits = {name: [trait for trait, each in enumerate(bound) if each == name] for name in bound}
        self._people: dict[int, Person] = {}
        self._occupied, self._arriving, self._stepping = np.zeros(0, bool), -1, False
        self._catch_up()
        counts = {name: partial(Community.count, state=name) for name in self._compartments}
        self.datacollector = mesa.DataCollector(
            {"time": "clock", **counts, **(model_reporters or {})}, dict(agent_reporters or {}) or None
        )
        self.datacollector.collect(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Community cannot be copied or pickled. Make another with the same seed.")

    @property
    def clock(self) -> float:
        """The model's time. Mesa's own `time`, `run_for` and `run_until` count steps."""
        return self._run.time

    def count(self, state: str) -> int:
        """Return how many people are in a compartment, over all groups."""
        chosen = np.array(self._compartments) == values.choice("state", state, self.model.compartments)
        return int(self._run.world.buckets.counts[:-1].reshape(-1, self._groups)[chosen].sum())

    def person_at(self, node: Any) -> Person | None:
        """Return whoever is at the node with this label, or None if it is vacant."""
        if node not in self.grid.numbers:
            raise ModelError(f"the network has no node {node!r}.")
        return self._people.get(self.grid.numbers[node])

    def on_transition(self, person: Person, change: Change) -> None:
        """Override this to react to everybody's transitions. It calls the person's own `on_transition`."""
        person.on_transition(change)

    def step(self) -> None:
        """Let `step_length` pass, and collect the data."""
        self._reach(1)
        self._step_began += Fraction(self.step_length)
        self._steps_taken += 1
        self.datacollector.collect(self)

    def _reach(self, share: float) -> None:
        length = values.positive("step_length", self.step_length)
        until = max(tidy(float(self._step_began + Fraction(share) * Fraction(length))), self.clock)
        if self._stepping:
            raise ModelError("step cannot be called from on_transition.")
        for name in () if self._steps_taken else self._traits:
            if all(getattr(person, name) is None for person in self._people.values()):
                raise ModelError(f'a parameter is to come from the attribute "{name}", but nobody has that.')
        reacting = [getattr(each, "on_transition", Person.on_transition) for each in self.agent_types]
        reacting += [self.person_class.on_transition, getattr(self.on_transition, "__func__", None)]
        if {*reacting} - {Person.on_transition, Community.on_transition}:
            self._run.listen(self._react, at_once=True)
        self._pass_on_ties()
        self._stepping = True
        try:
            self._run.advance(until)
        finally:
            self._stepping = False
        self._catch_up()

    def _react(self, entries: Records) -> None:
        """Pass on what one moment has brought: a transition, or some events, or both."""
        living, moves = self._run.world.mixing.living, entries[entries["node"] >= 0]
        before = {node: self._people.get(node) for node in (*moves["node"].tolist(), *moves["by"].tolist())}
        if not (living[moves["source"]] & living[moves["target"]]).all():
            self._catch_up()
        for time, _, what, node, source, target, by, *_ in moves.tolist():
            if not living[source]:
                before[node] = self._people.get(node)
            if what >= 0 and self._staging.rows[what] < 0:  # From one stage to the next.
                continue
            names = self.model.transitions if what >= 0 else self.model.events
            name = list(names)[self._staging.rows[what] // self._groups if what >= 0 else -1 - what]
            if (person := before[node]) is not None:
                self.on_transition(
                    person, Change(time, name, self._state_of(source), self._state_of(target), before[by])
                )
        self._pass_on_ties()

    def _state_of(self, slot: int) -> str | None:
        return self._compartments[slot // self._groups] if slot >= 0 else None

    def _pass_on_ties(self) -> None:
        if self.grid.changed:
            self._run.retie(prepare(self.grid.G))
            self.grid.changed = False

    def _set_own(self, number: int, attribute: str, value: object) -> None:
        try:
            own = np.nan if value is None else values.number(float(value) if isinstance(value, bool) else value)
        except ModelError as error:
            raise ModelError(f'the attribute "{attribute}" gives a parameter: {error}') from None
        for trait in self._traits[attribute]:
            if not np.array_equal(own, self._run.world.traits.now[number, trait], equal_nan=True):
                self._run.set_own(number, trait, own)

    def _move(self, person: Person, slot: int) -> None:
        self._run.move(np.array([person._number]), np.array([slot]))
        if not self._run.world.mixing.living[slot]:
            self._take_leave(person._number)

    def _admit(self, person: Person) -> int:
        """Return the node of a person who is being made: the one that waits for them, or else a newborn's."""
        number, self._arriving = self._arriving, -1
        if number < 0:
            self._pass_on_ties()
            number = self._run.add(int(np.argmax(self._run.world.mixing.living)))
            self._run.world.buckets.seats["fate"][number] = PRESENT
            self._add_nodes()
        self._people[number], self._occupied[number] = person, True
        return number

    def _add_nodes(self) -> None:
        if (nodes := len(self._run.slots)) > len(self._occupied):
            self.grid.catch_up(self._run.world.ties, nodes)
            self._occupied = np.pad(self._occupied, (0, nodes - len(self._occupied)))

    def _catch_up(self) -> None:
        """Remove the people who have died in the engine, and add those who have been born."""
        self._add_nodes()
        world = self._run.world
        fates = world.buckets.seats["fate"][: len(self._occupied)]
        for number in np.flatnonzero(self._occupied & (fates != PRESENT)).tolist():
            self._take_leave(number)
        fates[:] = PRESENT
        for number in np.flatnonzero(world.mixing.living[self._run.slots] & ~self._occupied).tolist():
            self._arriving = number
            self.person_class(self)

    def _take_leave(self, number: int) -> None:
        person, self._occupied[number] = self._people[number], False
        person._fate = int(self._run.world.buckets.seats["fate"][number])
        person.remove()
