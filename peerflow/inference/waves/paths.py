"""Each person's unseen path between the waves: the hazards along it, its density, and drawing it afresh.

A path is drawn given everybody else's and the person's own answers (Rao and Teh 2013). Its jumps and some *virtual*
ones make a grid. On it the path is a hidden Markov chain, which is observed by the answers and the paths of those whom
the person influences. Filtering forward and sampling backward draws it exactly. The grid also has a point where
somebody who is first seen late enters, and there the chain begins afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.inference.waves.panel import Panel
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.rates import evaluate_with, set_time
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NOBODY, NOT_FOUND, NOWHERE
from peerflow.runtime.streams import exponential, weighted

JUMP = np.dtype([("time", np.float64), ("node", np.int64), ("state", np.int64)])

NO_ROOM = -1
GRID_FOR_JUMP = 16


class Paths(NamedTuple):
    firsts: Ints
    """Each node's state at the first wave."""
    jumps: Records
    """A row for each node, in order of time."""
    lengths: Ints
    now: Ints
    """From here on, working space: the states of those around one person, at the time in hand."""
    around: Records
    """Their jumps in one interval, in order, and then a mark at its end."""
    felt: Floats
    """For each term and group."""
    hazards: Floats
    """Of each row."""
    fault: Floats
    """The node and the time at which a path was last found to be impossible."""


def new_paths(panel: Panel, room: int, old: Paths | None = None) -> Paths:
    """Each node has `room` for so many jumps."""
    nodes = len(panel.allowed)
    jumps = np.zeros((nodes, room), JUMP)
    if old:
        jumps[:, : old.jumps.shape[1]] = old.jumps
    return Paths(
        firsts=old.firsts if old else panel.allowed[:, 0].argmax(axis=1),
        jumps=jumps,
        lengths=old.lengths if old else np.zeros(nodes, np.int64),
        now=np.zeros(nodes, np.int64),
        around=np.zeros(room * (np.diff(panel.ties.starts).max() + 1) + 1, JUMP),
        felt=np.zeros(panel.influences.shape[1:3]),
        hazards=np.zeros(len(panel.sources)),
        fault=np.zeros(2),
    )


@subroutine
def _look_around(panel: Panel, paths: Paths, node: int, interval: int, but: int) -> int:
    """List the jumps of a node and its parents, `but` for one's, and set their states `now`. Return the count."""
    row = interval * len(paths.now) + node
    count = 0
    for arc in range(panel.ties.starts[row] - 1, panel.ties.starts[row + 1]):
        who = node if arc < panel.ties.starts[row] else panel.ties.parents[arc]
        paths.now[who] = paths.firsts[who]
        for jump in paths.jumps[who, : paths.lengths[who]]:
            if jump.time <= panel.edges[interval]:
                paths.now[who] = jump.state
            elif jump.time <= panel.edges[interval + 1] and who != but:
                place = count
                while place and paths.around[place - 1].time > jump.time:
                    paths.around[place] = paths.around[place - 1]
                    place -= 1
                paths.around[place] = jump
                count += 1
    paths.around[count].time = panel.edges[interval + 1]
    paths.around[count].node = NOBODY
    return count + 1


@subroutine
def find_hazards(panel: Panel, paths: Paths, node: int, interval: int, added_hazard: float) -> None:
    """Write a node's hazard for each row, given the states `now`. Each is raised by the `added_hazard`."""
    terms, groups = paths.felt.shape
    row = interval * len(paths.now) + node
    for term in range(terms):
        for group in range(groups):
            felt = 0.0
            for arc in range(panel.ties.starts[row], panel.ties.starts[row + 1]):
                state = paths.now[panel.ties.parents[arc]]
                felt += panel.ties.values[arc, term] * panel.influences[interval, term, group, state]
            paths.felt[term, group] = felt
    exposure = panel.rates.exposure
    for index, link in enumerate(panel.links):
        exposure[index] = paths.felt[link.term, link.group]
    for trait, parameter in enumerate(panel.personal):
        own = panel.traits[node, trait]
        for group in range(groups):
            shared = panel.constants[interval, (FIRST_PARAMETER + parameter) * groups + group]
            exposure[len(panel.links) + 2 * trait * groups + group] = shared if np.isnan(own) else own
    set_time(panel.rates, panel.edges[interval])
    evaluate_with(panel.rates, panel.constants[interval], panel.counts, paths.hazards)
    for index, source in enumerate(panel.sources):
        paths.hazards[index] = 0.0 if source == NOWHERE else paths.hazards[index] + added_hazard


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
        for interval in range(len(panel.edges) - 1):
            time = panel.edges[interval]
            for jump in paths.around[: _look_around(panel, paths, node, interval, NOBODY)]:
                find_hazards(panel, paths, node, interval, 0.0)
                for hazard in paths.hazards:
                    total = total if -1e-12 <= hazard < np.inf else np.nan
                total -= _rate_out(panel, paths.hazards, paths.now[node]) * (jump.time - time)
                if jump.node == node and jump.time != panel.entries[node]:
                    total += math.log(max(_rate_between(panel, paths.hazards, paths.now[node], jump.state), 0.0))
                if not total > -np.inf:
                    paths.fault[0] = node
                    paths.fault[1] = jump.time
                    return total
                if jump.node != NOBODY:
                    paths.now[jump.node] = jump.state
                time = jump.time
    return total


class Grid(NamedTuple):
    """Point 0 is the first wave. Each has the segment of time that begins there."""

    times: Floats
    steps: Floats
    """For each point and row, the probability of that move."""
    weights: Floats
    """For each segment and state: its log-likelihood, and then its filtered probability."""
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
        for jump in paths.around[: _look_around(panel, paths, node, interval, NOBODY)]:
            find_hazards(panel, paths, node, interval, added_hazard)
            pace = least_rate
            for state in range(len(panel.slots)):
                if panel.possible[node, state]:
                    pace = max(pace, least_rate + 2 * _rate_out(panel, paths.hazards, state))
            virtual = pace - _rate_out(panel, paths.hazards, paths.now[node])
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
    for jump in paths.around[: _look_around(panel, paths, child, interval, node)]:
        while grid.times[first + 1] <= time:
            first += 1
        for state in range(len(panel.slots)):
            if not panel.possible[node, state]:
                continue
            paths.now[node] = state
            find_hazards(panel, paths, child, interval, added_hazard)
            leaving = _rate_out(panel, paths.hazards, paths.now[child])
            point = first
            while True:
                span = min(grid.times[point + 1], jump.time) - max(grid.times[point], time)
                grid.weights[point, state] -= leaving * span
                if grid.times[point + 1] >= jump.time:
                    break
                point += 1
            if jump.node == child and jump.time != panel.entries[child]:
                rate = _rate_between(panel, paths.hazards, paths.now[child], jump.state)
                grid.weights[point, state] += math.log(max(rate, 0.0))
        if jump.node != NOBODY:
            paths.now[jump.node] = jump.state
        time = jump.time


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
