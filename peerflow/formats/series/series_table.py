"""A table of series over time: which of its rows are data, and what each of its columns is for."""

import os
import re
from collections.abc import Collection, Sequence
from datetime import timedelta
from itertools import chain, filterfalse, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.series.periods import PeriodLength, bounds_of, length_in, named_ends, without_length
from peerflow.formats.tables import is_total, trimmed, without_titles
from peerflow.formats.tables.dates import date_from_parts, has_mmwr_week, is_date, moments_of
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import MISSING, is_gap, without_flag
from peerflow.formats.tables.headings import (
    DATE_PARTS,
    TIME_HEADINGS,
    counted_time,
    date_part_in,
    names_mmwr,
    names_period_end,
    names_time,
    plain_heading,
)
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.tables.selection import Selection, selected_rows
from peerflow.formats.tables.table import Sheet, Table, counts_rows, file_and_sheet, open_table, warn_of_guess
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError, about, held_warnings, listed, suggestion, warn
from peerflow.model.strata.groups import Labels
from peerflow.model.time import calendar

DATA = Path(__file__).resolve().parents[2] / "catalog" / "data"
_PUBLISHED = ("sacendu", "tennessee")
_ROLES = {
    **{name: name for name in ("series", "population", "weight", "sd")},
    **dict.fromkeys(("time", "t_start"), "time"),
    "t_end": "end",
}
_VALUES = ("value", "count", "obs_value")
_INDICATOR = re.compile(r"(?i)(series|indicator|measure|variable)([ _]name)?")
_YEAR = re.compile(r"(?i)[xy]?(?P<year>(?:1[89]|2[01])\d\d)(?:\.0)?(?:\s*\[.*\])?")
_NAMED_YEAR = re.compile(r"(\D+?)[ _.]*(?P<year>(?:1[89]|2[01])\d\d)")
_FLAGS = re.compile(r"(?i)(.*[ _.(])?(flags?|footnotes?|symbols?)\)?( .*)?|(obs|conf)_status|Unnamed: \d+")
_FOOTNOTE = re.compile(r"(?i)[-*\u2020\u2021\[(\xa9]|(foot)?notes?\b|sources?\b|[^\W\d_]{2}.*:")


class SeriesTable(NamedTuple):
    source: str
    header: list[str]
    rows: list[tuple[str, list[str]]]
    """Where each row is, for a message, and its cells."""
    roles: dict[str, int]
    """The column of the time, and of each other thing that is not itself a series.

    "period_start" and "period_end" hold the exact bounds of a period that the table names by its end, as ISO dates or
    as numbers like those of the time. The week ending 2021-01-09 has 2021-01-03 and 2021-01-10, and 2021-01-09 as its
    time. A bound that is not known is an empty cell.
    """
    chosen: frozenset[int] = frozenset()
    """The columns by which the rows were selected."""
    cautions: tuple[str, ...] = ()
    """On what was guessed in reading it. No warning has been given of these."""
    strata: tuple[tuple[str, int], ...] = ()
    """Each of a model's axes that has a column, with that column."""

    @property
    def others(self) -> list[int]:
        """The columns that have no role."""
        taken = {*self.roles.values(), *self.chosen, *dict(self.strata).values()}
        return [column for column, name in enumerate(self.header) if column not in taken and name]

    @property
    def series(self) -> list[str]:
        if "series" in self.roles:
            return list(dict.fromkeys(cells[self.roles["series"]] for _, cells in self.rows))
        return [self.header[column] for column in self.others if not self.is_words(column)]

    def is_words(self, column: int) -> bool:
        """Tell whether a column holds labels. One that is wrongly written as 5% holds none."""
        cells = [row[column] for _, row in self.rows]
        filled = filterfalse(is_gap, cells)
        are_words = all(re.search(r"[^\W\d_]", cell) and not is_number(without_flag(cell)) for cell in filled)
        return are_words and not all(map(is_gap, cells))

    def named(self, names: Collection[str]) -> "SeriesTable":
        """Return the table with these spellings, for series whose own differ in letter case or spaces."""
        own = Labels(self.series)
        names = dict.fromkeys(names)
        roles = self.roles
        matches = {name: name if (index := own.find(name)) is None else own[index] for name in names}
        spelled = {each: name for name, each in matches.items() if each not in names}
        if "series" not in roles:
            return self._replace(header=[spelled.get(name, name) for name in self.header])
        at = roles["series"]
        return self._replace(
            rows=[(place, [*row[:at], spelled.get(row[at], row[at]), *row[at + 1 :]]) for place, row in self.rows]
        )

    def selected(self, select: Selection) -> "SeriesTable":
        kept, columns = selected_rows(self.source, self.header, [cells for _, cells in self.rows], select)
        return self._replace(rows=[self.rows[index] for index in kept], chosen=frozenset(columns))


@collector_paused()
def read_table(data: Any, sheet: Sheet = None) -> SeriesTable:
    """Read a published data set, or any table that `open_table` takes."""
    with held_warnings() as guesses:
        table = _opened(data, sheet).headed(_from_the_header)
        across = _times_across(table.header)
        table = table if across else _with_periods_as_dates(table)
        if table.row_labels and (across[:1] == [0] or not (across or any(map(names_time, table.header)))):
            table = _with_labels_used(table, bool(across))
        elif table.is_indexed and not (across or any(map(names_time, table.header))):
            table = table._replace(header=["time", *table.header[1:]])
        series = _with_periods(_series_table(table))
    return series._replace(
        cautions=(*(text.removeprefix(f"{table.source}: ") for text, _ in guesses), *series.cautions)
    )


def _opened(data: Any, sheet: Sheet) -> Table:
    data, sheet = file_and_sheet(data, sheet)
    if not isinstance(data, str | os.PathLike):
        return open_table(data, "data", sheet=sheet)
    path = DATA / f"{data}.csv" if data in _PUBLISHED else path_of(data)
    if not os.path.exists(path):
        hint = suggestion(data, [*_PUBLISHED, *map(str, Path().glob("*.csv"))])
        raise ModelError(f'"{data}" is neither a file nor one of the data sets {listed(_PUBLISHED)}.{hint}')
    return open_table(path, "data", sheet=sheet, header_in_comment=True)._replace(source=str(data))


def _with_periods_as_dates(table: Table) -> Table:
    """If no heading names the time, a column of periods such as "Year ending March 2021" holds it."""
    if not table.rows or any(map(names_time, table.header)):
        return table
    periods = [
        column
        for column, (name, cell) in enumerate(zip(table.header, table.rows[0][1], strict=False))
        if _is_dated(cell) and (length_in(cell) or plain_heading(name) == "period")
    ]
    if len(periods) != 1:
        return table
    return table._replace(header=["date" if column in periods else name for column, name in enumerate(table.header)])


def _with_labels_used(table: Table, has_times_across: bool) -> Table:
    """The rows' labels are the times, or else the series. Labels that count the rows give way to a likelier column."""
    labels = table.labels
    are_words = not any(is_number(label) or _is_dated(label) for label in labels)
    if has_times_across or (are_words and all(map(is_number, table.header))):
        return table.with_labels_as("series")
    if counts_rows(labels):
        if len(table.header) > 1 and any(_could_be_times(table.column(column)) for column in range(len(table.header))):
            return table
        used = f"no column is named as the time, so the rows' numbers, {labels[0]} to {labels[-1]}, are the times"
        warn_of_guess(table, f"{used} of {listed(table.header)}", [], 'If they are not, add a column "time".')
    return table.with_labels_as("time")


def _could_be_times(cells: list[str]) -> bool:
    if all(cell.isdigit() and cell.isascii() for cell in cells):
        return len(cells) > 1 and all(int(first) < int(second) for first, second in pairwise(cells))
    return all(map(_is_dated, cells))


def _series_table(table: Table) -> SeriesTable:
    across = _times_across(table.header)
    times = across or [column for column, name in enumerate(table.header) if names_time(name)]
    if not times:
        _roles(table.source, list(table.header))  # This says which headings would do.
    rows = _without_foot(table.rows, [] if across else times)
    table = table._replace(
        rows=[row for row in rows if any(row[1][1:]) or not across]
    )  # A label alone is a subheading.
    table = _without_flags(table, across).rectangular()
    if across:
        table, roles = _in_long_form(table)
    else:
        times = [column for column, name in enumerate(table.header) if names_time(name)]
        table = with_dates_joined(table._replace(rows=_without_sums(table.rows, times)))
        table = _without_empty_population(table)
        roles = _roles(table.source, list(table.header))
    return SeriesTable(
        table.source, list(table.header), [(table.place(line), cells) for line, cells in table.rows], roles
    )


def _without_flags(table: Table, across: list[int]) -> Table:
    """Leave out the columns of marks such as "p" for provisional. Between times they may have no heading."""
    header = [*table.header, ""] if across else list(table.header)
    found = {}
    for column, name in enumerate(header):
        if _FLAGS.fullmatch(name) or (not name and column - 1 in across):
            cells = table.column(column)
            if not any(map(is_number, cells)):
                found[column] = [cell for cell in cells if cell.casefold() not in MISSING]
    if marks := dict.fromkeys(chain.from_iterable(found.values())):
        warn(f"Some values are flagged {listed(marks)} in a column beside them. They are used as they stand.")
    return table.without(found)


def _without_empty_population(table: Table) -> Table:
    """Agencies give no population for a month, and write "Not Applicable" in every row."""
    for column, name in enumerate(table.header):
        if plain_heading(name) == "population" and table.rows and all(map(is_gap, table.column(column))):
            warn(f'The column "{name}" has no numbers, so the values are not scaled by a population.')
            return table.without([column])
    return table


def _period_lengths(table: SeriesTable) -> list[PeriodLength | None]:
    """Return that of each row: from its own cells, the heading of the times, or the names of all the series."""
    time = table.roles["time"]
    of_series = {length_in(name) for name in table.series}
    shared = length_in(table.header[time]) or (of_series.pop() if len(of_series) == 1 else None)
    worded = [column for column in range(len(table.header)) if any(length_in(row[column]) for _, row in table.rows)]
    return [next(filter(None, (length_in(row[column]) for column in worded)), shared) for _, row in table.rows]


def _with_periods(table: SeriesTable) -> SeriesTable:
    """Add the bounds of any periods that are named by their ends."""
    time = table.roles["time"]
    heading = table.header[time]
    if "end" in table.roles:
        return table
    lengths = _period_lengths(table)
    if not any(lengths):
        cautions = [
            f'"{name}" seems to count over periods ending at each time. It is read so only in a table of its own.'
            for name in table.series
            if length_in(name)
        ]
        return table._replace(cautions=(*table.cautions, *cautions))
    cells = [without_flag(without_length(row[time])) for _, row in table.rows]
    places = {cell: place for cell, (place, _) in zip(cells, table.rows, strict=True) if not is_gap(cell)}
    unit = next(filter(None, lengths)).unit
    ends = named_ends(places, unit, names_mmwr(heading))
    own_unit = calendar.unit_in(date_part_in(heading) or "") or (unit if length_in(heading) else "")
    rows = []
    for cell, length, (place, row) in zip(cells, lengths, table.rows, strict=True):
        bounds = "", ""
        if length and cell in ends:
            bounds = bounds_of(ends[cell], length)
        elif length and cell in places:
            is_known = calendar.unit_in(own_unit) and length.unit != "period"
            span = length.number * calendar.ratio(length.unit, own_unit) if is_known else None
            bounds = "" if span is None else str(number_in(place, cell) - span), cell
        written = calendar.text_of(ends[cell].first) if cell in ends else cell
        rows.append((place, [*row[:time], written, *row[time + 1 : len(table.header)], *bounds]))
    header = list(table.header)
    suffix = f" ({own_unit}s)" if calendar.unit_in(own_unit) and not ends else ""
    header[time] += suffix if length_in(heading) else ""
    roles = table.roles | {"period_start": len(header), "period_end": len(header) + 1}
    return table._replace(header=[*header, f"period start{suffix}", f"period end{suffix}"], rows=rows, roles=roles)


def _is_dated(cell: str) -> bool:
    return is_date(without_length(cell))


def _from_the_header(rows: list[Row]) -> list[Row]:
    """The header is the last row above the data that names a time, or else that has times. A title may name one too."""
    first = None
    for index, (_, cells) in enumerate(rows):
        has_values = any(is_number(cell) or is_date(cell) for cell in cells)
        has_time = any(names_time(cell) and not (has_values and names_period_end(cell)) for cell in cells)
        if first is not None and has_values and not has_time:
            break
        if _times_across(cells) not in ([], [*range(len(cells))]):
            return trimmed(rows[index:])
        if has_time and sum(map(bool, cells)) > 1:
            first = index
    return without_titles(rows) if first is None else trimmed(rows[first:])


def _times_across(header: Sequence[str]) -> list[int]:
    """Return the columns whose headings are times, if all that follow some labels are so, or hold their flags."""
    times = [column for column, cell in enumerate(header) if _YEAR.fullmatch(cell) or _is_dated(cell)]
    if not times and _INDICATOR.fullmatch(header[0]) and all(map(is_number, header[1:])):
        times = list(range(1, len(header)))
    if not times and not any(map(names_time, header)):
        named = {column: found for column, cell in enumerate(header) if (found := _NAMED_YEAR.fullmatch(cell))}
        times = list(named) if len({found[1] for found in named.values()}) == 1 else []
    if not times and not any(map(names_time, header)):
        counted = {column: own for column, cell in enumerate(header) if (own := counted_time(cell))}
        times = list(counted) if len({unit for unit, _ in counted.values()}) == 1 else []
    if len({header[column] for column in times}) < 2 or any(map(is_number, header[: times[0]])):
        return []
    between = [header[column] for column in range(times[0], times[-1]) if column not in times]
    return times if all(not name or _FLAGS.fullmatch(name) for name in between) else []


def _in_long_form(table: Table) -> tuple[Table, dict[str, int]]:
    times = _times_across(table.header)
    if not times or times[0] == 0:
        raise ModelError(f"{table.source} has times across the top, and so needs a first column that names the series.")
    labels = table.header[: times[0]]
    series = next((column for column, name in enumerate(labels) if _INDICATOR.fullmatch(name)), 0)
    headings = {column: table.header[column] for column in times}
    years = {
        column: found["year"]
        for column, name in headings.items()
        if not _is_dated(name) and (found := _YEAR.fullmatch(name) or _NAMED_YEAR.fullmatch(name))
    }
    rows = [
        (line, [*cells[: len(labels)], years.get(column, headings[column]), cells[column]])
        for line, cells in table.rows
        if any(cells[times[0] :])
        for column in times
    ]
    heading = "time" if is_number(headings[times[0]]) else "date"
    heading = "year" if years else heading
    corners = [name for column, name in enumerate(labels) if column in (series, len(labels) - 1)]
    if said := [name for name in (*corners, table.name_of_columns) if _says_what_dates_are(name)]:
        heading = said[0]
        labels = ["series" if name == heading else name for name in labels]
    roles = {"series": series, "time": len(labels), "value": len(labels) + 1}
    return table._replace(header=[*labels, heading, "value"], rows=rows), roles


def _says_what_dates_are(heading: str) -> bool:
    """Tell whether the words beside dates across the top, such as "Week ending", change what those mean."""
    return names_period_end(heading) or date_part_in(heading) == "week"


def _without_foot(rows: list[Row], times: list[int]) -> list[Row]:
    """Leave out all below a rule, and the notes at the end. A row with a number in it must look like a note."""
    joined = ("".join(cells) for _, cells in rows)
    end = next((index for index, text in enumerate(joined) if index and len(text) > 2 and not text.strip("-")), None)
    rows = rows[:end]
    while rows:
        cells = rows[-1][1]
        filled = [cell for cell in cells if cell]
        has_time = any(is_number(cells[time]) or _is_dated(cells[time]) for time in times if time < len(cells))
        is_marked = bool(filled) and not is_number(filled[0]) and not is_date(filled[0]) and _FOOTNOTE.match(filled[0])
        is_whole = has_time and len(filled) > 2 if times else sum(map(is_number, filled)) > 1
        is_words = not has_time and not any(is_number(without_flag(cell)) for cell in filled[1:])
        if not ((is_marked and not is_whole) or (is_words and (times or not all(map(is_gap, filled[1:] or ["?"]))))):
            break
        rows.pop()
    return rows


def _without_sums(rows: list[Row], times: list[int]) -> list[Row]:
    """Leave out a row of units under the header, and rows that add up other times."""

    def is_sum(cells: list[str]) -> bool:
        if all(cells[column][:1].isdigit() for column in times):
            return False
        lacks_time = any(is_gap(cells[column]) for column in times)
        return any(is_total(cells[column]) for column in times) or (lacks_time and any(map(is_total, cells)))

    if (
        rows
        and not any(re.search(r"\d", rows[0][1][column]) for column in times)
        and not any(map(is_number, rows[0][1]))
    ):
        rows = rows[1:]
    return [(line, cells) for line, cells in rows if not is_sum(cells)]


def with_dates_joined(table: Table) -> Table:
    """Make one column of a year and its quarter, month or week, and perhaps the day."""
    header = table.header
    plain = [plain_heading(name) for name in header]
    parts = {part: column for column, name in reversed([*enumerate(header)]) if (part := date_part_in(name))}
    parts = {name: plain.index(name) if name in plain else parts[name] for name in DATE_PARTS if name in parts}
    has_parts = "year" in parts and len(parts) > 1
    if not (has_parts or any(map(names_period_end, header))) or {"time", "t_start"} & {*plain}:
        return table
    rest = table.without([column for column, name in enumerate(header) if date_part_in(name)])
    if "date" in plain or any(map(names_period_end, header)):  # It says all that they do.
        return rest
    by_weekday = {"week", "day"} <= parts.keys() and ("month" not in parts or names_mmwr(header[parts["day"]]))
    weekdays = table.column(parts.pop("day")) if by_weekday else ["1"] * len(table.rows)
    if by_weekday:
        parts.pop("month", None)
    dates = {}
    for line, cells in table.rows:
        with about(table.place(line)):
            dates[line] = date_from_parts({name: cells[column] for name, column in parts.items()})
    may_be_mmwr = "week" in parts and "iso" not in header[parts["week"]].lower()
    is_mmwr = may_be_mmwr and any(names_mmwr(name) for name in header if date_part_in(name))
    if not is_mmwr and has_mmwr_week(dates.values()):
        warn("It has a week 53 that ISO's calendar lacks, so its weeks are read as CDC's MMWR weeks.")
        is_mmwr = True
    if is_mmwr or by_weekday:
        starts = moments_of({date: table.place(line) for line, date in dates.items()}, is_mmwr)
        dates = {
            line: calendar.text_of(starts[date] + _into_week(table.place(line), day))
            for (line, date), day in zip(dates.items(), weekdays, strict=True)
        }
    return rest._replace(row_labels=dates).with_labels_as("date")


def _into_week(place: str, day: str) -> timedelta:
    number = number_in(place, day)
    if number not in range(1, 8):
        raise ModelError(f"{place}: beside a week, the day is from 1 to 7, and not {day}.")
    return timedelta(number - 1)


def _other_times(header: list[str]) -> list[int]:
    """Return the columns that hold the time, if none is named so. A usual heading comes before a rarer one."""
    plain = [*map(plain_heading, header)]
    if {"time", "t_start"} & {*plain}:
        return []
    ends = [column for column, name in enumerate(header) if names_period_end(name)]
    usual = [column for column, name in enumerate(plain) if name in TIME_HEADINGS]
    return ends or usual or [column for column, name in enumerate(header) if date_part_in(name)]


def _roles(source: str, header: list[str]) -> dict[str, int]:
    for name in header:
        if name and header.count(name) > 1:
            raise ModelError(f'{source} has two columns named "{name}".')
    plain = [*map(plain_heading, header)]
    if "series" not in plain and {*_VALUES} & {*plain}:
        first = next((name for name in plain if _INDICATOR.fullmatch(name)), None)
        plain = ["series" if name == first else name for name in plain]
    known = _ROLES | {plain[column]: "time" for column in _other_times(header)}
    if "series" in plain:
        known |= dict.fromkeys(_VALUES, "value")
    roles: dict[str, int] = {}
    for column, name in enumerate(plain):
        if name in known and roles.setdefault(known[name], column) != column:
            both = listed([header[roles[known[name]]], header[column]])
            raise ModelError(f"{source}: the columns {both} could both be the {known[name]}. Keep one.")
    if "time" not in roles:
        raise ModelError(f'{source} needs a column named "time", "year", "date" or "t_start". It has {listed(header)}.')
    if "series" in roles and "value" not in roles:
        raise ModelError(f'{source} has a column "series", and so needs one named "value" or "count".')
    if {"weight", "sd"} <= roles.keys():
        raise ModelError(f'{source} has both "weight" and "sd". Keep one.')
    return roles
