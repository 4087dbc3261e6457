"""A table of observations, each with the formula of its distribution: read, checked, and put in the model's time."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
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
from peerflow.inference.likelihoods.distributions import DISTRIBUTIONS, ObservationDistribution
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.labels import keys_covering
from peerflow.model.errors import ModelError, Origins, TextError, about, info, listed
from peerflow.model.expressions import syntax
from peerflow.model.expressions.program import ACROSS_GROUPS, Program, Step
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.structure.quantities import COUNTS, Counting
from peerflow.model.time.calendar import Calendar
from peerflow.model.values import text as checked_text

_MOST_CORNERS = 1_000
_FUNCTIONS = dict.fromkeys(COUNTS, (1, 1)) | {
    name: (len(distribution.arguments) - distribution.takes_everybody, len(distribution.arguments))
    for name, distribution in DISTRIBUTIONS.items()
}

_OF_FITS = ("population", "weight", "sd")
"""Roles that a least-squares fit heeds unasked."""
_EMPTY = " (a count over an empty period, since the model starts then: give period, or an earlier origin)"


class ObservationFormula(NamedTuple):
    text: str
    kind: str
    program: Program
    """It gives the arguments. After the model's parameters it reads the table's columns, and then the counts."""
    counts: Floats
    """Of shape (counts, rows): the weight of each row's flow in each `flow`, `inflow` and `outflow`."""

    @property
    def distribution(self) -> ObservationDistribution:
        return DISTRIBUTIONS[self.kind]

    @property
    def slots(self) -> Ints:
        """Those that it reads."""
        compartments = np.array(sorted(self.program.reads("state")), int)
        return (compartments[:, None] * self.program.groups + np.arange(self.program.groups)).ravel()

    def arguments(
        self, setup: Setup, inputs: Sequence[Floats | float], states: Floats, counted: Floats, time: float
    ) -> Floats:
        """Return a row for each. `inputs` are the parameters and the columns. The arrays have a row for each state."""
        shaped = states.reshape(len(states), *setup.start.shape)
        parameters = [*map(np.asarray, inputs), *counted.T[..., None]]
        return setup.table.evaluate(self.program, shaped, parameters, 1.0, time)[..., 0].T


def _columns_named(model: Model, observe: dict[str, object], header: Collection[str]) -> list[str]:
    """Return the columns of a table that arguments name. A compartment or a definition hides one."""
    found: dict[str, None] = {}
    for series, text in observe.items():
        with Origins().blame("observe", series, text if isinstance(text, str) else ""):
            for use in _names_in(_parsed(text)):
                if use.name in header and use.name in (*model.parameters, *model.schedules):
                    raise TextError(f'"{use.name}" is both a parameter and a column. Rename the column.', use.span)
                if column := _column_for(model, use.name, header):
                    found[column] = None
    return list(found)


def _column_for(model: Model, name: str, header: Collection[str]) -> str:
    """Return the heading that a name stands for, whatever its letter case; or "" if the name is the model's."""
    is_own = name in (*model.compartments, *model.definitions, *model.parameters, *model.schedules, "t")
    heading = values.matching(name, header)
    return heading if heading in header and not is_own else ""


def names_a_distribution(observe: object) -> bool:
    """Tell whether any series of `observe` has one, or a misspelling of one."""
    texts = observe.values() if isinstance(observe, Mapping) else ()
    calls = [re.match(r"\s*(\w+)\s*\(", str(text)) for text in texts]
    return any(get_close_matches(call[1].lower(), DISTRIBUTIONS, cutoff=0.8) for call in calls if call)


def _read_formula(model: Model, series: str, text: object, columns: Sequence[str]) -> ObservationFormula:
    lowering = Counting(model, columns)
    builder = lowering.builder
    with Origins().blame("observe", series, text if isinstance(text, str) else ""):
        call = _parsed(text)
        for use in _names_in(call):
            if column := _column_for(model, use.name, columns):
                lowering.named[use.name] = lowering.named[column]
        steps = [lowering.lower(operand) for operand in call.operands]
        for step, operand in zip(steps, call.operands, strict=True):
            lowering.require_one_number(step, operand.span)
    if _is_among_everybody(call):
        living = builder.fold("+", [builder.add("state", value=index) for index in lowering.living])
        steps.append(builder.add("total", living))
    counts = np.reshape(lowering.counts, (-1, table_of(model).rows))
    return ObservationFormula(str(text), call.operator, builder.program(steps), counts)


def _notes_on_surveys(model: Model, formulas: Mapping[str, ObservationFormula]) -> list[str]:
    """Point out each survey that counts some groups alone, and yet is drawn from all."""
    notes = []
    for series, formula in formulas.items():
        counted = _groups_counted(model, formula) if model.groups else []
        groups = [model.groups[index] for index in counted]
        if 0 < len(groups) < len(model.groups) and _is_among_everybody(_parsed(formula.text)):
            living = [name for name in model.compartments if name not in model.removed]
            is_counted = np.isin(np.arange(len(model.groups)), counted)
            keys = zip(*(keys_covering(name, is_counted, model.groups) for name in living), strict=True)
            among = " + ".join(key if len(model.axes) == 1 else f"total({key})" for own in keys for key in own)
            notes.append(
                f'"{series}" counts people in {listed(groups)} alone, but its sample is drawn among everybody. If only '
                f"they were asked, give survey a third argument: {among}."
            )
    return notes


def _is_among_everybody(call: syntax.Apply) -> bool:
    return len(call.operands) < len(DISTRIBUTIONS[call.operator].arguments)


def _groups_counted(model: Model, formula: ObservationFormula) -> list[int]:
    """Return those whose people or flows the first argument reads."""
    program = formula.program
    table = table_of(model)
    first_count = max(program.reads("parameter"), default=0) + 1 - len(formula.counts)
    wanted = {program.outputs[0]: np.ones(program.groups, bool)}
    counted = np.zeros(program.groups, bool)
    for position, step in reversed(list(enumerate(program.steps))):
        groups = wanted.get(position)
        if groups is None:
            continue
        if step.kind in ("state", "count"):
            counted |= groups
        elif step.kind == "parameter" and step.value >= first_count:
            weights = formula.counts[int(step.value) - first_count, : table.own_rows]
            counted |= weights.reshape(-1, program.groups).any(axis=0)
        elif step.kind in ACROSS_GROUPS:
            groups = _groups_read(step, groups)
        for operand in step.inputs:
            wanted[operand] = wanted.get(operand, False) | groups
    return list(np.flatnonzero(counted).tolist())


def _groups_read(step: Step, wanted: Flags) -> Flags:
    """Return the groups whose values a step across groups reads, to find its own in the `wanted` ones."""
    if step.kind == "pick":
        return np.asarray(np.arange(len(wanted)) == step.value)
    if step.kind not in ("total_along", "pick_along"):
        return np.ones_like(wanted)
    size, stride, label = step.value
    along = np.arange(size)[:, None] == label if step.kind == "pick_along" else np.ones((size, 1), bool)
    return np.asarray(wanted.reshape(-1, size, stride).any(axis=1, keepdims=True) & along).ravel()


def _parsed(text: object) -> syntax.Apply:
    known = f"An observation is one of {listed(DISTRIBUTIONS)}, as in binomial(U, 0.4)."
    try:
        tree = syntax.parse_with(checked_text(text), _FUNCTIONS)
    except TextError as error:
        if str(error).startswith("unknown function") and error.span and not str(text)[: error.span[0]].strip():
            message = str(error).replace("function", "distribution", 1).removesuffix(' To multiply, write "*".')
            raise TextError(f"{message} {known}", error.span) from None
        raise
    if not (isinstance(tree, syntax.Apply) and tree.operator in DISTRIBUTIONS):
        raise TextError(f"this needs a distribution. {known}", tree.span)
    for inner in tree.operands:
        _refuse_distributions_in(inner)
    return tree


def _refuse_distributions_in(tree: syntax.Expression) -> None:
    if isinstance(tree, syntax.Apply):
        if tree.operator in DISTRIBUTIONS:
            raise TextError("a distribution cannot stand inside another.", tree.span)
        for operand in tree.operands:
            _refuse_distributions_in(operand)


def _names_in(tree: syntax.Expression) -> list[syntax.Name]:
    """Leave out those of what is counted."""
    if isinstance(tree, syntax.Apply):
        return [] if tree.operator in COUNTS else [name for operand in tree.operands for name in _names_in(operand)]
    return syntax.names_in(tree)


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
    columns = _columns_named(model, texts, table.header)
    formulas = {series: _read_formula(model, series, text, columns) for series, text in texts.items()}
    found = source.observations(table, model, texts, columns)
    refuse_before_origin(found.times.min(), found.calendar)
    times = found.calendar.of_table(np.array([found.times, found.ends, found.previous])).T.tolist()
    rows = [
        _observation(found, index, formulas[series], *times[index])
        for index, series in enumerate(found.series.tolist())
    ]
    gaps = _gaps_before_flows(found, rows)
    notes = [info(f"Parts of the table that are not used: {listed(found.unused)}.")] if found.unused else []
    notes += _notes_on_surveys(model, formulas)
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
    return Observations(rows, found.calendar, model, _record(found, columns, gaps), notes + found.notes, cautions)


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
