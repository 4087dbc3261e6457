"""Forward-backward sweeps, until the controls meet Pontryagin's condition.

A sweep has three passes: the state, its adjoint, and the controls that these call for. Controls are held over each
interval, and the state follows the classical Runge-Kutta method. The adjoint is that of those very steps (Hager 2000),
so the Hamiltonian's slope is the exact gradient of the cost as it is computed. An event that moves people is a step of
no length, across which the adjoint jumps by the transpose of the event's Jacobian.

Plain sweeps often swing without end. So each move is damped as far as it takes for the cost to fall (Sakawa and Shindo
1980), and carries on some of the last (Nesterov's momentum).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, kernel, large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.rates import Rates, compiled, evaluate, set_time
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.expressions.program import Builder, Program
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.progress.reporting import report_progress
from peerflow.runtime.event_schedule import places_set_by_events
from peerflow.runtime.spells import Spell
from peerflow.runtime.switch_times import Probe, first_change, new_probe

_NODES = np.array([0, 0.5, 0.5, 1])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_MOST_ROUNDS = 30
"""Of improving each of several controls in turn."""
_MOST_TURNS = 60
_CLOSE = 1e-12
"""As a share of a control's range."""
_ROUNDING = 1e-14
_MOST_STALLS = 40
_HOPELESS = 1e-6
"""The sweeps are stuck if a hundred of them close less than this share of the gap."""
_NO_EVENT = -1


class ControlGrid(NamedTuple):
    """A control problem on one grid, with the arrays that its passes fill. All is in the model's own units."""

    rates: Rates
    """Each row's flow and then the cost, followed by their slopes along a direction in the state and parameters."""
    changes: Changes
    places: Ints
    """For each control, where its values lie in `rates.constants`. A short row repeats its places."""
    to_direction: int
    """How much later each one's direction lies."""
    bounds: Floats
    edges: Floats
    """The times between which steps are taken."""
    firsts: Ints
    """Each interval's first step, after any events at its start; and at the end the number of steps."""
    events: Ints
    """For each step, the event that it carries out, or `_NO_EVENT`."""
    effects: Probe
    """The values that events set, followed by their slopes along a direction in the state."""
    assignments: Records
    """Those that move people."""
    set_places: Ints
    set_values: Floats
    """For each step, the constants that events set."""
    states: Floats
    """At each stage, of shape (steps + 1, 4, slots). Stage 0 is at the edge."""
    stage_adjoints: Floats
    """The same shape: how much the cost rises with each slot's derivative at that stage."""
    point: Floats
    """A state, and then a direction."""
    out: Floats
    spare: Floats


def new_control_grid(
    setup: Setup, spells: list[Spell], cost: Program, controls: Sequence[FreeValue], times: Floats, parts: int
) -> ControlGrid:
    """Controls may change at each of the `times`. Between two there are `parts` steps, and one more for each switch."""
    table = setup.table
    builder = Builder(setup.table.groups)
    program = builder.program([*builder.include(table.flows), *builder.include(cost)])
    even = np.append(np.linspace(times[:-1], times[1:], parts, endpoint=False).T, times[-1])
    edges = np.union1d(even, [time for spell in spells for time in _switches_in(spell, program, times[-1])])
    in_spells = np.array([spell.setup.parameters[table.events.parameters].ravel() for spell in spells])
    set_values = in_spells[np.searchsorted([spell.start for spell in spells], edges, side="right") - 1]
    moves = [move for spell in spells for move in spell.interventions]
    steps = np.searchsorted(edges, [move.time for move in moves])
    events = np.insert(np.full(len(edges), _NO_EVENT), steps, [move.event for move in moves])
    before_moves = [move.setup.parameters[table.events.parameters] for move in moves]
    set_values = np.insert(set_values, steps, np.reshape(before_moves, (len(moves), in_spells.shape[1])), axis=0)
    edges = np.insert(edges, steps, edges[steps])
    count = len(setup.parameters)
    groups = table.groups
    doubled = replace(setup, scale=1.0, parameters=np.vstack([setup.parameters, 0 * setup.parameters]))
    places = [(FIRST_PARAMETER + control.row) * groups + np.arange(groups)[control.groups] for control in controls]
    states = np.zeros((len(edges), 4, table.slots))
    states[0, 0] = setup.start.ravel() / setup.scale
    rates = compiled(with_slopes(program, len(table.living), count), doubled)
    grid = ControlGrid(
        rates=rates,
        changes=table.changes,
        places=np.array([np.resize(own, max(map(len, places))) for own in places]),
        to_direction=count * groups,
        bounds=np.array([[free_value.low, free_value.high] for free_value in controls]),
        edges=edges,
        firsts=np.searchsorted(edges, times, side="right") - 1,
        events=events,
        effects=new_probe(with_slopes(table.events.effects, len(table.living)), doubled, rates, bounded=False),
        assignments=table.events.assignments[table.events.assignments["in_state"]],
        set_places=places_set_by_events(table),
        set_values=np.ascontiguousarray(set_values),
        states=states,
        stage_adjoints=np.zeros_like(states),
        point=np.zeros(2 * table.slots),
        out=np.zeros(2 * (table.rows + groups)),
        spare=np.zeros((3, table.slots)),
    )
    return by_reference(grid)


def _switches_in(spell: Spell, program: Program, end: float) -> list[float]:
    """Return its start, and the times in it at which the program jumps or bends."""
    setup = spell.setup
    stop = min(spell.stop, end)
    probe = new_probe(regimes_of(program), setup, compiled(setup.table.flows, setup))
    switches = [spell.start]
    while len(probe.out) and (switch := _first_change(probe, setup.start.ravel(), switches[-1], stop)) < stop:
        switches.append(switch)
    return switches


class SweptControls(NamedTuple):
    controls: Floats
    cost: float
    adjoints: Floats
    gap: float
    """How far the Hamiltonian's integral is above its least, as a share of the cost. It is 0 at an optimum."""
    sweeps: int


def sweep_until_optimal(grid: ControlGrid, controls: Floats, tolerance: float, most: int) -> SweptControls:
    low, high = grid.bounds.T
    adjoints = np.zeros((len(controls) + 1, grid.states.shape[2]))
    spare = np.empty_like(controls)
    cost = first_cost = forward(grid, controls)

    def share(saving: float) -> float:
        return float(np.maximum(saving, 0)) / max(abs(cost), 1e-6 * abs(first_cost), 1e-300)

    def outcome(sweeps: int) -> SweptControls:
        forward(grid, controls)
        _backward(grid, controls, adjoints)
        return SweptControls(controls, cost, adjoints, share(_improve(grid, controls, 0.0, spare)), sweeps)

    before = controls
    damping = 0.0
    streak = 0
    stalls = 0
    count = 0
    marked = cost
    while count < most:
        count += 1
        report_progress("sweeps", count // 20 * 20 / most)
        ahead = np.clip(controls + streak / (streak + 3) * (controls - before), low, high)
        better, new_cost, damping = _move(grid, ahead, damping, adjoints)
        if new_cost < cost + _ROUNDING * abs(cost) * (streak == 0):
            before = controls
            controls = better
            stalled = new_cost >= cost
            streak = streak + 1
            cost = new_cost
        else:
            before = controls
            stalled = streak == 0
            streak = 0
        settled = streak > 0 and (abs(controls - before) <= 1e-5 * (high - low)).all()
        stalls = stalls + 1 if stalled else 0  # A stall eases the damping, which may free a control to jump.
        wanted = tolerance if settled or stalled else 1e-4 * tolerance
        if stalls > _MOST_STALLS or ((settled or stalled or count % 50 == 0) and outcome(count).gap <= wanted):
            break
        if count % 100 == 0:
            if marked - cost < _HOPELESS * outcome(count).gap * abs(cost):
                break
            marked = cost
    saving = cost - _least_nearby(grid, controls)
    last = outcome(count)
    return last._replace(gap=max(last.gap, share(saving)))


def _least_nearby(grid: ControlGrid, controls: Floats) -> float:
    """Nudge each control in each quarter of the time. An adjoint is blind to a jump in a rate or the cost."""
    costs = [np.inf]
    for (index, (low, high)), side in product(enumerate(grid.bounds), (-1, 1)):
        for quarter in np.array_split(np.arange(len(controls)), 4):
            nudged = controls.copy()
            nudged[quarter, index] = np.clip(nudged[quarter, index] + 0.02 * side * (high - low), low, high)
            costs.append(forward(grid, nudged))
    return float(np.nanmin(costs))


def _move(grid: ControlGrid, controls: Floats, damping: float, adjoints: Floats) -> tuple[Floats, float, float]:
    """Make one sweep. Return the new controls, their cost, and the damping for the next."""
    cost = forward(grid, controls)
    better = np.empty_like(controls)
    _backward(grid, controls, adjoints)
    trial = by_reference(grid._replace(states=grid.states.copy()))
    for _ in range(60):
        promised = _improve(grid, controls, damping, better)
        new_cost = forward(trial, better)
        if not promised > _ROUNDING * abs(cost) or cost - new_cost >= 0.4 * promised:
            return better, new_cost, damping / 2 if cost - new_cost >= 0.8 * promised else damping
        moved = np.mean(np.sum(((better - controls) / np.ptp(grid.bounds, axis=1)) ** 2, axis=1)) * grid.edges[-1]
        damping = max(1.7 * damping, 0.1 * promised / moved)  # Not 2, which would only undo the last halving.
    return controls, cost, damping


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
    for step in range(grid.firsts[0]):
        _move_people(grid, step)
    for interval in range(len(controls)):
        _set_controls(grid, controls[interval])
        for step in range(grid.firsts[interval], grid.firsts[interval + 1]):
            if grid.events[step] != _NO_EVENT:
                _move_people(grid, step)
                continue
            _set_parameters(grid, step)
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
def _backward(grid: ControlGrid, controls: Floats, adjoints: Floats) -> None:
    """Fill `grid.stage_adjoints`, and the `adjoints` at the intervals' ends, after `forward` with the same controls."""
    later = grid.spare[0]
    adjoint = grid.spare[1]
    gradient = grid.spare[2]
    slots = len(adjoint)
    clear(adjoint)
    for interval in range(len(controls) - 1, -1, -1):
        _set_controls(grid, controls[interval])
        for step in range(grid.firsts[interval + 1] - 1, grid.firsts[interval] - 1, -1):
            copy(adjoint, later)
            if grid.events[step] != _NO_EVENT:
                _jump_adjoint(grid, step, later, adjoint)
                continue
            _set_parameters(grid, step)
            length = grid.edges[step + 1] - grid.edges[step]
            for stage in range(3, -1, -1):
                for slot in range(slots):
                    passed_on = _NODES[stage + 1] * gradient[slot] if stage < 3 else 0.0
                    grid.stage_adjoints[step, stage, slot] = length * (_WEIGHTS[stage] * later[slot] + passed_on)
                for slot in range(slots):
                    grid.point[slots + slot] = 1.0
                    gradient[slot] = _hamiltonian(grid, step, stage)[1]
                    grid.point[slots + slot] = 0.0
                    adjoint[slot] += gradient[slot]
        copy(adjoint, adjoints[interval])


@subroutine
def _move_people(grid: ControlGrid, step: int) -> None:
    _evaluate_effects(grid, step)
    copy(grid.states[step, 0], grid.states[step + 1, 0])
    for assignment in grid.assignments:
        if assignment.event == grid.events[step]:
            grid.states[step + 1, 0, assignment.target] = grid.effects.out[assignment.effect]


@subroutine
def _jump_adjoint(grid: ControlGrid, step: int, after: Floats, before: Floats) -> None:
    """`before` begins as a copy of `after`, which is right for the slots that the event leaves alone."""
    slots = len(after)
    slopes = grid.effects.out[len(grid.effects.out) // 2 :]
    for assignment in grid.assignments:
        if assignment.event == grid.events[step]:
            before[assignment.target] = 0.0
    for slot in range(slots):
        grid.point[slots + slot] = 1.0
        _evaluate_effects(grid, step)
        grid.point[slots + slot] = 0.0
        for assignment in grid.assignments:
            if assignment.event == grid.events[step]:
                before[slot] += after[assignment.target] * slopes[assignment.effect]


@large_kernel("optimal control")
def _improve(grid: ControlGrid, controls: Floats, damping: float, better: Floats) -> float:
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
    _set_control(grid, index, 0, value)
    _set_control(grid, index, grid.to_direction, 1.0)
    height = slope = 0.0
    for step in range(grid.firsts[interval], grid.firsts[interval + 1]):
        if grid.events[step] != _NO_EVENT:
            continue
        _set_parameters(grid, step)
        for stage in range(4):
            part = _hamiltonian(grid, step, stage)
            height = height + part[0]
            slope = slope + part[1]
    _set_control(grid, index, grid.to_direction, 0.0)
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
        row_adjoint = 0.0
        for entry in range(grid.changes.slots.shape[1]):
            row_adjoint += (
                grid.changes.amounts[row, entry] * grid.stage_adjoints[step, stage, grid.changes.slots[row, entry]]
            )
        height = height + row_adjoint * grid.out[row]
        slope = slope + row_adjoint * grid.out[half + row]
    return height, slope


@inlined
def _evaluate(grid: ControlGrid, step: int, stage: int) -> None:
    first = grid.edges[step]
    last = grid.edges[step + 1]
    set_time(grid.rates, min(first + _NODES[stage] * (last - first), np.nextafter(last, 0.0)))  # Before any jump.
    copy(grid.states[step, stage], grid.point)
    evaluate(grid.rates, grid.point, grid.out)


@inlined
def _evaluate_effects(grid: ControlGrid, step: int) -> None:
    set_time(grid.effects.rates, grid.edges[step])
    _set_parameters(grid, step)
    copy(grid.states[step, 0], grid.point)
    evaluate(grid.effects.rates, grid.point, grid.effects.out)


@inlined
def _set_parameters(grid: ControlGrid, step: int) -> None:
    for index, place in enumerate(grid.set_places):
        grid.rates.constants[place] = grid.set_values[step, index]


@inlined
def _set_controls(grid: ControlGrid, values: Floats) -> None:
    for index in range(len(values)):
        _set_control(grid, index, 0, values[index])


@inlined
def _set_control(grid: ControlGrid, index: int, offset: int, value: float) -> None:
    for place in grid.places[index]:
        grid.rates.constants[place + offset] = value
