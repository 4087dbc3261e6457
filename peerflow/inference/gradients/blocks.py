"""The parts of a model that can be solved apart, and the compiled equations of each.

Blocks that differ only in their values, as independent towns do, share their machine code.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import CompiledEquations, address_of_graph
from peerflow.inference.gradients.model_graph import ModelGraph
from peerflow.inference.gradients.scalar_graphs import Expansion, Graph, Leaves, Scalar
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import forgiving

Tally = tuple[tuple[int, float], ...]
"""An entry of a vector, as what each of some rows adds to it."""
_MOST_STEPS = 40_000
"""In a block's graph. LLVM's time grows faster than the code."""
_SMALL_COUNT = 1e-3
"""In people. The error of a smaller count is held to less than that of this one."""
_REACH = 2.5
"""Well inside the stability limit of the steps."""
_LOOSER = 100.0
"""By so much, a smaller count's relative error may exceed the tolerance."""


class Block(NamedTuple):
    slots: list[int]
    rows: list[int]
    observations: list[int]


class BlockEquations(NamedTuple):
    compiled: CompiledEquations
    parameters: list[tuple[str, int]]
    """What each is: a "parameter", or a schedule's "intercept" or "slope" in time; and its place."""


class Reading(NamedTuple):
    """What an observation reads."""

    slots: list[int]
    tallies: list[Tally]


def blocks_of(model: ModelGraph, readings: Sequence[Reading]) -> list[Block]:
    """Return those that are observed or have people. No rate, event or observation links two."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    table = model.setup.table
    first_row = table.slots
    first_observation = first_row + table.rows
    links = []
    graph = Graph()
    flows = _expansion(graph, model, table.flows, range(table.slots), {})
    for row in range(table.rows):
        flow = flows.output(row)
        if flow.number != 0:
            changed = table.changes.slots[row][table.changes.amounts[row] != 0]
            links += [(first_row + row, slot) for slot in (*slots_read(flow), *changed)]
    effects = _expansion(graph, model, table.events.effects, range(table.slots), {})
    for assignment in table.events.assignments[table.events.assignments["in_state"]]:
        links += [(assignment["target"], slot) for slot in slots_read(effects.output(int(assignment["effect"])))]
    for number, reading in enumerate(readings, start=first_observation):
        links += [(number, slot) for slot in reading.slots]
        links += [(number, first_row + row) for tally in reading.tallies for row, _ in tally]
    size = first_observation + len(readings)
    ends = np.reshape(links, (-1, 2)).astype(np.int64).T
    _, labels = connected_components(coo_array((np.ones(len(links)), tuple(ends)), (size, size)), directed=False)
    blocks = {
        label: Block([], [], []) for label in (*labels[first_observation:].tolist(), *labels[:first_row].tolist())
    }
    for field, own in enumerate(np.split(labels, [first_row, first_observation])):
        for index, label in enumerate(own.tolist()):
            if label in blocks:
                blocks[label][field].append(index)
    return list(blocks.values())


def pairs_of(size: int) -> list[tuple[int, int]]:
    """Return the entries of a covariance matrix that a vector holds, after the means."""
    return list(combinations_with_replacement(range(size), 2))


def equations_of(model: ModelGraph, block: Block, tallies: Sequence[Tally], has_noise: bool) -> BlockEquations:
    """The vector has the block's slots and then the tallies, in the model's units.

    With noise, their covariance in the linear noise approximation follows, divided by the scale.
    """
    table = model.setup.table
    places: dict[tuple[str, int], int] = {}
    for _ in range(2):  # The first pass finds the parameters, so that those that vary can be put first.
        keys = sorted(places, key=lambda key: not _varies(model, key))
        places = {key: place for place, key in enumerate(keys)}
        graph = Graph(_MOST_STEPS)
        expansion = _expansion(graph, model, table.flows, block.slots, places)
        flows = {row: expansion.output(row) for row in block.rows}
    changes = [*_changes_of_slots(model, block), *tallies]
    slopes = [_weighted_sum(graph, tally, flows) for tally in changes]
    vector = [graph.apply("count", value=index) for index in range(len(changes))]
    if has_noise:
        covariance = {
            pair: graph.apply("count", value=len(changes) + n) for n, pair in enumerate(pairs_of(len(changes)))
        }
        slopes += _covariance_slopes(graph, slopes, vector[: len(block.slots)], covariance, changes, flows)
        vector += covariance.values()
    varying = [graph.apply("parameter", value=place) for key, place in places.items() if _varies(model, key)]
    weighted = [(slope, graph.apply("exposure", value=index)) for index, slope in enumerate(slopes)]
    pulled_back = graph.slopes(weighted, [*vector, *varying])
    compiled = CompiledEquations(
        slopes=address_of_graph(graph.program_of([*slopes, *flows.values()])),
        pull_back=address_of_graph(graph.program_of(pulled_back)),
        size=len(vector),
        slots=len(block.slots),
        flows=len(flows),
        parameters=len(places),
        varying=len(varying),
        unit=(1.0 if has_noise else _SMALL_COUNT) / model.setup.scale,
        small=np.inf if has_noise else _LOOSER,
        reach=_REACH / 2 if has_noise else _REACH,  # A covariance decays twice as fast as the counts.
    )
    return BlockEquations(compiled, list(places))


def _varies(model: ModelGraph, key: tuple[str, int]) -> bool:
    return key[0] == "parameter" and key[1] in model.varying


def _expansion(
    graph: Graph, model: ModelGraph, program: Program, slots: Iterable[int], places: dict[tuple[str, int], int]
) -> Expansion:
    """The vector begins with these `slots`. Each parameter that is read is added to `places`, if it is not there."""
    table = model.setup.table
    entries = {slot: index for index, slot in enumerate(slots)}
    has_roots = any(step.kind in ("sqrt", "^", "log") for step in program.steps)
    time = graph.apply("time")

    def state(index: int, group: int) -> Scalar:
        slot = index * table.groups + group
        count = graph.apply("count", value=entries[slot]) if slot in entries else graph.constant(0)  # It has no weight.
        return count.at_least(0) if has_roots else count  # A solver may stray just below 0.

    def parameter(kind: str, index: int, group: int) -> Scalar:
        return graph.apply("parameter", value=places.setdefault((kind, index * table.groups + group), len(places)))

    def scheduled(index: int, group: int) -> Scalar:
        intercept = parameter("intercept", index, group)
        is_linear = table.schedules[index].between == "linear"
        return intercept + parameter("slope", index, group) * time if is_linear else intercept

    leaves = Leaves(
        state, lambda index, group: parameter("parameter", index, group), scheduled, time, model.setup.scale
    )
    return Expansion(graph, forgiving(program), table.coupling, leaves)


def slots_read(scalar: Scalar) -> list[int]:
    steps = (scalar.graph.steps[position] for position in scalar.graph.needed([scalar.position]))
    return [step.value for step in steps if step.kind == "count"]


def _changes_of_slots(model: ModelGraph, block: Block) -> list[Tally]:
    changes = model.setup.table.changes
    found: dict[int, list[tuple[int, float]]] = {slot: [] for slot in block.slots}
    for row in block.rows:
        for slot, amount in zip(changes.slots[row].tolist(), changes.amounts[row].tolist(), strict=True):
            if amount and slot in found:
                found[slot].append((row, amount))
    return [tuple(own) for own in found.values()]


def _weighted_sum(graph: Graph, tally: Iterable[tuple[int, float]], flows: dict[int, Scalar]) -> Scalar:
    total = graph.constant(0)
    for row, amount in tally:
        total = total + amount * flows[row] if amount > 0 else total - -amount * flows[row]
    return total


def _covariance_slopes(
    graph: Graph,
    slopes: list[Scalar],
    counts: list[Scalar],
    covariance: dict[tuple[int, int], Scalar],
    changes: list[Tally],
    flows: dict[int, Scalar],
) -> list[Scalar]:
    """dC/dt = J C + C J' + D."""
    jacobian = [
        [(column, own) for column, own in enumerate(graph.slopes([(slope, 1.0)], counts)) if own.number != 0]
        for slope in slopes
    ]
    amounts = [dict(tally) for tally in changes]

    def product(one: int, other: int) -> Scalar:
        return graph.total(own * covariance[min(column, other), max(column, other)] for column, own in jacobian[one])

    def diffusion(one: int, other: int) -> Scalar:
        shared = [(row, amount * amounts[other][row]) for row, amount in changes[one] if row in amounts[other]]
        return _weighted_sum(graph, shared, flows)

    return [product(one, other) + product(other, one) + diffusion(one, other) for one, other in covariance]
