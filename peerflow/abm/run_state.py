"""Everything that one thread needs to carry out a run: a few records of arrays.

Kernels take it as a `Reference`. It holds nothing else, so it can be copied and pickled.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.sampling.clocks import Clocks, new_clocks
from peerflow.abm.sampling.composition_rejection import Buckets, new_buckets, size
from peerflow.abm.sampling.exposure import Mixing, new_mixing
from peerflow.abm.ties.adjacency import Ties, arcs_needed, enlarged, with_room
from peerflow.jit.compiler import inlined, kernel
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import Rates, compiled
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NO_RUN
from peerflow.model.structure.hazards import Hazards, hazards_of
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.event_schedule import EventSchedule, new_event_schedule

PROGRESS = np.dtype(
    [
        ("number", np.int64),  # Of the run in its batch, or NO_RUN between runs.
        ("point", np.int64),  # The next output time, or NOT_BEGUN.
        ("case", np.int64),  # The set of parameter values that is loaded, or NOT_LOADED.
        ("time", np.float64),  # Of the last event.
        ("next_time", np.float64),  # Of the next attempt at one.
        ("stop", np.float64),  # Until then, the schedule is known to call for none.
        ("moved", np.int64),  # How many nodes the last event moved, or FELT_BY_ALL.
        ("bad_row", np.int64),  # Or NO_ROW.
        ("bad_rate", np.float64),
        ("channel", np.int64),  # Of the last attempt.
        ("by", np.int64),  # The node of whoever brings about the present transition, or NOBODY.
        ("pause_at", np.int64),  # How many entries in the log make the run pause, or 0.
        ("until_review", np.int64),  # How many more events, or rings of the clocks.
        ("events", np.uint32),  # How many there have been, in all the runs that have used this state.
        ("wait", np.float64),  # Until `next_time`, if the total rate were 1.
        ("carried", np.bool_),  # Whether that wait outlasted a stop, and is not to be drawn again.
        ("pending", np.bool_),  # Whether an event has yet to move all its people.
        ("stale", np.bool_),  # Whether the state has changed since `next_time` was drawn.
    ],
    align=True,
)
_MOST_RETIED = 3
"""How many people one rule can give other ties."""
NOT_BEGUN = -1
NOT_LOADED = -1
FELT_BY_ALL = -1
"""Anybody's hazard may have changed."""


class Rules(NamedTuple):
    """The compiled form of `Hazards`. Where rates depend on the time or the person, it gives their highest values."""

    rows: Records
    links: Records
    moves: Ints
    most_births: int
    hazards: Rates
    coefficients: Rates


class Instant(NamedTuple):
    """The two programs of `Rules` at one moment, and not over a window of time."""

    hazards: Rates
    coefficients: Rates
    true: Floats
    highest: Floats
    """Both are working space, with an entry for each channel."""


class Channels(NamedTuple):
    """The ways in which an event can be attempted: each row, link and rule, and last of all the personal hazards."""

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


class TieRules(NamedTuple):
    """The `LoweredRule`s, with a row for each. Their last slot is that of vacant nodes."""

    first: Flags
    second: Flags
    added: Flags
    drops: Flags
    adds: Flags
    layers: Ints
    from_first: Flags
    """For each of their channels, whether an attempt starts from the first person."""


class RunState(NamedTuple):
    rules: Rules
    instant: Instant
    schedule: EventSchedule
    mixing: Mixing
    buckets: Buckets
    ties: Ties
    tie_rules: TieRules
    channels: Channels
    clocks: Clocks
    personal: Personal
    traits: Traits
    flows: Floats
    stream: Ints
    side_stream: Ints
    """For draws that do not bear on the run."""
    progress: Records


def new_run_state(agents: AgentPopulation, start: Ties, room: float = 1.0) -> RunState:
    """Return a state that can hold about `room` times the starting people and ties."""
    setup = agents.setup
    table = setup.table
    hazards = hazards_of(table, agents.personal, with_rules=agents.network is not None)
    tie_rules = _tie_rules(table, agents.network is not None)
    rules = _rules(agents, hazards)
    mixing = new_mixing(setup, agents.exposure, agents.densities)
    nodes = int(room * (len(agents.placement.nodes) + 1)) - 1
    spare_arcs = int(4 * (room - 1) * (len(start.outward.pool) + nodes * start.changeable))
    channels = table.rows + len(hazards.links) + len(tie_rules.from_first) + 1
    by_term = (len(mixing.weights), table.groups)
    most_moved = int((hazards.rows["end_move"] - hazards.rows["first_move"]).max(initial=_MOST_RETIED))
    progress = private_zeros(1, PROGRESS)
    progress["number"] = NO_RUN
    progress["point"] = NOT_BEGUN
    progress["case"] = NOT_LOADED
    return RunState(
        rules=rules,
        instant=_instant(agents, hazards, rules, channels),
        schedule=new_event_schedule(setup, rules.hazards),
        mixing=mixing,
        buckets=new_buckets(nodes, table.slots),
        ties=with_room(start, nodes, spare_arcs),
        tie_rules=tie_rules,
        channels=Channels(
            rates=private_zeros(channels),
            pushed=private_zeros(len(hazards.links), np.bool_),
            sums=private_zeros(by_term),
            supply=private_zeros(by_term),
            strongest=private_zeros(by_term),
        ),
        clocks=new_clocks(hazards, mixing, start),
        personal=Personal(
            rows=private_zeros(table.rows, np.bool_),
            tree=private_zeros(_tree_size(start, nodes)),
            hazards=private_zeros(table.rows),
            moved=private_zeros(most_moved, np.int32),
        ),
        traits=_traits(agents, nodes, channels),
        flows=private_zeros(table.rows),
        stream=private_zeros(4, np.uint64),
        side_stream=private_zeros(4, np.uint64),
        progress=progress,
    )


def _tie_rules(table: TransitionTable, has_network: bool) -> TieRules:
    rules = table.tie_rules if has_network else ()
    members = np.zeros((3, len(rules), table.slots + 1), bool)
    for number, rule in enumerate(rules):
        members[:, number, :-1] = rule.first, rule.second, rule.added
    first, second, added = members
    layers = np.array([rule.layer for rule in rules], np.int64)
    from_first = private_zeros(len(rules) * table.groups, np.bool_)
    _, drops, adds = np.asarray(members.any(axis=2))
    return TieRules(first, second, added, drops, adds, layers, from_first)


def _rules(agents: AgentPopulation, hazards: Hazards) -> Rules:
    table = agents.setup.table
    is_bounded = table.timed or agents.personal
    programs = hazards.highest if is_bounded else (hazards.hazards, hazards.coefficients)
    exposure = private_zeros(len(hazards.links) + 2 * len(agents.personal) * table.groups)
    first = compiled(programs[0], agents.setup)._replace(exposure=exposure)
    second = first if agents.network is None else _beside(first, compiled(programs[1], agents.setup))
    return Rules(hazards.rows, hazards.links, hazards.moves, hazards.most_births, first, second)


def _instant(agents: AgentPopulation, hazards: Hazards, rules: Rules, channels: int) -> Instant:
    first = rules.hazards
    second = rules.coefficients
    if agents.setup.table.timed:
        program = hazards.hazards if agents.network is None else hazards.coefficients
        first = _beside(rules.hazards, compiled(hazards.hazards, agents.setup))
        second = _beside(rules.hazards, compiled(program, agents.setup))
    return Instant(first, second, private_zeros(channels), private_zeros(channels))


def _beside(first: Rates, second: Rates) -> Rates:
    """Return the second program, reading the inputs of the first."""
    return second._replace(constants=first.constants, exposure=first.exposure)


def _traits(agents: AgentPopulation, nodes: int, channels: int) -> Traits:
    lowest = np.fmin.reduce(agents.traits, axis=0, initial=np.inf)
    highest = np.fmax.reduce(agents.traits, axis=0, initial=-np.inf)
    return Traits(
        parameters=np.array(agents.personal, np.int64),
        first=agents.traits,
        now=private_zeros((nodes, len(agents.personal))),
        extremes=np.column_stack([lowest, highest]),
        rates=private_zeros(channels),
    )


def grown(run: RunState, births: int = 0) -> RunState:
    """Return the same state, with room for so many births, and for those of at least one more event."""
    buckets = run.buckets
    needed, spare_arcs = _room_needed(by_reference(run), max(births, run.rules.most_births))
    nodes = len(buckets.slots) if needed <= len(buckets.slots) else needed * 3 // 2
    return run._replace(
        buckets=buckets._replace(
            slots=enlarged(buckets.slots, nodes),
            seats=enlarged(buckets.seats, nodes),
            order=enlarged(buckets.order, nodes),
        ),
        ties=with_room(run.ties, nodes, spare_arcs),
        personal=run.personal._replace(tree=_larger_tree(run.personal.tree, _tree_size(run.ties, nodes))),
        traits=run.traits._replace(now=enlarged(run.traits.now, nodes)),
    )


def _larger_tree(old: Floats, size: int) -> Floats:
    """The old tree becomes the leftmost branch of the new."""
    tree = private_zeros(size)
    root = size // len(old)
    for depth in range(len(old).bit_length() - 1):
        width = 1 << depth
        tree[root * width : (root + 1) * width] = old[width : 2 * width]
    ancestors = 1 << np.arange(root.bit_length())
    tree[ancestors] = old[1]
    return tree


@kernel
def _room_needed(run: RunState, births: int) -> tuple[int, int]:
    return size(run.buckets) + births, arcs_needed(run.ties, births)


def _tree_size(ties: Ties, nodes: int) -> int:
    return 2 if ties.complete else 2 << (nodes - 1).bit_length()


@inlined
def note_bad_rate(run: RunState, row: int, rate: float, time: float) -> None:
    progress = run.progress[0]
    progress.bad_row = row
    progress.bad_rate = rate
    progress.time = time
