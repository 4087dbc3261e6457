"""Tau-leaping among many groups, in which small counts are still simulated exactly.

A row that changes a small count is *critical*, and so is its whole channel. A step is Strang's splitting: half a step
of the critical channels by the rejection method, a leap of all the others, and the second half. So a village does not
hold up a city's leaps. The leap is Anderson and Mattingly's (2011) trapezoidal rule, with a correction that makes its
mean Kutta's third-order rule, and its Poisson numbers are drawn for several groups at once.

The size of that correction is the error of a second-order step. It is kept to a small share of the square root of each
count, and of each compartment's total, which is the scale of a run's spread.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.gillespie.many_groups.attempts import LANES
from peerflow.gillespie.many_groups.rejection_method import Sampler
from peerflow.gillespie.tau_selection import abruptness_of
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear, copy, private_zeros
from peerflow.jit.rates import Rates, address_of, evaluate, evaluate_at, set_span, set_time, shared_by, total_and_fault
from peerflow.jit.simd import any_lane, choose, load, repeat, smaller, store
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup
from peerflow.runtime.poisson import poisson_quantile
from peerflow.runtime.stopping_rule import StoppingRule

_SMALL = 16.0
"""A count is small below this, for each person that a row moves."""
_MOST_TURNOVER = 0.3
"""The largest share of a count that may come and go in a step."""
_TURNOVER_AMONG_MANY = 0.6
"""The same, times the fourth root of the number of groups for each person in one. Noise biases all groups alike."""
_ERROR_IN_TOTAL = 0.004
_ERROR_IN_COUNT = 0.02
_DEVIATIONS = 5.0
"""How far a step is taken to be able to reach."""
_COST_OF_ROW = 2.0
_COST_OF_STEP = 60.0
"""In transitions of the rejection method."""
_PLAN = np.dtype(
    [
        ("limit", np.float64),  # On the next step, from the error of the last.
        ("has_critical", np.bool_),  # Whether any critical channel can fire in this step.
    ],
    align=True,
)


class Leaps(NamedTuple):
    """Arrays over the rows are padded with zeros to a whole number of packs."""

    rates: Rates
    abruptness: int
    """The code of `abruptness_of`, or 0 if no rate or condition has a threshold."""
    cost: float
    """Of a step, in transitions."""
    is_watched: Flags
    """For each slot, whether its count has any bearing on the run."""
    first: Floats
    middle: Floats
    last: Floats
    """The rates at the start of a step, and those that are expected later."""
    correction: Floats
    fired: Floats
    fired_before: Floats
    is_critical: Flags
    """For each group's channels."""
    leaping: Floats
    """1 for each row that leaps, and 0 for one that is critical."""
    drift: Floats
    turnover: Floats
    """Of each slot: the rate at which people come and go."""
    trial: Floats
    by_slot: Floats
    box: Floats
    abrupt: Floats
    lanes: Floats
    plan: Records


def new_leaps(setup: Setup, constants: Floats, channels: int) -> Leaps:
    table = setup.table
    abruptness = abruptness_of(table)
    padded = -(-table.rows // LANES) * LANES
    return Leaps(
        rates=shared_by([table.propensities, abruptness], setup)._replace(constants=constants),
        abruptness=address_of(abruptness) if abruptness.outputs else 0,
        cost=_COST_OF_STEP + _COST_OF_ROW * table.rows,
        is_watched=np.zeros(table.slots, bool),
        is_critical=private_zeros(channels * table.groups, bool),
        box=private_zeros(2 * table.slots),
        abrupt=private_zeros(len(abruptness.outputs) * table.groups),
        lanes=private_zeros(LANES),
        plan=private_zeros(1, _PLAN),
        **{
            name: private_zeros(padded)
            for name in ("first", "middle", "last", "correction", "fired", "fired_before", "leaping")
        },
        **{name: private_zeros(table.slots) for name in ("drift", "turnover", "trial", "by_slot")},
    )


@subroutine
def plan_step(leaps: Leaps, sampler: Sampler, rule: StoppingRule, end: float) -> float:
    """Return the time at which the next step is to finish, or the present time if none is worth its cost."""
    time = sampler.progress[0].time
    plan = leaps.plan[0]
    total = _rates_in(leaps, sampler, sampler.state, time, leaps.first)
    if not total * (end - time) > leaps.cost:  # A bad rate is left for the rejection method to report.
        return time
    longest = min(_survey_counts(leaps, sampler), plan.limit)
    while longest > 0.0:
        steps = math.ceil((end - time) / longest)
        length = (end - time) / max(steps, 1)
        if not (_mark_rows(leaps, sampler) * length > leaps.cost and time + length > time):
            break
        if _may_leave_range(leaps, sampler, rule, length):
            longest = length / 2
            continue
        error = _probe(leaps, sampler, time, length)
        longest = length * min(max(0.9 / error ** (1 / 3), 0.2), 4.0) if error < np.inf else length / 2
        if error > 1.0:
            continue
        if leaps.abruptness and _mark_abrupt(leaps, sampler, time, length) * length > 2 * leaps.cost:
            longest = length / 2
            _mark_small(leaps, sampler)
            continue
        if leaps.abruptness and not _mark_rows(leaps, sampler) * length > leaps.cost:
            break
        plan.limit = max(longest, plan.limit) if steps <= 1 else longest
        plan.has_critical = _has_critical(leaps)
        return end if steps <= 1 else time + length
    plan.limit *= 2.0
    return time


@subroutine
def mask_channels(leaps: Leaps, sampler: Sampler, only_critical: bool) -> None:
    """Leave the rejection method only the critical channels, or give it all."""
    weights = sampler.channels.weights
    for index in range(len(weights)):
        sampler.cells.rates.exposure[index] = weights[index] * (leaps.is_critical[index] or not only_critical)


@subroutine
def leap(leaps: Leaps, sampler: Sampler, time: float, end: float) -> bool:
    """Fire the rows that leap. One that would overdraw a count is made in halves. Return False at a bad rate."""
    whole = end - time
    length = whole
    is_fresh = not leaps.plan[0].has_critical
    while time < end:
        if not is_fresh and not _rates_in(leaps, sampler, sampler.state, time, leaps.first) >= 0.0:
            return False
        length = min(length, end - time)
        is_fresh = not _try_leap(leaps, sampler, time, length, (length / whole) ** 2)
        if is_fresh:
            length /= 2
            if time + length == time:
                return False
        else:
            time = end if length >= end - time else time + length
    return True


@subroutine
def _rates_in(leaps: Leaps, sampler: Sampler, state: Floats, time: float, rates: Floats) -> float:
    """Write each row's rate. Return their sum, or NaN if one is bad."""
    set_time(leaps.rates, min(time, sampler.schedule.status[0].latest))
    evaluate(leaps.rates, state, rates)
    totals = lowest = repeat(0.0, LANES)
    for pack in range(len(rates) // LANES):
        totals = totals + load(rates, pack, LANES)
        lowest = smaller(load(rates, pack, LANES), lowest)
    if any_lane(lowest < 0.0) or any_lane(choose(totals < np.inf, 0.0, 1.0) != 0.0):
        total, fault = total_and_fault(rates, leaps.rates.constants[0])
        return total if fault == NO_ROW else np.nan
    store(leaps.lanes, 0, totals)
    total = 0.0
    for part in leaps.lanes:
        total += part
    return total


@subroutine
def _add_changes(sampler: Sampler, counts: Floats, factor: float, state: Floats) -> None:
    """Add what each row does if it fires `factor` times its count."""
    changes = sampler.channels.changes
    for entry in range(changes.shape[1]):
        for row in range(len(changes) - 1):
            change = changes[row, entry]
            state[change.slot] += factor * counts[row] * change.amount


@subroutine
def _survey_counts(leaps: Leaps, sampler: Sampler) -> float:
    """Find each slot's drift and turnover, and the critical channels. Return the longest step that turnover allows."""
    changes = sampler.channels.changes
    state = sampler.state
    clear(leaps.drift)
    clear(leaps.turnover)
    for entry in range(changes.shape[1]):
        for row in range(len(changes) - 1):
            change = changes[row, entry]
            leaps.drift[change.slot] += leaps.first[row] * change.amount
            leaps.turnover[change.slot] += leaps.first[row] * abs(change.amount)
    _mark_small(leaps, sampler)
    fastest = people = 0.0
    for slot in range(len(state)):
        if leaps.is_watched[slot]:
            leaving = (leaps.turnover[slot] - leaps.drift[slot]) / 2
            coming = leaps.turnover[slot] - leaving
            fastest = max(fastest, leaving / max(state[slot], 1.0) + coming / max(state[slot], _SMALL))
            people += state[slot]
    groups = sampler.channels.groups
    return min(_MOST_TURNOVER, _TURNOVER_AMONG_MANY * ((people + groups) / groups**2) ** 0.25) / fastest


@subroutine
def _mark_small(leaps: Leaps, sampler: Sampler) -> None:
    changes = sampler.channels.changes
    clear(leaps.is_critical)
    for entry in range(changes.shape[1]):
        for row in range(len(changes) - 1):
            change = changes[row, entry]
            if sampler.state[change.slot] < _SMALL * abs(change.amount) and leaps.is_watched[change.slot]:
                leaps.is_critical[sampler.channels.of_row[row]] = True


@subroutine
def _mark_rows(leaps: Leaps, sampler: Sampler) -> float:
    """Return the total rate of the rows that leap."""
    total = 0.0
    for row in range(len(sampler.channels.of_row)):
        leaps.leaping[row] = not leaps.is_critical[sampler.channels.of_row[row]]
        total += leaps.leaping[row] * leaps.first[row]
    return total


@subroutine
def _mark_abrupt(leaps: Leaps, sampler: Sampler, time: float, length: float) -> float:
    """Make all the channels critical in a group that may meet a threshold. Return the rate that can no longer leap."""
    slots = len(sampler.state)
    for slot in range(slots):
        spread = _DEVIATIONS * math.sqrt(leaps.turnover[slot] * length)
        shift = leaps.drift[slot] * length
        leaps.box[slot] = max(sampler.state[slot] + min(shift, 0.0) - spread, 0.0)
        leaps.box[slots + slot] = sampler.state[slot] + max(shift, 0.0) + spread
    set_span(leaps.rates, time, min(time + length, sampler.schedule.status[0].latest))
    evaluate_at(leaps.rates, leaps.abruptness, leaps.box, leaps.abrupt)
    groups = sampler.channels.groups
    channels = len(leaps.is_critical) // groups
    for index, abruptness in enumerate(leaps.abrupt):
        for channel in range(0 if abruptness <= 1.0 else channels):
            leaps.is_critical[index % groups * channels + channel] = True
    lost = 0.0
    for row in range(len(sampler.channels.of_row)):
        lost += leaps.leaping[row] * leaps.first[row] * leaps.is_critical[sampler.channels.of_row[row]]
    return lost


@subroutine
def _may_leave_range(leaps: Leaps, sampler: Sampler, rule: StoppingRule, length: float) -> bool:
    """Tell whether the leap could take the level of the stopping rule across an end of its range."""
    changes = sampler.channels.changes
    shift = variance = 0.0
    for row in range(len(changes) - 1 if len(rule.slots) else 0):
        gain = 0.0
        for entry in range(changes.shape[1]):
            gain += sampler.level_weights[changes[row, entry].slot] * changes[row, entry].amount
        shift += leaps.leaping[row] * leaps.first[row] * length * gain
        variance += leaps.leaping[row] * leaps.first[row] * length * gain * gain
    level = sampler.progress[0].level
    gap = min(abs(level - rule.floor), abs(level - rule.ceiling))
    return variance > 0.0 and abs(shift) + _DEVIATIONS * math.sqrt(variance) >= gap


@subroutine
def _probe(leaps: Leaps, sampler: Sampler, time: float, length: float) -> float:
    """Work out the correction. Return the error of the step, as a multiple of what is allowed."""
    state = sampler.state
    trial = leaps.trial
    for slot in range(len(state)):
        trial[slot] = max(state[slot] + 0.5 * length * leaps.drift[slot], 0.0)
    total = _rates_in(leaps, sampler, trial, time + length / 2, leaps.middle)
    for slot in range(len(state)):
        trial[slot] = state[slot] - length * leaps.drift[slot]
    _add_changes(sampler, leaps.middle, 2.0 * length, trial)
    for slot in range(len(state)):
        trial[slot] = max(trial[slot], 0.0)
    total += _rates_in(leaps, sampler, trial, time + length, leaps.last)
    if not total < np.inf:
        return np.inf
    for row in range(len(leaps.first)):
        curvature = leaps.first[row] - 2.0 * leaps.middle[row] + leaps.last[row]
        lowest = min(leaps.first[row], leaps.middle[row], leaps.last[row])
        is_smooth = (lowest > 0.0) | (leaps.leaping[row] != 0.0)  # A critical rate may jump to 0 with its source.
        leaps.correction[row] = choose(is_smooth, curvature * (1 / 6), 0.0)
    clear(leaps.by_slot)
    _add_changes(sampler, leaps.correction, length, leaps.by_slot)
    clear(trial)
    if _has_critical(leaps):
        _splitting_errors(leaps, sampler, length, trial)
    return _largest_error(leaps, sampler, trial)


@inlined
def _has_critical(leaps: Leaps) -> bool:
    has_critical = False
    for row in range(len(leaps.first)):
        has_critical |= (leaps.leaping[row] == 0.0) & (leaps.first[row] + leaps.middle[row] + leaps.last[row] > 0.0)
    return has_critical


@inlined
def _splitting_errors(leaps: Leaps, sampler: Sampler, length: float, errors: Floats) -> None:
    """A count that both parts of a step change is biased even at an equilibrium, where the correction is 0."""
    changes = sampler.channels.changes
    for entry in range(changes.shape[1]):
        for row in range(len(changes) - 1):
            change = changes[row, entry]
            errors[change.slot] += leaps.leaping[row] * leaps.first[row] * abs(change.amount)
    for slot, turnover in enumerate(leaps.turnover):
        share = length * turnover / (2.0 * max(sampler.state[slot], 1.0))
        errors[slot] = min(errors[slot], turnover - errors[slot]) * length * share**2 * (leaps.is_watched[slot] / 12)


@inlined
def _largest_error(leaps: Leaps, sampler: Sampler, of_splitting: Floats) -> float:
    groups = sampler.channels.groups
    largest = 0.0
    for first in range(0, len(sampler.state), groups):
        people = signed = unsigned = squared = 0.0
        for slot in range(first, first + groups):
            people += sampler.state[slot]
            signed += leaps.by_slot[slot]
            unsigned += of_splitting[slot]
            squared = max(squared, (abs(leaps.by_slot[slot]) + of_splitting[slot]) ** 2 / (sampler.state[slot] + 1.0))
        in_total = (abs(signed) + unsigned) / math.sqrt(people + 1.0)
        largest = max(largest, in_total / _ERROR_IN_TOTAL, math.sqrt(squared) / _ERROR_IN_COUNT)
    return largest


@subroutine
def _try_leap(leaps: Leaps, sampler: Sampler, time: float, length: float, corrected: float) -> bool:
    """Return False, and leave the state as it is, if a count would turn negative or a rate bad on the way."""
    rows = len(leaps.first)
    trial = leaps.trial
    copy(sampler.state, trial)
    for row in range(rows):
        leaps.fired[row] = leaps.leaping[row] * leaps.first[row] * (0.5 * length)
    if not _fire_poisson(leaps, sampler):
        return False
    if not _rates_in(leaps, sampler, trial, time + length / 2, leaps.middle) >= 0.0:
        return False
    for row in range(rows):
        leaps.fired_before[row] = leaps.fired[row]
        rate = leaps.middle[row] - 0.5 * leaps.first[row] + corrected * leaps.correction[row]
        leaps.fired[row] = leaps.leaping[row] * rate * length
    if not _fire_poisson(leaps, sampler):
        return False
    copy(trial, sampler.state)
    for row in range(len(sampler.flows)):
        sampler.flows[row] += leaps.fired_before[row] + leaps.fired[row]
    return True


@subroutine
def _fire_poisson(leaps: Leaps, sampler: Sampler) -> bool:
    """Replace the means in `fired` by counts, and add them to the trial state. Return False if a count is negative."""
    for pack in range(len(leaps.fired) // LANES):
        store(
            leaps.fired,
            pack,
            poisson_quantile(uniform(sampler.attempts.streams, LANES), load(leaps.fired, pack, LANES)),
        )
    _add_changes(sampler, leaps.fired, 1.0, leaps.trial)
    is_good = True
    for count in leaps.trial:
        is_good &= count >= 0.0
    return is_good
