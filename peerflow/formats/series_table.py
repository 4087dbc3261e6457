"""A table of series over time: which of its rows are data, and what each of its columns is for."""

import os
import re
from collections.abc import Collection, Mapping
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple

from peerflow.formats.files import path_of
from peerflow.formats.tables import frame_rows, is_total, read_rows, trimmed, without_titles
from peerflow.formats.tables.dates import date_from_parts, is_date
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_gap, without_flag
from peerflow.formats.tables.numbers import is_number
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
    """The column of the time, and of each other thing that is not itself a series."""
    chosen: frozenset[int] = frozenset()
    """The columns by which the rows were selected."""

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
def read_table(data: Any) -> SeriesTable:
    """Return a file, a published data set, a mapping of columns, or a table of pandas or xarray."""
    if not isinstance(data, str | os.PathLike):
        (_, header), *rows = frame_rows(_as_frame(data))
        return _table("data", "row", header, rows)
    path = DATA / f"{data}.csv" if data in _PUBLISHED else path_of(data)
    if not os.path.exists(path):
        hint = suggestion(data, [*_PUBLISHED, *map(str, Path().glob("*.csv"))])
        raise ModelError(f'"{data}" is neither a file nor one of the data sets {listed(_PUBLISHED)}.{hint}')
    (_, header), *rows = _from_the_header(read_rows(path, header_in_comment=True))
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
    has_times = any(plain_heading(heading) in ("time", "t_start", *_TIMES) for heading in headings)
    if not has_times and frame.index.nlevels == 1 and not frame.index.equals(pandas.RangeIndex(len(frame))):
        name = str(frame.index.name or "")
        if _times_across(["", *headings]):
            frame = frame.rename_axis(name or "series")
        elif plain_heading(name) not in _TIMES and plain_heading(name) != "time":
            frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return frame


def _table(source: str, noun: str, header: list[str], rows: list[Row]) -> SeriesTable:
    across = _times_across(header)
    times = across or [
        column for column, name in enumerate(header) if plain_heading(name) in ("time", "t_start", *_TIMES)
    ]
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
    if across:
        header, rows, roles = _in_long_form(header, rows, across)
    else:
        rows = _without_sums(rows, times)
        header, rows = _with_dates_joined(source, noun, header, rows)
        roles = _roles(source, header)
    return SeriesTable(source, header, [(f"{source}, {noun} {line}", cells) for line, cells in rows], roles)


def _from_the_header(rows: list[Row]) -> list[Row]:
    """The header is the last row above the data that names a time, or else that has times. A title may name one too."""
    first = None
    for index, (_, cells) in enumerate(rows):
        names_time = any(plain_heading(cell) in ("time", "t_start", *_TIMES) for cell in cells)
        if first is not None and any(is_number(cell) or is_date(cell) for cell in cells) and not names_time:
            break
        if _times_across(cells):
            return trimmed(rows[index:])
        if names_time and sum(map(bool, cells)) > 1:
            first = index
    return without_titles(rows) if first is None else trimmed(rows[first:])


def _times_across(header: list[str]) -> list[int]:
    """Return the columns whose headings are years or dates, if all that follow some labels are so."""
    times = [column for column, cell in enumerate(header) if _YEAR.fullmatch(cell) or is_date(cell)]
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
        has_time = any(is_number(cells[time]) or is_date(cells[time]) for time in times if time < len(cells))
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


def _with_dates_joined(source: str, noun: str, header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Make one column of a year and its quarter, month or week, and perhaps the day."""
    plain = [plain_heading(name) for name in header]
    parts = {name: plain.index(name) for name in _PARTS if name in plain}
    if "year" not in parts or len(parts) < 2 or {"time", "t_start"} & {*plain}:
        return header, rows
    kept = [column for column in range(len(header)) if column not in parts.values()]
    if "date" in plain:  # It says all that they do.
        return [header[column] for column in kept], [(line, [cells[column] for column in kept]) for line, cells in rows]
    joined = []
    for line, cells in rows:
        with about(f"{source}, {noun} {line}"):
            date = date_from_parts({name: cells[column] for name, column in parts.items()})
        joined.append((line, [date, *(cells[column] for column in kept)]))
    return ["date", *(header[column] for column in kept)], joined


def _roles(source: str, header: list[str]) -> dict[str, int]:
    for name in header:
        if name and header.count(name) > 1:
            raise ModelError(f'{source} has two columns named "{name}".')
    plain = [*map(plain_heading, header)]
    if "series" not in plain and {*_VALUES} & {*plain}:
        first = next((name for name in plain if _INDICATOR.fullmatch(name)), None)
        plain = ["series" if name == first else name for name in plain]
    known = _ROLES | ({} if {"time", "t_start"} & {*plain} else dict.fromkeys(_TIMES, "time"))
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
