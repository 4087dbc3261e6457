"""Dormand-Prince 5 with a fixed step: the reference path.

Steps end at whole multiples of the step. An output time between two of them is reached by a shorter step to the side,
so the path does not depend on the output times. A step across a switch, an event or a jump is taken in two parts.
"""

from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.rates import scale_of
from peerflow.jit.references import by_references
from peerflow.model.errors import ModelError, warn
from peerflow.model.sentinels import NO_RUN
from peerflow.numerics.runge_kutta import RungeKuttaStages, accept_step, error_in
from peerflow.ode.crossing import crossing, cut_short, keeps_pace, roughness
from peerflow.ode.solution_notes import cautions_on, settle_negatives
from peerflow.ode.system import (
    NOTED,
    SOLVED,
    STUCK,
    System,
    bad_row,
    begin,
    fault_in,
    is_noteworthy,
    new_system,
    next_switch,
    record_vector,
    restart,
    stages_for,
    try_step,
)
from peerflow.ode.threshold_sides import Thresholds
from peerflow.runtime.batch import Batch, BatchData
from peerflow.runtime.event_schedule import EventSchedule
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, share_runs, stopped, take_run

_MOST_STEPS = 1e10
_NOISE = 1e-6
_SAME_TIME = 1e-9
"""In steps. An output time this near the end of a step is taken to be that end."""
_HOPELESS = 0.05
"""One step's error, as a share of the largest count, at which the path means nothing."""
_COARSE = 2.0
"""The roughness at which a step is worth a warning."""
_TOO_LONG = -10


def solve_fixed(batch: Batch, output: Output, threads: int, step: float) -> None:
    """Fill `output`."""
    if output.times[-1] / _MOST_STEPS > step:
        raise ModelError(f"step={step:g} would take more than {_MOST_STEPS:.0e} steps. Use a longer one.")

    cautions: dict[str, str] = {}

    def work(queue: Queue) -> None:
        system, schedule = new_system(batch.setups[0], _NOISE, bends=False)
        stages = stages_for(output)
        records = by_references(system, schedule, stages, batch.data, output, queue)
        while True:
            outcome, run, time = _work_through(step, *records)
            setup = batch.setup_of(run)
            if outcome == SOLVED:
                return
            if outcome == _TOO_LONG:
                where = setup.describe(time, stages.start[: setup.table.slots])
                raise ModelError(
                    f"step={step:g} is too long to integrate this model accurately {where}. Use a shorter step, or "
                    'the method "ode".'
                )
            if outcome != NOTED:
                raise fault_in(setup, system, schedule, outcome, time, stages.start)
            cautions.update(cautions_on(setup, system, output, run) | cautions)

    share_runs("dp5", work, output, threads)
    for message in cautions.values():
        warn(message)
    settle_negatives(batch, output, _NOISE)


@large_kernel('the method "dp5"')
def _work_through(
    step: float,
    system: System,
    schedule: EventSchedule | None,
    stages: RungeKuttaStages,
    batch_data: BatchData,
    output: Output,
    queue: Queue,
) -> tuple[int, int, float]:
    """Return `SOLVED` once the queue is empty; or another outcome, with its run and the time of `stages.start`."""
    run = take_run(queue)
    while run != NO_RUN:
        outcome = begin(system, schedule, batch_data, run, stages.start, stages.slopes[0])
        time = batch_data.begins
        if outcome == SOLVED:
            outcome, time = _march(system, schedule, stages, step, output, queue, run, time)
        if outcome == SOLVED and is_noteworthy(system):
            outcome = NOTED
        if outcome != SOLVED:
            return outcome, run, time
        run = take_run(queue)
    return SOLVED, 0, 0.0


@inlined
def _march(
    system: System,
    schedule: EventSchedule | None,
    stages: RungeKuttaStages,
    step: float,
    output: Output,
    queue: Queue,
    run: int,
    begins: float,
) -> tuple[int, float]:
    # Whole steps, and the share of the next that a switch, an event or a late start has cut off.
    taken = int(begins / step + _SAME_TIME)
    part = begins / step - taken
    if part <= _SAME_TIME:
        part = 0.0
    for point, time in enumerate(output.times):
        aside = False
        while not (aside or stopped(queue)):
            left = time / step - taken
            switch = next_switch(system)
            if switch > time and left - part <= _SAME_TIME:
                break
            stops = switch <= time and switch / step - taken <= 1.0
            aside = switch > time and left <= 1 - _SAME_TIME
            goal = left if aside else 1.0
            if stops:
                goal = max(switch / step - taken, part)
            now = (taken + part) * step
            length = (goal - part) * step
            finite = try_step(system, stages, now, length)
            is_too_long = _is_hopeless(system, stages, length) if finite else _has_strayed(system, stages)
            if is_too_long:
                return _TOO_LONG, now
            if finite:
                _note_if_coarse(system.thresholds, system, stages, now, length)
            share = crossing(system.thresholds, system, stages, now, length) if finite else 0.0
            if share > 0.0 and not keeps_pace(system.thresholds, now, output.times[-1]):
                return STUCK, now
            row = bad_row(system, stages.end) if share == 0.0 else SOLVED
            reached = switch if stops else now + length
            if share > 0.0:
                cut_short(stages, length, share)
                goal = part + share * (goal - part)
                reached = min(now + share * length, switch)
                stops = True
                aside = False
            if row >= 0 or not aside:
                accept_step(stages)
            if stops and row < 0:
                row = restart(system, system.thresholds, schedule, reached, stages.start, stages.slopes[0], False)
                part = goal
            elif not aside:
                taken += 1
                part = 0.0
            if row != SOLVED:
                return row, reached
        record_vector(schedule, output, queue, run, point, stages.end if aside else stages.start)
    return SOLVED, 0.0


@inlined
def _note_if_coarse(
    thresholds: Thresholds | None, system: System, stages: RungeKuttaStages, time: float, length: float
) -> None:
    if thresholds is not None and roughness(thresholds, system, stages, time, length) > _COARSE:
        thresholds.status[0].coarse = True


@inlined
def _is_hopeless(system: System, stages: RungeKuttaStages, length: float) -> bool:
    error = 0.0
    size = 0.0
    for slot in range(len(system.clipped)):
        error = max(error, error_in(stages, length, slot))
        size = max(size, abs(stages.start[slot]), abs(stages.end[slot]))
    return error > _HOPELESS * size


@inlined
def _has_strayed(system: System, stages: RungeKuttaStages) -> bool:
    """Tell whether a step was cut short so far from its start that the step is to blame, and not the rate."""
    size = scale_of(system.rates)
    for slot in range(len(system.clipped)):
        size = max(size, abs(stages.start[slot]))
    strayed = False
    for slot in range(len(system.clipped)):
        strayed |= not abs(stages.end[slot] - stages.start[slot]) <= size
    return strayed
