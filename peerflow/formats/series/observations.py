"""A user's table of observed values, in long or wide form, as one list of observations."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from peerflow.formats.series.origins import TableCalendar, table_calendar
from peerflow.formats.series.series_table import SeriesTable
from peerflow.formats.series.stratum_columns import strata_of
from peerflow.formats.series.time_column import read_times
from peerflow.formats.tables.gaps import MISSING, is_gap, is_suppressed, without_flag
from peerflow.formats.tables.numbers import number_in, plain_numbers
from peerflow.formats.tables.selection import refuse_pooling
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.collector import collector_paused
from peerflow.model.errors import ModelError, about, listed, unknown
from peerflow.model.strata.groups import Labels
from peerflow.model.strata.stratum import Stratum
from peerflow.model.time.calendar import DATES, Calendar, unit_for_dates, without_rounding

Key = TypeVar("Key")
_TIME_ROLES = ("time", "end", "period_start", "period_end")
_SAME_LENGTH = 0.1
"""Months differ in length by this share."""


class ObservationTable(NamedTuple):
    """Each array has an entry for each value that was observed. Gaps are left out. Times are table times."""

    series: Records
    stratum_numbers: Ints
    """The place of each one's stratum among `strata`."""
    times: Floats
    ends: Floats
    """Of a period that begins at the time, or NaN."""
    values: Floats
    populations: Floats
    """Out of which a value was counted, or NaN."""
    weights: Floats
    previous: Floats
    """The time of the series' row before in that stratum, even if that holds a gap; or NaN."""
    beside: Floats
    """The numbers in its row, in some other columns."""
    by_sd: bool
    """Whether the weights come from standard deviations, and so have the units of the values."""
    unused: list[str]
    """The table's other series and columns."""
    calendar: Calendar
    is_dated: bool
    """Whether the table's own times are dates or years."""
    notes: list[str]
    """On how the times were read."""
    cautions: list[str]
    """On what may make the values mislead."""
    record: str
    """A table in JSON that gives the same observations, with times for any dates."""
    strata: list[Stratum]
    axes: tuple[str, ...]
    """Those of the model that have a column."""
    blank_rows: tuple[tuple[str, Stratum, float], ...] = ()
    """A series, a stratum and the time, for each time at which there is a row but no value."""

    @property
    def tracks(self) -> dict[tuple[str, Stratum], list[int]]:
        """The places of each series' values in each stratum."""
        return _places_by(zip(self.series.tolist(), self.of_strata, strict=True))

    @property
    def of_strata(self) -> list[Stratum]:
        return [self.strata[number] for number in self.stratum_numbers.tolist()]

    @property
    def origin(self) -> float:
        return self.calendar.origin

    def only(self, kept: Flags) -> "ObservationTable":
        arrays = {name: value for name, value in self._asdict().items() if isinstance(value, np.ndarray)}
        return self._replace(**{name: array[kept] for name, array in arrays.items()})  # type: ignore[arg-type]


class _ObservedCell(NamedTuple):
    series: str
    column: int
    place: str
    row: list[str]


@collector_paused()
def observations_in(
    table: SeriesTable,
    wanted: Collection[str] | None,
    unit: str,
    origin: Any,
    beside: Sequence[str] = (),
    counts_flow: Callable[[str], bool] = lambda series: False,
    period: object = None,
    axes: Mapping[str, Labels] = MappingProxyType({}),
) -> ObservationTable:
    """Return the `wanted` series, or all. `unit` is the model's unit of time, and `origin` a time, a date or None.

    The columns in `beside` must have a number in each row that has a value. A series that `counts_flow` has the
    `period`, unless its rows have their own. `axes` has the labels for the table's columns of strata.
    """
    roles = table.roles
    names = table.series
    known = {*names} if "series" in roles else {table.header[column] for column in table.others}
    for name in wanted or ():
        if name not in known:
            raise ModelError(f"observe, for {table.source}: {unknown('series', name, names)}")
    chosen = Labels(names if wanted is None else wanted)
    cells, cautions = _cells_with_values(table, chosen)
    if empty := {*(wanted or ())} - {cell.series for cell in cells}:
        raise ModelError(f'{table.source} has no values of "{min(empty)}".')
    if not cells:
        raise ModelError(f"{table.source} has no values.")
    other_columns = [table.header.index(name) for name in beside]
    used = {*other_columns, *(cell.column for cell in cells)}
    spare = [column for column in table.others if column not in used]
    of_cells = strata_of(table, axes, ((cell.place, cell.row) for cell in cells))
    numbers = {stratum: number for number, stratum in enumerate(_in_order(filter(None, set(of_cells)), axes))}
    time_columns = roles["time"], roles.get("end", roles["time"])
    keys = [
        (cell.series, stratum, cell.row[time_columns[0]], cell.row[time_columns[1]])
        for cell, stratum in zip(cells, of_cells, strict=True)
    ]
    refuse_pooling(table.source, table.header, [cell.row for cell in cells], keys, spare)

    series = np.array([cell.series for cell in cells])
    counting = np.isin(series, [name for name in chosen if counts_flow(name)])
    time_of, read = _table_times(table, cells, counting, unit, origin)
    amounts = _numbers(table, cells, None)
    times, ends = _periods(table, time_of, cells, counting, period)
    populations, spreads = _populations_and_spreads(table, cells)
    stratum_numbers = np.array([numbers[stratum] for stratum in of_cells if stratum])
    order = np.lexsort((times, stratum_numbers, np.array([*map(chosen.index, series.tolist())])))
    columns = [column[order] for column in (series, amounts, times, ends, populations, spreads)]
    series, amounts, times, ends, populations, spreads = columns
    by_sd = "sd" in roles
    headings = {"series": "", "value": "", "time": "", "t_end": "end", "population": "population"}
    headings |= {"sd": "sd"} if by_sd else {"weight": "weight"}
    record = {
        name: [value if value == value else None for value in column.tolist()]
        for (name, role), column in zip(headings.items(), columns, strict=True)
        if not role or role in roles or (role == "end" and not np.isnan(ends).all())
    }
    strata = list(numbers)
    in_order = [strata[number] for number in stratum_numbers[order].tolist()]
    record |= {axis: [stratum.label_on(axis) or None for stratum in in_order] for axis, _ in table.strata}
    tracks = _places_by(zip(series.tolist(), in_order, strict=True))
    seen = {*series.tolist()}
    unused = [name for name in names if name not in seen] if "series" in roles else []
    return ObservationTable(
        *(series, stratum_numbers[order], times, ends, amounts, populations, 1 / spreads**2 if by_sd else spreads),
        previous=_previous_times(table, axes, time_of, tracks, times, counts_flow),
        beside=np.reshape([_numbers(table, cells, column)[order] for column in other_columns], (-1, len(cells))).T,
        by_sd=by_sd,
        unused=unused + [table.header[column] for column in spare],
        calendar=read.calendar,
        is_dated=read.is_dated,
        notes=read.notes,
        cautions=[*table.cautions, *read.cautions, *cautions],
        record=json.dumps(record, ensure_ascii=False),
        strata=strata,
        axes=tuple(dict(table.strata)),
        blank_rows=_blank_rows(table, axes, time_of, chosen, {*times.tolist()}),
    )


def _in_order(strata: Iterable[Stratum], axes: Mapping[str, Labels]) -> list[Stratum]:
    """Return them in the order of the model's labels. All labels together come after the last."""

    def place(stratum: Stratum) -> list[int]:
        return [own.index(stratum.label_on(axis)) if axis in stratum.axes else len(own) for axis, own in axes.items()]

    return sorted(strata, key=place)


def _cells_with_values(table: SeriesTable, chosen: Labels) -> tuple[list[_ObservedCell], list[str]]:
    """Return those of the chosen series, and notes on any that were held back or flagged."""
    roles = table.roles
    cells = []
    suppressed = []
    flagged = []
    first = {name: column for column, name in reversed([*enumerate(table.header)])}
    wide = {} if "series" in roles else {name: first[name] for name in chosen}
    for place, row in table.rows:
        columns = {row[roles["series"]]: roles["value"]} if "series" in roles else wide
        population = row[roles["population"]] if "population" in roles else ""
        for name, column in columns.items():
            value = row[column]
            if name not in chosen or value.casefold() in MISSING:
                continue
            if is_suppressed(value) or (population and is_suppressed(population)):
                suppressed.append(value if is_suppressed(value) else population)
                continue
            cells.append(_ObservedCell(name, column, place, row))
            if without_flag(value) != value:
                flagged.append(value)
    notes = []
    if suppressed:
        notes.append(
            f"Suppressed cells are left out as gaps: {len(suppressed):,}, marked {listed(dict.fromkeys(suppressed))}. "
            "If they hide the small counts, the rest are too high. If a mark means none, write 0."
        )
    if flagged:
        notes.append(f'Flagged values, such as "{flagged[0]}", are used as they stand: {len(flagged):,} in all.')
    return cells, notes


def _table_times(
    table: SeriesTable, cells: list[_ObservedCell], counting: Flags, unit: str, origin: Any
) -> tuple[dict[str, float], TableCalendar]:
    """Return the table time of each cell that holds one, and how they were found."""
    roles = table.roles
    heading = table.header[roles["time"]]
    places = _time_cells(table, cells)
    read = read_times(heading, places)
    rows = [cell.row for cell, counts in zip(cells, counting, strict=True) if counts and "period_start" in roles]
    begins = {without_flag(cell.row[roles["time"]]) for cell in cells} | {row[roles["period_start"]] for row in rows}
    first = min(read.of_cell[text] for text in begins if text)
    if read.scale == DATES:
        with about(next(iter(places.values()))):
            unit_for_dates(unit)
    found = table_calendar(heading, read.scale, np.array([*read.of_cell.values()]), first, unit, origin)
    return dict(zip(read.of_cell, found.times.tolist(), strict=True)), found._replace(notes=read.notes + found.notes)


def _time_cells(table: SeriesTable, cells: list[_ObservedCell]) -> dict[str, str]:
    """Return each cell that holds a time, with where it first stands. All dates help to show how they are written."""
    used = {id(cell.row) for cell in cells}
    found: dict[str, str] = {}
    roles = [role for role in _TIME_ROLES if role in table.roles]
    for place, row in table.rows:
        for role in roles:
            column = table.roles[role]
            if not is_gap(row[column]) or (role == "time" and id(row) in used):
                found.setdefault(without_flag(row[column]), f'{place}, column "{table.header[column]}"')
    return found


def _previous_times(
    table: SeriesTable,
    axes: Mapping[str, Labels],
    time_of: Mapping[str, float],
    tracks: Mapping[tuple[str, Stratum], list[int]],
    times: Floats,
    counts_flow: Callable[[str], bool],
) -> Floats:
    roles = table.roles
    is_long = "series" in roles
    names = [row[roles["series"]] if is_long else "" for _, row in table.rows]
    rows_of = _places_by(zip(names, strata_of(table, axes, table.rows, strict=False), strict=True))
    of_rows = {
        role: np.array([time_of.get(without_flag(row[roles[role]]), np.nan) for _, row in table.rows])
        for role in roles.keys() & {"time", "period_end"}
    }
    previous = np.empty(len(times))
    for (name, stratum), places in tracks.items():
        column = of_rows["period_end" if "period_end" in roles and counts_flow(name) else "time"]
        own = np.unique(column[rows_of[name if is_long else "", stratum]])
        previous[places] = np.append(np.nan, own)[np.searchsorted(own, times[places])]
    return previous


def _blank_rows(
    table: SeriesTable, axes: Mapping[str, Labels], time_of: Mapping[str, float], chosen: Labels, observed: set[float]
) -> tuple[tuple[str, Stratum, float], ...]:
    roles = table.roles
    rows = table.rows if "period_end" not in roles else []
    found: dict[float, tuple[str, Stratum]] = {}
    for (_, row), stratum in zip(rows, strata_of(table, axes, rows, strict=False), strict=True):
        name = row[roles["series"]] if "series" in roles else chosen[0]
        time = time_of.get(without_flag(row[roles["time"]]))
        if stratum and name in chosen and time is not None and time not in observed:
            found.setdefault(time, (name, stratum))
    return tuple((*track, time) for time, track in found.items())


def _places_by(keys: Iterable[Key]) -> dict[Key, list[int]]:
    places: dict[Key, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places


def _numbers(table: SeriesTable, cells: list[_ObservedCell], other: int | None) -> Floats:
    """Return the number in each cell, or in an `other` column of its row."""
    columns = [cell.column if other is None else other for cell in cells]
    texts = [cell.row[column] for cell, column in zip(cells, columns, strict=True)]
    if (numbers := plain_numbers(texts)) is not None:
        return numbers
    places = (f'{cell.place}, column "{table.header[column]}"' for cell, column in zip(cells, columns, strict=True))
    return np.array([*map(number_in, places, map(without_flag, texts))])


def _periods(
    table: SeriesTable, time_of: Mapping[str, float], cells: list[_ObservedCell], counting: Flags, period: object
) -> tuple[Floats, Floats]:
    """Return each one's time, and the end of the period that begins then, or NaN."""

    def times_for(role: str) -> Floats:
        if role not in table.roles:
            return np.full(len(cells), np.nan)
        return np.array([time_of.get(without_flag(cell.row[table.roles[role]]), np.nan) for cell in cells], float)

    times, ends, named_starts, named_ends = map(times_for, _TIME_ROLES)
    if (ends < times).any():
        first = np.argmax(ends < times)
        raise ModelError(
            f"{cells[first].place}: this period ends at {ends[first]:g}, before it starts at {times[first]:g}."
        )
    ends = np.where(ends > times, ends, np.nan)
    is_ending = counting & ~np.isnan(named_ends)
    if period is not None:
        length = values.positive("period", period)
        lacking = counting & np.isnan(ends)
        if not lacking.any():
            raise ModelError("period is for a flow whose table has no ends of periods, and there is none here.")
        ends = np.where(lacking, without_rounding(times + length), ends)
        agrees = abs(named_ends - named_starts - length) <= _SAME_LENGTH * length
        named_starts = np.where(agrees, named_starts, without_rounding(named_ends - length))
    has_start = ~np.isnan(named_starts)
    times = np.where(is_ending, np.where(has_start, named_starts, named_ends), times)
    return times, np.where(is_ending, np.where(has_start, named_ends, np.nan), ends)


def _populations_and_spreads(table: SeriesTable, cells: list[_ObservedCell]) -> tuple[Floats, Floats]:
    """Return each one's population or NaN, and its sd or else its weight."""
    roles = table.roles

    def positive(role: str) -> Floats:
        numbers = _numbers(table, cells, roles[role])
        if (numbers <= 0).any():
            first = np.argmax(numbers <= 0)
            where = f'{cells[first].place}, column "{table.header[roles[role]]}"'
            raise ModelError(f"{where}: expected a number above 0, not {numbers[first]:g}.")
        return numbers

    weights = _numbers(table, cells, roles["weight"]) if "weight" in roles else np.ones(len(cells))
    if (weights < 0).any():
        raise ModelError(f"{cells[np.argmax(weights < 0)].place}: a weight cannot be negative.")
    populations = positive("population") if "population" in roles else np.full(len(cells), np.nan)
    return populations, positive("sd") if "sd" in roles else weights
