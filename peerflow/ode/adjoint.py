"""The three passes of a forward-backward sweep: the state, its adjoint, and the controls that these call for.

Controls are held over each interval, and the state follows the classical Runge-Kutta method. The adjoint is that of
those very steps (Hager 2000), so the Hamiltonian's slope is the exact gradient of the cost as it is computed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined, kernel, subroutine
from peerflow.kernels.rates import Rates, compiled, evaluate, set_time
from peerflow.kernels.switching import Probe, first_change, new_probe
from peerflow.kernels.workers import copy
from peerflow.model.arrays import Floats, Ints
from peerflow.model.derivatives import with_slopes
from peerflow.model.knobs import Knob
from peerflow.model.program import Builder, Program
from peerflow.model.setup import Setup
from peerflow.model.switches import regimes_of
from peerflow.model.table import Changes

_NODES = np.array([0, 0.5, 0.5, 1])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_CLOSE = 1e-12
"""As a share of a control's range."""


class Sweep(NamedTuple):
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


def new_sweep(setup: Setup, cost: Program, controls: Sequence[Knob], times: Floats, parts: int) -> Sweep:
    """Controls may change at each of the `times`. Between two there are `parts` steps, and one more for each switch."""
    table, builder = setup.table, Builder(setup.table.groups)
    program = builder.program([*builder.include(table.flows), *builder.include(cost)])
    edges = np.append(np.linspace(times[:-1], times[1:], parts, endpoint=False).T, times[-1])
    probe, switches = new_probe(regimes_of(program), setup, compiled(table.flows, setup)), [0.0]
    while len(probe.out) and (switch := _first_change(probe, setup.start.ravel(), switches[-1], times[-1])) < times[-1]:
        switches.append(switch)
    edges = np.union1d(edges, switches)
    count, groups = len(setup.parameters), table.groups
    doubled = replace(setup, scale=1.0, parameters=np.vstack([setup.parameters, 0 * setup.parameters]))
    places = [
        [(2 + knob.row) * groups + end for end in knob.groups.indices(groups)[:2]] + [count * groups]
        for knob in controls
    ]
    states = np.zeros((len(edges), 4, table.slots))
    states[0, 0] = setup.start.ravel() / setup.scale
    return Sweep(
        rates=compiled(with_slopes(program, len(table.living), count), doubled),
        changes=table.changes,
        places=np.array(places),
        bounds=np.array([[knob.low, knob.high] for knob in controls]),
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


@kernel
def forward(sweep: Sweep, controls: Floats) -> float:
    """Fill `sweep.states`, and return the cost. `controls` has shape (intervals, controls)."""
    cost, rows, slope, states = 0.0, len(sweep.changes.slots) - 1, sweep.spare[0], sweep.states
    for interval in range(len(controls)):
        _set_controls(sweep, controls[interval])
        for step in range(sweep.firsts[interval], sweep.firsts[interval + 1]):
            length = sweep.edges[step + 1] - sweep.edges[step]
            copy(states[step, 0], states[step + 1, 0])
            for stage in range(4):
                _evaluate(sweep, step, stage)
                cost += length * _WEIGHTS[stage] * sweep.out[rows]
                slope[:] = 0.0
                for row in range(rows):
                    for entry in range(sweep.changes.slots.shape[1]):
                        slope[sweep.changes.slots[row, entry]] += sweep.changes.amounts[row, entry] * sweep.out[row]
                for slot in range(len(slope)):
                    states[step + 1, 0, slot] += length * _WEIGHTS[stage] * slope[slot]
                    if stage < 3:
                        states[step, stage + 1, slot] = states[step, 0, slot] + length * _NODES[stage + 1] * slope[slot]
    return cost


@kernel
def backward(sweep: Sweep, controls: Floats, adjoints: Floats) -> None:
    """Fill `sweep.prices`, and the `adjoints` at the intervals' ends, after a `forward` pass with the same controls."""
    later, adjoint, pulled = sweep.spare[0], sweep.spare[1], sweep.spare[2]
    slots = len(adjoint)
    adjoint[:] = 0.0
    for interval in range(len(controls) - 1, -1, -1):
        _set_controls(sweep, controls[interval])
        for step in range(sweep.firsts[interval + 1] - 1, sweep.firsts[interval] - 1, -1):
            length = sweep.edges[step + 1] - sweep.edges[step]
            copy(adjoint, later)
            for stage in range(3, -1, -1):
                for slot in range(slots):
                    passed_on = _NODES[stage + 1] * pulled[slot] if stage < 3 else 0.0
                    sweep.prices[step, stage, slot] = length * (_WEIGHTS[stage] * later[slot] + passed_on)
                for slot in range(slots):
                    sweep.point[slots + slot] = 1.0
                    pulled[slot] = _hamiltonian(sweep, step, stage)[1]
                    sweep.point[slots + slot] = 0.0
                    adjoint[slot] += pulled[slot]
        copy(adjoint, adjoints[interval])


@kernel
def improve(sweep: Sweep, controls: Floats, damping: float, better: Floats) -> float:
    """Write the controls with the least Hamiltonian, and return how much its integral falls.

    A move is charged `damping` / 2 times its square, in shares of the range, for each unit of time.
    """
    fall = 0.0
    for interval in range(len(controls)):
        copy(controls[interval], better[interval])
        _set_controls(sweep, better[interval])
        span = sweep.edges[sweep.firsts[interval + 1]] - sweep.edges[sweep.firsts[interval]]
        fall += _along(sweep, interval, 0, better[interval, 0])[0]
        for _ in range(30 if controls.shape[1] > 1 else 1):
            moved = 0.0
            for index in range(controls.shape[1]):
                width, old = sweep.bounds[index, 1] - sweep.bounds[index, 0], better[interval, index]
                new = _least(sweep, interval, index, old, controls[interval, index], damping * span / width**2)
                better[interval, index], moved = new, max(moved, abs(new - old) / width)
                _set_controls(sweep, better[interval])
            if moved < 1e-9:
                break
        fall -= _along(sweep, interval, 0, better[interval, 0])[0]
    return fall


@subroutine
def _least(sweep: Sweep, interval: int, index: int, start: float, anchor: float, stiffness: float) -> float:
    """Return the best value of one control: a bound, or where the slope is 0 downhill from `start`."""

    def at(value: float) -> tuple[float, float]:
        height, slope = _along(sweep, interval, index, value)
        return height + stiffness * (value - anchor) ** 2 / 2, slope + stiffness * (value - anchor)

    low, high = sweep.bounds[index, 0], sweep.bounds[index, 1]
    least, near_slope = at(start)
    far, other = (low, high) if near_slope > 0 else (high, low)
    height, far_slope = at(far)
    near, best = start, far
    for turn in range(60 if near_slope * far_slope < 0 else 0):
        share, last = near_slope / (near_slope - far_slope), best
        best = near + (far - near) * (share if turn % 3 < 2 and 0 < share < 1 else 0.5)
        height, slope = at(best)
        if abs(slope) <= 1e-10 * min(abs(near_slope), abs(far_slope)) or abs(best - last) <= _CLOSE * (high - low):
            break
        if slope * near_slope > 0:
            near, near_slope = best, slope
        else:
            far, far_slope = best, slope
    if not height <= least + 1e-14 * abs(least):
        best, height = start, least
    return other if at(other)[0] < height - 1e-14 * abs(height) else best


@subroutine
def _along(sweep: Sweep, interval: int, index: int, value: float) -> tuple[float, float]:
    """Return the Hamiltonian's integral over an interval, with one control at `value`, and its slope in that one."""
    first, last, later = sweep.places[index, 0], sweep.places[index, 1], sweep.places[index, 2]
    sweep.rates.constants[first:last] = value
    sweep.rates.constants[first + later : last + later] = 1.0
    height = slope = 0.0
    for step in range(sweep.firsts[interval], sweep.firsts[interval + 1]):
        for stage in range(4):
            part = _hamiltonian(sweep, step, stage)
            height, slope = height + part[0], slope + part[1]
    sweep.rates.constants[first + later : last + later] = 0.0
    return height, slope


@subroutine
def _hamiltonian(sweep: Sweep, step: int, stage: int) -> tuple[float, float]:
    """Return one stage's part of the Hamiltonian's integral, and its slope along the direction that is set."""
    _evaluate(sweep, step, stage)
    rows, half = len(sweep.changes.slots) - 1, len(sweep.out) // 2
    weight = (sweep.edges[step + 1] - sweep.edges[step]) * _WEIGHTS[stage]
    height, slope = weight * sweep.out[rows], weight * sweep.out[half + rows]
    for row in range(rows):
        price = 0.0
        for entry in range(sweep.changes.slots.shape[1]):
            price += sweep.changes.amounts[row, entry] * sweep.prices[step, stage, sweep.changes.slots[row, entry]]
        height, slope = height + price * sweep.out[row], slope + price * sweep.out[half + row]
    return height, slope


@inlined
def _evaluate(sweep: Sweep, step: int, stage: int) -> None:
    first, last = sweep.edges[step], sweep.edges[step + 1]
    set_time(sweep.rates, min(first + _NODES[stage] * (last - first), np.nextafter(last, 0.0)))  # Before any jump.
    copy(sweep.states[step, stage], sweep.point)
    evaluate(sweep.rates, sweep.point, sweep.out)


@inlined
def _set_controls(sweep: Sweep, values: Floats) -> None:
    for index in range(len(values)):
        sweep.rates.constants[sweep.places[index, 0] : sweep.places[index, 1]] = values[index]
