"""Each person's unseen path between the waves: the hazards along it, its density, and drawing it afresh.

A path is drawn given everybody else's and the person's own answers (Rao and Teh 2013). Its jumps and some *virtual*
ones make a grid. On it the path is a hidden Markov chain, which is observed by the answers and the paths of those whom
the person influences. Filtering forward and sampling backward draws it exactly. The grid also has a point where
somebody who is first seen late enters, and there the chain begins afresh.

Where a child's hazard is linear in its contacts, the other parents' jumps change its integral by the same amount
whatever the person's state. So they are passed over, and a sweep takes time in proportion to the ties.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.inference.waves.exposures import (
    Paths,
    choose_person,
    enter_interval,
    find_hazards,
    find_hazards_with,
    first_nearby_from,
    follow_parent,
    influence_children,
    jumps_by,
    list_nearby,
    record_exposures,
    state_after,
)
from peerflow.inference.waves.panel import Panel
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear, copy
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NOBODY, NOT_FOUND, NOWHERE
from peerflow.runtime.streams import exponential, weighted

NO_ROOM = -1
GRID_FOR_JUMP = 16


@inlined
def _rate_out(panel: Panel, hazards: Floats, state: int) -> float:
    total = 0.0
    for row, source in enumerate(panel.sources):
        total += hazards[row] if source == state else 0.0
    return total


@inlined
def _rate_between(panel: Panel, hazards: Floats, state: int, after: int) -> float:
    total = 0.0
    for row, source in enumerate(panel.sources):
        total += hazards[row] if source == state and panel.targets[row] == after else 0.0
    return total


@large_kernel("the likelihood of paths")
def log_density(panel: Panel, paths: Paths) -> float:
    """Return that of all the paths, given their starts. It is NaN at a bad rate, and `fault` says where."""
    total = 0.0
    for node in range(len(paths.now)):
        list_nearby(panel, paths, node)
        state = paths.firsts[node]
        time = panel.edges[0]
        interval = 0
        enter_interval(panel, paths, node, interval)
        for place in range(paths.nearby_starts[node], paths.nearby_ends[node]):
            jump = paths.nearby[place]
            find_hazards(panel, paths, interval, 0.0)
            for hazard in paths.hazards:
                total = total if -1e-12 <= hazard < np.inf else np.nan
            total -= _rate_out(panel, paths.hazards, state) * (jump.time - time)
            if jump.node == node and jump.time != panel.entries[node]:
                total += math.log(max(_rate_between(panel, paths.hazards, state, jump.state), 0.0))
            if not total > -np.inf:
                paths.fault[0] = node
                paths.fault[1] = jump.time
                return total
            time = jump.time
            state = jump.state if jump.node == node else state
            interval = _pass_jump(panel, paths, node, interval, place)
    return total


@inlined
def _pass_jump(panel: Panel, paths: Paths, node: int, interval: int, place: int) -> int:
    """Update a node's exposure for one of its nearby jumps, and return the interval that follows."""
    who = paths.nearby[place].node
    if who == NOBODY and place + 1 < paths.nearby_ends[node]:
        enter_interval(panel, paths, node, interval + 1)
        return interval + 1
    if who not in (NOBODY, node):
        follow_parent(panel, paths, interval, place)
    return interval


class Grid(NamedTuple):
    """Point 0 is the first wave. Each has the segment of time that begins there."""

    times: Floats
    steps: Floats
    """For each point and row, the probability of that move."""
    weights: Floats
    """For each segment and state: its log-likelihood, and then its filtered probability."""
    leaving: Floats
    """A segment tree over the segments. For each state, it sums the children's rates of leaving theirs."""
    chosen: Ints
    chances: Floats


def new_grid(panel: Panel, room: int) -> Grid:
    """Somebody with many parents may have a high hazard, and so many virtual jumps."""
    points = room * (GRID_FOR_JUMP + int(panel.ties.parent_counts.max()))
    states = len(panel.slots)
    return Grid(
        times=np.zeros(points + 1),
        steps=np.zeros((points, len(panel.sources))),
        weights=np.zeros((points, states)),
        leaving=np.zeros((2 * points, states)),
        chosen=np.zeros(points, np.int64),
        chances=np.zeros(states),
    )


@large_kernel("paths between waves")
def sweep(panel: Panel, paths: Paths, grid: Grid, stream: Ints, least_rate: float, added_hazard: float) -> int:
    """Draw each path in turn. Return for how many none fitted its grid, and so stayed; or `NO_ROOM`.

    Virtual jumps come at `least_rate` or more.
    """
    for node in range(len(paths.now)):
        record_exposures(panel, paths, node)
    unfitted = 0
    for node in range(len(paths.now)):
        points = _lay_grid(panel, paths, grid, stream, node, least_rate, added_hazard)
        if points == NO_ROOM:
            return NO_ROOM
        influence_children(panel, paths, node, -1.0)
        _weigh_answers(panel, grid, node, points)
        _weigh_children(panel, paths, grid, points, node, added_hazard)
        had_jumps = paths.lengths[node] > 0
        if not _filter(panel, grid, node, points):
            unfitted += 1
        elif not _sample(panel, paths, grid, stream, node, points):
            return NO_ROOM
        influence_children(panel, paths, node, 1.0)
        if had_jumps or paths.lengths[node]:
            paths.is_listed[node] = False
            record_exposures(panel, paths, node)
    return unfitted


@inlined
def _lay_grid(
    panel: Panel, paths: Paths, grid: Grid, stream: Ints, node: int, least_rate: float, added_hazard: float
) -> int:
    list_nearby(panel, paths, node)
    own_state = paths.firsts[node]
    time = panel.edges[0]
    grid.times[0] = time
    points = 1
    interval = 0
    enter_interval(panel, paths, node, interval)
    for place in range(paths.nearby_starts[node], paths.nearby_ends[node]):
        jump = paths.nearby[place]
        find_hazards(panel, paths, interval, added_hazard)
        pace = least_rate
        for state in range(len(panel.slots)):
            if panel.possible[node, state]:
                pace = max(pace, least_rate + 2 * _rate_out(panel, paths.hazards, state))
        virtual = pace - _rate_out(panel, paths.hazards, own_state)
        while time < jump.time:
            time = min(time + exponential(stream) / virtual, jump.time)
            if time < jump.time or jump.node == node or time == panel.entries[node]:
                if points == len(grid.steps):
                    return NO_ROOM
                grid.times[points] = time
                for row, hazard in enumerate(paths.hazards):
                    grid.steps[points, row] = max(hazard, 0.0) / pace
                points += 1
        own_state = jump.state if jump.node == node else own_state
        interval = _pass_jump(panel, paths, node, interval, place)
    grid.times[points] = np.inf
    return points


@inlined
def _weigh_answers(panel: Panel, grid: Grid, node: int, points: int) -> None:
    for point in range(points):
        clear(grid.weights[point])
    point = 0
    for edge, wave in enumerate(panel.waves):
        while grid.times[point + 1] <= panel.edges[edge]:
            point += 1
        for state in range(len(panel.slots) if wave != NOT_FOUND else 0):
            grid.weights[point, state] += math.log(panel.allowed[node, wave, state])


@inlined
def _weigh_children(panel: Panel, paths: Paths, grid: Grid, points: int, node: int, added_hazard: float) -> None:
    """Add the log-density of the children's paths, for each state in which the node might be."""
    for branch in range(2 * points):
        clear(grid.leaving[branch])
    for interval in range(len(panel.edges) - 1):
        row = interval * len(paths.now) + node
        for outward in range(panel.ties.child_starts[row], panel.ties.child_starts[row + 1]):
            _weigh_child(panel, paths, grid, points, node, outward, interval, added_hazard)
    for branch in range(2, 2 * points):
        for state in range(len(panel.slots)):
            grid.leaving[branch, state] += grid.leaving[branch >> 1, state]
    for point in range(points - 1):
        for state in range(len(panel.slots)):
            span = grid.times[point + 1] - grid.times[point]
            grid.weights[point, state] -= grid.leaving[points + point, state] * span


@inlined
def _weigh_child(
    panel: Panel, paths: Paths, grid: Grid, points: int, node: int, outward: int, interval: int, added_hazard: float
) -> None:
    """Do so for one child in one interval, stay by stay. The node's own influence has been taken out."""
    child = panel.ties.children[outward]
    arc = panel.ties.child_arcs[outward]
    choose_person(panel, child, interval)
    copy(paths.exposure_at_edges[interval * len(paths.now) + child], paths.exposure)
    start = panel.edges[interval]
    last = jumps_by(paths, child, panel.edges[interval + 1])
    for index in range(jumps_by(paths, child, start), last + 1):
        before = state_after(paths, child, index)
        end = paths.jumps[child, index].time if index < last else panel.edges[interval + 1]
        if panel.is_exposed[before] and end > start:
            _weigh_stay(panel, paths, grid, points, node, outward, interval, before, start, end, added_hazard)
        if index == last:
            break
        copy(paths.exposure_at_jumps[child, index], paths.exposure)
        if panel.is_exposed[before] and end != panel.entries[child]:
            point = _segment_until(grid, 0, points, end)
            for state in range(len(panel.slots)):
                if panel.possible[node, state]:
                    find_hazards_with(panel, paths, interval, arc, state, added_hazard)
                    rate = _rate_between(panel, paths.hazards, before, paths.jumps[child, index].state)
                    grid.weights[point, state] += math.log(max(rate, 0.0))
        start = end


@inlined
def _weigh_stay(
    panel: Panel,
    paths: Paths,
    grid: Grid,
    points: int,
    node: int,
    outward: int,
    interval: int,
    child_state: int,
    start: float,
    end: float,
    added_hazard: float,
) -> None:
    """Add the log-probability that a child stays in its state, apart from what is the same for all of the node's."""
    child = panel.ties.children[outward]
    is_curved = panel.is_curved[child_state]
    place = first_nearby_from(paths, child, start) if is_curved else 0
    while is_curved and paths.nearby[place].time <= start:
        place += 1
    first = _segment_until(grid, 0, points, start)
    while True:
        until = paths.nearby[place].time if is_curved else end
        first += grid.times[first + 1] <= start
        last = _segment_until(grid, first, points, until)
        for state in range(len(panel.slots)):
            if panel.possible[node, state]:
                find_hazards_with(panel, paths, interval, panel.ties.child_arcs[outward], state, added_hazard)
                _add_leaving(
                    grid, points, state, _rate_out(panel, paths.hazards, child_state), first, last, start, until
                )
        if until >= end:
            return
        follow_parent(panel, paths, interval, place)
        place += 1
        first = last
        start = until


@inlined
def _segment_until(grid: Grid, first: int, points: int, time: float) -> int:
    """Return the earliest segment, from the `first` on, that lasts until a time."""
    if grid.times[first + 1] >= time:
        return first
    last = points - 1
    while first < last:
        middle = (first + last) >> 1
        if grid.times[middle + 1] < time:
            first = middle + 1
        else:
            last = middle
    return first


@inlined
def _add_leaving(
    grid: Grid, points: int, state: int, rate: float, first: int, last: int, start: float, end: float
) -> None:
    """Take in a child's rate of leaving, from a `start` in the `first` segment to an `end` in the `last`."""
    if first == last:
        grid.weights[first, state] -= rate * (end - start)
        return
    grid.weights[first, state] -= rate * (grid.times[first + 1] - start)
    grid.weights[last, state] -= rate * (end - grid.times[last])
    low = points + first + 1
    high = points + last
    while low < high:
        if low & 1:
            grid.leaving[low, state] += rate
        if high & 1:
            grid.leaving[high - 1, state] += rate
        low = (low + 1) >> 1
        high >>= 1


@inlined
def _filter(panel: Panel, grid: Grid, node: int, points: int) -> bool:
    """Replace the log-likelihoods by filtered probabilities. Return False if no path on the grid fits them."""
    states = len(panel.slots)
    for point in range(points):
        goes_on = point > 0 and grid.times[point] != panel.entries[node]
        for state in range(states):
            grid.chances[state] = grid.weights[point - 1, state] if goes_on else 1.0
        for row in range(len(panel.sources) if goes_on else 0):
            if panel.sources[row] != NOWHERE:
                moving = grid.weights[point - 1, panel.sources[row]] * grid.steps[point, row]
                grid.chances[panel.sources[row]] -= moving
                grid.chances[panel.targets[row]] += moving
        highest = -np.inf
        for state in range(states):
            grid.weights[point, state] += math.log(max(grid.chances[state], 0.0))
            highest = max(highest, grid.weights[point, state])
        if not highest > -np.inf:
            return False
        for state in range(states):
            grid.weights[point, state] = math.exp(grid.weights[point, state] - highest)
    return True


@inlined
def _sample(panel: Panel, paths: Paths, grid: Grid, stream: Ints, node: int, points: int) -> bool:
    """Return False if the path has too many jumps for its room."""
    jumps = 0
    for point in range(points - 1, -1, -1):
        total = 0.0
        for state in range(len(panel.slots)):
            chance = grid.weights[point, state]
            if point + 1 < points and grid.times[point + 1] != panel.entries[node]:
                steps = grid.steps[point + 1]
                after = grid.chosen[point + 1]
                chance *= (
                    1 - _rate_out(panel, steps, state) if state == after else _rate_between(panel, steps, state, after)
                )
            grid.chances[state] = chance
            total += chance
        grid.chosen[point] = weighted(stream, grid.chances, total)
        jumps += point + 1 < points and grid.chosen[point] != grid.chosen[point + 1]
    if jumps > paths.jumps.shape[1]:
        return False
    paths.firsts[node] = grid.chosen[0]
    paths.lengths[node] = 0
    for point in range(1, points):
        if grid.chosen[point] != grid.chosen[point - 1]:
            jump = paths.jumps[node, paths.lengths[node]]
            jump.time = grid.times[point]
            jump.node = node
            jump.state = grid.chosen[point]
            paths.lengths[node] += 1
    return True
