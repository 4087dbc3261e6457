"""A model's events and schedules, put on a study's calendar."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.definition.description import first_dates
from peerflow.model.definition.entries import Event, Schedule, attribute_of
from peerflow.model.errors import held_warnings, info, listed
from peerflow.model.expressions.lowering import Lowering
from peerflow.model.expressions.syntax import parse_expression, split_group
from peerflow.model.model import Model, SomeModel, keys_with_events
from peerflow.model.setup import set_up
from peerflow.model.time.calendar import Calendar, is_year, text_of, unit_for_dates


def with_dates(calendar: Calendar, model: Model, others: Sequence[datetime]) -> tuple[Calendar, list[str]]:
    """Return the calendar for a model and some `others` dates. If it has no date yet, time 0 is the earliest."""
    firsts = [*first_dates(model.schedules, model.events), *others]
    notes = []
    if firsts and not calendar.is_dated:
        calendar = Calendar.starting(calendar.unit, min(firsts))._replace(origin=calendar.origin)
        notes.append(
            info(
                f'Time 0 is {text_of(min(firsts))}. To choose it, give origin, or give t a unit such as "years since '
                '2020".'
            )
        )
    return calendar.settled_by([*_dates_in(model), *others]), notes


def _dates_in(model: Model) -> list[datetime]:
    """Return all those of its schedules and events."""
    unit = model.units.get("t", "")
    of_schedules = [moment for schedule in model.schedules.values() for moment in schedule.moments(unit)]
    return of_schedules + [moment for event in model.events.values() for moment in event.moments]


def on_calendar(
    model: SomeModel, calendar: Calendar, read_at: Floats, parameters: Mapping[str, Any] | None = None
) -> tuple[SomeModel, list[str]]:
    """Return the model in plain model times, with the origin in its unit, and notes on how its times were read.

    `read_at` are the rising times at which the run is looked at, the last of which is its end. `parameters` are the
    run's, which an event's time may read.
    """
    unit = model.units.get("t", "")
    if not (model.schedules or model.events or calendar.is_dated):
        return model, []
    calendar = calendar.settled_by(_dates_in(model))
    notes: list[str] = []

    def in_model_time(what: str, numbers: Floats) -> Floats:
        times = calendar.of_bare(numbers, read_at[-1])
        notes.extend(notes_on_bare(calendar, what, numbers, times))
        return calendar.snapped(times, read_at)

    schedules = {}
    for name, schedule in model.schedules.items():
        if schedule.origin:
            times = calendar.snapped(calendar.of_dates(schedule.moments(unit)), read_at)
        else:
            times = in_model_time(f'the schedule of "{name}"', np.array(schedule.times))
        schedules[name] = _at_times(schedule, times)
    events = {}
    for name, event in model.events.items():
        at = np.array(event.with_dates_on(calendar).at, object)
        is_dated = np.array([bool(moment) for moment in event.dates] or [False] * len(at), bool)
        is_bare = np.array([not isinstance(time, str) for time in at], bool) & ~is_dated
        at[is_bare] = in_model_time(f'the event "{name}"', at[is_bare].astype(float)).tolist()
        at[is_dated] = calendar.snapped(at[is_dated].astype(float), read_at).tolist()
        for index, text in enumerate(event.at):
            if isinstance(text, str) and _gives_a_year(model, text, parameters or {}, calendar, read_at[-1]):
                year = calendar.year
                at[index] = f"({text}) - {year!r} * (({text}) >= {year!r})"
                notes.append(
                    info(f'The time {text} in the event "{name}" is read as a calendar year, from {year:g} on.')
                )
        events[name] = event._replace(at=tuple(at), dates=())
    events, on_early_events = _from_the_start(model, events)

    dated_unit = calendar._replace(unit=unit or calendar.unit).dated_unit if calendar.is_dated else unit
    if (schedules, events, dated_unit) == (dict(model.schedules), dict(model.events), unit):
        return model, notes
    keys = keys_with_events(model, {name: event.keys() for name, event in events.items()})
    keys["parameters"] = keys.get("parameters", {}) | {name: own.keys() for name, own in schedules.items()}
    keys["units"] |= {"t": dated_unit} if dated_unit else {}
    return type(model)._from_keys(keys, model._origins), notes + on_early_events


def _gives_a_year(model: Model, text: str, parameters: Mapping[str, Any], calendar: Calendar, end: float) -> bool:
    """Tell whether an event's time, which is an expression, comes to a year after the origin in a model of years."""
    if not calendar.is_dated or unit_for_dates(calendar.unit) != "year" or not end < calendar.year:
        return False
    shared = {key: value for key, value in parameters.items() if not attribute_of(value)}
    with held_warnings():  # The run's own setup gives them.
        sets = set_up(model, parameters=shared).parameters[None]
    return bool(0 <= _times_of(model, text, sets)[0] - calendar.year < calendar.century)


def _times_of(model: Model, time: float | str, sets: Floats) -> Floats:
    """Return one of an event's times for each of some sets of parameters."""
    if not isinstance(time, str):
        return np.array([time])
    lowering = Lowering(model, model._origins)
    program = lowering.builder.program([lowering.lower(parse_expression(time))])
    states = np.zeros((len(sets), len(model.compartments), model._table.groups))
    return model._table.evaluate(program, states, sets.swapaxes(0, 1))[:, 0, 0]


def notes_on_bare(calendar: Calendar, what: str, numbers: Floats, times: Floats) -> list[str]:
    """Return a note if `Calendar.of_bare` has read some numbers as other times."""
    changed = np.flatnonzero(numbers != times)
    if not len(changed):
        return []
    first = changed[np.argmin(numbers[changed])]
    is_table_time = not calendar.counts_years and calendar.origin and times[first] == calendar.of_table(numbers[first])
    meaning = "a time of the table" if is_table_time else "a calendar year"
    return [
        info(f"The time {numbers[first]:.10g} in {what} is read as {meaning}, which is model time {times[first]:g}.")
    ]


def notes_on_idle_times(model: Model, end: float, sets: Floats) -> list[str]:
    """Return a note for the events, and the schedules, that a run until `end` misses with any of the `sets`."""
    late = {}
    for name, event in model.events.items():
        times = np.concatenate([[], *(_times_of(model, time, sets) for time in event.at)])
        if (times > end).any():
            late[name] = times[times > end].min()
    notes = []
    if late:
        first = min(late.values())
        what = f"The event {listed(late)} is" if len(late) == 1 else f"The events {listed(late)} are"
        notes.append(f"{what} due after the run ends at time {end:g}, from time {first:g}." + _advice_on(first))
    for name, schedule in model.schedules.items():
        if schedule.times[0] > end or schedule.times[-1] < 0:
            notes.append(
                f'The schedule of "{name}" goes from time {schedule.times[0]:g} to {schedule.times[-1]:g}, and the run '
                f"from 0 to {end:g}. So its {'first' if schedule.times[0] > end else 'last'} value holds throughout."
                + _advice_on(schedule.times[0])
            )
    return notes


def _advice_on(time: float) -> str:
    return f" If {time:g} is a year, write it as a date, and give origin." if is_year(time) else ""


def _at_times(schedule: Schedule, times: Floats) -> Schedule:
    """Of two rows that have come to the same time, the later holds."""
    rows = dict(zip(times.tolist(), schedule.values, strict=True))
    return schedule._replace(times=tuple(rows), values=tuple(rows.values()), origin="")


def _from_the_start(model: Model, events: Mapping[str, Event]) -> tuple[dict[str, Event], list[str]]:
    """Return the events without times before the start, and a note on each that had any.

    What an earlier event did to parameters holds from the start. What it did to people is in the starting values.
    """
    early = []
    kept = {}
    notes = []
    for name, event in events.items():
        before = [time for time in event.at if not isinstance(time, str) and time < 0]
        later = tuple(time for time in event.at if time not in before)
        if later or event.when:
            kept[name] = event._replace(at=later)
        moves_people = bool(event.move) or any(split_group(key)[0] in model.compartments for key in event.set)
        if before:
            fate = "That is left out" if moves_people else "What it sets holds from the start"
            notes.append(f'The event "{name}" is dated before the model starts. {fate}.')
        for number, time in enumerate(() if moves_people else before, start=1):
            own_name = name if len(event.at) == 1 else f"{name}, earlier {number}"
            early.append((time, own_name, event._replace(at=(0.0,))))
    early.sort(key=lambda entry: entry[0])  # Events that are due together happen in the order written.
    return {name: event for _, name, event in early} | kept, notes
