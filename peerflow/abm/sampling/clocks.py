"""The arrays of the `graphical_construction`."""

from typing import NamedTuple

import numpy as np

from peerflow.abm.sampling.exposure import Mixing
from peerflow.abm.ties.adjacency import Ties
from peerflow.jit.memory import private_zeros
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NOWHERE
from peerflow.model.structure.hazards import Hazards

RINGS = 128
"""So many are drawn at a time."""
LANES = 8
NEVER = 2**62
_SHORTEST_PERIOD = 32
_WORK_FOR_EVENT = 64
"""Sorting so many nodes, or filling in so many hazards, costs about as much as an event."""
_MOST_SLOTS = 1_000
_FEWEST_NODES = 100
"""Thinning never waits for memory on a smaller network, and its user would rather not wait for the compiler."""
_STATUS = np.dtype(
    [
        ("total", np.float64),  # The rate of all clocks.
        ("of_people", np.float64),  # The part that is not the arcs'.
        ("ring", np.int64),  # The one that comes next in the run.
        ("successes", np.int64),  # Since the last review.
        ("tabled", np.bool_),  # Whether the table and those rates are up to date.
    ],
    align=True,
)
_CHANNEL = np.dtype([("number", np.uint32), ("row", np.uint32), ("kind", np.uint32), ("focal", np.int32)])


class Clocks(NamedTuple):
    period: int
    """How many events there are to be between two reviews, or `NEVER`."""
    communal: bool
    """Whether any hazard depends on counts in the whole community."""
    local: Flags
    """For each row, whether it moves no living person but its focal one, who stays alive."""
    channels: Records
    """The rows and links, in the order of their focal slots. The `kind` is a row of `influences`."""
    first_channels: Ints
    """Where each slot's begin."""
    coefficients: Floats
    influences: Floats
    """Each slot's, for each term and group. A last row has 1 for the vacant slot, which stands for no contact."""
    hazards: Floats
    """For a person's slot and an influencer's."""
    sizes: Floats
    """The number of nodes, and of vacant ones."""
    last_seen: Floats
    status: Records
    streams: Ints
    waits: Floats
    """From here on, each has an entry for each ring. This one has another at the end, which is infinite."""
    sources: Ints
    """The influencer, or `NOBODY` for a person's own clock."""
    targets: Ints
    needed: Floats
    """The ring succeeds if the hazard is higher."""
    spots: Floats
    arcs: Ints
    degrees: Floats
    """These three are working space."""


def new_clocks(hazards: Hazards, mixing: Mixing, ties: Ties) -> Clocks:
    slots = len(mixing.living)
    kinds = len(mixing.weights) * len(mixing.divisors)
    is_usable = ties.given_nodes >= _FEWEST_NODES and slots <= _MOST_SLOTS and not ties.changeable
    coefficients = len(hazards.rows) + len(hazards.links)
    channels = _channels_of(hazards, len(mixing.divisors), kinds)
    influences = private_zeros((kinds + 1, slots))
    influences[-1, -1] = 1.0
    waits = private_zeros(RINGS + 1)
    waits[-1] = np.inf
    return Clocks(
        period=max(_SHORTEST_PERIOD, (ties.given_nodes + slots**2) // _WORK_FOR_EVENT) if is_usable else NEVER,
        communal=bool(hazards.rows["communal"].any()),
        local=np.array([_is_local(row, hazards.moves, mixing.living) for row in hazards.rows], bool),
        channels=channels,
        first_channels=np.searchsorted(channels["focal"], np.arange(slots)),
        coefficients=private_zeros(coefficients),
        influences=influences,
        hazards=private_zeros((slots, slots) if is_usable else (0, 0)),
        sizes=private_zeros(2),
        last_seen=private_zeros(coefficients + len(mixing.divisors) + mixing.weights.size + 2),
        status=private_zeros(1, _STATUS),
        streams=private_zeros(4 * LANES, np.uint64),
        waits=waits,
        sources=private_zeros(RINGS, np.int32),
        targets=private_zeros(RINGS, np.uint32),
        needed=private_zeros(RINGS),
        spots=private_zeros(RINGS),
        arcs=private_zeros(RINGS, np.int64),
        degrees=private_zeros(RINGS),
    )


def _channels_of(hazards: Hazards, groups: int, kinds: int) -> Records:
    links = hazards.links
    channels = np.zeros(len(hazards.rows) + len(links), _CHANNEL)
    channels["number"] = np.arange(len(channels))
    channels["row"] = np.append(np.arange(len(hazards.rows)), links["row"])
    channels["kind"] = np.append(np.full(len(hazards.rows), kinds), links["term"] * groups + links["group"])
    channels["focal"] = hazards.rows["focal"][channels["row"]]
    channels = channels[channels["focal"] != NOWHERE]
    return channels[np.argsort(channels["focal"], kind="stable")]


def _is_local(row: np.void, moves: Ints, living: Flags) -> bool:
    own = moves[row["first_move"] : row["end_move"]].tolist()
    if own and own[0][0] == row["focal"] and living[own[0][1]]:
        del own[0]
    return bool(row["focal"] != NOWHERE) and not any(living[source] or living[target] for source, target in own)
