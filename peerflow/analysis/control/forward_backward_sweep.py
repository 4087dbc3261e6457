"""Forward-backward sweeps, until the controls meet Pontryagin's condition.

Plain sweeps often swing without end. So each move is damped as far as it takes for the cost to fall (Sakawa and Shindo
1980), and carries on some of the last (Nesterov's momentum).
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.ode.adjoint import ControlGrid, backward, forward, improve
from peerflow.runtime.progress import report_progress

_ROUNDING = 1e-14
_MOST_STALLS = 40
_HOPELESS = 1e-6
"""The sweeps are stuck if a hundred of them close less than this share of the gap."""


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
        backward(grid, controls, adjoints)
        return SweptControls(controls, cost, adjoints, share(improve(grid, controls, 0.0, spare)), sweeps)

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
    backward(grid, controls, adjoints)
    trial = grid._replace(states=grid.states.copy())
    for _ in range(60):
        promised = improve(grid, controls, damping, better)
        new_cost = forward(trial, better)
        if not promised > _ROUNDING * abs(cost) or cost - new_cost >= 0.4 * promised:
            return better, new_cost, damping / 2 if cost - new_cost >= 0.8 * promised else damping
        moved = np.mean(np.sum(((better - controls) / np.ptp(grid.bounds, axis=1)) ** 2, axis=1)) * grid.edges[-1]
        damping = max(1.7 * damping, 0.1 * promised / moved)  # Not 2, which would only undo the last halving.
    return controls, cost, damping
