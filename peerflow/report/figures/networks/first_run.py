"""What the drawings of the first run of `histories` share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from peerflow.model.arrays import Ints
from peerflow.networks.network import Network, from_record
from peerflow.report.figures.networks.network_drawing import has_all_nodes
from peerflow.report.figures.networks.node_positions import MOST_DRAWN
from peerflow.report.figures.networks.state_marks import VACANT, StateMark, state_marks
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset


def is_drawn_anew(result: Dataset) -> bool:
    """Return whether each run had its own network."""
    network = options_of(result).get("network")
    return isinstance(network, dict) and network.get("fresh", False)


def first_network(result: Dataset) -> Network | None:
    """Return the network on which the first run began, if the result has it, with all its people, and can draw it."""
    if "network" not in result.attrs:
        return None
    if is_drawn_anew(result) and (options_of(result)["network"].get("rewired") or result["run"][:1].any()):
        return None
    network = from_record(result.attrs)
    return network if len(network) <= MOST_DRAWN and has_all_nodes(result, network) else None


def marks_of(result: Dataset, states: Ints) -> list[StateMark]:
    """A state is the number of a compartment, or negative for a vacant node."""
    model = model_of(result)
    known = state_marks(model)
    marks = [known.get(name, VACANT) for name in model.compartments]
    return [marks[state] if state >= 0 else VACANT for state in states]
