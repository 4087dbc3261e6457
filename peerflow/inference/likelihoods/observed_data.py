"""A table of observations, each with the formula of its distribution: read, checked, and put in the model's time."""

import json
from collections.abc import Iterable, Mapping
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
    with_strata,
)
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.strata.stratum import EVERYBODY, Stratum
from peerflow.model.time.calendar import Calendar
from peerflow.simulation.observing.formulas import (
    ObservationFormula,
    columns_named,
    formula_reader,
    notes_on_formula,
    refuse_unlike,
)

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
    stratum: Stratum = EVERYBODY
    """That which it observes. Its formula is already of that alone."""

    @property
    def track(self) -> str:
        """The name of its series in its stratum, such as "seen in north"."""
        return self.stratum.naming(self.series)

    @property
    def parameter_time(self) -> float:
        """At which its parameters are read. That lies within its period: a change at the end belongs to the next."""
        return float(np.nextafter(self.time, 0)) if self.since < self.time else self.time


def _one_of_each_form(observations: Iterable[Observation]) -> list[Observation]:
    """Return the first of each series in the strata of each set of axes."""
    firsts: dict[tuple[str, tuple[str, ...]], Observation] = {}
    for observation in observations:
        firsts.setdefault((observation.series, observation.stratum.axes), observation)
    return list(firsts.values())


def by_track(observations: Iterable[Observation]) -> list[list[Observation]]:
    """Return those of each series in each stratum."""
    tracks: dict[tuple[str, Stratum], list[Observation]] = {}
    for observation in observations:
        tracks.setdefault((observation.series, observation.stratum), []).append(observation)
    return list(tracks.values())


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
    axes: tuple[str, ...] = ()
    """Those of the model that have a column in the table."""
    columns: tuple[str, ...] = ()
    """Those that the formulas read."""

    def read_for(self, model: Model, rows: Iterable[Observation]) -> list[Observation]:
        """Return some of its rows with their formulas for another model, which has all that they name."""
        read = formula_reader(model, self.columns, bool(self.axes))
        return [row._replace(formula=read(row.series, row.formula.text, row.stratum)) for row in rows]

    def refuse_unlike(self, model: Model, parameters: Floats) -> None:
        """Refuse a formula that needs one value of a parameter, where these differ among the groups that it covers."""
        for row in _one_of_each_form(self.rows) if np.ptp(parameters, axis=1).any() else ():
            with about(f'observe, "{row.series}"'):
                refuse_unlike(
                    model, row.formula.text, self.columns, row.stratum.axes if self.axes else None, parameters
                )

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
    whole = formula_reader(model, columns, False)
    table = with_strata(table, model, [*texts, *columns], lambda: [whole(*own, EVERYBODY) for own in texts.items()])
    read = formula_reader(model, columns, True) if table.strata else whole
    for series, text in () if table.strata else texts.items():  # A fault in one comes before any in the table.
        read(series, text, EVERYBODY)
    found = source.observations(table, model, texts, columns)
    refuse_before_origin(found.times.min(), found.calendar)
    times = found.calendar.of_table(np.array([found.times, found.ends, found.previous])).T.tolist()
    rows = [
        _observation(found, index, read(series, texts[series], stratum), *times[index])
        for index, (series, stratum) in enumerate(zip(found.series.tolist(), found.of_strata, strict=True))
    ]
    gaps = _gaps_before_flows(found, rows)
    notes = [info(f"Parts of the table that are not used: {listed(found.unused)}.")] if found.unused else []
    notes += [
        note
        for row in _one_of_each_form(rows)
        for note in notes_on_formula(model, row.series, row.formula, row.stratum)
    ]
    if gaps:
        series, stratum, time = gaps[0]
        notes.append(
            f"{stratum.quoting(series)} has a gap at {time:g}, and its next value counts what flowed since then. If it "
            'covers the gap too, leave that row out, or give "t_end".'
        )
    notes += _on_guessed_periods(found.calendar, rows)
    cautions = found.cautions + _on_unheeded_columns(table, columns)
    cautions += [f"The table has {observation.label}." for observation in rows if observation.label.endswith(_EMPTY)][
        :1
    ]
    last = max(observation.until for observation in rows)
    blank = {row: float(found.calendar.of_table(np.array(row[2]))) for row in found.blank_rows}
    blank = {row: time for row, time in blank.items() if 0 <= time < last}
    record = _record(found, columns, list(dict.fromkeys([*gaps, *blank])))
    stops = tuple(blank.values())
    return Observations(
        rows, found.calendar, model, record, notes + found.notes, cautions, stops, found.axes, tuple(columns)
    )


def _observation(
    found: ObservationTable, index: int, formula: ObservationFormula, time: float, end: float, previous: float
) -> Observation:
    """The row's `time`, the `end` of its period and the time of the `previous` row are model times, or NaN."""
    series = str(found.series[index])
    value = float(found.values[index])
    stratum = found.strata[found.stratum_numbers[index]]
    label = f"{stratum.quoting(series)} = {value:g} at {found.times[index]:g}"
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
    return Observation(series, value, formula, found.beside[index], time, since, until, label, stratum)


def _on_guessed_periods(calendar: Calendar, rows: list[Observation]) -> list[str]:
    """Return notes on the counts that are taken to be of what flowed since the row before."""
    guessed = [observation for observation in rows if observation.since < observation.time]
    notes: dict[tuple[str, str], str] = {}
    for track in by_track(guessed):
        series, stratum = track[0].series, track[0].stratum
        starts, ends = calendar.in_table(np.transpose([(own.since, own.until) for own in track]))
        where = (" in its stratum", f" in {stratum.text}") if stratum.axes else ("", "")
        first = info(
            f'Each value of "{series}" is taken as the count since the row before{where[0]}: the first{where[1]}, from '
            f"{starts[0]:g} to {ends[0]:g}. If each is the count from its own time on, give period."
        )
        notes.setdefault((series, "first"), first)
        for note in notes_on_long_periods(stratum.quoting(series), starts, ends):
            notes.setdefault((series, "long"), note)
    return list(notes.values())


def _gaps_before_flows(found: ObservationTable, rows: list[Observation]) -> list[tuple[str, Stratum, float]]:
    """Return the series, the stratum and the table's time of each."""
    seen = set(zip(found.series.tolist(), found.of_strata, found.times.tolist(), strict=True))
    counting = zip(rows, found.previous.tolist(), strict=True)
    starts = [(own.series, own.stratum, previous) for own, previous in counting if 0 < own.since < own.time]
    return [start for start in dict.fromkeys(starts) if start not in seen]


def _on_unheeded_columns(table: SeriesTable, columns: list[str]) -> list[str]:
    headings = [table.header[table.roles[role]] for role in _OF_FITS if role in table.roles]
    unheeded = [heading for heading in headings if heading not in columns]
    if not unheeded:
        return []
    return [f"A likelihood uses a column only if observe names it, and it does not name {listed(unheeded)}."]


def _record(found: ObservationTable, columns: list[str], gaps: list[tuple[str, Stratum, float]]) -> str:
    own: dict[str, Any] = {"series": found.series, "time": found.times, "value": found.values}
    if not np.isnan(found.ends).all():
        own["t_end"] = found.ends
    if taken := {"series", "value", "count", "obs_value"}.intersection(map(str.casefold, columns)):
        raise ModelError(f'observe cannot name a column called "{min(taken)}". Rename it.')
    own |= zip(columns, found.beside.T, strict=True)
    table = {name: [value if value == value else None for value in column.tolist()] for name, column in own.items()}
    table |= {axis: [stratum.label_on(axis) or None for stratum in found.of_strata] for axis in found.axes}
    for series, stratum, time in gaps:
        gap: Mapping[str, object] = {"series": series, "time": time, **dict(zip(*stratum, strict=True))}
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
    for observation in rows:
        formula = observation.formula
        if not formula.distribution.is_bounded or len(formula.counts):
            continue
        corners = np.zeros((len(formula.slots) + 1, table.slots))  # Everybody is in one slot, or in none that is read.
        corners[np.arange(len(formula.slots)), formula.slots] = people
        corners = corners[: table.slots]
        inputs = [*setup.parameters, *observation.columns]
        arguments = formula.arguments(setup, inputs, corners, np.zeros((len(corners), 0)), observation.time)
        named = {argument.name: row for argument, row in zip(formula.distribution.arguments, arguments, strict=True)}
        asked = named["asked"][0] if "asked" in named and np.ptp(named["asked"]) == 0 else np.nan
        if observation.value > asked:
            raise ModelError(f"{observation.label} is more than the {asked:g} who were asked.")
        if not can_grow and asked > people:
            raise ModelError(f"{observation.label}: {asked:g} were asked, and the community holds {people:g}.")
        if not can_grow and observation.value > max(people, arguments[0].max()):
            raise ModelError(f"{observation.label} is more than the community holds, {people:g}. Check population.")
