"""How a table of observations is to be read, whatever the method of fitting; and the periods of its counts."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.series.observations import ObservationTable, observations_in
from peerflow.formats.series.series_table import SeriesTable, read_table
from peerflow.formats.series.stratum_columns import axis_columns, label_in, with_series_as_strata
from peerflow.formats.tables.selection import Selection
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.expressions.program import Program
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.strata.groups import PLAIN_AXIS
from peerflow.model.structure.quantities import COUNTS
from peerflow.model.time.calendar import Calendar
from peerflow.results.datasets import label_attrs
from peerflow.runtime.held_rules import TimedParameters

_COUNT = re.compile(rf"\b({'|'.join(COUNTS)})\s*\(")
_LONG = 1.9
"""A period that is so many times as long as its neighbours stands out."""


class DataSource(NamedTuple):
    """The arguments that say what the data are."""

    data: Any
    select: Selection = None
    origin: object = None
    period: object = None
    sheet: str | int | None = None

    def table(self, names: Collection[str]) -> SeriesTable:
        """Return the selected rows, with the series spelled as in `names`."""
        return read_table(self.data, self.sheet).selected(self.select).named(names)

    def observations(
        self, table: SeriesTable, model: Model, observe: dict[str, Any] | None, beside: Sequence[str] = ()
    ) -> ObservationTable:
        """Without `observe`, each series is its own expression."""

        def counts_flow(series: str) -> bool:
            return bool(_COUNT.search(str((observe or {}).get(series, series))))

        unit = model.units.get("t", "")
        return observations_in(table, observe, unit, self.origin, beside, counts_flow, self.period, model.groups.axes)


def with_strata(
    table: SeriesTable, model: Model, series: Sequence[str], read_whole: Callable[[], object]
) -> SeriesTable:
    """Return the table with its columns of strata known. `read_whole` reads the expressions as if it had none.

    A column "group" is often just a label. It is taken so if it chose the rows, or holds one word that the model does
    not have, as long as the expressions say for themselves whom they count.
    """
    table = with_series_as_strata(table, model.groups.axes, series)
    columns = axis_columns(table, model.groups.axes, series)
    if list(model.axes) == [PLAIN_AXIS] and columns:
        column = columns[PLAIN_AXIS]
        cells = {row[column] for _, row in table.rows}
        labels = {label_in(cell, model.groups.axes[PLAIN_AXIS]) for cell in cells}
        is_chosen = column in table.chosen and (len(cells) == 1 or None in labels)
        if (is_chosen or labels == {None}) and _succeeds(read_whole):
            return table
    return table._replace(strata=tuple(columns.items()))


def _succeeds(call: Callable[[], object]) -> bool:
    try:
        call()
    except ModelError:
        return False
    return True


def refuse_before_origin(first: float, calendar: Calendar) -> None:
    """`first` is the table time at which the observations begin."""
    if calendar.of_table(np.array(first)) < 0:
        raise ModelError(
            f"the table begins at {first:g}, before the model starts at {calendar.origin:g}. Give an earlier origin."
        )


def table_time_labels(model: Model, calendar: Calendar) -> dict[str, str]:
    """Return the `attrs` of an axis of table times. The model's unit may count from its own start."""
    labels = label_attrs(model, "t")
    if calendar.origin and "units" in labels:
        labels["units"] = re.split(r"(?i)\s+(?:since|from|after)\s", labels["units"])[0]
    return labels


def notes_on_long_periods(quoted: str, starts: Floats, ends: Floats) -> list[str]:
    """Return a note if one of a `quoted` series' periods, in table time, is far longer than those on either side."""
    order = np.argsort(ends)
    starts, ends = starts[order], ends[order]
    lengths = ends - starts
    beside = np.fmax(np.append(np.nan, lengths[:-1]), np.append(lengths[1:], np.nan))
    is_long = (lengths > _LONG * beside) & (beside > 0)
    if not is_long.any():
        return []
    first = is_long.argmax()
    return [
        f"{quoted} at {ends[first]:g} is taken as the count since {starts[first]:g}, a period "
        f"{lengths[first] / beside[first]:.2g} times as long as those beside it. If a row is missing, add it with an "
        "empty value, or give period."
    ]


def notes_on_changing_values(setup: Setup, series: str, program: Program, starts: Floats, ends: Floats) -> list[str]:
    """Return a note if an observation reads a value that changes within one of its periods, in model time."""
    model = setup.model
    table = setup.table
    lasts = np.nextafter(ends, 0)
    changing = []
    for index, (name, schedule) in enumerate(model.schedules.items()):
        if index in program.reads("lookup"):
            first, last = (schedule.at(times[:, None], table.groups) for times in (starts, lasts))
            changing += [name] if not np.allclose(first, last, rtol=1e-9, atol=0) else []
    if rows := sorted({*program.reads("parameter")} & {*table.events.parameters}):
        timed = TimedParameters(setup, float(ends.max()))
        first, last = (np.array([timed.at(setup.parameters, time) for time in times]) for times in (starts, lasts))
        names = list(model.parameters)
        changing += [names[row] for row in rows if row not in timed.rows or (first[:, row] != last[:, row]).any()]
    if not changing:
        return []
    return [
        f'"{series}" is observed with one value of {listed(changing)} for each period, though that can change within '
        "one. To follow such a change, put the factor in a transition, and count that."
    ]
