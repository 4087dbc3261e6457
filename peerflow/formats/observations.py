"""A user's table of observed values, in long or wide form, as one list of observations."""

import datetime
import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.tables import MISSING, Row, is_note, is_total, read_rows, trimmed, without_titles
from peerflow.formats.tables.dates import is_date, times_of
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.errors import ModelError, listed, suggestion, unknown, warn

DATA = Path(__file__).resolve().parents[1] / "catalog" / "data"
_PUBLISHED = ("sacendu", "tennessee")
_TIMES = ("t", "year", "years", "month", "months", "week", "weeks", "day", "days", "quarter", "date")
_ROLES = {
    **{name: name for name in ("series", "population", "weight", "sd")},
    **dict.fromkeys(("time", "t_start"), "time"),
    "t_end": "end",
}


class Observations(NamedTuple):
    """Each array has an entry for each value that was observed. Gaps are left out."""

    series: Records
    times: Floats
    ends: Floats
    """Of a period that begins at the time, or NaN."""
    values: Floats
    populations: Floats
    """Out of which a value was counted, or NaN."""
    weights: Floats
    by_sd: bool
    """Whether the weights come from standard deviations, and so have the units of the values."""
    unused: list[str]
    """The table's other series and columns."""
    origin: float
    """The time at which the model starts."""
    notes: list[str]
    """On how the times were read."""
    record: str
    """A table in JSON that gives the same observations, with times for any dates."""

    def only(self, kept: Flags) -> "Observations":
        arrays = {name: each for name, each in self._asdict().items() if isinstance(each, np.ndarray)}
        return self._replace(**{name: each[kept] for name, each in arrays.items()})  # type: ignore[arg-type]


class Table(NamedTuple):
    source: str
    header: list[str]
    rows: list[tuple[str, list[str]]]
    """Where each row is, for a message, and its cells."""
    roles: dict[str, int]
    """The column of the time, and of each other thing that is not itself a series."""

    @property
    def others(self) -> list[str]:
        return [name for column, name in enumerate(self.header) if column not in self.roles.values() and name]

    @property
    def series(self) -> list[str]:
        if "series" in self.roles:
            return list(dict.fromkeys(cells[self.roles["series"]] for _, cells in self.rows))
        return self.others

    def named(self, names: Collection[str]) -> "Table":
        """Return the table with these spellings, for series whose own differ in letter case or spaces."""
        own, roles = self.series, self.roles
        spelled = {each: name for name in names if (each := values.matching(name, own)) not in names}
        if "series" not in roles:
            return self._replace(header=[spelled.get(name, name) for name in self.header])
        at = roles["series"]
        return self._replace(
            rows=[(place, [*row[:at], spelled.get(row[at], row[at]), *row[at + 1 :]]) for place, row in self.rows]
        )


def read_table(data: Any) -> Table:
    """Return a file, a published data set, a DataFrame or a mapping of columns."""
    return _from_file(data) if isinstance(data, str | os.PathLike) else _from_columns(data)


def observations_in(table: Table, wanted: Collection[str] | None, unit: str, origin: Any) -> Observations:
    """Return the `wanted` series, or all. `unit` is the model's unit of time, and `origin` a time, a date or None."""
    roles, names = table.roles, table.series
    times_of_dates, origin, notes = _calendar(table, unit, origin)
    for name in wanted or ():
        if name not in names:
            raise ModelError(f"observe, for {table.source}: {unknown('series', name, names)}")
    chosen, found = names if wanted is None else list(wanted), list[tuple[Any, ...]]()
    for place, cells in table.rows:
        if "series" in roles:
            places = {cells[roles["series"]]: roles["value"]}
        else:
            places = {name: table.header.index(name) for name in chosen}
        for name, column in places.items():
            if name in chosen and cells[column].casefold() not in MISSING:
                value = number_in(f'{place}, column "{table.header[column]}"', cells[column])
                found.append((name, value, *_circumstances(table, times_of_dates, place, cells)))
    for name in sorted({*(wanted or ())} - {each[0] for each in found}):
        raise ModelError(f'{table.source} has no values of "{name}".')
    if not found:
        raise ModelError(f"{table.source} has no values.")
    found.sort(key=lambda each: (chosen.index(each[0]), each[2]))
    series, amounts, times, ends, populations, spreads = map(np.array, columns := list(zip(*found, strict=True)))
    by_sd, headings = (
        "sd" in roles,
        ("series", "value", "time", "t_end", "population", "sd" if "sd" in roles else "weight"),
    )
    record = {
        name: [each if each == each else None for each in column]
        for name, column in zip(headings, columns, strict=True)
        if name in headings[:3] or _ROLES[name] in roles
    }
    unused = [name for name in names if name not in series] + (table.others if "series" in roles else [])
    first, last = times.min(), np.nanmax([times, ends])
    if origin is None and first >= max(1000, 5 * (last - first)):
        origin = first
        notes.append(f"The times look like years, so the model starts at {first:g}. To choose its start, give origin.")
    arrays = series, times, ends, amounts, populations, 1 / spreads**2 if by_sd else spreads
    return Observations(*arrays, by_sd, unused, origin or 0.0, notes, json.dumps(record, ensure_ascii=False))


def _calendar(table: Table, unit: str, origin: Any) -> tuple[dict[str, float], float | None, list[str]]:
    """Return the time of each date in the table, the origin as a time, and notes."""
    columns = [table.roles[role] for role in ("time", "end") if role in table.roles]
    cells = {
        row[each]: place for place, row in table.rows[::-1] for each in columns if row[each].lower() not in MISSING
    }
    times, notes = dict[str, float](), []
    origin = float(origin) if isinstance(origin, str) and is_number(origin) else origin
    if any(map(is_date, cells)):
        given = {str(origin): "origin"} if isinstance(origin, str | datetime.date) else {}
        times, counted = times_of(dict(reversed(cells.items())) | given, unit)
        origin = times[str(origin)] if given else origin
        notes.append(f"The dates are read as {counted}.")
        if not unit:
            warn(f"{table.source} has dates, and they are read as years. For another unit, set t under [units].")
    try:
        return times, None if origin is None else values.number(origin), notes
    except ModelError as error:
        raise ModelError(f"origin: {error}") from None


def _from_file(name: str | os.PathLike[str]) -> Table:
    path = DATA / f"{name}.csv" if name in _PUBLISHED else Path(name).expanduser()
    if not os.path.isfile(path):
        hint = suggestion(name, [*_PUBLISHED, *map(str, Path().glob("*.csv"))])
        raise ModelError(f'"{name}" is neither a file nor one of the data sets {listed(_PUBLISHED)}.{hint}')
    (_, header), *rows = _from_the_header(read_rows(path, header_in_comment=True))
    while not header[-1]:
        header.pop()
    roles = _roles(str(name), header)
    while rows and is_note(rows[-1][1]):
        rows.pop()
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ModelError(
                f"{name}, line {line}: expected {len(header)} cells, as in the header ({listed(header)}), but found "
                f"{len(cells)}. A gap is an empty cell or NA, and a cell that holds the separator goes in quotes."
            )
    if (
        rows
        and not any(character.isdigit() for character in rows[0][1][roles["time"]])
        and not any(map(is_number, rows[0][1]))
    ):
        rows.pop(0)  # It holds units.
    rows = [(line, cells) for line, cells in rows if not is_total(cells[roles["time"]])]
    return Table(str(name), header, [(f"{name}, line {line}", cells) for line, cells in rows], roles)


def _from_the_header(rows: list[Row]) -> list[Row]:
    """The header is the last row above the data that names a time. A title may name one too."""
    first = None
    for index, (_, cells) in enumerate(rows):
        times = [column for column, cell in enumerate(cells) if _plain(cell) in ("time", "t_start", *_TIMES)]
        if first is not None and any(is_number(cell) or is_date(cell) for cell in cells) and not times:
            break
        first = index if times and sum(map(bool, cells)) > 1 else first
    return without_titles(rows) if first is None else trimmed(rows[first:])


def _from_columns(data: Any) -> Table:
    import pandas

    try:
        frame = pandas.DataFrame(dict(data)) if isinstance(data, Mapping) else data
    except ValueError as error:
        raise ModelError(f"data: these columns do not make a table. {error}.") from None
    if not isinstance(frame, pandas.DataFrame):
        raise ModelError(f"data must be a path, a DataFrame or a mapping of columns, not {type(data).__name__}.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = [
        (f"data, row {number}", ["" if pandas.isna(cell) else str(cell).strip() for cell in cells])
        for number, cells in enumerate(frame.itertuples(index=False))
    ]
    header = [str(name).strip() for name in frame.columns]
    return Table("data", header, rows, _roles("data", header))


def _plain(heading: str) -> str:
    """Return a heading in lower case and without its unit. T is often a compartment."""
    return heading if heading == "T" else re.sub(r"[\s-]+", "_", re.sub(r"\s+[(\[].*", "", heading).casefold())


def _roles(source: str, header: list[str]) -> dict[str, int]:
    for name in header:
        if name and header.count(name) > 1:
            raise ModelError(f'{source} has two columns named "{name}".')
    plain = [*map(_plain, header)]
    known = _ROLES | ({} if {"time", "t_start"} & {*plain} else dict.fromkeys(_TIMES, "time"))
    known |= dict.fromkeys(("value", "count"), "value") if "series" in plain else {}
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


def _circumstances(table: Table, dates: Mapping[str, float], place: str, cells: list[str]) -> tuple[float, ...]:
    """Return a row's time, the end of its period, its population, and its sd or else its weight."""
    roles = table.roles

    def read(role: str, default: float = np.nan, least: float = -np.inf) -> float:
        if role not in roles or (role == "end" and cells[roles[role]].casefold() in MISSING):
            return default
        if role in ("time", "end") and cells[roles[role]] in dates:
            return dates[cells[roles[role]]]
        where = f'{place}, column "{table.header[roles[role]]}"'
        value = number_in(where, cells[roles[role]])
        if value <= least:
            raise ModelError(f"{where}: expected a number above {least:g}, not {value:g}.")
        return value

    time, end = read("time"), read("end")
    if end < time:
        raise ModelError(f"{place}: this period ends at {end:g}, before it starts at {time:g}.")
    if (weight := read("weight", 1.0)) < 0:
        raise ModelError(f"{place}: a weight cannot be negative.")
    return time, end if end > time else np.nan, read("population", least=0), read("sd", weight, 0)
