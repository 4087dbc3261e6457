"""Exact simulation by rejection: Thanh, Zunino and Priami's (2017) RSSA-CR, with a bound for each group.

An attempt draws a group by its bound, and one of its channels by theirs. Most attempts fall below the channel's lower
bound, and are accepted at once. Only for the others is the true rate worked out. Rates that drift with the time are
bounded over a window. Output times have no bearing on a run.
"""

from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.attempts import LANES, Attempts, draw_attempts, new_attempts
from peerflow.gillespie.many_groups.cells import (
    Cells,
    evaluate_in,
    fill_cells,
    list_group,
    narrow_intervals,
    new_cells,
    set_cell,
    take_group,
    update_operands,
)
from peerflow.gillespie.many_groups.channels import GroupChannels, channels_of, row_of
from peerflow.gillespie.many_groups.dependency_graph import layout_of
from peerflow.gillespie.many_groups.group_programs import group_programs, rate_bounds, true_rates
from peerflow.gillespie.many_groups.rate_classes import (
    HIGHEST_BOUND,
    ROSE,
    RateClasses,
    add_up,
    empty_classes,
    new_rate_classes,
    set_bound,
)
from peerflow.gillespie.run_lanes import Inputs
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.group_code import group_code
from peerflow.jit.intrinsics import prefetch
from peerflow.jit.machine_code import Address, address_for
from peerflow.jit.memory import as_index, clear, private_zeros
from peerflow.jit.rates import ROUNDING, Rates, scale_of, set_time
from peerflow.jit.simd import choose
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
        ("attempt", np.int64),  # The next one's place among those that have been drawn.
        ("attempts_left", np.int64),  # Before the next pause.
        ("waste", np.int64),  # By how many the rejections in this window outnumber the transitions.
        ("level", np.float64),  # Of the stopping rule.
        ("has_stopped", np.bool_),
        ("has_fault", np.bool_),
    ],
    align=True,
)
REACHED, PAUSED, FAULT, _DUE = range(4)
_LOOSE = 8.0
"""A bound that is so many times the true rate is narrowed."""
_NARROWINGS = 4
_MOST_SLOTS_IN_CACHE = 400
_FETCHED_CHANNELS = 3
_ENDLESS_WASTE = 2**40
_NEAR = 1e-9


class Sampler(NamedTuple):
    cells: Cells
    classes: RateClasses
    channels: GroupChannels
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
    attempts: Attempts
    rates: Floats
    """Of one group, as `true_rates` gives them."""
    bounds: Floats
    """Of every group, as `rate_bounds` gives them."""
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
    layout = layout_of(table)
    channels = channels_of(table)
    own = rates._replace(exposure=channels.weights.copy(), scratch=private_zeros(2))
    cells, code = new_cells(table, own)
    weighted = range(0 if can_mask else len(table.transitions), layout.channels)
    sampler = Sampler(
        cells=cells,
        classes=new_rate_classes(table.groups),
        channels=channels,
        rates_code=address_for(group_code, true_rates(programs, weighted), layout, False),
        bounds_code=address_for(group_code, rate_bounds(programs, weighted), layout, True),
        triggers_code=address_for(group_code, programs.triggers, layout, False) if programs.triggers.outputs else 0,
        drifts=programs.rates_drift,
        most_waste=2 * table.groups + 16 if programs.rates_drift else _ENDLESS_WASTE,
        schedule=new_event_schedule(setup, rates),
        state=private_zeros(table.slots),
        flows=private_zeros(table.rows),
        stream=private_zeros(4, np.uint64),
        attempts=new_attempts(),
        rates=private_zeros(layout.channels + 2),
        bounds=private_zeros((table.groups, 2 * layout.channels + 1)),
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
    progress.attempt = LANES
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
    attempts = sampler.attempts
    points = sampler.bounds.shape[1] - 1
    stale = sampler.cells.agenda.sizes[len(sampler.cells.level_code) :]
    rule = inputs.data.stopping_rule
    is_watched = len(rule.slots) > 0 or len(inputs.output.log) > 0 or sampler.triggers_code != 0 or sampler.drifts
    while True:
        if progress.attempt == LANES:
            if progress.attempts_left <= 0:
                return PAUSED
            progress.attempts_left -= LANES
            _draw(sampler)
        index = np.uint64(progress.attempt)
        time = attempts.times[index]
        if not time < limit:
            return REACHED
        progress.attempt += 1
        progress.time = time
        group = attempts.groups[index]
        target = attempts.picks[index] * attempts.ceilings[index]
        passed = 0
        for point in range(points):
            passed += sampler.bounds[group, point] <= target
        if passed & 1 and not _is_below_rate(sampler, as_index(group), passed >> 1, target):
            if progress.has_fault or progress.waste > sampler.most_waste:
                return _DUE
        elif passed < points:
            row = row_of(sampler.channels, passed >> 1, as_index(group), sampler.stream)
            _fire(sampler, row)
            is_due = stale[0] > 0 and _update_bounds(sampler)
            if (is_watched and _watch(sampler, inputs, row)) or is_due:
                return _DUE


@inlined
def _is_below_rate(sampler: Sampler, group: int, channel: int, target: float) -> bool:
    """Decide an attempt that fell between a channel's bounds. If the group's bound is far too high, narrow it."""
    progress = sampler.progress[0]
    bounds = sampler.bounds[np.uint64(group)]
    total = _true_total(sampler, group, progress.time)
    if target < choose(channel > 0, bounds[2 * channel - 1], 0.0) + sampler.rates[channel] and not progress.has_fault:
        return True
    progress.waste += sampler.drifts
    if total * _LOOSE < bounds[len(bounds) - 2] and narrow_intervals(sampler.cells, group, 0.5):
        list_group(sampler.cells.agenda, len(sampler.cells.level_code), group)
        _update_bounds(sampler)
    return False


@subroutine
def _draw(sampler: Sampler) -> None:
    """Draw some attempts, and start to fetch what they will read."""
    cells = sampler.cells
    draw_attempts(sampler.attempts, sampler.classes, sampler.progress[0].time, scale_of(cells.rates))
    sampler.progress[0].attempt = 0
    for index in range(LANES if len(sampler.state) > _MOST_SLOTS_IN_CACHE else 0):
        group = as_index(sampler.attempts.groups[index])
        prefetch(cells.cells, group * cells.width)
        prefetch(sampler.bounds[group], 0)
        prefetch(sampler.bounds[group], sampler.bounds.shape[1] - 2)
        for channel in range(min(sampler.channels.transitions, _FETCHED_CHANNELS)):
            prefetch(sampler.channels.changes[channel * sampler.channels.groups + group], 0)


@inlined
def _true_total(sampler: Sampler, group: int, time: float) -> float:
    """Write a group's rates, and return their total. Only a rate that drifts can be bad within its bounds."""
    rates = sampler.rates
    set_time(sampler.cells.rates, time)
    evaluate_in(sampler.cells, sampler.rates_code, group, rates)
    total = rates[len(rates) - 2]
    if sampler.drifts and not _are_good(total, rates[len(rates) - 1]):
        sampler.progress[0].has_fault = True
    return total


@inlined
def _are_good(total: float, lowest: float) -> bool:
    return (total < HIGHEST_BOUND) & (lowest >= -ROUNDING * (1.0 + total))


@inlined
def _fire(sampler: Sampler, row: int) -> None:
    cells = sampler.cells
    changes = sampler.channels.changes
    for entry in range(changes.shape[1]):
        change = changes[np.uint64(row), entry]
        count = cells.cells[change.cell].value + change.amount
        sampler.state[change.slot] = count
        set_cell(cells, change.cell, count, True)
    if len(sampler.flows):
        sampler.flows[row] += 1.0
    if len(cells.level_code):
        update_operands(cells)


@subroutine
def _update_bounds(sampler: Sampler) -> bool:
    """Work out those that are out of date. Return whether there is a fault, or the window is too wide."""
    cells = sampler.cells
    progress = sampler.progress[0]
    stack = len(cells.level_code)
    moves = 0
    while cells.agenda.sizes[stack]:
        group = take_group(cells.agenda, stack)
        moves |= set_bound(sampler.classes, group, _bound_of(sampler, group))
    if moves:
        add_up(sampler.classes)
    if moves & ROSE:
        progress.attempt = LANES
    return progress.has_fault or progress.waste > sampler.most_waste


@subroutine
def _bound_of(sampler: Sampler, group: int) -> float:
    """Narrow the group's intervals until no rate can be bad in them. So a rate cannot turn bad unnoticed."""
    cells = sampler.cells
    bounds = sampler.bounds[np.uint64(group)]
    highest = len(bounds) - 2
    progress = sampler.progress[0]
    for narrowing in range(_NARROWINGS + 1):
        if sampler.drifts:
            span_window(sampler.schedule, cells.rates)
        else:
            cells.rates.scratch[1] = cells.rates.scratch[0]
        evaluate_in(cells, sampler.bounds_code, group, bounds)
        if bounds[highest] < HIGHEST_BOUND and bounds[highest + 1] >= -ROUNDING:
            return bounds[highest]
        if not narrow_intervals(cells, group, 0.25 * (narrowing < _NARROWINGS - 1)):
            break
    total = _true_total(sampler, group, progress.time)
    status = sampler.schedule.status[0]
    if not _are_good(total, sampler.rates[len(sampler.rates) - 1]):
        progress.has_fault = True
    elif not sampler.drifts or np.nextafter(status.opened, np.inf) >= status.closes:
        total = 0.0
        for point in range(highest + 1):
            total += sampler.rates[point >> 1] * (1 - (point & 1))
            bounds[point] = total
        return total
    elif bounds[highest] < HIGHEST_BOUND:
        progress.waste += 1
        return bounds[highest]
    progress.waste = _ENDLESS_WASTE
    return 0.0


@subroutine
def _watch(sampler: Sampler, inputs: Inputs, row: int) -> bool:
    """Show a transition to the log and the stopping rule. Return whether it stops the run, or turns a condition."""
    progress = sampler.progress[0]
    progress.waste -= progress.waste > 0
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
