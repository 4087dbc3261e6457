"""A table's times, in the model's unit and on its calendar."""

import re
from collections.abc import Collection, Mapping
from datetime import date, datetime
from typing import Any, NamedTuple

from peerflow.formats.tables.dates import dates_for_numbers, is_date, moments_of
from peerflow.formats.tables.headings import plain_heading
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.model import calendar, values
from peerflow.model.errors import ModelError, about

_YEARS = (1000, 3000)


class Times(NamedTuple):
    of_cell: dict[str, float]
    """In the model's unit. Years keep their own numbers."""
    origin: float
    """The time at which the model starts."""
    start: datetime | None
    """The same as a date, if the table is dated."""
    notes: list[str]
    cautions: list[str]


class TableTimes(NamedTuple):
    """Times as a table gives them. A `Calendar` turns them into the model's."""

    of_cell: dict[str, float]
    scale: calendar.TimeScale
    notes: list[str]


def read_times(heading: str, cells: Mapping[str, str]) -> TableTimes:
    """Read some `cells`, each with where it stands. They hold numbers, dates or durations."""
    unit = _unit_of(heading)
    if any(map(is_date, cells)):
        return _of_moments(moments_of(cells), [])
    if cells and all(re.fullmatch(r".*\d days?( [\d:.]+)?", cell) for cell in cells):  # As pandas writes a duration.
        import pandas

        days = {cell: pandas.Timedelta(cell) / pandas.Timedelta(days=1) for cell in cells}
        return TableTimes(days, calendar.TimeScale("day"), [])
    numbers = {cell: number_in(place, cell) for cell, place in cells.items()}
    moments, note = dates_for_numbers(plain_heading(heading), unit, numbers) if numbers else ({}, "")
    if moments:
        return _of_moments(moments, [note])
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    return TableTimes(numbers, calendar.TimeScale(unit, calendar.start_in(inside[1] if inside else heading)), [])


def _of_moments(moments: Mapping[str, datetime], notes: list[str]) -> TableTimes:
    return TableTimes({cell: calendar.days_of(moment) for cell, moment in moments.items()}, calendar.DATES, notes)


def times_in(heading: str, cells: Mapping[str, str], unit: str, origin: Any, first: Collection[str]) -> Times:
    """Read some `cells`, each with where it stands. By default, dates start at the earliest among the `first`.

    `unit` is the model's, and `origin` is a time in the table's own terms, a date, or None.
    """
    origin = float(origin) if isinstance(origin, str) and is_number(origin) and len(origin) < 6 else origin
    own_unit = _unit_of(heading)
    if any(map(is_date, cells)):
        return _of_dates(moments_of(cells), cells, unit, origin, first, [])
    if all(re.fullmatch(r".*\d days?( [\d:.]+)?", cell) for cell in cells):  # As pandas writes a span of time.
        import pandas

        days = {cell: pandas.Timedelta(cell) / pandas.Timedelta(days=1) for cell in cells}
        return _of_numbers(days, "day", heading, unit, origin, first)
    numbers = {cell: number_in(place, cell) for cell, place in cells.items()}
    moments, note = dates_for_numbers(plain_heading(heading), own_unit, numbers)
    if moments:
        if origin is not None and not isinstance(origin, date) and is_number(str(origin)):
            origin = dates_for_numbers(plain_heading(heading), own_unit, {"": float(origin)})[0].get("", origin)
        return _of_dates(moments, cells, unit, origin, first, [note])
    are_years = all(_YEARS[0] <= number < _YEARS[1] for number in numbers.values())
    if own_unit == "year" and are_years and calendar.unit_in(unit) not in ("", "year"):
        moments = {cell: calendar.moment_of_year(number) for cell, number in numbers.items()}
        return _of_dates(moments, cells, unit, origin, first, [])
    return _of_numbers(numbers, own_unit, heading, unit, origin, first)


def _unit_of(heading: str) -> str:
    """Return the unit in a heading such as "time (weeks)", "time_days" or "Month", or ""."""
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    words = [inside[1] if inside else "", heading, re.split(r"[\s_/,]+", heading)[-1]]
    return next(filter(None, map(calendar.unit_in, words)), "")


def _of_dates(
    moments: dict[str, datetime],
    places: Mapping[str, str],
    unit: str,
    origin: Any,
    first: Collection[str],
    notes: list[str],
) -> Times:
    with about(f"{next(iter(places.values()))}"):
        counted = calendar.unit_for_dates(unit)
    earliest = min(moments.values())
    is_year = origin is not None and _moment(origin) is None and _YEARS[0] <= _number(origin) < _YEARS[1]
    start = calendar.moment_of_year(_number(origin)) if is_year else _moment(origin)
    if origin is None:
        start = calendar.start_in(unit) or min(moments[cell] for cell in first)
    monthly = calendar.is_monthly([*moments.values(), start or earliest])
    zero = min(earliest, start or earliest)

    def time_of(moment: datetime) -> float:
        return (
            calendar.year_of(moment, monthly)
            if counted == "year"
            else calendar.time_between(zero, moment, counted, monthly)
        )

    words = "years" if counted == "year" else f"{counted}s from {zero.date()}"
    notes = [*notes, f"The dates are read as {words}."]
    if start:
        advice = " To choose its start, give origin." if origin is None else ""
        notes.append(f"The model starts on {calendar.text_of(start)}.{advice}")
    cautions = [] if unit else ["It has dates, and they are read as years. For another unit, set t under [units]."]
    times = {cell: time_of(moment) for cell, moment in moments.items()}
    return Times(times, time_of(start) if start else _number(origin), start, notes, cautions)


def _of_numbers(
    numbers: dict[str, float], own_unit: str, heading: str, unit: str, origin: Any, first: Collection[str]
) -> Times:
    counted = calendar.unit_in(unit)
    declared = calendar.start_in(unit)
    notes = []
    cautions = []
    factor = calendar.ratio(own_unit, counted) if own_unit and counted else 1.0
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    if factor != 1:
        notes.append(f'The column "{heading}" is in {own_unit}s, which are turned into the model\'s {counted}s.')
    elif inside and not (own_unit and counted) and unit and values.matching(inside[1], [unit]) != unit:
        cautions.append(f'Its times are in "{inside[1]}", and the model\'s in "{unit}". They are taken as they stand.')
    times = {cell: number * factor for cell, number in numbers.items()}
    least = min(numbers[cell] for cell in first)
    most = max(numbers.values())
    is_late = least >= max(_YEARS[0], 5 * (most - least)) or (own_unit == "year" and least >= _YEARS[0])
    are_years = is_late and most < _YEARS[1] and {own_unit, counted} <= {"", "year"}
    if (moment := _moment(origin)) is not None:
        if not are_years:
            raise ModelError(f'origin: "{origin}" is a date, but the times are plain numbers. Give one of those.')
        origin = calendar.year_of(moment, calendar.is_monthly([moment]))
    elif origin is None and are_years and declared:
        origin = calendar.year_of(declared, calendar.is_monthly([declared]))
        notes.append(f"The times look like years, and the model's time counts from {origin:g}.")
    elif origin is None and is_late:
        origin = least
        why = "look like years" if are_years else "begin late"
        notes.append(f"The times {why}, so the model starts at {least:g}. To choose its start, give origin.")
    origin = 0.0 if origin is None else _number(origin) * factor
    start = calendar.moment_of_year(origin) if are_years and _YEARS[0] <= origin < _YEARS[1] else None
    if since := calendar.start_in(inside[1] if inside else heading):
        start = calendar.later(since, origin / factor, own_unit)
        if declared and not origin:
            origin = calendar.time_between(since, declared, counted)
            start = declared
    return Times(times, origin, start, notes, cautions)


def _moment(origin: Any) -> datetime | None:
    if isinstance(origin, date) or (isinstance(origin, str) and not is_number(origin)):
        return moments_of({str(origin): "origin"})[str(origin)]
    return None


def _number(origin: Any) -> float:
    with about("origin"):
        return values.number(float(origin) if isinstance(origin, str) else origin)
