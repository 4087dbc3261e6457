"""What the drawings of the first run of `histories` share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from peerflow.model.arrays import Ints
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.network_drawing import VACANT, state_colours
from peerflow.report.figures.node_positions import MOST_DRAWN
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset


def is_drawn_anew(result: Dataset) -> bool:
    """Return whether each run had its own network."""
    network = options_of(result).get("network")
    return isinstance(network, dict) and network.get("fresh", False)


def first_network(result: Dataset) -> Network | None:
    """Return the network on which run 0 began, if the result has it and it is small enough to draw."""
    if "network" not in result.attrs:
        return None
    if is_drawn_anew(result) and options_of(result)["network"].get("rewired"):
        return None
    network = from_record(result.attrs)
    return network if len(network) <= MOST_DRAWN else None


def colours_of(result: Dataset, states: Ints) -> list[str]:
    """A state is the number of a compartment, or negative for a vacant node."""
    known = state_colours(model_of(result))
    colours = [known.get(name, VACANT) for name in result["compartment"].values]
    return [colours[state] if state >= 0 else VACANT for state in states]
