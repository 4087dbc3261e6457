"""Dormand-Prince 5 with a fixed step: the reference path.

Steps end at whole multiples of the step. An output time between two of them is reached by a shorter step to the side,
so the path does not depend on the output times. A step across a switch in the rates is taken in two parts.
"""

from peerflow.kernels.batch import Batch, Plan
from peerflow.kernels.compiler import inlined, kernel
from peerflow.kernels.rates import scale_of
from peerflow.kernels.workers import Output, Queue, share_runs, stopped, take_run
from peerflow.model.errors import ModelError
from peerflow.ode.clock import next_switch
from peerflow.ode.dormand_prince import Stages, accept_step, error_in, new_stages, try_step
from peerflow.ode.system import (
    System,
    bad_row,
    begin,
    new_system,
    pass_switch,
    rate_error,
    record_vector,
    switches_of,
    warn_if_negative,
)

_MOST_STEPS = 1e10
_NOISE = 1e-6
_SAME_TIME = 1e-9
"""In steps. An output time this near the end of a step is taken to be that end."""
_HOPELESS = 0.05
"""One step's error, as a share of the largest count, at which the path means nothing."""
_DONE, _TOO_LONG = -1, -2


def solve_fixed(batch: Batch, output: Output, threads: int, step: float) -> None:
    """Fill `output`."""
    if output.times[-1] / step > _MOST_STEPS:
        raise ModelError(f"step={step:g} would take more than {_MOST_STEPS:.0e} steps. Use a longer one.")
    switches = switches_of(batch, output.times[-1])

    def work(queue: Queue) -> None:
        system, stages = new_system(batch.setups[0], _NOISE, switches, output.times[-1]), new_stages(output)
        outcome, run, time = _work_through(system, stages, batch.plan, step, output, queue)
        setup = batch.setup_of(run)
        if outcome == _TOO_LONG:
            raise ModelError(
                f"step={step:g} is too long to follow this model "
                f'{setup.describe(time, stages.start[: setup.table.slots])}. Use a shorter step, or the method "ode".'
            )
        if outcome != _DONE:
            raise rate_error(setup, system, outcome, time, stages.start)

    share_runs("dp5", work, output, threads)
    warn_if_negative(batch, output, _NOISE)


@kernel
def _work_through(
    system: System, stages: Stages, plan: Plan, step: float, output: Output, queue: Queue
) -> tuple[int, int, float]:
    """Return `_DONE`, `_TOO_LONG` or a row whose rate is bad; with the run, and the time of `stages.start`."""
    run = take_run(queue)
    while run >= 0:
        outcome, time = begin(system, plan, run, stages.start, stages.slopes[0]), 0.0
        if outcome < 0:
            outcome, time = _march(system, stages, step, output, queue, run)
        if outcome != _DONE:
            return outcome, run, time
        run = take_run(queue)
    return _DONE, 0, 0.0


@inlined
def _march(system: System, stages: Stages, step: float, output: Output, queue: Queue, run: int) -> tuple[int, float]:
    taken, part = 0, 0.0  # Whole steps, and the share of the next that a switch has cut off.
    for point, time in enumerate(output.times):
        left = time / step - taken
        while left - part > _SAME_TIME and not stopped(queue):
            goal, switch = 1.0 if left > 1 - _SAME_TIME else left, next_switch(system.clock) / step - taken
            now, length = (taken + part) * step, max(min(goal, switch) - part, 0.0) * step
            finite = try_step(system, stages, now, length)
            if _is_hopeless(system, stages, length) if finite else _has_strayed(system, stages):
                return _TOO_LONG, now
            row = bad_row(system, stages.end)
            if row < 0 and goal < min(switch, 1.0):
                break
            accept_step(stages)
            if switch > goal:
                taken, left, part = taken + 1, left - 1, 0.0
            elif row < 0:
                row, part = pass_switch(system, stages.start, stages.slopes[0]), max(switch, part)
            if row >= 0:
                return row, now + length
        record_vector(output, queue, run, point, stages.end if left - part > _SAME_TIME else stages.start)
    return _DONE, 0.0


@inlined
def _is_hopeless(system: System, stages: Stages, length: float) -> bool:
    error, size = 0.0, 0.0
    for slot in range(len(system.clipped)):
        error = max(error, error_in(stages, length, slot))
        size = max(size, abs(stages.start[slot]), abs(stages.end[slot]))
    return error > _HOPELESS * size


@inlined
def _has_strayed(system: System, stages: Stages) -> bool:
    """Tell whether a step was cut short so far from its start that the step is to blame, and not the rate."""
    size = scale_of(system.rates)
    for slot in range(len(system.clipped)):
        size = max(size, abs(stages.start[slot]))
    strayed = False
    for slot in range(len(system.clipped)):
        strayed |= not abs(stages.end[slot] - stages.start[slot]) <= size
    return strayed
