"""What changes during a run: the switches in its rates, and its events. Each thread of an engine has its own schedule.

A method never steps past `next_switch`. There, and wherever a trigger may have turned, it stops to `settle`. Exact
methods thin against the highest rates in a *window* of time, which lies between two switches.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import copy, private_zeros
from peerflow.jit.rates import Rates, first_bad_rate, scale_of, set_span, set_time
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.model import slot_names
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.output import Output, event_code, log_entry
from peerflow.runtime.switch_times import (
    KnownSwitches,
    Probe,
    first_change,
    look,
    new_known_switches,
    new_probe,
    next_switch_after,
)
from peerflow.runtime.transfers import Transfers, new_transfers, plan_transfers

STATUS = np.dtype(
    [
        ("last_switch", np.float64),
        ("next_switch", np.float64),
        ("latest", np.float64),  # The last moment before it.
        ("opened", np.float64),
        ("closes", np.float64),  # The window holds the times from `opened` until just before this.
        ("span", np.float64),  # Of the next window.
        ("burst", np.int64),  # How many events there have been since `burst_time`.
        ("burst_time", np.float64),
        ("event", np.int64),  # The last to happen.
        ("fault", np.int64),  # The assignment that has a bad value, `_ENDLESS`, or `FINE`.
        ("value", np.float64),
    ],
    align=True,
)
NO_CLOCK = np.zeros(0, STATUS)
FINE = -1
_ENDLESS = -2
_LONGEST_BURST = 10_000
_BURST_SPAN = 1e-6
"""As a share of the time."""
_NEAR = 1e-9


class EventSchedule(NamedTuple):
    changing: bool
    """If not, an engine need do nothing with the schedule."""
    timed: bool
    """Whether any rate depends on the time."""
    state_triggered: bool
    """Whether any trigger depends on the state."""
    drifting: bool
    """Whether triggers depend on the time too, so that one may turn between switches."""
    regimes: Probe
    switches: KnownSwitches
    triggers: Probe
    effects: Probe
    owners: Ints
    primed: Flags
    holding: Flags
    """For each trigger, whether it has fired and is still true."""
    assignments: Records
    kept: Ints
    """The places among the constants that events can set."""
    groups: int
    target: Floats
    """The state that the last event calls for, in people."""
    transfers: Transfers
    status: Records


def new_event_schedule(setup: Setup, rates: Rates, triggers: Program | None = None) -> EventSchedule:
    """Events will set the parameters in `rates.constants`. `triggers` can stand in for the table's own."""
    table = setup.table
    events = setup.table.events
    state_triggered = bool(events.triggers.reads("state"))
    regimes = regimes_of(table.flows, events.triggers)
    return EventSchedule(
        changing=table.changing,
        timed=bool(table.timed),
        state_triggered=state_triggered,
        drifting=state_triggered and bool(events.triggers.reads("time")),
        regimes=new_probe(regimes, setup, rates),
        switches=new_known_switches(regimes),
        triggers=new_probe(triggers or events.triggers, setup, rates),
        effects=new_probe(events.effects, setup, rates, bounded=False),
        owners=events.owners,
        primed=events.primed,
        holding=private_zeros(len(events.primed), np.bool_),
        assignments=events.assignments,
        kept=places_set_by_events(table),
        groups=table.groups,
        target=private_zeros(table.slots),
        transfers=new_transfers(table),
        status=private_zeros(1, STATUS),
    )


def places_set_by_events(table: TransitionTable) -> Ints:
    rows = FIRST_PARAMETER + np.array(table.events.parameters, np.int64)
    return (rows[:, None] * table.groups + np.arange(table.groups)).ravel()


def as_it_stands(setup: Setup, schedule: EventSchedule) -> Setup:
    """Return a run's setup with the parameters that events have left it."""
    constants = schedule.effects.rates.constants[FIRST_PARAMETER * schedule.groups :]
    return replace(setup, parameters=constants.reshape(setup.parameters.shape).copy())


def fault_in(schedule: EventSchedule, setup: Setup, time: float, state: Floats) -> ModelError:
    """Return the error for a well-mixed random run, whose event or else whose rate has a fault."""
    setup = as_it_stands(setup, schedule)
    if schedule.status["fault"][0] != FINE:
        return event_error(setup, schedule, time, state)
    return first_bad_rate(setup.table.guarded_flows, setup, time, state)


def event_error(setup: Setup, schedule: EventSchedule, time: float, state: Floats) -> ModelError:
    status = schedule.status[0]
    model = setup.model
    if status["fault"] == _ENDLESS:
        what = "events keep triggering each other, while almost no time passes,"
        mend = "Leave a gap between the conditions that switch something on and off."
    else:
        assignment = schedule.assignments[status["fault"]]
        names = slot_names(model) if assignment["in_state"] else np.repeat(list(model.parameters), schedule.groups)
        what = f"this would set {names[assignment['target']]} to {status['value']:.6g}"
        mend = "Check its expression."
    return model._origins.error(
        "events", list(model.events)[status["event"]], f"{what} {setup.describe(time, state)}. {mend}"
    )


@inlined
def reset(schedule: EventSchedule, heeded: Flags) -> None:
    """Go back to before a run. The next `settle` carries out the events that are due, and not `heeded`."""
    status = schedule.status[0]
    for trigger, is_primed in enumerate(schedule.primed):
        schedule.holding[trigger] = is_primed or (trigger < len(heeded) and heeded[trigger])
    status.last_switch = status.opened = status.closes = status.burst_time = 0.0
    status.next_switch = status.latest = 0.0 if schedule.changing else np.inf
    status.span = 1.0
    status.burst = 0
    status.fault = FINE


@inlined
def has_fault(schedule: EventSchedule) -> bool:
    return schedule.status[0].fault != FINE


@inlined
def between_switches(status: Records, time: float) -> float:
    """Return the time as rates see it: a step that ends at a jump uses the rate before."""
    return max(min(time, status[0].latest), status[0].last_switch)


@subroutine
def settle(schedule: EventSchedule, time: float, state: Floats, stream: Ints, output: Output, run: int) -> bool:
    """Carry out the events that are due in a well-mixed state. Return False at a fault."""
    happened = False
    while begin_event(schedule, time, state, stream):
        copy(schedule.target, state)
        if run != NO_RUN:
            log_entry(output, run, time, event_code(schedule.status[0].event))
        happened = True
    look_ahead(schedule, time, state, happened)
    return not has_fault(schedule)


@subroutine
def begin_event(schedule: EventSchedule, time: float, state: Floats, stream: Ints | None) -> bool:
    """If an event is due, set its parameters and write the state that it calls for in `schedule.target`.

    With a `stream`, that is in whole people, and `schedule.transfers` says who goes where.
    """
    status = schedule.status[0]
    due = NOT_FOUND
    if len(schedule.holding):
        look(schedule.triggers, state, time, time)
    for trigger in range(len(schedule.holding) - 1, -1, -1):
        holds = schedule.triggers.out[trigger * schedule.groups] != 0.0
        schedule.holding[trigger] &= holds
        if holds and not schedule.holding[trigger]:
            due = trigger
    if due == NOT_FOUND:
        return False
    schedule.holding[due] = True
    status.event = schedule.owners[due]
    if time > status.burst_time * (1 + _BURST_SPAN):
        status.burst = 0
        status.burst_time = time
    status.burst += 1
    if status.burst > _LONGEST_BURST:
        status.fault = _ENDLESS
        return False
    return apply_assignments(schedule, time, state, stream)


@subroutine
def look_ahead(schedule: EventSchedule, time: float, state: Floats, afresh: bool) -> None:
    """Find the next switch, if the last has been reached or an event may have moved it."""
    status = schedule.status[0]
    if not afresh and time < status.next_switch:
        return
    status.last_switch = status.closes = time
    status.next_switch = status.latest = np.inf
    if len(schedule.regimes.out):
        status.next_switch = next_switch_after(schedule.switches, schedule.regimes, state, time)
    if status.next_switch < np.inf:
        status.latest = np.nextafter(status.next_switch, 0.0)


@inlined
def next_stop(schedule: EventSchedule, time: float, state: Floats, limit: float) -> float:
    """Return when a run must stop if its state stays as it is. Any answer past `limit` may be too late."""
    status = schedule.status[0]
    stop = status.closes if schedule.timed else status.next_switch
    if schedule.drifting:
        stop = min(stop, first_change(schedule.triggers, state, time, min(stop, limit)))
    return stop


@inlined
def keep_window_open(schedule: EventSchedule, time: float) -> bool:
    """Open a new window if the last has closed, and return whether so. One that ran its course is doubled."""
    status = schedule.status[0]
    if time < status.closes:
        return False
    if status.closes == status.opened + status.span:
        status.span *= 2
    _open(schedule, time)
    return True


@inlined
def narrow_window(schedule: EventSchedule, time: float) -> bool:
    """Open a window half as long as the rest of this one. Return False if it is a single moment already."""
    status = schedule.status[0]
    was_wide = np.nextafter(status.opened, np.inf) < status.closes
    status.span = (status.closes - time) / 2
    _open(schedule, time)
    return was_wide


@inlined
def span_window(schedule: EventSchedule, rates: Rates) -> None:
    """Make a program of bounds cover the window."""
    set_span(rates, schedule.status[0].opened, np.nextafter(schedule.status[0].closes, 0.0))


@inlined
def read_clock(status: Records, rates: Rates, time: float) -> None:
    if len(status):
        set_time(rates, between_switches(status, time))


@inlined
def record_values(schedule: EventSchedule, output: Output, run: int, point: int) -> None:
    for index in range(output.values.shape[2]):
        output.values[run, point, index] = schedule.effects.rates.constants[schedule.kept[index]]


@inlined
def _open(schedule: EventSchedule, time: float) -> None:
    status = schedule.status[0]
    status.span = max(status.span, np.nextafter(time, np.inf) - time)
    status.opened = time
    status.closes = min(time + status.span, status.next_switch)


@inlined
def apply_assignments(schedule: EventSchedule, time: float, state: Floats, stream: Ints | None) -> bool:
    """Carry out the last event, as `begin_event` does."""
    status = schedule.status[0]
    target = schedule.target
    scale = scale_of(schedule.effects.rates)
    look(schedule.effects, state, time, time)
    copy(state[: len(target)], target)
    for index, assignment in enumerate(schedule.assignments):
        if assignment.event == status.event:
            value = schedule.effects.out[assignment.effect]
            overdrawn = assignment.in_state and value * scale < -_NEAR * (scale + abs(state[assignment.target]))
            if overdrawn or not abs(value) < np.inf:
                status.fault = index
                status.value = value
                return False
            if assignment.in_state:
                target[assignment.target] = max(value * scale, 0.0)
    if stream is not None and len(schedule.transfers.accounts):
        plan_transfers(schedule.transfers, schedule.effects, schedule.assignments, status.event, state, target, stream)
    parameters = schedule.effects.rates.constants[FIRST_PARAMETER * schedule.groups :]
    for assignment in schedule.assignments:
        if assignment.event == status.event and not assignment.in_state:
            parameters[assignment.target] = schedule.effects.out[assignment.effect]
    return True
