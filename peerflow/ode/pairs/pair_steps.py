"""Dormand and Prince's steps for the pair equations, whose vectors are long."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.on_demand import on_demand
from peerflow.jit.simd import larger, load, repeat, store
from peerflow.model.arrays import Floats, Records
from peerflow.model.sentinels import NO_ROW
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    RungeKuttaStages,
    accept_step,
    error_in,
    explicit_step,
    interpolate,
    new_stages,
    next_length,
    step_end,
)
from peerflow.ode.pairs.pair_slopes import count_people, pair_slopes
from peerflow.ode.pairs.pair_system import LANES, PairSystem
from peerflow.runtime.event_schedule import EventSchedule, between_switches, read_clock
from peerflow.runtime.switch_times import look

ARRIVED, PAUSED, STALLED, UNSOUND = range(4)
"""A run is at its stop or a trigger has turned; it has done a share of work; its steps vanish; or see its verdict."""
_PROGRESS = np.dtype(
    [("time", np.float64), ("length", np.float64), ("growth", np.float64), ("point", np.int64), ("steps", np.int64)]
)
_WORK_AT_ONCE = 2_000_000
_STEPS_AT_ONCE = 1_000
_LOOKS = 4
"""At the triggers, in each step."""
_SHORTEST = 1e-15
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
    stages = new_stages(len(start))._replace(start=start)
    progress = np.zeros(1, _PROGRESS)
    progress["growth"] = MOST_GROWTH
    return PairStepper(stages, rtol, progress, np.zeros((3, states.shape[1] + 1)), times, states, flows, risk)


@large_kernel('the method "pair"')
def advance(system: PairSystem, stepper: PairStepper, schedule: EventSchedule, stop: float, afresh: bool) -> int:
    """Step towards `stop`, and record the output times before it. Begin `afresh` after any change from outside."""
    stages = stepper.stages
    progress = stepper.progress[0]
    if afresh:
        _slopes_at((system, schedule), progress.time, stages.start, stages.slopes[0])
        if _is_unsound(system):
            return UNSOUND
    for _ in range(min(1 + _WORK_AT_ONCE // len(stages.start), _STEPS_AT_ONCE)):
        left = stop - progress.time
        length = left if progress.length * 1.01 >= left else progress.length  # It leaves no sliver.
        _try_step((system, schedule), stages, progress.time, length)
        for row in range(len(stages.start) // LANES):
            store(stages.spare, row, error_in(stages, length, row, LANES))
        outcome = conclude_step(system, stepper, schedule, stop, length, error_of_step(system, stepper))
        if outcome != PAUSED:
            return outcome
    return PAUSED


@inlined
def conclude_step(
    system: PairSystem, stepper: PairStepper, schedule: EventSchedule, stop: float, length: float, error: float
) -> int:
    """Accept or reject the step in the stages, and choose the next one's length. Return `PAUSED` to go on."""
    stages = stepper.stages
    progress = stepper.progress[0]
    progress.steps += 1
    proposed, progress.growth = next_length(length, error, progress.growth)
    if not error <= 1.0:
        progress.length = proposed
        if proposed < _SHORTEST * progress.time + _SMALLEST_COUNT:
            return UNSOUND if _is_unsound(system) else STALLED
        return PAUSED
    reached = step_end(progress.time, length, stop)
    progress.length = max(progress.length, proposed) if reached == stop else proposed
    is_unsound = _is_unsound(system)
    share = _first_turn(system, stepper, schedule, length) if schedule.state_triggered else np.inf
    if share < 1.0:
        reached = progress.time + share * length
    _record_before(system, stepper, length, reached)
    progress.time = reached
    if share <= 1.0:
        interpolate(stages, length, share, stages.spare)
        copy(stages.spare, stages.start)
        return ARRIVED
    accept_step(stages)
    if is_unsound:
        return UNSOUND
    return ARRIVED if reached == stop else PAUSED


@inlined
def _is_unsound(system: PairSystem) -> bool:
    return system.verdict[0].bad_row != NO_ROW or system.verdict[0].is_outgrown


@inlined
def _slopes_at(equations: tuple[PairSystem, EventSchedule], time: float, vector: Floats, slope: Floats) -> bool:
    """A slope that is not finite shows in the step's error."""
    system, schedule = equations
    read_clock(schedule.status, system.rates, time)
    pair_slopes(system, vector, slope)
    return True


_try_step = explicit_step(_slopes_at, LANES)


@inlined
def error_of_step(system: PairSystem, stepper: PairStepper) -> float:
    """Return it in units of the tolerance, given the size of each entry's error in `stages.spare`."""
    return max(_error_of_chances(system, stepper.stages), _error_of_counts(system, stepper)) / stepper.rtol


@inlined
def _error_of_chances(system: PairSystem, stages: RungeKuttaStages) -> float:
    worst = total = repeat(0.0, LANES)
    for row in range(len(stages.start) // LANES):
        error = load(stages.spare, row, LANES) / larger(abs(load(stages.end, row, LANES)), 1.0)
        worst = larger(error, worst)
        total = total + error  # This keeps a NaN.
    store(system.work.lanes, 0, worst + 0.0 * total)
    highest = 0.0
    for error_in_lane in system.work.lanes:
        highest = max(highest, error_in_lane) if error_in_lane < np.inf else np.inf
    return highest


@inlined
def _error_of_counts(system: PairSystem, stepper: PairStepper) -> float:
    """A small count keeps its digits, since use may come back from it. One that has just filled or emptied cannot."""
    stages = stepper.stages
    counts = stepper.counts
    clear(stages.spare[: system.first_node])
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


@on_demand('conditional events for the method "pair"')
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
