"""`origin`, and the calendar that it gives: alone, or with a table's times."""

import re
from collections.abc import Collection
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.tables.dates import dates_for_numbers, is_date, moments_of
from peerflow.formats.tables.numbers import is_number
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info
from peerflow.model.time.calendar import (
    DATES,
    YEARS,
    Calendar,
    TimeScale,
    are_whole_months,
    date_in,
    is_year,
    moment_of_year,
    moments_on,
    ratio,
    start_in,
    text_of,
    unit_for_dates,
    unit_in,
    without_rounding,
)

_CHOOSING = "To choose its start, give origin."


class TableCalendar(NamedTuple):
    calendar: Calendar
    times: Floats
    """The table's, as table times."""
    is_dated: bool
    """Whether those are dates or years."""
    notes: list[str]
    cautions: list[str]


def time_in(value: Any) -> float | datetime:
    """Return an option that is a number, or a date in any form that a table may have."""
    if isinstance(value, str) and is_date(text := value.strip()):
        return moments_of({text: "the date"})[text]
    if isinstance(value, str) and not is_number(value):
        raise ModelError(f'expected a number, or a date such as 2020-03-31, not "{value}".')
    return date_in(value) or values.number(value)


def origin_in(origin: Any) -> float | datetime | None:
    if origin is None:
        return None
    with about("origin"):
        return time_in(float(origin) if isinstance(origin, str) and is_number(origin) else origin)


def calendar_of(unit: str, origin: float | datetime | None) -> Calendar:
    """Return that of a model whose `unit` of time may say when it starts. An `origin` comes first."""
    if isinstance(origin, datetime):
        with about("origin"):
            return Calendar.starting(unit, origin)
    declared = start_in(unit)
    if origin is None:
        return Calendar.starting(unit, declared) if declared else Calendar(unit)
    counted = unit_in(unit or "year")
    if counted == "year" and is_year(origin):
        return Calendar.of_years(unit, origin)
    if counted and is_year(origin):
        return Calendar.starting(unit, moment_of_year(origin))._replace(origin=origin)
    return Calendar(unit, origin, declared)


def dates_on(scale: TimeScale, numbers: Floats, unit: str) -> list[datetime]:
    """Return the dates that some times stand for, or none. Years count as dates where the model's `unit` is another."""
    if scale.since:
        return moments_on(scale, numbers.tolist())
    if scale.unit == "year" and all(map(is_year, numbers)) and unit_in(unit) not in ("", "year"):
        return [moment_of_year(number) for number in numbers.tolist()]
    return []


def in_unit(scale: TimeScale, numbers: Floats, unit: str) -> Floats:
    """Return numbers in the model's `unit`, if both that and their own are known."""
    counted = unit_in(unit)
    return without_rounding(numbers * ratio(scale.unit, counted)) if scale.unit and counted else numbers


def table_calendar(
    heading: str, scale: TimeScale, numbers: Floats, first: float, unit: str, origin: Any
) -> TableCalendar:
    """Return the calendar of a table whose times are `numbers` on a `scale`. Its observations begin at the `first`."""
    given = origin_in(origin)
    if scale == DATES or (not scale.since and dates_on(scale, numbers, unit)):
        if isinstance(given, float) and not is_year(given):  # It may be written as the table's dates are, as 20210101.
            given = dates_for_numbers(heading.lower(), unit_in(heading), {"": given})[0].get("", given)
        (earliest,) = dates_on(scale, np.array([first]), unit)
        return _of_dates(dates_on(scale, numbers, unit), earliest, unit, given)
    return _of_numbers(heading, scale, numbers, first, unit, given)


def _of_dates(
    moments: Collection[datetime], first: datetime, unit: str, origin: float | datetime | None
) -> TableCalendar:
    counted = unit_for_dates(unit)
    if not isinstance(origin, float):
        calendar = Calendar.starting(unit, origin or start_in(unit) or first)
    elif counted == "year":
        calendar = Calendar.of_years(unit, origin)
    elif is_year(origin):
        calendar = Calendar.starting(unit, moment_of_year(origin))
    else:  # It counts from the table's first date.
        calendar = Calendar.starting(unit, min(moments))._replace(origin=origin, reference_time=-origin)
    calendar = calendar.settled_by(moments)
    assert calendar.reference is not None
    words = "years" if counted == "year" else f"{counted}s from {calendar.reference.date()}"
    notes = [info(f"The dates are read as {words}.")]
    if calendar.start:
        choosing = f" {_CHOOSING}" if origin is None else ""
        notes.append(info(f"The model starts on {text_of(calendar.start)}.{choosing}"))
    cautions = (
        []
        if unit
        else ["The model has no unit of time, so dates are read as years. For another unit, set t under [units]."]
    )
    return TableCalendar(calendar, calendar.in_table(calendar.of_dates(moments)), True, notes, cautions)


def _of_numbers(
    heading: str, scale: TimeScale, numbers: Floats, first: float, unit: str, origin: float | datetime | None
) -> TableCalendar:
    counted = unit_in(unit)
    declared = start_in(unit)
    notes = []
    cautions = []
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    if scale.unit and counted and scale.unit != counted:
        notes.append(
            info(f'The column "{heading}" is in {scale.unit}s, which are turned into the model\'s {counted}s.')
        )
    elif inside and not (scale.unit and counted) and unit and values.matching(inside[1], [unit]) != unit:
        cautions.append(f'Its times are in "{inside[1]}", and the model\'s in "{unit}". They are taken as they stand.')
    times = in_unit(scale, numbers, unit)
    is_late = first >= max(YEARS[0], 5 * (numbers.max() - first)) or (scale.unit == "year" and first >= YEARS[0])
    are_years = is_late and numbers.max() < YEARS[1] and {scale.unit, counted} <= {"", "year"} and not scale.since
    start = origin if isinstance(origin, datetime) else declared if origin is None else None
    if origin is None and is_late and not (start and (are_years or scale.since)):
        origin = first
        start = None
        why = "look like years" if are_years else "begin late"
        notes.append(info(f"The times {why}, so the model starts at {first:g}. {_CHOOSING}"))
    elif origin is None and are_years:
        notes.append(f"The times look like years, and the model's time counts from {calendar_of(unit, None).origin:g}.")
    zero = float(in_unit(scale, np.array(origin if isinstance(origin, float) else 0.0), unit))

    can_be_dated = bool(unit_in(unit or "year"))
    if scale.since and can_be_dated:
        calendar = Calendar(unit or f"{scale.unit}s", zero, scale.since, -zero)
        if start:
            zero = float(calendar.of_dates([start])[0])
            calendar = Calendar(calendar.unit, zero, start)
    elif start:
        calendar = calendar_of(unit, start)
        calendar = calendar if are_years else calendar._replace(origin=0.0)
    elif are_years and can_be_dated:
        calendar = Calendar.of_years(unit, zero)
    else:
        calendar = Calendar(unit, zero, declared)
    is_dated = can_be_dated and bool(are_years or scale.since)
    return TableCalendar(_settled_by_times(calendar, times), times, is_dated, notes, cautions)


def _settled_by_times(calendar: Calendar, times: Floats) -> Calendar:
    """A table of whole months, written as numbers, has months of one length. So have the dates beside it."""
    if calendar.monthly is not None or not calendar.is_dated:
        return calendar
    unit = unit_for_dates(calendar.unit)
    since_reference = calendar.of_table(times) - calendar.reference_time
    if not are_whole_months(since_reference, unit) or (unit == "year" and not (since_reference % 1).any()):
        return calendar
    return calendar._replace(monthly=True)
