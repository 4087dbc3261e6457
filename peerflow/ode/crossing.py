"""What a step has passed between its stages: a threshold, or a peak that is too narrow for it.

The path is bounded by boxes, and the gaps by interval arithmetic. So no window is missed, however long the step.
"""

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy
from peerflow.jit.rates import Rates, evaluate_at, set_span
from peerflow.model.arrays import Floats, Records
from peerflow.numerics.runge_kutta import RungeKuttaStages, bulge_of, interpolate
from peerflow.ode.system import System
from peerflow.ode.threshold_sides import Thresholds, may_leave_a_side
from peerflow.runtime.event_schedule import between_switches

_NARROWEST = 1e-9
_BLINDEST = 1 / 64
"""As shares of a step: how long a part may be, at first and at most, and still be judged by its end alone."""
_DOUBT = 1.05
"""That grows by this factor at each halving, so a search ends even where bounds are loose."""
_OVERSHOOT = 1e-9
"""A count that ends below 0 by this share of its start has only just emptied."""
_COUNTED_CROSSINGS = 2_000
_AFFORDABLE_CROSSINGS = 200_000
_MOST_CROSSINGS = 20_000_000
_WIDEST_SLACK = 1e-6


@inlined
def crossing(
    thresholds: Thresholds | None, system: System, stages: RungeKuttaStages, time: float, length: float
) -> float:
    """Return the share of a step, not yet accepted, at which it has just met a threshold; or 0 if it meets none."""
    if thresholds is None:
        return 0.0
    return _crossing(thresholds, system.rates, system.status, stages, time, length) if len(thresholds.marks) else 0.0


@inlined
def roughness(
    thresholds: Thresholds | None, system: System, stages: RungeKuttaStages, time: float, length: float
) -> float:
    """Return how many times too long a step is to be sure of seeing every peak in the rates."""
    if thresholds is None:
        return 0.0
    return _roughness(thresholds, system.rates, system.status, stages, time, length) if len(thresholds.rough) else 0.0


@inlined
def cut_short(stages: RungeKuttaStages, length: float, share: float) -> None:
    """Make a step that is not yet accepted end at a share of its length."""
    interpolate(stages, length, share, stages.spare)
    copy(stages.spare, stages.end)
    for index, start in enumerate(stages.start):
        if -_OVERSHOOT * start < stages.end[index] < 0.0:
            stages.end[index] = 0.0


@inlined
def keeps_pace(thresholds: Thresholds | None, time: float, end: float) -> bool:
    """Count a crossing, and return False if there will be too many.

    A threshold that acts on its own gap only through another compartment is crossed ever faster. Slack slows that down.
    """
    if thresholds is None:
        return True
    status = thresholds.status[0]
    status.crossings += 1
    if status.crossings % _COUNTED_CROSSINGS:
        return True
    to_come = _COUNTED_CROSSINGS * (end - time) / (time - status.counted_from)
    status.counted_from = time
    if to_come > _AFFORDABLE_CROSSINGS and status.slack < _WIDEST_SLACK:
        status.slack *= 10
        return True
    return to_come <= _MOST_CROSSINGS


@subroutine
def _crossing(
    thresholds: Thresholds, rates: Rates, status: Records, stages: RungeKuttaStages, time: float, length: float
) -> float:
    share = 0.0
    span = 1.0
    blind = _NARROWEST
    while share < 1.0:
        last = min(share + span, 1.0)
        earliest = between_switches(status, time + share * length)
        latest = between_switches(status, time + last * length)
        _enclose(thresholds, stages, length, share, last)
        may_leave = may_leave_a_side(thresholds, rates, earliest, latest, False)
        has_left = False
        if may_leave or thresholds.status[0].leaders:
            _enclose(thresholds, stages, length, last, last)
            has_left = may_leave_a_side(thresholds, rates, latest, latest, True)
        if may_leave or has_left:
            can_halve = share < share + (last - share) / 2 < last and last > _NARROWEST**3
            if can_halve and (has_left or last - share > blind):
                span = (last - share) / 2
                blind = min(_DOUBT * blind, _BLINDEST)
                continue
            if has_left:
                return last
            blind = min(2 * blind, _BLINDEST)  # Bounds never settle a test of a conserved total, for one.
        span = 2 * (last - share)
        share = last
    return 0.0


@subroutine
def _roughness(
    thresholds: Thresholds, rates: Rates, status: Records, stages: RungeKuttaStages, time: float, length: float
) -> float:
    _enclose(thresholds, stages, length, 0.0, 1.0)
    set_span(rates, between_switches(status, time), between_switches(status, time + length))
    evaluate_at(rates, thresholds.roughness, thresholds.box, thresholds.rough)
    roughest = 0.0
    for value in thresholds.rough:
        roughest = value if roughest < value < np.inf else roughest
    return roughest


@inlined
def _enclose(thresholds: Thresholds, stages: RungeKuttaStages, length: float, first: float, last: float) -> None:
    """Make `thresholds.box` hold the path between two shares of a step."""
    box = thresholds.box
    slots = len(thresholds.eased)
    if first == 0.0 and last == 1.0:
        copy(stages.start[:slots], box)
        copy(stages.end[:slots], box[slots:])
    else:
        _interpolate(stages, length, first, box[:slots])
        _interpolate(stages, length, last, box[slots:])
    for slot in range(slots):
        bulge = bulge_of(stages, length, slot) * (last - first) ** 2
        low = min(box[slot], box[slots + slot])
        high = max(box[slot], box[slots + slot])
        box[slot] = low - bulge
        box[slots + slot] = high + bulge


@subroutine
def _interpolate(stages: RungeKuttaStages, length: float, share: float, out: Floats) -> None:
    interpolate(stages, length, share, out)
