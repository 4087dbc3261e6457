"""Everything that one thread needs to carry out a run."""

from typing import NamedTuple

import numpy as np

from peerflow.abm.composition_rejection import Buckets, new_buckets, size
from peerflow.abm.exposure import Mixing, new_mixing
from peerflow.abm.hazards import hazards_of
from peerflow.abm.population import AgentPopulation
from peerflow.abm.ties import Ties, arcs_needed, enlarged, with_room
from peerflow.jit.compiler import kernel
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, compiled
from peerflow.model.arrays import Flags, Floats, Ints, Records

PROGRESS = np.dtype(
    [
        ("run", np.int64),  # Or -1 between runs.
        ("point", np.int64),  # The next output time, or -1 if the run has yet to begin.
        ("case", np.int64),  # The set of parameter values that is loaded.
        ("time", np.float64),  # Of the last event.
        ("next_time", np.float64),  # Of the next attempt at one.
        ("moved", np.int64),  # How many nodes the last event moved, or -1 if anybody's hazard may have changed.
        ("bad_row", np.int64),
        ("bad_rate", np.float64),
        ("channel", np.int64),  # Of the last attempt.
        ("by", np.int64),  # The node of whoever brings about the present transition, or -1.
        ("pause_at", np.int64),  # How many entries in the log make the run pause, or 0.
        ("events", np.uint32),  # How many there have been, in all this world's runs.
        ("wait", np.float64),  # Until `next_time`, if the total rate were 1.
        ("carried", np.bool_),  # Whether that wait outlasted a stop, and is not to be drawn again.
        ("pending", np.bool_),  # Whether an event has yet to move all its people.
        ("stale", np.bool_),  # Whether the state has changed since `next_time` was drawn.
    ],
    align=True,
)
_EXTREMES = ((np.fmin.reduce, 1), (np.fmax.reduce, -1))


class Rules(NamedTuple):
    """The compiled form of `Hazards`."""

    rows: Records
    links: Records
    moves: Ints
    most_births: int
    hazards: Rates
    coefficients: Rates


class Channels(NamedTuple):
    """The ways in which an event can be attempted: each row, each link, and last of all the personal hazards."""

    rates: Floats
    """The rates of attempts, as running sums."""
    pushed: Flags
    """For each link, whether an attempt starts from the influencer."""
    sums: Floats
    """Of shape (terms, groups), as are the next two."""
    supply: Floats
    """All slots' reach times their influence on the group."""
    strongest: Floats
    """The most influence that anybody has on the group."""


class Personal(NamedTuple):
    """The hazards that have to be worked out person by person."""

    rows: Flags
    """Which rows those are at present."""
    tree: Floats
    """A binary tree of sums. Its root is entry 1, and its second half has a leaf for each node."""
    hazards: Floats
    """Of each row, for the last person looked at."""
    moved: Ints


class Traits(NamedTuple):
    """People's own values of some parameters. NaN stands for the shared value."""

    parameters: Ints
    first: Floats
    """Of shape (nodes, traits): what each node begins with, and gives to anybody who is born there."""
    now: Floats
    extremes: Floats
    """For each trait, bounds on the values that have been given."""
    rates: Floats
    """Working space, with an entry for each channel."""


class RunState(NamedTuple):
    rules: Rules
    mixing: Mixing
    buckets: Buckets
    ties: Ties
    channels: Channels
    personal: Personal
    traits: Traits
    flows: Floats
    stream: Ints
    side_stream: Ints
    """For draws that do not bear on the run."""
    progress: Records


def new_run_state(agents: AgentPopulation, start: Ties, room: float = 1.0) -> RunState:
    """Return a world that can hold about `room` times the starting people and ties."""
    setup, table = agents.setup, agents.setup.table
    hazards, mixing = hazards_of(table, agents.personal), new_mixing(setup, agents.exposure, agents.dilution)
    nodes = int(room * (len(agents.placement.nodes) + 1)) - 1
    programs = hazards.highest if table.timed or agents.personal else (hazards.hazards, hazards.coefficients)
    traits, channels = len(agents.personal), table.rows + len(hazards.links) + 1
    own = compiled(programs[0], setup)._replace(exposure=private_zeros(len(hazards.links) + 2 * traits * table.groups))
    coefficients = own if start.complete else beside(own, compiled(programs[1], setup))
    extremes = [reduce(agents.traits, axis=0, initial=np.inf * side) for reduce, side in _EXTREMES]
    rows, by_term = hazards.rows, (len(mixing.weights), table.groups)
    progress = private_zeros(1, PROGRESS)
    progress["run"] = progress["point"] = progress["case"] = -1
    return RunState(
        rules=Rules(rows, hazards.links, hazards.moves, hazards.most_births, own, coefficients),
        mixing=mixing,
        buckets=new_buckets(nodes, table.slots),
        ties=with_room(start, nodes, int(4 * (room - 1) * len(start.outward.pool))),
        channels=Channels(
            rates=private_zeros(channels),
            pushed=private_zeros(len(hazards.links), np.bool_),
            sums=private_zeros(by_term),
            supply=private_zeros(by_term),
            strongest=private_zeros(by_term),
        ),
        personal=Personal(
            rows=private_zeros(table.rows, np.bool_),
            tree=private_zeros(_tree_size(start, nodes)),
            hazards=private_zeros(table.rows),
            moved=private_zeros(int((rows["end_move"] - rows["first_move"]).max()), np.int32),
        ),
        traits=Traits(
            parameters=np.array(agents.personal, np.int64),
            first=agents.traits,
            now=private_zeros((nodes, traits)),
            extremes=np.column_stack(extremes),
            rates=private_zeros(channels),
        ),
        flows=private_zeros(table.rows),
        stream=private_zeros(4, np.uint64),
        side_stream=private_zeros(4, np.uint64),
        progress=progress,
    )


def beside(first: Rates, second: Rates) -> Rates:
    """Return the second program, reading the inputs of the first."""
    return second._replace(constants=first.constants, exposure=first.exposure)


def grown(world: RunState, births: int = 0) -> RunState:
    """Return the same world, with room for so many births, and for those of at least one more event."""
    buckets, old = world.buckets, world.personal.tree
    nodes, spare = _room_needed(buckets, world.ties, max(births, world.rules.most_births))
    nodes = len(buckets.slots) if nodes <= len(buckets.slots) else nodes * 3 // 2
    tree = private_zeros(_tree_size(world.ties, nodes))
    for depth in range(len(old).bit_length() - 1):  # The old tree becomes the leftmost branch of the new.
        tree[(len(tree) // len(old)) << depth :][: 1 << depth] = old[1 << depth : 2 << depth]
    tree[1 << np.arange((len(tree) // len(old)).bit_length())] = old[1]
    return world._replace(
        buckets=buckets._replace(
            **{name: enlarged(getattr(buckets, name), nodes) for name in ("slots", "seats", "order")}
        ),
        ties=with_room(world.ties, nodes, spare),
        personal=world.personal._replace(tree=tree),
        traits=world.traits._replace(now=enlarged(world.traits.now, nodes)),
    )


@kernel
def _room_needed(buckets: Buckets, ties: Ties, births: int) -> tuple[int, int]:
    return size(buckets) + births, arcs_needed(ties, births)


def _tree_size(ties: Ties, nodes: int) -> int:
    return 2 if ties.complete else 2 << (nodes - 1).bit_length()
