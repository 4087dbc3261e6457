"""The options of an agent run, checked and turned into people on a network."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from peerflow.abm.generators import GENERATORS, generate
from peerflow.abm.network import Network, prepare
from peerflow.abm.placement import Placement, place_anywhere, place_on
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.setup import Setup, set_up

EXPOSURES = ("share", "count", "per-tie")
NETWORKS = ("complete", *GENERATORS, "karate")
MOST_AGENTS = 100_000_000


@dataclass(frozen=True, eq=False)
class Society:
    setup: Setup
    """In whole people."""
    network: Network | None
    """None for the complete graph."""
    placement: Placement
    exposure: str

    def starting_from(self, setup: Setup) -> "Society":
        """Return the same network with another start, in whole people."""
        if self.network is None:
            return replace(self, setup=setup, placement=place_anywhere(setup))
        start = setup.start if setup.model.groups else setup.start[:, 0]
        initial = dict(zip(setup.model.compartments, start.tolist(), strict=True))
        return replace(self, setup=setup, placement=place_on(self.network, setup.model, None, initial)[1])


def arrange(
    model: Model,
    seed: int,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    network: Any = "complete",
    mean_degree: float | None = None,
    exposure: str = "share",
    weight: str | None = "weight",
) -> Society:
    values.choice("exposure", exposure, EXPOSURES)
    name = _name_of(network)
    if mean_degree is not None and name not in GENERATORS:
        raise ModelError(f"mean_degree is for a generated network: {', '.join(GENERATORS)}.")
    if weight != "weight" and isinstance(network, Network):
        raise ModelError("this network is already prepared. Give weight to prepare instead.")

    if name == "complete" or name in GENERATORS:
        if weight not in ("weight", None):
            raise ModelError(f'the network "{name}" has no tie attribute {weight!r}.')
        setup = set_up(model, population, parameters, initial).in_whole_people()
        people = int(setup.start[setup.table.living].sum())
        if people > MOST_AGENTS:
            raise ModelError(f'"abm" holds up to {MOST_AGENTS:,} people, not {people:,}. Use "ssa" or "tau".')
        ties = None if name == "complete" else prepare(generate(name, people, mean_degree, seed))
        return Society(setup, ties, place_anywhere(setup), exposure)

    if name == "karate":
        import networkx

        network = networkx.karate_club_graph()
    ties = network if isinstance(network, Network) else prepare(network, weight)
    if population is not None and values.positive("population", population) != len(ties):
        raise ModelError(f"population is {population:g}, but the network has {len(ties)} nodes. Leave population out.")
    setup, placement = place_on(ties, model, parameters, initial)
    return Society(setup, ties, placement, exposure)


def _name_of(network: object) -> str:
    """Return a network's name, or "" for a graph."""
    if not isinstance(network, str | os.PathLike):
        return ""
    if network not in NETWORKS and (os.path.splitext(network)[1] or os.path.isfile(network)):
        raise ModelError(f"{network}: network files are not supported yet. Read it with networkx, and pass the graph.")
    return values.choice("network", network, NETWORKS)
