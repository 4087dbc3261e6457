"""A column of times, as the table gives them: numbers, dates or durations, with their scale."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from peerflow.formats.tables.dates import as_week, dates_for_numbers, is_date, moments_of
from peerflow.formats.tables.headings import counted_time, date_part_in, names_mmwr, plain_heading
from peerflow.formats.tables.numbers import number_in
from peerflow.model.time import calendar


class TableTimes(NamedTuple):
    """Times as a table gives them. A `Calendar` turns them into the model's."""

    of_cell: dict[str, float]
    scale: calendar.TimeScale
    notes: list[str]


def read_times(heading: str, cells: Mapping[str, str]) -> TableTimes:
    """Read some `cells`, each with where it stands. They hold numbers, dates or durations."""
    unit = _unit_of(heading)
    by_mmwr = names_mmwr(heading)
    are_weeks = date_part_in(heading) == "week"
    spelled = {cell: as_week(cell) if are_weeks and not cell.isdigit() else cell for cell in cells}
    if any(map(is_date, spelled.values())):
        dates = moments_of({spelled[cell]: place for cell, place in cells.items()}, by_mmwr)
        return _of_moments({cell: dates[text] for cell, text in spelled.items()}, [])
    counted = {cell: found for cell in cells if (found := counted_time(cell))}
    units = {own for own, _ in counted.values()}
    if len(counted) == len(cells) and len(units) == 1:
        return TableTimes({cell: number for cell, (_, number) in counted.items()}, calendar.TimeScale(units.pop()), [])
    if cells and all(re.fullmatch(r".*\d days?( [\d:.]+)?", cell) for cell in cells):  # As pandas writes a duration.
        import pandas

        days = {cell: pandas.Timedelta(cell) / pandas.Timedelta(days=1) for cell in cells}
        return TableTimes(days, calendar.TimeScale("day"), [])
    numbers = {cell: number_in(place, cell) for cell, place in cells.items()}
    moments, note = dates_for_numbers(plain_heading(heading), unit, numbers, by_mmwr) if numbers else ({}, "")
    if moments:
        return _of_moments(moments, [note])
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    return TableTimes(numbers, calendar.TimeScale(unit, calendar.start_in(inside[1] if inside else heading)), [])


def _of_moments(moments: Mapping[str, datetime], notes: list[str]) -> TableTimes:
    return TableTimes({cell: calendar.days_of(moment) for cell, moment in moments.items()}, calendar.DATES, notes)


def _unit_of(heading: str) -> str:
    """Return the unit in a heading such as "time (weeks)", "time_days" or "Month", or ""."""
    inside = re.search(r"[(\[](.*)[)\]]", heading)
    words = [inside[1] if inside else "", heading, re.split(r"[\s_/,]+", heading)[-1]]
    return next(filter(None, map(calendar.unit_in, words)), date_part_in(heading))
