"""Periods that a table names by their last day or month, as in "week ending" or "12 months ending"."""

import re
from calendar import monthrange
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from peerflow.formats.tables.dates import dates_for_numbers, is_date, moments_of
from peerflow.formats.tables.numbers import number_in
from peerflow.model.errors import ModelError
from peerflow.model.time import calendar

_NUMBER_WORDS = {"one": 1, "two": 2, "three": 3, "four": 4, "six": 6, "seven": 7, "twelve": 12}
_ENDING = re.compile(
    rf"(?i)(?:(?<![a-z\d])(?P<count>[1-9]\d{{0,2}}|{'|'.join(_NUMBER_WORDS)})[- _.]*)?"
    r"(?P<unit>day|week|month|quarter|year|period)s?(?:[- _.]*period)?[- _.]*"
    r"end(?:ing|ed|(?![a-z])(?<!weekend)|(?=date))"
    r"(?: (?:in|on)\b)?"
)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_YEARS = (1000, 3000)


class PeriodLength(NamedTuple):
    number: int
    unit: str
    """A unit of time, or "period" if the table does not say."""


class NamedEnd(NamedTuple):
    """The day, week, month, quarter or year with which a period ends."""

    first: datetime
    unit: str


def length_in(text: str) -> PeriodLength | None:
    """Return the length that words such as "12 month-ending" give."""
    found = _ENDING.search(text) if "end" in text.lower() else None
    if found is None:
        return None
    count = (found["count"] or "1").lower()
    return PeriodLength(_NUMBER_WORDS.get(count) or int(count), found["unit"].lower())


def without_length(cell: str) -> str:
    """Return the date in a cell such as "Week ending 2021-01-09"."""
    return _ENDING.sub("", cell).strip(" :,") if length_in(cell) else cell


def named_ends(cells: Mapping[str, str], unit: str, by_mmwr: bool = False) -> dict[str, NamedEnd]:
    """Read some `cells`, each with where it stands, that end periods of a `unit`. Plain numbers give none."""
    if any(map(is_date, cells)):
        moments = moments_of(cells, by_mmwr)
    else:
        numbers = {cell: number_in(place, cell) for cell, place in cells.items()}
        if all(_YEARS[0] <= number < _YEARS[1] and number % 1 == 0 for number in numbers.values()):
            return {cell: NamedEnd(datetime(int(number), 1, 1), "year") for cell, number in numbers.items()}
        moments = dates_for_numbers("date", "", numbers)[0]
    # Programs write a month as its first day.
    usual = "month" if unit not in ("day", "week") and calendar.is_monthly(moments.values()) else "day"
    return {cell: NamedEnd(moment, _unit_named(cell) or usual) for cell, moment in moments.items()}


def _unit_named(cell: str) -> str:
    if re.search(r"(?i)Q[1-4]", cell):
        return "quarter"
    return "week" if re.search(r"(?i)\d[- ]?W\d", cell) else ""


def bounds_of(end: NamedEnd, length: PeriodLength) -> tuple[str, str]:
    """Return the moment at which a period starts, or "" if that is not known; and the moment just after it."""
    after = _moved(end.first, 1, end.unit)
    start = "" if length.unit == "period" else calendar.text_of(_moved(after, -length.number, length.unit))
    return start, calendar.text_of(after)


def _moved(moment: datetime, steps: int, unit: str) -> datetime:
    try:
        if unit not in _MONTHS_IN:
            return moment + timedelta(steps * calendar.ratio(unit, "day"))
        year, month = divmod(12 * moment.year + moment.month - 1 + steps * _MONTHS_IN[unit], 12)
        return moment.replace(year, month + 1, min(moment.day, monthrange(year, month + 1)[1]))
    except (ValueError, OverflowError):
        raise ModelError(f"the period that ends on {calendar.text_of(moment)} lies outside the calendar.") from None
