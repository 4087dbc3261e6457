"""The well-mixed model that is like a network's: the same people, with as much influence, spread evenly."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

from peerflow.model.errors import Origins
from peerflow.model.model import keys_of
from peerflow.model.setup import Setup

if TYPE_CHECKING:
    from peerflow.abm.population import AgentPopulation

_CONTACTS = re.compile(r"\bcontacts\s*\(")


def per_tie_factor(agents: "AgentPopulation") -> float:
    """Return how many times as large `contacts` is under "per-tie" as in the well-mixed model."""
    people = len(agents.placement.nodes)
    ties = agents.network.outward.arcs["weight"].sum() / people if agents.network else people - 1
    return float(ties * agents.setup.scale / people)


def at_mean_degree(agents: "AgentPopulation") -> Setup:
    """Only under "per-tie" is that another model than the agents' own."""
    setup = agents.setup
    if agents.exposure != "per-tie":
        return setup
    keys = keys_of(setup.model)
    for section in ("definitions", "transitions"):
        keys[section] = {name: _scaled(text, per_tie_factor(agents)) for name, text in keys.get(section, {}).items()}
    if setup.table.mixing_per_head:  # Under "per-tie", nothing is divided by the size of a group.
        keys["groups"]["influence"] = keys["groups"].pop("contact_matrix")
    return replace(setup, model=type(setup.model)._from_keys(keys, Origins()))


def _scaled(text: str, factor: float) -> str:
    for call in reversed(list(_CONTACTS.finditer(text))):
        end = call.end()
        while text.count("(", call.start(), end) > text.count(")", call.start(), end):
            end += 1
        text = f"{text[: call.start()]}({factor!r} * {text[call.start() : end]}){text[end:]}"
    return text
