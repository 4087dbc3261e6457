"""Dormand and Prince's steps for the pair equations, whose vectors are long."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.simd import larger, load, repeat, store
from peerflow.model.arrays import Floats, Records
from peerflow.model.sentinels import NO_ROW
from peerflow.ode.dormand_prince import (
    ERROR_WEIGHTS,
    NODES,
    TABLEAU,
    RungeKuttaStages,
    accept_step,
    error_in,
    interpolate,
)
from peerflow.ode.pairs.pair_slopes import count_people, pair_slopes
from peerflow.ode.pairs.pair_system import PairSystem
from peerflow.ode.pairs.tie_blocks import LANES
from peerflow.runtime.event_schedule import EventSchedule, between_switches, read_clock
from peerflow.runtime.switch_times import look

ARRIVED, PAUSED, STALLED, UNSOUND = range(4)
"""A run is at its stop or a trigger has turned; it has done a share of work; its steps vanish; or see its verdict."""
_PROGRESS = np.dtype([("time", np.float64), ("length", np.float64), ("point", np.int64), ("steps", np.int64)])
_WORK_AT_ONCE = 2_000_000
_LOOKS = 4
"""At the triggers, in each step."""
_SHORTEST = 1e-13
_SMALLEST_COUNT = 1e-250


class PairStepper(NamedTuple):
    stages: RungeKuttaStages
    rtol: float
    progress: Records
    counts: Floats
    """Working space, with a row for the start of a step, its end, and its error."""
    times: Floats
    states: Floats
    flows: Floats
    risk: Floats
    """Those three are one run's output."""


def new_stepper(start: Floats, rtol: float, times: Floats, states: Floats, flows: Floats, risk: Floats) -> PairStepper:
    stages = RungeKuttaStages(start, private_zeros((7, len(start))), *private_zeros((2, len(start))))
    return PairStepper(
        stages, rtol, np.zeros(1, _PROGRESS), np.zeros((3, states.shape[1] + 1)), times, states, flows, risk
    )


@large_kernel('the method "pair"')
def advance(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, stop: float, afresh: bool) -> int:
    """Step towards `stop`, and record the output times before it. Begin `afresh` after any change from outside."""
    stages = stepper.stages
    progress = stepper.progress[0]
    if afresh:
        read_clock(schedule.status, system.rates, progress.time)
        pair_slopes(system, stages.start, stages.slopes[0])
        if _is_unsound(system):
            return UNSOUND
    for _ in range(1 + _WORK_AT_ONCE // len(stages.start)):
        is_last = progress.length * 1.01 >= stop - progress.time
        length = stop - progress.time if is_last else progress.length
        progress.steps += 1
        error = _try_step(system, stepper, schedule, length)
        growth = min(max(0.9 * error**-0.2, 0.2), 5.0) if error < np.inf else 0.1
        if not error <= 1.0:
            progress.length = length * growth
            if progress.length < _SHORTEST * progress.time + _SMALLEST_COUNT:
                return UNSOUND if _is_unsound(system) else STALLED
            continue
        progress.length = max(progress.length, length * growth) if is_last else length * growth
        is_unsound = _is_unsound(system)
        share = _first_turn(system, stepper, schedule, length) if schedule.state_triggered else np.inf
        reached = stop if is_last and share >= 1.0 else progress.time + min(share, 1.0) * length
        _record_before(system, stepper, length, reached)
        progress.time = reached
        if share <= 1.0:
            interpolate(stages, length, share, stages.spare)
            copy(stages.spare, stages.start)
            return ARRIVED
        accept_step(stages)
        if is_unsound:
            return UNSOUND
        if is_last:
            return ARRIVED
    return PAUSED


@inlined
def _is_unsound(system: PairSystem) -> bool:
    return system.verdict[0].bad_row != NO_ROW or system.verdict[0].is_outgrown


@inlined
def _try_step(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, length: float) -> float:
    """Return the error, as a share of what is allowed."""
    stages = stepper.stages
    for stage in range(6):
        point = stages.end if stage == 5 else stages.spare
        for row in range(len(point) // LANES):
            total = load(stages.start, row, LANES)
            for earlier in range(stage + 1):
                total = total + length * TABLEAU[stage, earlier] * load(stages.slopes[earlier], row, LANES)
            store(point, row, total)
        read_clock(schedule.status, system.rates, stepper.progress[0].time + NODES[stage] * length)
        pair_slopes(system, point, stages.slopes[stage + 1])
    return max(_error_of_chances(system, stages, length), _error_of_counts(system, stepper, length)) / stepper.rtol


@inlined
def _error_of_chances(system: PairSystem, stages: RungeKuttaStages, length: float) -> float:
    worst = total = repeat(0.0, LANES)
    for row in range(len(stages.start) // LANES):
        error = error_in(stages, length, row, LANES) / larger(abs(load(stages.end, row, LANES)), 1.0)
        worst = larger(error, worst)
        total = total + error  # This keeps a NaN.
    store(system.work.lanes, 0, worst + 0.0 * total)
    highest = 0.0
    for error_in_lane in system.work.lanes:
        highest = max(highest, error_in_lane) if error_in_lane < np.inf else np.inf
    return highest


@inlined
def _error_of_counts(system: PairSystem, stepper: PairStepper, length: float) -> float:
    """A small count keeps its digits, since use may come back from it. One that has just filled or emptied cannot."""
    stages = stepper.stages
    counts = stepper.counts
    clear(stages.spare[: system.first_node])
    for entry in range(system.first_node, system.first_tie):
        error = 0.0
        for stage in range(7):
            error += ERROR_WEIGHTS[stage] * stages.slopes[stage, entry]
        stages.spare[entry] = abs(length * error)
    count_people(system, stages.start, counts[0])
    count_people(system, stages.end, counts[1])
    count_people(system, stages.spare, counts[2])
    worst = 0.0
    for slot in range(counts.shape[1] - 1):
        least = min(counts[0, slot], counts[1, slot])
        most = max(counts[0, slot], counts[1, slot])
        if least > max(1e-6 * most, _SMALLEST_COUNT):
            worst = max(worst, counts[2, slot] / most)
    return worst


@inlined
def _first_turn(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, length: float) -> float:
    """Return the share of a step at which a trigger first turns, or infinity."""
    for number in range(_LOOKS):
        early = number / _LOOKS
        late = (number + 1) / _LOOKS
        if _has_turned(system, stepper, schedule, length, late):
            for _ in range(45):
                middle = (early + late) / 2
                if _has_turned(system, stepper, schedule, length, middle):
                    late = middle
                else:
                    early = middle
            return late
    return np.inf


@subroutine
def _has_turned(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, length: float, share: float) -> bool:
    head = stepper.stages.spare[: system.first_tie]
    interpolate(stepper.stages, length, share, head)
    count_people(system, head, stepper.counts[0])
    time = between_switches(schedule.status, stepper.progress[0].time + share * length)
    look(schedule.triggers, stepper.counts[0], time, time)
    has_turned = False
    for trigger, held in enumerate(schedule.holding):
        has_turned |= held != (schedule.triggers.out[trigger * schedule.groups] != 0.0)
    return has_turned


@inlined
def _record_before(system: PairSystem, stepper: PairStepper, length: float, limit: float) -> None:
    progress = stepper.progress[0]
    head = stepper.stages.spare[: system.first_tie]
    while progress.point < len(stepper.times) and stepper.times[progress.point] < limit:
        interpolate(stepper.stages, length, (stepper.times[progress.point] - progress.time) / length, head)
        record_point(system, stepper, head)


@subroutine
def record_point(system: PairSystem, stepper: PairStepper, vector: Floats) -> None:
    point = stepper.progress[0].point
    slots = stepper.states.shape[1]
    states = system.nodes.slots.shape[1]
    count_people(system, vector, stepper.counts[0])
    copy(stepper.counts[0, :slots], stepper.states[point])
    copy(vector[slots : slots + stepper.flows.shape[1]], stepper.flows[point])
    for node in range(stepper.risk.shape[1]):
        risk = 0.0
        for state, slot in enumerate(system.nodes.slots[system.nodes.kinds[node]]):
            risk += system.using[slot] * vector[system.first_node + node * states + state]
        stepper.risk[point, node] = min(max(risk, 0.0), 1.0)
    stepper.progress[0].point += 1
