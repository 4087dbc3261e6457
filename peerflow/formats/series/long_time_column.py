"""The times in a whole `Column`. `read_times` decides what they mean, from the few cells that settle it."""

import re
from collections.abc import Iterable

import numpy as np

from peerflow.formats.series.time_column import TableTimes, read_times
from peerflow.formats.tables.columns import Column, digits_in
from peerflow.formats.tables.dates import AS_UNIX_TIMES
from peerflow.model.arrays import Flags, Floats
from peerflow.model.time.calendar import TimeScale

_DATE_PATTERN = re.compile(
    r"(?P<day>1111[-/.]11?[-/.]11?|11?\.11?\.1111|11?[-/]11?[-/]1111)"
    r"([T ](?P<hour>11?):(?P<minute>11)(:(?P<second>11)(\.(?P<fraction>1{1,6})1*)?)?(Z|\+11:?11)?)?"
)
"""The patterns of those dates that may have a time of day."""
_MICROSECONDS = 10**6
_MICROSECONDS_A_DAY = 86_400 * _MICROSECONDS

ColumnTimes = tuple[Floats, TimeScale, list[str]]
"""The time in each cell, their scale, and notes."""


def read_time_column(heading: str, column: Column) -> ColumnTimes:
    """An error does not say where its cell stands."""
    if not np.isnan(column.numbers).any():
        found = _of_numbers(heading, column)
    else:
        found = _of_dates(heading, column) if are_dates(column).all() else None
    return found or _of_distinct(heading, column)


def are_dates(column: Column) -> Flags:
    """Tell for each cell whether it is written as a day in digits, perhaps with a time of day in UTC."""
    found = column.has_pattern(_DATE_PATTERN)
    if not any("+" in pattern for pattern in column.patterns.distinct):
        return found
    has_no_offset = np.char.find(column.cells, b"+") < 0
    is_utc = np.char.endswith(column.cells, b"+00:00") | np.char.endswith(column.cells, b"+0000")
    return found & (has_no_offset | is_utc)


def _read(heading: str, cells: Iterable[str]) -> TableTimes:
    return read_times(heading, dict.fromkeys(cells, heading))


def _of_distinct(heading: str, column: Column) -> ColumnTimes:
    read = _read(heading, column.distinct)
    times = np.array([read.of_cell[cell] for cell in column.distinct])
    return times[column.codes], read.scale, read.notes


def _of_numbers(heading: str, column: Column) -> ColumnTimes | None:
    """Return None if they may stand for dates, as 20210731 does."""
    numbers = column.numbers
    extremes = _read(heading, [column.text(int(numbers.argmin())), column.text(int(numbers.argmax()))])
    if not extremes.notes:
        return numbers, extremes.scale, []
    if extremes.notes != [AS_UNIX_TIMES]:
        return None
    fractions, seconds = np.modf(numbers)
    microseconds = seconds * _MICROSECONDS + np.rint(fractions * _MICROSECONDS)
    return microseconds / _MICROSECONDS_A_DAY, extremes.scale, extremes.notes


def _of_dates(heading: str, column: Column) -> ColumnTimes | None:
    """Only the distinct days are parsed as dates. Return None if a time of day is not valid."""
    days = np.zeros(len(column), "S10")
    microseconds = np.zeros(len(column), np.int64)
    for code, pattern in enumerate(column.patterns.distinct):
        parts = _DATE_PATTERN.fullmatch(pattern)
        assert parts is not None
        rows = np.flatnonzero(column.patterns.codes == code)
        own = column.characters[rows]
        days[rows] = own[:, : parts.end("day")].view(f"S{parts.end('day')}")[:, 0]
        hour, minute, second, fraction = (
            digits_in(own[:, slice(*parts.span(name))]) for name in ("hour", "minute", "second", "fraction")
        )
        if hour.max() > 23 or minute.max() > 59 or second.max() > 59:
            return None
        fraction_unit = _MICROSECONDS // 10 ** len(parts["fraction"] or "")
        microseconds[rows] = ((hour * 60 + minute) * 60 + second) * _MICROSECONDS + fraction * fraction_unit
    midnights, scale, notes = _of_distinct(heading, Column(days))
    microseconds += midnights.astype(np.int64) * _MICROSECONDS_A_DAY
    return microseconds / _MICROSECONDS_A_DAY, scale, notes
