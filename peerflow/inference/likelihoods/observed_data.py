"""A table of observations, each with the formula of its distribution: read, checked, and put in the model's time."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.models import model_file
from peerflow.formats.series.observations import ObservationTable
from peerflow.formats.series.series_table import SeriesTable
from peerflow.inference.data_options import (
    DataSource,
    notes_on_changing_values,
    notes_on_long_periods,
    refuse_before_origin,
)
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.setup import Setup
from peerflow.model.time.calendar import Calendar
from peerflow.simulation.observing.formulas import ObservationFormula, columns_named, notes_on_surveys, read_formula

_MOST_CORNERS = 1_000
_OF_FITS = ("population", "weight", "sd")
"""Roles that a least-squares fit heeds unasked."""
_EMPTY = " (a count over an empty period, since the model starts then: give period, or an earlier origin)"


class Observation(NamedTuple):
    """One observation. Its times count from the model's start."""

    series: str
    value: float
    formula: ObservationFormula
    columns: Floats
    time: float
    """At which its compartments are read."""
    since: float
    until: float
    """Its flows are counted between these two, and the second is when it is known."""
    label: str
    """For messages."""

    @property
    def parameter_time(self) -> float:
        """At which its parameters are read. That lies within its period: a change at the end belongs to the next."""
        return float(np.nextafter(self.time, 0)) if self.since < self.time else self.time


class Observations(NamedTuple):
    rows: list[Observation]
    calendar: Calendar
    model: model_file.Model
    """For which it was read, with its own times as they were given."""
    record: str
    """A table in JSON that gives the same observations."""
    notes: list[str]
    cautions: list[str]
    blank_times: tuple[float, ...] = ()
    """Those of the rows without a value, up to the last observation."""

    @property
    def times(self) -> Floats:
        """All at which a period begins or an observation is made, in order."""
        return np.unique([(observation.since, observation.until) for observation in self.rows])

    def notes_on_values(self, setup: Setup) -> list[str]:
        """Return a note for each series whose periods hold a change of a value that it is observed with."""
        notes = []
        for series in dict.fromkeys(observation.series for observation in self.rows):
            own = [
                observation
                for observation in self.rows
                if observation.series == series and observation.since < observation.until
            ]
            if own:
                starts, ends = np.transpose([(observation.since, observation.until) for observation in own])
                notes += notes_on_changing_values(setup, series, own[0].formula.program, starts, ends)
        return notes


def read_observations(model: model_file.Model, source: DataSource, observe: object) -> Observations:
    with about("observe"):
        texts = dict(values.table({} if observe is None else observe))
    if not texts:
        raise ModelError('say how each series is observed, as in observe={"seen": "binomial(U, 0.4)"}.')
    table = source.table(texts)
    columns = columns_named(model, texts, table.header)
    formulas = {series: read_formula(model, series, text, columns) for series, text in texts.items()}
    found = source.observations(table, model, texts, columns)
    refuse_before_origin(found.times.min(), found.calendar)
    times = found.calendar.of_table(np.array([found.times, found.ends, found.previous])).T.tolist()
    rows = [
        _observation(found, index, formulas[series], *times[index])
        for index, series in enumerate(found.series.tolist())
    ]
    gaps = _gaps_before_flows(found, rows)
    notes = [info(f"Parts of the table that are not used: {listed(found.unused)}.")] if found.unused else []
    notes += notes_on_surveys(model, formulas)
    if gaps:
        series, time = gaps[0]
        notes.append(
            f'"{series}" has a gap at {time:g}, and its next value counts what flowed since then. If it covers the gap '
            'too, leave that row out, or give "t_end".'
        )
    notes += _on_guessed_periods(found.calendar, rows)
    cautions = found.cautions + _on_unheeded_columns(table, columns)
    cautions += [f"The table has {observation.label}." for observation in rows if observation.label.endswith(_EMPTY)][
        :1
    ]
    last = max(observation.until for observation in rows)
    blank = {row: float(found.calendar.of_table(np.array(row[1]))) for row in found.blank_rows}
    blank = {row: time for row, time in blank.items() if 0 <= time < last}
    record = _record(found, columns, list(dict.fromkeys([*gaps, *blank])))
    return Observations(rows, found.calendar, model, record, notes + found.notes, cautions, tuple(blank.values()))


def _observation(
    found: ObservationTable, index: int, formula: ObservationFormula, time: float, end: float, previous: float
) -> Observation:
    """The row's `time`, the `end` of its period and the time of the `previous` row are model times, or NaN."""
    series = str(found.series[index])
    value = float(found.values[index])
    label = f'"{series}" = {value:g} at {found.times[index]:g}'
    if formula.distribution.counts and (value < 0 or value % 1):
        raise ModelError(f"{label}: {formula.kind} needs a count, which is a whole number, 0 or more.")
    since = until = time
    if not np.isnan(end):
        until = end
        if not len(formula.counts):
            raise ModelError(f'{label} has a period, but {formula.text} counts no flow. Leave "t_end" empty.')
    elif len(formula.counts):
        since = float(np.fmax(previous, 0.0))
        label += _EMPTY if since == until and value and not len(formula.slots) else ""
    return Observation(series, value, formula, found.beside[index], time, since, until, label)


def _on_guessed_periods(calendar: Calendar, rows: list[Observation]) -> list[str]:
    """Return notes on the counts that are taken to be of what flowed since the row before."""
    guessed = [observation for observation in rows if observation.since < observation.time]
    notes = []
    for series in dict.fromkeys(observation.series for observation in guessed):
        own = [(observation.since, observation.until) for observation in guessed if observation.series == series]
        starts, ends = calendar.in_table(np.transpose(own))
        notes.append(
            info(
                f'Each value of "{series}" is taken as the count since the row before: the first, from {starts[0]:g} '
                f"to {ends[0]:g}. If each is the count from its own time on, give period."
            )
        )
        notes += notes_on_long_periods(series, starts, ends)
    return notes


def _gaps_before_flows(found: ObservationTable, rows: list[Observation]) -> list[tuple[str, float]]:
    """Return the series and the table's time of each."""
    seen = set(zip(found.series.tolist(), found.times.tolist(), strict=True))
    counting = zip(rows, found.previous.tolist(), strict=True)
    starts = [
        (observation.series, previous) for observation, previous in counting if 0 < observation.since < observation.time
    ]
    return [start for start in dict.fromkeys(starts) if start not in seen]


def _on_unheeded_columns(table: SeriesTable, columns: list[str]) -> list[str]:
    headings = [table.header[table.roles[role]] for role in _OF_FITS if role in table.roles]
    unheeded = [heading for heading in headings if heading not in columns]
    if not unheeded:
        return []
    return [f"A likelihood uses a column only if observe names it, and it does not name {listed(unheeded)}."]


def _record(found: ObservationTable, columns: list[str], gaps: list[tuple[str, float]]) -> str:
    own: dict[str, Any] = {"series": found.series, "time": found.times, "value": found.values}
    if not np.isnan(found.ends).all():
        own["t_end"] = found.ends
    if taken := {"series", "value", "count", "obs_value"}.intersection(map(str.casefold, columns)):
        raise ModelError(f'observe cannot name a column called "{min(taken)}". Rename it.')
    own |= zip(columns, found.beside.T, strict=True)
    table = {name: [value if value == value else None for value in column.tolist()] for name, column in own.items()}
    for series, time in gaps:
        gap: Mapping[str, object] = {"series": series, "time": time}
        for name, column in table.items():
            column.append(gap.get(name))
    return json.dumps(table, ensure_ascii=False)


def refuse_more_than_there_are(rows: list[Observation], setup: Setup) -> None:
    """Refuse a count of people that is more than a closed community holds, or than a survey asked."""
    table = setup.table
    if table.slots > _MOST_CORNERS:  # The likelihood of such a count is then found to be 0.
        return
    people = setup.start.sum()
    can_grow = len(table.events.compartments) > 0 or (table.changes.amounts.sum(axis=1) > 0).any()
    corners = people * np.eye(table.slots)
    for observation in rows:
        formula = observation.formula
        if not formula.distribution.is_bounded or len(formula.counts):
            continue
        inputs = [*setup.parameters, *observation.columns]
        arguments = formula.arguments(setup, inputs, corners, np.zeros((table.slots, 0)), observation.time)
        named = {argument.name: row for argument, row in zip(formula.distribution.arguments, arguments, strict=True)}
        asked = named["asked"][0] if "asked" in named and np.ptp(named["asked"]) == 0 else np.nan
        if observation.value > asked:
            raise ModelError(f"{observation.label} is more than the {asked:g} who were asked.")
        if not can_grow and asked > people:
            raise ModelError(f"{observation.label}: {asked:g} were asked, and the community holds {people:g}.")
        if not can_grow and observation.value > max(people, arguments[0].max()):
            raise ModelError(f"{observation.label} is more than the community holds, {people:g}. Check population.")
