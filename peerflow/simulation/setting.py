"""Where runs take place."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of

if TYPE_CHECKING:
    from peerflow.abm.people.population import AgentPopulation


class Setting(NamedTuple):
    """A model with its values and its start, and perhaps its people on a network."""

    setup: Setup
    agents: "AgentPopulation | None"

    def at(self, parameters: Floats, start: Floats) -> "Setting":
        """Return the same place with other values."""
        setup = replace(self.setup, parameters=parameters)
        if (start == setup.start).all():
            return Setting(setup, self.agents and replace(self.agents, setup=setup))
        setup = replace(setup, start=start, unrounded=None)
        return Setting(setup, self.agents and self.agents.starting_from(setup))

    def spelled_out(self) -> "Setting":
        """Return the same with a compartment for each stage."""
        setup = staging_of(self.setup.model).setup(self.setup)
        agents = self.agents and replace(self.agents, setup=setup, unstaged=self.agents.unstaged or self.setup.model)
        return Setting(setup, agents)
