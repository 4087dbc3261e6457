"""People's paths between the waves, and the exposure and the hazards that each person has along them.

A person's *parents* are those who influence them, and their *children* those whom they influence. An exposure is a sum
over parents, which is updated when one of them jumps. The sums are compensated, so they do not depend on the order of
the updates, and return to exactly 0. That matters to a hazard such as `contacts(U) > 0`.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.waves.panel import Panel
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import evaluate_with, set_time
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NOBODY, NOWHERE

JUMP = np.dtype([("time", np.float64), ("node", np.int64), ("state", np.int64)])
NEARBY_JUMP = np.dtype(
    [("time", np.float64), ("node", np.int32), ("arc", np.int32), ("before", np.int32), ("state", np.int32)]
)


class Paths(NamedTuple):
    firsts: Ints
    """Each node's state at the first wave."""
    jumps: Records
    """A row for each node, in order of time."""
    lengths: Ints
    nearby: Records
    """A span for each node: its jumps and its parents', in order, with a jump by `NOBODY` to end each interval."""
    nearby_starts: Ints
    nearby_ends: Ints
    is_listed: Flags
    """Whether a node's span is up to date."""
    exposure_at_edges: Floats
    """For each interval and node, at the start. It is kept up to date during a sweep, as is the next."""
    exposure_at_jumps: Floats
    """For each node, at each of its own jumps."""
    now: Ints
    """From here on, working space: the states of those around one person, at the time in hand."""
    exposure: Floats
    """For each term and group, a sum and then its rounding error."""
    hazards: Floats
    """Of each row."""
    fault: Floats
    """The node and the time at which a path was last found to be impossible."""


def new_paths(panel: Panel, room: int, old: Paths | None = None) -> Paths:
    """Each node has `room` for so many jumps."""
    nodes = len(panel.allowed)
    intervals, terms, groups, _ = panel.influences.shape
    sums = 2 * terms * groups
    jumps = np.zeros((nodes, room), JUMP)
    if old:
        jumps[:, : old.jumps.shape[1]] = old.jumps
    spans = room * (panel.ties.parent_counts + 1) + intervals
    return Paths(
        firsts=old.firsts if old else panel.allowed[:, 0].argmax(axis=1),
        jumps=jumps,
        lengths=old.lengths if old else np.zeros(nodes, np.int64),
        nearby=np.zeros(spans.sum(), NEARBY_JUMP),
        nearby_starts=np.cumsum(spans) - spans,
        nearby_ends=np.zeros(nodes, np.int64),
        is_listed=np.zeros(nodes, bool),
        exposure_at_edges=np.zeros((intervals * nodes, sums)),
        exposure_at_jumps=np.zeros((nodes, room, sums)),
        now=np.zeros(nodes, np.int64),
        exposure=np.zeros(sums),
        hazards=np.zeros(len(panel.sources)),
        fault=np.zeros(2),
    )


@inlined
def jumps_by(paths: Paths, node: int, time: float) -> int:
    """Return how many jumps a node has made, up to and including a time."""
    count = 0
    while count < paths.lengths[node] and paths.jumps[node, count].time <= time:
        count += 1
    return count


@inlined
def state_after(paths: Paths, node: int, jumps: int) -> int:
    return paths.jumps[node, jumps - 1].state if jumps else paths.firsts[node]


@inlined
def _state_at(paths: Paths, node: int, time: float) -> int:
    return state_after(paths, node, jumps_by(paths, node, time))


@inlined
def _add_influence(panel: Panel, exposure: Floats, interval: int, arc: int, state: int, sign: float) -> None:
    """Add what a parent in some state gives along an arc; or with a `sign` of -1, take it away."""
    _, terms, groups, _ = panel.influences.shape
    for term in range(terms):
        for group in range(groups):
            place = 2 * (term * groups + group)
            amount = sign * panel.ties.values[arc, term] * panel.influences[interval, term, group, state]
            exposure[place], error = _two_sum(exposure[place], amount)
            exposure[place + 1] += error


@inlined
def _two_sum(first: float, second: float) -> tuple[float, float]:
    """Return the sum, and its exact rounding error (Knuth)."""
    total = first + second
    added = total - first
    return total, (first - (total - added)) + (second - added)


@inlined
def follow_parent(panel: Panel, paths: Paths, interval: int, place: int) -> None:
    """Update the `exposure` for a parent's jump, which has this place among the `nearby`."""
    jump = paths.nearby[place]
    _add_influence(panel, paths.exposure, interval, jump.arc, jump.before, -1.0)
    _add_influence(panel, paths.exposure, interval, jump.arc, jump.state, 1.0)


@inlined
def sum_exposure(panel: Panel, paths: Paths, node: int, interval: int) -> None:
    """Set the `exposure` to a node's, given the states `now`."""
    row = interval * len(paths.now) + node
    clear(paths.exposure)
    for arc in range(panel.ties.starts[row], panel.ties.starts[row + 1]):
        _add_influence(panel, paths.exposure, interval, arc, paths.now[panel.ties.parents[arc]], 1.0)


@subroutine
def enter_interval(panel: Panel, paths: Paths, node: int, interval: int) -> None:
    """Prepare to find a node's hazards at the start of an interval."""
    row = interval * len(paths.now) + node
    for arc in range(panel.ties.starts[row], panel.ties.starts[row + 1]):
        parent = panel.ties.parents[arc]
        paths.now[parent] = _state_at(paths, parent, panel.edges[interval])
    sum_exposure(panel, paths, node, interval)
    choose_person(panel, node, interval)


@inlined
def choose_person(panel: Panel, node: int, interval: int) -> None:
    """Give the rates a node's own parameters, and the time."""
    groups = panel.influences.shape[2]
    for trait, parameter in enumerate(panel.personal):
        own = panel.traits[node, trait]
        for group in range(groups):
            shared = panel.constants[interval, (FIRST_PARAMETER + parameter) * groups + group]
            panel.rates.exposure[len(panel.links) + 2 * trait * groups + group] = shared if np.isnan(own) else own
    set_time(panel.rates, panel.edges[interval])


@inlined
def find_hazards(panel: Panel, paths: Paths, interval: int, added_hazard: float) -> None:
    """Write the chosen person's hazard for each row, given the `exposure`. Each is raised by the `added_hazard`."""
    groups = panel.influences.shape[2]
    for index, link in enumerate(panel.links):
        place = 2 * (link.term * groups + link.group)
        panel.rates.exposure[index] = paths.exposure[place] + paths.exposure[place + 1]
    _evaluate(panel, paths, interval, added_hazard)


@inlined
def find_hazards_with(panel: Panel, paths: Paths, interval: int, arc: int, state: int, added_hazard: float) -> None:
    """Write them as they would be with one more parent, who is in some state."""
    groups = panel.influences.shape[2]
    for index, link in enumerate(panel.links):
        place = 2 * (link.term * groups + link.group)
        amount = panel.ties.values[arc, link.term] * panel.influences[interval, link.term, link.group, state]
        total, error = _two_sum(paths.exposure[place], amount)
        panel.rates.exposure[index] = total + (paths.exposure[place + 1] + error)
    _evaluate(panel, paths, interval, added_hazard)


@inlined
def _evaluate(panel: Panel, paths: Paths, interval: int, added_hazard: float) -> None:
    evaluate_with(panel.rates, panel.constants[interval], panel.counts, paths.hazards)
    for index, source in enumerate(panel.sources):
        paths.hazards[index] = 0.0 if source == NOWHERE else paths.hazards[index] + added_hazard


@subroutine
def list_nearby(panel: Panel, paths: Paths, node: int) -> None:
    """Bring a node's span of `nearby` jumps up to date."""
    if paths.is_listed[node]:
        return
    end = paths.nearby_starts[node]
    for interval in range(len(panel.edges) - 1):
        row = interval * len(paths.now) + node
        first = end
        for arc in range(panel.ties.starts[row] - 1, panel.ties.starts[row + 1]):
            who = node if arc < panel.ties.starts[row] else panel.ties.parents[arc]
            earlier = jumps_by(paths, who, panel.edges[interval])
            for index in range(earlier, jumps_by(paths, who, panel.edges[interval + 1])):
                _write_nearby(paths, end, who, index, arc)
                end += 1
        _sort_by_time(paths.nearby, first, end)
        paths.nearby[end].time = panel.edges[interval + 1]
        paths.nearby[end].node = NOBODY
        end += 1
    paths.nearby_ends[node] = end
    paths.is_listed[node] = True


@inlined
def _write_nearby(paths: Paths, place: int, node: int, index: int, arc: int) -> None:
    jump = paths.nearby[place]
    jump.time = paths.jumps[node, index].time
    jump.node = node
    jump.arc = arc
    jump.before = state_after(paths, node, index)
    jump.state = paths.jumps[node, index].state


@inlined
def _sort_by_time(jumps: Records, first: int, end: int) -> None:
    """Shellsort, which holds the jump in hand at `end`."""
    gap = end - first
    while gap > 1:
        gap = gap // 3 + 1
        for index in range(first + gap, end):
            jumps[end] = jumps[index]
            place = index
            while place - gap >= first and jumps[place - gap].time > jumps[end].time:
                jumps[place] = jumps[place - gap]
                place -= gap
            jumps[place] = jumps[end]


@inlined
def first_nearby_from(paths: Paths, node: int, time: float) -> int:
    """Return the place of the first jump in a node's span that is not before a time."""
    low = paths.nearby_starts[node]
    high = paths.nearby_ends[node]
    while low < high:
        middle = (low + high) >> 1
        if paths.nearby[middle].time < time:
            low = middle + 1
        else:
            high = middle
    return low


@subroutine
def record_exposures(panel: Panel, paths: Paths, node: int) -> None:
    """Work out a node's exposure at the start of each interval, and at each of its jumps."""
    list_nearby(panel, paths, node)
    place = paths.nearby_starts[node]
    jumps = 0
    for interval in range(len(panel.edges) - 1):
        enter_interval(panel, paths, node, interval)
        copy(paths.exposure, paths.exposure_at_edges[interval * len(paths.now) + node])
        while paths.nearby[place].node != NOBODY:
            if paths.nearby[place].node == node:
                copy(paths.exposure, paths.exposure_at_jumps[node, jumps])
                jumps += 1
            else:
                follow_parent(panel, paths, interval, place)
            place += 1
        place += 1


@subroutine
def influence_children(panel: Panel, paths: Paths, node: int, sign: float) -> None:
    """Add a node's path to what is recorded for its children; or with a `sign` of -1, take it out."""
    for interval in range(len(panel.edges) - 1):
        row = interval * len(paths.now) + node
        start = panel.edges[interval]
        end = panel.edges[interval + 1]
        earlier = jumps_by(paths, node, start)
        later = jumps_by(paths, node, end)
        first_state = state_after(paths, node, earlier)
        for outward in range(panel.ties.child_starts[row], panel.ties.child_starts[row + 1]):
            child = panel.ties.children[outward]
            arc = panel.ties.child_arcs[outward]
            at_edge = paths.exposure_at_edges[interval * len(paths.now) + child]
            _add_influence(panel, at_edge, interval, arc, first_state, sign)
            for index in range(jumps_by(paths, child, start), jumps_by(paths, child, end)):
                state = _state_at(paths, node, paths.jumps[child, index].time)
                _add_influence(panel, paths.exposure_at_jumps[child, index], interval, arc, state, sign)
            for index in range(earlier, later):
                if not panel.has_curved_hazards:  # The span is not read again until the child's own turn.
                    paths.is_listed[child] = False
                elif sign > 0:
                    _insert_nearby(paths, child, node, index, arc)
                else:
                    _remove_nearby(paths, child, node, index)


@inlined
def _insert_nearby(paths: Paths, child: int, node: int, index: int, arc: int) -> None:
    place = first_nearby_from(paths, child, paths.jumps[node, index].time)
    for later in range(paths.nearby_ends[child], place, -1):
        paths.nearby[later] = paths.nearby[later - 1]
    _write_nearby(paths, place, node, index, arc)
    paths.nearby_ends[child] += 1


@inlined
def _remove_nearby(paths: Paths, child: int, node: int, index: int) -> None:
    place = first_nearby_from(paths, child, paths.jumps[node, index].time)
    while paths.nearby[place].node != node:  # Several people may enter at one wave.
        place += 1
    paths.nearby_ends[child] -= 1
    for later in range(place, paths.nearby_ends[child]):
        paths.nearby[later] = paths.nearby[later + 1]
