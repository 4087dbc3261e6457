"""Dormand-Prince 5(4) with step control, which goes on with Radau's implicit method when stability limits its steps."""

import math
from collections.abc import Iterator

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import as_index
from peerflow.jit.rates import scale_of
from peerflow.jit.references import by_reference, by_references
from peerflow.model.errors import warn
from peerflow.model.sentinels import NO_RUN
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Changes
from peerflow.numerics.runge_kutta import (
    MOST_GROWTH,
    RungeKuttaStages,
    Tolerance,
    accept_step,
    error_norm,
    interpolate,
    is_at_stability_limit,
    next_length,
    step_end,
)
from peerflow.ode.adaptive_vectorised import solve_in_lanes, suits_lanes
from peerflow.ode.crossing import crossing, cut_short, keeps_pace, roughness
from peerflow.ode.radau import Radau, forget_jacobian, new_radau, try_implicit_step
from peerflow.ode.solution_notes import cautions_on, settle_negatives
from peerflow.ode.sparse_newton import SparseNewton
from peerflow.ode.step_control import (
    FIRST_LENGTH,
    at_edge_after,
    empty_the_sinking,
    for_step,
    is_crawling,
    is_short,
    is_stiff,
    negative_noise,
)
from peerflow.ode.system import (
    NOTED,
    SOLVED,
    STUCK,
    System,
    bad_row,
    begin,
    derivative,
    ease_emptied_slots,
    fault_in,
    is_noteworthy,
    new_system,
    next_switch,
    record_vector,
    restart,
    stages_for,
    try_step,
)
from peerflow.runtime.batch import Batch, BatchData
from peerflow.runtime.event_schedule import EventSchedule
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, only, share_runs, stopped, take_run

_WORTH_LANES = 16
"""With fewer runs for each thread than this, lanes do not repay their compiling."""
_PRECISION = 1e-7
"""The share of itself to within which the time of a bad rate is found."""
_STALLED = 50
_IN_TROUBLE = 2_500
_HOPELESS = 50_000
"""After so many tries that add less than that share to the time, a path is eased, is begun again, and is given up."""
_WORTH_FACTORING = 2.0
"""An implicit step keeps its length, and so its matrices, until it could be this much longer."""
_STIFF = -10


def solve_adaptive(batch: Batch, output: Output, threads: int, tolerance: Tolerance) -> None:
    """Fill `output`."""
    many = len(output.states) >= _WORTH_LANES * threads
    cautions: dict[str, str] = {}
    settled = np.zeros(len(output.states), bool)

    def work(queue: Queue) -> None:
        queues = [queue]
        if many and suits_lanes(batch.setups[0].table) and output.times[-1] > batch.data.begins:
            given_up = np.flatnonzero(solve_in_lanes(batch, output, queue, tolerance, settled)).tolist()
            queues = [only(queue, run) for run in given_up]
        if not queues:
            return
        solver = Solver(batch.setups[0], output, tolerance)
        for own_queue in queues:
            for run, system in solver.solve(batch, output, own_queue):
                cautions.update(cautions_on(batch.setup_of(run), system, output, run) | cautions)

    share_runs("ode", work, output, threads)
    for message in cautions.values():
        warn(message)
    if not settled.all():
        settle_negatives(batch, output, negative_noise(tolerance))


class Solver:
    """Solves runs in one thread. A run that turns stiff or stalls is begun again, with the implicit method at hand."""

    def __init__(self, setup: Setup, output: Output, tolerance: Tolerance, changes: Changes | None = None) -> None:
        """`changes` can stand in for the table's own."""
        self._setup = setup
        self._tolerance = tolerance
        self._stages = by_reference(stages_for(output))
        self._changes = changes or setup.table.changes
        self._explicit = self._new_system(thorough=False)
        self._implicit: tuple[System, EventSchedule | None, Radau] | None = None
        self._newton: SparseNewton | None = None

    def solve(self, batch: Batch, output: Output, queue: Queue) -> Iterator[tuple[int, System]]:
        """Work through the queue, and yield each run that may need a caution. After a `ModelError`, call this again."""
        data, output, queue = by_references(batch.data, output, queue)
        stages = self._stages
        tolerance = self._tolerance
        while True:
            system, schedule = self._explicit
            outcome, run, time = _work_through(system, schedule, None, stages, data, tolerance, output, queue)
            if outcome == SOLVED:
                return
            if outcome == _STIFF:
                self._implicit = self._implicit or self._with_radau()
                system, schedule, radau = self._implicit
                again = by_reference(only(queue, run))
                outcome, _, time = _work_through(system, schedule, radau, stages, data, tolerance, output, again)
                if self._newton and self._newton.error:
                    raise self._newton.error
            if outcome == NOTED:
                yield run, system
            elif outcome != SOLVED:
                raise fault_in(batch.setup_of(run), system, schedule, outcome, time, self._stages.start)

    def _with_radau(self) -> tuple[System, EventSchedule | None, Radau]:
        system, schedule = self._new_system(thorough=True)
        radau, self._newton = new_radau(system, self._stages, self._setup.table)
        return system, schedule, by_reference(radau)

    def _new_system(self, thorough: bool) -> tuple[System, EventSchedule | None]:
        system, schedule = new_system(self._setup, self._tolerance.noise, thorough=thorough)
        return by_reference(system._replace(changes=self._changes)), by_reference(schedule)


@large_kernel('the method "ode"')
def _work_through(
    system: System,
    schedule: EventSchedule | None,
    radau: Radau | None,
    stages: RungeKuttaStages,
    batch_data: BatchData,
    tolerance: Tolerance,
    output: Output,
    queue: Queue,
) -> tuple[int, int, float]:
    """Return `SOLVED` once the queue is empty; or another outcome, with its run and the time of `stages.start`."""
    run = take_run(queue)
    while run != NO_RUN:
        outcome = begin(system, schedule, batch_data, run, stages.start, stages.slopes[0])
        time = batch_data.begins
        if outcome == SOLVED:
            outcome, time = _integrate(system, schedule, radau, stages, tolerance, output, queue, run, time)
        if outcome == SOLVED and is_noteworthy(system):
            outcome = NOTED
        if outcome != SOLVED:
            return outcome, run, time
        run = take_run(queue)
    return SOLVED, 0, 0.0


@inlined
def _integrate(
    system: System,
    schedule: EventSchedule | None,
    radau: Radau | None,
    stages: RungeKuttaStages,
    tolerance: Tolerance,
    output: Output,
    queue: Queue,
    run: int,
    time: float,
) -> tuple[int, float]:
    end = output.times[-1]
    point = as_index(0)
    slots = len(system.clipped)
    if output.times[0] == time:
        record_vector(schedule, output, queue, run, point, stages.start)
        point += 1
    length = FIRST_LENGTH * end
    growth = MOST_GROWTH
    implicit = False
    tried = at_edge = stalled = as_index(0)
    last_progress = time
    while time < end and not stopped(queue):
        stop = min(end, next_switch(system))
        wanted = length
        length = min(length, stop - time)
        moment = _PRECISION * max(time, _PRECISION * end)
        own = for_step(tolerance, scale_of(system.rates), time, length)
        error, row = _judge_step(system, radau, stages, time, length, own, implicit, length <= moment)
        tried += 1
        stalled += 1
        reached = step_end(time, length, stop)
        if row >= 0 and length <= moment:
            accept_step(stages)
            return (STUCK if stalled > _STALLED and not system.values[row] < math.inf else row), reached
        if error <= 1.0:
            is_held_back = is_short(time, end, length, slots) and is_at_stability_limit(stages, slots, length)
            at_edge = at_edge_after(at_edge, is_held_back)
            share = crossing(system.thresholds, system, stages, time, length)
            if 0.0 < share < 1.0:
                reached = min(time + share * length, reached)
            point = _record_inside(schedule, stages, output, queue, run, point, time, length, reached)
            if share > 0.0:
                cut_short(stages, length, share)
            emptied = tolerance.small < math.inf and empty_the_sinking(stages, system.sunk, own.absolute)
            accept_step(stages)
            time = reached
            if share > 0.0 or time == next_switch(system):
                row = restart(system, system.thresholds, schedule, time, stages.start, stages.slopes[0], False)
                if row != SOLVED:
                    return row, time
                if share > 0.0 and not keeps_pace(system.thresholds, time, end):
                    return STUCK, time
                length = wanted
                growth = 1.0
                tried = 1  # Many stops do not make a model stiff.
                if _begins_to_fill(stages, slots):
                    length = min(wanted, FIRST_LENGTH * end)
                    implicit = False
                    at_edge = 0
                if radau is not None:
                    forget_jacobian(radau)
            elif emptied:
                derivative(system, time, stages.start, stages.slopes[0])
            if point < len(output.times) and output.times[point] == time:
                record_vector(schedule, output, queue, run, point, stages.start)
                point += 1
        proposed, growth = next_length(length, error, growth)
        if not (implicit and error <= 1.0 and proposed < _WORTH_FACTORING * length):
            length = proposed
        if time - last_progress > moment:
            last_progress = time
            stalled = 0
        if (
            radau is not None
            and stalled > _STALLED
            and ease_emptied_slots(system, time, stages.start, stages.slopes[0])
        ):
            stalled = 0
        if radau is None and stalled > _IN_TROUBLE:
            return _STIFF, time
        if stalled > _HOPELESS or not length > 0.0 or (implicit and is_crawling(time, end, length, tried)):
            return (_STIFF if radau is None else STUCK), time
        if not implicit and is_stiff(time, end, length, tried, at_edge):
            if radau is None:
                return _STIFF, time
            implicit = True
            tried = 1
            forget_jacobian(radau)
    return SOLVED, time


@inlined
def _record_inside(
    schedule: EventSchedule | None,
    stages: RungeKuttaStages,
    output: Output,
    queue: Queue,
    run: int,
    point: int,
    time: float,
    length: float,
    reached: float,
) -> int:
    """Record the output times inside a step, from `point` on. Return the next."""
    while point < len(output.times) and output.times[point] < reached:
        interpolate(stages, length, (output.times[point] - time) / length, stages.spare)
        record_vector(schedule, output, queue, run, point, stages.spare)
        point += 1
    return point


@inlined
def _judge_step(
    system: System,
    radau: Radau | None,
    stages: RungeKuttaStages,
    time: float,
    length: float,
    own: Tolerance,
    implicit: bool,
    is_a_moment: bool,
) -> tuple[float, int]:
    """Try a step. Return its error in units of the tolerance, and a row whose rate is bad at its end or `SOLVED`.

    A bad rate makes the error infinite, so that shorter steps find when it turns bad.
    """
    if radau is not None and implicit:
        error = try_implicit_step(radau, system, stages, time, length, own)
    elif try_step(system, stages, time, length):
        error = error_norm(stages, len(system.clipped), length, own)  # Asking for flows changes no path.
    else:
        error = math.nan
    if error <= 1.0 and not is_a_moment:
        error = max(error, roughness(system.thresholds, system, stages, time, length) ** 5)
    row = SOLVED
    if error <= 1.0 or (is_a_moment and math.isnan(error)):
        row = bad_row(system, stages.end)
    return error if row == SOLVED else math.inf, row


@inlined
def _begins_to_fill(stages: RungeKuttaStages, slots: int) -> bool:
    """An empty slot has no size by which to judge its error, so its first step must be short."""
    begins = False
    for slot in range(slots):
        begins |= stages.start[slot] == 0.0 and stages.slopes[0, slot] > 0.0
    return begins
