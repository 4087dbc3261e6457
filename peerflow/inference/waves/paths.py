"""Each person's unseen path between the waves, and the hazards along it."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.inference.waves.panel import Panel
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.rates import evaluate_with, set_time
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.sentinels import NOBODY, NOWHERE

JUMP = np.dtype([("time", np.float64), ("node", np.int64), ("state", np.int64)])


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
def look_around(panel: Panel, paths: Paths, node: int, interval: int, but: int) -> int:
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
def rate_out(panel: Panel, hazards: Floats, state: int) -> float:
    total = 0.0
    for row, source in enumerate(panel.sources):
        total += hazards[row] if source == state else 0.0
    return total


@inlined
def rate_between(panel: Panel, hazards: Floats, state: int, after: int) -> float:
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
            for jump in paths.around[: look_around(panel, paths, node, interval, NOBODY)]:
                find_hazards(panel, paths, node, interval, 0.0)
                for hazard in paths.hazards:
                    total = total if -1e-12 <= hazard < np.inf else np.nan
                total -= rate_out(panel, paths.hazards, paths.now[node]) * (jump.time - time)
                if jump.node == node and jump.time != panel.entries[node]:
                    total += math.log(max(rate_between(panel, paths.hazards, paths.now[node], jump.state), 0.0))
                if not total > -np.inf:
                    paths.fault[0] = node
                    paths.fault[1] = jump.time
                    return total
                if jump.node != NOBODY:
                    paths.now[jump.node] = jump.state
                time = jump.time
    return total
