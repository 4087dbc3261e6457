"""Dormand-Prince 5(4) with step control, which goes on with Radau's implicit method when stability limits its steps."""

import math
from collections.abc import Iterator

import numpy as np

from peerflow.kernels.agenda import Agenda
from peerflow.kernels.batch import Batch, Plan
from peerflow.kernels.compiler import inlined, kernel
from peerflow.kernels.rates import scale_of
from peerflow.kernels.workers import Output, Queue, share_runs, stopped, take_run
from peerflow.model.errors import warn
from peerflow.model.setup import Setup
from peerflow.model.table import Changes
from peerflow.ode.cautions import cautions_on, settle_negatives
from peerflow.ode.control import (
    FIRST_LENGTH,
    Tolerance,
    at_edge_after,
    empty_the_sinking,
    error_of,
    for_step,
    is_at_edge,
    is_crawling,
    is_stiff,
    next_length,
)
from peerflow.ode.crossing import crossing, cut_short, keeps_pace, roughness
from peerflow.ode.dormand_prince import Stages, accept_step, interpolate, new_stages, try_step
from peerflow.ode.lanes import solve_in_lanes, suits_lanes
from peerflow.ode.radau import Radau, forget_jacobian, new_radau, try_implicit_step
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
)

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

    def work(queue: Queue) -> None:
        solver = Solver(batch.setups[0], output, tolerance)
        queues = [queue]
        if many and suits_lanes(batch.setups[0].table) and output.times[-1] > 0:
            given_up = np.flatnonzero(solve_in_lanes(batch, output, queue, tolerance)).tolist()
            queues = [_only(queue, run) for run in given_up]
        for each in queues:
            for run, system in solver.solve(batch, output, each):
                cautions.update(cautions_on(batch.setup_of(run), system, output, run) | cautions)

    share_runs("ode", work, output, threads)
    for message in cautions.values():
        warn(message)
    settle_negatives(batch, output, max(tolerance.noise, 100 * tolerance.absolute))


class Solver:
    """Solves runs in one thread. A run that turns stiff or stalls is begun again, with the implicit method at hand."""

    def __init__(self, setup: Setup, output: Output, tolerance: Tolerance, changes: Changes | None = None) -> None:
        """`changes` can stand in for the table's own."""
        self._setup, self._tolerance, self._stages = setup, tolerance, new_stages(output)
        self._changes = changes or setup.table.changes
        self._explicit = self._new_system(thorough=False)
        self._implicit: tuple[System, Agenda | None, Radau] | None = None

    def solve(self, batch: Batch, output: Output, queue: Queue) -> Iterator[tuple[int, System]]:
        """Work through the queue, and yield each run that may need a caution. After a `ModelError`, call this again."""
        while True:
            (system, agenda), radau = self._explicit, None
            outcome, run, time = _work_through(
                system, agenda, radau, self._stages, batch.plan, self._tolerance, output, queue
            )
            if outcome == SOLVED:
                return
            if outcome == _STIFF:
                system, agenda, radau = self._implicit = self._implicit or self._with_radau()
                outcome, _, time = _work_through(
                    system, agenda, radau, self._stages, batch.plan, self._tolerance, output, _only(queue, run)
                )
            if outcome == NOTED:
                yield run, system
            elif outcome != SOLVED:
                raise fault_in(batch.setup_of(run), system, agenda, outcome, time, self._stages.start)

    def _with_radau(self) -> tuple[System, Agenda | None, Radau]:
        system, agenda = self._new_system(thorough=True)
        return system, agenda, new_radau(system, self._stages)

    def _new_system(self, thorough: bool) -> tuple[System, Agenda | None]:
        system, agenda = new_system(self._setup, self._tolerance.noise, thorough=thorough)
        return system._replace(changes=self._changes), agenda


def _only(queue: Queue, run: int) -> Queue:
    return queue._replace(runs=run + 1, taken=np.array([run]))


@kernel
def _work_through(
    system: System,
    agenda: Agenda | None,
    radau: Radau | None,
    stages: Stages,
    plan: Plan,
    tolerance: Tolerance,
    output: Output,
    queue: Queue,
) -> tuple[int, int, float]:
    """Return `SOLVED` once the queue is empty; or another outcome, with its run and the time of `stages.start`."""
    run = take_run(queue)
    while run >= 0:
        outcome, time = begin(system, agenda, plan, run, stages.start, stages.slopes[0]), 0.0
        if outcome == SOLVED:
            outcome, time = _integrate(system, agenda, radau, stages, tolerance, output, queue, run)
        if outcome == SOLVED and is_noteworthy(system):
            outcome = NOTED
        if outcome != SOLVED:
            return outcome, run, time
        run = take_run(queue)
    return SOLVED, 0, 0.0


@inlined
def _integrate(
    system: System,
    agenda: Agenda | None,
    radau: Radau | None,
    stages: Stages,
    tolerance: Tolerance,
    output: Output,
    queue: Queue,
    run: int,
) -> tuple[int, float]:
    time, end, point, slots = 0.0, output.times[-1], 0, len(system.clipped)
    if output.times[0] == 0.0:
        record_vector(agenda, output, queue, run, point, stages.start)
        point += 1
    length, growth, implicit = FIRST_LENGTH * end, 10.0, False
    tried = at_edge = stalled = 0
    last_progress = 0.0
    while time < end and not stopped(queue):
        stop, wanted = min(end, next_switch(system)), length
        length = min(length, stop - time)
        moment = _PRECISION * max(time, _PRECISION * end)
        own = for_step(tolerance, scale_of(system.rates), time, length)
        error = _try(system, radau, stages, time, length, own, implicit)
        if error <= 1.0 and length > moment:
            error = max(error, roughness(system.thresholds, system, stages, time, length) ** 5)
        tried += 1
        stalled += 1
        reached = stop if length == stop - time else min(time + length, stop)
        row = bad_row(system, stages.end) if error <= 1.0 or (length <= moment and error != error) else SOLVED
        if row >= 0 and length <= moment:
            accept_step(stages)
            return (STUCK if stalled > _STALLED and not system.values[row] < math.inf else row), reached
        if row >= 0:  # Try again with a shorter step, to find when the rate turns bad.
            error = math.inf
        if error <= 1.0:
            at_edge = at_edge_after(at_edge, is_at_edge(stages, slots, length))
            share = crossing(system.thresholds, system, stages, time, length)
            reached = min(time + share * length, reached) if 0.0 < share < 1.0 else reached
            while point < len(output.times) and output.times[point] < reached:
                interpolate(stages, length, (output.times[point] - time) / length, stages.spare)
                record_vector(agenda, output, queue, run, point, stages.spare)
                point += 1
            if share > 0.0:
                cut_short(stages, length, share)
            emptied = tolerance.small < math.inf and empty_the_sinking(stages, system.sunk, own.absolute)
            accept_step(stages)
            time = reached
            if share > 0.0 or time == next_switch(system):
                row = restart(system, system.thresholds, agenda, time, stages.start, stages.slopes[0], False)
                if row != SOLVED:
                    return row, time
                if share > 0.0 and not keeps_pace(system.thresholds, time, end):
                    return STUCK, time
                length, growth, tried = wanted, 1.0, 1  # Many stops do not make a model stiff.
                if _begins_to_fill(stages, slots):
                    length, implicit, at_edge = min(wanted, FIRST_LENGTH * end), False, 0
                if radau is not None:
                    forget_jacobian(radau)
            elif emptied:
                derivative(system, time, stages.start, stages.slopes[0])
            if point < len(output.times) and output.times[point] == time:
                record_vector(agenda, output, queue, run, point, stages.start)
                point += 1
        proposed, growth = next_length(length, error, growth)
        if not (implicit and error <= 1.0 and proposed < _WORTH_FACTORING * length):
            length = proposed
        if time - last_progress > moment:
            last_progress, stalled = time, 0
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
            implicit, tried = True, 1
            forget_jacobian(radau)
    return SOLVED, time


@inlined
def _try(
    system: System, radau: Radau | None, stages: Stages, time: float, length: float, own: Tolerance, implicit: bool
) -> float:
    """Return a step's error in units of the tolerance, or NaN if a rate is not finite at `stages.end`."""
    if radau is not None and implicit:
        return try_implicit_step(radau, system, stages, time, length, own)
    if not try_step(system, stages, time, length):
        return math.nan
    return error_of(stages, len(system.clipped), length, own)


@inlined
def _begins_to_fill(stages: Stages, slots: int) -> bool:
    """An empty slot has no size by which to judge its error, so its first step must be short."""
    begins = False
    for slot in range(slots):
        begins |= stages.start[slot] == 0.0 and stages.slopes[0, slot] > 0.0
    return begins
