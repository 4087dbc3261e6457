"""A user's table of observed values, in long or wide form, as one list of observations."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.tables import number_in, read_rows
from peerflow.model.arrays import Flags, Floats, Records
from peerflow.model.errors import ModelError, listed, suggestion, unknown

DATA = Path(__file__).resolve().parents[1] / "catalog" / "data"
_PUBLISHED = ("sacendu", "tennessee")
_GAPS = ("", "na", "n/a", "#n/a", "nan", "null")
_TIMES = ("t", "year", "month", "week", "day")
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

    def only(self, kept: Flags) -> "Observations":
        arrays = {name: each for name, each in self._asdict().items() if isinstance(each, np.ndarray)}
        return self._replace(**{name: each[kept] for name, each in arrays.items()})  # type: ignore[arg-type]


class _Table(NamedTuple):
    source: str
    header: list[str]
    rows: list[tuple[str, list[str]]]
    """Where each row is, for a message, and its cells."""


def read_observations(data: Any, wanted: Collection[str] | None) -> Observations:
    """Return the `wanted` series, or all, of a CSV file, a published data set, a DataFrame or a mapping of columns."""
    table = _from_file(data) if isinstance(data, str | os.PathLike) else _from_columns(data)
    roles = _roles(table)
    names = _series(table, roles)
    for name in wanted or ():
        if name not in names:
            raise ModelError(f"observe, for {table.source}: {unknown('series', name, names)}")
    chosen, found = names if wanted is None else list(wanted), list[tuple[Any, ...]]()
    for place, cells in table.rows:
        if "series" in roles:
            columns = {cells[roles["series"]]: roles["value"]}
        else:
            columns = {name: table.header.index(name) for name in chosen}
        for name, column in columns.items():
            if name in chosen and cells[column].casefold() not in _GAPS:
                value = number_in(f'{place}, column "{table.header[column]}"', cells[column])
                found.append((name, value, *_circumstances(table, roles, place, cells)))
    for name in sorted({*(wanted or ())} - {each[0] for each in found}):
        raise ModelError(f'{table.source} has no values of "{name}".')
    if not found:
        raise ModelError(f"{table.source} has no values.")
    found.sort(key=lambda each: (chosen.index(each[0]), each[2]))
    series, values, times, ends, populations, weights = map(np.array, zip(*found, strict=True))
    others = [name for column, name in enumerate(table.header) if column not in roles.values() and name]
    unused = [name for name in names if name not in series] + (others if "series" in roles else [])
    return Observations(series, times, ends, values, populations, weights, "sd" in roles, unused)


def series_in(path: Path) -> list[str]:
    table = _from_file(path)
    return _series(table, _roles(table))


def _series(table: _Table, roles: dict[str, int]) -> list[str]:
    if "series" in roles:
        return list(dict.fromkeys(cells[roles["series"]] for _, cells in table.rows))
    return [name for column, name in enumerate(table.header) if column not in roles.values() and name]


def _from_file(name: str | os.PathLike[str]) -> _Table:
    path = DATA / f"{name}.csv" if name in _PUBLISHED else Path(name).expanduser()
    if not os.path.isfile(path):
        hint = suggestion(name, [*_PUBLISHED, *map(str, Path().glob("*.csv"))])
        raise ModelError(f'"{name}" is neither a file nor one of the data sets {listed(_PUBLISHED)}.{hint}')
    if not (rows := read_rows(path)):
        raise ModelError(f"{name} is empty.")
    (_, header), *rows = rows
    while not header[-1]:
        header.pop()
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ModelError(
                f"{name}, line {line}: expected {len(header)} cells, as in the header ({listed(header)}), but found "
                f"{len(cells)}. The header comes first, decimals have a point, and a gap is an empty cell."
            )
    return _Table(str(name), header, [(f"{name}, line {line}", cells) for line, cells in rows])


def _from_columns(data: Any) -> _Table:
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
    return _Table("data", [str(name).strip() for name in frame.columns], rows)


def _roles(table: _Table) -> dict[str, int]:
    """Return the column of the time, and of each other thing that is not itself a series."""
    header = table.header
    for name in header:
        if name and header.count(name) > 1:
            raise ModelError(f'{table.source} has two columns named "{name}".')
    plain = [name if name == "T" else name.casefold().replace(" ", "_") for name in header]  # T is often a compartment.
    known = _ROLES | ({} if {"time", "t_start"} & {*plain} else dict.fromkeys(_TIMES, "time"))
    known |= dict.fromkeys(("value", "count"), "value") if "series" in plain else {}
    roles: dict[str, int] = {}
    for column, name in enumerate(plain):
        if name in known and roles.setdefault(known[name], column) != column:
            both = listed([header[roles[known[name]]], header[column]])
            raise ModelError(f"{table.source}: the columns {both} could both be the {known[name]}. Keep one.")
    if "time" not in roles:
        raise ModelError(f'{table.source} needs a column named "time", "year" or "t_start". It has {listed(header)}.')
    if "series" in roles and "value" not in roles:
        raise ModelError(f'{table.source} has a column "series", and so needs one named "value" or "count".')
    if {"weight", "sd"} <= roles.keys():
        raise ModelError(f'{table.source} has both "weight" and "sd". Keep one.')
    return roles


def _circumstances(table: _Table, roles: dict[str, int], place: str, cells: list[str]) -> tuple[float, ...]:
    """Return a row's time, the end of its period, its population and its weight."""

    def read(role: str, default: float = np.nan, least: float = -np.inf) -> float:
        if role not in roles or (role == "end" and cells[roles[role]].casefold() in _GAPS):
            return default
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
    return time, end if end > time else np.nan, read("population", least=0), weight / read("sd", 1.0, 0) ** 2
