"""The three passes of a forward-backward sweep: the state, its adjoint, and the controls that these call for.

Controls are held over each interval, and the state follows the classical Runge-Kutta method. The adjoint is that of
those very steps (Hager 2000), so the Hamiltonian's slope is the exact gradient of the cost as it is computed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, kernel, large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, compiled, evaluate, set_time
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.runtime.switch_times import Probe, first_change, new_probe

_NODES = np.array([0, 0.5, 0.5, 1])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_MOST_ROUNDS = 30
"""Of improving each of several controls in turn."""
_MOST_TURNS = 60
_CLOSE = 1e-12
"""As a share of a control's range."""


class ControlGrid(NamedTuple):
    """A control problem on one grid, with the arrays that its passes fill. All is in the model's own units."""

    rates: Rates
    """Each row's flow and then the cost, followed by their slopes along a direction in the state and parameters."""
    changes: Changes
    places: Ints
    """For each control, where its values begin and end in `rates.constants`, and how much later its direction is."""
    bounds: Floats
    edges: Floats
    """The times between which steps are taken."""
    firsts: Ints
    """Each interval's first step, and at the end the number of steps."""
    states: Floats
    """At each stage, of shape (steps + 1, 4, slots). Stage 0 is at the edge."""
    prices: Floats
    """The same shape: how much the cost rises with each slot's derivative at that stage."""
    point: Floats
    """A state, and then a direction."""
    out: Floats
    spare: Floats


def new_control_grid(
    setup: Setup, cost: Program, controls: Sequence[FreeValue], times: Floats, parts: int
) -> ControlGrid:
    """Controls may change at each of the `times`. Between two there are `parts` steps, and one more for each switch."""
    table = setup.table
    builder = Builder(setup.table.groups)
    program = builder.program([*builder.include(table.flows), *builder.include(cost)])
    edges = np.append(np.linspace(times[:-1], times[1:], parts, endpoint=False).T, times[-1])
    probe = new_probe(regimes_of(program), setup, compiled(table.flows, setup))
    switches = [0.0]
    while len(probe.out) and (switch := _first_change(probe, setup.start.ravel(), switches[-1], times[-1])) < times[-1]:
        switches.append(switch)
    edges = np.union1d(edges, switches)
    count = len(setup.parameters)
    groups = table.groups
    doubled = replace(setup, scale=1.0, parameters=np.vstack([setup.parameters, 0 * setup.parameters]))
    places = [
        [(FIRST_PARAMETER + free_value.row) * groups + end for end in free_value.groups.indices(groups)[:2]]
        + [count * groups]
        for free_value in controls
    ]
    states = np.zeros((len(edges), 4, table.slots))
    states[0, 0] = setup.start.ravel() / setup.scale
    return ControlGrid(
        rates=compiled(with_slopes(program, len(table.living), count), doubled),
        changes=table.changes,
        places=np.array(places),
        bounds=np.array([[free_value.low, free_value.high] for free_value in controls]),
        edges=edges,
        firsts=np.searchsorted(edges, times),
        states=states,
        prices=np.zeros_like(states),
        point=np.zeros(2 * table.slots),
        out=np.zeros(2 * (table.rows + groups)),
        spare=np.zeros((3, table.slots)),
    )


@kernel
def _first_change(probe: Probe, state: Floats, time: float, limit: float) -> float:
    return first_change(probe, state, time, limit)


@large_kernel("optimal control")
def forward(grid: ControlGrid, controls: Floats) -> float:
    """Fill `grid.states`, and return the cost. `controls` has shape (intervals, controls)."""
    cost = 0.0
    rows = len(grid.changes.slots) - 1
    slope = grid.spare[0]
    states = grid.states
    for interval in range(len(controls)):
        _set_controls(grid, controls[interval])
        for step in range(grid.firsts[interval], grid.firsts[interval + 1]):
            length = grid.edges[step + 1] - grid.edges[step]
            copy(states[step, 0], states[step + 1, 0])
            for stage in range(4):
                _evaluate(grid, step, stage)
                cost += length * _WEIGHTS[stage] * grid.out[rows]
                clear(slope)
                for row in range(rows):
                    for entry in range(grid.changes.slots.shape[1]):
                        slope[grid.changes.slots[row, entry]] += grid.changes.amounts[row, entry] * grid.out[row]
                for slot in range(len(slope)):
                    states[step + 1, 0, slot] += length * _WEIGHTS[stage] * slope[slot]
                    if stage < 3:
                        states[step, stage + 1, slot] = states[step, 0, slot] + length * _NODES[stage + 1] * slope[slot]
    return cost


@large_kernel("optimal control")
def backward(grid: ControlGrid, controls: Floats, adjoints: Floats) -> None:
    """Fill `grid.prices`, and the `adjoints` at the intervals' ends, after a `forward` pass with the same controls."""
    later = grid.spare[0]
    adjoint = grid.spare[1]
    pulled = grid.spare[2]
    slots = len(adjoint)
    clear(adjoint)
    for interval in range(len(controls) - 1, -1, -1):
        _set_controls(grid, controls[interval])
        for step in range(grid.firsts[interval + 1] - 1, grid.firsts[interval] - 1, -1):
            length = grid.edges[step + 1] - grid.edges[step]
            copy(adjoint, later)
            for stage in range(3, -1, -1):
                for slot in range(slots):
                    passed_on = _NODES[stage + 1] * pulled[slot] if stage < 3 else 0.0
                    grid.prices[step, stage, slot] = length * (_WEIGHTS[stage] * later[slot] + passed_on)
                for slot in range(slots):
                    grid.point[slots + slot] = 1.0
                    pulled[slot] = _hamiltonian(grid, step, stage)[1]
                    grid.point[slots + slot] = 0.0
                    adjoint[slot] += pulled[slot]
        copy(adjoint, adjoints[interval])


@large_kernel("optimal control")
def improve(grid: ControlGrid, controls: Floats, damping: float, better: Floats) -> float:
    """Write the controls with the least Hamiltonian, and return how much its integral falls.

    A move is charged `damping` / 2 times its square, in shares of the range, for each unit of time.
    """
    fall = 0.0
    for interval in range(len(controls)):
        copy(controls[interval], better[interval])
        _set_controls(grid, better[interval])
        span = grid.edges[grid.firsts[interval + 1]] - grid.edges[grid.firsts[interval]]
        fall += _along(grid, interval, 0, better[interval, 0])[0]
        rounds = _MOST_ROUNDS if controls.shape[1] > 1 else 1
        for _ in range(rounds):
            moved = 0.0
            for index in range(controls.shape[1]):
                width = grid.bounds[index, 1] - grid.bounds[index, 0]
                old = better[interval, index]
                new = _least(grid, interval, index, old, controls[interval, index], damping * span / width**2)
                better[interval, index] = new
                moved = max(moved, abs(new - old) / width)
                _set_controls(grid, better[interval])
            if moved < 1e-9:
                break
        fall -= _along(grid, interval, 0, better[interval, 0])[0]
    return fall


@subroutine
def _least(grid: ControlGrid, interval: int, index: int, start: float, anchor: float, stiffness: float) -> float:
    """Return the best value of one control: a bound, or where the slope is 0 downhill from `start`."""
    problem = grid, interval, index, anchor, stiffness
    low = grid.bounds[index, 0]
    high = grid.bounds[index, 1]
    least, near_slope = _damped(start, *problem)
    far = low if near_slope > 0 else high
    other = high if near_slope > 0 else low
    height, far_slope = _damped(far, *problem)
    near = start
    best = far
    if near_slope * far_slope < 0:
        for turn in range(_MOST_TURNS):
            share = near_slope / (near_slope - far_slope)
            last = best
            best = near + (far - near) * (share if turn % 3 < 2 and 0 < share < 1 else 0.5)
            height, slope = _damped(best, *problem)
            if abs(slope) <= 1e-10 * min(abs(near_slope), abs(far_slope)) or abs(best - last) <= _CLOSE * (high - low):
                break
            if slope * near_slope > 0:
                near = best
                near_slope = slope
            else:
                far = best
                far_slope = slope
    if not height <= least + 1e-14 * abs(least):
        best = start
        height = least
    return other if _damped(other, *problem)[0] < height - 1e-14 * abs(height) else best


@inlined
def _damped(
    value: float, grid: ControlGrid, interval: int, index: int, anchor: float, stiffness: float
) -> tuple[float, float]:
    """Return what `_along` does, with a pull towards the `anchor`."""
    height, slope = _along(grid, interval, index, value)
    return height + stiffness * (value - anchor) ** 2 / 2, slope + stiffness * (value - anchor)


@subroutine
def _along(grid: ControlGrid, interval: int, index: int, value: float) -> tuple[float, float]:
    """Return the Hamiltonian's integral over an interval, with one control at `value`, and its slope in that one."""
    first = grid.places[index, 0]
    last = grid.places[index, 1]
    later = grid.places[index, 2]
    grid.rates.constants[first:last] = value
    grid.rates.constants[first + later : last + later] = 1.0
    height = slope = 0.0
    for step in range(grid.firsts[interval], grid.firsts[interval + 1]):
        for stage in range(4):
            part = _hamiltonian(grid, step, stage)
            height = height + part[0]
            slope = slope + part[1]
    grid.rates.constants[first + later : last + later] = 0.0
    return height, slope


@subroutine
def _hamiltonian(grid: ControlGrid, step: int, stage: int) -> tuple[float, float]:
    """Return one stage's part of the Hamiltonian's integral, and its slope along the direction that is set."""
    _evaluate(grid, step, stage)
    rows = len(grid.changes.slots) - 1
    half = len(grid.out) // 2
    weight = (grid.edges[step + 1] - grid.edges[step]) * _WEIGHTS[stage]
    height = weight * grid.out[rows]
    slope = weight * grid.out[half + rows]
    for row in range(rows):
        price = 0.0
        for entry in range(grid.changes.slots.shape[1]):
            price += grid.changes.amounts[row, entry] * grid.prices[step, stage, grid.changes.slots[row, entry]]
        height = height + price * grid.out[row]
        slope = slope + price * grid.out[half + row]
    return height, slope


@inlined
def _evaluate(grid: ControlGrid, step: int, stage: int) -> None:
    first = grid.edges[step]
    last = grid.edges[step + 1]
    set_time(grid.rates, min(first + _NODES[stage] * (last - first), np.nextafter(last, 0.0)))  # Before any jump.
    copy(grid.states[step, stage], grid.point)
    evaluate(grid.rates, grid.point, grid.out)


@inlined
def _set_controls(grid: ControlGrid, values: Floats) -> None:
    for index in range(len(values)):
        grid.rates.constants[grid.places[index, 0] : grid.places[index, 1]] = values[index]
