"""A table of observations, each with its distribution: read, checked, and put in the model's time."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.inference.likelihoods.measurements import (
    Measurement,
    columns_named,
    measurement,
    notes_on_surveys,
)
from peerflow.formats.observations import Observations, observations_in
from peerflow.formats.series_table import SeriesTable, read_table
from peerflow.formats.tables.selection import Selection
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, listed
from peerflow.model.model import Model
from peerflow.model.setup import Setup

_OF_FITS = ("population", "weight", "sd")
"""Roles that a least-squares fit heeds unasked."""


class Reading(NamedTuple):
    """One observation. Its times count from the model's start."""

    series: str
    value: float
    measurement: Measurement
    columns: Floats
    time: float
    """At which its compartments are read."""
    since: float
    until: float
    """Its flows are counted between these two, and the second is when it is known."""
    label: str
    """For messages."""


class Evidence(NamedTuple):
    readings: list[Reading]
    origin: float
    start: datetime | None
    record: str
    """A table in JSON that gives the same readings."""
    notes: list[str]
    cautions: list[str]


def read_evidence(model: Model, data: Any, observe: object, select: Selection, origin: object) -> Evidence:
    with about("observe"):
        texts = dict(values.table({} if observe is None else observe))
    if not texts:
        raise ModelError('say how each series is observed, as in observe={"seen": "binomial(U, 0.4)"}.')
    table = read_table(data).selected(select).named(texts)
    columns = columns_named(model, texts, table.header)
    measurements = {series: measurement(model, series, text, columns) for series, text in texts.items()}
    found = observations_in(table, texts, model.units.get("t", ""), origin, columns)
    if found.times.min() < found.origin:
        raise ModelError(
            f"the table begins at {found.times.min():g}, before the model starts at {found.origin:g}. Give an earlier "
            "origin."
        )
    readings = [_reading(found, index, measurements[series]) for index, series in enumerate(found.series.tolist())]
    gaps = _gaps_before_flows(found, readings)
    notes = [f"Parts of the table that are not used: {listed(found.unused)}."] if found.unused else []
    notes += notes_on_surveys(model, measurements)
    if gaps:
        series, time = gaps[0]
        notes.append(
            f'"{series}" has a gap at {time:g}, and its next value counts what flowed since then. If it covers the gap '
            'too, leave that row out, or give "t_end".'
        )
    cautions = found.cautions + _on_unheeded_columns(table, columns)
    return Evidence(readings, found.origin, found.start, _record(found, columns, gaps), notes + found.notes, cautions)


def _reading(found: Observations, index: int, measured: Measurement) -> Reading:
    series = str(found.series[index])
    value = float(found.values[index])
    label = f'"{series}" = {value:g} at {found.times[index]:g}'
    if measured.law.counts and (value < 0 or value % 1):
        raise ModelError(f"{label}: {measured.kind} needs a count, which is a whole number, 0 or more.")
    time = float(found.times[index] - found.origin)
    since = until = time
    if not np.isnan(found.ends[index]):
        until = float(found.ends[index] - found.origin)
        if not len(measured.counts):
            raise ModelError(f'{label} has a period, but {measured.text} counts no flow. Leave "t_end" empty.')
    elif len(measured.counts):
        since = float(np.fmax(found.previous[index] - found.origin, 0.0))
    return Reading(series, value, measured, found.beside[index], time, since, until, label)


def _gaps_before_flows(found: Observations, readings: list[Reading]) -> list[tuple[str, float]]:
    """Return the series and the table's time of each."""
    seen = set(zip(found.series.tolist(), found.times.tolist(), strict=True))
    counting = zip(readings, found.previous.tolist(), strict=True)
    starts = [(reading.series, previous) for reading, previous in counting if 0 < reading.since < reading.time]
    return [start for start in dict.fromkeys(starts) if start not in seen]


def _on_unheeded_columns(table: SeriesTable, columns: list[str]) -> list[str]:
    headings = [table.header[table.roles[role]] for role in _OF_FITS if role in table.roles]
    unheeded = [heading for heading in headings if heading not in columns]
    if not unheeded:
        return []
    return [f"A likelihood uses a column only if observe names it, and it does not name {listed(unheeded)}."]


def _record(found: Observations, columns: list[str], gaps: list[tuple[str, float]]) -> str:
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


def refuse_more_than_there_are(readings: list[Reading], setup: Setup) -> None:
    """Refuse a count of people that is more than a closed community holds, or than a survey asked."""
    table = setup.table
    people = setup.start.sum()
    can_grow = len(table.events.compartments) > 0 or (table.changes.amounts.sum(axis=1) > 0).any()
    corners = people * np.eye(table.slots)
    for reading in readings:
        measured = reading.measurement
        if measured.kind not in ("binomial", "survey", "exactly") or len(measured.counts):
            continue
        inputs = [*setup.parameters, *reading.columns]
        arguments = measured.arguments(setup, inputs, corners, np.zeros((table.slots, 0)), reading.time)
        asked = arguments[1].max() if measured.kind == "survey" and arguments[1].min() == arguments[1].max() else np.nan
        if reading.value > asked:
            raise ModelError(f"{reading.label} is more than the {asked:g} who were asked.")
        if not can_grow and asked > people:
            raise ModelError(f"{reading.label}: {asked:g} were asked, and the community holds {people:g}.")
        if not can_grow and reading.value > max(people, arguments[0].max()):
            raise ModelError(f"{reading.label} is more than the community holds, {people:g}. Check population.")
