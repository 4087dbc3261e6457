"""Exact simulation by rejection: Thanh, Zunino and Priami's (2017) RSSA-CR, with a bound for each group.

An attempt draws a group by its bound, and works out the true rates there. A uniform number below the bound then picks a
channel, or nothing. Rates that drift with the time are bounded over a window. The output times have no bearing on a run.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.cells import (
    Cells,
    evaluate_in,
    fill_cells,
    narrow_intervals,
    new_cells,
    set_count,
    take_group,
    update_operands,
)
from peerflow.gillespie.many_groups.channels import Channels, channels_of, row_of
from peerflow.gillespie.many_groups.group_programs import extremes, group_programs, running_sums
from peerflow.gillespie.many_groups.rate_classes import (
    HIGHEST_BOUND,
    RateClasses,
    add_up,
    draw_group,
    empty_classes,
    new_rate_classes,
    set_bound,
)
from peerflow.gillespie.run_lanes import Inputs
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.group_code import group_code
from peerflow.jit.machine_code import Address, address_for
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.rates import ROUNDING, Rates, scale_of, set_time
from peerflow.jit.xoshiro import logarithm, two_uniforms, uniform
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.setup import Setup
from peerflow.runtime.event_schedule import (
    EventSchedule,
    keep_window_open,
    narrow_window,
    new_event_schedule,
    settle,
    span_window,
)
from peerflow.runtime.output import log_entry
from peerflow.runtime.stopping_rule import NO_STRATUM, StoppingRule, note, note_stratum, should_stop

_PROGRESS = np.dtype(
    [
        ("run", np.int64),
        ("time", np.float64),
        ("next", np.float64),  # The time of the next attempt, or UNDRAWN.
        ("attempts_left", np.int64),  # Before the next pause.
        ("waste", np.int64),  # By how many the rejections in this window outnumber the transitions.
        ("level", np.float64),  # Of the stopping rule.
        ("has_stopped", np.bool_),
        ("has_fault", np.bool_),
    ],
    align=True,
)
REACHED, PAUSED, FAULT, _DUE = range(4)
UNDRAWN = -1.0
_LOOSE = 8.0
"""A bound that is so many times the true rate is narrowed."""
_NARROWINGS = 4
_ENDLESS_WASTE = 2**40
_NEAR = 1e-9


class Sampler(NamedTuple):
    cells: Cells
    classes: RateClasses
    channels: Channels
    rates_code: int
    bounds_code: int
    triggers_code: int
    drifts: bool
    """Whether any rate changes with the time between switches."""
    most_waste: int
    """Beyond this, a window is narrowed."""
    schedule: EventSchedule
    state: Floats
    flows: Floats
    stream: Ints
    sums: Floats
    """The running sums of a group's rates, and then the lowest rate."""
    bounds: Floats
    conditions: Floats
    level_weights: Floats
    """Each slot's, in the stopping rule."""
    in_strata: Floats
    """How many people each of that rule's strata has."""
    progress: Records


def new_sampler(setup: Setup, rates: Rates, can_mask: bool) -> tuple[Sampler, list[Address]]:
    """Return its code too, which must be kept. If it `can_mask`, a channel is turned off by a weight of 0."""
    table = setup.table
    programs = group_programs(table)
    layout = programs.layout
    channels = channels_of(table)
    own = rates._replace(exposure=channels.weights.copy(), scratch=private_zeros(2))
    cells, code = new_cells(table, own)
    weighted = range(0 if can_mask else len(table.transitions), layout.channels)
    sampler = Sampler(
        cells=cells,
        classes=new_rate_classes(table.groups),
        channels=channels,
        rates_code=address_for(group_code, running_sums(programs, weighted), layout, False),
        bounds_code=address_for(group_code, extremes(programs, weighted), layout, True),
        triggers_code=address_for(group_code, programs.triggers, layout, False) if programs.triggers.outputs else 0,
        drifts=programs.rates_drift,
        most_waste=2 * table.groups + 16 if programs.rates_drift else _ENDLESS_WASTE,
        schedule=new_event_schedule(setup, rates),
        state=private_zeros(table.slots),
        flows=private_zeros(table.rows),
        stream=private_zeros(4, np.uint64),
        sums=private_zeros(layout.channels + 1),
        bounds=private_zeros(2),
        conditions=private_zeros(len(programs.triggers.outputs)),
        level_weights=private_zeros(table.slots),
        in_strata=private_zeros(table.groups),
        progress=private_zeros(1, _PROGRESS),
    )
    return sampler, code


@subroutine
def advance(sampler: Sampler, inputs: Inputs, horizon: float) -> int:
    """Go on to `horizon`, or until no attempts are left. Return `REACHED`, `PAUSED` or `FAULT`."""
    progress = sampler.progress[0]
    status = sampler.schedule.status[0]
    while not (progress.has_fault or progress.has_stopped):
        stop = status.closes if sampler.drifts else status.next_switch
        outcome = _make_attempts(sampler, inputs, min(stop, horizon))
        if outcome == PAUSED:
            return PAUSED
        if outcome == REACHED:
            progress.time = min(stop, horizon)
            if stop > horizon:
                break
        if not progress.has_fault:
            if progress.waste > sampler.most_waste:
                narrow_window(sampler.schedule, progress.time)
            settle_events(sampler, inputs)
            renew_bounds(sampler)
    return FAULT if progress.has_fault else REACHED


@subroutine
def settle_events(sampler: Sampler, inputs: Inputs) -> None:
    """Carry out the events that are due, and show the stopping rule the state that they leave."""
    progress = sampler.progress[0]
    rule = inputs.data.stopping_rule
    state = sampler.state
    if not settle(sampler.schedule, progress.time, state, sampler.stream, inputs.output, progress.run):
        progress.has_fault = True
        return
    progress.has_stopped = should_stop(rule, progress.run, progress.time, state)
    progress.level = _level_in(rule, state)
    if len(rule.strata.of_slot):
        clear(sampler.in_strata)
        for slot in rule.strata.members:
            sampler.in_strata[rule.strata.of_slot[slot]] += state[slot]


@subroutine
def renew_bounds(sampler: Sampler) -> None:
    """Work out all the cells and bounds afresh. The window is narrowed until no bound is infinite."""
    progress = sampler.progress[0]
    progress.next = UNDRAWN
    if progress.has_fault or progress.has_stopped:
        return
    if sampler.drifts:
        keep_window_open(sampler.schedule, progress.time)
    while True:
        progress.waste = 0
        set_time(sampler.cells.rates, progress.time)
        fill_cells(sampler.cells, sampler.state)
        empty_classes(sampler.classes)
        for group in range(len(sampler.classes.class_of)):
            set_bound(sampler.classes, group, _bound_of(sampler, group))
        add_up(sampler.classes)
        if progress.has_fault or progress.waste < _ENDLESS_WASTE // 2:
            progress.waste = 0
            return
        narrow_window(sampler.schedule, progress.time)


@subroutine
def check_rates(sampler: Sampler) -> None:
    """Note a fault if a rate that drifts has turned bad since its group's last attempt."""
    for group in range(len(sampler.classes.class_of) if sampler.drifts else 0):
        _true_total(sampler, group, min(sampler.progress[0].time, sampler.schedule.status[0].latest))


@inlined
def _make_attempts(sampler: Sampler, inputs: Inputs, limit: float) -> int:
    """Return `REACHED` if none is left before `limit`; `PAUSED`; or `_DUE` if anything else needs seeing to."""
    progress = sampler.progress[0]
    classes = sampler.classes
    stream = sampler.stream
    channels = len(sampler.sums) - 1
    scale = scale_of(sampler.cells.rates)
    is_watched = len(inputs.data.stopping_rule.slots) > 0 or len(inputs.output.log) > 0 or sampler.triggers_code != 0
    if progress.next == UNDRAWN:
        progress.next = progress.time - logarithm(uniform(stream)) / (classes.summary[0].total * scale)
    while progress.next < limit:
        if progress.attempts_left <= 0:
            return PAUSED
        progress.attempts_left -= 1
        time = progress.next
        progress.time = time
        group, ceiling = draw_group(classes, uniform(stream))
        pick, for_wait = two_uniforms(stream)
        wait = logarithm(for_wait)
        target = pick * ceiling
        total = _true_total(sampler, group, time)
        is_due = False
        if target < total:
            channel = 0
            for index in range(channels - 1):
                channel += sampler.sums[index] <= target
            row = row_of(sampler.channels, channel, group, stream)
            _fire(sampler, row)
            progress.waste -= progress.waste > 0
            is_due = is_watched and _watch(sampler, inputs, row)
        else:
            progress.waste += sampler.drifts
            if total * _LOOSE < ceiling:
                _tighten(sampler, group)
        progress.next = time - wait / (classes.summary[0].total * scale)
        if is_due or progress.has_fault or progress.waste > sampler.most_waste:
            return _DUE
    return REACHED


@inlined
def _true_total(sampler: Sampler, group: int, time: float) -> float:
    """Write a group's running sums, and return the last. If a rate is bad, note the fault and return 0."""
    sums = sampler.sums
    set_time(sampler.cells.rates, time)
    evaluate_in(sampler.cells, sampler.rates_code, group, sums)
    total = sums[len(sums) - 2]
    if _are_good(total, sums[len(sums) - 1]):
        return total
    sampler.progress[0].has_fault = True
    return 0.0


@inlined
def _are_good(total: float, lowest: float) -> bool:
    return (total < HIGHEST_BOUND) & (lowest >= -ROUNDING * (1.0 + total))


@inlined
def _fire(sampler: Sampler, row: int) -> None:
    cells = sampler.cells
    changes = sampler.channels.changes
    for entry in range(changes.shape[1]):
        change = changes[row, entry]
        count = cells.cells[change.cell].value + change.amount
        sampler.state[change.slot] = count
        set_count(cells, change.cell, count)
    if len(sampler.flows):
        sampler.flows[row] += 1.0
    if len(cells.level_code):
        update_operands(cells)
    if cells.agenda.sizes[len(cells.level_code)]:
        _update_bounds(sampler)


@subroutine
def _update_bounds(sampler: Sampler) -> None:
    agenda = sampler.cells.agenda
    stack = len(sampler.cells.level_code)
    has_moved = False
    while agenda.sizes[stack]:
        group = take_group(agenda, stack)
        has_moved |= set_bound(sampler.classes, group, _bound_of(sampler, group))
    if has_moved:
        add_up(sampler.classes)


@subroutine
def _tighten(sampler: Sampler, group: int) -> None:
    if narrow_intervals(sampler.cells, group, 0.5) and set_bound(sampler.classes, group, _bound_of(sampler, group)):
        add_up(sampler.classes)


@subroutine
def _bound_of(sampler: Sampler, group: int) -> float:
    """Narrow the group's intervals until no rate can be bad in them. So a rate cannot turn bad unnoticed."""
    cells = sampler.cells
    bounds = sampler.bounds
    progress = sampler.progress[0]
    for narrowing in range(_NARROWINGS + 1):
        if sampler.drifts:
            span_window(sampler.schedule, cells.rates)
        else:
            cells.rates.scratch[1] = cells.rates.scratch[0]
        evaluate_in(cells, sampler.bounds_code, group, bounds)
        if bounds[0] < HIGHEST_BOUND and bounds[1] >= -ROUNDING:
            return bounds[0]
        if not narrow_intervals(cells, group, 0.25 * (narrowing < _NARROWINGS - 1)):
            break
    total = _true_total(sampler, group, progress.time)
    status = sampler.schedule.status[0]
    if not sampler.drifts or np.nextafter(status.opened, np.inf) >= status.closes:
        return total
    if bounds[0] < HIGHEST_BOUND:
        progress.waste += 1
        return bounds[0]
    progress.waste = _ENDLESS_WASTE
    return 0.0


@subroutine
def _watch(sampler: Sampler, inputs: Inputs, row: int) -> bool:
    """Show a transition to the log and the stopping rule. Return whether it stops the run, or turns a condition."""
    progress = sampler.progress[0]
    log_entry(inputs.output, progress.run, progress.time, row)
    if sampler.triggers_code:
        set_time(sampler.cells.rates, progress.time)
        evaluate_in(sampler.cells, sampler.triggers_code, 0, sampler.conditions)
        for trigger, holds in enumerate(sampler.conditions):
            if (holds != 0.0) != sampler.schedule.holding[trigger]:
                return True
    rule = inputs.data.stopping_rule
    if not len(rule.slots):
        return False
    changes = sampler.channels.changes
    for entry in range(changes.shape[1]):
        change = changes[row, entry]
        progress.level += sampler.level_weights[change.slot] * change.amount
        if len(rule.strata.of_slot) and rule.strata.of_slot[change.slot] != NO_STRATUM:
            sampler.in_strata[rule.strata.of_slot[change.slot]] += change.amount
    for entry in range(changes.shape[1] if len(rule.strata.of_slot) else 0):
        stratum = rule.strata.of_slot[changes[row, entry].slot]
        if stratum != NO_STRATUM:
            note_stratum(rule, progress.run, stratum, progress.time, sampler.in_strata[stratum] <= 0.0)
    gap = min(abs(progress.level - rule.floor), abs(progress.level - rule.ceiling))
    if 0.0 < gap < _NEAR * (1.0 + abs(progress.level)):  # Weights that are not whole leave rounding errors.
        progress.level = _level_in(rule, sampler.state)
    return note(rule, progress.run, progress.time, progress.level <= rule.floor or progress.level >= rule.ceiling)


@inlined
def _level_in(rule: StoppingRule, state: Floats) -> float:
    level = 0.0
    for index in range(len(rule.slots)):
        level += rule.weights[index] * state[rule.slots[index]]
    return level
