"""A survey's table, long or wide, as each person's compartment in each wave."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.networks.node_labels import without_decimals
from peerflow.formats.networks.people_table import people_by_order, with_ids
from peerflow.formats.networks.tie_columns import HEADINGS
from peerflow.formats.series.series_table import with_dates_joined
from peerflow.formats.series.time_column import TableTimes, read_times
from peerflow.formats.series.wave_times import times_of_waves
from peerflow.formats.tables import cell_text, is_note, trimmed
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.headings import date_part_in, names_time, plain_heading
from peerflow.formats.tables.numbers import is_number
from peerflow.formats.tables.table import Table, counts_columns, open_table, warn_of_guess
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError, held_warnings, info, listed, suggestion, warn
from peerflow.model.model import Model
from peerflow.model.time.calendar import DATES, TimeScale
from peerflow.networks.network import Network

MISSING = -1
_YEARS = range(1800, 2200)
_MOST_TITLES = 10


class Answers(NamedTuple):
    times: Floats
    """As the table has them, on its `scale`."""
    compartments: Ints
    """Of shape (people, waves), with `MISSING` for no answer."""
    notes: list[str]
    scale: TimeScale = TimeScale()
    origin: float = 0.0
    """Once its times are model times, what a message must add to them."""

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
    time: str
    cell: str


def read_answers(data: Any, model: Model, network: Network, codes: Any, times: Any) -> Answers:
    states = _translator(model, codes)
    if times is not None and (
        hasattr(times, "data_vars") or not values.is_list(times) or np.ndim(np.array(times, object)) != 1
    ):
        raise ModelError("times must be a list, with one for each wave.")
    with held_warnings() as guesses:
        table = _with_any_header(open_table(data, "data"), len(network))
        people = {*map(str, network.labels)}
        if table.row_labels and {*table.header} == people and len(table.rows) != len(people):
            table = table.with_labels_as("time")
        if any(map(_names_wave, table.header)) and not _has_waves_across(table):
            if times is not None:
                raise ModelError("times is for a wide table, and this one has a column of times.")
            answers, read = _of_long(_with_dates(table), network, states)
        else:
            answers, read = _of_wide(table, network, states, times)
    for message, category in guesses:
        warn(message, category)
    found = _placed(table, answers, read, states, network)
    return found._replace(notes=[*(message for message, _ in guesses), *found.notes])


def _names_wave(heading: str) -> bool:
    return names_time(heading.lower()) or heading.lower() in ("wave", "round")


def _with_dates(table: Table) -> Table:
    """Beside a column of waves, columns such as a pupil's year and a month of birth need not make a date."""
    try:
        return with_dates_joined(table)
    except ModelError:
        if any(_names_wave(name) and not names_time(name.lower()) for name in table.header):
            return table
        raise


def _has_waves_across(table: Table) -> bool:
    """A wide table may have a column such as a pupil's year, beside waves such as smoke1 and smoke2."""
    lowered = [name.lower() for name in table.header]
    if "id" not in lowered or "state" in lowered or len({*table.column(lowered.index("id"))}) < len(table.rows):
        return False
    return sum(bool(re.search(r"\d", name)) for name in lowered) > 1


def _with_any_header(table: Table, people: int) -> Table:
    """Return the table with all its rows as wide. One without a header gets empty headings."""
    if not table.header:
        rows = list(table.rows)
        while rows[1:] and is_note(rows[-1][1]):
            rows.pop()
        top = _header_among(rows, people)
        width = max(len(cells) for _, cells in rows)
        table = (
            table._replace(rows=rows, header=[""] * width)
            if top is None
            else table._replace(rows=rows[top:]).headed(trimmed)
        )
    rows = [(line, cells + [""] * (len(table.header) - len(cells))) for line, cells in table.rows]
    return table._replace(rows=rows).rectangular()


def _header_among(rows: list[Row], people: int) -> int | None:
    for index, (_, cells) in enumerate(rows[:_MOST_TITLES]):
        is_named = any(cell.lower() in ("id", "person") or (len(cell) > 1 and _names_wave(cell)) for cell in cells)
        if is_named and sum(map(bool, cells)) > 1 and not is_note(cells):
            return index
    first = rows[0][1]
    names_waves = times_of_waves(first[1:], "") is not None and len({*first[1:]}) == len(first) - 1 > 1
    return 0 if len(rows) == people + 1 or (names_waves and (not first[0] or HEADINGS.fullmatch(first[0]))) else None


def _of_long(table: Table, network: Network, states: Mapping[str, int]) -> tuple[list[_Answer], TableTimes]:
    """With a column for each person in place of "person" and "state", each row is one wave."""
    header = table.header
    time = _time_column(table)
    rest = [column for column, name in enumerate(header) if not _names_wave(name)]
    known = {*map(str, network.labels)}
    if rest and all(header[column] in known for column in rest):
        answers = [_Answer(line, header[own], cells[time], cells[own]) for line, cells in table.rows for own in rest]
    else:
        person, state = _person_and_state(table, rest, known, states)
        answers = [_Answer(line, cells[person], cells[time], cells[state]) for line, cells in table.rows]
    return answers, _times_in(table, time)


def _times_in(table: Table, column: int) -> TableTimes:
    """A column of waves may name them as headings do, such as W1 or month12."""
    places = {cells[column]: table.place(line) for line, cells in table.rows[::-1]}
    are_named = not any(is_number(cell) or is_date(cell) for cell in places)
    if are_named and (read := times_of_waves([*places], table.source)):
        told = ", ".join(f"{time:g}" for time in sorted(read.of_cell.values()))
        notes = [] if read.scale.unit else [info(f"The waves are taken to be at times {told}.")]
        return read._replace(notes=read.notes + notes)
    return read_times(table.header[column], places)


def _time_column(table: Table) -> int:
    """A column such as "year" takes the place of "wave" if it gives each wave one time, in their order."""
    header = table.header
    columns = [column for column, name in enumerate(header) if _names_wave(name)]
    named = [column for column in columns if plain_heading(header[column]) == "time"]
    if named or len(columns) == 1:
        return (named or columns)[0]
    waves = [column for column in columns if not names_time(header[column].lower())]
    times = [column for column in columns if column not in waves]
    if waves:
        times = [column for column in times if _rises_with_waves(table, column, waves[0])]
    chosen = (times or waves)[0]
    ignored = [header[column] for column in columns if column != chosen]
    if not times and all(_is_no_time(table, column, chosen) for column in columns if column != chosen):
        return chosen
    warn_of_guess(table, f'"{header[chosen]}" is read as the time', ignored, 'To choose, call one "time".')
    return chosen


def _is_no_time(table: Table, column: int, wave: int) -> bool:
    """A month of interview says nothing without its year, and a year of birth comes again in every wave."""
    if date_part_in(table.header[column]) not in ("", "year"):
        return True
    waves = table.column(wave)
    waves_with = Counter(cell for cell, _ in {*zip(table.column(column), waves, strict=True)} if not is_nobody(cell))
    return len({*waves}) in waves_with.values()


def _rises_with_waves(table: Table, time: int, wave: int) -> bool:
    if not _match_one_to_one(table.column(time), table.column(wave)):
        return False
    try:
        times = _times_in(table, time).of_cell
    except ModelError:
        return False
    try:
        waves = _times_in(table, wave).of_cell
    except ModelError:  # Names such as "before" and "after" have no order to keep.
        return True
    pairs = sorted({(waves[cells[wave]], times[cells[time]]) for _, cells in table.rows})
    return all(earlier < later for (_, earlier), (_, later) in pairwise(pairs))


def _match_one_to_one(first: list[str], second: list[str]) -> bool:
    return len({*first}) == len({*second}) == len({*zip(first, second, strict=True)})


def _person_and_state(table: Table, columns: list[int], people: set[str], states: Mapping[str, int]) -> tuple[int, int]:
    header = table.header
    named = {header[column].lower(): column for column in columns}
    persons = [named[name] for name in ("person", "id") if name in named]
    persons = persons or [column for column in columns if _holds_people(table, column, people)][:1]
    others = [column for column in columns if column not in persons]
    answered = others if len(others) == 1 else [column for column in others if _holds_answers(table, column, states)]
    answered = [named["state"]] if "state" in named else answered
    if not persons or len(answered) != 1 or answered == persons[:1]:
        raise ModelError(
            f'{table.source} has the columns {listed(header)}. A long table of waves needs "person", "time" and '
            '"state". For counts of the whole community, give observe.'
        )
    person, state = persons[0], answered[0]
    ignored = [header[column] for column in others if column != state]
    if ignored and not ("state" in named and HEADINGS.fullmatch(header[person])):
        used = f'"{header[person]}" is read as the person, and "{header[state]}" as their answer'
        warn_of_guess(table, used, ignored, 'To choose, call them "person" and "state".')
    return person, state


def _holds_people(table: Table, column: int, people: set[str]) -> bool:
    """The codes of answers may be people's numbers too, but they are few."""
    cells = {*map(without_decimals, table.column(column))}
    return cells <= people and (2 * len(cells) > len(people) or bool(HEADINGS.fullmatch(table.header[column])))


def _holds_answers(table: Table, column: int, states: Mapping[str, int]) -> bool:
    return all(_state_of(cell, states) is not None for cell in {*table.column(column)})


def _of_wide(table: Table, network: Network, states: Mapping[str, int], times: Any) -> tuple[list[_Answer], TableTimes]:
    first = table.header[0]
    is_first_named = first and not re.search(r"(?i)\d|base", first) and len({*table.column(0)}) == len(table.rows)
    has_ids = (
        is_first_named and _holds_people(table, 0, {*map(str, network.labels)}) and not _holds_answers(table, 0, states)
    )
    table, ids = with_ids(table, network.labels, network.has_order, first if has_ids else None)
    columns = _wave_columns(table, [column for column in range(len(table.header)) if column != ids], states, times)
    names, read = _times_of(table.source, [table.header[column] for column in columns], times)
    notes = list(read.notes)
    if times is not None and (ordered := _in_order(table, columns, [read.of_cell[name] for name in names])) != columns:
        columns = ordered
        notes.append(
            info(f"The times are those of {listed(table.header[column] for column in columns)}, in that order.")
        )
    if times is None:
        told = ", ".join(names if read.scale == DATES else (f"{read.of_cell[name]:g}" for name in names))
        unit = f", in {read.scale.unit}s" if read.scale.unit and read.scale != DATES else ""
        notes.append(f"The table's columns are taken to be waves at times {told}{unit}.")
    if ids is None:
        persons = [*map(str, _people_in_order(table, network))]
        notes.append("The table's rows are taken to be the network's people, in order.")
    else:
        persons = table.column(ids)
    answers = [
        _Answer(line, person, name, cells[column])
        for person, (line, cells) in zip(persons, table.rows, strict=True)
        for column, name in zip(columns, names, strict=True)
    ]
    return answers, read._replace(notes=notes)


def _people_in_order(table: Table, network: Network) -> list[Any]:
    """Plain lists and arrays have no labels that could disagree with the network's order."""
    if network.has_order and len(table.rows) == len(network) and not (table.is_file or table.row_labels):
        return list(network.labels)
    return people_by_order(table, list(network.labels), network.has_order)


def _in_order(table: Table, columns: list[int], times: list[float]) -> list[int]:
    """Return the column for each of the `times`. Headings such as month12 and month6 say which wave came first."""
    headings = [table.header[column] for column in columns]
    try:
        read = times_of_waves(headings, table.source)
    except ModelError:
        return columns
    own = [read.of_cell[name] for name in headings] if read else []
    if read is None or len({*own}) < len(columns) or np.array_equal(np.argsort(own), np.argsort(times)):
        return columns
    count_waves = sorted(own) == [min(own) + step for step in range(len(own))]
    are_times = bool(read.scale.unit) or count_waves or all(time in _YEARS for time in own)
    if times == sorted(times) and (are_times or all(map(is_number, headings))):
        return [columns[index] for index in np.argsort(own)]
    used = f"the times go with {listed(headings)} from left to right, although those are numbered in another order"
    warn_of_guess(table, used, [], "If that is wrong, put the columns in the order of the times.")
    return columns


def _wave_columns(table: Table, columns: list[int], states: Mapping[str, int], times: Any) -> list[int]:
    """Return all the `columns`, or if they cannot all be waves, those that are numbered or that hold answers."""
    header = table.header

    def are_waves(chosen: list[int]) -> bool:
        if times is not None:
            return len(times) == len(chosen)
        return len(chosen) > 1 and times_of_waves([header[column] for column in chosen], table.source) is not None

    numbered = [column for column in columns if re.search(r"(?i)\d|base", header[column])]
    answered = [column for column in columns if _holds_answers(table, column, states)]
    both = [column for column in numbered if column in answered]
    chosen = next(filter(are_waves, (columns, numbered, both, answered)), columns)
    if ignored := [header[column] for column in columns if column not in chosen]:
        used = f"{listed(header[column] for column in chosen)} are read as the waves"
        warn_of_guess(table, used, ignored, "To choose, leave out the others.")
    return chosen


def _times_of(where: str, names: list[str], times: Any) -> tuple[list[str], TableTimes]:
    """Return what names each wave's time, and those times."""
    if times is not None:
        if len(times) != len(names):
            raise ModelError(f"times must have one for each of the {len(names)} columns of waves in {where}.")
        cells = [*map(cell_text, times)]
        return cells, read_times("times", dict.fromkeys(cells, "times"))
    if not any(names) or (names[0] == "V1" and counts_columns(names)):
        names = [str(number) for number in range(len(names))]
    if (read := times_of_waves(names, where)) is None:
        raise ModelError(
            f'{where} has the columns {listed(names)}. In a wide table each but "person" is one wave, headed by its '
            "time. Leave out the others, or give times."
        )
    if read.scale == TimeScale() and all(time in _YEARS for time in read.of_cell.values()):
        return names, read._replace(scale=TimeScale("year"))
    return names, read


def _translator(model: Model, codes: Any) -> dict[str, int]:
    """Return the compartment for each text that a cell may hold."""
    numbers = {name: number for number, name in enumerate(model.compartments) if name not in model.removed}
    if codes is None:
        return numbers
    if not isinstance(codes, Mapping):
        raise ModelError(f'codes gives the compartment for each answer, as in {{1: "S", 2: "U"}}, not {codes!r}.')
    return {
        without_decimals(str(code)): MISSING
        if name in (None, "")
        else numbers[values.choice("compartment", name, numbers)]
        for code, name in codes.items()
    }


def _state_of(cell: str, states: Mapping[str, int]) -> int | None:
    """Return None for what is neither an answer nor a gap."""
    return states.get(values.matching(without_decimals(cell), states), MISSING if is_nobody(cell) else None)


def _placed(
    table: Table, answers: list[_Answer], read: TableTimes, states: Mapping[str, int], network: Network
) -> Answers:
    times = np.unique([read.of_cell[answer.time] for answer in answers])
    if len(times) < 2:
        raise ModelError(f"{table.source} needs two waves or more.")
    numbers = {str(label): number for number, label in enumerate(network.labels)}
    waves = {cell: int(np.searchsorted(times, time)) for cell, time in read.of_cell.items()}
    meanings = {cell: _state_of(cell, states) for cell in {answer.cell for answer in answers}}
    compartments = np.full((len(network), len(times)), MISSING)
    for line, person, time, cell in answers:
        label = person if person in numbers else values.matching(without_decimals(person), numbers)
        if label not in numbers:
            raise ModelError(f"{table.place(line)}: the network has no person {person!r}.{suggestion(person, numbers)}")
        if (state := meanings[cell]) is None:
            raise ModelError(
                f'{table.place(line)}: "{cell}" is none of {listed(states)}. Say what it means with codes.'
            )
        place = numbers[label], waves[time]
        if MISSING != state != compartments[place] != MISSING:
            raise ModelError(f'{table.place(line)}: "{person}" has two different answers at time {time}.')
        compartments[place] = max(state, compartments[place])
    if (compartments[:, 0] == MISSING).all():
        raise ModelError(
            f"{table.source} has no answer in its first wave, at time {min(waves, key=waves.__getitem__)}."
        )
    return Answers(times, compartments, [*read.notes, *_on_missing(compartments == MISSING)], read.scale)


def _on_missing(is_missing: Flags) -> list[str]:
    notes = []
    if is_missing.any():
        notes.append(
            info(
                f"{is_missing.sum():,} of {is_missing.size:,} answers are missing. They are assumed to be missing at "
                "random."
            )
        )
    if absent := is_missing[:, 0].sum():
        notes.append(
            info(
                "People with no answer in the first wave are assigned states at random, in the proportions of those "
                f"who answered: {absent:,} in all."
            )
        )
    if late := (is_missing[:, 0] & ~is_missing.all(axis=1)).sum():
        notes.append(
            info(
                f"People who are first seen in a later wave enter then: {late:,} in all. Their first answer is their "
                "start, and no evidence of a change."
            )
        )
    return notes
