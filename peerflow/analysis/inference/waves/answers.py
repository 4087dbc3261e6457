"""A survey's table, long or wide, as each person's compartment in each wave."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.series_table import plain_heading
from peerflow.formats.tables import cell_text, frame_rows, read_rows
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.time_column import TableTimes, read_times
from peerflow.formats.wave_times import times_of_waves
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.calendar import DATES, TimeScale
from peerflow.model.errors import ModelError, listed, suggestion
from peerflow.model.model import Model
from peerflow.networks.network import Network

MISSING = -1
_PERSON = ("person", "id")
_MOST_TITLES = 10
_TIME = ("time", "t", "date", "year", "quarter", "month", "week", "day", "wave")


class Answers(NamedTuple):
    times: Floats
    """As the table has them, on its `scale`."""
    compartments: Ints
    """Of shape (people, waves), with `MISSING` for no answer."""
    notes: list[str]
    scale: TimeScale = TimeScale()

    def record(self, model: Model, network: Network) -> str:
        """Return a long table, in JSON."""
        people, waves = np.indices(self.compartments.shape).reshape(2, -1)
        names = np.array([*model.compartments, None], object)
        labels = np.array([str(label) for label in network.labels], object)
        columns = {"person": labels[people], "time": self.times[waves], "state": names[self.compartments.ravel()]}
        return json.dumps({name: column.tolist() for name, column in columns.items()}, ensure_ascii=False)


class _Answer(NamedTuple):
    line: int
    person: str
    time: float
    cell: str


def read_answers(data: Any, model: Model, network: Network, codes: Any, times: Any) -> Answers:
    where, header, rows = _table_of(data, network)
    lowered = [plain_heading(name).lower().removesuffix("s") for name in header]
    columns = [next((lowered.index(name) for name in names if name in lowered), None) for names in (_PERSON, _TIME)]
    rows = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
    notes: list[str] = []
    if columns[1] is None:
        answers, scale, notes = _of_wide(where, header, rows, columns[0], network, times)
    elif columns[0] is None or "state" not in lowered:
        raise ModelError(
            f'{where} has the columns {listed(header)}. A long table of waves needs "person", "time" and "state". For '
            "counts of the whole community, give observe."
        )
    elif times is not None:
        raise ModelError("times is for a wide table, and this one has a column of times.")
    else:
        person, time, state = columns[0], columns[1], lowered.index("state")
        time_of, scale, notes = read_times(header[time], {cells[time]: f"{where}, line {line}" for line, cells in rows})
        answers = [_Answer(line, cells[person], time_of[cells[time]], cells[state]) for line, cells in rows]
    return _placed(where, answers, _translator(model, codes), network, notes)._replace(scale=scale)


def _table_of(data: Any, network: Network) -> tuple[str, list[str], list[Row]]:
    """Return what to call it, its headings, which may be empty, and its rows."""
    import pandas

    if isinstance(data, str | os.PathLike):
        rows = read_rows(path_of(data))
        headers = [
            index for index, (_, cells) in enumerate(rows[:_MOST_TITLES]) if {*map(str.lower, cells)} & {*_PERSON}
        ]
        rows = rows[max(headers, default=0) :]
        is_headed = bool(headers) or len(rows) == len(network) + 1 or bool({*map(str.lower, rows[0][1])} & {*_TIME})
        return str(data), rows.pop(0)[1] if is_headed else [""] * max(len(cells) for _, cells in rows), rows
    try:
        frame = data.to_pandas() if hasattr(data, "dims") else pandas.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise ModelError(f"data must be a table or a file: {error}") from None
    has_people = any(str(name).lower() in _PERSON for name in frame.columns)
    if not has_people and not (isinstance(frame.index, pandas.RangeIndex) and frame.index.name is None):
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame.rename_axis("person").reset_index()
    (_, header), *rows = frame_rows(frame)
    return "data", header, rows


def _of_wide(
    where: str, header: list[str], rows: list[Row], people: int | None, network: Network, times: Any
) -> tuple[list[_Answer], TimeScale, list[str]]:
    columns = [column for column in range(len(header)) if column != people]
    names = [header[column] for column in columns]
    names, read = _times_of(where, names, times)
    waves = [read.of_cell[name] for name in names]
    told = ", ".join(names if read.scale == DATES else (f"{time:g}" for time in waves))
    unit = f", in {read.scale.unit}s" if read.scale.unit and read.scale != DATES else ""
    notes = [] if times is not None else [f"The table's columns are taken to be waves at times {told}{unit}."]
    if people is None:
        if len(rows) != len(network):
            raise ModelError(f'{where} has {len(rows):,} rows for {len(network):,} people. Add a column "person".')
        notes.append("The table's rows are taken to be the network's people, in order.")
    persons = [str(label) for label in network.labels] if people is None else [cells[people] for _, cells in rows]
    answers = [
        _Answer(line, person, time, cells[column])
        for person, (line, cells) in zip(persons, rows, strict=True)
        for column, time in zip(columns, waves, strict=True)
    ]
    return answers, read.scale, notes


def _times_of(where: str, names: list[str], times: Any) -> tuple[list[str], TableTimes]:
    """Return what names each wave's time, and those times."""
    if times is not None:
        if not values.is_list(times) or len(times) != len(names):
            raise ModelError(f"times must have one for each of the {len(names)} columns of waves in {where}.")
        cells = [*map(cell_text, times)]
        return cells, read_times("times", dict.fromkeys(cells, "times"))
    names = names if any(names) else [str(number) for number in range(len(names))]
    if (read := times_of_waves(names, where)) is None:
        raise ModelError(
            f'{where} has the columns {listed(names)}. In a wide table each but "person" is one wave, headed by its '
            "time. Leave out the others, or give times."
        )
    return names, read


def _plain(cell: object) -> str:
    """A column of whole numbers with gaps is often written with decimals."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(cell))


def _translator(model: Model, codes: Any) -> dict[str, int]:
    """Return the compartment for each text that a cell may hold."""
    numbers = {name: number for number, name in enumerate(model.compartments) if name not in model.removed}
    if codes is None:
        return numbers
    if not isinstance(codes, Mapping):
        raise ModelError(f'codes gives the compartment for each answer, as in {{1: "S", 2: "U"}}, not {codes!r}.')
    return {
        _plain(code): MISSING if name in (None, "") else numbers[values.choice("compartment", name, numbers)]
        for code, name in codes.items()
    }


def _placed(where: str, answers: list[_Answer], states: dict[str, int], network: Network, notes: list[str]) -> Answers:
    times = np.unique([answer.time for answer in answers])
    if len(times) < 2:
        raise ModelError(f"{where} needs two waves or more.")
    numbers = {str(label): number for number, label in enumerate(network.labels)}
    waves = {time: number for number, time in enumerate(times.tolist())}
    compartments = np.full((len(network), len(times)), MISSING)
    for line, person, time, cell in answers:
        node = numbers.get(person, numbers.get(_plain(person)))
        if node is None:
            raise ModelError(
                f"{where}, line {line}: the network has no person {person!r}.{suggestion(person, numbers)}"
            )
        if (code := _plain(cell)) not in states and not (is_nobody(cell) or not cell):
            raise ModelError(
                f'{where}, line {line}: "{cell}" is none of {listed(states)}. Say what it means with codes.'
            )
        state = states.get(code, MISSING)
        if MISSING != state != compartments[node, waves[time]] != MISSING:
            raise ModelError(f'{where}, line {line}: "{person}" has two different answers at time {time:g}.')
        compartments[node, waves[time]] = max(state, compartments[node, waves[time]])
    is_missing = compartments == MISSING
    if is_missing[:, 0].all():
        raise ModelError(f"{where} has no answer in its first wave, at time {times[0]:g}.")
    if is_missing.any():
        notes.append(
            f"{is_missing.sum():,} of {is_missing.size:,} answers are missing. That is taken to say nothing of what "
            "they would have been."
        )
    if is_missing[:, 0].any():
        notes.append("Those who are missing from the first wave start as the others do, at random.")
    return Answers(times, compartments, notes)
