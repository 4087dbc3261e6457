"""The well-mixed model that is like a network's: the same people, with as much influence, spread evenly."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

from peerflow.model.errors import Origins
from peerflow.model.model import keys_of, table_of
from peerflow.model.sentinels import ANY_LAYER
from peerflow.model.setup import Setup
from peerflow.model.strata.axes import by_axis

if TYPE_CHECKING:
    from peerflow.abm.people.population import AgentPopulation

_CONTACTS = re.compile(r"\bcontacts\s*\(")
_LAST_ARGUMENT = re.compile(r",\s*(\w+)\s*\)$")


def per_tie_factor(agents: "AgentPopulation", layer: int = ANY_LAYER) -> float:
    """Return how many times as large a layer's `contacts` is under "per-tie" as in the well-mixed model."""
    return float(agents.mean_degree(layer) * agents.setup.scale / len(agents.placement.nodes))


def per_tie_factors_in_words(agents: "AgentPopulation") -> str:
    model = agents.setup.model
    parts = []
    for layer in sorted(set(table_of(model).term_layers)):
        where = "" if layer == ANY_LAYER else f' in "{model.layers[layer]}"'
        parts.append(f"about {per_tie_factor(agents, layer):.3g} times as large{where}")
    return ", and ".join(parts)


def at_mean_degree(agents: "AgentPopulation") -> Setup:
    """Only under "per-tie" is that another model than the agents' own."""
    setup = agents.setup
    if agents.exposure != "per-tie":
        return setup
    keys = keys_of(setup.model)
    for section in ("definitions", "transitions"):
        keys[section] = {name: _scaled(text, agents) for name, text in keys.get(section, {}).items()}
    if setup.table.coupling.per_head:  # Under "per-tie", nothing is divided by the size of a group.
        for axis in by_axis(keys["groups"]).values():
            if "contact_matrix" in axis:
                axis["influence"] = axis.pop("contact_matrix")
    return replace(setup, model=type(setup.model)._from_keys(keys, Origins()))


def _scaled(text: str, agents: "AgentPopulation") -> str:
    """Return an expression in which each `contacts` is multiplied by its layer's factor."""
    for call in reversed(list(_CONTACTS.finditer(text))):
        end = call.end()
        while text.count("(", call.start(), end) > text.count(")", call.start(), end):
            end += 1
        named = _LAST_ARGUMENT.search(text[call.start() : end])
        factor = per_tie_factor(agents, agents.setup.model.layers.index(named[1]) if named else ANY_LAYER)
        text = f"{text[: call.start()]}({factor!r} * {text[call.start() : end]}){text[end:]}"
    return text
