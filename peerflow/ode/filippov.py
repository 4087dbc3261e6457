"""The flows of a solution that is on a threshold (Filippov 1988).

A threshold's *push* is how fast the flows move its gap. If they push the solution off, and those on that side push it
back, it slides: the two sides' flows are blended so that the push is 0. That is where random runs go as they grow, by
spending those shares of their time on each side. With several thresholds, each side's effect is added to the others'.
"""

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy
from peerflow.jit.rates import Rates, evaluate, evaluate_at, scale_of
from peerflow.model.arrays import Floats
from peerflow.model.transition_table import Changes
from peerflow.ode.threshold_sides import Thresholds, lie_on

NOISE = 2.0**-46
"""A net change below this share of the flows that make it up is their rounding error."""
_PASSES = 6
_SWEEPS = 200
_SETTLED = 1e-15
_TRIAL, _TRUE, _BASE = range(3)
"""The rows of `Thresholds.values`."""


@subroutine
def locked_flows(thresholds: Thresholds, rates: Rates, changes: Changes, vector: Floats, values: Floats) -> None:
    """Write each row's flow, for the sides as they stand."""
    evaluate_at(rates, thresholds.flows, vector, values)
    finite = True
    for value in values:
        finite &= abs(value) < np.inf
    if not finite:  # Past its threshold, or below 0, a root has no value.
        for slot in range(len(thresholds.eased)):
            thresholds.box[slot] = 0.0 if vector[slot] < 0.0 else vector[slot]
        evaluate(rates, thresholds.box, thresholds.values[_TRUE])
        for row, value in enumerate(values):
            values[row] = value if abs(value) < np.inf else thresholds.values[_TRUE, row]
    status = thresholds.status[0]
    if status.easing:
        for row in range(len(values)):
            for entry in range(changes.slots.shape[1]):
                slot = changes.slots[row, entry]
                if thresholds.eased[slot] and changes.amounts[row, entry] < 0.0:
                    values[row] *= abs(vector[slot]) / np.hypot(vector[slot], status.nearly_empty)


@subroutine
def sliding_flows(thresholds: Thresholds, rates: Rates, changes: Changes, vector: Floats, values: Floats) -> None:
    """Write each row's flow. A threshold that the solution is leaving is left with that side, and a weight of 0."""
    marks = thresholds.marks
    leaders = thresholds.leaders[: thresholds.status[0].leaders]
    lie_on(thresholds, rates)
    for turn in range(_PASSES):
        locked_flows(thresholds, rates, changes, vector, values)
        _read_pushes(thresholds, rates, changes, vector, values, True)
        for leader in leaders:
            marks[leader].noise = NOISE * abs(thresholds.out[3 * len(marks) + leader])
        _read_pushes(thresholds, rates, changes, vector, values, False)
        for leader in leaders:
            mark = marks[leader]
            mark.push = mark.blended_push = thresholds.out[2 * len(marks) + leader]
            mark.trial = rates.exposure[leader]
            mark.weight = 0.0
        _weigh(thresholds, rates, changes, vector)
        moved = False
        for leader in leaders:
            if marks[leader].weight == 1.0 and turn < _PASSES - 1:
                _set_side(thresholds, rates, leader, marks[leader].trial)
                moved = True
        if not moved:
            break
    copy(values, thresholds.values[_BASE])
    for leader in leaders:
        if marks[leader].weight > 0.0:
            _try_side(thresholds, rates, changes, vector, leader)
            for row in range(len(values)):
                values[row] += marks[leader].weight * (thresholds.values[_TRIAL, row] - thresholds.values[_BASE, row])


@inlined
def _weigh(thresholds: Thresholds, rates: Rates, changes: Changes, vector: Floats) -> None:
    """Find the weight of each threshold's trial side, by Gauss and Seidel's method."""
    marks = thresholds.marks
    leaders = thresholds.leaders[: thresholds.status[0].leaders]
    for _ in range(_SWEEPS):
        largest = 0.0
        for place, leader in enumerate(leaders):
            mark = marks[leader]
            side = rates.exposure[leader]
            push = mark.blended_push - (mark.weight * thresholds.effects[place, place] if mark.weight else 0.0)
            trial = np.sign(push) if side == 0.0 and abs(push) > mark.noise else 0.0
            if trial != mark.trial:
                _set_weight(thresholds, place, 0.0)
                mark.trial = trial
                _try_side(thresholds, rates, changes, vector, leader)
                for other_place, other in enumerate(leaders):
                    thresholds.effects[place, other_place] = thresholds.out[2 * len(marks) + other] - marks[other].push
            if trial != side:
                tried = push + thresholds.effects[place, place]
                if side == 0.0:
                    weight = _share_off(trial * push, trial * tried)
                else:
                    weight = 1.0 - _share_off(side * tried, side * push)
                largest = max(largest, abs(weight - mark.weight))
                _set_weight(thresholds, place, weight)
        if largest <= _SETTLED:
            break


@inlined
def _share_off(on: float, off: float) -> float:
    """Return the share of the time that is spent off a threshold, given the push away when on it and when off it."""
    if on <= 0.0:
        return 0.0
    return on / (on - off) if off < 0.0 else 1.0


@inlined
def _set_weight(thresholds: Thresholds, place: int, weight: float) -> None:
    mark = thresholds.marks[thresholds.leaders[place]]
    if weight != mark.weight:
        for other in range(thresholds.status[0].leaders):
            change = (weight - mark.weight) * thresholds.effects[place, other]
            thresholds.marks[thresholds.leaders[other]].blended_push += change
    mark.weight = weight


@inlined
def _set_side(thresholds: Thresholds, rates: Rates, leader: int, side: float) -> None:
    for index, mark in enumerate(thresholds.marks):
        if mark.on and mark.leader == leader:
            rates.exposure[index] = side * mark.sign


@subroutine
def _try_side(thresholds: Thresholds, rates: Rates, changes: Changes, vector: Floats, leader: int) -> None:
    """Work out the flows and the pushes with one threshold on its trial side."""
    side = rates.exposure[leader]
    _set_side(thresholds, rates, leader, thresholds.marks[leader].trial)
    locked_flows(thresholds, rates, changes, vector, thresholds.values[_TRIAL])
    _read_pushes(thresholds, rates, changes, vector, thresholds.values[_TRIAL], False)
    _set_side(thresholds, rates, leader, side)


@subroutine
def _read_pushes(
    thresholds: Thresholds, rates: Rates, changes: Changes, vector: Floats, values: Floats, gross: bool
) -> None:
    """Write the slopes along the flows into `thresholds.out`. If `gross`, no flow offsets another."""
    slots = len(thresholds.eased)
    for slot in range(slots):
        thresholds.box[slot] = vector[slot]
        thresholds.box[slots + slot] = 0.0
    for row, value in enumerate(values):
        for entry in range(changes.slots.shape[1]):
            change = changes.amounts[row, entry] * value * scale_of(rates)
            thresholds.box[slots + changes.slots[row, entry]] += abs(change) if gross else change
    evaluate_at(rates, thresholds.slopes, thresholds.box, thresholds.out)
