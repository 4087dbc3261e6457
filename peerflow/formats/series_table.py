"""A table of series over time: which of its rows are data, and what each of its columns is for."""

import os
import re
from collections.abc import Collection, Mapping
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.periods import PeriodLength, bounds_of, length_in, named_ends, without_length
from peerflow.formats.tables import frame_rows, is_total, read_rows, trimmed, without_titles
from peerflow.formats.tables.dates import date_from_parts, has_mmwr_week, is_date, moments_of
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_gap, without_flag
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.tables.selection import Selection, selected_rows
from peerflow.model import calendar, values
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError, about, listed, suggestion

DATA = Path(__file__).resolve().parents[1] / "catalog" / "data"
_PUBLISHED = ("sacendu", "tennessee")
_PARTS = ("year", "quarter", "month", "week", "day")
_TIMES = (
    "t",
    "date",
    "time_period",
    "ref_date",
    "year_month",
    "hour",
    "hours",
    *_PARTS,
    *(f"{part}s" for part in _PARTS),
)
_ROLES = {
    **{name: name for name in ("series", "population", "weight", "sd")},
    **dict.fromkeys(("time", "t_start"), "time"),
    "t_end": "end",
}
_PART = re.compile(
    r"(?:(?:current|calendar|report(?:ing)?|surveillance|survey|data|death|iso|mmwr|cdc|epi(?:demiologic(?:al)?)?)[_.]?)*"
    r"(year|yr|quarter|qtr|month|week|wk|day)(?:[_.]?(?:number|num|no\.?|code|of_(?:year|death|report)))?"
)
_MMWR = re.compile(r"(?i)mmwr|cdc|epi")
_VALUES = ("value", "count", "obs_value")
_INDICATOR = re.compile(r"(?i)(series|indicator|measure|variable)([ _]name)?")
_YEAR = re.compile(r"(?i)[xy]?((?:1[89]|2[01])\d\d)(?:\.0)?(?:\s*\[.*\])?")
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

    @property
    def others(self) -> list[int]:
        """The columns that have no role."""
        taken = {*self.roles.values(), *self.chosen}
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
        own = self.series
        roles = self.roles
        spelled = {each: name for name in names if (each := values.matching(name, own)) not in names}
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
def read_table(data: Any, sheet: str | int | None = None) -> SeriesTable:
    """Return a file, a published data set, a mapping of columns, or a table of pandas or xarray."""
    if not isinstance(data, str | os.PathLike):
        if sheet is not None:
            raise ModelError("sheet is for a workbook, and data is none.")
        (_, header), *rows = frame_rows(_as_frame(data))
        return _table("data", "row", header, rows)
    path = DATA / f"{data}.csv" if data in _PUBLISHED else path_of(data)
    if not os.path.exists(path):
        hint = suggestion(data, [*_PUBLISHED, *map(str, Path().glob("*.csv"))])
        raise ModelError(f'"{data}" is neither a file nor one of the data sets {listed(_PUBLISHED)}.{hint}')
    (_, header), *rows = _from_the_header(read_rows(path, header_in_comment=True, sheet=sheet))
    while not header[-1]:
        header.pop()
    return _table(str(data), "line", header, rows)


def plain_heading(heading: str) -> str:
    """Return a heading in lower case and without its unit. T is often a compartment."""
    if found := re.fullmatch(r"(?i)(time|t)(?:[\s_]+in)?[\s_/,]+(\w+)", heading):
        heading = found[1] if calendar.unit_in(found[2]) else heading
    heading = heading if heading == "T" else re.sub(r"\s*[(\[].*|\s+since\s.*", "", heading).casefold()
    return re.sub(r"[\s-]+", "_", heading)


def _as_frame(data: Any) -> Any:
    import pandas

    if hasattr(data, "dims"):
        time = values.time_dimension(data)
        is_dataset = hasattr(data, "data_vars")
        if not is_dataset and data.ndim == 2 and data.dims[1] == time:
            data = data.to_pandas().T
        elif len(data.dims) <= (1 if is_dataset else 2):
            data = data.to_pandas()
        elif is_dataset:
            data = data.to_dataframe()
    try:
        frame = pandas.DataFrame(dict(data)) if isinstance(data, Mapping) else data
    except ValueError as error:
        raise ModelError(f"data: these columns do not make a table. {error}.") from None
    frame = frame.to_frame() if isinstance(frame, pandas.Series) else frame
    if not isinstance(frame, pandas.DataFrame):
        raise ModelError(f"data must be a path, a DataFrame or a mapping of columns, not {type(data).__name__}.")
    headings = [str(column) for column in frame.columns]
    has_times = any(map(_names_time, headings))
    if not has_times and frame.index.nlevels == 1 and not frame.index.equals(pandas.RangeIndex(len(frame))):
        name = str(frame.index.name or "")
        if _times_across(["", *headings]):
            frame = frame.rename_axis(name or "series")
        elif not _names_time(name):
            frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return frame


def _table(source: str, noun: str, header: list[str], rows: list[Row]) -> SeriesTable:
    across = _times_across(header)
    times = across or [column for column, name in enumerate(header) if _names_time(name)]
    if times:
        rows = _without_foot(rows, [] if across else times)
    else:
        _roles(source, header)  # This says which headings would do.
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ModelError(
                f"{source}, line {line}: expected {len(header)} cells, as in the header ({listed(header)}), but found "
                f"{len(cells)}. A gap is an empty cell or NA, and a cell that holds the separator goes in quotes."
            )
    cautions: tuple[str, ...] = ()
    if across:
        header, rows, roles = _in_long_form(header, rows, across)
    else:
        rows = _without_sums(rows, times)
        header, rows, cautions = _with_dates_joined(source, noun, header, rows)
        roles = _roles(source, header)
    placed = [(f"{source}, {noun} {line}", cells) for line, cells in rows]
    return _with_periods(SeriesTable(source, header, placed, roles, cautions=cautions))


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
    ends = named_ends(places, unit)
    own_unit = calendar.unit_in(_part_in(heading) or "") or (unit if length_in(heading) else "")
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


def _names_time(heading: str) -> bool:
    return plain_heading(heading) in ("time", "t_start", *_TIMES) or _names_end(heading) or bool(_part_in(heading))


def _names_end(heading: str) -> bool:
    """Tell whether a heading such as "Week Ending Date" stands above times, and not above counts."""
    rest = re.sub(r"(?i)mmwr|date|period|[\W_]", "", without_length(heading))
    return bool(length_in(heading)) and not rest


def _part_in(heading: str) -> str:
    """Return the part of a date that a heading such as "MMWR Week" names, or ""."""
    found = _PART.fullmatch(plain_heading(heading))
    return calendar.unit_in(found[1].replace("qtr", "quarter")) if found else ""


def _is_dated(cell: str) -> bool:
    return is_date(without_length(cell))


def _from_the_header(rows: list[Row]) -> list[Row]:
    """The header is the last row above the data that names a time, or else that has times. A title may name one too."""
    first = None
    for index, (_, cells) in enumerate(rows):
        has_values = any(is_number(cell) or is_date(cell) for cell in cells)
        names_time = any(_names_time(cell) and not (has_values and _names_end(cell)) for cell in cells)
        if first is not None and has_values and not names_time:
            break
        if _times_across(cells):
            return trimmed(rows[index:])
        if names_time and sum(map(bool, cells)) > 1:
            first = index
    return without_titles(rows) if first is None else trimmed(rows[first:])


def _times_across(header: list[str]) -> list[int]:
    """Return the columns whose headings are years or dates, if all that follow some labels are so."""
    times = [column for column, cell in enumerate(header) if _YEAR.fullmatch(cell) or _is_dated(cell)]
    if len({header[column] for column in times}) < 2 or times[0] == 0 or any(map(is_number, header[: times[0]])):
        return []
    return times if times == list(range(times[0], times[-1] + 1)) else []


def _in_long_form(header: list[str], rows: list[Row], times: list[int]) -> tuple[list[str], list[Row], dict[str, int]]:
    labels = header[: times[0]]
    series = next((column for column, name in enumerate(labels) if _INDICATOR.fullmatch(name)), 0)
    years = {column: found[1] for column in times if (found := _YEAR.fullmatch(header[column]))}
    long = [
        (line, [*cells[: len(labels)], years.get(column, header[column]), cells[column]])
        for line, cells in rows
        for column in times
    ]
    roles = {"series": series, "time": len(labels), "value": len(labels) + 1}
    return [*labels, "year" if years else "date", "value"], long, roles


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


def _with_dates_joined(
    source: str, noun: str, header: list[str], rows: list[Row]
) -> tuple[list[str], list[Row], tuple[str, ...]]:
    """Make one column of a year and its quarter, month or week, and perhaps the day. Return any caution too."""
    plain = [plain_heading(name) for name in header]
    parts = {part: column for column, name in reversed([*enumerate(header)]) if (part := _part_in(name))}
    parts = {name: plain.index(name) if name in plain else parts[name] for name in _PARTS if name in parts}
    if "year" not in parts or len(parts) < 2 or {"time", "t_start"} & {*plain}:
        return header, rows, ()
    kept = [column for column in range(len(header)) if _part_in(header[column]) not in parts]
    if "date" in plain or any(map(_names_end, header)):  # It says all that they do.
        narrowed = [(line, [cells[column] for column in kept]) for line, cells in rows]
        return [header[column] for column in kept], narrowed, ()
    dates = []
    for line, cells in rows:
        with about(f"{source}, {noun} {line}"):
            dates.append(date_from_parts({name: cells[column] for name, column in parts.items()}))
    is_mmwr = "week" in parts and bool(_MMWR.search(header[parts["week"]]))
    cautions: tuple[str, ...] = ()
    if not is_mmwr and has_mmwr_week(dates):
        cautions = ("It has a week 53 that ISO's calendar lacks, so its weeks are read as CDC's MMWR weeks.",)
    if is_mmwr or cautions:
        places = {date: f"{source}, {noun} {line}" for date, (line, _) in zip(dates, rows, strict=True)}
        sundays = moments_of(places, by_mmwr=True)
        dates = [calendar.text_of(sundays[date]) for date in dates]
    joined = [
        (line, [date, *(cells[column] for column in kept)]) for date, (line, cells) in zip(dates, rows, strict=True)
    ]
    return ["date", *(header[column] for column in kept)], joined, cautions


def _other_times(header: list[str]) -> list[int]:
    """Return the columns that hold the time, if none is named so. A usual heading comes before a rarer one."""
    plain = [*map(plain_heading, header)]
    if {"time", "t_start"} & {*plain}:
        return []
    ends = [column for column, name in enumerate(header) if _names_end(name)]
    usual = [column for column, name in enumerate(plain) if name in _TIMES]
    return ends or usual or [column for column, name in enumerate(header) if _part_in(name)]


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
