"""One person's path, drawn afresh given everybody else's and their own answers (Rao and Teh 2013).

The path's jumps and some *virtual* ones make a grid. On it the path is a hidden Markov chain, which is observed by the
answers and the paths of those whom the person influences. Filtering forward and sampling backward draws it exactly.
The grid also has a point where somebody who is first seen late enters, and there the chain begins afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.inference.waves.panel import Panel
from peerflow.inference.waves.paths import Paths, find_hazards, look_around, rate_between, rate_out
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear
from peerflow.model.arrays import Floats, Ints
from peerflow.model.sentinels import NOBODY, NOT_FOUND, NOWHERE
from peerflow.runtime.streams import exponential, weighted

NO_ROOM = -1
GRID_FOR_JUMP = 16


class Grid(NamedTuple):
    """Point 0 is the first wave. Each has the segment of time that begins there."""

    times: Floats
    steps: Floats
    """For each point and row, the chance of that move."""
    weights: Floats
    """For each segment and state: its log-likelihood, and then its filtered chance."""
    chosen: Ints
    chances: Floats


def new_grid(panel: Panel, room: int) -> Grid:
    points = GRID_FOR_JUMP * room
    states = len(panel.slots)
    steps = np.zeros((points, len(panel.sources)))
    return Grid(np.zeros(points + 1), steps, np.zeros((points, states)), np.zeros(points, np.int64), np.zeros(states))


@large_kernel("paths between waves")
def sweep(panel: Panel, paths: Paths, grid: Grid, stream: Ints, least_rate: float, added_hazard: float) -> int:
    """Draw each path in turn. Return for how many none fitted its grid, and so stayed; or `NO_ROOM`.

    Virtual jumps come at `least_rate` or more.
    """
    unfitted = 0
    for node in range(len(paths.now)):
        points = _lay_grid(panel, paths, grid, stream, node, least_rate, added_hazard)
        if points == NO_ROOM:
            return NO_ROOM
        _weigh_answers(panel, grid, node, points)
        for interval in range(len(panel.edges) - 1):
            row = interval * len(paths.now) + node
            for child in panel.ties.children[panel.ties.child_starts[row] : panel.ties.child_starts[row + 1]]:
                _weigh_child(panel, paths, grid, node, child, interval, added_hazard)
        if not _filter(panel, grid, node, points):
            unfitted += 1
        elif not _sample(panel, paths, grid, stream, node, points):
            return NO_ROOM
    return unfitted


@inlined
def _lay_grid(
    panel: Panel, paths: Paths, grid: Grid, stream: Ints, node: int, least_rate: float, added_hazard: float
) -> int:
    grid.times[0] = panel.edges[0]
    points = 1
    for interval in range(len(panel.edges) - 1):
        time = panel.edges[interval]
        for jump in paths.around[: look_around(panel, paths, node, interval, NOBODY)]:
            find_hazards(panel, paths, node, interval, added_hazard)
            pace = least_rate
            for state in range(len(panel.slots)):
                if panel.possible[node, state]:
                    pace = max(pace, least_rate + 2 * rate_out(panel, paths.hazards, state))
            virtual = pace - rate_out(panel, paths.hazards, paths.now[node])
            while time < jump.time:
                time = min(time + exponential(stream) / virtual, jump.time)
                if time < jump.time or jump.node == node or time == panel.entries[node]:
                    if points == len(grid.steps):
                        return NO_ROOM
                    grid.times[points] = time
                    for row, hazard in enumerate(paths.hazards):
                        grid.steps[points, row] = max(hazard, 0.0) / pace
                    points += 1
            if jump.node != NOBODY:
                paths.now[jump.node] = jump.state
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
def _weigh_child(
    panel: Panel, paths: Paths, grid: Grid, node: int, child: int, interval: int, added_hazard: float
) -> None:
    """Add the log-density of a child's path in an interval, for each state in which the node might be."""
    time = panel.edges[interval]
    first = 0
    for jump in paths.around[: look_around(panel, paths, child, interval, node)]:
        while grid.times[first + 1] <= time:
            first += 1
        for state in range(len(panel.slots)):
            if not panel.possible[node, state]:
                continue
            paths.now[node] = state
            find_hazards(panel, paths, child, interval, added_hazard)
            leaving = rate_out(panel, paths.hazards, paths.now[child])
            point = first
            while True:
                span = min(grid.times[point + 1], jump.time) - max(grid.times[point], time)
                grid.weights[point, state] -= leaving * span
                if grid.times[point + 1] >= jump.time:
                    break
                point += 1
            if jump.node == child and jump.time != panel.entries[child]:
                rate = rate_between(panel, paths.hazards, paths.now[child], jump.state)
                grid.weights[point, state] += math.log(max(rate, 0.0))
        if jump.node != NOBODY:
            paths.now[jump.node] = jump.state
        time = jump.time


@inlined
def _filter(panel: Panel, grid: Grid, node: int, points: int) -> bool:
    """Replace the log-likelihoods by filtered chances. Return False if no path on the grid fits them."""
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
                    1 - rate_out(panel, steps, state) if state == after else rate_between(panel, steps, state, after)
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
