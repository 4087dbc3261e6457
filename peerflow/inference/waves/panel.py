"""A survey's people as arrays: their ties and hazards in each interval, and the states that their answers allow.

Time is cut into intervals at each wave, and at each change to the ties or the parameters. A person's state is a
living slot, with stages spelled out.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.sampling.exposure import weights_of
from peerflow.inference.waves.answers import MISSING, Answers
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.rates import Rates, compiled
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program, needed
from peerflow.model.model import table_of, transition_error
from peerflow.model.sentinels import ANY_LAYER, NOT_FOUND, NOWHERE
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.structure.hazards import Hazards, hazards_of, refuse_contacts_of_others, refuse_shared_uses
from peerflow.networks.network import Network
from peerflow.networks.node_groups import UNLABELLED, groups_of_nodes, labels_of_nodes
from peerflow.networks.timeline import CHANGE
from peerflow.runtime.spells import Spell, parameters_through, spells_of

OPEN = -1
_MOST_INTERVALS = 500
_UNSEEN = 1e-9
"""The probability of starting in a compartment that nobody gave as their first answer. Later waves may need it."""


class IntervalTies(NamedTuple):
    """Arcs in compressed rows, with a row for each interval and node."""

    starts: Ints
    parents: Ints
    """Those who influence a node."""
    values: Floats
    """Of each arc, for each term: what it adds to `contacts`, for each unit of influence."""
    child_starts: Ints
    children: Ints
    child_arcs: Ints
    """The arc along which each child is influenced."""
    parent_counts: Ints
    """For each node, how many are its parents at some time."""


class Panel(NamedTuple):
    edges: Floats
    """Of the intervals."""
    waves: Ints
    """For each edge, its wave or `NOT_FOUND`."""
    allowed: Floats
    """Of shape (nodes, waves, states). In the first wave these are probabilities, and later 0 or 1."""
    entries: Floats
    """The time of each node's first answer. Its state is set then, whatever it had been taken to be until then."""
    possible: Flags
    """For each node and state, whether it can ever be so."""
    slots: Ints
    ties: IntervalTies
    sources: Ints
    targets: Ints
    """The states between which each row moves a person, or `NOWHERE` in both."""
    is_exposed: Flags
    """For each state, whether the hazard of leaving it depends on contacts."""
    is_curved: Flags
    """And whether it is not linear in them."""
    has_curved_hazards: bool
    links: Records
    personal: Ints
    traits: Floats
    rates: Rates
    counts: Floats
    constants: Floats
    """For each interval, as are the next."""
    influences: Floats
    """Of shape (intervals, terms, groups, states)."""
    divisors: Floats


def last_slots(panel: Panel) -> Ints:
    """Return each node's at the last wave, or `OPEN` if its answers allow several."""
    allowed = (panel.allowed[:, -1] > 0) & panel.possible
    return np.where(allowed.sum(axis=1) > 1, OPEN, panel.slots[allowed.argmax(axis=1)])


def new_panel(agents: AgentPopulation, answers: Answers) -> Panel:
    """The agents' stages must not have been spelled out."""
    network = agents.network
    assert network is not None
    staging = staging_of(agents.setup.model)
    setup = staging.setup(agents.setup)
    table = setup.table
    hazards = _hazards_for(setup, agents.personal)
    slots = np.flatnonzero(np.repeat(table.living, table.groups))
    sources, targets = _moves_of(setup, hazards, slots)
    groups = _groups_of(agents, network)
    edges = _edges_of(setup, network, answers.times)
    reach = _reach_of(sources, targets, len(slots))
    first_waves = (answers.compartments != MISSING).argmax(axis=1)
    allowed = _allowed(answers, first_waves, groups, staging.slots[slots], slots, table.groups)
    _refuse_impossible(agents, answers, first_waves, allowed, reach)
    possible = ((allowed[:, 0] + allowed[np.arange(len(network)), first_waves]) @ reach) > 0
    counts = setup.start.astype(float).ravel()
    counts[slots] = allowed[:, 0].sum(axis=0)
    _refuse_changing_counts(setup, hazards, sources, slots, possible)
    divisors = np.full(table.groups, 1.0 if agents.exposure == "per-tie" else setup.scale)
    if table.coupling.per_head and agents.exposure != "per-tie":
        pools = table.coupling.pools
        if (pools[slots[sources] % table.groups] != pools[slots[targets] % table.groups]).any():
            raise ModelError("waves cannot take a contact matrix together with people who change group along its axis.")
        divisors = np.maximum(np.bincount(pools[groups], minlength=table.groups), 1.0)[pools]
    traits = np.full((len(network), len(agents.personal)), np.nan)
    traits[: len(agents.traits)] = agents.traits.reshape(len(agents.traits), len(agents.personal))
    rates = compiled(hazards.hazards, setup)
    is_curved = np.isin(np.arange(len(slots)), sources[hazards.rows["curved"]])
    return Panel(
        edges=edges,
        waves=np.where(np.isin(edges, answers.times), np.searchsorted(answers.times, edges), NOT_FOUND),
        allowed=allowed,
        entries=answers.times[first_waves].astype(float),
        possible=possible,
        slots=slots,
        ties=_ties_of(agents, network, edges[:-1]),
        sources=sources,
        targets=targets,
        is_exposed=np.isin(np.arange(len(slots)), sources[hazards.links["row"]]),
        is_curved=is_curved,
        has_curved_hazards=bool(is_curved.any()),
        links=hazards.links,
        personal=np.array(agents.personal, np.int64),
        traits=traits,
        rates=rates._replace(exposure=np.zeros(len(hazards.links) + 2 * len(agents.personal) * table.groups)),
        counts=counts,
        constants=np.tile(rates.constants, (len(edges) - 1, 1)),
        influences=np.zeros((len(edges) - 1, len(table.term_layers), table.groups, len(slots))),
        divisors=divisors,
    )


def set_parameters(
    panel: Panel, setup: Setup, spells: list[Spell], parameters: Floats, weighs_again: bool = True
) -> None:
    """`setup` has its stages spelled out. The weights inside `contacts` are worked out if it `weighs_again`."""
    table = setup.table
    by_interval = parameters[None]
    if table.events.parameters:
        of_intervals = np.searchsorted([spell.start for spell in spells], panel.edges[:-1], side="right") - 1
        by_interval = parameters_through(spells, setup, parameters)[of_intervals]
    panel.constants[:, FIRST_PARAMETER * table.groups :] = by_interval.reshape(len(by_interval), -1)
    if weighs_again:
        theirs = panel.slots % table.groups
        weights = weights_of(setup, by_interval)[:, :, None, panel.slots]
        panel.influences[:] = weights * table.mixing[:, theirs] / panel.divisors[theirs]


def _hazards_for(setup: Setup, personal: tuple[int, ...]) -> Hazards:
    model = setup.model
    refuse_contacts_of_others(model)
    refuse_shared_uses(model, personal)
    return hazards_of(setup.table, personal, whole_people=False)


def _moves_of(setup: Setup, hazards: Hazards, slots: Ints) -> tuple[Ints, Ints]:
    table = setup.table
    states = {slot: state for state, slot in enumerate(slots.tolist())}
    found = np.full((2, len(hazards.rows)), NOWHERE)
    for number, row in enumerate(hazards.rows):
        transition, group = divmod(number, setup.table.groups)
        moves = [move for move in hazards.moves[row["first_move"] : row["end_move"]].tolist() if states.keys() & move]
        if not moves or (number < table.own_rows and not table.runs_in(table.transitions[transition])[group]):
            continue
        if len(moves) > 1 or moves[0][0] != row["focal"] or not states.keys() >= set(moves[0]):
            message = "inference from waves needs each transition to move one person, between living compartments."
            raise transition_error(setup.model, transition, message)
        found[:, number] = states[moves[0][0]], states[moves[0][1]]
    return found[0], found[1]


def _refuse_changing_counts(setup: Setup, hazards: Hazards, sources: Ints, slots: Ints, possible: Flags) -> None:
    """A hazard may read counts of the whole community only in sums, such as S + U, that nobody's moves can change."""
    table = setup.table
    units = np.eye(table.slots)[slots].reshape(len(slots), -1, table.groups)
    kinds = np.unique(possible, axis=0)
    for row in np.flatnonzero(hazards.rows["communal"] & (sources != NOWHERE)):
        transition, group = divmod(int(row), table.groups)
        sums = _sums_of_counts(hazards.hazards, transition)
        weights = sums.evaluate(units, setup.parameters, table.coupling)[..., group]
        if not all(np.allclose(weights[kind], weights[kind][0]) for kind in kinds):
            message = (
                "inference from waves needs each person's hazard to depend only on their own state and their contacts, "
                "or on totals that never change. Write contacts(U) in place of U."
            )
            raise transition_error(setup.model, transition, message)


def _sums_of_counts(program: Program, output: int) -> Program:
    """Return the largest sums of counts through which an output depends on the community."""
    steps = program.steps
    sums = set[int]()
    used = needed(steps, [program.outputs[output]])
    for position in used:
        kind, inputs, _ = steps[position]
        if kind in ("state", "count") or (kind in ("+", "-", *ACROSS_GROUPS) and sums.issuperset(inputs)):
            sums.add(position)
    read = {operand for position in used if position not in sums for operand in steps[position].inputs}
    return Builder(program.groups, steps).program(sorted(sums & {*read, program.outputs[output]}))


def _groups_of(agents: AgentPopulation, network: Network) -> Ints:
    groups = agents.setup.model.groups
    labels = labels_of_nodes(network, groups)
    for axis, own in zip(groups.axes, labels.T, strict=True):
        if (own == UNLABELLED).any():
            raise ModelError(f'waves need everybody\'s {axis}. Give each node an attribute "{axis}".')
    return groups_of_nodes(labels, groups)


def _edges_of(setup: Setup, network: Network, waves: Floats) -> Floats:
    changes = [spell.start for spell in spells_of(setup, waves[-1])]
    times = np.union1d(changes, network.timeline.moments if network.timeline else [])
    edges = np.union1d(waves, times[(waves[0] < times) & (times < waves[-1])])
    if len(edges) > _MOST_INTERVALS:
        raise ModelError(f"the ties or the rates change at {len(edges):,} times, and waves can take {_MOST_INTERVALS}.")
    return edges


def _reach_of(sources: Ints, targets: Ints, states: int) -> Floats:
    """Return 1 where some transitions lead from one state to another."""
    from scipy.sparse.csgraph import shortest_path

    steps = np.eye(states)
    steps[sources[sources != NOWHERE], targets[sources != NOWHERE]] = 1
    return 1.0 * np.isfinite(shortest_path(steps))


def _allowed(answers: Answers, first_waves: Ints, groups: Ints, own_slots: Ints, slots: Ints, count: int) -> Floats:
    """Whoever has no answer in the first wave starts like those of their group who have, or else like everybody."""
    given = answers.compartments[..., None]
    allowed = 1.0 * ((given == own_slots // count) | (given == MISSING))
    is_start = (own_slots == slots) & (slots % count == groups[:, None])  # A first stage is its own slot.
    answered = given[:, 0] == own_slots // count
    tallies = np.array([answered[groups == group].sum(axis=0) for group in range(count)])
    tallies[~tallies.any(axis=1)] = answered.sum(axis=0)
    allowed[:, 0] *= is_start * np.maximum(tallies[groups], _UNSEEN)
    allowed[:, 0] /= allowed[:, 0].sum(axis=1, keepdims=True)
    allowed[np.arange(len(allowed)), first_waves] *= is_start
    return allowed


def _refuse_impossible(
    agents: AgentPopulation, answers: Answers, first_waves: Ints, allowed: Floats, reach: Floats
) -> None:
    reached = allowed[:, 0]
    for wave in range(1, len(answers.times)):
        reached = np.where(first_waves[:, None] == wave, 1.0, np.sign(reached @ reach)) * allowed[:, wave]
        if not (is_fine := reached.any(axis=1)).all():
            raise impossible_change(
                agents,
                answers,
                int(is_fine.argmin()),
                wave,
                "which the model cannot produce. No transitions lead there.",
            )


def impossible_change(agents: AgentPopulation, answers: Answers, node: int, wave: int, reason: str) -> ModelError:
    assert agents.network is not None
    names = list(agents.setup.model.compartments)
    own = answers.compartments[node]
    known = np.flatnonzero(own != MISSING)
    around = [*known[known < wave][-1:], *known[known >= wave][:1]]
    told = " and ".join(f"{names[own[index]]} at time {answers.times[index] + answers.origin:g}" for index in around)
    return ModelError(f"person {agents.network.labels[node]!r} is {told}, {reason}")


def _ties_of(agents: AgentPopulation, network: Network, times: Floats) -> IntervalTies:
    size = len(network)
    given = arcs_at(network, None)
    names = network.timeline.layers if network.timeline else ()
    layers = agents.setup.model.layers
    term_layers = table_of(staging_of(agents.setup.model).model).term_layers
    codes = [
        ANY_LAYER if own == ANY_LAYER else names.index(layers[own]) if layers[own] in names else len(names)
        for own in term_layers
    ]
    parts = []
    for interval, time in enumerate(times):
        arcs = arcs_at(network, time)
        pairs, places = np.unique(
            (interval * size + arcs["target"].astype(int)) * size + arcs["source"], return_inverse=True
        )
        columns = [
            np.bincount(places, _values_of(arcs, given, code, agents.exposure, size), len(pairs)) for code in codes
        ]
        parts.append((pairs, np.reshape(columns, (len(codes), len(pairs))).T))
    pairs, values = map(np.concatenate, zip(*parts, strict=True))
    rows, parents = np.divmod(pairs, size)
    starts = np.searchsorted(rows, np.arange(len(times) * size + 1))
    children = rows % size
    parent_rows = rows - children + parents
    outward = np.argsort(parent_rows, kind="stable")
    return IntervalTies(
        starts=starts,
        parents=parents,
        values=np.ascontiguousarray(values, float),
        child_starts=np.searchsorted(parent_rows[outward], np.arange(len(times) * size + 1)),
        children=children[outward],
        child_arcs=outward,
        parent_counts=np.bincount(np.unique(children * size + parents) // size, minlength=size),
    )


def arcs_at(network: Network, time: float | None) -> Records:
    """With None, return them as they are on average."""
    arcs = network.as_directed()
    if arcs.timeline:
        return arcs.timeline.on_average() if time is None else arcs.timeline.at(time)
    pairs, weights = arcs.ties()
    found = np.zeros(len(pairs), CHANGE)
    found["source"], found["target"] = pairs.T
    found["weight"] = weights
    return found


def _values_of(arcs: Records, given: Records, layer: int, exposure: str, people: int) -> Floats:
    weights, given_weights = (own["weight"] * ((own["layer"] == layer) | (layer == ANY_LAYER)) for own in (arcs, given))
    if exposure == "per-tie":
        return weights
    if exposure == "count":
        return weights * (people - 1) * people / (given_weights.sum() or weights.sum() or 1)
    totals = np.bincount(arcs["target"], weights, people)
    return weights * (people - 1) / np.where(totals > 0, totals, 1)[arcs["target"]]
