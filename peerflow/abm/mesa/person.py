"""One person, as a Mesa agent."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import mesa
from mesa.agent import AgentSet
from mesa.discrete_space import FixedAgent

from peerflow.abm.mesa.residents import Residents
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOWHERE
from peerflow.model.strata.groups import PLAIN_AXIS


class Change(NamedTuple):
    """What has just happened to a person."""

    time: float
    name: str
    """Of the transition or event."""
    source: str | None
    """The compartment that they left, or None at their birth."""
    target: str | None
    """The one that they entered, or None if they left the model altogether."""
    by: "Person | None"
    """Whose influence brought it about, if anyone's did."""


class Person(FixedAgent):
    """One member of a `Community`, with their node's attributes as their own.

    Each axis of the model's groups, such as `town`, is an attribute too. It holds the person's label, and can be set.
    A community makes its people, from its `person_class`. Making one yourself adds a newborn to its first compartment.
    """

    def __init__(self, model: mesa.Model) -> None:
        self._number = model._residents.admit(self)
        self._fate: int | None = None
        super().__init__(model)
        self.cell = model.grid[self.node]
        for name, value in model.grid.G.nodes[self.node].items():
            if not (name in vars(self) or hasattr(Person, name) or name in model._residents.model.axes):
                setattr(self, name, value)
        for name in model._residents.traits.keys() - vars(self).keys():
            setattr(self, name, getattr(self, name, None))

    def __getattr__(self, name: str) -> Any:
        if not self._is_axis(name):
            return object.__getattribute__(self, name)
        groups = self._residents.model.groups
        labels = groups.of_group(self._slot % len(groups))
        return None if self._slot == NOWHERE else groups.axes[name][labels[groups.axis_named(name)]]

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_axis(name):
            self._relabel(name, value)
            return
        if "model" in vars(self) and name in self._residents.traits and self._fate is None:
            self._residents.set_own(self._number, name, value)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at node {self.node!r}: {', '.join(filter(None, [self.state, self.group]))}>"

    def on_transition(self, change: Change) -> None:
        """Override this to react to the person's transitions. The run waits for it, and honours what it changes."""

    @property
    def node(self) -> Hashable:
        """The label of the person's node in the graph."""
        return self._residents.grid.labels[self._number]

    @property
    def state(self) -> str | None:
        """The person's compartment, which can be set. None once they have left the model altogether."""
        return self._residents.compartment_of(self._slot)

    @state.setter
    def state(self, name: str) -> None:
        residents = self._residents
        index = residents.compartments.index(values.choice("state", name, residents.model.compartments))
        if name == self.state:  # They stay in their stage.
            self._move_to(self._slot)
        else:
            self._move_to(index * residents.groups + self._slot % residents.groups)

    @property
    def group(self) -> str | None:
        """The person's group, which can be set. None if the model has no groups."""
        names = self._residents.model.groups
        return names[self._slot % len(names)] if names and self._slot != NOWHERE else None

    @group.setter
    def group(self, name: str) -> None:
        names = self._residents.model.groups
        index = names.index(values.choice("group", name, names))
        self._move_to(self._slot - self._slot % len(names) + index)

    @property
    def using(self) -> bool:
        """Whether the person is in one of the model's `using` compartments."""
        return self.state in self._residents.model.using

    @property
    def friends(self) -> AgentSet:
        """The living people who influence this one."""
        grid = self._residents.grid
        people = self._residents.people
        if grid.complete:
            numbers = [number for number in people if number != self._number]
        else:
            influencers = grid.G.pred if grid.G.is_directed() else grid.G.adj
            numbers = [grid.numbers[label] for label in influencers[self.node]]
        return AgentSet([people[number] for number in numbers if number in people], random=self.model.random)

    def befriend(self, other: "Person", weight: float = 1.0) -> None:
        """Let `other` influence this person, or set how much. Unless the network is directed, that works both ways."""
        self._residents.grid.add_connection(_checked(other)._present().cell, self._present().cell, weight)

    def unfriend(self, other: "Person") -> None:
        """End any influence of `other` on this person. Unless the network is directed, that works both ways."""
        self._residents.grid.remove_connection(_checked(other)._present().cell, self._present().cell)

    def remove(self) -> None:
        """Take the person out of the community, and leave their node vacant."""
        if self._fate is None:
            self._move_to(NOWHERE)
        elif self._residents.people.get(self._number) is self:
            del self._residents.people[self._number]
            super().remove()

    @property
    def _residents(self) -> Residents:
        return self.model._residents

    @property
    def _slot(self) -> int:
        return int(self._residents.run.state.buckets.slots[self._number]) if self._fate is None else self._fate

    def _is_axis(self, name: str) -> bool:
        """While a community is being copied, its people may not have it yet."""
        residents = getattr(vars(self).get("model"), "_residents", None)
        return name != PLAIN_AXIS and hasattr(residents, "model") and name in self._residents.model.axes

    def _relabel(self, axis: str, label: object) -> None:
        groups = self._residents.model.groups
        index = groups.axes[axis].index(values.choice(axis, str(label), groups.axes[axis]))
        size, stride, _ = groups.along(groups.axis_named(axis))
        self._move_to(self._slot + (index - self._slot // stride % size) * stride)

    def _move_to(self, slot: int) -> None:
        self._residents.move(self._present()._number, slot)

    def _present(self) -> "Person":
        if self._fate is not None:
            raise ModelError(f"the person who was at node {self.node!r} has left the community.")
        return self


def _checked(other: object) -> Person:
    if not isinstance(other, Person):
        raise ModelError(f"expected a Person, not {other!r}. The community's person_at finds the one at a node.")
    return other
