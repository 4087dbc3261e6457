"""One thread's runs among many groups: which models they suit, and the kernels that take each from start to end."""

import numpy as np

from peerflow.gillespie.many_groups.attempts import start_lanes
from peerflow.gillespie.many_groups.group_programs import group_programs
from peerflow.gillespie.many_groups.partitioned_leaps import (
    Leaps,
    leap,
    mask_channels,
    new_leaps,
    plan_step,
)
from peerflow.gillespie.many_groups.rejection_method import (
    FAULT,
    PAUSED,
    REACHED,
    Sampler,
    advance,
    check_rates,
    new_sampler,
    renew_bounds,
    settle_events,
)
from peerflow.gillespie.run_lanes import Inputs
from peerflow.jit.compiler import inlined, large_kernel
from peerflow.jit.memory import clear
from peerflow.jit.rates import rates_at
from peerflow.jit.references import by_reference
from peerflow.model.sentinels import NO_RUN
from peerflow.model.setup import MOST_PEOPLE, Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.batch import Batch, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import fault_in, record_values, reset
from peerflow.runtime.explosion import explosion, has_exploded
from peerflow.runtime.workers import record, stopped, take_run

_MOST_GROUPS_IN_LANES = 32
_MOST_ROWS_IN_LANES = 100
"""Up to so many, or so many rows with several axes or movement, the direct method is quicker."""
_MOST_SUMS = 200
_BETWEEN_PAUSES = 20_000
_BURST = 8
"""Of attempts where no leap pays, in the costs of a leap."""
_MOST_AFTER_EXPLOSION = 50_000_000
"""Of such attempts. A small count that keeps changing leaves no room to leap."""


def suits_many_groups(table: TransitionTable, watches_strata: bool) -> bool:
    """Tell whether the rejection method can run a model, and is quicker than the direct method."""
    if table.movements or len(table.strata.axes) > 1:
        is_large = table.rows > _MOST_ROWS_IN_LANES
    else:
        is_large = table.groups > _MOST_GROUPS_IN_LANES and not table.coupling.dense.size
    if not (is_large or watches_strata):
        return False
    programs = group_programs(table)
    return not programs.others_drift and len(programs.sums) <= _MOST_SUMS


class GroupWorker:
    """It owes nothing to the setup's values, since each run loads its own."""

    def __init__(self, setup: Setup, leaping: bool, with_flows: bool) -> None:
        table = setup.table
        rates = rates_at(0, table.flows._replace(steps=(), outputs=()), setup, 1)
        sampler, self._code = new_sampler(setup, rates, can_mask=leaping)
        self._sampler = by_reference(sampler if with_flows else sampler._replace(flows=np.zeros(0)))
        channels = group_programs(table).layout.channels
        self._leaps = by_reference(new_leaps(setup, rates.constants, channels)) if leaping else None

    def work(self, batch: Batch, inputs: Inputs) -> None:
        """Work through the queue."""
        sampler = self._sampler
        rule = batch.data.stopping_rule
        sampler.level_weights[:] = 0
        sampler.level_weights[rule.slots] = rule.weights
        if self._leaps is None:
            outcome = _exact_runs(inputs, sampler)
        else:
            self._leaps.is_watched[:] = batch.setups[0].table.read | (sampler.level_weights != 0)
            outcome = _leaping_runs(inputs, sampler, self._leaps)
        if outcome == REACHED:
            return
        setup = batch.setup_of(sampler.progress["run"][0])
        time = sampler.progress["time"][0]
        if outcome == FAULT:
            raise fault_in(sampler.schedule, setup, time, sampler.state)
        raise explosion(setup, time, sampler.state, leaping=self._leaps is not None)


@large_kernel('the method "ssa" for many towns')
def _exact_runs(inputs: Inputs, sampler: Sampler) -> int:
    """Return `REACHED`; `FAULT`; or `PAUSED` if a population has exploded."""
    progress = sampler.progress[0]
    while _begin(inputs, sampler):
        settle_events(sampler, inputs)
        renew_bounds(sampler)
        for point, horizon in enumerate(inputs.output.times):
            outcome = PAUSED
            while outcome == PAUSED:
                progress.attempts_left = _BETWEEN_PAUSES + len(sampler.state)
                outcome = advance(sampler, inputs, horizon)
                if stopped(inputs.queue):
                    return REACHED
                if outcome == PAUSED and has_exploded(inputs.data.growth, sampler.state):
                    return PAUSED
            if not _record(inputs, sampler, point):
                return FAULT
    return REACHED


@large_kernel('the method "tau" for many towns')
def _leaping_runs(inputs: Inputs, sampler: Sampler, leaps: Leaps) -> int:
    """Return the same. Until its first leap, a run is that of "ssa"."""
    progress = sampler.progress[0]
    while _begin(inputs, sampler):
        leaps.plan[0].limit = np.inf
        settle_events(sampler, inputs)
        has_bounds = False
        after_explosion = 0
        for point, horizon in enumerate(inputs.output.times):
            while progress.time < horizon and not (progress.has_fault or progress.has_stopped):
                if stopped(inputs.queue):
                    return REACHED
                latest = min(horizon, sampler.schedule.status[0].next_switch)
                end = plan_step(leaps, sampler, inputs.data.stopping_rule, latest)
                if end > progress.time:
                    has_bounds = False
                    if not _step(inputs, sampler, leaps, end):
                        return PAUSED
                    continue
                if not has_bounds:
                    mask_channels(leaps, sampler, False)
                    renew_bounds(sampler)
                    has_bounds = True
                progress.attempts_left = int(_BURST * leaps.cost)
                if has_exploded(inputs.data.growth, sampler.state):
                    after_explosion += progress.attempts_left
                    if after_explosion > _MOST_AFTER_EXPLOSION:
                        return PAUSED
                advance(sampler, inputs, horizon)
            if not has_bounds and point == len(inputs.output.times) - 1:
                mask_channels(leaps, sampler, False)
                renew_bounds(sampler)  # The last leap may have ended at a bad rate.
            if not _record(inputs, sampler, point, has_bounds):
                return FAULT
    return REACHED


@inlined
def _step(inputs: Inputs, sampler: Sampler, leaps: Leaps, end: float) -> bool:
    """Take one step of Strang's splitting. Return False if there are now too many people to count."""
    progress = sampler.progress[0]
    start = progress.time
    has_critical = leaps.plan[0].has_critical
    if has_critical:
        mask_channels(leaps, sampler, True)
        _advance_critical(inputs, sampler, start + (end - start) / 2)
    if not (progress.has_fault or progress.has_stopped):
        progress.has_fault = not leap(leaps, sampler, start, end)
    if not (progress.has_fault or progress.has_stopped):
        progress.time = progress.time if has_critical else end
        settle_events(sampler, inputs)
        if has_critical:
            _advance_critical(inputs, sampler, end)
    most = 0.0
    for count in sampler.state:
        most = max(most, count)
    return most < MOST_PEOPLE


@inlined
def _advance_critical(inputs: Inputs, sampler: Sampler, horizon: float) -> None:
    renew_bounds(sampler)
    sampler.progress[0].attempts_left = _BETWEEN_PAUSES
    while advance(sampler, inputs, horizon) == PAUSED and not stopped(inputs.queue):
        sampler.progress[0].attempts_left = _BETWEEN_PAUSES


@inlined
def _begin(inputs: Inputs, sampler: Sampler) -> bool:
    """Load a new run. Return False if there is none."""
    progress = sampler.progress[0]
    run = take_run(inputs.queue)
    if run == NO_RUN:
        return False
    load_constants(inputs.data, run, sampler.cells.rates.constants)
    load_start(inputs.data, run, sampler.state)
    load_stream(inputs.data, run, sampler.stream)
    start_lanes(sampler.attempts.streams, sampler.stream)
    clear(sampler.flows)
    reset(sampler.schedule, inputs.data.heeded)
    progress.run = run
    progress.time = inputs.data.begins
    progress.has_fault = progress.has_stopped = False
    return True


@inlined
def _record(inputs: Inputs, sampler: Sampler, point: int, has_bounds: bool = True) -> bool:
    """Return False at a fault."""
    progress = sampler.progress[0]
    if has_bounds and not (progress.has_fault or progress.has_stopped):
        check_rates(sampler)
    if progress.has_fault:
        return False
    record(inputs.output, inputs.queue, progress.run, point, sampler.state, sampler.flows)
    record_values(sampler.schedule, inputs.output, progress.run, point)
    return True
